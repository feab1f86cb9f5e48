"""Nodes that tell whether a recorded function is a tiny step from another branch.

As for Taylor numbers (see `near_ties`), there are two stages. Every replay counts the `suspects`,
which need only values. Only if it finds one are the `near` places computed, which need slopes.
A test such as ``np.isnan`` is watched too, since it can hide a 0/0 from every other check.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.polys.near_ties import CLOSE, NOISE, STEP, rarity, slack
from mtaylor.tracing.capture.traced import wrap
from mtaylor.tracing.derive.forward import push_forward
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.nodes import REAL, Kind, Node, Tie, ancestors
from mtaylor.tracing.graph.vectorise import vectorise

_ORDERINGS = (np.less, np.less_equal, np.greater, np.greater_equal)
_FINITENESS = (np.isnan, np.isinf, np.isfinite)
_ALWAYS_DEFINED = (np.add, np.subtract, np.multiply, np.negative, np.square)


def _is_ordered(owner: Node, tie: Tie) -> bool:
    """Whether the branch goes by which side of the tie is the larger."""
    if tie.a.dtype is not REAL or tie.b.dtype is not REAL:
        return False
    if owner.kind is Kind.TEST:
        return owner.detail in _ORDERINGS
    return owner.kind is Kind.RULE and owner.detail.pieces is not None


def _is_tolerance(values: Any) -> bool:
    return values is not None and bool(np.any((values != 0) & (abs(values) <= CLOSE)))


def _keeps_nan(node: Node) -> bool:
    """Whether it is ``np.where(mask, np.nan, ...)``, which hides nothing."""
    return node.kind is Kind.WHERE and node.args[1].uniform != node.args[1].uniform


def _not(mask: Node) -> Node:
    return build.test(np.logical_not, mask)


def _both(a: Node, b: Node) -> Node:
    return build.test(np.logical_and, a, b)


class TieWatch:
    """The branches among the `used` nodes of a function of `inputs`."""

    def __init__(self, inputs: Sequence[Node], used: Collection[Node]) -> None:
        self._inputs, self._graph = inputs, inputs[0].graph
        # All comparisons count, used or not: ``np.argmax`` makes some just to warn.
        ties = {x: tie for x, tie in self._graph.ties.items() if x in used or x.kind is Kind.TEST}
        self._ties, self.comparisons = ties, [x for x in ties if x.kind is Kind.TEST]
        self._ordered = {
            owner: (tie.a, tie.b) if tie.a.varies else (tie.b, tie.a)
            for owner, tie in ties.items()
            if _is_ordered(owner, tie)
        }
        tests = {x for x in used if x.kind is Kind.TEST and x.detail in _FINITENESS}
        if tests:
            tests &= {*self._graph.guards, *(a for x in used if not _keeps_nan(x) for a in x.args)}
        self._tested = sorted(
            {x.args[0] for x in tests if x.args[0].varies}, key=lambda x: x.number
        )

    def _pairs(self) -> list[tuple[Node, Node]]:
        """The sides of all ordered branches, with the scalars joined into two pairs of arrays."""
        pairs = list(dict.fromkeys(self._ordered.values()))
        found = [(a, b) for a, b in pairs if a.shape or b.shape]
        for is_fixed in (True, False):
            scalars = [
                (a, b) for a, b in pairs if a.shape == b.shape == () and b.varies is not is_fixed
            ]
            if scalars:
                left, right = zip(*scalars, strict=True)
                found.append((build.join(left), build.join(right)))
        return found

    def _close(self, a: Node, b: Node) -> Node:
        points = (np.nan_to_num(sample(x), posinf=0, neginf=0) for x in self._inputs)
        largest = max(float(abs(x).max(initial=1)) for x in points)
        gap = build.stop(build.subtract(a, b))
        fixed = b.value if b.uniform is None else b.uniform
        size: Any = abs(wrap(build.stop(b)) if fixed is None else fixed)
        bound = CLOSE * rarity(gap.size) * (largest + size)
        if _is_tolerance(fixed):  # the whole window, however many entries there are
            bound = np.where(size <= CLOSE, np.maximum(bound, 1.5 * size), bound)
        found: Node = (wrap(build.multiply(gap, gap)) < bound * bound)._node
        return found

    def suspects(self) -> list[Node]:
        """Masks that hold at every tie, near tie and hidden NaN, and at few other places."""
        with self._graph.closed():
            close = [self._close(a, b) for a, b in self._pairs()]
        hidden = [_not(build.test(np.isfinite, x)) for x in self._tested]
        other = [tie.mask for owner, tie in self._ties.items() if owner not in self._ordered]
        return [*close, *([build.join(other)] if other else []), *hidden]

    def _changes(self, gaps: Sequence[Node], step: float, degree: int) -> list[Any]:
        """How much a step in a general direction changes each gap, by its terms up to `degree`."""
        rng, seeds = np.random.default_rng(0), {}
        for node in self._inputs:
            x: Any = wrap(build.stop(node))
            length: Any = np.where(x == 0, 1.0, abs(x)) * (step * rng.uniform(1, 2, node.shape))
            seeds[node] = build.reshape(length._node, (1, *node.shape))
        changes: list[Any] = [0.0] * len(gaps)
        for _ in range(degree if gaps else 0):
            terms = push_forward(gaps, seeds)
            gaps = [build.reshape(term, term.shape[1:]) for term in terms]
            changes = [c + abs(wrap(build.stop(x))) for c, x in zip(changes, gaps, strict=True)]
        return changes

    def _near(self, pairs: Sequence[tuple[Node, Node]], degree: int, or_flat: bool) -> list[Node]:
        """A slope that is NaN, as that of a norm at 0, counts as steep.

        With `or_flat`, so does the slope 0 of a side that is 0, whose next terms may be steep.
        """
        if not pairs:
            return []
        gaps = [build.subtract(a, b) for a, b in pairs]
        sides = [build.broadcast(a, gap.shape) for (a, _), gap in zip(pairs, gaps, strict=True)]
        masks = [self._close(a, b) for a, b in pairs]
        gap, side, close = vectorise([build.join(parts) for parts in (gaps, sides, masks)])
        step = STEP * slack(sum(x.size for x in self._inputs))
        (change,) = self._changes([gap], step, degree)
        is_near = ~(abs(wrap(build.stop(gap))) >= change)
        if or_flat:
            is_near = is_near | (change == 0) & (wrap(side) == 0) & (wrap(gap) != 0)
        return [_both(close, is_near._node)]

    def undefined(self) -> list[Node]:
        """Masks of where finite numbers give one that is not, ahead of a test that may hide it."""
        found = []
        for node in ancestors(self._tested):
            is_rule = node.kind is Kind.RULE and node.varies
            if is_rule and not node.detail.pieces and node.detail.function not in _ALWAYS_DEFINED:
                mask = _not(build.test(np.isfinite, node))
                for x in node.args:
                    mask = _both(mask, build.test(np.isfinite, x))
                found.append(mask)
        return found

    def near(self, order: int) -> list[Node]:
        """Masks of where a tiny step flips a branch, or a NaN is hidden."""
        with self._graph.closed():
            return [*self._near(self._pairs(), 1, order > 1), *self.undefined()]

    def for_source(self, order: int) -> tuple[list[Tie], list[Node]]:
        """The ties, and the masks of `near`, that generated code tests at every call.

        Slopes lengthen the text, so it has them only for comparisons with a small tolerance. They
        tell a near tie there, and tell the kink of an ``abs`` before it from a converged residual.
        """
        graph, ties = self._graph, dict(self._ties)
        compared = [pair for x, pair in self._ordered.items() if x.kind is Kind.TEST]
        limits = [
            (a, b)
            for a, b in compared
            if _is_tolerance(sample(b)) or (b.varies and _is_tolerance(sample(a)))
        ]
        kinks = [
            x
            for x in ancestors([side for pair in limits for side in pair])
            if x in self._ordered and x.kind is Kind.RULE and x.detail.function is not np.sign
        ]
        degree = min(order, 2)
        with graph.closed():
            gaps = [build.subtract(*self._ordered[x]) for x in kinks]
            for x, change in zip(kinks, self._changes(gaps, 1.0, degree), strict=True):
                ties[x] = ties[x]._replace(mask=_both(ties[x].mask, _not((change <= NOISE)._node)))
            return list(ties.values()), [*self._near(limits, degree, False), *self.undefined()]
