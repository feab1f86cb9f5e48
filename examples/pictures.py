"""The pictures of the manual.

python examples/pictures.py [FOLDER]

They are written to FOLDER, or to a new temporary one.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mtaylor as mt


def approximations(figure):
    mt.plot.approximations(np.log, 1.0, [1, 2, 5, 12], ax=figure.subplots())


def coefficients(figure):
    x, y = mt.variables([0.0, 0.0], 16)
    t = [1 / (1 - x - y), np.sqrt(4 + x + y), np.sin(x + y)]
    labels = ["1 / (1 - x - y)", "sqrt(4 + x + y)", "sin(x + y)"]
    mt.plot.coefficients(t, labels=labels, ax=figure.subplots())


def sparsity(figure):
    def energy(q):
        return np.sum(np.diff(q) ** 4) + q[0] * np.sum(q**2)

    pattern = mt.trace(energy, np.ones(16)).sparsity(2)
    left, right = figure.subplots(1, 2)
    mt.plot.sparsity(pattern, ax=left)
    mt.plot.sparsity(pattern, symmetric=True, ax=right)


folder = Path(sys.argv[1] if len(sys.argv) > 1 else tempfile.mkdtemp(prefix="mtaylor-pictures-"))
folder.mkdir(parents=True, exist_ok=True)
for draw in (approximations, coefficients, sparsity):
    figure, path = Figure((6.4, 3.4), layout="constrained"), folder / f"{draw.__name__}.png"
    draw(figure)
    figure.savefig(path, dpi=90)
    print("Wrote", path)
