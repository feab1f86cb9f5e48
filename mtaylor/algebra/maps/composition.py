"""Polynomials at offsets that are numbers or polynomials themselves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np

from mtaylor.algebra.maps.horner import block_at
from mtaylor.algebra.maps.orders import known_space
from mtaylor.algebra.maps.tables import blocks, identity, require_taylor
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.evaluation import evaluate, monomial_values
from mtaylor.algebra.polys.promotion import common_ring, in_ring
from mtaylor.algebra.polys.storage import Data
from mtaylor.algebra.protocol.dtypes import read_beside
from mtaylor.algebra.protocol.numeric import Numeric, operand
from mtaylor.algebra.protocol.public_types import NumbersLike, ScalarOrArray
from mtaylor.errors import InputError, UnsupportedError
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.space import own_positions, position, subspace


def read_offsets(t: Taylor, offsets: Any, what: str = "The offsets") -> Any:
    """Offsets as a `Numeric`, or as numbers that keep the precision of `t`."""
    try:
        found = operand(offsets)
    except (ValueError, TypeError):
        found = offsets  # read_beside says what is wrong with them
    if isinstance(found, Numeric):
        return found
    return read_beside(offsets, what, t.dtype)


def as_rows(offsets: Any, n: int) -> Any:
    """Offsets in n variables, with one set in each row."""
    if offsets.shape[-1:] != (n,) and (offsets.ndim or n > 1):
        raise InputError(
            f"Offsets need a last axis of length {n}, one entry for each variable: "
            f"shape ({n},), or (m, {n}) for m of them; got {offsets.shape}."
        )
    return offsets.reshape(offsets.size // n, n)


def _at_numbers(t: Taylor, rows: Any) -> Any:
    """`rows` are plain or recorded numbers."""
    parts, places = [], []
    for block in blocks(t):
        points = rows[:, block.variables]
        if isinstance(block.table, Taylor) or isinstance(rows, Numeric):
            parts.append((block.table @ monomial_values(block.monomials, block.degree, points.T)).T)
        else:
            parts.append(evaluate(block.monomials, block.degree, block.table, points))
        places.append(block.places)
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(places))]


def _at_polynomials(t: Taylor, rows: Taylor, limited: Sequence[int]) -> Taylor:
    """The order is limited in the variables of `rows` at the positions `limited`."""
    parts = list(blocks(t))
    known = make_ring(known_space(t.space, rows._ring, rows._data, limited), t.dtype)
    drivers = [block.table._ring for block in parts if isinstance(block.table, Taylor)]
    ring = common_ring([known, rows._ring, *drivers])
    u, result = in_ring(rows, ring), np.empty((len(rows), t.size), object)
    for block in parts if result.size else ():
        result[:, block.places] = block_at(ring, block, u)
    _keep_varying(t, ring, u, result)
    return Taylor._wrap(result, ring)


def _keep_varying(t: Taylor, ring: Ring, u: Data, result: Data) -> None:
    """Terms of `t` that merely are zero make no constant, since those past the order may not be."""
    places = [divmod(i, t.size) for i, entry in enumerate(result.flat) if not entry.degree]
    if not places:
        return
    outer, own = storage.as_array(t._readable()._data).ravel(), own_positions(t._ring.space)
    for row, column in places:
        if outer[column].degree:
            used = [i for i, v in enumerate(own) if v in outer[column].support]
            support, degree = storage.extent(ring, u[row, used]) if used else ((), 0)
            if degree:
                dense = storage.to_dense(ring, result[row, column], 1, support)
                result[row, column] = storage.from_dense(ring, dense, 1, support)


def _apply(t: Taylor, offsets: Any, limit_drivers: bool) -> Any:
    rows = as_rows(offsets, t.space.n)
    if isinstance(rows, Taylor):
        space = rows._ring.space
        visible = [i for i, v in enumerate(space._variables) if isinstance(v, str) or not v.hidden]
        result = _at_polynomials(t, rows, own_positions(space) if limit_drivers else visible)
    else:
        result = _at_numbers(t, rows)
    result = result.reshape(offsets.shape[:-1] + t.shape)
    return result if isinstance(result, Taylor) else result[()]


def call(t: Taylor, offsets: Any) -> Any:
    """``t(offsets)``."""
    require_taylor(t, "A polynomial that is evaluated")
    return _apply(t, read_offsets(t, offsets), limit_drivers=False)


@overload
def compose(outer: Taylor | Sequence[Taylor], inner: Taylor) -> Taylor: ...
@overload
def compose(outer: Taylor | Sequence[Taylor], inner: NumbersLike) -> ScalarOrArray: ...
def compose(outer: Taylor | Sequence[Taylor], inner: NumbersLike) -> Taylor | ScalarOrArray:
    """One map after another: `outer` with its i-th offset replaced by ``inner[i]``.

    The entries of `inner` are *offsets*. For f(g(x)), expand f about ``g.value`` and pass
    ``g - g.value``; every coefficient of the result is then exact. A constant term in `inner` moves
    away from the point of `outer`, and gives the coefficients of the outer *polynomial* there.

    Parameters
    ----------
    outer : Taylor or sequence of Taylor
        Polynomials in n variables.
    inner : Taylor or array_like
        One entry for each variable of `outer`: a `Taylor` vector, or a list of polynomials and
        numbers. Shape ``(m, n)`` gives m compositions along a first axis.

    Returns
    -------
    Taylor
        The composition, shaped like `outer`. It is in the variables of `inner`, at the lower of the
        two orders. If `inner` holds only plain numbers, so does the result.

    Notes
    -----
    The result never has a higher order than `outer`, even if `inner` starts at degree 2.

    If `outer` limits the degree in some of its offsets, as `caps` and `groups` do, the variables
    that those offsets depend on get the same limit. A term beyond it raises `OrderError`.

    Examples
    --------
    >>> g = np.cos(mt.variables(1.0, 4))
    >>> f = mt.expand(np.exp, g.value, 4)
    >>> mt.allclose(mt.compose(f, g - g.value), np.exp(g))
    True
    """
    outer = read_map(outer, "outer")
    offsets = read_offsets(outer, inner, "inner")
    if offsets.size == outer.space.n and offsets.shape[-1:] != (offsets.size,):
        offsets = offsets.ravel()  # shaped like the point of `outer`
    return _apply(outer, offsets, limit_drivers=True)


def read_map(t: Any, what: str) -> Taylor:
    """A `Taylor`, or a list or an object array of them, as a `Taylor`."""
    found: Taylor = operand(t) if isinstance(t, list | tuple | np.ndarray) else t
    require_taylor(found, what)
    return found


def substitute(t: Taylor, given: Any, named: Mapping[str, Any]) -> Any:
    """``t.substitute(given, **named)``."""
    require_taylor(t, "A polynomial that is evaluated")
    if not isinstance(given, Mapping | None):
        raise InputError(
            "Give offsets by name, as in t.substitute(x=0.5), or in a dict by name or position; "
            f"got {type(given).__name__}. To replace every variable, call t(offsets)."
        )
    space, entries = t.space, {}
    for variable, offset in [*(given or {}).items(), *named.items()]:
        v = position(space, variable)
        if v in entries:
            raise InputError(f"The variable {space.names[v]!r} is given twice.")
        entries[v] = read_offsets(t, offset, f"The offset of {space.names[v]!r}")
        if type(offset) in (int, float) and t.dtype != object:
            entries[v] = entries[v].astype(t.dtype)
        if isinstance(entries[v], Numeric) and not isinstance(entries[v], Taylor):
            raise UnsupportedError("substitute cannot use recorded values. Call t(offsets).")
    if kept := [v for v in range(space.n) if v not in entries]:
        entries |= zip(kept, identity(subspace(space, kept), t.dtype), strict=True)
    try:
        shape = np.broadcast_shapes(*(entry.shape for entry in entries.values()))
    except ValueError:
        shapes = [entry.shape for entry in entries.values() if entry.ndim]
        raise InputError(f"Offsets of shapes {shapes} cannot be broadcast together.") from None
    columns = [np.broadcast_to(entries[v], shape) for v in range(space.n)]
    return _apply(t, np.stack(columns, axis=-1), limit_drivers=False)
