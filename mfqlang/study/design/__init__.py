"""`minimize`, `maximize` and `derivative`. In reading order:

- `queries`: these three as parts of a session.
- `axes`: the range of one parameter, continuous or in steps.
- `problem`: the objective and the constraints, and a `Trial` of them at one point.
- `optimize`: the whole search, from the starts that `scan` picks to an `Optimum`.
- `line`: the search along one axis.
- `lattice`: the search over axes with steps.
- `smooth`: the search over several continuous axes.
- `accuracy`: how far the true optimum can be from the one that was found.
- `derivative`: slopes by extrapolated differences.
"""
