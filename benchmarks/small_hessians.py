"""`mt.hessian` of scalar loops in a few variables, beside HyperJet.

Both run the same Python function. HyperJet uses its types of fixed size, and gets its variables in
a list, which it indexes fastest. Each time is that of the whole job, from the point to the Hessian
as a NumPy array.
"""

import harness  # isort: skip

import hyperjet
import numpy as np

import mtaylor as mt

SIZES = (3, 6, 15)
WEIGHTS = np.linspace(0.5, 2.0, max(SIZES))
TIMES = np.linspace(0.1, 2.0, 20)
SIGNAL = np.cos(TIMES)


def rosenbrock(x):
    total = 0
    for i in range(len(x) - 1):
        total += 100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2
    return total


def pair_energy(x):
    """Particles on a line, with a soft Lennard-Jones potential between all pairs."""
    energy = 0.0
    for i in range(len(x)):
        for j in range(i):
            r = np.sqrt((x[i] - x[j]) ** 2 + 1.0)
            energy += 4.0 * (r**-12 - r**-6)
    return energy


def ackley(x):
    squares = sum(v * v for v in x) / len(x)
    waves = sum(np.cos(2 * np.pi * v) for v in x) / len(x)
    return -20 * np.exp(-0.2 * np.sqrt(squares)) - np.exp(waves) + 20 + np.e


def huber_fit(x):
    """Branches and `abs`, with NumPy's scalars as data."""
    amplitude, rate, *rest = x
    loss = 0.0
    for k, (t, y) in enumerate(zip(TIMES, SIGNAL, strict=True)):
        residual = amplitude * np.exp(-rate * t) + rest[k % len(rest)] * t - y
        size = abs(residual)
        loss += 0.5 * residual**2 if size < 0.5 else 0.5 * (size - 0.25)
    return loss


def linkage(x):
    """The reach of an arm with one joint for each variable."""
    angle = across = up = 0.0
    for i in range(len(x)):
        angle = angle + x[i]
        across = across + np.cos(angle) * WEIGHTS[i]
        up = up + np.sin(angle) * WEIGHTS[i]
    return np.sqrt(across * across + up * up)


def recurrence(x):
    """A long loop in which every number soon depends on all the variables."""
    a, b = x[0], x[1]
    for step in range(50):
        v = x[step % len(x)]
        a, b = np.sin(a * v) + b / (2 + a * a), 0.5 * b - a * v / 3
    return a * b


PROGRAMS = (rosenbrock, pair_energy, ackley, huber_fit, linkage, recurrence)


def compare(f, n: int) -> float:
    point = np.linspace(0.3, 1.4, n)
    variables = getattr(hyperjet, f"DD{n}Scalar").variables
    values = point.tolist()
    entrants = {"ours": lambda: mt.hessian(f, point), "theirs": lambda: f(variables(values)).hm()}
    harness.agree(entrants["ours"](), entrants["theirs"](), f"{f.__name__} in {n} variables")
    best = harness.race(entrants)
    ratio = best["theirs"] / best["ours"]
    harness.row(f.__name__, n, *map(harness.duration, best.values()), f"{ratio:.1f}×")
    return ratio


def loops() -> None:
    harness.header(
        "Hessians of scalar loops", "Program", "Variables", "mtaylor", "HyperJet", "Ratio"
    )
    harness.summary([compare(f, n) for f in PROGRAMS for n in SIZES])


def fixed_cost() -> None:
    """The drivers on a function that does next to nothing."""
    point, f = np.array([0.3, 0.7, 1.1]), lambda x: x[0] * x[1]
    best = harness.race(
        {
            "gradient": lambda: mt.gradient(f, point),
            "jacobian": lambda: mt.jacobian(lambda x: [x[0], x[1]], point),
            "hessian": lambda: mt.hessian(f, point),
            "derivative": lambda: mt.derivative(f, point, (1, 1, 0)),
            "expand": lambda: mt.expand(f, point, 3),
        }
    )
    harness.header("The fixed cost of a call in 3 variables", "Driver", "Time")
    for name, time in best.items():
        harness.row(f"`mt.{name}`", harness.duration(time))


if __name__ == "__main__":
    harness.run_parts(loops=loops, fixed_cost=fixed_cost)
