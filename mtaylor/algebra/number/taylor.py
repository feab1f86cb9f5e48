"""`Taylor`, the number type."""

from __future__ import annotations

import keyword
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, overload

import numpy as np
from numpy.typing import NDArray

from mtaylor.algebra import providers
from mtaylor.algebra.elementwise import fast_path
from mtaylor.algebra.number.taylor_base import Carrier
from mtaylor.algebra.polys import calculus, display, exact_text, extraction, storage
from mtaylor.algebra.polys.footprint import footprint
from mtaylor.algebra.polys.promotion import broadcast_shape, unify
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol import foreign, scipy_shims
from mtaylor.algebra.protocol.dtypes import read_numbers
from mtaylor.algebra.protocol.numeric import Numeric, Sized, operand
from mtaylor.algebra.protocol.public_types import NumbersLike, ScalarOrArray, TaylorOrPlain
from mtaylor.errors import InputError, InputTypeError, OrderError, UnsupportedError
from mtaylor.kernel.numpy_numbers import dtype_name, named_dtype
from mtaylor.kernel.ring import make_ring
from mtaylor.space.limits import whole_number
from mtaylor.space.space import Space, known_powers, own_positions, position, subspace

if TYPE_CHECKING:
    import sympy

Index = int | Sequence[int] | np.ndarray[Any, Any]


def _require_one(call: str, first: Any, more: tuple[Any, ...]) -> None:
    """Refuse numbers that are passed one by one, and show the call that was meant."""
    if more:
        given = (first, *more)
        shown = ", ".join(map(str, given)) if all(map(np.isscalar, given)) else "a, b, ..."
        raise InputTypeError(f"{call}() takes its numbers as one tuple: write {call}(({shown})).")


