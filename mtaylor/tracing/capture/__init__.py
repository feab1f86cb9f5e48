"""What a user's function works on while it is recorded.

`traced` has the numbers and `masks` the truth values. Where the function takes a branch, `guards`
adds a node that tells whether the recording still holds at another point.
"""
