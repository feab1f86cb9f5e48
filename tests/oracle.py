"""Expected values that owe nothing to the code under test, and helpers for comparing."""

import functools
import itertools
import os
import subprocess
import sys
import textwrap
from collections import defaultdict
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest

import mtaylor as mt
from mtaylor.kernel import config

compiled_only = pytest.mark.skipif(
    config.default is not config.extension, reason="needs the compiled kernel"
)


def corner(n, order):
    """All exponents in the documented order."""
    words = (
        w for d in range(order + 1) for w in itertools.combinations_with_replacement(range(n), d)
    )
    return [tuple(word.count(v) for v in range(n)) for word in words]


def terms(t):
    """A scalar Taylor as {exponents: coefficient}."""
    return dict(zip(map(tuple, t.exponents.tolist()), t.coefficients.tolist(), strict=True))


def times(a, b, keep):
    """The schoolbook product of two dicts of terms, with only the exponents in `keep`."""
    product = defaultdict(int)
    for (i, x), (j, y) in itertools.product(a.items(), b.items()):
        if x and y and (k := tuple(p + q for p, q in zip(i, j, strict=True))) in keep:
            product[k] += x * y
    return product


def series(f, x0, order, scale=1):
    """Coefficients of f(x0 + scale * t), by mpmath."""
    x0, scale = mp.mpmathify(x0), mp.mpmathify(scale)
    return mp.taylor(lambda t: f(x0 + scale * t), 0, order, chop=False)


def partials(f, point, exponents):
    """Coefficients of f(*point) for each row of exponents, by mpmath."""
    point = [mp.mpmathify(x) for x in point]
    return [
        mp.diff(f, point, tuple(e)) / mp.fprod(map(mp.factorial, e)) for e in exponents.tolist()
    ]


def offset(x):
    """A polynomial in two or three variables with no constant term and exact coefficients."""
    return x[0] / 2 + x[1] / 4 + x[-1] / 8 + x[0] * x[-1] / 16 + x[1] * x[1] / 32


@functools.cache
def _powers_of_offset(n, order):
    exponents = corner(n, order)
    delta = {
        e: Fraction(c) for e, c in terms(offset(mt.variables(np.zeros(n), order))).items() if c
    }
    powers = [{exponents[0]: Fraction(1)}]
    for _ in range(order):
        powers.append(times(powers[-1], delta, set(exponents)))
    return [
        [(k, mp.mpf(p[e].numerator) / p[e].denominator) for k, p in enumerate(powers) if e in p]
        for e in exponents
    ]


def composed(coefficients, n):
    """The corner of Σ coefficients[k] * offset(x)**k."""
    table = _powers_of_offset(n, len(coefficients) - 1)
    return [mp.fdot((coefficients[k], weight) for k, weight in row) for row in table]


def assert_by_degree(t, expected, tolerance=1e-13):
    """Each degree must agree relative to its largest expected coefficient."""
    expected = np.array(
        expected.coefficients if isinstance(expected, mt.Taylor) else expected
    ).astype(complex)
    found, degrees = t.coefficients, t.exponents.sum(axis=1)
    assert found.shape == expected.shape
    for degree in range(degrees.max() + 1):
        block = degrees == degree
        error = abs(found[..., block] - expected[..., block]).max(axis=-1)
        largest = abs(expected[..., block]).max(axis=-1)
        assert (error <= tolerance * largest + 1e-305).all(), (degree, error, largest)


def random_taylor(space, shape=(), seed=0, dtype=float):
    """Dense polynomials with small integer coefficients, so that products are exact."""
    parts = np.random.default_rng(seed).integers(-4, 5, (2, *shape, space.size))
    return mt.Taylor.from_coefficients(
        space, parts[0] + (1j * parts[1] if dtype is complex else 0.0)
    )


def run_python(code, timeout=120, **environment):
    """Run code in a new interpreter, require success, and give its stdout and stderr."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr
