"""What recorded truth values do. They must act as NumPy's boolean arrays, also in place."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.protocol.numeric import Numeric, operand
from mtaylor.tracing.graph import build, trees
from mtaylor.tracing.graph.evaluate import sample

_LOGICAL = (np.logical_and, np.logical_or, np.logical_xor, np.logical_not)
_BITWISE = (np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert)
_ON_BOOLEANS: dict[Any, Any] = {
    **dict(zip(_BITWISE, _LOGICAL, strict=True)),
    **dict.fromkeys((np.add, np.maximum), np.logical_or),
    **dict.fromkeys((np.multiply, np.minimum), np.logical_and),
    np.equal: np.equal,
    np.not_equal: np.not_equal,
}
_READ_NO_VALUES = {
    *(np.shape, np.ndim, np.size),
    *(np.reshape, np.ravel, np.squeeze, np.expand_dims, np.broadcast_to, np.diagonal),
    *(np.transpose, np.matrix_transpose, np.moveaxis, np.swapaxes),
    *(np.flip, np.fliplr, np.flipud, np.rot90, np.split, np.array_split),
}


def _operator(ufunc: Any) -> Callable[..., Any]:
    return lambda self, *others: ufunc(self, *others)


def _in_place(ufunc: Any) -> Callable[[Any, Any], Any]:
    def operator(self: Any, other: Any) -> Any:
        result = ufunc(self, other)
        if not self.shape or result.dtype != bool:
            return result
        self[...] = result
        return self

    return operator


def _is_boolean(x: Any) -> bool:
    return type(x) is bool or getattr(x, "dtype", None) == np.dtype(bool)


def _on_plain_masks(function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    """Call it with each mask decided. What it writes into one, as ``out=`` does, goes back."""
    decided: list[tuple[Any, Any, Any]] = []

    def plain(x: Any) -> Any:
        if not isinstance(x, Mask):
            return x
        values = np.asarray(x)
        decided.append((x, values, values.copy()))
        return values

    args, options = trees.mapped(plain, (args, options))
    result = function(*args, **options)
    for mask, values, before in decided:
        if not np.array_equal(values, before):
            mask[...] = values
    return next((mask for mask, values, _ in decided if values is result), result)


class Mask:
    """For a `Traced`. Logic, arithmetic, views and ``np.where`` are recorded; all else branches."""

    __slots__ = ()

    __and__ = __rand__ = _operator(np.bitwise_and)
    __or__ = __ror__ = _operator(np.bitwise_or)
    __xor__ = __rxor__ = _operator(np.bitwise_xor)
    __invert__ = _operator(np.invert)
    __iand__, __ior__ = _in_place(np.bitwise_and), _in_place(np.bitwise_or)
    __ixor__ = _in_place(np.bitwise_xor)
    __iadd__, __imul__ = _in_place(np.add), _in_place(np.multiply)

    def __array__(self: Any, dtype: Any = None, copy: Any = None) -> np.ndarray[Any, Any]:
        node = self._node
        values = np.asarray(sample(node))
        node.graph.guard(node, values)
        return np.array(values, dtype)

    def __len__(self: Any) -> int:
        return len(np.broadcast_to(False, self.shape))  # NumPy's error for a scalar

    def __iter__(self) -> Any:
        return iter(np.asarray(self))

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def __int__(self) -> Any:
        return int(np.asarray(self))

    def __float__(self) -> Any:
        return float(np.asarray(self))

    def astype(self: Any, dtype: Any, **options: Any) -> Any:
        kind = np.dtype(dtype).kind
        if kind == "b":
            return self.__copy__()
        return self * 1.0 if kind == "f" else np.asarray(self, dtype)

    def _call(self: Any, ufunc: Any, inputs: Sequence[Any]) -> Any:
        all_boolean = all(_is_boolean(operand(x)) for x in inputs)
        if ufunc in _LOGICAL or (all_boolean and ufunc in _ON_BOOLEANS):
            return self._wrap(build.test(_ON_BOOLEANS.get(ufunc, ufunc), *self._nodes(inputs)))
        if all_boolean or ufunc in _BITWISE:  # as floats they would give other results
            return _on_plain_masks(ufunc, inputs, {})
        return Numeric._call(self, ufunc, inputs)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            return self._call(ufunc, inputs)
        return _on_plain_masks(getattr(ufunc, method), inputs, options)

    def __array_function__(self: Any, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.where and len(args) == 3 and isinstance(args[0], Mask):
            return self._where(*args)
        if function in _READ_NO_VALUES or (function is np.where and len(args) == 3):
            return Numeric.__array_function__(self, function, types, args, options)
        return _on_plain_masks(function, args, options)
