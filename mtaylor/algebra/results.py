"""Checks what a user's function returns, and takes a driver's variables out of it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra import storage
from mtaylor.algebra.numeric import Numeric, operand
from mtaylor.algebra.operands import unify
from mtaylor.algebra.taylor import Taylor
from mtaylor.errors import InputError, InputTypeError, RecordedValue, UnsupportedError
from mtaylor.kernel.ring import make_ring
from mtaylor.space.space import Space, make_space, positions


def call_function(f: Callable[..., Any], x: Any, args: Any) -> Any:
    """``f(x, *args)`` as `operand` gives it. As in SciPy, `args` may be one bare argument."""
    if not callable(f):
        raise InputTypeError(f"f must be a function of the point; got {f!r}.")
    result = f(x, *(args if isinstance(args, tuple) else (args,)))
    expected = "it must return a number, an array, or a list or tuple of them of one shape"
    if result is None:
        raise InputTypeError(f"The function returned None; {expected}. Is a return missing?")
    try:
        found = operand(result)
        if isinstance(found, np.ndarray):
            unify(x, found) if isinstance(x, Taylor) else found.astype(complex)
    except (UnsupportedError, TypeError):
        raise InputTypeError(f"The function returned {result!r}; {expected}.") from None
    except ValueError as error:
        raise InputError(f"The function returned parts of different shapes; {expected}.") from error
    return found


def evaluate_at(f: Callable[..., Any], x: Taylor, args: Any) -> Taylor:
    """``f(x, *args)`` as a new array in all variables of x, even where it is constant."""
    zero = x._constants(0)  # before f can change x in place
    found = call_function(f, x, args)
    if isinstance(found, Numeric) and not isinstance(found, Taylor):
        raise RecordedValue(getattr(found, "_graph", None))
    ring, (_, data) = unify(zero, found)
    return Taylor._wrap(storage.as_array(storage.polynomials(ring, data)).copy(), ring)


def renamed(t: Taylor, fresh: Space, names: Sequence[Any]) -> Taylor:
    """`t` with the variables of `fresh` under their public names, first among its variables."""
    ring = t._ring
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
    return Taylor._wrap(storage.convert(ring, t._data, target, moved), target)
