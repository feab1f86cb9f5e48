"""
Propagate an uncertain orbit
============================

Carry an uncertain orbit forward by one flow map, and check it against Monte Carlo.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate
import scipy.stats

import mtaylor as mt

# %%
# The orbit
# ---------
# A body starts at the closest point of an ellipse. Its position and velocity each have small normal
# errors, and we ask where it is after two and a half periods.

START = np.array([0.5, 0.0, 0.0, np.sqrt(3)])  # x, y and their rates; the period is 2π
SIGMAS = np.array([2e-3, 2e-3, 2e-3, 2e-3])
END, SAMPLES = 5 * np.pi, 2000


def kepler(t, state):
    x, y, u, v = state
    pull = -((x * x + y * y) ** -1.5)
    return np.array([u, v, x * pull, y * pull])


# %%
# Integrate once
# --------------
# One integration gives the final position as a polynomial in the four initial errors.
# ``mt.moments`` finds its mean, covariance and skewness with no sampling.

flow = mt.solve_ivp(kepler, (0, END), mt.variables(START, order=6), t_eval=[END], rtol=1e-9)
position = flow.y[:2, -1]
errors = [scipy.stats.norm(scale=sigma) for sigma in SIGMAS]
full, linear = mt.moments(position, errors), mt.moments(position.truncate(1), errors)

# %%
# Check against Monte Carlo
# -------------------------
# Monte Carlo integrates every sample, here all at once and by another method. The map of order 1
# misses both the shift of the mean and the skewness.

offsets = np.random.default_rng(0).normal(0, SIGMAS, (SAMPLES, 4))
samples = scipy.integrate.solve_ivp(
    lambda t, states: kepler(t, states.reshape(4, -1)).ravel(),
    (0, END),
    (START + offsets).T.ravel(),
    method="DOP853",
    t_eval=[END],
    rtol=1e-9,
    atol=1e-9,
).y.reshape(4, -1)[:2]

np.set_printoptions(precision=4, floatmode="fixed", sign=" ", suppress=True)
print(f"{'':12} {'mean':18} {'deviation':18} skewness")
for name, found in (("order 1", linear), ("order 6", full)):
    print(f"{name:12}", found.mean, "", np.sqrt(np.diag(found.covariance)), "", found.skewness)
mean, skewness = samples.mean(axis=1), scipy.stats.skew(samples, axis=1)
print(f"{'Monte Carlo':12}", mean, "", samples.std(axis=1), "", skewness)
print("The standard error of its mean is", samples.std(axis=1) / np.sqrt(SAMPLES))

# %%
# Draw the cloud
# --------------
# The samples spread along the curve of the orbit, which a linear map cannot follow. Run ``python
# uncertain_orbit.py FILE.png`` to save the picture instead of showing it.

figure = plt.figure(figsize=(9, 4))
figure.subplots_adjust(left=0.08, right=0.98, bottom=0.12, top=0.92, wspace=0.22)
cloud, accuracy = figure.subplots(1, 2)
cloud.plot(*position.truncate(1)(offsets).T, ".", color="C1", ms=2, label="map of order 1")
cloud.plot(*samples, "o", color="0.75", ms=4, label="Monte Carlo")
cloud.plot(*position(offsets).T, ".", color="C0", ms=1.5, label="map of order 6")
cloud.plot(*full.mean, "kx", label="mean from mt.moments")
cloud.plot(0, 0, "k*", label="central body")
cloud.set(xlabel="x", ylabel="y", title="Positions after 2.5 periods")
cloud.axis("equal")
cloud.legend(fontsize=8)

orders = range(1, 7)
misses = [np.linalg.norm(position.truncate(k)(offsets) - samples.T, axis=1) for k in orders]
for share in (99, 50):
    accuracy.semilogy(
        orders, np.percentile(misses, share, axis=1), "o-", label=f"{share}% are within"
    )
accuracy.set(xlabel="order", ylabel="distance", title="The map against the integrated samples")
accuracy.minorticks_off()
accuracy.legend(fontsize=8)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=80)
else:
    plt.show()
