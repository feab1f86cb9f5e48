"""Least squares, the pseudo-inverse and the rank."""

from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import real_type
from mtaylor.algebra.linalg import matrices, svd
from mtaylor.algebra.linalg.matrices import adjoint, read_matrices, squared
from mtaylor.algebra.linalg.perturbation import Wanted, resolution
from mtaylor.algebra.linalg.qr import QR
from mtaylor.algebra.linalg.spectral_rules import NOTHING
from mtaylor.algebra.linalg.systems import solve
from mtaylor.algebra.linalg.values import require_lapack
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import leader, operand
from mtaylor.algebra.protocol.primitive import Arrays, Primitive
from mtaylor.errors import InputError, LinAlgError
from mtaylor.kernel.numpy_numbers import rounding

_NO_VALUE: Any = object()


def _ranks(a: Any, cutoff: Any) -> Array:
    """Along a first axis: the singular values above the cutoff, and those above rounding."""

    def count(value: Array) -> Array:
        s = np.linalg.svdvals(value)
        limits = np.asarray(cutoff)[..., None] * s[..., :1], 2 * resolution(s)
        return np.stack(np.broadcast_arrays(*((s > limit).sum(axis=-1) for limit in limits)))

    return np.asarray(a._decide(count, a))


def _zero(s: Any) -> Arrays:
    # `0 * s` and `s - s` would be constants, even where s has no expansion.
    return (np.sum(s + np.negative(s), axis=-1, keepdims=True)[..., None],)


_STAYS_ZERO = Primitive(
    "stays_zero",
    _zero,
    _zero,
    lambda _, __, tangents: (None,) if tangents[0] is None else _zero(tangents[0]),
    lambda arguments, _, cotangents: (arguments[0] * cotangents[0][..., 0] * np.nan,),
)
"""A 1×1 matrix of 0 that has no expansion unless some zero singular values stay zero.

A reverse sweep cannot tell whether they do, so it gives NaN. That NaN is a product with the values
and the cotangent, so that a sweep over the reverse sweep finds it too.
"""


def _full_rank(a: Any, b: Any) -> Any:
    """pinv(a) @ b; None stands for the identity."""
    if a.shape[-2] >= a.shape[-1]:
        q, r = QR(a)
        return solve(r, adjoint(q) if b is None else adjoint(q) @ b)
    if b is None:
        return adjoint(_full_rank(adjoint(a), None))
    q, r = QR(adjoint(a))
    return q @ solve(adjoint(r), b)


def _apply_inverse(a: Any, b: Any, rank: int, nonzero: int) -> Any:
    """pinv(a) @ b with only `rank` singular values kept, of `nonzero` that are not zero."""
    if rank == min(a.shape[-2:]):
        return _full_rank(a, b)
    if rank < nonzero:
        u, s, vh = svd.primitive(Wanted(0, rank))(a)
        inverse = adjoint(vh[..., :rank, :]) / s[..., None, :rank] @ adjoint(u[..., :rank])
    else:
        # While the rank stays, A V_0 spans the columns and U_0ᴴ A the rows. Unlike the singular
        # vectors, these are smooth where singular values are repeated.
        u, s, vh = svd.primitive(Wanted(rank, None, vectors=False))(a)
        left, right = (adjoint(x._constant_part()) for x in (u[..., :rank], vh[..., :rank, :]))
        rows = left @ a
        inverse = _full_rank(rows, rows @ right) @ _full_rank(a @ right, None)
        inverse = inverse + _STAYS_ZERO(s[..., rank:])[0]
    return inverse if b is None else inverse @ b


@implements(np.linalg.pinv)
def pinv(a: Any, rcond: Any = None, hermitian: bool = False, *, rtol: Any = _NO_VALUE) -> Any:
    a = read_matrices("np.linalg.pinv", a, square=hermitian)
    require_lapack("np.linalg.pinv", a)
    if rcond is not None and rtol is not _NO_VALUE:
        raise InputError("np.linalg.pinv takes rcond or rtol, not both.")
    if rcond is None:
        rcond = 1e-15 if rtol is _NO_VALUE else rtol
        rcond = max(a.shape[-2:]) * rounding(a) if rcond is None else rcond
    if not a.size:
        return adjoint(a).copy()
    a = matrices.hermitian(a, upper=False) if hermitian else a
    ranks = _ranks(a, rcond).reshape(2, -1).T.tolist()
    if all(pair == ranks[0] for pair in ranks):
        return _apply_inverse(a, None, *ranks[0])
    flat = a.reshape(-1, *a.shape[-2:])
    each = [_apply_inverse(x, None, *pair) for x, pair in zip(flat, ranks, strict=True)]
    return np.stack(each).reshape(*a.shape[:-2], *each[0].shape)


@implements(np.linalg.lstsq)
def lstsq(a: Any, b: Any, rcond: float | None = None) -> tuple[Any, Any, Any, Any]:
    """The singular values that it returns are NaN where they have no expansion, with no warning."""
    a, b = operand(a), operand(b)
    if np.ndim(a) != 2 or np.ndim(b) not in (1, 2) or a.shape[0] != b.shape[0]:
        raise LinAlgError(
            "Incompatible dimensions: np.linalg.lstsq needs a of shape (m, n) and b of shape (m,) "
            f"or (m, k); got {np.shape(a)} and {np.shape(b)}."
        )
    require_lapack("np.linalg.lstsq", a, b)
    a = a.astype(np.result_type(a.dtype, real_type(b)), copy=False)  # so that b keeps its digits
    (m, n), columns = a.shape, b[:, None] if b.ndim == 1 else b
    cutoff = rounding(a) * max(m, n) if rcond is None else rcond if rcond >= 0 else rounding(a) / 2
    if leader(a) is None:
        u, s, vh = svd.primitive(NOTHING)(a)
        rank = int((s > cutoff * s[:1]).sum())
        x = adjoint(vh[:rank]) / s[:rank] @ (adjoint(u[:, :rank]) @ columns)
    else:
        rank, nonzero = _ranks(a, cutoff).tolist()
        x, s = _apply_inverse(a, columns, rank, nonzero), svd.primitive(NOTHING)(a)[1]
    misfit = columns - a @ x if rank == n < m else columns[:, :0]
    return x[:, 0] if b.ndim == 1 else x, np.sum(squared(misfit), axis=0), np.int32(rank), s


@implements(np.linalg.matrix_rank)
def matrix_rank(A: Any, *args: Any, **options: Any) -> Any:
    return A._decide(lambda value: np.linalg.matrix_rank(value, *args, **options), A)
