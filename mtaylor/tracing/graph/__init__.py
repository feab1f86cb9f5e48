"""The graph of a recording.

`nodes` defines it, `build` adds to it, and `evaluate` says what each node means. All slicing and
reshaping is one kind of node, whose maps are in `indexing`. `vectorise` merges the turns of Python
loops into array operations.
"""
