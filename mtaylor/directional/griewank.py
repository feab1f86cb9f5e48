"""The scheme of Griewank, Utke and Walther: the directions are the exponents j of top degree d.

With P the homogeneous part of degree r = |i|, the coefficient of xⁱ is

    Σ_{k ≤ i} (-1)^|i - k| C(i, k) P(k) / i!,    P(k) = (|k| / d)^r Σ_j C(d k / |k|, j) P(j).

Both sums are taken in extended precision, so that the error is the scheme's own.
"""

import numpy as np

from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.storage import Array
from mtaylor.space.cache import cached
from mtaylor.space.monomials import Monomials


def table_bytes(inside: Monomials) -> float:
    """The memory that the matrix of the inner sum needs while it is built."""
    return 32.0 * inside.size(inside.order) * inside.count(inside.order)


def _lagrange(inside: Monomials) -> Array:
    """C(d k / |k|, j), for each k of the corner and each direction j."""
    d = inside.order
    k = inside.exponents(d)
    on_face = d * k.astype(np.longdouble) / np.maximum(k.sum(axis=1), 1)[:, None]
    matrix = np.ones((len(k), inside.count(d)), np.longdouble)
    for upper, lower in zip(on_face.T, k[inside.block(d)].T, strict=True):
        ratios = (upper[:, None] - np.arange(d)) / np.arange(1, d + 1)
        matrix *= np.cumprod(np.insert(ratios, 0, 1, axis=1), axis=1)[:, lower]
    return matrix


def solve(inside: Monomials, series: Array) -> Array:
    """The corner (N, columns) from `series` of shape (order + 1, directions, columns)."""
    d = inside.order
    if not d:
        return series[0].copy()
    matrix = cached(("griewank", inside.serial), lambda: _lagrange(inside))
    degrees, exponents = storage.degrees(inside, d), inside.exponents(d - 1)
    shrink = (degrees.astype(np.longdouble) / d) ** np.arange(d + 1)[:, None]
    values = (matrix @ series) * shrink[..., None]
    for variable in range(inside.n):
        raised = inside.places_times(inside, (variable,), d - 1)
        for level in range(d):
            lower = np.flatnonzero(exponents[:, variable] >= level)
            values[:, raised[lower]] = (values[:, raised[lower]] - values[:, lower]) / (level + 1)
    corner: Array = values[degrees, np.arange(len(degrees))].astype(series.dtype)
    return corner
