"""The elementwise primitives of `Numeric` on packed arrays. None means that they stay unpacked."""

import contextvars
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.elementwise import powers, series
from mtaylor.algebra.number import deferral
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.packed import operations, planes
from mtaylor.algebra.packed.evaluation import entries_at, planes_of, values_of, varies
from mtaylor.algebra.packed.expressions import ArrayExpression, joint_shape
from mtaylor.algebra.packed.operations import SELECTION, Operation
from mtaylor.algebra.packed.packed_array import as_expressions, as_taylor, ring_of
from mtaylor.algebra.polys import ties
from mtaylor.algebra.polys.lane_splits import LaneMask, truth
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.numeric import COMPARISONS
from mtaylor.algebra.rules.rule import Rule, argument_types
from mtaylor.errors import caller_may_catch, remember_caller
from mtaylor.kernel.ring import Ring

Operands = tuple[ArrayExpression, ...]

_MAX_STEPS = 48  # operations that wait; more would gain nothing, and keep all their operands


def _may_catch_error() -> bool:
    """Whether a fault would raise an error now, and the user's function could be waiting for it."""
    if "raise" in np.geterr().values():
        return True
    return "error" in [action for action, *_ in warnings.filters] and caller_may_catch()


def read(operands: Sequence[Any]) -> Operands | None:
    """The operands as expressions, if they broadcast to a large array that can be packed."""
    shape = joint_shape([getattr(x, "shape", ()) for x in operands])
    if shape is None or math.prod(shape) < deferral.least_entries:
        return None
    ring = ring_of(operands)
    if ring.shared_values and ring.width > deferral.MAX_DIRECTIONS:
        return None
    return as_expressions(operands, ring, copy=deferral.current.get() is not None)


def combined(operation: Operation, operands: Operands) -> ArrayExpression:
    """One more step, which is done at once unless it may wait."""
    result = ArrayExpression.deferred(operation, operands)
    for x in operands:
        if x.planes is None and x.shape != result.shape:
            planes_of(x)  # or each of its entries would be computed many times
    waiting = deferral.current.get()
    must_finish = waiting is None or waiting.filters is None or result.steps > _MAX_STEPS
    if operation.can_fail:
        result.context = contextvars.copy_context()
        # A warning may come late unless the filters have changed. An error may not.
        if waiting is not None and not must_finish:
            must_finish = waiting.filters is not warnings.filters or _may_catch_error()
        if waiting is not None and not must_finish:
            result.context.run(remember_caller)
            waiting.append(result)
            if len(waiting) > _MAX_STEPS:
                waiting.finish()
    if must_finish:
        planes_of(result)
    return result


def constants(ring: Ring, by_lane: Array) -> ArrayExpression:
    """Numbers whose last axis is the lanes. They must not change afterwards."""
    return ArrayExpression.stored(ring, planes.of_numbers(ring, by_lane))


def _share_an_entry(rule: Rule, operands: Sequence[Any]) -> bool:
    """Only ordinary polynomials know that a - a and a / a are constants."""
    if rule.function not in (np.subtract, np.divide):
        return False
    a, b = operands
    are_ordinary = type(a) is type(b) is Taylor._array_type
    return a is b or (are_ordinary and bool(np.any(np.equal(a._data, b._data, dtype=object))))


def _exponent(x: ArrayExpression) -> Any:
    """As `powers.formula_for` wants it."""
    if x.support:
        return "varying"
    if type(x.given) in (int, float):
        return powers.route_of(x.given)
    values = values_of(x)
    is_one_number = x.size == 1 and (values == values.flat[0]).all()
    return powers.route_of(values.flat[0].item()) if is_one_number else "constant"


def _is_on_a_jump(rule: Rule, found: Operands) -> bool:
    cut = rule.complex_cut if found[0].ring.dtype.kind == "c" else None
    if cut and np.any(cut.part(values_of(found[cut.argument])) == 0):
        return True
    if not (rule.cut or rule.jumps):
        return False
    with np.errstate(all="ignore"):
        values = [values_of(x) for x in found]
        if rule.jumps:
            return bool(rule.jumps(*values).any())
        across, condition = rule.cut(*values, rule.function(*values))  # type: ignore[misc]
        return bool(((across == 0) & condition).any())


