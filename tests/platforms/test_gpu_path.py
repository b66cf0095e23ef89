"""What can be checked of the GPU path without a GPU."""

import re

import host_waits
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, name, paper

import jaxfrac as jf
from jaxfrac._support import linalg

pytestmark = pytest.mark.transforms


@pytest.mark.parametrize("method", [jf.BDF2(100), jf.Collocation(2, 4)], ids=name)
def test_batches_and_gradients_lower_for_cuda(method):
    def slope(alpha):
        return paper(alpha, method=method).dy0

    program = jax.jit(
        lambda alphas: (slope(alphas[0]), jax.vmap(jax.value_and_grad(slope))(alphas))
    )
    module = jax.export.export(program, platforms=["cuda"])(np.ones(4)).mlir_module()
    assert "callback" not in module
    assert "lapack" not in module
    assert "triangular_solve" in module
    products = re.findall(r"stablehlo.dot_general.*", module)
    assert products
    assert all("HIGHEST" in product for product in products)


@pytest.mark.slow
def test_the_gpus_linear_algebra_gives_the_same_stiff_solution_and_gradient(monkeypatch):
    def run():
        def end(p):
            def f(t, y):
                return jnp.array([-p[1] * (y[0] ** 3 - jnp.cos(t)), p[1] * (y[0] - y[1])])

            return jf.solve_ivp(f, p[0], (0, 1), [1, 0.5], method=jf.BDF2(100)).y[-1].sum()

        return jax.jit(jax.value_and_grad(end))(np.array([0.7, 1e4]))

    on_cpu = run()
    monkeypatch.setattr(linalg, "by_platform", lambda *operands, cpu, other: other(*operands))
    jax.clear_caches()
    as_on_gpu = run()
    close(on_cpu[0], 2 * np.cos(1) ** (1 / 3), atol=1e-3)
    close(as_on_gpu[0], on_cpu[0], atol=1e-14)
    close(as_on_gpu[1], on_cpu[1], atol=1e-10)  # rounding, times the stiffness and the weights


@pytest.mark.slow
def test_a_shot_seldom_makes_the_host_wait():
    counts = host_waits.count(host_waits.SOLVES["one shot, BDF2(2320)"])
    assert 2320 / 48 < counts["waits"] <= 125
    assert counts["trips"] <= 2320 / 4


@pytest.mark.slow
def test_adaptive_and_its_gradient_lower_for_cuda_on_every_route():
    slopes = jax.vmap(jax.value_and_grad(lambda alpha: paper(alpha, method=jf.Adaptive()).dy0))
    module = jax.export.export(jax.jit(slopes), platforms=["cuda"])(np.ones(4)).mlir_module()
    assert "callback" not in module
    assert "lapack" not in module
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*", module))


@pytest.mark.slow
def test_the_other_terms_lower_for_cuda():
    def end(order):
        def f(t, y, earlier, whole):
            return jnp.array([earlier[1], y[0] * whole])

        terms = {"delays": (0.3,), "integrals": (jf.Fredholm(lambda t, s, y: y[0], order),)}
        return jf.solve_ivp(f, [0.5, 0], (0, 1), [1, 1], **terms).y[-1]

    module = jax.export.export(jax.jit(jax.vmap(end)), platforms=["cuda"])(np.ones(4)).mlir_module()
    assert "callback" not in module
    assert "lapack" not in module
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*", module))
