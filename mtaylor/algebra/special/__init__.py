"""Rules for special functions. Only `sinc` loads without SciPy; `table` has all of them."""

from mtaylor.algebra.special.removable import sinc

__all__ = ["sinc"]
