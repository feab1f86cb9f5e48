"""Row programs: the same small polynomial operations on very many entries.

A *row* holds one coefficient of one intermediate result, for a piece of a few hundred entries. A
program loads rows, combines them, and stores or adds up the rows of its result. It then goes on to
the next piece, so no intermediate ever leaves the cache. Coefficients that are zero by structure
have no row, and one that an operation leaves unchanged keeps its row.

`RowWriter` writes a program, and `run_rows` runs it: in ``src/rows.cpp``, or here in NumPy.
"""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mtaylor.kernel import config
from mtaylor.kernel.ring import Ring
from mtaylor.space.monomials import Indices

Array = NDArray[Any]
Terms = tuple[Any, Any, Any, Any]
"""(targets, a, b, weights), which broadcast: each adds weight · row a · row b to its target."""

ZERO = -1  # in place of a row: the coefficient is zero by structure
ONE = 0  # the row of the scalar 1

_STEP = 32  # entries; the length of a piece is a multiple
_NEAR_CACHE, _FAR_CACHE = 2**15, 2**19  # bytes


class RowOp(IntEnum):
    """The instructions, with the numbers that follow each. ``src/rows.cpp`` has the same list."""

    LOAD = 0  # out, source, plane
    UFUNC = 1  # out, ufunc, a, b
    SELECT = 2  # out, condition, a, b
    SUM = 3  # out, factor, count, and each term's (a, b, c): factor · Σ weight · a · b · scalar c
    STORE = 4  # row, plane


class RowProgram(NamedTuple):
    """The first `scalars` rows are one number each, for all entries.

    They are `constants`, then those given for a run, then those that the first `prologue`
    instructions compute from these.
    """

    code: NDArray[np.uint32]
    prologue: int
    weights: Array  # of all terms in turn
    ufuncs: tuple[Any, ...]
    constants: Array
    scalars: int
    rows: int
    planes: int


class _Instruction(NamedTuple):
    op: RowOp
    out: int
    reads: list[int]
    detail: Any  # (source, plane), a ufunc, or the weights


