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

    def _turned(self, knobs: Array, visits: Array, spread: float) -> tuple[Array, Array]:
        """Rates and lengths that keep the mean and the period. `knobs` may be a batch."""
        count = len(self.rates)
        rates = turned_rates(self.rates, knobs[..., :count], spread)
        lengths = self.lengths * np.exp(_LENGTH_GEAR * knobs[..., count:])
        lengths *= self.period / (lengths @ visits)[..., None]
        return rates * self.period / ((rates * lengths) @ visits)[..., None], lengths

    def tuned(
        self, queues: Sequence[Replayed], misfit: Misfit, spread: float, path_length: int, most_steps: int
    ) -> tuple[Cycles, Array]:
        """And its shares on the path."""
        path = SamplePath(self.chances, self.visits / self.visits.sum(), self.stages, path_length)
        # The path keeps the mean on its own shares of time, since a small error in the load is a large one in the loss.
        visits, count = path.totals * self.visits.sum() / path.totals.sum(), 2 * len(self.rates)

        def respond(knobs: Array) -> tuple[Array, Array]:
            rates, lengths = self._turned(knobs + _NUDGE * np.eye(count + 1, count, -1), visits, spread)
            shares, slopes = path.shares(rates[0], lengths[0], queues)
            numbers = np.hstack([rates, lengths])
            return shares, slopes @ (numbers[1:] - numbers[0]).T / _NUDGE

        knobs, shares = tuned(respond, count, misfit, most_steps)
        rates, lengths = self._turned(knobs, self.visits, spread)
        return replace(self, rates=rates, lengths=lengths), shares
