"""Records a right-hand side and its events near one point, as a path with frozen branches."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.calls.user_calls import call_function
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import InputError
from mtaylor.solvers.common.trials import no_warnings
from mtaylor.solvers.ode.frame import plain_values, require_supported
from mtaylor.solvers.ode.freezing import Freezer
from mtaylor.tracing.backends.interpreter import Interpreter
from mtaylor.tracing.capture.traced import to_node, wrap
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.nodes import COMPLEX, REAL, Graph, Kind, Node, ancestors


class OdeProblem(NamedTuple):
    """y' = f(t, y, *args). A complex y is held as its real parts, then its imaginary parts."""

    f: Callable[..., Any]
    args: tuple[Any, ...]
    events: Sequence[Callable[..., Any]]
    is_complex: bool


def unpack(y: Any, is_complex: bool) -> Any:
    """y as the user knows it."""
    return y[: len(y) // 2] + 1j * y[len(y) // 2 :] if is_complex else y


class _OpenGraph(Graph):
    """Takes the Taylor numbers that a function uses as further inputs."""

    def __init__(self) -> None:
        super().__init__()
        self.parameters: dict[Node, Taylor] = {}
        self._seen: dict[int, tuple[Any, Node]] = {}

    def outside(self, number: Any) -> Node:
        require_supported(number, "A number in the right-hand side")
        if number.dtype.kind == "c":
            return to_node(self, self._input(number.real) + 1j * self._input(number.imag))
        if number.shape:  # an array may change between two uses
            return to_node(self, self._input(number.copy()))
        if id(number) not in self._seen:
            self._seen[id(number)] = number, to_node(self, self._input(number))
        return self._seen[id(number)][1]

    def _input(self, number: Taylor) -> Any:
        node = self.input(plain_values(number))
        self.parameters[node] = number
        return wrap(node)


def _record(problem: OdeProblem, graph: _OpenGraph, t: Node, y: Node) -> list[Node]:
    """The slope, then each event."""
    count = y.size // (1 + problem.is_complex)
    found: list[Node] = []
    for f in (problem.f, *problem.events):
        result = call_function(f, wrap(t), (unpack(wrap(y), problem.is_complex), *problem.args))
        node = to_node(graph, result)
        if found and (node.size != 1 or node.dtype is COMPLEX):
            raise InputError(f"An event must return one real number; got {sample(node)!r}.")
        if not found and node.shape != (count,) and not node.size == count == 1:
            raise InputError(
                f"The right-hand side must return one slope for each entry of y0, so shape "
                f"({count},); got shape {node.shape}."
            )
        if not found and problem.is_complex:
            node = build.join([build.part(node, np.real), build.part(node, np.imag)])
        if node.dtype is COMPLEX:
            raise InputError("The right-hand side is complex but y0 is real. Give a complex y0.")
        found.append(build.reshape(build.cast(node, REAL), (node.size,)))
    return found


def _has_complex_cut(node: Node) -> bool:
    cut = node.detail.complex_cut if node.kind is Kind.RULE and node.dtype is COMPLEX else None
    return cut is not None and node.args[cut.argument].varies


class Path:
    """The problem as it is near one point, x = (t, *y).

    A series has rows for x, then the `events`, `switches` and `folds` (three slices), then the
    guides and the `beacons`. `signs` has the sign that each row must keep, or NaN.
    """

    def __init__(self, problem: OdeProblem, x: Array) -> None:
        graph = _OpenGraph()
        t, y = graph.input(x[0]), graph.input(x[1:].copy())
        with np.errstate(all="ignore"):
            with graph.recording():
                results = _record(problem, graph, t, y)
            freezer = Freezer(graph, [*results, *graph.guards, *graph.ties])
        self.has_cuts, self.has_choices = freezer.has_cuts, freezer.has_choices
        self.slope, *events = (freezer.new[node] for node in results)
        kinds = freezer.switches, freezer.folds, freezer.guides, freezer.beacons
        self.watched = [*events, *(node for kind in kinds for node, _ in kind)]
        used = set(ancestors([self.slope, *self.watched]))
        self.parameters = {node: p for node, p in graph.parameters.items() if node in used}
        self.inputs = [t, y, *self.parameters]
        self._parameter_values = [sample(node)[()] for node in self.parameters]

        counts = [len(x), len(events), *(sum(node.size for node, _ in kind) for kind in kinds)]
        edges = np.cumsum(counts).tolist()
        self.events, self.switches, self.folds = map(slice, edges[:3], edges[1:4])
        self.beacons = slice(*edges[-2:])
        self.signs = np.full(edges[-1], np.nan)
        self.signs[self.switches] = np.sign(np.concatenate([[], *(v for _, v in kinds[0])]))
        self.signs[self.folds] = 1
        self._switch_nodes = [node for node, _ in freezer.switches]
        self._cut_nodes = [node for node in ancestors([self.slope]) if _has_complex_cut(node)]
        self.complex_cuts = [node.detail for node in self._cut_nodes]
        graph.samples.clear()

    @cached_property
    def _run_switches(self) -> Interpreter:
        return Interpreter(self.inputs, self._switch_nodes)

    @cached_property
    def run_slope(self) -> Interpreter:
        return Interpreter(self.inputs, [self.slope])

    @cached_property
    def run_watched(self) -> Interpreter:
        return Interpreter(self.inputs, self.watched)

    @cached_property
    def _run_cut_arguments(self) -> Interpreter:
        return Interpreter(self.inputs, [x for node in self._cut_nodes for x in node.args])

    def cut_arguments(self, x: Taylor) -> list[list[Any]]:
        """The arguments of each of `complex_cuts`."""
        with no_warnings():
            found = iter(self._run_cut_arguments(x[0], x[1:], *self.parameters.values()))
        return [[next(found) for _ in node.args] for node in self._cut_nodes]

    def signs_at(self, x: Array) -> Array:
        """The signs of the switches."""
        found = self._run_switches(x[0], x[1:], *self._parameter_values)
        return np.asarray(np.sign(np.concatenate([[], *found])))

    def flipped(self, x: Array) -> Array:
        """For each switch, whether it has another sign at x."""
        return np.asarray(self.signs_at(x) != self.signs[self.switches])

    def slope_at(self, x: Array) -> Array:
        """y' on plain numbers."""
        return np.array(self.run_slope(x[0], x[1:], *self._parameter_values)[0])
