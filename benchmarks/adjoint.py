"""The adjoint gradient of a nonlinear PDE with 10,000 states and 10,000 parameters.

python benchmarks/adjoint.py [once] [recorded]

The PDE is -div(exp(p) grad u) + u³ = 100 on the unit square, with u = 0 on its edge, by finite
differences on 100 × 100 points with one p for each. The objective is the mean of (u - 1)².

Every gradient's time includes its own solve from u = 0. "once" goes from the Python functions to
the answer: mt.sensitivities beside mt.implicit. "recorded" replays one mt.trace, at a new p for
each call so that no solution or factorisation is used twice. Both are also set beside Newton's
method written directly with SciPy's sparse LU and the Jacobian derived on paper. The gradient is
checked against central differences of that solver, along three random directions.
"""

import itertools
from typing import Any

from harness import agree, duration, header, race, row, run_parts

# isort: split
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import mtaylor as mt

SIDE, SOURCE = 100, 100.0
START = np.zeros((SIDE, SIDE))
P = 0.3 * np.random.default_rng(0).standard_normal((SIDE, SIDE))

_difference = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(SIDE + 1, SIDE))
_along = [(_difference, sparse.eye_array(SIDE)), (sparse.eye_array(SIDE), _difference)]
DIFFERENCES = sparse.csr_array(sparse.vstack([sparse.kron(*pair) for pair in _along]))


def conductances(p: Any) -> tuple[Any, Any]:
    """On the faces across each axis."""
    k = np.pad(np.exp(p), 1, mode="edge") * (SIDE + 1) ** 2 / 2
    return k[1:, 1:-1] + k[:-1, 1:-1], k[1:-1, 1:] + k[1:-1, :-1]


def residual(u: Any, p: Any) -> Any:
    (down, across), whole = conductances(p), np.pad(u, 1)
    flux = down * np.diff(whole[:, 1:-1], axis=0), across * np.diff(whole[1:-1], axis=1)
    return u**3 - SOURCE - np.diff(flux[0], axis=0) - np.diff(flux[1], axis=1)


def objective(u: Any, p: Any) -> Any:
    return np.mean((u - 1) ** 2)


def with_scipy(p: Any) -> float:
    weights = sparse.diags_array(np.concatenate([k.ravel() for k in conductances(p)]))
    stiffness, u = DIFFERENCES.T @ weights @ DIFFERENCES, START.flatten()
    while True:
        jacobian = sparse.csc_array(stiffness + sparse.diags_array(3 * u**2))
        step = splu(jacobian).solve(stiffness @ u + u**3 - SOURCE)
        u -= step
        if abs(step).max() < 1e-7:  # the next would be about its square
            return objective(u, p)


def total(p: Any) -> Any:
    return objective(mt.implicit(residual, START, p), p)


def check(gradient: Any) -> None:
    agree(total(P), with_scipy(P), "the objective")
    directions = np.random.default_rng(1).standard_normal((3, SIDE, SIDE))
    slopes = [(with_scipy(P + 1e-4 * v) - with_scipy(P - 1e-4 * v)) / 2e-4 for v in directions]
    agree(np.tensordot(directions, gradient), slopes, "the gradient", 1e-6)


def compare(work: str, solve: Any, gradient: Any) -> None:
    check(gradient(P))
    entrants = {"solve": solve, "scipy": with_scipy, "gradient": gradient}
    points = (P * (1 + 1e-3 * k) for k in itertools.count(1))
    times = race({name: lambda f=f: f(next(points)) for name, f in entrants.items()})
    ratios = [times["gradient"] / times[name] for name in ("solve", "scipy")]
    columns = "Solve", "Solve in SciPy", "Solve and gradient", "Over the solve", "Over SciPy's"
    header(f"Adjoint gradient, 10,000 states and 10,000 parameters: {work}", "Work", *columns)
    row(work, *map(duration, times.values()), *(f"{ratio:.2f}×" for ratio in ratios))


def once() -> None:
    def gradient(p: Any) -> Any:
        return mt.sensitivities(objective, residual, START, p, method="adjoint")

    compare("once", total, gradient)


def recorded() -> None:
    g = mt.trace(total, P)
    compare("recorded", g, g.gradient)


if __name__ == "__main__":
    run_parts(once=once, recorded=recorded)
