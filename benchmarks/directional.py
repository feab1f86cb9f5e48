"""The directional method: its errors, and its speed beside the direct method, AlgoPy and JAX.

python benchmarks/directional.py [accuracy] [direct] [crossover] [series] [processes] [picture]

An error is the largest difference from the direct corner in any degree, relative to that degree's
largest coefficient. Times are the best of several turns on one thread, with tables built and JAX
compiled beforehand; the answers are compared first. JAX runs only the short program, which
already takes it half a minute to compile. `processes` sizes its job to ten seconds on one warm
worker. `picture` redraws docs/images/directional-error.png, and runs only if named.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from harness import agree, duration, header, race, row, run_parts, seconds

# isort: split
import numpy as np

import mtaylor as mt
from mtaylor.directional import AccuracyWarning

SCHEMES = ("circle", "leja", "griewank")
SERIES_COLUMNS = ("Operations", "mtaylor", "Peer", "Its time", "Ratio")
ERROR_SIZES = ((3, 10), (4, 12), (6, 8), (3, 20), (2, 25))


def smooth(x: Any) -> Any:
    weights = np.linspace(1, 0.5, len(x))
    return np.exp(np.sin(weights @ x)) / (2 + x @ x) + np.sqrt(3 + x[0] * x[-1])


def dense(x: Any, rounds: int = 23, lib: Any = np) -> Any:
    """Eight operations a round, five of them nonlinear, on operands in all the variables."""
    a, b = x[0], x[0] * x[-1]
    for i in range(1, len(x)):
        a, b = a + x[i], b - x[i]
    for _ in range(rounds):
        a, b = lib.sin(a) * b + 0.7, a / (lib.exp(a * b) + 0.5) + b
    return a * b


def sparse(x: Any) -> Any:
    """Each term depends on two neighbours."""
    return np.sum(np.exp(-((x[1:] - x[:-1]) ** 2)))


def start(n: int) -> Any:
    return np.linspace(0.1, 0.5, n) / n


def error(found: mt.Taylor, direct: mt.Taylor) -> float:
    degrees, exact = direct.exponents.sum(axis=1), direct.coefficients
    gaps = abs(found.coefficients - exact)
    return max(
        gaps[degrees == k].max() / abs(exact[degrees == k]).max() for k in range(direct.order + 1)
    )


def errors(n: int, order: int) -> list[float]:
    run = partial(mt.expand, smooth, np.linspace(0.1, 0.5, n), order)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        return [error(run(method="directional", scheme=scheme), run()) for scheme in SCHEMES]


def accuracy() -> None:
    header("Error of the directional method", "(n, order)", *SCHEMES)
    for size in ERROR_SIZES:
        found = errors(*size)
        row(size, *(f"{x:.0e}" for x in found))


def picture() -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (n, top) in zip(panels, [(2, 30), (3, 24)], strict=True):
        orders = range(2, top + 1, 2)
        table = np.array([errors(n, order) for order in orders])
        for scheme, column, marker in zip(SCHEMES, table.T, "os^", strict=True):
            axes.semilogy(orders, column, marker=marker, markersize=4, label=scheme)
        axes.axhline(
            np.finfo(float).eps ** 0.5, color="gray", linestyle=":", label="half the digits"
        )
        axes.set(title=f"{n} variables", xlabel="Order")
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("Relative error")
    panels[0].legend(loc="upper left")
    path = Path(__file__).parent.parent / "docs" / "images" / "directional-error.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)


def race_methods(f: Any, n: int, order: int) -> dict[str, float]:
    run = partial(mt.expand, f, start(n), order)
    entrants = {"direct": run}
    for scheme in SCHEMES[:2]:
        entrants[scheme] = partial(run, method="directional", scheme=scheme)
        if not error(entrants[scheme](), run()) < 1e-7:
            raise SystemExit(f"{scheme} disagrees with the direct method at {(n, order)}")
    return race(entrants, rounds=5)


def against_direct() -> None:
    times = race_methods(dense, 8, 12)
    header("A dense program of 200 operations at (8, 12)", "Method", "Time", "Ratio")
    row("direct", duration(times["direct"]), "")
    for scheme in ("leja", "circle"):
        row(scheme, duration(times[scheme]), f"{times['direct'] / times[scheme]:.1f}×")


def crossover() -> None:
    header("Where each method wins", "Program", "(n, order)", "direct", "circle", "leja")
    sizes = [(3, 4), (20, 3), (2, 20), (6, 6), (3, 20), (6, 10), (4, 16)]
    for f, size in [*((dense, size) for size in sizes), (sparse, (8, 10))]:
        row(f.__name__, size, *map(duration, race_methods(f, *size).values()))


def series() -> None:
    import algopy
    import jax
    from jax.experimental.jet import jet

    jax.config.update("jax_enable_x64", True)
    n, count, order = 8, 1000, 10
    point, directions = start(n), np.random.default_rng(0).uniform(-1, 1, (count, n))

    def with_algopy(rounds: int) -> Any:
        data = np.zeros((order + 1, count, n))
        data[0], data[1] = point, directions
        return dense(algopy.UTPM(data), rounds, algopy).data.T

    def along(x: Any, v: Any) -> Any:
        terms = [v] + [jax.numpy.zeros(n)] * (order - 1)
        value, rest = jet(partial(dense, rounds=5, lib=jax.numpy), (x,), (terms,), False)
        return jax.numpy.stack([value, *rest])

    compiled = jax.jit(jax.vmap(along, in_axes=(None, 0)))
    inputs = jax.numpy.asarray(point), jax.numpy.asarray(directions)
    header("Series along 1,000 directions at order 10", *SERIES_COLUMNS)
    for name, rounds, theirs in [
        ("AlgoPy", 5, partial(with_algopy, 5)),
        ("AlgoPy", 23, partial(with_algopy, 23)),
        ("JAX jet", 5, lambda: compiled(*inputs).block_until_ready()),
    ]:
        ours = partial(mt.directional.series, dense, point, directions, order, args=(rounds,))
        agree(ours(), theirs(), name)
        mine, peer = race({"mtaylor": ours, name: theirs}).values()
        cells = duration(mine), name, duration(peer), f"{peer / mine:.1f}×"
        row(16 + 8 * rounds, *cells)


def rotations(x: Any, steps: int) -> Any:
    """A long program that neither grows nor settles."""
    a, b = np.sum(x), x[0] - np.sum(x[1:] * x[:-1])
    for _ in range(steps):
        b = b - np.sin(a) / steps
        a = a + b * np.cos(b) / steps
    return a


def processes() -> None:
    def run(pool: Any, steps: int) -> None:
        options = {"args": (steps,), "method": "directional", "executor": pool}
        results.append(mt.expand(rotations, start(8), 10, **options).coefficients)

    results: list[Any] = []
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as one, ProcessPoolExecutor(2, context) as two:
        for pool in (one, two):
            run(pool, 100)
        short, long = (seconds(partial(run, one, steps)) for steps in (10, 510))
        steps = int(10 / (long - short) * 500)
        times = [seconds(partial(run, pool, steps)) for pool in (one, two)]
    agree(results[-1], results[-2], "Two processes", 0)
    header("A long program at (8, 10)", "One process", "Two", "Ratio")
    row(*map(duration, times), f"{times[0] / times[1]:.2f}×")


if __name__ == "__main__":
    mt.show_config()
    on_request = {"picture": picture} if "picture" in sys.argv else {}
    run_parts(
        accuracy=accuracy,
        direct=against_direct,
        crossover=crossover,
        series=series,
        processes=processes,
        **on_request,
    )
