"""The one interface of all methods."""

import abc
from typing import ClassVar

from .._discretisation import Initial
from .._results import ShootingSolution, Solution
from .._shooting import Rule
from .._support.inputs import Inputs
from .problem import Problem
from .scanning import Scan
from .searching import Search


class Method(abc.ABC):
    """What a user passes as `method`: the settings of an engine, and the way into it.

    These run on the host, under the user's transforms. Each checks the method's own numbers with
    `inputs`, and then gives `inputs.valid` to a program that it has `compiled`.
    """

    always_estimates = False  # its error, so that `estimate_error` changes nothing
    features: ClassVar[frozenset[str]] = frozenset()  # of those that only some methods serve
    default_rule: ClassVar[Rule | None] = None

    def check_rule(self, rule: Rule | None) -> None:  # noqa: B027
        """Raise `ValueError`, and name a method that can, if it cannot follow `rule`."""

    def check_room(self, problem: Problem) -> None:  # noqa: B027
        """Raise `ValueError` if it is plain, without compiling, that the result cannot fit."""

    @abc.abstractmethod
    def solve_initial(self, inputs: Inputs, problem: Problem, initial: Initial) -> Solution: ...

    @abc.abstractmethod
    def solve_boundary(self, inputs: Inputs, problem: Problem, search: Search) -> ShootingSolution:
        """A boundary or a terminal value problem."""

    @abc.abstractmethod
    def find_solutions(
        self, inputs: Inputs, problem: Problem, search: Search, scan: Scan
    ) -> ShootingSolution: ...
