"""base ** exponent.

=============================== ================================================================
constant integer, 0 or more     Repeated squaring: exact at a zero or negative base.
other constant p                The recurrence u E(h) = p h E(u). A negative base needs an integer.
zero base, of lowest degree m   Terms of degree below m·p are 0; the others do not exist.
value under- or overflows       The binomial series, whose higher terms may well be in range.
exponent that varies            The recurrence in the rule table.
=============================== ================================================================
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.elementwise.programs import Program, keep_constants, make_program, program_for
from mtaylor.algebra.elementwise.series import compose_series
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.promotion import KernelCall, broadcast_shape, call, perform
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.algebra.rules.formula import FormulaNode, anchored, power_series
from mtaylor.kernel.numpy_numbers import entrywise
from mtaylor.kernel.ring import Ring

_MAX_SQUARING = 2**20


def _by_squaring(u: Any, exponent: int) -> FormulaNode:
    if exponent == 1:
        return u
    half = _by_squaring(u, exponent // 2)
    node: FormulaNode = anchored(
        lambda: half * half * u if exponent % 2 else half * half, np.power(u, exponent)
    )
    return node


def _by_recurrence(u: Any, p: Any) -> Any:
    return anchored(lambda: power_series(u, p), np.power(u, p))


def _is_whole(exponent: Any) -> bool:
    return bool(
        exponent.imag == 0 and 1 <= exponent.real <= _MAX_SQUARING and exponent.real % 1 == 0
    )


def route_of(exponent: Any) -> Any:
    """One plain exponent, or "constant" if it has no formula of its own."""
    return exponent if exponent in (0, 0.5) or _is_whole(exponent) else "constant"


def formula_for(route: Any) -> Callable[[Any, Any], Any]:
    """The formula of (base, exponent) for "varying" or for what `route_of` gives, other than 0."""
    if isinstance(route, str):
        return np.power if route == "varying" else _by_recurrence
    formulas = {0.5: lambda u, _: np.sqrt(u), 1: lambda u, _: u * 1, 2: lambda u, _: u * u}
    return formulas.get(route) or (lambda u, _: _by_squaring(u, int(route.real)))


@functools.lru_cache(maxsize=256)
def _integer_program(kernel: Any, exponent: int) -> Program:
    return make_program(kernel, np.power, formula_for(exponent))


@functools.cache
def _constant_program(kernel: Any, real_only: bool = False) -> Program:
    return make_program(
        kernel, np.power, _by_recurrence, _repair, watch_underflow=True, real_only=real_only
    )


@functools.cache
def _varying_program(kernel: Any) -> Program:
    return make_program(kernel, np.power, np.power, _repair)


def power_call(kernel: Any, exponent: Any, real_only: bool = False) -> KernelCall:
    """The call that raises its operand to one plain number other than 0."""
    if exponent == 2:
        return kernel.multiply, ..., ...
    if exponent == 1:
        return kernel.add, ...
    if exponent == 0.5:
        return program_for(kernel, np.sqrt, real_only), ...
    if _is_whole(exponent):
        return _integer_program(kernel, int(exponent.real)), ..., exponent
    return _constant_program(kernel, real_only), ..., exponent


def power(ring: Ring, base: Any, exponent: Any) -> Data:
    """The power for any unified operands."""
    shape = broadcast_shape(base, exponent)
    if 0 in shape:
        return np.empty(shape, object)
    base = storage.polynomials(ring, base)
    if not isinstance(exponent, np.ndarray):
        return _power_of(ring, base, _route(ring, exponent), exponent)
    routes: dict[Any, list[int]] = {}
    exponents = np.broadcast_to(exponent, shape).ravel()
    for i, entry in enumerate(exponents):
        route = _route(ring, entry)
        has_own = isinstance(route, str) or (0 <= route.real < math.inf and route.real % 1 == 0)
        routes.setdefault(route if has_own else "constant", []).append(i)
    bases = np.broadcast_to(storage.as_array(base), shape)
    if len(routes) == 1:
        return _power_of(ring, bases, next(iter(routes)), exponent)
    # Entries of other routes are replaced by 1, so that a warning names the true position.
    result, one = np.empty(shape, object), storage.as_array(storage.constants(ring, 1))
    for route, places in routes.items():
        chosen = np.zeros(shape, bool)
        chosen.flat[places] = True
        filler = one if storage.is_polynomial(exponent, ring) else 1
        part = _power_of(
            ring, np.where(chosen, bases, one), route, np.where(chosen, exponent, filler)
        )
        result[chosen] = part[chosen]
    return result


def _route(ring: Ring, exponent: Any) -> Any:
    """One exponent as a number, "constant" if it differs between lanes, or "varying"."""
    if not isinstance(exponent, ring.kernel.Poly):
        return exponent
    if exponent.degree:
        return "varying"
    by_lane = storage.values(ring, exponent)
    return by_lane[0] if (by_lane == by_lane[0]).all() else "constant"


def _power_of(ring: Ring, base: Data, route: Any, exponent: Any) -> Data:
    if route == "varying":
        result = call(_varying_program(ring.kernel), base, exponent)
        return keep_constants(np.power, ring, result, (base, exponent))
    if route == "constant":
        return call(_constant_program(ring.kernel), base, exponent)
    if route == 0:
        return storage.constants(ring, np.ones(storage.shape_of(base), int))
    return perform(power_call(ring.kernel, route), base)


def _repair(ring: Ring, result: Data, base: Any, exponent: Any) -> Data:
    """Put in the coefficients that exist although the recurrence cannot reach them."""
    result = storage.as_array(result)
    bases = np.broadcast_to(storage.as_array(storage.polynomials(ring, base)), result.shape)
    exponents = np.broadcast_to(storage.as_array(storage.polynomials(ring, exponent)), result.shape)
    u0, p0, h0 = (storage.values(ring, x) for x in (bases, exponents, result))
    with np.errstate(all="ignore"):
        zero = (u0 == 0) & (_real(p0) > 0)
        tiny = np.finfo(ring.dtype).tiny if ring.dtype.kind in "fc" else 0
        lost = (u0 != 0) & storage.is_finite(u0) & ((abs(h0) < tiny) | (abs(h0) == math.inf))
        for index in map(tuple, np.argwhere((zero | lost).any(axis=-1))):
            support, degree = result[index].support, result[index].degree
            dense = storage.to_dense(ring, result[index], degree, support)
            if zero[index].any():
                at_zero = _at_zero(ring, bases[index], p0[index], support, degree)
                dense[zero[index], 1:] = at_zero[zero[index], 1:]
            if lost[index].any() and not exponents[index].degree:
                series = _binomial_series(u0[index], p0[index], degree)
                summed = compose_series(ring, bases[index], series)
                dense[lost[index]] = storage.to_dense(ring, summed, degree, support)[lost[index]]
            result[index] = storage.from_dense(ring, dense, degree, support)
    return result[()]


def _real(numbers: Array) -> Array:
    return entrywise(np.real, numbers) if numbers.dtype == object else numbers.real


def _at_zero(ring: Ring, base: Data, p: Array, support: tuple[int, ...], degree: int) -> Array:
    """For a base whose value is 0: in each lane, 0 for the terms that exist and NaN for others."""
    dense = storage.to_dense(ring, base, degree, support)
    local = ring.monomials.local(support)
    degrees = storage.degrees(local, degree)
    # A term that does not exist may stand for a fractional power just above the degree before.
    bounds = np.where(storage.is_finite(dense), degrees, degrees - 1)
    lowest = np.where(dense != 0, bounds, degree + 1 if base.degree else math.inf).min(axis=-1)
    p = _real(p)[:, None]
    exists = degrees < lowest[:, None] * p
    if support and not local.plain:
        # A root brings the terms that a cap has dropped down among those that are kept.
        exponents = local.exponents(degree)
        for group, bound in local.limits:
            exists &= (p >= 1) | (degrees < (bound + 1) * p) | ~exponents[:, group].any(axis=1)
    return np.where(exists, 0, np.nan)


def _binomial_series(u0: Array, p: Array, order: int) -> Array:
    k = np.arange(order + 1)
    ratios = (p[:, None] - k[:-1]) / k[1:]
    binomials = np.cumprod(np.hstack([np.ones_like(u0)[:, None], ratios]), axis=1)
    return np.asarray(binomials * u0[:, None] ** (p[:, None] - k))
