"""The QR factorisation."""

from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import conjugate
from mtaylor.algebra.linalg import values
from mtaylor.algebra.linalg.graded import MatrixBasis, Series
from mtaylor.algebra.linalg.lifting import lifted, of_values
from mtaylor.algebra.linalg.matrices import (
    adjoint,
    diagonal,
    lower_half,
    read_matrices,
    result_type,
    total,
    transpose,
)
from mtaylor.algebra.linalg.nan_masks import guard, mark
from mtaylor.algebra.linalg.systems import inv, solve
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dispatch import implements, unsupported
from mtaylor.algebra.protocol.primitive import Arrays, Primitive
from mtaylor.errors import InputError, report_domain
from mtaylor.kernel.numpy_numbers import rounding

_DEPENDENT = (
    "np.linalg.qr has no expansion: the column{} depends on those before it, so derivatives of Q "
    "from that column on, and of R from that row on, are NaN. Move the point, or drop the column."
)


def _upper_half(a: Any) -> Any:
    return transpose(lower_half(transpose(a)))


def _pivots(r: Array, rows: int) -> tuple[Array, Array]:
    """The columns that have no expansion, and those whose pivot is not to be divided by.

    The last column of a real square Q follows from the others, whatever its pivot is.
    """
    small = abs(diagonal(r)) <= 4 * rows * rounding(r) * abs(r).max(axis=-2, initial=0)
    free = (np.arange(r.shape[-1]) == rows - 1) & (r.dtype.kind != "c")
    lost = np.logical_or.accumulate(small & ~free, axis=-1)
    return lost, lost | free


def _series(frame: MatrixBasis, a: Series) -> Arrays:
    """With B = (A_k - Σ Q_p R_(k-p)) R_0⁻¹ and S = Σ Q_pᴴ Q_(k-p), for 0 < p < k,

    Q_k = B - Q_0 T,  where T is upper triangular and  T + Tᴴ = Q_0ᴴ B + Bᴴ Q_0 + S;  R = Qᴴ A.
    """
    first, triangle = _value(a[0])
    lost, unused = _pivots(triangle, first.shape[-2])
    unused, eye = unused[..., None, :], np.eye(triangle.shape[-1], dtype=triangle.dtype)
    inverse = np.where(unused, 0, np.triu(values.inv(np.where(unused, eye, triangle))))
    q, adjoints, r = [first], [adjoint(first)], [triangle]
    for k in range(1, frame.order + 1):
        b = frame.less(k, a, frame.term(k, q, r)) @ inverse
        c = adjoints[0] @ b
        q.append(b - first @ _upper_half(c + frame.adjoint(c) + frame.term(k, adjoints, q)))
        adjoints.append(frame.adjoint(q[k]))
        r.append(np.triu(frame.term(k, adjoints, a)))
    return (
        frame.join(frame.spoil(q, lost[..., None, :])),
        np.triu(frame.join(frame.spoil(r, lost[..., None]))),
        _DEPENDENT.format(frame.place(lost)) if frame.order and lost.any() else None,
    )


def _value(a: Array) -> Arrays:
    return tuple(np.linalg.qr(a))


def _inverse_and_marks(q: Any, r: Any, report: bool) -> tuple[Any, Any]:
    def marks(triangle: Array) -> Arrays:
        lost, unused = _pivots(triangle, rows)
        if report and lost.any():
            report_domain(_DEPENDENT.format(f" at position {np.argwhere(lost)[0, -1]}"))
        return mark(lost, triangle)[..., None, :], mark(unused, triangle)[..., None, :]

    rows = q.shape[-2]
    lost, unused = of_values("qr_marks", marks)(r)
    unused, eye = np.isnan(unused), np.eye(r.shape[-1], dtype=np.int8)
    return np.where(unused, 0, inv(np.where(unused, eye, r))), lost


def _jvp(arguments: Arrays, results: Arrays, tangents: Arrays) -> Arrays:
    (a,), (q, r), (da,) = arguments, results, tangents
    if da is None:
        return None, None
    inverse, marks = _inverse_and_marks(q, r, report=True)
    b = da @ inverse
    c = adjoint(q) @ b
    dq = (b - q @ _upper_half(c + adjoint(c))) * marks
    return dq, np.triu(adjoint(dq) @ a + adjoint(q) @ da)


def _vjp(arguments: Arrays, results: Arrays, cotangents: Arrays) -> Arrays:
    (a,), (q, r), (back_q, back_r) = arguments, results, cotangents
    if back_q is None and back_r is None:
        return (None,)
    inverse, marks = _inverse_and_marks(q, r, report=False)
    back_q, direct = guard(back_q, marks), None
    if back_r is not None:
        back_r = guard(np.triu(back_r), transpose(marks))
        back_q, direct = total(back_q, conjugate(a) @ adjoint(back_r)), conjugate(q) @ back_r
    half = _upper_half(transpose(q) @ back_q)
    return (total(direct, (back_q - conjugate(q) @ (half + adjoint(half))) @ transpose(inverse)),)


QR = Primitive("qr", _value, lifted("np.linalg.qr", _value, _series), _jvp, _vjp)
"""The reduced factors of a matrix with at least as many rows as columns."""


def complement(q: Any, start: Any, start_complement: Any, value: Any) -> Any:
    """Columns that complete `q` to a unitary matrix, and whose value is `value`.

    They are the image of `start_complement` under the unitary map that takes the constant columns
    `start` to q and differs from the identity by the least rank.
    """
    overlap = adjoint(q) @ start - np.eye(q.shape[-1], dtype=np.int8)
    change = (q - start) @ solve(overlap, adjoint(q) @ start_complement)
    return value + (change - change._constant_part())


def _complement_start(a: Array) -> Arrays:
    """LAPACK's reflections start from the identity, unless it skips one and Q jumps there."""
    n, full = a.shape[-1], np.linalg.qr(a, "complete")[0]
    eye = np.eye(a.shape[-2], dtype=a.dtype)
    moved = np.nan_to_num((full - eye)[..., :n, :n])
    reflects = np.linalg.svdvals(moved).min(axis=-1, initial=1)[..., None, None] > 0.05
    start = np.where(reflects, eye[:, :n], -full[..., :n])
    return start, np.where(reflects, eye[:, n:], full[..., n:]), full[..., n:]


_COMPLEMENT_START = of_values("qr_complement", _complement_start)


@implements(np.linalg.qr)
def qr(a: Any, mode: str = "reduced") -> Any:
    a = read_matrices("np.linalg.qr", a, square=False)
    values.require_lapack("np.linalg.qr", a)
    if mode == "raw":
        raise unsupported('np.linalg.qr with mode="raw"')
    if mode not in ("reduced", "complete", "r"):
        raise InputError(f'Unrecognized mode {mode!r}; use "reduced", "complete" or "r".')
    m, n = a.shape[-2:]
    q, r = QR(a[..., :m])
    if n > m:
        r = np.concatenate([r, adjoint(q) @ a[..., m:]], axis=-1)
    elif mode == "complete" and m > n:
        q = np.concatenate([q, complement(q, *_COMPLEMENT_START(a))], axis=-1)
        r = np.concatenate([r, np.zeros((*a.shape[:-2], m - n, n), np.int8)], axis=-2)
    return r if mode == "r" else result_type(np.linalg.qr)(q, r)
