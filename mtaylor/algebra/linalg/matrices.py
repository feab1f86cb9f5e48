"""Small helpers for stacks of matrices, plain or `Numeric`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mtaylor.algebra.arrays.common import conjugate, may_be_complex
from mtaylor.algebra.protocol.numeric import operand
from mtaylor.errors import LinAlgError
from mtaylor.kernel.numpy_numbers import entrywise


def read_matrices(name: str, a: Any, square: bool = True) -> Any:
    """An argument that must be a matrix or a stack of them."""
    a = operand(a)
    shape = np.shape(a)
    if len(shape) < 2:
        raise LinAlgError(f"{name} needs an array that is at least two-dimensional; got {shape}.")
    if square and shape[-1] != shape[-2]:
        raise LinAlgError(f"{name} needs the last 2 dimensions to be square; got {shape}.")
    return a * 1.0 if a.dtype == bool else a


def result_type(function: Callable[..., Any]) -> Any:
    """The named tuple that a function of ``np.linalg`` returns. NumPy does not export it."""
    return type(function(np.eye(1)))


def transpose(a: Any) -> Any:
    return np.swapaxes(a, -1, -2)


def real(a: Any) -> Any:
    if isinstance(a, np.ndarray) and a.dtype == object:
        return entrywise(np.real, a)
    return a.real if may_be_complex(a) else a


def adjoint(a: Any) -> Any:
    """The conjugate transpose. Coefficients along complex directions need `Frame.adjoint`."""
    return conjugate(transpose(a))


def diagonal(a: Any) -> Any:
    places = np.arange(min(a.shape[-2:]))
    return a[..., places, places]


def hermitian(a: Any, upper: bool) -> Any:
    """The Hermitian matrix that LAPACK sees in one triangle of `a`."""
    lower = np.tri(a.shape[-1], dtype=bool)
    full = np.where(lower.T if upper else lower, a, adjoint(a))
    return np.where(lower & lower.T, real(a), full) if may_be_complex(a) else full


def lower_half(a: Any) -> Any:
    """The lower triangle with half the diagonal: T such that T + Tᴴ is the Hermitian `a`."""
    lower = np.tri(a.shape[-1], dtype=bool)
    return np.where(lower, np.where(lower.T, a / 2, a), 0)


def total(*terms: Any) -> Any:
    """A sum in which None stands for zero."""
    given = [term for term in terms if term is not None]
    return sum(given[1:], given[0]) if given else None


def squared(a: Any) -> Any:
    """|a|², which is smooth at zero."""
    return real(a * conjugate(a))
