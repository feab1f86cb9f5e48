"""Compares a function with its run on floats, where its run on our numbers is in doubt.

Two things raise a doubt. The function has caught one of our refusals and gone on: it may only have
probed with ``try: float(x)``, or it may have returned a fallback. Or an operand has lost its labels
or its unit, which may or may not have mattered. Only the function itself can tell.

Equal values at the point prove little: ``math.sin(x)`` and the fallback 0 agree at 0. So values are
also compared beside the point. After a refusal, slopes are compared with differences there too,
since a fallback such as ``math.sin(x.value)`` has the right value everywhere.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mtaylor.algebra.calls import inspection
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.number.variables import about
from mtaylor.algebra.protocol import foreign
from mtaylor.algebra.protocol.numeric import Numeric, operand
from mtaylor.errors import BranchWarning, DomainWarning, UnsupportedError, doubts, muted, warn
from mtaylor.space.space import fresh_space

_BESIDE = 1e-2  # the distance of the other points, relative to each variable, or to 1 at 0
_STEP = 1e-5  # of the differences, likewise
_TINY_STEP = 1e-13
_VALUE_TOLERANCE, _SLOPE_TOLERANCE = 1e-9, 1e-6
_PLAIN_FAULT = 1e2  # tolerances; a smaller gap may come from another algorithm, and only warns
_MAX_POINTS = 4  # of a batch
_PLAIN_NUMBERS = (float, int)
_SPECIAL_METHODS = ("__float__", "__complex__", "__int__", "__array__", "__setitem__")


class _DiffersOnFloats(UnsupportedError):
    """If it comes from a driver inside a run on floats, it holds for the outer function too."""


def heeded(f: Callable[..., Any], *arguments: Any) -> Any:
    """``f(*arguments)``, unless a caught refusal or a lost label or unit has changed the result."""
    noted: list[Any] = []
    token = doubts.set(noted)
    try:
        result = f(*arguments)
    except BaseException as error:
        heed_error(error, noted, token.old_value)
        raise
    finally:
        doubts.reset(token)
    heed_result(result, noted, f, arguments)
    return result


def heed_error(error: BaseException, noted: list[Any], outer: Any) -> None:
    """For a function that has raised: hand its doubts to those of the function around it."""
    if noted and isinstance(outer, list):
        outer.extend(noted)  # that one may catch the error
    if isinstance(error, AttributeError) and isinstance(error.obj, Numeric):
        foreign.explain_attribute(error, noted)


def heed_result(result: Any, noted: list[Any], f: Callable[..., Any], arguments: Any) -> None:
    """For a function that has returned: raise or warn if its doubts prove to matter."""
    met_scipy = any(x is foreign.GIVEN_TO_SCIPY for x in noted)
    if met_scipy and (outer := doubts.get()) is not None:
        outer.append(foreign.GIVEN_TO_SCIPY)  # the numbers may be those of the driver around this
    if noted and _settle(noted, f, arguments, result):
        return
    if (met_scipy or isinstance(result, _PLAIN_NUMBERS)) and inspection.may_catch(f):
        _check_fallback(f, arguments, result, met_scipy)


def _check_fallback(f: Callable[..., Any], arguments: Any, result: Any, with_slopes: bool) -> None:
    """SciPy and NumPy's object arrays fail with errors of their own, which leave no note."""
    inputs = list(_numerics(arguments))
    gap = _FloatRuns(f, arguments, inputs).gap(result, with_slopes) if inputs else None
    if gap is not None and gap > _PLAIN_FAULT:
        raise _DiffersOnFloats(
            "The function gives another value or slope on floats. It may have caught an error from "
            "code that takes floats only, as most of SciPy does. Remove its try to see that error."
        )


def _was_swallowed(doubt: Any) -> bool:
    """Whether it is a refusal that code outside this package has caught.

    A traceback starts where the error was caught. If compiled code did so, that is the special
    method which it had called.
    """
    if not isinstance(doubt, UnsupportedError) or doubt.__traceback__ is None:
        return False
    frame = doubt.__traceback__.tb_frame
    is_ours = str(frame.f_globals.get("__name__")).startswith("mtaylor.")
    return not is_ours or frame.f_code.co_name in _SPECIAL_METHODS


