"""The problems of hessians.py: each in NumPy style for any array module, and in CasADi's terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Problem(NamedTuple):
    point: Any
    function: Callable[[Any, Any], Any]  # (x, array module)
    symbolic: Callable[[Any, Any], Any]  # (column of SX, casadi)
    sparse: bool


def rosenbrock(n: int) -> Problem:
    def terms(x: Any, lib: Any) -> Any:
        a, b = x[:-1], x[1:]
        return 100 * (b - a**2) ** 2 + (1 - a) ** 2 + lib.exp(lib.sin(a * b))

    point = np.random.default_rng(0).uniform(-1, 1, n)
    return Problem(
        point, lambda x, xp: xp.sum(terms(x, xp)), lambda x, ca: ca.sum1(terms(x, ca)), n > 10
    )


def ginzburg_landau(side: int = 100) -> Problem:
    """A complex order parameter u + iv on a grid."""

    def energy(u: Any, v: Any, total: Callable[[Any], Any]) -> Any:
        bending = sum(
            total((w[1:, :] - w[:-1, :]) ** 2) + total((w[:, 1:] - w[:, :-1]) ** 2) for w in (u, v)
        )
        return 0.5 * bending + 0.25 * total((1 - u**2 - v**2) ** 2)

    def symbolic(x: Any, ca: Any) -> Any:
        u, v = (ca.reshape(half, side, side).T for half in (x[: side**2], x[side**2 :]))
        return energy(u, v, lambda a: ca.sum1(ca.sum2(a)))

    point = np.random.default_rng(0).uniform(-1, 1, 2 * side**2)
    return Problem(
        point, lambda x, xp: energy(*xp.reshape(x, (2, side, side)), xp.sum), symbolic, True
    )


def lennard_jones(atoms: int = 30) -> Problem:
    i, j = np.triu_indices(atoms, 1)

    def energy(squares: Any) -> Any:
        inverse = 1 / squares**3
        return 4 * (inverse**2 - inverse)

    def function(x: Any, xp: Any) -> Any:
        positions = xp.reshape(x, (atoms, 3))
        return xp.sum(energy(xp.sum((positions[i] - positions[j]) ** 2, axis=1)))

    def symbolic(x: Any, ca: Any) -> Any:
        positions = ca.reshape(x, 3, atoms)
        return ca.sum2(energy(ca.sum1((positions[:, i.tolist()] - positions[:, j.tolist()]) ** 2)))

    lattice = 1.1 * np.indices((4, 4, 4)).reshape(3, -1).T[:atoms]
    point = (lattice + np.random.default_rng(0).uniform(-0.05, 0.05, lattice.shape)).ravel()
    return Problem(point, function, symbolic, False)


def logistic(rows: int = 10_000, columns: int = 50) -> Problem:
    rng = np.random.default_rng(0)
    data, labels = rng.normal(size=(rows, columns)), rng.choice([-1.0, 1.0], rows)
    return Problem(
        rng.normal(size=columns) / 10,
        lambda w, xp: xp.sum(xp.log1p(xp.exp(-labels * xp.dot(data, w)))),
        lambda w, ca: ca.sum1(ca.log1p(ca.exp(-ca.DM(labels) * (ca.DM(data) @ w)))),
        False,
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    f"Rosenbrock, n = {n:,}": lambda n=n: rosenbrock(n) for n in (10, 100, 1000, 10_000)
}
PROBLEMS |= {
    "Ginzburg-Landau": ginzburg_landau,
    "Lennard-Jones": lennard_jones,
    "Logistic": logistic,
}
