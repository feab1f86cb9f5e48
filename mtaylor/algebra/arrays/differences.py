"""Differences, integrals and interpolation of sampled data."""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from mtaylor.algebra.arrays.common import along, array, equally_precise, inner, pi_for, reduced_axes
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import Numeric, leader, operand
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.errors import InputError

_MAX_BISECTED = 2**12  # points times knots; bisection by np.where copies that many entries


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


@implements(np.ediff1d)
def ediff1d(ary: Any, to_end: Any = None, to_begin: Any = None) -> Any:
    parts = (to_begin, np.diff(array(ary).ravel()), to_end)
    return np.concatenate([array(x).ravel() for x in parts if x is not None])


def _slopes(f: Any, spacing: Any, edge_order: int) -> Any:
    """Along the last axis, the slopes of the parabolas through three neighbours."""
    count = f.shape[-1]
    if count <= edge_order:
        raise InputError(f"gradient needs at least {edge_order + 1} samples; got {count}.")
    if spacing.shape not in ((), (count,)):
        raise InputError(f"gradient needs one step or {count} coordinates; got {spacing.shape}.")
    steps = np.diff(spacing) if spacing.ndim else np.broadcast_to(spacing, count - 1)
    chords = np.diff(f) / steps
    before, after = steps[:-1], steps[1:]
    if spacing.ndim:
        middle = (after * chords[..., :-1] + before * chords[..., 1:]) / (before + after)
    else:
        middle = (f[..., 2:] - f[..., :-2]) / (2 * spacing)
    first, last = chords[..., :1], chords[..., -1:]
    if edge_order == 2:  # a chord has the mean of the parabola's slopes at its ends
        first, last = 2 * first - middle[..., :1], 2 * last - middle[..., -1:]
    return np.concatenate([first, middle, last], axis=-1)


@implements(np.gradient)
def gradient(f: Any, *varargs: Any, axis: Any = None, edge_order: int = 1) -> Any:
    f, *spacings = equally_precise(f, *(varargs or (1,)))
    axes = reduced_axes(f, axis)
    if len(spacings) == 1 and not spacings[0].ndim:
        spacings *= len(axes)
    if len(spacings) != len(axes) or edge_order not in (1, 2):
        raise InputError("gradient needs one spacing for each axis, and an edge_order of 1 or 2.")
    results = tuple(
        np.moveaxis(_slopes(np.moveaxis(f, i, -1), spacing, edge_order), -1, i)
        for i, spacing in zip(axes, spacings, strict=True)
    )
    return results[0] if len(results) == 1 else results


@implements(np.trapezoid)
def trapezoid(y: Any, x: Any = None, dx: Any = 1, axis: int = -1) -> Any:
    """As in NumPy, only an `x` with one axis lies along `axis`; all other steps broadcast."""
    y, x, steps = equally_precise(y, x, dx)
    sums = along(y, axis, lambda rows: rows[..., 1:] + rows[..., :-1])
    if x is not None and x.ndim == 1:
        return inner(np.moveaxis(sums, axis, -1), np.diff(x)) / 2
    pair = np.broadcast_arrays(sums, steps if x is None else np.diff(x, axis=axis))
    return inner(*(np.moveaxis(factor, axis, -1) for factor in pair)) / 2


@implements(np.unwrap)
def unwrap(p: Numeric, discont: Any = None, axis: int = -1, *, period: Any = None) -> Any:
    period = 2 * pi_for(p) if period is None else period

    def unwrap_last(x: Any) -> Any:
        steps = np.diff(x) / period
        turns = np.rint(steps)
        way = np.sign(turns)  # NumPy rounds half a turn towards zero
        turns = np.where(turns - constant_part(steps) == way / 2, turns - way, turns)
        if discont is not None:
            turns = np.where((steps < discont / period) & (steps > -discont / period), 0, turns)
        return x - period * np.cumsum(np.concatenate([np.zeros_like(x[..., :1]), turns], -1), -1)

    return along(p, axis, unwrap_last)


def _bisect(x: Any, pieces: Any) -> Any:
    """For each x, the last column of `pieces` whose first row it has reached; else the first."""
    count = pieces.shape[-1]
    pieces = pieces[:, None, np.minimum(np.arange(1 << (count - 1).bit_length()), count - 1)]
    while half := pieces.shape[-1] // 2:
        reached = x[:, None] >= pieces[0, :, half : half + 1]
        pieces = np.where(reached, pieces[..., half:], pieces[..., :half])
    return pieces[..., 0]


@implements(np.interp)
def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    x, xp, fp = equally_precise(x, xp, fp)
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise InputError(
            f"interp needs xp and fp of one length, with one axis; got {xp.shape} and {fp.shape}."
        )
    if period is not None:
        period, left, right = abs(period), None, None
        order = np.argsort(xp := xp % period)
        x, xp, fp = x % period, xp[order], fp[[order[-1], *order, order[0]]]
        xp = np.concatenate([xp[-1:] - period, xp, xp[:1] + period])
    if len(xp) == 1:
        xp, fp = xp.repeat(2), fp.repeat(2)
    flat, widths, moving = x.ravel(), np.diff(xp), leader(x, xp)
    starts, heights, slopes = xp[:-1], fp[:-1], np.diff(fp) / np.where(widths == 0, 1, widths)
    has_infinities = isinstance(fp, np.ndarray) and np.isinf(fp).any()
    if has_infinities:  # a piece with one infinite end is infinite throughout
        slopes = np.where(np.isinf(heights) & (fp[1:] != -heights), 0, slopes)
    if moving is not None and x.size * xp.size <= _MAX_BISECTED and fp.dtype.kind != "c":
        pieces = np.asarray(np.stack([starts, heights, slopes]), like=moving)
        start, height, slope = _bisect(flat, pieces)
    else:
        places = np.searchsorted(starts[1:], flat, side="right")
        start, height, slope = starts[places], heights[places], slopes[places]
    with np.errstate(invalid="ignore"):  # an infinite x is outside, and is replaced below
        result = height + slope * (flat - start)
    if has_infinities or moving is None:  # a knot has its own height, whatever the next one's is
        at_knot = constant_part(flat - start) == 0
        result = np.where(at_knot & np.isinf(slope) if has_infinities else at_knot, height, result)
    result = np.where(flat >= xp[-1], fp[-1], result)
    if right is not None:
        result = np.where(flat > xp[-1], right, result)
    return np.where(flat < xp[0], fp[0] if left is None else left, result).reshape(x.shape)
