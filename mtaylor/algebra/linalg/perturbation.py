"""Eigenpairs of a Hermitian series H, degree by degree (Rayleigh-Schrödinger).

With  r = Σ H_p x_(k-p) - Σ x_q λ_(k-q),  for 0 < p ≤ k and 0 < q < k,

    λ_k = x_0ᴴ r,      x_k = (λ_0 - H_0)⁺ r + c x_0,

where c keeps the length of x at 1 and the phase of one of its entries fixed. Each pair is found
by itself, so one that has no expansion does not touch the others. A repeated eigenvalue has an
expansion for as long as it stays repeated; its eigenvectors have none.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtaylor.algebra.linalg.graded import MatrixBasis, Series
from mtaylor.algebra.linalg.matrices import adjoint, diagonal, transpose
from mtaylor.algebra.polys.storage import Array
from mtaylor.kernel.numpy_numbers import rounding

SVD_NAME = "np.linalg.svd"


class Spectrum(NamedTuple):
    """Eigenpairs of H_0. Any that are left out have the eigenvalue 0."""

    levels: Array
    basis: Array
    count: int  # type: ignore[assignment]  # the first so many are followed


class Wanted(NamedTuple):
    """The results that a caller uses. Only their faults are reported."""

    start: int = 0
    stop: int | None = None
    vectors: bool = True

    def among(self, lost: Array) -> Array:
        """`lost`, whose last axis counts the pairs, for the wanted ones alone."""
        wanted = np.zeros(lost.shape[-1], bool)
        wanted[self.start : self.stop] = True
        return np.asarray(lost & wanted)


def no_expansion(name: str, place: str) -> str:
    """The message for a pair that the function `name` cannot follow."""
    what, fault = (
        ("singular value", "zero or repeated") if name == SVD_NAME else ("eigenvalue", "repeated")
    )
    return (
        f"{name} has no expansion for the {what}{place}: it is {fault}, or so nearly that rounding "
        "decides. The coefficients that cannot be found are NaN. Move the point, or use a function "
        "of the whole matrix, such as its trace, det or inverse."
    )


def resolution(levels: Array) -> Array:
    """The gap below which two eigenvalues cannot be told apart."""
    largest = abs(levels).max(axis=-1, keepdims=True, initial=0)
    return np.asarray(4 * levels.shape[-1] * rounding(levels) * largest)


def anchors(vectors: Array) -> Array:
    """In each column, true for the entry whose phase is held fixed: the largest."""
    return np.asarray(
        np.arange(vectors.shape[-2])[:, None] == abs(vectors).argmax(-2)[..., None, :]
    )


def _columns(series: Series) -> Series:
    """Each column as a matrix of its own."""
    return [transpose(part)[..., None] for part in series]


def _largest(part: Array) -> Array:
    """The largest coefficient in each column."""
    return np.asarray(abs(part).max(axis=(0, -2))[None])


class _Eigenpairs(NamedTuple):
    values: Series
    vectors: Series
    splitting: Series  # how far each degree is from leaving a repeated eigenvalue repeated
    sizes: Series  # of the terms that went into each degree


def _follow(
    frame: MatrixBasis,
    apply: Callable[[int, Series], Array],
    start: Spectrum,
    near: Array,
    anchor: Array,
) -> _Eigenpairs:
    """`near` says which levels, and last the level 0, count as equal to each followed one."""
    levels, basis, count = start
    own, first = levels[..., None, :count], basis[..., :count]
    weights = np.where(near[..., :-1, :], 0, 1 / (own - levels[..., None]))
    others = near[..., :-1, :] & (np.eye(levels.shape[-1], count) == 0)
    found = _Eigenpairs([own[..., 0, :]], [first], [], [])
    for k in range(1, frame.order + 1):
        columns, scales = _columns(found.vectors), [part[..., None, None] for part in found.values]
        rest = apply(k, found.vectors) - transpose(frame.term(k, columns, scales)[..., 0])
        mixed = adjoint(basis) @ rest
        value, vector = frame.real(diagonal(mixed)), basis @ (weights * mixed)
        splitting = _largest(np.where(others, mixed, 0))
        spread = value[..., None] - value[..., None, :]
        splitting = np.maximum(splitting, _largest(np.where(near[..., :count, :], spread, 0)))
        if count < basis.shape[-2]:  # singular values: they also meet their own negatives
            outside, at_zero = rest - basis @ mixed, near[..., -1:, :]
            vector += np.where(at_zero, 0, outside / own)
            escape = np.maximum(_largest(outside), _largest(value[..., None, :]))
            splitting = np.maximum(splitting, np.where(at_zero[..., 0, :], escape, 0))
            value = np.where(at_zero[..., 0, :], 0, value)
        overlap = frame.term(k, [frame.adjoint(part) for part in columns], columns)[..., 0, 0]
        along = -frame.real(overlap)[..., None, :] / 2
        if frame.ring.dtype.kind == "c":
            along = along - 1j * np.where(anchor, vector / first, 0).imag.sum(-2, keepdims=True)
        found.values.append(value)
        found.vectors.append(vector + along * first)
        found.splitting.append(splitting)
        found.sizes.append(_largest(rest))
    return found


def _usual_sizes(frame: MatrixBasis, a: Series, norm: Array) -> tuple[Series, Series]:
    """For each degree from 1, the size of values and vectors if no eigenvalues were close."""
    parts = [_largest(part).max(axis=-1, keepdims=True) for part in a[1:]]
    values, vectors = [], [np.ones_like(norm)]
    for _ in range(frame.order):
        terms = (part * vector for part, vector in zip(parts, vectors[::-1], strict=False))
        values.append(functools.reduce(np.maximum, terms))
        vectors.append(np.where(norm == 0, 0, values[-1] / norm))
    return values, vectors[1:]


def _rounded_otherwise(a: Array) -> Array:
    """The matrix with errors in its last digits. A Hermitian one stays Hermitian."""
    i, j = np.ogrid[: a.shape[-2], : a.shape[-1]]
    pattern = (np.minimum(i, j) * 7 + np.maximum(i, j) ** 2 * 4 + i * j) % 9 - 3.5
    return np.asarray(a * (1 + rounding(a) * pattern).astype(a.real.dtype))


def eigenpairs(
    frame: MatrixBasis,
    a: Series,
    apply: Callable[[int, Series], Array],
    start: Spectrum,
    factor: Callable[[Array], Spectrum],
    anchor: Array,
    wanted: Wanted,
) -> tuple[Series, Series, str | None]:
    """Values and vectors, with NaN for what does not exist or is lost to rounding; the fault.

    H is made from `a`: ``apply(k, x)`` is part k of H·x, and `start` is ``factor(a[0])``.
    Close eigenvalues magnify rounding by a power of their gap, but only if they are coupled. So
    the loss is measured, by a second run from a value that is rounded differently.
    """
    levels, count, eps = start.levels, start.count, rounding(start.levels)
    norm = abs(levels).max(axis=-1, keepdims=True)
    zero = np.full_like(norm, 0 if count < start.basis.shape[-2] else np.inf)
    gaps = abs(np.concatenate([levels, zero], axis=-1)[..., None] - levels[..., None, :count])
    near = gaps <= resolution(levels)[..., None]
    repeated, tolerance = near.sum(axis=-2) > 1, eps ** (1 / 3)
    found = again = _follow(frame, apply, start, near, anchor)
    closest = np.where(near, np.inf, gaps).min(axis=-2)
    if (100 * eps * (norm / closest) ** (frame.order + 1) > tolerance).any():
        again = _follow(frame, apply, factor(_rounded_otherwise(a[0])), near, anchor)
    turn = (again.vectors[0].conj() * found.vectors[0]).sum(axis=-2, keepdims=True)

    values, vectors = found.values[:1], found.vectors[:1]
    no_value, no_vector = np.zeros_like(repeated), repeated & (frame.order > 0)
    for k, (usual, usual_vector) in enumerate(zip(*_usual_sizes(frame, a, norm), strict=True), 1):
        value, vector = found.values[k], found.vectors[k]
        splits = found.splitting[k - 1] > 1e3 * eps * np.maximum(usual, found.sizes[k - 1])
        no_value = no_value | (splits[..., None] & near[..., :count, :]).any(axis=-2)
        if again is not found:
            error, size = (_largest(x[..., None, :]) for x in (value - again.values[k], value))
            no_value = no_value | (error > tolerance * np.maximum(usual, size))
            error, size = _largest(vector - again.vectors[k] * turn), _largest(vector)
            no_vector = no_vector | (error > tolerance * np.maximum(usual_vector, size))
        values.append(np.where(no_value, np.nan, value))
        vectors.append(np.where(no_vector[..., None, :], np.nan, vector))
    lost = wanted.among(no_value | no_vector if wanted.vectors else no_value)
    if lost.any():
        return values, vectors, no_expansion(frame.name, frame.place(lost))
    return values, vectors, "" if (no_value | no_vector).any() else None
