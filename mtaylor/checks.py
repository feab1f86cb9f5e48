"""Derivatives by differences, which owe nothing to the rules, and a report that compares them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mtaylor.algebra.storage import Array
from mtaylor.algebra.taylor import Taylor
from mtaylor.directional.accuracy import AccuracyWarning, by_degree
from mtaylor.directional.slopes import (
    Function,
    as_jacobian,
    complex_slopes,
    read_floats,
    searched_slopes,
    shifted,
    value_at,
)
from mtaylor.drivers import expand
from mtaylor.errors import InputError, UnsupportedError, warn
from mtaylor.space.monomials import plain

_EPS = np.finfo(float).eps
_STEPS = (1e-5, 1e-4, 1e-6, 1e-3, 1e-7, 1e-2, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12)
_EXACT, _DIFFERENCES = 1e-9, 1e-7  # tolerances, relative to the largest coefficient of a degree
_CONVINCING = 1e-4  # a larger difference is no agreement, even if noise explains it


class Comparison(NamedTuple):
    """Differences from the direct corner, as (degrees, entries). NaN means no answer."""

    gap: Array
    failed: Array


def _read_point(point: Any) -> Array:
    x = read_floats(point, "The point")
    if not x.size or not np.isfinite(x).all():
        raise InputError(f"The point must hold at least one number, all finite; got {point!r}.")
    return x


def _read_steps(step: Any, x: Array) -> Array:
    steps = read_floats(step, "step")
    usable = steps.dtype.kind == "f" and np.isfinite(steps).all() and steps.all()
    if not usable or steps.shape not in ((), x.shape):
        raise InputError(
            f"step must be real, finite and not zero: one number, or one for each entry of the "
            f"point, of shape {x.shape}; got {step!r}."
        )
    return np.broadcast_to(steps, x.shape).ravel()


def finite_difference(
    f: Function,
    point: ArrayLike,
    *,
    method: str = "central",
    step: ArrayLike | None = None,
    args: Any = (),
) -> Any:
    """First derivatives by ``"central"`` or ``"forward"`` differences, shaped as by `jacobian`.

    `step` is absolute: one number, or one for each entry of `point`. By default it starts as
    ``max(|x|, 1)`` times the cube root of the precision, or its square root for forward
    differences. If a second step does not confirm the result, other steps are tried, and if none
    is sound there is an ``AccuracyWarning``.
    """
    if method not in ("central", "forward"):
        raise InputError(f'method must be "central" or "forward"; got {method!r}.')
    x, central = _read_point(point), method == "central"
    if step is None:
        return searched_slopes(f, x, central, args)
    steps, columns = _read_steps(step, x), []
    here = None if central else value_at(f, x, args)
    for i, h in enumerate(steps):
        ahead, behind = shifted(x, i, h), shifted(x, i, -h if central else 0)
        distance = (ahead.flat[i] - behind.flat[i]).real  # as rounding has left it
        if not distance:
            raise InputError(f"The step {h} is lost in rounding at {x.flat[i]}. Use a larger one.")
        start = value_at(f, behind, args) if here is None else here
        columns.append((value_at(f, ahead, args) - start) / distance)
    return as_jacobian(columns, x)


def complex_step(f: Function, point: ArrayLike, *, step: ArrayLike = 1e-30, args: Any = ()) -> Any:
    """First derivatives as ``Im f(x + i * step) / step``, shaped as by `jacobian`.

    Nothing cancels, so they are exact to rounding. f must be real, and analytic for complex
    input, which ``abs``, ``norm``, ``conj`` and ``real`` are not. One real difference checks that,
    and gives an ``AccuracyWarning`` if it fails. A step below 1e-15 is shortened until the result
    settles; where it never does, the slope is NaN, with the same warning.
    """
    x = _read_point(point)
    steps = _read_steps(step, x)
    value, slopes, singular = complex_slopes(f, x, steps, args)
    if singular:
        warn(
            "The complex step grows without limit as the step shrinks, so the function has no "
            "derivative here and the slope is NaN. Move the point off the singularity.",
            AccuracyWarning,
        )
    move = 1e-5 * np.where(x == 0, 1, abs(x)) * np.cos(np.arange(1, x.size + 1)).reshape(x.shape)
    terms = np.reshape(slopes * move, (*value.shape, x.size))
    try:
        with np.errstate(all="ignore"):
            wide, narrow = (
                (value_at(f, x + k * move, args) - value_at(f, x - k * move, args)) / (2 * k)
                for k in (1, 0.3)
            )
            doubt = 10 * abs(wide - narrow) + 1e3 * _EPS * abs(value) + 1e-4 * abs(terms).sum(-1)
            doubt += (abs(terms) * (steps / move.ravel()) ** 2).sum(-1)  # a long step truncates
            settled = abs(wide - narrow) <= 0.01 * abs(narrow)
            differs = settled & (abs(terms.sum(-1) - narrow) > doubt)
    except (ValueError, ArithmeticError):  # the real steps left the domain
        return slopes
    if differs.any():
        warn(
            "The complex step disagrees with a real difference, so the function is not analytic "
            "for complex input: abs, norm, conj and real are not. Use mt.jacobian.",
            AccuracyWarning,
        )
    return slopes


@dataclass(frozen=True)
class Report:
    """What `check` found. Printing it gives a table by degree."""

    differences: dict[str, dict[int, float]]
    """By method and degree: the difference from the direct corner, over its largest coefficient."""
    failures: list[tuple[str, int]]
    """The methods and degrees at which that is more than rounding and truncation explain."""
    notes: list[str]
    inconclusive: list[tuple[str, int]]
    """The methods and degrees at which the method is too inexact to confirm or to refute."""

    @property
    def ok(self) -> bool:
        """Whether the expansion is finite, and no method refutes it."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def _cell(self, method: str, degree: int) -> str:
        if (method, degree) in self.inconclusive:
            return "inconclusive"
        found = self.differences[method].get(degree)
        mark = " FAIL" if (method, degree) in self.failures else ""
        return "-" if found is None else f"{found:.1e}{mark}"

    def __repr__(self) -> str:
        degrees = sorted({k for column in self.differences.values() for k in column})
        rows = [["degree", *self.differences]]
        rows += [[str(k), *(self._cell(name, k) for name in self.differences)] for k in degrees]
        lines = ["".join([f"{row[0]:<8}", *(f"{cell:<19}" for cell in row[1:])]) for row in rows]
        verdict = "OK" if self.ok else f"FAILED from degree {min(k for _, k in self.failures)}"
        if self.ok and self.inconclusive:
            verdict += ", where conclusive"
        title = "Relative difference from the direct method"
        return "\n".join([title, *map(str.rstrip, lines), *self.notes, verdict])


