"""Exact mixed partials and a Hessian of plain NumPy code."""

import numpy as np

import mtaylor as mt

mt.show_config()

x, y = mt.variables([1.0, 2.0], order=6, names=["x", "y"])
f = np.sin(x * y) / (1 + x**2)
print("\nf =", f.truncate(2), "+ ...")
print("d^5 f / dx^2 dy^3 =", f.derivative(x=2, y=3))


def energy(q):
    return np.exp(-np.sum(np.diff(q) ** 2))


point = [0.1, 0.4, 0.9]
print("\nA mixed partial of order 8:", mt.derivative(energy, point, (3, 2, 3)))
print("The Hessian:", mt.hessian(energy, point), sep="\n")
