"""Linear algebra beside DACEyPy.

python benchmarks/linear_algebra.py [solve] [factorisations]

Every entry of the matrix and of the right-hand side is a dense random polynomial. DACEyPy has no
solver, so it runs three routes and the fastest counts: its own inverse, Gaussian elimination on
its numbers with in-place updates and no pivot search, and refinement by degree with the inverse
of the constant part and a rising truncation order. Each route is checked against mtaylor. The
second table sets each factorisation beside one product of two such matrices.
"""

from functools import partial
from typing import Any

from harness import duration, header, race, row, run_parts

# isort: split
import daceypy
import numpy as np
import peers

import mtaylor as mt


def dense(space: mt.Space, size: int) -> tuple[Any, Any]:
    """A matrix whose diagonal dominates, and a vector."""
    numbers = np.random.default_rng(0).normal(size=(size + 1, size, space.size))
    t = mt.Taylor.from_coefficients(space, numbers)
    return t[:-1] + np.diag(size + 3.0 * np.arange(size)), t[-1]


def by_inverse(a: Any, b: Any) -> Any:
    return a.inv() @ b


def by_elimination(a: Any, b: Any) -> Any:
    rows = [[*(x.copy() for x in line), y.copy()] for line, y in zip(a, b, strict=True)]
    for k, pivots in enumerate(rows):
        reciprocal = pivots[k].minv()
        for j in range(k + 1, len(pivots)):
            pivots[j] *= reciprocal
        for line in rows[k + 1 :]:
            for j in range(k + 1, len(line)):
                line[j] -= line[k] * pivots[j]
    for k in reversed(range(len(rows))):
        for line in rows[:k]:
            line[-1] -= line[k] * rows[k][-1]
    return [line[-1] for line in rows]


def by_refinement(a: Any, b: Any) -> Any:
    inverse = np.linalg.inv(a.cons())
    x, rows, weights = [daceypy.DA(v) for v in inverse @ b.cons()], a.tolist(), inverse.tolist()
    for order in range(1, daceypy.DA.getMaxOrder() + 1):
        daceypy.DA.setTO(order)
        residuals = [y.copy() for y in b]
        for i, line in enumerate(rows):
            for entry, unknown in zip(line, x, strict=True):
                residuals[i] -= entry * unknown
        for i, line in enumerate(weights):
            for weight, residual in zip(line, residuals, strict=True):
                x[i] += residual * weight
    return x


def solve() -> None:
    a, b = dense(mt.Space(4, 5), 20)
    peer = peers.Dace(4, 5)
    theirs = (
        daceypy.array([[peer.polynomial(t) for t in line] for line in a]),
        daceypy.array([peer.polynomial(t) for t in b]),
    )
    routes = {"inverse": by_inverse, "elimination": by_elimination, "refinement": by_refinement}
    entrants = {name: partial(route, *theirs) for name, route in routes.items()}
    for name, run in entrants.items():
        for ours, found in zip(np.linalg.solve(a, b), run(), strict=True):
            peers.check(ours, peer, found, f"solve by {name}")
    times = race({"mtaylor": partial(np.linalg.solve, a, b), **entrants})
    ratio = min(times[name] for name in routes) / times["mtaylor"]
    header("A 20×20 system at (4, 5)", "mtaylor", *(f"DACEyPy, {name}" for name in routes), "Ratio")
    row(*map(duration, times.values()), f"{ratio:.1f}×")


def factorisations() -> None:
    names = ("inv", "det", "cholesky", "qr", "eigh", "svd")
    functions = {"a @ a": lambda a: a @ a, **{name: getattr(np.linalg, name) for name in names}}
    functions["expm"] = lambda a: mt.linalg.expm(a / len(a))
    header("Factorisations", "Matrix", "(n, d)", *functions)
    for size, n, order in [(20, 4, 5), (6, 6, 8)]:
        a, _ = dense(mt.Space(n, order), size)
        times = race({name: partial(function, a) for name, function in functions.items()}, 5)
        row(f"{size}×{size}", (n, order), *map(duration, times.values()))


if __name__ == "__main__":
    run_parts(solve=solve, factorisations=factorisations)
