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


PUBLIC = {
    "": """BranchWarning ConvergenceError DomainError DomainWarning MTaylorError OrderError
        Recording SizeError Space Taylor TaylorSolver allclose cancel check checkpoint_loop
        complex_step compose define derivative directional expand finite_difference fixed_point
        gradient hessian implicit invert io jacobian linalg load minimize moments plot root save
        sensitivities set_memory_limit set_num_threads show_config solve_ivp source special trace
        variables""",
    "directional": "AccuracyWarning directions interpolate series",
    "io": "from_dace to_dace",
    "linalg": "expm matmul",
    "plot": "approximations coefficients sparsity",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_the_intended_ones(name):
    """Each must be kept for good, so none may come or go by accident."""
    module = getattr(mt, name) if name else mt
    assert sorted(module.__all__) == PUBLIC[name].split()
    assert all(getattr(module, public).__doc__ for public in module.__all__)
