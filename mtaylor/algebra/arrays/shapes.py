"""Functions that only move entries, or ask about the array."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mtaylor.algebra.arrays.common import array, gather, rearrange, stand_in
from mtaylor.algebra.protocol.dispatch import implements, unsupported
from mtaylor.algebra.protocol.methods import require_explicit_order
from mtaylor.algebra.protocol.numeric import Numeric, cast, drops_derivatives, leader, store


def _first_argument(function: Any, args: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """The array, which may have come by keyword, and the other positional arguments."""
    if not args:
        return options.pop(next(iter(inspect.signature(function).parameters))), ()
    return args[0], args[1:]


def _plain_index(x: Any, function: Any) -> Any:
    if not isinstance(x, Numeric):
        return x
    if x.dtype != bool:  # a recorded mask has no derivatives
        raise drops_derivatives(f"index or count for np.{function.__name__}")
    return np.asarray(x)


def _moving(function: Any) -> Callable[..., Any]:
    def implementation(*args: Any, **options: Any) -> Any:
        a, args = _first_argument(function, args, options)
        if leader(*args, *options.values()) is not None:
            args = [_plain_index(x, function) for x in args]  # type: ignore[assignment]
            options = {name: _plain_index(x, function) for name, x in options.items()}
        if function in (np.ravel, np.reshape):
            require_explicit_order(a, *args, *options.values())
        return rearrange(lambda x: function(x, *args, **options), a)

    return implementation


def _joining(function: Any) -> Callable[..., Any]:
    def implementation(*args: Any, out: Any = None, dtype: Any = None, **options: Any) -> Any:
        arrays, args = _first_argument(function, args, options)
        if len(args) == 2:
            *args, out = args
        return store(out, cast(rearrange(lambda *x: function(x, *args, **options), *arrays), dtype))

    return implementation


def _asking(function: Any) -> Callable[..., Any]:
    def implementation(*args: Any, **options: Any) -> Any:
        return function(*map(stand_in, args), **{k: stand_in(x) for k, x in options.items()})

    return implementation


def _one_by_one(function: Any) -> Callable[..., Any]:
    def implementation(*arrays: Any) -> Any:
        results = tuple(rearrange(function, a) for a in arrays)
        return results[0] if len(results) == 1 else results

    return implementation


_MOVING = (
    np.reshape, np.ravel, np.transpose, np.matrix_transpose, np.swapaxes, np.moveaxis, np.rollaxis,
    np.copy, np.broadcast_to, np.squeeze, np.expand_dims, np.flip, np.fliplr, np.flipud, np.rot90,
    np.roll, np.tile, np.repeat, np.diagonal, np.delete, np.take_along_axis, np.split,
    np.array_split, np.hsplit, np.vsplit, np.dsplit, np.fft.fftshift, np.fft.ifftshift,
    sliding_window_view, *([np.unstack] if hasattr(np, "unstack") else []),
)  # fmt: skip
_ASKING = (
    np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj, np.result_type, np.common_type,
    np.diag_indices_from, np.tril_indices_from, np.triu_indices_from, np.einsum_path,
)  # fmt: skip

_function: Any
for _function in _MOVING:
    implements(_function)(_moving(_function))
for _function in (np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack):
    implements(_function)(_joining(_function))
for _function in _ASKING:
    implements(_function)(_asking(_function))
for _function in (np.atleast_1d, np.atleast_2d, np.atleast_3d):
    implements(_function)(_one_by_one(_function))


@implements(np.take)
def take(a: Any, indices: Any, axis: Any = None, out: Any = None, mode: Any = "raise") -> Any:
    return store(out, rearrange(lambda x: np.take(x, indices, axis, mode=mode), a))


@implements(np.compress)
def compress(condition: Any, a: Any, axis: Any = None, out: Any = None) -> Any:
    chosen = array(condition).astype(bool)
    return store(out, rearrange(lambda x: np.compress(chosen, x, axis), a))


@implements(np.extract)
def extract(condition: Any, arr: Any) -> Any:
    return compress(array(condition).ravel(), arr)


@implements(np.resize)
def resize(a: Any, new_shape: Any) -> Any:
    if not a.size:
        return np.zeros(new_shape, like=a)
    return rearrange(lambda x: np.resize(x, new_shape), a)


@implements(np.append)
def append(arr: Any, values: Any, axis: Any = None) -> Any:
    return rearrange(lambda x, y: np.append(x, y, axis), arr, values)


@implements(np.insert)
def insert(arr: Any, obj: Any, values: Any, axis: Any = None) -> Any:
    return rearrange(lambda x, y: np.insert(x, obj, y, axis), arr, values)


@implements(np.block)
def block(arrays: Any) -> Any:
    def leaves(nest: Any) -> list[Any]:
        if isinstance(nest, tuple):
            np.block(())  # NumPy's own refusal
        return [x for part in nest for x in leaves(part)] if isinstance(nest, list) else [nest]

    def refill(nest: Any, parts: Iterator[Any]) -> Any:
        return [refill(part, parts) for part in nest] if isinstance(nest, list) else next(parts)

    return rearrange(lambda *x: np.block(refill(arrays, iter(x))), *leaves(arrays))


@implements(np.broadcast_arrays)
def broadcast_arrays(*args: Any, subok: bool = False) -> tuple[Any, ...]:
    arrays = [array(x) for x in args]
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    return tuple(x if x.shape == shape else np.broadcast_to(x, shape) for x in arrays)


@implements(np.meshgrid)
def meshgrid(*xi: Any, copy: bool = True, sparse: bool = False, indexing: Any = "xy") -> Any:
    axes = [array(x) for x in xi]

    def grid(i: int, x: Any) -> Any:
        given = [x if j == i else stand_in(other) for j, other in enumerate(axes)]
        return np.meshgrid(*given, copy=False, sparse=sparse, indexing=indexing)[i]

    grids = (rearrange(functools.partial(grid, i), x) for i, x in enumerate(axes))
    return tuple(x.copy() if copy else x for x in grids)


@implements(np.diagflat)
def diagflat(v: Any, k: int = 0) -> Any:
    return gather(v.ravel(), np.diagflat(np.arange(1, v.size + 1), k) - 1)


@implements(np.diag)
def diag(v: Any, k: int = 0) -> Any:
    return diagflat(v, k) if v.ndim == 1 else rearrange(lambda x: np.diag(x, k), v)


@implements(np.tril)
def tril(m: Any, k: int = 0) -> Any:
    return np.where(np.tril(np.ones(m.shape[-2:], bool), k), m, 0)


@implements(np.triu)
def triu(m: Any, k: int = 0) -> Any:
    return np.where(np.triu(np.ones(m.shape[-2:], bool), k), m, 0)


@implements(np.pad)
def pad(array: Numeric, pad_width: Any, mode: Any = "constant", **options: Any) -> Any:
    if mode in ("constant", "empty"):
        fill = options.pop("constant_values", 0)
        return rearrange(
            lambda x, y: np.pad(x, pad_width, constant_values=y, **options), array, fill
        )
    if mode not in ("edge", "wrap", "reflect", "symmetric"):
        raise unsupported(f"np.pad with mode={mode!r}")
    if options.get("reflect_type", "even") != "even":
        raise unsupported(f"np.pad with reflect_type={options['reflect_type']!r}")
    return rearrange(lambda x: np.pad(x, pad_width, mode, **options), array)


@implements(np.apply_along_axis)
def apply_along_axis(func1d: Any, axis: int, arr: Any, *args: Any, **options: Any) -> Any:
    rows = np.moveaxis(arr, axis, -1)
    results = np.stack(
        [array(func1d(rows[i], *args, **options)) for i in np.ndindex(rows.shape[:-1])]
    )
    place, added = axis % arr.ndim, results.ndim - 1
    results = results.reshape(rows.shape[:-1] + results.shape[1:])
    return np.moveaxis(results, range(-added, 0), range(place, place + added))
