"""The memory that reversing a long loop takes.

A vector of 1,000 entries goes through 100,000 nonlinear steps. One fresh process runs the loop on
floats. Another records it with `mt.checkpoint_loop` and computes the gradient of the last state's
squared length by the first state. Each reports its peak resident set size. The gradient is
checked along one direction against the complex step, which runs in a third process.

Usage: python benchmarks/checkpointing.py [memory]
"""

import json
import resource
import subprocess
import sys
import time

import harness
import numpy as np

import mtaylor as mt

STEPS, SIZE = 100_000, 1000


def step(u):
    return u + 1e-5 * (np.roll(u, 1) - u * u * u)


def energy(u):
    return np.sum(mt.checkpoint_loop(step, u, STEPS) ** 2)


def run(task):
    """In a process of its own."""
    u, direction = np.random.default_rng(0).uniform(0.5, 1.5, (2, SIZE))
    tasks = {
        "forward": lambda: energy(u),
        "reverse": lambda: mt.trace(energy, u).gradient(u) @ direction,
        "check": lambda: energy(u + 1e-30j * direction).imag / 1e-30,
    }
    start = time.perf_counter()
    answer = tasks[task]()
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
    print(json.dumps([answer, time.perf_counter() - start, peak]))


def memory():
    forward, reverse, check = (
        json.loads(subprocess.check_output([sys.executable, __file__, "--run", task]))
        for task in ("forward", "reverse", "check")
    )
    harness.agree(reverse[0], check[0], "The gradient and the complex step")
    harness.header(f"{STEPS:,} steps of a {SIZE:,}-vector", "Run", "Time", "Peak memory")
    for name, (_, seconds, peak) in {"Forward, in NumPy": forward, "Gradient": reverse}.items():
        harness.row(name, harness.duration(seconds), f"{peak:.1f} MB")
    extra = reverse[2] - forward[2]
    every = 8e-6 * STEPS * SIZE
    print(f"\nThe gradient takes {extra:.1f} MB more. All the states would take {every:.0f} MB.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        run(sys.argv[2])
    else:
        harness.run_parts(memory=memory)
