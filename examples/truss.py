"""The lightest two-bar truss that neither yields, buckles nor sags too far."""

import numpy as np
from scipy.optimize import NonlinearConstraint

import mtaylor as mt

HALF_SPAN, WALL, LOAD, MODULUS, DENSITY = 30.0, 0.15, 66.0, 30_000.0, 0.3  # inches, kips, pounds


def bar(design):
    """The length and the cross-section of each tube."""
    height, diameter = design
    return np.hypot(HALF_SPAN, height), np.pi * diameter * WALL


def weight(design):
    length, area = bar(design)
    return 2 * DENSITY * area * length


def responses(design):
    """The stress, its excess over the buckling stress, and the deflection."""
    (height, diameter), (length, area) = design, bar(design)
    stress = LOAD * length / (2 * area * height)
    buckling = np.pi**2 * MODULUS * (diameter**2 + WALL**2) / (8 * length**2)
    return stress, stress - buckling, LOAD * length**3 / (2 * MODULUS * area * height**2)


def optimise(method=None):
    limits = NonlinearConstraint(responses, -np.inf, [100.0, 0.0, 0.25])
    bounds = [(5.0, 60.0), (0.5, 5.0)]
    return mt.minimize(weight, [30.0, 3.0], method=method, bounds=bounds, constraints=limits)


if __name__ == "__main__":
    result = optimise()
    print(f"{result.message} ({result.nit} iterations)")
    print("height {:.4f}, diameter {:.4f}".format(*result.x), f"weight {result.fun:.4f}", sep=", ")
    print("stress {:.3f}, buckling margin {:.3f}, deflection {:.4f}".format(*responses(result.x)))
