"""`define`: a user's own function, known by its derivative or by its series."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from mtaylor.algebra.custom.elementwise_probe import is_elementwise
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.lane_splits import Split, heeding
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.function import Function
from mtaylor.algebra.protocol.numeric import Numeric
from mtaylor.algebra.protocol.public_types import NumbersLike, TaylorOrPlain
from mtaylor.errors import InputError, InputTypeError, OrderError, UnsupportedError
from mtaylor.kernel.numpy_numbers import WIDE, cast, has_complex, object_dtype
from mtaylor.kernel.ring import Lanes, Ring, make_ring
from mtaylor.space.space import fresh_space, with_limits

_MAX_CANCELLED = 8  # orders that a derivative may lose to mt.cancel

_found: ContextVar[dict[Any, Array] | None] = ContextVar("series found", default=None)
"""The series found so far in one outermost call. Derivatives that call each other share them."""


def _outside_variables(name: str) -> UnsupportedError:
    return UnsupportedError(
        f"The definition of {name} uses a Taylor number from outside, whose derivatives would be "
        "lost. A defined function may depend on its one argument only."
    )


def _each(function: Callable[[Any], Any], points: Array) -> list[Any]:
    """The function at each point. Python's complex makes `math` refuse; NumPy's would not."""
    return [function(complex(x) if type(x) is np.complex128 else x) for x in points.flat]


def _as_numbers(results: Any, like: Array, what: str, name: str) -> Array:
    """What a user's function returned, in the number type of its argument."""
    entries = [x[()] if isinstance(x, np.ndarray) else x for x in results]
    for x in entries:
        if isinstance(x, Numeric):
            raise _outside_variables(name)
        if not isinstance(x, numbers.Number | np.bool_):
            raise InputTypeError(f"The {what} of {name} must be numeric; got {x!r}.")
        rounded = isinstance(x, float | complex | np.float32) and np.isfinite(x)
        if rounded and like.dtype.char in WIDE + "O":
            raise UnsupportedError(
                f"The {what} of {name} gave the float {x} for an argument of type "
                f"{type(like.flat[0]).__name__}, which would lose its precision. Compute in the "
                "type of the argument, or use dtype=float."
            )
    found = np.fromiter(entries, object, len(entries))
    if has_complex(found) and not has_complex(like):
        raise UnsupportedError(
            f"The {what} of {name} is complex for a real argument. Pass a complex one, as x + 0j."
        )
    return cast(found, object_dtype(like) if like.dtype == object else like.dtype)


class Defined(Function):
    """A function from `define`. `shift` counts how often it is differentiated."""

    def __init__(self, value: Any, derivative: Any, series: Any, shift: int = 0) -> None:
        name = getattr(value, "__name__", "<lambda>").replace("<lambda>", "defined_function")
        super().__init__(name + "'" * shift, 1, self._values, None, "dDgGO")
        self._value, self._derivative, self._series, self._shift = value, derivative, series, shift
        self._next: Defined | None = None
        self._unshifted: Defined = Defined(value, derivative, series) if shift else self
        terms = self._given if series or shift else self._integrated
        self.with_rule(self._slope, lambda mp, u: self(u), series=terms)

    def __reduce__(self) -> tuple[Any, ...]:
        return Defined, (self._value, self._derivative, self._series, self._shift)

    def _values(self, x: Any) -> Any:
        points = np.asarray(x)
        if points.dtype.kind in "biu":
            points = points.astype(float)
        if self._shift:
            return self._terms(points.ravel(), 0).reshape(points.shape)[()]
        if isinstance(self._value, np.ufunc | DefinedFunction) and points.dtype.char in "fd":
            found = np.asarray(self._value(points))
            if found.dtype == points.dtype:
                return found[()]
        values = _as_numbers(_each(self._value, points), points, "value", self.__name__)
        return values.reshape(points.shape)[()]

    def _slope(self, u: Any, h: Any) -> Any:
        """The user's formula where a recording can hold it, or else the shifted series."""
        if self._derivative is not None and not self._shift and is_elementwise(self._derivative):
            return self._derivative(u, h)
        if self._next is None:
            self._next = Defined(self._value, self._derivative, self._series, self._shift + 1)
        return self._next(u)

    def _terms(self, points: Array, order: int) -> Array:
        """The series about each point, differentiated `shift` times."""
        last, whole = order + self._shift, self._unshifted
        if self._series is None:
            table = whole._integrated(points, whole._values(points), last)
        else:
            table = self._listed(points, last + 1)
        for _ in range(self._shift):
            table = table[:, 1:] * np.arange(1, table.shape[1]).astype(table.dtype)
        return table

    def _listed(self, points: Array, count: int) -> Array:
        """The first terms of the user's series about each point."""

        def terms(x: Any) -> list[Any]:
            given = self._series(x, count - 1)
            found = list(given) if np.iterable(given) else []
            if len(found) < count:
                raise InputError(
                    f"The series of {self.__name__} must give order + 1 = {count} coefficients; "
                    f"got {given!r}."
                )
            return found[:count]

        flat = [term for row in _each(terms, points) for term in row]
        return _as_numbers(flat, points, "series", self.__name__).reshape(len(points), count)

    def _given(self, points: Array, values: Array, order: int) -> Array:
        return self._terms(points, order)

    def _integrated(self, points: Array, values: Array, order: int) -> Array:
        """Term k + 1 comes from term k of the derivative, which needs h only up to term k."""
        found = _found.get()
        token = _found.set(found := {} if found is None else found)
        exact = tuple(points) if points.dtype.char in "OgG" else points.tobytes()
        key = self, points.dtype, exact
        lanes = Lanes(len(points), np.arange(len(points))) if len(points) > 1 else None
        try:
            series = found.setdefault(key, values[:, None])
            while series.shape[1] <= order:
                term = heeding(lanes, self._slope_term, points, series, lanes) / series.shape[1]
                series = found[key] = np.hstack([series, term[:, None]])
        except Split as split:  # the derivative has a branch, and the points take different paths
            if split.lanes is not lanes:
                raise
            series = np.empty((len(points), order + 1), values.dtype)
            for label in np.unique(split.labels):
                chosen = split.labels == label
                series[chosen] = self._integrated(points[chosen], values[chosen], order)
        finally:
            _found.reset(token)
        return series[:, : order + 1]

    def _slope_term(self, points: Array, series: Array, lanes: Lanes | None) -> Array:
        """The last term of the derivative that `series` determines."""
        k = series.shape[1] - 1
        space = fresh_space(1, k)
        dtype = object_dtype(points) if points.dtype == object else points.dtype
        line = np.stack([points, np.ones_like(points)], axis=1)
        for order in range(k, k + _MAX_CANCELLED + 1):
            u = _polynomial(make_ring(with_limits(space, [((0,), order)]), dtype, lanes), line)
            zero, h = u._constants(0), _polynomial(make_ring(space, dtype, lanes), series)
            try:
                slope = self._derivative(u, h)
            except OrderError:
                continue
            if slope is None or np.ndim(slope):
                raise InputTypeError(
                    f"The derivative of {self.__name__} must return one number for one argument; "
                    f"got {slope!r}."
                )
            slope = zero + slope
            if not isinstance(slope, Taylor) or slope._ring.space.n > 1:
                raise _outside_variables(self.__name__)
            if slope.order >= k:
                terms = storage.to_dense(slope._ring, slope._data, k)[:, k]
                if terms.dtype == points.dtype:
                    return terms
                return _as_numbers(terms, points, "slope", self.__name__)
        raise OrderError(
            f"The derivative of {self.__name__} is known to a lower order than its result h. "
            "Define the function by its series."
        )


