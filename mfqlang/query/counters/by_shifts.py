"""The method for a call centre whose arrivals and servers follow a clock."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from mfqlang import limits
from mfqlang.compile.clocks import clocks_of
from mfqlang.compile.long_run import Load, unstable
from mfqlang.compile.servers import counted, is_ready_to_count
from mfqlang.diagnostics import ModelError
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.model import SourceEvent
from mfqlang.ir.scalars import bound_of, error_of, estimated
from mfqlang.ir.terms import LEVEL
from mfqlang.query.costs.estimate import Estimate
from mfqlang.query.counters.method import TaggedCustomer, customer_plan, customer_value
from mfqlang.query.counters.roster import FEWEST_SERVERS, Roster, is_plain, roster_of
from mfqlang.query.counters.roster_laws import RosterLaw, RosterWaiting
from mfqlang.query.method import SIMULATE, Declined, Facts, Method, Plan, Question
from mfqlang.query.refine.clocks import Clocks
from mfqlang.query.refine.landmarks import measure_levels
from mfqlang.query.refine.refinement import TooFine
from mfqlang.query.state.measures import state_measure
from mfqlang.query.statistics.layout import Layout
from mfqlang.query.statistics.population import Single
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.cost import Cost
from mfqlang.solve.markov.shifts import last_law, long_run

# At first so many customers may wait, and never more than the second number.
_FIRST_ROOM, _MOST_ROOM = 24, 20_000
# The room doubles while the chance that it is full is above the first, and is trusted once that is below the second.
_NEAR, _SETTLED = 1e-4, 1e-10
# Held servers with less than this chance are left out. Each later try leaves out only the second share of that.
_NEGLIGIBLE, _STRICTER = 1e-11, 1e-3
# A value has settled when a try changes it by less than this share.
_AGREEMENT = 1e-9
# Where the number of servers changes by so many, the general methods take many minutes. They need so many rungs.
_MANY_HELD, _FEWEST_RUNGS = 30, 3
# For estimates: the usual room, and the stages for which a held server lingers.
_USUAL_ROOM, _LINGERING = 150, 8
# The seconds for each state, in a measure of the state and in one of a customer; and its bytes, with the rungs below.
_STATE_SECONDS, _CUSTOMER_SECONDS, _STATE_BYTES = 2e-6, 9e-6, 4000


class ByShifts(Method):
    """Tridiagonal solves, stage by stage: see `solve/markov/shifts.py`. A customer is then followed as usual."""

    name = "shift by shift"
    scope = (
        "The state and the customers of a queue with many servers, Poisson arrivals and exponential times,"
        " on each rung of its clock."
    )
    accuracy = "About 9 digits on each rung."
    has_last_word = True
    knows = frozenset({"customer", "service"})

    def concerns(self, question: Question) -> bool:
        return roster_of(question) is not None or _is_out_of_reach(question)

    def refusal(self, question: Question) -> ModelError | None:
        if not roster_of(question):
            return question.measure.site.error(
                "so many servers that follow a clock can be solved only with Poisson arrivals that don't read the level,"
                " exponential times, and no variables",
                SIMULATE,
            )
        return TaggedCustomer().refusal(question) if question.measure.family == "customer" else None

    def facts(self, question: Question) -> Facts:
        return [("solver", self.name)]

    def cost(self, question: Question) -> Estimate:
        servers = _roster(question).shifts.servers
        taken_away = np.maximum(np.roll(servers, 1) - servers, 0).sum()
        states = _USUAL_ROOM * int(len(servers) + _LINGERING * taken_away)
        each = _CUSTOMER_SECONDS if question.measure.family == "customer" else _STATE_SECONDS
        return Estimate(Cost(_STATE_BYTES * states, each * states, f"a chain of {states:,} states"))

    def plan(self, question: Question) -> Plan:
        roster = _roster(question)
        _require_stability(question, roster)
        if question.measure.family == "customer":
            return customer_plan(question, 1, partial(_answer, question, roster))
        return Plan("1 shared", 1, partial(_answer, question, roster), lambda: None)


def _roster(question: Question) -> Roster:
    roster = roster_of(question)
    assert roster
    return roster


def _is_out_of_reach(question: Question) -> bool:
    """Whether it would take a roster's method, but is of another form. The ladder would find that out slowly."""
    model, measure, solver = question
    if not model.service or not any(
        clock.time_key in model.service.servers.reads for clock in clocks_of(model)
    ):
        return False
    if not is_plain(measure) or measure.time is not None or Clocks().refusal(question):
        return False
    try:
        rung = Clocks().rung(question, _FEWEST_RUNGS)
    except TooFine:
        return False
    if not is_ready_to_count(rung.model) or roster_of(rung):
        return False
    plain = solver.kept((counted, rung.model), lambda: counted(rung.model))
    held = plain.held.high - plain.held.low if plain.held else 0
    return held >= _MANY_HELD or (held >= FEWEST_SERVERS and plain.model.state_count > limits.STATES)


