"""Makes variables: the point plus an offset for each of its entries."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mtaylor.algebra import storage
from mtaylor.algebra.dtypes import read_dtype, read_numbers
from mtaylor.algebra.numeric import Numeric, operand
from mtaylor.algebra.stacked import Stacked
from mtaylor.algebra.storage import Array
from mtaylor.algebra.taylor import Taylor
from mtaylor.errors import InputError
from mtaylor.kernel.ring import Lanes, Ring, make_ring
from mtaylor.space.space import Caps, Space, with_fresh_variables

MAX_LANE_SIZE = 4096  # coefficients; a larger polynomial fills the vector registers by itself


def read_point(point: Any, dtype: Any = None, batch: bool = False, what: str = "The point") -> Any:
    """A point as an array, or as a `Numeric` where it carries derivatives itself."""
    try:
        found = operand(point)
    except (ValueError, TypeError):
        found = point  # read_numbers says what is wrong with it
    if not isinstance(found, Numeric):
        found = read_numbers(point, what, dtype)
    if batch and not found.ndim:
        raise InputError("With batch=True the first axis counts points, but the point is a scalar.")
    if not found.size:
        raise InputError(f"{what} is empty (shape {found.shape}); give at least one number.")
    return found


def point_space(point: Any, order: int, names: Any, caps: Caps, batch: bool) -> Space:
    """The space with one variable for each entry of one point."""
    return Space(math.prod(point.shape[batch:]), order, names=names, caps=caps)


def seed(ring: Ring, values: Array) -> Taylor:
    """Variable i about ``values[..., i, :]``; the last axis is the lanes."""
    inside, (*shape, lanes) = ring.monomials, values.shape
    if not inside.order:
        return Taylor._wrap(storage.constants(ring, values, by_lane=True))
    if inside.plain:
        dense = np.ones((values.size // lanes, lanes, 2), ring.storage)
        dense[..., 0] = values.reshape(-1, lanes)
        supports = np.arange(len(dense))[:, None] % inside.n
        return Taylor._wrap(ring.kernel.build(ring, supports, 1, dense).reshape(shape))
    ring.check_bytes(values.size * inside.size(1) * ring.storage.itemsize)
    dense = np.zeros((*values.shape, inside.size(1)), ring.storage)
    dense[..., 0] = values
    places = inside.rank(np.arange(inside.n)[:, None])
    dense[..., np.flatnonzero(places >= 0), :, places[places >= 0]] = 1
    return Taylor._wrap(storage.from_dense(ring, dense, 1))


def about(point: Any, space: Space, dtype: Any = None) -> Any:
    """The variables of `space` about a point from `read_point`, in its shape."""
    if isinstance(point, Numeric):
        return point + about(np.zeros(point.shape, read_dtype(dtype or point.dtype)), space)
    x = seed(make_ring(space, point.dtype), point.reshape(-1, space.n, 1))
    return x.reshape(point.shape)


def variables(
    point: Any,
    order: int,
    *,
    names: Iterable[str] | str | None = None,
    caps: Caps = None,
    dtype: DTypeLike | None = None,
    batch: bool = False,
) -> Taylor:
    """Independent variables about `point`, one for each entry in C order, shaped like it.

    Variables are the same when they come from one call or bear the same name. `caps` gives each
    its own highest power under the total `order`. With ``batch=True`` the first axis counts
    points, which share the same variables.
    """
    point = read_point(point, dtype, batch)
    space = point_space(point, order, names, caps, bool(batch))
    if names is None:
        space = with_fresh_variables(space, hidden=False)
    if (
        batch
        and isinstance(point, np.ndarray)
        and 16 <= len(point) <= 2**24
        and space.size <= MAX_LANE_SIZE
    ):
        ring = make_ring(space, point.dtype, Lanes(len(point), np.arange(len(point))))
        packed = seed(ring, point.reshape(len(point), -1).T).reshape(point.shape[1:])
        return Stacked._of(packed, -point.ndim)
    result: Taylor = about(point, space, dtype)
    return result
