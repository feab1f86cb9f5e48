"""Runs nodes on numbers.

`replay` runs them on floats in the compiled kernel, after `simplify` has rewritten them and
`assemble` has given each its memory and instructions. `interpreter` runs them on any number type.
`wide` runs them with unbounded exponents, where underflow or overflow has spoiled a replay.
"""
