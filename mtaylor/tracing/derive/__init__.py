"""Derivatives of a graph, as more nodes of the same graph, so that they can be applied again.

`slopes` differentiates one node. `reverse`, `forward` and `sparse_forward` sweep over many, and
`jacobians` combines the sweeps. `sparsity` and `colouring` find which entries need no work.
"""
