"""Functions written for plain NumPy and SciPy. Nothing here knows of mtaylor.

`POINTS` gives each function a point.
"""

import numpy as np
from scipy import sparse, special

rng = np.random.default_rng(0)
TIMES = np.linspace(0, 3, 8)
READINGS = np.sin(2 * TIMES) + 0.1 * rng.normal(size=8)
FEATURES, LABELS = rng.normal(size=(10, 2)), rng.integers(0, 2, 10)
COUNTS = rng.poisson(4, 10)
JOINTS = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 0.0]])
BARS = np.array([[0, 2], [1, 3], [1, 2], [2, 3], [2, 4], [3, 4], [0, 3]])
LAPLACIAN = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(8, 8)).tocsr()
ANGLES, LIFT = np.array([-5, 0, 5, 10, 15, 20.0]), np.array([-0.3, 0.25, 0.8, 1.25, 1.4, 1.1])


def rosenbrock(x):
    """The formula of scipy.optimize.rosen."""
    x = np.asarray(x)
    return np.sum(100.0 * (x[1:] - x[:-1] ** 2.0) ** 2.0 + (1 - x[:-1]) ** 2.0, axis=0)


def gaussian_process(theta):
    """A negative log likelihood, by a Cholesky factor."""
    amplitude, length, noise = np.exp(theta)
    distances = np.subtract.outer(TIMES, TIMES)
    kernel = amplitude**2 * np.exp(-0.5 * (distances / length) ** 2) + noise**2 * np.eye(8)
    factor = np.linalg.cholesky(kernel)
    whitened = np.linalg.solve(factor, READINGS)
    return 0.5 * whitened @ whitened + np.log(np.diag(factor)).sum() + 4 * np.log(2 * np.pi)


def lennard_jones(x):
    """The energy of a cluster."""
    atoms = x.reshape(-1, 3)
    i, j = np.triu_indices(len(atoms), k=1)
    r = np.linalg.norm(atoms[i] - atoms[j], axis=1)
    return 4 * np.sum(r**-12 - r**-6)


def neural_network(weights):
    """The cross entropy of a classifier with one hidden layer."""
    first, bias, second = np.split(weights, [6, 9])
    scores = np.tanh(FEATURES @ first.reshape(2, 3) + bias) @ second.reshape(3, 2)
    scores = scores - scores.max(axis=1, keepdims=True)
    logs = scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))
    return -logs[np.arange(len(LABELS)), LABELS].mean()


def truss(areas):
    """The compliance of a cantilever, assembled bar by bar."""
    stiffness = np.zeros_like(areas, shape=(10, 10))
    for area, (a, b) in zip(areas, BARS, strict=True):
        span = JOINTS[b] - JOINTS[a]
        length = np.linalg.norm(span)
        cosines = np.concatenate([-span, span]) / length
        places = [2 * a, 2 * a + 1, 2 * b, 2 * b + 1]
        stiffness[np.ix_(places, places)] += area / length * np.outer(cosines, cosines)
    load = np.array([0, 0, 0, 0, 0, -1.0])
    return load @ np.linalg.solve(stiffness[4:, 4:], load)


def black_scholes(x):
    """The price of a call."""
    spot, strike, rate, volatility, years = x
    d1 = (np.log(spot / strike) + (rate + volatility**2 / 2) * years) / (
        volatility * np.sqrt(years)
    )
    d2 = d1 - volatility * np.sqrt(years)
    return spot * special.ndtr(d1) - strike * np.exp(-rate * years) * special.ndtr(d2)


def negative_binomial(theta):
    """The log likelihood of a regression on counts."""
    size, log_mean = np.exp(theta[0]), theta[1] + np.dot(FEATURES, theta[2:])
    log_total = np.logaddexp(theta[0], log_mean)
    ways = special.gammaln(COUNTS + size) - special.gammaln(size) - special.gammaln(COUNTS + 1.0)
    return np.sum(ways + size * (theta[0] - log_total) + COUNTS * (log_mean - log_total))


def bratu(u):
    """The squared residual of a boundary value problem, with a sparse matrix."""
    residual = LAPLACIAN @ u - np.exp(u) / 81
    return np.vdot(residual, residual)


def robot_arm(angles):
    """The moment of a load about the base, with matrices built from scalars."""
    pose = np.eye(4)
    for k, angle in enumerate(np.deg2rad(angles)):
        c, s = np.cos(angle), np.sin(angle)
        pose = pose @ np.array([[c, 0, s, c], [s, 0, -c, s], [0, 1, 0, 0.1 * k], [0, 0, 0, 1]])
    return np.linalg.norm(np.cross(pose[:3, 3], [0, 0, -9.81]))


def spectral_centroid(x):
    """The mean frequency of a smoothed chirp."""
    t = np.arange(24) / 24
    signal = np.exp(-x[0] * t) * np.sin(x[1] * t + x[2] * t**2)
    power = np.abs(np.fft.rfft(np.convolve(signal, [0.25, 0.5, 0.25], mode="same"))) ** 2
    return np.average(np.arange(len(power)), weights=power)


def tight_binding(bonds):
    """The energy of a half-filled chain, from eigenvalues."""
    hopping = np.diag(-np.exp(1 - bonds), k=1)
    levels = np.linalg.eigvalsh(hopping + hopping.T)
    return 2 * levels[: len(levels) // 2].sum() + np.var(bonds)


def wing(x):
    """The lift of a twisted wing, from a table."""
    span = np.linspace(0, 1, 9)
    chord = np.clip(x[0] - x[1] * span, 0.45, None)
    return np.trapezoid(chord * np.interp(np.polyval(x[2:], span), ANGLES, LIFT), span)


POINTS = {
    rosenbrock: [1.3, 0.7, 0.8, 1.9, 1.2],
    gaussian_process: [0.1, -0.3, -1.2],
    lennard_jones: [0, 0, 0, 1.1, 0.1, 0, 0.5, 1, 0.1, 0.6, 0.3, 0.95],
    neural_network: rng.normal(size=15),
    truss: [1, 1.2, 0.8, 0.9, 1.1, 1.3, 0.7],
    black_scholes: [1, 1.05, 0.03, 0.25, 0.75],
    negative_binomial: [1, 1.3, 0.2, -0.1],
    bratu: np.sin(np.pi * np.arange(1, 9) / 9) / 7,
    robot_arm: [20, -35, 50, 10],
    spectral_centroid: [1.5, 14, 9],
    tight_binding: [0.9, 1.1, 0.95, 1.15, 0.85],
    wing: [1, 0.7, -3.1, -5.3, 12.2],
}
