"""Runs a function on strips of directions, which lie in the lanes of univariate series."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mtaylor.algebra.calls import parallel
from mtaylor.algebra.calls.user_calls import evaluate_at
from mtaylor.algebra.number import deferral
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import extraction, near_ties, storage
from mtaylor.algebra.polys.lane_splits import ComplexNumbers, Directions, heeding
from mtaylor.algebra.polys.storage import Array
from mtaylor.errors import InputError, UnsupportedError, report_domain
from mtaylor.kernel.ring import make_ring
from mtaylor.space.limits import check_bytes
from mtaylor.space.space import Space, fresh_space, positions

if TYPE_CHECKING:
    from concurrent.futures import Executor

_STRIP_BYTES = 2**17  # of one series over a strip, so that a few of them stay in the cache

OTHER_FORM = "in shape, type, order or variables"


class DirectionalRun(NamedTuple):
    """A function about a point, and how its strips are to be run."""

    f: Callable[..., Any]
    point: Any  # as `read_point` gives it
    args: Any
    order: int
    dtype: np.dtype[Any]
    reported: set[str]  # the ties that some strip has warned of
    place: str = ""  # words for the point, if it is one of a batch


class Form(NamedTuple):
    """What a function returns. Its *columns* are its entries' terms in any outside variables."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: int
    outside: Space | None


class Series(NamedTuple):
    """`terms` has shape (order + 1, directions, columns)."""

    form: Form
    terms: Array


class NeedsRealDirections(Exception):
    """The function has complex numbers or infinities, so complex directions do not suit it."""


def require_floats(dtype: np.dtype[Any]) -> None:
    """Refuse fractions and mpmath numbers, whose precision the directions do not have."""
    if dtype.kind == "O":
        raise UnsupportedError(
            "The directional method works in floating point, not in fractions or mpmath numbers. "
            'Use method="direct", or convert them to floats.'
        )


def _probe(n: int) -> Array:
    """A real direction in no special position.

    Earlier variables weigh more, so most ties fall to the side that the direct method takes.
    """
    return np.asarray(np.arange(1.0, n + 1) ** -np.sqrt(3))


def _seed(problem: DirectionalRun, line: Space, directions: Array, lanes: Directions) -> Taylor:
    """point + t·v, where t is the variable of `line`."""
    point, order = problem.point, problem.order
    ring = make_ring(line, problem.dtype, lanes)
    dense = np.empty((point.size, lanes.count, 2), ring.storage)
    dense[..., 0] = point.reshape(-1, 1) if isinstance(point, np.ndarray) else 0
    dense[:, lanes.probe :, 1] = directions.T
    if lanes.probe:
        dense[:, 0, 1] = _probe(point.size)
    if isinstance(point, np.ndarray):
        near_ties.note_line(ring, point, dense[..., 1])
    if (
        order
        and point.shape
        and point.size >= deferral.least_entries
        and lanes.count <= deferral.MAX_DIRECTIONS
    ):
        from mtaylor.algebra.packed import sources

        x = sources.line(ring, dense.reshape(*point.shape, -1, 2))
    else:
        x = Taylor._wrap(storage.from_dense(ring, dense[..., : order + 1], 1).reshape(point.shape))
    return x if isinstance(point, np.ndarray) else point + x


def _read(result: Taylor, line: Space, probe: bool) -> Series:
    ring = result._ring
    require_floats(ring.dtype)
    if ring.space.n == 1:
        dense = storage.to_dense(ring, result._data)
        columns = dense.reshape(-1, *dense.shape[-2:]).T[:, probe:]
        return Series(Form(result.shape, ring.dtype, len(columns) - 1, None), columns)
    own = positions(line._variables, ring.space._variables)
    rest, data = extraction.peel(ring, result._data, own, line.order)
    dense = storage.to_dense(rest, data)
    length, width, terms = dense.shape[-3:]
    dense = dense.reshape(result.size, length, width, terms).transpose(1, 2, 0, 3)
    columns = dense.reshape(length, width, result.size * terms)[: line.order + 1, probe:]
    return Series(Form(result.shape, ring.dtype, len(columns) - 1, rest.space), columns)


def _hushed() -> Any:
    """An ``np.errstate`` without warnings, that still raises where it is told to."""
    modes: Any = {kind: "ignore" for kind, mode in np.geterr().items() if mode != "raise"}
    return np.errstate(**modes)