def _settle(noted: list[Any], f: Callable[..., Any], arguments: Any, result: Any) -> bool:
    """Raise or warn if refusals or losses matter. Return whether slopes have been compared."""
    refusal = next(filter(_was_swallowed, noted), None)
    losses = [x for x in noted if isinstance(x, foreign.Loss)]
    noted.clear()  # tracebacks hold all the intermediates
    inputs = list(_numerics(arguments))
    if not inputs:  # a run on floats, of a function that may hold the variables of another driver
        if (outer := doubts.get()) is not None:
            outer.extend([*losses, refusal])
        return False
    sizes = {unit: foreign.in_base_units(unit) for unit in {x.unit for x in losses} - {None}}
    converts = any(size != 1 for size, _ in sizes.values())
    labelled = [x for x in losses if x.unit is None]
    if refusal is None and not labelled and not converts:
        return False
    is_recorded = not all(isinstance(x, Taylor) for x in inputs)
    if is_recorded and len({base for _, base in sizes.values()}) < len(set(sizes.values())):
        raise foreign.refuse_units(sizes)  # at another point, km may be compared with m
    comparison = _FloatRuns(f, arguments, inputs)
    gap = comparison.gap(result, with_slopes=refusal is not None)
    if comparison.other_doubts and (outer := doubts.get()) is not None:
        outer.extend([*losses, refusal])  # they concern the variables of the driver around this one
        gap = gap or 0.0
    if refusal is not None:
        is_constant = is_recorded and not any(True for _ in _numerics(foreign.magnitude(result)))
        _report_refusal(refusal, None if is_constant and gap is not None and gap <= 1 else gap)
    elif converts and (foreign.may_convert(list(sizes.values())) if gap is None else gap > 1):
        raise foreign.refuse_units(sizes)
    elif gap is None:
        for pair in itertools.pairwise(labelled):
            foreign.warn_if_misaligned(*pair)
    elif gap > 1:
        message = (
            f"The function gives another result on floats, where the {labelled[0].owner} keeps its "
            f"labels. {foreign.LABELS_ADVICE}"
        )
        if gap > _PLAIN_FAULT:
            raise _DiffersOnFloats(message)
        warn(message, RuntimeWarning)
    return refusal is not None


def _report_refusal(refusal: UnsupportedError, gap: float | None) -> None:
    if gap is not None and gap <= 1:
        return
    frame = refusal.__traceback__.tb_frame  # type: ignore[union-attr]
    place = "" if frame.f_code.co_name in _SPECIAL_METHODS else f" in {frame.f_code.co_name}()"
    finding = (
        "floats could not confirm its result, so derivatives may have been lost"
        if gap is None
        else "its value or its slope then differs from that on floats"
    )
    message = (
        f"The function caught an error of mtaylor's{place} and went on, and {finding}. Remove the "
        f"cause of that error, which was: {refusal}"
    )
    if gap is not None and gap > _PLAIN_FAULT:
        raise _DiffersOnFloats(message) from refusal
    warn(message, RuntimeWarning)


def _numerics(tree: Any) -> Iterator[Numeric]:
    if isinstance(tree, Numeric):
        yield tree
    elif type(tree) in (list, tuple, dict):
        for part in tree.values() if type(tree) is dict else tree:
            yield from _numerics(part)
    elif type(tree) is np.ndarray and tree.dtype == object:
        yield from _numerics(tree.tolist())


def _replaced(tree: Any, new: Iterator[Any]) -> Any:
    """`tree` with the next of `new` in place of each of its `_numerics`."""
    if not any(True for _ in _numerics(tree)):
        return tree
    if isinstance(tree, Numeric):
        return next(new)
    if type(tree) is dict:
        return {key: _replaced(part, new) for key, part in tree.items()}
    if type(tree) is np.ndarray:
        return np.array(_replaced(tree.tolist(), new))
    return type(tree)(_replaced(part, new) for part in tree)


def _doubles(numbers: Any) -> Any:
    numbers = np.asarray(numbers)
    found = numbers.astype(complex)
    is_complex = numbers.dtype.kind == "c" or found.imag.any()
    return found if is_complex else found.real.copy()


def _leaves(result: Any) -> list[Any]:
    """A result as arrays. Its parts may differ in shape, as ``mt.source`` allows."""
    if isinstance(result, list | tuple):
        return [x for part in result for x in _leaves(part)]
    return [operand(foreign.magnitude(result))]


def _values(leaves: list[Any], lane: int = 0) -> Any:
    """All values at one point of a batch, in one vector."""
    by_lane = [x._samples() if isinstance(x, Numeric) else np.asarray(x)[..., None] for x in leaves]
    return np.concatenate([_doubles(x[..., lane % x.shape[-1]]).ravel() for x in by_lane])


def _gap(ours: Any, theirs: Any, tolerance: Any) -> float:
    """The largest difference, as a multiple of its tolerance."""
    if ours.shape != theirs.shape:
        return np.inf
    finite = np.isfinite(ours) & np.isfinite(theirs)
    if (np.isfinite(ours) != np.isfinite(theirs)).any():
        return np.inf
    return float(np.max(abs(ours - theirs) / (tolerance + 1e-300), where=finite, initial=0))


