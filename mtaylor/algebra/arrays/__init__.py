"""NumPy's array functions, for every `Numeric` type.

Each is one ``@implements`` function, written with other NumPy calls and the helpers in `common`,
so that it serves Taylor numbers and recordings alike. A module is imported when it is first needed.
"""
