"""Norms and condition numbers."""

from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import may_be_complex, reduce_axes
from mtaylor.algebra.linalg.matrices import read_matrices, real, squared
from mtaylor.algebra.linalg.svd import singular_values
from mtaylor.algebra.linalg.systems import inv
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.errors import InputError


def _length(x: Any) -> Any:
    if may_be_complex(x):
        return np.sqrt(np.sum(squared(x), axis=-1))
    return np.sqrt(x._inner(x, x))


def _of_vectors(x: Any, order: Any) -> Any:
    """The norm along the last axis. Only the zeros that matter to it count as kinks."""
    if order is None or order == 2:
        return _length(x)
    if isinstance(order, str):
        raise InputError(f"Invalid norm order {order!r} for vectors; use a number or ±np.inf.")
    if order == 0:
        return np.sum(np.where(x != 0, np.ones_like(real(x)), 0), axis=-1)
    if order in (np.inf, -np.inf):
        if order > 0 and not x.shape[-1]:
            return np.sum(real(x), axis=-1)
        extreme = np.max if order > 0 else np.min
        if may_be_complex(x):
            return np.sqrt(extreme(squared(x), axis=-1))
        return abs(extreme(np.where(x._constant_part() < 0, -x, x), axis=-1))
    powers = squared(x) ** (order / 2) if order % 2 == 0 else abs(x) ** order
    return np.sum(powers, axis=-1) ** (1 / order)


def _of_matrices(x: Any, order: Any) -> Any:
    """The norm over the last two axes."""
    if order in (None, "fro", "f"):
        return _length(x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1]))
    if order == "nuc":
        return np.sum(singular_values(x), axis=-1)
    if order not in (1, -1, 2, -2, np.inf, -np.inf):
        raise InputError(
            f'Invalid norm order {order!r} for matrices; use "fro", "nuc", ±1, ±2 or ±np.inf.'
        )
    if order > 0 and 0 in x.shape[-2:]:
        return np.sum(real(x), axis=(-2, -1))
    if abs(order) == 2:
        return (singular_values(x, 0, 1) if order > 0 else singular_values(x, -1))[..., 0]
    sums = np.sum(abs(x), axis=-2 if abs(order) == 1 else -1)
    return (np.max if order > 0 else np.min)(sums, axis=-1)


def _over_two_axes(x: Any, order: Any, axes: tuple[int, ...], keepdims: bool) -> Any:
    result = _of_matrices(np.moveaxis(x, axes, (-2, -1)), order)
    return np.expand_dims(result, axes) if keepdims else result


@implements(np.linalg.norm)
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    count = x.ndim if axis is None else len(axis) if isinstance(axis, tuple) else 1
    if count not in (1, 2) and (axis is not None or ord is not None):
        raise InputError(
            f"Improper number of dimensions to norm: it takes one axis or two; got {count}."
        )
    if count == 2:
        return _over_two_axes(x, ord, axis or (0, 1), keepdims)
    return vector_norm(x, axis=axis, keepdims=keepdims, ord=ord)


@implements(np.linalg.vector_norm)
def vector_norm(x: Any, /, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    return reduce_axes(x, axis, keepdims, lambda rows: _of_vectors(rows, ord))


@implements(np.linalg.matrix_norm)
def matrix_norm(x: Any, /, *, keepdims: bool = False, ord: Any = "fro") -> Any:
    return _over_two_axes(
        read_matrices("np.linalg.matrix_norm", x, square=False), ord, (-2, -1), keepdims
    )


@implements(np.linalg.cond)
def cond(x: Any, p: Any = None) -> Any:
    by_singular_values = p in (None, 2, -2)
    x = read_matrices("np.linalg.cond", x, square=not by_singular_values)
    if by_singular_values:
        return _of_matrices(x, p or 2) / _of_matrices(x, -(p or 2))
    return _of_matrices(x, p) * _of_matrices(inv(x), p)
