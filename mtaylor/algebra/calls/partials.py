"""Derivatives of a function by a run on Taylor numbers, at the lowest order that gives them.

That is usually the order of the derivative. But `cancel` lowers the order of its result, and the
caller has no order to raise. So the function is then run again at a higher one.
"""

import contextlib
import functools
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.calls.user_calls import (
    CONTEXTS,
    coefficients_in,
    evaluate_at,
    explain,
    finish,
    run_function,
)
from mtaylor.algebra.elementwise import fast_path
from mtaylor.algebra.number import deferral
from mtaylor.algebra.number.hidden_rings import hidden_ring
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import about_in
from mtaylor.algebra.polys import extraction, near_ties
from mtaylor.errors import LoweredOrderError, SizeError
from mtaylor.kernel import config
from mtaylor.kernel.ring import Ring
from mtaylor.space.space import Space, fresh_space, renew, spare_rings, with_fresh_variables

Function = Callable[..., Any]

_NO_VARIABLES = np.empty((1, 0), np.uint32)
_EXACT_FACTORIALS = 18  # the largest number whose factorial a float holds exactly
_EXTRA_ORDERS = (1, 2, 3, 4, 6, 8, 12)
_MAX_RETRY_SIZE = 10**6  # coefficients


def direct_tensor(f: Function, point: Any, args: Any, k: int, extra: int = 0) -> Any:
    """All derivatives of order k, 1 or 2, about a point from `read_point`."""
    ring = hidden_ring(point.dtype, fresh_space, point.size, k + extra)
    x = about_in(ring, point)
    return _conclude(f, point, args, k, ring, x._ring, x, *run_function(f, x, args, []))


def _conclude(
    f: Function, point: Any, args: Any, k: int, ring: Ring, own: Ring, x: Taylor, *run: Any
) -> Any:
    """`direct_tensor` after its run. `own` is the ring of x, which may have further variables."""
    result = finish(f, x, args, own, *run)
    if (found := fast_path.derivatives(result, ring, k, point)) is not None:
        return found
    known, table = coefficients_in(result, ring.space, k)
    if any(bound < k for _, bound in known._monomials.limits):
        raise _too_low(known)
    found = extraction.tensor(known, table, k).reshape(table.shape[:-1] + point.shape * k)
    return found if isinstance(found, Taylor) else found[()]


quick_tensor: Function = direct_tensor
"""The same. Its Python takes longer than a small function, so the kernel does the usual case."""
if fast_path.ENABLED:
    _state = deferral.Waiting, warnings, near_ties.Origin, spare_rings, fresh_space, renew
    _helpers = (*CONTEXTS, *_state, direct_tensor, explain, _conclude)
    quick_tensor = functools.partial(config.extension.quick_tensor, _helpers)


def direct_partial(f: Function, point: Any, args: Any, powers: list[int], extra: int = 0) -> Any:
    """One mixed partial derivative about a point from `read_point`."""
    # A quotient may need terms in a variable that is not differentiated.
    active = [i for i, power in enumerate(powers) if power + extra] or [0]
    box = tuple([powers[i] for i in active])
    ring = hidden_ring(point.dtype, _box_space, box, extra)
    result = evaluate_at(f, _varied_at(active, ring, point), args)
    term = None if extra or sum(box) > _EXACT_FACTORIALS else fast_path.last_term(result, ring)
    if term is not None and not 0 < abs(term) < sys.float_info.min:
        return np.float64(term * math.prod(map(math.factorial, box)))
    known, table = coefficients_in(result, ring.space, sum(box))
    if known is not ring.space and any(
        sum(box[v] for v in group) > bound for group, bound in known._monomials.limits
    ):
        raise _too_low(known)
    return extraction.times_factorials(table[..., known.index(box) if extra else -1][()], box)


def _box_space(box: tuple[int, ...], extra: int) -> Space:
    space = Space(len(box), sum(box) + extra, caps=[power + extra for power in box])
    return with_fresh_variables(space, hidden=True)


def _varied_at(active: list[int], ring: Ring, point: Any) -> Any:
    """The point, with the ring's variables added to its entries at the flat places `active`."""
    if len(active) == point.size:
        return about_in(ring, point)
    varied = about_in(ring, point.ravel()[active])
    if isinstance(point, np.ndarray):
        data = ring.kernel.build(ring, _NO_VARIABLES, 0, point.reshape(-1, 1, 1))
        data[active] = varied._data
        return Taylor._wrap(data.reshape(point.shape))

    def put(whole: Any, varied: Any) -> Any:
        whole = whole.copy()
        whole.flat[active] = varied
        return whole

    return varied._rearrange(put, point, varied)


def _too_low(known: Space) -> LoweredOrderError:
    return LoweredOrderError(
        f"The function lowers the order of its result to {min(known.caps)}, which is too low for "
        "this derivative. Expand to a higher order with mt.expand, and read the derivative there."
    )


def at_higher_order(f: Function, point: Any, args: Any, which: Any) -> Any:
    """The tensor of an order, or the partial for a list of powers. None if no order helps."""
    direct: Function = direct_tensor if isinstance(which, int) else direct_partial
    order = which if isinstance(which, int) else sum(which)
    best = None
    for extra in _EXTRA_ORDERS:
        if math.comb(point.size + order + extra, point.size) > _MAX_RETRY_SIZE and extra > 1:
            break
        with contextlib.suppress(LoweredOrderError, SizeError):
            found = direct(f, point, args, which, extra)
            # A result in the variables of another driver may yet gain order in those.
            if not isinstance(found, Taylor) or (
                best is not None and found._ring.space == best._ring.space
            ):
                return found
            best = found
    return best
