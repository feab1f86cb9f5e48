"""`check`, and the report that it gives."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mtaylor.checks.comparisons import CONVINCING, Comparison, Subject
from mtaylor.checks.first_derivatives import read_finite_point
from mtaylor.checks.slopes import (
    Function,
)
from mtaylor.errors import UnsupportedError


@dataclass(frozen=True)
class Report:
    """What `check` found. Printing it gives a table by degree, and it is true if `ok` is.

    The methods are ``"directional"``, ``"finite difference"`` and ``"complex step"``.

    Attributes
    ----------
    ok : bool
        Whether the expansion is finite, and no method refutes it.
    differences : dict
        ``differences[method][degree]`` is the difference from the direct method, over the largest
        coefficient of that degree.
    failures : list of (str, int)
        The methods and degrees at which that is more than rounding and truncation explain.
    notes : list of str
        Why a method was left out, or that there is no expansion.
    inconclusive : list of (str, int)
        The methods and degrees at which the method is too inexact to confirm or to refute, because
        no step resolves the function or the degree is all rounding noise.

    Examples
    --------
    >>> report = mt.check(np.sin, 1.0)
    >>> report.ok, report.failures, list(report.differences)
    (True, [], ['directional', 'finite difference', 'complex step'])
    """

    differences: dict[str, dict[int, float]]
    failures: list[tuple[str, int]]
    notes: list[str]
    inconclusive: list[tuple[str, int]]

    @property
    def ok(self) -> bool:
        """Whether the expansion is finite, and no method refutes it."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_report, (self.differences, self.failures, self.notes, self.inconclusive)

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


def _restore_report(differences: Any, failures: Any, notes: Any, inconclusive: Any) -> Report:
    return Report(differences, failures, notes, inconclusive)


_restore_report.__module__ = "mtaylor"  # pickles name it, so its place must not change


def check(f: Function, point: ArrayLike, order: int = 2, *, args: Any = ()) -> Report:
    """Compare the direct expansion of a function with three other methods, degree by degree.

    They are the directional method, central differences of each degree against the next, and the
    complex step. Differences start from f on plain numbers, so they expose a wrong rule in
    `define`. A method that cannot run f is left out, with a note.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``, which returns a number or an array.
    point : array_like
        The point to expand about, in plain, finite numbers.
    order : int, optional
        The highest degree to compare.
    args : tuple, optional
        Further arguments of `f`. Anything but a tuple counts as one argument.

    Returns
    -------
    Report
        It prints as a table, in which a cell reads "inconclusive" where a method is too inexact to
        tell. Its ``ok`` says that no method refutes the expansion. It also has
        ``differences[method][degree]``, relative to the degree's largest coefficient; ``failures``
        and ``inconclusive``, lists of ``(method, degree)``; and the ``notes``. The methods are
        ``"directional"``, ``"finite difference"`` and ``"complex step"``.

    Raises
    ------
    TypeError
        If f also depends on Taylor variables from outside.

    Examples
    --------
    >>> mt.check(lambda x: np.exp(x[0] * x[1]), [0.5, 2.0], order=3).ok
    True
    >>> wrong = mt.define(lambda u: np.sin(u), derivative=lambda u, h: -np.cos(u))
    >>> ("finite difference", 1) in mt.check(wrong, 1.0).failures
    True
    """
    subject = Subject(f, read_finite_point(point), order, args)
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
            elif not column[degree] <= CONVINCING:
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
                with warnings.catch_warnings():  # f drops the step if it stores it among floats
                    warnings.simplefilter("error", np.exceptions.ComplexWarning)
                    enter("complex step", subject.complex_step(differences), first=1)
        except (TypeError, ValueError, np.exceptions.ComplexWarning) as error:
            report.notes.append(f"No complex step: {error}")
    if not np.isfinite(subject.size).all():
        report.notes.append("The function has no finite expansion at this point.")
    return report
