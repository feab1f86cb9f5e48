"""Rewrites a function so that the chain rule does not meet 0·∞ where the derivative exists.

An entry is *still* if it does not move with the point, as ``0 * x``, ``inf - x``, or
``maximum(x, 0)`` at a negative x. Any function of it is still too, even ``sqrt`` at 0. So such a
function becomes ``where(moves, itself, its plain value)``, which a careful sweep respects.

Likewise the square of ``sqrt(s)`` has the derivatives of s, also where s and its slope are 0.
There ``sqrt(s) * w`` has slope 0 if w is 0, and ``sqrt(s) ** 3`` has no curvature either.
"""

import functools
import math
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.rules.rule import REALS
from mtaylor.algebra.rules.table import RULES
from mtaylor.tracing.capture.traced import to_node, wrap
from mtaylor.tracing.derive.forward import push_forward
from mtaylor.tracing.derive.slopes import is_switch, rule_slopes
from mtaylor.tracing.graph import build
from mtaylor.tracing.graph.indexing import spread
from mtaylor.tracing.graph.nodes import REAL, TRUTH, Kind, Node, ancestors, placed_parts

_INFINITIES = (np.inf, -np.inf)
_ABSORBING = {
    np.add: _INFINITIES,
    np.subtract: _INFINITIES,
    np.multiply: (0.0, *_INFINITIES),
    np.divide: (0.0, *_INFINITIES),
}
"""The operands that fix the result of arithmetic. Other functions have `Rule.fixed_by`."""

_FLAT_BEYOND = {np.tanh: 700.0}
"""Functions that are flat to the last bit far out, where the formula for their slope overflows."""


def _is_all(mask: Node, truth: bool) -> bool:
    return mask.uniform is not None and bool(mask.uniform) is truth


def _either(a: Node, b: Node) -> Node:
    if _is_all(a, True) or _is_all(b, False):
        return a
    return b if _is_all(b, True) or _is_all(a, False) else build.test(np.logical_or, a, b)


def _both(a: Node, b: Node) -> Node:
    if _is_all(a, False) or _is_all(b, True):
        return a
    return b if _is_all(b, False) or _is_all(a, True) else build.test(np.logical_and, a, b)


def _differs(x: Node, number: float) -> Node:
    if x.uniform is not None:
        return x.graph.filled((), x.uniform != number)
    options = [y.uniform for y in x.args[1:]] if x.kind is Kind.WHERE else [None]
    if x.kind is Kind.CAST and x.args[0].dtype is TRUTH:
        options = [0, 1]
    if None not in options and number not in options:
        return x.graph.filled((), True)
    return build.test(np.not_equal, build.stop(x), x.graph.constant(number))


def _origins(x: Node, shape: tuple[int, ...]) -> Any:
    """The flat place that each entry of x, broadcast to `shape`, has in what it was taken from."""
    places = spread(x.shape, shape).flat()
    return (x.detail.at(places) if x.kind is Kind.TAKE else places).reshape(shape)


def _rule_motion(node: Node, masks: list[Node]) -> Node:
    graph, rule = node.graph, node.detail
    if is_switch(node):
        slopes = rule_slopes(node, node.args, False)
        chosen = [_both(masks[node.args.index(x)], _differs(slope, 0)) for x, slope in slopes]
        return functools.reduce(_either, chosen, graph.filled((), False))
    moves = functools.reduce(_either, masks)
    if rule.function in _FLAT_BEYOND and node.dtype is REAL:
        size = build.apply(RULES[np.absolute], build.stop(node.args[0]))
        return _both(moves, build.test(np.less, size, graph.constant(_FLAT_BEYOND[rule.function])))
    for position, (x, mask) in enumerate(zip(node.args, masks, strict=True)):
        if _is_all(mask, True):
            continue
        for value in _ABSORBING.get(rule.function, ()):
            moves = _both(moves, _either(mask, _differs(x, value)))
        if rule.fixed_by:
            fixes = rule.fixed_by(*(wrap(build.stop(y)) for y in node.args))[position]
            moves = _both(moves, _either(mask, build.test(np.logical_not, to_node(graph, fixes))))
    if rule.function in (
        np.subtract,
        np.divide,
    ):  # an entry with itself, as on the diagonal of distances
        a, b = (x.args[0] if x.kind is Kind.TAKE else x for x in node.args)
        if a is b:
            left, right = (_origins(x, node.shape) for x in node.args)
            moves = _both(moves, graph.constant(left != right))
    return moves


def _is_fixed_infinity(x: Node, mask: Node) -> Node:
    fixed = _both(*(_differs(x, value) for value in _INFINITIES))
    return build.test(np.logical_not, _either(mask, fixed))


