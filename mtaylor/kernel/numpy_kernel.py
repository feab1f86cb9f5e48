"""The kernel in NumPy, for other number types and for machines without a compiler."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.kernel import numpy_constants, numpy_recurrence
from mtaylor.kernel.numpy_convolution import Array, Convolver
from mtaylor.kernel.numpy_numbers import MPMATH, cast, entrywise, is_mpmath
from mtaylor.kernel.steps import Steps

AnyRing = Any  # a `Ring`; that class chooses between the kernels, and so builds on this module
Support = tuple[int, ...]


class Poly:
    """A polynomial; `data` has shape (coefficients, lanes)."""

    __slots__ = ("data", "degree", "note", "ring", "support")

    def __init__(self, ring: AnyRing, support: Support, degree: int, data: Array) -> None:
        degree = _attained(ring, support, degree)
        self.ring, self.degree = ring, degree
        self.note: Any = None
        self.data = cast(data, ring.storage) if ring.storage.kind == "O" else data
        self.support = support if degree else ()


def _entries(a: Any) -> list[Any]:
    return a.ravel().tolist() if isinstance(a, np.ndarray) else [a]


def _size(ring: AnyRing, support: Support, degree: int) -> int:
    return ring.monomials.local(support).size(degree)


def _attained(ring: AnyRing, support: Support, degree: int) -> int:
    """`degree`, or less if the support has no monomials so high."""
    return degree if ring.monomials.plain else min(degree, ring.monomials.local(support).order)


def _zeros(ring: AnyRing, support: Support, degree: int) -> Array:
    size = _size(ring, support, degree)
    ring.check_bytes(size * ring.width * ring.storage.itemsize)
    return np.zeros((size, ring.width), ring.storage)


def _unite(entries: Sequence[Any]) -> Support:
    return tuple(sorted({v for a in entries if isinstance(a, Poly) for v in a.support}))


def _degree(a: Any) -> int:
    return a.degree if isinstance(a, Poly) else 0


def _places(a: Poly, support: Support, degree: int) -> tuple[Any, Array]:
    """Where the coefficients of `a` up to `degree` lie over `support`, and those coefficients."""
    degree = min(degree, a.degree)
    data = a.data[: _size(a.ring, a.support, degree)]
    if not degree or a.support == support:
        return slice(len(data)), data
    local, positions = a.ring.monomials.local, tuple(np.searchsorted(support, a.support).tolist())
    return local(a.support).places_in(local(support), positions, degree), data


def _widen(ring: AnyRing, a: Any, support: Support, degree: int) -> Array:
    wide = _zeros(ring, support, degree)
    places, data = _places(a, support, degree) if isinstance(a, Poly) else (0, a)
    wide[places] = data
    return wide


def _product(a: Any, b: Any, ceiling: int) -> Poly:
    if not isinstance(a, Poly) or (isinstance(b, Poly) and not a.degree):
        a, b = b, a
    ring, degree = a.ring, min(a.degree + _degree(b), ceiling)
    if not _degree(b):
        vanishes = numpy_constants.product_vanishes(a, b)
        if not degree or vanishes or numpy_constants.product_is_infinite(a, b):
            return _constant(ring, operator.mul, a, b)
        factor = b.data[0] if isinstance(b, Poly) else b
        return Poly(ring, a.support, degree, a.data[: _size(ring, a.support, degree)] * factor)
    support = _unite([a, b])
    degree = _attained(ring, support, degree)
    a_degree, b_degree = min(a.degree, degree), min(b.degree, degree)
    x, y = _widen(ring, a, support, a_degree), _widen(ring, b, support, b_degree)
    out = _zeros(ring, support, degree)
    out[: len(x)] = x * y[0]
    out[1 : len(y)] += y[1:] * x[0]
    convolver = Convolver(ring.monomials.local(support), degree)
    for k in range(2, degree + 1):
        convolver.add(out[convolver.monomials.block(k)], k, x, a_degree, y, b_degree)
    return Poly(ring, support, degree, out)


def _sum(ring: AnyRing, terms: Sequence[Any], negate_last: bool = False) -> Poly:
    support, degree = _unite(terms), max(map(_degree, terms), default=0)
    out = _zeros(ring, support, degree)
    for i, term in enumerate(terms):
        places, data = _places(term, support, degree) if isinstance(term, Poly) else (0, term)
        if negate_last and i == len(terms) - 1:
            out[places] -= data
        else:
            out[places] = out[places] + data if i else data
    return Poly(ring, support, degree, out)


def _in_one_type(ring: AnyRing, operands: Sequence[Any]) -> list[Any]:
    """Operands of a ring of objects, all in fractions or all in mpmath numbers."""
    firsts = (x.data.flat[0] if isinstance(x, Poly) else x for a in operands for x in _entries(a))
    dtype = MPMATH if any(map(is_mpmath, firsts)) else ring.dtype

    def convert(x: Any) -> Any:
        if not isinstance(x, Poly):
            return cast(x, dtype)[()]
        if not dtype.metadata or is_mpmath(x.data.flat[0]):
            return x
        return Poly(ring, x.support, x.degree, cast(x.data, dtype))

    return [entrywise(convert, a) if isinstance(a, np.ndarray) else convert(a) for a in operands]


def _sweep(
    operands: Sequence[Any],
    compute: Callable[..., Poly],
    degree: Callable[..., int],
    reduce: bool = False,
) -> Any:
    """Broadcast, check the size from a sample, and call compute(ring, *entries) for each output."""
    firsts = [a.flat[0] if isinstance(a, np.ndarray) else a for a in operands]
    ring = next(a.ring for a in firsts if isinstance(a, Poly))
    if ring.dtype.kind == "O":
        operands = _in_one_type(ring, operands)
    with np.errstate(all="ignore"):
        if not any(isinstance(a, np.ndarray) for a in operands):
            return compute(ring, *operands)
        plain_numbers = [not isinstance(a, Poly) for a in firsts]
        arrays = np.broadcast_arrays(
            *[
                np.asarray(a, ring.dtype if number else object)
                for a, number in zip(operands, plain_numbers, strict=True)
            ]
        )
        shape = arrays[0].shape[:-1] if reduce else arrays[0].shape
        count, sizes = int(np.prod(shape, dtype=float)), []
        for flat in range(0, count, count // 17 + 1):
            entries = [a[np.unravel_index(flat, shape)] for a in arrays]
            support = _unite([one for entry in entries for one in _entries(entry)])
            sizes.append(_size(ring, support, min(degree(*entries), ring.monomials.order)))
        ring.check_bytes(count * (np.mean(sizes) * ring.width * ring.storage.itemsize + 200))
        out = np.empty(shape, object)
        for index in np.ndindex(shape):
            out[index] = compute(ring, *[a[index] for a in arrays])
    return out[()]


def _highest(*operands: Any) -> list[int]:
    return [max(map(_degree, _entries(a))) for a in operands]


def _noted(operation: str, result: Any, *operands: Any) -> Any:
    note = _first_note(operands)
    return result if note is None else note(operation, result, *operands)


def _first_note(operands: Sequence[Any]) -> Any:
    notes = (x.note for a in operands for x in _entries(a) if isinstance(x, Poly) and x.note)
    return next(notes, None)


def _constant(ring: AnyRing, function: Callable[..., Any], *operands: Any) -> Poly:
    """A function of the values. Along complex directions those are real, and must stay so."""
    parts = [a.data[:1] if isinstance(a, Poly) else a for a in operands]
    if ring.storage != ring.dtype:
        parts = [x.real for x in parts]
    return Poly(ring, (), 0, function(*parts).astype(ring.storage))


def _pair(function: Callable[..., Any], ring: AnyRing, a: Any, b: Any) -> Poly:
    """A sum or a difference."""
    cancels = function is operator.sub and a is b and numpy_constants.is_finite(a)
    if cancels or numpy_constants.sum_is_infinite(a, b):
        return _constant(ring, function, a, b)
    return _sum(ring, (a, b), function is operator.sub)


def _signed(operation: str, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    def single(ring: AnyRing, a: Poly) -> Poly:
        return Poly(ring, a.support, a.degree, -a.data if function is operator.sub else a.data)

    compute = single if len(operands) == 1 else functools.partial(_pair, function)
    return _noted(operation, _sweep(operands, compute, lambda *x: max(_highest(*x))), *operands)


def add(*operands: Any) -> Any:
    return _signed("add", operator.add, operands)


def subtract(*operands: Any) -> Any:
    return _signed("subtract", operator.sub, operands)


def multiply(a: Any, b: Any, degree: int = 2**31) -> Any:
    def compute(ring: AnyRing, x: Any, y: Any) -> Poly:
        return _product(x, y, min(degree, ring.monomials.order))

    return _noted("multiply", _sweep((a, b), compute, lambda *x: sum(_highest(*x))), a, b)


def inner(a: Any, b: Any, degree: int = 2**31) -> Any:
    def compute(ring: AnyRing, xs: Array, ys: Array) -> Poly:
        # The zeros of a constant matrix are structure: they add no variables.
        pairs = [p for p in zip(xs, ys, strict=True) if not numpy_constants.product_vanishes(*p)]
        total, ceiling = _sum(ring, []), min(degree, ring.monomials.order)
        if any(numpy_constants.product_is_infinite(*pair) for pair in pairs):
            varying = (x for pair in pairs for x in pair if _degree(x))
            ceiling = 0 if all(map(numpy_constants.is_finite, varying)) else ceiling
        for first in range(0, len(pairs), 64):
            total = _sum(
                ring, [total, *(_product(x, y, ceiling) for x, y in pairs[first : first + 64])]
            )
        return total

    result = _sweep((a, b), compute, lambda *x: sum(_highest(*x)), reduce=True)
    return _noted("inner", result, a, b)


class Program:
    """A callable for `Steps`."""

    def __init__(self, *definition: Any) -> None:
        self._steps, self._irregular = Steps(*definition[:-1]), definition[-1]

    def _compute(self, ring: AnyRing, *operands: Any) -> Poly:
        program, support = self._steps, _unite(operands)
        degrees = numpy_recurrence.slot_degrees(program, operands, ring.monomials.order)
        degrees = [_attained(ring, support, degree) for degree in degrees]
        inputs = [_widen(ring, a, support, d) for a, d in zip(operands, degrees, strict=False)]
        local = ring.monomials.local(support)
        data = numpy_recurrence.run(program, inputs, degrees, local, ring.dtype)
        return Poly(ring, support, degrees[program.result], data)

    def _is_irregular(self, a: Poly) -> bool:
        with np.errstate(all="ignore"):
            if not (a.data * 0 == 0).all():
                return True
        if not (self._steps.watch_underflow and a.degree):
            return False
        tiny = np.finfo(a.data.dtype).tiny if a.data.dtype.kind in "fc" else 0
        return bool((abs(a.data[0]) <= tiny).any())

    def __call__(self, *operands: Any) -> Any:
        def degree(*entries: Any) -> int:
            degrees = numpy_recurrence.slot_degrees(self._steps, entries, 2**31)
            return degrees[self._steps.result]

        result = _sweep(operands, self._compute, degree)
        irregular = _first_note(operands) or any(map(self._is_irregular, _entries(result)))
        return self._irregular(result, *operands) if irregular else result


def build(ring: AnyRing, supports: Any, degree: int, dense: Array) -> Array:
    rows = [tuple(row) for row in np.asarray(supports).tolist()]
    out = np.empty(len(dense), object)
    for i, coefficients in enumerate(dense):
        data = np.array(coefficients.T, ring.storage, order="C")
        out[i] = Poly(ring, rows[i % len(rows)], degree, data)
    return out


def export(a: Any, support: Sequence[int], degree: int) -> Array:
    entries, support = _entries(a), tuple(support)
    ring = entries[0].ring
    size = _size(ring, support, degree)
    ring.check_bytes(len(entries) * ring.width * size * ring.storage.itemsize)
    dense = np.zeros((len(entries), ring.width, size), ring.storage)
    for row, entry in zip(dense, entries, strict=True):
        places, data = _places(entry, support, degree)
        row[:, places] = data.T
    return cast(dense, ring.storage)


def values(a: Any) -> Array:
    ring, dense = _entries(a)[0].ring, export(a, (), 0)
    return dense if ring.storage == ring.dtype else dense.real.copy()


def extent(a: Any) -> tuple[Support, int]:
    return _unite(_entries(a)), _highest(a)[0]


def census(a: Any) -> tuple[Array, int]:
    supports = [poly.support for poly in _entries(a)]
    bits = [sum({1 << v % 64 for v in support}) for support in supports]
    return np.array(bits, np.uint64), sum(map(len, supports))
