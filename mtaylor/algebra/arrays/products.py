"""Matrix and vector products."""

from typing import Any

import numpy as np

from mtaylor.algebra.dispatch import implements
from mtaylor.algebra.numeric import leader, operand, store
from mtaylor.errors import InputError


def _check_summed_axes(name: str, a: Any, b: Any) -> None:
    if not np.ndim(a) or not np.ndim(b):
        raise InputError(f"{name} needs operands with at least one axis; use * for a scalar.")
    if a.shape[-1] != b.shape[-min(2, b.ndim)]:
        raise InputError(
            f"{name} cannot multiply shapes {a.shape} and {b.shape}: the inner lengths differ."
        )


@implements(np.matmul)
def matmul(a: Any, b: Any) -> Any:
    _check_summed_axes("matmul", a, b)
    if b.ndim > 1:
        b = np.swapaxes(b, -1, -2)
        if a.ndim > 1:
            a, b = a[..., :, None, :], b[..., None, :, :]
    return leader(a, b)._inner(a, b)


@implements(np.dot)
def dot(a: Any, b: Any, out: Any = None) -> Any:
    a, b = operand(a), operand(b)
    if not np.ndim(a) or not np.ndim(b):
        return store(out, a * b)
    _check_summed_axes("dot", a, b)
    if b.ndim > 1:
        a, b = a.reshape(*a.shape[:-1], *[1] * (b.ndim - 1), a.shape[-1]), np.swapaxes(b, -1, -2)
    return store(out, leader(a, b)._inner(a, b))
