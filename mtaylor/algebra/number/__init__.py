"""`Taylor`, the number type, and the `variables` from which all others are computed.

`taylor_base` supplies the primitives of `Numeric`, and `taylor` the public methods. `packed` holds
many points side by side in the kernel's lanes.
"""
