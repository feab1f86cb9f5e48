"""Arrays that are packed from the start: variables, constants and the results of a batch."""

import math
from typing import Any

import numpy as np

from mtaylor.algebra.number import deferral
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import seed
from mtaylor.algebra.packed import planes
from mtaylor.algebra.packed.evaluation import planes_of
from mtaylor.algebra.packed.packed_array import as_expression, from_planes
from mtaylor.algebra.packed.planes import Planes
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.near_ties import note_point
from mtaylor.algebra.polys.storage import Array
from mtaylor.kernel.ring import Ring, make_ring

_MAX_VARIABLES = 24  # in more, the entries are likely to differ in the variables that they use


def variables(ring: Ring, points: Array) -> Taylor | None:
    """The ring's variables about each of many points, or None if they are too many to pack."""
    n, support = ring.space.n, tuple(range(ring.space.n))
    if ring.dtype == object or n >= _MAX_VARIABLES or not planes.is_small(ring, support):
        return None
    offsets = planes.pack(ring, seed(ring, np.zeros((n, 1)))._data.reshape(points.shape[1:]), False)
    assert offsets is not None
    ring.check_bytes(len(offsets.numbers) * points.nbytes)
    numbers = np.repeat(offsets.numbers[:, :, None], len(points), axis=2)
    numbers[0, 0] = points
    note_point(ring, points.reshape(-1, n, 1))
    uses = None if offsets.uses is None else np.broadcast_to(offsets.uses, points.shape)
    return from_planes(ring, offsets._replace(numbers=numbers, uses=uses))


def full(fill: Any, shape: Any) -> Taylor | None:
    """``np.full`` if `fill` is a constant `Taylor` and the array is large, or else None."""
    shape = (shape,) if type(shape) is int else shape
    if type(fill) is not Taylor or type(shape) is not tuple or not shape or deferral.is_off.get():
        return None
    if (
        not all(type(n) is int and n > 0 for n in shape)
        or math.prod(shape) < deferral.least_entries
    ):
        return None
    ring = fill._ring
    if ring.dtype == object or ring.space.n >= _MAX_VARIABLES or fill._data.degree:
        return None
    numbers = planes.of_numbers(ring, storage.values(ring, fill._data)).numbers
    ring.check_bytes(math.prod(shape) * numbers.nbytes)
    numbers = np.broadcast_to(planes.with_rank(numbers, len(shape)), numbers.shape + shape)
    return from_planes(ring, Planes((), 0, numbers))


def lanes_to_axis(t: Taylor) -> Taylor:
    """The lanes of `t` as a first axis."""
    ring = t._ring
    target = make_ring(ring.space, ring.dtype)
    is_large = ring.width * t.size >= max(deferral.least_entries, 1) and ring.dtype != object
    if is_large and (expression := as_expression(t, ring)):
        support, degree, _, uses = found = planes_of(expression)
        numbers = planes.widened(ring, found, support, degree, ring.width)[:, None]
        uses = None if uses is None else np.broadcast_to(uses, numbers.shape[2:])
        return from_planes(target, Planes(support, degree, numbers, uses))
    data: Array = np.empty((ring.width, t.size), object)
    for places, (support, degree, dense) in storage.groups(ring, t._data):
        data[:, places] = storage.from_dense(target, dense[:, :, None], degree, support).T
    return Taylor._wrap(data.reshape(ring.width, *t.shape), target)


def line(ring: Ring, dense: Array) -> Taylor:
    """A point that moves along directions, from (*shape, lanes, 2) values and slopes."""
    numbers = np.ascontiguousarray(np.moveaxis(dense, (-1, -2), (0, 1)))
    return from_planes(ring, Planes((0,), 1, numbers))
