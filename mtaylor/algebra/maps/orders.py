"""How far a composition is known.

The outer polynomial lacks the terms whose degree in some group of its variables is over a bound.
If each term of the offsets for that group holds a variable of a set V, what is lacking has a
degree in V over the same bound. So every limit of the outer space becomes a limit on such a set.
"""

from collections.abc import Sequence

import numpy as np

from mtaylor.algebra.polys import storage
from mtaylor.algebra.polys.storage import Data
from mtaylor.errors import OrderError
from mtaylor.kernel.ring import Ring
from mtaylor.space.space import Space, with_limits


def _cover(ring: Ring, data: Data, allowed: Sequence[int]) -> tuple[int, ...]:
    """A small set of `allowed` variables with one in every term that has any of them."""
    usable, chosen = np.zeros((2, ring.space.n), bool)
    usable[list(allowed)] = True
    terms = []
    for _, (support, degree, dense) in storage.groups(ring, data):
        local, present = ring.monomials.local(support), (dense != 0).any(axis=(0, 1))
        for d, words in enumerate(local.words(degree) if degree else ()):
            terms.append(np.array(support)[words[present[local.block(d)]]])
    for words in sorted(terms, key=lambda words: words.shape[1]):
        chosen[words[~chosen[words].any(axis=1)]] = True
        chosen &= usable
    return tuple(np.flatnonzero(chosen).tolist())


def known_space(outer: Space, ring: Ring, offsets: Data, allowed: Sequence[int]) -> Space:
    """The space of `ring`, cut to what is known of a polynomial over `outer` at `offsets`.

    Only the variables at the positions `allowed` are limited; the others count as numbers.
    """
    space = ring.space
    has_total = any(group == tuple(allowed) for group, _ in ring.monomials.limits)
    for group, bound in outer._monomials.limits:
        if bound >= space._monomials.order or not allowed:
            continue
        if has_total and len(group) == outer.n:
            cover = tuple(allowed)
        else:
            cover = _cover(ring, offsets[..., list(group)], allowed)
        smaller = with_limits(space, [*space._monomials.limits, (cover, bound)])
        if smaller.size == space.size:
            continue
        variables = [space._variables[v] for v in cover]
        if len({v.call for v in variables if not isinstance(v, str) and v.hidden}) > 1:
            raise OrderError(
                f"The outer polynomial is known only to order {bound}, which is less than these "
                "nested derivatives need together. Expand it to a higher order."
            )
        space = smaller
    return space