class _Subject:
    """A function under check. Corners here have shape (N, entries of the result)."""

    def __init__(self, f: Function, x: Array, order: int, args: Any) -> None:
        self.f, self.x, self.args = f, x, args
        self.direct = expand(f, x, order, args=args)
        if self.direct._ring.space.n != x.size or self.direct._ring.lanes is not None:
            raise UnsupportedError(
                "mt.check needs a function of the point alone, but this one also depends on other "
                "Taylor variables. Pass their values instead, with t.value."
            )
        self.asked, self.inside = order, plain(x.size, self.direct.order)
        self.corner = self._columns(self.direct)
        self.size = self._largest(self.corner)
        self.noise = np.zeros_like(self.size)  # what the last digits of the point change
        for k in range(1, 5):
            nudge = (
                1e-14 * np.where(x == 0, 1, abs(x)) * np.cos(k + np.arange(x.size)).reshape(x.shape)
            )
            change = self._largest(self._near(x + nudge, self.inside.order) - self.corner)
            self.noise = np.fmax(self.noise, np.where(np.isfinite(change), 10 * change, 0))
        self.noise = np.fmin(self.noise, 1e-6 * np.fmax(self.size, 1))  # more is a jump

    def _columns(self, t: Taylor) -> Array:
        return np.asarray(t.coefficients.reshape(t.size, t.space.size).T)

    def _largest(self, corner: Array, below: int = 0) -> Array:
        return by_degree(np.maximum, plain(self.x.size, self.inside.order - below), abs(corner))

    def _near(self, x: Array, order: int) -> Array:
        """The corner at another point, with the value from plain numbers; NaN if there is none."""
        try:
            with np.errstate(all="ignore"):
                value = value_at(self.f, x, self.args).ravel()
                if not order:
                    return value[None]
                asked = order + self.asked - self.inside.order
                corner = self._columns(expand(self.f, x, asked, args=self.args).truncate(order))
            return np.concatenate([value[None], corner[1:]])
        except (ValueError, ArithmeticError):
            return np.full_like(self.corner[: self.inside.size(order)], np.nan)

    def directional(self) -> Comparison:
        """A second pass, along other directions, shows how much is rounding."""
        options: dict[str, Any] = {"args": self.args, "method": "directional"}
        first, second = (
            self._columns(expand(self.f, self.x, self.asked, scale=scale, **options))
            for scale in (None, 0.7)
        )
        gap = self._largest(first - self.corner)
        allowed = _EXACT * self.size + self.noise + 30 * self._largest(first - second)
        return Comparison(gap, ~(gap <= allowed))

    def differences(self) -> Comparison:
        """Degree k is the slope of degree k - 1, and degree 0 is f on plain numbers."""
        gap, failed = np.zeros_like(self.size), np.zeros(self.size.shape, bool)
        gap[0] = abs(self._near(self.x, 0)[0] - self.corner[0])
        failed[0] = gap[0] > _EXACT * self.size[0] + self.noise[0]
        refuted = gap.copy()
        for variable in range(self.x.size if self.inside.order else 0):
            found, fails = self._along(variable)
            gap[1:], failed[1:] = np.maximum(gap[1:], found), failed[1:] | fails
            refuted[1:] = np.maximum(refuted[1:], np.where(fails, found, 0))
        return Comparison(np.where(failed, refuted, gap), failed)

    def _slopes(self, variable: int) -> Iterator[tuple[float, Array, Array, Array]]:
        """Central differences with one step after another, their bends, and their rounding."""
        centre = self.corner[: self.inside.size(self.inside.order - 1)]
        for h in _steps(abs(self.x.flat[variable])):
            ends = [shifted(self.x, variable, sign * h) for sign in (1, -1)]
            ahead, behind = (self._near(x, self.inside.order - 1) for x in ends)
            slopes = (ahead - behind) / (ends[0] - ends[1]).flat[variable]
            bends = self._largest(ahead - 2 * centre + behind, 1) / h
            yield h, slopes, bends, 4 * _EPS * self._largest(ahead, 1) / h

    def _along(self, variable: int) -> Comparison:
        """Agreement at any step passes. Only steps that resolve the function can refute."""
        exact = self._columns(self.direct.diff(variable))
        allowed = _DIFFERENCES * self._largest(exact, 1) + self.noise[1:]
        least, trials = np.full_like(allowed, np.nan), []
        for trial in self._slopes(variable):
            trials.append(trial)
            least = np.fmin(least, self._largest(trial[1] - exact, 1))
            if (least <= allowed).all():
                return Comparison(least, least > allowed)
        trials.sort(key=lambda trial: trial[0])
        _, slopes, bends, rounding = map(np.array, zip(*trials, strict=True))
        changes = np.array([self._largest(change, 1) for change in np.diff(slopes, axis=0)])
        sizes = np.array([self._largest(slope, 1) for slope in slopes]) + bends
        wobble = np.minimum(bends[:-1], abs(np.diff(bends, axis=0)))  # a kink keeps its bend
        settled = changes + wobble <= 0.1 * sizes[:-1] + 10 * rounding[:-1]
        vanishing = sizes[:-1] <= 0.2 * sizes[1:]
        doubts = np.where(settled | vanishing, changes + rounding[:-1], np.inf)
        for i in range(1, len(doubts)):  # a long step can miss what a shorter one sees
            apart = np.array([self._largest(slopes[i] - slope, 1) for slope in slopes[:i]])
            doubts[i, (apart > 4 * (doubts[:i] + doubts[i])).any(axis=0)] = np.inf
        return Comparison(least, least > allowed + 4 * np.fmin.reduce(doubts))

    def complex_step(self, differences: Comparison) -> Comparison:
        """Where it disagrees, it counts only if finite differences find as much."""
        x = self.x
        steps = np.minimum(1e-100, 1e-20 * np.where(x == 0, 1, abs(x)).astype(float)).ravel()
        slopes = np.reshape(complex_slopes(self.f, x, steps, self.args)[1], (-1, x.size))
        gap = abs(slopes.T - self.corner[1 : x.size + 1]).max(axis=0)
        failed = ~(gap <= _EXACT * self.size[1] + self.noise[1])
        if (failed & ~(gap < 10 * differences.gap[1])).any():
            raise UnsupportedError("The function is not analytic for complex input.")
        blind = ~differences.failed[1] & (differences.gap[1] > _CONVINCING * self.size[1])
        return Comparison(gap[None], (failed & ~blind)[None])


