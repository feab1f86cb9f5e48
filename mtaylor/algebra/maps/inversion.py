"""The inverse of a map.

With t - t(0) = A h + N(h), the inverse solves g = A⁻¹(y - N(g)). N starts at degree 2, so each
pass, made only to the degree that it can get right, gains one degree.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.linalg import values
from mtaylor.algebra.linalg.systems import nearly_singular
from mtaylor.algebra.maps.composition import read_map
from mtaylor.algebra.maps.horner import horner
from mtaylor.algebra.maps.orders import known_space
from mtaylor.algebra.maps.tables import identity
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.domain_reports import locate
from mtaylor.algebra.polys.promotion import in_ring
from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import InputError, LinAlgError
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.space import own_positions


def _inverse(a: Array) -> Array | None:
    """None if `a` is singular to working precision, however its rows and columns are scaled."""
    try:
        with np.errstate(all="ignore"):
            inverse = values.inv(a)
            is_finite = storage.is_finite(np.stack([a, inverse])).all()
            return inverse if is_finite and not nearly_singular(a, inverse) else None
    except np.linalg.LinAlgError:
        return None


def _linear_inverse(ring: Ring, jacobian: Array) -> Any:
    """The inverse of a matrix (n, n, lanes), as a kernel operand."""
    found = [_inverse(a) for a in np.moveaxis(jacobian, -1, 0)]
    inverses = [inverse for inverse in found if inverse is not None]
    if len(inverses) < len(found):
        place = locate(ring, np.array([inverse is None for inverse in found]))[1]
        raise LinAlgError(
            f"The map has no inverse{place}: its Jacobian is singular to working precision, or "
            "not finite. Expand about a point where the Jacobian is regular."
        )
    if len(inverses) == 1:
        return inverses[0]
    return storage.constants(ring, np.stack(inverses, axis=-1), by_lane=True)


def _invert_one(t: Taylor) -> Taylor:
    ring, space, n = t._ring, t.space, t.space.n
    kernel, inside, jacobian = ring.kernel, space._monomials, t.gradient()
    degree = max(1, min(storage.extent(ring, t._data)[1], inside.order))
    table = t._table(degree).copy()
    table[:, 0] = 0
    if isinstance(jacobian, Taylor):  # a driver's share of A goes with N
        table[:, 1 : n + 1] = jacobian - jacobian._constant_part()
        linear = storage.values(jacobian._ring, jacobian._data)
    else:
        table[:, 1 : n + 1] = 0
        linear = jacobian[..., None]
    inverse = _linear_inverse(ring, linear[..., : 1 if ring.shared_values else None])
    terms, y = in_ring(table, ring), in_ring(identity(space, t.dtype), ring)
    g = kernel.inner(inverse, y)
    if degree > 1 or isinstance(table, Taylor):
        for order in range(2, ring.monomials.order + 1):
            g = kernel.inner(
                inverse, kernel.subtract(y, horner(ring, inside, degree, terms, g, order))
            )
    known = known_space(space, ring, g, own_positions(ring.space))
    target = make_ring(known, ring.dtype, ring.lanes)
    return Taylor._wrap(storage.convert(ring, g, target))


def invert(t: Taylor | Sequence[Taylor]) -> Taylor:
    """The inverse of a map: the g with ``compose(t - t.value, g)`` equal to the identity.

    Parameters
    ----------
    t : Taylor or sequence of Taylor
        The map. It has one entry for each of its n variables, or is a scalar in one variable.
        Shape ``(m, n)`` holds m maps.

    Returns
    -------
    Taylor
        The inverse, shaped like `t`. It is written in the same variables, which now stand for
        offsets from ``t.value``. It gives offsets too, so its constant terms are zero.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the Jacobian is singular.

    Notes
    -----
    If `t` limits the degree in some offsets, as `caps` does, the variables that those offsets
    depend on get the same limit. Asking for a term beyond it raises `OrderError`.

    Examples
    --------
    >>> x = mt.variables(0.0, 4)
    >>> mt.allclose(mt.invert(np.exp(x)), np.log1p(x))
    True
    """
    t = read_map(t, "The map")
    n = t.space.n
    if t.size != n and t.shape[-1:] != (n,):
        raise InputError(
            f"Only a map with one entry for each of its {n} variables has an inverse; got shape "
            f"{t.shape}. To keep a variable as a parameter, append that variable as an entry."
        )
    maps = [_invert_one(row) for row in t.reshape(t.size // n, n)]
    result: Taylor = np.stack(maps).reshape(t.shape) if maps else t.copy()  # type: ignore[assignment]
    return result
