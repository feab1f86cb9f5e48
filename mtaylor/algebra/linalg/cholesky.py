"""The Cholesky factor."""

from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import conjugate
from mtaylor.algebra.linalg import values
from mtaylor.algebra.linalg.graded import MatrixBasis, Series
from mtaylor.algebra.linalg.lifting import lifted
from mtaylor.algebra.linalg.matrices import (
    adjoint,
    diagonal,
    hermitian,
    lower_half,
    read_matrices,
    transpose,
)
from mtaylor.algebra.linalg.systems import inv
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.primitive import Arrays, Primitive
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.kernel.numpy_numbers import rounding


def _small_pivots(a: Any, factor: Any) -> Any:
    """Which pivots are zero to working precision."""
    return abs(diagonal(factor)) ** 2 < 10 * rounding(factor) * abs(diagonal(a))


def _series(frame: MatrixBasis, a: Series) -> Arrays:
    """L_k = L_0 Φ(L_0⁻¹ (A_k - Σ L_p L_(k-p)ᴴ) L_0⁻ᴴ), for 0 < p < k; Φ is `lower_half`."""
    first = values.cholesky(a[0])
    inverse = np.tril(values.left_inverse(first))
    factor, adjoints = [first], [adjoint(first)]
    for k in range(1, frame.order + 1):
        rest = frame.less(k, a, frame.term(k, factor, adjoints))
        factor.append(first @ lower_half(inverse @ rest @ adjoint(inverse)))
        adjoints.append(frame.adjoint(factor[k]))
    fault = None
    if frame.order and rounding(first):
        small = _small_pivots(a[0], first)
        if small.any():
            factor = frame.spoil(factor, np.logical_or.accumulate(small, axis=-1)[..., None, :])
            fault = (
                f"{frame.name} has no expansion: the pivot{frame.place(small)} is zero to working "
                "precision, so derivatives from that column on are NaN. Add to the diagonal."
            )
    return np.tril(frame.join(factor)), fault


def _value(a: Array) -> Arrays:
    return (values.cholesky(a),)


def _inverse_or_nan(a: Any, factor: Any) -> Any:
    """L⁻¹, or NaN if a pivot is zero to working precision."""
    small = _small_pivots(constant_part(a), constant_part(factor))
    return inv(factor) + np.sum(np.where(small, np.nan, 0.0), axis=-1)[..., None, None]


def _jvp(arguments: Arrays, results: Arrays, tangents: Arrays) -> Arrays:
    if tangents[0] is None:
        return (None,)
    inverse = _inverse_or_nan(*arguments, *results)
    return (results[0] @ lower_half(inverse @ tangents[0] @ adjoint(inverse)),)


def _vjp(arguments: Arrays, results: Arrays, cotangents: Arrays) -> Arrays:
    if cotangents[0] is None:
        return (None,)
    inverse = _inverse_or_nan(*arguments, *results)
    middle = lower_half(transpose(results[0]) @ cotangents[0])
    return (transpose(inverse) @ middle @ conjugate(inverse),)


CHOLESKY = Primitive("cholesky", _value, lifted("np.linalg.cholesky", _value, _series), _jvp, _vjp)
"""The lower factor. The argument and its tangents must be Hermitian in both triangles."""


@implements(np.linalg.cholesky)
def cholesky(a: Any, /, *, upper: bool = False) -> Any:
    (factor,) = CHOLESKY(hermitian(read_matrices("np.linalg.cholesky", a), upper))
    return adjoint(factor) if upper else factor
