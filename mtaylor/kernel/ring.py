"""`Ring`: everything that polynomials must share before a kernel combines them."""

import functools
import itertools
from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from mtaylor.kernel import config, numpy_kernel
from mtaylor.space import cache, limits, orbits
from mtaylor.space.classes import StoredClasses
from mtaylor.space.monomials import Monomials, plain
from mtaylor.space.plan import build_tables, choose_split
from mtaylor.space.space import Space

_NATIVE = (np.dtype(np.float64), np.dtype(np.complex128))


_clock = itertools.count()


class Lanes:
    """A hidden axis of every coefficient: the points of a batch, or directions from one point."""

    origin: Any = None  # as that of a `Ring`, for all rings with these lanes

    def __init__(
        self,
        count: int,
        points: NDArray[np.intp] | None = None,
        complex_directions: bool = False,
        probe: bool = False,
    ) -> None:
        self.count = count
        self.points = points  # in a batch, the number of the point in each lane
        self.complex_directions = complex_directions  # complex coefficients of a real function
        self.probe = probe  # lane 0 is a real direction that decides ties for all
        self.age = next(_clock)


class Ring:
    """A space, a number type and lanes. Get one from `make_ring`."""

    kernel: Any = numpy_kernel
    origin: Any = None  # the point of the variables, which `near_ties` notes

    def __init__(self, space: Space, dtype: np.dtype[Any], lanes: Lanes | None) -> None:
        self.space = space
        self.monomials = space._monomials
        self.dtype = dtype
        self.lanes = lanes
        self.width = lanes.count if lanes else 1
        self.shared_values = lanes is not None and lanes.points is None
        complex_directions = lanes is not None and lanes.complex_directions
        self.storage = np.result_type(dtype, np.complex64) if complex_directions else dtype
        self.key = (space._key, dtype, bool(dtype.metadata), lanes, self.kernel.__name__)

    def refuse(self, nbytes: float) -> NoReturn:
        """Raise the error for a result of `nbytes`."""
        raise limits.too_large("The result", self.space.size, nbytes)

    def check_bytes(self, nbytes: float) -> None:
        """Raise `SizeError` if a result of `nbytes` is over the limit."""
        if nbytes > limits.memory_limit:
            self.refuse(nbytes)


_Layout: Any = config.extension.Layout if config.extension else object


class _CompiledRing(Ring, _Layout):
    kernel = config.extension

    def __init__(self, space: Space, dtype: np.dtype[Any], lanes: Lanes | None) -> None:
        Ring.__init__(self, space, dtype, lanes)
        inside = self.monomials
        limits = None if inside.plain else _stored_classes(inside).description
        kinds = self.storage.kind == "c", dtype.kind == "c", self.shared_values
        _Layout.__init__(
            self, self.key, inside.serial, inside.n, inside.order, limits, self.width, *kinds
        )

    def plan(
        self, key: Hashable, outer: list[int], k: int, degree: int, wide: bool, orbit_lanes: int
    ) -> Any:
        """Called by the kernel when it has no tables for products in k variables.

        In a space that is not plain, `outer` lists those of them that are not inner.
        """
        if self.monomials.plain:
            plan = self._shared_plan(self.monomials.local(range(k)), degree, wide, orbit_lanes)
            return cache.keep(self.kernel.plans, key, plan, 0)
        classes, inner = _stored_classes(self.monomials), k - len(outer)
        if capacity := classes.capacity(inner, degree):
            roomy = classes.stored(outer, capacity)
            plan = self._shared_plan(roomy, degree, wide, 0, len(outer)).narrowed(inner)
            rows = classes.stored(outer, 1).size(degree)
            return cache.keep(self.kernel.plans, key, plan, 4 * rows)
        plan = self._shared_plan(classes.stored(outer, inner), degree, wide, orbit_lanes)
        return cache.keep(self.kernel.plans, key, plan, 0)

    def _shared_plan(
        self, local: Monomials, degree: int, wide: bool, orbit_lanes: int, split: int | None = None
    ) -> Any:
        """The plan for a set of monomials, whichever supports and rings have that set."""
        local = plain(local.n, degree) if local.plain else local
        key = (local.serial, degree, wide, orbit_lanes, split)
        if plan := self.kernel.plans.get(key):
            return plan
        tables: tuple[Any, ...]
        if orbits.suits(local, degree, orbit_lanes):
            tables = orbits.build_orbits(local, degree, orbit_lanes)
        else:
            if split is None:
                split = choose_split(local, degree, 2e5 if wide else 500, wide)
            tables = build_tables(local, degree, split)
        return cache.keep(self.kernel.plans, key, self.kernel.Plan(*tables), cache.nbytes(tables))

    def rearrange(
        self, dense: NDArray[Any], support: tuple[int, ...], degree: int, to_storage: bool
    ) -> NDArray[Any]:
        """Called by the kernel to move coefficients into the order of storage, or back from it."""
        places = _stored_classes(self.monomials).places(support, degree)
        if not to_storage:
            return dense.take(places, axis=-1)
        stored = np.empty_like(dense)
        stored[..., places] = dense
        return stored


_stored_classes = functools.lru_cache(maxsize=256)(StoredClasses)


def make_ring(space: Space, dtype: np.dtype[Any], lanes: Lanes | None = None) -> Ring:
    """The ring on the fastest kernel that has this number type."""
    compiled = config.default is config.extension and dtype in _NATIVE
    return (_CompiledRing if compiled else Ring)(space, dtype, lanes)
