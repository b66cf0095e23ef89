"""Gauss-Radau collocation of the Volterra equation, on panels that shrink geometrically toward t0.

F is a polynomial on each panel. Solutions behave like powers of t - t0, which are analytic on every
panel of a geometric mesh but the first, so the error falls exponentially with the degree.

The points are Gauss-Radau ones, which include each panel's right edge. At Gauss-Legendre points the
method is unstable on stiff problems of order above 1, where errors then grow from panel to panel.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import (
    STEP_ITERATIONS,
    Block,
    Equation,
    Initial,
    PanelMesh,
    Trajectory,
    blocks,
    growth_reach,
    integrate,
    is_resolved,
    nan_if_failed,
    panel_weights,
    radau_points,
)
from .._fixed_grid import GridMethod, Scheme
from .._large import LargeBlock, make_block
from .._panels import Family
from .._problem import Problem, Search
from .._results import ShootingSolution, Solution
from .._shooting import GlobalNewton
from .._support import loops
from .._support.arrays import Tree, all_finite, epsilon, gamma
from .._support.checks import check_count
from .._support.fallbacks import fall_back_if
from .._support.inputs import Inputs
from .._support.progress import report
from .._support.status import Status, fail_unless, first_failure, succeeded
from .global_newton import newton_on_grid
from .history import FixedHistory

# The default number of graded panels reaches down to this part of a uniform panel.
_DEPTH_SMOOTH = 1e-4
_DEPTH_ROUGH = 1e-10
_MAX_NODES = 20_000
# Above these the eigenvectors of the weights are too near dependent to split a large panel.
_SPLIT_DEGREES = range(2, 21)
_LEAST_SIZE = 1e-4  # of a component of a large system, as a part of the largest


@dataclasses.dataclass(frozen=True)
class Collocation(GridMethod):
    """Gauss-Radau collocation: near machine precision from a few hundred nodes, if `f` is smooth.

    Time and memory are linear in the number of nodes, (panels + graded) * degree.

    Args:
        panels: the number of equal panels that the span is cut into.
        degree: the number of Gauss-Radau points in each panel.
        graded: the number of further cuts in the first panel, each `ratio` times as far from t0
            as the one before. None picks enough to reach 1e-4 of that panel in a boundary value
            problem without lower orders, and 1e-10 of it otherwise.
        ratio: between 0 and 1. Larger is more accurate, and needs more cuts for the same depth.

    Examples:
        >>> sol = jf.solve_ivp(lambda t, y: -y, 1, (0, 1), 1.0, method=jf.Collocation(4, 10))
        >>> print(f"{sol(1):.3f}")
        0.368
    """

    panels: int = 8
    degree: int = 16
    graded: int | None = None
    ratio: float = 0.35
    features = frozenset({"jac_sparsity", "progress"})

    def __post_init__(self) -> None:
        object.__setattr__(self, "panels", check_count("panels", self.panels, _MAX_NODES))
        object.__setattr__(self, "degree", check_count("degree", self.degree, 64))
        if self.graded is not None:
            object.__setattr__(self, "graded", check_count("graded", self.graded, 1000, least=0))
        if not (isinstance(self.ratio, float | np.floating) and 0 < self.ratio < 1):
            raise ValueError(f"ratio must be a float between 0 and 1, got {self.ratio!r}.")
        nodes = (self.panels + self._cuts(smooth=False)) * self.degree
        if nodes > _MAX_NODES:
            raise ValueError(
                f"(panels + graded) * degree must be at most {_MAX_NODES:,}, got {nodes:,}. Use "
                "fewer panels, or Adaptive."
            )

    def solve_initial(self, inputs: Inputs, problem: Problem, initial: Initial) -> Solution:
        if self.degree not in _SPLIT_DEGREES:
            problem = dataclasses.replace(problem, coupling=None)
        return super().solve_initial(inputs, problem, initial)

    def solve_boundary(self, inputs: Inputs, problem: Problem, search: Search) -> ShootingSolution:
        if isinstance(search.rule, GlobalNewton):
            return newton_on_grid(self, problem, search, inputs.valid)
        return super().solve_boundary(inputs, problem, search)

    def _cuts(self, smooth: bool) -> int:
        if self.graded is not None:
            return self.graded
        return math.ceil(math.log(_DEPTH_SMOOTH if smooth else _DEPTH_ROUGH, self.ratio))

    def mesh(self, equation: Equation) -> PanelMesh:
        graded = self.ratio ** np.arange(self._cuts(equation.smooth), 0, -1)
        # Deeper cuts would make the squares of distance ratios overflow.
        graded = graded[graded > float(jnp.finfo(equation.alpha.dtype).tiny) ** 0.3]
        edges = np.concatenate([[0], graded, np.arange(1, self.panels + 1)]) / self.panels
        return PanelMesh(tuple(edges.tolist()), self.degree)

    def discretise(self, equation: Equation) -> Scheme:
        mesh = self.mesh(equation)
        dtype = equation.alpha.dtype
        order = equation.integral_orders
        length = equation.length
        points = mesh.fractions(dtype)[1:]
        family = Family(self.degree, gauss=False)
        widths = np.diff(mesh.edges)
        reach = np.outer(widths, growth_reach(family.nodes))
        # Just short of each node, so that a jump of f at an edge gives its left limit.
        times = equation.times(points * (1 - 4 * epsilon(points)))
        after_start = equation.t0 + epsilon(points) * abs(equation.t0)
        return _PanelScheme(
            equation,
            times=jnp.where(times < after_start, after_start, times).reshape(-1, self.degree),
            slope_response=equation.slope_response(points),
            history=FixedHistory.of(mesh, order, length),
            own_weights=family.own_weights(order),
            own_scales=(widths.astype(dtype)[:, None, None, None] * length) ** order,
            growth_weights=(reach.astype(dtype)[..., None, None, None] * length) ** order[..., 0],
        )

    def slope_weights(self, equation: Equation, point: int) -> Array:
        mesh = self.mesh(equation)
        order = equation.alpha[:, None] - 1
        return _weights(mesh, np.append(0, mesh.nodes)[point, None], order, equation.length)[:, 0]

    def refined(self, equation: Equation) -> Self:
        # Each part helps against another error: kinks, unresolved detail, the first panel.
        # If f is like t^-0.9, the first panel's share of y'(t0) falls only as its width^0.1.
        factor = 1e-16 if equation.smooth else 1e-10
        deeper = self._cuts(equation.smooth) + min(math.ceil(math.log(factor, self.ratio)), 60)
        return self._unchecked(panels=3 * self.panels, degree=self.degree + 3, graded=deeper)


def _weights(mesh: PanelMesh, targets: np.ndarray, order: Array, length: Array) -> Array:
    """The weight of each node in I^order F at each target, on the last two axes."""
    edges = np.array(mesh.edges)
    half_width = np.diff(mesh.edges) / 2
    past_start = (targets[:, None] - edges[:-1]) / half_width
    past_end = (targets[:, None] - edges[1:]) / half_width
    order = order[..., None]
    scale = (jnp.asarray(half_width, order.dtype) * length) ** order / gamma(order)
    weights = panel_weights(radau_points(mesh.degree), past_start, past_end, order)
    weights = jnp.moveaxis(weights * scale, 0, -1)
    return weights.reshape(*weights.shape[:-2], -1)


def _by_newton(
    wanted: Array, block: Block, previous: Array, growth_weight: Array
) -> tuple[Trajectory, Array]:
    if isinstance(block, LargeBlock):
        start = jnp.broadcast_to(previous[..., None], block.known.shape)
        rtol = epsilon(previous) ** 0.85
        scale = _LEAST_SIZE * abs(previous[0]).max()
        return block.newton(start, growth_weight, rtol, scale, STEP_ITERATIONS, wanted)
    return blocks.newton(block, previous, growth_weight, wanted, STEP_ITERATIONS)


def _by_panel(x: Array, degree: int) -> Array:
    return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, degree), -2, 0)


def _by_node(x: Array) -> Array:
    return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)


class _LeftEdge(NamedTuple):
    states: Array
    rate: Array
    status: Array


class _PanelScheme(Scheme):
    """Scans over the panels. `times` and the last two fields have the panel as first axis."""

    history: FixedHistory
    own_weights: Array  # of a panel of width 1, in itself
    own_scales: Array
    growth_weights: Array

    def solve(self, initial: Initial) -> tuple[Trajectory, Array]:
        def solve_panel(
            left: _LeftEdge, block: Block, growth_weight: Array
        ) -> tuple[_LeftEdge, Trajectory]:
            previous, rate, status = left
            alive = succeeded(status)
            guess = block.states(jnp.broadcast_to(rate[:, None], block.known.shape[1:]))
            product = functools.partial(integrate, block.weights)
            result, converged = blocks.iterate(block, product, guess, alive)
            given = block, previous, growth_weight
            result, status = fall_back_if(alive & ~converged, _by_newton, given, (result, status))
            result = nan_if_failed(status, result)
            if self.equation.shows_progress:
                done = (self.times[:, -1] <= block.times[-1]).sum()
                report((block.times[-1] - self.equation.t0) / self.equation.length, done)
            return _LeftEdge(result.states[..., -1], result.rates[:, -1], status), result

        status = fail_unless(all_finite(initial), Status.NON_FINITE)
        start = _LeftEdge(self.equation.initial_states(initial), jnp.zeros_like(initial[0]), status)
        end, solved = self._scan(solve_panel, start, initial, self.growth_weights)
        y = _by_panel(solved.states[0], self.times.shape[1])
        resolved = fail_unless(is_resolved(y), Status.STEP_FAILED)
        return solved, first_failure(end.status, resolved)

    def with_derivative(self, initial: Initial, solved: Trajectory) -> Trajectory:
        def attach(_: None, block: Block, solution: Trajectory) -> tuple[None, Trajectory]:
            return None, blocks.with_derivative(block, solution)

        panels = jax.tree.map(lambda x: _by_panel(x, self.times.shape[1]), solved)
        return self._scan(attach, None, initial, panels)[1]

    def values(self, initial: Initial, solved: Trajectory) -> Array:
        return jnp.c_[initial[0], solved.states[0]]

    def _scan(
        self,
        on_panel: Callable[..., tuple[Tree, Trajectory]],
        carry: Tree,
        initial: Initial,
        extra: Array | Trajectory,
    ) -> tuple[Tree, Trajectory]:
        """Call `on_panel(carry, block, extra)` on each panel, with the earlier ones' history."""
        count, degree = self.times.shape

        def panel(state: tuple, inputs: tuple) -> tuple[tuple, Trajectory]:
            carry, past = state
            index, times, taylor, scale, extra = inputs
            known = taylor + self.history.integrals(past, index)
            weights = self.own_weights * scale[..., None]
            live = jnp.ones(degree, bool)
            block = make_block(self.equation, times, known, weights, live)
            carry, result = on_panel(carry, block, extra)
            return (carry, self.history.after(past, index, result.rates)), result

        taylor = _by_panel(self.equation.taylor_terms(self.slope_response, initial), degree)
        inputs = jnp.arange(count), self.times, taylor, self.own_scales, extra
        (carry, _), results = loops.scan(
            panel, (carry, self.history.empty(len(initial[0]))), inputs
        )
        return carry, jax.tree.map(_by_node, results)
