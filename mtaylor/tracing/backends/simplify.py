"""Rewrites nodes into the few operations that a machine does fastest."""

from collections.abc import Sequence

import numpy as np

from mtaylor.algebra.rules.table import RULES
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.nodes import Kind, Node, ancestors

_MAX_POWER = 16
_TINY_PRODUCT = 4096  # of the three sizes multiplied; below this, calling BLAS is dearer


def _power(a: Node, exponent: float) -> Node:
    """For a multiple of 1/2."""
    if exponent < 0:
        return build.apply(RULES[np.divide], a.graph.constant(1.0), _power(a, -exponent))
    if exponent % 1:
        root = build.apply(RULES[np.sqrt], a)
        return root if exponent < 1 else build.multiply(_power(a, exponent - 0.5), root)
    if exponent == 1:
        return a
    half = _power(a, exponent // 2)
    return (
        build.multiply(build.multiply(half, half), a)
        if exponent % 2
        else build.multiply(half, half)
    )


def _lowered(node: Node, args: list[Node]) -> Node:
    function = node.detail.function if node.kind is Kind.RULE else None
    if node.kind in (Kind.STOP, Kind.ALIAS):
        return args[0]
    if function is np.negative:
        return build.multiply(args[0], node.graph.constant(-1.0))
    if function is np.square:
        return build.multiply(args[0], args[0])
    if function is np.power and (p := args[1].uniform) and abs(p) <= _MAX_POWER and not p % 0.5:
        return build.broadcast(_power(args[0], p), node.shape)
    if node.kind is Kind.CONTRACT and node.size * args[0].size * args[1].size <= _TINY_PRODUCT:
        return build.total(build.multiply(*args), node.detail)
    return build.rebuild(node, args)


def lower(outputs: Sequence[Node]) -> list[Node]:
    """Nodes with the same values, to within rounding. They are not for differentiating."""
    new: dict[Node, Node] = {}
    for node in ancestors(outputs):
        new[node] = _lowered(node, [new[x] for x in node.args]) if node.args else node
    return [new[x] for x in outputs]
