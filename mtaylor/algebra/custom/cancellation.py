"""`cancel`: a quotient whose numerator and denominator vanish together.

Let L be a leading monomial among the denominator's terms of lowest degree. Long division finds
the quotient's term μ from the numerator's term μ·L, so every limit on the powers falls by the
degree of L. The singularity is removable if the division leaves no remainder.
"""

from __future__ import annotations

from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from mtaylor.algebra.custom.recorded_cancel import quotient_rule
from mtaylor.algebra.number.taylor import Taylor
from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.domain_reports import locate
from mtaylor.algebra.polys.promotion import broadcast_shape, unify
from mtaylor.algebra.polys.storage import Array, Data
from mtaylor.algebra.protocol.numeric import Numeric, leader, operand
from mtaylor.algebra.protocol.public_types import NumbersLike, ScalarOrArray
from mtaylor.errors import DomainError, LoweredOrderError, UnsupportedError, report_domain
from mtaylor.kernel.numpy_numbers import cast, rounding
from mtaylor.kernel.ring import Ring, make_ring
from mtaylor.space.counting import Limit
from mtaylor.space.monomials import Indices, Monomials
from mtaylor.space.space import with_limits

_ROUNDINGS = 256  # a remainder of so many rounding errors counts as none


@overload
def cancel(numerator: NumbersLike, denominator: Taylor) -> Taylor: ...
@overload
def cancel(numerator: NumbersLike, denominator: NumbersLike) -> ScalarOrArray: ...
def cancel(numerator: NumbersLike, denominator: NumbersLike) -> Taylor | ScalarOrArray:
    """``numerator / denominator`` where both vanish at the point, as sin(x) and x do at 0.

    The order falls by the degree at which the denominator begins, since no more is known; an
    array takes the lowest order of its entries. Where the denominator is not zero this is the
    ordinary quotient.

    Parameters
    ----------
    numerator, denominator : array_like or Taylor
        The two sides of the quotient, which broadcast together.

    Returns
    -------
    Taylor, scalar or ndarray
        The quotient. Plain numbers are divided as by ``np.divide``.

    Raises
    ------
    DomainError
        If the singularity is not removable.
    OrderError
        If the order is too low to give any term of the quotient.

    Warns
    -----
    DomainWarning
        If the denominator is so close to a zero, but not at it, that half of the digits are lost.

    Notes
    -----
    Whether the singularity is removable is judged only from the terms up to the order. With
    ``method="directional"``, both operands must depend on one linear combination of the variables.

    In a recording, first derivatives are NaN where the denominator is under 1.5e-8, second
    derivatives where it is under 1.2e-4, and so on. These bounds suit a denominator whose slope is
    near 1. A much steeper one loses digits with no warning, and a flatter one gives NaN needlessly.

    Examples
    --------
    >>> x = mt.variables(0.0, 3)
    >>> t = mt.cancel(np.sin(x), x)
    >>> print(t.order, t.value, round(t.derivative(2), 6))
    2 1.0 -0.333333
    """
    operands = operand(numerator), operand(denominator)
    first = leader(*operands)
    if first is None:
        return np.divide(*operands)
    if not isinstance(first, Taylor):
        if not isinstance(operands[1], Numeric):
            return np.divide(*operands)
        return first._apply(RECORDED, *operands)
    ring, unified = unify(*operands)
    shape = broadcast_shape(*unified)
    if 0 in shape:
        return np.divide(*operands)
    top, bottom = (
        np.broadcast_to(storage.as_array(storage.polynomials(ring, x)), shape) for x in unified
    )
    singular = storage.values(ring, bottom) == 0
    ones = storage.constants(ring, singular.astype(np.int8), by_lane=True)
    divisor = Taylor._wrap(bottom) + Taylor._wrap(ones)
    result = storage.as_array((Taylor._wrap(top) / divisor)._data)
    noise = storage.transform(ring, top, ring, lambda g: g._replace(coefficients=_noise(g[2])))
    with np.errstate(all="ignore"):
        errors = _largest(ring, (Taylor._wrap(noise) / divisor)._data)
    limits = list(ring.monomials.limits)
    for index in map(tuple, np.argwhere(singular.any(axis=-1))):
        support = storage.extent(ring, np.array([top[index], bottom[index]], object))[0] or (0,)
        n, d, q = (storage.to_dense(ring, x[index], None, support) for x in (top, bottom, result))
        if ring.shared_values:
            _require_one_line(n, d, ring)
        for lane in np.flatnonzero(singular[index]):
            here = np.zeros(singular.shape, bool)
            here[(*index, lane)] = True
            q[lane], errors[(*index, lane)], lowered = _divide(
                ring, support, n[lane], d[lane], locate(ring, here)[1]
            )
            limits += lowered
        result[index] = storage.from_dense(ring, q, None, support)
    target = make_ring(with_limits(ring.space, set(limits)), ring.dtype, ring.lanes)
    data = storage.convert(ring, result, target)
    with np.errstate(all="ignore"):
        spoiled = errors > rounding(errors) ** 0.5 * _largest(target, data)
    if spoiled.any():
        report_domain(
            f"mt.cancel has lost more than half of the digits{locate(ring, spoiled)[1]}: the "
            "denominator is close to a zero, but not at it. Expand about the zero itself, use a "
            "wider dtype, or give the function a series with mt.define."
        )
    return Taylor._wrap(data, target)


