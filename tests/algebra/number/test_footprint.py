"""``sys.getsizeof`` counts the coefficients, so that Dask can plan its memory."""

import sys

import numpy as np
import pytest

import mtaylor as mt


@pytest.mark.parametrize("shape", [(), (3,), (40, 50)])
def test_dense_polynomials_count_their_coefficients(shape):
    t = np.exp(mt.variables(np.zeros(4), 8).sum()) * np.full(shape, 2.0)
    assert t.coefficients.nbytes <= sys.getsizeof(t) < 1.2 * t.coefficients.nbytes


def test_variables_that_are_absent_cost_nothing():
    x = mt.variables(np.zeros(100), 4)  # dense, each would take 37 MB
    assert sys.getsizeof(x[:0]) < sys.getsizeof(np.sin(x)) < 100_000


def test_dask_sees_the_size_of_a_batch():
    sizeof = pytest.importorskip("dask.sizeof").sizeof
    t = mt.expand(lambda x: np.exp(x.sum()), np.zeros((500, 3)), 8, batch=True)
    assert t.coefficients.nbytes <= sizeof(t) < 1.2 * t.coefficients.nbytes
