"""Works on the kernel's polynomials and on arrays of them, before they become a `Taylor`.

`storage` converts between polynomials and plain arrays, and `promotion` brings operands into one
ring. The other modules each do one thing to such data: compare it, differentiate it, read it,
evaluate it, print it, or report what is wrong with it. Nothing here knows a particular function.
"""
