"""Check the initial values against the orders."""

from typing import Any

from .._support.checks import show
from .._support.inputs import Inputs, common_layout, length_of
from .._support.layout import Layout


def read_initial(
    inputs: Inputs, alpha: Any, y0: Any, dy0: Any, higher: Any
) -> tuple[tuple[Any, ...], Layout]:
    if length_of(higher) not in (0, 1, 2):
        raise ValueError(
            f"higher must be a tuple of y''(t0) and, above order 3, y'''(t0), got {show(higher)}. "
            "For one, write higher=(value,)."
        )
    given = {"y0": y0, "dy0": 0 if dy0 is None else dy0}
    given |= {f"higher[{k}]": value for k, value in enumerate(higher)}
    given = {name: inputs.state(name, value) for name, value in given.items()}
    layout = common_layout(**given, alpha=alpha)
    own = Layout.of(given["y0"])
    if (own.tree, own.shapes) != (layout.tree, layout.shapes):
        raise ValueError(
            f"y0 has shape {own}, but alpha or a derivative has shape {layout}. For a system give "
            "y0 that shape too. For a batch use jax.vmap or jaxfrac.sweep."
        )
    alpha = layout.as_real(alpha, for_both_parts=True)
    given = {name: layout.as_real(value) for name, value in given.items()}
    if dy0 is None:
        message = "dy0 is missing: alpha = {} exceeds 1, so y'(t0) is needed too. Pass dy0."
        if own.shapes == ((2,),):
            message += " A y0 of length 2 is a system of two equations, not the pair (y0, dy0)."
        inputs.require(lambda a: a <= 1, alpha, otherwise=message)
    wanted = ("ddy0,", "ddy0, dddy0", "")[len(higher)]
    message = (
        f"higher is too short: alpha = {{}} exceeds {len(given)}, so it needs more initial values. "
        f"Pass higher=({wanted})" + ", or (ddy0, dddy0) above order 3." * (len(higher) == 0)
    )
    inputs.require(lambda a: a <= len(given), alpha, otherwise=message)
    for k, name in enumerate(list(given)[1:], 1):
        message = (
            f"{name} = {{}} is superfluous where alpha = {{}} is at most {k}. Omit it, or make it "
            "0 there. A component of order 0 takes no condition."
        )
        inputs.require(lambda x, a, k=k: (a > k) | (x == 0), given[name], alpha, otherwise=message)
    return tuple(given.values()), layout
