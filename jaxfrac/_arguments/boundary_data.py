"""Check the conditions and the guess of a boundary or terminal value problem."""

from typing import Any

from .._boundary import Condition, Conditions, Dirichlet, Robin
from .._problem import BoundaryData, GuessedCurve
from .._support.checks import show
from .._support.inputs import Inputs, common_layout, length_of
from .._support.layout import Layout
from .condition_functions import count_initial_values, trace_conditions, trace_end_function
from .guessed_curve import example_of, read_curve


def read_bc(
    inputs: Inputs, bc: Any, guess: Any, alpha: Any, t_span: Any, unknowns: Any = None
) -> BoundaryData:
    if callable(bc) or isinstance(bc, Conditions):
        return _read_function(inputs, bc, guess, alpha, t_span, unknowns)
    if length_of(bc) != 2:
        raise ValueError(
            "bc must be a pair (left, right) of values or conditions, a function "
            f"bc(ya, dya, yb, dyb), or jaxfrac.Conditions, got {show(bc)}."
        )
    if unknowns is not None:
        raise ValueError(
            "Each of the unknowns needs one more condition than (left, right) gives. Pass a "
            "function bc(ya, dya, yb, dyb, unknowns), or jaxfrac.Conditions."
        )
    return _read_ends(inputs, {"bc[0]": bc[0], "bc[1]": bc[1]}, guess, alpha)


def read_terminal(inputs: Inputs, y_end: Any, guess: Any, alpha: Any) -> BoundaryData:
    if isinstance(y_end, Conditions):
        raise TypeError(
            "y_end must be a value. For jaxfrac.Conditions, of any order, use solve_bvp."
        )
    return _read_ends(inputs, {"y_end": Dirichlet(y_end)}, guess, alpha)


def _read_ends(inputs: Inputs, ends: dict[str, Any], guess: Any, alpha: Any) -> BoundaryData:
    states, read = {"alpha": alpha}, []
    for end, condition in ends.items():
        if isinstance(condition, type):
            raise TypeError(f"{end} is a class. Give it a value, as in jaxfrac.Neumann(0.0).")
        condition = condition if isinstance(condition, Condition) else Dirichlet(condition)
        is_robin = isinstance(condition, Robin)
        fields = {f"{end}.{k}": k for k in ("a", "b", "value")} if is_robin else {end: "value"}
        states |= {
            name: inputs.state(name, getattr(condition, k), k == "value")
            for name, k in fields.items()
        }
        read.append((end, type(condition), fields))
    guess, curve, layout = _read_guess(inputs, guess, {"guess": guess}, states)

    conditions = []
    for end, kind, fields in read:
        numbers = [layout.as_real(states[name], k != "value") for name, k in fields.items()]
        conditions.append(kind(*numbers))
        if kind is Robin:
            message = f"{end} is Robin({{}}, {{}}, ...): a and b must not both be zero."
            inputs.require(lambda a, b: (a != 0) | (b != 0), *numbers[:2], otherwise=message)
    return BoundaryData(tuple(conditions), guess, curve, layout, layout.size, len(ends) == 2)


def _read_function(
    inputs: Inputs, bc: Any, guess: Any, alpha: Any, t_span: Any, unknowns: Any
) -> BoundaryData:
    is_general, parts = isinstance(bc, Conditions), {}
    if guess is not None and not callable(guess):
        if length_of(guess) not in ((1, 2, 3, 4) if is_general else (2,)):
            wanted = (
                "a tuple (y0, dy0, ...) of initial values" if is_general else "the pair (y0, dy0)"
            )
            raise ValueError(f"guess must be {wanted} when bc is a function, got {show(guess)}.")
        parts = {f"guess[{k}]": part for k, part in enumerate(guess)}
    guess, curve, layout = _read_guess(inputs, guess, parts, {"alpha": alpha})
    unknowns = None if unknowns is None else inputs.state("unknowns", unknowns)
    extra = None if unknowns is None else Layout.of(unknowns)
    if not is_general:
        function, free = trace_end_function(inputs, bc, layout, extra)
        return BoundaryData(function, guess, curve, layout, free, True, unknowns=unknowns)

    alpha = layout.as_real(alpha, for_both_parts=True)
    function, probes, free = trace_conditions(inputs, bc.function, alpha, t_span, layout, extra)
    count, above_one = count_initial_values(
        inputs, alpha, layout, free - (extra.size if extra else 0)
    )
    if len(guess) > count:
        raise ValueError(
            f"guess has {len(guess)} initial values, but the order needs {count}. It is the tuple "
            "(y0, dy0, ...), and each entry has the state's shape."
        )
    return BoundaryData(function, guess, curve, layout, free, above_one, count, probes, unknowns)


def _read_guess(
    inputs: Inputs, guess: Any, parts: dict[str, Any], states: dict[str, Any]
) -> tuple[tuple[Any, ...], GuessedCurve | None, Layout]:
    """The guess as numbers or as a curve, and the layout that it shares with `states`."""
    if callable(guess):
        layout = common_layout(**states, guess=example_of(inputs, guess))
        return (), read_curve(inputs, guess, layout), layout
    parts = {} if guess is None else {name: inputs.state(name, x) for name, x in parts.items()}
    layout = common_layout(**states, **parts)
    return tuple(map(layout.as_real, parts.values())), None, layout
