"""``np.linalg`` for every `Numeric` type. Importing a module registers its functions."""

from mtaylor.algebra.linalg import (
    cholesky,
    determinants,
    eigh,
    least_squares,
    norms,
    products,
    qr,
    svd,
    systems,
)

__all__ = [
    "cholesky",
    "determinants",
    "eigh",
    "least_squares",
    "norms",
    "products",
    "qr",
    "svd",
    "systems",
]
