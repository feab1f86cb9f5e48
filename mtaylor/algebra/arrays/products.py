"""Matrix and vector products."""

import math
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from mtaylor.algebra.arrays.common import array, conjugate, inner, rearrange
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import cast, operand, store
from mtaylor.errors import InputError


def check_summed_axes(name: str, a: Any, b: Any) -> None:
    """Refuse operands that a matrix product cannot join."""
    if not np.ndim(a) or not np.ndim(b):
        raise InputError(f"{name} needs operands with at least one axis; use * for a scalar.")
    if a.shape[-1] != b.shape[-min(2, b.ndim)]:
        raise InputError(
            f"{name} cannot multiply shapes {a.shape} and {b.shape}: the inner lengths differ."
        )


@implements(np.matmul)
def matmul(a: Any, b: Any) -> Any:
    check_summed_axes("matmul", a, b)
    if b.ndim > 1:
        b = np.swapaxes(b, -1, -2)
        if a.ndim > 1:
            a, b = a[..., :, None, :], b[..., None, :, :]
    return inner(a, b)


@implements(np.dot)
def dot(a: Any, b: Any, out: Any = None) -> Any:
    a, b = operand(a), operand(b)
    if not np.ndim(a) or not np.ndim(b):
        return store(out, a * b)
    check_summed_axes("dot", a, b)
    if b.ndim > 1:
        a, b = a.reshape(*a.shape[:-1], *[1] * (b.ndim - 1), a.shape[-1]), np.swapaxes(b, -1, -2)
    return store(out, inner(a, b))


@implements(np.inner)
def inner_product(a: Any, b: Any) -> Any:
    a, b = array(a), array(b)
    return dot(a, b.mT if a.ndim and b.ndim > 1 else b)


@implements(np.vecdot)
def vecdot(a: Any, b: Any) -> Any:
    if not np.ndim(a) or not np.ndim(b) or a.shape[-1] != b.shape[-1]:
        raise InputError(
            f"A dot product needs vectors of one length; got shapes {np.shape(a)} and "
            f"{np.shape(b)}."
        )
    return inner(conjugate(a), b)


@implements(np.vdot)
def vdot(a: Any, b: Any) -> Any:
    return vecdot(array(a).ravel(), array(b).ravel())


if hasattr(np, "matvec"):  # since NumPy 2.2
    implements(np.matvec)(lambda a, x: matmul(a, x[..., None])[..., 0])
    implements(np.vecmat)(lambda x, a: matmul(conjugate(x)[..., None, :], a)[..., 0, :])


@implements(np.outer)
def outer(a: Any, b: Any, out: Any = None) -> Any:
    return store(out, array(a).reshape(-1, 1) * array(b).ravel())


@implements(np.trace)
def trace(
    a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: Any = None, out: Any = None
) -> Any:
    return store(out, inner(cast(np.diagonal(array(a), offset, axis1, axis2), dtype), 1))


@implements(np.kron)
def kron(a: Any, b: Any) -> Any:
    a, b = array(a), array(b)
    left, right = ((1,) * (max(a.ndim, b.ndim) - x.ndim) + x.shape for x in (a, b))
    a = a.reshape([n for length in left for n in (length, 1)])
    b = b.reshape([n for length in right for n in (1, length)])
    return (a * b).reshape([m * n for m, n in zip(left, right, strict=True)])


@implements(np.cross)
def cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None
) -> Any:
    if axis is not None:
        axisa = axisb = axisc = axis
    a, b = np.moveaxis(array(a), axisa, -1), np.moveaxis(array(b), axisb, -1)
    if not {a.shape[-1], b.shape[-1]} <= {2, 3}:
        raise InputError(
            f"cross needs vectors of length 2 or 3; got {a.shape[-1]} and {b.shape[-1]}."
        )
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    a, b = (np.insert(x, 2, 0, axis=-1) if x.shape[-1] == 2 else x for x in (a, b))
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return np.moveaxis(a[..., ahead] * b[..., behind] - a[..., behind] * b[..., ahead], -1, axisc)


def merge_axes(a: Any, *groups: Any) -> Any:
    """`a` with one axis for each group of its axes."""
    order = [i for group in groups for i in group]
    shape = [math.prod(a.shape[i] for i in group) for group in groups]
    return rearrange(lambda x: x.transpose(order).reshape(shape), a)


@implements(np.tensordot)
def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = array(a), array(b)
    first, second = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    first, second = normalize_axis_tuple(first, a.ndim), normalize_axis_tuple(second, b.ndim)
    if [a.shape[i] for i in first] != [b.shape[i] for i in second]:
        raise InputError(
            f"tensordot cannot sum axes {first} of shape {a.shape} against axes {second} of "
            f"shape {b.shape}: the lengths differ."
        )
    left = [i for i in range(a.ndim) if i not in first]
    right = [i for i in range(b.ndim) if i not in second]
    product = merge_axes(a, left, first) @ merge_axes(b, second, right)
    return product.reshape([a.shape[i] for i in left] + [b.shape[i] for i in right])
