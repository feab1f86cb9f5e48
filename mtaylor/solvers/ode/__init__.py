"""An adaptive Taylor method for differential equations.

`paths` records the right-hand side, `freezing` fixes its branches, and `path_cache` keeps the paths
met. `expansions` gives the series in time along one path, from the kernel program that
`lowering` makes or from Taylor numbers. `stepper` strings series together under the rules of
`control` and `watchdog`, finds switches and `events` with `crossings`, and carries flow maps over
them with `surfaces`. `driver` and `scipy_method` are the public faces.
"""
