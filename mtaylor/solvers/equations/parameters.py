"""The parameters of a residual as one flat array, and the way back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.protocol.dtypes import read_numbers
from mtaylor.algebra.protocol.numeric import Numeric, operand


class Parameters(NamedTuple):
    flat: Any
    unpack: Callable[[Any], Any]
    """From an array whose last axis is like `flat` to the form of p. Other axes stay in front."""


def _is_regular(p: Any) -> bool:
    """Whether p is an array, or nests like one."""
    if isinstance(p, list | tuple):
        plain = not hasattr(p, "_fields") and all(map(_is_regular, p))
        return plain and len({_shape(part) for part in p}) < 2
    return not isinstance(p, dict) and p is not None


def _shape(p: Any) -> tuple[int, ...]:
    if isinstance(p, list | tuple):
        return (len(p), *(_shape(p[0]) if p else ()))
    return np.shape(p)


def pack(p: Any) -> Parameters:
    """Lists and tuples that nest like an array become one. Others, and dicts, keep their form."""
    if p is None:
        return Parameters(np.zeros(0), lambda _: None)
    if _is_regular(p):
        array = operand(p)
        array = array if isinstance(array, Numeric) else read_numbers(p, "p")
        shape = array.shape
        return Parameters(array.reshape(-1), lambda q: _scalar(q.reshape(q.shape[:-1] + shape)))
    parts = [pack(part) for part in (p.values() if isinstance(p, dict) else p)]
    ends = np.cumsum([0, *(len(part.flat) for part in parts)]).tolist()
    keys, kind = list(p) if isinstance(p, dict) else None, type(p)

    def unpack(q: Any) -> Any:
        found = [part.unpack(q[..., ends[i] : ends[i + 1]]) for i, part in enumerate(parts)]
        if keys is not None:
            return dict(zip(keys, found, strict=True))
        return getattr(kind, "_make", kind)(found)

    return Parameters(np.concatenate([np.zeros(0), *(part.flat for part in parts)]), unpack)


def _scalar(a: Any) -> Any:
    return a[()] if isinstance(a, np.ndarray) else a
