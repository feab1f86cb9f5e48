"""NumPy's array functions for every `Numeric` type. Importing a module registers its functions."""

from mtaylor.algebra.arrays import creation, logic, products, reductions, shapes

__all__ = ["creation", "logic", "products", "reductions", "shapes"]
