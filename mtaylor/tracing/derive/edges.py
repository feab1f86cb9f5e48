"""The local Jacobian of a step, entry by entry."""

from typing import NamedTuple

import numpy as np

from mtaylor.space.monomials import Indices
from mtaylor.tracing.derive.schedule import SweepStep
from mtaylor.tracing.derive.slopes import is_switch
from mtaylor.tracing.graph.indexing import spread
from mtaylor.tracing.graph.nodes import Kind, Node, placed_parts


class Edges(NamedTuple):
    """Entry ``heads[e]`` of a node depends on entry ``tails[e]`` of `source`.

    The slope is entry ``weight_places[e]`` of `weight`, or 1 without one. None as a list of
    places means 0, 1, 2, ... A `gate` is a weight whose 0 or False cuts the edge, even if what
    comes along it is not finite; `inverted` swaps its True and False.
    """

    source: Node
    heads: Indices | None
    tails: Indices | None
    weight: Node | None = None
    weight_places: Indices | None = None
    gate: bool = False
    inverted: bool = False


def edges_of(step: SweepStep) -> list[Edges]:
    """The edges into a real node of any kind but CALL and PICK."""
    node, kind, shape = step.node, step.node.kind, step.node.shape
    a = node.args[0]

    def places(x: Node) -> Indices | None:
        return None if x.size == node.size else spread(x.shape, shape).flat()

    if kind is Kind.RULE:
        terms = zip(step.sources, step.weights, strict=True)
        return [Edges(x, None, places(x), w, places(w), is_switch(node)) for x, w in terms]
    if kind is Kind.WHERE:
        return [
            Edges(x, None, places(x), a, places(a), gate=True, inverted=second)
            for x, second in zip(node.args[1:], (False, True), strict=True)
            if x in step.sources
        ]
    if kind is Kind.TAKE:
        return [Edges(a, None, node.detail.flat())]
    if kind is Kind.SUM:
        return [Edges(a, spread(shape, a.shape).flat(), None)]
    active = set(step.sources)
    if kind in (Kind.PUT, Kind.JOIN):
        return [Edges(x, heads.flat(), None) for x, heads in placed_parts(node) if x in active]
    if kind is Kind.CONTRACT:
        return [_product_edges(node, x, y) for x, y in (node.args, node.args[::-1]) if x in active]
    return [Edges(a, None, None)]


def _product_edges(node: Node, x: Node, other: Node) -> Edges:
    """The zeros of a constant factor are structure."""
    full = np.broadcast_shapes(x.shape, other.shape)
    maps = [spread(y.shape, full) for y in (node, x, other)]
    if other.kind is Kind.CONSTANT:
        entries = np.flatnonzero(np.broadcast_to(other.value != 0, full))
        heads, tails, places = (m.at(entries) for m in maps)
    else:
        heads, tails, places = (m.flat() for m in maps)
    return Edges(x, heads, tails, other, places)
