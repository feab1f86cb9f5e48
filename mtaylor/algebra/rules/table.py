"""The table of functions. Each is one entry, which every method and the tests read.

In the formulas u, a and b are arguments and h is the function's own result.
"""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra import providers
from mtaylor.algebra.rules import rational
from mtaylor.algebra.rules.formula import (
    FormulaNode,
    anchored,
    chain,
    constant_part,
    meets_cuts,
    number,
    power_series,
    root_series,
)
from mtaylor.algebra.rules.rational import HALF, THIRD
from mtaylor.algebra.rules.rule import (
    NEGATIVE_AXIS,
    POSITIVE,
    REALS,
    ComplexCut,
    Formula,
    Pieces,
    Rule,
    is_fractional,
)

_UNIT = ((-1, 1),)
_BEYOND_ONE = ComplexCut(np.imag, lambda z: abs(z.real) > 1)
_BEYOND_I = ComplexCut(np.real, lambda z: abs(z.imag) > 1)


def _log_of(base: int, u: Any) -> Any:
    return np.log(number(base, u))


def _scale(u: Any) -> Any:
    """A constant that keeps (u / scale)² from overflowing."""
    return np.maximum(np.absolute(constant_part(u)), 1)


def _one_minus_square(u: Any) -> Any:
    """1 - u², whose value cancels near 1, while the slope of (1 - u)(1 + u) cancels near 0."""
    if isinstance(u, FormulaNode):
        return anchored(lambda: 1 - u * u, (1 - u) * (1 + u))
    at = constant_part(u)
    return (1 - at) * (1 + at) - (u - at) * (u + at)


def _root_near(square: Any, h: Any, estimate: Callable[[Any], Any]) -> Any:
    """sqrt(square), which `estimate` gives from the function's result h with fewer digits.

    On a branch cut the root is imaginary, and its sign hangs on a zero that arithmetic does not
    keep. h lies on the right side, so there the estimate chooses.
    """
    root = np.sqrt(square)
    if not meets_cuts(square):
        return root
    at = constant_part(root)
    agreement = estimate(constant_part(h)) * np.conjugate(at)
    off_cut, agrees = (np.sign(z + np.conjugate(z)) for z in (at, agreement))
    return root * np.sign(2 * off_cut + agrees)


def _arctan_slope(u: Any, h: Any) -> Any:
    """1 / (1 + u²)"""
    t = 1 / np.sqrt(_scale(u))
    return t * t / (t * t + (u * t) ** 2)


def _arcsinh_slope(u: Any, h: Any) -> Any:
    """1 / sqrt(1 + u²)"""
    s = _scale(u)
    return (1 / s) / _root_near((1 / s) ** 2 + (u / s) ** 2, h, np.cosh)


def _arccosh_slope(u: Any, h: Any) -> Any:
    """1 / sqrt(u² - 1), with the root that suits complex u as well."""
    s = _scale(u)
    if meets_cuts(u):  # subtracting a real number keeps the sign of a zero imaginary part
        root = np.sqrt(u - 1) / s * np.sqrt(u - (-1))
    else:
        root = np.sqrt((u - 1) / s) * np.sqrt((u + 1) / s)
    return (1 / s) / anchored(lambda: np.sqrt((u / s) ** 2 - (1 / s) ** 2), root)


def _direction(a: Any, b: Any) -> tuple[Any, Any, Any]:
    """a and b over their length at the point, and that length."""
    length = np.hypot(constant_part(a), constant_part(b))
    return a / length, b / length, length


def _arctan2_slopes(y: Any, x: Any, h: Any) -> tuple[Any, Any]:
    y, x, length = _direction(y, x)
    denominator = (x * x + y * y) * length
    return x / denominator, -y / denominator


def _arctan2_series(y: Any, x: Any, h: Any) -> Any:
    """Scale the arguments and not the slopes: y / (x² + y²) underflows long before y dx / x²."""
    y, x, _ = _direction(y, x)
    square = x * x + y * y
    terms = [chain(u, slope) for u, slope in ((y, x / square), (x, -(y / square))) if u.varies]
    return sum(terms[1:], terms[0])


