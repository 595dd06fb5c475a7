"""A model's timers and clocks as the engine's tables, and their deadlines at the start of a run."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mfqlang.ir.laws import AnyLaw, general
from mfqlang.ir.model import Model, Part, Timer
from mfqlang.ir.scalars import Array
from mfqlang.simulate.draws import draw

# A law is cut into cells at this many of its draws, and at so many points beyond them on either side.
_DRAWN_EDGES, _OUTER_EDGES = 2000, 1000
# Two moments are the same if they are within this share of the shortest timer's usual time.
_TIE, _WIDEST_TIE = 1e-9, 1e-5


class Slot(NamedTuple):
    """One timer of one part. `heap` counts registers from the first heap's."""

    part: Part
    timer: Timer
    heap: int


class Layout:
    """Where the deadlines are kept. The engine knows a timer by its place among the `slots`."""

    def __init__(self, model: Model, entry: int) -> None:
        self.slots: list[Slot] = []
        self._service = (
            [time.data for time in (model.service.law, model.service.patience)] if model.service else []
        )
        self.size = self.most_deadlines = 0
        for part in model.parts:
            for place, timer in enumerate(part.chain.timers):
                is_shared = part.copies == 1 and place > 0
                self.slots.append(Slot(part, timer, self.slots[-1].heap if is_shared else self.size))
                if not is_shared:
                    self.size += 1 + entry * part.copies
                    self.most_deadlines += part.copies

    def by_state(self, part: Part, none: int) -> Array:
        """The number of each state's timer."""
        numbers = np.full(len(part.chain.states), none)
        for number, slot in enumerate(self.slots):
            if slot.part is part:
                numbers[slot.timer.origin] = number
        return numbers

    def tie(self) -> float:
        random = np.random.default_rng(0)
        laws = [*(slot.timer.law for slot in self.slots), *self._service]
        times = [float(np.median(draw(law, 9, random))) for law in laws]
        shortest = min(filter(None, times), default=0.0)
        steps = [slot.part.chain.trace.step for slot in self.slots if slot.part.chain.trace]
        # A long timer is counted down by each step of a trace, and must still end together with one.
        blur = math.ulp(max(times)) * max(times) / min(steps) if steps else 0.0
        return max(_TIE * shortest, min(blur, _WIDEST_TIE * shortest))


def periods(model: Model) -> list[float]:
    return [general(part.chain.timers[0].law).mean for part in model.parts if part.chain.is_clock]


def constant_times(model: Model) -> list[float]:
    """Of the timers, among which are the clocks' periods and the traces' steps."""
    return [timer.law for part in model.parts for timer in part.chain.timers if isinstance(timer.law, float)]


def _cells(law: AnyLaw) -> tuple[Array, Array]:
    """Values and chances that stand for the law, to about 1e-6."""
    whole, steps = general(law), np.linspace(0, 1, _OUTER_EDGES) ** 2
    points, masses = whole.point_masses
    if masses.sum() > 1 - 1e-12:
        return points, masses
    inner, (least, greatest) = draw(law, _DRAWN_EDGES, np.random.default_rng(0)), whole.support
    beyond = inner.max() * np.exp(steps * (150 if whole.tail_index < math.inf else 15))
    edges = np.concatenate([inner, points, least + steps * (inner.min() - least), beyond])
    edges = np.unique(np.minimum(edges, greatest))
    chances = -np.diff(whole.tail(edges))
    np.subtract.at(chances, edges.searchsorted(points[points > least]) - 1, masses[points > least])
    return np.append((edges[:-1] + edges[1:]) / 2, points), np.append(np.maximum(chances, 0), masses)


class Stay:
    """A visit to a state with a timer X, which its other moves end at the rate q.

    Its mean length is E (1 - exp(-q X)) / q, and the timer ends it with the chance E exp(-q X).
    """

    def __init__(self, timer: Timer, leaving: float) -> None:
        self._leaving = leaving
        self._times, chances = _cells(timer.law)
        lengths = -np.expm1(-leaving * self._times) / leaving if leaving else self._times
        self._weights = chances * lengths
        length = self._weights.sum() if leaving else general(timer.law).mean
        if not 0 < length < math.inf:
            what = "an infinite mean" if length else "no length"
            raise timer.site.error(
                f"this time has {what}, so a simulation can't start its source in a long-run law"
            )
        # A move at this rate would give the states the same long-run law.
        self.rate = float(chances @ np.exp(-leaving * self._times) / length)

    def rest(self, count: int, random: Generator) -> Array:
        """What is left of the timer, at a random moment of such visits."""
        times = random.choice(self._times, count, p=self._weights / self._weights.sum())
        share, q = random.random(count), self._leaving
        return np.asarray(times + np.log1p(share * np.expm1(-q * times)) / q if q else times * (1 - share))
