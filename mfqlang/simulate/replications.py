"""Runs from the start, each to a horizon or to a first passage."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.measure import Horizon, Quantity
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import Array, is_close
from mfqlang.simulate.actions import Watcher
from mfqlang.simulate.budget import Budget, Meter
from mfqlang.simulate.clocks import Clocks
from mfqlang.simulate.draws import draw
from mfqlang.simulate.lanes import ALL
from mfqlang.simulate.long_run import Needs
from mfqlang.simulate.paths import Paths
from mfqlang.simulate.samples import LANE, WEIGHT, Samples, Store, state_columns

INTENSITIES, SPILL, IS_CUT_SHORT = "intensities", "spill", "is cut short"
_MOST_RUNS = 1_000_000
_LONGEST_OVERRUN = 10
Warn = Callable[[Diagnostic], None]


def _batch_size(budget: Budget, done: int, meter: Meter) -> int:
    """A small first batch shows what a run costs."""
    if not done:
        return 256
    return int(min(16384, _MOST_RUNS - done, done * (1 - meter.spent) / max(meter.spent, 1e-9)))


def states_at(
    model: Model, horizon: Horizon, needs: Needs, budget: Budget, random: Generator, warn: Warn
) -> tuple[Samples, Clocks]:
    store, meter, done = Store(random), Meter(budget), 0
    while (count := _batch_size(budget, done, meter)) >= 64:
        paths, left = Paths(model, count, (), Watcher(), random, warn), draw(horizon, count, random)
        while left.any():
            step = paths.advance(left)
            paths.finish(step)
            left = np.where(step.time >= left, 0, left - step.time)
            meter.events += count
            if meter.spent > _LONGEST_OVERRUN and meter.events > 1e6:
                raise model.site.error(
                    "the simulation can't reach this time within its budget",
                    "raise `--seconds` or `--events`",
                )
        motion, view = paths.mover.motion(paths.lanes)
        level = paths.lanes.level
        columns = state_columns(paths.lanes, ALL, level, motion.flow, needs.amounts)
        columns[INTENSITIES] = paths.clocks.intensities(paths.lanes, paths.clocks.rates(paths.lanes, view))
        columns[SPILL] = np.maximum(motion.flow.drift, 0) * ((level == model.capacity) & (motion.speed == 0))
        store.add(columns | {LANE: columns[LANE] + done, WEIGHT: np.ones(count)})
        done, meter.events = done + count, meter.events + count
    return store.samples(done), paths.clocks


class _Passage(Watcher):
    def __init__(self, level: float, count: int) -> None:
        self._level, self.has_arrived = level, np.zeros(count, bool)

    def arrived(self, chosen: Array, level: float, is_endless: bool = False) -> None:
        self.has_arrived[chosen] |= is_close(level, self._level)


def passage_times(model: Model, quantity: Quantity, budget: Budget, random: Generator, warn: Warn) -> Samples:
    """A run that has not arrived is cut short; or, if arrivals have long died out, it is taken never to arrive."""
    goal = quantity.argument or 0.0
    if model.is_discrete and isinstance(model.start_level, float) and not is_close(goal, round(goal)):
        goal = float(np.ceil(goal) if goal > model.start_level else np.floor(goal))
    store, meter, done = Store(random), Meter(budget), 0
    while (count := _batch_size(budget, done, meter)) >= 64:
        watcher, time = _Passage(goal, count), np.zeros(count)
        paths = Paths(model, count, [goal], watcher, random, warn)
        watcher.has_arrived |= is_close(paths.lanes.level, goal)
        steps = last_arrival = 0
        while (waiting := ~watcher.has_arrived).any():
            has_died_out = steps > 200 + 10 * last_arrival and last_arrival > 0
            if has_died_out or (meter.spent > 1.5 and steps > 200):
                break
            step = paths.advance()
            time += step.time * waiting
            paths.finish(step)
            steps, meter.events = steps + 1, meter.events + count
            last_arrival = steps if (watcher.has_arrived & waiting).any() else last_arrival
        is_never = waiting & (steps > 200 + 3 * last_arrival) & (last_arrival > 0)
        columns = {quantity.key: np.where(is_never, np.inf, time), IS_CUT_SHORT: waiting & ~is_never}
        store.add(columns | {LANE: np.arange(count) + done, WEIGHT: np.ones(count)})
        done, meter.events = done + count, meter.events + count
    return store.samples(done)