def _require_stability(question: Question, roster: Roster) -> None:
    shifts = roster.shifts
    if roster.is_ring and not shifts.patience and shifts.capacity == math.inf:
        inflow = float(np.average(shifts.arrivals, weights=1 / shifts.onward))
        load = Load(inflow, question.solver.kept((Load, roster), shifts.most_throughput), 1)
        if load.inflow >= load.outflow or load.gap < _SETTLED:
            raise unstable(question.model, load, "")


def _answer(question: Question, roster: Roster) -> float:
    """The general methods take a queue that is too long, or too slow to settle, unless many servers may be held."""
    model, measure, solver = question
    try:
        return _settled(question, roster)
    except SolveError:
        if np.ptp(roster.shifts.servers) >= _MANY_HELD:
            raise
        if measure.family == "customer":
            raise Declined from None
    return solver(solver.kept((counted, model), lambda: counted(model)).model, measure)


class _Solution:
    """The law by stage, if at most `room` customers wait. `full` is the greatest chance in a stage that so many do."""

    def __init__(self, question: Question, roster: Roster, room: int, negligible: float) -> None:
        self._roster, horizon = roster, question.measure.time
        if isinstance(horizon, Distribution):
            self._law = last_law(roster.shifts, _start(question), 1 / horizon.mean, room, negligible)
        else:
            self._law = long_run(roster.shifts, room, negligible)
        self.full = max((each.line[-1] + each.held[:, -1].sum()) / each.total for each in self._law)
        self.footprint = sum(each.line.size + each.held.size for each in self._law)

    def value(self, question: Question) -> float:
        (model, measure, solver), roster, law = question, self._roster, self._law
        event, environment = measure.event, roster.environment
        assert event is None or isinstance(event, SourceEvent)
        if measure.family == "customer":
            waiting = solver.kept((RosterWaiting, self), lambda: RosterWaiting(roster.shifts, law))
            return customer_value(question, waiting, roster.arrivals(event))
        count = max(len(each.line) + len(each.held) for each in law)
        table = np.zeros((count, environment.size))
        for stage in range(len(law)) if roster.is_ring else [len(law) - 1]:
            table[:, stage] = law[stage].by_level(count)
        levels = np.arange(min(count, model.capacity + 1.0))
        grid = environment.grid.having({LEVEL: levels[:, None]})
        rate = environment.event_rates(event, grid) if event else None
        state = RosterLaw(table[: len(levels)], roster.shifts.arrivals, model.capacity)
        population = Single(Layout(LEVEL, levels, levels, grid, True, rate), state)
        population.is_normalised, population.why_empty = event is None, "the event never happens"
        return state_measure(population, measure)


def _start(question: Question) -> int:
    assert isinstance(question.model.start_level, float)
    return int(question.model.start_level)


def _room_to_see(question: Question, roster: Roster) -> float:
    """With less room, a value of 0 may only mean that the levels which the measure names are out of reach."""
    model, measure, _ = question
    if measure.family == "customer":
        return 0.0
    named = measure_levels(model, measure, roster.environment.grid)
    named += [model.capacity] if measure.kind == "loss_ratio" and model.capacity < math.inf else []
    return max(named, default=0.0) - int(roster.shifts.servers.min())


def _settled(question: Question, roster: Roster) -> float:
    """Makes more room, and leaves out less, until the value stays."""
    needed, horizon = _room_to_see(question, roster), question.measure.time
    room = _FIRST_ROOM + (0 if roster.is_ring else _start(question))
    negligible, before = _NEGLIGIBLE, math.nan
    while room <= _MOST_ROOM and negligible:
        key = (roster, horizon.mean if isinstance(horizon, Distribution) else None, room, negligible)
        solution = question.solver.kept(key, partial(_Solution, question, roster, room, negligible))
        if solution.full <= _SETTLED and (room > needed or not solution.full):
            value = solution.value(question)
            change = 0.0 if value == before else abs(value - before)
            if change <= _AGREEMENT * abs(value) + bound_of(value) + bound_of(before):
                return estimated(value, error_of(value) + change)
            before, negligible = value, negligible * _STRICTER
        room += room // 4 if solution.full <= _NEAR else room
    raise SolveError("too many customers wait")
