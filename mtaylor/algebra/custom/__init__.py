"""Functions that users build themselves: ``mt.define`` in `definition`, ``mt.cancel`` in
`cancellation`.

The other two modules let a recording hold them.
"""
