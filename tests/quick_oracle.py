"""Series of mpmath's functions from a few nearby real points, at a fraction of mp.taylor's cost."""

import functools

import mpmath as mp

_SPACING = 32  # bits; central differences err by its square


@functools.cache
def _weights(order):
    """For each node -m, ..., m, its Lagrange polynomial: whole coefficients, and a divisor."""
    nodes = range(-((order + 1) // 2), (order + 1) // 2 + 1)
    table = {}
    for node in nodes:
        terms, divisor = [1], 1
        for other in set(nodes) - {node}:
            terms = [low - other * high for low, high in zip([0, *terms], [*terms, 0], strict=True)]
            divisor *= node - other
        table[node] = terms, divisor
    return table


def quick_series(f, x0, order, scale=1, extra_bits=0):
    """Coefficients of f(x0 + scale * t), to about 17 digits if f varies on that scale."""
    with mp.workprec((_SPACING + 4) * order + 150 + extra_bits):
        step, weights = mp.ldexp(1, -_SPACING), _weights(order)
        shares = [
            (f(mp.mpmathify(x0) + node * step * scale) / mp.mpf(divisor), terms)
            for node, (terms, divisor) in weights.items()
        ]
        return [mp.fdot((y, terms[k]) for y, terms in shares) / step**k for k in range(order + 1)]
