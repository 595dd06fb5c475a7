"""The long run: independent paths, each observed after a warm-up."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.measure import Measure, Quantity
from mfqlang.ir.model import Event, LevelEvent, Model, SourceEvent
from mfqlang.ir.scalars import Array, is_close
from mfqlang.progress import tracked
from mfqlang.simulate.actions import Watcher
from mfqlang.simulate.budget import Budget, Meter
from mfqlang.simulate.lanes import ALL
from mfqlang.simulate.memory import memory, snapshot
from mfqlang.simulate.paths import Paths, Step
from mfqlang.simulate.samples import IS_LATE, LANE, WEIGHT, Columns, Samples, Store, state_columns
from mfqlang.simulate.trackers import Delays, Periods

_WARM_UP = 0.2
_FEWEST_STEPS = 200


@dataclass
class Needs:
    """What must be recorded besides the state."""

    events: set[Event] = field(default_factory=set)
    quantities: set[Quantity] = field(default_factory=set)

    def add(self, measure: Measure) -> bool:
        """Whether this asked for more."""
        before = len(self.events) + len(self.quantities)
        self.events |= {measure.event} if measure.event else set()
        self.quantities |= set(measure.quantities)
        return len(self.events) + len(self.quantities) > before

    @property
    def amounts(self) -> list[Quantity]:
        return sorted(quantity for quantity in self.quantities if quantity.name == "amount")


class LongRun(Watcher):
    """`flows` holds each lane's time, offered fluid and lost fluid, for the early and the late half of the run.

    `endless` are the levels that Brownian motion left. `negative` names the flows that were ever below 0.
    `memory` is above 0 if the warm-up was too short, and `overlong` is the share of lanes in a period longer than it.
    """

    def __init__(
        self,
        model: Model,
        needs: Needs,
        budget: Budget,
        random: Generator,
        warn: Callable[[Diagnostic], None],
    ) -> None:
        self._needs, self._random = needs, random
        self._stores: dict[object, Store] = defaultdict(lambda: Store(random))
        self._levels = sorted(event.level for event in needs.events if isinstance(event, LevelEvent))
        self._paths = paths = Paths(model, budget.lanes, self._levels, self, random, warn)
        self._signals = {
            e: paths.clocks.signals_of(e)
            for e in sorted(e for e in needs.events if isinstance(e, SourceEvent))
        }
        self.count, self._half = budget.lanes, -1
        self.flows = np.zeros((3, 2, self.count))
        self.endless: set[float] = set()
        self.negative: set[str] = set()
        self.is_brownian = False
        families = {quantity.family for quantity in needs.quantities}
        spells = [
            quantity for quantity in needs.quantities if quantity.family == "busy" and quantity.argument
        ]
        self._periods = (
            Periods(paths.lanes.level, model.capacity, spells, self._emit)
            if families & {"busy", "idle"}
            else None
        )
        self._delays = Delays(self._emit) if "delay" in families else None
        if self._periods:
            paths.peaks = self._periods.totals["peak"]
        self.events = self._run(Meter(budget))
        self._samples = {key: store.samples(self.count) for key, store in self._stores.items()}
        self._stores.clear()

    def samples(self, key: object) -> Samples:
        """`key` is `state`, `busy`, `idle`, `delay`, or an event."""
        return self._samples.get(key) or Store(self._random).samples(self.count)

    def _run(self, meter: Meter) -> int:
        steps, snapshots = 0, []
        for percent in tracked(range(100), 100, "simulating"):
            self._half = -1 if percent < 100 * _WARM_UP else int(percent >= 50 * (1 + _WARM_UP))
            while meter.spent < (percent + 1) / 100 or steps < (percent + 1) * _FEWEST_STEPS / 100:
                self._step(marks_units=self._half >= 0 and self._random.random() < 0.25)
                steps, meter.events = steps + 1, meter.events + self.count
            if (percent + 1) % (100 * _WARM_UP) == 0:
                snapshots.append(snapshot(self._paths.lanes))
        self.memory = memory(snapshots)
        self.overlong = float((self._periods.age > _WARM_UP * steps).mean()) if self._periods else 0.0
        self._half = 2
        for _ in range(steps):
            if not self._delays:
                break
            self._step(marks_units=False)
        self.unfinished_delays = len(self._delays or ())
        return meter.events

    def _emit(self, key: object, columns: Columns) -> None:
        if (
            (self._half in (0, 1) or key == "delay")
            and len(columns[LANE])
            and (key == "state" or self._stores[key].wants_more())
        ):
            self._stores[key].add(columns | {IS_LATE: np.full(len(columns[LANE]), self._half > 0)})

    def _step(self, marks_units: bool) -> None:
        paths, lanes = self._paths, self._paths.lanes
        step = paths.advance()
        if self._half in (0, 1):
            self._observe(step)
        if self._periods:
            self._periods.moved(
                np.arange(self.count), step.before, step.after, step.highest, step.time, step.lost
            )
        if self._delays is not None and self._half >= 0:
            self._delays.flow(step, self._random.random(self.count) if marks_units else None)
        paths.finish(step)
        if self._periods:
            self._periods.rest(lanes.level)

    def _observe(self, step: Step) -> None:
        lanes, flow, amounts = self._paths.lanes, step.motion.flow, self._needs.amounts
        time, offered, lost = self.flows[:, self._half]
        time += step.time
        offered += flow.inflow * step.time
        lost += step.lost
        if self._stores["state"].wants_more():
            self._emit("state", state_columns(lanes, ALL, step.sample, flow, amounts) | {WEIGHT: step.weight})
            self.negative |= {name for name in ("inflow", "outflow") if getattr(flow, name).min() < 0}
            self.is_brownian |= self._paths.mover.is_noisy and bool(flow.variance.any())
        for event, signals in self._signals.items():
            for ring in step.rings:
                if (chosen := ring.lanes[(ring.signal[:, None] == signals).any(axis=1)]).size:
                    self._emit(
                        event,
                        state_columns(lanes, chosen, step.after[chosen], flow, amounts)
                        | {WEIGHT: np.ones(len(chosen))},
                    )

    def arrived(self, chosen: Array, level: float, is_endless: bool = False) -> None:
        if is_endless and len(chosen):
            self.endless.add(level)
        for watched in self._levels:
            if self._half >= 0 and is_close(watched, level):
                columns = state_columns(
                    self._paths.lanes, chosen, np.full(len(chosen), level), None, self._needs.amounts
                )
                if flow := self._paths.mover.flow_on(self._paths.lanes, chosen):
                    columns |= {"inflow": flow.inflow, "outflow": flow.outflow, "drift": flow.drift}
                self._emit(
                    LevelEvent(watched),
                    columns | {WEIGHT: np.full(len(chosen), np.inf if is_endless else 1.0)},
                )

    def jumped(self, chosen: Array, before: Array, lost: Array) -> None:
        after = self._paths.lanes.level[chosen]
        if self._half in (0, 1):
            self.flows[1, self._half, chosen] += np.maximum(after - before, 0) + lost
            self.flows[2, self._half, chosen] += lost
        if self._periods:
            self._periods.moved(chosen, before, after, after, np.zeros(len(chosen)), lost)
