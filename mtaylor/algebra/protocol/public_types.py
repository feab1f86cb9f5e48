"""Names for the kinds of argument and result that public signatures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, SupportsComplex, SupportsFloat, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

NumbersLike: TypeAlias = ArrayLike | SupportsFloat | SupportsComplex | Sequence[Any]
"""NumPy's `ArrayLike`, and also fractions, mpmath's numbers, `Taylor` numbers and lists of them."""

if TYPE_CHECKING:
    # The shape decides which of the two comes back, and a type checker cannot see shapes. Given
    # the union, it would refuse both ``t.value[0]`` and ``round(t.value)``.
    ScalarOrArray: TypeAlias = Any
else:
    ScalarOrArray = np.number | np.ndarray
