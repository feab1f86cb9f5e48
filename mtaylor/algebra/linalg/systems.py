"""Linear systems and inverses."""

import functools
import math
from typing import Any

import numpy as np

from mtaylor.algebra.linalg import values
from mtaylor.algebra.linalg.graded import MatrixBasis, Series
from mtaylor.algebra.linalg.lifting import lifted
from mtaylor.algebra.linalg.matrices import read_matrices, total, transpose
from mtaylor.algebra.linalg.nan_masks import mark
from mtaylor.algebra.packed import sums
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.dispatch import implements
from mtaylor.algebra.protocol.numeric import operand
from mtaylor.algebra.protocol.primitive import Arrays, Primitive
from mtaylor.algebra.rules.formula import constant_part
from mtaylor.errors import InputError, LinAlgError
from mtaylor.kernel import numpy_kernel
from mtaylor.kernel.numpy_numbers import rounding

SINGULAR_CHANGE = 0.1
"""A matrix whose determinant rounding could change by this share counts as singular."""

_PROBE_MARGIN = 1e-6  # the chance that one random column underrates an inverse by this factor


def _is_small(frame: MatrixBasis, x: Array) -> bool:
    """Whether elimination's extra products cost less than Python's overhead for each degree."""
    products = x[0, 0].size * x.shape[-2] + x[0, 0, ..., 0].size * x.shape[-2] ** 2 / 2
    cost = products * (400 + frame.ring.width * sum(frame.local.pair_counts()) / 2)  # rough ns
    return frame.ring.kernel is not numpy_kernel and (x.shape[-2] <= 3 or cost < 1e5 * frame.order)


def _eliminate(frame: MatrixBasis, a: Series, b: Series, first: Array, inverse: Array) -> Series:
    """Gauss-Jordan on A_0⁻¹ [A B], whose pivots all have the value 1."""
    n, stack = first.shape[-2], first.shape[2:-2]
    left = frame.join([np.eye(n, dtype=np.int8), *(inverse @ part for part in a[1:])])
    right = frame.join([first, *(inverse @ part for part in b[1:])])
    rows: Any = np.concatenate([np.broadcast_to(left, (*stack, n, n)), right], axis=-1)
    for i in range(n):
        pivot = rows[..., i : i + 1, 1:] / rows[..., i : i + 1, :1]
        rows = rows[..., 1:] - rows[..., :1] * pivot
        rows[..., i : i + 1, :] = pivot
    return [first, *frame.split(rows._data)[1:]]


def _apply(matrix: Array, part: Array) -> Array:
    """``matrix @ part``. Single columns go side by side, so that the matrix is read once."""
    if part.shape[-1] > 1:
        return np.asarray(matrix @ part)
    return np.swapaxes(matrix @ np.swapaxes(part, 0, -1), 0, -1)


def substitute(frame: MatrixBasis, a: Series, b: Series, first: Array, inverse: Array) -> Series:
    """The X with AX = B, from its part 0:  X_k = A_0⁻¹ (B_k - Σ A_p X_(k-p)), for p ≥ 1."""
    if len(a) > 1 and frame.order > 1 and _is_small(frame, first):
        return _eliminate(frame, a, b, first, inverse)
    x = [first]
    for k in range(1, frame.order + 1 if len(a) > 1 else len(b)):
        x.append(_apply(inverse, frame.less(k, b, frame.term(k, a, x))))
    return x


def nearly_singular(a: Any, inverse: Any) -> Any:
    """Where a matrix is singular to working precision, in any scaling."""
    if not rounding(a):
        return np.zeros(a.shape[:-2], bool)
    return abs(a * transpose(inverse)).sum(axis=(-2, -1)) * rounding(a) > SINGULAR_CHANGE


def _checked(frame: MatrixBasis, value: Array, x: Series, inverse: Array) -> Arrays:
    lost = np.asarray(nearly_singular(value, inverse))
    if len(x) == 1 or not lost.any():
        return frame.join(x), None
    return frame.join(frame.spoil(x, lost[..., None, None])), (
        f"{frame.name} has no expansion{frame.place(lost)}: the matrix is singular to working "
        "precision, so the derivatives are NaN. Move the point, or use np.linalg.lstsq."
    )


def _solve_series(frame: MatrixBasis, matrix: Any, right: Any) -> Arrays:
    """A sparse matrix, such as that of a truss, is never spread out over all variables."""
    value, b = frame.value(matrix), frame.split(right)
    x, inverse = [values.solve(value, b[0])], values.left_inverse(value)
    if frame.is_sparse(matrix):
        for k in range(1, frame.order + 1):
            x.append(_apply(inverse, frame.less(k, b, frame.kernel_term(k, matrix, x))))
    else:
        x = substitute(frame, frame.split(matrix), b, x[0], inverse)
    return _checked(frame, value, x, inverse)


def _solve_value(a: Array, b: Array) -> Arrays:
    return (values.solve(a, b),)


@functools.lru_cache(64)
def _probes(n: int) -> Array:
    return np.random.default_rng(0).standard_normal((n, 2))


