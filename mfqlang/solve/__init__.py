"""Blocks in, distributions out. Nothing here knows the language.

The names below are public. The modules are not.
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
