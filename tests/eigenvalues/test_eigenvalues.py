"""Spectra, against the zeros of the Mittag-Leffler function and other closed forms."""

import galerkin
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from precise import mp_mittag_leffler
from problems import close
from scipy import optimize

import jaxfrac as jf
from jaxfrac._eigenvalues.pencil import Pencil
from jaxfrac._eigenvalues.subspace import nearest_pairs, random_block
from jaxfrac._support.linalg import factored

TIGHT = jf.Spectral(1e-10)
slow = pytest.mark.slow


def string(t, y, lam):
    return -lam * y


def ten(alpha, span=(0, 1), bc=(0, 0), **options):
    return jf.eigenvalues(string, alpha, span, bc, 10, method=TIGHT, **options).check()


def test_subspace_iteration_finds_every_copy_of_an_eigenvalue():
    rng = np.random.default_rng(0)
    exact = np.r_[1, 4, 4, 4, 9 + 2j, 9 - 2j, np.arange(4, 38) ** 2]
    basis = np.eye(40) + 0.1 * rng.normal(size=(40, 40))
    matrix = basis * exact @ np.linalg.inv(basis)
    pencil = Pencil(jnp.array(0.5 + 0j), factored(matrix - 0.5 * np.eye(40)), -jnp.eye(40) + 0j)
    start = jnp.asarray(random_block(40, 16, np.complex128))
    ritz = nearest_pairs(pencil, start, jnp.array(0j), 6, jnp.array(1e-12), jnp.bool(True))
    close(np.sort_complex(np.round(ritz.eigenvalues[:6], 10)), np.sort_complex(exact[:6]), 1e-10)
    assert ritz.known_radius(pencil.shift, 0) > 15


@slow
def test_caputos_reference_values():
    found = ten(1.8).unknowns
    close(found[:3], [9.4568568892019, 28.476879119368, 62.200377756331], rtol=1e-10)
    close(found[9], 461.17940451709 - 43.05013250164j, rtol=1e-10)
    pairs = np.array([11.146667587964 + 6.1222835580274j, 33.313668284869 + 23.129898331672j])
    close(ten(1.5).unknowns[:4], np.c_[pairs, pairs.conj()].ravel(), rtol=1e-10)


@slow
def test_each_function_is_one_at_its_leftmost_maximum():
    t = np.linspace(0, 2, 41)
    modes = ten(2.0, (0, 2))
    close(modes(t), np.sin(np.arange(1, 11)[:, None] * np.pi * t / 2), atol=1e-9)
    mode = ten(1.5)[0]

    def shape(t):
        return t * complex(mp_mittag_leffler(-complex(mode.unknowns) * t**1.5, 1.5, 2))

    peak = optimize.minimize_scalar(
        lambda t: -abs(shape(t)), bounds=(0, 1), options={"xatol": 1e-9}
    )
    close(mode(0.8), shape(0.8) / shape(peak.x), atol=1e-7)


@slow
def test_the_order_is_that_of_distance_from_near_which_may_be_an_eigenvalue():
    found = ten(2.0, near=(20 * np.pi) ** 2).unknowns
    close(found, (np.pi * np.array([20, 19, 21, 18, 22, 17, 23, 16, 15, 24])) ** 2, rtol=1e-10)


@slow
def test_riemann_and_liouvilles_reference_values():
    found = ten(1.5, kind=jf.RiemannLiouville(side="right")).unknowns
    close(found[:3], [5.0754300295434, 17.472015449822, 32.129476499286], rtol=1e-10)


@slow
@pytest.mark.parametrize(
    ("alpha", "expected", "error"),
    [
        (0.5, [0.97016542, 1.60153773, 2.02882105], 1e-8),
        (1.0, [1.157773883698, 2.7547547422, 4.3168010666], 1e-9),
        (1.5, [1.597503545651, 5.059759928308, 9.594305767550], 1e-9),
    ],
)
def test_the_laplacians_reference_values(alpha, expected, error):
    modes = jf.eigenvalues(string, alpha, (-1, 1), (0, 0), kind=jf.Riesz()).check()
    close(modes.unknowns[:3], expected, atol=error)
    close(modes.unknowns, galerkin.modes(alpha)[0][:6], rtol=1e-7)


