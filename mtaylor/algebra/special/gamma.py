"""The gamma function and its kin. All their series come from Hurwitz's zeta function:

ψ(x + t) = ψ(x) - Σ ζ(k + 1, x) (-t)^k.
"""

import math
from typing import Any

import numpy as np

from mtaylor.algebra.elementwise.exact_values import evaluate, object_series
from mtaylor.algebra.elementwise.programs import program_for
from mtaylor.algebra.elementwise.series import apply_series, compose_wide_series, with_values
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.domain_reports import report_irregular
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.algebra.polys.ties import select
from mtaylor.algebra.protocol.function import Function
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.algebra.rules.rule import NEGATIVE_AXIS, POSITIVE, Rule
from mtaylor.algebra.special.scipy_ufuncs import sp
from mtaylor.algebra.special.univariate import (
    WIDE_ROUNDING,
    RoundedSeries,
    exponential,
    integral,
    on_circles,
    widen,
)
from mtaylor.kernel.ring import Ring

_LARGEST = 170  # argument for which Γ does not overflow
_MANY = 256  # points
_SUMMED = 12  # terms before the Euler-Maclaurin formula takes over
_BERNOULLI = widen([1, -1, 1, -1, 5, -691, 7, -3617, 43867, -174611]) / widen(
    [6, 30, 42, 30, 66, 2730, 6, 510, 798, 330]
)


def _hurwitz_right(s: Array, x: Array, gap: Array | None = None) -> Array:
    """ζ(s, x) for Re x ≥ 0; or ζ(s, x) - ζ(s, x + gap) without cancellation, for s = 1 too."""

    def power(y: Array, p: Array) -> Any:
        return y**-p if gap is None else -(y**-p) * np.expm1(-p * np.log1p(gap / y))

    end = x + _SUMMED
    total = power(end, s - 1) / (s - 1)
    if gap is not None:
        total = np.where(s == 1, np.log1p(gap / end), total)
    j = np.arange(len(_BERNOULLI)).reshape(-1, *[1] * total.ndim)
    steps = (s + 2 * j) * np.where(j, s + 2 * j - 1, 1) / widen((2 * j + 1) * (2 * j + 2))
    weights = np.cumprod(steps, axis=0) * _BERNOULLI.reshape(j.shape)
    total += power(end, s) / 2 + (weights * power(end, s + 2 * j + 1)).sum(axis=0)
    return np.asarray(total + power(x + np.arange(_SUMMED).reshape(-1, *j.shape[1:]), s).sum(0))


def _hurwitz(s: Array, x: Array) -> Array:
    """ζ(s, x) for whole s > 1. To the left, it is the sum over all integers less a tail."""
    is_tame = x.dtype == float and len(x) >= _MANY and x.min() > 1e-10 and x.max() < 1e10
    if is_tame and s.max(initial=0) <= 8:  # SciPy's is good to 1e-15 here, and far quicker
        return widen(sp.zeta(s.astype(float), x[:, None]))
    s, x = np.broadcast_arrays(s, widen(x)[:, None])
    left = x.real < 0
    found = _hurwitz_right(s, np.where(left, 1 - x, x))
    if left.any():
        s, x = s[left], x[left]
        whole, sign = np.floor(x.real), (-1) ** s
        poles = _hurwitz_right(s, x - whole) + sign * _hurwitz_right(s, whole + 1 - x)
        found[left] = poles - sign * found[left]
    return found


def _digamma_series(u: Array, h: Array, order: int) -> Array:
    k = np.arange(1, order + 1)
    return np.hstack([h[:, None], -((-1) ** k) * _hurwitz(k + 1, u)])


def _log_slope(u: Array, order: int) -> Array:
    """The derivative of the series of log Γ."""
    return _digamma_series(u, sp.digamma(u), order - 1)


def _log_series(u: Array, h: Any, order: int) -> Array:
    return integral(_log_slope(u, order), h)


