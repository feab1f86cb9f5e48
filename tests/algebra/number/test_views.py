"""Writes reach the arrays that they reach on floats, or raise."""

from fractions import Fraction

import numpy as np
import pytest

import mtaylor as mt
from mtaylor.algebra.packed.packed_array import is_packed
from mtaylor.algebra.protocol import complex_views

POINT = np.array([1.0, 2.0, 3.0])
LINES = """
z.imag[:] = x * x
z.real[0] = x[1] * x[2]
r = z.real; r += x * x
z.real += x; z.imag[1:] *= x[0]
np.multiply(x, x, out=np.imag(z))
r = z[::-1].imag[1:]; r[0] = x[0] ** 2; z.real[x > 2.5] = 7
r, i = z.real, z[1:].imag; z *= x; z[2] = 1j * x[0]; y = r + i[1]
r, again = z.real, z.real[::-1]; r[0] = x[2] ** 2; y = again
r = z.real.copy(); r += 1; i = z.imag * 1; z += 1j; y = r + i
A = np.outer(x, z); np.fill_diagonal(A.T.imag, y); z = A.sum(0)
v = y[1, ...]; v += x[0] * x[2]; y[0] = v
v = y[..., 1]; y *= 2; v *= x[0]
v = y[0, ...]; y *= 2; y[1] = v; y[0] = x[2] ** 2; y[2] = v * 3
v = y[:1].squeeze(); y += x; z[0] = v; v *= 2
v = y[0, ...]; w = v[None]; w += x[1]; w = v.reshape(1); w *= 2; v.ravel()[0] += 1; y[1] = v
v = y[0, ...]; w = v[...]; w += 1; np.atleast_1d(v)[0] *= x[1]; y[2] = v + w
v = y[0, ...]; c, d, e = v.copy(), v[()], v.flatten(); y *= 2; y[1] = c + d + e[0]
v = y[0, ...]; p = np.array([v, x[1]]); y *= 2; y[1:] = p
v = z.real[1, ...]; z *= 2; y[0] = v; v[None][0] = x[2]
s = np.zeros_like(x[0]); w = s[None]; s += x[1]; w *= x[2]; y[0] = s
v = y[..., 1]; v[...] = x[0] ** 2; w = v[()]; w += 1; w = v.tolist(); w += 1
np.multiply(x[0], x[1], out=y[..., 2]); y[..., 0] += x[1]
v = z.imag[..., 0]; v -= x[1]; z[1, ...].real = x[0]
s = y[0]; s += 1; s = x @ x; kept = s; s += 1; y[1] = kept
y = np.array([x[..., 1], x[..., 0] * 2, 1.0])
c = y.conj(); c += x; d = np.conj(y); d += 1; e = z.conj(); e += 1
np.einsum('ii->i', A := np.outer(x, x))[:] = x; y = A.sum(0)
s = x[0] * x[1]; v = np.atleast_1d(s); v += 1; w = s.reshape(1); w[0] = 9; y[0] = s
np.meshgrid(y, x, copy=False, sparse=True)[0][0, 1] = x[0]; np.meshgrid(y, x)[0][:] = 0
s = np.zeros((), like=x); np.multiply(x[0], x[1], out=s); y[0] = s
c = np.array(y); c[0] = 5; y = y + c
"""


@pytest.mark.parametrize("line", LINES.strip().splitlines())
def test_a_write_goes_where_it_goes_on_floats(line):
    def f(x):
        scope = {"np": np, "x": x, "y": x.copy(), "z": x * (1 + 2j)}
        exec(line, scope)
        return np.concatenate([scope["y"], scope["z"].real, scope["z"].imag])

    moved = POINT + 0.25
    expected = f(moved).tolist()
    assert mt.expand(f, POINT, 2)([0.25] * 3).tolist() == expected
    assert mt.trace(f, POINT)(moved).tolist() == expected
    assert mt.expand(f, [POINT, moved], 0, batch=True).value[1].tolist() == expected


def test_parts_of_a_batch_of_variables():
    points = np.arange(1.0, 2001).reshape(1000, 2)
    lines = "z.imag[:, 0] = x[:, 1]", "r = z[:, 1].real; z *= 2; z[:, 0] = r"
    for line in (*lines, "v = z[3, 1, ...]; v += 1"):
        x = mt.variables(points, 1, batch=True)
        scopes = [{"x": u, "z": u * (1 + 2j)} for u in (x, points)]
        for scope in scopes:
            exec(line, scope)
        assert scopes[0]["z"].value.tolist() == scopes[1]["z"].tolist()
    assert is_packed((1j * mt.variables(points, 1, batch=True)).imag)  # reading stays quick


def test_parts_of_objects_and_wider_variables():
    x = mt.variables([1, 2], 1, dtype=Fraction)
    x.real[0] = x[1] / 3
    assert x.value.tolist() == [Fraction(2, 3), 2]
    z, held = 1j * mt.variables([1.0, 2.0], 1), len(complex_views.links)
    real, imag = z.real, z.imag
    real[0] = mt.variables(5.0, 1)
    assert z.coefficients[0].tolist() == [5 + 1j, 1j, 0, 1, 0, 0]
    assert real.space == imag.space == z.space
    del real, imag
    assert len(complex_views.links) == held


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x.imag[0] = 1", "read-only"),
        ("np.broadcast_to(1j * x, (2, 3)).real[0] = 1", "read-only"),
        ("np.asarray(x)[0] = 1", r"np.asarray\(x, like=x\)"),
        ("(1j * x).real[0] = 1j", "would drop its imaginary part"),
        ("p = np.array([x[..., 0], x[..., 1]]); p[0] += 1", "np.stack"),
        ("np.outer(x, x).ravel('K')", 'order="F"'),
        ("np.outer(x, x).flatten('A')", 'order="F"'),
        ("np.outer(x, x).reshape(9, order='A')", 'order="F"'),
        ("list(x[..., 0])", "no axes"),
    ],
)
@pytest.mark.parametrize("run", [lambda f: mt.expand(f, POINT, 1), lambda f: mt.trace(f, POINT)])
def test_what_cannot_act_as_on_floats_raises(run, line, message):
    with pytest.raises(mt.MTaylorError, match=message):
        run(lambda x: exec(line, {"np": np, "x": x}))
