"""Blocks in, distributions out. Nothing here knows the language.

The names in `__all__` are public. The modules are not. In reading order:

blocks     what a solver takes: thresholds, the regimes between them, and the numbering of zones
markov     finite Markov chains: inverses, stationary laws and reachability
kernel     one regime: layers, their doubling, and the integrals of the flux
regimes    a whole uncolored queue: regimes joined at thresholds, and the law of its level
fast       quicker ways for large queues of a plain form
colored    queues whose fluid is stacked in colors
transient  laws at a fixed time and first passages, by Laplace inversion
busy       busy periods and spells of congestion
api        the public functions, on plain arrays and exports
cost       the time and memory that a solve will take
memory     the memory that is left
threads    BLAS threads and floating-point flags during a solve
"""

from mfqlang.solve.api.exports import LevelSolution, load_export, solve_export
from mfqlang.solve.api.matrices import Congestion, congestion
from mfqlang.solve.api.raw import ColoredSolution, solve_colored
from mfqlang.solve.blocks import SolveError

__all__ = [
    "ColoredSolution",
    "Congestion",
    "LevelSolution",
    "SolveError",
    "congestion",
    "load_export",
    "solve_colored",
    "solve_export",
]
