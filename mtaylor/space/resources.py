"""The cores and the memory that this process may use, which may be less than the machine has.

Containers, systemd and job schedulers confine a process by Linux control groups (cgroups). These
form a tree, and a limit on any group above the process's own holds for it too. Version 2 has one
tree, and version 1 has one for each resource.
"""

import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator

_UNKNOWN_MEMORY = 16 * 2**30


def _text(path: str) -> str:
    """What a file holds, or nothing if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""


def _numbers(folder: str, *names: str) -> list[int]:
    """The positive numbers in some files. "max" and -1, which mean no limit, are left out."""
    words = (word for name in names for word in _text(f"{folder}/{name}").split())
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _unescaped(path: str) -> str:
    """The table of mounts writes a space as a backslash and three octal digits."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _groups(controller: str, proc: str) -> Iterator[str]:
    """The folders of the process's cgroups for "cpu" or "memory", and of all groups above them."""
    own = {}
    for line in _text(f"{proc}/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = path
    for line in _text(f"{proc}/mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if len(mount) < 5 or len(system) < 2 or system[0] not in own:
            continue
        if system[0] == "cgroup" and controller not in system[-1].split(","):
            continue
        # A container may be shown only its own part of the tree.
        shown, folder = _unescaped(mount[3]).rstrip("/") + "/", _unescaped(mount[4])
        yield folder
        path = own[system[0]] + "/"
        if path.startswith(shown) and "/../" not in path:
            for name in filter(None, path.removeprefix(shown).split("/")):
                folder += f"/{name}"
                yield folder


def usable_cores(proc: str = "/proc/self") -> int:
    """The cores that the process may run on, or its CPU quota rounded up if that is less."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for folder in _groups("cpu", proc):
        times = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(times) == 2:  # a quota and its period
            counts.append(math.ceil(times[0] / times[1]))
    return min(filter(None, counts), default=1)


def _left_by_ulimit(proc: str) -> Iterator[int]:
    """What ``ulimit -v`` and ``ulimit -d`` leave. Loaded libraries take much of the first."""
    if sys.platform == "win32":
        return
    try:
        import resource
    except ImportError:  # as in a browser
        return
    status = _text(f"{proc}/status")
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY and limit > 0:
            used = re.search(rf"^{field}:\s*(\d+) kB", status, re.MULTILINE)
            yield max(limit - 1024 * int(used[1] if used else 0), 2**20)


def usable_memory(proc: str = "/proc/self") -> int:
    """The bytes of the machine's memory, or the tightest limit on the process if that is less."""
    physical = 0
    with contextlib.suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    sizes = [physical if physical > 0 else _UNKNOWN_MEMORY, *_left_by_ulimit(proc)]
    for folder in _groups("memory", proc):
        sizes += _numbers(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
    return min(sizes)
