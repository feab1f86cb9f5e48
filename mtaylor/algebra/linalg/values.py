"""Factorisations of plain stacks: LAPACK's, or elimination for the types that it lacks."""

from typing import Any

import numpy as np

from mtaylor.algebra.elementwise.exact_values import evaluate
from mtaylor.algebra.linalg.matrices import real, transpose
from mtaylor.algebra.linalg.pivoting import diagonalise
from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import LinAlgError, UnsupportedError


def suits_lapack(*arrays: Array) -> bool:
    return not any(a.dtype.char in "gGO" for a in arrays)


def require_lapack(name: str, *arrays: Any) -> None:
    """Refuse a number type that would have to be rounded to float64."""
    for a in arrays:
        if not suits_lapack(a):
            raise UnsupportedError(
                f"{name} needs LAPACK, which has no dtype {a.dtype}. Use float64 or complex128; "
                "solve, inv, det, slogdet and cholesky work at any precision."
            )


def _singular() -> LinAlgError:
    return LinAlgError(
        "Singular matrix: its value has no inverse. Move the point, or use np.linalg.lstsq."
    )


def inv(a: Array) -> Array:
    if suits_lapack(a) or not a.size:
        try:
            return np.linalg.inv(a)
        except np.linalg.LinAlgError:
            raise _singular() from None
    left, right, pivots, *_ = diagonalise(a)
    if (pivots == 0).any():
        raise _singular()
    return np.asarray(right / pivots[..., None, :] @ left)


def left_inverse(a: Array) -> Array:
    """The X that makes XA - I small, so that Xb is as accurate as a solve by LU."""
    return np.asarray(transpose(inv(transpose(a))))


def solve(a: Array, b: Array) -> Array:
    if not suits_lapack(a, b):
        return np.asarray(inv(a.astype(np.result_type(a, b))) @ b)
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        raise _singular() from None


def det(a: Array) -> Array:
    if suits_lapack(a):
        return np.asarray(np.linalg.det(a))
    found = diagonalise(a)
    return np.asarray(found.pivots.prod(axis=-1) * found.sign)


def cholesky(a: Array) -> Array:
    indefinite = LinAlgError(
        "Matrix is not positive definite at its value. Move the point, or add to its diagonal."
    )
    if suits_lapack(a):
        try:
            return np.linalg.cholesky(a)
        except np.linalg.LinAlgError:
            raise indefinite from None
    factor = np.zeros_like(a)
    for j in range(a.shape[-1]):
        known = factor[..., j:, :j] * factor[..., j : j + 1, :j].conj()
        column = a[..., j:, j] - known.sum(axis=-1)
        pivot = real(column[..., :1])
        if (pivot <= 0).any():
            raise indefinite
        factor[..., j:, j] = column / evaluate(np.sqrt, pivot)
    return factor
