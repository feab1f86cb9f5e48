"""When an array is packed, and for how long its operations may wait.

While a driver runs the user's function, operations on packed arrays wait until their result is
needed, so that many can be done in one pass. Their warnings wait with them, so the driver finishes
whatever is left before it returns. Outside a driver nothing waits.
"""

import math
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from mtaylor.algebra import providers
from mtaylor.kernel import buffers, config

least_entries = 0
"""The size from which an array is packed. For fewer entries, the Python around it costs more."""

MAX_DIRECTIONS = 32  # with more, an ordinary polynomial gains by finding its value only once

is_off: ContextVar[bool] = ContextVar("packing is off", default=False)


def pack_from(entries: int) -> int:
    """Set `least_entries`, and return what it was. Tests lower it, to pack small arrays."""
    global least_entries
    previous, least_entries = least_entries, entries
    if config.extension:
        config.extension.leave_to_python_from(entries)
    return previous


pack_from(1000 if config.default is config.extension else 32)


def is_large(operands: Sequence[Any]) -> bool:
    """Whether some data and plain numbers broadcast to many entries that may share variables."""
    arrays = [x for x in operands if isinstance(x, np.ndarray)]
    if not arrays or math.prod(x.size for x in arrays) < least_entries:
        return False
    return config.default is not config.extension or config.extension.is_large(*arrays)


class Waiting(list[Any]):
    """The expressions that may yet warn, in one run of a user's function."""

    __slots__ = ("filters",)

    filters: Any
    """``warnings.filters``, which ``catch_warnings`` replaces; None once the run has ended."""

    def finish(self) -> None:
        """Give the warnings that are due."""
        while self:
            if (expression := self.pop()).context is not None:
                providers.one("packed evaluation").planes_of(expression)


current: ContextVar[Waiting | None] = ContextVar("waiting", default=None)


def new_array(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    """``np.empty``. In a driver it is most likely an intermediate, whose memory is used again."""
    return np.empty(shape, dtype) if current.get() is None else buffers.empty(shape, dtype)
