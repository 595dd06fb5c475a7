"""First guesses for data with a cycle: where the parts of a cycle begin, and which kind of day each cycle is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mfqlang.fitting.rates.cycles import Cycles
from mfqlang.fitting.rates.hidden import hidden_regimes, means_by, moves_between, split_by_value
from mfqlang.solve.blocks import Array

# A loop is cut only at this many evenly spaced places.
_MOST_PLACES = 48
# Chance in a day's length can stand in for the weather, but a night has none, and so needs more stages.
_NIGHT_WEIGHT = 3


def cut_loop(series: Array, count: int) -> Array:
    """The starts of `count` pieces of a closed loop, within which it varies least, by dynamic programming."""
    places = np.unique(np.arange(_MOST_PLACES) * len(series) // _MOST_PLACES)
    size, edges = len(places), np.concatenate([places, places + len(series)])
    sums = np.insert(np.cumsum(np.tile(series, 2)), 0, 0)[edges]
    widths = edges - edges[:, None]
    explained = np.where(widths > 0, (sums - sums[:, None]) ** 2 / np.maximum(widths, 1), -np.inf)
    # best[i, j] is what so many pieces explain from the place i to the place j.
    best, last_cuts = explained[:size], []
    for _ in range(min(count, size) - 1):
        options = best[:, :, None] + explained
        best = options.max(axis=1)
        last_cuts.append(options.argmax(axis=1))
    first = int(np.diagonal(best, size).argmax())
    cuts = [first + size]
    for last_cut in reversed(last_cuts):
        cuts.append(int(last_cut[first, cuts[-1]]))
    return np.sort(places[np.array(cuts) % size])


@dataclass(frozen=True)
class Layout:
    """So many seasons, kinds of day in each, and parts of a cycle with the night.

    Seasons follow each other in a ring, which is cut on this `power` of each cycle's total. Without a power, they come
    and go as hidden regimes.
    """

    seasons: int
    kinds: int
    parts: int
    power: float | None

    @property
    def spells(self) -> int:
        return self.seasons * (1 + self.kinds * (self.parts - 1))


def _stages(wants: Array, copies: Array, states: int) -> Array:
    """At least one stage for each part, and the rest by their wants, with so many copies of each part."""
    stages = np.ones(len(wants), int)
    while (fits := copies <= states - stages @ copies).any():
        stages[np.argmax(fits * wants / stages)] += 1
    return stages


def guess(values: Array, period: int, layout: Layout, states: int) -> Cycles:
    table = values[: len(values) // period * period].reshape(-1, period)
    # On the scale of the square root, dusk differs from night as much as noon does from morning.
    starts = cut_loop(np.sqrt(table.mean(axis=0)), layout.parts)
    widths = np.diff(starts, append=starts[0] + period)

    def part_means(first: int) -> Array:
        own = np.roll(widths, -first)
        return np.asarray(np.add.reduceat(np.roll(table, -starts[first]), np.cumsum(own) - own, axis=1) / own)

    night = int(np.lexsort((-widths, part_means(0).std(axis=0) / np.sqrt(widths)))[0])
    means, widths = part_means(night), np.roll(widths, -night)
    totals = means @ widths
    if layout.power is None:
        seasons = hidden_regimes(totals, layout.seasons)
    else:
        cuts = cut_loop(totals**layout.power, layout.seasons)
        seasons = np.searchsorted(cuts, np.arange(len(totals)), "right") % len(cuts)
    days = split_by_value(seasons, totals, layout.kinds)
    season_of, lasting = np.rint(means_by(days, seasons)).astype(int), np.bincount(seasons)
    by_day = np.column_stack([means_by(days, part) for part in means.T[1:]])

    def by_spell(by_part: Array) -> Array:
        return np.concatenate([np.full(len(lasting), by_part[0]), np.tile(by_part[1:], len(by_day))])

    is_night = np.arange(len(widths)) == 0
    wants, copies = (
        np.where(is_night, _NIGHT_WEIGHT, 1) * widths,
        np.where(is_night, len(lasting), len(by_day)),
    )
    return Cycles(
        changes=moves_between(seasons, np.roll(seasons, -1)) / lasting[:, None],
        seasons=season_of,
        draws=np.bincount(days) / lasting[season_of],
        rates=np.concatenate([means_by(seasons, means[:, 0]), by_day.ravel()]),
        lengths=by_spell(widths).astype(float),
        stages=by_spell(_stages(wants, copies, states)),
        period=period,
    )
