"""Strided maps as the slices, reshapes and transpositions that they are."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mtaylor.tracing.graph.indexing import Shape, Strided, c_strides
from mtaylor.tracing.source.expressions import Expression, squeezed


def _slice(start: int, count: int, step: int, length: int) -> str:
    stop = start + count * step
    first = "" if start == (0 if step > 0 else length - 1) else start
    last = stop - step + (1 if step > 0 else -1) if 0 <= stop < length else ""
    return f"{first}:{last}" + f":{step}" * (step != 1)


def subscript(shape: Shape, places: Strided) -> tuple[list[str], list[int]] | None:
    """A key for each axis of `shape`, and the axis that each one of `places` runs along.

    Neither has axes of length 1, and `places` has no stride of 0.
    """
    starts = [int(i) for i in np.unravel_index(places.offset, shape)]
    keys, axes = [str(start) for start in starts], []
    for count, stride in zip(places.shape, places.strides, strict=True):
        for axis, unit in enumerate(c_strides(shape)):
            step, rest = divmod(stride, unit)
            inside = 0 <= starts[axis] + step * (count - 1) < shape[axis]
            if not rest and inside and axis not in axes:
                keys[axis] = _slice(starts[axis], count, step, shape[axis])
                axes.append(axis)
                break
        else:
            return None
    return keys, axes


def moving(places: Strided) -> Strided:
    """Without the axes along which the place stays the same."""
    axes = [d for d, stride in enumerate(places.strides) if stride and places.shape[d] != 1]
    shape, strides = (tuple(x[d] for d in axes) for x in (places.shape, places.strides))
    return Strided(shape, places.offset, strides)


def _windows(size: int, places: Strided) -> Iterator[tuple[int, Shape]]:
    """(start, shape) of blocks of a flat array, of which `places` may be a plain slice."""
    yield 0, squeezed([size])
    axes = list(zip(places.shape, places.strides, strict=True))
    units = sorted({1, *(abs(stride) for _, stride in axes)}, reverse=True)
    if any(a % b for a, b in pairwise(units)):
        return
    inner = [a // b for a, b in pairwise(units)]
    if not size % units[0]:
        yield 0, squeezed([size // units[0], *inner])
    count = next(n for n, stride in axes if abs(stride) == units[0])
    lowest = places.offset + sum((n - 1) * min(stride, 0) for n, stride in axes)
    if count * units[0] <= size:
        yield min(lowest, size - count * units[0]), (count, *inner)


def flattened(a: Expression, shape: Shape) -> Expression:
    """Points by entries, from points by `shape`."""
    return a if len(shape) == 1 else a.reshaped([math.prod(shape)])


def view(a: Expression, shape: Shape, places: Strided) -> Expression | None:
    """The entries of `a`, which has points by `shape`, at `moving` places; or None."""
    size, found = math.prod(shape), subscript(shape, places)
    for start, block in () if found else _windows(size, places):
        length, moved = math.prod(block), places._replace(offset=places.offset - start)
        if moved.offset < length and (found := subscript(block, moved)):
            if length < size:
                a = flattened(a, shape).indexed([":", _slice(start, length, 1, size)])
            a = a.reshaped(block)
            break
    if found is None:
        return None
    keys, axes = found
    a, order = a.indexed([":", *keys]), [1 + sorted(axes).index(axis) for axis in axes]
    return a if axes == sorted(axes) else a.then(f".transpose{(0, *order)}")
