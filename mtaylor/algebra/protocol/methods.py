"""The methods and attributes of an ndarray, written with NumPy's functions."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from mtaylor.algebra.rules.table import RULES
from mtaylor.errors import InputError, UnsupportedError

M = TypeVar("M", bound="ArrayMethods")


class _SameTypeMethod(Protocol):
    """Tells a type checker that the result has the type of the number."""

    def __get__(self, number: M, owner: Any) -> Callable[..., M]: ...


def ufunc_method(ufunc: Any) -> _SameTypeMethod:
    """NumPy calls methods of these names on the entries of an object array."""

    def unary(self: Any) -> Any:
        return self.__array_ufunc__(ufunc, "__call__", self)

    def binary(self: Any, other: Any) -> Any:
        return self.__array_ufunc__(ufunc, "__call__", self, other)

    method: Any = unary if ufunc.nin == 1 else binary
    method.__name__, method.__doc__ = ufunc.__name__, f"As ``np.{ufunc.__name__}``."
    return cast(_SameTypeMethod, method)


def _method(function: Any) -> Callable[..., Any]:
    def method(self: Any, *args: Any, **options: Any) -> Any:
        return function(self, *args, **options)

    method.__name__, method.__doc__ = function.__name__, f"As ``np.{function.__name__}``."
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

    def conjugate(self: M) -> M:
        """As ``np.conjugate``, but a real array is returned itself, as an ndarray is."""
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

    def _moved(self: M, move: Callable[[Any], Any]) -> M:
        array: Any = self
        return array._rearrange(move, self)

    @property
    def T(self: M) -> M:
        """A view with the axes reversed."""
        return self.transpose()

    @property
    def mT(self: M) -> M:
        """A view with the last two axes swapped."""
        return self._moved(np.matrix_transpose)

    @property
    def flat(self) -> Flat:
        """The entries in C order, to read and to assign."""
        return Flat(self)

    @flat.setter
    def flat(self, value: Any) -> None:
        Flat(self)[:] = value

    def reshape(self: M, *shape: Any, **options: Any) -> M:
        """As ``ndarray.reshape``."""
        if options:
            require_explicit_order(self, *options.values())
        return self._moved(lambda x: x.reshape(*shape, **options))

    def transpose(self: M, *axes: Any) -> M:
        """As ``ndarray.transpose``."""
        return self._moved(lambda x: x.transpose(*axes))

    def flatten(self: M, order: str = "C") -> M:
        """A copy with one axis."""
        require_explicit_order(self, order)
        return self._moved(lambda x: x.flatten(order))

    def copy(self: M, order: str = "C") -> M:
        """A new array with the same entries."""
        return self._moved(lambda x: x.copy(order))

    def view(self: M) -> M:
        """Another array that shares these entries."""
        return self._moved(lambda x: x.view())

    def astype(self: Any, dtype: Any, *, copy: bool = True) -> Any:
        """As ``np.astype``: derivatives stay, and integers and booleans come as plain arrays."""
        return np.astype(self, dtype, copy=copy)

    def clip(self: Any, min: Any = None, max: Any = None, out: Any = None) -> Any:
        """As ``np.clip``."""
        return np.clip(self, min, max, out)

    def compress(self: Any, condition: Any, axis: int | None = None, out: Any = None) -> Any:
        """As ``np.compress``."""
        return np.compress(condition, self, axis, out)

    def fill(self: Any, value: Any) -> None:
        """Set every entry to `value`."""
        self[...] = value

    def sort(self: Any, axis: int = -1, kind: Any = None, *, stable: bool | None = None) -> None:
        """Sort by value, in place."""
        self[...] = np.sort(self, axis, kind, stable=stable)

    def item(self: Any, *index: Any) -> Any:
        """One entry, as a scalar that keeps its derivatives."""
        if not index and self.size != 1:
            raise InputError(f"item() needs an index for an array of {self.size} entries.")
        return self.ravel()[np.arange(self.size).reshape(self.shape).item(*index)]

    def tolist(self: Any) -> Any:
        """Nested lists of scalars that keep their derivatives."""
        return [row.tolist() for row in self] if self.ndim else self.copy()


for _rule in RULES.values():
    if _rule.is_method:
        setattr(ArrayMethods, _rule.name, ufunc_method(_rule.function))