@fast_path.scalar_class
class Taylor(Carrier):
    """An n-dimensional array of truncated polynomials over one `Space`.

    Make one with `variables`, `expand` or `from_coefficients`. It indexes, iterates and
    broadcasts as an ndarray does, and NumPy's functions accept it. `shape`, `ndim` and `size`
    count polynomials, and `dtype` is the type of their coefficients.

    Inside a driver, a result may also depend on that driver's variables. What is read from it is
    then a `Taylor` in those variables where it would otherwise be a plain number.

    Attributes
    ----------
    value : scalar or ndarray
        The constant terms.
    coefficients : ndarray
        All coefficients, along a last axis.
    exponents : ndarray
        The powers in the monomial of each coefficient.
    order : int
        The total degree up to which the polynomials are known.
    space : Space
        The variables and the limits on their powers.

    Notes
    -----
    An array with no axes, such as ``x[i, ...]`` or ``np.zeros((), like=x)``, takes updates in
    place, as NumPy's does. But once it is in a list that becomes an array, it no longer shows
    changes to `x`. ``x.reshape(())`` and ``np.where`` of scalars give a scalar.

    While you hold ``z.real`` or ``z.imag``, each write to it or to `z` takes a pass over the whole
    array. Copy the part if you need no view.

    Results of arithmetic and of ``np.zeros_like`` are in C order, whatever the order of the
    operands. So ``ravel(order="F")`` may copy where NumPy gives a view. For a matrix, `ravel`,
    `flatten` and `reshape` refuse the orders K and A.

    With ``like=``, ``dtype=float`` and ``dtype=complex`` mean coefficients of at least double
    precision.

    Without the compiled kernel a scalar cannot be indexed. Write ``t.reshape(1)`` for ``t[None]``.

    Examples
    --------
    >>> x, y = mt.variables([0.0, 2.0], 2, names="x y")
    >>> t = np.exp(x) * y
    >>> t.coefficients.tolist()  # of 1, x, y, x², xy, y²
    [2.0, 2.0, 1.0, 1.0, 1.0, 0.0]
    """

    __module__ = "mtaylor"
    __slots__ = ()

    def __new__(cls, *args: Any, **options: Any) -> Taylor:
        raise UnsupportedError(
            "Make a Taylor with mt.variables, mt.expand or mt.Taylor.from_coefficients."
        )

    @classmethod
    def from_coefficients(cls, space: Space, coefficients: NumbersLike) -> Taylor:
        """The polynomials with these coefficients.

        Parameters
        ----------
        space : Space
            The variables and the order.
        coefficients : array_like
            Of shape ``(*shape, space.size)``, in the order of ``space.exponents``.

        Returns
        -------
        Taylor
            An array of that `shape`.

        Examples
        --------
        >>> t = mt.Taylor.from_coefficients(mt.Space(1, 2), [1.0, 2.0, 3.0])
        >>> print(t(2.0))
        17.0
        """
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
    def exponents(self) -> NDArray[np.intp]:
        """The powers in each monomial, of shape ``(N, n)``."""
        return self.space.exponents

    @property
    def value(self) -> ScalarOrArray:
        """The constant terms: the values at the expansion point, of shape `shape`."""
        if scipy_shims.called_by(scipy_shims.QUANTITY_UFUNC):
            raise AttributeError("value")
        return self._table(0)[..., 0][()]

    @property
    def coefficients(self) -> NDArray[Any]:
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
            name = space.names[0]
            is_keyword = name.isidentifier() and not keyword.iskeyword(name)
            example = f"{name}=1" if is_keyword else f"**{{{name!r}: 1}}"
            raise InputError(
                f"Give an index of {space.n} powers, or powers by name such as {example}."
            )
        if index is None:
            powers = {position(space, name): power for name, power in named.items()}
            index = tuple(powers.get(v, 0) for v in range(space.n))
        return known_powers(space, index)

    def coefficient(
        self, index: Index | None = None, /, *_: NoReturn, **powers: int
    ) -> ScalarOrArray:
        """One coefficient, by its n powers or by keywords such as ``x=2, y=3``.

        Parameters
        ----------
        index : int or sequence of int, optional
            The power of each of the n variables.
        **powers : int
            The same by name, in place of `index`. A variable that is left out has 0.

        Returns
        -------
        scalar or ndarray
            The coefficient of each polynomial, of shape `shape`.

        Raises
        ------
        OrderError
            If the term lies past the order or a cap.

        Examples
        --------
        >>> x, y = mt.variables([1.0, 2.0], 3, names="x y")
        >>> t = x**3 * y
        >>> print(t.coefficient((2, 1)), t.coefficient(x=2))
        3.0 6.0
        """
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

    def derivative(
        self, index: Index | None = None, /, *_: NoReturn, **powers: int
    ) -> ScalarOrArray:
        """One mixed partial derivative: the `coefficient` times the factorials of its powers.

        Parameters
        ----------
        index : int or sequence of int, optional
            The number of times to differentiate by each of the n variables.
        **powers : int
            The same by name, in place of `index`. A variable that is left out has 0.

        Returns
        -------
        scalar or ndarray
            The derivative of each polynomial, of shape `shape`.

        Raises
        ------
        OrderError
            If the term lies past the order or a cap.

        Examples
        --------
        >>> x, y = mt.variables([1.0, 2.0], 3, names="x y")
        >>> t = x**3 * y
        >>> print(t.derivative((2, 1)), t.derivative(x=2))
        6.0 12.0
        """
        _require_one("t.derivative", index, _)
        index = self._powers(*self._index_keyword(index, powers))
        return extraction.times_factorials(self._coefficient(index), index)

    def tensor(self, k: int) -> NDArray[Any]:
        """All derivatives of order k at the expansion point.

        Parameters
        ----------
        k : int
            The order of the derivatives, 0 or more.

        Returns
        -------
        ndarray
            Of shape ``(*shape, n, ..., n)``, with k axes of length n, in which it is symmetric.

        Raises
        ------
        OrderError
            If some variable is not known to order k.

        Examples
        --------
        >>> x, y = mt.variables([1.0, 2.0], 3, names="x y")
        >>> (x**2 * y).tensor(3)[0].tolist()
        [[0.0, 2.0], [2.0, 0.0]]
        """
        k = whole_number(k, "The order of a tensor")
        return extraction.tensor(self.space, self._table(k), k)

    def gradient(self) -> NDArray[Any]:
        """The first derivatives at the expansion point.

        Returns
        -------
        ndarray
            Of shape ``(*shape, n)``.

        Raises
        ------
        OrderError
            If some variable has order 0.

        Examples
        --------
        >>> x, y = mt.variables([1.0, 2.0], 3, names="x y")
        >>> (x**2 * y).gradient().tolist()
        [4.0, 1.0]
        """
        return self.tensor(1)

    def hessian(self) -> NDArray[Any]:
        """The second derivatives at the expansion point.

        Returns
        -------
        ndarray
            Of shape ``(*shape, n, n)``.

        Raises
        ------
        OrderError
            If some variable is not known to order 2.

        Examples
        --------
        >>> x, y = mt.variables([1.0, 2.0], 3, names="x y")
        >>> (x**2 * y).hessian().tolist()
        [[4.0, 2.0], [2.0, 0.0]]
        """
        return self.tensor(2)

    def _position(self, var: int | str) -> int:
        if self._ring.shared_values and self._ring.space.n == self.space.n:
            raise UnsupportedError(
                'diff and integrate need all variables at once. Use method="direct".'
            )
        return own_positions(self._ring.space)[position(self.space, var)]

    def diff(self, var: int | str) -> Taylor:
        """The derivative with respect to a variable, as a polynomial.

        Parameters
        ----------
        var : int or str
            The position or the name of the variable.

        Returns
        -------
        Taylor
            The derivative of each entry, one order lower.

        Raises
        ------
        OrderError
            If the variable has order 0.

        Examples
        --------
        >>> x, y = mt.variables([1.0, 2.0], 3, names="x y")
        >>> mt.allclose((x**2 * y).diff("x"), 2 * x * y)
        True
        """
        ring, data = calculus.differentiate(self._ring, self._data, self._position(var))
        return self._wrap(data, ring)

    def integrate(self, var: int | str) -> Taylor:
        """The integral over a variable from the expansion point.

        Parameters
        ----------
        var : int or str
            The position or the name of the variable.

        Returns
        -------
        Taylor
            The integral of each entry, one order higher. It is zero where the variable's offset is.

        Examples
        --------
        >>> x = mt.variables(0.0, 3)
        >>> mt.allclose(np.cos(x).integrate(0), np.sin(x))
        True
        """
        ring, data = calculus.integrate(self._ring, self._data, self._position(var))
        return self._wrap(data, ring)

    def truncate(self, order: int) -> Taylor:
        """The terms up to a total degree of `order`.

        Parameters
        ----------
        order : int
            The new order.

        Returns
        -------
        Taylor
            The polynomials at that order.

        Raises
        ------
        OrderError
            If `order` is higher than the present one.

        Examples
        --------
        >>> np.exp(mt.variables(0.0, 5)).truncate(2).coefficients.tolist()
        [1.0, 1.0, 0.5]
        """
        if whole_number(order, "The order") > self.order:
            raise OrderError(
                f"The polynomial is known only to order {self.order}, so it cannot be given "
                f"order {order}. Expand to a higher order."
            )
        ring, data = calculus.truncate(self._ring, self._data, int(order))
        return self._wrap(data, ring)

    @overload
    def __call__(self, offsets: Taylor, *_: NoReturn) -> Taylor: ...
    @overload
    def __call__(self, offsets: NumbersLike, *_: NoReturn) -> ScalarOrArray: ...
    def __call__(self, offsets: NumbersLike, *_: NoReturn) -> Taylor | ScalarOrArray:
        """The polynomials at `offsets` from the expansion point.

        Parameters
        ----------
        offsets : array_like or Taylor
            One offset for each variable, of shape ``(n,)``, or m sets of them, of shape ``(m, n)``.
            With one variable, a plain number will do.

        Returns
        -------
        scalar, ndarray or Taylor
            Of shape `shape`, or ``(m, *shape)``. Offsets that are polynomials give their
            composition.

        Examples
        --------
        >>> x, y = mt.variables([1.0, 2.0], 3, names="x y")
        >>> (x * y)([[0.0, 0.0], [1.0, 0.5]]).tolist()
        [2.0, 5.0]
        """
        _require_one("t", offsets, _)
        foreign.refuse_call_for_value()
        return providers.one("composition").call(self, offsets)

    def substitute(
        self, offsets: Mapping[Any, NumbersLike] | None = None, /, **named: NumbersLike
    ) -> TaylorOrPlain:
        """The polynomials with some offsets replaced, all at once, by numbers or polynomials.

        Parameters
        ----------
        offsets : mapping, optional
            The new offsets, by the name or the position of their variables.
        **named : array_like or Taylor
            The same by keyword, as in ``t.substitute(x=0.5, y=2 * z)``.

        Returns
        -------
        Taylor
            Polynomials in the variables that are left and those of the new offsets; plain numbers
            if there are none. Arrays broadcast together, and their shape comes first in the result.

        Examples
        --------
        >>> x, y = mt.variables([1.0, 2.0], 3, names="x y")
        >>> t = (x * y).substitute(x=0.5)
        >>> print(t.space.names, t.value, t.derivative(y=1))
        ('y',) 3.0 1.5
        """
        return providers.one("composition").substitute(self, offsets, named)

    def radius(self) -> ScalarOrArray:
        """An estimate of how large all offsets may be for the series to converge.

        Returns
        -------
        scalar or ndarray
            One estimate for each entry. It is infinite where the series seems to have ended, and
            NaN where the terms say nothing.

        Raises
        ------
        OrderError
            If some variable has an order below 2.

        Notes
        -----
        For a function with no singularity the estimate grows with the order. A branch point, as of
        `sqrt`, looks somewhat farther away than it is. The derivatives of the estimate itself are
        NaN.

        Examples
        --------
        >>> t = 1 / (2 - mt.variables(0.0, 8))
        >>> print(round(t.radius(), 6))
        2.0
        """
        return providers.one("convergence").radius(self)

    def truncation_error(self, offsets: NumbersLike) -> ScalarOrArray:
        """An estimate, not a bound, of what the missing terms add up to at `offsets`.

        Parameters
        ----------
        offsets : array_like
            Offsets as for ``t(offsets)``. One number is a distance: the estimate then holds for all
            offsets with no entry larger than that.

        Returns
        -------
        scalar or ndarray
            The estimate, shaped like ``t(offsets)``. It is infinite where the terms do not shrink.

        Raises
        ------
        OrderError
            If some variable has an order below 2.

        Notes
        -----
        The notes of `radius` apply here too.

        Examples
        --------
        >>> t = 1 / (1 - mt.variables(0.0, 4))
        >>> print(round(t.truncation_error(0.5), 6), 2 - t(0.5))
        0.0625 0.0625
        """
        return providers.one("convergence").truncation_error(self, offsets)

    def to_sympy(self, offsets: Any = None) -> sympy.Expr | sympy.Matrix | sympy.Array:
        """The polynomials as SymPy expressions.

        Parameters
        ----------
        offsets : sequence of SymPy expressions, optional
            What to write for each offset, such as ``[x - 1, y - 2]``. By default each is a symbol
            with its variable's name.

        Returns
        -------
        sympy.Expr, sympy.Matrix or sympy.Array
            An expression; a ``Matrix`` of them for one or two axes, and an ``Array`` for more.

        Raises
        ------
        ImportError
            If SymPy is not installed.

        Examples
        --------
        >>> x = mt.variables(1.0, 2, names="h")
        >>> (x**2).to_sympy()
        h**2 + 2*h + 1
        """
        return providers.one("symbolic").to_sympy(self, offsets)

    def __sizeof__(self) -> int:
        held = getattr(self, "_packed") if getattr(self, "_is_packed", False) else self  # noqa: B009
        return object.__sizeof__(self) + footprint(held._ring, held._data)

    def __copy__(self) -> Taylor:
        return self._wrap(storage.as_array(self._data).copy(), self._ring)

    def __deepcopy__(self, memo: Any) -> Taylor:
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


