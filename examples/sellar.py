"""The Sellar problem: two coupled disciplines, each with its own solver, inside an optimiser."""

import numpy as np
from scipy.optimize import NonlinearConstraint

import mtaylor as mt


def first_discipline(y2, design):
    z1, z2, x = design
    return mt.fixed_point(lambda y1, y2: (y1 + z1**2 + z2 + x - 0.2 * y2) / 2, 1.0, y2)


def second_discipline(y1, design):
    """y2 = sqrt(y1) + z1 + z2, with the square root found by a solver."""
    return mt.implicit(lambda root, y1: root**2 - y1, 1.0, y1) + design[0] + design[1]


def coupling(y, design):
    return [y[0] - first_discipline(y[1], design), y[1] - second_discipline(y[0], design)]


def cost(y, design):
    return design[2] ** 2 + design[1] + y[0] + np.exp(-y[1])


def states(design):
    return mt.implicit(coupling, [10.0, 10.0], design)


def objective(design):
    return cost(states(design), design)


def optimise():
    limits = NonlinearConstraint(states, [3.16, -np.inf], [np.inf, 24.0])
    bounds = [(-10, 10), (0, 10), (0, 10)]
    return mt.minimize(objective, [5.0, 2.0, 1.0], bounds=bounds, constraints=limits)


if __name__ == "__main__":
    start = [5.0, 2.0, 1.0]
    print("states:", states(start))
    for method in ("direct", "adjoint"):
        print(
            f"{method} gradient:", mt.sensitivities(cost, coupling, [10, 10], start, method=method)
        )
    print("Hessian:", mt.trace(objective, start).hessian(start), sep="\n")
    result = optimise()
    print(f"optimum {result.fun:.5f} at {result.x.round(5) + 0}: {result.message}")
