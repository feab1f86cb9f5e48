"""Gives each call of a driver variables that nothing else has.

To make new ones takes longer than a small function runs. But variables to which nothing refers any
more are as good as new, so the ring of an earlier call is used again if reference counts show that.
Any polynomial, space or ring in those variables holds one of the counted objects. So a call that
is still running, or a result that outlives its call, leaves the next call to make a new ring.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.kernel import config
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.space import Space, renew, spare_rings

_MAX_RINGS = 64
_MAX_VARIABLES = 1000
_FLOAT = np.dtype(float)

if hasattr(os, "register_at_fork"):  # references in another process cannot be counted
    os.register_at_fork(before=spare_rings.clear)


def hidden_ring(dtype: np.dtype[Any], make_space: Callable[..., Space], *arguments: Any) -> Ring:
    """A ring over ``make_space(*arguments)``, which must give a space in fresh variables.

    The caller must seed it, which replaces the point of any earlier call.
    """
    kernel = config.default
    if dtype is not _FLOAT or kernel is not config.extension:
        return make_ring(make_space(*arguments), dtype)
    key = make_space, *arguments
    ring: Ring | None = kernel.claim(spare_rings, key)
    if ring is not None:
        renew(ring.space)
        return ring
    parts = _counted_parts(make_ring(make_space(*arguments), dtype))
    spare = parts, kernel.references(parts)
    ring = parts[0]
    if ring.space.n <= _MAX_VARIABLES:
        if len(spare_rings) >= _MAX_RINGS:
            spare_rings.clear()
        spare_rings[key] = spare
    return ring


def _counted_parts(ring: Ring) -> tuple[Any, ...]:
    space, first = ring.space, ring.space._variables[0]
    assert not isinstance(first, str)
    return ring, ring.key, space, space._key, space._variables, *space._variables, first.call
