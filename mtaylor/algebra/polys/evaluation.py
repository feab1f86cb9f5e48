"""Polynomials at offsets from their expansion point.

The variables are split in two. With a for the monomials of the first part and b for those of the
second, p = Σ a (Σ c[a, b] b). The inner sums are one matrix product for each degree of a, and
only the few monomials of each part are ever formed.
"""

import math
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.space.cache import cached
from mtaylor.space.monomials import Indices, Monomials, plain

_CHUNK = 2**18  # numbers held at once, so that they stay in the cache
_FEW = 32  # offsets; fewer do not repay rearranging the coefficients


def monomial_values(monomials: Monomials, degree: int, points: Any) -> Any:
    """The monomials up to `degree` at `points` of shape (n, m) and any array type: (size, m)."""
    blocks = [np.ones_like(points, shape=(1, points.shape[1]))]
    for level in monomials.levels(degree):
        blocks.append(blocks[-1][level.parent] * points[level.last])
    return np.concatenate(blocks)


def evaluate(monomials: Monomials, degree: int, coefficients: Array, offsets: Array) -> Array:
    """Coefficients (count, size) up to `degree` at offsets (m, n): an array (m, count)."""
    dtype = np.result_type(coefficients.dtype, offsets.dtype)
    coefficients, points = coefficients.astype(dtype, copy=False), offsets.T.astype(dtype, "C")
    result = np.empty((len(offsets), len(coefficients)), dtype)
    if monomials.plain and len(offsets) >= _FEW and degree and result.size:
        _in_two_parts(degree, coefficients, points, result)
        return result
    step = max(1, _CHUNK // coefficients.shape[1])
    for first in range(0, len(offsets), step):
        values = monomial_values(monomials, degree, points[:, first : first + step])
        result[first : first + step] = (coefficients @ values).T
    return result


def _runs(n: int, degree: int) -> list[tuple[slice, int, slice]]:
    """(to, v, from): the monomials that start with variable v are v times a run of lower ones."""
    runs, end = [], 1
    for d in range(degree):
        lower_end = end
        for v in range(n):
            length = math.comb(n - v + d - 1, d)
            runs.append((slice(end, end + length), v, slice(lower_end - length, lower_end)))
            end += length
    return runs


def _pair_places(n: int, split: int, degree: int) -> list[Indices]:
    """For each degree of the first part, the place of each product a·b."""
    whole, second = plain(n, degree), list(plain(n - split, degree).words(degree))

    def places(a: Indices, b: Indices) -> Indices:
        words = np.hstack([np.repeat(a, len(b), axis=0), np.tile(b + split, (len(a), 1))])
        return whole.rank(words).reshape(len(a), len(b))

    first = plain(split, degree).words(degree) if split else [second[0]]
    return [
        np.hstack([places(a, b) for b in second[: degree - d + 1]]) for d, a in enumerate(first)
    ]


def _in_two_parts(degree: int, coefficients: Array, points: Array, result: Array) -> None:
    n, (m, count) = len(points), result.shape

    def rows(split: int) -> int:
        """The numbers that are formed for each offset."""
        return math.comb(split + degree, split) * (1 + count) + math.comb(
            n - split + degree, degree
        )

    split = min(range(n // 2 + 1), key=rows)
    places = cached(("pair places", n, split, degree), lambda: _pair_places(n, split, degree))
    matrices = [coefficients.T[p].transpose(0, 2, 1).reshape(-1, p.shape[1]) for p in places]
    parts = [(points[:split], _runs(split, degree)), (points[split:], _runs(n - split, degree))]
    step = min(m, max(_FEW, _CHUNK // rows(split) // 8 * 8))
    a, b = (np.ones((math.comb(len(x) + degree, degree), step), result.dtype) for x, _ in parts)
    sums = np.empty((len(a) * count, step), result.dtype)
    blocks = np.split(sums, np.cumsum([len(matrix) for matrix in matrices[:-1]], dtype=int))
    products = [
        [(values[lower], v, values[to]) for to, v, lower in runs]
        for values, (_, runs) in zip((a, b), parts, strict=True)
    ]
    for first in range(0, m, step):
        chunk = slice(min(first, m - step), first + step)  # the last one overlaps
        for (x, _), steps in zip(parts, products, strict=True):
            variables = list(x[:, chunk])
            for lower_values, v, out in steps:
                np.multiply(lower_values, variables[v], out)
        for matrix, block in zip(matrices, blocks, strict=True):
            np.matmul(matrix, b[: matrix.shape[1]], block)
        result[chunk] = np.einsum("acm,am->cm", sums.reshape(len(a), count, step), a).T