class _TaylorArray(fast_path.ArrayBox, Sized, Taylor):  # type: ignore[misc]
    """A `Taylor` with at least one axis."""

    __slots__ = ("_packing", "_parent", "_place")  # the first is for `PackedArray`

    def _subscript(self, key: Any) -> Any:
        data = self._entries[key]
        if type(data) is not np.ndarray:
            result = object.__new__(Taylor)
            result._data = data
            return result
        if data.ndim:
            view = object.__new__(_TaylorArray)
            view._data = data
            return view if data.size else self._wrap(data, self._ring)
        if data.base is None:  # an index that is an array gives a copy
            return self._wrap(data.reshape(1))[0, ...]
        entry = object.__new__(_EntryView)
        entry._cell, entry._parent, entry._place = data, self, key
        return entry


class _EntryView(_TaylorArray):
    """A view of one entry. Its `_cell` is NumPy's view, with no axes, of that polynomial."""

    __slots__ = ("_cell",)
    _cell: Array

    @property
    def _data(self) -> Any:
        return self._cell[()]

    @property
    def _entries(self) -> Array:
        return self._cell

    def _detach(self) -> None:
        self._parent, self._cell = None, self._cell.copy()

    def _rearrange(self, move: Callable[..., Any], *operands: Any) -> Any:
        if len(operands) == 1 and operands[0] is self:
            moved = move(self._cell)
            if isinstance(moved, np.ndarray):
                return self._wrap(moved, self._ring)
        return super()._rearrange(move, *operands)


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
    a: NumbersLike, b: NumbersLike, rtol: float = 1e-9, atol: float = 1e-12, equal_nan: bool = False
) -> bool:
    """Whether whole polynomials agree: ``|a - b| <= atol + rtol * |b|`` in every coefficient.

    ``np.allclose`` and ``==`` compare only the values.

    Parameters
    ----------
    a, b : Taylor or array_like
        The operands. They broadcast, may be plain numbers, and are compared to their common order.
    rtol, atol : float, optional
        The relative and the absolute tolerance.
    equal_nan : bool, optional
        Whether two NaN coefficients count as equal.

    Returns
    -------
    bool
        True if every coefficient of every entry agrees.

    Examples
    --------
    >>> x = mt.variables(0.0, 3)
    >>> mt.allclose(np.sin(x) ** 2 + np.cos(x) ** 2, 1), mt.allclose(np.sin(x), x)
    (True, False)
    """
    operands = operand(a), operand(b)
    if not any(isinstance(x, Numeric) for x in operands):
        return bool(np.allclose(a, b, rtol, atol, equal_nan))  # type: ignore[arg-type]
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
