"""Eigenvalue problems."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arguments import (
    Fredholm,
    Volterra,
    check_kind,
    check_signature,
    count_integrals,
    meeting_habits,
    read_bc,
    read_orders,
    read_problem,
    with_kind,
)
from .._eigenvalues import EigenCall, departures_of, find_modes
from .._kinds import CAPUTO, Kinds
from .._problem import trimmed
from .._results import ShootingSolution
from .._spectral import PanelBudget, Spectral, first_that_suffices, goal_of
from .._support.arrays import as_traced_or_numpy, is_plain_call
from .._support.checks import check_count, show
from .._support.inputs import Inputs, length_of
from .._support.layout import Layout
from .handing_back import handed_back

MOST_EIGENVALUES = 100
_DEFAULT = Spectral()
# The usual panels serve so many eigenvalues, and each two more get one more.
_USUAL_COUNT = 10
_REFUSALS = {
    "f_in_y": (
        "f must be linear in y, and in its derivatives and integrals, with no term that lacks "
        "them. y is complex, so abs, real and conj are not linear. For a nonlinear problem, give "
        "solve_bvp an unknown and a guess."
    ),
    "f_in_eigenvalue": (
        "f must be affine in lam, as -lam * y is. Write a quadratic problem as a system, or give "
        "solve_bvp an unknown and a guess."
    ),
    "lacks_eigenvalue": (
        "f does not depend on lam. It is called as f(t, y, lam), with any lower derivatives and "
        "integrals before lam."
    ),
    "integrals": "The g of each of the integrals must be linear in y.",
    "conditions": (
        "The conditions must be linear and homogeneous, as bc=(0, 0) is, so that y = 0 meets them."
    ),
}


@meeting_habits
def eigenvalues(
    f: Callable[..., Any],
    alpha: Any,
    t_span: Any,
    bc: Any,
    count: int = 6,
    *,
    near: Any = 0,
    args: Sequence[Any] = (),
    method: Spectral = _DEFAULT,
    lower_orders: Sequence[Any] = (),
    kind: Kinds = CAPUTO,
    integrals: Sequence[Volterra | Fredholm] = (),
) -> ShootingSolution:
    r"""Find the $\lambda$ for which $D^\alpha y = f(t, y, \lambda)$ has a solution other than 0.

    A slot's success means that its eigenvalue is within `atol + rtol * size`, and that no
    nearer one is missing. Its size is its modulus, or the span's length to the power -alpha if that
    is larger. A simple eigenvalue and its function have derivatives.

    The other arguments are those of `solve_bvp`.

    Args:
        f: linear in y and affine in `lam`, which it gets as it would get `unknowns`. Both are
            complex, and f may be.
        bc: homogeneous conditions, in any form. They do not get `lam`. For a system, write the
            zeros as arrays, or give `alpha` an entry for each component.
        count: how many, up to 100. A multiple eigenvalue fills several slots.
        near: a real or complex number. The result is in order of distance from it, and of a
            conjugate pair the one with the positive imaginary part comes first.
        method: a `Spectral`, whose mesh moves whatever `adapt` is.

    Returns:
        A batch of `count` complex solutions. `unknowns` holds the eigenvalues, and `error` their
            estimated errors. Each function is 1 where its modulus is largest, or at the leftmost
            of equal maxima.

    Examples:
        >>> modes = jf.eigenvalues(lambda t, y, lam: -lam * y, 1.5, (0, 1), (0, 0), count=2)
        >>> print(modes.unknowns.round(6))
        [11.146668+6.122284j 11.146668-6.122284j]
    """
    if not isinstance(method, Spectral):
        raise TypeError(
            f"eigenvalues takes only method=jaxfrac.Spectral(rtol), got {show(method)}."
        )
    count = check_count("count", count, MOST_EIGENVALUES)
    inputs = Inputs(f, alpha, t_span, bc, near, args, lower_orders, kind, integrals)
    near = inputs.number("near", near, or_complex=True)
    if near.ndim:
        raise ValueError(f"near must be one number, got {show(near)}. For several, use jax.vmap.")
    near = near.astype(np.result_type(inputs.dtype, np.complex64))
    count_integrals(integrals)
    _check_signatures(f, bc, lower_orders, integrals, args)
    checked = check_kind(kind)
    orders = read_orders(inputs, alpha, t_span)
    # A complex guess makes the state complex.
    conditions = read_bc(inputs, bc, lambda t: 0j, orders, t_span, None, checked.has_two_sided)
    conditions = dataclasses.replace(conditions, curve=None)
    options = method, lower_orders, False, Layout.of(near)
    problem = read_problem(
        inputs, f, orders, t_span, conditions.layout, args, *options, integrals=integrals
    )
    problem = with_kind(inputs, problem, checked, conditions, alpha)
    goal = goal_of(method, inputs, problem, (conditions, near))

    call = EigenCall(problem, conditions, goal, near, count)
    for name, departs in departures_of(call)._asdict().items():
        departs = as_traced_or_numpy(departs)
        inputs.require(lambda departs: ~departs, departs, otherwise=_REFUSALS[name])

    extra = 2 * (max(count - _USUAL_COUNT, 0) // 4)
    budget = PanelBudget(problem, len(method.breaks), method.max_panels, extra)
    counts = budget.counts(is_plain_call(call, inputs.valid))
    modes = first_that_suffices(lambda panels: find_modes(call, panels, inputs.valid), counts)
    return handed_back(problem, trimmed(modes))


def _check_signatures(f: Any, bc: Any, lower_orders: Any, integrals: Any, args: Any) -> None:
    """The readers that follow would call the eigenvalue `unknowns`, and offer it to `bc`."""
    if length_of(lower_orders) is not None and isinstance(args, tuple | list):
        names = ["t", "y", *(f"D^b{k + 1} y" for k in range(len(lower_orders)))]
        names += [f"integrals[{k}]" for k in range(len(integrals))]
        check_signature("f", f, [*names, "lam", *(f"args[{k}]" for k in range(len(args)))])
    if inspect.isfunction(bc) and bc.__code__.co_argcount - len(bc.__defaults__ or ()) in (3, 5):
        raise TypeError(
            "bc does not get lam. It is bc(ya, dya, yb, dyb), or bc(ya, yb) up to order 1."
        )
