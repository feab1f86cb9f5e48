"""Matrix functions that NumPy cannot pass on to mtaylor. The rest is in ``np.linalg``."""

from typing import Any as _Any

from mtaylor.algebra.arrays.sparse import matmul
from mtaylor.algebra.linalg import exponential as _exponential

__all__ = ["expm", "matmul"]


def expm(a: _Any) -> _Any:
    """The exponential of a square matrix, or of each in a stack of shape ``(..., n, n)``.

    It takes the place of ``scipy.linalg.expm``, whose value it gives, for plain arrays, `Taylor`
    arrays and recorded values. The expansion exists at every matrix, with repeated eigenvalues too.
    """
    return _exponential.expm(a)
