"""Runs a user's function, checks what it returns, and takes a driver's variables out of that."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.calls.cross_check import heed_error, heed_result
from mtaylor.algebra.elementwise import fast_path
from mtaylor.algebra.number import deferral
from mtaylor.algebra.number.hidden_rings import hidden_ring
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import about_in
from mtaylor.algebra.polys import extraction, storage
from mtaylor.algebra.polys.domain_reports import HeldReport, give_held, held_reports
from mtaylor.algebra.polys.promotion import common_ring, unify
from mtaylor.algebra.protocol import error_hints, foreign
from mtaylor.algebra.protocol.numeric import Numeric, operand
from mtaylor.errors import InputError, InputTypeError, RecordedValue, UnsupportedError, doubts
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.monomials import Monomials
from mtaylor.space.space import (
    Space,
    fresh_space,
    make_space,
    positions,
    subspace,
    with_variables,
)


def read_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, `args` may be one bare argument."""
    return args if isinstance(args, tuple) else (args,)


Unfinished = tuple[list[Any], deferral.Waiting, list[HeldReport] | None]
"""What a run has left: its doubts, its operations that wait, and the reports that it held back."""


CONTEXTS = doubts, deferral.current, held_reports
"""The variables that hold those three while the function runs."""


def run_function(
    f: Callable[..., Any], x: Any, args: Any, held: list[HeldReport] | None
) -> tuple[Any, Unfinished | None]:
    """``f(x, *args)`` as it is, and what it has left for `finish`.

    Reports are held back only if there is a list for them.
    """
    if type(args) is not tuple:
        args = read_args(args)
    noted: list[Any] = []
    waiting = deferral.Waiting()
    waiting.filters = warnings.filters
    own_doubts, own_waiting = doubts.set(noted), deferral.current.set(waiting)
    own_held = None if held is None else held_reports.set(held)
    try:
        try:
            result = f(x, *args)
        finally:
            waiting.filters = None
            doubts.reset(own_doubts)
            deferral.current.reset(own_waiting)
            if own_held is not None:
                held_reports.reset(own_held)
    except BaseException as error:
        explain(error, f, args, noted, waiting)
        raise
    return result, (noted, waiting, held) if noted or waiting or held else None


def explain(
    error: BaseException, f: Any, args: tuple[Any, ...], noted: list[Any], waiting: deferral.Waiting
) -> None:
    """After an error from f: give the warnings that are due, and raise any clearer error."""
    if not callable(f):
        raise InputTypeError(f"f must be a function of the point; got {f!r}.") from None
    if isinstance(error, Exception):
        with contextlib.suppress(Exception):
            waiting.finish()
    heed_error(error, noted, doubts.get())
    if isinstance(error, TypeError | ValueError | AttributeError) and (
        clearer := error_hints.explained(error, f, 1 + len(args))
    ):
        raise clearer from error


def call_function(f: Callable[..., Any], x: Any, args: Any) -> Any:
    """``f(x, *args)`` as `operand` gives it."""
    return _checked(f, x, args, *run_function(f, x, args, None))


def _checked(f: Callable[..., Any], x: Any, args: Any, result: Any, left: Unfinished | None) -> Any:
    heed_result(result, left[0] if left else [], f, (x, *read_args(args)))
    if left:
        left[1].finish()
    if isinstance(result, Numeric):
        return result
    if (found := fast_path.stack(result)) is not None:
        return found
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
    result, left = run_function(f, x, args, [])
    if left is None and type(result) is Taylor and result._data.ring is ring:
        return result
    return finish(f, x, args, ring, result, left)


def finish(
    f: Callable[..., Any], x: Taylor, args: Any, ring: Ring, result: Any, left: Unfinished | None
) -> Taylor:
    """`evaluate_at` after its `run_function`; `ring` is that which x had before."""
    found = _checked(f, x, args, result, left)
    if isinstance(found, Numeric) and not isinstance(found, Taylor):
        raise RecordedValue(getattr(found, "_graph", None))
    if isinstance(found, Taylor) and (
        found._ring is ring or common_ring([ring, found._ring]).key == found._ring.key
    ):
        ring = found._ring
    else:
        ring, (_, data) = unify(Taylor._wrap(storage.constants(ring, 0)), found)
        found = Taylor._wrap(storage.polynomials(ring, data), ring)
    if left and left[2]:
        give_held(left[2], ring, found._readable()._data)
    return found if type(found) is Taylor else found.__copy__()


def expand_about(f: Callable[..., Any], point: Any, space: Space, args: Any) -> Taylor:
    """f in `space`, about a point from `read_point`.

    f gets fresh variables, since it may use others that bear the names in `space`.
    """
    ring = hidden_ring(point.dtype, _fresh_space_of, space._monomials)
    return renamed(evaluate_at(f, about_in(ring, point), args), ring.space, space._variables)


def _fresh_space_of(inside: Monomials) -> Space:
    return make_space(fresh_space(inside.n, 0)._variables, inside.limits)


def coefficients_about(
    f: Callable[..., Any], point: Any, order: int, args: Any
) -> tuple[Space, Any]:
    """`coefficients_in` for f about a point from `read_point`, up to `order`."""
    ring = hidden_ring(point.dtype, fresh_space, point.size, order)
    return coefficients_in(evaluate_at(f, about_in(ring, point), args), ring.space, order)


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
        found: Taylor | None = fast_path.relabel(t, ring, target)
        return t._moved_to(target, range(fresh.n)) if found is None else found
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
