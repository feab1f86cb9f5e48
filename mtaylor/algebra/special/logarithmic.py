"""Logistic functions, products with logarithms, and Lambert's W."""

import math
from typing import Any

import numpy as np

from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.function import Function
from mtaylor.algebra.rules.formula import anchored, constant_part
from mtaylor.algebra.rules.rule import NEGATIVE_AXIS, POSITIVE, REALS, ComplexCut, Rule
from mtaylor.algebra.rules.table import is_ordinary
from mtaylor.algebra.special.scipy_ufuncs import sp
from mtaylor.algebra.special.univariate import integral, widen
from mtaylor.errors import InputError


def _is_zero(u: Any) -> Any:
    """1 where the value is 0, else 0. A kernel program has no comparisons."""
    return 1 - np.absolute(np.sign(constant_part(u)))


def _log_quotient(x: Any, y: Any) -> Any:
    """x / y, but 0 at 0 / 0: by definition, 0 · log y is 0 for every y."""
    return x / (y + _is_zero(x) * _is_zero(y))


def _fixes_product(x: Any, y: Any) -> tuple[Any, Any]:
    """Where one of x and y alone fixes x · log y."""
    by_factor = ((x == 0) & (y == y)) | ((abs(x) == math.inf) & is_ordinary(y) & (y != 1))
    return by_factor, ((y == 0) | (y == math.inf)) & is_ordinary(x)


def _lambertw(k: Any, z: Any) -> Any:
    if np.any(k % 1 != 0):
        raise InputError(f"The branch k of lambertw must be an integer; got {k}.")
    w = sp.lambertw(z, np.asarray(k).astype(int), tol=1e-12)
    return w if np.iscomplexobj(z) else np.where(w.imag == 0, w.real, np.nan)[()]


def _lambertw_series(k: Array, u: Array, h: Array, order: int) -> Array:
    """From (1 + W) W' = G and G' = -G W', where G = exp(-W). Neither divides by u."""
    w = widen(h)
    w -= np.where(w == -1, 0, (w - u * np.exp(-w)) / (1 + w))  # the terms magnify an error in 1 + W
    g, slope = (np.zeros((len(u), order + 1), w.dtype) for _ in range(2))
    g[:, 0] = np.where(u == 0, np.exp(-w), w / u)
    for j in range(order):
        known = (slope[:, :j] / np.arange(1, j + 1) * slope[:, :j][:, ::-1]).sum(axis=1)
        slope[:, j] = (g[:, j] - known) / (1 + w)
        g[:, j + 1] = -(g[:, : j + 1] * slope[:, j::-1]).sum(axis=1) / (j + 1)
    return integral(slope[:, :order], w)


lambertw = Function(
    "lambertw", 2, _lambertw, "np.real_if_close(scipy.special.lambertw({1}, np.int64({0})))"
).with_rule(
    lambda k, u, h: (None, np.exp(-h) / (1 + h)),
    lambda mp, k, u: mp.lambertw(u, int(k)),
    ((0, 0), (-1 / math.e, math.inf)),
    series=_lambertw_series,
    complex_cut=ComplexCut(np.imag, lambda k, z: z.real < np.where(k == 0, -1 / math.e, 0)),
)

RULES = [
    Rule(
        sp.expit,
        lambda u, h: h * anchored(lambda: 1 - h, sp.expit(-u)),
        lambda mp, u: 1 / (1 + mp.exp(-u)),
        in_lanes=lambda u: 1 / (1 + np.exp(-u)),
    ),
    Rule(
        sp.log_expit,
        lambda u, h: sp.expit(-u),
        lambda mp, u: -mp.log1p(mp.exp(-u)),
        in_lanes=lambda u: np.minimum(u, 0) - np.log1p(np.exp(-abs(u))),
    ),
    Rule(sp.logit, lambda u, h: 1 / (u * (1 - u)), lambda mp, u: mp.log(u / (1 - u)), ((0, 1),)),
    Rule(
        sp.xlogy,
        lambda x, y, h: (np.log(y), _log_quotient(x, y)),
        lambda mp, x, y: x and x * mp.log(y),
        (REALS, POSITIVE),
        complex_cut=NEGATIVE_AXIS,
        fixed_by=_fixes_product,
    ),
    Rule(
        sp.xlog1py,
        lambda x, y, h: (np.log1p(y), _log_quotient(x, 1 + y)),
        lambda mp, x, y: x and x * mp.log1p(y),
        (REALS, (-1, math.inf)),
        complex_cut=ComplexCut(np.imag, lambda x, y: y.real < -1),
        fixed_by=lambda x, y: _fixes_product(x, 1 + y),
    ),
    Rule(sp.entr, lambda u, h: -1 - np.log(u), lambda mp, u: u and -u * mp.log(u), (POSITIVE,)),
    lambertw.rule,
]