def _hypot_series(a: Any, b: Any, h: Any) -> Any:
    """Turn (a, b) onto an axis first: sqrt(a² + b²) loses the curvature when |b| ≪ |a|."""
    cosine, sine, length = _direction(constant_part(a), constant_part(b))
    along, across = a * cosine + b * sine, b * cosine - a * sine
    ratio = np.sqrt((along / length) ** 2 + (across / length) ** 2)  # h over its value
    return along + (across / np.sqrt(length)) ** 2 / (along / length + ratio)


def _power_slopes(a: Any, b: Any, h: Any) -> tuple[Any, Any]:
    """The added comparisons make both right for x**0 and for 0**y."""
    at_a, at_b = constant_part(a), constant_part(b)
    return b * a ** (b - 1 + (at_b == 0) * (at_a == 0)), h * np.log(
        a - (at_a == 0) * (at_b != 0) * -1
    )


def _phase(z: Any) -> Any:
    """z / |z|, and 0 at 0 as in NumPy."""
    return z / (abs(z) + (constant_part(z) == 0))


def _is_infinite(u: Any) -> Any:
    return abs(u) == math.inf


def is_ordinary(u: Any) -> Any:
    """Where a value is neither zero, infinite nor NaN."""
    return (u != 0) & (abs(u) < math.inf)


def _fixes_power(a: Any, b: Any) -> tuple[Any, Any]:
    by_base = (a == 1) | (((a == 0) | _is_infinite(a)) & is_ordinary(b))
    return by_base, _is_infinite(b) & (abs(a) != 1) & (abs(a) < math.inf)


def _fixes_angle(y: Any, x: Any) -> tuple[Any, ...]:
    return tuple(
        ((a == 0) & is_ordinary(b)) | (_is_infinite(a) & (abs(b) < math.inf))
        for a, b in ((y, x), (x, y))
    )


def _fixes_length(a: Any, b: Any) -> tuple[Any, Any]:
    return _is_infinite(a), _is_infinite(b)


def _fixes_total(a: Any, b: Any) -> tuple[Any, Any]:
    return (a == math.inf) & (b == b), (b == math.inf) & (a == a)


def _power_series(a: Any, b: Any, h: Any) -> Any:
    """r E(h) = h (b E(r) + r log(a) E(b)) with r = a / a₀, which cancels less than exp(b log a)."""
    r, log = a / constant_part(a), np.log(a)
    r_log = anchored(lambda: chain(r, log + 1), r * log)
    return chain(chain(r, b * h) + chain(b, h * r_log), 1 / r)


def _larger_slopes(a: Any, b: Any) -> tuple[Any, Any]:
    first = (constant_part(a) >= constant_part(b)) * 1.0
    return first, 1 - first


def _shares(difference: Any) -> tuple[Any, Any]:
    """The slopes of log(exp(a) + exp(b)), from a - b. Each keeps its digits when it is tiny."""
    return (
        anchored(lambda: np.tanh(difference / 2) / 2, np.exp(-np.logaddexp(0, -difference))),
        anchored(lambda: np.tanh(difference / 2) / -2, np.exp(-np.logaddexp(0, difference))),
    )


def _log_of_total(a: Any, b: Any) -> Any:
    gap = abs(a - b)  # NaN for equal infinities
    return np.maximum(a, b) + np.log1p(np.exp(np.where(gap > 0, -gap, 0.0)))


def whole_quotient(a: Any, b: Any, rest: Any) -> Any:
    """The whole q with a = q b + rest. Rounding may put a / b on the other side of it."""
    return np.rint((constant_part(a) - constant_part(rest)) / constant_part(b))


def _is_whole(u: Any) -> Any:
    return abs(u) % 1 == 0


def _never_flat(*arguments: Any) -> tuple[()]:
    return ()