def _run_strip(
    problem: DirectionalRun, make: Callable[[Any], Array], probe: bool, job: tuple[Any, bool]
) -> Series:
    """The series along ``make(rows)``."""
    rows, quiet = job
    directions = make(rows)
    is_complex = directions.dtype.kind == "c"
    if is_complex and problem.dtype.kind == "c":
        raise NeedsRealDirections
    lanes = Directions(
        len(directions) + probe,
        is_complex,
        probe,
        problem.point.size,
        None if quiet and probe else problem.reported,  # the first probe has met every tie
        problem.place,
    )
    line = fresh_space(1, problem.order)
    try:
        with _hushed() if quiet else contextlib.nullcontext():
            x = _seed(problem, line, directions, lanes)
            return _read(heeding(lanes, evaluate_at, problem.f, x, problem.args), line, probe)
    except ComplexNumbers as found:
        if found.lanes is not lanes:
            raise
        raise NeedsRealDirections from None


def propagate(
    problem: DirectionalRun,
    rows: Array,
    make: Callable[[Any], Array] = np.asarray,
    *,
    probe: bool,
    spare: Array | None = None,
    quiet: bool = False,
    executor: "Executor | None" = None,
    progress: bool = False,
) -> Series:
    """The series along the `spare` directions, and then along ``make(rows)``.

    `make` is called strip by strip. With `probe`, all directions take one side of each tie. All
    strips meet the same values, so only the first warns of them; with `quiet`, none does.
    """
    require_floats(problem.dtype)
    extra = 0 if spare is None else len(spare)
    count, itemsize = extra + len(rows), make(rows[:1]).itemsize
    series_bytes = itemsize * (problem.order + 1) * max(1, problem.point.size // 64)
    width = min(max(_STRIP_BYTES // series_bytes, 32), 2048)
    run = functools.partial(_run_strip, problem, functools.partial(_joined, make), probe)
    if count <= width and executor is None and not progress:
        return run(((spare, rows), quiet))
    strips = _strips(count, width, probe, executor)
    jobs = [
        (
            (None if s.start else spare, rows[max(s.start - extra, 0) : s.stop - extra]),
            quiet or i > 0,
        )
        for i, s in enumerate(strips)
    ]
    whole: Series | None = None
    with contextlib.closing(parallel.map_jobs(run, jobs, executor, progress)) as parts:
        for part, strip in zip(parts, strips, strict=True):
            if len(strips) == 1:
                whole = part
                continue
            if whole is None:
                length, _, columns = part.terms.shape
                nbytes = float(length * count * columns * part.terms.itemsize)
                check_bytes(f"The table of series along {count} directions", length, nbytes)
                whole = Series(part.form, np.empty((length, count, columns), part.terms.dtype))
            elif part.form != whole.form:
                raise inconsistent(OTHER_FORM)
            whole.terms[:, strip] = part.terms
    assert whole is not None
    _compare_strips(whole.terms, strips, quiet, problem.place)
    return whole


def _joined(make: Callable[[Any], Array], pair: tuple[Array | None, Array]) -> Array:
    spare, rows = pair
    return make(rows) if spare is None else np.concatenate([spare, make(rows)])


def _strips(count: int, width: int, probe: bool, executor: Any) -> list[slice]:
    """Strips that fill whole tiles once each has its probe."""
    number = parallel.count_strips(count, width, executor, least=32)
    lanes = parallel.cut(count + number * probe, number)
    return [slice(s.start - i * probe, s.stop - (i + 1) * probe) for i, s in enumerate(lanes)]


def inconsistent(found: str) -> InputError:
    """The error for a function whose calls disagree."""
    return InputError(
        f"The function gave different results at one point ({found}). The directional method "
        "calls it several times, so it must not be random or keep state. Draw random numbers "
        'beforehand and pass them in args, or use method="direct".'
    )


def compare_values(values: Array) -> None:
    """Require the rows, from different calls, to agree: to half their digits, as machines vary."""
    with np.errstate(all="ignore"):
        size = np.where(np.isfinite(values), abs(values), 0).max(initial=0)
        differs = abs(values - values[0]) > np.sqrt(np.finfo(values.dtype).eps) * size
    if differs.any():
        call, column = np.argwhere(differs)[0]
        pair = np.real_if_close(values[[0, call], column])
        raise inconsistent(f"the values {pair[0]} and {pair[1]}")


def _compare_strips(terms: Array, strips: Sequence[slice], quiet: bool, place: str) -> None:
    if len(strips) == 1:
        return
    compare_values(terms[0, [strip.start for strip in strips]])
    if not quiet and np.isfinite(terms[:, strips[0]]).all() and not np.isfinite(terms).all():
        report_domain(
            f"The series along some directions{place} overflow or do not exist, so some "
            "coefficients are NaN or infinite. Rescale the variables, or lower the order."
        )
