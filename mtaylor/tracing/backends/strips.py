"""Orders nodes so that arithmetic on large arrays can be done strip by strip, in the cache.

One pass over an array for each operation would wait on memory most of the time. But elementwise
functions, sums and products with a small matrix need only a few rows at a time. A stage of them is
done for the first few rows, then for the next few, and what only it reads is never stored whole.
"""

import functools
import math
from collections import defaultdict, deque
from collections.abc import Callable
from typing import NamedTuple

from mtaylor.tracing.graph.indexing import Shape, Strided
from mtaylor.tracing.graph.nodes import Kind, Node

MIN_SIZE = 2**14  # smaller arrays stay in the cache as they are
_STRIP_SIZE = 1024  # entries of one array in a strip
_MIN_STRETCH = 128  # adjacent entries, so that a loop is long enough to pay for its start
_PRODUCT_ROWS = 64  # with fewer, BLAS is slow
_MAX_MATRIX = 2**14  # entries of an operand or result of a product that each strip needs whole
_MAX_DATA = 2**17  # entries of a constant in a product, which the machine must hold a copy of
# Each node that is taken out of its order may keep an array in memory for longer.
_MAX_STAGE, _MAX_PASSED = 256, 48


class Stage(NamedTuple):
    """Nodes in order. With `rows`, they run in strips of that many, out of `length` in all."""

    nodes: list[Node]
    length: int = 0
    rows: int = 0


def is_view(node: Node) -> bool:
    """Whether the node only reads the memory of its argument in another way."""
    return node.kind is Kind.CAST or (node.kind is Kind.TAKE and isinstance(node.detail, Strided))


@functools.lru_cache(256)
def cut(shape: Shape) -> tuple[int, int]:
    """The axis along which an array is cut, counted from the end, and its length.

    It is the longest, or an earlier one that is nearly as long and keeps a strip in one piece.
    """
    axis = next((d for d, n in enumerate(shape) if n > max(max(shape) // 4, 1)), 0)
    return axis - len(shape), shape[axis]


def swept_shape(node: Node) -> Shape:
    """The shape that the loops for a node go through."""
    if node.kind is Kind.CONTRACT:
        return tuple(map(max, node.args[0].shape, node.args[1].shape))
    return node.args[0].shape if node.kind is Kind.SUM else node.shape


def _reads_by_strips(node: Node, x: Node) -> bool:
    """Whether each strip of `node` needs only what the same strip has computed of x."""
    if cut(x.shape) != cut(swept_shape(x)):  # a sum across the strips
        return False
    if node.kind is Kind.TAKE:
        own, other = ([n for n in y.shape if n != 1] for y in (node, x))
        return own == other and bool(node.detail.is_contiguous)
    return cut(swept_shape(node)) == cut(x.shape)


def _is_narrow_product(node: Node) -> bool:
    if node.kind is not Kind.CONTRACT or len(node.detail) != 1:
        return False
    axis, _ = cut(swept_shape(node))
    return all(
        (x.shape[axis] > 1 or x.size <= _MAX_MATRIX)
        and (x.kind is not Kind.CONSTANT or x.size <= _MAX_DATA)
        for x in (node, *node.args)
    )


def _stage(nodes: list[Node], length: int) -> Stage:
    rows, largest = 1, 1
    for node in nodes:
        axis, _ = cut(swept_shape(node))
        if node.kind is Kind.CONTRACT:
            rows = max(rows, _PRODUCT_ROWS)
        for x in (node,) if is_view(node) else (node, *node.args):
            if len(x.shape) >= -axis and x.shape[axis] == length:
                largest = max(largest, x.size)
                if math.prod(x.shape[:axis]) > 1:
                    rows = max(rows, _MIN_STRETCH * length // math.prod(x.shape[axis:]))
    rows = max(rows, _STRIP_SIZE * length // largest)
    rows -= rows % 8 if rows > 8 else 0  # whole vector registers
    pays = 2 * rows <= length and sum(not is_view(x) for x in nodes) > 1
    return Stage(nodes, length, rows) if pays else Stage(nodes)


def _next_stages(queue: deque[Node], is_elementwise: Callable[[Node], bool]) -> list[Stage]:
    """Take nodes to run whole, and then nodes to run in strips. Those that need more stay."""
    whole: list[Node] = []
    joined: dict[Node, None] = {}
    passed: dict[Node, None] = {}
    while queue and len(joined) < _MAX_STAGE and len(passed) < _MAX_PASSED:
        node = queue.popleft()
        if not passed.keys().isdisjoint(node.args):
            passed[node] = None
            continue
        sources = [x for x in node.args if x in joined]
        if is_view(node):
            joins = bool(sources)
        elif sources or any(x.size >= MIN_SIZE for x in (node, *node.args)):
            joins = node.kind is Kind.SUM or is_elementwise(node) or _is_narrow_product(node)
        else:
            joins = False
        if joins and all(_reads_by_strips(node, x) for x in sources):
            joined[node] = None
        elif sources:
            passed[node] = None
        else:
            whole.append(node)
    queue.extendleft(reversed(passed))
    by_length = defaultdict(list)
    for node in joined:
        by_length[cut(swept_shape(node))[1]].append(node)
    return [Stage(whole), *(_stage(nodes, length) for length, nodes in by_length.items())]


def plan_stages(order: list[Node], is_elementwise: Callable[[Node], bool]) -> list[Stage]:
    """The nodes of `order`, in stages that keep each one behind its arguments."""
    if all(x.size < MIN_SIZE or not x.args for x in order):
        return [Stage(order)]
    queue, stages = deque(order), []
    while queue:
        stages += _next_stages(queue, is_elementwise)
    return stages
