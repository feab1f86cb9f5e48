"""
Fit a model by maximum likelihood
=================================

Fit the lifetimes of 50,000 machines in a pandas frame, and read the errors from the Hessian.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mtaylor as mt

# %%
# The data
# --------
# Lifetimes follow a Weibull law, whose scale falls with the load and the temperature. The study
# ends after 8 years, so for many machines we know only that they lasted longer. The data are
# simulated, so that we know the truth.

NAMES, TRUTH = ["log scale", "load", "heat", "shape"], np.array([2.0, -0.5, -0.2, 1.6])

rng = np.random.default_rng(0)
data = pd.DataFrame({"load": rng.uniform(-1, 1, 50_000), "heat": rng.normal(size=50_000)})
lifetime = np.exp(TRUTH[0] + data @ TRUTH[1:3]) * rng.weibull(TRUTH[3], len(data))
data["years"], data["failed"] = lifetime.clip(upper=8.0), 1.0 * (lifetime < 8.0)

# %%
# The likelihood
# --------------
# It is written for floats, straight on the columns. A failure contributes its density, and a
# survivor the chance to last that long.


def minus_log_likelihood(p):
    level, load, heat, shape = p
    log_age = np.log(data.years) - (level + load * data.load + heat * data.heat)
    return np.sum(np.exp(shape * log_age) - data.failed * (np.log(shape) + shape * log_age))


# %%
# Estimates and errors
# --------------------
# At the optimum, the inverse of the Hessian estimates the covariance of the parameters.

fit = mt.minimize(minus_log_likelihood, [1.0, 0.0, 0.0, 1.0])
covariance = np.linalg.inv(mt.hessian(minus_log_likelihood, fit.x))
errors = np.sqrt(np.diag(covariance))
print(pd.DataFrame({"truth": TRUTH, "estimate": fit.x, "error": errors}, NAMES).round(4))

# %%
# Is the Hessian enough?
# ----------------------
# Those errors take the likelihood for a normal distribution. Its expansion to order 4 tells how
# well that holds. Here the contours of the two agree out to three standard errors.

quartic = mt.expand(minus_log_likelihood, fit.x, 4)
steps = np.linspace(-4, 4, 81)
grid = np.stack(np.meshgrid(steps * errors[0], steps * errors[3]), axis=-1)
pair = np.ix_([0, 3], [0, 3])
offsets = grid.reshape(-1, 2) @ np.linalg.solve(covariance[pair], covariance[[0, 3]])  # best others

figure, ax = plt.subplots(layout="constrained")
axes = np.moveaxis(grid + fit.x[[0, 3]], -1, 0)
for order, colour, style in ((4, "C0", "solid"), (2, "C1", "dashed")):
    rise = quartic.truncate(order)(offsets).reshape(81, 81) - fit.fun
    ax.contour(*axes, rise, [0.5, 2, 4.5], colors=colour, linestyles=style)
    ax.plot([], [], color=colour, linestyle=style, label=f"order {order}")
ax.plot(*TRUTH[[0, 3]], "k*", ms=12, label="truth")
ax.set(xlabel=NAMES[0], ylabel=NAMES[3], title="One, two and three standard errors")
ax.legend()
plt.show()
