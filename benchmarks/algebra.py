"""The Taylor algebra beside DACEyPy and madng-tpsa.

python benchmarks/algebra.py [products] [functions] [programs] [batch] [threads] [startup]
"""

import operator
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from harness import duration, header, race, row, run_parts, seconds, summary

# isort: split
import numpy as np
import peers
import programs

import mtaylor as mt
from mtaylor.kernel import config

SIZES = [(1, 30), (2, 2), (3, 4), (2, 20), (6, 6), (6, 10), (4, 16), (10, 8), (30, 3), (100, 2)]
COLUMNS = ("mtaylor", *peers.NAMES, "Ratio")


def dense_operands(n: int, order: int) -> mt.Taylor:
    """Two polynomials with no zero coefficient and a value near 1.5."""
    space = mt.Space(n, order)
    coefficients = np.random.default_rng(n).uniform(0.1, 1, (2, space.size))
    coefficients *= np.random.default_rng(order).choice([-1, 1], coefficients.shape)
    coefficients *= 0.5 ** space.exponents.sum(axis=1)
    coefficients[:, 0] = 1.4, 1.6
    return mt.Taylor.from_coefficients(space, coefficients)


def ratio(times: dict[str, float]) -> float:
    return min(times[name] for name in peers.NAMES if name in times) / times["mtaylor"]


def cells(times: dict[str, float]) -> list[str]:
    return [*(duration(times.get(name)) for name in COLUMNS[:3]), f"{ratio(times):.1f}×"]


def race_operations(n: int, order: int, operations: list[str]) -> list[dict[str, float]]:
    ours, others = dense_operands(n, order), peers.start(n, order)
    operands = {"mtaylor": list(ours)} | {p.name: [p.polynomial(t) for t in ours] for p in others}
    results = []
    for operation in operations:
        runs: dict[str, Callable[[], Any]] = {}
        for name, (a, b) in operands.items():
            if hasattr(operator, operation):
                runs[name] = partial(getattr(operator, operation), a, b)
            else:
                runs[name] = getattr(a, operation, None) or a.atan
        for peer in others:
            peers.check(runs["mtaylor"](), peer, runs[peer.name](), f"{operation} at {n, order}")
        results.append(race(runs))
    return results


def products() -> None:
    header("Dense product", "(n, d)", *COLUMNS, "Share of peak")
    ratios = []
    for n, order in SIZES:
        (times,) = race_operations(n, order, ["mul"])
        peak = 1e7 / race({"peak": partial(config.extension.spin, 1e7)})["peak"]
        share = mt.Space(2 * n, order).size / times["mtaylor"] / peak
        row((n, order), *cells(times), f"{share:.1%} of {peak / 1e9:.0f} G/s")
        ratios.append(ratio(times))
    summary(ratios)


def functions() -> None:
    header("Functions: our time, and the ratio", "(n, d)", "a/b", "exp", "sqrt", "sin", "arctan")
    ratios = []
    for n, order in SIZES:
        results = race_operations(n, order, ["truediv", "exp", "sqrt", "sin", "arctan"])
        row((n, order), *(f"{duration(t['mtaylor'])}, {ratio(t):.1f}×" for t in results))
        ratios += map(ratio, results)
    summary(ratios)


def race_program(program: Any, point: list[float], order: int) -> dict[str, float]:
    others = peers.start(len(point), order)
    runs = {"mtaylor": partial(program, list(mt.variables(point, order)))}
    runs["recorded"] = partial(mt.trace(program, point).expand, point, order)
    runs |= {peer.name: partial(program, peer.variables(point)) for peer in others}
    for peer in others:
        for name in ("mtaylor", "recorded"):
            for ours, theirs in zip(runs[name]()[:5], runs[peer.name](), strict=False):
                peers.check(ours, peer, theirs, program.__name__)
    return race(runs)


