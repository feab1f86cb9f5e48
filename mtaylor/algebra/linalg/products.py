"""Powers and chains of matrices, and the names in ``np.linalg`` for plain products."""

import functools
import operator
from typing import Any

import numpy as np

from mtaylor.algebra.linalg.matrices import read_matrices
from mtaylor.algebra.linalg.systems import inv
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import operand, store
from mtaylor.errors import InputError, InputTypeError, LinAlgError


@implements(np.linalg.matrix_power)
def matrix_power(a: Any, n: int) -> Any:
    a = read_matrices("np.linalg.matrix_power", a)
    try:
        n = operator.index(n)
    except TypeError:
        raise InputTypeError(f"The exponent must be an integer; got {n!r}.") from None
    if n == 0:
        return np.zeros_like(a) + np.eye(a.shape[-1], dtype=np.int8)
    result = a = inv(a) if n < 0 else a
    for bit in f"{abs(n):b}"[1:]:
        result = result @ result @ a if bit == "1" else result @ result
    return result


def _chain(factors: list[Any]) -> Any:
    """The product, bracketed so that it takes the fewest multiplications."""
    sizes = [x.shape[0] for x in factors] + [factors[-1].shape[1]]

    @functools.cache
    def best(i: int, j: int) -> tuple[int, int]:
        """The cost of factors i to j - 1, and where to cut them."""
        options = (
            (best(i, k)[0] + best(k, j)[0] + sizes[i] * sizes[k] * sizes[j], k)
            for k in range(i + 1, j)
        )
        return min(options, default=(0, i))

    def product(i: int, j: int) -> Any:
        return factors[i] if j == i + 1 else product(i, best(i, j)[1]) @ product(best(i, j)[1], j)

    for length in range(2, len(factors)):  # short chains first, so that no recursion is deep
        for i in range(len(factors) + 1 - length):
            best(i, i + length)
    return product(0, len(factors))


@implements(np.linalg.multi_dot)
def multi_dot(arrays: Any, *, out: Any = None) -> Any:
    factors = [operand(x) for x in arrays]
    if len(factors) < 2:
        raise InputError("np.linalg.multi_dot expects at least two arrays.")
    if len(factors) == 2:
        return store(out, np.dot(*factors))
    row, column = np.ndim(factors[0]) == 1, np.ndim(factors[-1]) == 1
    factors[0] = factors[0][None] if row else factors[0]
    factors[-1] = factors[-1][:, None] if column else factors[-1]
    if any(np.ndim(x) != 2 for x in factors):
        raise LinAlgError(
            "np.linalg.multi_dot needs two-dimensional arrays; only the first and the last may "
            "be vectors."
        )
    return store(out, _chain(factors)[0 if row else slice(None), 0 if column else slice(None)])


@implements(np.linalg.outer)
def outer(x1: Any, x2: Any, /) -> Any:
    if np.ndim(x1) != 1 or np.ndim(x2) != 1:
        raise InputError("np.linalg.outer needs one-dimensional arrays; np.outer flattens others.")
    return np.outer(x1, x2)


@implements(np.linalg.cross)
def cross(x1: Any, x2: Any, /, *, axis: int = -1) -> Any:
    if np.shape(x1)[axis] != 3 or np.shape(x2)[axis] != 3:
        raise InputError(
            f"np.linalg.cross needs 3-dimensional vectors; got {np.shape(x1)} and {np.shape(x2)}."
        )
    return np.cross(x1, x2, axis=axis)


@implements(np.linalg.trace)
def trace(x: Any, /, *, offset: int = 0, dtype: Any = None) -> Any:
    return np.trace(x, offset, -2, -1, dtype)


@implements(np.linalg.diagonal)
def diagonal(x: Any, /, *, offset: int = 0) -> Any:
    return np.diagonal(x, offset, -2, -1)


implements(np.linalg.matmul)(np.matmul)
implements(np.linalg.matrix_transpose)(np.matrix_transpose)
implements(np.linalg.tensordot)(np.tensordot)
implements(np.linalg.vecdot)(np.vecdot)
