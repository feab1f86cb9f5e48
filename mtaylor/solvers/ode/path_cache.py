"""The paths that a solution has taken, ready to be taken again."""

from collections.abc import Sequence
from typing import Any

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys.storage import Array
from mtaylor.solvers.ode.expansions import Expansion
from mtaylor.solvers.ode.frame import FlowVariables
from mtaylor.solvers.ode.paths import OdeProblem, Path

_MAX_PATHS = 6


class Routes:
    """Starts at the values x = (t, *y). The frame holds `numbers` and the first path's own."""

    def __init__(self, problem: OdeProblem, x: Array, numbers: Sequence[Any], order: int) -> None:
        path = Path(problem, x)
        found = [*numbers, *path.parameters.values()]
        self.problem, self.frame = (
            problem,
            FlowVariables([x for x in found if isinstance(x, Taylor)]),
        )
        self.calls, self._order = 1, order
        self._known: list[Expansion] = []
        self._add(path)

    def _add(self, path: Path) -> Expansion:
        if path.has_choices or self.problem.events:
            self.frame.separate_points()
        self._known = [Expansion(path, self.frame, self._order), *self._known[: _MAX_PATHS - 1]]
        return self._known[0]

    def at(self, x: Array) -> Expansion:
        """The expansion along the path that holds at the values x."""
        for expansion in self._known:
            if not expansion.path.flipped(x).any():
                return expansion
        return self.record(x)

    def record(self, x: Array) -> Expansion:
        """The same, from a new call of the user's functions."""
        self.calls += 1
        return self._add(Path(self.problem, x))