RECORDED = quotient_rule(cancel)


def _noise(coefficients: Array) -> Array:
    """What rounding may have done to each coefficient."""
    scatter = np.sin(2.4 * np.arange(coefficients.shape[-1]) ** 2 + 1)
    return np.asarray(coefficients * cast(scatter, coefficients.dtype) * rounding(coefficients))


def _largest(ring: Ring, data: Data) -> Array:
    """The largest coefficient in size, of shape (*shape, lanes)."""
    found = np.empty((storage.as_array(data).size, ring.width), abs(np.zeros(0, ring.dtype)).dtype)
    for places, group in storage.groups(ring, data):
        found[places] = abs(group.coefficients).max(axis=-1)
    return found.reshape(*storage.shape_of(data), ring.width)


def _require_one_line(n: Array, d: Array, ring: Ring) -> None:
    """Along single lines, x²/(x + y) looks as smooth as any function.

    Directions can be trusted only if both operands depend on one linear form: their series then
    differ from lane to lane by the scale of the variable alone.
    """
    both, k = np.stack([n, d], axis=1), np.arange(n.shape[1])
    first = np.flatnonzero((d != 0).any(axis=0))[:1]
    if ring.width == 1 or not first.size:
        return
    if ring.space.n == 1 and (d[:, first] != 0).all():
        widest = abs(d[:, first[0]]).argmax()
        ratio = (d[:, first[0]] / d[widest, first[0]]).astype(complex)
        roots = ratio[:, None] ** (1 / first) * np.exp(2j * np.pi * np.arange(first[0]) / first)
        scaled = (both[widest].astype(complex)) * roots[..., None, None] ** k
        gaps = abs(scaled - both.astype(complex)[:, None])
        if (gaps <= 1e-10 * abs(scaled)).all(axis=(2, 3)).any(axis=1).all():
            return
    raise UnsupportedError(
        "Directions cannot tell whether this singularity of mt.cancel is removable. "
        'Use method="direct".'
    )


def _leading(exponents: Indices, d: Array) -> tuple[int, Indices]:
    """The place of L, and the monomials in an order in which L leads; a large L is stable."""
    degrees = exponents.sum(axis=1)
    lowest = (d != 0) & (degrees == degrees[d != 0].min())
    choices = []
    for v in np.flatnonzero(exponents[lowest].any(axis=0)):
        ranking = np.lexsort((-exponents[:, v], degrees))
        choices.append((int(ranking[lowest[ranking]][0]), ranking))
    return max(choices, key=lambda choice: abs(d[choice[0]]))


