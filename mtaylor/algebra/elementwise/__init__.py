"""Applies a rule of the table to polynomials, entry by entry.

`apply` chooses the route: a kernel program from `programs`, a univariate series from `series`, or
the special cases in `powers`. `roots` follows a norm through its zero.
`exact_values` serves fractions and mpmath numbers, and `fast_path` lets
 the common cases skip Python altogether.
"""
