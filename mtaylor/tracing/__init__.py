"""One recorded graph of whole-array operations, and what is derived from it.

`recording` is the public face, with `source_text` and `checkpointing`. A `tape` is one path through
the function with its compiled derivatives. They are made in four steps:

1. `traced` and `masks` record the function into a `graph`, through the constructors in `build`.
   `branches` guards its path, and `vectorise` merges the turns of Python loops.
2. `reverse`, `forward` and `sparse_forward` add the nodes of derivatives to the same graph, so they
   can be applied again. `products`, `tensors` and `nesting` combine them.
3. `matrices` chooses a sweep for a Jacobian or Hessian, by `sparsity` and `colouring`;
   `elimination` is another way to a Jacobian.
4. `replay` runs nodes on floats in the kernel, after `lowering` and `layout`. `interpreter` runs
   them on any number type, and `printing` writes them as source text.
"""
