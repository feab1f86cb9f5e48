"""The singular value decomposition.

The singular values s are eigenvalues of H = [[0, A], [Aᴴ, 0]], with eigenvectors [u; v]/√2. The
other eigenvalues are -s, with [u; -v]/√2, and zeros. H itself is never formed.

A complex right singular vector keeps the phase of its largest entry. The extra vectors of a full
`svd` turn as little as they can.

Where values are close, the expansion is repeated with different rounding. It is NaN from the first
degree in which the two share fewer than a third of their digits.
"""

import functools
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import conjugate
from mtaylor.algebra.linalg import matrices
from mtaylor.algebra.linalg.eigh import eigh
from mtaylor.algebra.linalg.graded import MatrixBasis, Series
from mtaylor.algebra.linalg.lifting import lifted, of_values
from mtaylor.algebra.linalg.matrices import adjoint, real, total, transpose
from mtaylor.algebra.linalg.nan_masks import frozen, guard
from mtaylor.algebra.linalg.perturbation import SVD_NAME, Spectrum, Wanted, anchors, eigenpairs
from mtaylor.algebra.linalg.qr import QR, complement
from mtaylor.algebra.linalg.spectral_rules import (
    NOTHING,
    inverse_gaps,
    phase_weights,
    twist,
)
from mtaylor.algebra.linalg.values import require_lapack
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.primitive import Arrays, Primitive


def _value(a: Array) -> Arrays:
    if not np.isfinite(a).all():  # LAPACK may never return
        raise matrices.LinAlgError("SVD did not converge: the matrix holds infinity or NaN.")
    return tuple(np.linalg.svd(a, full_matrices=False))


def _spectrum(u: Array, s: Array, vh: Array) -> Spectrum:
    basis = np.block([[u, u], [adjoint(vh), -adjoint(vh)]]) / 2**0.5
    return Spectrum(np.concatenate([s, -s], axis=-1), basis, s.shape[-1])


def _series(wanted: Wanted, frame: MatrixBasis, a: Series) -> Arrays:
    m, adjoints, (u, s, vh) = a[0].shape[-2], [frame.adjoint(part) for part in a], _value(a[0])

    def apply(k: int, x: Series) -> Array:
        above = frame.term(k, a, [part[..., m:, :] for part in x])
        return np.concatenate([above, frame.term(k, adjoints, [p[..., :m, :] for p in x])], -2)

    anchor = np.concatenate([np.zeros(u.shape, bool), anchors(adjoint(vh))], axis=-2)
    values, (_, *x), fault = eigenpairs(
        frame, a, apply, _spectrum(u, s, vh), lambda a: _spectrum(*_value(a)), anchor, wanted
    )
    return (
        frame.join([u, *(part[..., :m, :] * 2**0.5 for part in x)]),
        frame.join(values, real=True),
        frame.join([vh, *(frame.adjoint(part[..., m:, :]) * 2**0.5 for part in x)]),
        fault,
    )


def _weights(s: Any, wanted: Wanted) -> tuple[Any, Any, Any, Any]:
    """1/(s_j - s_i), 1/(s_j + s_i), 1/s_j and the marks, with no division by zero."""
    apart, marks = inverse_gaps(SVD_NAME, s, wanted)
    marks = marks[..., None, :]
    safe = np.where(np.isnan(marks), 1, s[..., None, :])
    return apart, 1 / (safe + s[..., :, None]), 1 / safe, marks


def _jvp(wanted: Wanted, _: Arrays, results: Arrays, tangents: Arrays) -> Arrays:
    """With P = Uᴴ dA V:  Uᴴ dU ± Vᴴ dV = (P ± Pᴴ) / (s_j ∓ s_i)."""
    (u, s, vh), (da,) = results, tangents
    if da is None:
        return None, None, None
    apart, together, reciprocal, marks = _weights(s, wanted)
    v = adjoint(vh)
    right, left = da @ v, adjoint(da) @ u
    p = adjoint(u) @ right
    even, odd = apart * (p + adjoint(p)) / 2, together * (p - adjoint(p)) / 2
    du, dv = u @ (even + odd), v @ (even - odd)
    if u.shape[-2] > u.shape[-1]:
        du = du + (right - u @ p) * reciprocal
    if v.shape[-2] > v.shape[-1]:
        dv = dv + (left - v @ adjoint(p)) * reciprocal
    if np.iscomplexobj(u):
        turn = twist(phase_weights(v), dv)
        du, dv = du - u * turn, dv - v * turn
    ds = real(np.sum(conjugate(u) * right, axis=-2))
    return du * marks, ds * marks[..., 0, :], adjoint(dv * marks)


