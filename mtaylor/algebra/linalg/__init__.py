"""``np.linalg``, for every `Numeric` type.

A factorisation is a `Primitive`: LAPACK gives its value (`values`), a recurrence on matrices gives
its higher terms (`graded`, `lifting`), and two formulas give its derivatives in a recording.

Except in `solve`, each entry of a matrix costs as if it depended on all the variables of the
matrix.
"""
