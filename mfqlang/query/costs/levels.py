"""What each measure of an uncolored queue will take: which solves it needs, and how many."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from mfqlang.ir.measure import Measure, Passage
from mfqlang.ir.model import LevelEvent
from mfqlang.query.costs.estimate import (
    RATES,
    Estimate,
    at_rates,
    counted,
    duration_rates,
    in_turn,
    moment_order,
    once,
    phases_text,
    rate_count,
)
from mfqlang.query.inversion.durations import races_in
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.statistics.cells import kind_of
from mfqlang.query.statistics.joint import is_followed, variable_and_others
from mfqlang.solve.busy.extremes import can_sweep
from mfqlang.solve.cost import DOUBLE, Cost, Work, dense_work, kernel_work, product_seconds
from mfqlang.solve.fast.shortcuts import shortcut_work
from mfqlang.solve.markov.birth_death import as_birth_death
from mfqlang.solve.regimes.graph import Support

# The levels at which a moment of a peak or a valley needs a solve.
_LEVELS = 60
# A sweep through those levels costs about this many of their solves.
_SWEPT_LEVELS = 6
# Past this many doublings, the height of the ladders is a cause worth naming.
_TALL = 20
# The total and the mass at 0 of a time cost about this many plain solves.
_FIRST_SOLVES = 1.5


def level_costs(analysis: LevelAnalysis) -> LevelCosts:
    return analysis.kept("costs", lambda: LevelCosts(analysis))


class LevelCosts:
    def __init__(self, analysis: LevelAnalysis) -> None:
        self._compiled, self._system = analysis.compiled, analysis.compiled.system
        self._model, self._size = analysis.table.model, analysis.table.environment.size
        self._works: dict[tuple[object, ...], tuple[Work, str]] = {}

    def passage(self, measure: Measure) -> Estimate:
        quantity = measure.quantities[0]
        return self._duration(measure, quantity.key, self._before(quantity.argument or 0.0), 1, 0)

    def until_stop(self, measure: Measure) -> Estimate:
        """A passage to a condition, the state at its end, or a total."""
        support, end = self._compiled.reachable, measure.time
        if end is None:
            return self._duration(measure, measure.quantities[0].key, support, 1, 1)
        count = 1 if isinstance(end, Passage) or end == math.inf else rate_count(end)
        return at_rates(*self._work(support, cuts=1, stops=True), count, keeps_laws=True)

    def delay(self, measure: Measure) -> Estimate:
        return in_turn(self.long_run, self.serving(measure))

    def with_marked_jobs(self) -> Estimate:
        """A second long run, in which some jobs have phases of their own. That at most doubles the phases."""
        return once(*self._work(self._recurrent, 2 if self._system.size > 2 * self._size else 1))

    def period(self, measure: Measure) -> Estimate:
        return in_turn(self.long_run, self._period(measure))

    @cached_property
    def _recurrent(self) -> Support:
        """The closed classes, which the graph gives with no solve."""
        classes = self._compiled.graph.closed_classes(self._compiled.reachable)
        return Support(np.logical_or.reduce([members.nodes for members in classes]))

    def _before(self, goal: float) -> Support:
        """Where a path can be until it first meets this level."""
        nodes, levels = self._compiled.reachable.nodes.copy(), self._compiled.levels
        start = self._model.start_level
        if isinstance(start, float):
            if start < goal:
                nodes[levels >= goal] = False
            else:
                nodes[np.append(levels[1:], math.inf) <= goal] = False
        return Support(nodes)

    def _work(
        self, support: Support, tags: float = 1, cuts: int = 0, stops: bool = False, rate: float = 0.0
    ) -> tuple[Work, str]:
        """One solve by the kernel, and the words that say what makes it large."""
        key = support.nodes.tobytes(), tags, cuts, stops, rate
        if key not in self._works:
            work = kernel_work(self._system, support, tags, cuts, stops, rate)
            occurs = np.asarray(support.nodes.any(axis=(0, 1)))
            cause = phases_text(int(occurs[: self._size].sum()), int(occurs[self._size :].sum()), tags)
            count = int(support.nodes[: len(self._system.regimes)].any(axis=(1, 2)).sum())
            if count > 1:
                cause += f" in each of {counted(count, 'slice' if self._model.slices > 1 else 'regime')}"
            if work.height > _TALL:
                cause += f", and a buffer so wide for its rates that it takes {work.height} doublings"
            self._works[key] = work._replace(phases=round(work.phases * tags)), cause
        return self._works[key]

    @cached_property
    def load(self) -> Work:
        """The stationary law of the highest regime, which gives the load."""
        system = self._system
        if not system.regimes or as_birth_death(system.regimes[-1].rates, system.size):
            return Work()
        return dense_work(int(self._compiled.reachable.inside[len(system.regimes) - 1].sum()), 0, 5, 2)

    @cached_property
    def fast(self) -> tuple[str, Work] | None:
        """The fast path that will be tried."""
        return shortcut_work(self._system, self._recurrent)

    def _stable(self, work: Work, cause: str) -> Estimate:
        check = Work() if self._system.is_bounded else self.load
        cost = Cost(max(work.peak, check.peak), work.seconds + check.seconds, cause)
        return Estimate(cost, long_run=work.held, checks=check.seconds)

    @cached_property
    def long_run(self) -> Estimate:
        """By the kernel."""
        return self._stable(*self._work(self._recurrent))

    def state(self, measure: Measure) -> Estimate:
        event, time = measure.event, measure.time
        cuts = int(isinstance(event, LevelEvent) and self._compiled.threshold_at(event.level) is None)
        if time == 0:
            chain = dense_work(self._system.size, 0, 6, 3)
            return once(chain, counted(self._size, "state"))
        if time is not None:
            rate = RATES / time if isinstance(time, float) else 0.0
            work = self._work(self._compiled.reachable, cuts=cuts, rate=rate)
            return at_rates(*work, rate_count(measure.horizon), keeps_laws=True)
        if self.fast and not isinstance(event, LevelEvent):
            return self._stable(self.fast[1], counted(self._size, "state"))
        return self._stable(*self._work(self._recurrent, cuts=cuts))

    def _duration(
        self, measure: Measure, variable: str, support: Support, tags: float, cuts: int
    ) -> Estimate:
        plain = self._work(support, tags, cuts, stops=True)
        found = once(*plain, times=_FIRST_SOLVES)
        degree = moment_order(measure, variable)
        # A plain moment is an occupancy, which saves one tag, or else it is infinite.
        stages = degree + (tags > 1 or measure.given is not None)
        if stages > 1:
            found = in_turn(found, once(*self._work(support, tags * stages, cuts, stops=True)))
        return in_turn(found, at_rates(*plain, duration_rates(measure, variable), keeps_laws=False))

    def _period(self, measure: Measure) -> Estimate:
        """Only tags that can occur are counted, which is about one for each cell or count."""
        is_discrete = self._system.is_discrete
        main, others = variable_and_others(measure, is_discrete)
        tags, cuts, solves = 1.0, 0, 1
        for cells in others:
            if not is_followed(cells, is_discrete):
                continue
            if kind_of(cells.quantity) in ("peak", "valley"):
                levels = len(np.unique(cells.low)) - 1
                tags, cuts = tags * (levels + 1), cuts + levels
            else:
                tags *= int(cells.low[-1]) + 2
        if main.name == "busy.duration":
            return self._duration(measure, main.key, self._recurrent, tags, cuts)
        if kind_of(main) in ("peak", "valley"):
            is_swept, is_one_level = can_sweep(self._system) and not others, measure.kind == "prob"
            # The parts that a sweep keeps for many levels take about the room of a tag.
            tags, cuts = tags * (1 if is_swept and is_one_level else 2), cuts + 1
            solves = 1 if is_one_level else _SWEPT_LEVELS if is_swept else _LEVELS
        elif kind_of(main) == "peaks":
            tags *= max(2, moment_order(measure, main.key) + 1)
            solves = 2 if measure.kind in ("mean", "variance") else RATES
        return once(*self._work(self._recurrent, tags, cuts, stops=True), times=solves)

    def serving(self, measure: Measure) -> Estimate:
        """Each rate takes one pass down the ladders, with a row for each class of the server's states."""
        classes = len(np.unique(self._compiled.flows.outflow[-1]))
        if classes == 1 and not races_in(measure):
            return Estimate(Cost())
        variable = measure.quantities[0].key
        work, cause = self._work(self._recurrent)

        def one_pass(rows: int) -> Work:
            # The reward's exponential is kept for each doubling.
            entries = rows * (8 * work.phases + (work.height + 6) * rows)
            products = work.height * (
                8 * product_seconds(rows) + 3 * product_seconds(work.phases) * rows / max(work.phases, 1)
            )
            return Work(0.0, DOUBLE * entries, float(products), work.overhead, work.phases)

        moments = once(one_pass(classes * (moment_order(measure, variable) + 1)), cause)
        return in_turn(
            moments, at_rates(one_pass(classes), cause, duration_rates(measure, variable), keeps_laws=False)
        )
