"""The tails of a period's peak and valley at many levels, from one ladder for each regime.

Cut the buffer at a level x. The part below x takes a period to x with the chances u(x), by rising port, and
ends it from x with the chances d(x), by falling port. The part above x sends it back by Ψ(x). Then

    P(peak > x) = u 1,    with the density u G₊₋ d,
    P(valley > x) = ũ (Ψ - Ψ̃) d̃,    with the density ũ Ψ G₋₊ Ψ d̃,

where G is the generator on the ports, and a tilde drops the paths in which a fall turns into a rise.
A part grows by one layer of the ladder at a time, from the nearest level at which it is known.
The peak's tail is M(x) of Guillemin, Remiche and Sericola (2020), who are cited in full in `periods`.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from dataclasses import replace
from functools import cached_property, lru_cache
from math import frexp, ldexp
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, SolveError, Start, System
from mfqlang.solve.busy.periods import ending_at_zero
from mfqlang.solve.kernel.fluid_ladder import FluidLadder
from mfqlang.solve.kernel.layer import slope, thin_layer
from mfqlang.solve.markov.gth import leaky_inverse
from mfqlang.solve.regimes.graph import PhaseGraph
from mfqlang.solve.regimes.junction import Junction
from mfqlang.solve.regimes.law import build_junctions
from mfqlang.solve.threads import numerics

# The levels at which a regime's part is kept: enough for the points of one fit.
_MOST_KEPT = 66
# A window's two ends can lie in different regimes.
_REGIMES_KEPT = 2
# A thin layer's tiny entries are right to this share of its largest, and so to about 1e-14 of an entry this small.
_SMALLEST_SURE = 1e-3


class Chance(NamedTuple):
    """A chance or a density, and the size of the terms whose rounding it carries."""

    value: float
    size: float


def can_sweep(system: System) -> bool:
    """Whether the level is continuous and of the first order, and has room to move."""
    if system.is_discrete or not system.regimes or not system.width(0):
        return False
    return not any(dynamics.variance.any() for dynamics in system.regimes)


def _grown(part: Array, inward: Array, outward: Array, has_start: bool = False) -> Array:
    """A part of the buffer, with a layer added at its open face.

    A part has a row for each port into it, and a column for each port out of it, and then one for each way to
    end. A part below has a last row more, for the start. The layer's rows are split into the ports that head
    `inward` and `outward`, and its columns are in that order too, before the ways to end.
    """
    width = len(outward)
    count = len(part) - has_start
    back, ends = part[:, :width], part[:, width:]
    bounced = back @ outward
    bounced[:, -ends.shape[1] :] += ends
    again, onward = bounced[:, :count], bounced[:, count:]
    leaving = leaky_inverse(again[:count], onward[:count].sum(axis=1)) @ onward[:count]
    grown: Array = np.vstack([inward[:, :count], again[count:]]) @ leaving
    grown[: len(inward)] += inward[:, count:]
    grown[len(inward) :] += onward[count:]
    return grown


class _Sweep:
    """The part below a level or above it, for the levels of one regime. Distances count from that side."""

    def __init__(self, ladder: FluidLadder, first: Array, is_below: bool) -> None:
        self._ladder, self._is_below, self._first = ladder, is_below, first
        self._known: dict[float, Array] = {}

    def _with_layer(self, part: Array, layer: Array) -> Array:
        up = self._ladder.rising
        if not self._is_below:
            return _grown(part, layer[:up], layer[up:])
        # The ways to end are at level 0, which no layer holds, and by leaking.
        layer = np.hstack([layer[:, up:-1], layer[:, :up], np.zeros((len(layer), 1)), layer[:, -1:]])
        return _grown(part, layer[up:], layer[:up], has_start=True)

    def at(self, distance: float) -> Array:
        ladder = self._ladder
        nearest = max((known for known in self._known if known <= distance), default=0.0)
        part, left = self._known.pop(nearest, self._first), distance - nearest
        self._known[nearest] = part
        # The thinnest goes last, once the wider ones have spread the flux over the ports.
        while left >= ladder.step:
            height = frexp(left / ladder.step)[1] - 1
            part = self._with_layer(part, ladder.layer(height))
            left -= ldexp(ladder.step, height)
        if left > 0:
            censored = ladder.censored
            thin = thin_layer(slope(censored) * left, censored.leak * left, ladder.rising)
            part = self._with_layer(part, thin)
        self._known[distance] = part
        if len(self._known) > _MOST_KEPT:
            del self._known[next(iter(self._known))]
        return part


def _without_turns(ladder: FluidLadder, width: float) -> FluidLadder:
    """A path leaks where a fall would turn into a rise."""
    up, generator, leak = ladder.rising, ladder.censored.generator.copy(), ladder.censored.leak.copy()
    leak[up:] += generator[up:, :up].sum(axis=1)
    generator[up:, :up] = 0
    return FluidLadder(replace(ladder.censored, generator=generator, leak=leak), width)


def _crossings(junction: Junction, allows_turns: bool) -> tuple[Array, Array]:
    """A threshold as a layer of no width: where the ports that arrive from below, and from above, leave it.

    The columns are the rising ports above, the falling ports below, the end of the period, and the leak.
    """
    staying, up = junction.up.start, junction.up.stop - junction.up.start
    departures = junction.departures(0.0)
    onward = departures[:, staying:]
    waking = leaky_inverse(departures[:, :staying], onward.sum(axis=1)) @ onward
    ports, sides = junction.size - staying, []
    for side, from_above in ((junction.below, False), (junction.above, True)):
        routes = junction.arrivals(from_above) if side else departures[:0]
        routes = routes[:, staying:] + routes[:, :staying] @ waking
        sides.append(np.column_stack([routes[:, :ports], routes[:, ports:-1].sum(axis=1), routes[:, -1]]))
    from_below, falling = sides
    if not allows_turns:
        falling[:, -1] += falling[:, :up].sum(axis=1)
        falling[:, :up] = 0
    return from_below, falling


class _Cuts:
    """The two parts of the buffer at any level, for all paths or for those with no valley.

    The parts at the thresholds are all kept, but ladders and sweeps only for the regimes last asked about.
    """

    def __init__(self, system: System, junctions: list[Junction], start: Start, allows_turns: bool) -> None:
        self._system, self._junctions, self._allows_turns = system, junctions, allows_turns
        self.ladder = lru_cache(_REGIMES_KEPT)(self._ladder)
        self._sweep = lru_cache(2 * _REGIMES_KEPT)(self._new_sweep)
        route = junctions[0].started(start)
        starting = [*route[junctions[0].up], 0, route[-1]]
        self._bottoms = [np.vstack([_crossings(junctions[0], allows_turns)[1], starting])]
        self._tops: dict[int, Array] = {}

    def _ladder(self, regime: int) -> FluidLadder:
        solved = self._junctions[regime].above
        ladder = solved and solved.ladder
        assert isinstance(ladder, FluidLadder)
        return ladder if self._allows_turns else _without_turns(ladder, self._system.width(regime))

    def _new_sweep(self, regime: int, is_below: bool) -> _Sweep:
        return _Sweep(
            self.ladder(regime), self._bottoms[regime] if is_below else self._tops[regime], is_below
        )

    def below(self, regime: int, level: float) -> Array:
        """Rows: the falling ports, and the start. Columns: the rising ports, the period's end, and the leak."""
        for index in range(len(self._bottoms), regime + 1):
            junction, part = (
                self._junctions[index],
                self._sweep(index - 1, True).at(self._system.width(index - 1)),
            )
            rising, falling = _crossings(junction, self._allows_turns)
            up = junction.up.stop - junction.up.start
            inward, outward = (np.hstack([m[:, up:-2], m[:, :up], m[:, -2:]]) for m in (falling, rising))
            self._bottoms.append(_grown(part, inward, outward, has_start=True))
        return self._sweep(regime, True).at(level - self._system.thresholds[regime].level)

    def above(self, regime: int, level: float) -> Array:
        """Rows: the rising ports. Columns: the falling ports, and the leak."""
        for index in range(len(self._system.regimes) - len(self._tops) - 1, regime - 1, -1):
            self._tops[index] = self._top(index)
        if self._system.width(regime) == np.inf:
            return self._tops[regime]
        return self._sweep(regime, False).at(self._system.thresholds[regime + 1].level - level)

    def _top(self, regime: int) -> Array:
        """The part above a regime's top, or above any of its levels if it has none."""
        if self._system.width(regime) == np.inf:
            ladder = self.ladder(regime)
            up = ladder.rising
            rows = ladder.layer(ladder.unbounded_height(may_escape=True))[:up]
            return np.column_stack([rows[:, up:-1], rows[:, :up].sum(axis=1) + rows[:, -1]])
        junction, part = self._junctions[regime + 1], np.zeros((0, 1))
        if junction.above:
            part = self.above(regime + 1, junction.threshold.level)
        inward, outward = (np.delete(side, -2, axis=1) for side in _crossings(junction, self._allows_turns))
        return _grown(part, inward, outward)


