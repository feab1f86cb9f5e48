"""Convolution and graded recurrences.

There are two kernels with one interface: the extension `_core` (C++, in ``src/``) and
`numpy_kernel`. ``ring.kernel`` is the one that serves a `Ring`.

A `Poly` is immutable. It holds a ``ring``, a ``support`` (the rising positions of the variables
that it may depend on), a ``degree``, and for each lane of the ring the coefficients of
``ring.monomials.local(support)`` up to that degree. All other coefficients are zero *by structure*,
and only such zeros are ever skipped. The degree is cut to the order of those local monomials, which
caps and groups may put below the ring's. Arrays are NumPy object arrays of `Poly`.

A result that is plainly constant, such as 0 · x, has degree 0; `numpy_constants` lists the cases.
Values have NumPy's signs of zero wherever those choose the side of a complex branch cut.

Whoever has just made a `Poly` may set its ``note`` to a callable. A sum or product that reads it
then returns ``note(operation's name, result, *operands)``, and a program counts as irregular.

Operands are polynomials of one ring, Python numbers, or non-empty arrays of either, and they
broadcast. The compiled kernel returns NotImplemented for anything else.

==================================== ==========================================================
``add(a, b)``, ``subtract(a, b)``    With one operand, +a and -a.
``multiply(a, b[, degree])``         Terms above `degree` are left out.
``inner(a, b[, degree])``            The products, summed over the last axis.
``Program(*steps, irregular)``       A callable for a `steps.Steps`. If a result may not be
                                     finite, it returns ``irregular(result, *operands)``.
``build(ring, supports, degree, c)`` A flat array from c of shape (count, lanes, coefficients).
                                     `supports` has one row, or one for each polynomial.
``export(a, support, degree)``       The inverse of build, over any wider support.
``values(a)``                        The constant terms, of shape (count, lanes, 1).
``extent(a)``                        The union of the supports, and the highest degree.
``census(a)``                        For each polynomial an integer with bit v % 64 set for each
                                     of its variables v; and the sum of the supports' lengths.
==================================== ==========================================================
"""
