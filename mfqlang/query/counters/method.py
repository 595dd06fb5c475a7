"""The method for the customers of a discrete queue."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mfqlang.compile.servers import Counted, counted
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent, Model, SourceEvent
from mfqlang.ir.scalars import Array, bound_of, error_of, estimated, on_numbers, rounding_of
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.counters.endless import Endless, without_cut
from mfqlang.query.counters.law import SERVED, SOJOURN, WAIT, CustomerLaw, Passing, customer_layout
from mfqlang.query.counters.steps import Faulty, QueueChain
from mfqlang.query.counters.tagged import Tagged, Waiting, departures_follow_the_level
from mfqlang.query.method import SIMULATE, Method, Plan, Question
from mfqlang.query.refine.refinement import refinements_of
from mfqlang.query.refine.unbounded import Cuts, first_cut, highest_named, only_sheds_faster
from mfqlang.query.statistics.form import check_form
from mfqlang.query.statistics.population import Single, statistic
from mfqlang.solve.cost import DOUBLE, Cost, dense_work

# The level is first followed this far past all that the model names, and then ever further, up to so many states.
_FIRST_ROOM, _MOST_NODES = 32, 6_000_000
# A value has settled when the share of the time in the top eighth of the levels, and its own change, are below this.
_SETTLED = 1e-11
_MOST_CHECKED_STAGED = 600
_NODE_SECONDS, _NODE_BYTES, _LEVEL_INVERSES = 5e-6, 600, 4


class TaggedCustomer(Method):
    """An arrival sees the long run, weighted by its own rate. From there, one customer is followed to its end.

    That time is phase-type. See Neuts, "Matrix-Geometric Solutions in Stochastic Models", on waiting times.
    """

    name = "tagged customer"
    scope = "`wait`, `sojourn` and `served` in a discrete queue."
    accuracy = "About 10 digits, in tiny tails too."
    has_last_word = True
    knows = frozenset({"customer", "service"})

    def concerns(self, question: Question) -> bool:
        """It cuts the level by itself. Any other refinement comes first."""
        if not question.model.is_discrete or question.measure.family != "customer":
            return False
        return all(isinstance(each, Cuts) for each in refinements_of(question))

    def refusal(self, question: Question) -> ModelError | None:
        model, measure, _ = question
        if model.colors:
            return measure.site.error(
                "`run` can't follow a customer of a discrete queue with colors", SIMULATE
            )
        for handler in model.handlers:
            if isinstance(handler.trigger, LevelEvent) and handler.jump:
                return measure.site.error(
                    "`run` can't follow a customer where the level's own events, such as `on full`, make jumps",
                    SIMULATE,
                )
        if any(node.op == "race" for node in terms.walk(measure.terms)) and not _race(measure):
            return measure.site.error(
                "a race of `wait` or `sojourn` must be the whole of a `prob`, with no condition but `served`",
                SIMULATE,
            )
        if _needs_both_times(measure) and not _is_sum(measure):
            return measure.site.error(
                "beside `sojourn`, `run` knows of `wait` only whether it is 0",
                f"ask about the two separately; {SIMULATE} as it is",
            )
        return None

    def cost(self, question: Question) -> Estimate:
        model = _counted(question).model
        levels = min(4 * _first_top(question), model.capacity) + 1
        nodes = levels * model.state_count
        memory, seconds = _NODE_BYTES * nodes, _NODE_SECONDS * nodes
        if not _is_staged(model):
            memory += DOUBLE * nodes * model.state_count
            seconds += levels * dense_work(model.state_count, 0, 0, _LEVEL_INVERSES).seconds
        return Estimate(Cost(memory, seconds, f"a chain of {nodes:,.0f} states"))

    def plan(self, question: Question) -> Plan:
        model = _counted(question).model
        # Blocks are dense, and a clock's stages are many. Without them, an overload shows as a level that is too high.
        is_stable = model.capacity < math.inf or _counted(question).giving_up
        if not _is_staged(model) or (not is_stable and model.state_count <= _MOST_CHECKED_STAGED):
            question.solver.check(model, _level_measure(question))
        _chain(question, _first_top(question))
        return customer_plan(question, model.state_count, partial(_settled, question))


def customer_plan(question: Question, states: int, answer: Callable[[], float]) -> Plan:
    measure = question.measure

    def check() -> None:
        if not _needs_both_times(measure) and not _race(measure):
            check_form(measure, customer_layout(_variable(measure)))

    answer = partial(_by_parts, question) if _needs_both_times(measure) else answer
    return Plan("1 shared, and 1 for the customer", states, answer, check)


def _counted(question: Question) -> Counted:
    model = question.model
    if not model.service:
        return Counted(model, terms.constant(0.0, model.site))
    return question.solver.kept((counted, model), lambda: counted(model))


def _is_staged(model: Model) -> bool:
    return any(part.chain.staging for part in model.parts)


def _level_measure(question: Question) -> Measure:
    site = question.measure.site
    return Measure("mean", site, terms.leaf(LEVEL, site, is_continuous=True))


def _variable(measure: Measure) -> str:
    return SOJOURN if any(SOJOURN in term.reads for term in measure.terms) else WAIT


def _needs_both_times(measure: Measure) -> bool:
    def is_no_test_of_zero(node: Term) -> bool:
        sides = {
            (arg.op, arg.data) for arg in node.args if arg.op in ("leaf", "constant") and arg.kind == "number"
        }
        return node.op != "compare" or sides != {("leaf", WAIT), ("constant", 0.0)}

    nodes = terms.walk(measure.terms, is_no_test_of_zero)
    return _variable(measure) == SOJOURN and any(node.op == "leaf" and node.data == WAIT for node in nodes)


def _is_sum(measure: Measure) -> bool:
    """Whether it is the mean of a sum, each of whose parts needs one time."""
    if measure.kind != "mean" or not measure.subject or measure.subject.op not in ("+", "-"):
        return False
    parts = (replace(measure, subject=part) for part in measure.subject.args)
    return all(not _needs_both_times(part) or _is_sum(part) for part in parts)


def _by_parts(question: Question) -> float:
    model, measure, solver = question
    assert measure.subject
    parts = [solver(model, replace(measure, subject=part)) for part in measure.subject.args]
    return on_numbers(measure.subject.op, parts, measure.site)


def _race(measure: Measure) -> tuple[Distribution, bool] | None:
    """If the measure is the chance of a plain race: the rival, and whether the customer's time is to come first."""
    race = measure.subject
    if measure.kind != "prob" or race is None or race.op != "race" or race.data[0] not in "<>":
        return None
    is_swapped = race.args[0].kind == "distribution"
    time, rival = race.args[::-1] if is_swapped else race.args
    if time.op != "leaf" or not isinstance(rival.data, Distribution):
        return None
    if measure.given and measure.given.reads - {SERVED}:
        return None
    return rival.data, (race.data[0] == "<") != is_swapped