class Extremes:
    """For a system that `can_sweep`, whose periods begin by the law `starts`.

    A level on a threshold counts as just above it if `side` is 1, and just below it if `side` is -1.
    """

    def __init__(self, system: System, starts: Array) -> None:
        self._system, self._start = ending_at_zero(system), Start(0, starts, is_leaving=True)
        self._levels = [threshold.level for threshold in system.thresholds]
        graph = PhaseGraph(self._system)
        support = graph.leading_to_stop(graph.reachable(self._start))
        with numerics(system.size):
            self._junctions = build_junctions(self._system, support, 0.0, may_escape=True)
            self._all = _Cuts(self._system, self._junctions, self._start, allows_turns=True)

    @cached_property
    def _unturned(self) -> _Cuts:
        return _Cuts(self._system, self._junctions, self._start, allows_turns=False)

    def beyond(self, is_peak: bool, level: float, side: int, is_density: bool = False) -> Chance:
        """The chance that the peak, or else the valley, is above this level; or its density there."""
        regime = (bisect_right if side > 0 else bisect_left)(self._levels, level) - 1
        if regime < 0:
            return Chance(float(not is_density), 1.0)
        if regime == len(self._system.regimes) or level == np.inf:
            return Chance(0.0, 0.0)
        with numerics(self._system.size):
            found = (self._peak if is_peak else self._valley)(regime, level, is_density)
        if not np.isfinite(found).all():
            raise SolveError("the solution fails its own check of total mass")
        return found

    def _peak(self, regime: int, level: float, is_density: bool) -> Chance:
        ladder, below = self._all.ladder(regime), self._all.below(regime, level)
        up = ladder.rising
        reaching, ending = below[-1, :up], below[:-1, -2]
        if not is_density:
            return Chance(float(reaching.sum()), float(reaching.sum()))
        turning = ladder.censored.generator[:up, up:]
        value = float(reaching @ turning @ ending)
        return Chance(value, value + _floor(reaching, ending) * turning.max(initial=0))

    def _valley(self, regime: int, level: float, is_density: bool) -> Chance:
        ladder, below = self._all.ladder(regime), self._unturned.below(regime, level)
        up = ladder.rising
        reaching, ending = below[-1, :up], below[:-1, -2]
        psi = self._all.above(regime, level)[:, :-1]
        if is_density:
            turning = ladder.censored.generator[up:, :up]
            value = float(reaching @ psi @ turning @ (psi @ ending))
            return Chance(value, value + _floor(reaching, ending) * turning.max(initial=0))
        every = float(reaching @ psi @ ending)
        unturned = float(reaching @ self._unturned.above(regime, level)[:, :-1] @ ending)
        return Chance(max(every - unturned, 0.0), every + unturned + _floor(reaching, ending))


def _floor(reaching: Array, ending: Array) -> float:
    return _SMALLEST_SURE * float(reaching.sum() * ending.max(initial=0))
