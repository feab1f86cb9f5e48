"""Records a function once, as a graph of whole-array operations, and derives the rest from that.

Each room imports only from those before it:

1. `graph`: the nodes, and how they are made.
2. `capture`: the values on which the user's function runs while it is recorded.
3. `derive`: derivatives, as more nodes of the same graph.
4. `backends`: runs nodes on numbers.
5. `recordings`: ``mt.trace``, which puts these together.
6. `checkpoint` and `source`: ``mt.checkpoint_loop`` and ``mt.source``.
"""
