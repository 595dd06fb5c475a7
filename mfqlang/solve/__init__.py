"""Blocks in, distributions out. Nothing here knows the language.

The names below are public. The modules are not.
"""

from mfqlang.solve.blocks import SolveError
from mfqlang.solve.exports import LevelSolution, load_export, solve_export
from mfqlang.solve.matrices import Congestion, congestion
from mfqlang.solve.raw import ColoredSolution, solve_colored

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
