"""
Optimise through nested solvers
===============================

Solve the Sellar problem: two coupled disciplines, each with its own solver, inside an optimiser.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import NonlinearConstraint

import mtaylor as mt

# %%
# Two disciplines
# ---------------
# Each discipline needs the other's result, and finds its own by iteration. ``mt.fixed_point`` and
# ``mt.implicit`` give the derivatives of the solution, whatever steps led to it.


def first_discipline(y2, design):
    z1, z2, x = design
    return mt.fixed_point(lambda y1, y2: (y1 + z1**2 + z2 + x - 0.2 * y2) / 2, 1.0, y2)


def second_discipline(y1, design):
    """y2 = sqrt(y1) + z1 + z2, with the square root found by a solver."""
    return mt.implicit(lambda root, y1: root**2 - y1, 1.0, y1) + design[0] + design[1]


# %%
# Couple them
# -----------
# A third solver, around those two, finds the states on which they agree. The objective is then an
# ordinary function of the design.


def coupling(y, design):
    return [y[0] - first_discipline(y[1], design), y[1] - second_discipline(y[0], design)]


def cost(y, design):
    return design[2] ** 2 + design[1] + y[0] + np.exp(-y[1])


def states(design):
    return mt.implicit(coupling, [10.0, 10.0], design)


def objective(design):
    return cost(states(design), design)


# %%
# Differentiate through all three
# -------------------------------
# The direct and the adjoint method give the same gradient. A recording gives the Hessian too.

start = [5.0, 2.0, 1.0]
print("states:", states(start))
for method in ("direct", "adjoint"):
    print(f"{method} gradient:", mt.sensitivities(cost, coupling, [10, 10], start, method=method))
print("Hessian:", mt.trace(objective, start).hessian(start), sep="\n")

# %%
# Optimise
# --------
# ``mt.minimize`` supplies the derivatives of the objective and of the limits on the states.


def optimise():
    limits = NonlinearConstraint(states, [3.16, -np.inf], [np.inf, 24.0])
    bounds = [(-10, 10), (0, 10), (0, 10)]
    return mt.minimize(objective, start, bounds=bounds, constraints=limits)


result = optimise()
print(f"optimum {result.fun:.5f} at {result.x.round(5) + 0}: {result.message}")

# %%
# Look around the optimum
# -----------------------
# One expansion through the solvers gives the objective and the first state as polynomials in the
# design. They map the neighbourhood with no further solve. The objective falls towards the left,
# until the first state meets its limit.

if __name__ == "__main__":
    design = mt.variables(result.x, order=6)
    y = states(design)
    z1, z2 = np.meshgrid(np.linspace(-0.4, 0.4, 60), np.linspace(0, 0.8, 60))
    offsets = np.stack([z1, z2, np.zeros_like(z1)], axis=-1)
    grid = result.x[0] + z1, result.x[1] + z2

    figure, ax = plt.subplots(layout="constrained")
    filled = ax.contourf(*grid, cost(y, design)(offsets), 14, cmap="Blues")
    figure.colorbar(filled, label="objective")
    ax.contourf(*grid, y[0](offsets), [0, 3.16], colors="none", hatches=["//"])
    ax.contour(*grid, y[0](offsets), [3.16], colors="C3")
    ax.plot(*result.x[:2], "*", color="C1", mec="k", ms=16, clip_on=False, zorder=5)
    ax.set(xlabel="$z_1$", ylabel="$z_2$", title="The optimum (star), and $y_1 < 3.16$ (hatched)")
    plt.show()
