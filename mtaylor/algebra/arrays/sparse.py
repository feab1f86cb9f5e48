"""Sums over rows of unequal length, and with them products with ``scipy.sparse`` matrices."""

from __future__ import annotations

from typing import Any, overload

import numpy as np

from mtaylor.algebra.arrays.common import array, gather, inner, rearrange
from mtaylor.algebra.arrays.products import check_summed_axes
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.protocol.numeric import Numeric
from mtaylor.algebra.protocol.public_types import ScalarOrArray
from mtaylor.algebra.protocol.scipy_shims import is_sparse


def sum_rows(x: Any, places: Any, starts: Any, lengths: Any, weights: Any = None) -> Any:
    """Row i is the sum of ``weights[k] * x[places[k]]`` over `lengths[i]` k from `starts[i]`.

    Rows whose lengths are within a factor of two are padded alike and summed in one call.
    """
    if not len(starts):
        return x[:0].copy()
    classes = np.frexp(np.maximum(lengths, 1) - 1)[1]
    places, parts = np.append(places, -1), []
    weights = None if weights is None else np.append(weights, np.zeros(1, weights.dtype))
    for size in np.unique(classes):
        rows = classes == size
        steps = np.arange(max(1, lengths[rows].max()))
        k = np.where(steps < lengths[rows, None], starts[rows, None] + steps, -1)
        factors = 1 if weights is None else np.expand_dims(weights[k], tuple(range(1, x.ndim)))
        parts.append(inner(np.moveaxis(gather(x, places[k]), 1, -1), factors))
    order = np.argsort(np.argsort(classes, kind="stable"))
    return parts[0] if len(parts) == 1 else rearrange(lambda *p: np.concatenate(p)[order], *parts)


def sum_by_label(x: Any, labels: Any, count: int) -> Any:
    """Row i is the sum of the rows of `x` that have label i."""
    lengths = np.bincount(labels, minlength=count)
    return sum_rows(x, np.argsort(labels, kind="stable"), np.cumsum(lengths) - lengths, lengths)


@overload
def matmul(a: Any, b: Taylor) -> Taylor: ...
@overload
def matmul(a: Any, b: Any) -> ScalarOrArray: ...
def matmul(a: Any, b: Any) -> Taylor | ScalarOrArray:
    """The matrix product ``a @ b``, where either side may be a ``scipy.sparse`` matrix.

    The other side may also be a list or an object array of scalars. The work grows with the
    number of stored entries, and each result depends only on the variables that reach it.

    Parameters
    ----------
    a, b : array_like, Taylor or sparse matrix
        The factors, with shapes as for ``np.matmul``.

    Returns
    -------
    Taylor or ndarray
        The product. If neither factor carries derivatives, it is whatever ``a @ b`` gives.

    Examples
    --------
    >>> import scipy.sparse
    >>> a = scipy.sparse.csr_array([[2.0, 0.0], [1.0, 3.0]])
    >>> mt.jacobian(lambda x: mt.linalg.matmul(a, x), [1.0, 1.0]).tolist()
    [[2.0, 0.0], [1.0, 3.0]]
    """
    a, b = (x if is_sparse(x) else array(x) for x in (a, b))
    if not (is_sparse(a) or is_sparse(b)) or not any(isinstance(x, Numeric) for x in (a, b)):
        return a @ b
    check_summed_axes("matmul", a, b)
    if is_sparse(a):
        matrix, x, axis = a, b, -min(2, b.ndim)
    else:
        matrix, x, axis = b.T, a, -1
    rows = (matrix if matrix.ndim == 2 else matrix.reshape(1, -1)).tocsr()
    x = np.moveaxis(x, axis, 0)
    result = sum_rows(x, rows.indices, rows.indptr[:-1], np.diff(rows.indptr), rows.data)
    return np.moveaxis(result, 0, axis) if matrix.ndim == 2 else result[0]
