"""`Planes`: the coefficients of an array of polynomials, as one plain array for each monomial."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mtaylor.algebra.number import deferral
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.storage import Array, Data, Group, Support
from mtaylor.kernel.numpy_numbers import cast
from mtaylor.kernel.ring import Ring
from mtaylor.space.monomials import Indices, Monomials, plain
from mtaylor.space.space import positions

_MAX_PAIRS = 30_000  # multiply-adds in one product; larger polynomials are fast by themselves
_OBJECT_MEMORY, _OBJECT_TIME = 24, 120  # coefficients that cost as much as an entry's object
_SAMPLE = 16  # entries
_MAX_WASTE = 4  # packed size over unpacked size


class Planes(NamedTuple):
    """`numbers` has the shape (monomials up to `degree` in `support`, lanes or 1, *shape).

    Entries that depend on fewer variables than `support` are marked in `uses`, so that a constant
    stays one when it is unpacked. It has the array's shape, and holds `variable_bits`.
    """

    support: Support
    degree: int
    numbers: Array
    uses: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape[2:]


def local_monomials(ring: Ring, support: Support) -> Monomials:
    """The monomials of a polynomial with this support."""
    return ring.monomials.local(support) if support else plain(1, 0)


def places_within(ring: Ring, support: Support, degree: int, wider: Support) -> Indices:
    """Where each monomial up to `degree` of a support is among those of a wider one."""
    local = local_monomials(ring, support)
    if support == wider or not support:
        return np.arange(local.size(degree))
    return local.places_in(local_monomials(ring, wider), tuple(map(wider.index, support)), degree)


def united(supports: Sequence[Support]) -> Support:
    """The variables of all the supports."""
    return tuple(sorted(set().union(*supports)))


@functools.lru_cache(maxsize=1024)
def _is_small(local: Monomials) -> bool:
    return sum(local.pair_counts()) <= _MAX_PAIRS


def is_small_ring(ring: Ring) -> bool:
    """Whether all its polynomials gain from being packed."""
    return _is_small(ring.monomials)


def is_small(ring: Ring, support: Support) -> bool:
    """Whether polynomials with this support gain from being packed."""
    return not support or _is_small(local_monomials(ring, support))


def variable_bits(ring: Ring, support: Support) -> Any:
    """An unsigned integer with bit v % 64 set for each variable v."""
    bits = sum({1 << v % 64 for v in support})
    return np.min_scalar_type(2 ** min(ring.space.n, 64) - 1).type(bits)


def uses_of(ring: Ring, planes: Planes) -> Any:
    """`uses`, or one number if it is the same for all entries."""
    return variable_bits(ring, planes.support) if planes.uses is None else planes.uses


def with_uses(ring: Ring, planes: Planes, uses: Any) -> Planes:
    """The planes with these `uses`, and without the variables that no entry uses."""
    whole = variable_bits(ring, planes.support)
    used = np.bitwise_or.reduce(uses, axis=None)
    if used != whole:
        support = tuple(v for v in planes.support if int(used) >> v % 64 & 1)
        degree = min(planes.degree, local_monomials(ring, support).order)
        if not degree:
            return Planes((), 0, planes.numbers[:1])
        kept = places_within(ring, support, degree, planes.support)
        planes, whole = Planes(support, degree, planes.numbers[kept]), used
    is_even = np.all(uses == whole)
    return planes._replace(uses=None if is_even else np.broadcast_to(uses, planes.shape))


def of_numbers(ring: Ring, by_lane: Any, copy: bool = False) -> Planes:
    """Constants, from numbers whose last axis is the lanes."""
    numbers = np.array(cast(by_lane, ring.dtype), ring.storage, copy=copy or None)
    return Planes((), 0, numbers.transpose(-1, *range(numbers.ndim - 1))[None])


def is_dense(ring: Ring, support: Support, typical: float) -> bool:
    """Whether entries with `typical` variables each waste little when laid out over `support`."""
    share = math.ceil(typical) / max(len(support), 1)
    size = local_monomials(ring, support).size(ring.monomials.order)
    own = size if share >= 1 else plain(max(math.ceil(typical), 1), ring.monomials.order).total
    spare = _OBJECT_MEMORY if deferral.current.get() is None else _OBJECT_TIME  # little is stored
    return bool(size <= _MAX_WASTE * own + spare)


def pack(ring: Ring, data: Data, if_dense: bool = True) -> Planes | None:
    """The planes of some polynomials, or None if they have too many or too different variables."""
    ring.check_bytes(math.prod(storage.shape_of(data)) * ring.storage.itemsize)
    if if_dense and isinstance(data, np.ndarray) and data.size > _SAMPLE**2:
        # Most arrays that differ show it in a few entries.
        sample = data.flat[:: data.size // _SAMPLE | 1]
        some, variables = ring.kernel.extent(sample)[0], ring.kernel.census(sample)[1]
        if not is_dense(ring, some, variables / len(sample)):
            return None
    support, degree = storage.extent(ring, data)
    if not is_small(ring, support):
        return None
    uses = None
    if support and isinstance(data, np.ndarray):
        bits, variables = ring.kernel.census(data)
        if variables < len(support) * data.size:
            if if_dense and not is_dense(ring, support, variables / data.size):
                return None
            uses = bits.astype(variable_bits(ring, ()).dtype).reshape(data.shape)
    dense = storage.to_dense(ring, data, degree, support)
    return Planes(support, degree, dense.transpose(-1, -2, *range(dense.ndim - 2)), uses)


def by_entry(planes: Planes) -> Array:
    """The numbers in the shape that `storage` uses: (*shape, lanes, monomials)."""
    return planes.numbers.transpose(*range(2, planes.numbers.ndim), 1, 0)


def unpack(ring: Ring, planes: Planes) -> Data:
    """The inverse of `pack`."""
    support, degree, _, uses = planes
    if uses is None:
        return storage.from_dense(ring, by_entry(planes), degree, support)
    data = np.empty(planes.shape, object)
    for bits in np.unique(uses):
        chosen = uses == bits
        part = with_uses(ring, Planes(support, degree, planes.numbers[:, :, chosen]), bits)
        data[chosen] = storage.from_dense(ring, by_entry(part), part.degree, part.support)
    return data[()]


def widened(
    ring: Ring, planes: Planes, support: Support, degree: int, lanes: int = 1, copy: bool = False
) -> Array:
    """The numbers over a wider support, up to another degree, and with at least so many lanes."""
    top, numbers = min(planes.degree, degree), planes.numbers
    size, lanes = local_monomials(ring, support).size(degree), max(lanes, numbers.shape[1])
    places = places_within(ring, planes.support, top, support)
    if len(places) == size and not copy:
        kept = numbers[:size]
        return (
            kept if kept.shape[1] == lanes else np.broadcast_to(kept, (size, lanes, *planes.shape))
        )
    ring.check_bytes(size * lanes * numbers[0, 0].nbytes)
    wide = deferral.new_array((size, lanes, *planes.shape), ring.storage)
    is_absent = np.ones(size, bool)
    is_absent[places] = False
    wide[is_absent], wide[places] = 0, numbers[: len(places)]
    return wide


def gather(ring: Ring, parts: Sequence[Planes], labels: Array) -> Planes:
    """The entries with these labels, which count through all the parts in C order."""
    support, degree = united([part.support for part in parts]), max(x.degree for x in parts)
    lanes = max(part.numbers.shape[1] for part in parts)
    wide = [widened(ring, part, support, degree, lanes) for part in parts]
    flat = [x.reshape(*x.shape[:2], -1) for x in wide]
    ring.check_bytes(flat[0][..., 0].nbytes * labels.size)
    numbers = np.concatenate(flat, axis=2) if flat[1:] else flat[0]
    if labels.size == numbers.shape[2] and (labels.ravel() == np.arange(labels.size)).all():
        numbers = numbers.reshape(*numbers.shape[:2], *labels.shape)  # planes never change
    else:
        numbers = numbers.take(labels, axis=2)
    if all(part.uses is None and part.support == support for part in parts):
        return Planes(support, degree, numbers)
    uses = np.concatenate([np.broadcast_to(uses_of(ring, x), x.shape).ravel() for x in parts])
    return with_uses(ring, Planes(support, degree, numbers), uses[labels])


def at_places(planes: Planes, shape: tuple[int, ...], places: tuple[Indices, ...]) -> Planes:
    """Some entries of the planes, when those are broadcast to `shape`."""
    numbers = np.broadcast_to(
        with_rank(planes.numbers, len(shape)), planes.numbers.shape[:2] + shape
    )
    uses = None if planes.uses is None else np.broadcast_to(planes.uses, shape)[places]
    return planes._replace(numbers=numbers[np.s_[:, :] + places], uses=uses)


def with_rank(numbers: Array, ndim: int) -> Array:
    """The numbers of some planes, with axes of length 1 added to make an array of `ndim` axes."""
    return numbers[(slice(None), slice(None), *[None] * (ndim + 2 - numbers.ndim))]


def convert(ring: Ring, planes: Planes, target: Ring, moved: Sequence[int] | None = None) -> Planes:
    """As `storage.convert`."""
    if moved is None:
        moved = positions(ring.space._variables, target.space._variables)
    if ring.monomials is target.monomials and list(moved) == list(range(len(moved))):
        return planes._replace(numbers=planes.numbers.astype(target.storage, copy=False))
    group = Group(planes.support, planes.degree, by_entry(planes))
    support, degree, dense = storage.relocate(group, ring.monomials, target.monomials, moved)
    numbers = dense.astype(target.storage, copy=False).transpose(-1, -2, *range(dense.ndim - 2))
    if planes.uses is None:
        return Planes(support, degree, numbers)
    uses = np.zeros(planes.shape, variable_bits(target, ()).dtype)
    for v in planes.support:
        if moved[v] in support:
            uses[planes.uses & variable_bits(ring, (v,)) != 0] |= variable_bits(target, (moved[v],))
    return with_uses(target, Planes(support, degree, numbers), uses)
