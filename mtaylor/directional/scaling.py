"""Finds the units in which no variable's terms drown in the rounding of the others'.

Interpolation errs by the same amount in every coefficient of a degree. With directions scaled by
s, the error of the coefficient of xᵅ is that amount over sᵅ. So each scale gives an estimate of the
whole corner, and each coefficient is taken from the estimate that knows it best.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.polys.evaluation import monomial_values
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dtypes import read_numbers
from mtaylor.directional.accuracy import by_degree, spread
from mtaylor.errors import InputError
from mtaylor.space.cache import cached
from mtaylor.space.monomials import Monomials

_MARGIN = 30  # a coefficient counts as seen if it is this many times its error
_ACROSS_DEGREES = 1e-4  # the weight of comparing different degrees, where nothing else decides
_AGAINST_ONE = 1e-8  # and of comparing with 1, where even that does not
_SAMPLE = 4096
_LOG_RANGE = 600  # of sᵅ, so that it stays finite


class Known(NamedTuple):
    """Coefficients and their errors, both of shape (N, columns), in the user's units."""

    corner: Array
    error: Array

    def merged(self, other: "Known") -> "Known":
        """The better of each coefficient. One that does not exist stays so.

        A zero does not replace one that was seen: it may come from an underflow along the way.
        """
        better = (other.error < self.error) & np.isfinite(self.corner) & np.isfinite(other.corner)
        better &= (other.corner != 0) | ~self.seen()
        return Known(*(np.where(better, b, a) for a, b in zip(self, other, strict=True)))

    def seen(self) -> Array:
        """Which coefficients stand clear of their errors. Values say nothing about scales."""
        sizes = abs(self.corner)
        seen: Array = (sizes / _MARGIN > self.error) & (sizes < np.inf)
        seen[0] = False
        return seen

    def loss(self, inside: Monomials, scale: Array | None, seen: Array | None = None) -> Array:
        """By degree, the largest error over the largest coefficient, in the units `scale`."""
        sizes, error = abs(self.corner), self.error
        if seen is not None:
            sizes = np.where(seen, sizes, 0)
        if scale is not None:
            weights = monomial_values(inside, inside.order, scale[:, None])
            sizes, error = sizes * weights, error * weights
        largest = by_degree(np.maximum, inside, sizes)
        return np.where(largest > 0, by_degree(np.maximum, inside, error) / largest, 0)


def read_scale(scale: Any, shape: tuple[int, ...]) -> Array:
    """A ``scale=`` argument, broadcast to the shape of the point."""
    found = read_numbers(scale, "scale", float)
    if not (np.isfinite(found) & (found > 0)).all():
        raise InputError(f"scale must be positive and finite: a typical step; got {scale!r}.")
    try:
        return np.broadcast_to(found, shape)
    except ValueError:
        raise InputError(
            f"scale must be one number, or have the point's shape {shape}; got {found.shape}."
        ) from None


def centred(scale: Array, order: int, dtype: Any) -> Array:
    """A user's scale, brought to where its powers neither overflow nor vanish in `dtype`.

    Only its ratios bear on accuracy, and a common power of 2 changes no digit.
    """
    logs = np.log2(scale)
    middle = np.round((logs.min() + logs.max()) / 2)
    bound = 2.0 ** (min(np.finfo(dtype).maxexp, 1024) / 2 / max(order, 1))
    return np.asarray(np.clip(np.ldexp(scale, -int(middle)), 1 / bound, bound))


def _tables(inside: Monomials) -> tuple[Array, Array]:
    """The exponents, and the logarithm of each monomial's multinomial coefficient."""

    def build() -> tuple[Array, Array]:
        exponents = inside.exponents(inside.order)
        logs = np.array([math.lgamma(k + 1) for k in range(inside.order + 1)])
        return exponents.astype(float), spread(inside, logs) - logs[exponents].sum(axis=1)

    return cached(("fit", inside.serial), build)


def unseen_variables(inside: Monomials, seen: Array) -> Array:
    """The variables that are in no coefficient that was seen."""
    if seen[inside.block(1)].any(axis=1).all():
        return np.arange(0)
    return np.flatnonzero(seen.any(axis=1) @ _tables(inside)[0] == 0)


def holding(inside: Monomials, variables: Array) -> Array:
    """Which monomials hold any of `variables`."""
    return np.asarray(_tables(inside)[0][:, variables].any(axis=1))


def _sample(rows: Array) -> Array:
    """Enough rows for a fit: all of low degree, where slow variables show, and some of the rest."""
    return np.concatenate([rows[:_SAMPLE], rows[_SAMPLE :: len(rows) // _SAMPLE | 1]])


def fit_scale(inside: Monomials, known: Known, seen: Array, scale: Array) -> Array:
    """The scale nearest to `scale` that makes the seen coefficients of each degree most alike.

    It is the least-squares solution of log(|c_α| / multinomial(α)) + α·log(s) = b, with a free b
    for each degree and column. A function of x₁/s₁ + ... + xₙ/sₙ fits exactly.
    """
    rows = _sample(np.flatnonzero(seen.any(axis=1)))
    exponents, multinomials = (table[rows] for table in _tables(inside))
    marks = seen[rows].astype(float)
    logs = np.log(np.where(seen[rows], abs(known.corner[rows]), 1)).astype(float, copy=False)
    logs -= multinomials[:, None]
    logs *= marks
    matrix = (exponents.T * marks.sum(axis=1)) @ exponents * (1 + _ACROSS_DEGREES + _AGAINST_ONE)
    right = logs.sum(axis=1) @ exponents * (1 + _ACROSS_DEGREES + _AGAINST_ONE)
    trace = np.trace(matrix)
    edges = np.searchsorted(rows, [inside.size(k) for k in range(inside.order + 1)])
    blocks = [slice(*pair) for pair in itertools.pairwise(edges)]
    sums = (
        np.stack([marks[block].sum(axis=0) for block in blocks]),
        np.stack([logs[block].sum(axis=0) for block in blocks]),
        np.stack([marks[block].T @ exponents[block] for block in blocks]),
    )
    for weight, (count, total, power) in (1, sums), (_ACROSS_DEGREES, [x.sum(0) for x in sums]):
        power = power.reshape(-1, inside.n)
        means = weight * power.T / np.maximum(count.ravel(), 1)
        matrix -= means @ power
        right -= means @ total.ravel()
    start = np.log(scale.astype(float))
    ridge = (1e-13 * trace + 1e-13) * np.eye(inside.n)
    found = start - np.linalg.solve(matrix + ridge, right + matrix @ start)
    bound = _LOG_RANGE / inside.order
    return np.asarray(np.exp(np.clip(found, -bound, bound)), scale.dtype)
