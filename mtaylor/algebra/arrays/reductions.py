"""Sums and products along axes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from mtaylor.algebra.dispatch import implements, refuse_options
from mtaylor.algebra.numeric import operand, store


def reduce_axes(a: Any, axis: Any, keepdims: bool, reduce_last: Callable[[Any], Any]) -> Any:
    """Gather `axis` into one last axis and apply `reduce_last`."""
    axes = tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)
    if axes == (a.ndim - 1,):
        result = reduce_last(a)
    else:
        kept = [i for i in range(a.ndim) if i not in axes]
        length = math.prod(a.shape[i] for i in axes)
        result = reduce_last(a.transpose(*kept, *axes).reshape(*(a.shape[i] for i in kept), length))
    return (
        result.reshape([1 if i in axes else n for i, n in enumerate(a.shape)])
        if keepdims
        else result
    )


def _product_of_last(a: Any) -> Any:
    """By halves, so that most factors are still of low degree and in few variables."""
    if not a.shape[-1]:
        return np.ones(a.shape[:-1], like=a)
    while (length := a.shape[-1]) > 1:
        paired = a[..., 0 : length - 1 : 2] * a[..., 1::2]
        a = np.concatenate([paired, a[..., -1:]], axis=-1) if length % 2 else paired
    return a[..., 0].copy()


def _reduction(ufunc: Any, function: Any, reduce_last: Callable[[Any], Any]) -> None:
    def implementation(
        a: Any,
        axis: Any = None,
        dtype: Any = None,
        out: Any = None,
        keepdims: bool = False,
        initial: Any = None,
        where: Any = True,
    ) -> Any:
        refuse_options(f"np.{function.__name__}", dtype=dtype)
        a = operand(a) if where is True else np.where(where, a, ufunc.identity)
        result = reduce_axes(a, axis, keepdims, reduce_last)
        return store(out, result if initial is None else ufunc(result, initial))

    implements(function)(implementation)
    implements((ufunc, "reduce"))(lambda a, axis=0, **options: implementation(a, axis, **options))


_reduction(np.add, np.sum, lambda a: a._inner(a, 1))
_reduction(np.multiply, np.prod, _product_of_last)


@implements(np.diff)
def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = operand(a)
    np.diff(np.zeros((1,) * a.ndim), n, axis)  # NumPy's own checks of n and axis
    before = (slice(None),) * normalize_axis_index(axis, a.ndim)
    if n and (prepend is not None or append is not None):
        edge = (*a.shape[: len(before)], 1, *a.shape[len(before) + 1 :])
        parts = [operand(x) for x in (prepend, a, append) if x is not None]
        a = np.concatenate([x if np.ndim(x) else np.broadcast_to(x, edge) for x in parts], axis)
    for _ in range(n):
        a = a[(*before, slice(1, None))] - a[(*before, slice(-1))]
    return a
