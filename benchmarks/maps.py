"""Composing, inverting and evaluating a map beside DACEyPy.

python benchmarks/maps.py [compose] [invert] [evaluate]

The map has 6 entries in 6 variables at order 8, with no zero coefficient but its constant terms.
DACEyPy gets it compiled beforehand, outside the time; mtaylor's times include all preparation.
Both sides run on one thread, and their answers are compared.

A compiled map takes one offset for each call, in a Python loop, so DACEyPy is timed on 20 of the
100,000 offsets and its time is scaled. A stricter row walks the same compiled tree with NumPy,
over all offsets in strips, which DACEyPy does not offer by itself.
"""

from collections.abc import Callable
from typing import Any

from harness import agree, duration, header, race, row, run_parts

# isort: split
import daceypy
import numpy as np
import peers

import mtaylor as mt

N, ORDER, OFFSETS, SAMPLE, STRIP = 6, 8, 100_000, 20, 4096


def dense_map(seed: int) -> mt.Taylor:
    space = mt.Space(N, ORDER)
    table = np.random.default_rng(seed).uniform(-1, 1, (N, space.size))
    table *= 0.3 ** space.exponents.sum(axis=1)
    table[:, 0] = 0
    table[:, 1 : N + 1] += np.eye(N)
    return mt.Taylor.from_coefficients(space, table)


def report(work: str, ours: float, theirs: float) -> None:
    row(work, duration(ours), duration(theirs), f"{theirs / ours:.1f}×")


def race_maps(work: str, ours: Callable[[], Any], theirs: Callable[[], Any]) -> None:
    for a, b in zip(ours(), theirs(), strict=True):
        peers.check(a + 1, dace, b + 1, work)  # the check is relative, so no degree may be zero
    report(work, *race({"ours": ours, "theirs": theirs}).values())


def compose() -> None:
    inner = dense_map(1)
    their_inner = [dace.polynomial(entry) for entry in inner]
    race_maps("Compose", lambda: mt.compose(t, inner), lambda: compiled.eval(their_inner))


def invert() -> None:
    race_maps("Invert", lambda: mt.invert(t), their_map.invert)


def walk_tree(tree: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each row of the tree holds a depth, a variable and the coefficients of one monomial."""
    steps = tree[1:, :2].astype(int).tolist()
    result, values = np.empty((len(points), N)), np.ones((len(tree), STRIP))
    for first in range(0, len(points), STRIP):
        x = list(points[first : first + STRIP].T.copy())
        rows = values[:, : len(x[0])]
        path = [rows[0]] * (ORDER + 1)
        for (depth, variable), out in zip(steps, rows[1:], strict=True):
            path[depth] = np.multiply(path[depth - 1], x[variable - 1], out)
        result[first : first + STRIP] = (tree[:, 2:].T @ rows).T
    return result


def evaluate() -> None:
    points = np.random.default_rng(2).uniform(-0.5, 0.5, (OFFSETS, N))
    tree = np.array(compiled.getAc()[: compiled.getTerms() * (N + 2)]).reshape(-1, N + 2)
    entrants = {
        "ours": lambda: t(points),
        "calls": lambda: [compiled.eval(point) for point in points[:SAMPLE]],
        "tree": lambda: walk_tree(tree, points),
    }
    ours, calls, walked = (run() for run in entrants.values())
    agree(ours[:SAMPLE], calls, "Evaluate")
    agree(ours, walked, "Evaluate by the tree")
    times = race(entrants)
    scaled = times["calls"] * OFFSETS / SAMPLE
    report(f"Evaluate at {OFFSETS:,} offsets", times["ours"], scaled)
    report("The same, with DACEyPy's tree walked by NumPy", times["ours"], times["tree"])


if __name__ == "__main__":
    t, dace = dense_map(0), peers.Dace(N, ORDER)
    their_map = daceypy.array([dace.polynomial(entry) for entry in t])
    compiled = their_map.compile()
    header(f"A map in {N} variables of order {ORDER}", "Work", "mtaylor", "DACEyPy", "Ratio")
    run_parts(compose=compose, invert=invert, evaluate=evaluate)