def _polygamma_series(n: Array, u: Array, h: Array, order: int) -> Array:
    k, n = np.arange(1, order + 1), n[:, None]
    factors = -((-1) ** n) * sp.gamma(n + 1) * np.cumprod(-widen(n + k) / k, axis=1)
    return np.hstack([h[:, None], factors * _hurwitz(n + k + 1, u)])


def _rgamma_series(u: Array, h: Array, order: int) -> Array:
    """1/Γ is entire, so exp(-log Γ) must cancel the poles; near them Cauchy's integral is used."""
    slope = _log_slope(u, order)
    first = RoundedSeries(exponential(-slope, h), WIDE_ROUNDING * exponential(abs(slope), abs(h)))
    radii = np.ones((len(u), 1)) * (1 + order / 3) * [1, 0.6, 0.3, 0.1]
    return on_circles(first, sp.rgamma, [], u, radii).series


def _rgamma_slope(u: Any, h: Any) -> Any:
    """To the left by reflection, as -h ψ(u) is 0 · ∞ at the zeros."""
    left = np.real(constant_part(u)) < 0.25
    x, y = np.where(left, u, 0), np.where(left, 1, u)
    return np.where(left, _reflected_rgamma_slope(x), -h * sp.digamma(y))


def _reflected_rgamma_slope(x: Any) -> Any:
    return sp.gamma(1 - x) * (np.cos(np.pi * x) - np.sin(np.pi * x) / np.pi * sp.digamma(1 - x))


def _log_beta_series(large: Array, small: Array, order: int) -> list[Array]:
    """The series of log Γ(large) - log Γ(large + small₀), log Γ(small) and log Γ(large + small)."""
    if large.dtype == object:
        series = object_series(_GAMMALN)
        parts = [series(x, None, order) for x in (large, small, large + small)]
        return [parts[0] - parts[2], *parts[1:]]
    large, small, k = large.astype(float), small.astype(float), np.arange(order)
    parts = [_log_series(x, 0, order) for x in (large, small, large + small)]
    close = -((-1) ** k) * _hurwitz_right(k + 1, widen(large)[:, None], widen(small)[:, None])
    positive = (large > 0) & (large + small > 0)
    return [np.where(positive[:, None], integral(close, 0), parts[0] - parts[2]), *parts[1:]]


def _log_beta_offset(ring: Ring, a: Any, b: Any) -> Data:
    """betaln less its value. The larger argument's two terms, which nearly cancel, are joined."""
    kernel, swap = ring.kernel, abs(storage.values(ring, a)) < abs(storage.values(ring, b))
    large, small = select(ring, swap, b, a), select(ring, swap, a, b)
    values = [storage.values(ring, x) for x in (large, small)]
    values = [x[..., :1] for x in values] if ring.shared_values else values
    tables = _log_beta_series(values[0].ravel(), values[1].ravel(), max(ring.monomials.order, 1))
    for table in tables:
        table[:, 0] = 0
    difference, own, total = (table.reshape(*values[0].shape, -1) for table in tables)
    mixed = kernel.subtract(
        compose_wide_series(ring, large, total),
        compose_wide_series(ring, kernel.add(large, small), total),
    )
    apart = compose_wide_series(ring, large, difference), compose_wide_series(ring, small, own)
    return kernel.add(kernel.add(*apart), mixed)


def _expand_beta(function: Any, ring: Ring, a: Any, b: Any) -> Data:
    with np.errstate(all="ignore"):
        value = evaluate(function, storage.values(ring, a), storage.values(ring, b))
        constant, offset = storage.constants(ring, value, True), _log_beta_offset(ring, a, b)
        if function is sp.beta:
            result = ring.kernel.multiply(program_for(ring.kernel, np.exp)(offset), constant)
        else:
            result = ring.kernel.add(offset, constant)
        if not (exists := storage.is_finite(value)).all():  # a pole is no infinite constant
            undefined = ring.kernel.multiply(offset, np.nan)
            result = select(ring, exists, result, with_values(ring, undefined, value))
    report_irregular(function, ring, result, (a, b))
    return result


