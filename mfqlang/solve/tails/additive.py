"""The growth rate Λ(θ) of the net input of one chain, which is a Markov additive process.

Without timers, Λ is the largest eigenvalue of the matrix with q_ij E exp(θ J_ij) off its diagonal and
q_ii + θ r_i + θ² σ_i² / 2 on it. With timers, it is the least λ at which the matrix of E exp(θ A - λ T), over the stay T
in one state and its input A, has a spectral radius of at most 1. See Ney and Nummelin, "Markov additive processes I.
Eigenvalue properties and limit theorems" (1987).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mfqlang.solve.blocks import Array, Edges, SolveError
from mfqlang.solve.markov.digraph import Graph
from mfqlang.solve.tails.perron import LARGEST_EXPONENT, heaviest_cycle, perron, stationary_law
from mfqlang.solve.tails.roots import crossing

# A cycle that gains less than this share of its largest step gains nothing but rounding.
_NO_GAIN = 1e-14
# The search for the heaviest cycle holds the square of this many numbers.
_MOST_CYCLE_STATES = 3000


class Law(Protocol):
    """A time or a size. `cumulant(t)` is log E exp(t X), which is infinite above `abscissa`."""

    mean: float
    abscissa: float
    support: tuple[float, float]

    def cumulant(self, t: float) -> float: ...


class Size(NamedTuple):
    """A jump of the level, up if `sign` is 1, and down if it is -1."""

    sign: int
    law: Law

    @property
    def greatest(self) -> float:
        return self.law.support[1] if self.sign > 0 else -self.law.support[0]


class Steps(NamedTuple):
    """Moves between states. `size` is the place of each one's jump in a list of sizes, or -1 for none."""

    origin: Array
    target: Array
    weight: Array
    size: Array

    @property
    def edges(self) -> Edges:
        return Edges(self.origin, self.target, self.weight)

    def only(self, mask: Array) -> Steps:
        return Steps(*(column[mask] for column in self))

    def joined(self, other: Steps) -> Steps:
        return Steps(*map(np.concatenate, zip(self, other, strict=True)))


NO_STEPS = Steps(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, int))


