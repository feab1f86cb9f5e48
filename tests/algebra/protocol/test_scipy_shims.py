"""Each shim meets NumPy and SciPy as they are. A failure here means that they have changed."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special

import mtaylor as mt
from mtaylor.algebra.protocol import scipy_shims
from mtaylor.kernel import config


def variables():
    return mt.variables([1.0, 3.0], 1)


@pytest.mark.parametrize(
    ("reduce", "slopes"), [(np.mean, [0.5, 0.5]), (np.var, [-1, 1]), (np.std, [-0.5, 0.5])]
)
def test_the_means_of_a_list_ask_for_a_dtype(reduce, slopes):
    assert reduce(list(variables())).gradient().tolist() == slopes


def test_a_sparse_product_defers_to_ours():
    product = scipy.sparse.csr_array([[0.0, 2.0]]) @ variables()
    assert isinstance(product, mt.Taylor) and product.gradient().tolist() == [[0, 2]]


def test_the_norm_of_a_complex_list_is_refused():
    with pytest.raises(mt.MTaylorError, match="complex numbers for real"):
        np.linalg.norm(list(1j * variables()))


def test_logsumexp_is_recognised():
    with pytest.raises(mt.MTaylorError, match=r"Use mt\.special\.logsumexp"):
        scipy.special.logsumexp(variables())


@pytest.mark.parametrize(
    ("line", "is_read_only", "is_index_type"),
    [
        ("fixed[0] = 1", True, False),
        ("fixed += 1", True, False),
        ("np.zeros(2)[:] = fixed", False, False),
        ("fixed[object()]", False, True),
        ("fixed[np.array([object()])]", False, True),
        ("fixed[7]", False, False),
    ],
)
def test_numpys_errors_are_told_apart(line, is_read_only, is_index_type):
    with pytest.raises((ValueError, IndexError)) as caught:
        exec(line, {"np": np, "fixed": np.broadcast_to(np.zeros(3), 3)})
    assert scipy_shims.is_read_only_error(caught.value) == is_read_only
    assert scipy_shims.is_index_type_error(caught.value) == is_index_type


@pytest.mark.skipif(config.extension is None, reason="the compiled base class refuses it")
@pytest.mark.parametrize("line", ["m + t", "m - t", "m * t", "m / t", "m**t", "m[0] = t"])
@pytest.mark.parametrize("point", [1.0, [1.0, 2.0]])
def test_masked_arrays_outside_a_driver(point, line):
    with pytest.raises(mt.MTaylorError, match="masked array"):
        exec(line, {"m": np.ma.array([1.0, 2.0]), "t": mt.variables(point, 2)})
