"""Reads coefficients and derivatives out of data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.lane_splits import uniform
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.errors import OrderError, UnsupportedError, report_domain
from mtaylor.kernel.numpy_numbers import cast
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.cache import cached
from mtaylor.space.limits import check_bytes
from mtaylor.space.monomials import Indices
from mtaylor.space.space import Space, subspace, with_limits


def single_lane(ring: Ring, dense: Array) -> Array:
    """Coefficients of shape (*shape, lanes, size) without their lanes axis."""
    if ring.lanes is None:
        return dense[..., 0, :]
    if ring.shared_values and dense.shape[-1] > 1:
        raise UnsupportedError(
            "Inside a directional expansion only t.value can be read, because the other "
            'coefficients belong to single directions. Use method="direct".'
        )
    found = uniform(ring.lanes, np.swapaxes(dense, -1, -2))
    return found if ring.storage == ring.dtype else found.real


def coefficient(ring: Ring, data: Data, word: Indices) -> Array:
    """One coefficient of each polynomial, of shape (*shape, lanes, 1), without the corner."""
    shape, degree = storage.shape_of(data), len(word)
    if math.prod(shape) * ring.width * ring.monomials.size(degree) < 2**20:
        return storage.to_dense(ring, data, degree)[..., [int(ring.monomials.rank(word))]]
    found = np.zeros((math.prod(shape), ring.width, 1), ring.storage)
    for places, (support, top, coefficients) in storage.groups(ring, data):
        if degree <= top and set(word.tolist()) <= set(support):
            place = ring.monomials.local(support).rank(np.searchsorted(support, word))
            found[places, :, 0] = coefficients[..., place]
    return found.reshape(*shape, ring.width, 1)


def peel(ring: Ring, data: Data, own: Sequence[int], degree: int) -> tuple[Ring, Data]:
    """The coefficients up to `degree` in the variables `own`, as polynomials in the others.

    The data gains a last axis. Where a limit holds for both kinds of variables together, as after
    `cancel`, the others keep only what `degree` leaves of it.
    """
    others = sorted(set(range(ring.space.n)) - set(own))
    front = subspace(ring.space, own)._monomials
    degree, whole = min(degree, front.order), ring.monomials
    left = [(g, b if set(own).isdisjoint(g) else max(b - degree, 0)) for g, b in whole.limits]
    rest = make_ring(subspace(with_limits(ring.space, left), others), ring.dtype, ring.lanes)
    back = rest.monomials

    def build() -> Indices:
        def block(a: Indices, b: Indices) -> Indices:
            words = np.empty((len(a), len(b), a.shape[1] + b.shape[1]), np.intp)
            words[..., : a.shape[1]] = np.array(own, np.intp)[a][:, None]
            words[..., a.shape[1] :] = np.array(others, np.intp)[b]
            return whole.rank(np.sort(words, axis=-1))

        return np.block(
            [[block(a, b) for b in back.words(back.order)] for a in front.words(degree)]
        )

    places = cached(("peel", whole.serial, tuple(own), degree), build)
    dense = storage.to_dense(ring, data, degree + back.order)
    return rest, storage.from_dense(rest, np.swapaxes(dense[..., places], -2, -3))


def times_factorials(coefficients: Any, powers: Sequence[int]) -> Any:
    """Coefficients times the product of the factorials of `powers`, which may itself overflow."""
    factor = math.prod(map(math.factorial, powers))
    dtype: Any = np.dtype(getattr(coefficients, "dtype", object))
    if dtype.kind == "O" or factor == 1:
        return coefficients * factor
    info = np.finfo(dtype)
    if isinstance(coefficients, np.ndarray | np.generic):
        # A zero may be an underflow; that matters once the factor would lift it above rounding.
        lifted = factor.bit_length() > -info.minexp - info.nmant
        if ((np.abs(coefficients) < info.tiny) & ((coefficients != 0) | lifted)).any():
            report_domain(
                f"The coefficient of {list(powers)} is too small for {dtype}, so the derivative "
                "may have lost its digits. Scale the variable up, or use a wider dtype."
            )
    shift = max(factor.bit_length() - 64, 0)
    with np.errstate(over="ignore"):
        result = coefficients * info.dtype.type(np.uint64(factor >> shift))
        for _ in range(shift // 64):
            result = result * 2.0**64
        return result * 2.0 ** (shift % 64) if shift else result


def tensor(space: Space, table: Any, k: int) -> Any:
    """The k-th derivatives, from coefficients up to degree k along the last axis of `table`."""
    inside, n, entries = space._monomials, space.n, math.prod(table.shape[:-1])
    if any(k > bound for _, bound in inside.limits):
        name = space.names[int(np.argmin(space.caps))]
        raise OrderError(
            f"Derivatives of order {k} need order {k} in every variable, but {name!r} is known "
            f"only to order {min(space.caps)}. Expand to a higher order, or read single terms "
            "with t.derivative(index)."
        )
    if k > 32:
        raise UnsupportedError(f"A tensor cannot have {k} axes. Use t.derivative(index).")
    check_bytes(f"The tensor of order {k}", space.size, 8.0 * (entries + 2 * k + 2) * float(n) ** k)

    def build() -> tuple[Indices, Array]:
        words = np.sort(np.indices((n,) * k).reshape(k, n**k).T, axis=1)
        weights, run = np.ones(n**k, float if k <= 18 else object), np.ones(n**k, int)  # exact
        for t in range(1, k):
            run = np.where(words[:, t] == words[:, t - 1], run + 1, 1)
            weights *= run
        return inside.rank(words).reshape((n,) * k), weights.reshape((n,) * k)

    places, weights = cached(("tensor", inside.serial, k), build)
    found = table[..., places]
    if k < 2:
        return found[()]
    return np.multiply(found, cast(weights, table.dtype), out=found)
