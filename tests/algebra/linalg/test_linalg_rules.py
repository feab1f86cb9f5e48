"""The tangent and cotangent rules of the matrix primitives, against their expansions."""

import numpy as np
import pytest
from matrices import adjoint, assert_close, family, la, rotated

import mtaylor as mt
from mtaylor.algebra.linalg import cholesky, determinants, eigh, exponential, qr, svd, systems
from mtaylor.algebra.linalg.perturbation import Wanted

EIGH, SVD = eigh.primitive(False, Wanted()), svd.primitive(Wanted())
PRIMITIVES = {
    "solve": (systems.SOLVE, (1, 3, 3), (2, 3, 2)),
    "inv": (systems.INV, (3, 3)),
    "det": (determinants.DET, (2, 4, 4)),
    "cofactors": (determinants.COFACTORS, (5, 5)),
    "cofactors along one direction": (determinants.COFACTORS, (3, 3), (3, 3)),
    "slogdet": (determinants.SLOGDET, (2, 3, 3)),
    "cholesky": (cholesky.CHOLESKY, (2, 2, 2)),
    "qr": (qr.QR, (3, 3)),
    "qr tall": (qr.QR, (2, 3, 2)),
    "eigh": (EIGH, (2, 3, 3)),
    "svd tall": (SVD, (2, 3, 2)),
    "svd wide": (SVD, (2, 3)),
    "expm": (exponential.EXPM, (2, 2, 2)),
}


def pairing(cotangents, tangents):
    """Re Σ c·t for each tangent."""
    products = (c * t for c, t in zip(cotangents, tangents, strict=True) if t is not None)
    return sum(p.reshape(len(p), -1).sum(axis=1).real for p in products)


def check_rules(primitive, arguments, plain):
    """With `plain` the rules run on arrays; without, on polynomials of order 1."""
    results = primitive(*arguments)

    def lowered(t):
        return t.value if plain else t.truncate(1)

    def slopes(t):
        return np.stack([lowered(t.diff(v)) for v in range(2)])

    given = [lowered(t) for t in arguments]
    found, tangents = primitive(*given), [slopes(t) for t in arguments]
    expected = [slopes(t) for t in results]
    for tangent, slope in zip(primitive.jvp(given, found, tangents), expected, strict=True):
        assert_close(slope, 0 if tangent is None else tangent, 1e-11)
    rng = np.random.default_rng(0)
    for used in range(len(results)):
        back = [None] * len(results)
        real, imaginary = rng.normal(size=(2, *results[used].shape))
        back[used] = real + 1j * imaginary if np.iscomplexobj(results[used]) else real
        pulled = [0 if c is None else c for c in primitive.vjp(given, found, back)]
        assert_close(pairing(pulled, tangents), pairing([back[used]], [expected[used]]), 1e-11)


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("name", PRIMITIVES)
def test_rules(name, kind, plain):
    primitive, *shapes = PRIMITIVES[name]
    x = mt.variables([0.1, -0.2], 2)
    arguments = [family(shape, kind, seed=i)(x) / 4 for i, shape in enumerate(shapes)]
    if name in ("cholesky", "eigh"):
        arguments = [a + adjoint(a) for a in arguments]
    check_rules(primitive, arguments, plain)


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize("rank", range(5))
def test_rules_of_det_at_every_rank(rank, plain):
    a = family((5, 5))(mt.variables([0.1, -0.2], 2))
    a = a - a.value + np.diag(np.arange(1, 6) * (np.arange(5) < rank))[::-1]
    check_rules(determinants.DET, [a], plain)
    check_rules(determinants.COFACTORS, [a], plain)


@pytest.mark.parametrize(("primitive", "place", "simple"), [(EIGH, 0, 2), (SVD, 1, 0)])
def test_an_unused_repeated_value_spoils_no_cotangent(primitive, place, simple):
    x = mt.variables([0.0, 0.0], 2)
    a = rotated(np.array([1.0, 1.0, 3.0])) + np.diag([1, 2, 0]) * x[0] + x[1]
    with np.errstate(invalid="ignore"):
        results = primitive(a)
    back = [None] * len(results)
    back[place] = np.eye(3)[simple]
    (gradient,) = primitive.vjp([a], results, back)
    assert_close(np.sum(gradient * a.diff(0)), results[place][simple].diff(0))
    back[place], plain = np.eye(3)[1], primitive(a.value)
    with pytest.warns(mt.DomainWarning, match="no derivative where it is used"):
        assert np.isnan(primitive.vjp([a.value], plain, back)[0]).all()
    with pytest.warns(mt.DomainWarning, match="repeated"):
        tangent = primitive.jvp([a.value], plain, [np.eye(3)[None]])[place][0]
    assert np.flatnonzero(~np.isnan(tangent)).tolist() == [simple]


def test_rules_report_singular_matrices():
    a = np.ones((3, 3))
    for primitive in (determinants.SLOGDET, qr.QR):
        with pytest.warns(mt.DomainWarning, match="no expansion"):
            assert np.isnan(primitive.jvp([a], primitive(a), [np.eye(3)[None]])[1]).any()
    assert la.det(a) == determinants.DET(a)[0]
