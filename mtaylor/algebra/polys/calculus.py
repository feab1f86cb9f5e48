"""Differentiation, integration and truncation of data."""

import numpy as np

from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.storage import Data, Group
from mtaylor.errors import OrderError
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.monomials import Indices, Monomials
from mtaylor.space.space import own_positions, with_limits


def _shifted(ring: Ring, variable: int, change: int) -> Ring:
    """The ring in which every limit on `variable` has moved by `change`."""
    limits = [(g, bound + change * (variable in g)) for g, bound in ring.monomials.limits]
    if any(bound < 0 for _, bound in limits):
        raise OrderError(
            f"The polynomial has order 0 in {ring.space.names[variable]!r}, so its derivative "
            "is not known. Expand to a higher order."
        )
    return make_ring(with_limits(ring.space, limits), ring.dtype, ring.lanes)


def _raised_powers(local: Monomials, variable: int, degree: int) -> Indices:
    """One more than the power of `variable` in each monomial up to `degree`."""
    return np.concatenate([(words == variable).sum(axis=1) + 1 for words in local.words(degree)])


def differentiate(ring: Ring, data: Data, variable: int) -> tuple[Ring, Data]:
    """The partial derivative, one order lower."""
    target = _shifted(ring, variable, -1)

    def change(group: Group) -> Group:
        support, degree, coefficients = group
        if variable not in support:
            return Group((), 0, coefficients[..., :1] * 0)
        degree, local = min(degree - 1, target.monomials.order), support.index(variable)
        before, after = ring.monomials.local(support), target.monomials.local(support)
        sources = after.places_times(before, (local,), degree)
        factors = _raised_powers(after, local, degree).astype(coefficients.dtype)
        return Group(support, degree, coefficients[..., sources] * factors)

    with np.errstate(all="ignore"):
        return target, storage.transform(ring, data, target, change)


def integrate(ring: Ring, data: Data, variable: int) -> tuple[Ring, Data]:
    """The antiderivative that vanishes where the variable's offset does, one order higher."""
    target = _shifted(ring, variable, 1)

    def change(group: Group) -> Group:
        support = tuple(sorted({*group.support, variable}))
        before, after = ring.monomials.local(support), target.monomials.local(support)
        inside = tuple(support.index(v) for v in group.support)
        coefficients, degree, local = group.coefficients, group.degree, support.index(variable)
        if 0 < len(inside) < len(support):
            places = ring.monomials.local(group.support).places_in(before, inside, degree)
            coefficients = storage.scatter(coefficients, places, before.size(degree))
        coefficients = coefficients / _raised_powers(before, local, degree).astype(
            coefficients.dtype
        )
        places = before.places_times(after, (local,), degree)
        return Group(
            support, degree + 1, storage.scatter(coefficients, places, after.size(degree + 1))
        )

    with np.errstate(all="ignore"):
        return target, storage.transform(ring, data, target, change)


def truncate(ring: Ring, data: Data, order: int) -> tuple[Ring, Data]:
    """The terms up to `order`."""
    limits = [*ring.monomials.limits, (tuple(own_positions(ring.space)), order)]
    target = make_ring(with_limits(ring.space, limits), ring.dtype, ring.lanes)
    return target, storage.convert(ring, data, target, range(ring.space.n))
