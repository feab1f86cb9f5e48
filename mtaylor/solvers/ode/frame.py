"""The variables of a flow map, and the way between its Taylor numbers and plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.lane_splits import Split
from mtaylor.algebra.polys.promotion import common_ring, in_ring
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.numeric import Numeric
from mtaylor.errors import UnsupportedError
from mtaylor.kernel.ring import Ring
from mtaylor.space.monomials import Monomials


class Wider(Exception):
    """A later branch uses Taylor numbers that the frame cannot hold."""

    def __init__(self, numbers: Sequence[Taylor]) -> None:
        self.numbers = numbers


def being_recorded(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"{what} is being recorded, and mt.solve_ivp cannot be. Differentiate it with mt.expand, "
        "mt.gradient or mt.jacobian, which use Taylor numbers."
    )


def require_supported(x: Any, what: str) -> None:
    """Refuse numbers that the integrator would not do justice to."""
    if isinstance(x, Numeric) and not isinstance(x, Taylor):
        raise being_recorded(what)
    if np.result_type(x.dtype, np.complex128) != np.complex128:
        raise UnsupportedError(
            f"{what} has dtype {x.dtype}, but mt.solve_ivp works in float64 and would lose digits "
            "unseen. Convert it to float or complex."
        )


def lane_values(x: Any) -> Array:
    """The values of Taylor or plain numbers, with a last axis for the points of a batch."""
    return storage.values(x._ring, x._data) if isinstance(x, Taylor) else np.asarray(x)[..., None]


def plain_values(x: Any) -> Array:
    """The values of real numbers of any kind; in a batch, those of its first point."""
    return np.array(np.real(lane_values(x)[..., 0]), float)


class FlowVariables:
    """Holds the real Taylor `numbers` as arrays of shape (*shape, lanes, size).

    Without any, both of those axes have length 1.
    """

    def __init__(self, numbers: Sequence[Taylor]) -> None:
        self.numbers = numbers
        self.ring: Ring | None = None
        self.monomials: Monomials | None = None
        self.support: tuple[int, ...] = ()
        self.lanes, self.order = 1, 0
        self.dtype: np.dtype[Any] = np.dtype(float)
        if numbers:
            ring = self.ring = common_ring([x._ring for x in numbers], [np.zeros(0)])
            self.support = self._support_of(ring, numbers)
            self.lanes, self.dtype = ring.width, ring.storage
            if self.support:
                self.monomials = ring.monomials.local(self.support)
                self.order = self.monomials.order
        self.degrees = storage.degrees(self.monomials, self.order) if self.monomials else np.r_[0]
        self.size = len(self.degrees)
        self._starts = np.flatnonzero(np.diff(self.degrees, prepend=-1))

    @staticmethod
    def _support_of(ring: Ring, numbers: Sequence[Taylor]) -> tuple[int, ...]:
        supports = (storage.extent(ring, in_ring(x, ring))[0] for x in numbers)
        return tuple(sorted({v for support in supports for v in support}))

    @property
    def is_hidden(self) -> bool:
        """Whether the numbers belong to a driver that is running."""
        variables = self.ring.space._variables if self.ring else ()
        return any(not isinstance(v, str) and v.hidden for v in variables)

    def require(self, numbers: Sequence[Taylor]) -> None:
        """Raise `Wider` unless the frame can hold these."""
        new = [x for x in numbers if not any(x is y for y in self.numbers)]
        if new:
            wider = FlowVariables([*self.numbers, *new])
            same_ring = wider.ring and self.ring and wider.ring.key == self.ring.key
            if not same_ring or wider.support != self.support:
                raise Wider(wider.numbers)

    def separate_points(self) -> None:
        """Have the driver of a batch run its points one by one."""
        lanes = self.ring.lanes if self.ring else None
        if lanes is not None and lanes.points is not None and lanes.count > 1:
            raise Split(lanes, np.arange(lanes.count))

    def dense(self, x: Any) -> Array:
        """The coefficients of Taylor or plain numbers."""
        if isinstance(x, Taylor):
            assert self.ring is not None
            return storage.to_dense(self.ring, in_ring(x, self.ring), self.order, self.support)
        found = np.zeros((*np.shape(x), self.lanes, self.size), self.dtype)
        found[..., 0] = np.asarray(x)[..., None]
        return found

    def wrap(self, dense: Array) -> Any:
        """The inverse of `dense`."""
        if self.ring is None:
            return dense[..., 0, 0].copy()
        if not dense.size:
            return Taylor._wrap(np.empty(dense.shape[:-2], object), self.ring)
        data = storage.from_dense(self.ring, dense, self.order, self.support)
        return Taylor._wrap(data, self.ring)

    def by_degree(self, dense: Array) -> Array:
        """The largest magnitude in each degree, along the last axis."""
        return abs(dense) if self.size == 1 else np.maximum.reduceat(abs(dense), self._starts, -1)


def values(dense: Array) -> Array:
    """The constant terms of the first lane."""
    return np.asarray(dense[..., 0, 0].real)


Frame = FlowVariables  # pickles of version 1 name it so
