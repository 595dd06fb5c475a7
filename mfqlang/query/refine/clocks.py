"""Clocks: time passes in exponential stages, which end where the model or the measure changes with the time.

The stages form a ring. For the state at a fixed time t they form a line instead, which is read as it passes t:
at an exponential time of the rate s, and given the last stage, each stage of the rate r has lasted 1 / (r + s).
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mfqlang.compile.clocks import SAME_TIME, changes, clocks_of, common_period, in_stages, period_of
from mfqlang.compile.revision import attribute
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.distributions import Concentrated, Distribution
from mfqlang.ir.measure import Passage
from mfqlang.ir.model import Model, SourceEvent
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import Term
from mfqlang.query.method import SIMULATE, Question
from mfqlang.query.refine import cycles, ties
from mfqlang.query.refine.paths import goals_of, without_before
from mfqlang.query.refine.refinement import Refinement, TooFine, Twin

# The first rung has about this many stages in a period, and in a line that is shorter. Stages of a discrete queue
# are cheap, since they are solved one by one.
_FIRST_STAGES, _FIRST_DISCRETE_STAGES = 4, 24
# A line's last stage lies past the time that is asked about, so it is only this share of the others' length.
_LAST_STAGE = 1 / 64
# A line spans at most so many periods: in a fluid queue, and in a discrete one.
_MOST_TURNS, _MOST_DISCRETE_TURNS = 60, 200
_MOST_STAGES = 20_000
_FLOWS = ("inflow", "outflow", "drift")
# A time is round if it cuts the period into one of these numbers of equal parts.
_ROUND_COUNTS = (1, 4, 8, 12, 24)


class Clocks(Refinement):
    name = "a clock's stages"

    def concerns(self, question: Question) -> bool:
        return bool(clocks_of(question.model))

    def refusal(self, question: Question) -> ModelError | None:
        reason = _why_not(question)
        return question.measure.site.error(reason, SIMULATE) if reason else ties.refuse_equality(question)

    def nudged(self, question: Question) -> Twin | None:
        twin = ties.nudged(question, moves_time=False)
        return twin and Twin(twin, 1)

    def powers(self, question: Question) -> tuple[float, ...]:
        return tuple(map(float, range(1, 9)))

    def rung(self, question: Question, k: int) -> Question:
        model, measure, solver = question
        end, edges = _line_end(question), _edges(question, k)
        is_total = measure.kind == "integral"
        leak = None if end is None else 0.0 if is_total else 1 / (2 * float(edges[-1]))
        revision = solver.kept((Clocks, model, edges.tobytes(), leak), lambda: in_stages(model, edges, leak))
        measure = revision.measure(measure)
        if is_total and end is not None:
            last = _in_last_stage(revision.model, clocks_of(model)[0].number)
            return Question(revision.model, replace(measure, time=Passage(last)), solver)
        if leak and end:
            measure = replace(measure, time=Distribution(np.ones(1), np.array([[-leak]])))
            if not _goes_by_stages(question):
                last = _in_last_stage(revision.model, clocks_of(model)[0].number)
                measure = replace(measure, given=terms.both(last, measure.given) if measure.given else last)
        staged = revision.model
        if end and not model.is_discrete and not _reads_flows(question):
            staged = solver.kept((_held, staged), lambda: _held(revision.model, clocks_of(model)[0].number))
        return Question(staged, measure, solver)

    def unseen_error(self, question: Question, finest: Question, k: int, value: float) -> float:
        cycles.require_forgetting(question, finest)
        if question.measure.family == "state":
            return 0.0
        edges, periods = _edges(question, k), map(period_of, clocks_of(question.model))
        return sum(cycles.lost_ripple(finest, value, p, round(len(edges) * p / edges[-1])) for p in periods)


def _line_end(question: Question) -> float | None:
    time = question.measure.time
    return time if isinstance(time, float) and time < math.inf else None


def _goes_by_stages(question: Question) -> bool:
    model, measure = question.model, question.measure
    if goals_of(measure) or measure.kind == "integral":
        return False
    return model.is_discrete and not model.colors and measure.family in ("state", "customer")


def _in_last_stage(model: Model, number: int) -> Term:
    part = model.parts[number]
    size = len(part.chain.states)
    count = attribute(part, np.eye(1, size, size - 2)[0])
    return Term("compare", (count, terms.constant(0.0, part.site)), part.site, ">", "truth")


def _reads_flows(question: Question) -> bool:
    nodes = terms.walk(question.measure.terms)
    return any(node.op == "flow" or (node.op == "leaf" and node.data in _FLOWS) for node in nodes)


def _held(model: Model, number: int) -> Model:
    """The level rests in the last stage. Otherwise a battery that is empty at sunrise would never be seen so."""
    last, zero = _in_last_stage(model, number), terms.constant(0.0, model.site)
    inflow, outflow, variance = (
        flow if flow.op == "constant" and not flow.data else terms.where(last, zero, flow, flow.site)
        for flow in (model.inflow, model.outflow, model.variance)
    )
    return replace(model, inflow=inflow, outflow=outflow, variance=variance)


def _edges(question: Question, k: int) -> Array:
    """Each stretch between two changes is cut into a multiple of k equal stages, so that the error is a series in 1/k."""
    model, measure, solver = question
    clocks, end = clocks_of(model), _line_end(question)
    shortest = min(map(period_of, clocks))
    if end == 0:
        return np.array([0.0, _LAST_STAGE * shortest])
    span = end or common_period(clocks) or shortest
    used = [*model.terms(), model.absorbs_below, model.absorbs_above, *(c.condition for c in model.checks)]
    cuts = solver.kept((changes, model, span), lambda: changes(model, used, span))
    asked = without_before(measure).all_terms
    is_read_at_the_end = end is not None and measure.kind != "integral"
    if not is_read_at_the_end and any(clock.time_key in term.reads for clock in clocks for term in asked):
        more = solver.kept((changes, model, measure), lambda: changes(model, asked, span))
        more = _evenly(more, span)
        is_new = np.abs(more[:, None] - cuts).min(axis=1) > 4 * SAME_TIME * shortest
        cuts = np.union1d(cuts, more[is_new])
    first = (
        _FIRST_DISCRETE_STAGES if _goes_by_stages(question) and (end or not measure.time) else _FIRST_STAGES
    )
    width = min(shortest, span) / first
    counts = k * np.maximum(1, np.round(np.diff(cuts) / width)).astype(int)
    if counts.sum() > _MOST_STAGES:
        raise TooFine
    pieces = [np.linspace(*ends, n, endpoint=False) for ends, n in zip(pairwise(cuts), counts, strict=True)]
    return np.concatenate([*pieces, [span] if end is None else [span, span + _LAST_STAGE * width / k]])


def _evenly(cuts: Array, span: float) -> Array:
    """Cuts at round times become all such times, so that a sweep over the hours shares its rungs."""
    for count in _ROUND_COUNTS:
        places = cuts * count / span
        if np.abs(places - np.round(places)).max() < SAME_TIME:
            return np.linspace(0, span, count + 1)
    return cuts


def _why_not_a_passage(question: Question) -> str | None:
    """A stage stands for a stretch of time, so it can't tell one moment from those beside it."""
    measure = question.measure
    periods = {clock.time_key: period_of(clock) for clock in clocks_of(question.model)}

    def reads_a_clock(term: Term) -> bool:
        return not term.reads.isdisjoint(periods)

    def is_a_stretch(node: Term) -> bool:
        time, bound = node.args if node.args[0].reads else node.args[::-1]
        is_plain = time.op == "leaf" and bound.op == "constant" and node.data[0] in "<>"
        return is_plain and 0 < bound.data < periods[time.data]

    goals = [goal for goal in goals_of(measure) if reads_a_clock(goal)]
    if any(node.op == "compare" and not is_a_stretch(node) for node in terms.walk(goals, reads_a_clock)):
        return "a passage can compare a clock's time only with a number inside its period, by `<`, `<=`, `>` or `>=`"
    if isinstance(measure.time, Passage) and measure.kind != "integral":
        for node in terms.walk(measure.terms, reads_a_clock):
            if node.op == "compare" and (goals or not is_a_stretch(node)):
                return "this passage may end at one exact time of the clock, whose chance can't be found"
    return None