def _by_series(rule: Rule, found: Operands) -> ArrayExpression | None:
    *parameters, u = found
    ring = u.ring
    if any(x.support or (ring.dtype.kind == "c" and values_of(x).imag.any()) for x in parameters):
        return None
    values = [*(values_of(x).real for x in parameters), values_of(u)]
    terms = series.series_at(ring, rule, values, planes.local_monomials(ring, u.support).order)
    with np.errstate(all="ignore"):
        narrow = terms.astype(ring.dtype)
        narrow[(terms != 0) & (abs(narrow) < np.finfo(ring.dtype).tiny)] = np.nan  # to be redone
    given = [constants(ring, narrow[..., k]) for k in range(narrow.shape[-1])]
    return combined(operations.composition(rule), (*found, *given))


def apply(rule: Rule, operands: Sequence[Any]) -> Taylor | None:
    """`Numeric._apply` for a rule that has no pieces."""
    if rule.expand or (found := read(operands)) is None:
        return None
    ring = found[0].ring
    if rule.function is np.conjugate:
        return as_taylor(found[0])._complex_part(np.conjugate)
    is_refused = ring.dtype.char not in argument_types(rule.function)
    if is_refused or (rule.jumps and ring.dtype.kind == "c"):
        return None
    if _is_on_a_jump(rule, found) or _share_an_entry(rule, operands):
        return None
    if rule.series:
        result = _by_series(rule, found)
        return None if result is None else as_taylor(result)
    exponent = _exponent(found[1]) if rule.function is np.power else None
    if rule.jumps or exponent == 0:
        with np.errstate(all="ignore"):
            return as_taylor(constants(ring, rule.function(*map(values_of, found))))
    operation = operations.function(rule, ring.dtype, exponent)
    return None if operation is None else as_taylor(combined(operation, found))


def _operands_at(found: Operands) -> ties.Sides:
    return lambda close: [
        x.given
        if x.given is not None and not isinstance(x.given, Taylor)
        else entries_at(x, np.asarray(close.any(axis=-1)))
        for x in found
    ]


def _values(found: Operands) -> list[Array]:
    """As `storage.values` gives them, where plain numbers have one lane."""
    return [
        values_of(x)[..., : 1 if isinstance(x.given, np.ndarray | float | int) else None]
        for x in found
    ]


def _watched(found: Operands, x: Array, y: Array) -> Array:
    """x, but NaN where two constants are equal. Data can have many such ties, and none matters."""
    if not (x == y).any():
        return x
    return np.where(np.expand_dims(varies(found[0]) | varies(found[1]), -1), x, np.nan)


def test(ufunc: Any, operands: Sequence[Any]) -> Any:
    """`Numeric._test`."""
    if (found := read(operands)) is None:
        return None
    ring, values = found[0].ring, _values(found)
    if ufunc in COMPARISONS and (ring.dtype.kind == "c" or any(x.support for x in found)):
        watched = _watched(found, *values)
        ties.compare_values(
            ring, ufunc, watched, values[1], _operands_at(found)
        )  # for its warnings
    return truth(ring.lanes, ufunc(*values))


def _select(condition: Array, a: ArrayExpression, b: ArrayExpression) -> ArrayExpression:
    return combined(SELECTION, (constants(a.ring, condition), a, b))


def where(condition: Any, a: Any, b: Any, zero: Taylor) -> Taylor | None:
    """`Numeric._where`. The ring of `zero` takes part."""
    is_mask = isinstance(condition, LaneMask)
    condition = condition if is_mask else np.asarray(condition, bool)
    if (found := read([a, b, zero, condition])) is None:
        return None
    if is_mask and condition._lanes is not found[0].ring.lanes:
        return None
    return as_taylor(combined(SELECTION, (found[3], found[0], found[1])))


def choose_piece(rule: Rule, sides: Sequence[Any], choices: Sequence[Any]) -> Taylor | None:
    """As `ties.choose_piece`."""
    assert rule.pieces is not None
    distinct = list({id(x): x for x in (*sides, *choices)}.values())
    if (found := read(distinct)) is None:
        return None
    expressions = dict(zip(map(id, distinct), found, strict=True))
    pair, results = (tuple(expressions[id(x)] for x in some) for some in (sides, choices))
    ring, (x, y) = found[0].ring, _values(pair)
    if np.isnan(x).any() or np.isnan(y).any():
        return None
    lower, is_kink = x < y, len(results) == 2
    if any(side.support for side in pair):
        smooth = rule.pieces.smooth_if_definite
        watched, sides_at = _watched(pair, x, y), _operands_at(pair)
        lower = lower | ties.find_lower(ring, rule.name, watched, y, sides_at, smooth, is_kink)
    result = _select(lower, results[1], results[0])
    return as_taylor(result if is_kink else _select(x == y, results[2], result))
