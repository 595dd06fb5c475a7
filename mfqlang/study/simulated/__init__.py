"""Searches and optimizations in a simulation. In reading order:

- `optima`: which way each is answered: as in `run` on an exact replay, by a race, or not at all.
- `lab`: what a run's designs share: the budget, and the sessions in which points are tried.
- `race`: the search among noisy points, which ends with a winner and its rivals.
- `verdict`: those as a result with errors, and as a warning.
- `checking`: for `--verify`, a simulation of the point that the exact search found.
"""
