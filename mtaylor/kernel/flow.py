"""Tables with which the compiled kernel expands the solution of x' = f(x) in time.

f is a graded program, as in `steps`. Each coefficient in time is a polynomial in other variables,
or a number if there is just one monomial. The first slots hold x, whose first entry is the time,
and the next ones hold parameters. Series are in (t - t0) / unit.

``flow_series(system, x, unit, order)``
    The series of the slots `shown`, of shape (order + 1, shown, 1, monomials).
``flow_steps(system, x, unit, order, relative, absolute, signs, end, max_step, most, keep)``
    Takes up to `most` steps towards `end`, within the tolerances given for each shown slot. It
    stops before a step that fails, or in which a slot shown after x may lose its sign in `signs`
    (NaN for none). It gives (count, units, x after each step, the series of x if `keep`).
"""

from typing import Any, NamedTuple

import numpy as np

from mtaylor.kernel.steps import Op
from mtaylor.space.cache import cached
from mtaylor.space.monomials import Monomials

COMBINE = len(Op)
"""A step that is the sum of ``weights[i]`` times slot ``terms[i]``, for i from a to b."""

CALL = COMBINE + 1
"""A value whose op is ``CALL + i`` is ``ufuncs[i]`` of slots a and b."""

Table = np.ndarray[Any, Any]


class FlowTables(NamedTuple):
    """The first three tables are of float64, and the others of uint32."""

    ufuncs: tuple[Any, ...]
    constants: Table  # for each slot; 0 where it is computed
    parameters: Table  # (parameters, monomials)
    weights: Table
    values: Table  # rows like a `Step`, whose op is ADD to DIVIDE, COMBINE, or a CALL
    steps: Table
    terms: Table
    rates: Table  # the slot of each entry of f; the first is not read, since time has rate 1
    shown: Table  # the slots of x, then any others
    degrees: Table  # of each monomial
    starts: Table  # the pairs of monomial m are those from starts[m] to starts[m + 1]
    pairs: Table  # by rising first monomial


def product_tables(monomials: Monomials | None) -> tuple[Table, ...]:
    """The last three tables of a `FlowTables`: each monomial with the pairs whose product it is."""
    if monomials is None:
        return tuple(np.array(table, np.uint32) for table in ([0], [0, 1], [[0, 0]]))
    return cached(("flow", monomials.serial), lambda: _product_tables(monomials))


def _product_tables(monomials: Monomials) -> tuple[Table, ...]:
    words, found = list(monomials.words(monomials.order)), []
    for d, a in enumerate(words):
        for e, b in enumerate(words[: len(words) - d]):
            i, j = np.divmod(np.arange(len(a) * len(b)), len(b))
            target = monomials.rank(np.sort(np.hstack([a[i], b[j]]), axis=1))
            rows = np.stack([target, i + monomials.size(d - 1), j + monomials.size(e - 1)], axis=1)
            found.append(rows[target >= 0].astype(np.uint32))
    table = np.concatenate(found)
    table = table[np.argsort(table[:, 0], kind="stable")]
    degrees = np.repeat(np.arange(len(words)), [len(a) for a in words])
    starts = np.searchsorted(table[:, 0], np.arange(len(degrees) + 1))
    return degrees.astype(np.uint32), starts.astype(np.uint32), table[:, 1:].copy()
