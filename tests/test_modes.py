"""Every mode gives NumPy's value and shape, the same derivatives and the same kind of warning.

The programs come from `array_programs.py`. The direct method is the reference for derivatives and
warnings. `Case.allowed` states where a mode may differ from it, and why.
"""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from array_programs import Program, programs
from hypothesis import given, settings

import mtaylor as mt
from mtaylor.algebra.number.deferral import pack_from


def terms(t):
    """The value and the derivatives of a Taylor array, by degree."""
    return {0: t.value, 1: t.gradient()} | ({2: t.hessian()} if t.order > 1 else {})


def expanded(case, order, **options):
    return terms(mt.expand(case.f, case.x, order, **options))


def batched(case):
    return terms(mt.expand(case.f, [case.other, case.x, case.other, case.x], 2, batch=True)[1])


def generated(case, order):
    module = {}
    exec(mt.source(case.f, case.x, order=order), module)
    return {order: module["derivative"](case.x)}


class Mode(NamedTuple):
    """``run(case)`` gives the derivatives of a `Case` by degree, up to `order`."""

    order: int
    run: Callable
    mixes_terms: bool = False  # errors and NaN spread over all the terms of a degree


def packed(mode):
    """The mode with small arrays packed, as otherwise only large ones are."""

    def run(case):
        previous = pack_from(1)
        try:
            return mode.run(case)
        finally:
            pack_from(previous)

    return mode._replace(run=run)


MODES = {
    "direct": Mode(2, lambda c: expanded(c, 2)),
    "direct, order 1": Mode(1, lambda c: expanded(c, 1)),
    "directional": Mode(2, lambda c: expanded(c, 2, method="directional"), mixes_terms=True),
    "batch": Mode(2, batched),
    "recorded value": Mode(0, lambda c: {0: c.recording(c.x)}),
    "reverse sweeps": Mode(1, lambda c: {1: c.recording.jacobian(c.x, mode="reverse")}),
    "forward sweeps": Mode(1, lambda c: {1: c.recording.jacobian(c.x, mode="forward")}),
    "recorded Hessian": Mode(2, lambda c: {2: c.recording.hessian(c.x)}),
    "recorded expansion": Mode(2, lambda c: terms(c.recording.expand(c.x, 2))),
    "source of the gradient": Mode(1, lambda c: generated(c, 1)),
    "source of the Hessian": Mode(2, lambda c: generated(c, 2)),
}
MODES |= {f"packed {name}": packed(MODES[name]) for name in ("direct", "directional", "batch")}

ROUNDING = 1e-11  # the relative error that is put into each operand to find the tolerances
UNDERFLOW = 1e-312  # and the absolute one


class Outcome(NamedTuple):
    terms: dict  # empty if a matrix was refused as singular
    warned: set  # of "domain", "branch" and "accuracy"


def kind_of(warning):
    if warning.category is mt.directional.AccuracyWarning:
        return "accuracy"
    assert issubclass(warning.category, RuntimeWarning), warning
    # Generated source has no mtaylor to take categories from.
    is_tie = warning.category is mt.BranchWarning or "Values tie" in str(warning.message)
    return "branch" if is_tie else "domain"


def observe(run, *args):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = {degree: np.asarray(part) for degree, part in run(*args).items()}
        except np.linalg.LinAlgError:
            return Outcome({}, {"domain"})
    return Outcome(found, {kind_of(warning) for warning in caught})


def expansion(f, x, order=2):
    return observe(lambda: terms(mt.expand(f, x, order)))


def with_errors(seed, value=ROUNDING, slopes=ROUNDING, absolute=0.0):
    """A function that puts errors into each coefficient of an operand, as rounding does."""
    rng = np.random.default_rng(seed)

    def read(t, compound=False):
        if not isinstance(t, mt.Taylor):
            return t
        exact, degrees = t.coefficients, t.space.exponents.sum(axis=1)
        sizes = size_of(exact)
        with np.errstate(all="ignore"):
            if compound and value:  # terms cancel inside, so a small one is as wrong as the largest
                v, g, h = (sizes[..., degrees == degree].max() for degree in range(3))
                sizes = np.array([v, g, max(h, g / v * g if v else 0)])[degrees]
                if absolute and v:  # a norm of tiny entries has squares that underflow
                    sizes = sizes * (1 + min(absolute / v / v, 1) / ROUNDING)
            errors = sizes * np.where(degrees, slopes, value) + absolute
            errors = errors * rng.uniform(0.3, 1, exact.shape)
        errors = np.where(np.isfinite(errors), errors, 0) * rng.choice([-1, 1], exact.shape)
        if np.iscomplexobj(exact):
            errors = errors * np.exp(1j * rng.uniform(0.3, 1.2, exact.shape))
        moves = errors[..., 1:].any(axis=-1)  # a constant must stay one
        moved = t + mt.Taylor.from_coefficients(t.space, errors)
        return np.where(moves, moved, t + errors[..., 0] if value else t)

    return read


