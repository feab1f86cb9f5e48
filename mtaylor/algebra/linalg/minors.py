"""Determinants without division, of `Numeric` stacks. They are right at any rank."""

import functools
import itertools
from typing import Any

import numpy as np

from mtaylor.algebra.linalg.matrices import diagonal
from mtaylor.space.monomials import Indices

MAX_LAPLACE = 10  # rows; the expansion takes n·2ⁿ⁻¹ products


@functools.cache
def _subsets(n: int, k: int) -> tuple[Indices, Indices]:
    """Each set of k columns, and for each of its members the number of the set without it."""
    smaller = {s: i for i, s in enumerate(itertools.combinations(range(n), k - 1))}
    sets = list(itertools.combinations(range(n), k))
    return np.array(sets), np.array([[smaller[s[:j] + s[j + 1 :]] for j in range(k)] for s in sets])


def _by_laplace(a: Any) -> Any:
    """Expand along each row in turn, and compute each minor once."""
    n, minors = a.shape[-1], a[..., 0, :]
    for k in range(2, n + 1):
        columns, without = _subsets(n, k)
        signed = a[..., k - 1, columns] * (-1) ** np.arange(k - 1, 2 * k - 1)
        minors = a._inner(signed, minors[..., without])
    return minors[..., 0].copy()


def _by_bird(a: Any) -> Any:
    """Bird's iteration X ← μ(X) A, in n⁴ products. Its terms cancel more than Laplace's.

    μ keeps the strict upper triangle, and puts on the diagonal minus the sum of what lies below.
    """
    n, x = a.shape[-1], a
    lower = np.tri(n, dtype=bool)
    for _ in range(n - 1):
        sums = diagonal(x) @ -np.tri(n, k=-1, dtype=int)
        x = np.where(lower, np.where(lower.T, sums[..., None], 0), x) @ a
    return x[..., 0, 0] * (-1) ** (n - 1)


def determinant(a: Any) -> Any:
    n = a.shape[-1]
    if not n:
        return np.ones(a.shape[:-2], like=a)
    return _by_laplace(a) if n <= MAX_LAPLACE else _by_bird(a)


def cofactors(a: Any) -> Any:
    """The derivatives of the determinant with respect to the entries."""
    n = a.shape[-1]
    others = np.nonzero(~np.eye(n, dtype=bool))[1].reshape(n, n - 1)
    minors = determinant(a[..., others[:, None, :, None], others[None, :, None, :]])
    return minors * (-1) ** np.add.outer(np.arange(n), np.arange(n))
