"""A model of data with a cycle, in the words of a solar year.

A cycle is a night and then a day of a few parts. The night is the part that differs least from one cycle to the next.
Each season has a night and a few kinds of day, one of which is drawn at each dawn. At each dusk the season may change.
Every part is a row of exponential stages, since the more stages it has, the less its length varies.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfqlang.fitting.rates.chain import Chain
from mfqlang.fitting.rates.replay import Replayed
from mfqlang.fitting.rates.sample_path import SamplePath
from mfqlang.fitting.rates.tuning import Misfit, tuned, turned_rates
from mfqlang.solve.blocks import Array
from mfqlang.solve.markov.gth import stationary

_NUDGE = 1e-6
# Lengths turn more slowly than rates, so that a day stays like a day.
_LENGTH_GEAR = 0.4


@dataclass(frozen=True)
class Effort:
    """How a model is tuned: on a path of so many spells, for so many steps.

    The path fixes how many cycles each season has. So a season can grow or shrink only if its cycles need not keep pace.
    """

    path_length: int
    most_steps: int
    keeps_pace: bool


@dataclass(frozen=True, eq=False)
class Cycles:
    """The spells are the nights, and then the parts of each day in turn. `rates`, `lengths` and `stages` run over them.

    `changes[s, t]` is the chance that the season t follows a day of the season s. Each kind of day has its season in
    `seasons`, and its chance within that season in `draws`.
    """

    changes: Array
    seasons: Array
    draws: Array
    rates: Array
    lengths: Array
    stages: Array
    period: float

    @property
    def nights(self) -> int:
        return len(self.changes)

    @property
    def size(self) -> int:
        return int(self.stages.sum())

    def of_days(self, by_spell: Array) -> Array:
        return by_spell[self.nights :].reshape(len(self.seasons), -1)

    @cached_property
    def chances(self) -> Array:
        """Which spell comes next."""
        parts = self.of_days(np.arange(len(self.rates)))
        chances = np.zeros((len(self.rates),) * 2)
        chances[self.seasons, parts[:, 0]] = self.draws
        chances[parts[:, :-1], parts[:, 1:]] = 1
        chances[parts[:, -1], : self.nights] = self.changes[self.seasons]
        return chances

    @cached_property
    def visits(self) -> Array:
        """How often each spell comes in a cycle."""
        visits = stationary(self.chances)
        return np.asarray(visits / visits[: self.nights].sum())

    @cached_property
    def chain(self) -> Chain:
        lasts = np.cumsum(self.stages) - 1
        moves = np.eye(self.size, k=1)
        moves[lasts] = 0
        moves[np.ix_(lasts, lasts - self.stages + 1)] = self.chances
        speeds = np.repeat(self.stages / self.lengths, self.stages)
        return Chain(moves * speeds[:, None], np.repeat(self.rates, self.stages))

    @cached_property
    def _in_season(self) -> Array:
        """Whether the spell of each row belongs to the season of each column."""
        parts = self.of_days(self.rates).shape[1]
        seasons = np.concatenate([np.arange(self.nights), np.repeat(self.seasons, parts)])
        return np.asarray(np.eye(self.nights)[seasons])

    def _paces(self, lengths: Array) -> Array:
        """The mean length of each season's cycle, over the period."""
        return np.asarray(
            (lengths * self.visits) @ self._in_season / (self.visits[: self.nights] * self.period)
        )

    def evenly_paced(self) -> Cycles:
        """Every season's cycle lasts for the period, and the seasons last as long as before."""
        paces = self._paces(self.lengths)
        leaving = self.changes * (1 - np.eye(self.nights)) / paces[:, None]
        leaving /= np.maximum(leaving.sum(axis=1, keepdims=True), 1)
        changes = leaving + np.diag(np.maximum(1 - leaving.sum(axis=1), 0))
        return replace(self, changes=changes, lengths=self.lengths / (self._in_season @ paces))

    def tuned(
        self, queues: Sequence[Replayed], misfit: Misfit, spread: float, effort: Effort
    ) -> tuple[Cycles, Array]:
        """And its shares on the path."""
        path = SamplePath(self.chances, self.visits / self.visits.sum(), self.stages, effort.path_length)
        count = len(self.rates)

        def turned(knobs: Array, visits: Array) -> tuple[Array, Array]:
            """Rates and lengths that keep the mean and the period. `knobs` may be a batch."""
            rates = turned_rates(self.rates, knobs[..., :count], spread)
            lengths = self.lengths * np.exp(_LENGTH_GEAR * knobs[..., count:])
            if effort.keeps_pace:
                lengths /= self._paces(lengths) @ self._in_season.T
            else:
                lengths *= self.period / (lengths @ self.visits)[..., None]
            return rates * ((lengths @ visits) / ((rates * lengths) @ visits))[..., None], lengths

        def respond(knobs: Array) -> tuple[Array, Array]:
            # The mean is kept on the path's own shares of time, since a small error in the load is a large one in the loss.
            rates, lengths = turned(knobs + _NUDGE * np.eye(2 * count + 1, 2 * count, -1), path.totals)
            shares, slopes = path.shares(rates[0], lengths[0], queues)
            numbers = np.hstack([rates, lengths])
            return shares, slopes @ (numbers[1:] - numbers[0]).T / _NUDGE

        knobs, shares = tuned(respond, 2 * count, misfit, effort.most_steps)
        rates, lengths = turned(knobs, self.visits)
        return replace(self, rates=rates, lengths=lengths), shares