def _why_not(question: Question) -> str | None:
    model, measure = question.model, question.measure
    clocks, end = clocks_of(model), _line_end(question)
    keys = {clock.time_key for clock in clocks}
    shortest = min(map(period_of, clocks))
    shared = [c.source for c in clocks if any(p.source == c.source for p in model.parts if p is not c)]
    if shared and len(clocks) > 1:
        return f"with several clocks, each needs a source of its own, but `{shared[0]}` is a sum"
    if end is None and common_period(clocks) is None:
        return "the clocks' periods have no common multiple that is short enough to solve"
    if measure.kind in ("quantile", "density") and measure.subject and keys & measure.subject.smooth:
        return f"`{measure.kind}` can't be found for something that varies smoothly with a clock's time"
    rates = [m.rate for part in model.parts for m in part.chain.moves if isinstance(m.rate, Term)]
    if model.start_given is not None and any(keys & rate.reads for rate in rates):
        return "sources whose rates follow a clock have no stationary law to start from"
    if reason := _why_not_a_passage(question):
        return reason
    if isinstance(measure.time, Concentrated):
        return "a `CME` horizon can't be used with a clock; a fixed time can"
    if end is None:
        return None
    event = measure.event
    if isinstance(event, SourceEvent) and any(event.matches(c, c.chain.events) for c in clocks):
        return "a clock ticks at fixed times, so its ticks have no rate at one time"
    if end and measure.subject is None and not _goes_by_stages(question):
        return f"with a clock, `{measure.kind}` at a fixed time can be found only in a discrete queue"
    most = _MOST_DISCRETE_TURNS if _goes_by_stages(question) else _MOST_TURNS
    if end > most * shortest:
        return f"this time is more than {most} turns of the clock away, which is too far to step"
    return None
