"""Rules for SciPy's special functions, one module for each family.

`table` gathers them, and `univariate` has the tools that their series share. Only `removable`,
with ``np.sinc``, loads without SciPy.
"""
