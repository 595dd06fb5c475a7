"""What a measure will take, and the parts from which `level_costs` and `color_costs` add that up."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.ir.distributions import Concentrated, Distribution
from mfqlang.ir.measure import Horizon, Measure
from mfqlang.ir.terms import Term, walk
from mfqlang.query.inversion.durations import races_in
from mfqlang.query.inversion.solves import optional_bytes
from mfqlang.query.inversion.transforms import horizon_rule
from mfqlang.solve.cost import DOUBLE, Cost, Work, dense_work
from mfqlang.solve.markov.digraph import Graph

# The fewest rates for a fixed time, and the octaves of time that a quantile tries.
RATES, _OCTAVES = 57, 5
# Compiling takes this much for each rate in each zone.
_RATE_BYTES, _RATE_SECONDS = 50, 1e-7
# Past this, the memory of the long run is counted too, so that a refusal does not wait for the blocks.
_SLOW_COMPILE_SECONDS = 0.5
# The fewest dense matrices that a long run holds: with colors, and otherwise for each slice.
_COLORED_MATRICES, _SLICE_MATRICES = 9, 5


class Estimate(NamedTuple):
    """`cost` is for the measure alone. Of its bytes, `optional` are used only if there is room, and `long_run` stay in use.

    `checks` is the time to decide whether there is a long run. `each_rate` is the memory of one solve at a rate.
    """

    cost: Cost
    optional: float = 0.0
    long_run: float = 0.0
    checks: float = 0.0
    each_rate: float = 0.0

    @property
    def needed(self) -> float:
        return self.cost.bytes - self.optional


def counted(count: float, noun: str) -> str:
    whole = round(count)
    return f"1 {noun}" if whole == 1 else f"{whole:,} {noun}s"


def compile_cost(environment: Environment) -> Cost:
    """The least that any measure needs, known before the blocks are built."""
    model, size = environment.model, environment.size
    zones = 2 * max(model.slices, 1)
    rates = zones * (sum(len(found.origin) for found in environment.transitions) + 4 * size)
    memory, seconds = _RATE_BYTES * rates, _RATE_SECONDS * rates
    if model.colors:
        seconds += dense_work(size, 0, 0, 5).seconds
    if seconds > _SLOW_COMPILE_SECONDS and _all_states_recur(environment):
        matrices = _COLORED_MATRICES if model.colors else _SLICE_MATRICES * model.slices
        memory += matrices * DOUBLE * size**2
    cause = counted(size, "state")
    if model.slices > 1:
        cause += f" in each of {counted(model.slices, 'slice')}"
    return Cost(memory, seconds, cause)


def _all_states_recur(environment: Environment) -> bool:
    """By the constant rates alone."""
    edges = [(t.origin[t.factor > 0], t.target[t.factor > 0]) for t in environment.transitions if not t.term]
    if not edges:
        return False
    origin, target = map(np.concatenate, zip(*edges, strict=True))
    graph = Graph(origin, target, environment.size)
    return all(graph.reachable(np.zeros(1, int), backward).all() for backward in (False, True))


def moment_order(measure: Measure, variable: str) -> int:
    """The highest moment of the variable that the measure asks for."""
    if measure.subject is None or measure.kind not in ("mean", "variance") or races_in(measure):
        return 0
    known: dict[Term, int] = {}

    def degree(term: Term) -> int:
        if variable not in term.smooth or variable in term.curved:
            return 0
        if term not in known:
            parts = [degree(arg) for arg in term.args] or [1]
            if term.op == "^" and term.args[1].op == "constant":
                known[term] = parts[0] * int(term.args[1].data)
            else:
                known[term] = sum(parts) if term.op == "*" else max(parts)
        return known[term]

    return degree(measure.subject) * (2 if measure.kind == "variance" else 1)


def rate_count(horizon: Horizon) -> int:
    if isinstance(horizon, float):
        return RATES if horizon else 1
    return horizon_rule(horizon).solves


def duration_rates(measure: Measure, variable: str) -> int:
    """The number of rates at which the transform of a time is needed."""
    bounds = [
        arg.data
        for node in walk(measure.terms)
        if node.op in ("compare", "race") and variable in node.reads
        for arg in node.args
        if arg.op == "constant"
    ]
    if races_in(measure):
        return sum(rate_count(bound) for bound in bounds if isinstance(bound, Distribution | Concentrated))
    if measure.kind == "quantile":
        return RATES * _OCTAVES
    is_inverted = measure.kind == "density" or any(bound not in (0, math.inf) for bound in bounds)
    if is_inverted:
        return RATES
    return 1 if any(variable in term.curved for term in measure.terms) else 0


def once(work: Work, cause: str, times: float = 1) -> Estimate:
    return Estimate(Cost(work.peak, times * work.seconds, cause))


def at_rates(work: Work, cause: str, count: int, keeps_laws: bool) -> Estimate:
    """A law is still in use while the next is found. A lone rate is real."""
    if count <= 1:
        return once(work, cause, count)
    work = work.in_complex_numbers()
    kept = work.held if keeps_laws else 0.0
    optional, batch = optional_bytes(work.peak, kept, work.phases, count)
    seconds = count * (work.arithmetic + work.overhead / math.sqrt(batch))
    cost = Cost(work.peak + kept + optional, seconds, cause + ", in complex numbers")
    return Estimate(cost, optional, each_rate=work.peak)


def in_turn(first: Estimate, second: Estimate) -> Estimate:
    """One after the other, with the first one's long run still held."""
    later = second._replace(cost=second.cost._replace(bytes=second.cost.bytes + first.long_run))
    larger = max(first, later, key=lambda found: found.needed)
    peak = max(first.cost.bytes, later.cost.bytes)
    return Estimate(
        Cost(peak, first.cost.seconds + second.cost.seconds, larger.cost.cause),
        peak - larger.needed,
        first.long_run,
        first.checks,
        max(first.each_rate, second.each_rate),
    )


def phases_text(states: int, jump_phases: int, tags: float) -> str:
    text = counted(states, "state")
    if jump_phases > 0:
        text += f" and {counted(jump_phases, 'jump phase')}"
    if tags > 1:
        text += f" with {counted(tags, 'tag')} each"
    return text
