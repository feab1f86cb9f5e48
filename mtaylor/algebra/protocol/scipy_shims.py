"""All that depends on the insides of NumPy or SciPy. ``test_scipy_shims.py`` notices a change.

Parts of SciPy, and NumPy's means of object arrays, ignore NumPy's protocols. Each has a path that
suits our numbers, but chooses it by a probe that others make too. So the probe is answered by who
asks. If that code moves, the ordinary answer leads to a `TypeError`.

Two of NumPy's errors get a clearer one in their place, and only their text tells them from others.
"""

import sys
from typing import Any

import numpy as np

from mtaylor.algebra import providers
from mtaylor.errors import UnsupportedError

Callers = tuple[str, tuple[str, ...]]  # a module, and functions in it

OBJECT_MEAN: Callers = ("numpy._core._methods", ("_mean", "_var", "_std"))
"""They force a result that has a ``dtype`` into that type, and leave any other alone."""

SPARSE_PRODUCT: Callers = ("scipy.sparse._base", ("_matmul_dispatch",))
"""It defers to ``__rmatmul__`` only for an operand that becomes an object array with no axes."""

OBJECT_NORM: Callers = ("numpy.linalg._linalg", ("norm",))
"""It takes an object array for real, and so would take the root of Σz² in place of Σ|z|²."""

QUANTITY_UFUNC: Callers = ("astropy.units.quantity", ("__array_ufunc__",))
"""It computes with the ``value`` of any operand that has one, and leaves any other to its type."""

MASKED_DATA: Callers = ("numpy.ma.core", ("getdata",))
"""It takes the ``_data`` of any operand for plain numbers, so the kernel refuses it that."""

_LOGSUMEXP = "scipy.special._logsumexp"
_HELPER_DEPTH = 6  # calls between a function of SciPy's and its np.asarray


def called_by(callers: Callers) -> bool:
    """Whether the function that asks was itself called by one of `callers`."""
    frame = sys._getframe(1).f_back
    return (
        frame is not None
        and frame.f_code.co_name in callers[1]
        and frame.f_globals.get("__name__") == callers[0]
    )


def refuse_logsumexp() -> None:
    """SciPy's would go on with an object array, and fail with an error that names no way out."""
    frame: Any = sys._getframe(1)
    for _ in range(_HELPER_DEPTH):
        if (frame := frame.f_back) is None:
            return
        if frame.f_code.co_name == "logsumexp" and frame.f_globals.get("__name__") == _LOGSUMEXP:
            raise UnsupportedError(
                "scipy.special.logsumexp does not take mtaylor's numbers. Use "
                "mt.special.logsumexp, which takes floats too."
            )


def is_read_only_error(error: Exception) -> bool:
    """Whether NumPy has refused to write to a read-only array."""
    return type(error) is ValueError and "read-only" in str(error)


def is_index_type_error(error: Exception) -> bool:
    """Whether NumPy has refused an index for its type, and not for its size."""
    return type(error) is IndexError and "integer" in str(error)


def is_sparse(x: Any) -> bool:
    """Whether `x` is a ``scipy.sparse`` array or matrix. This imports nothing."""
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(x))


def refuse_sparse() -> UnsupportedError:
    return UnsupportedError(
        "A scipy.sparse matrix meets mtaylor's numbers only in a matrix product: write A @ t or "
        "mt.linalg.matmul(A, t). For anything else, use A.toarray()."
    )


def operate(ufunc: Any, a: Any, b: Any) -> Any:
    """The Python operator of a ufunc, where one side is no array that NumPy knows."""
    if not is_sparse(a) and not is_sparse(b):
        return NotImplemented
    star_is_product = any(map(sys.modules["scipy.sparse"].isspmatrix, (a, b)))
    if ufunc is np.matmul or (ufunc is np.multiply and star_is_product and a.ndim and b.ndim):
        return providers.one("sparse products").matmul(a, b)
    if ufunc in (np.equal, np.not_equal):
        return NotImplemented
    raise refuse_sparse()