def distance(a, b):
    """|a - b|, which is 0 for equal infinities and for two NaN."""
    with np.errstate(all="ignore"):
        return np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0, abs(a - b))


def size_of(numbers):
    return np.where(np.isfinite(numbers), abs(numbers), 0)


def is_close(a, b):
    with np.errstate(all="ignore"):
        return (distance(a, b) <= 1e-13 * size_of(b)).all()


def over_degree(reduce, part, degree):
    return reduce(part, axis=tuple(range(-degree, 0)), keepdims=True)


class Case:
    """One program, and what it must give in every mode."""

    def __init__(self, program):
        self.program, self.f, self.x = program, program.function(), np.array(program.point)
        self.floats = observe(lambda: {0: self.f(self.x.copy())})
        self.value = self.floats.terms[0]
        self.direct = {order: expansion(self.f, self.x, order) for order in (1, 2)}
        self.direct[0] = self.floats

    def fits(self, outcome):
        return bool(outcome.terms) and outcome.terms[0].shape == self.value.shape

    @functools.cached_property
    def other(self):
        """A point that may take other branches, but adds no warning to a batch."""
        for point in np.array([[-0.9, 0.6, 1.7], [1.9, 0.8, 0.35]]):
            with contextlib.suppress(ValueError, IndexError):  # a mask may select other entries
                found = expansion(self.f, point)
                if self.fits(found) and not found.warned:
                    return point
        return self.x

    @functools.cached_property
    def recording(self):
        return mt.trace(self.f, self.other)

    @functools.cached_property
    def tolerances(self):
        """How far rounding can move each term. Modes round differently, and cancellation or
        underflow magnifies that, so we measure it: the program runs with errors in each operand.
        """
        exact = self.direct[2].terms
        found = {degree: ROUNDING * size_of(part) + UNDERFLOW for degree, part in exact.items()}
        for seed, absolute in enumerate([0.0, 0.0, 0.0, UNDERFLOW, UNDERFLOW]):
            with contextlib.suppress(ValueError, IndexError):
                noisy = expansion(
                    self.program.function(with_errors(seed, absolute=absolute)), self.x
                )
                for degree in found if self.fits(noisy) else ():
                    change = distance(noisy.terms[degree], exact[degree])
                    found[degree] = np.fmax(found[degree], change)
        return found

    @functools.cached_property
    def touched(self):
        """The kinds of warning for which some step gives cause, whether or not the result shows it.

        The direct method sees that x - x is constant and that ``abs(x * x)`` is smooth. With
        errors in the slopes it no longer does, and another mode need not either.
        """
        noisy = expansion(self.program.function(with_errors(0, value=0.0, slopes=1e-3)), self.x)
        infinite = set() if np.isfinite(self.value).all() else {"domain"}
        return noisy.warned | self.direct[2].warned | self.floats.warned | infinite

    def excuses(self, mode, kind):
        """Whether a mode has cause for a warning that the direct method does not give."""
        if kind == "branch" and mode.mixes_terms and np.ptp(np.frexp(self.x)[1]) > 20:
            return True  # along one line, a tiny step of a large variable is a long one of a small
        if kind == "branch" and "domain" in self.floats.warned:
            return True  # two infinities that a division by zero has made are equal
        if kind == "domain" and re.search("vals|pinv", self.program.source()):
            return True  # recordings have no formula at repeated eigenvalues, as the manual says
        return kind == "accuracy" or kind in self.touched

    def check(self, mode):
        got = observe(mode.run, self)
        assert tuple(self.x) == self.program.point, "It has changed the caller's point."
        expected = self.direct[mode.order]
        for kind in got.warned - expected.warned:
            assert self.excuses(mode, kind), f"It gives a needless {kind} warning."
        if not got.terms or not expected.terms or not self.direct[2].terms:
            return
        for degree, part in got.terms.items():
            assert part.shape == self.value.shape + (3,) * degree, f"The shape is {part.shape}."
            right = expected.terms[degree] if degree else self.value
            if got.warned >= expected.warned and is_close(part, right):
                continue
            with np.errstate(all="ignore"):
                wrong = ~self.allowed(mode, degree, part, right, got.warned, expected.warned)
            assert not wrong.any(), (
                f"Degree {degree} is wrong at {np.argwhere(wrong)[0]}: {part[wrong][0]} with "
                f"warnings {got.warned}, against {right[wrong][0]} with {expected.warned}."
            )

    def allowed(self, mode, degree, got, right, warned, should_warn):
        """Where the terms of one degree are acceptable."""
        tolerance, missing = self.tolerances[degree], ~np.isfinite(right)
        if mode.mixes_terms:
            tolerance = over_degree(np.max, tolerance, degree)
            missing = over_degree(np.any, missing, degree)
        same = distance(got, right) <= tolerance
        if not degree:
            # Whether an overflow ends as inf or as inf - inf depends on the order of the terms.
            overflows = "domain" in self.floats.warned or "np.inf" not in self.program.source()
            return same | (~np.isfinite(got) & missing & overflows)
        if "accuracy" in warned or ("branch" in warned and "branch" in self.touched):
            return np.True_  # each mode may take its own side of a tie, if it says so
        # A term may be NaN or infinite with a warning, for which `check` has found a cause. It
        # needs none if the direct method gives none, as when a NaN is merely passed on.
        may_be_lost = ("domain" in warned) | (missing & ("domain" not in should_warn))
        # A mode may know better than the direct method, as when the result does not use the
        # entry that ties or has no expansion. The points around must then bear it out.
        doubted = ~np.isfinite(right) | ("branch" in should_warn)
        if (doubted & np.isfinite(got)).any():
            same = (same | ~np.isfinite(right)) & (~doubted | self.borne_out(degree, got))
        # inf + x has no slope to get wrong: both 0 and 1 are fair. A NaN may have NaN slopes.
        value = self.value.reshape(self.value.shape + (1,) * degree)
        return np.where(np.isfinite(got), same, may_be_lost | np.isnan(value)) | np.isinf(value)

    def borne_out(self, degree, got):
        """Where the derivatives on every side tend to `got`, as far as they can be found."""
        agrees = np.ones(got.shape, bool)
        for pair in self.neighbours:
            far, near = (distance(case.direct[2].terms[degree], got) for case in pair)
            tends = (near <= far / 2) | ~np.isfinite(far) | ~np.isfinite(near)
            agrees &= tends if tends.all() else tends | (near <= pair[1].tolerances[degree])
        return agrees

    @functools.cached_property
    def neighbours(self):
        """Pairs of cases, further from the point and nearer to it, in several directions."""
        pairs = []
        for direction in [(1, 0.6, 0.3), (-1, -0.6, -0.3), (-0.4, 1, -0.7), (0.4, -1, 0.7)]:
            step = np.where(self.x == 0, 1, abs(self.x)) * direction
            points = (tuple(self.x + size * step) for size in (1e-5, 1e-7))
            with contextlib.suppress(ValueError, IndexError, KeyError):
                pair = [Case(self.program._replace(point=point)) for point in points]
                if all(self.fits(case.direct[2]) for case in pair):
                    pairs.append(pair)
        return pairs


