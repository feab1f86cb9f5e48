"""The local Jacobian of a step, entry by entry."""

from typing import NamedTuple

import numpy as np

from mtaylor.space.monomials import Indices
from mtaylor.tracing.graph import Kind, Node
from mtaylor.tracing.indexing import Strided, c_strides, spread
from mtaylor.tracing.schedule import Step
from mtaylor.tracing.slopes import is_switch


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


def _broadcast_places(x: Node, shape: tuple[int, ...]) -> Indices | None:
    return None if x.size == np.prod(shape) else spread(x.shape, shape).flat()


def edges_of(step: Step) -> list[Edges]:
    """The edges into a real node of any kind but CALL and PICK."""
    node, kind, shape = step.node, step.node.kind, step.node.shape
    a = node.args[0]
    if kind is Kind.RULE:
        return [
            Edges(
                x,
                None,
                _broadcast_places(x, shape),
                w,
                _broadcast_places(w, shape),
                is_switch(node),
            )
            for x, w in zip(step.sources, step.weights, strict=True)
        ]
    if kind is Kind.WHERE:
        return [
            Edges(
                x, None, _broadcast_places(x, shape), a, _broadcast_places(a, shape), True, second
            )
            for x, second in zip(node.args[1:], (False, True), strict=True)
            if x in step.sources
        ]
    if kind is Kind.TAKE:
        return [Edges(a, None, node.detail.flat())]
    if kind is Kind.SUM:
        return [Edges(a, spread(shape, a.shape).flat(), None)]
    active = set(step.sources)
    if kind is Kind.PUT:
        parts = zip(node.args, node.detail, strict=True)
        return [Edges(x, places.flat(), None) for x, places in parts if x in active]
    if kind is Kind.JOIN:
        rows, start, found = node.detail, 0, []
        for x in node.args:
            block = Strided((x.size // rows,), start, c_strides((x.size // rows,)))
            if x in active:
                found.append(Edges(x, block.repeated(rows, node.size // rows).flat(), None))
            start += x.size // rows
        return found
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
