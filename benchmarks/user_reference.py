"""The functions of `user_functions` in mpmath: their own code, with `np` replaced.

NumPy only moves the mpmath numbers about, in object arrays; mpmath does all the arithmetic.
"""

from types import FunctionType, SimpleNamespace

import mpmath as mp
import numpy as np
import user_functions


def _each(function, arguments=1):
    return np.frompyfunc(function, arguments, 1)


def _by_matrices(function):
    def call(*arrays):
        result = function(*(mp.matrix(a.tolist()) for a in arrays))
        entries = np.array(result.tolist(), object)
        return entries[:, 0] if result.cols == 1 else entries

    return call


def _interp(x, knots, heights):
    i = np.searchsorted(knots, x.astype(float)) - 1
    return heights[i] + (x - knots[i]) * np.diff(heights)[i] / np.diff(knots)[i]


def _rfft(a):
    turns = [[mp.mpf(-2 * j * k) / len(a) for j in range(len(a))] for k in range(len(a) // 2 + 1)]
    return _each(mp.expjpi)(turns) @ a


_NUMPY = vars(np) | {
    **{name: _each(getattr(mp, name)) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "deg2rad": _each(mp.radians),
    "logaddexp": _each(lambda a, b: mp.log(mp.exp(a) + mp.exp(b)), 2),
    "interp": _interp,
    "fft": SimpleNamespace(rfft=_rfft),
    "linalg": SimpleNamespace(
        cholesky=_by_matrices(mp.cholesky),
        solve=_by_matrices(mp.lu_solve),
        eigvalsh=_by_matrices(lambda a: mp.eigsy(a, eigvals_only=True)),
        norm=lambda a, axis=None: _each(mp.sqrt)(np.sum(a * a, axis)),
    ),
}
_NAMES = vars(user_functions) | {
    "np": SimpleNamespace(**_NUMPY),
    "special": SimpleNamespace(ndtr=_each(mp.ncdf), gammaln=_each(mp.loggamma)),
    "LAPLACIAN": user_functions.LAPLACIAN.toarray(),
}


def series(function, point, direction, order):
    """The coefficients of function(point + t * direction), by mpmath at 30 digits."""
    precise = FunctionType(function.__code__, _NAMES)
    point, direction = _each(mp.mpf)(point), _each(mp.mpf)(direction)
    with mp.workdps(30):
        return np.array(mp.taylor(lambda t: precise(point + t * direction), 0, order), float)


def error(t, direction, expected):
    """The worst degree of an expansion along a direction, relative to the size of its terms."""
    terms = t.coefficients * np.prod(direction**t.exponents, axis=1)
    degrees = t.exponents.sum(axis=1)
    sizes = np.bincount(degrees, abs(terms))
    return np.max(abs(np.bincount(degrees, terms) - expected) / np.where(sizes, sizes, 1))
