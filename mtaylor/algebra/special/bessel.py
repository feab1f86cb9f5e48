"""Bessel functions: cylindrical, scaled and spherical.

A derivative is a sum of neighbouring orders, so a ladder of orders gives the whole series. That
is sound near 0, where the differential equation is not. The equation takes over at large orders,
where the ladder cancels; for the scaled functions, Kummer's series and Cauchy's integral do.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.function import Function
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.algebra.rules.rule import (
    NEGATIVE_AXIS,
    POSITIVE,
    REALS,
    ComplexCut,
    Formula,
    Interval,
    Rule,
    is_fractional,
)
from mtaylor.algebra.special.scipy_ufuncs import sp
from mtaylor.algebra.special.univariate import (
    WIDE_ROUNDING,
    RoundedSeries,
    improved,
    on_circles,
    solution,
    vetted,
    widen,
)
from mtaylor.errors import InputError, UnsupportedError

_MAX_KUMMER = 40  # beyond this, the sums are long and their product cancels
_CUT_OF_POWER = ComplexCut(np.imag, lambda v, z: (z.real < 0) & is_fractional(v))  # of z^v


class _Family(NamedTuple):
    """Functions f(v, x) with f' = below · w f(v - 1) + above · (1 - w) f(v + 1) + rate · f.

    The weight w is 1/2, or v / (2v + 1) for spherical ones. A rate marks a scaled function.
    """

    function: Any
    below: int
    above: int
    spherical: bool = False
    rate: Callable[[Any], Any] | None = None

    def weights(self, v: Any) -> tuple[Any, Any]:
        if self.spherical:
            return self.below * v / (2 * v + 1), self.above * (v + 1) / (2 * v + 1)
        return self.below / 2, self.above / 2

    def slope(self, v: Any, u: Any, h: Any) -> Any:
        lower, upper = self.weights(v)
        previous = self.function(abs(v - 1) if self.spherical else v - 1, u)
        neighbours = lower * previous + upper * self.function(v + 1, u)
        return neighbours + self.rate(constant_part(u)) * h if self.rate else neighbours

    def ladder(self, v: Array, x: Array, h: Array, order: int) -> RoundedSeries:
        orders = v[:, None] + np.arange(-order, order + 1)
        table = widen(self.function(abs(orders) if self.spherical else orders, x[:, None]))
        table[:, order] = h
        rate = np.reshape(self.rate(x), (-1, 1)) if self.rate else 0
        sizes = abs(table)
        series, error = table[:, : order + 1].copy(), sizes[:, : order + 1].copy()
        for k in range(order + 1):
            series[:, k], error[:, k] = table[:, order - k], sizes[:, order - k]
            orders = orders[:, 1:-1]
            lower, upper = self.weights(widen(orders))
            middle = (rate * table[:, 1:-1], sizes[:, 1:-1]) if self.rate else (0, 0)
            table = (lower * table[:, :-2] + upper * table[:, 2:] + middle[0]) / (k + 1)
            sizes = (abs(lower) * sizes[:, :-2] + abs(upper) * sizes[:, 2:] + middle[1]) / (k + 1)
        return RoundedSeries(series, error)

    def equation(self, v: Array, x: Array, start: Array, order: int) -> RoundedSeries:
        """From x² f'' + p x f' + (s x² - v (v + p - 1)) f = 0."""
        v, x, p, s = widen(v), widen(x), 1 + self.spherical, -self.below * self.above

        def following(k: int, term: Any) -> Any:
            total = x * (k + 1) * (2 * k + p) * term(k + 1) + s * (
                2 * x * term(k - 1) + term(k - 2)
            )
            total = total + ((k - v) * (k + v + p - 1) + s * x * x) * term(k)
            return -total / (x * x * (k + 1) * (k + 2))

        return solution(start[:, 0], start[:, 1], order, following)

    def series(self, v: Array, u: Array, h: Array, order: int) -> Array:
        if self.rate is None:
            first = self.ladder(v, u, h, order)
            return improved(first, partial(self.equation, order=order), v, u, first.series).series
        if self.function is sp.ive and u.dtype.kind == "c":
            raise UnsupportedError(
                "ive is scaled by exp(-abs(z.real)), so it has no complex derivative. Use iv."
            )
        size, entire = abs(u)[:, None], (v[:, None] % 1 == 0) & (self.function is sp.ive)
        beyond = np.where(entire, size + order * np.array([0.12, 0.3, 0.5]), np.nan)
        radii = np.hstack([size * [0.5, 0.9, 0.2, 0.05], beyond])
        found = self.ladder(v, u, h, order + 1)
        if self.function is sp.kve:
            return vetted(on_circles(found, sp.kve, [v], u, radii))
        found = improved(found, partial(_by_kummer, order=order + 1), v, u, h)
        return vetted(on_circles(found, _analytic_ive, [v, u], u, radii))


