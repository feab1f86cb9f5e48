"""`PackedArray`: a `Taylor` array that has no object for each entry."""

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra import providers
from mtaylor.algebra.number import deferral
from mtaylor.algebra.number.taylor import Taylor, _TaylorArray
from mtaylor.algebra.packed import planes
from mtaylor.algebra.packed.evaluation import data_of, planes_of, values_of
from mtaylor.algebra.packed.expressions import ArrayExpression
from mtaylor.algebra.packed.memory import SharedEntries
from mtaylor.algebra.packed.planes import Planes
from mtaylor.algebra.polys import extraction
from mtaylor.algebra.polys.lane_splits import LaneMask
from mtaylor.algebra.polys.promotion import PYTHON_NUMBERS, common_ring_of, in_ring
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.algebra.protocol import complex_views, foreign, scipy_shims
from mtaylor.algebra.protocol.numeric import operand
from mtaylor.algebra.rules.table import RULES
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.space import own_positions

_FLOAT = np.dtype(float)


def as_taylor(expression: ArrayExpression, window: Array | None = None) -> Taylor:
    """A new array with these entries, in the order of the bytes of `window`."""
    if not expression.shape or (
        window is None and math.prod(expression.shape) < deferral.least_entries
    ):
        return Taylor._wrap(data_of(expression))
    shared = SharedEntries(expression, window)
    return PackedArray._viewing(shared, shared.window)


def from_planes(ring: Ring, found: Planes) -> Taylor:
    """`as_taylor` for coefficients that are known."""
    return as_taylor(ArrayExpression.stored(ring, found))


def is_packed(x: Any) -> bool:
    """Whether `x` is a packed array that has not been unpacked."""
    return type(x) is PackedArray and x._packing[0].objects is None


def ring_of(operands: Sequence[Any]) -> Ring:
    """`common_ring_of`, which is quick to tell for real numbers beside one ring of float64."""
    ring = None
    for x in operands:
        if type(x) is float or type(x) is int or (type(x) is np.ndarray and x.dtype is _FLOAT):
            continue
        own = getattr(x, "_ring", None)
        if own is None or (own is not ring and ring is not None) or own.dtype != _FLOAT:
            return common_ring_of(operands)
        ring = own
    return ring or common_ring_of(operands)


def as_expression(
    x: Any, ring: Ring, copy: bool = False, if_dense: bool = True
) -> ArrayExpression | None:
    """An operand in `ring`, or None if it should not be packed.

    With `copy`, later changes to the operand do not reach the expression.
    """
    if type(x) is PackedArray and (shared := x._packing[0]).objects is None:
        expression = shared.seen(x._packing[1], shared.expression)
        if shared.ring is ring or shared.ring.key == ring.key:
            return expression
        return ArrayExpression.stored(
            ring, planes.convert(shared.ring, planes_of(expression), ring)
        )
    if type(x) in PYTHON_NUMBERS:
        return ArrayExpression.stored(ring, Planes((), 0, np.array([[x]], ring.storage)), x)
    if isinstance(x, LaneMask):
        return ArrayExpression.stored(ring, planes.of_numbers(ring, x._bits))
    if isinstance(x, np.ndarray):
        numbers = planes.of_numbers(ring, x[..., None], copy)
        given = numbers.numbers[0, 0, ...]
        return ArrayExpression.stored(ring, numbers, given.real if x.dtype.kind != "c" else given)
    if type(x) is Taylor and (poly := x._data).ring is ring and ring.width == 1:
        support, degree = poly.support, poly.degree
        numbers = ring.kernel.export(poly, support, degree).reshape(-1, 1)
        return ArrayExpression.stored(ring, Planes(support, degree, numbers), x)
    data = in_ring(x, ring)
    found = planes.pack(ring, data, if_dense)
    kept = Taylor._wrap(data.copy() if copy and x.shape else data)
    return found and ArrayExpression.stored(ring, found, kept)


def as_expressions(
    operands: Sequence[Any], ring: Ring, copy: bool = False
) -> tuple[ArrayExpression, ...] | None:
    """All operands in `ring`, or None if they are better left unpacked."""
    if ring.dtype.kind == "O":
        return None
    found = []
    for x in operands:
        if (expression := as_expression(x, ring, copy)) is None:
            return None
        found.append(expression)
    is_small = planes.is_small_ring(ring) or planes.is_small(
        ring, planes.united([x.support for x in found])
    )
    return tuple(found) if is_small else None


def _labels(operands: Sequence[Any]) -> list[Array]:
    """A number for each entry of each operand, in an array that is laid out as the operand is."""
    found, start = [], 0
    for x in operands:
        like = x._window if is_packed(x) else x._data if isinstance(x, Taylor) else x
        labels = np.empty_like(like if isinstance(like, np.ndarray) else 0, np.intp)
        labels[...] = np.arange(start, start + labels.size).reshape(labels.shape)
        found.append(labels)
        start += labels.size
    return found


