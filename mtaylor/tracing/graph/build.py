"""Makes nodes. Constants are folded, trivial operations dropped, and equal nodes shared."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.polys.promotion import broadcast_shape
from mtaylor.algebra.rules.rule import Rule
from mtaylor.algebra.rules.table import RULES
from mtaylor.space.limits import check_bytes
from mtaylor.tracing.graph import indexing
from mtaylor.tracing.graph.evaluate import compute, matrix_axes, sample
from mtaylor.tracing.graph.indexing import Listed, Map, Shape, Strided, as_map, whole
from mtaylor.tracing.graph.nodes import COMPLEX, REAL, TRUTH, Graph, Kind, Node, NodeKind, ancestors

_SMALL_PRODUCT = 512  # multiplications; below this a call of BLAS costs more than it saves
_MAX_MERGED_LIST = 2**20  # places of a take of a take, where the outer one is a list already
_MAX_NEW_LIST = 64  # the same where it is not
_EQUAL_BY_VALUE = {Kind.TAKE, Kind.PUT, Kind.SUM, Kind.CONTRACT, Kind.JOIN, Kind.PICK}  # details


def check_size(entries: int) -> None:
    check_bytes("A recorded array", 1, 8.0 * entries)


def make(
    kind: NodeKind, args: tuple[Node, ...], detail: Any, shape: Shape, dtype: np.dtype[Any]
) -> Node:
    """The node, an equal one that exists, or the constant that it comes to."""
    graph = args[0].graph
    key = kind, args, detail if kind in _EQUAL_BY_VALUE else id(detail), shape
    node = graph.known.get(key)
    if node is None:
        node = Node(graph, kind, args, detail, shape, dtype)
        if kind is not Kind.TAKE:
            check_size(node.size)
        if not node.size:
            node = graph.filled(shape, dtype.type(0))
        elif not node.varies and kind is not Kind.CALL and all(x.value is not None for x in args):
            with np.errstate(all="ignore"):
                node = graph.constant(compute(node, *[x.value for x in args]), copy=False)
        graph.known[key] = node
    return node


def joint_dtype(args: Sequence[Node]) -> np.dtype[Any]:
    """The widest of their types."""
    dtype: np.dtype[Any] = TRUTH
    for x in args:
        if dtype is TRUTH or x.dtype is COMPLEX:
            dtype = x.dtype
    return dtype


@functools.lru_cache(256)
def _broadcast_shapes(*shapes: Shape) -> Shape:
    return broadcast_shape(*[np.broadcast_to(0, shape) for shape in shapes])


def _joint_shape(args: Sequence[Node]) -> Shape:
    shape = args[0].shape
    for x in args:
        if x.shape != shape and x.shape:
            if shape:
                return _broadcast_shapes(*[y.shape for y in args])
            shape = x.shape
    return shape


def cast(a: Node, dtype: np.dtype[Any]) -> Node:
    """`a` in a type that is at least as wide."""
    if a.dtype is dtype:
        return a
    return make(Kind.CAST, (cast(a, REAL) if dtype is COMPLEX else a,), None, a.shape, dtype)


def elementwise(kind: NodeKind, args: Sequence[Node], detail: Any, dtype: np.dtype[Any]) -> Node:
    """Broadcast arguments are narrowed first, so that nothing is computed many times over."""
    shape = _joint_shape(args)
    narrow = tuple(map(_unbroadcast, args)) if shape else tuple(args)
    if narrow == args:
        return make(kind, narrow, detail, shape, dtype)
    return broadcast(make(kind, narrow, detail, _joint_shape(narrow), dtype), shape)


def _unbroadcast(a: Node) -> Node:
    if a.uniform is not None and a.shape and a.size:
        return a.graph.constant(a.uniform)
    if a.kind is Kind.TAKE and isinstance(a.detail, Strided) and 0 in a.detail.strides:
        shape = tuple(n if s else 1 for n, s in zip(a.shape, a.detail.strides, strict=True))
        if shape != a.shape:
            return take(a.args[0], a.detail._replace(shape=shape))
    return a


def apply(rule: Rule, *args: Node) -> Node:
    """A function of the rule table."""
    function, a, b = rule.function, args[0], args[-1]
    if function in (np.add, np.multiply) and (
        a.uniform is not None or (b.uniform is None and a.number > b.number)
    ):
        a, b = args = b, a  # one order, so that a·b and b·a are one node
    if function is np.multiply and b.uniform == 0 and a.dtype is TRUTH:
        return a.graph.filled(_joint_shape(args))
    args = tuple([cast(x, REAL) if x.dtype is TRUTH else x for x in args])
    dtype, a, number = joint_dtype(args), args[0], args[-1].uniform
    if dtype is COMPLEX and function in (np.add, np.subtract, np.multiply, np.divide):
        number = None  # z + 0 and z·1 can change the sign of a zero, and so the side of a cut
    if (
        function is np.positive
        or (number == 1 and function in (np.multiply, np.divide, np.power))
        or (number == 0 and function in (np.add, np.subtract))
    ):
        return broadcast(cast(a, dtype), _joint_shape(args))
    if number == 0 and function is np.power:
        return a.graph.filled(_joint_shape(args), dtype.type(1))
    if number == 2 and function is np.power:  # the general slope takes many nodes to come to 2·a
        return broadcast(apply(RULES[np.square], cast(a, dtype)), _joint_shape(args))
    return elementwise(Kind.RULE, args, rule, dtype)


def add(a: Node, b: Node) -> Node:
    return apply(RULES[np.add], a, b)


def subtract(a: Node, b: Node) -> Node:
    return apply(RULES[np.subtract], a, b)


def multiply(a: Node, b: Node) -> Node:
    return apply(RULES[np.multiply], a, b)


def test(ufunc: Any, *args: Node) -> Node:
    """A ufunc that gives truth values."""
    if ufunc is np.not_equal and args[0].dtype is TRUTH and args[1].uniform == 0:
        return broadcast(args[0], _joint_shape(args))
    if ufunc is np.logical_and and any(x.uniform == 0 for x in args):
        return args[0].graph.filled(_joint_shape(args), False)
    return elementwise(Kind.TEST, args, ufunc, TRUTH)


def where(condition: Node, a: Node, b: Node) -> Node:
    dtype = joint_dtype((a, b))
    a, b = cast(a, dtype), cast(b, dtype)
    if condition.uniform is not None:
        return broadcast(a if condition.uniform else b, _joint_shape((condition, a, b)))
    return elementwise(Kind.WHERE, (condition, a, b), None, dtype)


def gated(a: Node, gate: Node) -> Node:
    """`a`, but 0 where `gate` is 0, even if `a` is not finite there."""
    zero = a.graph.constant(0.0)
    return where(test(np.not_equal, gate, zero), a, zero)


def part(a: Node, function: Any) -> Node:
    """``np.real``, ``np.imag`` or ``np.conjugate``."""
    if a.dtype is not COMPLEX:
        return a.graph.filled(a.shape) if function is np.imag else a
    return make(Kind.PART, (a,), function, a.shape, COMPLEX if function is np.conjugate else REAL)


def stop(a: Node) -> Node:
    """`a` without derivatives."""
    return make(Kind.STOP, (a,), None, a.shape, a.dtype) if a.varies else a


def take(a: Node, places: Map) -> Node:
    """Entries of the flattened `a`. A take of a take becomes one where that is no dearer."""
    if a.uniform is not None:
        return a.graph.filled(places.shape, a.uniform)
    if a.kind is Kind.TAKE:
        inner, size = a.detail, math.prod(places.shape)
        entire = isinstance(places, Strided) and places.is_contiguous and size == a.size
        if entire and (merged := indexing.reshaped(inner, places.shape)) is not None:
            return take(a.args[0], merged)
        if isinstance(inner, Strided) and inner.is_contiguous and isinstance(places, Strided):
            return take(a.args[0], places._replace(offset=places.offset + inner.offset))
        if size <= (_MAX_MERGED_LIST if isinstance(places, Listed) else _MAX_NEW_LIST):
            return take(a.args[0], as_map(inner.at(places.flat()).reshape(places.shape)))
    if places == whole(a.shape):
        return a
    return make(Kind.TAKE, (a,), places, places.shape, a.dtype)


def _as_view(a: Node) -> tuple[Node, Strided]:
    if a.kind is Kind.TAKE and isinstance(a.detail, Strided):
        return a.args[0], a.detail
    return a, whole(a.shape)


def reshape(a: Node, shape: Shape) -> Node:
    return a if a.shape == shape else take(a, whole(shape))


def broadcast(a: Node, shape: Shape) -> Node:
    if a.shape == shape:
        return a
    base, view = _as_view(a)
    return take(
        base, Strided(shape, view.offset, indexing.broadcast_strides(a.shape, view.strides, shape))
    )


def transpose(a: Node, axes: Sequence[int]) -> Node:
    base, view = _as_view(a)
    return take(
        base,
        Strided(tuple(a.shape[d] for d in axes), view.offset, tuple(view.strides[d] for d in axes)),
    )


def with_rank(a: Node, rank: int, after: int = 0) -> Node:
    """`a` with axes of length 1 put in after its first `after` axes."""
    return reshape(a, a.shape[:after] + (1,) * (rank - len(a.shape)) + a.shape[after:])


def put(shape: Shape, parts: Sequence[tuple[Node, Map]]) -> Node:
    """Zeros with each part added at its flat places."""
    if len(parts) == 1:
        a, places = parts[0]
        if isinstance(places, Strided) and places.is_contiguous and a.size == math.prod(shape):
            return reshape(a, shape)
    dtype = COMPLEX if any(a.dtype is COMPLEX for a, _ in parts) else REAL
    args = tuple(cast(a, dtype) for a, _ in parts)
    return make(Kind.PUT, args, tuple(places for _, places in parts), shape, dtype)


def join(parts: Sequence[Node], rows: int = 1) -> Node:
    """The parts side by side, flat or as `rows` rows."""
    dtype, size = joint_dtype(parts), sum(x.size for x in parts)
    shape = (size,) if rows == 1 else (rows, size // rows)
    args = tuple(cast(x, dtype) for x in parts if x.size) or (parts[0],)
    return reshape(args[0], shape) if len(args) == 1 else make(Kind.JOIN, args, rows, shape, dtype)


def _summed_shape(shape: Shape, axes: Sequence[int]) -> Shape:
    return tuple(1 if d in axes else n for d, n in enumerate(shape))


def total(a: Node, axes: Sequence[int] | None = None) -> Node:
    """A sum that keeps its axes."""
    axes = tuple(d for d in (range(len(a.shape)) if axes is None else axes) if a.shape[d] != 1)
    a = cast(a, REAL) if a.dtype is TRUTH else a
    return make(Kind.SUM, (a,), axes, _summed_shape(a.shape, axes), a.dtype) if axes else a


def sum_of_all(graph: Graph, nodes: Sequence[Node]) -> Node:
    """One number, from all entries of all the nodes."""
    sums = [x if x.size == 1 else total(x) for x in nodes]
    return reshape(total(join(sums)), ()) if sums else graph.constant(0.0)


def sum_to(a: Node, shape: Shape) -> Node:
    """The transpose of broadcasting from `shape`."""
    if a.shape == shape:
        return a
    padded = (1,) * (len(a.shape) - len(shape)) + shape
    return reshape(total(a, [d for d, n in enumerate(padded) if n == 1]), shape)


def contract(a: Node, b: Node, axes: Sequence[int]) -> Node:
    """The broadcast product of two nodes of equal rank, summed over `axes`, which are kept."""
    shape = _joint_shape((a, b))
    a, b = (
        total(a, [d for d in axes if b.shape[d] == 1]),
        total(b, [d for d in axes if a.shape[d] == 1]),
    )
    summed = tuple(d for d in axes if a.shape[d] != 1)
    _, left, right = matrix_axes(a.shape, b.shape, summed)
    constant = Kind.CONSTANT in (a.kind, b.kind)  # its zeros are structure, which a product hides
    if not summed or not (left or right) or (math.prod(shape) <= _SMALL_PRODUCT and not constant):
        return total(multiply(a, b), summed)
    return make(Kind.CONTRACT, (a, b), summed, _summed_shape(shape, axes), joint_dtype((a, b)))


class _Deferred:
    """The sample of a CALL with known shapes. It is computed only if an entry is asked for."""

    def __init__(self, node: Node) -> None:
        self.shapes = node.detail.shapes(*(x.shape for x in node.args))
        self._node = node
        self._results: Any = None

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, position: int) -> Any:
        if self._results is None:
            for earlier in ancestors(self._node.args):  # in order, so that nothing recurses deeply
                sample(earlier)
            self._results = compute(self._node, *map(sample, self._node.args))
        return self._results[position]


def call(primitive: Any, *args: Node) -> list[Node]:
    """The results of a `Primitive`. Unless it states their shapes, it runs once to find them."""
    node = make(Kind.CALL, args, primitive, (), REAL)
    if primitive.shapes and node not in node.graph.samples:
        node.graph.samples[node] = _Deferred(node)
    return [pick(node, i) for i in range(len(sample(node)))]


def pick(node: Node, position: int) -> Node:
    results = sample(node)
    if isinstance(results, _Deferred):
        return make(Kind.PICK, (node,), position, tuple(results.shapes[position]), REAL)
    value = np.asarray(results[position])
    return make(
        Kind.PICK, (node,), position, value.shape, COMPLEX if value.dtype.kind == "c" else REAL
    )


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments of the same shapes."""
    if tuple(args) == node.args:
        return node
    if node.kind is Kind.TAKE:
        return take(args[0], node.detail)
    new = make(node.kind, tuple(args), node.detail, node.shape, node.dtype)
    if node.kind is Kind.CALL:
        node.graph.samples[new] = sample(node)
    return new