def _trusted(ring: Ring, support: tuple[int, ...], terms: Indices, lead: Indices) -> list[Limit]:
    """Limits within which the division needs no unknown term, for a divisor with `terms`."""
    if ring.monomials.plain or (terms >= lead).all():
        return list(ring.monomials.limits)
    used = terms[terms.sum(axis=1) == lead.sum()].any(axis=0)
    if (terms[:, used].sum(axis=1) < lead.sum()).any():
        used = terms.any(axis=0)
    mixed = {support[v] for v in np.flatnonzero(used)}
    return [
        (tuple(sorted(mixed | set(group))) if mixed & set(group) else group, bound)
        for group, bound in ring.monomials.limits
    ]


def _divide(
    ring: Ring, support: tuple[int, ...], n: Array, d: Array, place: str
) -> tuple[Array, Any, list[Limit]]:
    """The quotient of two dense polynomials, its error, and the limits within which it holds."""
    too_short = LoweredOrderError(
        f"The denominator of mt.cancel is zero as far as it is known{place}, so no term of the "
        "quotient is. Expand to a higher order."
    )
    if not (d != 0).any():
        raise too_short
    local = ring.monomials.local(support)
    exponents = local.exponents(local.order)
    leading, ranking = _leading(exponents, d)
    lead, known, lowered = exponents[leading], np.ones(len(d), bool), []
    for group, bound in _trusted(ring, support, exponents[d != 0], lead):
        inside = np.isin(support, group)
        known &= exponents[:, inside].sum(axis=1) <= bound
        lowered.append((group, bound - int(lead[inside].sum())))
    if any(bound < 0 for _, bound in lowered):
        raise too_short
    with np.errstate(all="ignore"):
        rest, q = np.stack([n, _noise(n)], axis=1), np.zeros((len(n), 2), n.dtype)
        sizes = abs(n)
        for i in ranking[(known & (exponents >= lead).all(axis=1))[ranking]]:
            word = np.repeat(np.arange(len(support)), exponents[i] - lead)
            q[local.rank(word)] = term = rest[i] / d[leading]
            if (term != 0).any():
                targets = local.places_times(local, tuple(word.tolist()), local.order - len(word))
                used = np.flatnonzero((targets >= 0) & (d[: len(targets)] != 0))
                rest[targets[used]] -= d[used, None] * term
                sizes[targets[used]] += abs(d[used] * term[0])
            rest[i] = 0
        left = known & ~_negligible(local, rest, sizes, int(lead.sum()))
    if left.any():
        raise DomainError(
            f"The singularity is not removable{place}: the numerator is not a multiple of the "
            f"denominator, and leaves {rest[left, 0][0]} at degree {exponents[left][0].sum()}."
        )
    return q[:, 0], abs(q[:, 1]).max(), lowered


def _negligible(local: Monomials, rest: Array, sizes: Array, lowest: int) -> NDArray[np.bool_]:
    """Where a remainder is rounding, beside the terms of its degree and those that follow.

    Later terms count for less by the rate at which they grow, so that the unit of the variables
    cannot make a true remainder look small.
    """
    if not (unit := _ROUNDINGS * rounding(rest)):
        return np.asarray(rest[:, 0] == 0)
    degrees = storage.degrees(local, local.order)
    blocks = np.array([sizes[degrees == k].max() for k in range(local.order + 1)])
    first, *later = [k for k in range(lowest, len(blocks)) if blocks[k] > 0] or [lowest]
    growth = max([1, *((blocks[k] / blocks[first]) ** (1 / (k - first)) for k in later)])
    for k in reversed(range(local.order)):
        blocks[k] = max(blocks[k], blocks[k + 1] / growth)
    return np.asarray(abs(rest[:, 0]) <= unit * blocks[degrees] + 16 * abs(rest[:, 1]))