class DefinedFunction:
    """An elementwise function from `define`. It shows nothing but its call.

    Called with a `Taylor` it gives a `Taylor`, and with plain numbers it gives plain numbers.

    Examples
    --------
    >>> exp = mt.define(np.exp, derivative=lambda u, h: h)
    >>> print(exp(0.0), exp(mt.variables(0.0, 2)).coefficients.tolist())
    1.0 [1.0, 1.0, 0.5]
    """

    def __init__(self, function: Defined) -> None:
        self._function, self.__name__ = function, function.__name__

    def __call__(self, *arguments: NumbersLike) -> TaylorOrPlain:
        return self._function(*arguments)

    def __repr__(self) -> str:
        return repr(self._function)

    def __reduce__(self) -> tuple[Any, ...]:
        f = self._function
        return _restore_defined, (f._value, f._derivative, f._series)


def _restore_defined(value: Any, derivative: Any, series: Any) -> DefinedFunction:
    return DefinedFunction(Defined(value, derivative, series))


_restore_defined.__module__ = "mtaylor"  # pickles name it, so its place must not change


def _polynomial(ring: Ring, terms: Array) -> Taylor:
    terms = terms[:, : ring.monomials.order + 1]
    return Taylor._wrap(storage.from_dense(ring, terms, terms.shape[1] - 1))


def define(
    value: Callable[[Any], Any],
    *,
    derivative: Callable[[Any, Any], Any] | None = None,
    series: Callable[[Any, int], Any] | None = None,
) -> DefinedFunction:
    """A new elementwise function of one argument, for floats, arrays and every type here.

    Give its `value`, and exactly one of `derivative` and `series`.

    Parameters
    ----------
    value : callable
        ``value(x)`` gives the function at one plain number.
    derivative : callable, optional
        ``derivative(u, h)`` gives the slope, from the argument u and the function's own result h.
        It is written with NumPy's functions, and may branch and call defined functions, the new one
        too.
    series : callable, optional
        ``series(u0, order)`` gives the ``order + 1`` Taylor coefficients, f⁽ᵏ⁾(u0) / k!, about one
        plain number.

    Returns
    -------
    DefinedFunction
        The function, to be called with one argument. It can be pickled if the given functions can.

    Notes
    -----
    An expansion of order d evaluates `derivative` d times. A recording is fastest if `derivative`
    is elementwise and has no ``if``.

    For ``longdouble``, fractions and mpmath numbers, your value and series must return that type.

    Examples
    --------
    >>> import math
    >>> tan = mt.define(math.tan, derivative=lambda u, h: 1 + h * h)
    >>> print(round(mt.derivative(tan, 0.0, 5), 6))
    16.0
    """
    if (derivative is None) == (series is None):
        raise InputTypeError(
            "mt.define needs exactly one of derivative=lambda u, h: ... and "
            "series=lambda u0, order: ..."
        )
    for name, part in (("value", value), ("derivative", derivative), ("series", series)):
        if not callable(part) and (part is not None or name == "value"):
            raise InputTypeError(f"{name} must be a function; got {part!r}.")
    return DefinedFunction(Defined(value, derivative, series))
