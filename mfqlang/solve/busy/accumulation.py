"""Phase-type laws: a reward that adds up while a finite chain runs, until the chain ends.

Let Q be the chain's generator once the states that earn nothing are censored, and R the diagonal matrix of the
rates of reward. The total Y has P(Y > y) = start exp(R⁻¹ Q y) 1. This is a fluid level that only rises, so the
layer kernel integrates it. With the chain watched at the capacity, these are Theorems 17, 18 and 21 of
Guillemin, Remiche and Sericola (2020), "Busy period, congestion analysis and loss probability in fluid
queues", in Advanced Trends in Queueing Theory 1, ISTE and Wiley (hal-02422782).
"""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, Rates, for_each
from mfqlang.solve.kernel.censored import first_order
from mfqlang.solve.kernel.discrete_ladder import DiscreteLadder
from mfqlang.solve.kernel.fluid_ladder import FluidLadder
from mfqlang.solve.kernel.ladder import Ladder
from mfqlang.solve.kernel.rewards import powers
from mfqlang.solve.markov.gth import leaky_inverse


class Accumulation:
    """The chain has the rates `moves`, and ends by the columns of `out`. Results are over those columns.

    `moves` is (n, n), and `out` is (n, outcomes). The reward grows at the rate `gain[state]`; or, if `gain` is
    (n, n), it holds further moves, each of which adds 1. Paths leak at the rate `vanishing`, and then don't count.
    A path that ends before it earns anything adds to the mass at 0.
    """

    def __init__(self, moves: Array, out: Array, gain: Array, vanishing: Array | float = 0.0) -> None:
        self._moves, self._out, self._gain, self.is_count = moves, out, gain, gain.ndim == 2
        self._vanishing = vanishing
        leak, size = out.sum(axis=1) + vanishing, len(moves)
        self._at_zero = for_each(leak.shape[:-1], np.zeros(out.shape), leak.dtype)
        self._ladder: Ladder
        if self.is_count:
            self._ladder = DiscreteLadder(
                moves, leak, np.column_stack([gain, np.zeros(size)]), np.zeros((size, size + 1))
            )
            self._entering = for_each(leak.shape[:-1], np.eye(size, 2 * size), float)
        else:
            moves = moves - np.diag(moves.diagonal())
            censored = first_order(moves, leak, gain, np.zeros(size))
            self._ladder = FluidLadder(censored, np.inf)
            resting, waking = censored.resting, moves[np.ix_(censored.resting, censored.ports)]
            waiting = leaky_inverse(moves[np.ix_(resting, resting)], leak[..., resting] + waking.sum(axis=1))
            self._entering = for_each(leak.shape[:-1], np.eye(size)[:, censored.ports], leak.dtype)
            self._entering[..., resting, :] = waiting @ waking
            self._at_zero[..., resting, :] = waiting @ out[resting]
        self._height = self._ladder.unbounded_height(may_escape=False)

    def damped(self, other_gain: Array, s: Rates) -> Accumulation:
        """Each path counts exp(-sY), for another reward Y of the same chain."""
        return Accumulation(
            self._moves, self._out, self._gain, self._vanishing + np.multiply.outer(s, other_gain)
        )

    def avoiding(self, states: Array) -> Accumulation:
        """Only the paths count that never enter these states."""
        moves, out, gain = ((part.T * ~states).T for part in (self._moves, self._out, self._gain))
        return Accumulation(moves, out, gain, states * 1.0)

    def meeting(self, states: Array) -> tuple[Accumulation, Array]:
        """Only the paths count that enter these states. Also gives, for each state of the new chain, the old one.

        The other states have copies, which come last, for the paths that have done so.
        """
        size, others = len(states), np.flatnonzero(~states)
        old = np.concatenate([np.arange(size), others])
        has_met = np.concatenate([states, np.ones(len(others), bool)])
        is_move = has_met[None, :] == (has_met[:, None] | states[old][None, :])
        moves, out = self._moves[np.ix_(old, old)] * is_move, self._out[old]
        gain = self._gain[np.ix_(old, old)] * is_move if self.is_count else self._gain[old]
        return Accumulation(moves, out * has_met[:, None], gain, out.sum(axis=1) * ~has_met), old

    def moments(
        self, start: Array, low: float, high: float, degree: int = 0, from_top: bool = False
    ) -> Array:
        """Over the open window (low, high), as in `LevelLaw.moments`; the mass at one value if they are equal."""
        if low == high and not self.is_count:
            at_zero = start[None, :] @ self._at_zero
            return np.asarray(at_zero if low == 0 else np.zeros_like(at_zero))
        if self.is_count:
            low, high = (low, high + 1) if low == high else (low + 1, high)
        integral = self._ladder.integral(
            start[None, :] @ self._entering, self._height, low, high, powers(degree), from_top
        )
        return np.asarray(self._ladder.occupancy(integral) @ self._out)

    def density(self, start: Array, point: float) -> Array:
        """The density of the total reward at this point, as one row over the outcomes."""
        assert isinstance(self._ladder, FluidLadder)
        flux = self._ladder.flux(start[None, :] @ self._entering, self._height, point)
        return np.asarray(self._ladder.occupancy(flux) @ self._out)
