"""Large arrays whose entries share their variables, at the speed of plain arrays.

Such an array keeps no object for each entry. Its coefficients lie in `planes`, one plain array for
each monomial. `elementwise` and `sums` do not compute at once: they build `expressions` out of
`operations`. `lowering` makes one program of a whole expression, and `evaluation` runs that.
`packed_array` is the `Taylor` that users see, and `memory` lets its views share their entries.
Some arrays are packed from the start, in `sources`.

Packing must be invisible. So whatever is unusual, such as a tie or a result that is not finite, is
left to the ordinary polynomials of the entries concerned, in `repairs`.
"""
