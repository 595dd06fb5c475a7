"""A discrete queue as an explicit chain: how high it must reach, what a run of it costs, and its law at a horizon."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mfqlang.compile.uncolored import Uncolored
from mfqlang.ir.distributions import Concentrated, Distribution
from mfqlang.ir.measure import Horizon
from mfqlang.ir.scalars import Array, error_of, estimated, rounding_of
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.laws.levels import StateLaw, by_state, dynamics_in
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.population import Single
from mfqlang.query.statistics.windows import Part
from mfqlang.solve.blocks import index_of, is_regime
from mfqlang.solve.cost import Cost
from mfqlang.solve.markov.explicit import ExplicitChain, edge_counts, fastest_rate
from mfqlang.solve.transient.uniformization import (
    CLOCK_MARGIN,
    Absorption,
    PhaseType,
    Uniformized,
    most_ticks,
    rounding_after,
)

# Loading the sparse library takes this long, so a quicker inversion is left alone.
SETUP_SECONDS = 0.4
# Building takes this much for each node and each move.
_BUILD_SECONDS, _BUILD_BYTES = 3e-7, 120
# A tick takes the first, and the second for each state and each rate. Its weight and its readings are kept.
_TICK_SECONDS, _ENTRY_SECONDS, _TICK_BYTES = 1e-5, 1.5e-9, 64
# Past these, the chain is not considered.
_MOST_BYTES, _MOST_HORIZON_PHASES = 2e9, 300
_ENDLESS = Cost(math.inf, math.inf, "")


def plain(horizon: Horizon) -> float | PhaseType:
    assert isinstance(horizon, float | Distribution)
    return (
        PhaseType(horizon.alpha, horizon.A, horizon.exits) if isinstance(horizon, Distribution) else horizon
    )


def chains_of(analysis: LevelAnalysis, goal: int | None = None) -> Chains:
    return analysis.kept(("explicit", goal), lambda: Chains(analysis.compiled, goal))


class Chains:
    """One queue's chain, stopped at the level `goal` if there is one. A longer horizon may need a higher chain."""

    def __init__(self, compiled: Uncolored, goal: int | None) -> None:
        self._compiled, self._system, self._goal = compiled, compiled.system, goal
        self.rate = CLOCK_MARGIN * fastest_rate(compiled.system)
        self._top = -1

    def _highest(self, horizon: float | PhaseType) -> float:
        """Above the last threshold no handler runs, so each upward event adds one jump at most."""
        compiled, system, goal = self._compiled, self._system, self._goal
        if goal is not None and goal >= compiled.levels[compiled.start.threshold]:
            return goal
        highest = float(compiled.levels[-1])
        if not system.is_bounded:
            last = system.regimes[-1]
            rising = float((last.up.row_sums(system.size) * last.clock).max())
            longest = 1 + np.bincount(compiled.state[compiled.direction > 0]).max(initial=0)
            highest += longest * (1 + most_ticks(rising, horizon))
        return min(highest, compiled.table.model.capacity)

    def cost(self, horizon: Horizon) -> Cost:
        if isinstance(horizon, Concentrated):
            return _ENDLESS
        if isinstance(horizon, Distribution) and len(horizon.alpha) > _MOST_HORIZON_PHASES:
            return _ENDLESS
        highest, ticks = self._highest(plain(horizon)), most_ticks(self.rate, plain(horizon))
        if not highest + ticks < _MOST_BYTES:
            return _ENDLESS
        top = math.ceil(highest)
        moves, rates = edge_counts(self._system, top)
        built, states = (
            moves + (top + 1) * self._system.size,
            (top + 1) * self._compiled.table.environment.size,
        )
        memory = _BUILD_BYTES * built + _TICK_BYTES * ticks
        seconds = _BUILD_SECONDS * built + ticks * (_TICK_SECONDS + _ENTRY_SECONDS * (2 * states + rates))
        cause = f"a chain of {states:,} states"
        return Cost(memory, SETUP_SECONDS + seconds, cause) if memory < _MOST_BYTES else _ENDLESS

    def _reach(self, horizon: Horizon) -> None:
        top = math.ceil(self._highest(plain(horizon)))
        if top > self._top:
            # A curve over time asks for ever more, so a chain that is outgrown is doubled.
            self._top = top = max(top, 2 * self._top)
            self._chain = chain = ExplicitChain(self._system, self._compiled.start, top, self._goal)
            if self._goal is None:
                self._run = Uniformized(chain.rates, chain.initial)
            else:
                self._absorption = Absorption(chain.rates, chain.initial, chain.is_stopped)

    def state_at(self, layout: Layout, horizon: Horizon) -> Single:
        self._reach(horizon)
        law, ticks = self._run.law_at(plain(horizon))
        return _Rounded(layout, ChainLaw(self._compiled, self._chain, law), rounding_after(ticks))

    def passage_at(self, horizon: Horizon) -> tuple[Array, float]:
        """As `Absorption.at`."""
        self._reach(horizon)
        return self._absorption.at(plain(horizon))


class _Rounded(Single):
    """A law in which each chance may be off by this share of itself."""

    def __init__(self, layout: Layout, law: Law, share: float) -> None:
        super().__init__(layout, law)
        self._share = share

    def take(self, functional: Callable[[Law], Measured]) -> float:
        value = super().take(functional)
        return estimated(value, error_of(value) + (self._share * abs(value) if math.isfinite(value) else 0.0))

    def expect(self, term: Term, site: Site, centre: float = -math.inf) -> float:
        value = super().expect(term, site, centre)
        cancelled = rounding_of(value) / Part.ROUNDING
        return estimated(value, error_of(value) + self._share * cancelled, rounding_of(value))


class ChainLaw(StateLaw):
    def __init__(self, compiled: Uncolored, chain: ExplicitChain, law: Array) -> None:
        self._compiled, self._chain, self._table = compiled, chain, chain.spread(law)
        self._size = compiled.table.environment.size

    @cached_property
    def _by_phase(self) -> Array:
        """The masses, of shape (zones, phases)."""
        thresholds, levels = self._compiled.levels, np.arange(len(self._table))
        index = thresholds.searchsorted(levels, "right") - 1
        masses = np.zeros((self._compiled.table.row_count, self._table.shape[1]))
        np.add.at(masses, 2 * index + (levels > thresholds[index]), self._table)
        return masses

    def mass_above(self, level: int) -> float:
        return float(self._table[level + 1 :, : self._size].sum())

    def masses(self) -> Array:
        return self._by_phase[:, : self._size]

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if not is_regime(zone):
            return Measured(self.masses()[zone, None, :])
        if low == high:
            low, high = low - 1, high + 1
        levels = np.arange(int(min(low + 1, len(self._table))), int(min(high, len(self._table))))
        distances = high - 1 - levels if from_top else levels - low - 1
        return Measured(distances ** np.arange(degree + 1)[:, None] @ self._table[levels, : self._size])

    def density(self, zone: int, point: float, side: int) -> Measured:
        raise AssertionError("a discrete level has no density")

    def admitted(self) -> Measured:
        system = self._compiled.system
        rates = [dynamics_in(system, zone).up.row_sums(system.size) for zone in range(len(self._by_phase))]
        return Measured(np.asarray((self._by_phase * rates).sum()))

    def lost(self) -> Measured:
        return Measured(np.asarray(self._by_phase[-1] @ self._compiled.spill))

    def arrivals(self, zone: int) -> Array:
        level = int(self._compiled.levels[index_of(zone)])
        return by_state(self._chain.arrivals(self._table)[level], self._compiled.state, self._size)
