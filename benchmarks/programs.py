"""Whole programs. Every library runs the same scalar Python."""

from collections.abc import Sequence
from typing import Any

KEPLER_START = [1.0, 0.0, 0.1, 0.0, 1.1, 0.05]
BEAM_START = [1e-3, 2e-4, -5e-4, 1e-4, 0.0, 1e-3] + [0.5 + 0.01 * i for i in range(50)]


def gravity(state: Sequence[Any]) -> list[Any]:
    x, y, z, vx, vy, vz = state
    pull = -((x * x + y * y + z * z) ** -1.5)
    return [vx, vy, vz, x * pull, y * pull, z * pull]


def kepler(state: Sequence[Any], steps: int = 100, h: float = 0.02) -> list[Any]:
    """Classical Runge-Kutta steps of a two-body orbit."""
    state = list(state)
    for _ in range(steps):
        k1 = gravity(state)
        k2 = gravity([s + k * (h / 2) for s, k in zip(state, k1, strict=True)])
        k3 = gravity([s + k * (h / 2) for s, k in zip(state, k2, strict=True)])
        k4 = gravity([s + k * h for s, k in zip(state, k3, strict=True)])
        stages = zip(state, k1, k2, k3, k4, strict=True)
        state = [s + (a + d + (b + c) * 2.0) * (h / 6) for s, a, b, c, d in stages]
    return state


def beam_line(inputs: Sequence[Any]) -> list[Any]:
    """Six coordinates through 50 cells: an exact drift, a quadrupole and a sextupole kick."""
    x, px, y, py, z, delta, *strengths = inputs
    for cell, strength in enumerate(strengths):
        momentum = delta + 1.0
        length = 0.5 / (momentum * momentum - px * px - py * py) ** 0.5
        x, y, z = x + px * length, y + py * length, z + (0.5 - momentum * length)
        focus = 0.8 if cell % 2 else -0.8
        px = px + x * focus - strength * (x * x - y * y)
        py = py - y * focus + strength * (x * y) * 2.0
    return [x, px, y, py, z, delta]


CASES = [("Kepler", kepler, KEPLER_START, order) for order in (2, 5, 8)]
CASES += [("Beam line", beam_line, BEAM_START, order) for order in (2, 3)]
