"""Instructions for the compiled `Machine`, which works on strided parts of one array of doubles."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from mtaylor.kernel import config

Place = tuple[int, tuple[int, ...]]
"""An offset, and a stride for each axis, in doubles."""

MODEST_GAIN = 2.0**64
"""A machine that measures the factors of its products may overlook those up to this size."""


class ArrayOp(IntEnum):
    """What an instruction does to its arrays out, a, b and c. Truth values are 1.0 and 0.0."""

    ADD = 0
    SUBTRACT = 1
    MULTIPLY = 2
    DIVIDE = 3
    LESS = 4
    LESS_EQUAL = 5
    EQUAL = 6
    NOT_EQUAL = 7
    COPY = 8  # out = a
    ACCUMULATE = 9  # out += a; out may have zero strides
    WHERE = 10  # out = b if a else c
    GATHER = 11  # along the last axis, out[i] = a[index[i]]
    SCATTER = 12  # along the last axis, out[index[i]] += a[i]
    UFUNC = 13  # the inner loop of a ufunc


def has_loop(function: Any) -> bool:
    """Whether a machine can call this function itself."""
    if not isinstance(function, np.ufunc) or function.nin > 2:
        return False
    return "d" * function.nin + "->d" in function.types


class Assembler:
    """Collects instructions."""

    def __init__(self) -> None:
        self.count = 0
        self._words: list[int] = []
        self._indices: list[Any] = [np.zeros(0, np.uint32)]
        self._index_starts: dict[int, tuple[int, Any]] = {}
        self._index_total = 0
        self._ufuncs: dict[Any, int] = {}

    def _append(self, op: int, extra: int, offsets: Sequence[int], axes: list[list[int]]) -> None:
        self._words += (op, extra, len(axes), *offsets)
        for axis in axes:
            self._words += axis
        self.count += 1

    def emit(self, op: Any, shape: tuple[int, ...], *places: Place) -> None:
        """An `ArrayOp` or a ufunc over `shape`, with as few and as long rows as can be."""
        extra = 0
        if not isinstance(op, ArrayOp):
            op, extra = ArrayOp.UFUNC, self._ufuncs.setdefault(op, len(self._ufuncs))
        axes: list[list[int]] = []
        for d, length in enumerate(shape):
            if length == 1:
                continue
            strides = [place[1][d] for place in places]
            if axes and axes[-1][1:] == [stride * length for stride in strides]:
                axes[-1] = [axes[-1][0] * length, *strides]
            else:
                axes.append([length, *strides])
        if len(axes) > 1 and axes[-1][0] < 8:
            axes.append(axes.pop(max(range(len(axes)), key=lambda d: axes[d][0])))
        self._append(op, extra, [place[0] for place in places], axes)

    def emit_indexed(self, op: ArrayOp, out: int, a: int, index: Any, rows: int, span: int) -> None:
        """A gather or scatter for `rows` rows, which are `span` apart in the indexed array."""
        if id(index) not in self._index_starts:
            self._index_starts[id(index)] = self._index_total, index
            self._indices.append(index.ravel().astype(np.uint32))
            self._index_total += index.size
        outer, inner = [index.size, span], [1, 0]
        if op == ArrayOp.SCATTER:
            outer, inner = outer[::-1], inner[::-1]
        axes = [[rows, *outer]] * (rows > 1) + [[index.size, *inner]]
        self._append(op, self._index_starts[id(index)][0], (out, a), axes)

    def finish(self) -> None:
        """Pack the instructions; no more can be added."""
        self._code = np.array(self._words, np.int64), np.concatenate(self._indices)
        del self._words, self._indices, self._index_starts

    def machine(self, doubles: int) -> Any:
        """A new machine with that much memory. Its methods are described in src/machine.cpp."""
        return config.extension.Machine(doubles, *self._code, tuple(self._ufuncs))
