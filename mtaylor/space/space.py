"""`Space`: variables with an identity, and the limits on their powers."""

from __future__ import annotations

import itertools
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mtaylor.errors import InputError, InputTypeError, OrderError
from mtaylor.space import limits as sizes
from mtaylor.space.cache import cached
from mtaylor.space.counting import HUGE, Limit, is_countable, simplify
from mtaylor.space.limits import whole_number
from mtaylor.space.monomials import Monomials, monomials, plain

Caps = int | Sequence[int | None] | Mapping[str, int] | None
Groups = Iterable[tuple[Iterable[int | str] | str, int]] | None


class Unnamed(NamedTuple):
    """A variable that equals no other. `hidden` ones belong to a driver that is running."""

    call: str
    position: int
    hidden: bool


Variable = str | Unnamed

_clock = itertools.count(step=2**32)  # orders the variables of a product by age

spare_rings: dict[Any, Any] = {}
"""Rings whose hidden variables a driver may use again, once nothing else refers to them."""


class Space:
    """The monomials that a polynomial keeps: `n` variables up to a total `order`.

    ``a * b`` is the product space, in which each keeps its own order. Spaces are immutable and
    compare by value.

    Parameters
    ----------
    n : int
        The number of variables, 1 or more.
    order : int
        The highest total degree, 0 or more.
    names : sequence of str or str, optional
        The names of the variables, also as one string such as ``"x y"``. The default is x0, x1, ...
        Spaces share the variables whose names they share.
    caps : int, sequence or mapping, optional
        Each variable's own highest power under the total `order`: a sequence (None for no cap), a
        mapping by name, or one integer for all.
    groups : sequence of (members, bound), optional
        The powers of the members add up to at most `bound`, under the total `order`. Members are
        positions or names, also as one string such as ``"k1 k2"``. Groups may overlap.

    Raises
    ------
    SizeError
        If one polynomial would not fit in the memory limit.

    Examples
    --------
    >>> space = mt.Space(2, 2, names="x y", caps={"y": 1})
    >>> space.size
    5
    >>> space.exponents.tolist()
    [[0, 0], [1, 0], [0, 1], [2, 0], [1, 1]]
    >>> mt.Space(106, 4, groups=[(range(6, 106), 1)]).size
    8610
    """

    __module__ = "mtaylor"
    __slots__ = ("_ages", "_hash", "_key", "_monomials", "_variables")

    def __init__(
        self,
        n: int,
        order: int,
        *,
        names: Iterable[str] | str | None = None,
        caps: Caps = None,
        groups: Groups = None,
    ) -> None:
        n, order = whole_number(n, "The number of variables", 1), whole_number(order, "The order")
        if caps is None and groups is None:
            _check_lower_bound(n, order)
        variables = _read_names(names, n)
        grouped = _read_groups(groups, variables)
        further = _read_caps(caps, variables) + grouped
        if not further:
            self._define(variables, plain(n, order))
            return
        limits = simplify([(tuple(range(n)), order), *further])
        if grouped and not is_countable(n, limits):
            raise InputError(
                "The terms of this space cannot be counted in reasonable time. Give fewer groups "
                "that overlap, or lower their bounds and the order."
            )
        self._define(variables, monomials(n, limits))

    def _define(
        self, variables: tuple[Variable, ...], inside: Monomials, ages: Sequence[int] | None = None
    ) -> Space:
        self._variables, self._monomials = variables, inside
        self._key = (variables, inside.limits)
        self._hash = hash(self._key)
        now = next(_clock)
        self._ages = ages or range(now, now + len(variables))
        total = inside.total
        if total > sizes.MAX_COEFFICIENTS or 8 * total > sizes.memory_limit:
            what = f"The space of {self.n} variables and order {max(b for _, b in self._key[1])}"
            if total < HUGE or (isinstance(total, int) and total < 1e40):
                raise sizes.too_large(what, int(total), 8.0 * total)
            raise sizes.too_large(what, "over 1e15", "over 8e15")
        return self

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self._variables)

    @property
    def order(self) -> int:
        """The limit on the total degree; in a product of spaces, the sum of their orders."""
        for group, bound in self._monomials.limits:
            if len(group) == self.n:
                return bound
        return self._monomials.order

    @property
    def size(self) -> int:
        """N, the number of coefficients."""
        return int(self._monomials.total)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables. One without a name shows as x and its position."""
        taken = {v for v in self._variables if isinstance(v, str)}
        names = []
        for i, variable in enumerate(self._variables):
            name = variable if isinstance(variable, str) else f"x{i}"
            while not isinstance(variable, str) and name in taken:
                name += "_"
            names.append(name)
        return tuple(names)

    @property
    def caps(self) -> tuple[int, ...]:
        """The highest power of each variable."""
        caps = [self.order] * self.n
        for group, bound in self._monomials.limits:
            for v in group:
                caps[v] = min(caps[v], bound)
        return tuple(caps)

    @property
    def exponents(self) -> NDArray[np.intp]:
        """The powers in each monomial: a read-only array of shape ``(N, n)``."""
        inside = self._monomials
        table = cached(("exponents", inside.serial), lambda: inside.exponents(inside.order))
        table.flags.writeable = False
        return table.view()

    def index(self, powers: int | Sequence[int]) -> int:
        """The place in ``t.coefficients`` of the monomial with these powers.

        Parameters
        ----------
        powers : int or sequence of int
            The power of each variable.

        Returns
        -------
        int
            The place, which is also the monomial's row in `exponents`.

        Raises
        ------
        OrderError
            If the space has no such monomial.

        Examples
        --------
        >>> mt.Space(2, 2).index((1, 1))
        4
        """
        word = np.repeat(np.arange(self.n), known_powers(self, powers))
        return int(self._monomials.rank(word))

    def __mul__(self, other: Space) -> Space:
        return join(self, other) if isinstance(other, Space) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return self._key == other._key if isinstance(other, Space) else NotImplemented

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_space, (written_variables(self), self._monomials.limits)

    def __repr__(self) -> str:
        names, limits = self.names, self._monomials.limits
        if any(len(group) == self.n for group, _ in limits):
            further = [(group, bound) for group, bound in limits if len(group) < self.n]
            groups = [f"({_abridge([names[v] for v in g])}, {b})" for g, b in further if len(g) > 1]
            text = f"Space({self.n}, {self.order}, names={_abridge(names)}"
            text += f", caps={_abridge(self.caps)}" if len(groups) < len(further) else ""
            return text + (f", groups=[{', '.join(groups)}])" if groups else ")")
        return " * ".join(
            f"Space({len(group)}, {bound}, names={_abridge([names[v] for v in group])})"
            for group, bound in limits
        )


def _abridge(items: Sequence[Any]) -> str:
    shown = [repr(item) for item in items]
    return f"[{', '.join(shown if len(shown) <= 12 else [*shown[:3], '...', shown[-1]])}]"


def _check_lower_bound(n: int, order: int) -> None:
    """Refuse a huge number of variables before anything is made for each of them."""
    if n > 10**5:
        total = math.comb(n + min(order, 4), min(order, 4))
        if total > sizes.MAX_COEFFICIENTS or 8 * total + 200 * n > sizes.memory_limit:
            what = f"The space of {n} variables and order {order}"
            size = total if order <= 4 else f"over {total}"
            raise sizes.too_large(what, size, f"over {8 * total + 200 * n}")


def _read_names(names: Iterable[str] | str | None, n: int) -> tuple[Variable, ...]:
    if names is None:
        return tuple(f"x{i}" for i in range(n))
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    ordered = isinstance(names, Iterable) and not isinstance(names, set | frozenset)
    given = np.array(list(names), object).ravel().tolist() if ordered else [None]
    if not all(isinstance(name, str) and name for name in given):
        raise InputTypeError(f"names must be a sequence of non-empty strings; got {names!r}.")
    if len(given) != n:
        raise InputError(f"names needs one name for each of the {n} variables; got {len(given)}.")
    repeated = [name for name, count in Counter(given).items() if count > 1]
    if repeated:
        raise InputError(f"The name {repeated[0]!r} is given twice; each variable needs its own.")
    return tuple(map(str, given))


def _read_caps(caps: Caps, names: tuple[Variable, ...]) -> list[Limit]:
    if caps is None:
        return []
    if isinstance(caps, Mapping):
        for name in caps:
            if name not in names:
                raise InputError(f"caps names {name!r}, but the variables are {_abridge(names)}.")
        given: list[Any] = [caps.get(str(name)) for name in names]
    else:
        table = np.array(caps, object)
        given = table.ravel().tolist() if table.ndim else [caps] * len(names)
    if len(given) != len(names):
        raise InputError(
            f"caps needs one entry for each of the {len(names)} variables; got {len(given)}."
        )
    return [((v,), whole_number(cap, "A cap")) for v, cap in enumerate(given) if cap is not None]


def _is_collection(value: Any) -> bool:
    """Whether `value` has items, other than the letters of a string or the keys of a mapping."""
    has_items = isinstance(value, Iterable) and getattr(value, "ndim", None) != 0
    return has_items and not isinstance(value, str | bytes | Mapping)


def _read_groups(groups: Any, names: tuple[Variable, ...]) -> list[Limit]:
    if groups is None:
        return []
    places, limits = {name: v for v, name in enumerate(names)}, []
    for pair in groups if _is_collection(groups) else [groups]:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not is_pair or not (isinstance(pair[0], str) or _is_collection(pair[0])):
            raise InputTypeError(
                "groups must be a list of pairs (members, bound), such as [([2, 3], 1)] or "
                f'[("k1 k2", 1)]; got {pair!r} in place of a pair.'
            )
        members, bound = pair
        if isinstance(members, str):
            members = [members] if members in places else members.replace(",", " ").split()
        group = [_read_member(member, places) for member in members]
        repeated = [v for v, count in Counter(group).items() if count > 1]
        if repeated:
            raise InputError(f"A group holds {names[repeated[0]]!r} twice; give each member once.")
        limits.append((tuple(sorted(group)), whole_number(bound, "The bound of a group")))
    return limits


def _read_member(member: Any, places: dict[Variable, int]) -> int:
    n = len(places)
    if isinstance(member, str):
        if member not in places:
            known = _abridge(list(places))
            raise InputError(f"A group names {str(member)!r}, but the variables are {known}.")
        return places[member]
    if isinstance(member, bool | np.bool_) or not hasattr(member, "__index__"):
        raise InputTypeError(
            f"The members of a group must be positions or names; got {member!r}. "
            "np.flatnonzero gives the positions of a mask."
        )
    index = whole_number(member, "A position in a group", -n)
    if index >= n:
        raise InputError(f"A group holds position {index}, but positions run from 0 to {n - 1}.")
    return index % n


def make_space(
    variables: Sequence[Variable], limits: Iterable[Limit], ages: Sequence[int] | None = None
) -> Space:
    """A space from its parts, which are trusted."""
    return object.__new__(Space)._define(tuple(variables), monomials(len(variables), limits), ages)


def written_variables(space: Space) -> list[Any]:
    """The variables as plain data. Since that may be read at any time, none of them is reused."""
    spare_rings.clear()
    return [v if isinstance(v, str) else tuple(v) for v in space._variables]


def _restore_space(variables: list[Any], limits: tuple[Limit, ...]) -> Space:
    return make_space([v if isinstance(v, str) else Unnamed(*v) for v in variables], limits)


_restore_space.__module__ = "mtaylor"  # pickles name it, so its place must not change


def _fresh_variables(n: int, hidden: bool) -> tuple[Variable, ...]:
    call = os.urandom(12).hex()
    return tuple([Unnamed(call, i, hidden) for i in range(n)])


def renew(space: Space) -> None:
    """Make the variables of a spare ring the youngest, as new ones would be."""
    now = next(_clock)
    space._ages = range(now, now + len(space._variables))


def with_variables(space: Space, variables: Sequence[Variable]) -> Space:
    """The same monomials in other variables."""
    return object.__new__(Space)._define(tuple(variables), space._monomials)


def with_fresh_variables(space: Space, hidden: bool) -> Space:
    """The same monomials in variables that exist nowhere else, in any process."""
    return with_variables(space, _fresh_variables(space.n, hidden))


def fresh_space(n: int, order: int) -> Space:
    """A space for a driver's own use: all terms up to `order` in `n` new, hidden variables."""
    _check_lower_bound(n, order)
    return object.__new__(Space)._define(_fresh_variables(n, hidden=True), plain(n, order))


