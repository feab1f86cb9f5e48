"""NumPy code for the array tests: each line runs on floats and on every number type.

x and y have shape (5,), u and v (3,), A (3, 3), B (3, 4), T (2, 3, 2) and s (). No two of their
entries are close. c (5,), C (3, 3) and the sparse S (4, 5) are constants. A line may hold
statements before its result.
"""

# ruff: noqa: E501

import functools
import math
import re

import numpy as np
import scipy.sparse

SHAPES = {"x": (5,), "y": (5,), "u": (3,), "v": (3,), "A": (3, 3), "B": (3, 4), "T": (2, 3, 2)}
SHAPES["s"] = ()
SIZE = sum(math.prod(shape) for shape in SHAPES.values())
SPARSE = scipy.sparse.csr_array([[1, 0, 0, 2, 0], [0] * 5, [3, 4, 5, 6, 7], [0, 8, 0, 0, 0]])


@functools.cache
def _compiled(line):
    *statements, last = line.split("; ")
    code = compile("\n".join([*statements, f"result = ({last})"]), line, "exec")
    return code, set(re.findall(r"\w+", line))


def run(line, p):
    """The result of `line` on the entries of p, as a list of arrays."""
    (code, words), start = _compiled(line), 0
    names = {"np": np, "nan": np.nan, "inf": np.inf, "S": SPARSE}
    for name, shape in SHAPES.items():
        size = math.prod(shape)
        if name in words:
            names[name] = p[start : start + size].reshape(shape).copy()[()]
        start += size
    names["c"], names["C"] = np.array([0.5, -1, 2, 0, 1.5]), np.arange(9.0).reshape(3, 3) - 3
    exec(code, names)
    result = names["result"]
    return list(result) if isinstance(result, tuple | list) else [result]


