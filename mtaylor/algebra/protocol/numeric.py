"""`Numeric`: NumPy's protocols, operators and methods for a type that has a few primitives."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np

from mtaylor.algebra.polys.lane_splits import LaneMask
from mtaylor.algebra.polys.promotion import PYTHON_NUMBERS
from mtaylor.algebra.protocol import complex_views, dispatch, error_hints, foreign, scipy_shims
from mtaylor.algebra.protocol.methods import ArrayMethods, ufunc_method
from mtaylor.algebra.rules.rule import Rule
from mtaylor.algebra.rules.table import find_rule
from mtaylor.errors import InputError, UnsupportedError

N = TypeVar("N", bound="Numeric")

COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}

_NEED_SIGNS = {np.remainder, np.floor_divide, np.divmod, np.heaviside}
_GIVE_ARRAYS = {
    np.array, np.asarray, np.asanyarray, np.copy, np.squeeze, np.zeros, np.ones, np.empty, np.full,
    np.zeros_like, np.ones_like, np.empty_like, np.full_like, np.select, np.piecewise,
    np.tensordot, np.cov, np.cross,
}  # fmt: skip
"""Where these give a result with no axes, it is an array that ``+=`` changes, and no scalar."""

_DROPS_DERIVATIVES = (
    "A Taylor number cannot become a plain {kind}: that would drop its derivatives. {advice}Use "
    "t.value for the value alone, np.sin(t) in place of math.sin(t), and np.zeros(n, like=t) or "
    "np.zeros_like(x) for an array to store it in."
)
_FOR_AN_INDEX = "For an index or a count, write t.astype(int), as in table[t.astype(int)]. "


def drops_derivatives(kind: str) -> UnsupportedError:
    """The error for a conversion to a plain `kind` of thing, such as "float"."""
    advice = _FOR_AN_INDEX * kind.startswith(("int", "index"))
    message = _DROPS_DERIVATIVES.format(kind=kind, advice=advice)
    return error_hints.scipy_refusal() or UnsupportedError(message)


def leader(*operands: Any) -> Any:
    """The `Numeric` among the operands whose type deals with the others, or None."""
    found = [x for x in operands if isinstance(x, Numeric)]
    return max(found, key=lambda x: x.__array_priority__) if found else None


def operand(x: Any) -> Any:
    """`x` as a `Numeric`, a `LaneMask`, a Python number or an array of plain numbers."""
    if isinstance(x, Numeric | LaneMask) or type(x) in PYTHON_NUMBERS:
        return x
    if type(x) is not np.ndarray and isinstance(x := foreign.bare(x), Numeric):
        return x
    array = np.asarray(x)
    if array.dtype == object and scipy_shims.is_sparse(x):
        raise scipy_shims.refuse_sparse()
    first = leader(*array.ravel().tolist()) if array.dtype == object else None
    return array if first is None else first._from_objects(array)


def _is_operand(x: Any) -> bool:
    known = isinstance(x, Numeric | numbers.Number | list | tuple | range) or hasattr(
        x, "__array__"
    )
    return known and getattr(x, "__array_ufunc__", True) is not None


def operate(ufunc: Any, a: Any, b: Any) -> Any:
    """The Python operator of a ufunc, for a `Numeric` on either side."""
    if not _is_operand(a) or not _is_operand(b):
        if ufunc in (np.multiply, np.divide) and (foreign.is_unit(a) or foreign.is_unit(b)):
            return operate(ufunc, *(1.0 * x if foreign.is_unit(x) else x for x in (a, b)))
        return scipy_shims.operate(ufunc, a, b)
    if ufunc is np.multiply and np.matrix in (type(a), type(b)) and np.ndim(a) and np.ndim(b):
        raise UnsupportedError(
            "With an np.matrix, * is the matrix product on floats, but would act entry by entry "
            "here. Convert it with np.asarray, and write @ for the matrix product."
        )
    return leader(a, b)._call(ufunc, (a, b))


def _operator(ufunc: Any, reflected: bool = False) -> Callable[[N, Any], N]:
    if reflected:
        return lambda self, other: operate(ufunc, other, self)
    return lambda self, other: operate(ufunc, self, other)


def _comparison(ufunc: Any) -> Callable[[Any, Any], Any]:
    """`_operator`, where a type checker must not take the result for a number."""
    return _operator(ufunc)


def _in_place(ufunc: Any) -> Callable[[Any, Any], Any]:
    def operator(self: Any, other: Any) -> Any:
        if not self.shape:  # a view of one entry
            if self._parent is None and type(self._place) is _OnlyPlace:
                return ufunc(self, other)  # it is an entry of an object array by now
            self._home()[self._place] = ufunc(self._subscript(()), other)
            return self
        result = operate(ufunc, self, other)
        return result if result is NotImplemented else store(self, result)

    return operator


def cast(a: Any, dtype: Any) -> Any:
    """An operand under a ``dtype=`` option, which may widen its type but not narrow it.

    ``float`` and ``complex`` mean any real or complex type, so wider ones stay as they are.
    """
    if dtype is None or (dtype := np.dtype(dtype)).kind == "O":
        return a
    if not isinstance(a, Numeric):
        return np.asarray(a, dtype)
    if dtype.kind not in "fc":
        raise drops_derivatives(f"{dtype} array")
    if a.dtype.kind == "c" and dtype.kind != "c":
        raise UnsupportedError(f"dtype={dtype} would drop the imaginary part. Use t.real.")
    if dtype not in (float, complex) and not np.can_cast(a.dtype, dtype):
        raise UnsupportedError(
            f"{a.dtype} coefficients cannot be narrowed to {dtype}. Pass dtype= to mt.variables "
            "or mt.expand instead."
        )
    return a if np.result_type(a.dtype, dtype) == a.dtype else a + np.zeros((), dtype)


def store(out: Any, result: Any, where: Any = True) -> Any:
    """Put `result` into the ``out=`` argument of a NumPy call, and return that."""
    if out is None:
        return result
    has_derivatives = (
        isinstance(result, Numeric) and result.dtype != bool
    )  # a recorded mask has none
    if has_derivatives and not isinstance(out, Numeric) and out.dtype != object:
        raise drops_derivatives(f"entry of a {out.dtype} array")
    if np.broadcast_shapes(out.shape, np.shape(result)) != out.shape:
        raise InputError(f"A result of shape {np.shape(result)} does not fit shape {out.shape}.")
    out[...] = result if where is True else np.where(where, result, out)
    return out


def _run(implementation: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """Call an implementation. As in NumPy, a new result with no axes is a scalar, not a view."""
    result = implementation(*args, **options)
    if isinstance(result, Sized) and not result.shape:
        is_given = any(result is x for x in (*args, *options.values()))
        return result if is_given else result._subscript(())
    return result


class _OnlyPlace(tuple[Any, ...]):
    """The index that makes an array with no axes from an array of one entry."""


def _as_number(x: Any) -> Any:
    """Truth values as small integers, which is what NumPy makes of them beside floats."""
    return x * np.int8(1) if type(x) is bool or getattr(x, "dtype", None) == np.bool_ else x


def _real_only(value: Any) -> Any:
    """What is stored in ``.real`` or ``.imag``."""
    value = operand(value)
    if np.iscomplexobj(value):
        raise UnsupportedError(
            "Storing a complex number in .real or .imag would drop its imaginary part. Store its "
            ".real instead."
        )
    return value


class Numeric(ArrayMethods):
    """An array of numbers that carry derivatives. Subclasses supply the primitives."""

    __slots__ = ()
    __hash__ = None  # type: ignore[assignment]
    __array_priority__ = 100.0
    __pandas_priority__ = property(foreign.pandas_priority)
    __array_namespace__ = property(error_hints.refuse_array_api)
    flags = property(foreign.pandas_flags)
    _note_scipy = foreign.note_scipy_scalar

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name != "flags"]  # only pandas gets those

    # The primitives. Operands are as `operand` gives them.

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype[Any]:
        raise NotImplementedError

    def _apply(self, rule: Rule, *operands: Any) -> Any:
        """A function of the rule table, entry by entry."""
        raise NotImplementedError

    def _test(self, ufunc: Any, *operands: Any) -> Any:
        """A ufunc from values to booleans: a comparison, or a test such as ``np.isnan``."""
        raise NotImplementedError

    def _decide(self, function: Callable[..., Any], *operands: Any) -> Any:
        """``function(*values)`` as a plain array, for a step function such as ``np.argsort``.

        The answer steers the program, so a batch splits and a recording is guarded by it.
        """
        raise NotImplementedError

    def _samples(self) -> Any:
        """The values as a plain array, with a last axis for the points of a batch.

        Unlike those from `_decide`, they must not steer the program.
        """
        raise NotImplementedError

    def _primitive(self, primitive: Any, *operands: Any) -> Any:
        """The results of a `Primitive`."""
        raise NotImplementedError

    def _where(self, condition: Any, a: Any, b: Any) -> Any:
        """``np.where``."""
        raise NotImplementedError

    def _inner(self, a: Any, b: Any) -> Any:
        """The broadcast product of two arrays, summed over the last axis."""
        raise NotImplementedError

    def _rearrange(self, move: Callable[..., Any], *operands: Any) -> Any:
        """``move(*arrays)`` for a function that only moves entries, and makes up none.

        It may return an array, an entry, or a list or tuple of them. Views stay views.
        """
        raise NotImplementedError

    def _subscript(self, key: Any) -> Any:
        """``self[key]``."""
        raise NotImplementedError

    def _assign(self, key: Any, value: Any) -> None:
        """``self[key] = value``."""
        raise NotImplementedError

    def _constants(self, numbers: Any) -> Any:
        """Plain numbers as a new array of this type."""
        raise NotImplementedError

    def _constant_part(self) -> Any:
        """The values, as this type but without derivatives.

        The text that ``mt.source`` writes calls this, so its name must not change.
        """
        raise NotImplementedError

    def _complex_part(self, part: Any) -> Any:
        """``np.real`` or ``np.imag``."""
        raise NotImplementedError

    @property
    def _entries(self) -> np.ndarray[Any, Any]:
        """For an array: the ndarray that its views share, with one item for each entry."""
        raise NotImplementedError

    def _real_array(self, entries: np.ndarray[Any, Any]) -> Any:
        """The real array that has these `_entries`."""
        raise NotImplementedError

    def _from_objects(self, entries: np.ndarray[Any, Any]) -> Any:
        """An object array of scalars and plain numbers as one array of this type."""
        raise NotImplementedError

    # NumPy's protocols.

    def _call(self, ufunc: Any, inputs: Sequence[Any]) -> Any:
        operands = [operand(x) for x in inputs]
        first = leader(*operands)
        if first is None:
            return ufunc(*operands)
        if rule := find_rule(ufunc):
            return first._apply(rule, *operands)
        if ufunc in COMPARISONS:
            return first._test(ufunc, *operands)
        if implementation := dispatch.find(ufunc):
            if ufunc in _NEED_SIGNS:
                operands = list(map(_as_number, operands))
            return _run(implementation, *operands)
        raise dispatch.unsupported(f"The ufunc {ufunc.__name__}")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if (
            ufunc is np.sqrt
            and scipy_shims.called_by(scipy_shims.OBJECT_NORM)
            and self.dtype.kind == "c"
        ):
            raise UnsupportedError(
                "np.linalg.norm takes a list or object array of complex numbers for real. Pack it "
                "first, with np.array(entries, like=t)."
            )
        if "out" in options and len(options["out"]) == 1:
            options["out"] = options["out"][0]
        if method != "__call__":
            if implementation := dispatch.find((ufunc, method)):
                return _run(implementation, *inputs, **options)
            if implementation := dispatch.find(method):
                return _run(implementation, ufunc, *inputs, **options)
            raise dispatch.unsupported(f"np.{ufunc.__name__}.{method}")
        out, where = options.pop("out", None), options.pop("where", True)
        for layout_option in ("order", "subok", "casting"):
            options.pop(layout_option, None)
        if "axis" in options and ufunc.signature == "(n),(n)->()":
            axis = options.pop("axis")
            inputs = tuple(np.moveaxis(operand(x), axis, -1) for x in inputs)
        if (dtype := options.pop("dtype", None)) is not None:
            inputs = tuple(cast(operand(x), dtype) for x in inputs)
        several = out if isinstance(out, tuple) else None
        dispatch.refuse_options(f"np.{ufunc.__name__}", out=several, **options)
        if where is not True and out is None:
            raise dispatch.unsupported(f"np.{ufunc.__name__} with where= but no out=")
        if where is not True and ufunc.signature is None:
            # Entries that are left out must not warn; NaN passes through any rule in silence.
            inputs = tuple(np.where(where, x, np.nan) for x in inputs)
        return store(out, self._call(ufunc, inputs), where)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        implementation = dispatch.find(function, self)
        if implementation is None:
            raise dispatch.unsupported(f"{function.__module__}.{function.__name__}")
        result = _run(implementation, *args, **options)
        if function in _GIVE_ARRAYS and _AnyScalar.__subclasshook__(type(result)):
            whole: Any = self if function is np.squeeze else result.reshape(1)
            return whole[_OnlyPlace((*[0] * whole.ndim, ...))] if whole.shape else result
        return result

    def __float__(self) -> NoReturn:
        raise drops_derivatives("float")

    def __complex__(self) -> NoReturn:
        raise drops_derivatives("complex number")

    def __int__(self) -> NoReturn:
        raise drops_derivatives("integer")

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __setitem__(self: Any, key: Any, value: Any) -> None:
        value = operand(value)
        if isinstance(key, LaneMask) and key.shape == self.shape and not np.ndim(value):
            key, value = ..., np.where(key, value, self)  # keeps the batch together
        if complex_views.links and self.shape:
            complex_views.assign(self, key, value)
        else:
            self._assign(key, value)

    @property
    def real(self: N) -> N:
        """The real part; the offsets count as real."""
        return self._part(np.real)

    @real.setter
    def real(self: Any, value: Any) -> None:
        value = _real_only(value)
        self[...] = (
            value if self.dtype.kind == "f" else complex_views.with_part(self, np.real, value)
        )

    @property
    def imag(self: N) -> N:
        """The imaginary part; the offsets count as real."""
        return self._part(np.imag)

    @imag.setter
    def imag(self: Any, value: Any) -> None:
        if self.dtype.kind == "f":
            raise UnsupportedError(
                "A real array has no imaginary part to set. Make it with dtype=complex."
            )
        self[...] = complex_views.with_part(self, np.imag, _real_only(value))

    def _part(self: N, part: Any) -> N:
        array: Any = self
        kind = array.dtype.kind
        if kind == "f" and part is np.real:
            return self
        has_views = (shape := array.shape) and 0 not in shape and kind != "b"
        return array._linked_part(part) if has_views else array._complex_part(part)

    _linked_part = complex_views.linked_part

    if TYPE_CHECKING:

        def __getitem__(self: N, key: Any) -> N: ...
        def __len__(self) -> int: ...
        def __iter__(self: N) -> Iterator[N]: ...

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, True)
    __lt__, __le__ = _comparison(np.less), _comparison(np.less_equal)
    __gt__, __ge__ = _comparison(np.greater), _comparison(np.greater_equal)
    __eq__, __ne__ = _comparison(np.equal), _comparison(np.not_equal)
    __mod__, __rmod__ = _operator(np.remainder), _operator(np.remainder, True)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _operator(np.floor_divide, True)
    __divmod__, __rdivmod__ = _operator(np.divmod), _operator(np.divmod, True)
    __neg__, __pos__ = ufunc_method(np.negative), ufunc_method(np.positive)
    __abs__ = ufunc_method(np.absolute)


class _AnyScalar(numbers.Number):
    """Makes our scalars count as ``numbers.Number``, which is what ``np.isscalar`` asks.

    To register them would make their subclasses, the arrays, count as well.
    """

    @classmethod
    def __subclasshook__(cls, kind: type) -> bool:
        return issubclass(kind, Numeric) and not hasattr(kind, "__len__")


class Sized:
    """What arrays have and scalars lack. ``s += 1`` replaces a scalar, as it does NumPy's.

    Where NumPy gives a view with no axes, as for ``x[i, ...]``, so do we: an array that shares one
    entry, and makes assignments through `_parent[_place]`. ``view[()]`` is the scalar itself.
    """

    __slots__ = ()
    shape: Any
    _subscript: Any
    _parent: Any
    _place: Any

    def _detach(self) -> None:
        """Make a view of one entry keep its present number, and have no `_parent`."""
        raise NotImplementedError

    def _home(self: Any) -> Any:
        if self._parent is None:
            raise UnsupportedError(
                "This view of one entry has been put in a list that became an array, so it is "
                "unclear which array should change. Assign to x[i] itself, write v = v + 1 in "
                "place of v += 1, or make the array with np.stack."
            )
        return self._parent

    def __setitem__(self: Any, key: Any, value: Any) -> None:
        if self.shape:
            Numeric.__setitem__(self, key, value)
        else:
            home, changed = self._home(), self._subscript(())
            Numeric.__setitem__(changed, key, value)
            home[self._place] = changed

    __iadd__, __isub__ = _in_place(np.add), _in_place(np.subtract)
    __imul__, __itruediv__ = _in_place(np.multiply), _in_place(np.divide)
    __ipow__, __imatmul__ = _in_place(np.power), _in_place(np.matmul)
    __imod__, __ifloordiv__ = _in_place(np.remainder), _in_place(np.floor_divide)

    def __len__(self: Any) -> int:
        if not (shape := self.shape):
            raise UnsupportedError("An array with no axes has no length.")
        return int(shape[0])

    def copy(self: Any, order: str = "C") -> Any:
        return Numeric.copy(self, order) if self.shape else np.copy(self)

    copy.__doc__ = Numeric.copy.__doc__

    def __contains__(self: Any, value: Any) -> bool:
        return bool(np.any(self == value))

    def __iter__(self: Any) -> Iterator[Any]:
        return map(self._subscript, range(len(self)))

    def __array__(self: Any, dtype: Any = None, copy: bool | None = None) -> np.ndarray[Any, Any]:
        if not self.shape and (dtype is None or np.dtype(dtype) == object):
            self._detach()  # NumPy will store this very object, where it would copy a float
            found = np.empty((), object)
            found[()] = self._subscript(())
            return found
        if scipy_shims.called_by(scipy_shims.SPARSE_PRODUCT):
            return np.empty((), object)
        scipy_shims.refuse_logsumexp()
        foreign.note_scipy()
        if dtype is not None and np.dtype(dtype) != object:
            raise drops_derivatives(f"{np.dtype(dtype)} array")
        if copy is False:
            raise InputError("A Taylor array cannot be viewed as an ndarray; allow a copy.")
        found = np.fromiter(self.ravel(), object, self.size).reshape(self.shape)
        # For floats this would be the array itself, so a write must not pass unseen.
        found.flags.writeable = bool(copy) or dtype is not None
        return found
