"""Reading the tables that DACE and COSY print, which have one row for each term."""

import math
import re
from collections.abc import Iterator

from mtaylor.errors import InputError
from mtaylor.io.text import Line, Terms, cut_short, damaged

MAX_VARIABLES = 34  # DACE cuts every row off after this many exponents
MAX_POWER = 99  # and has two columns for each

_HEADER_WORDS = "I COEFFICIENT ORDER EXPONENTS"
_DACE_ZERO, _COSY_ZERO = "ALL COEFFICIENTS ZERO", "ALL COMPONENTS ZERO"
_HEADER = re.compile(rf"{_HEADER_WORDS}\b.*", re.I)
_ZERO = re.compile(f"{_DACE_ZERO}|{_COSY_ZERO}", re.I)
# A damaged zero must not pass for a title or a note, or a map would lose that entry.
_LIKE_ZERO = re.compile(
    r"(?i:(\S+ )?(COEFFICIENTS|COMPONENTS) ZERO|ALL (\S+ ?ZERO|CO\S+ Z\S*))"
    rf"|.*({_DACE_ZERO}|{_COSY_ZERO}).*"
)
_RULE = re.compile(r"-{3,}|-{48}[\d ]+")  # with many variables, the last row spills into it
_VECTOR = re.compile(r"\[\[\[ ?(\d{1,9}) vector ?:?", re.I | re.A)
# Fortran writes D for E, and leaves the letter out before an exponent of three digits.
_NUMBER = r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[ed]([+-]?\d+)|([+-]\d{3}))?"
_SPECIAL = r"([+-]?(?:inf(?:inity)?|nan))(?:\(\w*\))?"
_ROW = re.compile(rf"(\d{{1,10}}) (?:{_NUMBER}|{_SPECIAL})((?: \d{{1,4}}){{2,}})", re.I | re.A)
_TOUCHING_ORDER = re.compile(r"\d+ \S+e[+-]\d{2,3}(?=[1-9]\d{3} )", re.A)  # 1000 or more
_TOUCHING_PAIR = re.compile(r"[1-9]?\d[1-9]\d")


def _cosy_powers(words: list[str]) -> list[int]:
    """The exponents in COSY's pairs of two columns each, where 0 and 10 are printed as 010."""
    if max(map(len, words)) <= 2:
        return list(map(int, words))
    powers: list[int] = []
    for word in words:
        touching = len(powers) % 2 == 0 and _TOUCHING_PAIR.fullmatch(word)
        powers += divmod(int(word), 100) if touching else [int(word)]
    return powers


def _with_lost_digits(powers: list[int], lost: int) -> list[list[int]] | None:
    """The ways in which one power that DACE cut to two digits explains the `lost` degrees.

    None means that several powers may have been cut. The last power of a row never is.
    """
    cut = [v for v, power in enumerate(powers[:-1]) if 10 <= power <= MAX_POWER]
    if len(cut) > 1 and 9 * sum(sorted(powers[v] for v in cut)[:2]) <= lost:
        return None
    return [
        [*powers[:v], powers[v] + lost, *powers[v + 1 :]]
        for v in cut
        if powers[v] + lost > MAX_POWER and str(powers[v] + lost).startswith(str(powers[v]))
    ]


def _starts_polynomial(line: str) -> bool:
    return bool(_HEADER.fullmatch(line) or _ZERO.fullmatch(line))


def is_table(line: str) -> bool:
    """Whether a line belongs to a table, and is no mere title or note."""
    row = _ROW.fullmatch(line)
    marks = line.startswith(("[[[", "]]]")) or _HEADER.fullmatch(line) or _LIKE_ZERO.fullmatch(line)
    return bool(marks or (row and not (row[2] or "").isdigit()))


