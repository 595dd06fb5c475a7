"""`minimize` and `maximize`: a scan of the ranges, a descent from each promising point, and the best of their ends."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.scalars import error_of, estimated, show
from mfqlang.ir.site import Site
from mfqlang.progress import tracked
from mfqlang.study.design.accuracy import Accuracy, accuracy
from mfqlang.study.design.lattice import Lattice
from mfqlang.study.design.line import Line
from mfqlang.study.design.problem import Position, Problem, Trial, best_of
from mfqlang.study.design.scan import mended, promising, scan_shares
from mfqlang.study.design.smooth import FINE, ROUGH, Surface

# Two ends are one optimum if no continuous axis parts them by this much of its range.
_SAME_PLACE = 0.02
# A tie that reaches this part of a range is a plateau, whose least end is then found to the second part.
_PLATEAU, _PLATEAU_END = 1e-3, 1e-10
# An optimum that can't be confirmed gets a warning if its error is this part of it.
_WORTH_A_WARNING = 1e-5
# All the other steps are tried too, if there are at most so many and that takes at most so long.
_MOST_POINTS_TO_TRY_ALL, _SECONDS_TO_TRY_ALL = 20_000, 3.0


@dataclass(frozen=True)
class Optimum:
    """The best value of each parameter, and the objective there. All carry their errors."""

    arguments: dict[str, float]
    value: float


class Errand(NamedTuple):
    """A piece of the search that needs no other, named by the method of `Optimizer` that does it."""

    kind: Literal["look", "first_descent", "descent"]
    position: Position


class Optimizer:
    """`prefetch` may have errands done elsewhere, and put their trials into the problem. They are then done again here,
    which solves nothing. So the answer does not depend on it."""

    def __init__(self, problem: Problem, prefetch: Callable[[list[Errand]], None] | None = None) -> None:
        self.problem, self._prefetch, self._site = problem, prefetch, Site(problem.node.span)
        self._settled: dict[Position, Trial] = {}
        relations = [constraint.relation for constraint in problem.constraints]
        self._is_a_line = len(problem.continuous) == 1 and "==" not in relations
        # With steps, the outer search is over those, and each of its points has a search over the other axes.
        self._outer = problem.stepped or problem.continuous

    @cached_property
    def scan(self) -> list[Position]:
        """Points all over the ranges."""
        problem = self.problem
        middle = tuple(axis.at_share(0.5) for axis in problem.axes)
        points = self._spread(middle, self._outer, is_thorough=True)
        if problem.plain_count and not (self._is_a_line or (problem.stepped and problem.continuous)):
            points = [mended(problem, point) for point in points]
        return list(dict.fromkeys(points))

    def _spread(self, through: Position, axes: Sequence[int], is_thorough: bool) -> list[Position]:
        points = np.tile(through, (len(shares := scan_shares(len(axes), is_thorough)), 1))
        for k, column in zip(axes, shares.T, strict=True):
            points[:, k] = [self.problem.axes[k].at_share(share) for share in column.tolist()]
        return [tuple(point) for point in points.tolist()]

    def look(self, position: Position) -> Trial:
        trial = self.settle(position) if self.problem.stepped else self.problem.at(position)
        trial.solve()
        return trial

    def settle(self, position: Position) -> Trial:
        """The best point with these steps, by a quick search of the continuous axes."""
        problem = self.problem
        if not problem.continuous:
            return problem.at(position)
        key = tuple(x if axis.step else 0.0 for x, axis in zip(position, problem.axes, strict=True))
        if key not in self._settled:
            trials = [problem.at(point) for point in self._spread(key, problem.continuous, is_thorough=False)]
            if problem.has_plain_objective:
                trials.sort(key=lambda trial: trial.value)
            self._settled[key] = self._slide(best_of(trials), FINE, len(trials))
        return self._settled[key]

    def _slide(self, start: Trial, tolerance: float, scanned: int) -> Trial:
        if self._is_a_line:
            return Line(self.problem, start, self.problem.continuous[0]).best(1 / (scanned - 1))
        return Surface(self.problem, start).descend(tolerance)

    def descent(self, start: Position, tolerance: float = ROUGH) -> Trial:
        if self.problem.stepped:
            return Lattice(self.problem, self.settle).descend(start)
        return self._slide(self.problem.at(start), tolerance, len(self.scan))

    def first_descent(self, start: Position) -> Trial:
        return self.descent(start, FINE)

    def _each(self, errands: list[Errand], label: str) -> list[Trial]:
        if self._prefetch and len(errands) > 1:
            self._prefetch(errands)
        return [getattr(self, kind)(position) for kind, position in tracked(errands, len(errands), label)]

    def optimum(self, warn: Callable[[Diagnostic], None]) -> Optimum:
        problem, began = self.problem, time.process_time()
        ends = self._ends()
        if problem.stepped:
            ends = self._with_all_steps(ends, time.process_time() - began)
        best = best_of(ends)
        if problem.stepped and problem.continuous:
            best = best_of([best, *self._rescanned(best)])
        if not best.is_allowed:
            raise self.nothing_allowed(best)
        best = self._finished(best)
        error = accuracy(problem, best).objective
        ends = [self._finished(end) for end in ends if end.is_allowed and self._differ(end, best, error)]
        best = self._least_of_ties(best_of([best, *ends]))
        found = accuracy(problem, best)
        if not found.is_finished and found.objective > _WORTH_A_WARNING * abs(best.value):
            hint = "it may lie at a corner, or at an edge that no comparison of numbers describes; mind its error"
            warn(self._site.warning("the search could not confirm that it has reached the optimum", hint))
        if others := [end for end in ends if self._differ(end, best, found.objective)]:
            warn(self._several_optima(best, best_of(others)))
        for warning in best.warnings:
            warn(warning)
        return self._with_errors(best, found)

    def stand_in(self) -> Optimum:
        """For a run that only looks at what is asked, and whose answers are made up."""
        trials = [self.problem.at(position) for position in (self.scan[0], self.scan[-1])]
        for trial in trials:
            trial.solve()
        value = next((trial.value for trial in trials if math.isfinite(trial.value)), 1.0)
        return Optimum(self.problem.bindings(trials[-1].position), self.problem.signed(value))

    def _ends(self) -> list[Trial]:
        trials = self._each([Errand("look", position) for position in self.scan], "scan")
        first, *others = (self.scan[place] for place in promising(trials, self.problem, self._outer))
        errands = [Errand("first_descent", first), *(Errand("descent", start) for start in others)]
        ends = self._each(errands, "starts")
        if self.problem.stepped or self._is_a_line:
            return ends
        finished = ends[:1]
        for end in ends[1:]:
            if not any(known.is_allowed and self._are_near(end, known) for known in finished):
                finished.append(self.first_descent(end.position))
        return finished

    def _finished(self, end: Trial) -> Trial:
        """Where SLSQP has stopped short, it starts afresh, and then a method without slopes takes over."""
        if not accuracy(self.problem, end).is_finished:
            end = Surface(self.problem, end).descend(FINE)
        return end if accuracy(self.problem, end).is_finished else Surface(self.problem, end).crawl()

    def _rescanned(self, best: Trial) -> Iterator[Trial]:
        """The thorough search of the continuous axes, at the best steps."""
        problem = self.problem
        trials = [problem.at(point) for point in self._spread(best.position, problem.continuous, True)]
        for place in promising(trials, problem, problem.continuous):
            yield self._slide(trials[place], FINE, len(trials))

    def _with_all_steps(self, ends: list[Trial], seconds: float) -> list[Trial]:
        """The one best of every combination of steps, if they are quick to try. So far, the search took `seconds`."""
        best = best_of(ends)
        problem, deadline = self.problem, time.process_time() + _SECONDS_TO_TRY_ALL
        if math.prod(problem.axes[k].end + 1 for k in problem.stepped) > _MOST_POINTS_TO_TRY_ALL:
            return ends
        tried = len(self._settled) or sum(trial.is_solved for trial in problem.trials.values())
        affordable, waiting = _SECONDS_TO_TRY_ALL * tried / seconds if seconds else math.inf, []
        for position in product(*(range(int(axis.end) + 1) if axis.step else [0] for axis in problem.axes)):
            if position not in self._settled and (
                problem.continuous or problem.at(position).could_beat(best)
            ):
                waiting.append(position)
            if len(waiting) > affordable or time.process_time() > deadline:
                return ends
        for position in tracked(waiting, len(waiting), "other points"):
            best = best_of([best, self.settle(position)])
            # The pace is misjudged if other processes did the work so far.
            if time.process_time() > deadline + _SECONDS_TO_TRY_ALL:
                return [best, *ends]
        return [best_of([best, *self._settled.values()])]

    def _least_of_ties(self, best: Trial) -> Trial:
        """Each axis in turn goes as low as it can without loss."""
        first = best
        for k, axis in enumerate(self.problem.axes):

            def lowered(x: float, k: int = k, best: Trial = best) -> Trial | None:
                position = best.moved(k, x)
                trial = self.settle(position) if self.problem.axes[k].step else self.problem.at(position)
                if self.problem.has_plain_objective and not trial.ties(first):
                    return None
                return trial if trial.is_allowed and trial.ties(first) else None

            bad, good = 0.0, best.position[k] - (1 if axis.step else _PLATEAU)
            if not (best.position[k] and lowered(max(good, 0))):
                continue
            good = 0 if lowered(0) else good
            while good - bad > (1 if axis.step else _PLATEAU_END):
                middle = (bad + good) // 2 if axis.step else (bad + good) / 2
                bad, good = (bad, middle) if lowered(middle) else (middle, good)
            best = lowered(good) or best
        return best

    def _are_near(self, one: Trial, other: Trial) -> bool:
        gaps = np.abs(np.subtract(one.position, other.position))
        return all(
            gap <= (1 if axis.step else _SAME_PLACE)
            for gap, axis in zip(gaps, self.problem.axes, strict=True)
        )

    def _differ(self, end: Trial, best: Trial, error: float) -> bool:
        return not self._are_near(end, best) and not end.ties(best) and end.value - best.value > 2 * error

    def _with_errors(self, best: Trial, found: Accuracy) -> Optimum:
        problem = self.problem
        errors = [
            axis.reach(x, width)
            for axis, x, width in zip(problem.axes, best.position, found.positions, strict=True)
        ]
        error, values = found.objective, problem.bindings(best.position)
        for rival in self._rivals(best, found.objective):
            gaps = (abs(value - values[name]) for name, value in problem.bindings(rival.position).items())
            errors = [max(pair) for pair in zip(errors, gaps, strict=True)]
            error = max(error, abs(rival.value - best.value) + error_of(rival.value))
        # Where nothing is approximate, what is left of the search counts as rounding, and shows only in printed digits.
        reported = error if best.roughness else 0.0
        return Optimum(
            {name: estimated(value, own) for (name, value), own in zip(values.items(), errors, strict=True)},
            estimated(problem.signed(float(best.value)), reported, error - reported),
        )

    def _rivals(self, best: Trial, error: float) -> Iterator[Trial]:
        """The other steps that the errors of an approximation could make the best."""
        problem = self.problem
        if not (problem.stepped and best.roughness):
            return
        if problem.continuous:
            yield from (
                t for t in self._settled.values() if t.is_allowed and t.value <= best.value + 2 * error
            )
            return
        limit, safe = best.value + 2 * error, best
        if best.is_doubtful:
            safe = Lattice(problem, problem.at, _is_safer).pattern(best, problem.stepped, 1)
            limit = safe.value + 2 * error
        solved = [trial for trial in problem.trials.values() if trial.is_solved and not trial.plain_shortfall]
        yield from (
            trial for trial in solved if (trial.is_allowed or trial.is_doubtful) and trial.value <= limit
        )

    def nothing_allowed(self, nearest: Trial) -> Exception:
        problem = self.problem
        ranges = ", ".join(f"`{axis.name}` in {axis}" for axis in problem.axes)
        failed = [
            c.node
            for k, c in enumerate(problem.constraints)
            if k in nearest.known and not nearest.known[k].holds
        ]
        if nearest.is_unstable or not failed:
            hint = "the queue is unstable at every point that was tried; move the ranges"
        else:
            hint = f"it comes nearest at {problem.text(nearest.position)}, where `{failed[0].span.text}` fails; widen the ranges"
        return self._site.error(f"found no allowed point with {ranges}", hint)

    def _several_optima(self, best: Trial, other: Trial) -> Diagnostic:
        def described(trial: Trial) -> str:
            return f"{show(float(f'{self.problem.signed(trial.value):.6g}'))} at {self.problem.text(trial.position)}"

        return self._site.warning(
            f"searches from different starts end at different optima: {described(best)}, and {described(other)}",
            "the best is given, but a better one may lie elsewhere; sweep the parameters with `for` to see the shape",
        )


def _is_safer(one: Trial, other: Trial) -> bool:
    """An order in which a point whose constraints surely hold comes first."""
    if not one.is_allowed or one is other:
        return False
    if one.is_doubtful or other.is_doubtful:
        return other.is_doubtful and (not one.is_doubtful or one.room > other.room)
    return one.beats(other)
