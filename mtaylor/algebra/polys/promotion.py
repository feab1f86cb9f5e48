"""Brings the operands of one operation into one ring."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.lane_splits import ComplexNumbers, LaneMask, Split
from mtaylor.algebra.polys.storage import Data
from mtaylor.errors import InputError, UnsupportedError
from mtaylor.kernel.numpy_numbers import MPMATH, cast
from mtaylor.kernel.ring import Lanes, Ring, make_ring
from mtaylor.space.space import join

PYTHON_NUMBERS = (float, int, complex, bool)  # they take the precision of what they meet
_MANY_VARIABLES = 8

KernelCall = tuple[Any, ...]
"""(function, *arguments), where ... stands for the first operand and None for the last."""


def _common_lanes(rings: Sequence[Ring]) -> Lanes | None:
    found = list({ring.lanes: None for ring in rings if ring.lanes is not None})
    if len(found) > 1:  # a batch inside another driver: single points need no lanes of their own
        batches = [lanes for lanes in found if lanes.points is not None]
        if batches:
            inner = max(batches, key=lambda lanes: lanes.age)
            raise Split(inner, np.arange(inner.count))
    if len(found) > 1:
        raise UnsupportedError(
            "One directional expansion cannot use the variables of another. "
            'Use method="direct" for the inner or the outer one.'
        )
    return found[0] if found else None


def _number_type(operand: Any) -> Any:
    """What an operand of numbers brings to NumPy's promotion."""
    if type(operand) in PYTHON_NUMBERS:
        return type(operand)(0)
    if operand.dtype.kind in "fc":
        return operand.dtype
    if operand.dtype.kind in "biu":
        return 0
    entries = operand.ravel().tolist()
    for entry in entries:
        if not isinstance(entry, numbers.Number | np.bool_):
            raise UnsupportedError(
                f"A Taylor number cannot be combined with {entry!r}, of type "
                f"{type(entry).__name__}; the other operand must be numeric."
            )
    is_complex = (
        isinstance(x, numbers.Complex) and not isinstance(x, numbers.Real) for x in entries
    )
    return 0j if any(is_complex) else 0.0


def common_ring(rings: Sequence[Ring], plain: Sequence[Any] = ()) -> Ring:
    """The ring in which polynomials of `rings` meet each other and the numbers in `plain`."""
    if len(rings) > 1:
        rings = tuple(dict.fromkeys(rings))
        is_wide = len(rings) > 1 and any(ring.space.n > _MANY_VARIABLES for ring in rings)
        if is_wide and all(ring.lanes is None for ring in rings):
            rings = [_remembered_meeting(rings)]
    return _meeting(rings, plain)


@functools.lru_cache(maxsize=16)
def _remembered_meeting(rings: tuple[Ring, ...]) -> Ring:
    """Joining spaces takes long for hundreds of parameters, and each of them would ask for it."""
    return _meeting(rings, ())


def _meeting(rings: Sequence[Ring], plain: Sequence[Any]) -> Ring:
    rings = list({ring.key: ring for ring in rings}.values()) if len(rings) > 1 else rings
    dtype = np.result_type(*[ring.dtype for ring in rings], *map(_number_type, plain))
    if dtype.kind == "O" and any(ring.dtype.metadata for ring in rings):
        dtype = MPMATH  # np.result_type drops the mark that tells it from fractions
    if len(rings) == 1 and dtype == rings[0].dtype:
        return rings[0]
    space, lanes = functools.reduce(join, [ring.space for ring in rings]), _common_lanes(rings)
    if lanes is not None and lanes.complex_directions and dtype.kind == "c":
        raise ComplexNumbers(lanes)
    for ring in rings:
        same_numbers = ring.dtype == dtype and ring.dtype.metadata == dtype.metadata
        if ring.lanes is lanes and same_numbers and ring.space == space:
            return ring
    return make_ring(space, dtype, lanes)


def common_ring_of(operands: Sequence[Any]) -> Ring:
    """The ring in which some operands meet.

    An operand is a `Taylor`, a `LaneMask`, a Python number or an array of numbers.
    """
    rings = [x._ring for x in operands if hasattr(x, "_ring")]
    masks = [x for x in operands if isinstance(x, LaneMask)]
    rings += [make_ring(rings[0].space, rings[0].dtype, mask._lanes) for mask in masks]
    plain = [x for x in operands if isinstance(x, (np.ndarray, *PYTHON_NUMBERS))]
    return common_ring(rings, plain)


def unify(*operands: Any) -> tuple[Ring, list[Any]]:
    """The common ring, and each operand as data in it or as numbers that its kernel takes."""
    ring = common_ring_of(operands)
    return ring, [in_ring(x, ring) for x in operands]


def in_ring(operand: Any, ring: Ring) -> Any:
    """One operand as `unify` gives it."""
    if isinstance(operand, LaneMask):
        return storage.constants(ring, operand._bits.astype(np.int8), by_lane=True)
    if type(operand) in PYTHON_NUMBERS:
        return operand
    if isinstance(operand, np.ndarray):
        converted = np.require(cast(operand, ring.dtype), requirements="A")
        return converted if converted.ndim else converted[()]
    return storage.convert(operand._ring, operand._readable()._data, ring)


def broadcast_shape(*operands: Any) -> tuple[int, ...]:
    """The shape of an elementwise result."""
    shapes = [storage.shape_of(x) for x in operands]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(map(str, shapes))
        raise InputError(f"Operands of shapes {listed} cannot be broadcast together.") from None


def call(function: Callable[..., Any], *operands: Any) -> Data:
    """An elementwise kernel function on unified operands, which may be empty."""
    if any(isinstance(x, np.ndarray) for x in operands):
        shape = broadcast_shape(*operands)
        if 0 in shape:
            return np.empty(shape, object)
    result = function(*operands)
    if result is NotImplemented:
        raise UnsupportedError("These operands have too many axes, or changed during the call.")
    return result


def perform(kernel_call: KernelCall, *operands: Any) -> Data:
    """`call` for a `KernelCall`."""
    function, *pattern = kernel_call
    return call(
        function, *[operands[0] if x is ... else operands[-1] if x is None else x for x in pattern]
    )
