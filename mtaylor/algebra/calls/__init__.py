"""Runs a user's function on Taylor numbers.

`user_calls` does so at one point and checks the result, `batches` at many points at once, and
`parallel` on the workers of an executor. `cross_check` compares a doubtful run with one on floats,
with what `inspection` sees of the function.
"""
