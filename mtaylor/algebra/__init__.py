"""The `Taylor` type, the table of function rules and the NumPy protocols."""
