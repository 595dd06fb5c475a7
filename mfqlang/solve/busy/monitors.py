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
    return np.asarray(np.eye(len(targets))[targets])


def highest(bands: Array, count: int) -> Monitor:
    """The highest band reached, where `bands[row]` rises with the row."""
    tags = np.arange(count)
    return Monitor(lambda row, way: _moving(np.maximum(tags, bands[row])), tags, count)


def lowest_valley(bands: Array, count: int) -> Monitor:
    """The lowest band in which a fall turned into a rise; the band of level 0 if there was none."""
    none = count
    tags = np.arange(2 * (none + 1))
    has_fallen, lowest = tags % 2, none - tags // 2

    def step(row: int, way: int) -> Array:
        if way > 0:
            return _moving(2 * (none - np.where(has_fallen, np.minimum(lowest, bands[row]), lowest)))
        return _moving(tags | (way < 0))

    return Monitor(step, np.where(lowest == none, bands[0], lowest), count)


def _counter(mark: Array, arms: Callable[[int, int], bool], fires: Callable[[int, int], bool]) -> Monitor:
    same = np.eye(len(mark))
    arming = np.kron(same, [[0, 1], [0, 1]])
    firing = np.kron(same, [[1, 0], [0, 0]]) + np.kron(mark, [[0, 0], [1, 0]])
    waiting = np.eye(len(arming))
    return Monitor(
        lambda row, way: arming if arms(row, way) else firing if fires(row, way) else waiting,
        np.arange(len(mark)).repeat(2),
        len(mark),
    )


def peak_counter(mark: Array) -> Monitor:
    """Each rise that turns into a fall moves the count by the matrix `mark`."""
    return _counter(mark, lambda row, way: way > 0, lambda row, way: way < 0)


def spell_counter(mark: Array, top_row: int) -> Monitor:
    """Likewise each spell in this row, as it ends."""
    return _counter(mark, lambda row, way: row == top_row, lambda row, way: True)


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
    def step(row: int, way: int) -> Array:
        matrix: Array = np.ones((1, 1))
        for monitor in monitors:
            matrix = np.kron(matrix, monitor.step(row, way))
        return matrix

    return Monitor(step, results, math.prod(monitor.count for monitor in monitors))