# Near any point, these are polynomials in the entries.
REAL = """
np.reshape(B, (2, 6), order="F"), np.ravel(B, "F"), np.transpose(T, (1, 0, 2)), np.copy(a=A)
np.matrix_transpose(T), np.swapaxes(T, 0, 1), np.moveaxis(T, 0, -1), np.rollaxis(T, 2)
np.broadcast_to(u, (2, 3)), np.squeeze(A[:1]), np.expand_dims(x, (0, 2)), np.flip(m=B, axis=1)
np.fliplr(B), np.flipud(B), np.rot90(B, 3), np.roll(B, (1, 2), (0, 1)), np.tile(u, (2, 2))
np.repeat(u, [1, 0, 2]), np.diagonal(T, 0, 0, 2), np.delete(x, [1, 3]), np.resize(u, (2, 4))
np.take(B, [5, -1], 1, mode="wrap"), np.take(x, 2), np.take_along_axis(A, np.argsort(C), 0)
*np.split(x, [2, 2]), *np.array_split(x, 2), *np.hsplit(B, 2), *np.vsplit(B, 3), *np.dsplit(T, 2)
np.unstack(B, axis=1)
np.fft.fftshift(x), np.fft.ifftshift(B), np.lib.stride_tricks.sliding_window_view(x, 3)
np.concatenate([x, c, [s, 1]]), np.concatenate((A, B), 1, dtype=float), np.stack([x, c], -1)
np.hstack([s, x, 2]), np.vstack([A, u]), np.dstack([A, C]), np.column_stack([u, A, [1, 2, 3]])
*np.atleast_1d(s, 2.0), np.atleast_2d(x), np.atleast_3d(A), *np.broadcast_arrays(s, A, C[0])
np.append(x, s), np.append(A, [u], 0), np.insert(x, [1, 4], [s, 7]), np.insert(C, 1, u, 1)
np.block([[A, B], [np.zeros((1, 3)), s, u]]), np.block([[s, 1], [0, s]])
np.compress([0, 1, 1], B, 0), np.extract(x > 0, y), x[x > y], A[[0, 2], 1:], B[np.ix_([0], [1, 3])]
*np.meshgrid(x, u), *np.meshgrid(u, c, s, indexing="ij", sparse=True)
np.diag(u), np.diag(u, -2), np.diag(B, 1), np.diagflat(T[0], 1), np.triu(B, 1), np.tril(T, -1)
np.triu(u), A[np.triu_indices_from(A)], A[np.tril_indices_from(A)], A[np.diag_indices_from(A)]
np.pad(x, 2), np.pad(A, ((1, 0), (0, 2)), constant_values=(s, 3)), np.pad(x, 1, "edge")
np.pad(u, 4, "reflect"), np.pad(A, 1, "wrap"), np.pad(u, (0, 2), mode="symmetric")
np.apply_along_axis(lambda r, k: np.outer(r, r) * k, 1, T, 2), np.apply_along_axis(np.sum, 0, B)
np.shape(B), np.ndim(T), np.size(B, 1), np.iscomplexobj(x), np.isrealobj(x)
np.result_type(x, 1j) == complex, np.common_type(x) is np.float64
np.einsum_path("ij,jk,k", A, B, B[0])[0][1]
np.zeros(2, like=x), np.ones((1, 2), float, like=x), np.full(2, s, like=x), np.empty(2, like=x).size
np.zeros_like(A), np.ones_like(x, shape=2), np.full_like(u, s), np.empty_like(A).shape
np.eye(2, 3, 1, like=x), np.identity(2, like=x), np.tri(2, like=x), np.arange(3.0, like=x)
np.array([[s, 1], [0, x[0]]], like=x), np.array(x, float, ndmin=2, like=x), np.array(c, like=x)
np.asarray([u, v], like=x), np.asanyarray(x, like=x), np.ascontiguousarray(A.T, like=x)
np.astype(x, float), x.astype(int), x.astype(bool), y[np.floor(abs(u)).astype(int)]
np.linspace(s, 3, 4), *np.linspace(u, v, 3, False, True, axis=1), np.linspace(s, 1, 1)
np.sum(T), np.sum(T, (0, 2), float, keepdims=True), np.sum(x, where=y > 0, initial=2), np.sum(x[:0])
np.prod(x), np.prod(B, 0, where=B > 0), np.prod(x[:0]), np.prod(s, 0), np.prod(u, initial=3)
np.cumsum(B), np.cumsum(T, 1, dtype=float), np.cumprod(x), np.cumprod(B, 1), np.cumsum(x[:0])
np.cumulative_sum(B, axis=1, include_initial=True), np.cumulative_prod(u, include_initial=True)
np.max(x), np.amax(T, (0, 1), keepdims=True), np.min(B, 1), np.amin(x, initial=-1), np.ptp(B, 0)
np.max(x, where=y > 0, initial=-9), np.max(x[:0], initial=1), np.max(s), np.min(np.append(x, inf))
z = np.insert(x, 1, nan); np.nansum(z), np.nanprod(z), np.nancumsum(z), np.nancumprod(z)
z = np.insert(x, 1, nan); np.nanmax(z), np.nanmin(z), np.nanmean(z), np.nanvar(z, ddof=1)
z = np.insert(x, 1, nan); np.nanargmax(z), np.nanargmin(z), np.argmax(z), np.sort(z)[:-1]
z = np.insert(x, 1, nan); np.isnan(np.max(z)), np.isnan(np.median(z)), np.isnan(np.sort(z))
np.add.reduce(B), np.subtract.reduce(B, 1), np.maximum.reduce(T, axis=None), np.multiply.reduce(A)
np.add.accumulate(B), np.maximum.accumulate(x), np.subtract.accumulate(B, 1), np.fmin.accumulate(y)
np.add.reduceat(B, [0, 3, 1, 1], 1), np.multiply.reduceat(x, [0, 2]), np.subtract.outer(A, c)
np.add.at(x, [0, 2, 0, 0, -1], y); np.subtract.at(A, ([0, 0], [1, 1]), s); x, A
np.add.at(B.T, [1, 1, 3], C); np.multiply.at(x, [1, 1, 4], u); np.negative.at(y, [0, 0, 1]); B, x, y
np.mean(T), np.mean(B, 1, keepdims=True), np.mean(B, 0, where=C[:, :1] < 2), np.mean(x, dtype=float)
np.var(x), np.var(B, 1, ddof=1), np.var(x, correction=2), np.var(x, mean=s), np.var(x, where=c > 0)
np.average(B, 0), *np.average(B, 0, [1, 2, 4], True), np.average(T, (1, 0), C[:, :2] + 4)
np.cov(B), np.cov(x), np.cov(x, c, bias=True), np.cov(B, rowvar=False, ddof=2), np.cov(x, y, False)
np.cov(B, fweights=[1, 2, 1, 3], aweights=[0.5, 1, 2, 1]), np.bincount([0, 3, 0, 1, 0], x, 6)
np.sort(x), np.sort(B, 0), np.sort(T, None), np.argsort(B), np.argsort(T, None, stable=True)
np.partition(x, 2)[2], np.argpartition(x, 2)[2], np.argmax(B, 1, keepdims=True), np.argmin(T)
np.searchsorted(np.sort(x), u), np.searchsorted([-1, 0, 1], s, "right"), np.digitize(A, [1, 0, -1])
np.searchsorted(x, [0.0, 1.0], sorter=np.argsort(x))
np.median(x), np.median(B, 1), np.median(T, (0, 2), keepdims=True), np.percentile(B, [[10, 95]], 0)
np.quantile(x, [0, 0.3, 1], keepdims=True), np.quantile(x, 0.4, method="median_unbiased")
np.quantile(x, 0.4, method="nearest"), np.quantile(B, 0.5, 1, method="averaged_inverted_cdf")
np.diff(B, 2), np.diff(x, prepend=s, append=[1, 2]), np.ediff1d(A, s, [1, 2])
np.gradient(x), *np.gradient(B, 0.5, [0, 1, 3, 7], edge_order=2), np.gradient(T, 2, axis=1)
np.trapezoid(x), np.trapezoid(B, u, axis=0), np.trapezoid(C, A, axis=0), np.trapezoid(c, dx=s)
np.trapezoid(T[0], dx=[1, 2], axis=0), np.trapezoid(T, dx=C[:2, :2], axis=1), np.trapezoid(T, T * T)
np.unwrap(4 * x), np.unwrap(B, axis=0, period=1.5), np.unwrap(4 * y, 5)
np.interp(A, [-1, 0, 0.5, 1, 2], y), np.interp(s, [-3, 3], [1, 2]), np.interp(c, [0, 1, 2], u)
np.interp(x, [-1, 0, 0, 1], c[:4], s, 7), np.interp(x, [0], [2]), np.interp(x, c, y, period=1.75)
np.interp(B, np.linspace(-3, 3, 402)[::-1] * -1, np.linspace(-3, 3, 402) * s)
np.matmul(T.mT, A), A @ u, u @ B, np.dot(A, T), np.dot(s, u), np.inner(A, B.T), np.inner(s, u)
np.vdot(A, C), np.vecdot(A, u), np.vecdot(B, u[:, None], axis=0), np.outer(x, T), np.trace(T, 0, 0, 2)
np.matvec(T.mT, u), np.vecmat(u, T)
np.kron(T, B), np.kron(c, s), np.cross(u, v), np.cross(B, u, axisa=0, axisc=0), np.cross(C, A, axis=0)
np.tensordot(A, C), np.tensordot(T, B, (1, 0)), np.tensordot(u, x, 0), np.tensordot(T, T, [[0, 1], [2, 1]])
np.einsum("ij,jk", A, B), np.einsum("ii", A), np.einsum("iji->j", T), np.einsum("ba", B)
np.einsum("i,ij,j->", u, C, v), np.einsum("...j,...j", A, u), np.einsum("i...,i->...i", T, u[:2])
np.einsum("ij,ij,ik->ki", A, C, B, optimize=True), np.einsum(",i", s, u), np.einsum("ij,j", A, u[:1])
np.einsum(T, [0, 1, 2], A, [1, 3], [3, ...]), np.einsum("aib,ij,cjb->ca", T, A, T, dtype=float)
np.einsum("ii->i", A)[:] += u; A
np.convolve(x, u), np.convolve(u[:2], x, "same"), np.convolve(x, [1, 2, 3, 4], "valid")
np.correlate(x, u), np.correlate(u[:2], x, "same"), np.correlate(c, y, "full")
np.polyval(u, A), np.polyval(c, s), np.polyval([2], x), np.vander(u, 4), np.vander(u, increasing=True)
np.polyadd(x, u), np.polysub(u, c), np.polymul(u, v), np.polyder(x, 2), np.polyint(u, 2, [1, 2])
np.polyfit(c, y, 2), np.polyfit([0, 1, 3], B, 1, w=[1, 2, 3])
np.polynomial.polynomial.polyval(x, [1, 2, 3]), np.polynomial.chebyshev.chebval(s, [1, 2, 3])
np.where(x > y, x, 0), np.where(x, y, c), *np.where(x > 0), np.select([x > 1, x > 0], [y, 2], s)
np.choose([0, 2, 1], [u, 5, v]), np.piecewise(x, [x < -1, x > 0], [lambda z: z * z, 2, np.negative])
np.any(x), np.all(B, 0), *np.nonzero(x * c), np.flatnonzero(x), np.argwhere(A), np.count_nonzero(x)
np.logical_and.reduce(x[:1]), np.logical_or.reduce(A * C), np.logical_xor.accumulate(x * c)
np.logical_and(x, c), np.logical_or(x > 0, y), np.logical_xor(x, c), np.logical_not(x), np.signbit(x)
z = np.append(x, [nan, inf, -inf]); np.isnan(z), np.isinf(z), np.isfinite(z), np.isposinf(z), np.isneginf(z)
z = np.append(x, [nan, inf, -inf]); np.nan_to_num(z, nan=2, posinf=3, neginf=-3), np.nan_to_num(z) > 1e308
z = np.append(x, [nan, inf]); np.isclose(z, z * (1 + 1e-7)), np.isclose(z, z, equal_nan=True)
np.allclose(x, y), np.allclose(x, x + 1e-9), np.array_equal(x, x), np.array_equal(x, y), np.array_equal(x, u)
np.real(x), np.imag(x), np.angle(x), np.isreal(x), np.iscomplex(x)
np.deg2rad(x), np.radians(s), np.rad2deg(x), np.degrees(s), np.ldexp(x, [1, -3, 0, 4, 2])
np.remainder(x, y + 7 / 9), x % -0.7, 3 % (abs(s) + 1), np.fmod(x, 0.7), x // (y + 7 / 9), np.floor_divide(x, 0.7)
*np.divmod(x, 0.7), *divmod(3, abs(s) + 1), *np.modf(x), np.fix(x), np.round(x), np.around(30 * x, -1)
x %= 0.7; y //= 0.7; x, y, np.round(u / 8, 1), round(s), round(s / 8, 1)
np.clip(x, -1, 1), np.clip(c, s, None), np.clip(x, y, 1), x.clip(max=0), np.copysign(x, y)
np.fmax(x, [nan, 0, 0, 1, -1]), np.fmin(x, y), np.copysign(2, x), np.heaviside(x, 1), np.heaviside(c, y)
np.put(B.T, [1, 7, 1], u); np.put_along_axis(A, np.array([[0], [2], [1]]), s, 1); B, A
np.putmask(x, y > 0, u); np.place(A, C > 0, v); np.fill_diagonal(B, [s, 1]); x, A, B
np.copyto(A, u, where=C > 0); np.copyto(x[1:], 2); np.copyto(y, c, where=y > 0); A, x, y
np.multiply(x, y, out=x); np.sum(A, 0, out=u); np.cumsum(y, out=y); np.dot(C, A, out=A); x, u, y, A
np.add(x, 1, out=y, where=x > 0), np.clip(u, -1, 1, out=u), np.multiply(v, 2, dtype=float)
w = B.T[1:, ::2]; w *= s; B.reshape(-1)[0] = 5; B[B < 0] = 0; x[1:] += x[:-1]; B, x
A.flat[::4] += u; B.flat = v; w = x.flatten(); w[0] = 1; y.real[0] = 2; u.view()[1] = s; A, B, x, y, u
B.sort(0); A[1].fill(s); x.put(0, s); y[[0, 0]] += 1; A @= C; B, A, x, y
B.mean(0), B.max(), B.min(1), B.var(), B.argmax(), B.argmin(0), B.argsort(), B.cumsum(0), u.cumprod()
A.trace(), A.diagonal(), T.swapaxes(0, 1), A[:1].squeeze(), u.repeat(2), x.take([1]), x.round(), x.any()
A.item(1, 2), A.item(4), x[:1].item(), *A.tolist()[1], s.tolist(), *A.flat, x.compress(c > 0), x.all()
S @ x, S.dot(np.outer(x, u)), B @ S, B[0] @ S.tocoo(), S.T.tocsc() @ B.T, (0 * S[:1]) @ x
import scipy.sparse as sp; M = sp.csr_matrix(S); M * x, B * M, M @ x[:, None], sp.eye(5) @ x
""".strip().splitlines()

