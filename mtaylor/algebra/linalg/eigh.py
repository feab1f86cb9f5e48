"""Eigenvalues and eigenvectors of Hermitian matrices.

A complex eigenvector keeps the phase of its largest entry.

Where values are close, the expansion is repeated with different rounding. It is NaN from the first
degree in which the two share fewer than a third of their digits.
"""

import functools
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import conjugate
from mtaylor.algebra.linalg.graded import MatrixBasis, Series
from mtaylor.algebra.linalg.lifting import lifted
from mtaylor.algebra.linalg.matrices import (
    adjoint,
    hermitian,
    read_matrices,
    real,
    result_type,
    total,
    transpose,
)
from mtaylor.algebra.linalg.nan_masks import frozen, guard
from mtaylor.algebra.linalg.perturbation import Spectrum, Wanted, anchors, eigenpairs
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
from mtaylor.errors import InputError


@functools.cache
def primitive(upper: bool, wanted: Wanted) -> Primitive:
    """Values and vectors. The argument and its tangents must be Hermitian in both triangles.

    `upper` only decides the signs, which depend on the triangle that LAPACK reads.
    """
    name = "np.linalg.eigh" if wanted.vectors else "np.linalg.eigvalsh"

    def value(a: Array) -> Arrays:
        return tuple(np.linalg.eigh(a, "U" if upper else "L"))

    def factor(a: Array) -> Spectrum:
        levels, basis = value(a)
        return Spectrum(levels, basis, a.shape[-1])

    def series(frame: MatrixBasis, a: Series) -> Arrays:
        start = factor(a[0])
        w, v, fault = eigenpairs(
            frame, a, lambda k, x: frame.term(k, a, x), start, factor, anchors(start.basis), wanted
        )
        return frame.join(w, real=True), frame.join(v), fault

    def jvp(_: Arrays, results: Arrays, tangents: Arrays) -> Arrays:
        """With M = Vᴴ dA V:  dλ = diag M,  dV = V (M / gaps)."""
        (w, v), (da,) = results, tangents
        if da is None:
            return None, None
        weights, marks = inverse_gaps(name, w, wanted)
        moved = da @ v
        dv = v @ (weights * (adjoint(v) @ moved))
        if np.iscomplexobj(v):
            dv = dv - v * twist(phase_weights(v), dv)
        return real(np.sum(conjugate(v) * moved, axis=-2)) * marks, dv * marks[..., None, :]

    def vjp(_: Arrays, results: Arrays, cotangents: Arrays) -> Arrays:
        (w, v), (back_w, back_v) = results, cotangents
        weights, marks = inverse_gaps(name, w, NOTHING)
        marks, terms = marks[..., None, :], []
        if back_w is not None:
            still = frozen(v, marks)
            terms.append(
                conjugate(still) * guard(real(back_w)[..., None, :], marks) @ transpose(still)
            )
        if back_v is not None:
            back_v = guard(back_v, marks)
            if np.iscomplexobj(v):
                back_v = back_v - phase_weights(v) * twist(back_v, v)
            terms.append(conjugate(v) @ (weights * (transpose(v) @ back_v)) @ transpose(v))
        return (total(*terms),)

    return Primitive("eigh", value, lifted(name, value, series), jvp, vjp)


def _pairs(name: str, a: Any, triangle: str, vectors: bool) -> Arrays:
    a = read_matrices(name, a)
    require_lapack(name, a)
    if triangle not in ("L", "U", "l", "u"):
        raise InputError(f"UPLO argument must be 'L' or 'U'; got {triangle!r}.")
    upper = triangle.upper() == "U"
    return primitive(upper, Wanted(vectors=vectors))(hermitian(a, upper))


@implements(np.linalg.eigh)
def eigh(a: Any, UPLO: str = "L") -> Any:
    return result_type(np.linalg.eigh)(*_pairs("np.linalg.eigh", a, UPLO, True))


@implements(np.linalg.eigvalsh)
def eigvalsh(a: Any, UPLO: str = "L") -> Any:
    return _pairs("np.linalg.eigvalsh", a, UPLO, False)[0]
