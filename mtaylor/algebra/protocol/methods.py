"""The methods and attributes of an ndarray, written with NumPy's functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from mtaylor.algebra.protocol.method_help import describe
from mtaylor.algebra.protocol.public_types import TaylorOrList, TaylorOrPlain
from mtaylor.algebra.rules.table import RULES
from mtaylor.errors import InputError, UnsupportedError

Self = TypeVar("Self", bound="ArrayMethods")


class _SameTypeMethod(Protocol):
    """Tells a type checker that the result has the type of the number."""

    def __get__(self, number: Self, owner: Any) -> Callable[..., Self]: ...


def ufunc_method(ufunc: Any) -> _SameTypeMethod:
    """NumPy calls methods of these names on the entries of an object array."""

    def unary(self: Any) -> Any:
        return self.__array_ufunc__(ufunc, "__call__", self)

    def binary(self: Any, other: Any) -> Any:
        return self.__array_ufunc__(ufunc, "__call__", self, other)

    method: Any = unary if ufunc.nin == 1 else binary
    describe(method, ufunc)
    return cast(_SameTypeMethod, method)


def _method(function: Any) -> Callable[..., Any]:
    def method(self: Any, *args: Any, **options: Any) -> Any:
        return function(self, *args, **options)

    describe(method, function)
    return method


def _whole_number(step: Any) -> Callable[[Any], int]:
    """A step function is flat, so its value as an int drops no derivative."""
    return lambda self: int(self._decide(np.asarray, step(self)))


def require_explicit_order(a: Any, *options: Any) -> None:
    """Refuse to read an array in the order of its memory, which need not be NumPy's."""
    for order in options:
        if type(order) is str and order in "KkAa" and sum(n > 1 for n in a.shape) > 1:
            raise UnsupportedError(
                f"order={order!r} follows the layout in memory, which may differ from that of "
                'floats. Give order="C" or order="F".'
            )


class Flat:
    """``t.flat``: the entries in C order, to read and to assign."""

    def __init__(self, base: Any) -> None:
        self.base = base

    def __len__(self) -> int:
        return int(self.base.size)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.base.ravel())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return self.base.ravel().__array__(dtype, copy)

    def __getitem__(self, key: Any) -> Any:
        return self.base.flatten()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        np.put(self.base, np.arange(len(self))[key], value)


