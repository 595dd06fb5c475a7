"""The chain of one customer in a queue whose high levels are all alike, with no cut of the level.

Above the chain's top the law is matrix-geometric, xⱼ = x₀ Rʲ (Neuts, "Matrix-Geometric Solutions in Stochastic
Models"). A customer who finds the level top + j sees j + 1 departures before its rank is `top`. That count is drawn as
the departures come, by running the powers of R backward. With w = Σ xⱼ, the count in the phase i goes on to the
phase k with the chance wₖ Rₖᵢ / wᵢ, and ends with the chance x₀ᵢ / wᵢ. So the wait stays phase-type, and its order
does not grow with the length of the queue.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.query.counters.steps import GIVING_UP, QueueChain, sparse
from mfqlang.query.counters.tagged import Waiting, ignores_later_arrivals
from mfqlang.solve.markov.banded import stationary_by_levels
from mfqlang.solve.markov.geometric import geometric_sum, return_law, step_up

# Rates that agree in this many digits are the same, but for their rounding.
_SAME_DIGITS = 13
_MOST_MOVES = 4e6


class _Blocks(NamedTuple):
    """The rates out of one high level, between its states."""

    down: Array
    within: Array
    up: Array


def _blocks(chain: QueueChain, chosen: Array | bool = True) -> _Blocks:
    level = chain.top - 1
    steps = chain.steps.only((chain.level[chain.steps.origin] == level) & chosen)
    size, first = int((chain.level == level).sum()), int(chain.level.searchsorted(level))
    blocks = np.zeros((3, size, size))
    np.add.at(blocks, (steps.jump + 1, steps.origin - first, (steps.target - first) % size), steps.rate)
    return _Blocks(*blocks)


def _classes(blocks: _Blocks) -> Array:
    """The fewest classes of states that tell the future departures, as a column of ones for each."""
    members = np.ones((len(blocks.up), 1))
    while True:
        others = (blocks.within + blocks.up) @ members * (1 - members)
        mantissa, exponent = np.frexp(np.hstack([members, others, blocks.down @ members]))
        signature = np.ldexp(np.round(mantissa, _SAME_DIGITS), exponent)
        classes = np.unique(signature, axis=0, return_inverse=True)[1].ravel()
        if classes.max() < members.shape[1]:
            return members
        members = np.eye(classes.max() + 1)[classes]


def without_cut(chain: QueueChain, has_service: bool) -> Endless | None:
    """For a stable queue whose rates don't change above the chain's top. None if its levels don't move by ones alike."""
    steps, states = chain.steps, chain.state[chain.level == chain.top]
    if (
        not 0 < len(states) <= chain.top // 2
        or np.abs(steps.jump).max() > 1
        or (steps.cause == GIVING_UP).any()
    ):
        return None
    is_alike = all(np.array_equal(chain.state[chain.level == chain.top - less], states) for less in (1, 2))
    waits = chain.level > chain.places
    if not (is_alike and np.isin(chain.state[waits], states).all() and waits[-1]):
        return None
    if np.ptp(chain.places) or not ignores_later_arrivals(chain, has_service):
        return None
    blocks = _blocks(chain)
    members = _classes(blocks)
    if len(states) ** 2 * np.count_nonzero(members.T @ blocks.down @ members) > _MOST_MOVES:
        return None
    law = _law(chain, blocks)
    return None if law is None else Endless(chain, blocks, members, *law)


def _law(chain: QueueChain, blocks: _Blocks) -> tuple[Array, Array] | None:
    """The law up to the top, where a step up comes back as the levels above would send it; and R."""
    from scipy.sparse.csgraph import connected_components

    returns, size, count = return_law(*blocks), len(blocks.up), len(chain.level)
    steps = chain.steps.only((chain.level[chain.steps.origin] < chain.top) | (chain.steps.jump < 1))
    origin, target = count - size + np.indices((size, size)).reshape(2, -1)
    rates = sparse(
        np.append(steps.origin, origin),
        np.append(steps.target, target),
        np.append(steps.rate, blocks.up @ returns),
        count,
    )
    if connected_components(rates, connection="strong")[0] > 1:  # the cut has made states that can't occur
        return None
    law = stationary_by_levels(rates, chain.level)
    return law, step_up(*blocks, returns)


class Endless(Waiting):
    """A state is a rank up to the top, or else a phase of the count; and then the class of the queue's state."""

    def __init__(self, chain: QueueChain, blocks: _Blocks, members: Array, law: Array, step: Array) -> None:
        from scipy.sparse import bmat, csr_matrix, eye, kron

        self._chain, self._members, self._law = chain, members, law
        self._ranks = ranks = chain.top - int(chain.places[0])
        at_top = law[-len(step) :]
        self._above = geometric_sum(at_top, step)
        # Where the top is so rare that its chance underflows, the count just ends.
        ways = np.column_stack([np.where(self._above > 0, at_top, 1.0), step.T * self._above])
        ways /= ways.sum(axis=1, keepdims=True)
        ending = csr_matrix(ways[:, :1]) @ eye(1, ranks, ranks - 1)
        pieces: Any = [[eye(ranks, k=-1), None], [ending, csr_matrix(ways[:, 1:])]]
        onward = bmat(pieces)
        examples = members.argmax(axis=0)
        departing, staying = (block[examples] @ members for block in (blocks.down, blocks.within + blocks.up))
        moves = (
            kron(onward, csr_matrix(departing)) + kron(eye(onward.shape[0]), csr_matrix(staying))
        ).tocoo()
        self.size = int(moves.shape[0])
        self.rates = sparse(moves.row, moves.col, moves.data, self.size)
        self.called = np.pad(departing.sum(axis=1), (0, self.size - len(departing)))
        self.gives_up = np.zeros(self.size)
        self.footprint = 10 * self.size + 2 * self.rates.nnz
        # The long run is as sensitive to rounding as the queue above the top is long.
        self.rounding = float(np.finfo(float).eps * self._above.sum() / (at_top.sum() or 1.0))

    def arrivals(self, chosen: Array) -> tuple[Array, float]:
        chain, states = self._chain, self._chain.state[-len(self._members) :]
        steps = chain.steps.only(
            chosen & (chain.steps.jump > 0) & (chain.level[chain.steps.origin] < chain.top)
        )
        flow, ahead = self._law[steps.origin] * steps.rate, chain.level[steps.origin] - chain.places[0]
        waits, entering = ahead >= 0, np.zeros((self._ranks, self._members.shape[1]))
        classes = self._members.argmax(axis=1)[states.searchsorted(chain.state[steps.target[waits]])]
        np.add.at(entering, (ahead[waits], classes), flow[waits])
        above = self._above[:, None] * (_blocks(chain, chosen).up @ self._members)
        return np.append(entering, above), float(flow[~waits].sum())
