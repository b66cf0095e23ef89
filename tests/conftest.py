import gc
import os

import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
# Compiling is most of the suite's time. The benchmarks run with XLA's own settings.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(200_000)  # tracing makes many objects and little garbage
# XLA aborts on a flag that it does not know. The workers already keep every core busy.
if jax.__version_info__ < (0, 13):
    os.environ["XLA_FLAGS"] = (
        os.getenv("XLA_FLAGS", "") + " --xla_cpu_parallel_codegen_split_count=1"
    )
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, whose threads would wait on each other
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=10, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """Files, workers and later runs share the programs that any of them has compiled."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("programs")))
        jax.config.update("jax_compilation_cache_max_size", 2**32)  # which also locks each write
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled kernel holds memory mappings, and a process may only have so many.

    Tests that count compilations, or change XLA's settings, also need each file to begin afresh.
    """
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
