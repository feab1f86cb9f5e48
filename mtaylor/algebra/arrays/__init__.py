from mtaylor.algebra import linalg
from mtaylor.algebra.arrays import (
    arithmetic,
    creation,
    differences,
    einsum,
    fourier,
    logic,
    ordering,
    polynomials,
    products,
    reductions,
    shapes,
    statistics,
    updates,
)

__all__ = [
    "arithmetic",
    "creation",
    "differences",
    "einsum",
    "fourier",
    "linalg",
    "logic",
    "ordering",
    "polynomials",
    "products",
    "reductions",
    "shapes",
    "statistics",
    "updates",
]
