"""The matrix exponential, by scaling and squaring with a Padé approximant of degree 13."""

import math
from typing import Any

import numpy as np

from mtaylor.algebra.linalg import values
from mtaylor.algebra.linalg.graded import MatrixBasis, Series
from mtaylor.algebra.linalg.lifting import lifted
from mtaylor.algebra.linalg.matrices import read_matrices, transpose
from mtaylor.algebra.linalg.systems import substitute
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.primitive import Arrays, Primitive
from mtaylor.algebra.rules.formula import constant_part

_PADE = [math.comb(13, j) / math.perm(26, j) for j in range(14)]
_REACH = 4.25  # the norm up to which the approximant is exact to rounding


def _combine(*terms: tuple[float, Series]) -> Series:
    """A weighted sum of series."""
    return [
        np.asarray(sum(weight * series[k] for weight, series in terms if k < len(series)))
        for k in range(max(len(series) for _, series in terms))
    ]


def _squarings(a: Array, order: int) -> Array:
    """For each matrix. Its error is of degree 27, and each derivative costs it as a unit of norm.

    The norm is that of the fourth power, which does not overscale a triangular matrix.
    """
    largest = abs(a).max(axis=(-2, -1), keepdims=True)
    fourth = np.linalg.matrix_power(abs(a) / np.where(largest == 0, 1, largest), 4)
    norm = largest * fourth.sum(axis=-2, keepdims=True).max(axis=-1, keepdims=True) ** 0.25
    needed = np.ceil(np.log2(np.maximum((norm + order) / _REACH, 1)))
    return np.asarray(np.where(np.isfinite(needed), needed, 0))


def _series(frame: MatrixBasis, a: Series) -> Arrays:
    (value,), squarings = _value(a[0]), _squarings(a[0], frame.order)
    x = [part * 0.5**squarings for part in a]
    powers = [[np.broadcast_to(np.eye(value.shape[-1], dtype=value.dtype), value.shape)]]
    powers.append(frame.product(x, x))
    powers.append(frame.product(powers[1], powers[1]))
    powers.append(frame.product(powers[1], powers[2]))

    def in_squares(weights: list[float]) -> Series:
        high = frame.product(powers[3], _combine(*zip(weights[4:], powers[1:], strict=True)))
        return _combine((1, high), *zip(weights[:4], powers, strict=True))

    even, odd = in_squares(_PADE[::2]), frame.product(x, in_squares(_PADE[1::2]))
    above, below = _combine((1, even), (1, odd)), _combine((1, even), (-1, odd))
    inverse = values.left_inverse(below[0])
    result = substitute(frame, below, above, inverse @ above[0], inverse)
    for done in range(int(squarings.max())):
        pairs = zip(frame.product(result, result), result, strict=True)
        result = [np.where(done < squarings, square, part) for square, part in pairs]
    return frame.join([value, *result[1:]]), None


def _value(a: Array) -> Arrays:
    import scipy.linalg

    return (scipy.linalg.expm(a) if a.size else np.zeros(a.shape, np.result_type(a, 0.0)),)


def _frechet(a: Any, change: Any) -> Arrays:
    """The derivative along E is the upper right block of exp [[A, E], [0, A]].

    That block is linear in E, and a large E would cost squarings and digits, so it is scaled.
    """
    if change is None:
        return (None,)
    n, shape = a.shape[-1], np.broadcast_shapes(a.shape, change.shape)
    scale = 1 + np.sum(abs(constant_part(change)), axis=(-2, -1), keepdims=True)
    a, change = np.broadcast_to(a, shape), np.broadcast_to(change / scale, shape)
    rows = [np.concatenate(pair, axis=-1) for pair in ([a, change], [np.zeros(shape, np.int8), a])]
    return (EXPM(np.concatenate(rows, axis=-2))[0][..., :n, n:] * scale,)


EXPM = Primitive(
    "expm",
    _value,
    lifted("mt.linalg.expm", _value, _series),
    lambda arguments, _, tangents: _frechet(arguments[0], tangents[0]),
    lambda arguments, _, cotangents: _frechet(transpose(arguments[0]), cotangents[0]),
)


def expm(a: Any) -> Any:
    a = read_matrices("mt.linalg.expm", a)
    values.require_lapack("mt.linalg.expm", a)
    return EXPM(a)[0]
