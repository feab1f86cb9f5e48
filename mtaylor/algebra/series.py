"""A function that is known by its univariate series, applied by Horner's rule."""

import numpy as np

from mtaylor.algebra import storage
from mtaylor.algebra.storage import Array, Data
from mtaylor.kernel.ring import Ring


def compose_series(ring: Ring, u: Data, series: Array) -> Data:
    """Σ series[..., k] (u - u₀)^k, for `series` of shape (*shape, lanes or 1, order + 1).

    The step that adds term k is needed only to the order less k. From the first term that is
    not finite on, the result is NaN; the degrees below it stay right.
    """
    kernel, order = ring.kernel, series.shape[-1] - 1
    exists = np.logical_and.accumulate(storage.is_finite(series), axis=-1)
    terms = np.moveaxis(np.where(exists, series, 0), -1, 0)
    offset = kernel.subtract(u, storage.constants(ring, storage.values(ring, u), by_lane=True))
    result = storage.constants(ring, terms[order], by_lane=True)
    for k in reversed(range(order)):
        term = storage.constants(ring, terms[k], by_lane=True)
        result = kernel.add(kernel.multiply(offset, result, order - k), term)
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
        dense[
            storage.degrees(ring.monomials.local(len(support)), degree) >= known[index][:, None]
        ] = np.nan
        dense[:, 0] = value[index]
        result[index] = storage.from_dense(ring, dense, degree, support)
    return result[()]
