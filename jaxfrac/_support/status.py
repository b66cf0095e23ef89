"""How a solve can end, and what the user can do about it."""

import enum
import inspect
import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The outcome of a solve. Compare it with `sol.status`; `sol.message` gives the remedy.

    Examples:
        >>> jf.Status(8).name
        'BLOW_UP'
    """

    SUCCESS = 0
    INVALID_INPUT = 1
    NON_FINITE = 2
    STEP_FAILED = 3
    STALLED = 4
    MAX_SHOTS = 5
    NO_SOLUTION = 6
    TOO_MANY_PANELS = 7
    BLOW_UP = 8
    SINGULARITY = 9
    ERROR_GROWTH = 10
    ILL_CONDITIONED = 11
    UNRESOLVED = 12
    NOT_MILD = 13
    ROUGH_DERIVATIVE = 14
    TOO_MANY_EVENTS = 15
    EVENTS_PILE_UP = 16
    SINGULAR_CONSTRAINT = 17
    UNCONFIRMED = 18
    TOO_MANY_POINTS = 19
    CURVE_LOST = 20


class ConvergenceWarning(RuntimeWarning):
    """Emitted when a solve fails outside `jit` and `vmap`.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jf.ConvergenceWarning):
        ...     sol = jf.solve_ivp(lambda t, y: -y, 1, (0, 1), 1.0)  # raises where it would warn
    """


class AccuracyWarning(RuntimeWarning):
    """Emitted when a plain call that names no method finds its error to be above about 1e-3.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jf.AccuracyWarning):
        ...     sol = jf.solve_ivp(lambda t, y: -y, 1, (0, 1), 1.0)  # raises where it would warn
    """


class ConvergenceError(RuntimeError):
    """Raised by `Solution.check` when a solve has failed.

    Examples:
        >>> solve = lambda y0: jf.solve_ivp(lambda t, y: -y, 1, (0, 1), y0, method=jf.Trapezoid(1))
        >>> jax.vmap(solve)(jnp.array([1, jnp.nan])).check()
        Traceback (most recent call last):
        jaxfrac.ConvergenceError: 1 of 2 solves succeeded...
    """


MESSAGES = {
    Status.SUCCESS: "The solve succeeded.",
    Status.INVALID_INPUT: (
        "A traced input was invalid: an order out of range, a dy0 that does not fit the order, "
        "a span that is empty, reversed or too long for the precision, a time outside it, "
        "non-finite data, a tolerance out of reach, or Robin(0, 0, value). Solve this problem "
        "outside jit and vmap to get an error that names it, or rescale time if there is none."
    ),
    Status.NON_FINITE: (
        "f or the solution became NaN or infinite. Check args, and that f is defined along the "
        "solution. If the solution blows up, shorten the span or, when shooting, give a guess "
        "nearer the answer."
    ),
    Status.STEP_FAILED: (
        "A step did not converge, or found only a spurious root: the solution blows up, or "
        "changes too fast for the grid. Use method=jaxfrac.Adaptive(), more steps or panels, BDF2 "
        "if the problem is stiff, a shorter span or, when shooting, a guess nearer the answer."
    ),
    Status.STALLED: (
        "The search stalled before the boundary condition was met. If sol.residual is large, the "
        "problem may have no solution: try another guess or, for one equation, find_solutions. If "
        "it is small, floating point allows no more progress: raise tol or, in float32, turn on "
        "jax_enable_x64."
    ),
    Status.MAX_SHOTS: (
        "The boundary condition was not met within max_shots shots. If sol.residuals is still "
        "falling, raise max_shots. If not, the problem may have no solution: try another guess "
        "or, for one equation, find_solutions."
    ),
    Status.NO_SOLUTION: (
        "No solution was found for this slot. If you expect more, widen search or raise samples."
    ),
    Status.TOO_MANY_PANELS: (
        "The tolerance needs more panels than max_panels allows. Raise max_panels or rtol, shorten "
        "the span, or list the jumps of f in breaks."
    ),
    Status.BLOW_UP: (
        "The solution blows up inside the span, where sol.y ends. Shorten the span or, when "
        "shooting, give a guess nearer the answer."
    ),
    # `_results/rounding.py` adds the remedies of these three, which depend on the solve.
    Status.SINGULARITY: (
        "The solution has a singularity, or a layer too thin for floating point at this tolerance."
    ),
    Status.ERROR_GROWTH: (
        "Rounding errors grow past the tolerance along the span, as they do in chaos or near an "
        "unstable solution. Shorten the span."
    ),
    Status.ILL_CONDITIONED: (
        "Rounding errors move the solution by more than the tolerance: the problem is at or near a "
        "resonance, its conditions repeat each other or hardly fix the solution, or it has a very "
        "thin layer. It may have no solution, or many, or need a guess."
    ),
    Status.UNRESOLVED: (
        "Spectral's mesh does not resolve the solution to the tolerance. sol.error is what was "
        "reached. Pass adapt=True for a mesh that moves, or raise panels or rtol. List the times "
        "of jumps and kinks in breaks. If they are unknown, or for a long span, use "
        "method=jaxfrac.Adaptive()."
    ),
    Status.NOT_MILD: (
        "Spectral's iteration did not converge: the problem is stiff, strongly nonlinear or "
        "resonant, or has no solution. Pass adapt=True, give a guess, or use "
        "method=jaxfrac.Adaptive()."
    ),
    Status.ROUGH_DERIVATIVE: (
        "The solution meets the tolerance, but its derivative could not be resolved, and is NaN. "
        "List the times of f's jumps and kinks in breaks. With Spectral, pass adapt=True, and then "
        "raise max_panels or rtol. For a kink in y, as a ReLU has, smooth it, or use "
        "method=jaxfrac.Adaptive() and raise its max_panels."
    ),
    Status.TOO_MANY_EVENTS: (
        "There are more events than max_events allows, and sol.y ends at the next. Raise "
        "max_events in the Event, or shorten the span."
    ),
    Status.EVENTS_PILE_UP: (
        "The events pile up at one time, where sol.y ends, as those of a bouncing ball do. Shorten "
        "the span, or let reset move y further from where the condition is zero."
    ),
    Status.SINGULAR_CONSTRAINT: (
        "An equation of order 0 cannot be solved for its own component. Its index is above 1, or "
        "it has no root at some time, or none near the guess. Write a constraint c = 0 as y + c, "
        "where c depends on that y, and differentiate one of a higher index until it does."
    ),
    Status.UNCONFIRMED: (
        "Two meshes do not agree on this eigenvalue, or on how many lie nearer. The problem may "
        "have fewer than count, or conditions that repeat each other, or this one may be too "
        "sensitive: sol.error is what was reached. Lower count, raise rtol or max_panels, or set "
        "near closer to the eigenvalues."
    ),
    Status.TOO_MANY_POINTS: (
        "The curve has not left p_span within max_points points. Raise max_points or, if y grows "
        "without bound, pass max_size. If the points crowd toward one p, as where the span shrinks "
        "to nothing, end p_span short of it."
    ),
    Status.CURVE_LOST: (
        "No step along the curve succeeds, however short. It may end there, or have a corner, or "
        "the problem may be invalid just beyond. Look at the last of branch.solutions."
    ),
}

BY_ROUNDING = Status.SINGULARITY, Status.ERROR_GROWTH, Status.ILL_CONDITIONED
BY_OFFSETS = *BY_ROUNDING, Status.TOO_MANY_PANELS, Status.UNRESOLVED, Status.EVENTS_PILE_UP
# In place of the message of `ERROR_GROWTH`, where the times are coarse.
ROUNDED_TIMES = "The rounding of the times moves the solution by more than the tolerance."

# A boundary layer can end a search in any of these ways.
_BY_A_LAYER = (
    Status.NON_FINITE,
    Status.STEP_FAILED,
    Status.STALLED,
    Status.MAX_SHOTS,
    Status.BLOW_UP,
    Status.ILL_CONDITIONED,
)


def advice_on_layers(status: Status, adaptive: bool) -> str:
    """What a boundary or terminal problem adds to its message if one rule has failed on it."""
    if status not in _BY_A_LAYER:
        return ""
    if adaptive:
        return " If you named a shooting rule, name none: GlobalNewton is then tried too."
    return (
        " If solutions separate too fast for shooting, as in a boundary layer, use "
        "method=jaxfrac.Adaptive() and name no rule, or shooting=jaxfrac.GlobalNewton()."
    )


# In place of the message of `STALLED`, after Newton's method on the whole span.
STALLED_ITERATION = (
    "The iteration stalled before it converged. sol.residual may be small all the same, since it "
    "measures only the conditions, and not the equation. The problem may have no solution, or "
    "many, or an f that is not smooth on it: give a function near the solution as guess, or "
    "approach it from an easier problem. If you gave tol, raise it or leave it out."
)
# What the statuses that other methods share add after `Spectral`.
BEYOND_SPECTRAL = " Where Spectral fails from its start, method=jaxfrac.Adaptive() may not."
ROUNDING_ON_WHOLE_SPAN = (
    " Raise rtol. Below order 1, the rounding of a jump's time can do this too, and "
    "method=jaxfrac.Adaptive() gets further."
)
FOR_MORE_PANELS = " For a long span or a very low order, try method=jaxfrac.Adaptive()."
# In place of the messages that name what only other methods have.
ON_WHOLE_SPAN = {
    Status.STALLED: STALLED_ITERATION,
    Status.TOO_MANY_PANELS: (
        "The moving mesh has too few panels for the tolerance. Raise max_panels or rtol, and "
        "list jumps in breaks. With integrals, give a power of t - s as the term's order, and "
        "leave it out of g."
    ),
}

IN_A_LARGE_SYSTEM = (
    " A large system needs jac_sparsity if it is stiff, and an atol if some components stay tiny, "
    "since each is measured against its own size."
)

SINGULAR_START = (
    "f is infinite or NaN at t0, where BDF2, ABM and Trapezoid must evaluate it. Use "
    "method=jaxfrac.Adaptive() or jaxfrac.Collocation(), which never do."
)


def code(status: Status) -> Array:
    return jnp.asarray(int(status), jnp.int32)


def fail_unless(condition: Array, failure: Status) -> Array:
    return jnp.where(condition, np.int32(Status.SUCCESS), np.int32(failure))


def succeeded(status: Array) -> Array:
    return status == np.int32(Status.SUCCESS)


def has_accurate_values(status: Array) -> Array:
    """Only such a solve passes on a derivative, which is NaN if it is rough. Others give zero."""
    return succeeded(status) | (status == np.int32(Status.ROUGH_DERIVATIVE))


def first_failure(earlier: Array, later: Array) -> Array:
    return jnp.where(succeeded(earlier), later, earlier)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside the package."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("jaxfrac."):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)
