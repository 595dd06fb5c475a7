"""Follows each lane's busy and idle periods, and marked units of its fluid."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from mfqlang.ir.measure import Quantity
from mfqlang.ir.scalars import Array
from mfqlang.simulate.paths import Step
from mfqlang.simulate.samples import LANE, WEIGHT, Columns

Emit = Callable[[str, Columns], None]
_TOTALS = ("duration", "peak", "peaks", "valley", "overflows", "lost", "full_time")


class Periods:
    def __init__(self, level: Array, capacity: float, spells: Collection[Quantity], emit: Emit) -> None:
        self._capacity, self._spells, self._emit = capacity, spells, emit
        self._is_busy, self._is_whole = level > 0, np.zeros(len(level), bool)
        self._idle, self._way, self._is_full = (
            np.zeros(len(level)),
            np.zeros(len(level)),
            np.zeros(len(level), bool),
        )
        self.age = np.zeros(len(level))
        self.totals = {name: np.zeros(len(level)) for name in _TOTALS}
        self._of_spell = {spell: np.zeros(len(level)) for spell in spells}

    def moved(
        self, chosen: Array, before: Array, after: Array, highest: Array, time: Array, lost: Array
    ) -> None:
        totals = self.totals
        if (starting := chosen[~self._is_busy[chosen] & (highest > 0)]).size:
            whole = starting[self._is_whole[starting]]
            self._emit(
                "idle",
                {LANE: whole, WEIGHT: np.ones(len(whole)), Quantity("idle.duration").key: self._idle[whole]},
            )
            for values in (*totals.values(), *self._of_spell.values(), self._way):
                values[starting] = 0
            totals["valley"][starting] = np.inf
            self._is_busy[starting] = self._is_whole[starting] = True
        self._idle[chosen] += time
        totals["duration"][chosen] += time
        totals["peak"][chosen] = np.maximum(totals["peak"][chosen], highest)
        way, last = np.sign(after - before), self._way[chosen]
        totals["peaks"][chosen] += (way < 0) & (last > 0)
        totals["valley"][chosen] = np.minimum(
            totals["valley"][chosen], np.where((way > 0) & (last < 0), before, np.inf)
        )
        self._way[chosen] = np.where(way == 0, last, way)
        is_full = after == self._capacity
        totals["overflows"][chosen] += is_full & ~self._is_full[chosen]
        self._is_full[chosen] = is_full
        gains = {"lost": lost, "full_time": time * (is_full & (before == after))}
        for name, gain in gains.items():
            totals[name][chosen] += gain
        for spell, values in self._of_spell.items():
            values[chosen] += gains[spell.name.removeprefix("busy.")] * (
                totals["overflows"][chosen] == spell.argument
            )

    def rest(self, level: Array) -> None:
        """Time is about to pass at these levels."""
        ending = np.flatnonzero(self._is_busy & (level == 0))
        whole = ending[self._is_whole[ending]]
        self.age += 1
        self.age[ending] = 0
        columns = {
            Quantity(f"busy.{name}").key: np.nan_to_num(values[whole], posinf=0)
            for name, values in self.totals.items()
        }
        columns |= {spell.key: values[whole] for spell, values in self._of_spell.items()}
        self._emit("busy", columns | {LANE: whole, WEIGHT: np.ones(len(whole))})
        self._is_busy[ending], self._is_whole[ending], self._idle[ending] = False, True, 0


class Delays:
    """A marked unit waits until the fluid that it found has flowed out."""

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._lane, self._waiting = np.zeros(0, int), np.zeros((3, 0))

    def __len__(self) -> int:
        return len(self._lane)

    def flow(self, step: Step, marks: Array | None) -> None:
        """`marks` gives the place in the step, from 0 to 1, at which each lane marks a unit."""
        outflow = step.motion.flow.outflow
        time = step.time[self._lane]
        if marks is not None:
            admitted = step.motion.flow.inflow * step.time - step.lost
            new = np.flatnonzero(admitted > 0)
            found = (step.before + (step.after - step.before) * marks)[new]
            self._lane, time = (
                np.concatenate([self._lane, new]),
                np.concatenate([time, (step.time * (1 - marks))[new]]),
            )
            self._waiting = np.hstack([self._waiting, [found, np.zeros(len(new)), admitted[new]]])
        ahead, waited, weight = self._waiting
        rate = outflow[self._lane]
        is_out = ahead <= rate * time * (1 + 1e-9)
        delay = waited + np.where(ahead > 0, ahead / rate, 0)
        self._emit(
            "delay", {LANE: self._lane[is_out], WEIGHT: weight[is_out], Quantity("delay").key: delay[is_out]}
        )
        self._lane, self._waiting = (
            self._lane[~is_out],
            np.array([ahead - rate * time, waited + time, weight])[:, ~is_out],
        )
