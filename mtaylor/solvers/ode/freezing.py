"""Freezes the branches that a recorded function takes.

What is left is analytic, so it has a series in time. It stands for the user's functions as long
as some *watched* quantities keep their signs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.numeric import COMPARISONS
from mtaylor.algebra.rules.rule import Rule
from mtaylor.algebra.rules.table import RULES
from mtaylor.errors import UnsupportedError
from mtaylor.tracing.capture.traced import to_node, wrap
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.indexing import as_map
from mtaylor.tracing.graph.nodes import REAL, TRUTH, Graph, Kind, Node, ancestors

_HIGH_POWER = 8


def _irregular_operands(node: Node) -> Sequence[Node]:
    """Those of a choice that depends on a value being NaN or infinite, which no sign shows."""
    if node.kind is Kind.TEST and node.detail in (np.isnan, np.isfinite):
        return node.args
    is_piecewise = node.kind is Kind.RULE and (node.detail.pieces or node.detail.jumps)
    if node.kind is Kind.TEST or is_piecewise:
        return [x for x in node.args if x.varies and not np.isfinite(sample(x)).all()]
    return ()


class Freezer:
    """Rewrites nodes with each choice made as at the recorded point.

    It collects four lists of quantities for the solver to watch, each as (flat node, its values):

    - `switches`, whose signs made the choices.
    - `folds`, which turn negative where a series has the wrong sign; see `Rule.fold`.
    - `guides`, functions within whose radius of convergence a step must stay.
    - `beacons`, guides that we add. In y' = tanh(t - 100) the series at t = 0 is flat, and one step
      would pass over the rise. The beacon 1 / (1 + (t - 100)²) has poles there, and stops it.
    """

    def __init__(self, graph: Graph, roots: Sequence[Node]) -> None:
        self.graph, self.has_cuts, self.has_choices = graph, False, False
        self.switches: list[tuple[Node, Array]] = []
        self.folds: list[tuple[Node, Array]] = []
        self.guides: list[tuple[Node, Array]] = []
        self.beacons: list[tuple[Node, Array]] = []
        self.new: dict[Node, Node] = {}
        nodes = ancestors(roots)
        for node in nodes:
            self.new[node] = self._frozen(node, [self.new[x] for x in node.args])
        for node in ancestors(x for choice in nodes for x in _irregular_operands(choice)):
            if node.kind is Kind.RULE and node.varies and node.dtype is REAL:
                self._watch_domain(node)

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
                "the number itself; branches on it are followed. To look up a table by it, write "
                "table[t.astype(int)], or use np.interp."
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
        if rule.function is np.fmod:
            return self._unwrap(*operands)
        if rule.cut:
            self.has_cuts = self.has_choices = True
            self._watch(self.switches, rule.cut(*operands, wrap(rebuilt))[0])
        self._guard_function(rule, operands, rebuilt)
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

    def _watch_domain(self, node: Node) -> None:
        """Make a switch of each place where a function starts or ceases to be finite."""
        rule, given = node.detail, [sample(x) for x in node.args]

        def is_finite(i: int, argument: Any) -> Any:
            return np.isfinite(rule.function(*given[:i], argument, *given[i + 1 :]))

        overflows = np.isinf(sample(node))
        for x in given:
            overflows = overflows & np.isfinite(x) & (x != 0)
        for i, (low, high) in enumerate(rule.domain[: len(given)]):
            if not node.args[i].varies:
                continue
            # All poles and edges of domains are at whole numbers.
            at_pole = ~is_finite(i, given[i]) & (given[i] % 1 == 0) & is_finite(i, given[i] + 0.5)
            places = [(x, ~is_finite(i, x + way)) for x, way in ((low, -0.5), (high, 0.5))]
            places.append((given[i], at_pole))
            # An overflow has no known end, so it is looked at again whenever u has moved a little.
            places += [(given[i] * share, overflows) for share in (0.9, 1.1)]
            u = wrap(build.broadcast(self.new[node.args[i]], node.shape))
            for place, where in places:
                if (where & np.isfinite(place)).any():
                    self.has_choices = True
                    self._watch(self.switches, u - place, where)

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

    def _unwrap(self, a: Any, b: Any) -> Node:
        """``np.fmod`` as a - q b, with the whole number q held."""
        q = self._hold(build.apply(RULES[np.trunc], (a / b)._node), a / b)
        return to_node(self.graph, a - wrap(q) * np.where(sample(q) == 0, 0, b))  # b may be inf

    def _guard_function(self, rule: Rule, operands: list[Any], result: Node) -> None:
        function = rule.function
        if function is np.power and not operands[1]._node.varies:
            exponent = sample(operands[1]._node)
            self._watch(self.folds, wrap(result), (exponent.real > 0) & (exponent.real % 1 != 0))
            self._watch(self.guides, wrap(result), exponent.real < 0)
            if (high := exponent.real > _HIGH_POWER).any():
                self._mark(operands[0] * np.sqrt(abs(exponent)), high)
            return
        if rule.fold and result.dtype is REAL:
            positive = function is not np.power or sample(operands[0]._node) > 0
            self._watch(self.folds, rule.fold(*operands, wrap(result)), positive)
        scales = function is np.divide and not operands[1]._node.varies
        if rule.is_polynomial or function is np.sqrt or scales:
            return
        self._watch(self.guides, wrap(result))
        for u in rule.centres(*operands) if rule.centres else operands:
            self._mark(u)

    def _mark(self, u: Any, where: Any = True) -> None:
        """Keep steps from passing over the place where u is near 0, by poles at u = ±i."""
        if u._node.varies:
            self._watch(self.beacons, 1 / (1 + np.square(u.real)), where)
