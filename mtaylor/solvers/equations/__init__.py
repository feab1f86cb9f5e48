"""Solutions of F(u, q) = 0, and their derivatives by the parameters q.

The public faces are `roots`, `implicit_functions` and `fixed_points`. `systems` solves on floats.
`lifting` or `recurrence` then raises the solution to polynomials, and `adjoints` makes it one step
of a recording.
"""
