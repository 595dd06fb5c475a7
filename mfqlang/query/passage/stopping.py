"""A queue that stops where one of some conditions holds. Every measure of a passage is read from this system.

Where a goal holds, a state takes no time, and turns at the rate 1 into a messenger: a phase that falls to the next
threshold and stops there. So the time in that state is the chance of ending in it. The phases of jumps go on, which
is why a goal is tested after a jump and never on its way. Sets of goals are written as bits, with a messenger for each.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mfqlang import limits
from mfqlang.compile.exits import sides
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.pieces import breakpoints
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.costs.levels import level_costs
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.laws.levels import level_layout
from mfqlang.query.method import SIMULATE, Method, Question
from mfqlang.query.passage.overshoot import Beyond, next_steps
from mfqlang.solve.blocks import (
    NO_EDGES,
    THRESHOLDS,
    Dynamics,
    Edges,
    Exit,
    Start,
    System,
    Threshold,
    regime_zone,
    threshold_zone,
)
from mfqlang.solve.regimes.graph import Support
from mfqlang.solve.transient.episode import Episode


class StoppingMethod(Method):
    """What the methods for passages and totals share."""

    knows = frozenset({"passage", "integral"})
    has_last_word = True

    def refusal(self, question: Question) -> ModelError | None:
        if not question.model.colors:
            return None
        what = "an `integral`" if question.measure.kind == "integral" else "this passage"
        return question.measure.site.error(f"with colors, {what} has no exact solution yet", SIMULATE)

    def cost(self, question: Question) -> Estimate:
        return level_costs(question.levels).until_stop(question.measure)


def changes_of(analysis: LevelAnalysis, used: Sequence[Term]) -> list[float]:
    """The levels between which these conditions don't change."""
    model = analysis.table.model
    for term in used:
        if LEVEL in term.curved:
            if model.is_discrete and model.capacity <= limits.REGIMES:
                return list(map(float, range(int(model.capacity) + 1)))
            raise terms.first_use(term, LEVEL).site.error(
                "`run` can't find the levels at which this condition changes",
                f"compare `level` itself, or a polynomial in it; {SIMULATE} as it is",
            )
    return list(map(float, breakpoints(used, LEVEL, level_layout(analysis.compiled).grid, model.capacity)))


def with_thresholds_at(analysis: LevelAnalysis, levels: Iterable[float]) -> LevelAnalysis:
    missing = tuple(sorted({level for level in levels if analysis.compiled.threshold_at(level) is None}))
    if not missing:
        return analysis
    kept = (*analysis.compiled.measured_levels.tolist(), *missing)
    return analysis.kept(
        ("thresholds", missing), lambda: LevelAnalysis(analysis.table.environment, lambda _: None, kept)
    )


def zone_grid(analysis: LevelAnalysis) -> Grid:
    """A row for each zone, at a level inside it."""
    return level_layout(analysis.compiled).pieces(np.zeros(0)).grid


def cells_of(system: System, support: Support) -> Array:
    """By zone and phase: where a path of the support can stay."""
    stays = support.at & np.array([threshold.exits == Exit.STAY for threshold in system.thresholds])
    by_zone = np.stack([stays, support.inside], axis=1).reshape(-1, system.size)
    return by_zone[: len(system.thresholds) + len(system.regimes)]


def stopped_at(analysis: LevelAnalysis, goals: Sequence[Term], also: Sequence[Term] = ()) -> Stopped:
    """It has a threshold wherever a goal changes, or a comparison in `also`."""
    refined = with_thresholds_at(analysis, changes_of(analysis, [*goals, *also]))
    stopped = Stopped(refined, goals, also)
    if not also:
        stopped = refined.kept(stopped.key, lambda: stopped)
    stopped.check(goals)
    return stopped


