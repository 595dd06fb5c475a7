"""When the traces, and the other sources that keep fixed times, all begin again together. That time is a *lap*."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mfqlang import limits
from mfqlang.diagnostics import ModelError
from mfqlang.ir.model import Model, Part
from mfqlang.ir.scalars import CANCELLATION, show
from mfqlang.ir.terms import Term
from mfqlang.simulate.continuum import piece_key

# Two times have a common multiple if their ratio is, but for rounding, a fraction with at most this denominator.
_FINEST = 10**7


class Cycle(NamedTuple):
    """After the time `lead`, a source goes through steps of these `lengths` `repeats` times in each of its periods."""

    lengths: tuple[float, ...]
    repeats: int = 1
    lead: float = 0.0


class Lap(NamedTuple):
    """It lasts `ticks` of `tick`, and has at most `steps` steps. Each trace's step is some ticks, by its part's number.

    It `is_whole` if every source that keeps fixed times begins again with it, once the time `lead` has passed.
    """

    tick: float
    ticks: int
    ticks_a_step: dict[int, int]
    steps: int
    lead: float
    is_whole: bool

    @property
    def length(self) -> float:
        return self.tick * self.ticks


def cycle_of(part: Part) -> Cycle | None:
    """None if the source is random, or if its moves have rates."""
    chain = part.chain
    if chain.trace:
        return Cycle((chain.trace.step,), len(chain.trace.values))
    has_rates = any(isinstance(moves.rate, Term) or moves.rate.any() for moves in chain.moves)
    timers = {timer.origin: timer for timer in chain.timers}
    if has_rates or chain.initial.max() < 1:
        return None
    state, lengths, places = int(chain.initial.argmax()), list[float](), dict[int, int]()
    while state in timers and state not in places:
        if not isinstance(length := timers[state].law, float):
            return None
        places[state], state = len(lengths), timers[state].target
        lengths.append(length)
    first = places.get(state, len(lengths))
    return Cycle(tuple(lengths[first:]), 1, sum(lengths[:first]))


def _common(cycles: dict[int, Cycle], unit: float, is_whole: bool) -> Lap | None:
    ratios: dict[float, Fraction] = {}
    for length in {length for cycle in cycles.values() for length in cycle.lengths}:
        exact = Fraction(length) / Fraction(unit)
        ratios[length] = exact.limit_denominator(_FINEST)
        if abs(ratios[length] - exact) > Fraction(CANCELLATION) * exact:
            return None
    parts = math.lcm(*(ratio.denominator for ratio in ratios.values()))
    rounds = {
        number: int(parts * sum(ratios[length] for length in cycle.lengths))
        for number, cycle in cycles.items()
        if cycle.lengths
    }
    ticks = math.lcm(*(each * cycles[number].repeats for number, each in rounds.items()))
    # Traces with the same step change together.
    steps = sum(
        ticks // each * size for each, size in {(r, len(cycles[n].lengths)) for n, r in rounds.items()}
    )
    if steps > limits.LAP_STEPS or ticks > np.iinfo(np.int64).max:
        return None
    return Lap(unit / parts, ticks, rounds, steps, max(cycle.lead for cycle in cycles.values()), is_whole)


def lap_of(model: Model) -> Lap | None:
    """Of all the sources that keep fixed times, or else of the traces alone. None if even that is too long."""
    if not (traces := model.traces):
        return None
    cycles = {part.number: cycle for part in model.parts if (cycle := cycle_of(part))}
    of_traces = {part.number: cycles[part.number] for part, _ in traces}
    unit = min(trace.step for _, trace in traces)
    return _common(cycles, unit, True) or _common(of_traces, unit, False)


def endless_lap(model: Model) -> ModelError:
    parts = [
        f"`{part.source}` has {len(trace.values):,} steps of {show(trace.step)}"
        for part, trace in model.traces
    ]
    return model.traces[-1][0].site.error(
        f"the traces don't begin again together within {limits.LAP_STEPS:,} steps, so a simulation"
        f" can't show their long run: {', '.join(parts)}",
        "cut them to the same length of time, with steps in a simple ratio, or ask `at time T`",
    )


def playing(part: Part, lap: Lap | None, leaves: dict[str, int]) -> dict[str, Any]:
    """The fields that a trace adds to its timer. Its pieces are those of a whole lap."""
    if not (trace := part.chain.trace):
        return {}
    return {
        "step": trace.step,
        "values": trace.values,
        "value_count": len(trace.values),
        "piece_count": lap.ticks // lap.ticks_a_step[part.number] if lap else len(trace.values),
        "rate": leaves[part.rate_key],
        "time": leaves[piece_key(part.rate_key)],
    }
