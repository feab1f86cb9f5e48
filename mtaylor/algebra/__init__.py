"""Taylor numbers, and all that NumPy code can do with them.

Each room imports only from those before it: `polys`, `rules`, `protocol`, `elementwise`, `number`,
`packed`, `special`, `arrays`, `linalg`, `maps`, `custom`, `calls`. Where an early room needs the
work of a later one, it asks `providers` for a role. The modules that fill each are named here.
"""

from mtaylor.algebra import providers

# Searched in turn for a NumPy function. The most used come first, to keep the first call short.
_ARRAYS = """reductions shapes products creation arithmetic logic differences ordering updates
    einsum statistics polynomials fourier"""
_LINALG = "norms systems products determinants cholesky eigh least_squares qr svd"

providers.register("array functions", f"{__name__}.arrays", _ARRAYS.split())
providers.register("array functions", f"{__name__}.linalg", _LINALG.split())
providers.register("sparse products", f"{__name__}.arrays", ["sparse"])
providers.register("special rules", f"{__name__}.special", ["table"])
providers.register("packed sources", f"{__name__}.packed", ["sources"])
for _role in ("elementwise", "evaluation", "sums"):
    providers.register(f"packed {_role}", f"{__name__}.packed", [_role])
for _role in ("composition", "convergence", "symbolic"):
    providers.register(_role, f"{__name__}.maps", [_role])
