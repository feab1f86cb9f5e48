"""Makes a `Taylor` of plain columns of coefficients."""

from typing import Any

import numpy as np

from mtaylor.algebra.calls.user_calls import renamed
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import extraction, storage
from mtaylor.algebra.polys.storage import Array
from mtaylor.directional.propagation import Form
from mtaylor.kernel.ring import make_ring
from mtaylor.space.monomials import plain
from mtaylor.space.space import Space, join, positions, with_fresh_variables, with_limits


def to_taylor(corner: Array, order: int, form: Form, space: Space) -> Taylor:
    """The terms of `space` in a whole corner (N, columns) of `order`, as far as they are known."""
    everything = tuple(range(space.n))
    if form.order < order:
        space = with_limits(space, [*space._monomials.limits, (everything, form.order)])
    inside, whole = space._monomials, plain(space.n, order)
    if inside is not whole:
        corner = corner[inside.places_in(whole, everything, inside.order)]
    if form.dtype.kind != "c":
        corner = corner.real
    if form.outside is None:
        ring = make_ring(space, form.dtype)
        dense = corner.T.reshape(*form.shape, 1, space.size)
        return Taylor._wrap(storage.from_dense(ring, dense), ring)
    fresh = with_fresh_variables(space, hidden=True)
    ring = make_ring(join(fresh, form.outside), form.dtype)
    dense = np.empty((*form.shape, 1, ring.space.size), form.dtype)
    by_entry = np.moveaxis(corner.reshape(space.size, *form.shape, form.outside.size), 0, -2)
    dense[..., 0, _places(ring.space, fresh)] = by_entry
    return renamed(Taylor._wrap(storage.from_dense(ring, dense), ring), fresh, space._variables)


def _places(product: Space, own: Space) -> Array:
    """Where each monomial of `own`, times each in the other variables, is in their product."""
    ring = make_ring(product, np.dtype(float))
    labels = storage.from_dense(ring, np.arange(float(product.size))[None])
    rest, data = extraction.peel(
        ring, labels, positions(own._variables, product._variables), own.order
    )
    return storage.to_dense(rest, data)[:, 0].astype(np.intp)


def to_series(terms: Array, form: Form) -> Any:
    """Series as (directions, *shape, order + 1): a `Taylor` if they hold outside variables."""
    length, count, _ = terms.shape
    if form.outside is None:
        return terms.transpose(1, 2, 0).reshape(count, *form.shape, length)
    ring = make_ring(form.outside, terms.dtype)
    dense = np.moveaxis(terms.reshape(length, count, *form.shape, 1, form.outside.size), 0, -3)
    return Taylor._wrap(storage.from_dense(ring, dense), ring)
