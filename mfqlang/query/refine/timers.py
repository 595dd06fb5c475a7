"""Timers of any law: each gets a phase-type stand-in, whose phases become states of its source."""

from __future__ import annotations

import math

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.timers import in_phases, timers_of
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import moment_of
from mfqlang.ir.model import Model, Part, Timer
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.method import SIMULATE, Question
from mfqlang.query.refine import cycles, ties
from mfqlang.query.refine.paths import has_no_deadline, is_passage_time
from mfqlang.query.refine.phases import law_powers, phase_type
from mfqlang.query.refine.refinement import Refinement, TooFine, Twin

# A ripple that has faded by this exponent is gone. One that has not can be followed for this many turns.
_FADED, _MOST_TURNS = 14.0, 12
# A stand-in follows its law's tail at least this many means out.
_LEAST_REACH = 10.0
# The drifts of more states than this are not looked at, and those of fewer are taken at this level.
_MOST_SCANNED, _HIGH_LEVEL = 100_000, 1e12
# The copies of one source may have so many states on a rung, and an error estimate needs so many rungs.
_MOST_STATES, _FEWEST_RUNGS = 12_000, 3
# Long chains of stages ring, so an inversion in time takes far more solves than estimated. Unasked, they end here.
_MOST_INVERTED = 32
# The power that stands for growth beyond any polynomial.
_EXPONENTIAL = 32


class Timers(Refinement):
    name = "timers' phases"
    keeps_load = True

    def concerns(self, question: Question) -> bool:
        return any(not isinstance(timer.law, Distribution) for _, timer in timers_of(question.model))

    def refusal(self, question: Question) -> ModelError | None:
        for cycle in _rippling(question):
            if _fixed_time(question) > _MOST_TURNS * cycle.period:
                return cycles.too_many_turns(question.measure, cycle)
        if part := _too_many_copies(question, _FEWEST_RUNGS):
            return part.site.error(
                f"{part.copies} copies of a source with this `after` have too many states, one for each way"
                " to spread them over the timer's phases",
                f"use fewer copies, or a law with few phases such as `Erlang(2, mean = ...)`; {SIMULATE} as it is",
            )
        found = (_too_heavy(question, part, timer) for part, timer in timers_of(question.model))
        return (
            next(filter(None, found), None)
            or cycles.out_of_step(question)
            or (ties.refuse_equality(question) if self.powers(question) else None)
        )

    def nudged(self, question: Question) -> Twin | None:
        twin = ties.nudged(question, moves_time=True) if self.powers(question) else None
        return twin and Twin(twin, _stages_each(question))

    def powers(self, question: Question) -> tuple[float, ...]:
        return max((law_powers(timer.law) for _, timer in timers_of(question.model)), key=len)

    def rung(self, question: Question, k: int) -> Question:
        model, measure, solver = question
        if k > _FEWEST_RUNGS and _too_many_copies(question, k):
            raise TooFine
        is_inverted = _fixed_time(question) or cycles.deadlines(measure)
        if is_inverted and not solver.precision and k > max(_MOST_INVERTED / _stages_each(question), 6):
            raise TooFine
        key = (Timers, model, k, _stages_each(question), _reach(question))
        revision = solver.kept(key, lambda: in_phases(model, _stand_ins(question, k)))
        return Question(revision.model, revision.measure(measure), solver)

    def unseen_error(self, question: Question, finest: Question, k: int, value: float) -> float:
        cycles.require_forgetting(question, finest)
        latest = max([abs(value) * (question.measure.kind == "quantile"), question.measure.argument])
        latest = max([latest, *(deadline.data for deadline in cycles.deadlines(question.measure))])
        return sum(
            cycles.lost_ripple(finest, value, cycle.period, k)
            for cycle in cycles.cycles_of(question.model)
            if not cycle.part.chain.is_clock and cycle.fading * latest < _FADED
        )


def _stand_ins(question: Question, k: int) -> dict[Timer, Distribution]:
    each, reach, found = _stages_each(question), _reach(question), {}
    for _, timer in timers_of(question.model):
        mean = moment_of(timer.law, 1)
        found[timer] = phase_type(
            timer.law, k, max(reach, _LEAST_REACH * mean if mean < math.inf else 0), each
        )
    return found


def _too_many_copies(question: Question, k: int) -> Part | None:
    for part in question.model.parts:
        if part.copies > 1 and part.chain.timers:
            laws = _stand_ins(question, k)
            kinds = len(part.chain.states) + sum(len(laws[timer].alpha) - 1 for timer in part.chain.timers)
            if math.comb(part.copies + kinds - 1, part.copies) > _MOST_STATES:
                return part
    return None


def _fixed_time(question: Question) -> float:
    time = question.measure.time
    return time if isinstance(time, float) and time < math.inf else 0.0


def _rippling(question: Question) -> list[cycles.Cycle]:
    """The cycles whose place is still partly known at the measure's time."""
    time, given = _fixed_time(question), question.model.start_given
    if not time or (given is not None and not given.reads):
        return []
    found = cycles.cycles_of(question.model)
    return [cycle for cycle in found if not cycle.part.chain.is_clock and cycle.fading * time < _FADED]


def _stages_each(question: Question) -> int:
    """The fewest with which the first rungs show what ripple there is."""
    turns = [_fixed_time(question) / cycle.period for cycle in _rippling(question) if cycle.part.copies == 1]
    return 1 << math.ceil(math.log2(max([1.0, *(2 * turn for turn in turns)])))