def _by_kummer(v: Array, x: Array, h: Array, order: int) -> RoundedSeries:
    """ive is a multiple of x^v M(v + 1/2, 2v + 1, -2|x|), whose derivatives are positive sums."""
    usable = (v >= 0) & (abs(x) < _MAX_KUMMER)
    v, x, k = widen(v)[:, None], widen(np.where(usable, x, 1))[:, None], np.arange(order + 1)
    sums = term = np.ones((len(v), order + 1), v.dtype)
    for j in range(40 + int(4 * abs(x).max())):
        term = term * (v + 0.5 + j) * 2 * abs(x) / ((2 * v + 1 + k + j) * (j + 1))
        sums = sums + term
    steps = -2 * np.sign(x) * (v + k - 0.5) / (2 * v + k), (v + 1 - k) / x
    factors, power = (np.cumprod(np.where(k, step / k, 1), axis=1) for step in steps)
    kummer = factors * sums / sums[:, :1] * h[:, None]
    products = [kummer[:, : n + 1] * power[:, n::-1] for n in k]
    series = np.stack([p.sum(axis=1) for p in products], axis=1)
    sizes = np.stack([abs(p).sum(axis=1) for p in products], axis=1)
    return RoundedSeries(
        series, np.where(usable[:, None], abs(series) + WIDE_ROUNDING * sizes, np.inf)
    )


def _analytic_ive(v: Array, x: Array, z: Array) -> Array:
    """The continuation of ive from the side of the real axis on which x lies."""
    side = np.where(x < 0, -1, 1)
    z = side * z
    return np.asarray(side**v * sp.ive(v, z) * np.exp(abs(z.real) - z.real - 1j * z.imag))


def _of_any_order(family: _Family, precise: Formula, domain: Interval, **fields: Any) -> Rule:
    return Rule(
        family.function,
        lambda v, u, h: (None, family.slope(v, u, h)),
        precise,
        ((0, math.inf), domain),
        series=family.series,
        **fields,
    )


def _of_whole_order(function: Any, general: Rule) -> Rule:
    """SciPy cuts the order of these down to an integer."""
    series: Any = general.series
    return general._replace(
        function=function,
        derivative=lambda n, u, h: general.derivative(np.trunc(n), u, h),
        precise=lambda mp, n, u: general.precise(mp, int(n), u),
        series=lambda n, *rest: series(np.trunc(n), *rest),
    )


def _of_one_order(function: Any, v: int, general: Rule) -> Rule:
    series: Any = general.series
    return Rule(
        function,
        lambda u, h: general.derivative(v, u, h)[1],
        lambda mp, u: general.precise(mp, v, u),
        general.domain[1:],
        series=lambda u, *rest: series(np.full(len(u), float(v)), u, *rest),
        cut=general.cut and (lambda u, h: (u, True)),
    )