def _first_top(question: Question) -> int:
    model, solver = _counted(question).model, question.solver
    if model.capacity <= 2 * _FIRST_ROOM:
        return int(model.capacity)

    def named() -> float:
        """A level that only falls faster higher up has no second peak for the rising cuts to miss."""
        if only_sheds_faster(model):
            return highest_named(model, _level_measure(question))
        return first_cut(Question(model, _level_measure(question), solver))

    return int(min(solver.kept((_first_top, model), named) + _FIRST_ROOM, model.capacity))


def _chain(question: Question, top: int) -> QueueChain:
    (model, measure, solver), plain = question, _counted(question)

    def made() -> QueueChain:
        if (top + 1) * plain.model.state_count > _MOST_NODES:
            raise measure.site.error(
                f"to follow a customer of `{model.name}` takes more than {_MOST_NODES:,} states,"
                f" since the level must be followed up to {top:,}",
                f"give the queue a smaller `capacity`, or a lower load; {SIMULATE} as it is",
            )
        try:
            chain = QueueChain(plain, model.service.servers if model.service else None, top, solver.warn)
        except Faulty:
            # The compiler says which, if it looks that high.
            solver.check(replace(plain.model, capacity=float(top)), _level_measure(question))
            raise model.site.error(
                f"a rate, a jump or an assignment has no valid value by level {top:,}"
            ) from None
        if not model.service and departures_follow_the_level(chain):
            raise measure.site.error(
                f"the departures of `{model.name}` depend on its level, so it is not clear that they take the oldest"
                " customer, and `sojourn` has no meaning",
                "replace `jump down` by `service`, `servers` and `patience`",
            )
        return chain

    return solver.kept((QueueChain, model, top), made)


