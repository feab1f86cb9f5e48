"""One factorisation of a Jacobian, dense or sparse, for any number of solves."""

import functools
from typing import Any

import numpy as np
from scipy import linalg, sparse

from mtaylor.algebra.polys.storage import Array
from mtaylor.solvers.common.failures import ConvergenceError, is_finite

_MAX_DENSE = 100  # unknowns; below this LAPACK is faster whatever the pattern
_FULL = 0.2  # the share of entries above which a sparse factorisation gains nothing


class Singular(ConvergenceError):
    """A Jacobian has no inverse."""


class Factors:
    """LU factors of a matrix whose rows are first scaled alike, so that pivots are well chosen."""

    def __init__(self, matrix: Any) -> None:
        n = matrix.shape[0]
        if not is_finite(matrix):
            raise Singular("The Jacobian is not finite")
        if sparse.issparse(matrix) and (n <= _MAX_DENSE or matrix.nnz > _FULL * n * n):
            matrix = matrix.toarray()
        self.sizes, self._is_real = abs(matrix), matrix.dtype.kind == "f"
        rows = self.sizes @ np.ones(n)
        if not rows.all():
            raise Singular("The Jacobian is singular")
        self._rows = rows[:, None]
        if sparse.issparse(matrix):
            from scipy.sparse.linalg import splu

            try:
                self._solve = splu(sparse.csc_array(sparse.diags_array(1 / rows) @ matrix)).solve
            except RuntimeError:
                raise Singular("The Jacobian is singular") from None
        else:
            factor, solve = linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
            lu, pivots, zero_pivot = factor(matrix / self._rows)
            if zero_pivot:
                raise Singular("The Jacobian is singular")
            self._solve = functools.partial(_dense_solve, solve, lu, pivots)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """The x with J x = b, or with Jᵀ x = b, along the last axis."""
        if self._is_real and b.dtype.kind == "c":
            return self.solve(b.real, transposed) + 1j * self.solve(b.imag, transposed)
        columns = b.reshape(-1, b.shape[-1]).T
        x = (
            self._solve(columns, "T") / self._rows
            if transposed
            else self._solve(columns / self._rows, "N")
        )
        return np.asarray(x.T.reshape(b.shape))


def _dense_solve(solve: Any, lu: Array, pivots: Array, b: Array, form: str) -> Any:
    return solve(lu, pivots.copy(), b, trans=form == "T")[0]  # SciPy shifts the pivots in place