def compare(program, modes=MODES):
    case = Case(program)
    for name, mode in modes.items():
        try:
            case.check(mode)
        except Exception as error:
            if isinstance(error, TypeError) and "source" in name and "pinv" in str(error):
                continue  # a stated limit
            summary = str(error).partition("\n")[0]
            raise AssertionError(
                f"Mode {name!r} fails. {type(error).__name__}: {summary}\n{program!r}"
                f"other = np.array({case.other.tolist()})"
            ) from error


@settings(max_examples=2 * settings.default.max_examples)
@given(programs())
def test_all_modes_agree(program):
    compare(program)


def silent(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return expanded(case, 2)


def noisy(case):
    warnings.warn("A tie.", mt.BranchWarning, stacklevel=1)
    return expanded(case, 2)


SMOOTH = Program(("v = 1e-200 * np.exp(«x»)", "return «v»[::-1]"), (0.7, 1.3, -0.4))
KINK = Program(("v = abs(«x»)", "return «v»"), (0.0, 1.3, -0.4))
ROOT = Program(("v = np.sqrt(«x»)", "return «v»"), (0.0, 1.3, 0.4))


@pytest.mark.parametrize(
    ("program", "run", "message"),
    [
        (SMOOTH, lambda c: {0: expanded(c, 2)[0][::-1]}, "Degree 0 is wrong"),
        (SMOOTH, lambda c: {1: expanded(c, 2)[1][None]}, "The shape is"),
        (SMOOTH, lambda c: {2: expanded(c, 2)[2] * (1 + 1e-8)}, "Degree 2 is wrong"),
        (SMOOTH, lambda c: {1: expanded(c, 2)[1] * np.nan}, "Degree 1 is wrong"),
        (SMOOTH, noisy, "needless branch warning"),
        (KINK, silent, "Degree 1 is wrong"),
        (ROOT, silent, "Degree 1 is wrong"),
        (ROOT, lambda c: {1: np.nan_to_num(silent(c)[1], posinf=0)}, "Degree 1 is wrong"),
    ],
)
def test_a_planted_fault_is_found(program, run, message):
    compare(program)
    with pytest.raises(AssertionError, match=message):
        compare(program, {"planted": Mode(2, run)})


def test_a_wrong_rule_in_one_mode_is_found_and_shown_as_source(monkeypatch):
    generate = mt.source
    monkeypatch.setattr(mt, "source", lambda *a, **k: generate(*a, **k).replace("exp(", "expm1("))
    with pytest.raises(AssertionError, match="source of the gradient") as failure:
        compare(SMOOTH)
    names = {}
    exec(str(failure.value).split("\n", 1)[1], names)
    assert names["f"](names["point"]).tolist() == (1e-200 * np.exp([-0.4, 1.3, 0.7])).tolist()
