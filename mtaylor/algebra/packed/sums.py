"""Sums, matrix products and linear systems of packed arrays. None means that they stay unpacked.

A long sum runs in one pass with the operations that wait before it. All else goes to BLAS and
LAPACK.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.number import deferral
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.packed import operations, planes
from mtaylor.algebra.packed.elementwise import combined
from mtaylor.algebra.packed.evaluation import planes_of, sums_of
from mtaylor.algebra.packed.expressions import ArrayExpression, joint_shape
from mtaylor.algebra.packed.packed_array import (
    as_expression,
    as_expressions,
    as_taylor,
    from_planes,
    is_packed,
    ring_of,
)
from mtaylor.algebra.packed.planes import Planes
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.rules.table import RULES
from mtaylor.kernel.ring import Ring
from mtaylor.kernel.row_steps import factorisations

_FEW_COLUMNS = 24
_LONG_SUM = 64  # entries; shorter sums would leave the kernel's pieces half empty


def inner(a: Any, b: Any) -> Taylor | None:
    """`Numeric._inner`."""
    ring = ring_of([a, b])
    shape = joint_shape([getattr(x, "shape", ()) for x in (a, b)])
    if ring.dtype == object or not shape or math.prod(shape) < max(deferral.least_entries, 1):
        return None
    if is_packed(a) and type(b) is int and b == 1 and a._shared.is_all(a._window):
        whole = a._shared.expression  # even if it has another shape, and is still to be computed
        if whole.planes is None and (found := _long_sums(whole, shape)):
            return from_planes(ring, found)
    for matrix, vector in ((a, b), (b, a)):
        if (combination := _combination(matrix, vector, ring, shape)) is not None:
            return as_taylor(combination)
    x, y = (_factor(one, other, ring, shape) for one, other in ((a, b), (b, a)))
    if x is None or y is None or not planes.is_small(ring, planes.united([x.support, y.support])):
        return None
    is_matrix_product = math.prod(shape) > max(x.size, y.size)
    gains = (x.support and y.support) or not (x.planes and y.planes)
    if gains and not is_matrix_product and shape[-1] >= _LONG_SUM:
        multiply = operations.function(RULES[np.multiply], ring.dtype)
        assert multiply is not None
        for factor in (x, y):
            if factor.shape != shape:
                planes_of(factor)
        found = _long_sums(ArrayExpression.deferred(multiply, (x, y)), shape)
    elif math.prod(shape) < deferral.least_entries * min(_count(x), _count(y)):
        return None  # it would take more calls of BLAS than the products are worth
    else:
        found = _matrix_product(ring, planes_of(x), planes_of(y), shape)
    return found and from_planes(ring, found)


def _count(x: ArrayExpression) -> int:
    return len(planes_of(x).numbers)


def running_sums(a: Any) -> Taylor | None:
    """``np.cumsum`` along the last axis."""
    if not is_packed(a):
        return None
    ring, found = a._ring, planes_of(a._expression)
    with np.errstate(all="ignore"):
        found = found._replace(numbers=np.cumsum(found.numbers, axis=-1))
    if not np.isfinite(found.numbers[..., -1]).all():
        return None
    if found.uses is not None:
        found = planes.with_uses(ring, found, np.bitwise_or.accumulate(found.uses, axis=-1))
    return from_planes(ring, found)


def solve(solver: Callable[[Array, Array], Array], matrix: Any, right: Any) -> Taylor | None:
    """``solver(matrix, right)`` for one plain matrix, on the columns of all planes at once."""
    is_plain = isinstance(matrix, np.ndarray) and matrix.size == matrix.shape[-1] ** 2
    if not is_plain or not isinstance(right, Taylor) or right.size < deferral.least_entries:
        return None
    ring = ring_of([matrix, right])
    if ring.storage.char not in "dD" or (found := as_expression(right, ring)) is None:
        return None
    support, degree, numbers, uses = planes_of(found)
    columns = np.moveaxis(numbers, -2, 0)
    square = matrix.reshape(matrix.shape[-2:]).astype(ring.storage)
    with np.errstate(all="ignore"):
        solved = solver(square, columns.reshape(len(square), -1)).reshape(columns.shape)
    if not np.isfinite(solved).all():
        return None
    result = Planes(support, degree, np.moveaxis(solved, 0, -2))
    if uses is not None:
        result = planes.with_uses(ring, result, np.bitwise_or.reduce(uses, axis=-2, keepdims=True))
    return from_planes(ring, result)


def _combination(
    matrix: Any, vector: Any, ring: Ring, shape: tuple[int, ...]
) -> ArrayExpression | None:
    """A tall plain matrix times a few parameters is a step of an expression, and so can wait."""
    is_tall = isinstance(matrix, np.ndarray) and matrix.shape == shape and shape[-1] <= _FEW_COLUMNS
    if not is_tall or not isinstance(vector, Taylor) or vector.shape != shape[-1:]:
        return None
    if len(shape) < 2 or math.prod(shape[:-1]) < deferral.least_entries:
        return None
    kept = matrix if deferral.current.get() is None else matrix.copy("K")
    found = as_expressions([*np.moveaxis(kept, -1, 0), *vector], ring)
    return None if found is None else combined(operations.combination(shape[-1]), found)


def _factor(x: Any, other: Any, ring: Ring, shape: tuple[int, ...]) -> ArrayExpression | None:
    """Entries in different variables are packed if each sum would have most of them anyway."""
    if is_packed(x) or not isinstance(x, Taylor) or not isinstance(other, np.ndarray):
        return as_expression(x, ring)
    if (found := as_expression(x, ring)) is not None or math.prod(shape) < 4 * x.size:
        return found
    middle = tuple(n // 2 for n in shape[:-1])
    line = np.broadcast_to(storage.as_array(x._data), shape)[middle]
    line = line[np.broadcast_to(other, shape)[middle] != 0]
    in_one_sum, in_all = (storage.extent(x._ring, data)[0] for data in (line, x._data))
    is_wide = planes.is_dense(x._ring, in_all, len(in_one_sum))
    return as_expression(x, ring, if_dense=False) if is_wide else None


def _long_sums(x: ArrayExpression, shape: tuple[int, ...]) -> Planes | None:
    found = sums_of(x, shape[-1]) if shape[-1] >= _LONG_SUM else None
    if found is None:
        return None
    uses = None if found.uses is None else found.uses.reshape(shape[:-1])
    return found._replace(
        numbers=found.numbers.reshape(*found.numbers.shape[:2], *shape[:-1]), uses=uses
    )


def _matrix_product(ring: Ring, a: Planes, b: Planes, shape: tuple[int, ...]) -> Planes | None:
    """The planes of the product, or None if anything is not finite."""
    if len(a.numbers) < len(b.numbers):
        a, b = b, a
    support = planes.united([a.support, b.support])
    local = planes.local_monomials(ring, support)
    degree = min(a.degree + b.degree, local.order)
    lanes = max(a.numbers.shape[1], b.numbers.shape[1])
    ring.check_bytes(local.size(degree) * lanes * math.prod(shape[:-1]) * ring.storage.itemsize)
    x, y = (planes.with_rank(part.numbers, len(shape)) for part in (a, b))
    with np.errstate(all="ignore"):
        numbers = _contract(x, y[0], shape[-1])  # the constant terms of b
        if b.support:
            targets = _targets(ring, a, b, degree)
            numbers = planes.widened(ring, a._replace(numbers=numbers), support, degree, lanes)
            for plane, places in zip(y[1:], targets.T[1:], strict=True):
                if len(kept := np.flatnonzero(places >= 0)):
                    products = _contract(x[: kept[-1] + 1], plane, shape[-1])
                    for i in kept:
                        numbers[places[i]] += products[i]
        # What is not finite in a plain factor shows in the values.
        is_smaller = x.size + y[1:].size < numbers.size
        watched = [numbers[0], x, y[1:]] if is_smaller else [numbers]
        if not all(np.isfinite(part).all() for part in watched):
            return None
    return _with_constants_marked(ring, Planes(support, degree, numbers), a, b, shape)


def _targets(ring: Ring, a: Planes, b: Planes, degree: int) -> Array:
    """At [i, j]: the place of the product of plane i of a and plane j of b, or -1."""
    support = planes.united([a.support, b.support])
    local = planes.local_monomials(ring, support)
    own = np.full((2, local.size(degree)), -1)
    for places, part in zip(own, (a, b), strict=True):
        places[planes.places_within(ring, part.support, part.degree, support)] = range(
            len(part.numbers)
        )
    targets = np.full((len(a.numbers) + 1, len(b.numbers) + 1), -1)  # with a spare row and column
    for k in range(degree + 1):
        t, i, j, _ = factorisations(local, k)
        targets[own[0, i], own[1, j]] = t + local.size(k - 1)
    return targets[:-1, :-1]


def _contract(x: Array, y: Array, length: int) -> Array:
    """``(x * y).sum(axis=-1)`` by matrix products, where x has one more axis in front."""
    x, y = (np.broadcast_to(z, (*z.shape[:-1], length)) for z in (x, y[None]))
    sizes = np.broadcast_shapes(x.shape, y.shape)[:-1]
    long = [i for i, n in enumerate(sizes) if n > 1]
    of_x, of_y = ([i for i in long if other.shape[i] == 1] for other in (y, x))
    if of_x[1:] and of_x[0] == 0 and (of_y[:1] < of_x[1:2] or not x.flags.c_contiguous):
        of_x = of_x[1:]  # one product for each plane then needs no copy
    if of_y and of_x and of_y[0] < of_x[0]:
        x, y, of_x, of_y = y, x, of_y, of_x
    stack = [i for i in range(len(sizes)) if i not in of_x + of_y]

    def matrices(z: Array, own: list[int], others: list[int]) -> Array:
        stacked = z.transpose(*stack, *others, *own, -1)
        found = stacked.reshape(*stacked.shape[: len(stack)], -1, length)
        return found if 0 not in found.strides[-1:] else np.ascontiguousarray(found)

    left, right = matrices(x, of_x, of_y), matrices(y, of_y, of_x).swapaxes(-1, -2)
    product = deferral.new_array(
        (*(sizes[i] for i in stack), left.shape[-2], right.shape[-1]), x.dtype
    )
    np.matmul(left, right, product)
    order = stack + of_x + of_y
    return np.asarray(product.reshape([sizes[i] for i in order]).transpose(np.argsort(order)))


def _with_constants_marked(
    ring: Ring, result: Planes, a: Planes, b: Planes, shape: tuple[int, ...]
) -> Planes:
    """A sum is a constant if each of its terms is a product of constants, or has a constant 0."""
    numbers = result.numbers
    if not result.degree or numbers[1].all():
        return result
    flat = ~numbers[1:].any(axis=(0, 1))
    if not flat.any():
        return result
    places = np.nonzero(flat) if flat.ndim else ()
    terms, vanishes = [], False
    for part in (a, b):
        terms.append(np.broadcast_to(planes.uses_of(ring, part), shape)[places])
        is_zero = np.broadcast_to(~part.numbers[0].any(axis=0), shape)[places]
        vanishes = vanishes | (is_zero & (terms[-1] == 0))
    uses = np.full(flat.shape, planes.variable_bits(ring, result.support))
    uses[places] = np.bitwise_or.reduce((terms[0] | terms[1]) * np.logical_not(vanishes), axis=-1)
    return planes.with_uses(ring, result, uses)
