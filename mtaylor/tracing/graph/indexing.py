"""Maps from the entries of one array to flat places in another."""

import functools
import math
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtaylor.space.monomials import Indices

Shape = tuple[int, ...]


@functools.lru_cache(256)
def c_strides(shape: Shape) -> Shape:
    """The strides of a contiguous array, with 0 for an axis of length 1."""
    strides, step = [], 1
    for length in reversed(shape):
        strides.append(0 if length == 1 else step)
        step *= length
    return tuple(strides[::-1])


@functools.lru_cache(256)
def broadcast_strides(shape: Shape, strides: Shape, target: Shape) -> Shape:
    """The strides that repeat an array over `target`."""
    own = tuple(0 if length == 1 else s for length, s in zip(shape, strides, strict=True))
    return (0,) * (len(target) - len(shape)) + own


class Strided(NamedTuple):
    """Entry i is at offset + Σ i[d]·strides[d]. An axis of length 1 has stride 0."""

    shape: Shape
    offset: int
    strides: Shape

    @property
    def is_contiguous(self) -> bool:
        return self.strides == c_strides(self.shape)

    def flat(self) -> Indices:
        """All places, in C order."""
        places = np.array([self.offset])
        for length, stride in zip(self.shape, self.strides, strict=True):
            places = (places[:, None] + np.arange(length) * stride).ravel()
        return places

    def at(self, entries: Indices) -> Indices:
        """The places of some entries, which are counted in C order."""
        places = np.full(entries.shape, self.offset)
        for length, stride in zip(self.shape[::-1], self.strides[::-1], strict=True):
            entries, within = np.divmod(entries, length)
            places += within * stride
        return places

    def repeated(self, count: int, span: int) -> "Strided":
        """The same for each of `count` arrays of size `span`, along a new first axis."""
        return Strided((count, *self.shape), self.offset, (span * (count > 1), *self.strides))


class Listed:
    """`rows` times the places in `index`, each time `span` further on."""

    def __init__(self, shape: Shape, index: Indices, rows: int = 1, span: int = 0) -> None:
        self.shape, self.index, self.rows, self.span = shape, index, rows, span
        self._hash = hash((shape, rows, span, zlib.crc32(index[:: len(index) // 64 + 1].tobytes())))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Listed)
            and (self.shape, self.rows, self.span) == (other.shape, other.rows, other.span)
            and (self.index is other.index or np.array_equal(self.index, other.index))
        )

    def flat(self) -> Indices:
        if self.rows == 1:
            return self.index
        return (np.arange(self.rows)[:, None] * self.span + self.index).ravel()

    def at(self, entries: Indices) -> Indices:
        row, within = np.divmod(entries, len(self.index))
        return np.asarray(row * self.span + self.index[within])

    def repeated(self, count: int, span: int) -> "Listed":
        if self.rows > 1 and self.rows * self.span == span:
            return Listed((count, *self.shape), self.index, count * self.rows, self.span)
        return Listed((count, *self.shape), self.flat(), count, span)


Map = Strided | Listed


def whole(shape: Shape, offset: int = 0) -> Strided:
    """A contiguous block."""
    return Strided(shape, offset, c_strides(shape))


def spread(shape: Shape, target: Shape) -> Strided:
    """The entry of a contiguous array of `shape` that broadcasting gives each one of `target`."""
    return Strided(target, 0, broadcast_strides(shape, c_strides(shape), target))


def side_by_side(sizes: Sequence[int], rows: int) -> Iterator[Strided]:
    """Where arrays of these sizes lie, once each is cut into `rows` rows and they are joined."""
    start, span = 0, sum(sizes) // rows
    for size in sizes:
        yield whole((size // rows,), start).repeated(rows, span)
        start += size // rows


def as_map(places: Any) -> Map:
    """An integer array as a map, which is strided if it can be."""
    shape, flat = places.shape, places.ravel()
    if not flat.size:
        return whole(shape)
    offset = int(flat[0])
    strided = Strided(shape, offset, tuple(int(flat[step]) - offset for step in c_strides(shape)))
    last = offset + sum((n - 1) * s for n, s in zip(shape, strided.strides, strict=True))
    if flat.size < 3 or (last == flat[-1] and np.array_equal(strided.flat(), flat)):
        return strided
    return Listed(shape, flat.astype(np.intp))


def reshaped(places: Map, shape: Shape) -> Map | None:
    """The same places under another shape, if that needs no new list."""
    if isinstance(places, Listed):
        return Listed(shape, places.index, places.rows, places.span)
    if places.is_contiguous:
        return whole(shape, places.offset)
    if not any(places.strides) or not math.prod(shape):
        return Strided(shape, places.offset, (0,) * len(shape))
    axes = [(n, s) for n, s in zip(places.shape, places.strides, strict=True) if n != 1]
    if [n for n, _ in axes] != [n for n in shape if n != 1]:
        return None
    strides = iter(axes)
    return Strided(shape, places.offset, tuple(0 if n == 1 else next(strides)[1] for n in shape))