def _steps(size: float) -> list[float]:
    """Steps for a variable of this size: relative to it, then to 1, and at 0 to any small unit."""
    own = [size * relative for relative in _STEPS if size]
    if size >= 1:
        return own
    if not size:
        return [*_STEPS, *(10.0**-k for k in range(14, 42, 2))]
    return own + [h for h in _STEPS if h > 3 * max(own)]


def check(f: Function, point: ArrayLike, order: int = 2, *, args: Any = ()) -> Report:
    """Compare the direct expansion of f with three other methods, degree by degree.

    They are the directional method, central differences of each degree against the next, and the
    complex step. Differences start from f on plain numbers, so they expose a wrong rule in
    `define`. The report prints as a table, and its ``ok`` says that none refutes the expansion.
    A cell reads "inconclusive" where a method is too inexact to tell. A method that cannot run f
    is left out, with a note.
    """
    subject = _Subject(f, _read_point(point), order, args)
    report = Report({}, [], [], [])

    def enter(method: str, comparison: Comparison, first: int = 0) -> None:
        column = report.differences[method] = {}
        for degree, (gap, failed) in enumerate(zip(*comparison, strict=True), first):
            size = subject.size[degree]
            relative = np.where(np.isfinite(size), gap / np.where(size > 0, size, 1), np.nan)
            failed = failed | ~np.isfinite(size)
            column[degree] = float(relative[failed if failed.any() else ...].max(initial=0))
            if failed.any():
                report.failures.append((method, degree))
            elif not column[degree] <= _CONVINCING:
                report.inconclusive.append((method, degree))

    with np.errstate(all="ignore"):
        try:
            enter("directional", subject.directional())
        except UnsupportedError as error:
            report.notes.append(f"No directional method: {error}")
        differences = subject.differences()
        enter("finite difference", differences)
        try:
            if subject.inside.order:
                enter("complex step", subject.complex_step(differences), first=1)
        except (TypeError, ValueError, np.exceptions.ComplexWarning) as error:
            report.notes.append(f"No complex step: {error}")
    if not np.isfinite(subject.size).all():
        report.notes.append("The function has no finite expansion at this point.")
    return report
