"""The best of noisy points, and the rivals that can't be told from it.

All points get the same random numbers, so at each level of effort the lattice search sees a fixed function. A point
goes on to the next level only while it is not surely worse than the leader, by the interval of their paired difference.
This is screening to a subset, as in D. Goldsman and B. L. Nelson, "Statistical selection of the best system",
Proceedings of the Winter Simulation Conference (2001).
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

from mfqlang.progress import tracked
from mfqlang.simulate.budget import Meter
from mfqlang.simulate.intervals import ROUNDING
from mfqlang.simulate.paired.noisy import Noisy
from mfqlang.study.design.lattice import Lattice, unit_moves
from mfqlang.study.design.optimize import Optimizer
from mfqlang.study.design.problem import Position, Problem, Trial, best_of
from mfqlang.study.design.scan import promising

if TYPE_CHECKING:
    from mfqlang.simulate.paired.bench import Bench

# With at most this many points, all are tried.
_FEW_POINTS = 40
# At most this many new neighbours of the rivals are tried at a level. At the first, most rivals will soon be out.
_MOST_NEW, _MOST_NEW_AT_FIRST = 40, 8
# Short paths may remember their start. So a neighbour of a rival must lose within this many levels of the present one.
_LEVELS_TRUSTED = 3
# Further starts are tried while less than this share of the budget is spent.
_FOR_STARTS = 0.15
# A winner with no rival goes on until this share is spent, since a point may have lost by chance on short paths.
_FOR_CONFIRMING = 0.3
# A level is begun if this share of the rivals could finish it, and is given up past this share of the budget.
_STILL_RUNNING, _OVERRUN = 0.7, 1.2
# The first level is always finished. If it takes most of the budget, the race may take this many times as much.
_AFTER_THE_FIRST = 1.4
# Estimates with no noise cost nothing, and must not be run on for ever.
_MOST_LEVELS = 40


def caution_for(axes: int) -> float:
    """A point is out if it loses by this many half-widths. It meets more leaders with more axes, and at each level."""
    return (2.3 + 0.2 * axes) / 1.96


class Standing(NamedTuple):
    """Each rival has the most by which the optimum could differ from the objective of `best`, if it lay there.

    It `is_doubtful` if `best` may or may not meet the constraints. It `is_open` if some neighbours of the rivals were
    not tried.
    """

    best: Trial
    rivals: dict[Position, float]
    is_doubtful: bool
    is_open: bool


class _Spent(Exception):
    """The budget ran out within a level."""


class Race:
    """The problem's measures are the bench's. Each level has a copy of it."""

    def __init__(self, problem: Problem, bench: Bench, meter: Meter) -> None:
        self._bench, self._meter, self._level, self._limit = bench, meter, 0, 1.0
        self._problem = cache(lambda level: problem.anew(lambda: self._turn_to(level)))
        self._noisy = cache(self._objective)
        self._first_level: dict[Position, int] = {}
        self.problem = self._problem(0)
        self._caution = caution_for(len(self.problem.axes))

    @property
    def _spent(self) -> float:
        self._meter.events = self._bench.events
        return self._meter.spent

    def _turn_to(self, level: int) -> None:
        if self._level and self._spent > _OVERRUN * self._limit:
            raise _Spent
        self._bench.level = level

    def _at(self, position: Position, level: int | None = None) -> Trial:
        trial: Trial = self._problem(self._level if level is None else level).at(position)
        return trial

    def _objective(self, position: Position, level: int) -> Noisy:
        value = self._at(position, level).value
        if self.problem.has_plain_objective or not math.isfinite(value):
            return Noisy(float(value))
        return self._bench.traced(lambda: self._problem(level).objective(position))

    def _gap(self, position: Position, other: Position, level: int) -> Noisy:
        return self._noisy(position, level) - self._noisy(other, level)

    def _levels(self, position: Position) -> range:
        return range(self._first_level.get(position, 0), self._level + 1)

    def _meets_constraints(self, position: Position) -> bool | None:
        """It is None if that is open. Any level can put a point out, but only the present one can confirm it."""
        if self._at(position, 0).plain_shortfall:
            return False
        trials = (self._at(position, level) for level in self._levels(position))
        if any(not (trial.is_allowed or trial.is_doubtful) for trial in trials):
            return False
        return None if self._at(position).is_doubtful else True

    def _is_out(self, position: Position, anchor: Position | None) -> bool:
        """Whether it is surely worse than the anchor, or surely breaks a constraint."""
        if self._at(position, 0).plain_shortfall:
            return True
        if anchor and self.problem.has_plain_objective:
            if self._at(anchor, 0).is_lower(self._at(position, 0)):
                return True
        elif anchor:
            for level in self._levels(position):
                trial = self._at(position, level)
                if not (trial.is_allowed or trial.is_doubtful):
                    return True
                gap, size = self._gap(position, anchor, level), abs(self._at(anchor, level).value)
                if gap.is_exact and trial.ties(self._at(anchor, level)):
                    return position > anchor
                if gap.value > self._caution * gap.error + ROUNDING * size:
                    return True
        return self._meets_constraints(position) is False

    def _beats(self, one: Trial, other: Trial) -> bool:
        """Few points are run as far as the present level."""
        if one is other or (other.is_allowed and self._is_out(one.position, other.position)):
            return False
        return one.beats(other)

    def _descend(self, start: Position) -> Trial:
        return Lattice(self._problem(self._level), self._at, self._beats).descend(start)

    def _first_leader(self) -> Trial:
        problem = self.problem
        if math.prod(axis.end + 1 for axis in problem.axes) <= _FEW_POINTS:
            scan = list(product(*(map(float, range(int(axis.end) + 1)) for axis in problem.axes)))
        else:
            scan = Optimizer(problem).scan
        trials = [problem.at(position) for position in scan]
        if problem.is_a_search:
            trials.sort(key=lambda trial: trial.value)
            starts = [
                trials[bisect_left(trials, True, hi=len(trials) - 1, key=lambda trial: trial.is_allowed)]
            ]
        elif problem.has_plain_objective:
            # What is dearer than an allowed point need not be run.
            trials.sort(key=lambda trial: (trial.plain_shortfall, trial.value))
            allowed = (trial for trial in tracked(trials, len(trials), "scan") if trial.is_allowed)
            starts = [next(allowed, None) or best_of(trials)]
        else:
            for trial in tracked(trials, len(trials), "scan"):
                trial.solve()
            starts = [trials[place] for place in promising(trials, problem, problem.stepped)]
        ends: list[Trial] = []
        for start in starts:
            if not ends or self._spent < _FOR_STARTS:
                ends.append(self._descend(start.position))
        return best_of(ends)

    def _neighbours(self, position: Position) -> Iterator[Position]:
        for move in unit_moves(self.problem.stepped):
            yield self._at(tuple(x + move.get(k, 0) for k, x in enumerate(position)), 0).position

    def _star(self, centre: Position) -> Iterator[Position]:
        """Along each axis, at distances that double, until it is clear whether the constraints hold."""
        for (k, axis), sign in product(enumerate(self.problem.axes), (-1, 1)):
            for power in range(int(axis.end).bit_length() + 1):
                position = self._at(self._at(centre, 0).moved(k, centre[k] + sign * 2**power), 0).position
                yield position
                if self._meets_constraints(position) is not None:
                    break

    def _anchor(self, best: Position, points: list[Position]) -> Position | None:
        """The best of the points that surely meet the constraints. Only such a point can put another out."""
        if self._meets_constraints(best):
            return best
        anchor, possible = None, [p for p in points if not self._at(p, 0).plain_shortfall]
        for position in sorted(possible, key=lambda position: self._at(position, 0).value):
            is_sure = not self._is_out(position, anchor) and self._meets_constraints(position)
            if is_sure and (not anchor or self._at(position).is_lower(self._at(anchor))):
                anchor = position
        return anchor

    def _standing(self, best: Trial) -> Standing:
        """Of all the points that were ever tried, and then of the neighbours of those that are still running."""
        expanded, room = set[Position](), _MOST_NEW if self._level else _MOST_NEW_AT_FIRST
        while True:
            tried = [p for p, trial in self.problem.trials.items() if trial.is_solved]
            if self._meets_constraints(best.position) is None:
                tried += self._star(best.position)
            points = list(dict.fromkeys([best.position, *tried, *self._first_level]))
            anchor = self._anchor(best.position, points)
            running = [p for p in points if p == anchor or not self._is_out(p, anchor)]
            leader = best_of([best, *map(self._at, running)])
            around = {other for each in running for other in self._neighbours(each)}.difference(points)
            new = sum(not self._at(position, 0).plain_shortfall for position in around)
            chosen, room = (running, room - new) if new <= room else ([], 0)
            waiting = [p for p in dict.fromkeys([leader.position, *chosen]) if p not in expanded]
            if leader is best and not waiting:
                break
            best, expanded = leader, expanded | set(waiting)
            for position in (other for each in waiting for other in self._neighbours(each)):
                self._first_level[position] = max(self._level - _LEVELS_TRUSTED, 0)
        rivals = {p: self._reach(p, best, anchor) for p in running if p != best.position}
        is_open = not expanded.issuperset(running)
        return Standing(best, rivals, self._meets_constraints(best.position) is None, is_open)

    def _reach(self, rival: Position, best: Trial, anchor: Position | None) -> float:
        gap = self._gap(rival, best.position, self._level)
        if not math.isfinite(gap.value):
            return math.inf
        # The optimum can be worse than the best only if that breaks a constraint.
        return max(gap.error - gap.value, 0.0) if anchor == best.position else abs(gap.value) + gap.error

    def _is_settled(self, standing: Standing) -> bool:
        best, precision = standing.best, self._meter.budget.precision
        if not (standing.rivals or standing.is_doubtful):
            return self._level > _LEVELS_TRUSTED if precision else self._spent > _FOR_CONFIRMING
        if not precision:
            return False
        if max(standing.rivals.values(), default=math.inf) <= precision * abs(best.value) / 2:
            return True
        # A point can lie on the very edge of a constraint, so that no run could settle it.
        doubts = [c for p in (best.position, *standing.rivals) for c in self._at(p).checks if c.is_doubtful]
        return bool(doubts) and all(check.blur <= self._caution * precision for check in doubts)

    def _can_afford(self, cost: float, standing: Standing) -> bool:
        """A level in which each point takes this share of the budget."""
        return self._spent + cost * max(_STILL_RUNNING * len(standing.rivals), 1) < self._limit

    def run(self) -> Standing:
        standing, cost = self._standing(self._first_leader()), 0.0
        self._limit = max(1.0, _AFTER_THE_FIRST * self._spent)
        with suppress(_Spent):
            while not self._is_settled(standing) and self._level < _MOST_LEVELS:
                if not self._can_afford(2 * cost, standing):
                    break
                # The leader goes first, and shows what each rival will cost.
                before, self._level = self._spent, self._level + 1
                self._at(standing.best.position).solve()
                if not self._can_afford(cost := self._spent - before, standing):
                    break
                standing = self._standing(self._descend(standing.best.position))
        return standing