def join(a: Space, b: Space) -> Space:
    """The space of what is known about a combination: all variables, under all limits."""
    if a._variables == b._variables:
        if a._monomials is b._monomials:
            return a
        return make_space(a._variables, a._monomials.limits + b._monomials.limits, a._ages)
    ages = dict(zip(a._variables, a._ages, strict=True))
    for variable, age in zip(b._variables, b._ages, strict=True):
        ages[variable] = min(age, ages.get(variable, age))
    whole = [space for space in (a, b) if space.n == len(ages)]
    if whole:
        variables = min(whole, key=lambda space: max(space._ages))._variables
    else:
        variables = tuple(sorted(ages, key=ages.__getitem__))
    limits = []
    for space in (a, b):
        places = positions(space._variables, variables)
        limits += [(tuple(sorted(places[v] for v in g)), n) for g, n in space._monomials.limits]
    return make_space(variables, limits, [ages[v] for v in variables])


def positions(variables: Sequence[Variable], within: Sequence[Variable]) -> tuple[int, ...]:
    """The position of each of `variables` in `within`, or -1."""
    places = {variable: i for i, variable in enumerate(within)}
    return tuple(places.get(variable, -1) for variable in variables)


def subspace(space: Space, kept: Sequence[int]) -> Space:
    """The space of the variables at the rising positions `kept`."""
    places = {v: i for i, v in enumerate(kept)}
    limits = [(tuple(places[v] for v in g if v in places), b) for g, b in space._monomials.limits]
    return make_space([space._variables[v] for v in kept], limits, [space._ages[v] for v in kept])


