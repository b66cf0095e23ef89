import os
import pathlib
import socket
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, linear, mittag_leffler, paper

import jaxfrac as jf
from jaxfrac._sweep import chunks, sizes

EXAMPLE = pathlib.Path(__file__).parents[2] / "examples" / "several_machines.py"


def mix(x, extra):
    return {"sum": x.sum() + extra["k"], "pair": (jnp.outer(x, x), extra["k"] > 2), "none": None}


@pytest.mark.parametrize(
    ("count", "chunk_size"), [(0, None), (1, None), (7, 3), (7, 100), (50, None)]
)
def test_it_gives_what_vmap_gives(count, chunk_size):
    batched = np.arange(2.0 * count).reshape(count, 2), {"k": jnp.arange(count)}
    expected = jax.vmap(mix)(*batched)
    chex.assert_trees_all_equal(
        jf.sweep(mix, *batched, chunk_size=chunk_size), expected, strict=True
    )
    staged = jax.jit(lambda *batched: jf.sweep(mix, *batched, chunk_size=chunk_size))
    chex.assert_trees_all_equal(staged(*batched), expected, strict=True)


def test_solutions_compile_once_and_show_progress(compilations, capsys):
    def solve(b1):
        return paper(b1=b1, method=jf.BDF2(20))

    b1 = np.linspace(0.5, 1.5, 11)
    sols = jf.sweep(solve, b1, chunk_size=4, progress=True)
    jf.sweep(solve, b1[:9] + 1, chunk_size=4)
    assert len(compilations) == 1
    assert "11/11" in capsys.readouterr().err
    close(sols.check()(2.9), b1, atol=1e-11)


@pytest.mark.slow
def test_gradients_in_batched_and_closed_over_values():
    def total(y0, rate):
        def end(y0):
            return jf.solve_ivp(linear, 0.6, (0, 1), y0, args=(rate,), method=jf.Collocation()).y[
                -1
            ]

        return jf.sweep(end, y0, chunk_size=2).sum()

    in_y0, in_rate = jax.grad(total, (0, 1))(np.arange(5.0), -1.0)
    close(in_y0, mittag_leffler(-1, 0.6), atol=1e-12)
    close(in_rate, 10 * mittag_leffler(-1, 0.6, 0.6) / 0.6, atol=1e-10)
    assert (
        jax.grad(lambda c: jf.sweep(lambda x: c * x, np.arange(5.0), chunk_size=2).sum())(1.0) == 10
    )


def test_random_keys_are_a_batch_too(capsys):
    keys = jax.random.split(jax.random.key(0), 5)
    found = jf.sweep(jax.random.normal, keys, chunk_size=2, progress=True)
    close(found, jax.vmap(jax.random.normal)(keys))
    assert "5/5" in capsys.readouterr().err
    assert (jf.sweep(jax.random.split, keys) == jax.vmap(jax.random.split)(keys)).all()


@pytest.mark.parametrize("batched", [(), (1.0,), ([1.0, 2.0],), (np.ones(2), np.ones(3))])
def test_inputs_must_share_a_first_axis(batched):
    with pytest.raises(ValueError, match="first axes have one length"):
        jf.sweep(lambda *x: x, *batched)
    with pytest.raises(ValueError, match="first axes have one length"):
        jf.compare_rules(lambda *x: x, *batched)


def test_a_batch_may_be_big_endian_but_not_masked():
    close(jf.sweep(jnp.square, np.array([1, 2, 3], ">f8")), [1, 4, 9])
    with pytest.raises(ValueError, match="masked entries"):
        jf.sweep(jnp.square, np.ma.masked_equal([1.0, -9999], -9999))


@pytest.mark.slow
def test_four_devices_and_two_processes_equal_one_device(tmp_path):
    def launch(name, *arguments, devices=1):
        command = [
            sys.executable,
            EXAMPLE,
            "--problems=13",
            "--steps=20",
            f"--save={tmp_path / name}",
        ]
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        return subprocess.Popen(
            [*command, *arguments], env=environment, stdout=subprocess.PIPE, text=True
        )

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = "--processes=2", f"--coordinator=127.0.0.1:{probe.getsockname()[1]}"
    runs = {
        "four": (launch("four", devices=4), 4),
        "first": (launch("first", *shared, "--rank=0"), 2),
        "second": (launch("second", *shared, "--rank=1"), 2),
    }
    try:
        alone = jax.vmap(lambda a: paper(a, method=jf.BDF2(20)).dy0)(np.linspace(1.1, 1.9, 13))
        for name, (process, devices) in runs.items():
            assert f"on {devices} devices" in process.communicate(timeout=200)[0]
            close(np.load(tmp_path / f"{name}.npy"), alone, atol=1e-14)
    finally:
        for process, _ in runs.values():
            process.kill()
            process.communicate()


def test_chunks_shrink_until_they_fit_the_free_memory(monkeypatch):
    def spread(x):  # forty outputs, each as large as the largest array
        return [x + k * jnp.arange(100.0) for k in range(40)]

    tried, program = [], chunks.program_for
    monkeypatch.setattr(sizes, "free_bytes", lambda devices: 32 * 800 * 64)
    monkeypatch.setattr(chunks, "program_for", lambda *key: tried.append(key[-1]) or program(*key))
    close(jf.sweep(spread, np.arange(1000.0))[3][:, 2], np.arange(1000) + 6)
    assert tried == [64, 32]