class Stopped:
    """`met`, by zone and state, holds the goals that end a path there. `met_beyond` has the same for each of `ends`."""

    def __init__(self, analysis: LevelAnalysis, goals: Sequence[Term], also: Sequence[Term]) -> None:
        self.analysis, self.compiled, self.grid = analysis, analysis.compiled, zone_grid(analysis)
        self.states, self._goals = analysis.table.environment.size, goals
        ways = (-1, 1) if self.compiled.system.is_bounded else (-1,)
        self.ends = [Beyond(self.compiled, self.grid, way, [*goals, *also]) for way in ways]
        self._holding = self._bits(self.grid, analysis.table.row_count)
        self.met_beyond = [self._bits(end.grid, len(end.low)) for end in self.ends]
        self.met = self._holding.copy()
        if not self.compiled.system.is_discrete:
            self.met[THRESHOLDS] |= self._met_at_once()
        for end, beyond in zip(self.ends, self.met_beyond, strict=True):
            # For the goals that it misses out there, a jump is cut off, and may meet them in a tie.
            beyond |= self.met[threshold_zone(end.index)] * (beyond > 0)
        found = np.unique(np.vstack([self.met, *self.met_beyond]))
        self.outcomes = found[found > 0] if found.any() else np.ones(1, int)
        self._size = self.compiled.system.size + len(self.outcomes)
        self._messengers = np.arange(self.compiled.system.size, self._size)
        self._known: dict[tuple[Dynamics, bytes], Dynamics] = {}
        self._unclear_ties = np.zeros((len(self.compiled.levels), self.states), bool)

    @property
    def key(self) -> tuple[object, ...]:
        """Goals with the same key stop the same paths."""
        arrays = (self._holding, *self.met_beyond, *(end.low for end in self.ends))
        return ("stopped", len(self._goals), *(array.tobytes() for array in arrays))

    def _bits(self, grid: Grid, rows: int) -> Array:
        bits = np.zeros((rows, self.states), int)
        for number, goal in enumerate(self._goals):
            bits |= (grid(goal) == 1) * (1 << number)
        return bits

    def _met_at_once(self) -> Array:
        """The goals that hold as soon as a state leaves a threshold, or pushes against an end."""
        system, count = self.compiled.system, self.states
        exits = np.array([threshold.exits[:count] for threshold in system.thresholds])
        below, _, above = sides(self._holding)
        met: Array = below * (exits & Exit.DOWN > 0) | above * (exits & Exit.UP > 0)
        for end, beyond in zip(self.ends, self.met_beyond, strict=True):
            dynamics = system.thresholds[end.index].dynamics
            # Noise that sticks to the capacity loses nothing, while at 0 it would go below.
            is_noisy = (dynamics.variance[:count] > 0) & (end.way < 0)
            pushes = (end.way * dynamics.drift[:count] > 0) | is_noisy
            met[end.index] |= beyond[0] * (pushes | self.compiled.returns_at_once[end.index])
        return met

    def _messenger(self, bits: Array) -> Array:
        return np.asarray(self._messengers[0] + np.searchsorted(self.outcomes, bits))

    def _dynamics(self, dynamics: Dynamics, met: Array) -> Dynamics:
        key = dynamics, met.tobytes()
        if key not in self._known:
            ending, count = np.flatnonzero(met), len(self.outcomes)
            goes_on = np.ones(self._size, bool)
            goes_on[ending] = False
            rates, up, down = (
                edges.only(goes_on[edges.origin]) for edges in (dynamics.rates, dynamics.up, dynamics.down)
            )
            rates = Edges.joined([rates, Edges(ending, self._messenger(met[ending]), np.ones(len(ending)))])
            leak = dynamics.leak + np.zeros(len(dynamics.clock))
            drift, variance, clock, leak = (
                np.append(values, np.zeros(count)) * goes_on
                for values in (dynamics.drift, dynamics.variance, dynamics.clock, leak)
            )
            if self.compiled.system.is_discrete:
                down = Edges.joined([down, Edges.identity(self._messengers)])
            else:
                drift[self._messengers] = -1
            self._known[key] = Dynamics(rates, drift, variance, clock, up, down, leak)
        return self._known[key]

    def cut_steps(self, index: int) -> tuple[Edges, dict[int, Edges]]:
        """A discrete threshold's rates without the steps that an end cuts off, and those steps by their direction."""
        rates, cut = self.compiled.system.thresholds[index].dynamics.rates, {}
        for end in reversed(self.ends):
            if end.index == index:
                cut[end.way] = self.compiled.cut_off if end.way > 0 else self.compiled.cut_off_below
                rates = rates.only(
                    np.arange(len(rates.origin)) < len(rates.origin) - len(cut[end.way].origin)
                )
        return rates, cut

    def _rates_at_end(self, index: int) -> Edges:
        """A jump that passes an end is tested where it would land. If it meets no goal there, it is cut off."""
        compiled, parts = self.compiled, []
        rates = compiled.system.thresholds[index].dynamics.rates
        if compiled.system.is_discrete:
            rates, cut = self.cut_steps(index)
        for end, beyond in zip(self.ends, self.met_beyond, strict=True):
            if end.index != index:
                continue
            if compiled.system.is_discrete:
                origin, target, weight = cut[end.way]
                piece, state = next_steps(compiled)[1][target], compiled.state[target]
            else:
                rates = rates.only(~np.isin(rates.origin, end.sizes.phases))
                piece, place = np.nonzero(end.chances)
                origin, state, weight = (
                    end.sizes.phases[place],
                    end.sizes.states[place],
                    end.chances[piece, place],
                )
            met = beyond[piece, state]
            parts.append(Edges(origin, np.where(met > 0, self._messenger(met), state), weight))
        return Edges.joined([rates, *parts])

    def _routing(self, index: int, routing: Edges | None) -> Edges | None:
        """A goal that holds as the level arrives is met, even if the handlers there would undo it."""
        if routing is None:
            return None
        extra, zone = self._size - self.states, threshold_zone(index)
        holding, met = (np.append(bits[zone], np.zeros(extra, int)) for bits in (self._holding, self.met))
        undone = routing.only(holding[routing.origin] & ~met[routing.target] > 0)
        is_unclear = (undone.target >= self.states) | (
            holding[undone.origin] | met[undone.target] != met[undone.origin]
        )
        self._unclear_ties[index, undone.origin[is_unclear]] = True
        kept = Edges.identity(np.union1d(undone.origin, self._messengers))
        return Edges.joined([routing.only(~np.isin(routing.origin, undone.origin)), kept])

    def _threshold(self, index: int) -> Threshold:
        system, met = self.compiled.system, self.met[threshold_zone(index)]
        threshold = system.thresholds[index]
        dynamics, exits = (
            threshold.dynamics,
            np.append(threshold.exits, np.full(len(self.outcomes), Exit.STOP)),
        )
        exits[np.flatnonzero(met)] = Exit.STAY
        if any(
            end.index == index and bits.any() for end, bits in zip(self.ends, self.met_beyond, strict=True)
        ):
            dynamics = replace(dynamics, rates=self._rates_at_end(index))
        if index == len(system.regimes):
            # A start level past the capacity stops there, and counts for nothing.
            exits[np.flatnonzero(self.compiled.is_start)] = Exit.STOP
        dynamics = self._dynamics(dynamics, met)
        if not index:
            dynamics = replace(dynamics, down=NO_EDGES)
        arrival, settle = (self._routing(index, edges) for edges in (threshold.arrival, threshold.settle))
        return Threshold(threshold.level, dynamics, exits, arrival, settle)

    @cached_property
    def system(self) -> System:
        system = self.compiled.system
        thresholds = tuple(map(self._threshold, range(len(system.thresholds))))
        regimes = tuple(
            self._dynamics(each, self.met[regime_zone(k)]) for k, each in enumerate(system.regimes)
        )
        return replace(system, thresholds=thresholds, regimes=regimes)

    @cached_property
    def start(self) -> Start:
        start = self.compiled.start
        return start._replace(weights=np.append(start.weights, np.zeros(len(self.outcomes))))

    @cached_property
    def episode(self) -> Episode:
        """It has an outcome for each set of goals that can be met together."""
        count = len(self.outcomes)
        return Episode(self.system, self.start, np.eye(self._size, count, k=count - self._size))

    def check(self, goals: Sequence[Term]) -> None:
        """Refuses goals that have no value where a path can be, or whose order can't be told."""
        reachable, table = self.episode.reachable, self.analysis.table
        occurs = cells_of(self.system, reachable)[:, : self.states]
        occurs[THRESHOLDS] |= reachable.at[:, : self.states]
        for goal in goals:
            for zone, state in np.argwhere(np.isnan(self.grid(goal)) & occurs)[:1].tolist():
                self.grid.explain(goal, zone, state, f" (where {table.describe(zone, state)})")
            for end in self.ends:
                is_invalid = np.isnan(end.grid(goal)) & ~np.isnan(self.grid.rows(slice(1))(goal))
                if (self.compiled.direction == end.way).any():
                    for piece, state in np.argwhere(is_invalid)[:1].tolist():
                        end.grid.explain(goal, piece, state, " (where a jump ends beyond the buffer)")
        if (
            len(goals) > 1
            and (self._unclear_ties & (reachable.arriving | reachable.at)[:, : self.states]).any()
        ):
            raise goals[0].site.error(
                "a handler on the level runs just as one of these passages ends, and may end the other in a tie",
                "let that handler set a variable, and write the condition on the variable",
            )
