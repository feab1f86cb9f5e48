"""Large arrays whose memory is used again.

The C library hands freed megabytes back to the system, and each page then faults when it is next
written. For the intermediates of a function that is called over and over, that can cost as much as
the arithmetic.
"""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SMALLEST, _LARGEST, _KEPT = 2**18, 2**24, 2**25  # bytes

_spare: deque[NDArray[np.uint8]] = deque()  # its single calls are safe in threads


class _Loan:
    """The base of an array. It gives the memory back when that array and its views are gone."""

    def __init__(self, memory: NDArray[np.uint8], shape: tuple[int, ...], dtype: Any) -> None:
        self._memory, self._spare, self._room = (
            memory,
            _spare,
            _KEPT,
        )  # also while Python shuts down
        self.__array_interface__ = memory.view(dtype).reshape(shape).__array_interface__

    def __del__(self) -> None:
        if sum([len(x) for x in self._spare.copy()]) < self._room:
            self._spare.append(self._memory)


def empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """As ``np.empty``. If the memory is on loan, the array's ``base`` is not None."""
    size = math.prod(shape) * dtype.itemsize
    if not _SMALLEST <= size <= _LARGEST:
        return np.empty(shape, dtype)
    for _ in range(len(_spare)):
        try:
            memory = _spare.pop()
        except IndexError:  # another thread has taken it
            break
        if len(memory) == size:
            return np.asarray(_Loan(memory, shape, dtype))
        _spare.appendleft(memory)
    if sum([len(x) for x in _spare.copy()]) + size > _KEPT:
        _spare.clear()  # they are of sizes that some other function used
    return np.asarray(_Loan(np.empty(size, np.uint8), shape, dtype))
