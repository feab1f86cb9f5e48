"""
Design a truss
==============

Find the lightest two-bar truss that neither yields, buckles nor sags too far.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import NonlinearConstraint

import mtaylor as mt

# %%
# The model
# ---------
# Two tubes lean against each other and carry a load at the top. We choose the height of the truss
# and the diameter of the tubes. The model is plain NumPy, with no derivatives written out.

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


# %%
# Optimise
# --------
# ``mt.minimize`` takes SciPy's bounds and constraints, and supplies their exact derivatives.


def optimise(method=None):
    limits = NonlinearConstraint(responses, -np.inf, [100.0, 0.0, 0.25])
    bounds = [(5.0, 60.0), (0.5, 5.0)]
    return mt.minimize(weight, [30.0, 3.0], method=method, bounds=bounds, constraints=limits)


result = optimise()
print(f"{result.message} ({result.nit} iterations)")
print("height {:.4f}, diameter {:.4f}".format(*result.x), f"weight {result.fun:.4f}", sep=", ")
print("stress {:.3f}, buckling margin {:.3f}, deflection {:.4f}".format(*responses(result.x)))

# %%
# See which limits decide
# -----------------------
# Each limit rules out the shaded designs below its curve. The lightest design that remains is about
# to buckle, and sags as far as it may.

if __name__ == "__main__":
    grid = np.meshgrid(np.linspace(8, 35, 200), np.linspace(1, 3, 200))
    figure, ax = plt.subplots(layout="constrained")
    ax.clabel(ax.contour(*grid, weight(grid), colors="0.5", linewidths=0.7), fmt="%g lb")
    limits = {"yields": 100.0, "buckles": 0.0, "sags too far": 0.25}
    for k, (name, response) in enumerate(zip(limits, responses(grid), strict=True)):
        ax.contourf(*grid, response, [limits[name], np.inf], colors=f"C{k}", alpha=0.15)
        ax.contour(*grid, response, [limits[name]], colors=f"C{k}")
        ax.plot([], [], color=f"C{k}", label=name)
    ax.plot(*result.x, "k*", ms=14, label="lightest design")
    ax.set(xlabel="height (inches)", ylabel="diameter (inches)", title="Weight and limits")
    ax.legend(loc="upper right")
    plt.show()
