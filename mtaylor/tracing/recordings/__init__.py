"""``mt.trace`` and its `Recording`, and the drivers' use of them.

A `tape` is one path through the function, with the programs made from it. `matrices` chooses a
sweep for a Jacobian or Hessian, and `elimination` is another way to a Jacobian. The drivers come
in through `one_shot`, or through `nesting` inside a function that is itself being recorded.
"""