@slow
def test_a_free_beam_has_a_double_zero_far_below_the_others():
    free = jf.Conditions(lambda y: (y.derivative([0, 1], 2), y.derivative([0, 1], 3)))
    found = jf.eigenvalues(lambda t, y, lam: lam * y, 4, (0, 1), free, 4, method=jf.Spectral(1e-10))
    roots = [optimize.brentq(lambda k: np.cos(k) * np.cosh(k) - 1, k, k + 1) for k in (4, 7)]
    close(found.check().unknowns, np.array([0, 0, *roots]) ** 4, atol=1e-10, rtol=1e-10)


@slow
def test_a_complex_system_with_a_weight_a_drift_and_an_integral():
    """The first has the modes exp(-t) sin(k pi t). The second's integral shifts only sin(pi t)."""
    term = jf.Fredholm(lambda t, s, y: 2 * jnp.sin(np.pi * t) * jnp.sin(np.pi * s) * y[1])

    def f(t, y, slope, projection, lam):
        return jnp.stack([(3j - lam) * y[0] - 2 * slope[0], 10 * projection - 2 * lam * y[1]])

    modes = jf.eigenvalues(f, [2, 2], (0, 1), (0, 0), 4, lower_orders=(1,), integrals=(term,))
    squares = np.pi**2 * np.array([1, 4])
    expected = [squares[0] / 2 + 5, squares[0] + 1 + 3j, squares[1] / 2, squares[1] + 1 + 3j]
    close(modes.check().unknowns, expected, rtol=1e-8)


@slow
def test_a_problem_without_eigenvalues_has_no_success():
    with pytest.warns(jf.ConvergenceWarning, match="fewer than count"):
        modes = jf.eigenvalues(
            string,
            2,
            (0, 2 * np.pi),
            lambda ya, dya, yb, dyb: (ya, dya),
            5,
            method=jf.Spectral(max_panels=12),
        )
    assert not modes.success.any()


@slow
def test_derivatives_in_the_order_in_a_batch_with_a_failure():
    def first(alpha):
        mode = jf.eigenvalues(string, alpha, (0, 1), (0, 0), 1, method=TIGHT)[0]
        return jnp.stack([mode.unknowns.real, mode.unknowns.imag, mode(0.8).real]), mode.status

    def exact(alpha):
        def shape(t, lam):
            return t * mp_mittag_leffler(-complex(lam) * float(t) ** alpha, alpha, 2)

        lam = complex(mpmath.findroot(lambda z: shape(1, z), (11 + 6j, 11.1 + 6j), tol=1e-26))

        def rise(t):
            slope = mp_mittag_leffler(-lam * t**alpha, alpha, 1)
            return float(mpmath.re(slope * mpmath.conj(shape(t, lam))))

        peak = optimize.brentq(rise, 0.1, 0.6, xtol=1e-15)
        return np.array([lam.real, lam.imag, complex(shape(0.8, lam) / shape(peak, lam)).real])

    slopes, status = jax.jit(jax.vmap(jax.jacrev(first, has_aux=True)))(np.array([1.5, 2.5]))
    assert status.tolist() == [0, jf.Status.INVALID_INPUT]
    close(slopes[0], (exact(1.5 + 1e-5) - exact(1.5 - 1e-5)) / 2e-5, rtol=1e-6)
    close(slopes[1], 0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"f": lambda t, y, lam: -lam * y + 1e-6 * y**3}, "linear in y"),
        ({"f": lambda t, y, lam: 1 - lam * y}, "linear in y"),
        ({"f": lambda t, y, lam: -lam * y.real}, "linear in y"),
        ({"f": lambda t, y, lam: -(lam**2) * y}, "affine in lam"),
        ({"f": lambda t, y, lam: -y}, "does not depend on lam"),
        ({"bc": (0, 1)}, "homogeneous"),
        ({"bc": (1, 0)}, "homogeneous"),
        ({"count": 101}, "count"),
        ({"near": [0, 1]}, "near must be one number"),
    ],
)
def test_refusals(change, words):
    call = {"f": string, "alpha": 1.5, "t_span": (0, 1), "bc": (0, 0)} | change
    with pytest.raises(ValueError, match=words):
        jf.eigenvalues(**call)


def test_signatures_speak_of_lam():
    with pytest.raises(TypeError, match=r"f\(t, y, lam\)"):
        jf.eigenvalues(lambda t, y: y, 1.5, (0, 1), (0, 0))
    with pytest.raises(TypeError, match="bc does not get lam"):
        jf.eigenvalues(string, 1.5, (0, 1), lambda ya, dya, yb, dyb, lam: (ya, yb))
    with pytest.raises(IndexError, match="The state is one number"):
        jf.eigenvalues(lambda t, y, lam: lam * y[::-1], 1.5, (0, 1), (0, 0))
