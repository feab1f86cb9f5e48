"""Maps jobs over an optional executor, so that they behave as they would in the caller."""

import contextlib
import itertools
import os
import pickle
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from mtaylor.errors import InputTypeError, UnsupportedError, warn

if TYPE_CHECKING:
    from concurrent.futures import Executor

J = TypeVar("J")
R = TypeVar("R")
Notice = tuple[str, type[Warning]]

_TASKS = 128  # more jobs are grouped, since each task carries a copy of the function
_UNKNOWN_WORKERS = 16  # assumed of an executor that does not tell
_IMPORT = os.urandom(8)  # process numbers alone repeat between machines

# The ids of the executors with a worker that is running this code, or waiting for it.
_occupied: ContextVar[tuple[int, ...]] = ContextVar("occupied", default=())


def count_strips(count: int, width: int, executor: Any, least: int) -> int:
    """How many strips of about `width` at most, but enough to keep all workers equally busy.

    For the workers' sake no strip is made shorter than `least`.
    """
    strips = -(-count // width)
    if executor is None:
        return strips
    workers = getattr(executor, "_max_workers", None) or _UNKNOWN_WORKERS
    return max(strips, min(-(-strips // workers) * workers, count // least))


def cut(count: int, strips: int, tile: int = 16) -> list[slice]:
    """`count` items in strips of whole tiles, and of about equal length."""
    tiles = -(-count // tile)
    strips = min(strips, tiles)
    edges = [min(count, tile * (tiles * i // strips)) for i in range(strips + 1)]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def check_executor(executor: Any) -> None:
    """Refuse an ``executor=`` argument that is neither an executor nor None."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputTypeError(
            "executor must be an instance of concurrent.futures.Executor, such as "
            f"ProcessPoolExecutor() or a Dask client's get_executor(); got {executor!r}."
        )


def map_jobs(
    function: Callable[[J], R],
    jobs: Sequence[J],
    executor: "Executor | None" = None,
    progress: bool = False,
    unit: str = "strip",
) -> Generator[R, None, None]:
    """``function(job)`` for each job, in order. With `progress`, a bar counts them in `unit`.

    Workers run under the caller's ``np.errstate``. Their exceptions reach the caller, and so does
    each distinct warning from another process, once. For processes, `function` must pickle: use
    ``functools.partial`` of a module's function. Closing the iterator cancels waiting jobs.

    A worker runs jobs for its own executor itself, since no other worker may ever come free.
    """
    check_executor(executor)
    with progress_bar(len(jobs), unit, progress) as advance:
        if executor is None or _works_for(executor):
            for job in jobs:
                yield function(job)
                advance(1)
            return
        _check_pickles(function, executor)
        step = max(1, len(jobs) // _TASKS)
        futures, seen = [], set()
        try:
            for first in range(0, len(jobs), step):
                task = _Task(function, jobs[first : first + step], executor)
                futures.append(executor.submit(_perform, task))
            futures.reverse()
            while futures:
                results, notices = futures.pop().result()
                for notice in notices:
                    if notice not in seen:
                        seen.add(notice)
                        warn(*notice)
                yield from results
                advance(len(results))
        finally:
            for future in futures:
                future.cancel()


def _works_for(executor: Any) -> bool:
    """Whether this code runs in a job of `executor`, be it ours or one that the user submitted."""
    threads = getattr(executor, "_threads", None)
    in_pool = isinstance(threads, set) and threading.current_thread() in threads
    return in_pool or id(executor) in _occupied.get()


@contextlib.contextmanager
def progress_bar(total: int, unit: str, shown: bool) -> Iterator[Callable[[int], Any]]:
    """Gives a function that advances the bar by a count, or does nothing unless `shown`."""
    if not shown:
        yield lambda _: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise UnsupportedError(
            'progress=True needs tqdm. Install it with pip install "mtaylor[progress]".'
        ) from None
    with tqdm(total=total, unit=unit) as bar:
        yield bar.update


def _check_pickles(function: Any, executor: Any) -> None:
    from concurrent.futures import ProcessPoolExecutor

    if isinstance(executor, ProcessPoolExecutor):
        try:
            pickle.dumps(function)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputTypeError(
                f"A process pool must pickle the function and its args, and cannot ({error}). "
                "Define the function at the top level of a module, not as a lambda or inside "
                "another function, or use threads or Dask."
            ) from error


class _Task:
    """Some jobs, and the state of the caller that they must run under."""

    def __init__(self, function: Callable[[Any], Any], jobs: Sequence[Any], executor: Any) -> None:
        self.function, self.jobs = function, jobs
        self.occupied = (*_occupied.get(), id(executor))  # a forked worker has the same ids
        self.origin = _IMPORT, os.getpid()
        self.modes: dict[str, Any] = dict(np.geterr())
        self.handler: Any = np.geterrcall()

    def __getstate__(self) -> dict[str, Any]:
        """A copy cannot reach the caller's handler, so it warns."""
        modes = {k: "warn" if m in ("call", "log") else m for k, m in self.modes.items()}
        return vars(self) | {"modes": modes, "handler": None}


def _perform(task: _Task) -> tuple[list[Any], list[Notice]]:
    at_home = task.origin == (_IMPORT, os.getpid())
    listening: Any = contextlib.nullcontext([]) if at_home else _listener.listen()
    token = _occupied.set(task.occupied)
    try:
        with listening as notices, np.errstate(call=task.handler, **task.modes):
            return [task.function(job) for job in task.jobs], notices
    finally:
        _occupied.reset(token)


class _Listener:
    """Collects a worker's warnings by thread. ``catch_warnings`` alone is not safe in threads."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.notices: dict[int, list[Notice]] = {}
        self.restore = contextlib.ExitStack()

    @contextlib.contextmanager
    def listen(self) -> Iterator[list[Notice]]:
        thread = threading.get_ident()
        with self.lock:
            if not self.notices:
                self.restore.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")
                self.show_others, warnings.showwarning = warnings.showwarning, self.show
            self.notices[thread] = []
        try:
            yield self.notices[thread]
        finally:
            with self.lock:
                del self.notices[thread]
                if not self.notices:
                    self.restore.close()

    def show(self, message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        notices = self.notices.get(threading.get_ident())
        if notices is None:
            self.show_others(message, category, *where, **more)
        elif (str(message), category) not in notices:
            notices.append((str(message), category))


_listener = _Listener()
