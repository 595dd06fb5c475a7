"""The regimes between thresholds, each as a layer with named ports. Equal ones share a ladder."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import ldexp
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, Dynamics, Rates, System
from mfqlang.solve.kernel.censored import first_order, restricted
from mfqlang.solve.kernel.discrete_ladder import DiscreteLadder
from mfqlang.solve.kernel.fluid_ladder import FluidLadder
from mfqlang.solve.kernel.ladder import Ladder
from mfqlang.solve.kernel.layer import RARE_EXPONENT
from mfqlang.solve.regimes.graph import Support
from mfqlang.solve.regimes.shelf import Shelf


@dataclass(frozen=True, eq=False)
class Regime:
    """One regime, solved. `phases` are those that occur in it, and `rising` and `falling` are its ports' phases.

    `layer` spans its whole width, and stands at `height` in its ladder. Between adjacent discrete thresholds
    there is no level and no ladder, and the layer passes every path straight through.

    The chain of thresholds needs only what is held here: the `speed` of each port of a continuous level, and
    `Ladder.drift_gap`, with and without trust in rebalancing, as `drift_gap` and `moment_gap`.
    """

    dynamics: Dynamics
    phases: Array
    rising: Array
    falling: Array
    layer: Array
    height: int = 0
    speed: Array | None = None
    drift_gap: float = 1.0
    moment_gap: float = 1.0
    _fetch: Callable[[], Ladder] | None = None
    _rare_crossings: dict[bool, tuple[Array, int] | None] = field(default_factory=dict)

    @property
    def has_levels(self) -> bool:
        return self._fetch is not None

    @property
    def ladder(self) -> Ladder:
        """For a regime that has levels. Among many large regimes, asking for it may build it again."""
        assert self._fetch is not None
        ladder = self._fetch()
        ladder.layer(self.height)
        return ladder

    def rare_crossing(self, is_upward: bool) -> tuple[Array, int] | None:
        """As `Ladder.rare_crossing`. The layer alone shows that most crossings are not rare."""
        ports = slice(len(self.rising)) if is_upward else slice(len(self.rising), len(self.layer))
        crossing = self.layer[ports, ports]
        if not (self.height and crossing.size) or crossing.max() > ldexp(1, RARE_EXPONENT):
            return None
        if is_upward not in self._rare_crossings:
            self._rare_crossings[is_upward] = self.ladder.rare_crossing(self.height, is_upward)
        return self._rare_crossings[is_upward]

    def impedance(self, continuity: float) -> Array:
        """By phase: the Brownian quantity that is continuous at a threshold, per unit of flux."""
        assert self.speed is not None
        impedance = np.zeros(len(self.dynamics.variance))
        speed = self.speed[: len(self.rising)]
        impedance[self.rising] = self.dynamics.variance[self.rising] ** continuity / speed
        return impedance


class _Kind(NamedTuple):
    """Regimes of one kind share a ladder. The masks are by phase."""

    dynamics: Dynamics
    occurs: bytes
    is_inside: bytes
    width: float

    @property
    def phases(self) -> Array:
        return np.frombuffer(self.occurs, bool).nonzero()[0]


def build_regimes(system: System, support: Support, s: Rates, may_escape: bool) -> list[Regime]:
    """With the clock leaking at rate s. With `may_escape`, paths may drift up for ever in an unbounded regime."""
    regimes: dict[int, Regime] = {}
    places: dict[_Kind, list[int]] = defaultdict(list)
    passing: dict[int, Array] = {}
    for index, dynamics in enumerate(system.regimes):
        width, inside = system.width(index), support.inside[index]
        occurs = inside | _stepping_out(dynamics, support, index) if system.is_discrete else inside
        # A discrete ladder starts from one level, so it serves every width.
        kind = _Kind(dynamics, occurs.tobytes(), inside.tobytes(), 1.0 if system.is_discrete else width)
        if width:
            places[kind].append(index)
            continue
        rising, falling = (np.flatnonzero(support.arriving[end]) for end in (index + 1, index))
        count = len(rising) + len(falling)
        if count not in passing:
            passing[count] = np.eye(count, count + 1)
        regimes[index] = Regime(dynamics, kind.phases, rising, falling, passing[count])
    shelf: Shelf[_Kind] = Shelf(partial(_ladder, system, s))
    for kind, ladder in shelf.stock(places):
        for index in places[kind]:
            regimes[index] = _regime(kind, ladder, system.width(index), may_escape, shelf)
    return [regimes[index] for index in range(len(regimes))]


def _regime(kind: _Kind, ladder: Ladder, width: float, may_escape: bool, shelf: Shelf[_Kind]) -> Regime:
    phases, speed = kind.phases, None
    if isinstance(ladder, FluidLadder):
        ports, speed = phases[ladder.censored.ports], ladder.censored.speed
        rising, falling, height = ports[: ladder.rising], ports[ladder.rising :], ladder.height
    else:
        rising = falling = phases
        height = 0 if width == np.inf else int(width).bit_length() - 1
    if width == np.inf:
        height = ladder.unbounded_height(may_escape)
    layer = ladder.layer(height)
    gaps = ladder.drift_gap(height), ladder.drift_gap(height, trusts_balance=False)
    fetch = partial(shelf.__getitem__, kind)
    return Regime(kind.dynamics, phases, rising, falling, layer, height, speed, *gaps, fetch)


def _stepping_out(dynamics: Dynamics, support: Support, index: int) -> Array:
    """A phase that is of no use inside a discrete regime may still be the one in which a last step leaves it."""
    leaving = np.zeros(len(dynamics.clock), bool)
    for steps, end in ((dynamics.down, index), (dynamics.up, index + 1)):
        if end < len(support.arriving):
            is_last_step = support.inside[index, steps.origin] & support.arriving[end, steps.target]
            leaving[steps.target[is_last_step]] = True
    return leaving


def _ladder(system: System, s: Rates, kind: _Kind) -> Ladder:
    dynamics, phases = kind.dynamics, kind.phases
    moves, leak = restricted(dynamics, phases, s)
    if system.is_discrete:
        is_inside = np.frombuffer(kind.is_inside, bool)[phases]
        up, down = (edges.block(phases, phases, system.size) for edges in (dynamics.up, dynamics.down))
        moves, up, down = (rates * is_inside[:, None] for rates in (moves, up, down))
        # A phase that only steps out has no rates here. A leak of 1 keeps its row invertible.
        return DiscreteLadder(moves, leak + ~is_inside, up, down)
    span = system.thresholds[-1].level or np.inf
    return FluidLadder(
        first_order(moves, leak, dynamics.drift[phases], dynamics.variance[phases], span), kind.width
    )
