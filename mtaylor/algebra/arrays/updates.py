"""Functions that change an array in place."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import array
from mtaylor.algebra.arrays.sparse import sum_by_label
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import Numeric, drops_derivatives, operand, store


def _check_target(a: Any) -> None:
    if not isinstance(a, Numeric) and a.dtype != object:
        raise drops_derivatives(f"entry of a {a.dtype} array")


def _blank_labels(*arrays: Any) -> list[Any]:
    """Integer arrays of these shapes, which overlap in memory as the given ones do.

    ``np.place`` and ``np.fill_diagonal`` read entries that they have just written.
    """
    if all(isinstance(x, Numeric) and x.ndim for x in arrays):
        entries = [x._entries for x in arrays]
        if np.may_share_memory(*entries):
            ends = [end for x in entries for end in np.lib.array_utils.byte_bounds(x)]
            memory, whole = np.empty(max(ends) - min(ends), np.uint8), f"i{entries[0].itemsize}"
            return [
                np.ndarray(x.shape, whole, memory, x.ctypes.data - min(ends), x.strides)
                for x in entries
            ]
    return [np.empty(x.shape, np.intp) for x in arrays]


def _write(a: Any, source: Any, write: Callable[[Any, Any], None]) -> None:
    """``write(a, source)``: it runs on labels, which show where each entry goes."""
    _check_target(a)
    source = array(source)
    origins, labels = _blank_labels(a, source)
    origins[...] = -1
    labels[...] = np.arange(source.size).reshape(source.shape)
    before = origins.copy()
    write(origins, labels)
    changed = origins != before
    if changed.any():
        a[changed] = source.ravel()[origins[changed]]


@implements(np.put)
def put(a: Any, ind: Any, v: Any, mode: Any = "raise") -> None:
    _write(a, v, lambda x, y: np.put(x, ind, y, mode))


@implements(np.put_along_axis)
def put_along_axis(arr: Any, indices: Any, values: Any, axis: Any) -> None:
    _write(arr, values, lambda x, y: np.put_along_axis(x, np.asarray(indices), y, axis))


@implements(np.putmask)
def putmask(a: Any, mask: Any, values: Any) -> None:
    _write(a, values, lambda x, y: np.putmask(x, array(mask).astype(bool), y))


@implements(np.place)
def place(arr: Any, mask: Any, vals: Any) -> None:
    _write(arr, vals, lambda x, y: np.place(x, array(mask).astype(bool), y))


@implements(np.fill_diagonal)
def fill_diagonal(a: Any, val: Any, wrap: bool = False) -> None:
    _write(a, val, lambda x, y: np.fill_diagonal(x, y, wrap))


@implements(np.copyto)
def copyto(dst: Any, src: Any, casting: str = "same_kind", where: Any = True) -> None:
    src = operand(src)
    np.copyto(np.empty((), dst.dtype), np.zeros((), np.result_type(src)), casting)  # type: ignore[arg-type]
    store(dst, src, where)


@implements("at")
def at(ufunc: Any, a: Any, indices: Any, *others: Any) -> None:
    """Sums take one pass. Other ufuncs take one for each time that an index repeats."""
    _check_target(a)
    places = np.arange(a.size).reshape(a.shape)[indices]
    if not a.ndim:
        at(ufunc, entry := a.reshape(1).copy(), places, *others)
        a[...] = entry[0]
        return
    operands = [np.broadcast_to(array(x), places.shape).flatten() for x in others]
    targets, labels, counts = np.unique(places.ravel(), return_inverse=True, return_counts=True)
    key = np.unravel_index(targets, a.shape)
    if ufunc in (np.add, np.subtract):
        a[key] = ufunc(a[key], sum_by_label(operands[0], labels, len(targets)))
        return
    order, starts = np.argsort(labels, kind="stable"), np.cumsum(counts) - counts
    for turn in range(counts.max(initial=0)):
        left = counts > turn
        some = tuple(index[left] for index in key)
        a[some] = ufunc(a[some], *(x[order[starts[left] + turn]] for x in operands))
