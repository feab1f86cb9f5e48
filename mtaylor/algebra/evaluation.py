"""Polynomials at offsets from their expansion point."""

import numpy as np

from mtaylor.algebra.storage import Array
from mtaylor.space.monomials import Monomials

_CHUNK = 2**16  # monomial values held at once


def evaluate(monomials: Monomials, degree: int, coefficients: Array, offsets: Array) -> Array:
    """Coefficients (count, size) up to `degree` at offsets (m, n): an array (m, count)."""
    dtype = np.result_type(coefficients.dtype, offsets.dtype)
    size, levels = coefficients.shape[1], monomials.levels(degree)
    result = np.empty((len(offsets), len(coefficients)), dtype)
    step = max(1, _CHUNK // size)
    for first in range(0, len(offsets), step):
        points = offsets[first : first + step].T.astype(dtype)
        blocks = [np.ones((1, points.shape[1]), dtype)]
        for level in levels:
            blocks.append(blocks[-1][level.parent] * points[level.last])
        result[first : first + step] = (coefficients @ np.concatenate(blocks)).T
    return result
