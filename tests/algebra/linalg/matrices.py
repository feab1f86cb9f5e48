"""Matrix functions and matrices that the tests of linear algebra share."""

import numpy as np

import mtaylor as mt

la = np.linalg


def adjoint(a):
    return np.conj(np.swapaxes(a, -1, -2))


def family(shape, kind=float, n=2, seed=0):
    """A function from n numbers to well-conditioned matrices that are far from symmetric."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape, n + 1))
    table = real + 1j * imaginary if kind is complex else real
    table[..., 0] += np.eye(*shape[-2:]) * (6 + 4 * np.arange(shape[-1]))
    return lambda x: table[..., 0] + table[..., 1:] @ np.exp(x / 2)


def rotated(entries, seed=0):
    """A diagonal matrix in a basis where rounding hides its structure."""
    q = la.qr(np.random.default_rng(seed).normal(size=(len(entries),) * 2))[0]
    return q * entries @ q.T


def _projectors(u, vh):
    """Free of the phases, which NumPy does not define."""
    return u[..., :, None, :] * np.swapaxes(vh, -1, -2)[..., None, :, :]


def _eigh(a, triangle):
    w, v = la.eigh(a, triangle)
    return w, _projectors(v, adjoint(v)) if np.iscomplexobj(a) else v


def _svd(a, **options):
    u, s, vh = la.svd(a, **options)
    return (s, _projectors(u, vh)) if np.iscomplexobj(a) else (u, s, vh)


SQUARE, TALL, WIDE = (3, 3), (4, 2), (2, 4)
CASES = {
    "solve": (SQUARE, lambda a: (la.solve(a, a[..., ::-1, :2] ** 2),)),
    "inv": (SQUARE, lambda a: (la.inv(a),)),
    "det": (SQUARE, lambda a: (la.det(a),)),
    "det 5": ((5, 5), lambda a: (la.det(a),)),
    "slogdet": (SQUARE, lambda a: la.slogdet(a[..., ::-1, :])),
    "cholesky": (SQUARE, lambda a: (la.cholesky(a), la.cholesky(a, upper=True))),
    "qr": (SQUARE, la.qr),
    "qr tall": (TALL, lambda a: la.qr(a, "complete")),
    "qr wide": (WIDE, la.qr),
    "eigh": (SQUARE, lambda a: (*_eigh(a, "L"), *_eigh(a, "U"))),
    "eigvalsh": (SQUARE, lambda a: (la.eigvalsh(a),)),
    "svd": (SQUARE, _svd),
    "svd tall": (TALL, lambda a: _svd(a, full_matrices=False)),
    "svd wide": (WIDE, lambda a: _svd(a, full_matrices=False)),
    "pinv": (TALL, lambda a: (la.pinv(a), la.pinv(adjoint(a)))),
    "expm": (SQUARE, lambda a: (mt.linalg.expm(a / 3),)),
}


def flattened(name, kind=float):
    """A case as a function from two numbers to one vector."""
    shape, function = CASES[name]
    matrix = family(shape, kind)
    return lambda x: np.concatenate([np.ravel(part) for part in function(matrix(x))])


def assert_close(a, b, tolerance=1e-12):
    """Polynomials or arrays agree, relative to the largest coefficient."""
    a, b = (getattr(x, "coefficients", x) for x in (a, b + 0 * a))
    assert a.shape == b.shape
    assert np.abs(a - b).max(initial=0) <= tolerance * max(1, np.abs(b).max(initial=0))
