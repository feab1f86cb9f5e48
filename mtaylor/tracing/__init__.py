"""One recorded graph of whole-array operations, and what is derived from it.

`traced` records a function into a `graph` through the constructors in `build`. `reverse` and
`forward` add the nodes of derivatives to the same graph, so they can be applied again.
`interpreter` runs nodes on any number type, and `replay` runs them on floats in the kernel.
A `tape` is one path through the function with its compiled derivatives; `recording` is the
public face.
"""
