"""Likelihoods over many data points and a small network, each for NumPy or JAX as `xp`."""

from collections.abc import Callable
from typing import Any

import numpy as np

Model = tuple[Callable[[Any], Any], np.ndarray]  # a function, and a point


def regression(xp: Any, count: int) -> Model:
    """A damped oscillation with normal errors of unknown size: 6 parameters."""
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 10, count)
    y = 2 * np.exp(-0.3 * t) * np.cos(1.5 * t + 0.4) + 0.5 + rng.normal(0, 0.1, count)

    def f(p: Any) -> Any:
        amplitude, decay, frequency, phase, level, log_noise = p
        mean = amplitude * xp.exp(-decay * t) * xp.cos(frequency * t + phase) + level
        return 0.5 * xp.sum(((y - mean) / xp.exp(log_noise)) ** 2) + count * log_noise

    return f, np.array([1.9, 0.28, 1.52, 0.35, 0.45, -2.0])


def mixture(xp: Any, count: int) -> Model:
    """Two normal distributions: 5 parameters."""
    rng = np.random.default_rng(1)
    x = np.where(rng.random(count) < 0.3, rng.normal(-1, 0.5, count), rng.normal(2, 1, count))

    def density(mean: Any, spread: Any) -> Any:
        return xp.exp(-0.5 * ((x - mean) / spread) ** 2) / (spread * np.sqrt(2 * np.pi))

    def f(p: Any) -> Any:
        return -xp.sum(xp.log(p[0] * density(p[1], p[2]) + (1 - p[0]) * density(p[3], p[4])))

    return f, np.array([0.35, -0.9, 0.6, 1.9, 1.1])


def logistic(xp: Any, count: int) -> Model:
    """Logistic regression: 8 parameters."""
    rng = np.random.default_rng(2)
    features, truth = rng.normal(size=(count, 8)), np.linspace(-1, 1, 8)
    labels = 1.0 * (rng.random(count) < 1 / (1 + np.exp(-features @ truth)))

    def f(p: Any) -> Any:
        z = features @ p
        return xp.sum(xp.log1p(xp.exp(z)) - labels * z)

    return f, 0.9 * truth


LIKELIHOODS = {"Regression": regression, "Mixture": mixture, "Logistic": logistic}


def network(xp: Any, samples: int = 1000, inputs: int = 8, hidden: int = 64) -> Model:
    """The squared error of a network with two hidden layers, as a function of its weights."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=(samples, inputs))
    y = np.sin(x.sum(axis=1))
    shapes = [(inputs, hidden), (hidden,), (hidden, hidden), (hidden,), (hidden,), (1,)]
    ends = np.cumsum([np.prod(shape) for shape in shapes]).tolist()

    def f(p: Any) -> Any:
        w1, b1, w2, b2, w3, b3 = (
            p[start:end].reshape(shape)
            for start, end, shape in zip([0, *ends], ends, shapes, strict=False)
        )
        second = xp.tanh(xp.tanh(x @ w1 + b1) @ w2 + b2)
        return xp.mean((second @ w3 + b3 - y) ** 2)

    return f, rng.normal(size=ends[-1]) / 8
