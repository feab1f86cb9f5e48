"""``np.linalg`` for every `Numeric` type. Importing a module registers its functions."""

from mtaylor.algebra.linalg import cholesky, determinants, systems

__all__ = ["cholesky", "determinants", "systems"]
