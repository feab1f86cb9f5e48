"""A table of coefficients at polynomial offsets, by nested Horner's rule.

Each monomial m has the children m·x_v, for v from its last variable on. With
H(m) = c[m] + Σ u_v H(m·x_v), the polynomial is H(1). If no u_v has a constant term, H(m) is
needed only to the order less the degree of m: most products are tiny, and few are large.
"""

import math
from typing import Any

import numpy as np

from mtaylor.algebra.maps.tables import Block, change_basis
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.promotion import in_ring
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.kernel.ring import Ring
from mtaylor.space.cache import cached
from mtaylor.space.monomials import Indices, Monomials

_CHUNK = 2**22  # coefficients of shifted tables held at once


def _families(monomials: Monomials, degree: int) -> list[tuple[Indices, Indices, Indices]]:
    """(parents, variables, children) for the monomials of `degree` that branch alike."""
    level = monomials.levels(degree + 1)[degree]
    parents, starts, counts = np.unique(level.parent, return_index=True, return_counts=True)
    kinds = counts  # in a plain space, the children always run to the last variable
    if not monomials.plain:
        numbers: dict[bytes, int] = {}
        branches = (variables.tobytes() for variables in np.split(level.last, starts[1:]))
        kinds = np.array([numbers.setdefault(branch, len(numbers)) for branch in branches])
    families = []
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds == kind)
        children = starts[alike, None] + np.arange(counts[alike[0]])
        families.append((parents[alike], level.last[children[0]], children))
    return families


def horner(
    ring: Ring, monomials: Monomials, degree: int, terms: Any, u: Data, order: int | None
) -> Data:
    """Terms (..., count, size), numbers or data, at offsets u (..., n): data (..., count).

    The result is computed up to `order`. That must be None if u has constant terms.
    """
    kernel, depth = ring.kernel, degree if order is None else min(degree, order)
    sums = terms[..., monomials.block(depth)]
    leading = np.broadcast_shapes((*u.shape[:-1], 1), terms.shape[:-1])
    for k in reversed(range(depth)):
        own = terms[..., monomials.block(k)]
        needed = ring.monomials.order if order is None else order - k
        products = np.full((*leading, own.shape[-1]), storage.constants(ring, 0), object)
        key = ("families", monomials.serial, k)
        for parents, variables, children in cached(key, lambda k=k: _families(monomials, k)):  # type: ignore[misc]
            factors = u[..., None, None, variables]
            products[..., parents] = kernel.inner(factors, sums[..., children], needed)
        sums = kernel.add(products, own)
    return np.broadcast_to(storage.polynomials(ring, sums[..., 0]), leading)


def _shifted(block: Block, table: Array, centres: Array) -> Array:
    """A table (count, size) about centres (m, n, lanes), as (m, count, lanes, size).

    (a + x)^(j+s) has the term C(j+s, s) a^s x^j.
    """
    moved = np.flatnonzero((centres != 0).any(axis=(0, 2)))
    table = table[None, :, None, :]
    if len(moved):
        table = np.tile(table, (len(centres), 1, centres.shape[2], 1))
    for v in moved.tolist():

        def weight(j: Indices, s: int, centre: Array = centres[:, v, None, :, None]) -> Any:
            binomials = np.array([math.comb(i + s, s) for i in range(j.max() + 1)], centre.dtype)
            return binomials[j] * centre**s

        table = change_basis(table, block.monomials, block.degree, v, weight)
    return table


def _at_centred(ring: Ring, block: Block, table: Array, u: Data) -> Data:
    """From the first degree with a term that is not finite on, the result is NaN."""
    depth = min(block.degree, ring.monomials.order)
    table = table[..., : block.monomials.size(depth)]
    finite = storage.is_finite(table)
    known = np.swapaxes(table if finite.all() else np.where(finite, table, 0), -1, -2)
    terms = known[..., 0] if known.shape[-1] == 1 else storage.constants(ring, known, by_lane=True)
    result = horner(ring, block.monomials, depth, terms, u, ring.monomials.order)
    if finite.all():
        return result
    order, support = ring.monomials.order, storage.extent(ring, u)[0]
    first = np.where(finite, order + 1, storage.degrees(block.monomials, depth)).min(axis=-1)
    degrees = storage.degrees(ring.monomials.local(support), order if support else 0)
    missing = np.where(degrees >= first[..., None], np.nan, 0)
    return ring.kernel.add(result, storage.from_dense(ring, missing, order, support))


def block_at(ring: Ring, block: Block, u: Data) -> Data:
    """The block's polynomials at offsets u of shape (m, n) in `ring`: data (m, count)."""
    u = u[:, block.variables]
    centres = storage.values(ring, u)[..., : 1 if ring.shared_values else None]
    moved = bool((centres != 0).any())
    if isinstance(block.table, Taylor):
        order = None if moved else ring.monomials.order
        return horner(ring, block.monomials, block.degree, in_ring(block.table, ring), u, order)
    if moved:  # shifting the numbers first is far cheaper than products at full order
        u = ring.kernel.subtract(u, storage.constants(ring, centres, by_lane=True))
    table, parts = in_ring(block.table, ring), []
    step = max(1, _CHUNK // (table.size * ring.width))
    for first in range(0, len(u), step):
        rows = slice(first, first + step)
        ring.check_bytes(3 * table.nbytes * centres[rows, 0].size * moved)
        parts.append(_at_centred(ring, block, _shifted(block, table, centres[rows]), u[rows]))
    return np.concatenate(parts)