def _spherical(
    name: str, signs: tuple[int, int], parity: int | None, precise: Formula, domain: Interval
) -> Function:
    """`parity` is 0 if the function of order 0 is even, and 1 if it is odd."""

    def plain(n: Any, z: Any) -> Any:
        if np.any((n < 0) | (n % 1 != 0)):
            raise InputError(f"The order of {name} must be a whole number, 0 or more; got {n}.")
        n = np.asarray(n).astype(int)
        if parity is None or np.iscomplexobj(z):
            return getattr(sp, name)(n, z)[()]
        odd = np.less(z, 0) & ((n + parity) % 2 == 1)  # SciPy before 1.15 has no values below 0
        return (np.where(odd, -1, 1) * getattr(sp, name)(n, abs(z)))[()]

    function = Function(name, 2, plain, f"scipy.special.{name}({{0}}, {{1}})")
    function.rule = _of_any_order(_Family(function, *signs, spherical=True), precise, domain)
    return function


def _regular(mp: Any, n: Any, z: Any, sign: int) -> Any:
    return z ** int(n) / mp.fac2(2 * n + 1) * mp.hyp0f1(n + 1.5, sign * z * z / 4)


def _precise_yn(mp: Any, n: Any, z: Any) -> Any:
    return -mp.fac2(2 * n - 1) / z ** int(n + 1) * mp.hyp0f1(0.5 - n, -z * z / 4)


def _precise_kn(mp: Any, n: Any, z: Any) -> Any:
    return mp.pi / 2 * mp.exp(-z) / z * mp.hyp2f0(-n, n + 1, -1 / (2 * z))


spherical_jn = _spherical("spherical_jn", (1, -1), 0, partial(_regular, sign=-1), REALS)
spherical_yn = _spherical("spherical_yn", (1, -1), 1, _precise_yn, POSITIVE)
spherical_in = _spherical("spherical_in", (1, 1), 0, partial(_regular, sign=1), REALS)
spherical_kn = _spherical("spherical_kn", (-1, -1), None, _precise_kn, POSITIVE)

_J = _of_any_order(
    _Family(sp.jv, 1, -1), lambda mp, v, u: mp.besselj(v, u), REALS, complex_cut=_CUT_OF_POWER
)
_Y = _of_any_order(
    _Family(sp.yv, 1, -1), lambda mp, v, u: mp.bessely(v, u), POSITIVE, complex_cut=NEGATIVE_AXIS
)
_I = _of_any_order(
    _Family(sp.iv, 1, 1), lambda mp, v, u: mp.besseli(v, u), REALS, complex_cut=_CUT_OF_POWER
)
_K = _of_any_order(
    _Family(sp.kv, -1, -1), lambda mp, v, u: mp.besselk(v, u), POSITIVE, complex_cut=NEGATIVE_AXIS
)
_SCALED_I = _of_any_order(
    _Family(sp.ive, 1, 1, rate=lambda u: (u < 0) * 2.0 - 1),
    lambda mp, v, u: mp.besseli(v, u) * mp.exp(-abs(u)),
    POSITIVE,
    cut=lambda v, u, h: (u, True),
)
_SCALED_K = _of_any_order(
    _Family(sp.kve, -1, -1, rate=lambda u: 1),
    lambda mp, v, u: mp.besselk(v, u) * mp.exp(u),
    POSITIVE,
    complex_cut=NEGATIVE_AXIS,
)

RULES = [
    *(_J, _Y, _I, _K, _SCALED_I, _SCALED_K),
    *(_of_whole_order(sp.yn, _Y), _of_whole_order(sp.kn, _K)),
    *(
        _of_one_order(function, v, general)
        for general, functions in [
            (_J, (sp.j0, sp.j1)),
            (_Y, (sp.y0, sp.y1)),
            (_I, (sp.i0, sp.i1)),
            (_K, (sp.k0, sp.k1)),
            (_SCALED_I, (sp.i0e, sp.i1e)),
            (_SCALED_K, (sp.k0e, sp.k1e)),
        ]
        for v, function in enumerate(functions)
    ),
    *(f.rule for f in (spherical_jn, spherical_yn, spherical_in, spherical_kn)),
]