class RowWriter:
    """Collects instructions, each of which writes a new row.

    With `regroup`, a row that is only a multiple of another is not computed: the factor goes to the
    terms that read it. That changes what under- or overflows, unless the scalars are modest.
    """

    def __init__(self, regroup: bool) -> None:
        self._count, self._regroup = 1, regroup
        self._scalars = {ONE}
        self._multiples: dict[int, tuple[int, int, Any]] = {}  # (row, scalar, weight)
        self._products: dict[tuple[int, int], int] = {}  # of scalars
        self._instructions: list[_Instruction] = []
        self._constants: dict[Any, int] = {1: ONE}
        self._given: list[int] = []

    def _new(self) -> int:
        self._count += 1
        return self._count - 1

    def _write(self, op: RowOp, reads: list[int], detail: Any = None) -> int:
        self._instructions.append(_Instruction(op, self._new(), reads, detail))
        if reads and self._scalars.issuperset(reads):
            self._scalars.add(self._count - 1)
        return self._count - 1

    def constant(self, number: Any) -> int:
        """The row of a number that is part of the program."""
        if number not in self._constants:
            self._constants[number] = row = self._new()
            self._scalars.add(row)
        return self._constants[number]

    def scalars(self, count: int) -> Indices:
        """The rows of the next `count` numbers that are given for each run."""
        self._given += [self._new() for _ in range(count)]
        self._scalars.update(self._given[-count:])
        return np.array(self._given[-count:])

    def load(self, source: int, count: int) -> Indices:
        """The rows of the first `count` planes of one of the arrays that are given for each run."""
        return np.array([self._write(RowOp.LOAD, [], (source, plane)) for plane in range(count)])

    def ufunc(self, function: Any, a: int, b: int) -> int:
        """The row of a ufunc's values. One of a single argument ignores b."""
        return self._write(RowOp.UFUNC, [a, b], function)

    def select(self, condition: int, a: Indices, b: Indices) -> Indices:
        """The rows of a where the condition is not 0, and of b elsewhere."""
        zero = self.constant(0)
        pairs = np.where([a == ZERO, b == ZERO], zero, [a, b]).T.tolist()
        rows = [x if x == y else self._write(RowOp.SELECT, [condition, x, y]) for x, y in pairs]
        return np.array([ZERO if row == zero else row for row in rows])

    def sums(self, count: int, parts: Sequence[Terms], factor: int = ONE) -> Indices:
        """The rows of `count` targets: each is `factor` times the sum of its terms."""
        terms: list[dict[tuple[int, int, int], Any]] = [{} for _ in range(count)]
        shared, factor = (
            (factor, ONE) if self._regroup and factor in self._scalars else (ONE, factor)
        )
        for part in parts:
            targets, a, b, weights = np.broadcast_arrays(*map(np.atleast_1d, part))
            kept = (a != ZERO) & (b != ZERO)
            for target, *term in zip(
                *(c[kept].tolist() for c in (targets, a, b, weights)), strict=True
            ):
                key, weight = self._term(shared, *term)
                terms[target][key] = terms[target].get(key, 0) + weight
        return np.array([self._sum(found, factor) for found in terms], np.intp)

    def total(self, rows: Indices, weight: float) -> int:
        """The row of `weight` times the sum of some rows. Multiples count as their base."""
        bases = [self._multiples.get(x, (x,))[0] for x in rows.tolist()]
        reads = [row for x in bases for row in (x, ONE, ONE)]
        return self._write(RowOp.SUM, [ONE, *reads], [weight] * len(rows))

    def _term(self, scalar: int, a: int, b: int, weight: Any) -> tuple[tuple[int, int, int], Any]:
        rows = []
        for row in (a, b):
            row, more, times = self._multiples.get(row) or (row, ONE, 1)
            if row in self._scalars:
                row, more = ONE, row
            rows.append(row)
            scalar, weight = self._product(scalar, more), weight * times
        return (max(rows), min(rows), scalar), weight

    def _product(self, a: int, b: int) -> int:
        if ONE in (a, b):
            return max(a, b)
        if (pair := (max(a, b), min(a, b))) not in self._products:
            self._products[pair] = self._write(RowOp.SUM, [ONE, pair[0], ONE, pair[1]], [1])
        return self._products[pair]

    def _sum(self, terms: dict[tuple[int, int, int], Any], factor: int) -> int:
        if not terms:
            return ZERO
        (a, b, scalar), weight = next(iter(terms.items()))
        is_multiple = len(terms) == 1 and b == factor == ONE
        if is_multiple and weight == 1 and ONE in (a, scalar):
            return max(a, scalar)
        reads = [factor, *(row for term in terms for row in term)]
        row = self._write(RowOp.SUM, reads, list(terms.values()))
        if is_multiple and self._regroup and a != ONE:
            self._multiples[row] = a, scalar, weight
        return row

    def _schedule(self, results: Sequence[int]) -> list[_Instruction]:
        """What the results need. To keep few rows in use, each is loaded late and stored early."""
        needed, loads = set(results), {}
        for instruction in reversed(self._instructions):
            if instruction.out in needed:
                needed.update(instruction.reads)
            if instruction.op is RowOp.LOAD:
                loads[instruction.out] = instruction
        stores: dict[int, list[_Instruction]] = {}
        for plane, row in enumerate(results):
            stores.setdefault(row, []).append(_Instruction(RowOp.STORE, ZERO, [row], plane))
        order = [x for x in self._instructions if x.out in needed and x.out in self._scalars]
        for instruction in self._instructions:
            is_due = instruction.out in needed and instruction.out not in self._scalars
            if is_due and instruction.op is not RowOp.LOAD:
                order += [loads.pop(row) for row in instruction.reads if row in loads]
                order += [instruction, *stores.pop(instruction.out, ())]
        for row, rest in stores.items():
            order += [loads[row], *rest] if row in loads else rest
        return order

    def finish(self, results: Indices) -> RowProgram:
        """The program that gives one plane for each of these rows."""
        order = self._schedule(np.where(results == ZERO, self.constant(0), results).tolist())
        computed = [x.out for x in order if x.out in self._scalars]
        place = {
            row: i for i, row in enumerate([*self._constants.values(), *self._given, *computed])
        }
        scalars = rows = len(place)
        last_use = {row: i for i, instruction in enumerate(order) for row in instruction.reads}
        code: list[int] = []
        weights, ufuncs, free = list[Any](), list[Any](), list[int]()
        for i, (op, out, reads, detail) in enumerate(order):
            operands = [place[row] for row in reads]
            if op is RowOp.STORE:
                code += [op, *operands, detail]
            else:
                if out not in place:
                    place[out], rows = (free.pop(), rows) if free else (rows, rows + 1)
                if op is RowOp.SUM:
                    operands.insert(1, len(detail))
                    weights += detail
                elif op is RowOp.UFUNC:
                    operands.insert(0, len(ufuncs))
                    ufuncs.append(detail)
                code += [op, place[out], *(operands or detail)]
            free += [place[r] for r in set(reads) if last_use[r] == i and place[r] >= scalars]
        tables = (
            np.array(code, np.uint32),
            len(computed),
            np.array(weights, np.longdouble),
            tuple(ufuncs),
        )
        return RowProgram(*tables, np.array([*self._constants], float), scalars, rows, len(results))