def _value(question: Question, chain: QueueChain, waiting: Waiting | None = None) -> float:
    model, measure, solver = question
    assert measure.event is None or isinstance(measure.event, SourceEvent)
    waiting = waiting or solver.kept((Tagged, chain), lambda: Tagged(chain, model.service is not None))
    return customer_value(question, waiting, chain.is_seen_by(measure.event))


def customer_value(question: Question, waiting: Waiting, chosen: Array) -> float:
    """`chosen` stands for the measure's event, in the terms of `waiting`."""
    model, measure, solver = question
    event, variable = measure.event, _variable(measure)
    service = model.service.law.data if model.service and variable == SOJOURN else None
    passing = solver.kept((waiting, variable), lambda: Passing(waiting, service))
    law = solver.kept((passing, event), lambda: CustomerLaw(passing, chosen))
    if not law.flow:
        who = "this event brings no customer who is admitted" if event else "no customer is admitted"
        raise measure.site.error(f"there is nothing to measure: in the long run, {who}")
    layout = customer_layout(variable)
    if race := _race(measure):
        return law.race(*race, layout.grid(measure.given)[0] if measure.given else np.ones(3))
    return statistic(Single(layout, law), measure)


def _without_cut(question: Question, chain: QueueChain) -> Endless | None:
    model, solver = _counted(question).model, question.solver
    if model.capacity < math.inf or _is_staged(model):
        return None
    if Cuts().concerns(Question(model, _level_measure(question), solver)):
        return None
    return solver.kept((Endless, chain), lambda: without_cut(chain, question.model.service is not None))


def _settled(question: Question) -> float:
    """Raises the highest level. A value of 0, or a condition that never holds, may only mean that it is too low."""
    capacity, top, before = question.model.capacity, _first_top(question), math.nan
    while top < capacity:
        chain, value = _chain(question, top), math.nan
        if endless := _without_cut(question, chain):
            value = _value(question, chain, endless)
            missed = endless.rounding * abs(value) if math.isfinite(value) else 0.0
            return estimated(value, error_of(value), rounding_of(value) + missed)
        upper = float(chain.law[chain.level > top - top // 8].sum())
        if upper <= _SETTLED and 2 * chain.steps.jump.max(initial=0) <= top:
            is_past_all_mass = upper <= np.finfo(float).tiny
            try:
                value = _value(question, chain)
            except ModelError:
                if is_past_all_mass or not (question.measure.given or question.measure.event):
                    raise
            if is_past_all_mass:
                return value
            change = 0.0 if value == before else abs(value - before)
            is_steady = change <= _SETTLED * abs(value) + bound_of(value) + bound_of(before)
            if is_steady and (value or _is_surely_zero(question.measure)):
                error = error_of(value) + change if error_of(value) else 0.0
                return estimated(value, error, rounding_of(value) + (0.0 if error else change))
        top, before = top + top // 2, value
    return _value(question, _chain(question, int(capacity)))


def _is_surely_zero(measure: Measure) -> bool:
    """Higher levels bring only longer times, so a 0 stands if the measure names no time that they could reach."""
    bounds = [
        node.data for node in terms.walk(measure.terms) if node.op == "constant" and node.kind == "number"
    ]
    return measure.kind == "quantile" or (measure.kind == "prob" and not any(bounds))
