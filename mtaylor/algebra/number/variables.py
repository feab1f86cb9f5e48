"""Makes variables: the point plus an offset for each of its entries."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mtaylor.algebra import providers
from mtaylor.algebra.elementwise import fast_path
from mtaylor.algebra.number import deferral
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import near_ties, storage
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.algebra.protocol.dtypes import read_dtype, read_numbers
from mtaylor.algebra.protocol.numeric import Numeric, operand
from mtaylor.algebra.protocol.public_types import NumbersLike
from mtaylor.errors import InputError
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.space import Caps, Groups, Space, with_fresh_variables

MAX_LANE_SIZE = 4096  # coefficients; a larger polynomial fills the vector registers by itself
_FLOAT = np.dtype(float)


def read_point(point: Any, dtype: Any = None, batch: bool = False, what: str = "The point") -> Any:
    """A point as an array, or as a `Numeric` where it carries derivatives itself."""
    if dtype is None and not batch:
        if type(point) is np.ndarray and point.dtype is _FLOAT and point.size:
            return np.array(point)
        if (found := fast_path.floats(point)) is not None:
            return found
    try:
        found = operand(point)
    except (ValueError, TypeError):
        found = point  # read_numbers says what is wrong with it
    if not isinstance(found, Numeric):
        found = read_numbers(point, what, dtype)
    elif dtype is not None and isinstance(found, Taylor):  # widened, but never narrowed
        ring = make_ring(found._ring.space, read_dtype(dtype))
        found = found + Taylor._wrap(storage.constants(ring, 0))
    if batch and not found.ndim:
        raise InputError("With batch=True the first axis counts points, but the point is a scalar.")
    if not found.size:
        raise InputError(f"{what} is empty (shape {found.shape}); give at least one number.")
    return found


def point_space(
    point: Any, order: int, names: Any, caps: Caps, batch: bool, groups: Groups = None
) -> Space:
    """The space with one variable for each entry of one point."""
    return Space(math.prod(point.shape[batch:]), order, names=names, caps=caps, groups=groups)


def seed(ring: Ring, values: Array) -> Taylor:
    """Variable i about ``values[..., i, :]``; the last axis is the lanes."""
    return Taylor._wrap(_seeded(ring, values))


def _seeded(ring: Ring, values: Array) -> Data:
    inside, (*shape, lanes) = ring.monomials, values.shape
    near_ties.note_point(ring, values)
    if not inside.order:
        return storage.constants(ring, values, by_lane=True)
    dense = np.empty((values.size // lanes, lanes, 2), ring.storage)
    dense[..., 0], dense[..., 1] = values.reshape(-1, lanes), 1
    supports = np.arange(len(dense))[:, None] % inside.n
    if inside.plain or inside.count(1) == inside.n:
        return ring.kernel.build(ring, supports, 1, dense).reshape(shape)
    data = storage.constants(ring, dense[..., 0], by_lane=True)  # a cap of 0 leaves no term
    varies = np.isin(supports[:, 0], inside.levels(1)[0].last)
    data[varies] = ring.kernel.build(ring, supports[varies], 1, dense[varies])
    return data.reshape(shape)


def about(point: Any, space: Space) -> Any:
    """The variables of `space` about a point from `read_point`, in its shape."""
    return about_in(make_ring(space, point.dtype), point)


def about_in(ring: Ring, point: Any) -> Any:
    """`about` in a ring that has the dtype of the point, and no lanes."""
    if (x := fast_path.seed(ring, point, near_ties.Origin)) is not None:
        return x
    if isinstance(point, Numeric):
        return point + about_in(ring, np.zeros(point.shape, point.dtype))
    return Taylor._wrap(_seeded(ring, point.reshape(-1, ring.space.n, 1)).reshape(point.shape))


def variables(
    point: NumbersLike,
    order: int,
    *,
    names: Iterable[str] | str | None = None,
    caps: Caps = None,
    groups: Groups = None,
    dtype: DTypeLike | None = None,
    batch: bool = False,
) -> Taylor:
    """Independent variables about a point, to compute with as with NumPy's numbers.

    Variables are the same when they come from one call or bear the same name.

    Parameters
    ----------
    point : array_like
        The values. Each entry is one variable, in C order.
    order : int
        The highest total degree that results keep.
    names : sequence of str or str, optional
        The names of the variables, also as one string such as ``"x y"``.
    caps : int, sequence or mapping, optional
        Each variable's own highest power under the total `order`: a sequence (None for no cap), a
        mapping by name, or one integer for all.
    groups : sequence of (members, bound), optional
        The powers of the members add up to at most `bound`, under the total `order`. Members are
        positions or names, also as one string such as ``"k1 k2"``. Groups may overlap.
    dtype : data-type, optional
        The type of the coefficients: a real or complex floating type, ``fractions.Fraction``,
        ``mpmath.mpf`` or ``mpmath.mpc``. By default it is float64, or the type of `point` where
        that is complex or wider.
    batch : bool, optional
        If true, the first axis of `point` counts points, which share the same variables.

    Returns
    -------
    Taylor
        Each entry of `point` plus its own offset, shaped like `point`.

    Raises
    ------
    SizeError
        If the polynomials would not fit in the memory limit.

    Examples
    --------
    >>> x, y = mt.variables([1.0, 2.0], 2, names="x y")
    >>> t = x * y**2
    >>> print(t.value, t.derivative(x=1, y=1))
    4.0 4.0
    """
    x = read_point(point, dtype, batch)
    space = point_space(x, order, names, caps, bool(batch), groups)
    if names is None:
        space = with_fresh_variables(space, hidden=False)
    if batch and isinstance(x, np.ndarray) and len(x) >= deferral.least_entries:
        packed: Taylor | None = providers.one("packed sources").variables(
            make_ring(space, x.dtype), x
        )
        if packed is not None:
            return packed
    result: Taylor = about(x, space)
    return result
