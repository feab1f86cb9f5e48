"""`Taylor`, the number type."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from mtaylor.algebra import providers
from mtaylor.algebra.elementwise import fast_path
from mtaylor.algebra.number.taylor_base import Carrier
from mtaylor.algebra.polys import calculus, display, exact_text, extraction, storage
from mtaylor.algebra.polys.promotion import broadcast_shape, unify
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dtypes import read_numbers
from mtaylor.algebra.protocol.numeric import Numeric, Sized, operand
from mtaylor.errors import InputError, InputTypeError, OrderError, UnsupportedError
from mtaylor.kernel.numpy_numbers import dtype_name, named_dtype
from mtaylor.kernel.ring import make_ring
from mtaylor.space.limits import whole_number
from mtaylor.space.monomials import Indices
from mtaylor.space.space import Space, known_powers, own_positions, position, subspace

Index = int | Sequence[int] | np.ndarray[Any, Any]


def _require_one(call: str, first: Any, more: tuple[Any, ...]) -> None:
    """Refuse numbers that are passed one by one, and show the call that was meant."""
    if more:
        given = (first, *more)
        shown = ", ".join(map(str, given)) if all(map(np.isscalar, given)) else "a, b, ..."
        raise InputTypeError(f"{call}() takes its numbers as one tuple: write {call}(({shown})).")


class Taylor(Carrier):
    """An n-dimensional array of truncated polynomials over one `Space`.

    Make one with `variables`, `expand` or `from_coefficients`. It indexes, iterates and
    broadcasts as an ndarray does, and NumPy's functions accept it. `shape`, `ndim` and `size`
    count polynomials, and `dtype` is the type of their coefficients.

    Inside a driver, a result may also depend on that driver's variables. What is read from it is
    then a `Taylor` in those variables where it would otherwise be a plain number.
    """

    __module__ = "mtaylor"
    __slots__ = ()

    def __new__(cls, *args: Any, **options: Any) -> "Taylor":
        raise UnsupportedError(
            "Make a Taylor with mt.variables, mt.expand or mt.Taylor.from_coefficients."
        )

    @classmethod
    def from_coefficients(cls, space: Space, coefficients: ArrayLike) -> "Taylor":
        """The polynomials with these coefficients, of shape ``(*shape, space.size)``."""
        if not isinstance(space, Space):
            raise InputTypeError(f"space must be an mt.Space, such as t.space; got {space!r}.")
        numbers = read_numbers(coefficients, "The coefficients", keep_precision=True)
        if numbers.shape[-1:] != (space.size,):
            raise InputError(
                f"The space has {space.size} coefficients, so that must be the length of the "
                f"last axis; got shape {numbers.shape}."
            )
        ring = make_ring(space, numbers.dtype)
        return cls._wrap(storage.from_dense(ring, numbers[..., None, :]), ring)

    @property
    def space(self) -> Space:
        """The variables and the limits on their powers."""
        space = self._ring.space
        own = own_positions(space)
        return space if len(own) == space.n else subspace(space, own)

    @property
    def order(self) -> int:
        """The total degree up to which the polynomials are known."""
        return self.space.order

    @property
    def exponents(self) -> Indices:
        """The powers in each monomial, of shape ``(N, n)``."""
        return self.space.exponents

    @property
    def value(self) -> Any:
        """The constant terms."""
        return self._table(0)[..., 0][()]

    @property
    def coefficients(self) -> Any:
        """A copy of all coefficients, of shape ``(*shape, N)``: 1, x, y, x², xy, y², ..."""
        return self._table(self.order)

    def _table(self, degree: int) -> Any:
        """The coefficients up to `degree`, along a new last axis."""
        ring = self._ring
        own = own_positions(ring.space)
        if len(own) < ring.space.n:
            rest, data = extraction.peel(ring, self._data, own, degree)
            return self._wrap(data, rest)
        support = None if degree else ()
        return extraction.single_lane(ring, storage.to_dense(ring, self._data, degree, support))

    def _powers(self, index: Index | None, named: dict[str, int]) -> list[int]:
        space = self.space
        if index is not None and named:
            raise InputError("Give either an index or powers by name, not both.")
        if index is None and not named:
            raise InputError(
                f"Give an index of {space.n} powers, or powers by name such as {space.names[0]}=1."
            )
        if index is None:
            powers = {position(space, name): power for name, power in named.items()}
            index = tuple(powers.get(v, 0) for v in range(space.n))
        return known_powers(space, index)

    def coefficient(self, index: Index | None = None, /, *_: NoReturn, **powers: int) -> Any:
        """One coefficient, by its n powers or by keywords such as ``x=2, y=3``."""
        _require_one("t.coefficient", index, _)
        return self._coefficient(self._powers(*self._index_keyword(index, powers)))

    def _coefficient(self, powers: list[int]) -> Any:
        ring, space = self._ring, self.space
        if space.n < ring.space.n or ring.shared_values:
            return self._table(sum(powers))[..., space.index(powers)][()]
        found = extraction.coefficient(ring, self._data, np.repeat(np.arange(space.n), powers))
        return extraction.single_lane(ring, found)[..., 0][()]

    def _index_keyword(self, index: Any, powers: dict[str, Any]) -> tuple[Any, dict[str, int]]:
        """Accept ``index=`` unless a variable has that name."""
        if index is None and "index" in powers and "index" not in self.space.names:
            return powers.pop("index"), powers
        return index, powers

    def derivative(self, index: Index | None = None, /, *_: NoReturn, **powers: int) -> Any:
        """One mixed partial derivative: the `coefficient` times the factorials of its powers."""
        _require_one("t.derivative", index, _)
        index = self._powers(*self._index_keyword(index, powers))
        return extraction.times_factorials(self._coefficient(index), index)

    def tensor(self, k: int) -> Any:
        """All derivatives of order k, of shape ``(*shape, n, ..., n)``."""
        k = whole_number(k, "The order of a tensor")
        return extraction.tensor(self.space, self._table(k), k)

    def gradient(self) -> Any:
        """The first derivatives, of shape ``(*shape, n)``."""
        return self.tensor(1)

    def hessian(self) -> Any:
        """The second derivatives, of shape ``(*shape, n, n)``."""
        return self.tensor(2)

    def _position(self, var: int | str) -> int:
        if self._ring.shared_values and self._ring.space.n == self.space.n:
            raise UnsupportedError(
                'diff and integrate need all variables at once. Use method="direct".'
            )
        return own_positions(self._ring.space)[position(self.space, var)]

    def diff(self, var: int | str) -> "Taylor":
        """The derivative with respect to a variable, by name or position: one order lower."""
        ring, data = calculus.differentiate(self._ring, self._data, self._position(var))
        return self._wrap(data, ring)

    def integrate(self, var: int | str) -> "Taylor":
        """The integral over a variable from the expansion point: one order higher."""
        ring, data = calculus.integrate(self._ring, self._data, self._position(var))
        return self._wrap(data, ring)

    def truncate(self, order: int) -> "Taylor":
        """The terms up to a total degree of `order`."""
        if whole_number(order, "The order") > self.order:
            raise OrderError(
                f"The polynomial is known only to order {self.order}, so it cannot be given "
                f"order {order}. Expand to a higher order."
            )
        ring, data = calculus.truncate(self._ring, self._data, int(order))
        return self._wrap(data, ring)

    def __call__(self, offsets: Any, *_: NoReturn) -> Any:
        """The polynomials at `offsets` from the expansion point.

        Offsets of shape ``(n,)`` give `shape`, and ``(m, n)`` gives ``(m, *shape)``. With one
        variable, a plain number will do. Offsets that are polynomials give their composition.
        """
        _require_one("t", offsets, _)
        return providers.one("composition").call(self, offsets)

    def substitute(self, offsets: Mapping[Any, Any] | None = None, /, **named: Any) -> Any:
        """The polynomials with some offsets replaced, all at once, by numbers or polynomials.

        Give them by name, as in ``t.substitute(x=0.5, y=2 * z)``, or in a dict by name or
        position. Arrays broadcast together, and their shape comes first in the result.
        """
        return providers.one("composition").substitute(self, offsets, named)

    def radius(self) -> Any:
        """An estimate, for each entry, of how large all offsets may be for the series to converge.

        It is infinite where the series seems to have ended, and NaN where the terms say nothing.
        """
        return providers.one("convergence").radius(self)

    def truncation_error(self, offsets: ArrayLike) -> Any:
        """An estimate, not a bound, of what the missing terms add up to at `offsets`.

        It is shaped like ``t(offsets)``, and infinite where the terms do not shrink. One number
        is a distance: the estimate then holds for all offsets with no entry larger than that.
        """
        return providers.one("convergence").truncation_error(self, offsets)

    def to_sympy(self, offsets: Any = None) -> Any:
        """A SymPy expression; a ``Matrix`` of them for one or two axes, and an ``Array`` for more.

        Each offset is a symbol with its variable's name, unless `offsets` lists expressions to
        use, such as ``[x - 1, y - 2]``.
        """
        return providers.one("symbolic").to_sympy(self, offsets)

    def __copy__(self) -> "Taylor":
        return self._wrap(storage.as_array(self._data).copy(), self._ring)

    def __deepcopy__(self, memo: Any) -> "Taylor":
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        ring = self._ring
        if ring.lanes is not None:
            raise UnsupportedError(
                "A value inside a batch or a directional expansion cannot be pickled. Return it "
                "from the function and pickle the result."
            )
        parts = [
            (places, support, degree, _plain_data(coefficients[:, 0]))
            for places, (support, degree, coefficients) in storage.groups(ring, self._data)
        ]
        return _restore_taylor, (ring.space, dtype_name(ring.dtype), self.shape, parts)

    def __repr__(self) -> str:
        text = display.as_text(self._ring, self._data, indent="Taylor(")
        dtype = "" if self.dtype == np.float64 else f", dtype={self.dtype}"
        return f"Taylor({text}, {display.limits_as_text(self._ring.space)}{dtype})"

    def __str__(self) -> str:
        return display.as_text(self._ring, self._data)

    def __format__(self, spec: str) -> str:
        return display.as_text(self._ring, self._data, spec)

    def _repr_latex_(self) -> str | None:
        return display.as_latex(self._ring, self._data)


class _TaylorArray(Sized, Taylor):  # type: ignore[misc]
    """A `Taylor` with at least one axis, or a view of one entry."""

    __slots__ = ("_parent", "_place")

    def _subscript(self, key: Any) -> Any:
        try:
            data = self._data[key]
        except TypeError:  # a view of one entry holds no ndarray
            data = storage.as_array(self._data)[key]
        if type(data) is not np.ndarray:
            result = object.__new__(Taylor)
            result._data = data
            return result
        view = object.__new__(_TaylorArray)
        if data.ndim:
            view._data = data
            return view if data.size else self._wrap(data, self._ring)
        view._data, view._parent, view._place = data[()], self, key
        return view

    __getitem__ = _subscript


Carrier._scalar_type, Carrier._array_type = Taylor, _TaylorArray
fast_path.define(Taylor, _TaylorArray)


def _plain_data(coefficients: Array) -> Array:
    """Objects as bytes, since the pickles of mpmath's numbers differ between its versions."""
    return exact_text.encode(coefficients.ravel()) if coefficients.dtype == object else coefficients


