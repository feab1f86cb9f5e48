"""Recordings for the trial points of an iteration, and the arguments that all solvers share."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from mtaylor.algebra.numeric import Numeric
from mtaylor.algebra.seeding import read_point
from mtaylor.errors import BranchWarning, InputError, InputTypeError, UnsupportedError
from mtaylor.tracing.recording import Recording

_on_trial = ContextVar("at a trial point", default=False)


class QuietRecording(Recording):
    """It keeps back the warnings of kinks and domains, which say nothing about a trial point."""

    _trouble = staticmethod(lambda *_: None)

    def explain(self, x: Any) -> None:
        """Warn as a first derivative at x would have, if the function has any kinks."""
        self(x)
        if self._tapes[0].ties:
            self._tapes[0].explain(x, 1)


class _OnTrial(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _on_trial.get() and issubclass(category, BranchWarning)


class _TrialWarning(Warning, metaclass=_OnTrial):
    """A filter for it matches only inside `no_warnings`, so other threads keep their warnings."""


@contextlib.contextmanager
def no_warnings() -> Iterator[None]:
    """Keeps back the same warnings for trial points that are run on Taylor numbers."""
    if not warnings.filters or warnings.filters[0][2] is not _TrialWarning:
        warnings.simplefilter("ignore", _TrialWarning)
    token = _on_trial.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _on_trial.reset(token)


def require_function(f: Any, name: str) -> None:
    if not callable(f):
        raise InputTypeError(f"{name} must be a function; got {f!r}.")


def require_float64(x: Any, what: str) -> None:
    if x.dtype != np.float64:
        raise UnsupportedError(
            f"{what} has dtype {x.dtype}, but the solvers work in float64. Convert it, and split "
            "complex numbers into their real and imaginary parts."
        )


def read_start(x0: Any, solver: str) -> Any:
    """A first guess of plain, finite numbers."""
    start = read_point(x0)
    if isinstance(start, Numeric):
        raise no_derivatives(solver)
    require_float64(start, "x0")
    if not np.isfinite(start).all():
        raise InputError(f"x0 must be finite; got {x0!r}.")
    return start


def no_derivatives(solver: str) -> UnsupportedError:
    return UnsupportedError(
        f"mt.{solver} works on plain numbers, so it would drop the derivatives that x0, args or "
        "the function carry. Use mt.implicit to differentiate a solution."
    )


def merged_options(options: dict[str, Any]) -> dict[str, Any]:
    """Bare keywords together with those in SciPy's ``options=``."""
    bare = dict(options)
    inner = bare.pop("options", None) or {}
    if not isinstance(inner, dict):
        raise InputTypeError(f"options must be a dict; got {inner!r}.")
    if twice := sorted(bare.keys() & inner.keys()):
        raise InputError(f"{twice[0]} is given both as a keyword and in options. Give it once.")
    if given := sorted(bare.keys() & {"jac", "hess", "hessp"}):
        raise InputError(f"The derivatives come from the function itself. Leave out {given[0]}=.")
    return bare | inner
