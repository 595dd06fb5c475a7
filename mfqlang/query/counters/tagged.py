"""The chain of one tagged customer while it waits.

Its state is its rank, counted from the oldest customer, and the queue's level and state. It waits while its rank is
above the places. Without `service` there are no places, so it waits until it leaves.

If those behind the customer have no bearing on those ahead, the level is left out: all the queue's states with one
environment state form a group, and the highest of them stands for it. Otherwise each is a group of its own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.query.counters.steps import GIVING_UP, QueueChain, sparse
from mfqlang.solve.blocks import SolveError

# Rates that differ by less than this share are the same, but for their rounding.
_SAME_RATE = 1e-13
MOST_STATES = 3_000_000


def _ranges(first: Array, counts: Array) -> tuple[Array, Array]:
    """The numbers first, first + 1, ... for each entry, and which entry each belongs to."""
    owner = np.arange(len(counts)).repeat(counts)
    return first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner], owner


def _highest(chain: QueueChain) -> Array:
    """For each of the queue's states, the highest with the same environment state."""
    highest = np.zeros(chain.environment.size, int)
    np.maximum.at(highest, chain.state, np.arange(len(chain.state)))
    return np.asarray(highest[chain.state])


def _differences(chain: QueueChain, chosen: Array, kinds: Array) -> tuple[Array, Array]:
    """Where someone waits and the chosen steps of one kind have another rate than at the highest level."""
    from scipy.sparse import csr_matrix

    steps = chain.steps.only(chosen)
    names, column = np.unique(kinds[chosen], return_inverse=True)
    rates = csr_matrix((steps.rate, (steps.origin, column)), shape=(len(chain.level), len(names) + 1))
    above = rates[_highest(chain)]
    state, column = (abs(rates - above) > _SAME_RATE * above).nonzero()
    waits = chain.level[state] > chain.places[state]
    return state[waits], names[column[waits]]


def departures_follow_the_level(chain: QueueChain) -> bool:
    return len(_differences(chain, chain.steps.jump < 0, chain.steps.jump)[0]) > 0


def ignores_later_arrivals(chain: QueueChain, has_service: bool) -> bool:
    steps, size = chain.steps, chain.environment.size
    highest, waits = _highest(chain), chain.level > chain.places
    # Every state with someone waiting, or just called, must have the places of its group.
    involved = np.union1d(np.flatnonzero(waits), steps.target[waits[steps.origin]])
    if (chain.places[involved] != chain.places[highest[involved]]).any():
        return False
    after, gives_up = chain.state[steps.target], steps.cause == GIVING_UP
    changes = after != chain.state[steps.origin]
    if (changes & gives_up).any():
        return False
    removed = np.clip(-steps.jump, 0, chain.top)
    state, kind = _differences(chain, ~gives_up & (changes | (removed > 0)), removed * size + after)
    # What follows a departure that takes everybody is no concern of theirs.
    return not len(state) if has_service else bool((kind // size >= chain.level[state]).all())


class Waiting(ABC):
    """`rates` are between the states of waiting, which end at the rates `called` and `gives_up`."""

    size: int
    rates: Any
    called: Array
    gives_up: Array
    # The share of a value that the rounding of the long run may change, if that is more than usual.
    rounding = 0.0

    @abstractmethod
    def arrivals(self, chosen: Array) -> tuple[Array, float]:
        """The rates at which the chosen arrivals bring customers: to each state of waiting, and straight into service."""


class Tagged(Waiting):
    """Its arrivals are chosen by a truth for each of the chain's steps."""

    def __init__(self, chain: QueueChain, has_service: bool) -> None:
        self._chain, count = chain, len(chain.level)
        self._leader = _highest(chain) if ignores_later_arrivals(chain, has_service) else np.arange(count)
        waiting = np.maximum(chain.level - chain.places, 0) * (self._leader == np.arange(count))
        self._first, self.size = np.cumsum(waiting) - waiting, int(waiting.sum())
        if self.size > MOST_STATES:
            raise SolveError(f"to follow one customer through it takes {self.size:,} states")
        self.footprint = 10 * self.size

        steps = chain.steps
        rank, which = _ranges(chain.places[steps.origin] + 1, waiting[steps.origin])
        origin, target, rate, jump, cause = steps.only(which)
        source, is_impatient = self._index(origin, rank), cause == GIVING_UP
        # All who wait are equally likely to give up: those ahead, the customer itself, and those behind.
        each = rate / waiting[origin]
        self.gives_up = np.bincount(source, each * is_impatient, self.size)
        behind = is_impatient & (rank < chain.level[origin])
        rate = np.where(is_impatient, each * (rank - chain.places[origin] - 1), rate)
        rate = np.append(rate, (each * (chain.level[origin] - rank))[behind])
        source, target = np.append(source, source[behind]), np.append(target, target[behind])
        rank = np.append(rank + np.minimum(jump, 0), rank[behind])

        stays = rank > chain.places[target]
        self.called = np.bincount(source, rate * ~stays, self.size)
        self.rates = sparse(source[stays], self._index(target[stays], rank[stays]), rate[stays], self.size)

    def _index(self, state: Array, rank: Array) -> Array:
        leader = self._leader[state]
        return np.asarray(self._first[leader] + rank - self._chain.places[leader] - 1)

    def arrivals(self, chosen: Array) -> tuple[Array, float]:
        chain = self._chain
        steps = chain.steps.only(chosen & (chain.steps.jump > 0))
        found = chain.level[steps.origin]
        rank, which = _ranges(found + 1, chain.level[steps.target] - found)
        flow, state = (chain.law[steps.origin] * steps.rate)[which], steps.target[which]
        waits = rank > chain.places[state]
        entering = np.bincount(self._index(state[waits], rank[waits]), flow[waits], self.size)
        return entering, float(flow[~waits].sum())
