"""
First steps
===========

Find exact mixed partials and a Hessian of plain NumPy code, and draw a Taylor polynomial.
"""

import numpy as np

import mtaylor as mt

mt.show_config()

# %%
# Calculate with variables
# ------------------------
# ``mt.variables`` makes numbers that carry their Taylor series. Whatever NumPy computes from them
# holds every partial derivative up to the order that you chose.

x, y = mt.variables([1.0, 2.0], order=6, names=["x", "y"])
f = np.sin(x * y) / (1 + x**2)
print("f =", f.truncate(2), "+ ...")
print("d^5 f / dx^2 dy^3 =", f.derivative(x=2, y=3))

# %%
# Differentiate a function
# ------------------------
# If you have a function of an array, pass it as it is. Here ``(3, 2, 3)`` says how many times to
# differentiate by each entry.


def energy(q):
    return np.exp(-np.sum(np.diff(q) ** 2))


point = [0.1, 0.4, 0.9]
print("A mixed partial of order 8:", mt.derivative(energy, point, (3, 2, 3)))
print("The Hessian:", mt.hessian(energy, point), sep="\n")

# %%
# See the polynomials
# -------------------
# Along a line through the point, each higher order follows the function further. Only this step
# needs Matplotlib.

try:
    import matplotlib.pyplot as plt
except ImportError:
    print("Install Matplotlib to see the picture too.")
else:
    mt.plot.approximations(energy, point, [1, 2, 4, 8], direction=[0, 0, 1], interval=(-2, 1.5))
    plt.show()
