"""The error function and its kin."""

from functools import partial
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.rules.formula import constant_part, number
from mtaylor.algebra.rules.rule import Rule
from mtaylor.algebra.special.scipy_ufuncs import sp
from mtaylor.algebra.special.univariate import (
    WIDE_PI,
    WIDE_ROUNDING,
    RoundedSeries,
    exponential,
    improved,
    integral,
    logarithm,
    solution,
    widen,
)

_FAR = 7.0  # from here on, 14 levels of Laplace's continued fraction give every digit
_LEVELS = 14


def _root_of_pi(times: float, u: Any) -> Any:
    """sqrt(times · π), in the precision of u."""
    return np.sqrt(np.arccos(number(-1, u)) * times)


def _gaussian(x: Array, sign: float, order: int) -> Array:
    """The series of exp(sign · x²)."""
    slope = np.zeros((len(x), order + 2), x.dtype)
    slope[:, 0], slope[:, 1] = 2 * sign * x, 2 * sign
    return exponential(slope[:, :order], np.exp(sign * x * x))


def _upwards(x: Array, h: Array, sign: int, constant: Any, order: int) -> RoundedSeries:
    """The series of h' = 2 · sign · x h + constant, which is unstable where h decays slowly."""

    def following(k: int, term: Any) -> Any:
        return 2 * sign * (x * term(k + 1) + term(k)) / (k + 2)

    free = solution(h, 2 * sign * x * h, order, following).series
    return RoundedSeries(free + solution(0 * h, constant, order, following).series, 4 * abs(free))


