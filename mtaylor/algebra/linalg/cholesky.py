"""The Cholesky factor."""

from typing import Any

import numpy as np

from mtaylor.algebra.dispatch import implements
from mtaylor.algebra.linalg import values
from mtaylor.algebra.linalg.graded import Frame, Series
from mtaylor.algebra.linalg.lifting import lifted
from mtaylor.algebra.linalg.matrices import (
    adjoint,
    conjugate,
    diagonal,
    hermitian,
    lower_half,
    read_matrices,
    transpose,
)
from mtaylor.algebra.linalg.systems import inv
from mtaylor.algebra.primitive import Arrays, Primitive
from mtaylor.algebra.storage import Array
from mtaylor.kernel.numpy_numbers import rounding


def _series(frame: Frame, a: Series) -> Arrays:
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
        small = abs(diagonal(first)) ** 2 < 10 * rounding(first) * abs(diagonal(a[0]))
        if small.any():
            factor = frame.spoil(factor, np.logical_or.accumulate(small, axis=-1)[..., None, :])
            fault = (
                f"{frame.name} has no expansion: the pivot{frame.place(small)} is zero to working "
                "precision, so derivatives from that column on are NaN. Add to the diagonal."
            )
    return np.where(np.tri(first.shape[-1], dtype=bool), frame.join(factor), 0), fault


def _value(a: Array) -> Arrays:
    return (values.cholesky(a),)


def _jvp(_: Arrays, results: Arrays, tangents: Arrays) -> Arrays:
    if tangents[0] is None:
        return (None,)
    inverse = inv(results[0])
    return (results[0] @ lower_half(inverse @ tangents[0] @ adjoint(inverse)),)


def _vjp(_: Arrays, results: Arrays, cotangents: Arrays) -> Arrays:
    if cotangents[0] is None:
        return (None,)
    inverse = inv(results[0])
    middle = lower_half(transpose(results[0]) @ cotangents[0])
    return (transpose(inverse) @ middle @ conjugate(inverse),)


CHOLESKY = Primitive("cholesky", _value, lifted("np.linalg.cholesky", _value, _series), _jvp, _vjp)
"""The lower factor. The argument and its tangents must be Hermitian in both triangles."""


@implements(np.linalg.cholesky)
def cholesky(a: Any, /, *, upper: bool = False) -> Any:
    (factor,) = CHOLESKY(hermitian(read_matrices("np.linalg.cholesky", a), upper))
    return adjoint(factor) if upper else factor