def _reach(question: Question) -> float:
    """Roughly the longest time that the measure asks about. It is a power of ten, so that measures share rungs."""
    model, measure = question.model, question.measure
    if all(law_powers(timer.law) for _, timer in timers_of(model)):
        return 0.0
    sizes = [_fixed_time(question), *(deadline.data for deadline in cycles.deadlines(measure))]
    sizes += [1 / measure.argument] if measure.kind == "integral" and measure.argument else []
    levels = [quantity.argument or 0.0 for quantity in measure.quantities if quantity.name != "passage"]
    for node in terms.walk(measure.all_terms):
        if node.op == "compare" and LEVEL in node.reads:
            levels += [arg.data for arg in node.args if arg.op == "constant"]
    speeds = np.abs(_drifts(model))
    slowest = speeds[speeds > 0].min(initial=math.inf)
    sizes += [level / (slowest if slowest < math.inf else 1.0) for level in levels]
    longest = max(size for size in sizes if size < math.inf)
    return 10.0 ** math.ceil(math.log10(longest)) if longest > 0 else 0.0


def _drifts(model: Model, part: Part | None = None, state: int = 0) -> np.ndarray:
    """High up, in all the states, or those with a copy of the part in this one. NaN if they can't be told."""
    is_timed = any(key.startswith("clock ") for key in model.inflow.reads | model.outflow.reads)
    if model.state_count > _MOST_SCANNED or model.colors or is_timed:
        return np.array([math.nan])
    environment = Environment(model)
    grid = environment.grid.having({LEVEL: np.array([[_HIGH_LEVEL]])})
    drifts = np.broadcast_to(grid(model.inflow) - grid(model.outflow), (1, environment.size))[0]
    if part is None:
        return np.asarray(drifts)
    held = grid.parts[part.number][0]
    return np.asarray(drifts[held == state if part.copies == 1 else held[:, state] > 0])


def degree_of(term: Term, key: str) -> float:
    """The power of a leaf that the term grows like, at most."""
    found: dict[Term, float] = {}
    for node in terms.walk([term], lambda node: key in node.smooth):
        degrees = [found.get(arg, 0.0) for arg in node.args]
        if node.op in ("leaf", "*"):
            found[node] = sum(degrees) if degrees else 1.0
        elif node.op == "^" and node.args[1].op == "constant":
            found[node] = degrees[0] * max(node.args[1].data, 0.0)
        elif node.op == "min" or (node.data == "corner" and node.args[0].data == "<="):
            found[node] = min(degrees[-2:])
        elif node.op in ("exp", "^"):
            found[node] = 0.0 if node.args[-1].op == "negate" else _EXPONENTIAL
        else:
            found[node] = max(degrees) * {"sqrt": 0.5, "sin": 0.0, "cos": 0.0, "compare": 0.0}.get(
                node.op, 1.0
            )
    return found.get(term, 0.0)


def _order_needed(question: Question, can_rise: bool) -> float:
    """The moment of a timer that is enough to make the measure finite.

    What is seen at a random moment falls into a long timer in proportion to its length, which costs one more order.
    """
    model, measure = question.model, question.measure
    is_long_run = measure.time is None and not is_passage_time(measure)
    least = float(is_long_run or model.start_given is not None)
    if measure.kind not in ("mean", "variance", "integral") or measure.subject is None:
        return least
    if has_no_deadline(measure):
        # One long timer can raise the level in proportion, and a total gathers for as long.
        degree = degree_of(measure.subject, LEVEL) * (can_rise and model.capacity == math.inf)
        order = degree * (2 if measure.kind == "variance" else 1) + (measure.kind == "integral")
        return order + least
    can_grow = can_rise and model.capacity == math.inf and measure.time is None
    orders = [least]
    for key in measure.subject.smooth:
        degree = degree_of(measure.subject, key) * (2 if measure.kind == "variance" else 1)
        if key in (LEVEL, "quantity delay") or key.startswith("quantity amount"):
            orders.append((degree + 1) * (can_grow or (key == "quantity delay" and can_rise)))
        elif measure.family == "customer":
            orders.append(degree + 1)
        elif key.startswith("quantity "):
            orders.append(degree + (model.start_given is not None and not is_long_run))
    return max(orders)


def _too_heavy(question: Question, part: Part, timer: Timer) -> ModelError | None:
    """Every stand-in has all its moments, so the ladder can't show that one is infinite."""

    def is_infinite(can_rise: bool) -> bool:
        order = min(math.ceil(_order_needed(question, can_rise)), _EXPONENTIAL)
        return order > 0 and not moment_of(timer.law, order) < math.inf

    if cycles.leaving_rate(part.chain, timer.origin) > 0 or not is_infinite(True):
        return None
    model, measure = question.model, question.measure
    has_jumps = any(handler.jump and not handler.jump.is_down for handler in model.handlers)
    if not (has_jumps or is_infinite(False)) and (_drifts(model, part, timer.origin) < 0).all():
        return None
    where = f"the timer of `{part.source}.{part.chain.states[timer.origin]}`"
    if moment_of(timer.law, 1) == math.inf and not is_passage_time(measure):
        return measure.site.error(
            f"{where} has an infinite mean, so the source has no long-run law",
            "cap the time with `min`, or ask about a time with `at time`",
        )
    return measure.site.error(
        f"this moment may be infinite, because {where} has so heavy a tail",
        "ask for a `prob` or a `quantile`, or cap the time with `min`",
    )
