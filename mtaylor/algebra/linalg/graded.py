"""Matrices of polynomials as plain arrays, degree by degree, for LAPACK and BLAS to work on.

A *series* is a list of *parts*. Part k holds the terms of degree k, in an array of shape
(monomials, lanes, *stack, rows, columns); parts past the end of the list are zero. Part 0 has the
ring's own number type, and a single lane where all lanes share their values.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import real_type
from mtaylor.algebra.linalg.matrices import transpose
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.domain_reports import locate
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.kernel import numpy_kernel
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.cache import cached
from mtaylor.space.monomials import Indices, Monomials

Series = list[Array]

_MAX_PAIRS = 2**21  # of monomials in one degree; beyond it only the kernel's tables are small
_CHUNK = 2**16  # products held at once
_LONG_ROW = 2000  # numbers; shorter rows are not worth a call each


def _targets(local: Monomials, p: int, q: int) -> Indices:
    """The place within degree p + q of each product of degrees p and q; -1 if it is capped."""

    def build() -> Indices:
        words = list(local.words(max(p, q)))
        joined = np.empty((len(words[p]), len(words[q]), p + q), np.intp)
        joined[..., :p], joined[..., p:] = words[p][:, None], words[q]
        return np.maximum(local.rank(np.sort(joined, axis=-1)) - local.size(p + q - 1), -1)

    return cached(("matrix targets", local.serial, p, q), build)


def real_ring(ring: Ring) -> Ring:
    """The ring for real results, such as the eigenvalues of a complex matrix."""
    return make_ring(ring.space, real_type(ring), ring.lanes) if ring.dtype.kind == "c" else ring


def _by_monomial(dense: Array) -> Array:
    return dense.transpose(-1, -2, *range(dense.ndim - 2))


def _add_products(out: Array, targets: Indices, a: Array, b: Array) -> None:
    """``out[targets[i, j]] += a[i] @ b[j]``, with one large matrix product for many pairs."""
    (m, inner), n, batch = a.shape[-2:], b.shape[-1], range(1, a.ndim - 2)
    right = b.transpose(*batch, -2, 0, -1).reshape(*b.shape[1:-2], inner, len(b) * n)
    size = out[0].size
    step = max(1, _CHUNK // (len(b) * size))
    for first in range(0, len(a), step):
        some, places = a[first : first + step], targets[first : first + step]
        left = some.transpose(*batch, 0, -2, -1).reshape(*a.shape[1:-2], len(some) * m, inner)
        products = (left @ right if inner > 1 else left * right).reshape(
            -1, len(some), m, len(b), n
        )
        if len(b) * size < _LONG_ROW:
            flat = (places * size)[:, None, :, None] + np.arange(size).reshape(-1, 1, m, 1, n)
            np.add.at(out.reshape(-1), flat.ravel(), products.ravel().astype(out.dtype, copy=False))
        else:
            for row_places, row in zip(places, products.transpose(1, 3, 0, 2, 4), strict=True):
                out.reshape(len(out), -1, m, n)[row_places] += row


class MatrixBasis:
    """The monomials that the operands of one matrix function share."""

    def __init__(self, name: str, ring: Ring, operands: Sequence[Any]) -> None:
        self.name, self.ring = name, ring
        self.support = tuple(sorted({v for x in operands for v in storage.extent(ring, x)[0]}))
        self.local = ring.monomials.local(self.support)
        self.order = self.local.order
        self.blocks = [self.local.block(k) for k in range(self.order + 1)]

    def value(self, operand: Any) -> Array:
        """Part 0 of data or plain numbers."""
        values = np.moveaxis(storage.values(self.ring, operand), -1, 0)
        return values[None, :1] if self.ring.shared_values else values[None]

    def is_sparse(self, operand: Any) -> bool:
        """Whether an array is large as a series although its entries have few terms."""
        dense = self.local.size(storage.extent(self.ring, operand)[1])
        if dense == 1 or dense * operand.size * self.ring.width < 2**20:
            return False
        kinds = Counter((poly.support, poly.degree) for poly in operand.ravel().tolist())
        stored = sum(n * self.ring.monomials.local(s).size(d) for (s, d), n in kinds.items())
        return bool(20 * stored < dense * operand.size)

    def split(self, operand: Any) -> Series:
        """Data or plain numbers as a series."""
        series = [self.value(operand)]
        if degree := storage.extent(self.ring, operand)[1]:
            series += self._parts(
                storage.to_dense(self.ring, operand, degree, self.support), degree
            )
        return series

    def _parts(self, dense: Array, degree: int) -> Series:
        by_monomial = _by_monomial(dense)
        return [by_monomial[block] for block in self.blocks[1 : degree + 1]]

    def _data(self, series: Series, ring: Ring) -> Data:
        degree = len(series) - 1
        shape = (*series[-1].shape[2:], ring.width, self.local.size(degree))
        ring.check_bytes(math.prod(shape) * ring.storage.itemsize)
        dense = np.empty(shape, ring.storage)
        by_monomial = _by_monomial(dense)
        for block, part in zip(self.blocks, series, strict=False):
            by_monomial[block] = part
        return storage.from_dense(ring, dense, degree, self.support if degree else ())

    def join(self, series: Series, real: bool = False) -> Taylor:
        """A series as a `Taylor`; with `real`, its real part."""
        ring = self.ring
        if real:
            ring, series = real_ring(ring), [self.real(part) for part in series]
        return Taylor._wrap(self._data(series, ring), ring)

    def with_value(self, t: Taylor, value: Array) -> Taylor:
        """`t` with part 0 replaced, so that its value is NumPy's to the last digit."""
        return self.join([value, *self.split(t._data)[1:]], real=t.dtype.kind != "c")

    def conjugate(self, part: Array) -> Array:
        """Along complex directions a matrix is real, whatever its coefficients are."""
        return part.conj() if self.ring.dtype.kind in "cO" else part

    def real(self, part: Array) -> Array:
        """The real part, in the same sense as `conjugate`."""
        return part.real if self.ring.dtype.kind == "c" else part

    def adjoint(self, part: Array) -> Array:
        return self.conjugate(transpose(part))

    def zeros(self, k: int, shape: Sequence[int], spare: int = 0) -> Array:
        """A part of degree k for an array of `shape`."""
        shape = (self.local.count(k) + spare, self.ring.width, *shape)
        self.ring.check_bytes(math.prod(shape) * self.ring.storage.itemsize)
        return np.zeros(shape, self.ring.storage)

    def term(self, k: int, a: Series, b: Series) -> Array:
        """Part k of the matrix product: Σ a_p b_(k-p), over the parts that the series have."""
        stack = np.broadcast_shapes(a[0].shape[2:-2], b[0].shape[2:-2])
        degrees = range(max(0, k + 1 - len(b)), min(k + 1, len(a)))
        pairs = sum(len(a[p]) * len(b[k - p]) for p in degrees if 0 < p < k)
        if self._suits_kernel(k, pairs, a, b):
            return self.kernel_term(k, self._data(a[: k + 1], self.ring), b)
        # The spare row takes the products that caps leave out.
        out = self.zeros(k, (*stack, a[0].shape[-2], b[0].shape[-1]), spare=1)
        for p in degrees:
            if p in (0, k) or self.local.n == 1:
                out[:-1] += a[p] @ b[k - p]
            else:
                _add_products(out, _targets(self.local, p, k - p), a[p], b[k - p])
        return out[:-1]

    def kernel_term(self, k: int, a: Data, b: Series) -> Array:
        """`term` for a left factor that stays as the kernel stores it."""
        right = transpose(self._data(b[: k + 1], self.ring))[..., None, :, :]
        product = self.ring.kernel.inner(a[..., :, None, :], right, k)
        return self._parts(storage.to_dense(self.ring, product, k, self.support), k)[-1]

    def _suits_kernel(self, k: int, pairs: int, a: Series, b: Series) -> bool:
        """The kernel wins for small matrices of large polynomials. Costs are in rough ns."""
        if self.ring.kernel is numpy_kernel or self.local.n == 1 or not 0 < pairs <= _MAX_PAIRS:
            return pairs > _MAX_PAIRS
        (m, inner), n = a[0].shape[-2:], b[0].shape[-1]
        copies = max(math.prod(x[0].shape[2:-2]) for x in (a, b))
        moved = sum(part[:, 0].size for x in (a[: k + 1], b[: k + 1]) for part in x)
        moved += copies * m * n * self.local.size(k)
        entries, width = copies * m * n, self.ring.width
        by_kernel = 1e5 + entries * inner * (300 + width * pairs) + 8 * width * moved
        return bool(by_kernel < 3e4 * k + entries * width * pairs * (7 + inner / 8))

    def product(self, a: Series, b: Series) -> Series:
        """The whole matrix product."""
        top = min(self.order, len(a) + len(b) - 2)
        return [a[0] @ b[0], *(self.term(k, a, b) for k in range(1, top + 1))]

    def less(self, k: int, a: Series, term: Array) -> Array:
        """Part k of `a`, minus `term`."""
        return a[k] - term if k < len(a) else -term

    def spoil(self, series: Series, where: Array) -> Series:
        """The series with NaN above degree 0 wherever `where`, shaped like a part 0, is true."""
        if not where.any():
            return series
        return [series[0], *(np.where(where, np.nan, part) for part in series[1:])]

    def place(self, where: Array) -> str:
        """Words for the first true place of an array of shape (1, lanes, ...)."""
        return locate(self.ring, np.moveaxis(where[0], 0, -1))[1]
