"""Every array function against NumPy on floats, in every way of running it."""

import functools
import re

import mpmath as mp
import numpy as np
import pytest
from array_cases import ANALYTIC, COMPLEX, REAL, SIZE, run
from oracle import compiled_only

import mtaylor as mt
from mtaylor.algebra.protocol import dispatch

_random = np.random.default_rng(0)
CENTRE = _random.permutation(np.linspace(-2.43, 2.51, SIZE))
SLOPES = _random.uniform(-1, 1, (SIZE, 2))
DIRECTION = np.array([1, 0.75])
POINTS = np.array([[0, 0], [0.625, -0.375], [0.001, 0.002]])  # the second takes other branches


def available(line):
    """Skip what this NumPy is too old for."""
    return all(hasattr(np, name) for name in re.findall(r"np\.(\w+)", line))


def cases(lines):
    return pytest.mark.parametrize(
        "line", list(filter(available, lines)), ids=lambda line: line[:48]
    )


def flat(line, q):
    """All results of a line in one vector, as a function of two variables."""
    return np.concatenate([np.ravel(r) for r in run(line, CENTRE + SLOPES @ q)]) + 0 * q[0]


def along_direction(t):
    weights = np.prod(DIRECTION**t.exponents, axis=1)
    degrees = t.exponents.sum(axis=1)
    return np.array([(t.coefficients * weights)[..., degrees == k].sum(-1) for k in range(3)])


@functools.cache
def direct(line, point=0):
    return mt.expand(functools.partial(flat, line), POINTS[point], 2)


@cases([*REAL, *COMPLEX, *ANALYTIC])
def test_shapes_and_values_are_numpys(line):
    found = run(line, mt.variables(CENTRE, 1))
    for ours, theirs in zip(found, run(line, CENTRE), strict=True):
        assert np.shape(ours) == np.shape(theirs)
        assert np.iscomplexobj(ours) == np.iscomplexobj(theirs)
        if isinstance(ours, mt.Taylor):
            assert np.asarray(theirs).dtype.kind in "fc"
        np.testing.assert_allclose(getattr(ours, "value", ours), theirs, rtol=1e-12, atol=1e-13)


@cases(REAL + COMPLEX)
def test_coefficients_are_those_of_the_polynomial_through_numpys_values(line):
    nodes, step = np.linspace(-1, 1, 7), 2.0**-11  # exact up to degree 6, but for rounding
    samples = np.array([flat(line, node * step * DIRECTION) for node in nodes])
    expected = np.linalg.solve(np.vander(nodes, increasing=True), samples)[:3]
    found = along_direction(direct(line)) * step ** np.arange(3)[:, None]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 * max(1, abs(samples).max()))


@cases(ANALYTIC)
def test_coefficients_are_mpmaths(line):
    def precise(h):
        p = [mp.mpf(a) + h * b for a, b in zip(CENTRE, SLOPES @ DIRECTION, strict=True)]
        return ANALYTIC[line](mp, p[:5], p[5:10])

    expected = np.array(mp.taylor(precise, 0, 2), float)
    np.testing.assert_allclose(along_direction(direct(line))[:, 0], expected, 1e-11, 1e-14)


@compiled_only
@cases([*REAL, *COMPLEX, *ANALYTIC])
def test_a_batch_gives_each_points_own_result(line):
    points = [i for i in range(3) if direct(line, i).shape == direct(line).shape]
    batch = mt.expand(functools.partial(flat, line), POINTS[points], 2, batch=True)
    for row, i in zip(batch, points, strict=True):
        assert mt.allclose(row, direct(line, i), 1e-11, 1e-11)


@cases([*REAL, *COMPLEX, *ANALYTIC])
def test_directions_give_the_direct_result(line):
    found = mt.expand(functools.partial(flat, line), POINTS[0], 2, method="directional")
    assert mt.allclose(found, direct(line), 1e-10, 1e-10)


@compiled_only
@cases([*REAL, *COMPLEX, *ANALYTIC])
def test_a_recording_replays_and_reverses_at_another_point(line):
    expected = direct(line, 1).gradient()
    weights = np.cos(np.arange(len(expected)))
    g = mt.trace(lambda q: (flat(line, q) * (1 + 2j)).real, POINTS[0])
    found = g.vjp(POINTS[1], weights)
    np.testing.assert_allclose(found, weights @ (expected * (1 + 2j)).real, 1e-10, 1e-10)


def test_every_registered_function_has_a_case():
    text = "\n".join([*REAL, *COMPLEX, *ANALYTIC])
    names = [
        name for name in dispatch.registered() if not name.startswith(("np.linalg.", "scipy."))
    ]
    assert {"np.einsum", "np.fft.rfft", "np.ufunc.at", "np.remainder"} <= set(names)
    assert not [name for name in names if name.removeprefix("np.ufunc") + "(" not in text]
