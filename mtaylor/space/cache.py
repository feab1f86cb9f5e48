"""One bound on the memory of all cached tables."""

from collections import deque
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

BOUND = 256 * 2**20
_ENTRY_BYTES = 1024  # so that many tiny tables are bounded too

_tables: dict[Hashable, Any] = {}
_history: deque[tuple[dict[Any, Any], Hashable, int]] = deque()
_total = 0


def nbytes(value: Any) -> int:
    """The bytes of the arrays in nested tuples and lists."""
    if isinstance(value, np.ndarray):
        return value.nbytes + 128
    return sum(map(nbytes, value)) if isinstance(value, tuple | list) else 0


def keep(store: dict[Any, T], key: Hashable, value: T, size: int) -> T:
    """Put `value` in `store`, and drop the oldest tables while the total is over the bound.

    The newest table always stays. There is no lock, which a fork could leave held: two threads
    may build one table, and the total is recounted whenever it seems to be over the bound.
    """
    global _total
    store[key] = value
    _history.append((store, key, size + _ENTRY_BYTES))
    _total += size + _ENTRY_BYTES
    if _total > BOUND:
        _total = sum(entry[2] for entry in _history.copy())
        while _total > 0.75 * BOUND and len(_history) > 1:
            old_store, old_key, old_size = _history.popleft()
            old_store.pop(old_key, None)
            _total -= old_size
    return value


def cached(key: Hashable, build: Callable[[], T]) -> T:
    """The table under `key`, built on first use. Callers must not change it."""
    value = _tables.get(key)
    if value is None:
        value = build()
        keep(_tables, key, value, nbytes(value))
    return value
