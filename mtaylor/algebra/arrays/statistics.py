"""Means, variances and covariances."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import array, conjugate, equally_precise, reduced_axes
from mtaylor.algebra.arrays.sparse import sum_by_label
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import Numeric, cast, drops_derivatives, store
from mtaylor.errors import InputError


def _count(a: Any, axis: Any, keepdims: bool, where: Any) -> Any:
    if where is True:
        return math.prod(a.shape[i] for i in reduced_axes(a, axis))
    return np.sum(np.ones_like(a.real), axis, keepdims=keepdims, where=where)


@implements(np.mean)
def mean(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    *,
    where: Any = True,
) -> Any:
    a = array(a)
    total = np.sum(a, axis, dtype, keepdims=keepdims, where=where)
    return store(out, total / _count(a, axis, keepdims, where))


@implements(np.var)
def var(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    ddof: Any = 0,
    keepdims: bool = False,
    *,
    where: Any = True,
    mean: Any = None,
    correction: Any = None,
) -> Any:
    if correction is not None and ddof:
        raise InputError("Give ddof or correction, not both.")
    a = cast(array(a), dtype)
    apart = a - (np.mean(a, axis, keepdims=True, where=where) if mean is None else mean)
    # One entry never departs from its own mean. A product with 0 says so, and a difference cannot.
    if mean is None and where is not True:
        apart = apart * np.sign(_count(a, axis, True, where) - 1)
    elif mean is None and _count(a, axis, True, where) == 1:
        apart = apart * 0
    total = np.sum((apart * conjugate(apart)).real, axis, keepdims=keepdims, where=where)
    freedom = _count(a, axis, keepdims, where) - (correction or ddof)
    return store(out, total / (max(freedom, 0) if where is True else np.maximum(freedom, 0)))


@implements(np.std)
def std(
    a: Any, axis: Any = None, dtype: Any = None, out: Any = None, *args: Any, **options: Any
) -> Any:
    return store(out, np.sqrt(var(a, axis, dtype, None, *args, **options)))


def _skipping_nan(function: Callable[..., Any]) -> Callable[..., Any]:
    def implementation(a: Any, *args: Any, where: Any = True, **options: Any) -> Any:
        return function(a, *args, where=~np.isnan(a) & where, **options)

    return implementation


implements(np.nanmean)(_skipping_nan(mean))
implements(np.nanvar)(_skipping_nan(var))
implements(np.nanstd)(_skipping_nan(std))


@implements(np.average)
def average(
    a: Any, axis: Any = None, weights: Any = None, returned: bool = False, *, keepdims: bool = False
) -> Any:
    a, weights = equally_precise(a, weights)
    if weights is None:
        result, total = mean(a, axis, keepdims=keepdims), float(_count(a, axis, keepdims, True))
    else:
        axes = reduced_axes(a, axis)
        if weights.shape != a.shape:
            if axis is None or weights.shape != tuple(a.shape[i] for i in axes):
                raise InputError(
                    f"The weights need the array's shape {a.shape}, or the lengths of the axes "
                    f"named by axis=; got {weights.shape}."
                )
            shape = [n if i in axes else 1 for i, n in enumerate(a.shape)]
            weights = weights.transpose(np.argsort(axes)).reshape(shape)
        total = np.sum(weights, axis, keepdims=keepdims)
        result = np.sum(a * weights, axis, keepdims=keepdims) / total
    return (result, np.broadcast_to(total, result.shape).copy()) if returned else result


@implements(np.cov)
def cov(
    m: Any,
    y: Any = None,
    rowvar: bool = True,
    bias: bool = False,
    ddof: int | None = None,
    fweights: Any = None,
    aweights: Any = None,
    *,
    dtype: Any = None,
) -> Any:
    m, y, fweights, aweights = equally_precise(m, y, fweights, aweights)
    parts = [cast(x, dtype) for x in (m, y) if x is not None]
    if any(x.ndim > 2 for x in parts):
        raise InputError("cov needs arrays with at most two axes.")
    rows = np.vstack([x if rowvar else x.T for x in parts])
    ddof = int(not bias) if ddof is None else ddof
    given = [w for w in (fweights, aweights) if w is not None]
    if any(w.shape != rows.shape[1:] or np.any(w < 0) for w in given):
        raise InputError(f"cov needs {rows.shape[1]} weights, none of them negative.")
    weights = math.prod(given) if given else None
    centre, totals = average(rows, 1, weights, returned=True, keepdims=True)
    apart, total = rows - centre, totals[0, 0] if given else rows.shape[1]
    apart = apart * 0 if rows.shape[1] == 1 else apart  # as in `var`
    lost = ddof if aweights is None else ddof * np.sum(weights * given[-1]) / total
    products = apart @ conjugate(apart * weights if given else apart).T
    return (products / np.maximum(total - lost, 0)).squeeze()


@implements(np.corrcoef)
def corrcoef(x: Any, y: Any = None, rowvar: bool = True, *, dtype: Any = None) -> Any:
    c = cov(x, y, rowvar, dtype=dtype)
    if not c.ndim:
        return c / c
    deviations = np.sqrt(np.diagonal(c).real)
    return c / deviations[:, None] / deviations


@implements(np.bincount)
def bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    if isinstance(x, Numeric):
        raise drops_derivatives("integer")
    count = len(np.bincount(x, minlength=minlength))
    if weights.shape != np.shape(x):
        raise InputError(f"bincount needs weights of shape {np.shape(x)}; got {weights.shape}.")
    return sum_by_label(weights, np.asarray(x, np.intp), count)
