"""Lets NumPy code run on any type that carries derivatives.

`Numeric` gives a type NumPy's operators, ufuncs, functions and `methods`, in return for a few
primitives. `Taylor` and the values of a recording both derive from it. `dispatch` finds the
implementation of a NumPy function, and `error_hints` explains what has none. All that depends on
the insides of NumPy or SciPy is in `scipy_shims`, and `foreign` deals with the labels, units and
masks of other packages' arrays.
"""
