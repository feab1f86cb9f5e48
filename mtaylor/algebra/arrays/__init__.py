"""NumPy's array functions for every `Numeric` type. `dispatch` imports each module on demand."""
