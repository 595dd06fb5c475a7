"""`time_to` in a colored queue: of a level, or of a condition on `level` and `top`."""

from __future__ import annotations

import math
from functools import cache, cached_property

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.layered import Layered, compile_layered
from mfqlang.compile.levels import find_thresholds
from mfqlang.compile.rhythm import rhythm_of
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure, Passage
from mfqlang.ir.model import LevelEvent, Model
from mfqlang.ir.pieces import breakpoints, interior
from mfqlang.ir.scalars import Array, error_of, estimated, is_close
from mfqlang.ir.terms import LEVEL, TOP, Term
from mfqlang.query.costs.estimate import RATES, Estimate, counted, duration_rates, moment_order
from mfqlang.query.inversion.durations import check_duration, duration_statistic, races_in
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.inversion.time_law import Chances, Duration, FiniteTimes
from mfqlang.query.method import SIMULATE, Method, Plan, Question
from mfqlang.query.passage.overshoot import with_level
from mfqlang.query.statistics.layout import Measured
from mfqlang.solve.cost import DOUBLE, Cost
from mfqlang.solve.layered.passage import ColoredPassage, StoppedLayers, with_overflow

# A measure is found at both relative tolerances. They are a factor of 100 apart, so that the difference of the two
# answers overstates the error of the finer one.
_COARSE, _FINE = 1e-10, 1e-12
# The least relative error, in case the two agree by chance.
_LEAST_ERROR = 1e-11
# For the cost: the matrices held for each color, and the slopes that a solve takes, with the time of one for each
# color and for each product of two numbers.
_MATRICES, _SLOPES, _COLOR_SECONDS, _PRODUCT_SECONDS = 60, 2000, 3e-6, 2e-9


class _ShortSums(Solves[Array]):
    """Each term of an inversion takes more steps in the level than the one before, so its sums end early."""

    @property
    def most_terms(self) -> int:
        return 112

    def shortest_batch(self, count: int) -> int:
        return 1


class _Goal:
    """The model compiled with the goal's thresholds. The goal is a level, or a condition."""

    def __init__(self, environment: Environment, goal: float | Term) -> None:
        model, count = environment.model, environment.model.colors + 1
        tops = {TOP: np.arange(float(count))[:, None]}
        # No cycle turns at the goal, so only the model's own thresholds bound how fast the law can oscillate.
        self._turning = find_thresholds(environment, (), environment.grid.having(tops))
        if isinstance(goal, Term):
            cuts = breakpoints([goal], LEVEL, Grid(tops), model.capacity).tolist()
        else:
            cuts = [goal] if 0 < goal < model.capacity else []
        self.compiled = compiled = compile_layered(environment, cuts, lambda _: None)
        if isinstance(goal, Term):
            met = compiled.table.full(goal)[:, 0].reshape(-1, count) == 1
        else:
            met = np.zeros((len(compiled.layers.zones), count), bool)
            there = [k for k, level in enumerate(compiled.layers.levels) if is_close(level, goal)]
            if there and math.isfinite(goal):
                met[2 * there[0] :] = True
        self.is_met_at_start, self.looks_outside, layers = bool(met[0, 0]), False, compiled.layers
        if isinstance(goal, Term) and not self.is_met_at_start:
            below = _from_an_end(model, goal, is_down=True)
            self.looks_outside = bool(below[:, 0].any())
            if layers.is_bounded:
                above = _from_an_end(model, goal, is_down=False)[1:]
                self.looks_outside |= bool((above != above[0]).any())
                layers = with_overflow(layers, _losing(compiled) & above[0][:, None])
                met = np.vstack([met, above[0]])
        # Only the empty queue has the color 0.
        met[0, 1:], met[:, 0] = False, False
        self.can_be_undone = bool((met[:-1] & ~met[1:]).any()) and not self.is_met_at_start
        self.stopped = StoppedLayers(layers, met, compiled.start)

    @cached_property
    def laws(self) -> list[Duration]:
        """At the coarse tolerance, and at the fine one."""
        return [self._law(ColoredPassage(self.stopped, tolerance)) for tolerance in (_COARSE, _FINE)]

    def _law(self, passage: ColoredPassage) -> Duration:
        compiled, layers = self.compiled, self.compiled.layers
        frequency = rhythm_of(compiled.table, compiled.flows, self._turning)
        size = math.isqrt(self.stopped.met.shape[1] * layers.size**2)
        if self.is_met_at_start or not self.stopped.can_end:
            at_zero, none = np.array([float(self.is_met_at_start)]), np.zeros(1)
            nothing = Chances(_ShortSums(lambda s: np.zeros((len(s), 1)), 1))
            times = FiniteTimes(at_zero, Measured(none), nothing, nothing)
            return Duration(lambda: times, lambda k: np.eye(k + 1, 1) * at_zero, frequency, 1 - at_zero[0])
        total, never, _ = passage.ending
        solves = _ShortSums(passage.race, size)
        sooner, later = Chances(solves, slice(1)), Chances(solves, slice(1, 2), never)
        times = FiniteTimes(np.zeros(1), Measured(np.array([total])), sooner, later)
        return Duration(lambda: times, cache(passage.moments), frequency, never)


