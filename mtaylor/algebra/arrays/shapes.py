"""Functions that only move entries, or ask about the array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.dispatch import implements, refuse_options
from mtaylor.algebra.numeric import Numeric, leader, operand, store


def _moving(function: Any) -> Callable[..., Any]:
    def implementation(a: Numeric, *args: Any, **options: Any) -> Any:
        return a._rearrange(lambda x: function(x, *args, **options), a)

    return implementation


def _joining(function: Any) -> Callable[..., Any]:
    def implementation(
        arrays: Any, *args: Any, out: Any = None, dtype: Any = None, **options: Any
    ) -> Any:
        refuse_options(f"np.{function.__name__}", dtype=dtype)
        operands = [operand(x) for x in arrays]
        joined = leader(*operands)._rearrange(lambda *x: function(x, *args, **options), *operands)
        return store(out, joined)

    return implementation


def _asking(function: Any) -> Callable[..., Any]:
    def implementation(a: Numeric, *args: Any, **options: Any) -> Any:
        return function(np.broadcast_to(np.zeros((), a.dtype), a.shape), *args, **options)

    return implementation


_function: Any
for _function in (
    np.reshape,
    np.ravel,
    np.transpose,
    np.swapaxes,
    np.moveaxis,
    np.copy,
    np.broadcast_to,
):
    implements(_function)(_moving(_function))
for _function in (np.concatenate, np.stack, np.hstack, np.vstack):
    implements(_function)(_joining(_function))
for _function in (np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj):
    implements(_function)(_asking(_function))
