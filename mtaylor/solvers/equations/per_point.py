"""Solvers work on plain values, which the points of a batch hold in their lanes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.lane_splits import Split
from mtaylor.algebra.polys.promotion import unify
from mtaylor.algebra.polys.storage import Array
from mtaylor.kernel.ring import Ring
from mtaylor.solvers.common.failures import ConvergenceError
from mtaylor.tracing.backends.interpreter import OtherPath


def by_lane(*operands: Any) -> tuple[Ring, list[Taylor], list[Array]]:
    """The operands in one ring, and their values with the distinct lanes along a first axis."""
    ring, unified = unify(*operands)
    polynomials = [Taylor._wrap(storage.polynomials(ring, x), ring) for x in unified]
    values = [np.moveaxis(storage.values(ring, t._data), -1, 0) for t in polynomials]
    return ring, polynomials, [v[:1] if ring.shared_values else v for v in values]


def from_lanes(ring: Ring, values: Array) -> Taylor:
    """Constants, from values with the lanes along a first axis."""
    return Taylor._wrap(storage.constants(ring, np.moveaxis(values, 0, -1), by_lane=True), ring)


def each_lane(ring: Ring, work: Callable[..., Any], *arrays: Array) -> list[Any]:
    """`work` for each row of the arrays. A failure names its point of the batch."""
    found: list[Any] = []
    try:
        found.extend(work(*rows) for rows in zip(*arrays, strict=True))
    except OtherPath:
        if ring.lanes is not None and len(arrays[0]) > 1:  # each point may need its own recording
            raise Split(ring.lanes, np.arange(ring.width)) from None
        raise
    except ConvergenceError as error:
        if ring.lanes is None or ring.lanes.points is None:
            raise
        point = ring.lanes.points[len(found)]
        raise ConvergenceError(f"For point {point} of the batch: {error}") from None
    return found


def one_lane(t: Taylor) -> Array:
    """The values of `t`. The points of a batch are sent back to be run one by one."""
    ring = t._ring
    if ring.lanes is not None and ring.width > 1 and not ring.shared_values:
        raise Split(ring.lanes, np.arange(ring.width))
    return storage.values(ring, t._data)[..., 0]
