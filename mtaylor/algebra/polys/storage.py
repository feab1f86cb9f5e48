"""Between kernel data and plain arrays.

*Data* is one kernel polynomial or an object array of them, all in one ring. An empty array has
no polynomial to ask, so the ring is passed beside it. Plain arrays here always have a lanes
axis, of length 1 where the ring has none.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mtaylor.kernel.numpy_numbers import cast
from mtaylor.kernel.ring import Ring
from mtaylor.space.monomials import Indices, Monomials
from mtaylor.space.space import Space, positions

Data = Any
Array = NDArray[Any]
Support = tuple[int, ...]


class Group(NamedTuple):
    """Polynomials with one support and degree; `coefficients` is (count, lanes, size)."""

    support: Support
    degree: int
    coefficients: Array


def shape_of(data: Data) -> tuple[int, ...]:
    return data.shape if isinstance(data, np.ndarray) else ()


def as_array(data: Data) -> Array:
    """The data as an object array, 0-dimensional for one polynomial."""
    return np.asarray(data, object)


def is_polynomial(operand: Any, ring: Ring) -> bool:
    """Whether an operand is data, and not numbers."""
    first = operand.flat[0] if isinstance(operand, np.ndarray) and operand.size else operand
    return isinstance(first, ring.kernel.Poly)


def degrees(local: Monomials, top: int) -> Indices:
    """The degree of each monomial up to `top`."""
    return np.repeat(np.arange(top + 1), [local.count(d) for d in range(top + 1)])


def is_finite(numbers: Array) -> NDArray[np.bool_]:
    """``np.isfinite`` for any number type."""
    if numbers.dtype != object:
        return np.asarray(np.isfinite(numbers))
    with np.errstate(invalid="ignore"):
        return np.asarray(numbers * 0 == 0, bool)


def values(ring: Ring, operand: Any) -> Array:
    """The constant terms of data or numbers, of shape (*shape, lanes) or (*shape, 1)."""
    if is_polynomial(operand, ring):
        found: Array = ring.kernel.values(operand).reshape(*shape_of(operand), ring.width)
        return found
    return cast(operand, ring.dtype)[..., None]


def extent(ring: Ring, data: Data) -> tuple[Support, int]:
    """The union of the supports, and the highest degree."""
    return ring.kernel.extent(data) if is_polynomial(data, ring) else ((), 0)


def to_dense(
    ring: Ring, data: Data, degree: int | None = None, support: Support | None = None
) -> Array:
    """Coefficients of shape (*shape, lanes, size): by default, the whole corner."""
    support = tuple(range(ring.monomials.n)) if support is None else support
    degree = ring.monomials.order if degree is None else min(degree, ring.monomials.order)
    shape = (*shape_of(data), ring.width, ring.monomials.local(support).size(degree))
    if not is_polynomial(data, ring):
        return np.zeros(shape, ring.storage)
    dense: Array = ring.kernel.export(data, support, degree if support else 0).reshape(shape)
    return dense


def from_dense(
    ring: Ring, dense: Array, degree: int | None = None, support: Support | None = None
) -> Data:
    """The inverse of `to_dense`. A lanes axis of length 1 is repeated."""
    support = tuple(range(ring.monomials.n)) if support is None else support
    degree = ring.monomials.order if degree is None else min(degree, ring.monomials.order)
    shape, size = dense.shape[:-2], dense.shape[-1]
    flat = cast(dense, ring.storage).reshape(math.prod(shape), dense.shape[-2], size)
    if flat.shape[1] != ring.width:
        flat = np.broadcast_to(flat, (len(flat), ring.width, size))
    built = ring.kernel.build(ring, [support], degree if support else 0, flat)
    return built.reshape(shape) if shape else built[0]


def constants(ring: Ring, numbers: Any, by_lane: bool = False) -> Data:
    """Constant polynomials. With `by_lane`, the last axis of `numbers` is the lanes."""
    numbers = np.asarray(numbers)
    return from_dense(ring, numbers[..., None] if by_lane else numbers[..., None, None], 0, ())


def polynomials(ring: Ring, operand: Any) -> Data:
    """Data as it is, and numbers as constants."""
    return operand if is_polynomial(operand, ring) else constants(ring, operand)


def groups(ring: Ring, data: Data) -> Iterator[tuple[list[int], Group]]:
    """The polynomials as they are stored, each group with its places in the flattened array."""
    flat = as_array(data).ravel()
    found = defaultdict(list)
    for i, poly in enumerate(flat.tolist()):
        found[poly.support, poly.degree].append(i)
    for (support, degree), places in found.items():
        yield places, Group(support, degree, ring.kernel.export(flat[places], support, degree))


def assemble(ring: Ring, shape: tuple[int, ...], parts: Any) -> Data:
    """The inverse of `groups`."""
    flat = np.empty(math.prod(shape), object)
    for places, (support, degree, coefficients) in parts:
        flat[places] = from_dense(ring, coefficients, degree, support)
    return flat.reshape(shape) if shape else flat[0]


def transform(ring: Ring, data: Data, target: Ring, change: Callable[[Group], Group]) -> Data:
    """Apply `change` to each group, giving data in `target`."""
    if not isinstance(data, np.ndarray):
        stored = data.support, data.degree
        support, degree, coefficients = change(Group(*stored, ring.kernel.export(data, *stored)))
        return from_dense(target, coefficients[0], degree, support)
    parts = ((places, change(group)) for places, group in groups(ring, data))
    return assemble(target, shape_of(data), parts)


def finite_entries(ring: Ring, operand: Any) -> NDArray[np.bool_]:
    """Where every coefficient is finite, shaped as `values` shapes it."""
    if not is_polynomial(operand, ring):
        return is_finite(values(ring, operand))
    finite = np.empty((math.prod(shape_of(operand)), ring.width), bool)
    for places, group in groups(ring, operand):
        finite[places] = is_finite(group.coefficients).all(axis=-1)
    return finite.reshape(*shape_of(operand), ring.width)


def relocate(group: Group, source: Monomials, target: Monomials, moved: Sequence[int]) -> Group:
    """The group in other monomials, where variable v is ``moved[v]``. Other terms are dropped."""
    images = [moved[v] for v in group.support]
    support = tuple(sorted(v for v in images if v >= 0))
    before, after = source.local(group.support), target.local(support)
    degree = min(group.degree, after.order)
    if not degree or not support:
        return Group((), 0, group.coefficients[..., :1])
    if tuple(images) == support and (before is after or (before.plain and after.plain)):
        return Group(support, degree, group.coefficients[..., : after.size(degree)])
    local = {v: i for i, v in enumerate(support)}
    places = before.places_in(after, tuple(local.get(v, -1) for v in images), degree)
    return Group(support, degree, scatter(group.coefficients, places, after.size(degree)))


def scatter(coefficients: Array, places: Indices, size: int) -> Array:
    """An array of `size` with coefficient i at ``places[i]``, unless that is -1."""
    kept = np.flatnonzero(places >= 0)
    wide = np.zeros((*coefficients.shape[:-1], size), coefficients.dtype)
    wide[..., places[kept]] = coefficients[..., kept]
    return wide


@functools.lru_cache(maxsize=16)
def _positions_in(source: Space, target: Space) -> tuple[int, ...]:
    return positions(source._variables, target._variables)


def convert(ring: Ring, data: Data, target: Ring, moved: Sequence[int] | None = None) -> Data:
    """The data in another ring. Variables go by identity unless `moved` says otherwise."""
    if moved is None:
        if ring.key == target.key:
            return data
        moved = _positions_in(ring.space, target.space)
    if ring.monomials is target.monomials and list(moved) == list(range(len(moved))):
        return transform(ring, data, target, lambda group: group)
    return transform(
        ring, data, target, lambda g: relocate(g, ring.monomials, target.monomials, moved)
    )
