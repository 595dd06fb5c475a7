"""The constant Ψ above the last threshold, at which the slope of `regime.py` is 0."""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array
from mfqlang.solve.colored.coupled import coupled_returns
from mfqlang.solve.colored.folding import Lift, Shape, fold_colors
from mfqlang.solve.layered.regime import Regime
from mfqlang.solve.layered.zones import Zone


def constant_returns(zone: Zone, regime: Regime) -> Array:
    """Ψ in the regime's slots. A color that may never run out raises UnstableColor, or UnstableStack."""
    shapes, is_unordered = _shapes(zone, regime), regime.reach[0] > 0
    solved = coupled_returns(shapes).folded if is_unordered else fold_colors(shapes, 0.0)
    psi = np.zeros((regime.count, regime.up, regime.down))
    for color, folded in solved.items():
        rising, falling = folded.psi.shape
        psi[color, :rising, :falling] = folded.psi
    return psi


def _shapes(zone: Zone, regime: Regime) -> dict[int, Shape]:
    """The colors as `solve/colored` takes them, from the top one down."""
    shapes: dict[int, Shape] = {}
    under, opened, rates = zone.openings
    for color in np.flatnonzero(regime.is_used.any(axis=1))[::-1].tolist():
        phases, lifts = np.sort(regime.phases[color, regime.is_used[color]]), []
        place = np.full(zone.drift.shape[1], -1)
        place[phases] = np.arange(len(phases))
        for k in np.flatnonzero(under == color):
            above = np.sort(regime.phases[opened[k], regime.is_used[opened[k]]])
            if len(above):
                drift = zone.drift[opened[k], above]
                rising, falling = above[drift > 0], above[drift < 0]
                lifts.append(Lift(int(opened[k]) - color, rates[k][np.ix_(phases, rising)], place[falling]))
        moves = zone.moves[color][np.ix_(phases, phases)]
        shapes[color] = Shape(
            phases, zone.drift[color, phases], zone.clock[color, phases], moves, tuple(lifts)
        )
    return shapes
