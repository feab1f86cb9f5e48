"""
See convergence and sparsity
============================

Use ``mt.plot`` to see how far a polynomial can be trusted, and what a sparse Hessian will cost.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mtaylor as mt

STYLE = {"figsize": (6.4, 3.4), "layout": "constrained"}

# %%
# A function and its polynomials
# ------------------------------
# The logarithm is singular at 0, so its series about 1 converges only between 0 and 2. Beyond 2, a
# higher order makes the polynomial worse.

approximations, ax = plt.subplots(**STYLE)
mt.plot.approximations(np.log, 1.0, [1, 2, 5, 12], ax=ax)

# %%
# The size of the coefficients
# ----------------------------
# The coefficients show the same without a reference. A straight line that falls by a factor r with
# each degree means a radius of convergence of r. The sine has no singularity, so it bends down.

x, y = mt.variables([0.0, 0.0], 16)
t = [1 / (1 - x - y), np.sqrt(4 + x + y), np.sin(x + y)]
coefficients, ax = plt.subplots(**STYLE)
mt.plot.coefficients(t, labels=["1 / (1 - x - y)", "sqrt(4 + x + y)", "sin(x + y)"], ax=ax)

# %%
# A sparsity pattern
# ------------------
# Columns of one colour are computed together, so fewer colours mean less work. One dense row gives
# every column its own colour (left), unless the Hessian's symmetry is used (right).


def energy(q):
    return np.sum(np.diff(q) ** 4) + q[0] * np.sum(q**2)


pattern = mt.trace(energy, np.ones(16)).sparsity(2)
print(f"{pattern.nnz} of the Hessian's {np.prod(pattern.shape)} entries can be nonzero.")
sparsity, (left, right) = plt.subplots(1, 2, **STYLE)
mt.plot.sparsity(pattern, ax=left)
mt.plot.sparsity(pattern, symmetric=True, ax=right)

# %%
# Run ``python pictures.py FOLDER`` to save the pictures instead of showing them.

if len(sys.argv) > 1:
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    approximations.savefig(folder / "approximations.png", dpi=90)
    coefficients.savefig(folder / "coefficients.png", dpi=90)
    sparsity.savefig(folder / "sparsity.png", dpi=90)
else:
    plt.show()