class ArrayMethods:
    """What `Numeric` shares with an ndarray, beside its operators."""

    __slots__ = ()

    # NumPy calls these on the entries of an object array. Those that have rules follow the class.
    deg2rad, radians = ufunc_method(np.deg2rad), ufunc_method(np.radians)
    rad2deg, degrees = ufunc_method(np.rad2deg), ufunc_method(np.degrees)
    fabs = ufunc_method(np.fabs)
    __floor__, __ceil__ = _whole_number(np.floor), _whole_number(np.ceil)
    __trunc__ = _whole_number(np.trunc)

    sum, prod, dot, trace = _method(np.sum), _method(np.prod), _method(np.dot), _method(np.trace)
    cumsum, cumprod = _method(np.cumsum), _method(np.cumprod)
    mean, var, std = _method(np.mean), _method(np.var), _method(np.std)
    max, min, any, all = _method(np.max), _method(np.min), _method(np.any), _method(np.all)
    argmax, argmin, argsort = _method(np.argmax), _method(np.argmin), _method(np.argsort)
    argpartition, searchsorted = _method(np.argpartition), _method(np.searchsorted)
    nonzero, round = _method(np.nonzero), _method(np.round)
    ravel, squeeze, swapaxes = _method(np.ravel), _method(np.squeeze), _method(np.swapaxes)
    diagonal, repeat = _method(np.diagonal), _method(np.repeat)
    take, put = _method(np.take), _method(np.put)

    def conjugate(self: Self) -> Self:
        """As ``np.conjugate``, but a real array is returned itself, as an ndarray is.

        Returns
        -------
        Taylor
            The complex conjugates; the offsets count as real.
        """
        array: Any = self
        return self if array.ndim and array.dtype.kind == "f" else np.conjugate(array)

    conj = conjugate

    def __round__(self: Any, ndigits: int | None = None) -> Any:
        return math.trunc(np.rint(self)) if ndigits is None else np.round(self, ndigits)

    @property
    def ndim(self: Any) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self: Any) -> int:
        """The number of entries."""
        return int(math.prod(self.shape))

    def _moved(self: Self, move: Callable[[Any], Any]) -> Self:
        array: Any = self
        return array._rearrange(move, self)

    @property
    def T(self: Self) -> Self:
        """A view with the axes reversed."""
        return self.transpose()

    @property
    def mT(self: Self) -> Self:
        """A view with the last two axes swapped."""
        return self._moved(np.matrix_transpose)

    @property
    def flat(self) -> Flat:
        """The entries in C order, to read and to assign."""
        return Flat(self)

    @flat.setter
    def flat(self, value: Any) -> None:
        Flat(self)[:] = value

    def reshape(self: Self, *shape: Any, **options: Any) -> Self:
        """As ``ndarray.reshape``.

        Parameters
        ----------
        *shape : int or tuple of int
            The new shape. One length may be -1, and is then inferred.
        **options
            NumPy's keywords, such as `order`, which may be ``"C"`` or ``"F"``.

        Returns
        -------
        Taylor
            The same entries in the new shape; a view where that is possible.
        """
        if options:
            require_explicit_order(self, *options.values())
        return self._moved(lambda x: x.reshape(*shape, **options))

    def transpose(self: Self, *axes: Any) -> Self:
        """As ``ndarray.transpose``.

        Parameters
        ----------
        *axes : int or tuple of int, optional
            The new order of the axes. By default they are reversed.

        Returns
        -------
        Taylor
            A view with the axes in that order.
        """
        return self._moved(lambda x: x.transpose(*axes))

    def flatten(self: Self, order: str = "C") -> Self:
        """A copy with one axis.

        Parameters
        ----------
        order : {"C", "F"}, optional
            Whether the last index runs fastest, or the first.

        Returns
        -------
        Taylor
            All entries, of shape ``(size,)``.
        """
        require_explicit_order(self, order)
        return self._moved(lambda x: x.flatten(order))

    def copy(self: Self, order: str = "C") -> Self:
        """A new array with the same entries.

        Parameters
        ----------
        order : {"C", "F"}, optional
            The layout in memory.

        Returns
        -------
        Taylor
            An array that can be changed without changing this one.
        """
        return self._moved(lambda x: x.copy(order))

    def view(self: Self) -> Self:
        """Another array that shares these entries.

        Returns
        -------
        Taylor
            An array whose assignments show in this one too.
        """
        return self._moved(lambda x: x.view())

    def astype(self: Any, dtype: DTypeLike, *, copy: bool = True) -> TaylorOrPlain:
        """As ``np.astype``: derivatives stay, and integers and booleans come as plain arrays.

        Parameters
        ----------
        dtype : data-type
            The new type of the coefficients. It cannot be a narrower floating type.
        copy : bool, optional
            If false, the array itself may be returned where nothing changes.

        Returns
        -------
        Taylor or ndarray
            The converted entries.
        """
        return np.astype(self, dtype, copy=copy)

    def clip(self: Self, min: Any = None, max: Any = None, out: Any = None) -> Self:
        """As ``np.clip``.

        Parameters
        ----------
        min, max : array_like or Taylor, optional
            The bounds, which are compared by value. None is no bound.
        out : Taylor, optional
            An array to store the result in.

        Returns
        -------
        Taylor
            The entries, with a bound in place of each that lies beyond it.
        """
        array: Any = self
        return np.clip(array, min, max, out)

    def compress(self: Self, condition: Any, axis: int | None = None, out: Any = None) -> Self:
        """As ``np.compress``.

        Parameters
        ----------
        condition : array_like of bool
            Which places to keep.
        axis : int, optional
            The axis to select along. By default the array is flattened.
        out : Taylor, optional
            An array to store the result in.

        Returns
        -------
        Taylor
            The entries where `condition` is true.
        """
        array: Any = self
        return np.compress(condition, array, axis, out)

    def fill(self: Any, value: Any) -> None:
        """Set every entry to `value`.

        Parameters
        ----------
        value : scalar or Taylor
            The new entry.
        """
        self[...] = value

    def sort(self: Any, axis: int = -1, kind: Any = None, *, stable: bool | None = None) -> None:
        """Sort by value, in place.

        Parameters
        ----------
        axis : int, optional
            The axis to sort along; by default the last.
        kind : str, optional
            NumPy's name of an algorithm. It has no effect.
        stable : bool, optional
            It has no effect either.
        """
        self[...] = np.sort(self, axis, kind, stable=stable)

    def item(self: Self, *index: Any) -> Self:
        """One entry, as a scalar that keeps its derivatives.

        Parameters
        ----------
        *index : int or tuple of int, optional
            A place in the flattened array, or one index for each axis. An array of one entry needs
            none.

        Returns
        -------
        Taylor
            The entry, of shape ``()``.
        """
        if not index and self.size != 1:
            raise InputError(f"item() needs an index for an array of {self.size} entries.")
        array: Any = self
        return array.ravel()[np.arange(self.size).reshape(array.shape).item(*index)]

    def tolist(self: Any) -> TaylorOrList:
        """Nested lists of scalars that keep their derivatives.

        Returns
        -------
        list or Taylor
            One level of lists for each axis. With no axis, it is a copy of the scalar.
        """
        return [row.tolist() for row in self] if self.ndim else self.copy()


for _rule in RULES.values():
    if _rule.is_method:
        setattr(ArrayMethods, _rule.name, ufunc_method(_rule.function))
