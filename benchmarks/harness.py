"""Side-by-side timing, agreement checks and Markdown tables. Import it before NumPy."""

import os
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "MTAYLOR_NUM_THREADS"):
    os.environ[_name] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"


def keep_to_one_core() -> None:
    """Call this before JAX computes: XLA uses every core that it finds, whatever its flags say."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def race(entrants: Mapping[str, Callable[[], Any]], rounds: int = 15) -> dict[str, float]:
    """The best seconds for one call of each. They take turns, so noise meets them alike."""
    repeats, best = {}, {}
    for name, run in entrants.items():
        run()
        best[name] = seconds(run)
        repeats[name] = max(1, int(0.005 / best[name]))
    for _ in range(max(2, min(rounds, int(6 / sum(best.values()))))):
        for name, run in entrants.items():
            best[name] = min(best[name], seconds(run, repeats[name]))
    return best


def seconds(run: Callable[[], Any], repeats: int = 1) -> float:
    """The mean time of `repeats` calls."""
    start = time.perf_counter()
    for _ in range(repeats):
        run()
    return (time.perf_counter() - start) / repeats


def agree(ours: Any, theirs: Any, what: str, tolerance: float = 1e-9) -> None:
    """Stop unless the arrays agree, relative to the largest entry."""
    import numpy as np

    ours, theirs = np.asarray(ours), np.asarray(theirs)
    error = np.max(np.abs(ours - theirs)) / np.max(np.abs(theirs))
    if ours.shape != theirs.shape or not error <= tolerance:
        raise SystemExit(f"{what}: the answers differ by {error:.1e}")


def duration(time_: float | None) -> str:
    """Three digits and a unit."""
    if time_ is None:
        return "cannot run"
    scale, unit = (1e6, "µs") if time_ < 9.995e-4 else (1e3, "ms") if time_ < 0.9995 else (1, "s")
    return f"{time_ * scale:.3g} {unit}"


def header(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def summary(ratios: Iterable[float], label: str = "Ratios") -> None:
    """Print the lowest ratio and the geometric mean."""
    ratios = list(ratios)
    lowest, mean = min(ratios), statistics.geometric_mean(ratios)
    print(f"\n{label}: lowest {lowest:.2f}×, geometric mean {mean:.1f}×.", flush=True)


def run_parts(**parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all of them."""
    for name in sys.argv[1:] or parts:
        if name not in parts:
            raise SystemExit(f"There is no part {name!r}; choose from {', '.join(parts)}.")
        parts[name]()
