"""Runs a user's function, checks what it returns, and takes a driver's variables out of that."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.calls.cross_check import heeded
from mtaylor.algebra.number.deferral import Waiting
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import about
from mtaylor.algebra.polys import extraction, storage
from mtaylor.algebra.polys.domain_reports import HeldReports
from mtaylor.algebra.polys.promotion import unify
from mtaylor.algebra.protocol import error_hints, foreign
from mtaylor.algebra.protocol.numeric import Numeric, operand
from mtaylor.errors import InputError, InputTypeError, RecordedValue, UnsupportedError
from mtaylor.kernel.ring import make_ring
from mtaylor.space.space import (
    Space,
    fresh_space,
    make_space,
    positions,
    subspace,
    with_fresh_variables,
    with_variables,
)


def read_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, `args` may be one bare argument."""
    return args if isinstance(args, tuple) else (args,)


def call_function(f: Callable[..., Any], x: Any, args: Any) -> Any:
    """``f(x, *args)`` as `operand` gives it."""
    if not callable(f):
        raise InputTypeError(f"f must be a function of the point; got {f!r}.")
    args = read_args(args)
    try:
        with Waiting():
            result = heeded(f, x, *args)
    except (TypeError, ValueError, AttributeError) as error:
        if clearer := error_hints.explained(error, f, 1 + len(args)):
            raise clearer from error
        raise
    if isinstance(result, Numeric):
        return result
    expected = "it must return a number, an array, or a list or tuple of them of one shape"
    if result is None:
        raise InputTypeError(f"The function returned None; {expected}. Is a return missing?")
    try:
        found = operand(foreign.magnitude(result))
        if isinstance(found, np.ndarray):
            unify(x, found) if isinstance(x, Taylor) else found.astype(complex)
    except (UnsupportedError, TypeError):
        raise InputTypeError(f"The function returned {result!r}; {expected}.") from None
    except ValueError as error:
        raise InputError(f"The function returned parts of different shapes; {expected}.") from error
    return found


def evaluate_at(f: Callable[..., Any], x: Taylor, args: Any) -> Taylor:
    """``f(x, *args)`` as a new array in all variables of x, even where it is constant."""
    ring = x._ring  # before f can change x in place
    with HeldReports() as held:
        found = call_function(f, x, args)
    if isinstance(found, Numeric) and not isinstance(found, Taylor):
        raise RecordedValue(getattr(found, "_graph", None))
    if not isinstance(found, Taylor) or found._ring is not ring:
        ring, (_, data) = unify(Taylor._wrap(storage.constants(ring, 0)), found)
        found = Taylor._wrap(storage.polynomials(ring, data), ring)
    if held:
        held.give(ring, found._readable()._data)
    return found if type(found) is Taylor else found.__copy__()


def expand_about(f: Callable[..., Any], point: Any, space: Space, args: Any) -> Taylor:
    """f in `space`, about a point from `read_point`.

    f gets fresh variables, since it may use others that bear the names in `space`.
    """
    fresh = with_fresh_variables(space, hidden=True)
    return renamed(evaluate_at(f, about(point, fresh), args), fresh, space._variables)


def coefficients_about(
    f: Callable[..., Any], point: Any, order: int, args: Any
) -> tuple[Space, Any]:
    """`coefficients_in` for f about a point from `read_point`, up to `order`."""
    fresh = fresh_space(point.size, order)
    return coefficients_in(evaluate_at(f, about(point, fresh), args), fresh, order)


def coefficients_in(result: Taylor, fresh: Space, degree: int) -> tuple[Space, Any]:
    """What is known of `fresh`, and the coefficients in it up to `degree`, along a last axis.

    They are polynomials if the result depends on other variables too.
    """
    ring = result._ring
    if ring.space.n == fresh.n:
        return ring.space, result._table(degree)
    own = positions(fresh._variables, ring.space._variables)
    rest, data = extraction.peel(ring, result._data, own, degree)
    return subspace(ring.space, own), Taylor._wrap(data, rest)


def renamed(t: Taylor, fresh: Space, names: Sequence[Any]) -> Taylor:
    """`t` with the variables of `fresh` under their public names, first among its variables."""
    ring = t._ring
    if ring.space._variables == fresh._variables:
        target = make_ring(with_variables(ring.space, names), ring.dtype, ring.lanes)
        return t._moved_to(target, range(fresh.n))
    own = positions(fresh._variables, ring.space._variables)
    others = sorted(set(range(ring.space.n)) - set(own))
    kept = [ring.space._variables[v] for v in others]
    if clash := set(kept) & set(names):
        raise InputError(
            f"The result also depends on an outside variable named {sorted(map(str, clash))[0]!r}. "
            "Give the new variables other names with names=."
        )
    moved = np.argsort([*own, *others]).tolist()
    limits = [(tuple(sorted(moved[v] for v in g)), bound) for g, bound in ring.monomials.limits]
    target = make_ring(make_space([*names, *kept], limits), ring.dtype, ring.lanes)
    return t._moved_to(target, moved)
