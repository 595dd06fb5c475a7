"""The long run of a fluid queue whose flows read nothing but traces.

Each step takes the level x to min(max(x + change, 0), capacity), and so does a whole lap, with other bounds (Lindley,
1952). If the changes add up to less than 0, the level that repeats is where one lap from 0 ends, and if to more, where
one from the capacity does. So two laps give the long run, however large the buffer and however slow its drift.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numba
import numpy as np

from mfqlang.diagnostics import Unstable
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import CANCELLATION, ROUNDING, Array, show
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.simulate.replay.course import Course
from mfqlang.simulate.samples import REACHED, values_of
from mfqlang.simulate.schedule import Lap


def is_plain(model: Model) -> bool:
    is_fluid = not (model.buffers or model.is_discrete or model.colors)
    has_only_traces = len(model.traces) == len(model.parts) and not (model.variables or model.handlers)
    return (
        is_fluid
        and has_only_traces
        and not model.checks
        and LEVEL not in model.inflow.reads | model.outflow.reads
    )


def _play(
    inflows: Array,
    outflows: Array,
    lengths: Array,
    capacity: float,
    level: float,
    rest: float,
    pieces: Array,
    steps: Array,
) -> tuple[int, float, float, float]:
    """Fills in each piece's time, first level and last level, and its step.

    Gives their number, the fluid lost, and the last level. A level is kept as two numbers, the second for what
    rounding took from the first.
    """
    count, lost, slack = 0, 0.0, 0.0
    for step in range(len(lengths)):
        length, drift, before = lengths[step], inflows[step] - outflows[step], level + rest
        change = drift * length if abs(drift) > ROUNDING * abs(inflows[step]) else 0.0
        bound = capacity if change > 0 else 0.0
        room, moving = abs(bound - level - rest), length
        # A level that misses an end only by the rounding of the data is on it.
        slack += CANCELLATION / 4 * (abs(inflows[step]) + abs(outflows[step])) * length
        if change == 0 or abs(change) < room - slack:
            moved = level + change
            rest += level - (moved - (moved - level)) + (change - (moved - level))
            level = moved
        else:
            if room == 0 or abs(change) > room + slack:
                moving, lost = room / abs(drift), lost + max(change - room, 0.0)
            level, rest, slack = bound, 0.0, 0.0
        for time, first in ((moving, before), (length - moving, bound)):
            if time > 0:
                pieces[0, count], pieces[1, count], pieces[2, count] = time, first, level + rest
                steps[count] = step
                count += 1
    return count, lost, level, rest


@cache
def _compiled() -> Callable[..., tuple[int, float, float, float]]:
    play: Callable[..., tuple[int, float, float, float]]
    try:
        play = numba.njit(nogil=True, cache=True)(_play)
    except (RuntimeError, OSError):  # no folder for the cache can be written
        play = numba.njit(nogil=True)(_play)
    return play


def _steps_of(model: Model, lap: Lap) -> tuple[Array, dict[str, Array]]:
    """The length of each step of the lap, and the traces' rates in it."""
    sizes = set(lap.ticks_a_step.values())
    if len(sizes) == 1:
        count = lap.ticks // sizes.pop()
        rates = {
            part.rate_key: np.tile(trace.values, count // len(trace.values)) for part, trace in model.traces
        }
        return np.full(count, model.traces[0][1].step), rates
    starts = np.sort(np.concatenate([np.arange(0, lap.ticks, size) for size in sizes]), kind="stable")
    starts = starts[np.diff(starts, prepend=-1) > 0]
    return lap.tick * np.diff(starts, append=lap.ticks), {
        part.rate_key: trace.values[starts // lap.ticks_a_step[part.number] % len(trace.values)]
        for part, trace in model.traces
    }


def _flow(term: Term, name: str, grid: Grid, count: int) -> Array:
    values = np.array(values_of(term, grid, count))
    if not (is_finite := np.isfinite(values)).all():
        raise term.site.error(f"the {name} must be finite, not {show(values[is_finite.argmin()])}{REACHED}")
    return values


class PlainCycle:
    """The lap that repeats. `totals` are its time, the fluid offered and the fluid lost."""

    def __init__(self, model: Model, lap: Lap) -> None:
        lengths, rates = _steps_of(model, lap)
        grid = Grid({key: values[None] for key, values in rates.items()})
        inflows = _flow(model.inflow, "inflow", grid, len(lengths))
        outflows = _flow(model.outflow, "outflow", grid, len(lengths))
        self._by_step = rates | {"inflow": inflows, "outflow": outflows}
        self.negative_flows = [name for name in ("inflow", "outflow") if self._by_step[name].min() < 0]
        offered, taken = float((inflows * lengths).sum()), float((outflows * lengths).sum())
        volume = float(np.abs(inflows) @ lengths + np.abs(outflows) @ lengths)
        start = model.start_level
        if abs(offered - taken) > CANCELLATION * volume:
            start = model.capacity if offered > taken else 0.0
        assert isinstance(start, float)
        if start == math.inf:
            message = (
                f"`{model.name}` is unstable: its mean inflow, {offered / lap.length:.8g},"
                f" is above its mean outflow, {taken / lap.length:.8g}"
            )
            raise Unstable(model.site.error(message, "lower the load, or give it a `capacity`").diagnostic)
        pieces, steps, level = (
            np.empty((3, 2 * len(lengths))),
            np.empty(2 * len(lengths), np.int64),
            [start, 0.0],
        )
        for _ in range(2):
            count, lost, *level = _compiled()(
                inflows, outflows, lengths, model.capacity, level[0], level[1], pieces, steps
            )
        self._pieces, self._steps, self.size = pieces[:, :count], steps[:count], count
        self.totals = lap.length, offered, lost

    def _column(self, name: str) -> Array:
        if name == LEVEL:
            return self._pieces[1:]
        if name != "drift":
            return np.asarray(self._by_step[name][self._steps])
        inflow = self._column("inflow")
        drift = inflow - self._column("outflow")
        return np.where(np.abs(drift) > ROUNDING * np.abs(inflow), drift, 0.0)

    def course(self, names: list[str]) -> Course:
        return Course(self._pieces[0], {name: self._column(name) for name in names})
