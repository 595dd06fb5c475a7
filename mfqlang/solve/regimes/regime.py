"""The regimes between thresholds, each as a layer with named ports. Equal ones share a ladder."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mfqlang.solve.blocks import Array, Dynamics, Rates, System
from mfqlang.solve.kernel.censored import first_order, restricted
from mfqlang.solve.kernel.discrete_ladder import DiscreteLadder
from mfqlang.solve.kernel.fluid_ladder import FluidLadder
from mfqlang.solve.kernel.ladder import Ladder
from mfqlang.solve.regimes.graph import Support


@dataclass(frozen=True, eq=False)
class Regime:
    """One regime, solved. `phases` are those that occur in it, and `rising` and `falling` are its ports' phases.

    `layer` spans its whole width, and stands at `height` in its ladder. Between adjacent discrete thresholds
    there is no level and no ladder, and the layer passes every path straight through.
    """

    dynamics: Dynamics
    phases: Array
    rising: Array
    falling: Array
    layer: Array
    ladder: Ladder | None = None
    height: int = 0

    def impedance(self, continuity: float) -> Array:
        """By phase: the Brownian quantity that is continuous at a threshold, per unit of flux."""
        assert isinstance(self.ladder, FluidLadder)
        impedance = np.zeros(len(self.dynamics.variance))
        speed = self.ladder.censored.speed[: len(self.rising)]
        impedance[self.rising] = self.dynamics.variance[self.rising] ** continuity / speed
        return impedance


def build_regimes(system: System, support: Support, s: Rates, may_escape: bool) -> list[Regime]:
    """With the clock leaking at rate s. With `may_escape`, paths may drift up for ever in an unbounded regime."""
    span = system.thresholds[-1].level or np.inf
    ladders: dict[tuple[Dynamics, bytes, float], Ladder] = {}
    places = []
    for index, dynamics in enumerate(system.regimes):
        width, phases = system.width(index), np.flatnonzero(support.inside[index])
        if system.is_discrete:
            phases = np.flatnonzero(support.inside[index] | _stepping_out(dynamics, support, index))
        # A discrete ladder starts from one level, so it serves every width.
        key = (
            dynamics,
            phases.tobytes() + support.inside[index].tobytes(),
            1.0 if system.is_discrete else width,
        )
        if width and key not in ladders:
            ladders[key] = _ladder(system, dynamics, phases, support.inside[index, phases], s, width, span)
        places.append((dynamics, width, phases, key))
    FluidLadder.build_together(ladder for ladder in ladders.values() if isinstance(ladder, FluidLadder))
    regimes = []
    for index, (dynamics, width, phases, key) in enumerate(places):
        if width == 0:
            rising = np.flatnonzero(support.arriving[index + 1])
            falling = np.flatnonzero(support.arriving[index])
            count = len(rising) + len(falling)
            regimes.append(Regime(dynamics, phases, rising, falling, np.eye(count, count + 1)))
            continue
        ladder = ladders[key]
        if isinstance(ladder, FluidLadder):
            ports = phases[ladder.censored.ports]
            rising, falling, height = ports[: ladder.rising], ports[ladder.rising :], ladder.height
        else:
            rising = falling = phases
            height = 0 if width == np.inf else int(width).bit_length() - 1
        if width == np.inf:
            height = ladder.unbounded_height(may_escape)
        regimes.append(Regime(dynamics, phases, rising, falling, ladder.layer(height), ladder, height))
    return regimes


def _stepping_out(dynamics: Dynamics, support: Support, index: int) -> Array:
    """A phase that is of no use inside a discrete regime may still be the one in which a last step leaves it."""
    leaving = np.zeros(len(dynamics.clock), bool)
    for steps, end in ((dynamics.down, index), (dynamics.up, index + 1)):
        if end < len(support.arriving):
            is_last_step = support.inside[index, steps.origin] & support.arriving[end, steps.target]
            leaving[steps.target[is_last_step]] = True
    return leaving


def _ladder(
    system: System, dynamics: Dynamics, phases: Array, is_inside: Array, s: Rates, width: float, span: float
) -> Ladder:
    moves, leak = restricted(dynamics, phases, s)
    if system.is_discrete:
        up, down = (edges.block(phases, phases, system.size) for edges in (dynamics.up, dynamics.down))
        moves, up, down = (rates * is_inside[:, None] for rates in (moves, up, down))
        # A phase that only steps out has no rates here. A leak of 1 keeps its row invertible.
        return DiscreteLadder(moves, leak + ~is_inside, up, down)
    return FluidLadder(
        first_order(moves, leak, dynamics.drift[phases], dynamics.variance[phases], span), width
    )
