"""How derivative rules deal with results that have no derivative.

A *mark* is a constant factor: 1, or NaN for such a result. Tangents are multiplied by it.
Cotangents go through `GUARD`, so that a result which nobody uses spoils nothing.
"""

from typing import Any

import numpy as np

from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.promotion import unify
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.numeric import leader
from mtaylor.algebra.protocol.primitive import Arrays, Primitive
from mtaylor.errors import report_domain


def mark(lost: Array, like: Array) -> Array:
    """The mark for booleans, in the precision of `like`."""
    return np.where(lost, np.nan, np.ones_like(like.real, shape=lost.shape))


def frozen(x: Any, marks: Any) -> Any:
    """`x` without derivatives where it is marked, to multiply with a guarded cotangent."""
    return x if leader(x) is None else np.where(np.isnan(marks), x._constant_part(), x)


def _guard_value(cotangent: Array, marks: Array) -> Arrays:
    used = np.isnan(marks) & (cotangent != 0)
    if used.any():
        report_domain(
            "A matrix factorisation has no derivative where it is used: an eigenvalue or singular "
            "value is repeated, or the rank is deficient. The result is NaN. Move the point."
        )
    return (np.where(used, np.nan, cotangent),)


def _guard_lift(cotangent: Any, marks: Any) -> Arrays:
    ring, (data, factors) = unify(cotangent, marks)
    data = storage.polynomials(ring, data)
    support, degree = storage.extent(ring, data)
    dense = storage.to_dense(ring, data, degree, support)
    (dense,) = _guard_value(dense, storage.values(ring, factors)[..., None])
    return (Taylor._wrap(storage.from_dense(ring, dense, degree, support), ring),)


def guard(cotangent: Any, marks: Any) -> Any:
    """The cotangent, with NaN and a report where it is marked and not zero. None stays None."""
    return None if cotangent is None else GUARD(cotangent, marks)[0]


GUARD = Primitive(
    "guard",
    _guard_value,
    _guard_lift,
    lambda arguments, _, tangents: (guard(tangents[0], arguments[1]),),
    lambda arguments, _, cotangents: (guard(cotangents[0], arguments[1]), None),
)
