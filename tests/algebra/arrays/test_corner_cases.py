"""NumPy's corner cases, against the same code on floats."""

import numpy as np
import pytest

import mtaylor as mt

POINT = np.array([0.7, -1.3, 2.25, 0.4, 1.9, -0.6])
WAY = np.array([0.3, 0.5, -0.2, 0.7, 0.1, 0.4])

CASES = """
r = np.inner(s, A)
r = np.inner(2.0, A)
y = np.zeros((), like=x); r = y; y += s
y = np.ones_like(s); r = y; y *= s
y = np.array(s, like=x); z = y; y *= s; r = z + s
y = np.zeros((), like=x); z = y.copy(); w = z; z += s; r = [w, y]
y = np.zeros((), like=x); w = np.array([y, s]); y += s; r = w + y
y = x[:1].squeeze(); y *= s; r = x
y = np.zeros_like(s); z = np.sum(x, out=y); z += 1; r = y
y = np.zeros_like(s); np.add.at(y, (), s); r = y
r = s * np.array([np.isscalar(v) for v in (s, x.sum(), x, x[0, ...], np.zeros_like(s))])
np.place(x, x > 0, x); r = x
np.place(x, x > 0, x[::-1]); r = x
np.fill_diagonal(A, A[0, ::-1]); r = A
np.put(x, [1, 2, 3], x); r = x
y = x[np.array(0), ...]; y += 1; r = x + y
y = np.tensordot(x, x, 1); r = y; y += s
r = np.cumsum(s, axis=0)
r = np.cumprod(s, axis=-1)
r = x % np.ones(6, bool)
r = np.divmod(x, x > -9)
r = x // True
r = np.heaviside(POINT > 0, x)
r = np.delete(x, x > 0)
r = np.repeat(x, x > 0)
r = np.polymul(x, [0, 0, 1])
r = np.interp(x, [0, 1, 2], [1, np.inf, 3])
r = np.interp([0, 1], [0, 1, 2], np.append(x[:2], np.inf))
r = np.unwrap(np.array([0, 1.5, 0, 3.5], like=x), period=1) + s
r = np.hypot.reduce(x[1:2])
r = np.maximum.reduceat(x, [])
r = s * (9 in A)
""".strip().splitlines()


def recorded(f):
    g = mt.trace(f, POINT)
    return g(POINT), g.jacobian(POINT)


def expanded(f, point=POINT, **options):
    t = mt.expand(f, point, 1, **options)
    return t.value, t.gradient()


MODES = {
    "direct": expanded,
    "directional": lambda f: expanded(f, method="directional"),
    "batch": lambda f: [x[0] for x in expanded(f, [POINT, 1.01 * POINT], batch=True)],
    "recorded": recorded,
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("code", CASES)
def test_as_on_floats(mode, code):
    def f(x):
        x = x.copy()
        names = {"np": np, "POINT": POINT, "x": x, "s": x[0], "A": x[:4].reshape(2, 2)}
        exec(code, names)
        return names["r"]

    with np.errstate(invalid="ignore"):
        value, jacobian = MODES[mode](f)
        slopes = np.subtract(f(POINT + 1e-6 * WAY), f(POINT - 1e-6 * WAY)) / 2e-6
    np.testing.assert_allclose(value, np.asarray(f(POINT), float), rtol=1e-13, strict=True)
    finite = np.isfinite(slopes)
    np.testing.assert_allclose((jacobian @ WAY)[finite], slopes[finite], atol=1e-7)