def _restore_taylor(space: Space, dtype: str, shape: tuple[int, ...], parts: list[Any]) -> Taylor:
    """Each part is (flat places, variables, degree, coefficients in the public order)."""
    ring = make_ring(space, named_dtype(dtype))
    groups = []
    for places, variables, degree, c in parts:
        if ring.dtype == object and c.dtype == np.uint8:
            c = exact_text.decode(c)
        groups.append((places, (tuple(variables), degree, c.reshape(len(places), 1, -1))))
    return Taylor._wrap(storage.assemble(ring, shape, groups), ring)


_restore_taylor.__module__ = "mtaylor"  # pickles name it, so its place must not change


def allclose(
    a: Any, b: Any, rtol: float = 1e-9, atol: float = 1e-12, equal_nan: bool = False
) -> bool:
    """Whether whole polynomials agree: ``|a - b| <= atol + rtol * |b|`` in every coefficient.

    The operands broadcast, may be plain numbers, and are compared to their common order.
    """
    operands = operand(a), operand(b)
    if not any(isinstance(x, Numeric) for x in operands):
        return bool(np.allclose(a, b, rtol, atol, equal_nan))
    if any(isinstance(x, Numeric) and not isinstance(x, Taylor) for x in operands):
        raise UnsupportedError("A recorded value is no polynomial. Compare it with np.allclose.")
    ring, unified = unify(*operands)
    broadcast_shape(*unified)
    pairs = np.stack(
        np.broadcast_arrays(*(storage.as_array(storage.polynomials(ring, x)) for x in unified)), -1
    )
    pairs = pairs.reshape(-1, 2)
    step = max(1, 2**20 // (ring.space.size * ring.width))
    close = np.ones(ring.width, bool)
    for first in range(0, len(pairs), step):
        some = pairs[first : first + step]
        support, degree = storage.extent(ring, some)
        x, y = np.moveaxis(storage.to_dense(ring, some, degree, support), 1, 0)
        with np.errstate(all="ignore"):
            near = (abs(x - y) <= atol + rtol * abs(y)) & storage.is_finite(y)
        close &= (near | (x == y) | (equal_nan & (x != x) & (y != y))).all(axis=(0, 2))
    return bool(
        close.all() if ring.shared_values else extraction.single_lane(ring, close[:, None])[0]
    )
