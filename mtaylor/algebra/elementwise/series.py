"""A function that is known by its univariate series, applied by Horner's rule."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.elementwise.exact_values import evaluate, object_series
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.domain_reports import report_irregular
from mtaylor.algebra.polys.storage import Array, Data, Group
from mtaylor.algebra.rules.rule import Rule
from mtaylor.errors import UnsupportedError
from mtaylor.kernel.ring import Ring


def without_value(ring: Ring, u: Data) -> Data:
    """u - u₀, also where u₀ is not finite."""
    values = storage.values(ring, u)
    if storage.is_finite(values).all():
        return ring.kernel.subtract(u, storage.constants(ring, values, by_lane=True))
    return with_values(ring, u, np.zeros(1, int))


def with_values(ring: Ring, u: Data, values: Array) -> Data:
    """u with other values, of shape (*shape, lanes or 1)."""
    flat = np.broadcast_to(values, (*storage.shape_of(u), ring.width)).reshape(-1, ring.width)
    parts = list(storage.groups(ring, u))
    for places, group in parts:
        group.coefficients[..., 0] = flat[places]
    return storage.assemble(ring, storage.shape_of(u), parts)


def _stored_zeros(ring: Ring, u: Data, order: int) -> Data:
    """Zero, with every term up to `order` stored for the variables of u."""

    def zeros(group: Group) -> Group:
        degree = order if group.degree else 0
        size = ring.monomials.local(group.support).size(degree)
        return Group(group.support, degree, np.zeros((len(group.coefficients), 1, size), int))

    return storage.transform(ring, u, ring, zeros)


def compose_series(ring: Ring, u: Data, series: Array) -> Data:
    """Σ series[..., k] (u - u₀)^k, for `series` of shape (*shape, lanes or 1, order + 1).

    The step that adds term k is needed only to the order less k. From the first term that is
    not finite on, the result is NaN; the degrees below it stay right.
    """
    kernel, order = ring.kernel, series.shape[-1] - 1
    exists = np.logical_and.accumulate(storage.is_finite(series), axis=-1)
    terms = np.moveaxis(np.where(exists, series, 0), -1, 0)
    offset = without_value(ring, u)
    constants = storage.constants(ring, terms, by_lane=True)
    result = constants[order]
    for k in reversed(range(order)):
        result = kernel.add(kernel.multiply(offset, result, order - k), constants[k])
    if order and (terms[order] == 0).all(axis=-1).any():
        # The kernel drops a product with 0, but a series that ends in zeros is no polynomial.
        result = kernel.add(result, _stored_zeros(ring, offset, order))
    if exists.all():
        return result
    result, lanes = storage.as_array(result), (*storage.shape_of(result), ring.width)
    known, value = (
        np.broadcast_to(exists.sum(axis=-1), lanes),
        np.broadcast_to(series[..., 0], lanes),
    )
    for index in map(tuple, np.argwhere((known <= order).any(axis=-1))):
        support, degree = result[index].support, result[index].degree
        dense = storage.to_dense(ring, result[index], degree, support)
        dense[storage.degrees(ring.monomials.local(support), degree) >= known[index][:, None]] = (
            np.nan
        )
        dense[:, 0] = value[index]
        result[index] = storage.from_dense(ring, dense, degree, support)
    return result[()]


def compose_wide_series(ring: Ring, u: Data, series: Array) -> Data:
    """`compose_series` for a series of a wider type, whose terms may be out of the ring's range.

    The result may be in range all the same, so the variable is scaled to level the terms.
    """
    if ring.dtype == object:
        return compose_series(ring, u, series)
    sizes, limits, k = abs(series), np.finfo(ring.dtype), np.arange(series.shape[-1])
    usable = np.isfinite(sizes) & (sizes > 0)
    if (usable & ((sizes > limits.max) | (sizes < limits.tiny)))[..., 1:].any():
        exponents = np.frexp(np.where(usable, sizes, 1))[1]
        last = np.maximum((usable * k).max(axis=-1, keepdims=True), 1)
        shift = (exponents[..., :1] - np.take_along_axis(exponents, last, -1)) // last
        shift = np.clip(shift, limits.minexp + 2, -limits.minexp - 2)
        factor = storage.constants(ring, np.ldexp(np.longdouble(1), -shift[..., 0]), by_lane=True)
        u = ring.kernel.multiply(without_value(ring, u), factor)
        series = series * np.ldexp(np.longdouble(1), shift * k)
    return compose_series(ring, u, series.astype(ring.dtype))


def _parameter(ring: Ring, rule: Rule, given: Any) -> Array:
    """The values of an argument that must be a real constant."""
    if storage.extent(ring, given)[1] and any(
        (group.coefficients[..., 1:] != 0).any() for _, group in storage.groups(ring, given)
    ):
        raise UnsupportedError(
            f"{rule.name} can be differentiated in its last argument only; its parameters must "
            "be constant. Pass a plain number, or t.value if its derivatives do not matter."
        )
    values = storage.values(ring, given)
    if values.dtype.kind == "c" and values.imag.any():
        raise UnsupportedError(f"The parameters of {rule.name} must be real.")
    return values.real


@np.errstate(all="ignore")
def series_at(ring: Ring, rule: Rule, values: Sequence[Array], order: int) -> Array:
    """The series of a rule about the values of its arguments: (*shape, lanes or 1, order + 1)."""
    assert rule.series is not None
    values = np.broadcast_arrays(*(x[..., :1] if ring.shared_values else x for x in values))
    # Recurrences start from values, so those are found in no less than float64.
    flat = [x.ravel().astype(np.result_type(x, np.float64)) for x in values]
    value = evaluate(rule.function, *flat)
    series = value[:, None]
    if order:
        method = object_series(rule) if ring.dtype == object else rule.series
        series = np.hstack([series, method(*flat, value, order)[:, 1:]])
    return series.reshape(*values[0].shape, order + 1)


def apply_series(ring: Ring, rule: Rule, *operands: Any) -> Data:
    """A rule that has a `series`, on unified operands."""
    u = storage.polynomials(ring, operands[-1])
    values = [*(_parameter(ring, rule, x) for x in operands[:-1]), storage.values(ring, u)]
    series = series_at(
        ring, rule, values, ring.monomials.order if storage.extent(ring, u)[1] else 0
    )
    with np.errstate(all="ignore"):
        result = compose_wide_series(ring, u, series)
    report_irregular(rule.function, ring, result, operands)
    return result
