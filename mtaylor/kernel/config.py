"""Which kernel is in use, on how many threads, and within what memory."""

import importlib
import os
import warnings
from typing import Any

import numpy as np

from mtaylor.errors import InputError
from mtaylor.kernel import numpy_kernel
from mtaylor.space import limits
from mtaylor.space.limits import from_environment, whole_number
from mtaylor.space.resources import usable_cores

_choice = os.environ.get("MTAYLOR_KERNEL", "").strip().lower()

extension: Any = None
"""The compiled module, if it was built."""
try:
    extension = importlib.import_module("mtaylor.kernel._core")
except ImportError as error:
    if _choice != "numpy":
        warnings.warn(
            f"mtaylor is on its slow path, the NumPy kernel: the compiled one did not load "
            f"({error}). Install a C++17 compiler and reinstall mtaylor, or set "
            "MTAYLOR_KERNEL=numpy to accept this.",
            RuntimeWarning,
            stacklevel=1,
        )

_sets = extension.instruction_sets() if extension else []
if _choice not in ("", "numpy", *_sets):
    raise InputError(f"MTAYLOR_KERNEL is {_choice!r}; here it can be one of {['numpy', *_sets]}.")
_instructions = _choice or (_sets[0] if _sets else "numpy")

default: Any = numpy_kernel if _instructions == "numpy" else extension
"""The kernel for float64 and complex128."""
if default is extension:
    extension.use_instructions(_instructions)


def _default_threads() -> int:
    shared = os.environ.get("OMP_NUM_THREADS", "").strip()
    fallback = int(shared) if shared.isdecimal() and int(shared) else min(usable_cores(), 16)
    return from_environment("MTAYLOR_NUM_THREADS") or fallback


_threads = _default_threads()


def _configure() -> None:
    if extension:
        extension.configure(min(_threads, 1024), min(limits.memory_limit, 1e17))


_configure()


def set_num_threads(count: int) -> int:
    """Let large operations use up to `count` threads, and return the previous number.

    Results do not depend on it. The default is ``MTAYLOR_NUM_THREADS``, else
    ``OMP_NUM_THREADS``, else the number of cores up to 16. A CPU quota, as of a container, counts
    as that many cores.

    Parameters
    ----------
    count : int
        The most threads to use, 1 or more.

    Returns
    -------
    int
        The number that held before.

    Notes
    -----
    Threads start with the first large operation, and anew after a ``fork``. One product or function
    uses them only from about a million multiply-adds; arrays and batches of smaller ones are shared
    among threads too.

    Examples
    --------
    >>> previous = mt.set_num_threads(1)
    >>> mt.set_num_threads(previous)
    1
    """
    global _threads
    previous, _threads = _threads, whole_number(count, "The number of threads", 1)
    _configure()
    return previous


def set_memory_limit(nbytes: int | float) -> int:
    """Set the bytes that one space, table or array may need, and return the previous limit.

    The default is ``MTAYLOR_MEMORY_LIMIT``, else half of the memory that the process may use: the
    machine's, or less in a container, in a scheduler's job or under ``ulimit -v``. Whatever would
    need more raises `SizeError` before it is made.

    Parameters
    ----------
    nbytes : int or float
        The limit in bytes, 1 or more.

    Returns
    -------
    int
        The limit that held before.

    Examples
    --------
    >>> previous = mt.set_memory_limit(1e9)
    >>> mt.set_memory_limit(previous)
    1000000000
    """
    if isinstance(nbytes, float) and np.isfinite(nbytes):
        nbytes = int(nbytes)
    previous = limits.memory_limit
    limits.memory_limit = whole_number(nbytes, "The memory limit in bytes", 1)
    _configure()
    return previous


def show_config() -> None:
    """Print the kernel in use, its instruction set, the threads and the memory limit.

    Examples
    --------
    >>> mt.show_config()  # doctest: +ELLIPSIS
    kernel: ...
    memory limit: ... GiB
    NumPy: ...
    """
    if default is extension:
        print(f"kernel: compiled\ninstructions: {_instructions}\nthreads: {_threads}")
    else:
        print("kernel: numpy (the slow path)")
    print(f"memory limit: {limits.memory_limit / 2**30:.1f} GiB\nNumPy: {np.__version__}")
