"""Computes nodes with NumPy calls, on plain arrays or on any `Numeric` type."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.protocol.numeric import Numeric, leader, operand
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.tracing.graph.indexing import Map, Shape, Strided
from mtaylor.tracing.graph.nodes import TRUTH, Kind, Node, NodeKind, ancestors


def _take(node: Node, a: Any) -> Any:
    places: Map = node.detail
    if not isinstance(a, Numeric | np.ndarray | np.generic):  # a mask, which may differ by lane
        return (
            a[np.unravel_index(places.flat().reshape(node.shape), a.shape)]
            if a.ndim
            else np.where(a, np.ones(node.shape), 0) != 0
        )
    flat: Any = a if a.ndim == 1 else a.reshape(-1)
    if not node.shape:
        return flat[places.offset if isinstance(places, Strided) else places.flat()[0]]
    if isinstance(places, Strided) and isinstance(flat, np.ndarray) and node.size:
        flat, strides = np.ascontiguousarray(flat), [s * flat.itemsize for s in places.strides]
        return np.ndarray(node.shape, flat.dtype, flat, places.offset * flat.itemsize, strides)
    return flat[places.flat()].reshape(node.shape)


def _put(node: Node, *parts: Any) -> Any:
    first = leader(*parts)
    out = np.zeros(node.size, node.dtype, **({} if first is None else {"like": first}))
    for places, part in zip(node.detail, parts, strict=True):
        np.add.at(out, places.flat(), np.ravel(part))
    return out.reshape(node.shape)[()] if first is None else out.reshape(node.shape)


def _join(node: Node, *parts: Any) -> Any:
    if (
        node.dtype is not TRUTH
        and not any(x.shape for x in node.args)
        and leader(*parts) is not None
    ):
        return operand(np.fromiter(parts, object, len(parts))).reshape(node.shape)
    return np.concatenate([np.reshape(x, (node.detail, -1)) for x in parts], 1).reshape(node.shape)


def matrix_axes(a: Shape, b: Shape, summed: Shape) -> tuple[list[int], list[int], list[int]]:
    """The kept axes of a contraction: those of both operands, of a alone, and of b alone."""
    kept = [d for d in range(len(a)) if d not in summed]
    return (
        [d for d in kept if a[d] == b[d]],
        [d for d in kept if a[d] != b[d] and b[d] == 1],
        [d for d in kept if a[d] != b[d] and a[d] == 1],
    )


def matrix_product(node: Node, a: Any, b: Any, out: Any = None) -> Callable[[], Any]:
    """A CONTRACT of plain arrays as a call of BLAS, which reads a and b anew each time.

    The call returns the result, or writes it to `out` if that is given.
    """
    both, left, right = matrix_axes(a.shape, b.shape, node.detail)
    if left and right and right[0] < left[0]:
        a, b, left, right = b, a, right, left
    summed, order = list(node.detail), both + left + right + list(node.detail)
    count, rows, columns = (math.prod(node.shape[d] for d in axes) for axes in (both, left, right))
    a, b = a.transpose(order), b.transpose(both + summed + right + left)
    inner = math.prod(b.shape[len(both) : len(both) + len(summed)])
    shape, back = [node.shape[d] for d in order], np.argsort(order).tolist()
    stack = (count,) if count > 1 else ()

    def product() -> Any:
        result = a.reshape(*stack, rows, inner) @ b.reshape(*stack, inner, columns)
        return result.reshape(shape).transpose(back)

    if out is None:
        return product
    arrays = a, b, out.transpose(order)
    sizes = (rows, inner), (inner, columns), (rows, columns)
    matrices = [x.reshape(*stack, *size) for x, size in zip(arrays, sizes, strict=True)]
    if all(map(np.may_share_memory, matrices, arrays)):  # no reshaping has made a copy
        return functools.partial(np.matmul, *matrices)
    return lambda: np.copyto(out, product())


def _contract(node: Node, a: Any, b: Any) -> Any:
    first = leader(a, b)
    if first is None:
        return matrix_product(node, a, b)()
    kept = [d for d in range(len(node.shape)) if d not in node.detail]
    a, b = (
        x.transpose(*kept, *node.detail).reshape(*(x.shape[d] for d in kept), -1) for x in (a, b)
    )
    return first._inner(a, b).reshape(node.shape)


def _still(node: Node, *operands: Any) -> Any:
    function, answer = node.detail
    first = leader(*operands)
    found = function(*operands) if first is None else first._decide(function, *operands)
    return np.bool_(np.array_equal(found, answer, equal_nan=answer.dtype.kind in "fc"))


def _cast(node: Node, a: Any) -> Any:
    return np.where(a, 1.0, 0.0) if node.args[0].dtype is TRUTH else a + 0j


_COMPUTE: dict[NodeKind, Callable[..., Any]] = {
    Kind.CONSTANT: lambda node: node.value if node.shape else node.value[()],
    Kind.RULE: lambda node, *x: node.detail.function(*x),
    Kind.TEST: lambda node, *x: node.detail(*x),
    Kind.WHERE: lambda node, *x: np.where(*x),
    Kind.CAST: _cast,
    Kind.PART: lambda node, a: node.detail(a),
    Kind.STOP: lambda node, a: constant_part(a),
    Kind.ALIAS: lambda node, a: a,
    Kind.TAKE: _take,
    Kind.PUT: _put,
    Kind.JOIN: _join,
    Kind.SUM: lambda node, a: np.sum(a, axis=node.detail, keepdims=True),
    Kind.CONTRACT: _contract,
    Kind.CALL: lambda node, *x: node.detail(*x),
    Kind.PICK: lambda node, results: results[node.detail],
    Kind.STILL: _still,
}


def compute(node: Node, *arguments: Any) -> Any:
    """One node from the values of its arguments."""
    return _COMPUTE[node.kind](node, *arguments)


def sample(node: Node) -> Any:
    """The value at the recorded point."""
    samples = node.graph.samples
    with np.errstate(all="ignore"):
        for missing in ancestors([node], samples):
            samples[missing] = compute(missing, *[samples[x] for x in missing.args])
    return samples[node]