def run_rows(
    program: RowProgram,
    ring: Ring,
    shape: tuple[int, ...],
    scalars: Sequence[Array],
    sources: Sequence[Array],
    summed: int = 0,
    allocate: Callable[..., Array] = np.empty,
) -> Array:
    """The planes of the result, of shape (planes, *shape).

    If `summed` is not 0, each so many entries in turn are added up, which gives (planes, sums).
    Each source broadcasts to (its planes, *shape). All hold numbers of the ring's storage type.
    """
    numbers, given = (
        np.zeros(program.scalars, ring.storage),
        np.concatenate([program.constants, *scalars]),
    )
    numbers[: len(given)] = given
    sources = tuple(
        x if x.shape[1:] == shape else np.broadcast_to(x, (len(x), *shape)) for x in sources
    )
    length = summed or math.prod(shape)
    lines, is_real = math.prod(shape) // length, ring.dtype.kind != "c"
    entry = ring.storage.itemsize * max(1, program.rows - program.scalars)
    piece = min(max(_NEAR_CACHE // entry, 128), _FAR_CACHE // entry, 512)
    piece = max(piece // _STEP, 1) * _STEP
    task = 16 * piece  # what one thread does at a time; its sums do not depend on the others
    result = allocate(
        (program.planes, *((lines, -(-length // task)) if summed else shape)), ring.storage
    )
    out = result.reshape(program.planes, lines, -1)
    if ring.kernel is config.extension:
        tables = (
            program.code,
            program.prologue,
            program.weights.astype(float),
            program.ufuncs,
            program.rows,
        )
        ring.kernel.run_rows(*tables, numbers, sources, out, length, piece, task, summed, is_real)
    else:
        flat = [x.reshape(len(x), lines, length) for x in sources]
        for line, first in np.ndindex(lines, -(-length // task)):
            part = slice(first * task, min((first + 1) * task, length))
            pieces = [x[:, line, part] for x in flat]
            found = _run_piece(program, numbers, pieces, part.stop - part.start, is_real)
            with np.errstate(all="ignore"):
                out[:, line, first if summed else part] = found.sum(axis=1) if summed else found
    with np.errstate(all="ignore"):
        return result.sum(axis=2) if summed else result


@np.errstate(all="ignore")
def _run_piece(
    program: RowProgram, numbers: Array, sources: Sequence[Array], count: int, is_real: bool
) -> Array:
    """Where the ring `is_real` but its directions are complex, values are real parts."""
    rows, out = (np.empty((n, count), numbers.dtype) for n in (program.rows, program.planes))
    rows[: program.scalars] = numbers[:, None]
    values = rows.real if is_real else rows
    code, weights = program.code.tolist(), program.weights.astype(rows.real.dtype)[:, None]
    at = 0
    while at < len(code):
        op, row, first, *rest = code[at : at + 5]
        if op == RowOp.LOAD:
            rows[row], at = sources[first][rest[0]], at + 4
        elif op == RowOp.STORE:
            out[first], at = rows[row], at + 3
        elif op == RowOp.SELECT:
            rows[row], at = np.where(rows[first] != 0, rows[rest[0]], rows[rest[1]]), at + 5
        elif op == RowOp.UFUNC:
            ufunc = program.ufuncs[first]
            rows[row], at = ufunc(*(values[r] for r in rest[: ufunc.nin])), at + 5
        else:
            terms, start, at = rest[0], at + 4, at + 4 + 3 * rest[0]
            a, b, scalar = (code[start + i : at : 3] for i in range(3))
            products = rows[a] * (weights[:terms] * rows[scalar, :1]) * rows[b]
            rows[row], weights = products.sum(axis=0) * rows[first], weights[terms:]
    return out
