"""Runs functions at the trial points of an iteration, where warnings would mislead."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from mtaylor.errors import BranchWarning, muted
from mtaylor.tracing.recordings.recording import Recording


class QuietRecording(Recording):
    """It keeps back the warnings of kinks and domains, which say nothing about a trial point."""

    _trouble = staticmethod(lambda *_: None)

    def explain(self, x: Any) -> None:
        """Warn as a first derivative at x would have, if the function has any kinks."""
        self(x)
        if self._tapes[0].ties:
            self._tapes[0].explain(x, 1)


@contextlib.contextmanager
def no_warnings() -> Iterator[None]:
    """Keeps back the same warnings for trial points that are run on Taylor numbers."""
    token = muted.set((*muted.get(), BranchWarning))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        muted.reset(token)
