"""Plain NumPy and SciPy code, run with no change: ``python benchmarks/user_code.py``.

Each function of user_functions.py is expanded to order 4 by the direct method, by the directional
method, and in a batch of 32 points scattered about its own. The reference is the same code run in
mpmath at 30 digits and differentiated there, along two random directions, which involve every
coefficient. The error is that of the worst degree, relative to the sum of the sizes of its terms;
in the batch, at the first and the last point. Times are the best of several runs.
"""

import harness  # isort: skip

import functools

import numpy as np
import user_reference
from user_functions import POINTS

import mtaylor as mt

ORDER, BATCH, TOLERANCE = 4, 32, 1e-10


def measure(f, point, random):
    """The error and the time of each method."""
    points = point + 0.01 * random.normal(size=(BATCH, len(point)))
    points[0] = point
    runs = {
        "direct": functools.partial(mt.expand, f, point, ORDER),
        "directional": functools.partial(mt.expand, f, point, ORDER, method="directional"),
        "batch": functools.partial(mt.expand, f, points, ORDER, batch=True),
    }
    batch = runs["batch"]()
    checks = {
        0: {"direct": runs["direct"](), "directional": runs["directional"](), "batch": batch[0]},
        -1: {"batch": batch[-1]},
    }
    errors = dict.fromkeys(runs, 0.0)
    for place, results in checks.items():
        for direction in random.normal(size=(2, len(point))):
            expected = user_reference.series(f, points[place], direction, ORDER)
            for name, t in results.items():
                errors[name] = np.maximum(
                    errors[name], user_reference.error(t, direction, expected)
                )
    return errors, harness.race(runs, rounds=3)


def main():
    harness.header(
        f"NumPy code with no change, order {ORDER}: error against mpmath, and time",
        "Function", "Variables", "Direct", "Directional", f"Batch of {BATCH}, each",
    )  # fmt: skip
    random, agreeing = np.random.default_rng(1), 0
    for f, point in POINTS.items():
        errors, times = measure(f, np.array(point, float), random)
        times["batch"] /= BATCH
        cells = [f"{errors[name]:.0e}, {harness.duration(times[name])}" for name in errors]
        harness.row(f"`{f.__name__}`", len(point), *cells)
        agreeing += all(error <= TOLERANCE for error in errors.values())
    print(f"\n{agreeing} of {len(POINTS)} agree to {TOLERANCE:g} by every method.")


if __name__ == "__main__":
    main()
