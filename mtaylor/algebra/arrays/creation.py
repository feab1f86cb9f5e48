"""New arrays that can hold what a given array holds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import array, equally_precise, rearrange
from mtaylor.algebra.packed import sources
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import Numeric, cast, operand
from mtaylor.errors import InputError


def _new(like: Numeric, numbers: Any, dtype: Any) -> Any:
    """Integer and boolean arrays stay plain: they cannot hold derivatives."""
    kind = None if dtype is None else np.dtype(dtype).kind
    if kind in ("b", "i", "u"):
        return np.array(numbers, dtype)
    if kind == "f" and like.dtype.kind == "c":
        like = like._constants(np.array(0)).real
    return cast(like._constants(np.asarray(numbers)), dtype)


@implements(np.full, like=True)
def full(
    like: Numeric,
    shape: Any,
    fill_value: Any,
    dtype: Any = None,
    order: Any = "C",
    *,
    device: None = None,
) -> Any:
    fill = operand(fill_value)
    if isinstance(fill, Numeric):
        zero, fill = _new(like, 0, dtype), cast(fill, dtype)
        return rearrange(lambda _, x: np.full(shape, x, order=order), zero, fill)
    entry = _new(like, fill, dtype)
    found = sources.full(entry, shape) if order == "C" else None
    return rearrange(lambda x: np.full(shape, x, order=order), entry) if found is None else found


@implements(np.zeros, np.empty, like=True)
def zeros(
    like: Numeric, shape: Any, dtype: Any = None, order: Any = "C", *, device: None = None
) -> Any:
    return full(like, shape, 0, dtype, order)


@implements(np.ones, like=True)
def ones(
    like: Numeric, shape: Any, dtype: Any = None, order: Any = "C", *, device: None = None
) -> Any:
    return full(like, shape, 1, dtype, order)


@implements(np.full_like)
def full_like(
    a: Numeric,
    fill_value: Any,
    dtype: Any = None,
    order: Any = "K",
    subok: bool = True,
    shape: Any = None,
    *,
    device: None = None,
) -> Any:
    return full(
        a, a.shape if shape is None else shape, fill_value, dtype, "F" if order == "F" else "C"
    )


@implements(np.zeros_like, np.empty_like)
def zeros_like(a: Numeric, *args: Any, **options: Any) -> Any:
    return full_like(a, 0, *args, **options)


@implements(np.ones_like)
def ones_like(a: Numeric, *args: Any, **options: Any) -> Any:
    return full_like(a, 1, *args, **options)


def _of_numbers(function: Any) -> Callable[..., Any]:
    def implementation(like: Numeric, *args: Any, dtype: Any = None, **options: Any) -> Any:
        if dtype is not None:
            options["dtype"] = dtype
        return _new(like, function(*args, **options), dtype)

    return implementation


for _function in (np.eye, np.identity, np.tri, np.arange):
    implements(_function, like=True)(_of_numbers(_function))


@implements(np.array, like=True)
def new_array(
    like: Numeric,
    object: Any,
    dtype: Any = None,
    *,
    copy: bool | None = True,
    order: Any = "K",
    subok: bool = False,
    ndmin: int = 0,
) -> Any:
    found = operand(object)
    found = cast(found, dtype) if isinstance(found, Numeric) else _new(like, found, dtype)
    if copy is False and found is not object:
        raise InputError("This array cannot be made without a copy; leave out copy=False.")
    if not copy and order in (None, "K") and found.ndim >= ndmin:
        return found
    return rearrange(lambda x: np.array(x, copy=copy, order=order, ndmin=ndmin), found)


@implements(np.asarray, np.asanyarray, like=True)
def asarray(
    like: Numeric,
    a: Any,
    dtype: Any = None,
    order: Any = None,
    *,
    device: None = None,
    copy: bool | None = None,
) -> Any:
    return new_array(like, a, dtype, copy=copy, order=order)


@implements(np.ascontiguousarray, like=True)
def ascontiguousarray(like: Numeric, a: Any, dtype: Any = None) -> Any:
    return new_array(like, a, dtype, copy=None, order="C", ndmin=1)


@implements(np.astype)
def astype(x: Numeric, dtype: Any, *, copy: bool = True, device: None = None) -> Any:
    kind = np.dtype(dtype).kind
    if kind == "b":
        return np.asarray(x != 0)[()]
    if kind in "iu":
        return x._decide(lambda whole: whole.astype(dtype), np.trunc(x))
    if kind == "O":
        return np.array(x, object)
    converted = cast(x, dtype)
    return x.copy() if copy and converted is x else converted


@implements(np.linspace)
def linspace(
    start: Any,
    stop: Any,
    num: int = 50,
    endpoint: bool = True,
    retstep: bool = False,
    dtype: Any = None,
    axis: int = 0,
    *,
    device: None = None,
) -> Any:
    start, stop = np.broadcast_arrays(array(start), array(stop))
    count = len(np.linspace(0, 1, num))  # with NumPy's own checks
    steps = count - 1 if endpoint else count
    step = (stop - start) / max(steps, 1)
    points = start + np.arange(count).reshape(-1, *[1] * start.ndim) * step
    if endpoint and count > 1:
        points = np.concatenate([points[:-1], stop[None]])
    points = cast(np.moveaxis(points, 0, axis), dtype)
    return (points, step if steps > 0 else np.nan) if retstep else points


@implements(np.logspace)
def logspace(
    start: Any,
    stop: Any,
    num: int = 50,
    endpoint: bool = True,
    base: Any = 10.0,
    dtype: Any = None,
    axis: int = 0,
) -> Any:
    start, stop, base = np.broadcast_arrays(*equally_precise(start, stop, base))
    return cast(np.moveaxis(base ** linspace(start, stop, num, endpoint), 0, axis), dtype)


@implements(np.geomspace)
def geomspace(
    start: Any, stop: Any, num: int = 50, endpoint: bool = True, dtype: Any = None, axis: int = 0
) -> Any:
    start, stop = np.broadcast_arrays(array(start), array(stop))
    points = start * np.exp(linspace(0, np.log(stop / start), num, endpoint))
    if endpoint and num > 1:
        points = np.concatenate([points[:-1], stop[None]])
    return cast(np.moveaxis(points, 0, axis), dtype)