class _FloatRuns:
    """Runs f along a line through the point, on floats and on Taylor numbers."""

    def __init__(self, f: Callable[..., Any], arguments: Any, inputs: list[Numeric]) -> None:
        self._f, self._arguments, self._inputs = f, arguments, inputs
        self._point: list[Any] = []
        self._direction: list[Any] = []
        self._before_run: Callable[[], None] = lambda: None
        self.other_doubts = False  # whether f has other numbers of ours than its arguments

    def gap(self, result: Any, with_slopes: bool) -> float | None:
        """How many tolerances the two are apart, or None if floats cannot tell."""
        named = inspection.reachable(self._f, *self._arguments)
        if inspection.takes_from_iterator(named):
            return None
        rewind = inspection.rewinder(named)  # a seeded program must draw the numbers that it did
        if not with_slopes:  # `result` is not compared then, so the new runs can share their draws
            self._before_run = rewind
        token = doubts.set([])
        quiet = muted.set((*muted.get(), BranchWarning, DomainWarning))
        try:
            with np.errstate(all="ignore"):
                return self._largest_gap(result, with_slopes)
        except _DiffersOnFloats:
            raise
        except Exception:  # f need not run on floats
            return None
        finally:
            rewind()
            muted.reset(quiet)
            doubts.reset(token)

    def _largest_gap(self, result: Any, with_slopes: bool) -> float | None:
        samples, leaves = [x._samples() for x in self._inputs], _leaves(result)
        count, gaps = max(x.shape[-1] for x in samples), []
        for lane in np.linspace(0, count - 1, min(count, _MAX_POINTS)).astype(int):
            self._start([_doubles(x[..., lane % x.shape[-1]]) for x in samples])
            at_point = self._on_floats(0)
            if self.other_doubts:
                return None
            found = list(self._gaps_beside(with_slopes))
            if with_slopes or not found:
                is_single = any(x.dtype in (np.float32, np.complex64) for x in self._inputs)
                gap = self._value_gap(_values(leaves, lane), at_point, 0)
                found.append(gap * 1e-5 if is_single else gap)
            gaps += found
        return max(gaps)

    def _start(self, point: list[Any]) -> None:
        weights = np.random.default_rng(0)
        self._point = point
        self._direction = [
            np.where(x == 0, 1, abs(x)) * weights.uniform(0.5, 1, x.shape) for x in point
        ]

    def _run(self, distance: Any) -> list[Any]:
        self._before_run()
        moved = (x + distance * v for x, v in zip(self._point, self._direction, strict=True))
        return _leaves(self._f(*_replaced(self._arguments, moved)))

    def _on_floats(self, distance: float) -> Any:
        noted: list[Any] = []
        doubts.set(noted)
        leaves = self._run(distance)
        if any(map(_was_swallowed, noted)) or any(isinstance(x, Numeric) for x in leaves):
            self.other_doubts = True
        return _values(leaves)

    def _gaps_beside(self, with_slopes: bool) -> Iterator[float]:
        for distance in (_BESIDE, -_BESIDE, 0.0):
            with contextlib.suppress(ArithmeticError, ValueError):  # outside the domain
                theirs = self._on_floats(distance)
                leaves = self._run(about(np.array(distance), fresh_space(1, int(with_slopes))))
                yield self._value_gap(_values(leaves), theirs, distance)
                if with_slopes:
                    yield self._slope_gap(leaves, theirs, distance)
                elif np.isfinite(theirs).any():
                    return

    def _value_gap(self, ours: Any, theirs: Any, distance: float) -> float:
        tolerance = _VALUE_TOLERANCE * abs(theirs)
        if _gap(ours, theirs, tolerance) > 1 and ours.shape == theirs.shape:
            if not np.array_equal(self._on_floats(distance), theirs, equal_nan=True):
                raise RuntimeError("the function is random, so floats cannot tell")
            # Where terms cancel, the rounding errors are larger. Tiny steps show their size.
            near = [self._on_floats(distance + k * _TINY_STEP) for k in range(-4, 5)]
            tolerance = tolerance + 100 * np.fmax.reduce(abs(near - theirs))
        return _gap(ours, theirs, tolerance)

    def _slope_gap(self, leaves: list[Any], theirs: Any, distance: float) -> float:
        slopes = _values([x._table(1)[..., 1] if isinstance(x, Taylor) else 0 * x for x in leaves])
        a, b, c, d = (self._on_floats(distance + k * _STEP) for k in (-2, -1, 1, 2))
        differences = (8 * (c - b) - (d - a)) / (12 * _STEP)
        # The third and fourth differences show rounding noise, and a kink among the five points.
        noise = abs(d - 2 * (c - b) - a) + abs(a + d - 4 * (b + c) + 6 * theirs)
        tolerance = _SLOPE_TOLERANCE * abs(differences) + 10 * (noise + 1e-15 * abs(theirs)) / _STEP
        tolerance += 1e-14 * np.max(abs(differences), where=np.isfinite(differences), initial=0)
        known = np.isfinite(slopes) & np.isfinite(tolerance)
        return _gap(slopes[known], differences[known], tolerance[known])
