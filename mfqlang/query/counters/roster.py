"""A call centre on a rung of its clock: Poisson arrivals, exponential times, and servers that follow the stage."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfqlang.compile.environment import Environment, Transitions
from mfqlang.ir import terms
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Handler, LevelEvent, Model, SourceEvent
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.method import Question
from mfqlang.solve.markov.shifts import Shifts

# With fewer servers the general methods are quick enough, and cope better with a queue that settles slowly.
FEWEST_SERVERS, _MOST_SERVERS = 8, 10_000
_KINDS = ("prob", "mean", "variance", "quantile", "density", "frequency", "throughput", "loss_ratio")
_FLOWS = {"inflow", "outflow", "drift"}


@dataclass(frozen=True, eq=False)
class Roster:
    """The environment's states are the stages. `streams` has the rates at which each source's moves bring customers."""

    environment: Environment
    shifts: Shifts
    streams: list[tuple[Transitions, Array]]
    is_ring: bool

    def arrivals(self, event: SourceEvent | None) -> Array:
        if event is None:
            return self.shifts.arrivals
        chosen = [rates for moves, rates in self.streams if event.matches(moves.part, moves.events)]
        return sum(chosen, np.zeros(self.environment.size))


def roster_of(question: Question) -> Roster | None:
    """None if the model or the measure is of any other form, or has a fault, which the general methods report."""
    model, measure, solver = question
    if not (model.service and any(part.chain.staging for part in model.parts) and is_plain(measure)):
        return None
    roster = solver.kept((Roster, model), lambda: _roster(model))
    is_at_its_end = isinstance(measure.time, Distribution) and measure.family == "state"
    return roster if roster and (measure.time is None if roster.is_ring else is_at_its_end) else None


def is_plain(measure: Measure) -> bool:
    """Whether it reads only the level, the clock and the sources' events, or only a customer."""
    if measure.family not in ("state", "customer") or measure.kind not in _KINDS or measure.goals:
        return False
    if isinstance(measure.event, LevelEvent) or (measure.kind == "density" and measure.family == "state"):
        return False
    return not any(
        node.op == "flow" or (node.op == "leaf" and node.data in _FLOWS) for node in terms.walk(measure.terms)
    )


def _rate_of(time: Term) -> float | None:
    law: Any = time.data if time.op == "constant" else None
    if isinstance(law, Distribution):
        return float(law.exits[0]) if len(law.A) == 1 else None
    return 0.0 if law == math.inf else None


def _brings_one(handler: Handler) -> bool:
    jump = handler.jump
    if jump is None or handler.assignments or isinstance(handler.trigger, LevelEvent):
        return False
    return jump.size.op == "constant" and jump.size.data == 1


def _has_the_form(model: Model) -> bool:
    assert model.service
    used = [*model.terms(), model.service.servers, *(check.condition for check in model.checks)]
    return (
        not (model.colors or model.variables or model.buffers or model.start_given is not None)
        and isinstance(model.start_level, float)
        and all(part.chain.staging or len(part.chain.states) == 1 for part in model.parts)
        and not any(part.chain.timers for part in model.parts)
        and all(map(_brings_one, model.handlers))
        and not any(LEVEL in term.reads for term in used)
    )


def _roster(model: Model) -> Roster | None:
    assert model.service
    service, patience = _rate_of(model.service.law), _rate_of(model.service.patience)
    if not service or patience is None or not _has_the_form(model):
        return None
    (chain,) = (part.chain for part in model.parts if part.chain.staging)
    environment = Environment(model, len(chain.states))
    size = environment.size

    def by_stage(term: Term) -> Array:
        return np.array(np.broadcast_to(environment.grid(term), (1, size))[0], float)

    onward, streams, checked = np.zeros(size), [], []
    for moves in environment.transitions:
        rates = np.bincount(moves.origin, moves.factor, size) * (by_stage(moves.term) if moves.term else 1)
        conditions = [
            by_stage(handler.condition)
            for handler in model.handlers
            if isinstance(handler.trigger, SourceEvent) and handler.trigger.matches(moves.part, moves.events)
        ]
        checked += [rates, *conditions]
        if moves.part.chain.staging and conditions:
            return None
        if moves.part.chain.staging:
            onward += rates
        elif conditions:
            streams.append((moves, rates * np.max(conditions, axis=0)))
    timed = [
        np.where(holds == 1, by_stage(handler.trigger), holds)
        for handler in model.handlers
        if isinstance(handler.trigger, Term) and (holds := by_stage(handler.condition)) is not None
    ]
    servers = np.minimum(by_stage(model.service.servers), model.capacity)
    is_valid = all(((values >= 0) & (values < math.inf)).all() for values in (*checked, *timed, servers))
    if not is_valid or any((by_stage(check.condition) != 1).any() for check in model.checks):
        return None
    if (servers != np.rint(servers)).any() or not FEWEST_SERVERS <= servers.max() <= _MOST_SERVERS:
        return None
    arrivals = sum([*timed, *(rates for _, rates in streams)], np.zeros(size))
    # A line ends in a stage that is never left, and never read.
    used = slice(None if chain.staging == "ring" else -1)
    shifts = Shifts(
        onward[used], arrivals[used], servers[used].astype(int), service, patience, model.capacity
    )
    return Roster(environment, shifts, streams, chain.staging == "ring")
