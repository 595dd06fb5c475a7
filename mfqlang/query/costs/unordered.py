"""What the long run of a queue with unordered colors will take."""

from __future__ import annotations

import numpy as np

from mfqlang.query.costs.estimate import Estimate, counted
from mfqlang.query.laws.analysis import Analysis
from mfqlang.query.laws.colors import ColorAnalysis
from mfqlang.solve.colored.coupled import KRYLOV_VECTORS
from mfqlang.solve.cost import Cost

# The copies of K, most of them for the mean of an amount, and the matrices that each color holds.
_GROWTH_COPIES, _COLOR_MATRICES = 24, 12
# A solve applies its linear equations about this often.
_PRODUCTS = 150
# The time for one operation of a dense product and of a triangular Sylvester solve, and for the Python around a color.
_DENSE_SECONDS, _SYLVESTER_SECONDS, _COLOR_SECONDS = 1e-10, 2e-9, 1e-4


def unordered_cost(analysis: Analysis) -> Estimate:
    assert isinstance(analysis, ColorAnalysis)
    compiled = analysis.compiled
    drifts = [compiled.stack.blocks[color].drift[active] for color, active in compiled.reachable.items()]
    phases, up, down = np.array([(len(d), (d > 0).sum(), (d < 0).sum()) for d in drifts], float).T
    rows, columns = up.sum(), down.max()
    entries = (
        _GROWTH_COPIES * rows**2
        + 2 * phases.sum() * rows
        + _COLOR_MATRICES * phases @ phases
        + KRYLOV_VECTORS * rows * columns
    )
    product = (
        _DENSE_SECONDS * rows**2 * columns
        + _SYLVESTER_SECONDS * (up * down) @ (up + down)
        + _COLOR_SECONDS * len(drifts)
    )
    seconds = float(_PRODUCTS * product + _GROWTH_COPIES * _DENSE_SECONDS * rows**3)
    cause = f"{counted(phases.max(), 'phase')} in each of {counted(len(drifts) - 1, 'color')}"
    return Estimate(Cost(float(8 * entries), seconds, cause), long_run=float(8 * rows**2), checks=seconds)