def _near_beta_zero(a: Any, b: Any) -> Any:
    """Where Γ(a + b) alone is near a pole, so that beta is smooth but its logarithm is not."""
    both, first, second = (abs(x - np.minimum(np.rint(x), 0)) for x in (a + b, a, b))
    in_range = np.maximum(np.maximum(abs(a), abs(b)), abs(a + b)) < _LARGEST
    return (both < np.minimum(np.minimum(first, second), 0.5) / 2) & in_range


def _beta(ring: Ring, a: Any, b: Any) -> Data:
    """Near its zeros as Γ(a) Γ(b) / Γ(a + b), and elsewhere through its logarithm."""
    with np.errstate(all="ignore"):
        near = _near_beta_zero(*(storage.values(ring, x).astype(float) for x in (a, b)))
    if not near.any():
        return _expand_beta(sp.beta, ring, a, b)
    kernel, one = ring.kernel, storage.constants(ring, 1)
    x, y = (select(ring, near, t, one) for t in (a, b))
    ratio = kernel.multiply(
        apply_series(ring, _GAMMA, x), apply_series(ring, _RGAMMA, kernel.add(x, y))
    )
    others = _expand_beta(sp.beta, ring, *(select(ring, near, one, t) for t in (a, b)))
    return select(ring, near, kernel.multiply(ratio, apply_series(ring, _GAMMA, y)), others)


def _beta_slopes(a: Any, b: Any, h: Any) -> tuple[Any, Any]:
    near = _near_beta_zero(constant_part(a), constant_part(b))
    x, y = np.where(near, a, 0.25), np.where(near, b, 0.25)
    at_zero = sp.gamma(x) * _reflected_rgamma_slope(x + y) * sp.gamma(y)
    both, rest = sp.digamma(np.where(near, 1, a + b)), np.where(near, at_zero, 0)
    both = np.where(near, 0, both)
    return h * (sp.digamma(a) - both) + rest, h * (sp.digamma(b) - both) + rest


def _log_beta_slopes(a: Any, b: Any) -> tuple[Any, Any]:
    both = sp.digamma(a + b)
    return sp.digamma(a) - both, sp.digamma(b) - both


polygamma: Function = Function(
    "polygamma", 2, lambda n, x: sp.polygamma(n, x)[()], "scipy.special.polygamma({0}, {1})", "d"
).with_rule(
    lambda n, u, h: (None, polygamma(n + 1, u)),
    lambda mp, n, u: mp.psi(int(n), u),
    ((0, math.inf), POSITIVE),
    series=_polygamma_series,
)

_GAMMALN = Rule(
    sp.gammaln,
    lambda u, h: sp.digamma(u),
    lambda mp, u: mp.loggamma(u).real,
    (POSITIVE,),
    series=_log_series,
)

_GAMMA = Rule(
    sp.gamma,
    lambda u, h: h * sp.digamma(u),
    lambda mp, u: mp.gamma(u),
    (POSITIVE,),
    series=lambda u, h, order: exponential(_log_slope(u, order), h),
)

_RGAMMA = Rule(sp.rgamma, _rgamma_slope, lambda mp, u: mp.rgamma(u), series=_rgamma_series)

RULES = [
    _GAMMA,
    _GAMMALN,
    _GAMMALN._replace(
        function=sp.loggamma,
        precise=lambda mp, u: mp.loggamma(u),
        complex_cut=NEGATIVE_AXIS,
    ),
    _RGAMMA,
    Rule(
        sp.digamma,
        lambda u, h: polygamma(1, u),
        lambda mp, u: mp.digamma(u),
        (POSITIVE,),
        series=_digamma_series,
    ),
    polygamma.rule,
    Rule(
        sp.beta,
        _beta_slopes,
        lambda mp, a, b: mp.beta(a, b),
        (POSITIVE, POSITIVE),
        expand=_beta,
    ),
    Rule(
        sp.betaln,
        lambda a, b, h: _log_beta_slopes(a, b),
        lambda mp, a, b: mp.log(abs(mp.beta(a, b))),
        (POSITIVE, POSITIVE),
        expand=lambda *operands: _expand_beta(sp.betaln, *operands),
    ),
]
