"""Paths from a start until they stop: first passages and busy periods.

Let τ be the time at which a path stops. When the clock leaks at rate s, a path gets that far with the chance
exp(-sτ). So E[exp(-sτ); τ is finite] is the flux that stops, which one solve gives. This is section 5 of
Akar, Gursoy, Horváth and Telek (2020), "Transient and First Passage Time Distributions of First- and
Second-order Multi-regime Markov Fluid Queues via ME-fication", Methodology and Computing in Applied
Probability.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, Exit, Rates, SolveError, Start, System
from mfqlang.solve.kernel.rewards import powers
from mfqlang.solve.markov.classes import drift_sign
from mfqlang.solve.regimes.assembly import ChainBlocks
from mfqlang.solve.regimes.chain import Block, ThresholdChain
from mfqlang.solve.regimes.graph import PhaseGraph, Support, top_classes
from mfqlang.solve.regimes.junction import Junction
from mfqlang.solve.regimes.law import WORST_IMBALANCE, build_junctions
from mfqlang.solve.regimes.regime import Regime
from mfqlang.solve.threads import numerics
from mfqlang.solve.transient.tags import raw_moments, tagged

# Past this mean time, the times in some states may have overflowed.
_LONGEST_OCCUPANCY = 1e150


class _Solved(NamedTuple):
    stopped: Array
    rest: Array
    drift_gaps: list[float]
    moment_gap: float
    # For each start that was timed, the mean time that a path spends in each phase.
    spent: list[Array]


def drift_gap(regime: Regime, trusts_balance: bool = True) -> float:
    if not regime.has_levels or not regime.layer.size:
        return 1.0
    # Paths that leak on the way also keep a layer from being crossed.
    gap = regime.drift_gap if trusts_balance else regime.moment_gap
    return max(gap, float(np.abs(regime.layer[:, -1]).max()))


def _time_spent(system: System, junctions: list[Junction], visits: list[Array]) -> Array:
    """By phase, the time at all levels, given the time in each state of the chain of thresholds."""
    spent = np.zeros(system.size)
    for index, junction in enumerate(junctions):
        staying, regime = junction.staying, junction.above
        spent[staying] += visits[index][: len(staying)] * junction.threshold.dynamics.clock[staying]
        if regime and regime.has_levels:
            ladder, falling = regime.ladder, np.zeros(len(regime.falling))
            if index + 1 < len(junctions):
                falling = visits[index + 1][junctions[index + 1].down]
            entering = np.concatenate([visits[index][junction.up], falling])[None, :]
            flux = ladder.integral(entering, regime.height, 0.0, np.inf, powers(0))
            spent[regime.phases] += ladder.occupancy(flux)[0] * regime.dynamics.clock[regime.phases]
    return spent


class Episode:
    """The paths of a system from `start` until they meet an exit `STOP`.

    `outcomes` has the shape (phases, k): a path that stops in a phase adds that phase's row to the results.
    Results have k entries, after the axis of a batch of rates if there is one. Paths need not stop: `never`
    is the mass that doesn't. A solve that loses or gains mass raises SolveError.
    """

    def __init__(self, system: System, start: Start, outcomes: Array) -> None:
        self.system, self.start, self.outcomes = system, start, outcomes
        self.graph = graph = PhaseGraph(system)
        self.reachable = graph.reachable(start)
        self.support = graph.leading_to_stop(self.reachable)
        self._timeless: _Solved | None = None

    def _chain(
        self, s: Rates, support: Support, meeting: int | None
    ) -> tuple[ThresholdChain, list[Junction], Array, Array]:
        junctions = build_junctions(self.system, support, s, may_escape=True)
        blocks = ChainBlocks(junctions, s, self.start)
        by_outcome = self.outcomes[np.concatenate([junction.stopping for junction in junctions])]
        return ThresholdChain(blocks, meeting), junctions, blocks.at_once, by_outcome

    def _solve(self, s: Rates, support: Support, others: Sequence[Start] | None = None) -> _Solved:
        """If `others` is given, paths are timed: from the episode's start, and from each of these."""
        with numerics(self.system.size):
            chain, junctions, at_once, by_outcome = self._chain(s, support, self.start.threshold)
            visits, ended = chain.occupancy()
            ended = ended + at_once
            spent = [] if others is None else [_time_spent(self.system, junctions, visits)]
            for start in others or ():
                chain = ThresholdChain(ChainBlocks(junctions, s, start), start.threshold)
                spent.append(_time_spent(self.system, junctions, chain.occupancy()[0]))
        if not np.abs(ended.sum(axis=-1) / self.start.weights.sum() - 1).max() < WORST_IMBALANCE:
            raise SolveError("the solution fails its own check of total mass")
        regimes = [] if np.any(s) else [junction.above for junction in junctions if junction.above]
        bounded = regimes[: len(junctions) - 1]
        moment_gap = min((drift_gap(regime, trusts_balance=False) for regime in bounded), default=1.0)
        return _Solved(
            ended[..., :-1] @ by_outcome, ended[..., -1], list(map(drift_gap, regimes)), moment_gap, spent
        )

    def race(self, s: Rates) -> Array:
        """E[exp(-sτ); τ is finite], by outcome, and last the rest: the chance that an exponential time comes first."""
        stopped, rest, *_ = self._solve(s, self.support)
        return np.concatenate([stopped, rest[..., None]], axis=-1)

    @property
    def _at_zero_rate(self) -> _Solved:
        if self._timeless is None:
            self._timeless = self._solve(0.0, self.support)
        return self._timeless

    def occupancies(self, others: Sequence[Start] = ()) -> list[Array]:
        """The mean time in each phase until a sure stop, from the start and from others within the support.

        The solve serves `total` as well, if it comes first.
        """
        if others or self._timeless is None or not self._timeless.spent:
            self._timeless = self._solve(0.0, self.support, others)
        return self._timeless.spent[: 1 + len(others)]

    @cached_property
    def plain_mean(self) -> float | None:
        """E τ as the total occupancy, which needs no tags. None unless every path stops, and counts alike."""
        if self.outcomes.shape[1] > 1 or not self._is_sure or 0 in self.top_drifts:
            return None
        stops = self.support.at & np.array([t.exits == Exit.STOP for t in self.system.thresholds])
        if (self.outcomes[stops.any(axis=0)] != 1).any():
            return None
        mean = float(self.occupancies()[0].sum())
        return mean if 0 <= mean < _LONGEST_OCCUPANCY else None

    @property
    def total(self) -> Array:
        """The chance of stopping, by outcome."""
        return self._at_zero_rate.stopped

    @cached_property
    def top_drifts(self) -> set[int]:
        """The signs of the mean drifts with which the level can wander off in an infinite buffer."""
        if self.system.is_bounded:
            return set()
        with numerics(self.system.size):
            classes = top_classes(self.system, self.reachable)
        return {drift_sign(*found) for found in classes if self.support.inside[-1][found[0] > 0].any()}

    @property
    def _is_sure(self) -> bool:
        return 1 not in self.top_drifts and bool((self.support.nodes == self.reachable.nodes).all())

    @property
    def never(self) -> float:
        """The chance of not stopping: exactly 0 where the structure says so."""
        is_sure, lost = self._is_sure, float(self._at_zero_rate.rest.real)
        if is_sure and not lost < WORST_IMBALANCE * self.start.weights.sum():
            raise SolveError("the solution fails its own check of total mass")
        return 0.0 if is_sure else lost

    @property
    def drift_gaps(self) -> list[float]:
        """For each regime: small if it is wide, and its mean drift is near zero, but not zero."""
        return self._at_zero_rate.drift_gaps

    @property
    def moment_gap(self) -> float:
        """The least such gap for the moments, which lose digits at a drift of exactly zero too."""
        return self._at_zero_rate.moment_gap

    def instant(self) -> tuple[Array, Array]:
        """The chance of stopping with no time spent, by outcome, and the chance of not doing so."""
        without = Support(self.support.nodes.copy())
        for index, dynamics in enumerate(self.system.regimes):
            without.inside[index, dynamics.clock > 0] = False
        for index, threshold in enumerate(self.system.thresholds):
            without.at[index, (threshold.dynamics.clock > 0) & (threshold.exits == Exit.STAY)] = False
        return self._solve(0.0, without)[:2]

    def moments(self, degree: int) -> Array:
        """E[τᵏ; τ is finite] for k = 0..degree, of shape (degree + 1, outcomes).

        Where the level can wander off with a mean drift of zero, all moments from the first on are infinite.
        """
        if 0 in self.top_drifts:
            infinite = np.where(self.total > 0, np.inf, 0)
            return np.vstack([self.total, np.tile(infinite, (degree, 1))])
        mean = self.plain_mean
        if degree == 1 and mean is not None:
            return np.vstack([self.total, [mean]])

        def by_stops(rate: float) -> Array:
            return self._marked(degree + 1, rate).total.reshape(-1, degree + 1).T

        def by_occupancy(rate: float) -> Array:
            """A path gets its next mark at this rate for as long as it has the last, which saves one tag."""
            spent = self._marked(degree, rate).occupancies()[0].reshape(-1, degree).sum(axis=0)
            return np.append(self.total, rate * spent)[:, None]

        if mean:
            return raw_moments(by_occupancy, degree, min(self.fastest_rate, 1 / mean))
        return raw_moments(by_stops, degree, self.fastest_rate)

    def _marked(self, tags: int, rate: float) -> Episode:
        """With a tag that counts marks, which come at this rate while the clock runs."""
        stages = np.eye(tags)
        system = tagged(self.system, lambda zone, way: stages, rate * np.eye(tags, k=1))
        start = self.start._replace(weights=np.kron(self.start.weights, stages[0]))
        return Episode(system, start, np.kron(self.outcomes, stages))

    @property
    def fastest_rate(self) -> float:
        distinct = dict.fromkeys([*self.system.regimes, self.system.thresholds[0].dynamics])
        leaving = [dynamics.rates.row_sums(self.system.size) * dynamics.clock for dynamics in distinct]
        return float(max(rates.real.max() for rates in leaving)) or 1.0

    def watched_at(self, threshold: int) -> tuple[Junction, Block, Array]:
        """The chain on one threshold's states, with `out` by outcome, and the mass that stops without meeting it."""
        with numerics(self.system.size):
            chain, junctions, at_once, by_outcome = self._chain(0.0, self.support, threshold)
        block = chain.censored
        block.out = block.out[:, :-1] @ by_outcome
        return junctions[threshold], block, (at_once + chain.ended_early)[:-1] @ by_outcome
