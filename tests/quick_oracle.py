"""Series of mpmath's functions from a few nearby real points, at a fraction of mp.taylor's cost."""

import functools
from fractions import Fraction

import mpmath as mp

_SPACING = 32  # bits; central differences err by its square


@functools.cache
def _weights(order):
    """For each of the nodes -m, ..., m, the coefficients of its Lagrange polynomial."""
    nodes = range(-((order + 1) // 2), (order + 1) // 2 + 1)
    table = {}
    for node in nodes:
        terms = [Fraction(1)]
        for other in set(nodes) - {node}:
            terms = [
                (low - other * high) / (node - other)
                for low, high in zip([0, *terms], [*terms, 0], strict=True)
            ]
        table[node] = terms
    return table


def quick_series(f, x0, order, scale=1, extra_bits=0):
    """Coefficients of f(x0 + scale * t), to about 17 digits if f varies on that scale."""
    with mp.workprec((_SPACING + 4) * order + 150 + extra_bits):
        step, weights = mp.ldexp(1, -_SPACING), _weights(order)
        values = {node: f(mp.mpmathify(x0) + node * step * scale) for node in weights}
        return [
            mp.fsum(values[n] * w[k].numerator / w[k].denominator for n, w in weights.items())
            / step**k
            for k in range(order + 1)
        ]