# The same, by way of complex numbers.
COMPLEX = """
np.fft.fft(x), np.fft.ifft(B, 5, 0), np.fft.fft(x + 1j * y, 4, norm="ortho"), np.fft.fft(u[:1])
np.fft.fft(x, 36), np.fft.ifft(B.ravel(), 19, norm="forward"), np.fft.rfft(x, 600)[::50]
np.fft.rfft(B), np.fft.irfft(x + 1j * y), np.fft.irfft(u * 1j + v, 7), np.fft.hfft(u + 1j * v), np.fft.ihfft(x)
np.fft.fft2(B), np.fft.ifft2(T, (4, -1)), np.fft.rfft2(B, axes=(1, 0)), np.fft.irfft2(A + 1j * A.T)
np.fft.fftn(T), np.fft.ifftn(T, axes=[0, 1]), np.fft.rfftn(T, norm="ortho"), np.fft.irfftn(T, (2, 5), (0, 1))
z = x + 1j * y; np.real(z), np.imag(z), np.vdot(z, z[::-1]), np.var(z), np.cov(z, c), np.correlate(c, z[:2])
z = x + 1j * y; np.round(z), np.nan_to_num(z), np.isclose(z, z), np.interp(u, np.sort(c), z), z.mean()
x.astype(complex), np.sum(x, dtype=complex), np.zeros_like(x, complex), np.zeros_like(1j * x, float)
""".strip().splitlines()


