"""`to_dace` and `from_dace`: polynomials to and from the text of DACE and its relatives."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np

from mtaylor.algebra.maps.composition import read_map
from mtaylor.algebra.maps.tables import blocks
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.protocol.numeric import drops_derivatives
from mtaylor.errors import InputError, InputTypeError
from mtaylor.io.dace_tables import MAX_POWER, MAX_VARIABLES, is_table, read_tables
from mtaylor.io.madng import is_madng, read_madng
from mtaylor.io.text import CutShortError, Line, NoPolynomialError, Terms, check_length, read_lines
from mtaylor.kernel.numpy_numbers import has_complex
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.limits import whole_number
from mtaylor.space.space import Space

_HEADER_TEXT = "     I  COEFFICIENT              ORDER EXPONENTS"
_ZERO_TEXT = "        ALL COEFFICIENTS ZERO"
_RULE_TEXT = "-" * 48
_CHECKED_LINES = 1000  # at the start of a long text


def _dace_order(powers: tuple[int, ...]) -> tuple[Any, ...]:
    """Within a degree, DACE sorts by each half of the variables in turn."""
    half = (len(powers) + 1) // 2
    return sum(powers), sum(powers[:half]), powers[:half][::-1], powers[half:][::-1]


def _write(terms: Terms) -> str:
    rows = [
        f"{i:6d}  {terms[powers]:24.16e} {sum(powers):3d} " + "".join(f" {p:2d}" for p in powers)
        for i, powers in enumerate(sorted(terms, key=_dace_order), 1)
    ]
    return "\n".join([_HEADER_TEXT if rows else _ZERO_TEXT, *rows, _RULE_TEXT])


def to_dace(t: Taylor) -> str:
    """Write a real polynomial, or a vector of them, as DACEyPy prints it.

    Parameters
    ----------
    t : Taylor
        A real polynomial or a vector of them, in a space without caps.

    Returns
    -------
    str
        The text. It holds float64 coefficients and their powers, but neither names nor the order.

    Raises
    ------
    ValueError
        If `t` has more than one axis, or its space has caps or is a product of spaces. Also if
        DACE could not read it: for more than 35 variables, a term in the 35th, or a power over 99.
    TypeError
        If `t` is complex.

    Examples
    --------
    >>> x, y = mt.variables([0.0, 0.0], order=2)
    >>> print(mt.io.to_dace(1 + 2 * x * y))
         I  COEFFICIENT              ORDER EXPONENTS
         1    1.0000000000000000e+00   0   0  0
         2    2.0000000000000000e+00   2   1  1
    ------------------------------------------------
    """
    t = read_map(t, "t")
    space = t.space
    if t.ndim > 1:
        raise InputError(
            f"DACE text holds a number or a vector; got shape {t.shape}. Use t.ravel() or mt.save."
        )
    if not space._monomials.plain:
        raise InputError(
            "DACE has no caps, groups or product spaces, and would take unknown terms for zeros. "
            f"Use t.truncate({min(space.caps)}), which is known in full, or mt.save."
        )
    if space.n > MAX_VARIABLES + 1:  # it would take the next row's number for an exponent
        raise InputError(
            f"DACE cannot read text with more than {MAX_VARIABLES + 1} variables; got {space.n}. "
            "Use mt.save, or pass the terms to DA.setCoefficient."
        )
    texts = np.empty(t.size, object)
    for block in blocks(t):
        if isinstance(block.table, Taylor):
            raise drops_derivatives("text")
        if has_complex(block.table):
            raise InputTypeError("DACE text holds real numbers. Write t.real and t.imag apart.")
        local = block.monomials.exponents(block.degree)
        for place, row in zip(np.arange(t.size)[block.places], block.table, strict=True):
            present = np.flatnonzero(row != 0)
            powers = np.zeros((len(present), space.n), int)
            powers[:, block.variables] = local[present]
            if powers.max(initial=0) > MAX_POWER:
                raise InputError(
                    f"DACE cannot read a power over {MAX_POWER}; got {powers.max()}. Use "
                    f"t.truncate({MAX_POWER}) or mt.save, or pass the terms to DA.setCoefficient."
                )
            if powers[:, MAX_VARIABLES:].any():
                raise InputError(
                    f"DACE cannot read a term in a variable past the {MAX_VARIABLES}th. Use "
                    "mt.save, or pass the terms to DA.setCoefficient."
                )
            powers = powers[:, :MAX_VARIABLES]
            values = row[present].astype(float).tolist()
            texts[place] = _write(dict(zip(map(tuple, powers.tolist()), values, strict=True)))
    if not t.ndim:
        return str(texts[0])
    return f"[[[ {t.size} vector:\n" + "".join(f"{text}\n\n" for text in texts) + "]]]"


def _first_line(lines: Iterator[Line]) -> Line:
    """The first line that is more than a title."""
    for number, line in lines:
        if is_table(line) or is_madng(line):
            return number, line
    raise NoPolynomialError(
        "This is no DACE text: no line has the header I COEFFICIENT ORDER EXPONENTS of DACE and "
        "COSY, or the Tpsa({...}) that print(t) gives in madng-tpsa. To read a file by its name, "
        "use mt.load."
    )


def check_start(start: str | bytes) -> None:
    """Refuse a long text for what is wrong with its start, so that the rest need not be read."""
    lines = read_lines(start)
    first = _first_line(lines)
    following = list(itertools.islice(lines, _CHECKED_LINES))
    if is_table(first[1]) and following:
        with contextlib.suppress(CutShortError):
            read_tables(first, iter(following[:-1]), 0)  # the last line may be cut anywhere


def _build(ring: Ring, terms: Terms) -> Any:
    """One polynomial, in only the variables that it has."""
    terms = {p: value for p, value in terms.items() if sum(p) <= ring.monomials.order}
    exponents = np.array(list(terms), np.intp).reshape(len(terms), ring.space.n)
    support, degree = np.flatnonzero(exponents.any(axis=0)), max(map(sum, terms), default=0)
    local, rows = ring.monomials.local(support.tolist()), defaultdict(list)
    for i, powers in enumerate(terms):
        rows[sum(powers)].append(i)
    dense, values = np.zeros((1, local.size(degree)), ring.dtype), np.array(list(terms.values()))
    for d, chosen in rows.items():
        variables = np.tile(np.arange(len(support)), len(chosen))
        words = np.repeat(variables, exponents[chosen][:, support].ravel()).reshape(len(chosen), d)
        dense[0, local.rank(words) if d else [0]] = values[chosen]
    return storage.from_dense(ring, dense, degree, tuple(support.tolist()))


def from_dace(
    text: str | bytes, order: int | None = None, *, names: Iterable[str] | str | None = None
) -> Taylor:
    """Read the polynomial, or the vector of them, in a text that DACE or DACEyPy printed.

    COSY's tables and what ``print`` shows of madng-tpsa's polynomials are read too.

    Parameters
    ----------
    text : str or bytes
        The text itself. To read a file by its name, use `mtaylor.load`.
    order : int, optional
        The order of the result. The text does not say to which order it is known, so by default
        that is the highest degree in it. A higher order states that the other terms are zero, and a
        lower one truncates.
    names : iterable of str or str, optional
        The names of the variables, which by default are x0, x1, ... In one string, commas or spaces
        separate them.

    Returns
    -------
    Taylor
        A float64 polynomial, or a vector of them. A ``ComplexTpsa`` of madng-tpsa gives complex128.

    Raises
    ------
    ValueError
        If the text is no DACE text, or is damaged. The message names the damaged line.
    SizeError
        If the text or the polynomials are too large for the memory limit.

    Notes
    -----
    Any line ending, a byte-order mark, UTF-16, tabs, blank lines, terminal colours, a title above
    and notes below, decimal commas and Fortran's ``D`` exponents are accepted. A text of zeros
    alone is taken to have one variable, unless `names` says otherwise.

    A row that is damaged, missing, repeated or inconsistent is an error. But the text has no
    checksum, so a changed digit in a coefficient goes unseen. So does the loss of a whole last
    entry from a map that has no brackets, as COSY's have none.

    DACE prints only 34 exponents of a term, and two digits of each but the last. What it cut off is
    restored where the term's order leaves one possibility, and is an error otherwise. With more
    than 34 variables, give `names` to say how many there are.

    Examples
    --------
    >>> x, y = mt.variables([0.0, 0.0], order=2)
    >>> t = mt.io.from_dace(mt.io.to_dace(1 + 2 * x * y), order=5, names="q p")
    >>> print(t.order, t.coefficient(q=1, p=1))
    5 2.0
    """
    if not isinstance(text, str | bytes | bytearray):
        raise InputTypeError(
            f"text must be a str or bytes; got {type(text).__name__}. Use str() on a DACEyPy "
            "object, and mt.load on a file."
        )
    check_length(len(text))
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    elif isinstance(names, Iterator):
        names = list(names)
    named = len(names) if isinstance(names, Sized) else 0
    lines = read_lines(text)
    first = _first_line(lines)
    entries, is_vector = (
        read_tables(first, lines, named) if is_table(first[1]) else read_madng(first, lines)
    )
    if order is None:
        order = max((sum(powers) for terms in entries for powers in terms), default=0)
    n = next((len(powers) for terms in entries for powers in terms), named or 1)
    is_complex = any(isinstance(value, complex) for terms in entries for value in terms.values())
    space = Space(n, whole_number(order, "The order"), names=names)
    ring = make_ring(space, np.dtype(complex if is_complex else float))
    highest = [max(map(sum, terms), default=0) for terms in entries]
    widths = [sum(map(any, zip(*terms, strict=True))) for terms in entries]
    sizes = (ring.monomials.local(range(k)).size(d) for k, d in zip(widths, highest, strict=True))
    ring.check_bytes(ring.dtype.itemsize * sum(sizes))
    data = np.fromiter((_build(ring, terms) for terms in entries), object, len(entries))
    return Taylor._wrap(data if is_vector else data[0], ring)
