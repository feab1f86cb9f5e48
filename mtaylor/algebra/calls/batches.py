"""Runs a function that is written for one point on many, with the points in the lanes."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from mtaylor.algebra.calls import parallel
from mtaylor.algebra.calls.user_calls import evaluate_at, expand_about, renamed
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import MAX_LANE_SIZE, seed
from mtaylor.algebra.polys.lane_splits import Split, heeding
from mtaylor.algebra.protocol.numeric import leader
from mtaylor.errors import InputError
from mtaylor.kernel.ring import Lanes, make_ring
from mtaylor.space.monomials import Indices
from mtaylor.space.space import Space, with_fresh_variables

if TYPE_CHECKING:
    from concurrent.futures import Executor

_STRIP_BYTES = 2**19  # of one dense polynomial over a strip of points


def strips(count: int, space: Space, executor: "Executor | None" = None) -> list[Indices]:
    """The points of a batch, in groups that are run together."""
    polynomial_bytes = 8 * space.size * max(1, space.n // 64)
    width = (
        1
        if space.size > MAX_LANE_SIZE
        else max(16, min(_STRIP_BYTES // polynomial_bytes, 4096) // 16 * 16)
    )
    tile = min(width, 16)
    number = parallel.count_strips(count, width, executor, least=2 * tile)
    return [np.arange(s.start, s.stop) for s in parallel.cut(count, number, tile)]


def expand_batch(
    f: Callable[..., Any],
    points: Any,
    space: Space,
    args: Any,
    executor: "Executor | None" = None,
    progress: bool = False,
) -> Taylor:
    """f about each of `points`, along a first axis."""
    places = strips(len(points), space, executor)
    run = functools.partial(_expand_strip, f, space, args)
    jobs = [(points[s], s) for s in places]
    alone = executor is not None and _may_use_mpmath((points, args))
    parts = parallel.map_jobs(run, jobs, executor, progress, alone=alone)
    return in_order([(s, part) for part, s in zip(parts, places, strict=True)])


def _may_use_mpmath(x: Any) -> bool:
    if isinstance(x, tuple | list | dict):
        return any(map(_may_use_mpmath, x.values() if isinstance(x, dict) else x))
    if isinstance(x, np.ndarray | Taylor):
        return bool(x.dtype == object)
    return hasattr(x, "_mpf_") or hasattr(x, "_mpc_")


def _expand_strip(
    f: Callable[..., Any], space: Space, args: Any, job: tuple[Any, Indices]
) -> Taylor:
    """f about some points, along a first axis. The job holds them and their places in the batch."""
    parts = list(_runs(f, *job, space, args))
    return in_order(parts) if parts[1:] else parts[0][1]


def _runs(
    f: Callable[..., Any], points: Any, numbers: Indices, space: Space, args: Any
) -> Iterator[tuple[Indices, Taylor]]:
    """Points that take different branches are separated and run again."""
    from mtaylor.algebra.packed.sources import lanes_to_axis

    fresh = with_fresh_variables(space, hidden=True)

    def alone(i: int) -> tuple[Indices, Taylor]:
        result = expand_about(f, points[i, ...], space, args)
        return np.array([i]), result.reshape(1, *result.shape)

    if not isinstance(points, np.ndarray):
        yield from map(alone, range(len(points)))
        return
    pending = [np.arange(len(points))]
    while pending:
        chosen = pending.pop()
        lanes = Lanes(len(chosen), numbers[chosen])
        x = seed(make_ring(fresh, points.dtype, lanes), points[chosen].reshape(len(chosen), -1).T)
        try:
            result = heeding(lanes, evaluate_at, f, x.reshape(points.shape[1:]), args)
        except Split as split:
            if split.lanes is not lanes:
                raise
            if len(chosen) == 1:  # the function uses the lanes of an outer driver
                yield alone(chosen[0])
            else:
                pending += [chosen[split.labels == label] for label in np.unique(split.labels)]
        else:
            yield chosen, lanes_to_axis(renamed(result, fresh, space._variables))


def in_order(parts: list[tuple[Indices, Taylor]]) -> Taylor:
    """Join results along their first axis, each row at the place given for it."""
    shapes = {part.shape[1:] for _, part in parts}
    if len(shapes) > 1:
        raise InputError(
            f"The function must return one shape at every point of a batch; got {sorted(shapes)}."
        )
    order = np.argsort(np.concatenate([places for places, _ in parts]))
    first = leader(*(part for _, part in parts))
    joined: Taylor = first._rearrange(lambda *x: np.concatenate(x)[order], *(t for _, t in parts))
    return joined
