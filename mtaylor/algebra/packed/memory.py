"""`SharedEntries`: what a packed array and all its views have in common.

A view is known by its *window*: an array of bytes that NumPy has sliced and reshaped as it would
the array itself. The bytes are never read. Their addresses say which entries the view shows, and
NumPy's own rules decide what is a view, what a copy, and what is read-only.
"""

import threading
import weakref
from typing import Any

import numpy as np

from mtaylor.algebra.packed.evaluation import data_of, planes_of
from mtaylor.algebra.packed.expressions import ArrayExpression
from mtaylor.algebra.packed.planes import Planes, united, uses_of, widened, with_uses
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol import complex_views

_ONE_READ = 200  # entries that are unpacked in the time of reading one through a window
_ONE_PASS = 16  # a pass over all entries takes this many times less than unpacking them


class SharedEntries:
    """The entries are those of `expression`, in the order of the bytes of `window`.

    A write replaces the expression. What needs an object for each entry unpacks them for good.
    """

    objects: Array | None = None
    _spent = 0  # on work with few entries, in entries that could have been unpacked meanwhile

    whole: tuple[Any, Any] | None = None
    """For ``z.real`` or ``z.imag``: z, and ``np.real`` or ``np.imag``."""

    parts: "tuple[weakref.ref[SharedEntries], ...]" = ()
    """The entries of the real and imaginary parts that were taken while these were packed."""

    def __init__(self, expression: ArrayExpression, window: Array | None = None) -> None:
        self.expression, self.ring = expression, expression.ring
        self.window = np.empty(expression.shape, np.uint8) if window is None else window

        self._lock = threading.RLock()

    def is_all(self, window: Array) -> bool:
        """Whether a window shows all entries in their order."""
        return window.size == self.window.size and window.flags.c_contiguous

    def can_spare(self, entries: int) -> bool:
        """Whether to unpack so many entries for one reading. Too many readings unpack them all."""
        self._spent += _ONE_READ + entries
        return self._spent < self.window.size

    def stays_packed_for(self, entries: int) -> bool:
        """Whether to gather or write so many entries by a pass over all."""
        if entries * _ONE_PASS >= self.window.size:
            self._spent = 0
            return True
        return self.can_spare(self.window.size // _ONE_PASS)

    def write(self, window: Array, key: Any, value: ArrayExpression) -> None:
        """``array[key] = value`` for the array with this window. It makes new planes."""
        ring, old, new = self.ring, planes_of(self.expression), planes_of(value)
        support, degree = united([old.support, new.support]), max(old.degree, new.degree)
        lanes = max(old.numbers.shape[1], new.numbers.shape[1])
        numbers = widened(ring, old, support, degree, lanes, copy=True)
        shown = self.through(window, numbers.reshape(len(numbers) * lanes, -1))
        given = widened(ring, new, support, degree, lanes).reshape(len(shown), *new.shape)
        for plane, entries in zip(shown, given, strict=True):
            plane[key] = entries
        found = Planes(support, degree, numbers)
        if any(x.uses is not None or x.support != support for x in (old, new)):
            uses = np.broadcast_to(uses_of(ring, old), old.shape).copy()
            self.through(window, uses.reshape(-1))[key] = uses_of(ring, new)
            found = with_uses(ring, found, uses)
        self.expression = ArrayExpression.stored(ring, found)

    def through(self, window: Array, numbers: Array) -> Array:
        """What a window shows of an array whose last axis runs through all entries."""
        start = window.__array_interface__["data"][0] - self.window.__array_interface__["data"][0]
        numbers = np.ascontiguousarray(numbers)
        shape, size = numbers.shape[:-1] + window.shape, numbers.itemsize
        strides = (*numbers.strides[:-1], *(size * step for step in window.strides))
        return np.ndarray(shape, numbers.dtype, numbers, start * size, strides)

    def seen(self, window: Array, expression: ArrayExpression) -> ArrayExpression:
        """What a window shows of the entries, if they are `expression`."""
        if window.shape == expression.shape and window.flags.c_contiguous:
            return expression
        support, degree, numbers, uses = planes_of(expression)
        uses = None if uses is None else np.ascontiguousarray(uses)
        numbers = np.ascontiguousarray(numbers)
        expression.planes = Planes(support, degree, numbers, uses)  # so that this is done once
        part = Planes(
            support, degree, self.through(window, numbers.reshape(*numbers.shape[:2], -1))
        )
        if uses is not None:
            part = with_uses(self.ring, part, self.through(window, uses.ravel()))
        return ArrayExpression.stored(self.ring, part)

    def unpacked(self) -> Array:
        """The entries as an object array that is laid out like `window`."""
        if self.objects is None and self.whole is not None:
            self.whole[0]._data  # noqa: B018 (it unpacks its parts, and so this)
        with self._lock:
            if self.objects is None:
                self._unpack()
        assert self.objects is not None
        return self.objects

    def _unpack(self) -> None:
        if self.whole is None:
            objects = np.empty_like(self.window, object)
            objects.ravel("K")[:] = data_of(self.expression).ravel()
        else:
            objects = complex_views.linked_part(*self.whole)._data
        self.objects, self.expression = objects, ArrayExpression()  # let go of the planes
        for reference in self.parts:  # they must be linked before any write
            if (part := reference()) is not None and part.objects is None:
                part._unpack()
