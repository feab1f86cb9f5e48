"""Tools for the series of one variable about many points: arrays of shape (points, order + 1).

Series are built in longdouble, for its range and, where the machine has them, its extra digits.
No one recurrence is stable everywhere, so a method gives a `RoundedSeries`, and each coefficient
is taken from the method that is surest of it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.polys.storage import Array

WIDE_PI = np.arccos(np.longdouble(-1))
ROUNDING = np.finfo(float).eps
WIDE_ROUNDING = np.finfo(np.longdouble).eps / ROUNDING

_TOLERATED_LOSS = 16


class RoundedSeries(NamedTuple):
    """A series, and for each term the size of the float64 numbers whose rounding it bears."""

    series: Array
    error: Array


def widen(x: Any) -> Array:
    """`x` in longdouble, real or complex."""
    return np.asarray(x, np.clongdouble if np.iscomplexobj(x) else np.longdouble)


def improved(
    first: RoundedSeries, method: Callable[..., RoundedSeries], *arguments: Array
) -> RoundedSeries:
    """`first`, bettered by ``method(*arguments)`` at the points where it has lost digits."""
    sound = (first.error <= _TOLERATED_LOSS * abs(first.series)) & np.isfinite(first.series)
    doubtful = ~sound[:, 1:].all(axis=1) & np.isfinite(first.series[:, 0])
    if doubtful.any():
        second = method(*(x[doubtful] for x in arguments))
        series, error = first.series[doubtful], first.error[doubtful]
        better = np.isfinite(second.series) & np.isfinite(second.error) & ~(error <= second.error)
        found = second.series if series.dtype.kind == "c" else second.series.real
        first.series[doubtful] = np.where(better, found, series)
        first.error[doubtful] = np.where(better, second.error, error)
    return first


def solution(
    value: Array, slope: Array, order: int, following: Callable[..., Array]
) -> RoundedSeries:
    """The series of a solution of a linear differential equation of second order.

    ``following(k, term)`` gives term k + 2, where ``term(j)`` is an earlier one. It runs on the
    parts due to the value and to the slope separately: where they cancel, digits are lost.
    """
    parts = np.zeros((order + 2, 2, len(value)), np.result_type(widen(value), slope))
    parts[0, 0], parts[1, 1] = value, slope
    for k in range(order - 1):
        parts[k + 2] = following(k, lambda j: parts[j] if j >= 0 else 0)
    return RoundedSeries(parts[:-1].sum(axis=1).T, abs(parts[:-1]).sum(axis=1).T)


def on_circles(
    first: RoundedSeries,
    function: Callable[..., Array],
    parameters: list[Array],
    x: Array,
    radii: Array,
) -> RoundedSeries:
    """`first`, improved by Cauchy's integral of ``function(*parameters, z)`` on circles about x.

    `radii` is (points, circles); no circle may enclose a singularity, and NaN stands for none.
    The last terms of the Fourier transform show both the noise and the aliasing.
    """
    terms = first.series.shape[1]
    count = 1 << (16 * terms + 15).bit_length()
    turns = np.exp(2j * WIDE_PI * np.arange(count) / count).astype(complex)

    def method(x: Array, radius: Array, *parameters: Array) -> RoundedSeries:
        values = function(*(p[:, None] for p in parameters), x[:, None] + radius[:, None] * turns)
        spectrum = np.fft.fft(values) / count
        noise = abs(values).mean(axis=1) + abs(spectrum[:, -4:]).max(axis=1) / ROUNDING
        powers = widen(radius)[:, None] ** -np.arange(terms)
        return RoundedSeries(spectrum[:, :terms] * powers, noise[:, None] * powers)

    for radius in radii.T:
        first = improved(first, method, x, radius, *parameters)
    return first


def vetted(estimate: RoundedSeries) -> Array:
    """The series without its last term, and with NaN where no method has kept half the digits.

    One term may be small by chance, so it is given up only if the next is as doubtful.
    """
    lost = estimate.error * np.sqrt(ROUNDING) > abs(estimate.series)
    return np.where(lost[:, :-1] & lost[:, 1:], np.nan, estimate.series[:, :-1])


def integral(slope: Array, value: Any) -> Array:
    """The series with this derivative and value."""
    first = np.broadcast_to(value, len(slope))[:, None]
    return np.hstack([first, slope / np.arange(1, slope.shape[1] + 1)])


def derivative(series: Array) -> Array:
    """The series of the derivative: one term shorter."""
    return np.asarray(series[:, 1:] * np.arange(1, series.shape[1]))


def exponential(slope: Array, value: Array) -> Array:
    """The h with h' = slope · h and this value: one term longer than `slope`."""
    h = integral(widen(slope), value)
    for k in range(1, h.shape[1]):
        h[:, k] = (slope[:, :k] * h[:, k - 1 :: -1]).sum(axis=1) / k
    return h


def logarithm(series: Array) -> Array:
    """The series of the logarithm, without its value."""
    slope = derivative(series)
    for k in range(slope.shape[1]):
        slope[:, k] = (slope[:, k] - (slope[:, :k] * series[:, k:0:-1]).sum(axis=1)) / series[:, 0]
    return integral(slope, 0)