def _step_function(function: Any, precise: Formula, jumps: Formula, **fields: Any) -> Rule:
    return Rule(function, lambda u, h: 0, precise, ((0, 0.5),), jumps=jumps, **fields)


_TABLE = [
    Rule(np.add, lambda a, b, h: (1, 1), lambda mp, a, b: a + b, is_polynomial=True),
    Rule(np.subtract, lambda a, b, h: (1, -1), lambda mp, a, b: a - b, is_polynomial=True),
    Rule(np.multiply, lambda a, b, h: (b, a), lambda mp, a, b: a * b, is_polynomial=True),
    Rule(
        np.divide,
        lambda a, b, h: (1 / b, -h / b),
        lambda mp, a, b: a / b,
        (REALS, POSITIVE),
        centres=_never_flat,
    ),
    Rule(np.negative, lambda u, h: -1, lambda mp, u: -u, is_polynomial=True),
    Rule(np.positive, lambda u, h: 1, lambda mp, u: u, is_polynomial=True),
    Rule(np.conjugate, lambda u, h: 1, lambda mp, u: mp.conj(u), exact=lambda u: u),
    Rule(
        np.square,
        lambda u, h: 2 * u,
        lambda mp, u: u * u,
        recurrence=lambda u, h: u * u,
        is_polynomial=True,
    ),
    Rule(
        np.reciprocal,
        lambda u, h: -h * h,
        lambda mp, u: 1 / u,
        (POSITIVE,),
        lambda u, h: 1 / u,
        centres=_never_flat,
    ),
    Rule(
        np.sqrt,
        lambda u, h: 1 / (2 * h),
        lambda mp, u: mp.sqrt(u),
        (POSITIVE,),
        lambda u, h: root_series(u),
        complex_cut=NEGATIVE_AXIS,
        is_method=True,
        exact=lambda u: rational.power(u, HALF),
        fold=lambda u, h: h,
        centres=_never_flat,
    ),
    Rule(
        np.cbrt,
        lambda u, h: 1 / (3 * h * h),
        lambda mp, u: mp.sign(u) * mp.cbrt(abs(u)),
        (POSITIVE,),
        lambda u, h: power_series(u, number(1, u) / 3),
        is_method=True,
        exact=lambda u: rational.power(abs(u), THIRD) * (-1 if u < 0 else 1),
    ),
    # Constant exponents take other routes: see `powers`.
    Rule(
        np.power,
        _power_slopes,
        lambda mp, a, b: a**b,
        (POSITIVE, REALS),
        _power_series,
        complex_cut=ComplexCut(np.imag, lambda a, b: (a.real < 0) & is_fractional(b), 0),
        fixed_by=_fixes_power,
        aliases=(np.float_power,),
        exact=rational.power,
        fold=lambda a, b, h: h,
        centres=lambda a, b: (b * np.log(a),),
    ),
    Rule(np.exp, lambda u, h: h, lambda mp, u: mp.exp(u), is_method=True),
    Rule(np.exp2, lambda u, h: h * _log_of(2, u), lambda mp, u: mp.power(2, u), is_method=True),
    Rule(
        np.expm1,
        lambda u, h: anchored(lambda: h + 1, np.exp(u)),
        lambda mp, u: mp.expm1(u),
        is_method=True,
    ),
    Rule(
        np.log,
        lambda u, h: 1 / u,
        lambda mp, u: mp.log(u),
        (POSITIVE,),
        complex_cut=NEGATIVE_AXIS,
        is_method=True,
        exact=rational.log,
        centres=_never_flat,
    ),
    Rule(
        np.log2,
        lambda u, h: 1 / _log_of(2, u) / u,
        lambda mp, u: mp.log(u, 2),
        (POSITIVE,),
        complex_cut=NEGATIVE_AXIS,
        is_method=True,
        centres=_never_flat,
    ),
    Rule(
        np.log10,
        lambda u, h: 1 / _log_of(10, u) / u,
        lambda mp, u: mp.log10(u),
        (POSITIVE,),
        complex_cut=NEGATIVE_AXIS,
        is_method=True,
        centres=_never_flat,
    ),
    Rule(
        np.log1p,
        lambda u, h: 1 / (1 + u),
        lambda mp, u: mp.log1p(u),
        ((-1, math.inf),),
        complex_cut=ComplexCut(np.imag, lambda z: z.real < -1),
        is_method=True,
        centres=_never_flat,
    ),
    Rule(
        np.logaddexp,
        lambda a, b, h: _shares(a - b),
        lambda mp, a, b: max(a, b) + mp.log1p(mp.exp(-abs(a - b))),
        in_lanes=_log_of_total,
        fixed_by=_fixes_total,
        centres=lambda a, b: (a - b,),
    ),
    Rule(
        np.logaddexp2,
        lambda a, b, h: _shares((a - b) * _log_of(2, a)),
        lambda mp, a, b: max(a, b) + mp.log1p(mp.power(2, -abs(a - b))) / mp.log(2),
        fixed_by=_fixes_total,
        centres=lambda a, b: (a - b,),
    ),
    Rule(
        np.sin, lambda u, h: np.cos(u), lambda mp, u: mp.sin(u), is_method=True, centres=_never_flat
    ),
    Rule(
        np.cos,
        lambda u, h: -np.sin(u),
        lambda mp, u: mp.cos(u),
        is_method=True,
        centres=_never_flat,
    ),
    Rule(
        np.tan,
        lambda u, h: anchored(lambda: 1 + h * h, (1 / np.cos(u)) ** 2),
        lambda mp, u: mp.tan(u),
        is_method=True,
        centres=_never_flat,
    ),
    Rule(np.sinh, lambda u, h: np.cosh(u), lambda mp, u: mp.sinh(u), is_method=True),
    Rule(np.cosh, lambda u, h: np.sinh(u), lambda mp, u: mp.cosh(u), is_method=True),
    Rule(
        np.tanh,
        lambda u, h: anchored(lambda: 1 - h * h, (1 / np.cosh(u)) ** 2),
        lambda mp, u: mp.tanh(u),
        is_method=True,
    ),
    Rule(
        np.arcsin,
        lambda u, h: 1 / _root_near(_one_minus_square(u), h, np.cos),
        lambda mp, u: mp.asin(u),
        _UNIT,
        complex_cut=_BEYOND_ONE,
        is_method=True,
        fold=lambda u, h: np.cos(h),
        centres=_never_flat,
    ),
    Rule(
        np.arccos,
        lambda u, h: -1 / _root_near(_one_minus_square(u), h, np.sin),
        lambda mp, u: mp.acos(u),
        _UNIT,
        complex_cut=_BEYOND_ONE,
        is_method=True,
        fold=lambda u, h: np.sin(h),
        centres=_never_flat,
    ),
    Rule(np.arctan, _arctan_slope, lambda mp, u: mp.atan(u), complex_cut=_BEYOND_I, is_method=True),
    Rule(
        np.arcsinh, _arcsinh_slope, lambda mp, u: mp.asinh(u), complex_cut=_BEYOND_I, is_method=True
    ),
    Rule(
        np.arccosh,
        _arccosh_slope,
        lambda mp, u: mp.acosh(u),
        ((1, math.inf),),
        complex_cut=ComplexCut(np.imag, lambda z: z.real < 1),
        is_method=True,
        fold=lambda u, h: h,
        centres=_never_flat,
    ),
    Rule(
        np.arctanh,
        lambda u, h: 1 / _one_minus_square(u),
        lambda mp, u: mp.atanh(u),
        _UNIT,
        complex_cut=_BEYOND_ONE,
        is_method=True,
    ),
    Rule(
        np.arctan2,
        _arctan2_slopes,
        lambda mp, y, x: mp.atan2(y, x),
        recurrence=_arctan2_series,
        cut=lambda y, x, h: (y, x < 0),
        fixed_by=_fixes_angle,
        is_method=True,
        exact=rational.angle,
        fold=lambda y, x, h: np.hypot(y, x),
        centres=_never_flat,
    ),
    Rule(
        np.fmod,
        lambda a, b, h: (1, -whole_quotient(a, b, h)),
        lambda mp, a, b: mp.sign(a) * (abs(a) if abs(a) < abs(b) else abs(a) % abs(b)),
        ((0, 1), (1, math.inf)),
        cut=lambda a, b, h: (h, a != 0),
        is_method=True,
        exact=lambda a, b: a - math.trunc(a / b) * b if b else math.nan,
    ),
    Rule(
        np.hypot,
        lambda a, b, h: (a / h, b / h),
        lambda mp, a, b: mp.hypot(a, b),
        recurrence=_hypot_series,
        fixed_by=_fixes_length,
        is_method=True,
        exact=lambda a, b: rational.power(a * a + b * b, HALF),
        fold=lambda a, b, h: h,
        centres=_never_flat,
    ),
    Rule(
        np.absolute,
        lambda u, h: (constant_part(u) >= 0) * 2.0 - 1,
        lambda mp, u: abs(u),
        pieces=Pieces(
            lambda u: (u, 0),
            lambda u: (u, -u),
            smooth_if_definite=True,
            complex_form=lambda z: np.hypot(z.real, z.imag),
        ),
        aliases=(np.fabs,),
        exact=abs,
    ),
    Rule(
        np.sign,
        lambda u, h: 0,
        lambda mp, u: mp.sign(u),
        pieces=Pieces(lambda u: (u, 0), lambda u: (1, -1, 0), complex_form=_phase),
        exact=lambda u: (u > 0) - (u < 0),
    ),
    Rule(
        np.maximum,
        lambda a, b, h: _larger_slopes(a, b),
        lambda mp, a, b: max(a, b),
        pieces=Pieces(lambda a, b: (a, b), lambda a, b: (a, b)),
        exact=max,
    ),
    Rule(
        np.minimum,
        lambda a, b, h: _larger_slopes(-a, -b),
        lambda mp, a, b: min(a, b),
        pieces=Pieces(lambda a, b: (b, a), lambda a, b: (a, b)),
        exact=min,
    ),
    _step_function(np.floor, lambda mp, u: mp.floor(u), _is_whole, exact=math.floor),
    _step_function(np.ceil, lambda mp, u: mp.ceil(u), _is_whole, exact=math.ceil),
    _step_function(
        np.trunc,
        lambda mp, u: mp.sign(u) * mp.floor(abs(u)),
        lambda u: _is_whole(u) & (u != 0),
        exact=math.trunc,
    ),
    _step_function(
        np.rint,
        lambda mp, u: mp.nint(u),
        lambda u: 2 * (abs(u) % 1) == 1,
        exact=round,
        is_method=True,
    ),
]

RULES: dict[Any, Rule] = {rule.function: rule for rule in _TABLE}
_BY_ANY_NAME = RULES | {alias: rule for rule in _TABLE for alias in rule.aliases}


def _special_rules() -> dict[Any, Rule]:
    """The rest of the table. Its first use imports SciPy."""
    rules: dict[Any, Rule] = providers.one("special rules").RULES
    return rules


def all_rules() -> dict[Any, Rule]:
    """The whole table, with the special functions."""
    return RULES | _special_rules()


def find_rule(function: Any) -> Rule | None:
    """The rule for a ufunc or a `Function`, if there is one."""
    rule = _BY_ANY_NAME.get(function) or getattr(function, "rule", None)
    if rule is not None or getattr(np, getattr(function, "__name__", ""), None) is function:
        return rule
    return _special_rules().get(function) if "scipy.special" in sys.modules else None


def named_function(name: str) -> Any:
    """The function of the table with this name."""
    return next(function for function, rule in all_rules().items() if rule.name == name)
