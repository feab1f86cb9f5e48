"""Counts monomials without listing them, so that sizes can be checked first."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

Limit = tuple[tuple[int, ...], int]
"""The powers of the variables at these positions add up to at most this bound."""

HUGE = 1e15  # counts are exact below this
# Past these limits, only counting the monomials of a space could take minutes.
_MAX_ORDER, _MAX_CAP, _MAX_GROUPS, _MAX_WORK = 10**6, 4096, 1024, 2 * 10**5


def simplify(limits: Iterable[Limit]) -> tuple[Limit, ...]:
    """Sort the limits and drop each one that another implies."""
    lowest: dict[tuple[int, ...], int] = {}
    for group, bound in limits:
        if group:
            lowest[group] = min(bound, lowest.get(group, bound))
    if len(lowest) == 1:
        return tuple(lowest.items())
    wide = [(set(group), bound) for group, bound in lowest.items() if len(group) > 1]
    return tuple(
        (group, bound)
        for group, bound in sorted(lowest.items())
        if not any(b <= bound and len(g) > len(group) and g.issuperset(group) for g, b in wide)
    )


def plain_size(n: int, order: int) -> float:
    """C(n + order, n): an exact int, or infinity if it would take long to compute."""
    small, large = sorted((n, order))
    return math.inf if small * math.log10(large + 1) > 2000 else math.comb(n + order, small)


def is_countable(n: int, limits: Sequence[Limit]) -> bool:
    """Whether the size of a space can be found quickly. Overlapping groups multiply the work.

    This follows the steps of `count_by_degree`, and adds up the states that each keeps.
    """
    if len(limits) == 1:
        return limits[0][1] <= _MAX_ORDER
    groups = [(group, bound) for group, bound in limits if len(group) > 1]
    if len(groups) > _MAX_GROUPS or max(bound for _, bound in limits) > _MAX_CAP:
        return False
    memberships: list[tuple[int, ...]] = [()] * n
    for g, (group, _) in enumerate(groups):
        for v in group:
            memberships[v] += (g,)
    classes = list(dict.fromkeys(memberships))
    last, unfinished, work = {g: c for c, gs in enumerate(classes) for g in gs}, set[int](), 0
    for c, members in enumerate(classes):
        choices = min((groups[g][1] + 1 for g in members if last[g] > c), default=1)
        work += choices * math.prod(groups[g][1] + 1 for g in unfinished)
        unfinished = {g for g in unfinished.union(members) if last[g] > c}
        if work > _MAX_WORK:
            return False
    return True


def count_by_degree(n: int, limits: tuple[Limit, ...], pairs: bool = False) -> list[float]:
    """The monomials of each degree or, with `pairs`, the ways to write them as a product.

    Variables that share the same groups form a class, with one generating polynomial. The
    classes are then combined, keeping track of how much of each unfinished group is used.
    Gives ``[inf]`` as soon as the count is past `HUGE`.
    """
    groups = [(group, bound) for group, bound in limits if len(group) > 1]
    caps = [math.inf] * n
    memberships: list[tuple[int, ...]] = [()] * n
    for group, bound in limits:
        for v in group:
            caps[v] = min(caps[v], bound)
    for g, (group, _) in enumerate(groups):
        for v in group:
            memberships[v] += (g,)
    classes = defaultdict(list)
    for v in range(n):
        classes[memberships[v]].append(int(caps[v]))
    last_class = {g: c for c, members in enumerate(classes) for g in members}

    states: dict[tuple[int, ...], NDArray[np.float64]] = {(0,) * len(groups): np.ones(1)}
    for c, (members, class_caps) in enumerate(classes.items()):
        top = min([groups[g][1] for g in members], default=sum(class_caps))
        series = _class_series(class_caps, top, pairs)
        if series is None:
            return [math.inf]
        following: dict[tuple[int, ...], NDArray[np.float64]] = {}
        for used, counts in states.items():
            room = min([groups[g][1] - used[g] for g in members], default=top)
            finished = all(last_class[g] == c for g in members)
            for degree in [0] if finished else range(min(room + 1, len(series))):
                part = series[: room + 1] if finished else series[degree : degree + 1]
                state = tuple(
                    0 if last_class[g] <= c else u + degree * (g in members)
                    for g, u in enumerate(used)
                )
                added = np.concatenate([np.zeros(degree), np.convolve(counts, part)])
                following[state] = _add(following.get(state, added[:0]), added)
        states = following
        if sum(counts.sum() for counts in states.values()) > HUGE:
            return [math.inf]
    (counts,) = states.values()
    return list(counts.tolist())


def _class_series(caps: list[int], top: int, pairs: bool) -> NDArray[np.float64] | None:
    if math.prod(cap + 1 for cap in sorted(caps)[-2:]) > 1e10:
        return None
    if min(caps) >= top and len(caps) > 2:  # no cap matters, and there may be hundreds of them
        n = len(caps) * (2 if pairs else 1)
        if plain_size(n, top) > HUGE:
            return None
        return np.array([math.comb(n + d - 1, d) for d in range(top + 1)], float)
    series = np.ones(1)
    for cap in caps:
        series = np.convolve(series, np.arange(1.0, cap + 2) if pairs else np.ones(cap + 1))
        series = series[: top + 1]
        if series.sum() > HUGE:
            return None
    return series


def _add(a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.float64]:
    total = np.zeros(max(len(a), len(b)))
    total[: len(a)] = a
    total[: len(b)] += b
    return total
