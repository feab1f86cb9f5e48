"""New arrays that can hold what a given array holds."""

from typing import Any

import numpy as np

from mtaylor.algebra.dispatch import implements
from mtaylor.algebra.numeric import Numeric, leader, operand


def _new(like: Numeric, numbers: Any, dtype: Any) -> Any:
    """Integer and boolean arrays stay plain: they cannot hold derivatives."""
    if dtype is not None and np.dtype(dtype).kind in "biu":
        return np.array(numbers, dtype)
    if dtype is not None and np.dtype(dtype).kind == "c":
        numbers = np.asarray(numbers, dtype)
    return like._constants(np.asarray(numbers))


@implements(np.full, like=True)
def full(
    like: Numeric,
    shape: Any,
    fill_value: Any,
    dtype: Any = None,
    order: str = "C",
    *,
    device: None = None,
) -> Any:
    fill = operand(fill_value)
    if isinstance(fill, Numeric):
        return leader(like, fill)._rearrange(
            lambda _, x: np.full(shape, x), _new(like, 0, dtype), fill
        )
    one = _new(like, fill, dtype)
    return (
        one._rearrange(lambda x: np.full(shape, x), one)
        if isinstance(one, Numeric)
        else np.full(shape, one)
    )


@implements(np.zeros, np.empty, like=True)
def zeros(
    like: Numeric, shape: Any, dtype: Any = None, order: str = "C", *, device: None = None
) -> Any:
    return full(like, shape, 0, dtype)


@implements(np.ones, like=True)
def ones(
    like: Numeric, shape: Any, dtype: Any = None, order: str = "C", *, device: None = None
) -> Any:
    return full(like, shape, 1, dtype)


@implements(np.full_like)
def full_like(
    a: Numeric,
    fill_value: Any,
    dtype: Any = None,
    order: str = "K",
    subok: bool = True,
    shape: Any = None,
    *,
    device: None = None,
) -> Any:
    return full(a, a.shape if shape is None else shape, fill_value, dtype)


@implements(np.zeros_like, np.empty_like)
def zeros_like(a: Numeric, *args: Any, **options: Any) -> Any:
    return full_like(a, 0, *args, **options)


@implements(np.ones_like)
def ones_like(a: Numeric, *args: Any, **options: Any) -> Any:
    return full_like(a, 1, *args, **options)
