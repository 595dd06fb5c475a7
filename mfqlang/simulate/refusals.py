"""What a simulation refuses by its form alone. The solver's hints ask here first, so this does not load the engine."""

from __future__ import annotations

import math
from weakref import WeakSet

import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure, Passage, instead_of_delay
from mfqlang.ir.model import Model, SourceEvent
from mfqlang.ir.terms import Term
from mfqlang.simulate.goals import goals_of, with_flows
from mfqlang.simulate.network.focus import capacities, focus_of, focused
from mfqlang.simulate.network.gauges import Gauges
from mfqlang.simulate.network.holding import Holding
from mfqlang.simulate.schedule import cycle_of, endless_lap, lap_of

_MOST_THRESHOLDS = 2_000


def has_variance(model: Model) -> bool:
    return any(node.op != "constant" or node.data for node in terms.walk([model.variance]) if not node.args)


# The networks whose own terms have passed.
_PASSED: WeakSet[Model] = WeakSet()


def _refuse_in_a_network(model: Model, measure: Measure) -> None:
    if measure.family == "customer":
        raise measure.site.error(
            "a simulation follows jobs only in a buffer that reads no other", "ask about this buffer's level"
        )
    goals = [with_flows(model, condition) for condition in goals_of(measure).conditions]
    if goals or model not in _PASSED:
        Holding(model, Gauges(model, goals))
        _PASSED.add(model)


def _refuse_restless_thresholds(model: Model, measure: Measure) -> None:
    """Python works out the thresholds anew for each value of what the level is compared with."""
    levels, traces = capacities(model).keys(), {part.rate_key: trace for part, trace in model.traces}
    nodes = terms.walk([*model.terms(), *goals_of(measure).conditions])
    compared = [n for n in nodes if n.op == "compare" and any(arg.smooth & levels for arg in n.args)]
    for node in terms.walk(compared, lambda node: bool(node.reads & levels)):
        for arg in (arg for arg in node.args if len(arg.reads) == 1 and arg.reads <= traces.keys()):
            values = Grid({key: traces[key].values[None] for key in arg.reads})(arg)
            if (count := len(np.unique(values))) > _MOST_THRESHOLDS:
                raise node.site.error(
                    f"this compares the level with {count:,} different values of a trace,"
                    f" past the limit of {_MOST_THRESHOLDS:,}",
                    "round the values here, as in `round(feed.rate * 10) / 10`",
                )


def _is_long_run(measure: Measure) -> bool:
    return measure.time is None and not measure.goals and not measure.family.startswith("time_to")


def is_replayed(model: Model, measure: Measure) -> bool:
    """Whether the model has traces, and neither it nor the measure has anything random. The answer is then exact."""
    if not model.traces or not all(map(cycle_of, model.parts)) or has_variance(model) or model.start_given:
        return False
    starts = [buffer.start_level for buffer in model.buffers] or [model.start_level]
    is_random = (
        any(isinstance(each.trigger, Term) for each in model.handlers)
        or any(each.jump and each.jump.size.kind == "distribution" for each in model.handlers)
        or not all(isinstance(start, float) for start in starts)
        or not isinstance(measure.time, float | Passage | None)
        or any(node.op == "race" for node in terms.walk(measure.terms))
    )
    if is_random or model.service or (measure.time == math.inf and not measure.argument):
        return False
    if not _is_long_run(measure):
        return measure.kind != "frequency"
    # The search for the state that repeats looks at neither layers of colors nor jobs.
    lap = lap_of(model)
    return bool(lap and lap.is_whole) and not model.colors and measure.family != "customer"


def refuse_by_form(model: Model, measure: Measure) -> None:
    for time in (model.service.law, model.service.patience) if model.service else ():
        if time.op != "constant":
            raise time.site.error(
                "a simulation takes only `service` and `patience` times that don't depend on the state",
                "let `servers` depend on the state, or write each departure as a `jump down`",
            )
    if _is_long_run(measure) and model.traces and lap_of(model) is None:
        raise endless_lap(model)
    if model.traces and not model.is_discrete:
        _refuse_restless_thresholds(model, measure)
    site, jumps = measure.site, [handler.jump for handler in model.handlers if handler.jump]
    has_jumps = any(jump.buffer == measure.buffer for jump in jumps)
    if model.buffers:
        _refuse_in_a_network(model, measure)
        model = focused(model, focus_of(model, measure))
    if measure.family == "delay" and (model.colors or has_jumps):
        raise site.error("`delay` is for flows without colors or jumps", instead_of_delay(model))
    at_capacity = {"busy.overflows", "busy.lost", "busy.full_time"}
    if model.capacity == math.inf and at_capacity & {quantity.name for quantity in measure.quantities}:
        raise site.error("a queue without a `capacity` is never full")
    is_a_rate = (
        measure.time is not None and not measure.subject and not isinstance(measure.event, SourceEvent)
    )
    event = measure.event if measure.time is not None else None
    is_timed = isinstance(event, SourceEvent) and any(
        event.matches(part, timer.events) for part in model.parts for timer in part.chain.timers
    )
    if is_timed or (is_a_rate and (measure.event or has_jumps or has_variance(model))):
        raise site.error("a simulation can't see this rate at a single moment", "ask for it in the long run")


def can_simulate(model: Model, measure: Measure) -> bool:
    try:
        refuse_by_form(model, measure)
    except ModelError:
        return False
    rates = [moves.rate for part in model.parts for moves in part.chain.moves if isinstance(moves.rate, Term)]
    read_each_other = any(
        name.startswith(("source ", "clock ", "trace ")) for rate in rates for name in rate.reads
    )
    return not (model.colors and has_variance(model)) and not (model.start_given and read_each_other)
