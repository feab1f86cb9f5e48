"""What the derivative rules of ``eigh`` and ``svd`` share.

In a recording, a gap under 4e-11 of the largest value counts as a repeated value, and the loss of
digits from a wider gap is not measured. Beside a repeated pair, derivatives past the second of the
other eigenvalues, or past the first of their vectors, may be NaN. `Recording.expand` has none of
these limits.
"""

import functools
from typing import Any

import numpy as np

from mtaylor.algebra.linalg.lifting import of_values
from mtaylor.algebra.linalg.nan_masks import mark
from mtaylor.algebra.linalg.perturbation import SVD_NAME, Wanted, anchors, no_expansion
from mtaylor.algebra.polys.storage import Array
from mtaylor.algebra.protocol.primitive import Arrays, Primitive
from mtaylor.errors import report_domain
from mtaylor.kernel.numpy_numbers import rounding

NOTHING = Wanted(0, 0, False)


@functools.cache
def _separation(name: str, wanted: Wanted) -> Primitive:
    def separation(levels: Array) -> Arrays:
        limit = rounding(levels) ** (2 / 3) * abs(levels).max(axis=-1, keepdims=True, initial=0)
        near = abs(levels[..., None] - levels[..., None, :]) <= limit[..., None]
        lost = near.sum(axis=-2) > 1
        if name == SVD_NAME:
            lost |= levels <= limit
        if (reported := wanted.among(lost)).any():
            report_domain(no_expansion(name, f" at position {np.argwhere(reported)[0, -1]}"))
        return near.astype(levels.dtype), mark(lost, levels)

    return of_values("separation", separation)


def inverse_gaps(name: str, levels: Any, wanted: Wanted) -> tuple[Any, Any]:
    """1/(λ_j - λ_i) at [i, j], or 0 where they are too close; and the mark of each pair."""
    near, marks = _separation(name, wanted)(levels)
    gaps = levels[..., None, :] - levels[..., :, None]
    return (1 - near) / (gaps * (1 - near) + near), marks


_ANCHORS = of_values("anchors", lambda vectors: (anchors(vectors).astype(vectors.real.dtype),))


def phase_weights(vectors: Any) -> Any:
    """The W for which Im Σ W·dX over a column is the change in the phase that is held fixed."""
    (anchor,) = _ANCHORS(vectors)
    return anchor / np.sum(anchor * vectors, axis=-2, keepdims=True)


def twist(a: Any, b: Any) -> Any:
    """i Im Σ a·b over each column."""
    return 1j * np.sum(a * b, axis=-2, keepdims=True).imag
