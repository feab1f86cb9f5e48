"""``mt.checkpoint_loop``: reverse mode through a long loop, in bounded memory.

`checkpointing` records the loop as one node, `loops` runs it forwards and backwards, and
`binomial` decides which states to store.
"""