def _faddeeva(z: Array, depth: float, order: int) -> RoundedSeries:
    """The series of w(z) = (i/π) ∫ exp(-t²) / (z - t) dt, along the line Im t = -depth.

    The trapezoidal rule converges geometrically. Below the real axis, w(z) = 2 exp(-z²) - w(-z).
    """
    below, step = z.imag < 0, np.longdouble(1) / max(8, order // 2)
    reach = int((7 + np.sqrt(order)) / step)
    t = step * np.arange(-reach, reach + 1) - 1j * depth
    ratio = 1 / (t - np.where(below, -z, z)[:, None])
    terms = np.exp(-t * t) * step / (1j * WIDE_PI)
    series, error = np.empty((len(z), order + 1), t.dtype), widen(np.empty((len(z), order + 1)))
    for k in range(order + 1):
        terms = terms * ratio
        series[:, k] = terms.sum(axis=1)
        error[:, k] = WIDE_ROUNDING * (abs(terms.real) + abs(terms.imag)).sum(axis=1)
    if below.any():
        series[below] *= (-1) ** np.arange(1, order + 2)
        series[below] += 2 * _gaussian(z[below], -1, order)
    return RoundedSeries(series, error)


def _series(
    u: Array, h: Array, order: int, sign: int, constant: Any, turn: complex = 1, odd: bool = False
) -> Array:
    """`_upwards`, improved from w(turn · x); with `odd`, from the part of w that is Dawson's."""
    x = widen(u)
    first = _upwards(x, h, sign, constant, order)

    def method(x: Array, depth: Array) -> RoundedSeries:
        z, powers = turn * x, np.arange(order + 1)
        series, error = _faddeeva(z, depth[0], order)
        if odd:
            mirrored = _faddeeva(-z, depth[0], order).series * (-1) ** powers
            series = (series - mirrored) * np.sqrt(WIDE_PI) / 4j
        return RoundedSeries(series * np.array([1, turn, turn**2, turn**3])[powers % 4], error)

    for depth in np.arange(2, max(np.sqrt(order / 2), 2.5), 1.5):  # the saddle sinks as k rises
        first = improved(first, method, x, np.full(len(x), depth))
    return first.series


_erfcx_series = partial(_series, sign=1, constant=-2 / np.sqrt(WIDE_PI), turn=1j)
_dawsn_series = partial(_series, sign=-1, constant=1, odd=True)
_wofz_series = partial(_series, sign=-1, constant=2j / np.sqrt(WIDE_PI))


def _log_ndtr_series(u: Array, h: Array, order: int) -> Array:
    """To the left, log ndtr(u) = log(erfcx(-u/√2) / 2) - u²/2 keeps the small terms."""
    x, left = widen(u), u.real < -1.5
    density = _gaussian(x, -0.5, order - 1) / np.sqrt(2 * WIDE_PI)
    series = logarithm(integral(density, sp.ndtr(u)))
    if left.any():
        scale = -np.sqrt(np.longdouble(0.5))
        z = (x[left] * scale).astype(u.dtype)
        scaled = logarithm(_erfcx_series(z, sp.erfcx(z), order)) * scale ** np.arange(order + 1)
        scaled[:, 1] -= x[left]
        scaled[:, 2:3] -= 0.5
        series[left] = scaled
    return series


def _decaying_slope(u: Any, h: Any, sign: int, constant: Any, decays: Any) -> Any:
    """2 · sign · u h + constant. Far out that cancels, and a continued fraction stands in."""
    far = decays & (abs(constant_part(u)) > _FAR)
    fraction = z = np.where(far, u, _FAR)
    for level in range(_LEVELS, 1, -1):
        fraction = z + sign * level / 2 / fraction
    return np.where(far, -h / fraction, 2 * sign * u * h + constant)


def _erfcx_slope(u: Any, h: Any) -> Any:
    return _decaying_slope(u, h, 1, -2 / np.sqrt(np.pi), np.real(constant_part(u)) >= 0)


def _dawsn_slope(u: Any, h: Any) -> Any:
    at = constant_part(u)
    return _decaying_slope(u, h, -1, 1, np.real(at) ** 2 - np.imag(at) ** 2 > _FAR**2)


def _wofz_slope(u: Any, h: Any) -> Any:
    return _decaying_slope(u, h, -1, 2j / np.sqrt(np.pi), np.imag(constant_part(u)) >= 0)


def _log_ndtr_slope(u: Any, h: Any) -> Any:
    left = np.real(constant_part(u)) < 0
    x, y = np.where(left, u, 0), np.where(left, 0, u)
    ratio = np.where(left, 2 / sp.erfcx(-np.sqrt(0.5) * x), np.exp(-y * y / 2) / sp.ndtr(y))
    return ratio / np.sqrt(2 * np.pi)


def _precise_erfcx(mp: Any, u: Any) -> Any:
    with mp.extraprec(2 * max(mp.mag(u), 0) + 10):
        return mp.exp(u * u) * mp.erfc(u)


def _precise_dawsn(mp: Any, u: Any) -> Any:
    return u * mp.hyp1f1(1, 1.5, -u * u)


def _precise_log_ndtr(mp: Any, u: Any) -> Any:
    tail = mp.erfc((u if u.real > 0 else -u) / mp.sqrt(2)) / 2
    return mp.log1p(-tail) if u.real > 0 else mp.log(tail)


def _precise_erfcinv(mp: Any, u: Any) -> Any:
    """By Newton's method, since mpmath's erfinv fails in the far tail."""
    if not 1e-300 < u < 0.5:
        with mp.extraprec(max(-mp.mag(u), 0) if u else 0):
            return mp.erfinv(1 - u)
    x = mp.mpf(float(sp.erfcinv(float(u))))
    for _ in range((mp.mp.prec // 32).bit_length() + 1):
        x += (mp.erfc(x) - u) * mp.exp(x * x) * mp.sqrt(mp.pi) / 2
    return x


RULES = [
    Rule(sp.erf, lambda u, h: np.exp(-u * u) * (2 / _root_of_pi(1, u)), lambda mp, u: mp.erf(u)),
    Rule(sp.erfc, lambda u, h: np.exp(-u * u) * (-2 / _root_of_pi(1, u)), lambda mp, u: mp.erfc(u)),
    Rule(sp.erfi, lambda u, h: np.exp(u * u) * (2 / _root_of_pi(1, u)), lambda mp, u: mp.erfi(u)),
    Rule(
        sp.ndtr,
        lambda u, h: np.exp(-0.5 * u * u) * (1 / _root_of_pi(2, u)),
        lambda mp, u: mp.erfc(-u / mp.sqrt(2)) / 2,
    ),
    Rule(
        sp.erfinv,
        lambda u, h: np.exp(h * h) * _root_of_pi(0.25, u),
        lambda mp, u: mp.erfinv(u),
        ((-1, 1),),
    ),
    Rule(
        sp.erfcinv, lambda u, h: np.exp(h * h) * -_root_of_pi(0.25, u), _precise_erfcinv, ((0, 2),)
    ),
    Rule(
        sp.ndtri,
        lambda u, h: np.exp(0.5 * h * h) * _root_of_pi(2, u),
        lambda mp, u: -mp.sqrt(2) * _precise_erfcinv(mp, 2 * u),
        ((0, 1),),
    ),
    Rule(sp.erfcx, _erfcx_slope, _precise_erfcx, series=_erfcx_series),
    Rule(sp.dawsn, _dawsn_slope, _precise_dawsn, series=_dawsn_series),
    Rule(sp.wofz, _wofz_slope, lambda mp, u: _precise_erfcx(mp, -1j * u), series=_wofz_series),
    Rule(sp.log_ndtr, _log_ndtr_slope, _precise_log_ndtr, series=_log_ndtr_series),
]
