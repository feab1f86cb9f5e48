"""Matrix functions that NumPy cannot pass on to mtaylor. The rest is in ``np.linalg``."""

from __future__ import annotations

from typing import Any, overload

from numpy.typing import NDArray

from mtaylor.algebra.arrays.sparse import matmul
from mtaylor.algebra.linalg import exponential as _exponential
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.protocol.public_types import NumbersLike, ScalarOrArray

__all__ = ["expm", "matmul"]


def __dir__() -> list[str]:
    return __all__


@overload
def expm(a: Taylor) -> Taylor: ...
@overload
def expm(a: NumbersLike) -> ScalarOrArray: ...
def expm(a: NumbersLike) -> Taylor | NDArray[Any]:
    """The exponential of a square matrix, or of each in a stack of shape ``(..., n, n)``.

    It takes the place of ``scipy.linalg.expm``, whose value it gives, for plain arrays, `Taylor`
    arrays and recorded values. The expansion exists at every matrix, with repeated eigenvalues too.

    Parameters
    ----------
    a : array_like or Taylor
        The matrices, real or complex, in at most double precision.

    Returns
    -------
    Taylor or ndarray
        The exponentials, shaped like `a`. Plain numbers give an ndarray.

    Examples
    --------
    >>> t = mt.variables(0.0, 3)
    >>> rotation = mt.linalg.expm(t * np.array([[0.0, -1.0], [1.0, 0.0]]))
    >>> mt.allclose(rotation[1, 0], np.sin(t))
    True
    """
    return _exponential.expm(a)
