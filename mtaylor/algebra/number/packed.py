"""An array of many points whose batch axis is kept in the kernel's lanes for as long as it can be.

Operations that treat the points alike run on all of them at once. Anything else reads `_data`,
which unpacks the array, with all its views, into ordinary polynomials for good.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.number.taylor import Taylor, _TaylorArray
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.lane_splits import mask_bits, truth
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.algebra.protocol import complex_views
from mtaylor.algebra.protocol.numeric import Numeric, leader
from mtaylor.algebra.rules.rule import Rule
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.space import own_positions


def lanes_to_axis(t: Taylor) -> Taylor:
    """The lanes of `t` as a first axis of ordinary polynomials."""
    ring = t._ring
    target = make_ring(ring.space, ring.dtype)
    data: Array = np.empty((ring.width, t.size), object)
    for places, (support, degree, dense) in storage.groups(ring, t._data):
        data[:, places] = storage.from_dense(target, dense[:, :, None], degree, support).T
    return Taylor._wrap(data.reshape(ring.width, *t.shape), target)


class Stacked(_TaylorArray):
    """`packed` has the other axes and the lanes; `axis`, counted from the end, is the batch."""

    __slots__ = (
        "__weakref__",
        "_axis",
        "_move",
        "_packed",
        "_parts",
        "_root",
        "_unpacked",
        "_whole",
    )
    __array_priority__ = _TaylorArray.__array_priority__ + 1
    _packed: Taylor
    _axis: int
    _unpacked: Data
    _root: "Stacked | None"  # for a view: the array that owns the entries, and the way from it
    _move: Callable[[Array], Array]
    _whole: "tuple[Stacked, Any] | None"  # for z.real or z.imag: z, and np.real or np.imag
    _parts: "list[weakref.ref[Stacked]]"  # those of this array and its views, while it is packed

    @classmethod
    def _of(cls, packed: Taylor, axis: int) -> "Stacked":
        result = object.__new__(cls)
        result._packed, result._axis, result._root, result._unpacked = packed, axis, None, None
        result._whole, result._parts = None, []
        return result

    @property
    def _is_packed(self) -> bool:
        return (self if self._root is None else self._root)._unpacked is None

    @property
    def _data(self) -> Data:
        if self._root is not None:
            return self._move(self._root._data)
        if self._unpacked is None:
            if self._whole is None:
                found = np.moveaxis(lanes_to_axis(self._packed)._data, 0, self._axis).copy()
            else:
                found = complex_views.linked_part(*self._whole)._data
            self._unpacked = found
            for reference in self._parts:  # they must be linked before any write
                if (part := reference()) is not None:
                    part._data  # noqa: B018
        return self._unpacked

    @_data.setter
    def _data(self, data: Data) -> None:
        raise AttributeError("the entries of a stacked array are derived")

    @property
    def _ring(self) -> Ring:
        if not self._is_packed:
            return super()._ring
        return make_ring(self._packed._ring.space, self._packed.dtype)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        shape, place = self._packed.shape, self._packed.ndim + 1 + self._axis
        return (*shape[:place], self._packed._ring.width, *shape[place:])

    def _pack(self, x: Any, is_condition: bool = False) -> Any:
        """An operand without the batch axis, or None if it cannot do without."""
        ring, axis = self._packed._ring, self._axis
        if isinstance(x, Stacked) and x._is_packed:
            return x._packed if x._packed._ring.lanes is ring.lanes and x._axis == axis else None
        if isinstance(x, Numeric):
            fits = isinstance(x, Taylor) and x.ndim < -axis and x._ring.lanes is None
            return x if fits else None
        if not isinstance(x, np.ndarray):
            return x if np.isscalar(x) else None
        if x.ndim < -axis:
            return x
        if x.shape[axis] == 1:
            return x.squeeze(axis)
        if x.shape[axis] != ring.width or x.dtype.kind not in "biufc":
            return None
        by_lane = np.moveaxis(x, axis, -1)
        if is_condition:
            return truth(ring.lanes, by_lane.astype(bool))
        ring = self._packed._constants(x.flat[:1])._ring
        return Taylor._wrap(storage.constants(ring, by_lane, by_lane=True), ring)

    def _pack_all(self, operands: Sequence[Any]) -> list[Any] | None:
        packed = [self._pack(x) for x in operands] if self._is_packed else [None]
        return None if any(x is None or not np.size(x) for x in packed) else packed

    def _apply(self, rule: Rule, *operands: Any) -> Any:
        if packed := self._pack_all(operands):
            return self._of(leader(*packed)._apply(rule, *packed), self._axis)
        return super()._apply(rule, *operands)

    def _test(self, ufunc: Any, *operands: Any) -> Any:
        if packed := self._pack_all(operands):
            ring = self._packed._ring
            bits = mask_bits(leader(*packed)._test(ufunc, *packed), ring.lanes)
            return np.moveaxis(np.repeat(bits, ring.width // bits.shape[-1], -1), -1, self._axis)
        return super()._test(ufunc, *operands)

    def _where(self, condition: Any, a: Any, b: Any) -> Any:
        packed = self._pack_all((a, b))
        if packed and (mask := self._pack(condition, is_condition=True)) is not None:
            return self._of(self._packed._where(mask, *packed), self._axis)
        return super()._where(condition, a, b)

    def _inner(self, a: Any, b: Any) -> Any:
        if self._axis < -1 and (packed := self._pack_all((a, b))):
            return self._of(leader(*packed)._inner(*packed), self._axis + 1)
        return super()._inner(a, b)

    def _rearrange(self, move: Callable[..., Any], *operands: Any) -> Any:
        lanes = self._packed._ring.lanes
        if all(
            isinstance(x, Stacked) and x._is_packed and x._packed._ring.lanes is lanes
            for x in operands
        ):
            moved = self._rearrange_packed(move, operands)
            if moved is not None:
                return moved
        return super()._rearrange(move, *operands)

    def _rearrange_packed(self, move: Callable[..., Any], operands: Sequence[Any]) -> Any:
        """Move labels in place of the entries, and see whether the points keep an axis."""
        width, labels, start = self._packed._ring.width, [], 0
        for x in operands:
            numbers = np.arange(start * width, (start + x._packed.size) * width)
            labels.append(np.moveaxis(numbers.reshape(*x._packed.shape, width), -1, x._axis).copy())
            start += x._packed.size
        moved = move(*labels)
        if not isinstance(moved, np.ndarray) or not moved.size:
            return None
        for axis in range(-moved.ndim, 0):
            by_lane = np.moveaxis(moved, axis, -1)
            firsts = by_lane[..., :1] // width
            if by_lane.shape[-1] == width and (by_lane == firsts * width + np.arange(width)).all():
                entries = np.concatenate([x._packed.ravel() for x in operands])
                result = self._of(entries[firsts[..., 0]], axis)
                if len(operands) == 1 and np.may_share_memory(moved, labels[0]):
                    result._root = self if self._root is None else self._root
                    result._move = (
                        move if self._root is None else lambda root: move(self._move(root))
                    )
                return result
        return None

    def _subscript(self, key: Any) -> Any:
        found = self._rearrange(lambda x: x[key], self)
        if found.shape or type(self._data[key]) is not np.ndarray:
            return found
        view = object.__new__(_TaylorArray)
        view._data, view._parent, view._place = found._data, self, key
        return view

    __getitem__ = _subscript

    def __setitem__(self, key: Any, value: Any) -> None:
        self._data  # noqa: B018 (unpacking makes the links to its parts)
        super().__setitem__(key, value)

    def _constants(self, numbers: Any) -> Any:
        return Taylor._wrap(storage.constants(self._ring, 0))._constants(numbers)

    def _constant_part(self) -> Any:
        if self._is_packed:
            return self._of(self._packed._constant_part(), self._axis)
        return super()._constant_part()

    def _complex_part(self, part: Any) -> Any:
        if self._is_packed:
            return self._of(self._packed._complex_part(part), self._axis)
        return super()._complex_part(part)

    def _linked_part(self, function: Any) -> Any:
        if not self._is_packed:
            return complex_views.linked_part(self, function)
        part, root = self._complex_part(function), self if self._root is None else self._root
        part._whole = self, function
        root._parts = [*(x for x in root._parts if x() is not None), weakref.ref(part)]
        return part

    def _table(self, degree: int) -> Any:
        ring = self._packed._ring
        if not self._is_packed or len(own_positions(ring.space)) < ring.space.n:
            return super()._table(degree)
        dense = storage.to_dense(ring, self._packed._data, degree)
        return np.moveaxis(dense, -2, self._axis - 1)

    def _coefficient(self, powers: list[int]) -> Any:
        return self._table(sum(powers))[..., self.space.index(powers)]
