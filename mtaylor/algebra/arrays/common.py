"""Small steps that many array functions share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from mtaylor.algebra.protocol.numeric import Numeric, leader, operand


def array(x: Any) -> Any:
    """`x` as a `Numeric` or an ndarray."""
    x = operand(x)
    return x if isinstance(x, Numeric) else np.asarray(x)


def equally_precise(*arguments: Any) -> list[Any]:
    """`array` of each argument but None, so that arithmetic among the plain ones loses no digits.

    Integers could overflow there, and booleans saturate, so the plain ones become floats that
    are as wide as the coefficients; beside types wider than doubles, constants of that type.
    """
    operands = [None if x is None else operand(x) for x in arguments]
    first = leader(*operands)

    def widened(x: Any) -> Any:
        if first is None:
            return np.asarray(x)
        if not np.can_cast(first.dtype, complex):
            return first._constants(np.asarray(x))
        x = x if isinstance(x, int | float | complex) else np.asarray(x)
        return np.asarray(x, np.result_type(x, real_type(first)))

    return [x if x is None or isinstance(x, Numeric) else widened(x) for x in operands]


def rearrange(move: Callable[..., Any], *arguments: Any) -> Any:
    """``move(*arguments)`` for a function that only moves entries. The arguments may be plain."""
    operands = [operand(x) for x in arguments]
    first = leader(*operands)
    return move(*map(np.asarray, operands)) if first is None else first._rearrange(move, *operands)


def gather(a: Any, places: Any, fill: Any = 0) -> Any:
    """``a[places]`` along the first axis, with `fill` at place -1."""
    row = (1, *a.shape[1:])
    return rearrange(lambda x, y: np.concatenate([x, np.broadcast_to(y, row)])[places], a, fill)


def inner(a: Any, b: Any) -> Any:
    """The broadcast product, summed over the last axis."""
    first = leader(a, b)
    return np.sum(a * b, axis=-1) if first is None else first._inner(a, b)


def real_type(a: Any) -> np.dtype[Any]:
    """The real floating type with the precision of `a`, which must not hold objects."""
    return np.finfo(np.result_type(a.dtype, 0.0)).dtype


def may_be_complex(a: Any) -> bool:
    """The dtype of objects does not say."""
    return bool((a if hasattr(a, "dtype") else np.asarray(a)).dtype.kind in "cO")


def conjugate(a: Any) -> Any:
    """``np.conjugate``, at no cost for real numbers."""
    return np.conjugate(a) if may_be_complex(a) else a


def stand_in(a: Any) -> Any:
    """Zeros with the shape and type of `a` that take no memory, for NumPy's own checks."""
    return np.broadcast_to(np.zeros((), a.dtype), a.shape) if isinstance(a, Numeric) else a


def pi_for(a: Any) -> Any:
    """π at the precision of `a`."""
    one = a._constants(np.array(1)) if a.dtype == object else np.ones((), a.dtype).real
    return 4 * np.arctan(one)


def reduced_axes(a: Any, axis: Any) -> tuple[int, ...]:
    """The axes that an ``axis=`` option names."""
    every = axis is None or (not a.ndim and axis in (0, -1))  # NumPy allows a scalar these two
    return tuple(range(a.ndim)) if every else normalize_axis_tuple(axis, a.ndim)


def reduce_axes(a: Any, axis: Any, keepdims: bool, reduce_last: Callable[[Any], Any]) -> Any:
    """Gather `axis` into one last axis and apply `reduce_last`, which may add axes in front."""
    axes = reduced_axes(a, axis)
    if axes == (a.ndim - 1,):
        result = reduce_last(a)
    else:
        kept = [i for i in range(a.ndim) if i not in axes]
        shape = (*(a.shape[i] for i in kept), math.prod(a.shape[i] for i in axes))
        result = reduce_last(rearrange(lambda x: x.transpose(*kept, *axes).reshape(shape), a))
    if not keepdims:
        return result
    added = result.shape[: result.ndim - a.ndim + len(axes)]
    return result.reshape((*added, *(1 if i in axes else n for i, n in enumerate(a.shape))))


def along(a: Any, axis: Any, change_last: Callable[[Any], Any]) -> Any:
    """Apply a function of the last axis along `axis`; None flattens the array first."""
    if axis is None:
        return change_last(a.ravel())
    if reduced_axes(a, axis) == (a.ndim - 1,):
        return change_last(a)
    return np.moveaxis(change_last(np.moveaxis(a, axis, -1)), -1, axis)


def by_halves(ufunc: Any, a: Any) -> Any:
    """Reduce a last axis that is not empty, in pairs. Most operands then stay of low degree."""
    while (length := a.shape[-1]) > 2:
        paired = ufunc(a[..., 0 : length - 1 : 2], a[..., 1::2])
        a = np.concatenate([paired, a[..., -1:]], axis=-1) if length % 2 else paired
    return ufunc(a[..., 0], a[..., 1]) if length == 2 else a[..., 0].copy()