@dataclass(frozen=True, eq=False)
class Additive:
    """`moves` have rates. A state in `waits` has a timer, and makes its one step in `ends` when that runs out.

    A step to the state -1 leaves the chain for good. Λ and the means need a chain that is irreducible apart from those.
    """

    inflow: Array
    outflow: Array
    variance: Array
    moves: Steps
    sizes: Sequence[Size] = ()
    ends: Steps = NO_STEPS
    waits: Mapping[int, Law] = field(default_factory=dict)

    @cached_property
    def drift(self) -> Array:
        return np.asarray(self.inflow - self.outflow)

    @cached_property
    def steps(self) -> Steps:
        return self.moves.joined(self.ends)

    def within(self, members: Array) -> Additive:
        """The chain on these states."""
        number = np.full(len(self.drift) + 1, -1)
        number[members] = np.arange(len(members))

        def kept(steps: Steps) -> Steps:
            steps = steps._replace(origin=number[steps.origin], target=number[steps.target])
            return steps.only(steps.origin >= 0)

        return replace(
            self,
            inflow=self.inflow[members],
            outflow=self.outflow[members],
            variance=self.variance[members],
            moves=kept(self.moves),
            ends=kept(self.ends),
            waits={int(number[state]): law for state, law in self.waits.items() if number[state] >= 0},
        )

    def classes(self, among: Array) -> list[Array]:
        """The states of each irreducible class, among those of a mask that no step leaves."""
        steps = self.steps.only(among[self.steps.origin] & (self.steps.target >= 0))
        return Graph(steps.origin, steps.target, len(among)).components(among)

    @property
    def is_closed(self) -> bool:
        return bool((self.steps.target >= 0).all())

    @cached_property
    def jumps(self) -> list[Size]:
        """The sizes that its steps use."""
        return [self.sizes[place] for place in np.unique(self.steps.size) if place >= 0]

    @property
    def abscissa(self) -> float:
        """Above this θ, one of its jumps has no finite E exp(θ J)."""
        return min((size.law.abscissa for size in self.jumps if size.sign > 0), default=math.inf)

    @cached_property
    def _away(self) -> Steps:
        return self.moves.only(self.moves.origin != self.moves.target)

    @cached_property
    def _leaving(self) -> Array:
        return np.bincount(self._away.origin, self._away.weight, len(self.drift)).astype(float)

    def _by_size(self, values: Sequence[float]) -> Array:
        """An array to index with `Steps.size`."""
        return np.array([*values, 0.0])

    def _stays(self, rates: Array) -> tuple[Array, Array]:
        """For each state's timer T and rate s: the logarithms of E exp(-sT), and of E ∫ exp(-st) dt up to T."""
        with np.errstate(divide="ignore"):
            ends, lengths = np.full(len(rates), -math.inf), -np.log(np.maximum(rates, 0.0))
        for state, law in self.waits.items():
            rate = float(rates[state])
            end = ends[state] = law.cumulant(-rate)
            if end == 0:
                lengths[state] = math.log(law.mean)
            else:
                lengths[state] = max(end, 0.0) + math.log(-math.expm1(-abs(end)) / abs(rate))
        return ends, lengths

    def as_flow(self, sign: int) -> Additive:
        """A chain without jumps or timers, whose mean inflow is this one's; for the sign -1, this one's mean outflow."""
        ends, lengths = self._stays(self._leaving)
        rates = np.exp(np.maximum(ends[self.ends.origin], -LARGEST_EXPONENT) - lengths[self.ends.origin])
        steps, size = self.moves.joined(self.ends._replace(weight=rates)), len(self.drift)
        means = self._by_size([each.law.mean if each.sign == sign else 0.0 for each in self.sizes])
        carried = np.bincount(steps.origin, steps.weight * means[steps.size], size)
        flow, plain = self.inflow if sign > 0 else self.outflow, np.full(len(steps.size), -1)
        return Additive(flow + carried, np.zeros(size), np.zeros(size), steps._replace(size=plain))

    @cached_property
    def mean_flows(self) -> tuple[float, float]:
        """The mean inflow and outflow, with jumps, of a chain that is never left."""
        up, down = self.as_flow(1), self.as_flow(-1)
        law = stationary_law(up.moves.edges, len(self.drift))
        return float(law @ up.inflow), float(law @ down.inflow)

    @property
    def burst(self) -> float:
        """Roughly the largest input of one stay or one jump, or 0 if there is none."""
        pace = self._leaving.copy()
        for state, law in self.waits.items():
            pace[state] += 1 / law.mean
        flowing = np.ptp(self.drift) / pace[pace > 0].min(initial=math.inf)
        noise = self.variance.max() / (np.abs(self.drift).max() or math.inf)
        means = [size.law.mean for size in self.jumps if size.law.mean < math.inf]
        return float(max(flowing, noise, *means))

    def tilted(self, tilt: float) -> tuple[Array, Array]:
        """The logarithm of E exp(θ J) by size, and each state's own growth rate while it lasts."""
        used = np.unique(self.steps.size[self.steps.target >= 0])
        logs = self._by_size(
            [each.law.cumulant(each.sign * tilt) if k in used else 0.0 for k, each in enumerate(self.sizes)]
        )
        loops = self.moves.only(self.moves.origin == self.moves.target)
        with np.errstate(over="ignore"):
            jumping = np.bincount(loops.origin, loops.weight * np.expm1(logs[loops.size]), len(self.drift))
            return logs, tilt * (self.drift + tilt * self.variance / 2) + jumping

    def growth(self, tilt: float) -> float:
        """Λ(tilt)."""
        if not self.jumps and not self.waits:
            gains = tilt * (self.drift + tilt * self.variance / 2)
            return perron(self._inner.edges, np.zeros(len(self._inner.origin)), gains - self._lost)
        logs, gains = self.tilted(tilt)
        if max(logs.max(), gains.max()) == math.inf:
            return math.inf
        if self.waits:
            return self._timed_growth(tilt, logs, gains)
        return perron(self._inner.edges, logs[self._inner.size], gains - self._lost)

    @cached_property
    def _inner(self) -> Steps:
        return self._away.only(self._away.target >= 0)

    @cached_property
    def _lost(self) -> Array:
        gone = self.moves.only(self.moves.target < 0)
        return np.bincount(gone.origin, gone.weight, len(self.drift))

    def _timed_growth(self, tilt: float, logs: Array, gains: Array) -> float:
        # Below this λ, one long stay alone outgrows exp(λt).
        abscissas = [self.waits[state].abscissa if state in self.waits else 0 for state in range(len(gains))]
        floor = float((gains - self._leaving - abscissas).max())
        if not (self._away.joined(self.ends).target >= 0).any():
            return floor

        def shortfall(rate: float) -> float:
            return -self._log_radius(rate - gains, logs)

        is_closed = self.is_closed
        # By Jensen's inequality, Λ is at least θ times the mean.
        mean = tilt * (self.mean_flows[0] - self.mean_flows[1]) if is_closed else 0.0
        low = high = max(floor, mean if math.isfinite(mean) else 0.0)
        pace = 1 / max(law.mean for law in self.waits.values())
        step = max(np.abs(gains).max(), pace * np.abs(logs).max(), 0 if is_closed else pace)
        if not step:
            return 0.0
        while shortfall(low) >= 0:
            if low in (floor, mean) and (is_closed or low == floor):
                return low
            low, high, step = max(low - step, floor), low, 4 * step
        while shortfall(high) < 0:
            low, high, step = high, high + step, 4 * step
            if high == math.inf:
                return math.inf
        return crossing(shortfall, low, high)

    def _log_radius(self, discounts: Array, logs: Array) -> float:
        """The logarithm of the spectral radius, where each state's stay is discounted at its own rate."""
        ends, lengths = self._stays(discounts + self._leaving)
        if lengths.max() == math.inf:
            return math.inf
        away, size = self._away, len(discounts)
        steps = away.joined(self.ends)
        weights = np.concatenate([np.log(away.weight) + lengths[away.origin], ends[self.ends.origin]])
        is_inner = steps.target >= 0
        chances = np.exp(np.minimum(weights, LARGEST_EXPONENT))
        deficits = discounts * np.exp(np.minimum(lengths, LARGEST_EXPONENT))
        deficits += np.bincount(steps.origin[~is_inner], chances[~is_inner], size)
        steps, weights, chances = steps.only(is_inner), weights[is_inner], chances[is_inner]
        if max(np.abs(deficits).max(), np.abs(logs).max()) < 0.5 and chances.min() > 0:
            return math.log1p(perron(steps.edges._replace(weight=chances), logs[steps.size], -deficits))
        # Far from θ = 0 the entries may overflow, until they are scaled so that none is above 1.
        weights = weights + logs[steps.size]
        if weights.min() == -math.inf:
            raise SolveError("a timer's transform is too small for a number to hold")
        mean, heights = heaviest_cycle(steps.edges._replace(weight=weights), size)
        exponents = weights - mean + heights[steps.target] - heights[steps.origin]
        entries = steps.edges._replace(weight=np.exp(np.maximum(exponents, -LARGEST_EXPONENT / 10)))
        sums = np.bincount(entries.origin, entries.weight, size)
        return mean + math.log(perron(entries, np.zeros(len(exponents)), sums))

    def mirrored(self) -> Additive:
        """The chain whose net input is the negative of this one's."""
        sizes = [Size(-size.sign, size.law) for size in self.sizes]
        return replace(self, inflow=self.outflow, outflow=self.inflow, sizes=sizes)

    @cached_property
    def peak(self) -> float:
        """The limit of Λ(θ) / θ: the highest net rate that any path keeps up for ever."""
        size, greatest = len(self.drift), self._by_size([each.greatest for each in self.sizes])
        is_loop = self.moves.origin == self.moves.target
        inner = self.steps.only(self.steps.target >= 0)
        jumps = greatest[inner.size]
        if self.variance.any() or (greatest[self.moves.size[is_loop]] > 0).any() or (jumps == math.inf).any():
            return math.inf
        shortest, longest = np.zeros(size), np.full(size, math.inf)
        for state, law in self.waits.items():
            shortest[state], longest[state] = law.support
        floor = float(self.drift[longest == math.inf].max(initial=-math.inf))
        if not len(jumps) or (floor == self.drift.max() and jumps.max() <= 0):
            return floor
        if not self.waits and jumps.min() >= 0:
            return math.inf
        if size > _MOST_CYCLE_STATES:
            raise SolveError(f"its peak rate needs a search over more than {_MOST_CYCLE_STATES:,} states")
        is_end = (np.arange(len(self.steps.origin)) >= len(self.moves.origin))[self.steps.target >= 0]
        # A move from a state to itself neither restarts its timer nor gains anything.
        kept = is_end | (inner.origin != inner.target)
        inner, jumps, is_end = inner.only(kept), jumps[kept], is_end[kept]
        if not len(jumps):
            return floor
        least, most = np.where(is_end, shortest[inner.origin], 0.0), longest[inner.origin]
        return _best_ratio(inner.edges._replace(weight=jumps), self.drift[inner.origin], least, most, floor)


def _best_ratio(jumps: Edges, drift: Array, least: Array, most: Array, floor: float) -> float:
    """The least rate from `floor` on that no cycle beats. Each edge is taken after a stay from `least` to `most`."""
    size = int(jumps.origin.max()) + 1

    def shortfall(rate: float) -> float:
        weights = jumps.weight + (drift - rate) * np.where(drift > rate, most, least)
        gain = heaviest_cycle(jumps._replace(weight=weights), size)[0]
        # Cycles that take no time gain nothing at any rate, so 0 counts as enough.
        return math.inf if gain <= _NO_GAIN * np.abs(weights).max() else -math.inf

    instant = np.where(least > 0, -2.0 * size * np.abs(jumps.weight).max(), jumps.weight)
    if heaviest_cycle(jumps._replace(weight=instant), size)[0] > _NO_GAIN * np.abs(jumps.weight).max():
        return math.inf
    stays = np.concatenate([least[least > 0], most[most < math.inf]])
    reach = size * np.abs(jumps.weight).max() / stays.min(initial=math.inf)
    low, high = max(floor, drift.min() - reach), drift.max() + reach
    return float(low if shortfall(low) > 0 else crossing(shortfall, low, high))