class _TableReader:
    """Takes polynomials from the lines, and sees that they agree on the number of variables."""

    def __init__(self, first: Line, lines: Iterator[Line], variables: int) -> None:
        self.lines, self.variables, self.columns = lines, variables, 0
        self.ahead: Line | None = first
        self.number = 0  # of the line that was taken last

    def take(self, expected: str) -> Line:
        if self.ahead is None:
            raise cut_short(self.number, expected)
        found, self.ahead = self.ahead, next(self.lines, None)
        self.number = found[0]
        return found

    def peek(self) -> str:
        return self.ahead[1] if self.ahead else ""

    def _restore(self, powers: list[int], degree: int) -> list[int]:
        """The exponents of a row, with what DACE has cut off if the row's order tells it."""
        lost, unprinted = degree - sum(powers), self.variables - MAX_VARIABLES
        if len(powers) == MAX_VARIABLES:
            if lost > 0 and unprinted != 1:
                raise InputError(
                    f"The term at line {self.number} is in a variable past the {MAX_VARIABLES}th, "
                    f"and DACE prints only the first {MAX_VARIABLES} exponents. If there are "
                    f"exactly {MAX_VARIABLES + 1} variables, give their names to mt.io.from_dace. "
                    "Otherwise take the coefficients from DA.getMonomials()."
                )
            return powers + [max(lost, 0)] * unprinted
        ways = _with_lost_digits(powers, lost) if lost > 0 else []
        if ways is None or len(ways) > 1:
            raise InputError(
                f"The term at line {self.number} has a power over {MAX_POWER}, of which DACE "
                "prints only two digits, and the text does not tell in which variable. Take the "
                "coefficients from DA.getMonomials()."
            )
        return ways[0] if ways else powers

    def _add_row(self, terms: Terms, number: int, line: str) -> None:
        start = _TOUCHING_ORDER.match(line)
        row = _ROW.fullmatch(f"{start[0]} {line[start.end() :]}" if start else line)
        if not row:
            expected = "expected a row number, a coefficient, an order and exponents, or a rule"
            raise damaged(number, line, expected)
        index, digits, exponent, bare_exponent, special, integers = row.groups()
        value = float(special or f"{digits.replace(',', '.')}e{exponent or bare_exponent or 0}")
        order, *words = integers.split()
        # Where COSY's pairs touch, only the right reading adds up to the order.
        degree, powers = int(order), _cosy_powers(words)
        if sum(powers) != degree:
            powers = [int(word) for word in words]
        self.columns = self.columns or len(powers)
        if len(powers) != self.columns:
            raise damaged(number, line, f"earlier rows have {self.columns} exponents")
        powers = self._restore(powers, degree)
        for failed, problem in [
            (int(index) != len(terms) + 1, f"this should be row {len(terms) + 1}"),
            (sum(powers) != degree, "the exponents do not add up to the order"),
            (tuple(powers) in terms, "an earlier row has the same exponents"),
            (math.isinf(value) and not special, "the coefficient is too large for float64"),
        ]:
            if failed:
                raise damaged(number, line, problem)
        terms[tuple(powers)] = value

    def polynomial(self) -> Terms:
        number, line = self.take("a polynomial")
        if not _starts_polynomial(line):
            problem = f"expected the header {_HEADER_WORDS}, or {_DACE_ZERO} alone on its line"
            raise damaged(number, line, problem)
        if _HEADER.fullmatch(line) and _ZERO.fullmatch(self.peek()):
            number, line = self.take("a zero")
        if line.upper() == _COSY_ZERO and not _RULE.fullmatch(self.peek()):
            return {}  # DACE needs no rule after it
        terms: Terms = {}
        is_zero = _ZERO.fullmatch(line)
        while not _RULE.fullmatch((found := self.take("the closing rule of dashes"))[1]):
            if is_zero:
                raise damaged(*found, "expected a rule of dashes after a zero")
            self._add_row(terms, *found)
        if not terms and not is_zero:
            raise damaged(*found, "the rows above this rule are missing")
        return terms

    def vector(self) -> list[Terms]:
        """The polynomials between DACE's brackets."""
        found = self.take("a vector")
        opening = _VECTOR.fullmatch(found[1])
        if not opening:
            raise damaged(*found, "expected [[[ n vector; only vectors can be read")
        entries: list[Terms] = []
        while self.peek() not in ("]]]", ""):
            entries.append(self.polynomial())
        found = self.take("the closing ]]]")
        if len(entries) != int(opening[1]):
            raise damaged(*found, f"the vector has {len(entries)} entries, not {opening[1]}")
        return entries

    def sequence(self) -> list[Terms]:
        """One polynomial, or several in a row, which is how COSY prints a map."""
        entries, second = [self.polynomial()], self.ahead
        while _starts_polynomial(self.peek()):
            entries.append(self.polynomial())
        rest = self.peek().upper()
        if rest and any(w.startswith(rest) for w in (_HEADER_WORDS, _DACE_ZERO, _COSY_ZERO)):
            raise cut_short(self.number, "the rest of the next polynomial")
        if second and rest == "]]]":  # the opening bracket is lost, and perhaps entries with it
            raise _more_follows(second)
        return entries


def _more_follows(line: Line) -> InputError:
    remedy = "put several polynomials in a row with no text between, or in [[[ n vector and ]]]"
    return damaged(*line, f"more follows the end; {remedy}")


def read_tables(first: Line, lines: Iterator[Line], variables: int) -> tuple[list[Terms], bool]:
    """The polynomials from the line `first` on, and whether they form a vector.

    `variables` is their number if the user gave it, or else 0. It completes the rows that DACE
    has cut off.
    """
    reader, bracketed = _TableReader(first, lines, variables), first[1].startswith("[[[")
    entries = reader.vector() if bracketed else reader.sequence()
    while reader.ahead:
        if is_table((note := reader.take("a note"))[1]):
            raise _more_follows(note)
    return entries, bracketed or len(entries) > 1
