"""Reductions and running reductions along axes, and the other methods of ufuncs."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import along, array, by_halves, inner, rearrange, reduce_axes
from mtaylor.algebra.arrays.sparse import sum_rows
from mtaylor.algebra.packed import sums
from mtaylor.algebra.protocol.dispatch import implements, unsupported
from mtaylor.algebra.protocol.numeric import Numeric, cast, store
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.errors import InputError

_EXTREMES = {np.maximum: np.less, np.minimum: np.greater, np.fmax: np.less, np.fmin: np.greater}
_ASSOCIATIVE = {np.add, np.multiply, np.logaddexp, np.logaddexp2, *_EXTREMES}
_LOGICAL = {np.logical_and, np.logical_or, np.logical_xor}


def _reduce_last(ufunc: Any, a: Any) -> Any:
    if ufunc is np.add:
        return inner(a, 1)
    if ufunc in _LOGICAL:
        return ufunc.reduce(np.asarray(a != 0), -1)
    if not a.shape[-1]:
        if ufunc.identity is None:
            raise InputError(f"The {ufunc.__name__} of no entries is not defined. Give initial=.")
        return np.full(a.shape[:-1], ufunc.identity, like=a)
    if ufunc in _EXTREMES and a.shape[-1] > 2:
        # Entries that lose become constants, because a tie between two of them is no kink.
        # Comparing two small values would pass for a loop's tolerance, and silence a true tie.
        plain = constant_part(a)
        a = np.where(_EXTREMES[ufunc](plain - by_halves(ufunc, plain)[..., None], 0), plain, a)
    if ufunc is np.hypot and a.shape[-1] == 1:  # NumPy starts from 0
        return abs(a[..., 0])
    if ufunc in _ASSOCIATIVE:
        return by_halves(ufunc, a)
    return functools.reduce(ufunc, np.moveaxis(a, -1, 0)).copy()


@implements("reduce")
def reduce(
    ufunc: Any,
    a: Any,
    axis: Any = 0,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    a = cast(array(a), dtype)
    if where is not True:
        neutral = initial if ufunc in _EXTREMES else ufunc.identity
        if neutral is None:
            raise unsupported(f"np.{ufunc.__name__}.reduce with where= but no neutral initial=")
        a = np.where(
            np.broadcast_to(where, a.shape) if type(where) is np.ndarray else where, a, neutral
        )

    def reduce_last(rows: Any) -> Any:
        if initial is not None:
            rows = np.concatenate([np.broadcast_to(initial, (*rows.shape[:-1], 1)), rows], -1)
        return _reduce_last(ufunc, rows)

    return store(out, reduce_axes(a, axis, keepdims, reduce_last))


def _interleave(first: Any, odd: Any, even: Any) -> Any:
    joined = np.concatenate([first, odd, even], axis=-1)
    joined[..., 1::2], joined[..., 2::2] = odd, even
    return joined


def _scan(ufunc: Any, a: Any) -> Any:
    """Running results of an associative ufunc: 2n operations in 2 log₂ n calls."""
    length = a.shape[-1]
    if length < 2:
        return a.copy()
    odd = _scan(ufunc, ufunc(a[..., 0 : length - 1 : 2], a[..., 1::2]))
    if length == 2:
        return np.concatenate([a[..., :1], odd], axis=-1)
    even = ufunc(odd[..., : (length - 1) // 2], a[..., 2::2])
    return rearrange(_interleave, a[..., :1], odd, even)


def _accumulate_last(ufunc: Any, a: Any) -> Any:
    if ufunc in _LOGICAL:
        return ufunc.accumulate(np.asarray(a != 0), -1)
    if ufunc in _EXTREMES and a.shape[-1] > 2:
        plain = constant_part(a)
        a = np.where(_EXTREMES[ufunc](plain, _scan(ufunc, plain)), plain, a)
    if ufunc is np.add and (found := sums.running_sums(a)) is not None:
        return found
    if ufunc in _ASSOCIATIVE or not a.shape[-1]:
        return _scan(ufunc, a)
    return np.stack(list(itertools.accumulate(np.moveaxis(a, -1, 0), ufunc)), axis=-1)


@implements("accumulate")
def accumulate(ufunc: Any, a: Any, axis: Any = 0, dtype: Any = None, out: Any = None) -> Any:
    return store(out, along(cast(array(a), dtype), axis, lambda x: _accumulate_last(ufunc, x)))


@implements("reduceat")
def reduceat(
    ufunc: Any, a: Any, indices: Any, axis: int = 0, dtype: Any = None, out: Any = None
) -> Any:
    a, starts = np.moveaxis(cast(array(a), dtype), axis, 0), np.asarray(indices)
    np.add.reduceat(np.zeros(len(a)), indices)  # NumPy's own checks of the indices
    if not starts.size:
        return store(out, np.moveaxis(a[:0].copy(), 0, axis))
    starts = starts.astype(np.intp)
    stops = np.maximum(np.append(starts[1:], len(a)), starts + 1)
    if ufunc is np.add:
        result = sum_rows(a, np.arange(len(a)), starts, stops - starts)
    else:
        result = np.stack([reduce(ufunc, a[i:j]) for i, j in zip(starts, stops, strict=True)])
    return store(out, np.moveaxis(result, 0, axis))


@implements("outer")
def outer(ufunc: Any, a: Any, b: Any, **options: Any) -> Any:
    a, b = array(a), array(b)
    return ufunc(a.reshape(a.shape + (1,) * b.ndim), b, **options)


def _running(ufunc: Any, a: Any, *args: Any, **options: Any) -> Any:
    """Unlike ``ufunc.accumulate``, ``np.cumsum`` gives a scalar one axis."""
    a = array(a)
    return accumulate(ufunc, a if a.ndim else a.reshape(1), *args, **options)


def _with_dtype(ufunc: Any, method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, axis=None, *args, **options: method(ufunc, a, axis, *args, **options)


def _without_dtype(ufunc: Any) -> Callable[..., Any]:
    return lambda a, axis=None, *args, **options: reduce(ufunc, a, axis, None, *args, **options)


def _skipping_nan(function: Any, neutral: int) -> Callable[..., Any]:
    return lambda a, *args, **options: function(np.where(np.isnan(a), neutral, a), *args, **options)


def _cumulative(ufunc: Any) -> Callable[..., Any]:
    def implementation(
        x: Any,
        *,
        axis: Any = None,
        dtype: Any = None,
        out: Any = None,
        include_initial: bool = False,
    ) -> Any:
        x = np.atleast_1d(array(x))
        if axis is None and x.ndim > 1:
            raise InputError("An array with several axes needs axis=.")
        result = accumulate(ufunc, x, axis, dtype)
        return store(out, np.insert(result, 0, ufunc.identity, axis) if include_initial else result)

    return implementation


implements(np.sum)(_with_dtype(np.add, reduce))
implements(np.prod)(_with_dtype(np.multiply, reduce))
implements(np.cumsum)(_with_dtype(np.add, _running))
implements(np.cumprod)(_with_dtype(np.multiply, _running))
implements(np.max, np.amax)(_without_dtype(np.maximum))
implements(np.min, np.amin)(_without_dtype(np.minimum))
implements(np.nanmax)(_without_dtype(np.fmax))
implements(np.nanmin)(_without_dtype(np.fmin))
implements(np.nansum)(_skipping_nan(np.sum, 0))
implements(np.nanprod)(_skipping_nan(np.prod, 1))
implements(np.nancumsum)(_skipping_nan(np.cumsum, 0))
implements(np.nancumprod)(_skipping_nan(np.cumprod, 1))
if hasattr(np, "cumulative_sum"):  # since NumPy 2.1
    implements(np.cumulative_sum)(_cumulative(np.add))
    implements(np.cumulative_prod)(_cumulative(np.multiply))


@implements(np.ptp)
def ptp(a: Numeric, axis: Any = None, out: Any = None, keepdims: bool = False) -> Any:
    return store(out, a.max(axis, keepdims=keepdims) - a.min(axis, keepdims=keepdims))
