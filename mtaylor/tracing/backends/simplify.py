"""Rewrites nodes into the few operations that a machine does fastest."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.rules.table import RULES
from mtaylor.tracing.backends import strips
from mtaylor.tracing.capture.traced import to_node, wrap
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.indexing import whole
from mtaylor.tracing.graph.nodes import Kind, Node, ancestors

_MAX_POWER = 16
_MANY_ENTRIES = 256  # from here, several fast loops beat a slow one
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


def _is_unsigned(node: Node, depth: int = 8) -> bool:
    """Whether it plainly is neither negative nor -0.0, as a squared distance is."""
    function = _function(node)
    if node.kind is Kind.CONSTANT:
        return not np.signbit(node.value if node.uniform is None else node.uniform).any()
    if function is np.multiply or node.kind is Kind.CONTRACT:
        return node.args[0] is node.args[1]
    is_sum = function is np.add or node.kind in (Kind.SUM, Kind.TAKE)
    return is_sum and depth > 0 and all(_is_unsigned(x, depth - 1) for x in node.args)


def _lowered_power(a: Node, exponent: float) -> Node:
    """Unlike ``sqrt``, a fractional power takes -inf for inf and -0.0 for 0."""
    if not exponent % 1 or exponent == 0.5 or _is_unsigned(a):
        return _power(a, exponent)
    is_lowest = build.test(np.equal, a, a.graph.constant(-np.inf))
    power = _power(build.where(is_lowest, a.graph.constant(np.inf), a), exponent)
    return power if abs(exponent) % 2 == 1.5 else build.apply(RULES[np.absolute], power)


def _function(node: Node) -> Any:
    return node.detail.function if node.kind is Kind.RULE else None


def _negated(node: Node) -> Node | None:
    """The x of a lowered node -x."""
    return node.args[0] if _function(node) is np.multiply and node.args[1].uniform == -1 else None


def _scaled_again(a: Node, factor: Any) -> Node | None:
    """(x·c)·factor as one product, where that rounds and overflows alike."""
    first = a.args[1].uniform if factor and _function(a) is np.multiply else None
    if first and min(abs(first), abs(factor)) in (1, 2, 4) and abs(first * factor) < np.inf:
        return build.multiply(a.args[0], a.graph.constant(first * factor))
    return None


def _negative(a: Node) -> Node:
    return _scaled_again(a, -1.0) or build.multiply(a, a.graph.constant(-1.0))


def _without_signs(node: Node, args: list[Node]) -> Node | None:
    """Moves negations towards the result, where most cancel. It changes no bit of a number."""
    function, a, b = node.detail.function, args[0], args[-1]
    x, y = _negated(a), _negated(b)
    if function is np.absolute:
        while _negated(a) or _is_zero_minus(a):
            a = _negated(a) or a.args[1]
        return build.apply(node.detail, a)
    if not (x or y):
        return None
    if function in (np.multiply, np.divide):
        unsigned = build.apply(node.detail, x or a, y or b)
        return unsigned if x and y else _negative(unsigned)
    if function is np.add:
        return build.subtract(a, y) if y else build.subtract(b, a.args[0])
    return build.add(a, y) if y and function is np.subtract and a.uniform != 0 else None


def _is_zero_minus(node: Node) -> bool:
    return _function(node) is np.subtract and node.args[0].uniform == 0


def _whole_sum(node: Node, a: Node) -> Node | None:
    """A sum of all entries needs no flattening, which would end a stage of strips."""
    if a.kind is Kind.TAKE and a.detail == whole(a.shape) and a.size == a.args[0].size:
        return build.reshape(build.total(a.args[0]), node.shape)
    return None


def _lowered(node: Node, args: list[Node]) -> Node:
    function = _function(node)
    if node.kind in (Kind.STOP, Kind.ALIAS):
        return args[0]
    if function is np.negative:
        return _negative(args[0])
    if function is np.multiply and (scaled := _scaled_again(args[0], args[1].uniform)):
        return build.broadcast(scaled, node.shape)
    if function is np.square:
        return build.multiply(args[0], args[0])
    if function is np.power and (p := args[1].uniform) and abs(p) <= _MAX_POWER and not p % 0.5:
        return build.broadcast(_lowered_power(args[0], p), node.shape)
    if node.kind is Kind.CONTRACT and node.size * args[0].size * args[1].size <= _TINY_PRODUCT:
        return build.total(build.multiply(*args), node.detail)
    found = None
    if function and node.detail.in_lanes and node.size >= _MANY_ENTRIES:
        with node.graph.closed():
            formula = to_node(node.graph, node.detail.in_lanes(*map(wrap, args)))
        (found,) = lower([formula], args)
    elif function and node.size >= strips.MIN_SIZE:
        found = _without_signs(node, args)
    elif node.kind is Kind.SUM and node.size == 1 and args[0].size >= strips.MIN_SIZE:
        found = _whole_sum(node, args[0])
    return found or build.rebuild(node, args)


def lower(outputs: Sequence[Node], lowered: Sequence[Node] = ()) -> list[Node]:
    """Nodes with the same values, to within rounding. They are not for differentiating."""
    new = {x: x for x in lowered}
    for node in ancestors(outputs, new):
        new[node] = _lowered(node, [new[x] for x in node.args]) if node.args else node
    return [new[x] for x in outputs]
