"""Sample paths, advanced together: each lane goes to its own next event."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.ir.model import Handler, Model, SourceEvent
from mfqlang.ir.scalars import Array, show
from mfqlang.simulate import brownian
from mfqlang.simulate.actions import MOST_IN_NO_TIME, Actions, Watcher, endless
from mfqlang.simulate.clocks import NOTHING, Clocks, Ring, make_move
from mfqlang.simulate.lanes import View
from mfqlang.simulate.motion import Motion, Mover
from mfqlang.simulate.start import starting_lanes


@dataclass(eq=False)
class Step:
    """Each lane's stretch of time up to its next event, which has not yet happened.

    `sample` is the level at a random moment in it, and stands for the time `weight`.
    """

    motion: Motion
    rates: list[Array]
    time: Array
    before: Array
    after: Array
    highest: Array
    sample: Array
    weight: Array
    lost: Array
    rings: list[Ring] = field(default_factory=list)


class _Rest(NamedTuple):
    """Lanes that stick to a threshold, for how long, and whether its quiet side is above."""

    lanes: Array
    time: Array
    is_above: Array


class Paths:
    """The level also stops at each `watched` level. `peaks`, if set, holds levels that Brownian steps must resolve."""

    def __init__(
        self,
        model: Model,
        count: int,
        watched: Collection[float],
        watcher: Watcher,
        random: Generator,
        warn: Callable[[Diagnostic], None],
    ) -> None:
        self.model, self._random, self._warn = model, random, warn
        self.lanes, self.clocks, self.mover = (
            starting_lanes(model, count, random),
            Clocks(model),
            Mover(model, watched),
        )
        self._actions = Actions(self.lanes, self.mover.stops, watcher, random)
        self.peaks: Array | None = None
        self._has_rested = np.zeros(count, bool)
        self._listeners = [
            [signal]
            if isinstance(signal, Handler)
            else [
                h for h in model.handlers if isinstance(h.trigger, SourceEvent) and h.trigger.matches(*signal)
            ]
            for signal in self.clocks.signals
        ]

    def _settled_motion(self) -> tuple[Motion, View]:
        for _ in range(MOST_IN_NO_TIME):
            motion, view = self.mover.motion(self.lanes)
            if not len(motion.scattering) or not len(self._actions.arrive(motion.scattering, is_repeat=True)):
                return motion, view
            self._actions.fly()
        raise endless(self.lanes)

    def _check(self, view: View) -> None:
        for check in self.model.checks:
            for lane in np.flatnonzero(view(check.condition) == 0)[:1]:
                message = "".join(
                    part if isinstance(part, str) else show(view(part)[lane]) for part in check.message
                )
                found = check.site.broken_check(message, check.is_advice)
                if not check.is_advice:
                    raise ModelError(found)
                self._warn(found)

    def advance(self, limit: Array | None = None) -> Step:
        """Moves the levels, for no longer than `limit`."""
        lanes, random = self.lanes, self._random
        motion, view = self._settled_motion()
        before, leaving, rest = lanes.level, None, None
        rates = self.clocks.rates(lanes, view)
        if len(motion.scattering):
            leaving = self._choose_exits(motion, sum(rates, np.zeros(lanes.count)))
            if self.model.is_ito:
                leaving, rest = self._start_rests(motion, leaving)
            view = lanes.view(slice(None), motion.probe)
            rates = self.clocks.rates(lanes, view)
        self._check(view)
        total = sum(rates[1:], rates[0]) if rates else np.zeros(lanes.count)
        noisy = np.flatnonzero(motion.flow.variance) if self.mover.is_noisy else np.zeros(0, int)
        ringing = total + self._observation_rates(motion, noisy) if len(noisy) else total
        wait = random.standard_exponential(lanes.count) / ringing
        bound = np.where(motion.speed > 0, motion.high, motion.low)
        travel = np.where(motion.speed == 0, np.inf, (bound - before) / motion.speed)
        travel[noisy] = np.inf
        if leaving:
            travel[motion.scattering] = leaving.time
        if rest is not None:
            travel[rest.lanes] = rest.time
        time = np.minimum(wait, travel)
        # A lane in which nothing will ever happen still has to let time pass.
        time = np.where(time == np.inf, 1.0, time) if limit is None else np.minimum(time, limit)
        after = np.where(
            time == travel, bound, np.clip(before + motion.speed * time, motion.low, motion.high)
        )
        lost = np.zeros(lanes.count)
        if self.model.capacity < np.inf:
            lost = (
                np.maximum(motion.flow.drift, 0)
                * time
                * ((before == self.model.capacity) & (motion.speed == 0))
            )
        sample = before + (after - before) * random.random(lanes.count)
        step = Step(motion, rates, time, before, after, after, sample, time, lost)
        if len(noisy):
            self._diffuse(step, noisy, ringing, wait)
        if leaving:
            self._scatter(step, leaving)
        self._has_rested[:] = False
        if rest is not None:
            self._end_rests(step, rest)
        rang = step.time == wait
        if len(noisy):
            rang &= random.random(lanes.count) * ringing < total
        lanes.level = step.after
        step.rings = self.clocks.ring(lanes, np.flatnonzero(rang), rates, random)
        return step

    def _observation_rates(self, motion: Motion, noisy: Array) -> Array:
        level, low, high = self.lanes.level[noisy], motion.low[noisy], motion.high[noisy]
        room = np.maximum(high - level, level - low)
        if self.peaks is not None:
            room = np.minimum(room, np.maximum(self.peaks[noisy], level) - low)
        rates = np.zeros(self.lanes.count)
        rates[noisy] = brownian.observation_rate(
            motion.speed[noisy], motion.flow.variance[noisy], room, level - low
        )
        return rates

    def _diffuse(self, step: Step, noisy: Array, ringing: Array, wait: Array) -> None:
        motion = step.motion
        step.highest, step.weight = step.after.copy(), step.time.copy()
        step.after[noisy], step.time[noisy], step.highest[noisy] = brownian.free_step(
            step.before[noisy],
            motion.speed[noisy],
            motion.flow.variance[noisy],
            motion.low[noisy],
            motion.high[noisy],
            step.time[noisy],
            self._random,
        )
        # A Poisson clock sees time averages.
        step.sample[noisy], step.weight[noisy] = (
            step.after[noisy],
            (step.time == wait)[noisy] / ringing[noisy],
        )

    def _choose_exits(self, motion: Motion, total: Array) -> brownian.Exit:
        chosen, level = motion.scattering, self.lanes.level[motion.scattering]
        assert motion.below and motion.above
        widths = [self.mover.beside(level, np.full(len(level), side))[1] for side in (False, True)]
        leaving = brownian.leave_threshold(
            motion.below, motion.above, widths, total[chosen], self.model.is_ito, self._random
        )
        motion.probe[chosen] = self.mover.beside(level, leaving.is_above)[0]
        motion.flow.take(chosen[leaving.is_above], motion.above, leaving.is_above)
        motion.flow.take(chosen[~leaving.is_above], motion.below, ~leaving.is_above)
        motion.flow.variance[chosen] = 0
        return leaving

    def _start_rests(self, motion: Motion, leaving: brownian.Exit) -> tuple[brownian.Exit, _Rest]:
        """Under Itô's rule a quiet side does not reflect at once: its drift has to supply the push.

        That takes an exponential time, under the quiet side's rates, before each way off the threshold.
        """
        below, above, chosen = motion.below, motion.above, motion.scattering
        assert below and above
        level, is_above = self.lanes.level[chosen], above.variance == 0
        is_inner = (level > 0) & (level < self.model.capacity)
        rests = is_inner & (is_above | (below.variance == 0)) & ~self._has_rested[chosen]
        resting = chosen[rests]
        motion.flow.take(chosen[rests & is_above], above, rests & is_above)
        motion.flow.take(chosen[rests & ~is_above], below, rests & ~is_above)
        motion.probe[resting] = self.mover.beside(level, is_above)[0][rests]
        motion.low[resting] = motion.high[resting] = level[rests]
        motion.scattering = chosen[~rests]
        time = self._random.exponential(leaving.push[rests] / np.abs(motion.flow.drift[resting]))
        return brownian.Exit(*(part[~rests] for part in leaving)), _Rest(resting, time, is_above[rests])

    def _end_rests(self, step: Step, rest: _Rest) -> None:
        """A rest that is cut short ends just inside the quiet side."""
        is_over = step.time[rest.lanes] == rest.time
        self._has_rested[rest.lanes] = is_over
        inside = np.nextafter(step.before[rest.lanes], np.where(rest.is_above, np.inf, 0))
        step.after[rest.lanes[~is_over]] = inside[~is_over]

    def _scatter(self, step: Step, leaving: brownian.Exit) -> None:
        chosen = step.motion.scattering
        level, reach = step.before[chosen], np.where(leaving.is_above, leaving.distance, -leaving.distance)
        # On its way off, the level's density falls linearly to 0 at the full distance.
        step.sample[chosen] = level + reach * (1 - np.sqrt(self._random.random(len(chosen))))
        share = step.time[chosen] / leaving.time
        step.after[chosen] = np.where(share == 1, level + reach, step.sample[chosen])
        step.lost[chosen] = leaving.push * share * (level == self.model.capacity)

    def finish(self, step: Step) -> None:
        """Lets each lane's event happen."""
        lanes, motion, actions = self.lanes, step.motion, self._actions
        arriving = np.flatnonzero(
            (step.after != step.before) & ((step.after == motion.low) | (step.after == motion.high))
        )
        lanes.level = step.after.copy()
        if self.model.colors:
            lanes.pop_spent()
        if len(arriving):
            actions.arrive(arriving)
        for ring in step.rings:
            for signal in (
                np.flatnonzero(np.bincount(ring.signal - NOTHING)[1:]).tolist() if self._listeners else ()
            ):
                if self._listeners[signal]:
                    chosen = ring.lanes[ring.signal == signal]
                    actions.run(self._listeners[signal], chosen, motion.probe[chosen])
            make_move(lanes, ring)
        if self.model.handlers:
            actions.fly()
