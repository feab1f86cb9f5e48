"""Records a right-hand side and its events, and freezes the branches that they take.

What is left is analytic, so it has a series in time. It stands for the user's functions as long
as some *watched* quantities keep their signs.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.numeric import COMPARISONS
from mtaylor.algebra.results import call_function
from mtaylor.algebra.storage import Array
from mtaylor.algebra.taylor import Taylor
from mtaylor.errors import InputError, UnsupportedError
from mtaylor.solvers.ode.frame import plain_values, require_supported
from mtaylor.tracing import build
from mtaylor.tracing.evaluate import sample
from mtaylor.tracing.graph import COMPLEX, REAL, TRUTH, Graph, Kind, Node, ancestors
from mtaylor.tracing.indexing import as_map
from mtaylor.tracing.interpreter import Interpreter
from mtaylor.tracing.traced import to_node, wrap

_POLYNOMIAL = {np.add, np.subtract, np.multiply, np.negative, np.square}

# The series of any other function, such as tanh or erf, may be flat to the last bit far from 0.
_NEVER_FLAT = {np.divide, np.reciprocal, np.sin, np.cos, np.tan}
_NEVER_FLAT |= {np.log, np.log2, np.log10, np.log1p}
_HIGH_POWER = 8

# A series runs smoothly through the fold of sqrt(u²) at 0, and comes out with the wrong sign.
# These give, from the arguments and the result, a quantity that is negative beyond a fold.
_FOLDS: dict[Any, Callable[..., Any]] = {
    np.sqrt: lambda u, h: h,
    np.power: lambda a, b, h: h,
    np.hypot: lambda a, b, h: h,
    np.arccosh: lambda u, h: h,
    np.arccos: lambda u, h: np.sin(h),
    np.arcsin: lambda u, h: np.cos(h),
    np.arctan2: lambda y, x, h: np.hypot(y, x),
}


class Problem(NamedTuple):
    """y' = f(t, y, *args). A complex y is held as its real parts, then its imaginary parts."""

    f: Callable[..., Any]
    args: tuple[Any, ...]
    events: Sequence[Callable[..., Any]]
    is_complex: bool

    def unpack(self, y: Any) -> Any:
        """y as the user knows it."""
        return y[: len(y) // 2] + 1j * y[len(y) // 2 :] if self.is_complex else y


class _Graph(Graph):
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


def _record(problem: Problem, graph: _Graph, t: Node, y: Node) -> list[Node]:
    """The slope, then each event."""
    count = y.size // (1 + problem.is_complex)
    found: list[Node] = []
    for f in (problem.f, *problem.events):
        result = call_function(f, wrap(t), (problem.unpack(wrap(y)), *problem.args))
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


class _Freezer:
    """Rewrites nodes with each choice made as at the recorded point.

    It collects `switches`, whose signs made the choices, `folds`, `guides`: functions within
    whose radius of convergence a step must stay, and `beacons`: guides that stand in for functions
    whose own series may show nothing. Each is (flat node, its values).
    """

    def __init__(self, graph: Graph, roots: Sequence[Node]) -> None:
        self.graph, self.has_cuts, self.has_choices = graph, False, False
        self.switches: list[tuple[Node, Array]] = []
        self.folds: list[tuple[Node, Array]] = []
        self.guides: list[tuple[Node, Array]] = []
        self.beacons: list[tuple[Node, Array]] = []
        self.new: dict[Node, Node] = {}
        for node in ancestors(roots):
            self.new[node] = self._frozen(node, [self.new[x] for x in node.args])

    def _watch(self, kind: list[tuple[Node, Array]], quantity: Any, where: Any = True) -> None:
        node = to_node(self.graph, quantity)
        if node.varies and node.dtype is REAL and not any(node is x for x, _ in kind):
            found = np.asarray(sample(node))
            places = np.flatnonzero(np.isfinite(found) & where)  # the rest is in unused branches
            if len(places):
                kind.append((build.take(node, as_map(places)), found.ravel()[places]))

    def _frozen(self, node: Node, args: list[Node]) -> Node:
        if node.kind in (Kind.STOP, Kind.ALIAS):
            return args[0]
        if node.kind is Kind.STILL and node.detail[0] is np.copy:
            raise UnsupportedError(
                "The right-hand side reads .value of t or y, which changes during a step. Use "
                "the number itself; branches on it are followed."
            )
        if node.dtype is TRUTH:
            if node.kind is Kind.TEST and node.detail in COMPARISONS:
                self._compare(node, *args)
            return self.graph.constant(np.asarray(sample(node)))
        rebuilt = build.rebuild(node, args)
        if node.kind is not Kind.RULE or not rebuilt.varies:
            return rebuilt
        rule, operands = node.detail, [wrap(x) for x in args]
        if rule.pieces:
            return self._choose(node, operands)
        if rule.jumps:
            return self._hold(node, operands[0])
        if rule.cut:
            self.has_cuts = self.has_choices = True
            self._watch(self.switches, rule.cut(*operands)[0])
        self._guard_function(rule.function, operands, rebuilt)
        return rebuilt

    def _compare(self, node: Node, a: Node, b: Node) -> None:
        if a is b or TRUTH in (a.dtype, b.dtype) or not (a.varies or b.varies):
            return
        self.has_choices = True
        gap = wrap(a) - wrap(b)
        # An equality that does not hold can come to hold for an instant only.
        ordered = node.detail not in (np.equal, np.not_equal)
        for part in (gap.real, gap.imag):
            self._watch(self.switches, part, ordered or sample(gap._node) == 0)

    def _choose(self, node: Node, operands: list[Any]) -> Node:
        self.has_choices = True
        pieces = node.detail.pieces
        self._watch(self.switches, np.subtract(*pieces.sides(*operands)))
        a, b = pieces.sides(*map(sample, node.args))
        choices = [to_node(self.graph, x) for x in pieces.choices(*operands)]
        chosen = choices[2 % len(choices)]
        unordered = np.isnan(a) | np.isnan(b), self.graph.constant(np.nan)
        for mask, choice in ((a > b, choices[0]), (a < b, choices[1]), unordered):
            chosen = build.where(self.graph.constant(np.asarray(mask)), choice, chosen)
        return build.broadcast(chosen, node.shape)

    def _hold(self, node: Node, u: Any) -> Node:
        """A step function. Its jumps are at multiples of 1/2, and at most 2 apart."""
        self.has_choices = True
        at = np.asarray(sample(node.args[0]))[..., None]
        near = np.floor(2 * at) / 2 + np.arange(-4, 5) / 2
        jumps = node.detail.jumps(near)
        self._watch(self.switches, u - np.where(jumps & (near <= at), near, -np.inf).max(axis=-1))
        self._watch(self.switches, u - np.where(jumps & (near > at), near, np.inf).min(axis=-1))
        return self.graph.constant(np.asarray(sample(node)))

    def _guard_function(self, function: Any, operands: list[Any], result: Node) -> None:
        if function is np.power and not operands[1]._node.varies:
            exponent = sample(operands[1]._node)
            self._watch(self.folds, wrap(result), (exponent.real > 0) & (exponent.real % 1 != 0))
            self._watch(self.guides, wrap(result), exponent.real < 0)
            if (high := exponent.real > _HIGH_POWER).any():
                self._mark(operands[0] * np.sqrt(abs(exponent)), high)
            return
        if function in _FOLDS and result.dtype is REAL:
            positive = function is not np.power or sample(operands[0]._node) > 0
            self._watch(self.folds, _FOLDS[function](*operands, wrap(result)), positive)
        scales = function is np.divide and not operands[1]._node.varies
        if function in _POLYNOMIAL or function is np.sqrt or scales:
            return
        self._watch(self.guides, wrap(result))
        if function is np.power:
            self._mark(operands[1] * np.log(operands[0]))
        elif function in (np.logaddexp, np.logaddexp2):
            self._mark(operands[0] - operands[1])
        elif function not in _NEVER_FLAT and function not in _FOLDS:
            for u in operands:
                self._mark(u)

    def _mark(self, u: Any, where: Any = True) -> None:
        """Keep steps from passing over the place where u is near 0, by poles at u = ±i."""
        if u._node.varies:
            self._watch(self.beacons, 1 / (1 + np.square(u.real)), where)


class Path:
    """The problem as it is near one point, x = (t, *y).

    A series has rows for x, then the `events`, `switches` and `folds` (three slices), then the
    guides and the `beacons`. `signs` has the sign that each row must keep, or NaN.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        graph = _Graph()
        t, y = graph.input(x[0]), graph.input(x[1:].copy())
        with np.errstate(all="ignore"):
            try:
                results = _record(problem, graph, t, y)
            finally:
                graph.open = False
            freezer = _Freezer(graph, [*results, *graph.guards, *graph.ties])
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
