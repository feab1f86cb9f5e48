"""Estimates of how far a polynomial can be trusted, from how its terms shrink with the degree.

A line is laid on the logarithms of the sizes of the upper degrees, from above. Terms that are
small by accident, as every other one of a sine is, then do not disturb it.
"""

from typing import Any

import numpy as np

from mtaylor.algebra.maps.composition import as_rows
from mtaylor.algebra.maps.tables import require_taylor
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.evaluation import evaluate
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dtypes import read_beside
from mtaylor.errors import InputError, OrderError
from mtaylor.kernel.numpy_numbers import cast, has_complex
from mtaylor.space.monomials import Indices, Monomials


def _table(t: Taylor) -> Array:
    """The coefficients as floating-point numbers, of shape (count, N)."""
    require_taylor(t, "The polynomial")
    found = t.coefficients  # inside a driver these are polynomials, and only their values count
    table: Array = (found.value if isinstance(found, Taylor) else found).reshape(
        t.size, t.space.size
    )
    if table.dtype == object:
        return cast(table, np.dtype(np.clongdouble if has_complex(table) else np.longdouble))
    return table.astype(np.result_type(table, float))


def _estimate(t: Taylor, numbers: Array) -> Any:
    """An estimate's derivatives by a running driver's variables are unknown: NaN, not zero."""
    if t.space.n == t._ring.space.n:
        return numbers[()]
    ring = t._table(0)._ring
    unknown = np.full((1, ring.space.size), np.nan)
    unknown[:, 0] = 0
    return Taylor._wrap(storage.from_dense(ring, unknown)) + numbers


def _require_order(t: Taylor) -> None:
    caps = t.space.caps
    if min(caps) < 2:
        raise OrderError(
            "An estimate needs order 2 or more in every variable, but "
            f"{t.space.names[int(np.argmin(caps))]!r} has order {min(caps)}. Expand to a higher "
            "order, or fix that variable with t.substitute."
        )


def _degrees(monomials: Monomials, group: tuple[int, ...]) -> Indices:
    """The degree of each monomial in a group of variables."""
    member = np.isin(np.arange(monomials.n), group)
    return np.concatenate([member[w].sum(axis=1) for w in monomials.words(monomials.order)])


def degree_sizes(t: Taylor) -> Array:
    """The sum of the magnitudes of the coefficients of each degree: (count, degrees)."""
    inside = t.space._monomials
    starts = [inside.size(d - 1) for d in range(inside.order + 1)]
    return np.add.reduceat(abs(_table(t)), starts, axis=1)


def _stored_degrees(t: Taylor) -> Indices:
    """Arithmetic stores fewer degrees than the order only for a polynomial that it knows to end.

    One that has every degree that the limits leave its own variables counts as having them all.
    """
    inside, degrees = t._ring.monomials, []
    for entry in storage.as_array(t._data).flat:
        is_full = entry.degree and entry.degree == inside.local(entry.support).order
        degrees.append(inside.order if is_full else entry.degree)
    return np.array(degrees, int)


def _is_blank(t: Taylor) -> Array:
    """Which entries may vary, although no known term says how, as cos(x⁴) at order 6."""
    return (_stored_degrees(t) >= min(t.space.caps)) & ~(_table(t)[:, 1:] != 0).any(axis=1)


def _fit(logs: Array, degrees: Indices, order: int, cut_off: bool) -> tuple[Any, Any]:
    """The logarithms of the ratio from one degree to the next, and of the first missing term.

    Only the `degrees` have terms. A series that was `cut_off` at the order needs more zeros to
    count as ended: an odd function of xᵏ has no term between the degrees k and 3k.
    """
    last = int(degrees.max(initial=0))
    gaps = np.diff(degrees, prepend=0)
    if order - last >= gaps.max(initial=max(2, 2 * last * cut_off)):  # the series has ended
        return -np.inf, -np.inf
    if len(degrees) < 2:
        return np.nan, np.nan
    start = min(max(1, last - max(4, (last + 1) // 2)), degrees[-2])
    middle = (start + last) / 2 + 0.25
    below, above = degrees[degrees < middle], degrees[degrees > middle]
    height, slope = np.full((2, len(logs)), -np.inf)
    for i in below[below >= min(start, below[-1])]:
        for j in above:
            rise = (logs[:, j] - logs[:, i]) / (j - i)
            level = logs[:, i] + rise * (middle - i)
            height, slope = np.maximum(level, height), np.where(level > height, rise, slope)
    following = max(order + 1, last + int(np.gcd.reduce(gaps[1:])))
    return slope, height + slope * (following - middle)


def _extrapolate(sizes: Array, stored: Indices) -> tuple[Array, Array]:
    """For each row of sizes by degree: their ratio, and the sum of all that follow."""
    fits = np.full((2, len(sizes)), np.nan)
    pending, present = np.flatnonzero(np.isfinite(sizes).all(axis=1)), sizes != 0
    order = sizes.shape[1] - 1
    present = np.column_stack([present, stored >= order])
    with np.errstate(all="ignore"):
        logs = np.log(sizes).astype(float)
        while len(pending):
            pattern = present[pending[0]]
            alike = (present[pending] == pattern).all(axis=1)
            rows, pending = pending[alike], pending[~alike]
            degrees, cut_off = np.flatnonzero(pattern[:-1]), bool(pattern[-1])
            fits[0, rows], fits[1, rows] = _fit(logs[rows], degrees, order, cut_off)
        ratio, first = np.exp(fits)
        return ratio, np.where(ratio >= 1, np.inf, first / (1 - ratio))


def radius(t: Taylor) -> Any:
    """``t.radius()``."""
    _require_order(t)
    ratio = _extrapolate(degree_sizes(t)[:, : min(t.space.caps) + 1], _stored_degrees(t))[0]
    ratio[_is_blank(t)] = np.nan
    with np.errstate(divide="ignore"):
        return _estimate(t, (1 / ratio).reshape(t.shape))


def diverges(t: Taylor, rows: Array) -> bool:
    """Whether the terms of some entry plainly grow with the degree, at some row of offsets."""
    if min(t.space.caps) < 3 or t._ring.lanes is not None:
        return False
    with np.errstate(all="ignore"):
        error = truncation_error(t, rows)
    is_cut_off = _stored_degrees(t).reshape(t.shape) >= t.order
    return bool((np.isinf(getattr(error, "value", error)) & is_cut_off).any())


def truncation_error(t: Taylor, offsets: Any) -> Any:
    """``t.truncation_error(offsets)``. Each limit of the space adds a tail of its own."""
    _require_order(t)
    table, inside = _table(t), t.space._monomials
    points = read_beside(offsets, "The offsets", table.dtype)
    if not points.ndim:
        if inside.n > 1 and (points.imag or not points.real >= 0):
            raise InputError(f"A distance must be 0 or more; got {offsets!r}.")
        table, points = abs(table), np.full(inside.n, abs(points))
    rows = as_rows(points, inside.n)
    total = np.where(rows.any(axis=1)[:, None] & _is_blank(t), np.nan, 0).ravel()
    stored = np.tile(_stored_degrees(t), len(rows))
    for group, bound in inside.limits:
        degrees, top = _degrees(inside, group), min(bound, inside.order)
        parts = [np.where(degrees == d, table, 0) for d in range(top + 1)]
        sizes = np.stack([abs(evaluate(inside, inside.order, p, rows)) for p in parts], axis=-1)
        total += _extrapolate(sizes.reshape(-1, top + 1), stored)[1]
    return _estimate(t, total.reshape(points.shape[:-1] + t.shape))
