"""A small chain with knobs on its rates and moves, which can be tuned, and can grow by a state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfqlang.fitting.rates.chain import Chain
from mfqlang.fitting.rates.replay import Replayed
from mfqlang.fitting.rates.tuning import Misfit, tuned, turned_rates
from mfqlang.solve.blocks import Array

_NUDGE = 1e-5
_MOST_STEPS = 15
# A new state is tried with these shares of the time, and with stays that grow by this factor.
_NEW_SHARES, _STAY_FACTOR = (0.003, 0.02, 0.15), 4.0


def with_mean_one(moves: Array, rates: Array) -> Chain:
    """Rates are stretched away from the least, which keeps the spread of data that stay far from 0."""
    mean = Chain(moves, rates).mean[..., None]
    least = rates.min(axis=-1, keepdims=True)
    least = np.where(least < np.minimum(mean, 1), least, 0)
    return Chain(moves, least + (rates - least) * (1 - least) / (mean - least))


def all_shares(chain: Chain, queues: Sequence[Replayed]) -> Array:
    return np.concatenate([chain.shares(queue) for queue in queues], axis=-1)


@dataclass(frozen=True, eq=False)
class Tunable:
    """Each rate has a knob, and moves with the same number in `groups` share one. `spread` is the data's."""

    moves: Array
    rates: Array
    groups: Array
    spread: float

    @property
    def size(self) -> int:
        return len(self.rates)

    @cached_property
    def chain(self) -> Chain:
        return with_mean_one(self.moves, self.rates)

    def tuned(self, queues: Sequence[Replayed], misfit: Misfit) -> Tunable:
        is_move = self.moves > 0
        knob_of_move = self.size + np.unique(self.groups[is_move], return_inverse=True)[1]
        count = int(knob_of_move.max()) + 1

        def turned(knobs: Array) -> Chain:
            moves = np.zeros((*knobs.shape[:-1], self.size, self.size))
            moves[..., is_move] = self.moves[is_move] * np.exp(knobs[..., knob_of_move])
            return with_mean_one(moves, turned_rates(self.rates, knobs[..., : self.size], self.spread))

        def respond(knobs: Array) -> tuple[Array, Array]:
            shares = all_shares(turned(knobs + _NUDGE * np.eye(count + 1, count, -1)), queues)
            return shares[0], (shares[1:] - shares[0]).T / _NUDGE

        best = turned(tuned(respond, count, misfit, _MOST_STEPS)[0])
        return replace(self, moves=best.moves, rates=best.rates)

    def grown(self, queues: Sequence[Replayed], misfit: Misfit, rates: Array, longest: float) -> Tunable:
        """With one more state, which can interrupt any other: the best of several rates, stays and shares of the time.

        Labels overlook an episode that is rare, though it may be what fills a large buffer.
        """
        size = self.size
        stays = _STAY_FACTOR ** np.arange(-1, np.log(longest) / np.log(_STAY_FACTOR))
        stay, share = (axis.reshape(-1, 1) for axis in np.meshgrid(stays, _NEW_SHARES))
        moves = np.tile(np.pad(self.moves, (0, 1)), (len(stay), 1, 1))
        moves[:, :size, size], moves[:, size, :size] = share / stay, self.chain.law / stay
        groups = np.pad(self.groups, (0, 1), constant_values=self.groups.max() + 1)
        groups[size] += 1
        tried = []
        for rate in rates:
            chain = with_mean_one(moves, np.tile(np.append(self.rates, rate), (len(moves), 1)))
            sizes = [misfit.size(shares) for shares in all_shares(chain, queues)]
            best = int(np.argmin(sizes))
            tried.append((sizes[best], Tunable(chain.moves[best], chain.rates[best], groups, self.spread)))
        return min(tried, key=lambda pair: pair[0])[1]
