"""Maps jobs over an optional executor, so that they behave as they would in the caller."""

import contextlib
import functools
import itertools
import pickle
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

from mtaylor.algebra.calls.caller_state import CallerState
from mtaylor.errors import InputTypeError, UnsupportedError, collected, warn
from mtaylor.space.resources import usable_cores

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

J = TypeVar("J")
R = TypeVar("R")
Notice = tuple[str, type[Warning]]

_TASKS = 128  # more jobs are grouped, since each task carries a copy of the function
_REMOTE_WORKERS = 16  # executors do not tell how many they have
_PATIENCE = 0.05  # seconds that a thread waits for a pool of threads to start its jobs
_count_cores = functools.cache(usable_cores)

# The ids of the executors with a worker that is running this code, or waiting for it.
_occupied: ContextVar[tuple[int, ...]] = ContextVar("occupied", default=())


def count_strips(count: int, width: int, executor: Any, least: int) -> int:
    """How many strips of about `width` at most, but enough to keep all workers equally busy.

    For the workers' sake no strip is made shorter than `least`.
    """
    strips = -(-count // width)
    if executor is None:
        return strips
    from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

    is_local = isinstance(executor, ProcessPoolExecutor | ThreadPoolExecutor)
    workers = 2 * _count_cores() if is_local else _REMOTE_WORKERS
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
    alone: bool = False,
) -> Generator[R, None, None]:
    """``function(job)`` for each job, in order. With `progress`, a bar counts them in `unit`.

    Workers run under the `CallerState`. Their exceptions reach the caller, and so does each
    distinct warning from another process, once. For processes, `function` must pickle: use
    ``functools.partial`` of a module's function. Closing the iterator cancels waiting jobs. With
    `alone`, no two jobs run in one process at the same time.

    A worker runs jobs for its own executor itself, since no other worker may ever come free.
    """
    check_executor(executor)
    with progress_bar(len(jobs), unit, progress) as advance:
        if executor is None or id(executor) in _occupied.get() or (alone and _is_threads(executor)):
            for job in jobs:
                yield function(job)
                advance(1)
            return
        _check_pickles(function, executor)
        step = max(1, len(jobs) // _TASKS)
        pending: deque[tuple[Future[Any], _Task]] = deque()
        seen = set()
        state = CallerState(alone)
        try:
            for first in range(0, len(jobs), step):
                task = _Task(function, jobs[first : first + step], state, executor)
                pending.append((executor.submit(_perform, task), task))
            is_stuck = _may_wait_for_itself(executor, pending[0][0]) if pending else False
            while pending:
                future, task = pending.popleft()
                taken_back = is_stuck and future.cancel()
                results, notices = _perform(task) if taken_back else future.result()
                for notice in notices:
                    if notice not in seen:
                        seen.add(notice)
                        warn(*notice)
                yield from results
                advance(len(results))
        finally:
            for future, _ in pending:
                future.cancel()


def _is_threads(executor: Any) -> bool:
    from concurrent.futures import ThreadPoolExecutor

    return isinstance(executor, ThreadPoolExecutor)


def _may_wait_for_itself(executor: Any, first: "Future[Any]") -> bool:
    """Whether this may be a thread of the pool, in a job of the user's, with no other one free."""
    from concurrent.futures import wait

    in_main = threading.current_thread() is threading.main_thread()
    if in_main or not _is_threads(executor):
        return False
    return not (wait([first], _PATIENCE).done or first.running())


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

    def __init__(
        self, function: Callable[[Any], Any], jobs: Sequence[Any], state: CallerState, executor: Any
    ) -> None:
        self.function, self.jobs, self.state = function, jobs, state
        self.occupied = (*_occupied.get(), id(executor))  # a forked worker has the same ids


def _perform(task: _Task) -> tuple[list[Any], list[Notice]]:
    def work() -> tuple[list[Any], list[Notice]]:
        listening: Any = contextlib.nullcontext([]) if task.state.is_at_home else _listen()
        _occupied.set(task.occupied)  # in a context that ends with the task
        with listening as notices:
            return [task.function(job) for job in task.jobs], notices

    return task.state.run(work)


class _SharedRecord:
    """One ``catch_warnings`` for all threads of a worker, since several would undo each other."""

    def __init__(self) -> None:
        self._lock, self._users, self._stack = threading.Lock(), 0, contextlib.ExitStack()
        self._record: list[warnings.WarningMessage] = []

    def __enter__(self) -> list[warnings.WarningMessage]:
        with self._lock:
            if not self._users:
                self._record = self._stack.enter_context(warnings.catch_warnings(record=True))
                warnings.simplefilter("always")
            self._users += 1
            return self._record

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


_shared_record = _SharedRecord()


@contextlib.contextmanager
def _listen() -> Iterator[list[Notice]]:
    """Gives a list that afterwards holds the warnings of a task in another process.

    Our own are those of this very task. Python does not tell which thread gave any other warning,
    so in a worker with several threads, each task that was running reports it.
    """
    notices: list[Notice] = []
    token = collected.set(notices)
    try:
        with _shared_record as record:
            first = len(record)
            yield notices
            notices += [(str(w.message), w.category) for w in record[first:]]
        notices[:] = dict.fromkeys(notices)
    finally:
        collected.reset(token)
