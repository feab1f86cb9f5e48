"""``mt.source``: derivatives as NumPy code that needs nothing of this package.

`source_text` writes the module, from the nodes that `tensors` derives. `printer` writes the
statements, with the help of `expressions` (syntax and literals), `views` (slices), `calls` (named
functions) and `helpers` (the fixed parts of the text). In the code a node that is not constant has
a first axis of points, and no node has its axes of length 1.
"""
