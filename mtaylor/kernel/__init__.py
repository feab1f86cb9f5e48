"""Convolution and graded recurrences.

There are two kernels with one interface: the extension `_core` (C++, in ``src/``) and
`numpy_kernel`. ``ring.kernel`` is the one that serves a `Ring`.

A `Poly` is immutable. It holds a ``ring``, a ``support`` (the rising positions of the variables
that it may depend on; none or all in a space with caps or groups), a ``degree``, and for each lane
of the ring the coefficients up to that degree in those variables. All other coefficients are zero
*by structure*, and only such zeros are ever skipped. Arrays are NumPy object arrays of `Poly`.

Operands are polynomials of one ring, Python numbers, or non-empty arrays of either, and they
broadcast. The compiled kernel returns NotImplemented for anything else.

==================================== ==========================================================
``add(a, b)``, ``subtract(a, b)``
``multiply(a, b[, degree])``         Terms above `degree` are left out.
``inner(a, b[, degree])``            The products, summed over the last axis.
``Program(*steps, irregular)``       A callable for a `steps.Steps`. If a result may not be
                                     finite, it returns ``irregular(result, *operands)``.
``build(ring, supports, degree, c)`` A flat array from c of shape (count, lanes, coefficients).
                                     `supports` has one row, or one for each polynomial.
``export(a, support, degree)``       The inverse of build, over any wider support.
``values(a)``                        The constant terms, of shape (count, lanes, 1).
``extent(a)``                        The union of the supports, and the highest degree.
==================================== ==========================================================
"""
