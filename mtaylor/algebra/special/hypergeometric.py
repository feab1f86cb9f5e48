"""Gauss's hypergeometric function and the complete elliptic integrals.

The differential equation gives a recurrence for the terms c_k of the series about z:

z (1 - z) (k + 1)(k + 2) c_(k+2) + (k + 1) ((1 - 2z) k + c - (a + b + 1) z) c_(k+1)
= (k + a)(k + b) c_k.

Its other solution is singular at 0, so it is run downwards where 0 is nearer than 1.
"""

import math
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.algebra.rules.rule import POSITIVE, REALS, ComplexCut, Rule, is_fractional
from mtaylor.algebra.special.scipy_ufuncs import sp
from mtaylor.algebra.special.univariate import (
    ROUNDING,
    RoundedSeries,
    improved,
    solution,
    vetted,
    widen,
)

_BELOW_ONE = (-math.inf, 1)
_MAX_DESCENT = 1000
_SHIFTED_LOSS = 1000  # what SciPy's values for large parameters are taken to have lost


def _factors(at: list[Array], k: int) -> tuple[Array, Array, Array]:
    """Those of c_(k+2), c_(k+1) and c_k in the recurrence, each divided by k + 1."""
    a, b, c, z = at
    return z * (1 - z) * (k + 2), (1 - 2 * z) * k + c - (a + b + 1) * z, (k + a) * (k + b) / (k + 1)


def _upwards(at: list[Array], h: Array, slope: Array, order: int) -> RoundedSeries:
    def following(k: int, term: Any) -> Any:
        high, middle, low = _factors(at, k)
        return (low * term(k) - middle * term(k + 1)) / high

    return solution(h, slope, order, following)


def _downwards(at: list[Array], h: Array, slope: Array, order: int) -> RoundedSeries:
    """Ratios of terms as a continued fraction, from two guesses that must come to agree."""
    z = at[-1]
    gain = np.log(abs((1 - z) / z))  # of accuracy with each step
    steps = np.where(gain > 0, 10 + 50 / gain + abs(np.array(at[:3])).sum(axis=0), 0)
    ratio, ratios = np.stack([1 / (1 - z), 0 * z]), []
    for k in reversed(range(order + int(min(steps.max(), _MAX_DESCENT)))):
        high, middle, low = _factors(at, k)
        ratio = low / (middle + high * ratio)
        ratios.append(ratio)
    series, other = np.moveaxis(np.cumprod([0 * ratio + h, *ratios[: -order - 1 : -1]], 0), 0, -1)
    mismatch = abs(series[:, 1] - slope) / (abs(slope) + np.finfo(float).tiny)
    doubt = abs(series - other) + abs(series) * (ROUNDING + mismatch[:, None])
    return RoundedSeries(series, np.where(gain[:, None] > 0, doubt / ROUNDING, np.inf))


def _shifted(at: list[Array], order: int) -> RoundedSeries:
    """c_k = (a)_k (b)_k / ((c)_k k!) · F(a + k, b + k; c + k; z)"""
    k, z = np.arange(order + 1), at[-1].astype(complex if at[-1].dtype.kind == "c" else float)
    a, b, c = (x[:, None] + k for x in at[:3])
    factors = np.cumprod(np.hstack([np.ones((len(z), 1)), (a * b / (c * (k + 1)))[:, :-1]]), axis=1)
    values = sp.hyp2f1(a.astype(float), b.astype(float), c.astype(float), z[:, None])
    series = np.where(factors == 0, 0, factors * values)
    return RoundedSeries(series, _SHIFTED_LOSS * abs(series))


def _series(
    parameters: Any, z: Array, h: Array, slope: Array, order: int, scale: float = 1
) -> Array:
    """The series of scale · F, from its value and slope."""
    at, order = list(map(widen, np.broadcast_arrays(*parameters, z))), order + 1
    found = _upwards(at, h, slope, order)
    found = improved(found, lambda h, slope, *at: _downwards([*at], h, slope, order), h, slope, *at)

    def shifted(*at: Array) -> RoundedSeries:
        return RoundedSeries(*(scale * part for part in _shifted([*at], order)))

    return vetted(improved(found, shifted, *at))


def _slope(a: Any, b: Any, c: Any, z: Any) -> Any:
    constant = a * b == 0  # then the next function may be infinite, but has no weight
    return a * b / c * sp.hyp2f1(np.where(constant, 0, a + 1), b + 1, c + 1, z)


def _has_cut(a: Any, b: Any, c: Any, z: Any) -> Any:
    """It runs from 1 to infinity, unless the series ends."""
    return (z.real > 1) & ((a.real > 0) | is_fractional(a)) & ((b.real > 0) | is_fractional(b))


def _near_zero(m: Any) -> tuple[Any, Any, Any]:
    """Where Legendre's formulas for the slopes cancel, and a safe argument for either side."""
    near = abs(constant_part(m)) < 0.5
    return near, np.where(near, m, 0), np.where(near, 0.5, m)


def _ellipk_slope(m: Any, h: Any) -> Any:
    near, small, m = _near_zero(m)
    legendre = (sp.ellipe(m) / (1 - m) - h) / (2 * m)
    return np.where(near, np.pi / 2 * _slope(0.5, 0.5, 1, small), legendre)


def _ellipe_slope(m: Any, h: Any) -> Any:
    near, small, m = _near_zero(m)
    return np.where(near, np.pi / 2 * _slope(-0.5, 0.5, 1, small), (h - sp.ellipk(m)) / (2 * m))


RULES = [
    Rule(
        sp.hyp2f1,
        lambda a, b, c, u, h: (None, None, None, _slope(a, b, c, u)),
        lambda mp, a, b, c, u: mp.hyp2f1(a, b, c, u),
        (REALS, REALS, POSITIVE, _BELOW_ONE),
        series=lambda a, b, c, u, h, order: _series((a, b, c), u, h, _slope(a, b, c, u), order),
        complex_cut=ComplexCut(np.imag, _has_cut),
    ),
    Rule(
        sp.ellipk,
        _ellipk_slope,
        lambda mp, u: mp.ellipk(u),
        (_BELOW_ONE,),
        series=lambda u, h, k: _series((0.5, 0.5, 1), u, h, _ellipk_slope(u, h), k, np.pi / 2),
    ),
    Rule(
        sp.ellipe,
        _ellipe_slope,
        lambda mp, u: mp.ellipe(u),
        (_BELOW_ONE,),
        series=lambda u, h, k: _series((-0.5, 0.5, 1), u, h, _ellipe_slope(u, h), k, np.pi / 2),
    ),
]
