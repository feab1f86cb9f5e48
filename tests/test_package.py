import pytest
from oracle import run_python

import mtaylor as mt


def test_import_loads_no_scipy():
    run_python("import sys, mtaylor; assert not [m for m in sys.modules if 'scipy' in m]")


def test_without_the_extension_it_says_so_once_and_works():
    out, err = run_python(
        """
        import sys
        sys.modules["mtaylor.kernel._core"] = None
        import numpy as np, mtaylor as mt
        print(mt.hessian(lambda x: x[0] * x[1] ** 2, [1, 2]).tolist(), mt.gradient(np.exp, 0))
        mt.show_config()
        try:
            np.zeros(1)[0] = mt.variables(0, 1)
        except TypeError:
            print("refused")
        """,
        MTAYLOR_KERNEL="",
    )
    assert out.startswith("[[0.0, 4.0], [4.0, 2.0]] 1.0\nkernel: numpy")
    assert out.endswith("refused\n")
    assert err.count("is on its slow path") == 1


def test_bad_settings():
    for call in (lambda: mt.set_num_threads(0), lambda: mt.set_memory_limit("much")):
        with pytest.raises(mt.MTaylorError, match="1 or more"):
            call()
