"""Sorting, searching and quantiles. They follow values, and warn of the ties that matter."""

import functools
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import along, array, rearrange, reduce_axes
from mtaylor.algebra.protocol.dispatch import implements, refuse_options
from mtaylor.algebra.protocol.numeric import Numeric, drops_derivatives, leader, store
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.errors import InputError

_MAX_NETWORK = 256  # entries; a longer axis is sorted by its indices, which splits a batch


def _network(count: int) -> Iterator[tuple[Any, Any]]:
    """Batcher's odd-even merge sort: for each stage, the lower and upper places to compare."""
    places = np.arange(count)
    for level in range(max(count - 1, 0).bit_length()):
        run = 1 << level
        for gap in (run >> i for i in range(level + 1)):
            starts_pair = (places // gap) % 2 == (gap != run)
            same_merge = places // (2 * run) == (places + gap) // (2 * run)
            lower = places[starts_pair & same_merge & (places + gap < count)]
            yield lower, lower + gap


def _orderable(x: Any) -> Any:
    """Objects as floats in the same order, because NumPy knows no place for NaN among objects."""
    if x.dtype != object:
        return x
    ranks = np.unique(np.where(x != x, 0, x), return_inverse=True)[1]
    return np.where(x != x, np.nan, ranks.reshape(x.shape))


def _replace(lower: Any, upper: Any, a: Any, small: Any, large: Any) -> Any:
    a = a.copy()
    a[..., lower], a[..., upper] = small, large
    return a


def _sort_last(a: Any) -> Any:
    """Every pair of neighbours in the result is compared, so every tie is seen. NaN goes last."""
    if a.shape[-1] > _MAX_NETWORK:
        return np.take_along_axis(a, argsort(a), -1)
    a = a.copy()
    for lower, upper in _network(a.shape[-1]):
        x, y = a[..., lower], a[..., upper]
        swap = (x > y) | np.isnan(x)
        small, large = np.where(swap, y, x), np.where(swap, x, y)
        a = rearrange(functools.partial(_replace, lower, upper), a, small, large)
    return a


@implements(np.sort)
def sort(a: Any, axis: Any = -1, kind: Any = None, order: Any = None, *, stable: Any = None) -> Any:
    """Entries of equal value are the same polynomial or a tie, so `kind` changes nothing."""
    refuse_options("np.sort", order=order)
    return along(a, axis, _sort_last)


@implements(np.argsort)
def argsort(
    a: Any, axis: Any = -1, kind: Any = None, order: Any = None, *, stable: Any = None
) -> Any:
    """Always stable, which suits every `kind`."""
    refuse_options("np.argsort", order=order)

    def places_last(rows: Any) -> Any:
        places = rows._decide(lambda x: np.argsort(_orderable(x), kind="stable"), rows)
        ordered = np.take_along_axis(rows, places, -1)
        np.less(ordered[..., :-1], ordered[..., 1:])  # warns of ties
        return places

    return along(a, axis, places_last)


def _partition(full_sort: Callable[..., Any]) -> Callable[..., Any]:
    def implementation(
        a: Any, kth: Any, axis: Any = -1, kind: Any = None, order: Any = None
    ) -> Any:
        np.partition(np.zeros(a.shape), kth, axis)  # NumPy's own checks
        return full_sort(a, axis, order=order)

    return implementation


implements(np.partition)(_partition(sort))
implements(np.argpartition)(_partition(argsort))


def _place_of(function: Any) -> Callable[..., Any]:
    def place_last(rows: Any) -> Any:
        place, count = (
            rows._decide(lambda x: function(_orderable(x), axis=-1), rows),
            rows.shape[-1],
        )
        best_first = np.take_along_axis(rows, (place[..., None] + np.arange(count)) % count, -1)
        np.less(best_first[..., :1], best_first[..., 1:])  # warns of ties
        return place

    def implementation(a: Any, axis: Any = None, out: Any = None, *, keepdims: bool = False) -> Any:
        return store(out, reduce_axes(a, axis, keepdims, place_last))

    return implementation


_function: Any
for _function in (np.argmax, np.argmin, np.nanargmax, np.nanargmin):
    implements(_function)(_place_of(_function))


def _locate(function: Callable[[Any, Any], Any], knots: Any, x: Any) -> Any:
    places = leader(knots, x)._decide(function, knots, x)
    if knots.size:
        neighbours = np.clip(places[..., None] + [-1, 0], 0, len(knots) - 1)
        np.less(knots[neighbours], x[..., None])  # warns of ties
    return places


@implements(np.searchsorted)
def searchsorted(a: Any, v: Any, side: Any = "left", sorter: Any = None) -> Any:
    a = array(a) if sorter is None else array(a)[sorter]
    return _locate(lambda knots, x: np.searchsorted(knots, x, side), a, array(v))


@implements(np.digitize)
def digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return _locate(lambda knots, x: np.digitize(x, knots, right), array(bins), array(x))


def _quantiles_last(a: Any, q: Any, method: Any) -> Any:
    if not a.shape[-1]:
        raise InputError("A median or quantile of no entries is not defined.")
    ranks = np.asarray(np.quantile(np.arange(a.shape[-1]), q, method=method))
    below, above = np.asarray(ranks // 1, int), np.asarray(-(-ranks // 1), int)
    # Entries outside the wanted ranks become constants, because their ties are no kinks.
    plain = constant_part(a)
    ordered = _sort_last(plain)
    outside = (plain < ordered[..., [below.min()]]) | (plain > ordered[..., [above.max()]])
    a = np.moveaxis(_sort_last(np.where(outside, plain, a)), -1, 0)
    share = np.reshape(ranks - below, ranks.shape + (1,) * (a.ndim - 1))
    share = share if a.dtype == object else share.astype(a.dtype)
    result = a[below] * (1 - share) + a[above] * share if share.any() else a[below]
    return np.where(np.isnan(a[-1]), a[-1], result)


@implements(np.quantile)
def quantile(
    a: Any,
    q: Any,
    axis: Any = None,
    out: Any = None,
    overwrite_input: bool = False,
    method: str = "linear",
    keepdims: bool = False,
    *,
    weights: Any = None,
) -> Any:
    """The quantile of 0, 1, ..., n - 1 is the rank at which every method interpolates."""
    refuse_options("np.quantile", weights=weights)
    if isinstance(q := array(q), Numeric):
        raise drops_derivatives("quantile level")
    return store(
        out, reduce_axes(array(a), axis, keepdims, lambda x: _quantiles_last(x, q, method))
    )


@implements(np.percentile)
def percentile(a: Any, q: Any, *args: Any, **options: Any) -> Any:
    a = array(a)
    hundred = Fraction(100) if a.dtype == object else np.result_type(a.dtype, float).type(100)
    return quantile(a, array(q) / hundred, *args, **options)


@implements(np.median)
def median(
    a: Any, axis: Any = None, out: Any = None, overwrite_input: bool = False, keepdims: bool = False
) -> Any:
    return quantile(a, 0.5, axis, out, keepdims=keepdims)
