"""Names for the kinds of argument and result that public signatures share."""

from collections.abc import Sequence
from typing import Any, SupportsComplex, SupportsFloat, TypeAlias

from numpy.typing import ArrayLike

NumbersLike: TypeAlias = ArrayLike | SupportsFloat | SupportsComplex | Sequence[Any]
"""NumPy's `ArrayLike`, and also fractions, mpmath's numbers, `Taylor` numbers and lists of them."""

# Shapes or variables decide which of two kinds these results are, and a type checker sees neither.
# Given a union, it would refuse both ``t.value[0]`` and ``round(t.value)``. So the names tell the
# reader what comes back, and the checker accepts any use.

ScalarOrArray: TypeAlias = Any
"""An ndarray, or a scalar where there is no axis."""

TaylorOrPlain: TypeAlias = Any
"""A `Taylor`, or plain numbers where no variable is left."""

TaylorOrList: TypeAlias = Any
"""Nested lists of `Taylor` scalars, or one such scalar where there is no axis."""
