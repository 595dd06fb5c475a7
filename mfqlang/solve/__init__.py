"""Blocks in, distributions out. Nothing here knows the language.

The names below are public. The modules are not.
"""

from mfqlang.solve.blocks import SolveError
from mfqlang.solve.matrices import Congestion, congestion
from mfqlang.solve.raw import ColoredSolution, solve_colored

__all__ = ["ColoredSolution", "Congestion", "SolveError", "congestion", "solve_colored"]