def _deviation(mp, x):
    return mp.sqrt(sum((a - sum(x) / len(x)) ** 2 for a in x) / len(x))


def _correlation(mp, x, y):
    products = (sum(a * b for a, b in zip(x, y, strict=True)) - sum(x) * sum(y) / 5) / 5
    return products / _deviation(mp, x) / _deviation(mp, y)


def _mean(mp, x, y):
    return sum(a * b * b for a, b in zip(x, y, strict=True)) / sum(b * b for b in y)


# Other scalars of x and y, each with its formula in mpmath.
ANALYTIC = {
    "np.std(x)": lambda mp, x, y: _deviation(mp, x),
    "np.nanstd(np.append(x, nan))": lambda mp, x, y: _deviation(mp, x),
    "np.corrcoef(x, y)[0, 1]": _correlation,
    "np.average(x, weights=y * y)": _mean,
    "np.logspace(x[0], x[1], 4)[1]": lambda mp, x, y: 10 ** ((2 * x[0] + x[1]) / 3),
    "np.geomspace(x[0] ** 2, 9, 3)[1]": lambda mp, x, y: 3 * abs(x[0]),
    "np.angle(x[0] + 1j * y[0], deg=True)": lambda mp, x, y: mp.degrees(mp.atan2(y[0], x[0])),
    "np.logaddexp.reduce(x)": lambda mp, x, y: mp.log(sum(map(mp.exp, x))),
    "np.hypot.reduce(x)": lambda mp, x, y: mp.norm(x),
    "np.gradient(y, x[0])[0]": lambda mp, x, y: (y[1] - y[0]) / x[0],
    "np.interp(x[0], [-9, x[1] + 9], y[:2])": lambda mp, x, y: (
        y[0] + (y[1] - y[0]) * (x[0] + 9) / (x[1] + 18)
    ),
    "np.polyfit(x[:2], y[:2], 1)[0]": lambda mp, x, y: (y[1] - y[0]) / (x[1] - x[0]),
    "np.sinc(x[0])": lambda mp, x, y: mp.sincpi(x[0]),
}
