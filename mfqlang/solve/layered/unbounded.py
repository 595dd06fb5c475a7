"""The constant Ψ above the last threshold, at which the slope of `regime.py` is 0."""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.colored.folding import Lift, Shape, fold_colors
from mfqlang.solve.layered.regime import KILLED, Regime
from mfqlang.solve.layered.zones import Zone


def constant_returns(zone: Zone, regime: Regime, s: complex = 0.0) -> Array:
    """Ψ in the regime's slots. At s = 0, a color that may never run out raises UnstableColor."""
    if regime.reach[0]:
        raise SolveError("its colors do not lie in order")
    shapes = _shapes(zone, regime)
    psi = np.zeros((regime.count, regime.up, regime.down), np.result_type(s, float))
    for color, folded in fold_colors(shapes, s).items():
        rising, falling = folded.psi.shape
        psi[color, :rising, :falling] = folded.psi
        if regime.sinks:
            psi[color, :rising, KILLED] = folded.leaked
    return psi


def _shapes(zone: Zone, regime: Regime) -> dict[int, Shape]:
    """Ordered colors as the recursion of `solve/colored` takes them, from the top one down."""
    shapes: dict[int, Shape] = {}
    under, opened, rates = zone.openings
    for color in np.flatnonzero(regime.is_used.any(axis=1))[::-1].tolist():
        phases, lifts = np.sort(regime.phases[color, regime.is_used[color]]), []
        place = np.full(zone.drift.shape[1], -1)
        place[phases] = np.arange(len(phases))
        for k in np.flatnonzero(under == color):
            if above := shapes.get(int(opened[k])):
                rising, falling = above.phases[above.drift > 0], above.phases[above.drift < 0]
                lifts.append(Lift(int(opened[k]) - color, rates[k][np.ix_(phases, rising)], place[falling]))
        moves = zone.moves[color][np.ix_(phases, phases)]
        shapes[color] = Shape(
            phases, zone.drift[color, phases], zone.clock[color, phases], moves, tuple(lifts)
        )
    return shapes