def with_limits(space: Space, limits: Iterable[Limit]) -> Space:
    """The same variables under other limits."""
    return make_space(space._variables, limits, space._ages)


def own_positions(space: Space) -> list[int]:
    """The variables that indices and names refer to.

    Beside other variables, those of a running driver stay out of sight: to the user's function
    they are part of the coefficients, so reading a coefficient never drops their derivatives.
    """
    own = [i for i, v in enumerate(space._variables) if isinstance(v, str) or not v.hidden]
    return own or list(range(space.n))


def position(space: Space, variable: int | str) -> int:
    """The position of a variable that is given by name or by position."""
    if isinstance(variable, str):
        names = space.names
        if variable not in names:
            raise InputError(f"No variable is named {variable!r}; there are {_abridge(names)}.")
        return names.index(variable)
    index = whole_number(variable, "A variable that is not given by name", -space.n)
    if index >= space.n:
        raise InputError(f"There is no variable {index}; positions run from 0 to {space.n - 1}.")
    return index % space.n


def read_powers(index: Any, n: int) -> list[int]:
    """`index` as one power for each of n variables."""
    powers = list(index) if type(index) is tuple else np.array(index, object).ravel().tolist()
    powers = [whole_number(power, "Each power in an index") for power in powers]
    if len(powers) != n:
        raise InputError(
            f"An index needs one power for each of the {n} variables; got {len(powers)}: {index!r}."
        )
    return powers


def known_powers(space: Space, index: Any) -> list[int]:
    """`index` as powers, which must be those of a monomial of the space."""
    powers = read_powers(index, space.n)
    for group, bound in space._monomials.limits:
        degree = sum(powers[v] for v in group)
        if degree > bound:
            names = space.names
            term = "*".join(
                f"{x}**{p}" if p > 1 else x for x, p in zip(names, powers, strict=True) if p
            )
            raise OrderError(
                f"The term {term} has degree {degree} in "
                f"{_abridge([names[v] for v in group])}, where the polynomial is known only to "
                f"order {bound}. Expand with a higher order, cap or group bound."
            )
    return powers
