"""Gaussian elimination with complete pivoting on plain stacks, for any number type."""

from typing import NamedTuple

import numpy as np

from mtaylor.algebra.polys.storage import Array


class Diagonalised(NamedTuple):
    """``left @ a @ right`` is diagonal, and ``det(left) * det(right)`` is `sign`."""

    left: Array
    right: Array
    pivots: Array
    sign: Array
    sizes: Array  # of the pivots, each relative to the weight of its place


def diagonalise(a: Array, weights: Array | None = None) -> Diagonalised:
    """Eliminate, taking as each pivot the entry that is largest relative to its weight."""
    stack, n = a.shape[:-2], a.shape[-1]
    weights = np.broadcast_to(1 if weights is None else weights, a.shape).reshape(-1, n, n).copy()
    work = np.zeros((len(weights), 2 * n, 2 * n), a.dtype)  # [[a, left], [right, 0]]
    work[:, :n, :n] = a.reshape(-1, n, n)
    work[:, :n, n:] = work[:, n:, :n] = np.eye(n, dtype=int)
    each, sign, sizes = np.arange(len(work)), np.ones(len(work), np.int8), np.zeros((len(work), n))
    for k in range(n):
        relative = abs(work[:, k:n, k:n]) / weights[:, k:, k:]
        row, column = np.divmod(relative.reshape(len(work), -1).argmax(axis=1), n - k)
        sizes[:, k] = relative[each, row, column]
        sign[(row > 0) != (column > 0)] *= -1
        for x in (work, weights):
            x[each, k], x[each, k + row] = x[each, k + row], x[each, k]
            x[each, :, k], x[each, :, k + column] = x[each, :, k + column], x[each, :, k]
        pivot = work[:, k : k + 1, k : k + 1]
        pivot = np.where(pivot == 0, 1, pivot)
        below, beside = work[:, k + 1 : n, k : k + 1] / pivot, work[:, k : k + 1, k + 1 : n] / pivot
        work[:, k + 1 : n, k + 1 :] -= below * work[:, k : k + 1, k + 1 :]
        work[:, n:, k + 1 : n] -= work[:, n:, k : k + 1] * beside
    return Diagonalised(
        work[:, :n, n:].reshape(a.shape),
        work[:, n:, :n].reshape(a.shape),
        work[:, np.arange(n), np.arange(n)].reshape(*stack, n),
        sign.reshape(stack),
        sizes.reshape(*stack, n),
    )