def _solve_or_nan(a: Array, b: Array) -> Arrays:
    """NaN where A is singular to working precision.

    Two random columns beside B estimate the size of A⁻¹, so that it is seldom needed itself.
    """
    if not (values.suits_lapack(a, b) and a.size):
        x = values.solve(a, b)
    else:
        wide = np.empty((*b.shape[:-1], b.shape[-1] + 2), np.result_type(a, b))
        wide[..., :-2], wide[..., -2:] = b, _probes(b.shape[-2])
        wide = values.solve(a, wide)
        x, probed = wide[..., :-2], wide[..., -2:]
        condition = math.sqrt(float(np.vdot(a, a).real) * float(np.vdot(probed, probed).real))
        if condition * rounding(a) < SINGULAR_CHANGE * _PROBE_MARGIN:
            return (x,)
    return (x * mark(np.asarray(nearly_singular(a, values.inv(a))), a)[..., None, None],)


def _solve_jvp(arguments: Arrays, results: Arrays, tangents: Arrays) -> Arrays:
    """dX = A⁻¹ (dB - dA X), with the tangents side by side so that A is factored once."""
    (a, _), (x,), (da, db) = arguments, results, tangents
    right = total(db, None if da is None else -(da @ x))
    if right is None:
        return (None,)
    right = np.moveaxis(right, 0, -1)
    (dx,) = _SOLVE_OR_NAN(a, right.reshape(*right.shape[:-2], math.prod(right.shape[-2:])))
    return (np.moveaxis(dx.reshape(*x.shape, right.shape[-1]), -1, 0),)


def _solve_vjp(arguments: Arrays, results: Arrays, cotangents: Arrays) -> Arrays:
    if cotangents[0] is None:
        return None, None
    (back,) = _SOLVE_OR_NAN(transpose(arguments[0]), cotangents[0])
    return -back @ transpose(results[0]), back


_solve_lifted = lifted("np.linalg.solve", _solve_value, _solve_series, split=False)


def _solve_taylor(a: Any, b: Any) -> Arrays:
    packed = sums.solve(lambda *plain: _solve_or_nan(*plain)[0], a, b)
    return _solve_lifted(a, b) if packed is None else (packed,)


SOLVE = Primitive(
    "solve",
    _solve_value,
    _solve_taylor,
    _solve_jvp,
    _solve_vjp,
)
_SOLVE_OR_NAN = SOLVE._replace(name="solve_or_nan", value=_solve_or_nan)


def _inv_series(frame: MatrixBasis, a: Series) -> Arrays:
    first, inverse = values.inv(a[0]), values.left_inverse(a[0])  # the value is NumPy's own
    return _checked(frame, a[0], substitute(frame, a, [first], first, inverse), inverse)


def _inv_value(a: Array) -> Arrays:
    return (values.inv(a),)


def _sandwich(a: Any, x: Any, change: Any) -> Arrays:
    """-X C X for the inverse X of A, or NaN where A is singular to working precision."""
    if change is None:
        return (None,)
    signs = np.where(nearly_singular(constant_part(a), constant_part(x)), np.nan, -1.0)
    return ((x * signs[..., None, None]) @ change @ x,)


INV = Primitive(
    "inv",
    _inv_value,
    lifted("np.linalg.inv", _inv_value, _inv_series),
    lambda arguments, results, tangents: _sandwich(*arguments, *results, *tangents),
    lambda arguments, results, cotangents: _sandwich(
        transpose(*arguments), transpose(*results), *cotangents
    ),
)


@implements(np.linalg.solve)
def solve(a: Any, b: Any) -> Any:
    a, b = read_matrices("np.linalg.solve", a), operand(b)
    columns = b[:, None] if np.ndim(b) == 1 else b
    if np.shape(columns)[-2:-1] != a.shape[-1:]:
        raise InputError(
            f"np.linalg.solve needs b of shape ({a.shape[-1]},) or (..., {a.shape[-1]}, k) for a "
            f"matrix of shape {a.shape}; got {np.shape(b)}."
        )
    try:
        ndim = 2 + len(np.broadcast_shapes(a.shape[:-2], columns.shape[:-2]))
    except ValueError:
        raise InputError(
            f"np.linalg.solve cannot broadcast stacks of shapes {a.shape} and {b.shape} together."
        ) from None
    (x,) = SOLVE(*(x[(None,) * (ndim - x.ndim)] for x in (a, columns)))
    return x[..., 0] if b.ndim == 1 else x


@implements(np.linalg.inv)
def inv(a: Any) -> Any:
    return INV(read_matrices("np.linalg.inv", a))[0]


@implements(np.linalg.tensorsolve)
def tensorsolve(a: Any, b: Any, axes: Any = None) -> Any:
    a, b = operand(a), operand(b)
    if axes is not None:
        a = np.moveaxis(a, axes, range(-len(axes), 0))
    if a.size != b.size**2:
        raise LinAlgError(
            f"np.linalg.tensorsolve needs a.size == b.size**2; got shapes {a.shape} and {b.shape}."
        )
    return solve(a.reshape(b.size, b.size), b.ravel()).reshape(a.shape[b.ndim :])


@implements(np.linalg.tensorinv)
def tensorinv(a: Any, ind: int = 2) -> Any:
    if ind <= 0:
        raise InputError(f"np.linalg.tensorinv needs ind to be 1 or more; got {ind}.")
    return inv(a.reshape(math.prod(a.shape[ind:]), -1)).reshape(a.shape[ind:] + a.shape[:ind])
