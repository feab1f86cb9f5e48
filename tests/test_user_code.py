"""Whole functions written for NumPy, against the same code in mpmath."""

import sys
from pathlib import Path

import numpy as np
import pytest

import mtaylor as mt

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

import user_reference
from user_functions import POINTS


@pytest.mark.parametrize("f", POINTS, ids=lambda f: f.__name__)
def test_every_method_agrees_with_mpmath(f):
    point = np.array(POINTS[f], float)
    direction = np.random.default_rng(0).normal(size=len(point))
    expected = user_reference.series(f, point, direction, 2)
    assert f(point) == pytest.approx(expected[0], rel=1e-12)
    for t in (
        mt.expand(f, point, 2),
        mt.expand(f, point, 2, method="directional"),
        mt.expand(f, [point + 0.01, point], 2, batch=True)[1],
    ):
        assert user_reference.error(t, direction, expected) < 1e-11
    assert user_reference.error(t * (1 + 1e-9), direction, expected) > 1e-11