def whole_programs() -> None:
    header("Whole programs", "Program", *COLUMNS, "Recorded, by `g.expand`", "Ratio")
    ratios, recorded = [], []
    for title, program, point, order in programs.CASES:
        times = race_program(program, point, order)
        ratios.append(ratio(times))
        recorded.append(ratio(times | {"mtaylor": times["recorded"]}))
        row(
            f"{title}, order {order}",
            *cells(times),
            duration(times["recorded"]),
            f"{recorded[-1]:.1f}×",
        )
    summary(ratios)
    summary(recorded, "Recorded")


def batch() -> None:
    def f(v: Any) -> Any:
        x, y, z = v
        return (x * y).sin() / (z * z + 1.0) + (x * z - y).exp() * (x * x + y * y + 1.0).sqrt()

    header("10,000 points at (3, 4)", "Call", *COLUMNS)
    points, others = np.random.default_rng(0).uniform(-1, 1, (10_000, 3)), peers.start(3, 4)
    calls = {
        "`expand(f, points, 4, batch=True)`": lambda: mt.expand(f, points, 4, batch=True),
        "`f(variables(points, 4, batch=True).T)`": lambda: f(mt.variables(points, 4, batch=True).T),
    }
    loops = {p.name: lambda p=p: [f(p.variables(x)) for x in points.tolist()] for p in others}
    for peer in others:
        theirs = loops[peer.name]()
        for call in calls.values():
            for t, their in zip(call()[::999], theirs[::999], strict=True):
                peers.check(t, peer, their, "batch")
    times = race(calls | loops)
    for title in calls:
        row(title, *cells(times | {"mtaylor": times[title]}))


def threads() -> None:
    def run(count: int, operation: Callable[[], mt.Taylor]) -> mt.Taylor:
        mt.set_num_threads(count)
        return operation()

    header("Threads at (10, 8)", "Operation", "One thread", "Two threads", "Ratio")
    a, b = dense_operands(10, 8)
    for title, operation in {"a*b": lambda: a * b, "a/b": lambda: a / b, "exp": a.exp}.items():
        if (run(1, operation).coefficients != run(2, operation).coefficients).any():
            raise SystemExit("the result depends on the number of threads")
        # Medians: a best time on two threads needs both cores to be quiet at once.
        rounds = [
            [seconds(partial(run, count, operation), 5) for count in (1, 2)] for _ in range(200)
        ]
        gain = statistics.median(one / two for one, two in rounds)
        row(title, *map(duration, np.median(rounds, axis=0)), f"{gain:.2f}×")
    mt.set_num_threads(1)


def in_new_process(setup: str, timed: str) -> float:
    code = f"import time\n{setup}\nt = time.perf_counter()\n{timed}\nprint(time.perf_counter() - t)"
    command = [sys.executable, "-c", code]
    return float(subprocess.check_output(command, cwd=Path(__file__).parent))


def startup() -> None:
    # Each side makes its space, builds a dense polynomial by a function, and multiplies it.
    product = "a = (sum(x[1:], x[0]) * 0.1).exp(); a * a.sqrt()"
    starts = {"mtaylor": "mt.variables([0.0] * 6, 10)"}
    starts |= {
        p.name: f"peers.{p.__name__}(6, 10).variables([0.0] * 6)" for p in (peers.Dace, peers.Madng)
    }
    jobs = {
        name: ("import peers, mtaylor as mt", f"x = {s}; {product}") for name, s in starts.items()
    }
    jobs["import"] = ("import numpy", "import mtaylor")
    with tempfile.TemporaryDirectory() as folder:  # with bytecode, as after pip install
        os.environ.update(PYTHONPYCACHEPREFIX=folder, PYTHONDONTWRITEBYTECODE="")
        rounds = [{name: in_new_process(*job) for name, job in jobs.items()} for _ in range(8)]
    times = {name: min(one[name] for one in rounds) for name in jobs}
    header("Start-up", "Work", *COLUMNS[:3])
    row("Import, after NumPy", duration(times["import"]), "", "")
    title = "First exp, sqrt and product at (6, 10)"
    row(title, *(duration(times[name]) for name in starts))


if __name__ == "__main__":
    run_parts(
        products=products,
        functions=functions,
        programs=whole_programs,
        batch=batch,
        threads=threads,
        startup=startup,
    )