def _gathered(ring: Ring, parts: Sequence[Planes], labels: Any) -> Taylor:
    """A new array with the labelled entries, which is laid out as the labels are."""
    if not labels.size:
        return Taylor._wrap(np.empty(labels.shape, object), ring)
    if labels.flags.c_contiguous:
        return from_planes(ring, planes.gather(ring, parts, labels))
    window, in_order = np.empty_like(labels, np.uint8), np.empty_like(labels)
    in_order[...] = labels
    found = planes.gather(ring, parts, in_order.ravel("K"))
    return as_taylor(ArrayExpression.stored(ring, found), window)


class PackedArray(_TaylorArray):
    """It shows some `_shared` entries through a `_window`.

    Reading `_data` unpacks those entries. Each of their arrays then becomes an ordinary one.
    """

    __slots__ = ()
    _packing: tuple[SharedEntries, Array]
    __array_priority__ = _TaylorArray.__array_priority__ + 1

    @classmethod
    def _viewing(cls, shared: SharedEntries, window: Array) -> Any:
        self = object.__new__(cls)
        self._packing = shared, window
        return self

    @property
    def _shared(self) -> SharedEntries:
        return self._packing[0]

    @property
    def _window(self) -> Array:
        return self._packing[1]

    @property
    def _expression(self) -> ArrayExpression:
        shared, window = self._packing
        return shared.seen(window, shared.expression)

    @property
    def _data(self) -> Data:
        if scipy_shims.called_by(scipy_shims.MASKED_DATA):
            raise foreign.refuse_masked()
        shared, window = self._packing
        data = shared.through(window, shared.unpacked().ravel("K"))
        data.flags.writeable &= window.flags.writeable
        _TaylorArray._data.__set__(self, data)
        self.__class__ = _TaylorArray
        return data

    @property
    def _ring(self) -> Ring:
        shared = self._packing[0]
        ring: Ring = shared.ring if shared.objects is None else self._data.item(0).ring
        return ring

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self._packing[1].shape

    def _call(self, ufunc: Any, inputs: Sequence[Any]) -> Any:
        """The commonest operands need none of the reading and checking of the general route."""
        rule = RULES.get(ufunc)
        if (
            rule
            and not rule.pieces
            and _COMMON.issuperset(map(type, inputs))
            and not deferral.is_off.get()
        ):
            found = providers.one("packed elementwise").apply(rule, inputs)
            if found is not None:
                return found
        return Taylor._call(self, ufunc, inputs)

    def _is_large(self, operands: Sequence[Any]) -> bool:
        return not deferral.is_off.get()

    def _readable(self) -> Taylor:
        """An ordinary array with these entries, for reading. A few are not worth unpacking all."""
        shared = self._shared
        if shared.objects is None and shared.can_spare(self.size):
            return Taylor._wrap(data_of(self._expression))
        return Taylor._wrap(self._data)

    def _test(self, ufunc: Any, *operands: Any) -> Any:
        found = providers.one("packed elementwise").test(ufunc, operands)
        return Taylor._test(self, ufunc, *operands) if found is None else found

    def _samples(self) -> Any:
        if not is_packed(self):
            return Taylor._samples(self)
        return values_of(self._expression)[..., : 1 if self._ring.shared_values else None]

    def _rearrange(self, move: Callable[..., Any], *operands: Any) -> Any:
        if len(operands) == 1 and is_packed(self) and operands[0] is self:
            moved = move(self._window)
            if isinstance(moved, list | tuple):
                return type(moved)(
                    self._rearrange(lambda x, i=i: move(x)[i], self) for i in range(len(moved))
                )
            if moved.ndim and np.may_share_memory(moved, self._window):
                return self._viewing(self._shared, moved)
            if not self._shared.stays_packed_for(moved.size):
                self._shared.unpacked()
        filled = [x for x in operands if np.size(x)]
        ring = ring_of(operands)
        expressions = as_expressions(filled, ring) if any(map(is_packed, filled)) else None
        if expressions is None:
            return Taylor._rearrange(self, move, *operands)
        parts = [planes_of(x) for x in expressions]
        moved = move(*_labels(operands))
        if isinstance(moved, list | tuple):
            return type(moved)(_gathered(ring, parts, np.asarray(x)) for x in moved)
        return _gathered(ring, parts, np.asarray(moved))

    def _subscript(self, key: Any) -> Any:
        if is_packed(self):
            moved = self._window[key]
            if moved.ndim:
                return self._rearrange(lambda x: x[key], self)
            index = key if isinstance(key, tuple) else (key,)
            if all(isinstance(i, int | np.integer) for i in index):
                line = self._rearrange(lambda x: x[(*index, None)], self)
                return line._readable()._subscript(0)
        return _TaylorArray._subscript(self, key)

    __getitem__ = _subscript

    def __setitem__(self, key: Any, value: Any) -> None:
        value, shared = operand(value), self._shared
        is_linked = shared.whole or any(part() for part in shared.parts)
        if isinstance(key, LaneMask) or is_linked or not self._assign_packed(key, value):
            if is_linked:
                shared.unpacked()
            _TaylorArray.__setitem__(self, key, value)

    def _assign_packed(self, key: Any, value: Any) -> bool:
        """``self[key] = value`` if the entries can stay packed; whether they could."""
        shared, window = self._packing
        is_taylor = isinstance(value, Taylor) or not hasattr(value, "_constant_part")
        if shared.objects is not None or not is_taylor:
            return False
        if ring_of([self, value]).key != shared.ring.key:
            return False
        window[key] = np.broadcast_to(np.uint8(0), np.shape(value))  # NumPy's own errors
        target = np.asarray(window[key])
        if is_packed(value) and value._window.__array_interface__ == target.__array_interface__:
            return True  # the second half of x[1:] += y
        if not shared.stays_packed_for(target.size):
            return False
        new, old = as_expression(value, shared.ring, copy=True), shared.expression
        if new is None or shared.objects is not None:
            return False
        if not planes.is_small(shared.ring, planes.united([old.support, new.support])):
            return False
        is_view = target.ndim and np.may_share_memory(target, window)
        if is_view and shared.is_all(target) and target.shape == new.shape:
            shared.expression = new
        else:
            shared.write(window, key, new)
        return True

    def copy(self, order: Any = "C") -> Any:
        if order == "C" and is_packed(self):
            return as_taylor(self._expression)
        return _TaylorArray.copy(self, order)

    copy.__doc__ = _TaylorArray.copy.__doc__

    def __copy__(self) -> Any:
        return self.copy()

    def _constant_part(self) -> Any:
        if not is_packed(self):
            return Taylor._constant_part(self)
        ring = self._ring
        return from_planes(ring, planes.of_numbers(ring, values_of(self._expression), copy=True))

    def _complex_part(self, part: Any) -> Any:
        if not is_packed(self):
            return Taylor._complex_part(self, part)
        ring = self._ring
        if ring.dtype.kind != "c":
            return self._constants(np.zeros(self.shape, int)) if part is np.imag else self.copy()
        found = planes_of(self._expression)
        target = make_ring(ring.space, part(np.zeros(0, ring.dtype)).dtype, ring.lanes)
        return from_planes(target, found._replace(numbers=part(found.numbers)))

    def _linked_part(self, function: Any) -> Any:
        shared = self._shared
        if shared.objects is not None or self.size < deferral.least_entries:
            return complex_views.linked_part(self, function)
        part = self._complex_part(function)
        if self.dtype.kind == "f" and not is_packed(part):
            part._data.flags.writeable = False
            return part
        part._shared.whole = self, function
        shared.parts = (*(x for x in shared.parts if x()), weakref.ref(part._shared))
        return part

    def _moved_to(self, target: Ring, moved: Sequence[int]) -> Taylor:
        if not is_packed(self):
            return Taylor._moved_to(self, target, moved)
        return from_planes(
            target, planes.convert(self._ring, planes_of(self._expression), target, moved)
        )

    def _table(self, degree: int) -> Any:
        ring = self._ring
        if not is_packed(self) or len(own_positions(ring.space)) < ring.space.n:
            return Taylor._table(self, degree)
        degree = min(degree, ring.monomials.order)
        if degree:
            support, found = tuple(range(ring.space.n)), planes_of(self._expression)
            numbers = planes.widened(ring, found, support, degree, ring.width)
            dense = planes.by_entry(Planes(support, degree, numbers))
        else:
            dense = values_of(self._expression)[..., None]
        return extraction.single_lane(ring, np.array(dense, ring.storage, order="C"))

    def _coefficient(self, powers: list[int]) -> Any:
        ring = self._ring
        if not is_packed(self) or self.space.n < ring.space.n or ring.shared_values:
            return Taylor._coefficient(self, powers)
        found = planes_of(self._expression)
        places = planes.places_within(ring, found.support, found.degree, tuple(range(ring.space.n)))
        plane = found.numbers[places == self.space.index(powers)].sum(axis=0)  # none, or one
        plane = np.broadcast_to(plane, (ring.width, *self.shape))
        return extraction.single_lane(ring, np.moveaxis(plane, 0, -1)[..., None].copy())[..., 0]


_COMMON = frozenset((float, int, Taylor, PackedArray))