def _sum_motion(node: Node, masks: list[Node], infinite: Container[Node]) -> Node:
    """A sum moves if a term does, unless another is an infinite constant."""

    def anywhere(*parts: Node) -> Node:
        full = [build.broadcast(mask, x.shape) for mask, x in zip(parts, node.args, strict=True)]
        if node.kind is Kind.SUM:
            return _differs(build.total(full[0], node.detail), 0)
        a, b = (build.cast(x, REAL) for x in full)
        return _differs(build.contract(a, b, node.detail), 0)

    everywhere = node.graph.filled((), True)
    if node.kind is Kind.SUM:
        moves = anywhere(*masks)
    else:
        moves = anywhere(
            *(_differs(x, 0) if x.kind is Kind.CONSTANT else everywhere for x in node.args)
        )
    for position, (x, mask) in enumerate(zip(node.args, masks, strict=True)):
        if node.dtype is REAL and not _is_all(mask, True) and x in infinite:
            parts = [everywhere] * len(masks)
            parts[position] = _is_fixed_infinity(x, mask)
            moves = _both(moves, build.test(np.logical_not, anywhere(*parts)))
    return moves


def _motion(node: Node, masks: list[Node], infinite: Container[Node]) -> Node:
    """Where the node moves, from where its arguments do. A mask broadcasts to its node.

    The `infinite` nodes are those that come from a constant with an infinite entry.
    """
    kind, everywhere = node.kind, node.graph.filled((), True)
    if kind is Kind.RULE:
        return _rule_motion(node, masks)
    if kind in (Kind.CALL, Kind.PICK, Kind.ALIAS) or all(_is_all(x, True) for x in masks):
        return everywhere
    if kind is Kind.WHERE:
        return build.where(node.args[0], masks[1], masks[2])
    if kind in (Kind.SUM, Kind.CONTRACT):
        return _sum_motion(node, masks, infinite)
    full = [build.broadcast(mask, x.shape) for mask, x in zip(masks, node.args, strict=True)]
    if kind is Kind.TAKE:
        return build.take(full[0], node.detail)
    if kind is Kind.JOIN:
        return build.reshape(build.join(full, node.detail), node.shape)
    if kind is Kind.PUT:
        places = [where for _, where in placed_parts(node)]
        return _differs(build.put(node.shape, list(zip(full, places, strict=True))), 0)
    return masks[0]


class _Root(NamedTuple):
    """A node as ``factor * sqrt(radicand)``."""

    factor: Node
    radicand: Node


def _as_root(node: Node, roots: dict[Node, _Root]) -> _Root | None:
    a, b, one = node.args[0], node.args[-1], node.graph.constant(1.0)
    if node.kind is Kind.TAKE and a in roots:
        return _Root(*(build.take(build.broadcast(x, a.shape), node.detail) for x in roots[a]))
    function = node.detail.function if node.kind is Kind.RULE else None
    if function is np.sqrt or (function is np.power and b.uniform == 0.5):
        return _Root(one, a)
    if function is np.hypot:
        return _Root(one, build.add(build.multiply(a, a), build.multiply(b, b)))
    if function is np.multiply and b in roots:
        a, b = b, a
    if function in (np.multiply, np.divide, np.negative) and a in roots:
        others = [] if function is np.negative else [b]
        return roots[a]._replace(factor=build.apply(node.detail, roots[a].factor, *others))
    return None


def _is_sum_of_squares(node: Node) -> bool:
    """Whether it plainly has no slope where it is 0."""
    stack = [node]
    while stack:
        x = stack.pop()
        function = x.detail.function if x.kind is Kind.RULE else None
        is_product = function is np.multiply or x.kind is Kind.CONTRACT
        if function is np.square or (is_product and x.args[0] is x.args[1]):
            if x.dtype is not REAL:
                return False
        elif function is np.add or x.kind in (Kind.SUM, Kind.TAKE, Kind.JOIN):
            stack += x.args
        else:
            return False
    return True


def _has_slope(node: Node, inputs: Sequence[Node]) -> Node:
    """Where the node changes along a general direction."""
    if _is_sum_of_squares(node):
        return node.graph.filled((), False)
    rng = np.random.default_rng(0)
    seeds = {x: x.graph.constant(rng.uniform(0.5, 1.5, (1, *x.shape))) for x in inputs}
    return _differs(build.reshape(push_forward([node], seeds, careful=True)[0], node.shape), 0)


def _without_root(node: Node, roots: dict[Node, _Root], inputs: Sequence[Node]) -> Node | None:
    """An even power of a root, which takes its radicand's derivatives at a double zero."""
    a, b, power = node.args[0], node.args[-1], 2
    function = node.detail.function if node.kind is Kind.RULE else None
    if function is np.power and (power := b.uniform) and power.real > 0 and power.real % 2 == 0:
        b = a
    elif function not in (np.multiply, np.square):
        return None
    if a not in roots or b not in roots or roots[a].radicand is not roots[b].radicand:
        return None
    radicand = roots[a].radicand
    square = build.multiply(radicand, build.multiply(roots[a].factor, roots[b].factor))
    smooth = build.apply(RULES[np.power], square, node.graph.constant(power / 2))
    return build.where(_either(_differs(radicand, 0), _has_slope(radicand, inputs)), node, smooth)


