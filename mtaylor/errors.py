"""Exceptions and warnings. Pickles name them, so they must keep their places."""

import itertools
import os
import sys
import traceback
import warnings
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep

muted: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())
"""The categories that `warn` keeps quiet about. Unlike a warning filter, it is safe in threads."""

collected: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("kept", default=None)
"""In a worker process: the list that takes the warnings, for the caller to give."""

doubts: ContextVar[list[Any] | None] = ContextVar("doubts", default=None)
"""While a user's function runs: our refusals, and the labels and units that operands have lost."""


class MTaylorError(Exception):
    """The base of every error that mtaylor raises.

    Each error also derives from the built-in type that fits it, such as `ValueError`.

    Examples
    --------
    >>> try:
    ...     mt.variables([1.0, 2.0], order=-1)
    ... except mt.MTaylorError as error:
    ...     print(isinstance(error, ValueError))
    True
    """

    def __reduce__(self) -> tuple[Any, ...]:
        """An error whose class is private to another module is stored as its nearest base."""
        bases = type(self).__mro__
        kept = (c for c in bases if c.__module__ == __name__ or c.__module__[:8] != "mtaylor.")
        return next(kept), *super().__reduce__()[1:]


class InputError(MTaylorError, ValueError):
    """An argument has the right type but cannot be used."""


class InputTypeError(MTaylorError, TypeError, ValueError):
    """An argument is not the kind of thing that is needed, such as a fractional order."""


class UnsupportedError(MTaylorError, TypeError):
    """An operation has no rule, or would drop derivatives."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if (noted := doubts.get()) is not None:
            noted.append(self)  # the user's function may catch it


class RecordedValue(UnsupportedError):
    """A recorded value met a number with other derivatives."""

    def __init__(self, graph: Any) -> None:
        super().__init__(
            "A value that mt.trace is recording cannot be combined with a Taylor number or with "
            "a value of another recording. Make that one part of the point, or use mt.expand in "
            "place of mt.trace. Inside a recorded function, use mt.derivative, mt.gradient or "
            "mt.hessian in place of mt.expand and mt.variables."
        )
        self.graph = graph

    def __reduce__(self) -> tuple[Any, ...]:
        return UnsupportedError, self.args


class OrderError(MTaylorError, ValueError, IndexError):
    """A term past the known order was asked for.

    Such a term is unknown, not zero. Expand to a higher order, or raise the variable's cap.

    Examples
    --------
    >>> try:
    ...     mt.variables(0.0, 2).derivative(3)
    ... except mt.OrderError:
    ...     print("not known")
    not known
    """


class LoweredOrderError(OrderError):
    """`cancel` has left too few terms. A driver that chose the order then tries a higher one."""

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderError, self.args


class DomainError(MTaylorError, FloatingPointError, ValueError):
    """No expansion exists at a point, and ``np.errstate`` says ``"raise"``.

    `cancel` raises it too, whatever that setting is, if a singularity is not removable.

    Examples
    --------
    >>> try:
    ...     with np.errstate(all="raise"):
    ...         mt.gradient(np.sqrt, 0.0)
    ... except mt.DomainError:
    ...     print("no slope")
    no slope
    """


class SizeError(MTaylorError, MemoryError):
    """A space or an array would not fit in the memory limit.

    Lower the order, cap some variables, or raise the limit with `set_memory_limit`.

    Examples
    --------
    >>> try:
    ...     mt.Space(100, 100)
    ... except mt.SizeError:
    ...     print("too large")
    too large
    """


class LinAlgError(MTaylorError, np.linalg.LinAlgError):
    """A matrix has the wrong shape, or cannot be factored."""


class DomainWarning(RuntimeWarning):
    """No expansion exists at a point: the missing coefficients are NaN or infinite.

    ``np.errstate`` governs it: ``"ignore"`` silences it, and ``"raise"`` gives a `DomainError`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     slope = mt.gradient(np.sqrt, 0.0)
    >>> caught[0].category.__name__
    'DomainWarning'
    """


class BranchWarning(RuntimeWarning):
    """Values tie at a branch, so the result holds on one side of the point only.

    A tie is a comparison of equal values whose polynomials differ. Move the point off the branch,
    or filter the warning if one side is what you want.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     slope = mt.gradient(np.abs, 0.0)
    >>> caught[0].category.__name__
    'BranchWarning'
    """


_Line = tuple[str, int, dict[str, Any]]  # a file, a line and its globals
_caller: ContextVar[_Line | None] = ContextVar("caller", default=None)


def _find_caller() -> _Line:
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno, frame.f_globals


def remember_caller() -> None:
    """Make later warnings in this context point at the line that they would point at now."""
    _caller.set(_find_caller())


def caller_may_catch() -> bool:
    """Whether the nearest functions outside this package have a ``try``, or may have one."""
    frames = (frame.f_code for frame, _ in traceback.walk_stack(sys._getframe()))
    outside = itertools.dropwhile(lambda code: code.co_filename.startswith(_PACKAGE), frames)
    nearest = itertools.takewhile(lambda code: not code.co_filename.startswith(_PACKAGE), outside)
    return any(getattr(code, "co_exceptiontable", True) for code in nearest)  # from Python 3.11


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the nearest line outside this package."""
    if issubclass(category, muted.get()):
        return
    if (notices := collected.get()) is not None:
        notices.append((message, category))
        return
    file, line, scope = _caller.get() or _find_caller()
    registry = scope.setdefault("__warningregistry__", {})
    module = scope.get("__name__", "<string>")
    warnings.warn_explicit(message, category, file, line, module, registry)


def report_domain(
    message: str, kind: Literal["invalid", "divide", "over", "under"] = "invalid"
) -> None:
    """Warn, raise or keep silent, as ``np.errstate`` says for that kind of fault."""
    mode = np.geterr()[kind]
    if mode == "raise":
        raise DomainError(message)
    if mode != "ignore":
        warn(message, DomainWarning)