def _goal(question: Question) -> _Goal:
    measure = question.measure
    goal = measure.goals[0] if measure.goals else measure.quantities[0].argument
    assert goal is not None
    analysis = question.analysis
    return analysis.kept(("colored goal", goal), lambda: _Goal(analysis.table.environment, goal))


def _from_an_end(model: Model, goal: Term, is_down: bool) -> Array:
    """By color, whether the goal holds at an end of the buffer, and then on each piece beyond that end."""
    tops, end = {TOP: np.arange(model.colors + 1.0)[:, None]}, 0.0 if is_down else model.capacity
    if is_down:
        goal = with_level(
            goal, Term("negate", (terms.leaf(LEVEL, goal.site, is_continuous=True),), goal.site)
        )
    cuts = breakpoints([goal], LEVEL, Grid(tops))
    cuts = np.append(end, cuts[cuts > end])
    levels = np.append(cuts, interior(cuts, np.append(cuts[1:], math.inf)))
    holds = [Grid({**tops, LEVEL: np.full((1, 1), level)})(goal) == 1 for level in levels]
    return np.array([np.broadcast_to(each, tops[TOP].shape)[:, 0] for each in holds])


def _losing(compiled: Layered) -> Array:
    """By color, the nodes of the capacity in which fluid is lost: a flow that pushes on, or a jump."""
    count = compiled.table.model.colors + 1
    losing = np.tile(compiled.direction > 0, (count, 2))
    losing[:, : compiled.table.environment.size] = compiled.flows.drift[-count:] > 0
    return losing


def _has_plain_goal(measure: Measure) -> bool:
    if not measure.goals:
        return any(quantity.name == "time_to" for quantity in measure.quantities)
    goal, *others = measure.goals
    is_plain = goal.reads <= {LEVEL, TOP} and not any(node.curved for node in terms.walk([goal]))
    return is_plain and not others and measure.family == "passage"


class ColoredFirstPassage(Method):
    """Riccati equations in the level, from the goal down to the empty queue; see `solve/layered/passage.py`."""

    name = "colored passage"
    scope = "`time_to` of a level, or of a condition on `level` and `top`, in a colored queue."
    accuracy = "About 9 digits for moments, however rare the passage is. Every answer has an error estimate."
    knows = frozenset({"passage", "unordered"})
    has_last_word = True

    def concerns(self, question: Question) -> bool:
        measure = question.measure
        is_time = measure.kind != "integral" and not isinstance(measure.time, Passage)
        return question.model.colors > 0 and is_time and _has_plain_goal(measure)

    def refusal(self, question: Question) -> ModelError | None:
        goal, site = _goal(question), question.measure.site
        if goal.can_be_undone:
            return site.error(
                "with colors, `time_to` has no exact solution yet if a rise of the level can undo its condition",
                f"ask for `level >= x` or `top == c`; {SIMULATE} as it is",
            )
        handlers = question.model.handlers
        if question.measure.goals and any(h.jump and isinstance(h.trigger, LevelEvent) for h in handlers):
            return site.error(
                "with colors, `time_to` of a condition has no exact solution yet if a handler on the level jumps",
                f"ask for `time_to(x)`, with a number x; {SIMULATE} as it is",
            )
        if goal.looks_outside:
            return site.error(
                "with colors, `time_to` has no exact solution yet for a level outside the buffer",
                f"`run` finds the first loss, which is `level >` the capacity; {SIMULATE} as it is",
            )
        if not goal.is_met_at_start and goal.stopped.nests_without_end:
            return site.error(
                "with unordered colors, `time_to` has no exact solution yet if the level has no bound until then",
                f"give the queue a `capacity`, or add `or level >= x` to the condition; {SIMULATE} as it is",
            )
        return None

    def cost(self, question: Question) -> Estimate:
        measure, stopped = question.measure, _goal(question).stopped
        key, colors = measure.quantities[0].key, stopped.met.shape[1]
        order = moment_order(measure, key)
        phases = stopped.layers.size * (order + 1 if order > 1 else 1)
        solves = 2 * (2 + duration_rates(measure, key))
        seconds = solves * _SLOPES * colors * (_COLOR_SECONDS + _PRODUCT_SECONDS * phases**3)
        cause = f"{counted(phases, 'phase')} in each of {counted(colors - 1, 'color')}"
        return Estimate(Cost(2 * _MATRICES * DOUBLE * colors * phases**2, seconds, cause))

    def plan(self, question: Question) -> Plan:
        goal, measure = _goal(question), question.measure
        if goal.is_met_at_start:
            message = "the queue starts empty, where the goal of `time_to` is met, so the time is 0"
            question.solver.warn(measure.site.warning(message, "ask about `busy.duration`"))

        def answer() -> float:
            key = measure.quantities[0].key
            coarse, fine = (duration_statistic(law, key, Grid({}), measure) for law in goal.laws)
            if goal.is_met_at_start or not goal.stopped.can_end or coarse == fine == math.inf:
                return fine
            apart = abs(float(fine) - float(coarse))
            return estimated(float(fine), error_of(fine) + apart + _LEAST_ERROR * abs(float(fine)))

        is_moment = measure.kind in ("mean", "variance") and not races_in(measure)
        solves = (
            "2 or more"
            if is_moment
            else f"two for each rate of the horizon ({RATES} or more at a fixed time)"
        )
        return Plan(solves, question.states, answer, lambda: check_duration(measure))