def _flat_at_zero(node: Node, roots: dict[Node, _Root]) -> Node:
    """An odd power of a norm, or its product with a factor, which has some derivatives where 0.

    If the node vanishes to the order k, its derivatives below that are 0 and the others may not
    exist. Just so for ``u ** (k - 1/2)``, where u is 0 and depends on all that the node does.
    """
    a, b, graph = node.args[0], node.args[-1], node.graph
    function = node.detail.function if node.kind is Kind.RULE and node.dtype is REAL else None
    if function is np.power and a in roots and 1 < (b.uniform or 0) < math.inf:
        (factor, radicand), order = roots[a], math.ceil(b.uniform)
        u = build.multiply(factor, radicand)
        is_regular = _differs(radicand, 0)
    elif function is np.multiply and a.varies and b.varies and (root := _as_root(node, roots)):
        (factor, radicand), order = root, 2
        u = build.add(factor, radicand)
        is_regular = _either(_differs(radicand, 0), _differs(factor, 0))
    else:
        return node
    if not _is_sum_of_squares(radicand):
        return node
    is_regular = _either(is_regular, _differs(node, 0))  # it may be NaN
    flat = build.apply(RULES[np.power], u, graph.constant(order - 0.5))
    return build.where(is_regular, node, flat)


def _has_infinity(node: Node) -> bool:
    if node.kind is not Kind.CONSTANT:
        return False
    return bool(np.isinf(node.value if node.uniform is None else node.uniform).any())


def _may_be_steep(node: Node) -> bool:
    """Whether the node can have an infinite value or slope where its arguments have none."""
    if node.kind is Kind.CONSTANT:
        return not np.isfinite(node.value if node.uniform is None else node.uniform).all()
    if node.kind is not Kind.RULE or node.detail.is_polynomial or node.detail.pieces:
        return False
    if node.detail.function is np.divide and node.args[1].uniform:
        return False
    rule = node.detail
    return len(node.args) > 1 or rule.domain[0] != REALS or rule.function in _FLAT_BEYOND


def motions(outputs: Sequence[Node], inputs: Sequence[Node]) -> dict[Node, Node]:
    """For `outputs` and all that they come from, masks of the entries that are not still."""
    graph = outputs[0].graph
    moves = dict.fromkeys(inputs, graph.filled((), True))
    infinite: set[Node] = set()
    with graph.closed():
        for node in ancestors(outputs, set(inputs)):
            if _has_infinity(node) or not infinite.isdisjoint(node.args):
                infinite.add(node)
            if node.varies and node.args:
                moves[node] = _motion(node, [moves[x] for x in node.args], infinite)
            else:
                moves[node] = graph.filled((), node.varies)
    return moves


def where_any_moves(mask: Node, sides: Sequence[Node], moves: dict[Node, Node]) -> Node:
    """The mask, less the entries at which all `sides` are still. `moves` is from `motions`."""
    return _both(mask, functools.reduce(_either, (moves[x] for x in sides)))


def hold_still(output: Node, inputs: Sequence[Node]) -> Node:
    """A node with the value of `output`, for a careful sweep to differentiate by `inputs`."""
    graph = output.graph
    new, moves = {x: x for x in inputs}, motions([output], inputs)
    steep: set[Node] = set()  # these may be steep, or come from one that may
    roots: dict[Node, _Root] = {}
    nodes = ancestors([output], new)
    divisors = {x.args[1] for x in nodes if x.kind is Kind.RULE and x.detail.function is np.divide}
    with graph.closed():
        for old in nodes:
            if _may_be_steep(old) or not steep.isdisjoint(old.args):
                steep.add(old)
            if not (old.varies and old.args):
                new[old] = old
                continue
            mask = moves[old]
            node = build.rebuild(old, [new[x] for x in old.args])
            smooth = _without_root(node, roots, inputs)
            root = None if smooth else _as_root(node, roots)
            node = smooth or (node if old in divisors else _flat_at_zero(node, roots))
            is_sum = old.kind is not Kind.RULE or old.detail.function in (np.add, np.subtract)
            if old in steep and not is_sum and not _is_all(mask, True):
                value = build.stop(old)
                lost = build.test(np.not_equal, value, value)  # NaN keeps its NaN derivatives
                node = build.where(_either(mask, lost), node, value)
            new[old] = node
            if root:
                roots[node] = root
    return new[output]
