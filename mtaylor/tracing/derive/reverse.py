"""Reverse mode, as more nodes of the same graph.

For complex nodes the cotangent c of z is such that the real output changes by Re(c·dz).
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from mtaylor.tracing.derive.slopes import call_formula, is_switch, rule_slopes, times_slope
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.evaluate import sample
from mtaylor.tracing.graph.indexing import Map, Strided, c_strides
from mtaylor.tracing.graph.nodes import COMPLEX, Kind, Node, ancestors, dependents, placed_parts

Share = tuple[Node, Map | None]
"""Part of a cotangent: an array of the node's shape, or one to be added at some places."""


def pull_back(
    output: Node, cotangent: Node, inputs: Sequence[Node], careful: bool = False
) -> list[Node]:
    """The cotangent of each input: `cotangent` times the Jacobian of `output`.

    An entry that the output does not use has cotangent 0, and 0·∞ would spoil the result. The
    careful form tracks which entries are used, and sets what comes from the others to 0.
    """
    order = ancestors([output], inputs)
    sweep = _Sweep(dependents(order, inputs), careful)
    with output.graph.closed():
        sweep.shares[output].append((cotangent, None))
        sweep.uses[output].append(None)
        for node in reversed(order):
            if node in sweep.active and (node in sweep.shares or node in sweep.results):
                sweep.visit(node)
        return [_collect(x, sweep.shares[x]) for x in inputs]


def _collect(node: Node, shares: Sequence[Share]) -> Node:
    parts = [a for a, places in shares if places is None]
    if placed := [(a, places) for a, places in shares if places is not None]:
        parts.append(build.put(node.shape, placed))
    if not parts:
        return node.graph.filled(node.shape)
    summed = functools.reduce(build.add, parts)
    return summed if node.dtype is COMPLEX else build.part(summed, np.real)


def _linear_shares(node: Node, c: Node) -> Iterator[tuple[Node, Share]]:
    """The transposes of the operations that only move, select or add up entries."""
    a, zero = node.args[0], node.graph.constant(0.0)
    if node.kind is Kind.TAKE:
        yield a, _transposed_take(a, node.detail, c)
    elif node.kind in (Kind.PUT, Kind.JOIN):
        for x, places in placed_parts(node):
            yield x, (build.reshape(build.take(c, places), x.shape), None)
    elif node.kind is Kind.WHERE:
        yield node.args[1], (build.sum_to(build.where(a, c, zero), node.args[1].shape), None)
        yield node.args[2], (build.sum_to(build.where(a, zero, c), node.args[2].shape), None)
    else:  # SUM, CAST, ALIAS, PART
        yield a, (build.broadcast(c, a.shape), None)


def _transposed_take(a: Node, places: Map, c: Node) -> Share:
    """A broadcast or a transposition needs no scatter."""
    if isinstance(places, Strided) and not places.offset:
        c = build.total(c, [d for d, stride in enumerate(places.strides) if not stride])
        places = places._replace(shape=c.shape)
        axes = sorted(range(len(c.shape)), key=lambda d: -places.strides[d])
        shape, strides = (tuple(x[d] for d in axes) for x in (c.shape, places.strides))
        if c.size == a.size and strides == c_strides(shape):
            return build.reshape(build.transpose(c, axes), a.shape), None
    return c, places


class _Sweep:
    """The cotangents so far. A node is visited after all that read it, and then gives its own."""

    def __init__(self, active: set[Node], careful: bool) -> None:
        self.active, self.careful = active, careful
        self.shares: dict[Node, list[Share]] = defaultdict(list)
        self.uses: dict[Node, list[Share | None]] = defaultdict(list)  # None: every entry is used
        self.results: dict[Node, dict[int, Node]] = defaultdict(dict)  # of each CALL

    def give(self, node: Node, share: Share, use: Share | None = None) -> None:
        if node in self.active:
            self.shares[node].append(share)
            self.uses[node].append(use)

    def used(self, node: Node) -> Node | None:
        """A count that is not 0 where the output uses the node; None for everywhere."""
        uses = self.uses.pop(node)
        if not self.careful:
            return None
        known = [use for use in uses if use is not None]
        if len(known) < len(uses):
            return None
        count = _collect(node, known)
        return None if count.kind is Kind.CONSTANT and count.value.all() else count

    def visit(self, node: Node) -> None:
        if node.kind is Kind.CALL:
            return self.visit_call(node)
        c, used = _collect(node, self.shares.pop(node)), self.used(node)
        if node.kind is Kind.RULE:
            self.visit_rule(node, c, used)
        elif node.kind is Kind.PICK:
            self.results[node.args[0]][node.detail] = c
        elif node.kind is Kind.CONTRACT:
            for x, other in (node.args, node.args[::-1]):
                if x in self.active:
                    axes = [d for d, length in enumerate(x.shape) if length == 1]
                    self.give(x, (build.broadcast(build.contract(c, other, axes), x.shape), None))
        else:
            if node.kind is Kind.PART and node.detail is np.imag:
                c = build.multiply(c, node.graph.constant(-1j))
            elif node.kind is Kind.PART and node.detail is np.conjugate:
                c = build.part(c, np.conjugate)
            shares = list(_linear_shares(node, c))
            uses: list[Share | None] = [None] * len(shares)
            if self.careful:
                counts = used or node.graph.filled(node.shape, 1.0)
                uses = [use for _, use in _linear_shares(node, counts)]
            for (x, share), use in zip(shares, uses, strict=True):
                self.give(x, share, use)

    def visit_rule(self, node: Node, c: Node, used: Node | None) -> None:
        for x, slope in rule_slopes(node, self.active, self.careful):
            share = times_slope(c, slope, node, False) if self.careful else build.multiply(c, slope)
            count = used
            if self.careful and is_switch(node):
                count = build.gated(used or node.graph.filled(node.shape, 1.0), slope)
            if count is not None:
                share = build.gated(share, count)
            use = None if count is None else (build.sum_to(count, x.shape), None)
            self.give(x, (build.sum_to(share, x.shape), None), use)

    def visit_call(self, node: Node) -> None:
        given = self.results.pop(node)
        cotangents = [given.get(i) for i in range(len(sample(node)))]
        for x, c in zip(node.args, call_formula(node.detail.vjp, node, cotangents), strict=True):
            if c is not None:
                c = build.broadcast(c, np.broadcast_shapes(c.shape, x.shape))
                self.give(x, (build.sum_to(c, x.shape), None))
