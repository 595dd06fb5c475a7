"""Tags that follow a busy period: its highest level, its lowest valley, and its counts of peaks and spells."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from mfqlang.solve.blocks import Array
from mfqlang.solve.transient.tags import Step


@dataclass(frozen=True, eq=False)
class Monitor:
    """Tag 0 is the first. A path that ends with tag a has the result `results[a]`, one of `count`."""

    step: Step
    results: Array
    count: int


def _moving(targets: Array) -> Array:
    """The transition matrix that takes tag a to `targets[a]`."""
    return np.asarray(np.eye(len(targets))[targets])


def highest(bands: Array, count: int) -> Monitor:
    """The highest band reached, where `bands[zone]` rises with the zone."""
    tags = np.arange(count)
    return Monitor(lambda zone, way: _moving(np.maximum(tags, bands[zone])), tags, count)


def lowest_valley(bands: Array, count: int) -> Monitor:
    """The lowest band in which a fall turned into a rise; the band of level 0 if there was none."""
    # The tag is twice the depth of the lowest valley below `none`, plus 1 while the level falls.
    none = count
    tags = np.arange(2 * (none + 1))
    has_fallen, lowest = tags % 2, none - tags // 2

    def step(zone: int, way: int) -> Array:
        if way > 0:
            valley = np.where(has_fallen, np.minimum(lowest, bands[zone]), lowest)
            return _moving(2 * (none - valley))
        return _moving(tags | 1 if way < 0 else tags)

    return Monitor(step, np.where(lowest == none, bands[0], lowest), count)


def _counter(mark: Array, arms: Callable[[int, int], bool], fires: Callable[[int, int], bool]) -> Monitor:
    """The tag is twice the count, plus 1 while armed. An armed counter that fires moves the count by `mark`."""
    same = np.eye(len(mark))
    arming = np.kron(same, [[0, 1], [0, 1]])
    firing = np.kron(same, [[1, 0], [0, 0]]) + np.kron(mark, [[0, 0], [1, 0]])
    waiting = np.eye(len(arming))

    def step(zone: int, way: int) -> Array:
        if arms(zone, way):
            return arming
        return firing if fires(zone, way) else waiting

    return Monitor(step, np.arange(len(mark)).repeat(2), len(mark))


def peak_counter(mark: Array) -> Monitor:
    """Each rise that turns into a fall moves the count by the matrix `mark`."""
    return _counter(mark, lambda zone, way: way > 0, lambda zone, way: way < 0)


def spell_counter(mark: Array, top_zone: int) -> Monitor:
    """Likewise each spell in this zone, as it ends."""
    return _counter(mark, lambda zone, way: zone == top_zone, lambda zone, way: True)


def counting_to(most: int) -> Array:
    return _moving(np.minimum(np.arange(most + 1) + 1, most))


def counting_past(first: int, degree: int, chance: float) -> Array:
    """Counts to `first`, and from there to `degree` more, each only with this chance."""
    mark = counting_to(first + degree)
    mark[first:] = chance * mark[first:] + (1 - chance) * np.eye(len(mark))[first:]
    return mark


def combined(monitors: list[Monitor]) -> Monitor:
    """Results are numbered with the first monitor's slowest."""
    results = np.zeros(1, int)
    for monitor in monitors:
        results = (results[:, None] * monitor.count + monitor.results).ravel()

    @cache
    def step(zone: int, way: int) -> Array:
        matrix: Array = np.ones((1, 1))
        for monitor in monitors:
            matrix = np.kron(matrix, monitor.step(zone, way))
        return matrix

    return Monitor(step, results, math.prod(monitor.count for monitor in monitors))
