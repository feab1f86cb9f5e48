"""The settings of a caller that change what a job computes, and how a worker takes them on.

Some belong to a thread, such as ``np.errstate``. Others belong to a whole process, such as mpmath's
precision, so jobs that disagree about them must not run in one process at the same time.
"""

import contextlib
import contextvars
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mtaylor.errors import muted
from mtaylor.kernel import config
from mtaylor.space import limits

R = TypeVar("R")

_IMPORT = os.urandom(8)  # process numbers alone repeat between machines
_MPMATH_DEFAULTS = 53, False


class _ProcessSettings(NamedTuple):
    """None leaves a worker's own setting as it is."""

    mpmath: tuple[int, bool] | None  # mp.prec and mp.trap_complex
    memory_limit: int | None

    @classmethod
    def current(cls) -> "_ProcessSettings":
        mp = getattr(sys.modules.get("mpmath"), "mp", None)
        is_chosen = limits.memory_limit != limits.default_memory_limit
        return cls(mp and (mp.prec, mp.trap_complex), limits.memory_limit if is_chosen else None)

    def apply(self, undo: contextlib.ExitStack) -> None:
        if self.mpmath and (self.mpmath != _MPMATH_DEFAULTS or "mpmath" in sys.modules):
            mp = importlib.import_module("mpmath").mp
            for name, value in zip(("prec", "trap_complex"), self.mpmath, strict=True):
                undo.callback(setattr, mp, name, getattr(mp, name))
                setattr(mp, name, value)
        if self.memory_limit:
            undo.callback(config.set_memory_limit, config.set_memory_limit(self.memory_limit))


class _Turns:
    """Lets the jobs of one process run together only if they want the same settings."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._changed, self._undo = threading.Condition(), contextlib.ExitStack()
        self._key: object = None
        self._users = 0

    @contextlib.contextmanager
    def take(self, settings: _ProcessSettings, alone: bool) -> Iterator[None]:
        key = object() if alone else settings
        with self._changed:
            self._changed.wait_for(lambda: not self._users or self._key == key)
            if not self._users:
                with contextlib.ExitStack() as undo:
                    settings.apply(undo)
                    self._key, self._undo = key, undo.pop_all()
            self._users += 1
        try:
            yield
        finally:
            with self._changed:
                self._users -= 1
                if not self._users:
                    self._undo.close()
                    self._changed.notify_all()


_turns = _Turns()
if hasattr(os, "register_at_fork"):  # the threads whose turn it was do not exist in the child
    os.register_at_fork(after_in_child=_turns.reset)


class CallerState:
    """The settings that hold where it is made. It can be pickled.

    Jobs that use mpmath must run `alone` in their process: its functions raise the one precision
    while they work, and would put it back under another thread's feet.
    """

    def __init__(self, alone: bool) -> None:
        self._origin, self._alone = (_IMPORT, os.getpid()), alone
        self._process, self._muted = _ProcessSettings.current(), muted.get()
        self._context: contextvars.Context | None = contextvars.copy_context()
        self._numpy: dict[str, Any] = {**np.geterr(), "call": np.geterrcall()}
        special, decimal = sys.modules.get("scipy.special"), sys.modules.get("decimal")
        modes: dict[str, str] = getattr(special, "geterr", dict)()
        self._special = {kind: mode for kind, mode in modes.items() if mode != "ignore"}
        self._decimal = decimal and decimal.getcontext().copy()

    def __getstate__(self) -> dict[str, Any]:
        """A copy cannot reach the caller's handler of ``np.errstate``, so it warns."""
        modes = {k: "warn" if m in ("call", "log") else m for k, m in self._numpy.items()}
        return vars(self) | {"_numpy": modes | {"call": None}, "_context": None}

    @property
    def is_at_home(self) -> bool:
        """Whether this is the caller's process."""
        return self._origin == (_IMPORT, os.getpid())

    def run(self, work: Callable[[], R]) -> R:
        """``work()`` under these settings. The worker's own are put back afterwards."""
        context = contextvars.copy_context() if self._context is None else self._context.copy()
        return context.run(self._run, work)

    def _run(self, work: Callable[[], R]) -> R:
        muted.set(self._muted)
        if self._decimal:
            importlib.import_module("decimal").setcontext(self._decimal.copy())
        with contextlib.ExitStack() as stack:
            if not self.is_at_home:
                stack.enter_context(_turns.take(self._process, self._alone))
            elif self._alone:  # the settings are in force already
                stack.enter_context(_turns.take(_ProcessSettings(None, None), alone=True))
            if self._special:
                special = importlib.import_module("scipy.special")
                stack.enter_context(special.errstate(**self._special))
            stack.enter_context(np.errstate(**self._numpy))
            return work()
