"""Determinants, their logarithms and their derivatives.

A determinant is a polynomial in the entries, but elimination divides by pivots, and a small pivot
σ brings in terms of size σ⁻ᵏ that must cancel. So only the large pivots are eliminated. A term of
degree d can do without at most d pivots, and the block of the d smallest is expanded in minors.

For more than 10 rows, the error of a term past degree 10 is relative to the largest terms, so a
small term may have few correct digits.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.elementwise.exact_values import evaluate
from mtaylor.algebra.linalg import minors, values
from mtaylor.algebra.linalg.graded import MatrixBasis, Series
from mtaylor.algebra.linalg.lifting import lifted, of_values
from mtaylor.algebra.linalg.matrices import (
    diagonal,
    read_matrices,
    real,
    result_type,
    total,
    transpose,
)
from mtaylor.algebra.linalg.nan_masks import mark
from mtaylor.algebra.linalg.pivoting import Diagonalised, diagonalise
from mtaylor.algebra.linalg.systems import inv, nearly_singular, substitute
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import about
from mtaylor.algebra.polys import extraction, storage
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import leader
from mtaylor.algebra.protocol.primitive import Arrays, Primitive
from mtaylor.errors import report_domain
from mtaylor.kernel.numpy_numbers import has_complex, rounding
from mtaylor.space.space import Space, positions, with_fresh_variables

_SMALL = 3  # rows; up to here the minors of the matrix as it stands are as accurate as any


def _diagonalised(a: Series) -> tuple[Diagonalised, Series]:
    """The series with a diagonal part 0. A pivot is small if its row and column vary by more."""
    size = functools.reduce(np.fmax, (abs(part).astype(float).max(axis=0)[None] for part in a))
    size = size.max(axis=1, keepdims=True) if a[0].shape[1] == 1 else size
    size = np.where(np.isfinite(size), size, 0)
    rows = size.max(axis=-1, keepdims=True)
    rows[rows == 0] = 1
    columns = (size / rows).max(axis=-2, keepdims=True)
    found = diagonalise(a[0], rows * np.where(columns == 0, 1, columns))
    first = found.pivots[..., None] * np.eye(a[0].shape[-1], dtype=np.int8)
    return found, [first, *(found.left @ part @ found.right for part in a[1:])]


def _eliminate(frame: MatrixBasis, b: Series, count: int, top: int) -> Series:
    """U in B = LU, for a diagonal B_0, where L clears the first `count` columns.

    L_k B_0 + U_k = B_k - Σ L_p U_(k-p), for 0 < p < k. The last block of U is the Schur complement.
    """
    n, pivots = b[0].shape[-1], diagonal(b[0])[..., None, :count]
    pivots = np.where(pivots == 0, 1, pivots)  # then too many are zero for any term to remain
    cleared = np.tri(n, k=-1, dtype=bool) & (np.arange(n) < count)
    lower, upper = [np.zeros_like(b[0][..., :count])], [b[0]]
    for k in range(1, top + 1 if count else 0):
        rest = frame.less(k, b, frame.term(k, lower, [part[..., :count, :] for part in upper]))
        lower.append(np.where(cleared[:, :count], rest[..., :count] / pivots, 0))
        upper.append(np.where(cleared, 0, rest))
    return upper if count else b[: top + 1]


def _by_block_size(
    frame: MatrixBasis, found: Diagonalised, spare: int, compute: Callable[[int], Series]
) -> Series:
    """``compute(size)`` with a last block of `spare` more rows than the order, if that is cheap.

    Otherwise the low degrees, for which a smaller block is enough, are computed apart.
    """
    size = min(found.sizes.shape[-1], frame.order + spare)
    series = compute(min(size, minors.MAX_LAPLACE))
    small = min(size, int((found.sizes < 0.1).sum(axis=-1).max()))
    if small > minors.MAX_LAPLACE:
        exact = minors.MAX_LAPLACE + 1 - spare
        series = series[:exact] + compute(small)[exact:]
    return series


def _det_series(frame: MatrixBasis, a: Series) -> Arrays:
    n, value = a[0].shape[-1], values.det(a[0])
    if n <= _SMALL or not frame.order:
        return frame.with_value(minors.determinant(frame.join(a)), value), None
    found, b = _diagonalised(a)
    top = min(frame.order, n * (len(a) - 1))

    def compute(size: int) -> Series:
        count = n - size
        upper = _eliminate(frame, b, count, top)
        block = minors.determinant(frame.join([part[..., count:, count:] for part in upper]))
        pivots = frame.join([diagonal(part)[..., :count] for part in upper])
        return frame.split((np.prod(pivots, axis=-1) * block)._data)

    series = _by_block_size(frame, found, 0, compute)
    return frame.join([value, *(part * found.sign for part in series[1 : top + 1])]), None


def _det_value(a: Array) -> Arrays:
    return (values.det(a)[()],)


def _det_jvp(arguments: Arrays, _: Arrays, tangents: Arrays) -> Arrays:
    if tangents[0] is None:
        return (None,)
    return (np.sum(COFACTORS(*arguments)[0] * tangents[0], axis=(-2, -1)),)


def _as_matrices(x: Any) -> Any:
    return np.reshape(x, (*np.shape(x), 1, 1))


def _det_vjp(arguments: Arrays, _: Arrays, cotangents: Arrays) -> Arrays:
    if cotangents[0] is None:
        return (None,)
    return (COFACTORS(*arguments)[0] * _as_matrices(cotangents[0]),)


DET = Primitive(
    "det", _det_value, lifted("np.linalg.det", _det_value, _det_series), _det_jvp, _det_vjp
)


def _cofactor_series(frame: MatrixBasis, a: Series) -> Arrays:
    """For B = [[P, Q], [R, T]] and S = T - R P⁻¹ Q,

    adj B = det P · (det S · [[P⁻¹, 0], [0, 0]] + [[-P⁻¹ Q], [I]] adj S [-R P⁻¹, I]).
    """
    n = a[0].shape[-1]
    if n <= _SMALL:
        return minors.cofactors(frame.join(a)), None
    found, b = _diagonalised(a)

    def compute(size: int) -> Series:
        count, whole = n - size, frame.join(b)
        if not count:
            return frame.split(transpose(minors.cofactors(whole))._data)
        p = [part[..., :count, :count] for part in b]
        pivots, eye = diagonal(p[0]), np.eye(count, dtype=np.int8)
        first = eye / np.where(pivots == 0, 1, pivots)[..., None]
        inverse = frame.join(substitute(frame, p, [first], first, first))
        right, left = -inverse @ whole[..., :count, count:], -whole[..., count:, :count] @ inverse
        schur = whole[..., count:, count:] + whole[..., count:, :count] @ right
        unit = np.broadcast_to(np.eye(size, dtype=np.int8), schur.shape)
        adjugate = np.concatenate([right, unit], -2) @ transpose(minors.cofactors(schur))
        adjugate = adjugate @ np.concatenate([left, unit], -1)
        adjugate[..., :count, :count] += _as_matrices(minors.determinant(schur)) * inverse
        upper = frame.join([diagonal(part) for part in _eliminate(frame, p, count, frame.order)])
        return frame.split((adjugate * _as_matrices(np.prod(upper, axis=-1)))._data)

    series = _by_block_size(frame, found, 1, compute)
    right = found.right * found.sign[..., None, None]
    return frame.join([transpose(right @ part @ found.left) for part in series]), None


def _plain_cofactors(a: Array) -> Array:
    """det(A) A⁻ᵀ is accurate however ill-conditioned A is, so long as both factors are in range."""
    a = a.astype(float) if a.dtype.kind in "biu" else a
    with np.errstate(all="ignore"):
        determinant = values.det(a)
        if (abs(determinant) > rounding(a) ** 4).all():
            try:
                result = transpose(values.inv(a)) * determinant[..., None, None]
                if storage.is_finite(result).all():
                    return np.asarray(result)
            except np.linalg.LinAlgError:
                pass
    left, right, pivots, sign, _ = diagonalise(a)
    others = np.where(np.eye(a.shape[-1], dtype=bool), 1, pivots[..., None, :]).prod(axis=-1)
    return np.asarray(transpose(right * (others * sign[..., None])[..., None, :] @ left))


_lift_cofactors = lifted("np.linalg.det", lambda a: (a,), _cofactor_series)


def _cofactors(a: Any, *directions: Any) -> Arrays:
    if not directions:
        return (_plain_cofactors(a),) if leader(a) is None else _lift_cofactors(a)
    m = len(directions)
    fresh = with_fresh_variables(Space(m, m, caps=[1] * m), hidden=True)
    steps = about(np.zeros(m, np.result_type(a.dtype, 0.0)), fresh)
    (moved,) = _lift_cofactors(total(a, *(t * v for t, v in zip(steps, directions, strict=True))))
    ring = moved._ring
    if leader(a, *directions) is None:
        return (storage.to_dense(ring, moved._data)[..., 0, -1],)
    own = positions(fresh._variables, ring.space._variables)
    rest, data = extraction.peel(ring, moved._data, own, m)
    return (Taylor._wrap(data[..., -1], rest),)


def _varied(arguments: Arrays, i: int, change: Any) -> Any:
    """The change of `COFACTORS` with argument i. By symmetry it is its own transpose."""
    kept = [x for j, x in enumerate(arguments) if j != i or j == 0]
    return None if change is None else COFACTORS(*kept, change)[0]


def _cofactors_jvp(arguments: Arrays, results: Arrays, tangents: Arrays) -> Arrays:
    def aligned(t: Any) -> Any:
        return t if t is None else t[(slice(None), *[None] * (results[0].ndim + 1 - t.ndim))]

    return (total(*(_varied(arguments, i, aligned(t)) for i, t in enumerate(tangents))),)


COFACTORS = Primitive(
    "cofactors",
    _cofactors,
    _cofactors,
    _cofactors_jvp,
    lambda arguments, _, back: [_varied(arguments, i, back[0]) for i in range(len(arguments))],
)
"""(A, V1, ..., Vm) to the gradient of det at A, differentiated once along each V."""


def _singular(a: Array) -> Array:
    zero = np.asarray(_slogdet_value(a)[0] == 0)
    safe = np.where(zero[..., None, None], np.eye(a.shape[-1], dtype=a.dtype), a)
    try:
        return np.asarray(zero | nearly_singular(safe, values.inv(safe)))
    except np.linalg.LinAlgError:
        return np.ones(zero.shape, bool)


_NO_LOGARITHM = (
    "np.linalg.slogdet has no expansion{}: the matrix is singular to working precision, so the "
    "derivatives are NaN. np.linalg.det has one at any rank."
)


def _slogdet_series(frame: MatrixBasis, a: Series) -> Arrays:
    """The sum of the logarithms of the pivots. Its imaginary part turns the sign."""
    sign, logarithm = _slogdet_value(a[0])
    if not frame.order:
        return frame.join([sign]), frame.join([logarithm], real=True), None
    lost, (_, b) = _singular(a[0]), _diagonalised(a)
    first, *rest = map(diagonal, _eliminate(frame, b, a[0].shape[-1] - 1, frame.order))
    first = np.where(first == 0, 1, first)
    change = np.log(frame.join([first / first, *(part / first for part in rest)])).sum(axis=-1)
    change = frame.join(frame.spoil(frame.split(change._data), lost))
    signs = frame.join([sign])
    if has_complex(a[0]):
        signs = signs * np.exp(1j * change.imag)
    fault = _NO_LOGARITHM.format(frame.place(lost)) if lost.any() else None
    # A sum with the constant -inf would be a constant, and lose the NaN terms.
    return signs, frame.with_value(real(change), logarithm), fault


def _slogdet_value(a: Array) -> Arrays:
    if values.suits_lapack(a):
        return tuple(np.linalg.slogdet(a))
    found = diagonalise(a)
    sizes = abs(found.pivots)
    with np.errstate(divide="ignore"):
        signs = found.pivots / np.where(sizes == 0, 1, sizes)
        return signs.prod(axis=-1) * found.sign, evaluate(np.log, sizes).sum(axis=-1)


def _mark_singular(a: Array) -> Arrays:
    lost = _singular(a)
    if lost.any():
        report_domain(_NO_LOGARITHM.format(""))
    return (mark(lost, a)[..., None, None],)


_MARK_SINGULAR = of_values("mark_singular", _mark_singular)


def _log_gradient(a: Any) -> Any:
    """A⁻ᵀ, or NaN where A is singular."""
    (marks,) = _MARK_SINGULAR(a)
    return transpose(inv(np.where(np.isnan(marks), np.eye(a.shape[-1], dtype=np.int8), a))) * marks


def _slogdet_jvp(arguments: Arrays, results: Arrays, tangents: Arrays) -> Arrays:
    if tangents[0] is None:
        return None, None
    change = np.sum(_log_gradient(*arguments) * tangents[0], axis=(-2, -1))
    return 1j * change.imag * results[0] if np.iscomplexobj(results[0]) else None, real(change)


def _slogdet_vjp(arguments: Arrays, results: Arrays, cotangents: Arrays) -> Arrays:
    turns = cotangents[0] is not None and np.iscomplexobj(results[0])
    weight = total(
        1j * (cotangents[0] * results[0]).imag if turns else None,
        None if cotangents[1] is None else real(cotangents[1]),
    )
    return (None if weight is None else _log_gradient(*arguments) * _as_matrices(weight),)


SLOGDET = Primitive(
    "slogdet",
    _slogdet_value,
    lifted("np.linalg.slogdet", _slogdet_value, _slogdet_series),
    _slogdet_jvp,
    _slogdet_vjp,
)


@implements(np.linalg.det)
def det(a: Any) -> Any:
    return DET(read_matrices("np.linalg.det", a))[0]


@implements(np.linalg.slogdet)
def slogdet(a: Any) -> Any:
    return result_type(np.linalg.slogdet)(*SLOGDET(read_matrices("np.linalg.slogdet", a)))
