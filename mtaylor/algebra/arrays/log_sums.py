"""The logarithm of a sum of exponentials, behind ``mt.special.logsumexp``."""

from typing import Any

import numpy as np
import scipy.special
from numpy.lib.array_utils import normalize_axis_tuple

from mtaylor.algebra.protocol.numeric import leader, operand
from mtaylor.algebra.rules.formula import constant_part


def logsumexp(a: Any, axis: Any, b: Any, keepdims: bool, return_sign: bool) -> Any:
    a, weights = operand(a), operand(1 if b is None else b)
    first = leader(a, weights)
    if first is None:
        return scipy.special.logsumexp(a, axis, b, keepdims, return_sign)
    if b is not None and leader(weights) is None:  # a term with no weight must not overflow
        a = np.where(weights == 0, -np.inf, a)
    zero = first._constants(np.zeros(np.broadcast_shapes(np.shape(a), np.shape(weights)), int))
    a, weights = a + zero, weights + zero
    axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
    heights = np.where(constant_part(weights) == 0, -np.inf, np.real(constant_part(a)))
    top = np.max(heights, axes, keepdims=True)
    is_top = (heights == top) & (heights > -np.inf)
    count = np.sum(np.where(is_top, zero + 1, 0), axes, keepdims=True)
    shift = np.sum(np.where(is_top, a, 0), axes, keepdims=True) / np.maximum(np.real(count), 1)
    apart = np.where(is_top & (top == np.inf), 0, a - shift)
    if b is None and not return_sign:
        rest = np.exp(np.where(is_top, -np.inf, apart)) + np.expm1(np.where(is_top, apart, 0))
        results = [shift + np.log1p(np.sum(rest, axes, keepdims=True) + (count - 1))]
    else:
        total = np.sum(weights * np.exp(apart), axes, keepdims=True)
        results = [shift + np.log(total)] if not return_sign else _signed(shift, total)
    results = results if keepdims else [np.squeeze(x, axes)[()] for x in results]
    return tuple(results) if return_sign else results[0]


def _signed(shift: Any, total: Any) -> list[Any]:
    """The logarithm of the size of ``exp(shift) * total``, and its sign."""
    phase = np.exp(1j * np.imag(shift)) if np.iscomplexobj(shift) else 1
    return [np.real(shift) + np.log(abs(total)), np.sign(total) * phase]
