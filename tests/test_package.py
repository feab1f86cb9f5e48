import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from oracle import run_python

import mtaylor as mt
from mtaylor.algebra import providers


def test_only_what_is_used_is_imported():
    run_python("""
        import sys, numpy as np, mtaylor as mt
        assert mt.gradient(np.sum, [1, 2]).tolist() == [1, 1]
        unused = "scipy", "mtaylor.tracing", "mtaylor.algebra.linalg"
        assert not [name for name in sys.modules if name.startswith(unused)]
    """)


def test_every_module_of_array_functions_is_listed():
    algebra = Path(providers.__file__).parent
    paths = [*algebra.glob("arrays/*.py"), *algebra.glob("linalg/*.py")]
    registering = [p for p in paths if "implements(" in p.read_text("utf-8")]
    assert set(registering) == {Path(m.__file__) for m in providers.each("array functions")}


def test_no_two_classes_share_a_name():
    texts = [p.read_text("utf-8") for p in Path(mt.__file__).parent.rglob("*.py")]
    names = [name for text in texts for name in {*re.findall(r"^ *class _?(\w+)", text, re.M)}]
    assert [name for name, count in Counter(names).items() if count > 1] == []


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
    "special": """airy beta betaln dawsn digamma ellipe ellipk entr erf erfc erfcinv erfcx erfi
        erfinv expit gamma gammaln hyp2f1 i0 i0e i1 i1e iv ive j0 j1 jv k0 k0e k1 k1e kn kv kve
        lambertw log_expit log_ndtr loggamma logit logsumexp ndtr ndtri polygamma psi rgamma sinc
        spherical_in spherical_jn spherical_kn spherical_yn wofz xlog1py xlogy y0 y1 yn yv""",
}


def shown(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_the_intended_ones(name):
    """Each must be kept for good, so none may come or go by accident."""
    module = getattr(mt, name) if name else mt
    assert sorted(module.__all__) == shown(module) == PUBLIC[name].split()
    assert all(getattr(module, public).__doc__ for public in module.__all__)


TAYLOR = """
    coefficient coefficients derivative diff exponents from_coefficients gradient hessian integrate
    order radius space substitute tensor to_sympy truncate truncation_error value

    T all any argmax argmin argpartition argsort astype clip compress conj conjugate copy cumprod
    cumsum diagonal dot dtype fill flat flatten imag item mT max mean min ndim nonzero prod put
    ravel real repeat reshape round searchsorted shape size sort squeeze std sum swapaxes take
    tolist trace transpose var view

    arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt cos cosh deg2rad degrees exp exp2
    expm1 fabs fmod hypot log log10 log1p log2 rad2deg radians rint sin sinh sqrt tan tanh
"""  # its own; an ndarray's; and those that NumPy calls on the entries of an object array


def decay():
    return mt.solve_ivp(lambda t, y: -y, (0, 1), [1.0], dense_output=True)


MEMBERS = {
    "scalar": (lambda: mt.variables(1, 1), TAYLOR),
    "array": (lambda: mt.variables([1, 2], 1), TAYLOR),
    "batch": (lambda: mt.variables(np.ones(20), 1, batch=True), TAYLOR),
    "Space": (lambda: mt.Space(1, 1), "caps exponents index n names order size"),
    "define": (lambda: mt.define(np.exp, derivative=lambda u, h: h), ""),
    "Recording": (
        lambda: mt.trace(np.sin, 1.0),
        "elimination_counts expand gradient hessian hvp jacobian jvp sparsity vjp",
    ),
    "check": (lambda: mt.check(np.sin, 1.0), "differences failures inconclusive notes ok"),
    "moments": (
        lambda: mt.moments(mt.variables(0, 1), [scipy.stats.norm()]),
        "covariance kurtosis mean skewness std variance",
    ),
    "root": (lambda: mt.root(np.sin, 3.0), "fun message nfev nit njev status success x"),
    "solve_ivp": (decay, "message nfev njev nlu sol status success t t_events y y_events"),
    "dense output": (lambda: decay().sol, "t_max t_min ts"),
}


@pytest.mark.parametrize("name", MEMBERS)
def test_the_public_members_are_the_intended_ones(name):
    make, members = MEMBERS[name]
    assert shown(make()) == sorted(members.split())


def test_the_solver_adds_no_member_to_scipys():
    problem = lambda t, y: -y, 0, np.ones(1), 1
    assert shown(mt.TaylorSolver(*problem)) == shown(scipy.integrate.OdeSolver(*problem, False))