def _vjp(_: Arrays, results: Arrays, cotangents: Arrays) -> Arrays:
    (u, s, vh), (back_u, back_s, back_vh) = results, cotangents
    apart, together, reciprocal, marks = _weights(s, NOTHING)
    v, terms = adjoint(vh), []
    if back_s is not None:
        scaled = conjugate(frozen(u, marks)) * guard(real(back_s)[..., None, :], marks)
        terms.append(scaled @ transpose(frozen(v, marks)))
    if back_u is None and back_vh is None:
        return (total(*terms),)
    back_u = np.zeros(u.shape, np.int8) if back_u is None else guard(back_u, marks)
    back_v = np.zeros(v.shape, np.int8) if back_vh is None else guard(adjoint(back_vh), marks)
    if np.iscomplexobj(u):
        back_v = back_v - phase_weights(v) * (twist(back_u, u) + twist(back_v, v))
    in_u, in_v = transpose(u) @ back_u, transpose(v) @ back_v
    even, odd = apart * (in_u + in_v) / 2, together * (in_u - in_v) / 2
    terms.append(conjugate(u) @ (even + adjoint(even) + odd - adjoint(odd)) @ transpose(v))
    if u.shape[-2] > u.shape[-1]:
        terms.append((back_u - conjugate(u) @ in_u) * reciprocal @ transpose(v))
    if v.shape[-2] > v.shape[-1]:
        terms.append(conjugate(u) @ adjoint((back_v - conjugate(v) @ in_v) * reciprocal))
    return (total(*terms),)


@functools.cache
def primitive(wanted: Wanted) -> Primitive:
    """The reduced factors U, s and Vᴴ."""
    lift = lifted(SVD_NAME, _value, functools.partial(_series, wanted))
    return Primitive("svd", _value, lift, functools.partial(_jvp, wanted), _vjp)


def singular_values(a: Any, start: int = 0, stop: int | None = None) -> Any:
    """``s[..., start:stop]``. It does not matter whether the others have an expansion."""
    require_lapack(SVD_NAME, a)
    return primitive(Wanted(start, stop, vectors=False))(a)[1][..., start:stop]


def _spare_vectors(a: Array) -> Arrays:
    u, s, vh = np.linalg.svd(np.nan_to_num(a))
    return ((u if a.shape[-2] > a.shape[-1] else adjoint(vh))[..., s.shape[-1] :],)


def _signs_and_order(w: Array) -> Array:
    return np.stack([np.where(w < 0, -1, 1), np.argsort(abs(w))[..., ::-1]])


_SPARE_VECTORS = of_values("svd_complement", _spare_vectors)


@implements(np.linalg.svd)
def svd(
    a: Any, full_matrices: bool = True, compute_uv: bool = True, hermitian: bool = False
) -> Any:
    a = matrices.read_matrices(SVD_NAME, a, square=hermitian)
    require_lapack(SVD_NAME, a)
    a = matrices.hermitian(a, upper=False) if hermitian else a
    if not compute_uv:
        return singular_values(a)
    if hermitian:
        w, v = eigh(a)
        signs, order = w._decide(_signs_and_order, w)[..., None, :]
        sizes = np.take_along_axis(w[..., None, :] * signs, order, axis=-1)
        np.less(sizes[..., 1:], sizes[..., :-1])  # warns of ties, and shows a solver the switches
        np.less(w, 0)
        u, right = (np.take_along_axis(x, order, axis=-1) for x in (v, v * signs))
        return matrices.result_type(np.linalg.svd)(u, singular_values(a), adjoint(right))
    (u, s, vh), (m, n) = primitive(Wanted())(a), a.shape[-2:]
    if full_matrices and m != n:
        q, (spare,) = QR(a if m > n else adjoint(a))[0], _SPARE_VECTORS(a)
        spare = complement(q, -q._constant_part(), spare, spare)
        if m > n:
            u = np.concatenate([u, spare], axis=-1)
        else:
            vh = np.concatenate([vh, adjoint(spare)], axis=-2)
    return matrices.result_type(np.linalg.svd)(u, s, vh)


@implements(np.linalg.svdvals)
def svdvals(x: Any, /) -> Any:
    return svd(x, compute_uv=False)
