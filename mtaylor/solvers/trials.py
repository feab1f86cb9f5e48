"""Runs functions at the trial points of an iteration, where warnings would mislead."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from mtaylor.errors import BranchWarning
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
