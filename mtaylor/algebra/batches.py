"""Runs a function that is written for one point on many, with the points in the lanes."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mtaylor.algebra import storage
from mtaylor.algebra.lanes import Split
from mtaylor.algebra.results import evaluate_at
from mtaylor.algebra.seeding import about, seed
from mtaylor.algebra.storage import Array
from mtaylor.algebra.taylor import Taylor
from mtaylor.errors import InputError
from mtaylor.kernel.ring import Lanes, Ring, make_ring
from mtaylor.space.monomials import Indices
from mtaylor.space.space import Space

_STRIP_BYTES = 2**19  # of one dense polynomial over a strip of points
_MAX_LANE_SIZE = 4096  # coefficients; a larger polynomial fills the registers by itself


def strips(count: int, space: Space) -> list[Indices]:
    """The points of a batch, in groups that are run together."""
    polynomial_bytes = 8 * space.size * max(1, space.n // 64)
    width = (
        1
        if space.size > _MAX_LANE_SIZE
        else max(16, min(_STRIP_BYTES // polynomial_bytes, 4096) // 16 * 16)
    )
    return [np.arange(first, min(first + width, count)) for first in range(0, count, width)]


def expand_strip(
    f: Callable[..., Any], points: Any, numbers: Indices, space: Space, args: Any
) -> Taylor:
    """f about each of `points`, whose places in the batch are `numbers`, along a first axis."""
    return in_order(list(_runs(f, points, numbers, space, args)))


def _runs(
    f: Callable[..., Any], points: Any, numbers: Indices, space: Space, args: Any
) -> Iterator[tuple[Indices, Taylor]]:
    """Points that take different branches are separated and run again."""
    pending = [np.arange(len(points))]
    while pending:
        chosen = pending.pop()
        if isinstance(points, Taylor):
            yield from (
                (np.array([i]), _with_first_axis(evaluate_at(f, about(points[i], space), args)))
                for i in chosen
            )
            continue
        lanes = Lanes(len(chosen), numbers[chosen])
        ring = make_ring(space, points.dtype, lanes)
        x = seed(ring, points[chosen].reshape(len(chosen), space.n).T).reshape(points.shape[1:])
        try:
            result = evaluate_at(f, x, args)
        except Split as split:
            if split.lanes is not lanes:
                raise
            if len(chosen) == 1:  # the function uses the lanes of an outer driver
                yield (
                    chosen,
                    _with_first_axis(evaluate_at(f, about(points[chosen[0], ...], space), args)),
                )
                continue
            pending += [chosen[split.labels == label] for label in np.unique(split.labels)]
        else:
            yield chosen, _lanes_to_axis(result)


def _with_first_axis(t: Taylor) -> Taylor:
    return t.reshape(1, *t.shape)


def _lanes_to_axis(t: Taylor) -> Taylor:
    ring = t._ring
    target: Ring = make_ring(ring.space, ring.dtype)
    data: Array = np.empty((t.size, ring.width), object)
    for places, (support, degree, dense) in storage.groups(ring, t._data):
        data[places] = storage.from_dense(target, dense[:, :, None], degree, support)
    return Taylor._wrap(data.T.reshape(ring.width, *t.shape), target)


def in_order(parts: list[tuple[Indices, Taylor]]) -> Taylor:
    """Join results along their first axis, each row at the place given for it."""
    shapes = {part.shape[1:] for _, part in parts}
    if len(shapes) > 1:
        raise InputError(
            f"The function must return one shape at every point of a batch; got {sorted(shapes)}."
        )
    order = np.argsort(np.concatenate([places for places, _ in parts]))
    first = parts[0][1]
    joined: Taylor = first._rearrange(lambda *x: np.concatenate(x)[order], *(t for _, t in parts))
    return joined
