"""A beam line with many parameters, beside madng-tpsa with its own parameter descriptors.

python benchmarks/parameters.py

Each library runs each case in a process of its own. Time is that of a pass with the tables ready.
Memory is how far the resident size rises, tables included, once a tiny case has loaded the code.
It is read from /proc, so the script needs Linux and glibc.
"""

import ctypes
import json
import operator
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from harness import agree, duration, header, row, seconds, summary

# isort: split
import numpy as np

CASES = [(4, 32, 1), (5, 100, 1), (4, 500, 1), (4, 100, 2)]  # order, parameters, their order
START = [1e-3, 2e-4, -5e-4, 1e-4, 0.0, 1e-3]
PEER, LAYOUTS = "madng-tpsa", ("parameters last", "parameters first")

Powers = list[int]  # of the coordinates, then of the parameters
Entrant = tuple[Callable[[], list[Any]], Callable[[Any, Powers], float]]


def beam_line(
    start: Iterable[Any], strengths: Iterable[Any], sqrt: Callable[..., Any]
) -> list[Any]:
    """For each strength, a cell: an exact drift, a quadrupole and a sextupole kick."""
    x, px, y, py, z, delta = start
    for cell, strength in enumerate(strengths):
        momentum = delta + 1.0
        length = 0.5 / sqrt(momentum * momentum - px * px - py * py)
        x, y, z = x + px * length, y + py * length, z + (0.5 - momentum * length)
        focus = 0.8 if cell % 2 else -0.8
        px = px + x * focus - strength * (x * x - y * y)
        py = py - y * focus + strength * (x * y) * 2.0
    return [x, px, y, py, z]


def settings(count: int) -> list[float]:
    return [0.5 + 0.01 * (i % 50) for i in range(count)]


def ours(layout: str, order: int, count: int, bound: int) -> Entrant:
    import mtaylor as mt

    shift = 0 if layout == LAYOUTS[0] else count
    point = np.roll(START + settings(count), shift)
    own, parameters = np.split(np.roll(np.arange(len(point)), -shift), [6])

    def run() -> list[Any]:
        v = mt.variables(point, order, groups=[(parameters, bound)])
        return beam_line(v[own], v[parameters], np.sqrt)

    return run, lambda t, powers: t.coefficient(np.roll(powers, shift))


def theirs(order: int, count: int, bound: int) -> Entrant:
    import madng_tpsa

    descriptor = madng_tpsa.Descriptor(6, order, num_params=count, param_order=bound)

    def run() -> list[Any]:
        # Each parameter is made when it is needed, which saves memory.
        strengths = (descriptor.param(i + 1, k) for i, k in enumerate(settings(count)))
        return beam_line(descriptor.vars(START), strengths, operator.methodcaller("sqrt"))

    return run, lambda t, powers: t.get(powers)


def samples(order: int, count: int, bound: int) -> list[list[Powers]]:
    """Twenty monomials for each pair of degrees in the coordinates and in the parameters."""
    rng = np.random.default_rng(0)

    def monomial(r: int, s: int) -> Powers:
        word = [*rng.choice([0, 1, 2, 3, 5], r), *rng.integers(6, 6 + count, size=s)]
        return np.bincount(np.array(word, int), minlength=6 + count).tolist()

    degrees = [(r, s) for s in range(bound + 1) for r in range(order - s + 1)]
    return [[monomial(r, s) for _ in range(20)] for r, s in degrees]


def resident(field: str) -> float:
    """A figure of this process, in MiB."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def measure(name: str, *case: int) -> dict[str, Any]:
    prepare = theirs if name == PEER else lambda *sizes: ours(name, *sizes)
    prepare(3, 9, case[2])[0]()
    ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed could be used again unseen
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, start = resident("VmRSS"), time.perf_counter()
    run, coefficient = prepare(*case)
    ready = time.perf_counter()
    results = run()
    end, memory = time.perf_counter(), resident("VmHWM") - before
    terms = [[coefficient(t, p) for t in results for p in kind] for kind in samples(*case)]
    del results
    times = [end - ready] + [seconds(run) for _ in range(min(30, int(4 / (end - ready))))]
    return {"first": end - start, "time": min(times), "memory": memory, "terms": terms}


def in_fresh_process(name: str, case: tuple[int, ...]) -> dict[str, Any]:
    command = [sys.executable, __file__, name, *map(str, case)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    columns = ("mtaylor", PEER, "Ratio", "With set-up", "Memory, MiB")
    header("A beam line with parameters", "Order, parameters, their order", *columns)
    ratios = []
    for case in CASES:
        peer = in_fresh_process(PEER, case)
        for layout in LAYOUTS:
            own = in_fresh_process(layout, case)
            for found, expected in zip(own["terms"], peer["terms"], strict=True):
                agree(found, expected, f"{case}, {layout}", 1e-8)
            ratios.append(peer["time"] / own["time"])
            row(
                f"{case}, {layout}",
                duration(own["time"]),
                duration(peer["time"]),
                f"{ratios[-1]:.1f}×",
                f"{duration(own['first'])} against {duration(peer['first'])}",
                f"{own['memory']:.2f} against {peer['memory']:.2f}",
            )
    summary(ratios)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], *map(int, sys.argv[2:]))))
    else:
        main()
