"""What follows from a roster's solution: the law of the state, and the chain of one customer."""

from __future__ import annotations

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.query.counters.steps import sparse
from mfqlang.query.counters.tagged import MOST_STATES, Waiting
from mfqlang.query.laws.levels import StateLaw
from mfqlang.query.statistics.layout import Measured
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.markov.shifts import Shifts, Spread


class RosterLaw(StateLaw):
    """Each level is a zone, and each stage a column of `table`. `arrivals` is their rate in each stage."""

    def __init__(self, table: Array, arrivals: Array, capacity: float) -> None:
        self._table, self._offered = table, table[:, : len(arrivals)] @ arrivals
        self._fits = np.arange(len(table)) < capacity

    def masses(self) -> Array:
        return self._table

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        return Measured(self._table[zone, None, :])

    def density(self, zone: int, point: float, side: int) -> Measured:
        raise AssertionError("a discrete level has no density")

    def admitted(self) -> Measured:
        return Measured(self._offered[self._fits].sum())

    def lost(self) -> Measured:
        return Measured(self._offered[~self._fits].sum())

    def arrivals(self, zone: int) -> Array:
        raise AssertionError("the level's own events are left to the general methods")


class RosterWaiting(Waiting):
    """A state is the stage, the busy servers above the stage's number, and the place among those who wait, from 0."""

    def __init__(self, shifts: Shifts, law: list[Spread]) -> None:
        width = law[0].held.shape[1] - 1
        counts = np.array([1 + len(each.held) for each in law])
        self.size = int(counts.sum()) * width
        if self.size > MOST_STATES:
            raise SolveError(f"to follow one customer through it takes {self.size:,} states")
        self.footprint = 10 * self.size
        first_rows, state = np.cumsum(counts) - counts, np.arange(self.size)
        row, ahead = np.divmod(state, width)
        self._stage = stage = np.arange(len(law)).repeat(counts)[row]
        surplus = row - first_rows[stage]
        busy = shifts.servers[stage] + surplus
        found = np.concatenate([each.all_busy[:, :-1].ravel() for each in law])
        self._found = found * (busy + ahead < shifts.capacity)
        self._idle = np.array([each.line[: each.servers].sum() for each in law])

        # A server who finishes goes home if there are too many, and otherwise takes the next customer.
        finishing, onward = shifts.service * busy, shifts.onward[stage]
        moves_up = shifts.patience * ahead + finishing * (surplus == 0)
        following = (stage + 1) % len(law)
        spare = shifts.servers[following] - busy
        still_ahead = ahead - np.maximum(spare, 0)
        next_row = first_rows[following] + np.clip(-spare, 0, counts[following] - 1)
        self.gives_up = np.full(self.size, shifts.patience)
        self.called = moves_up * (ahead == 0) + onward * (still_ahead < 0)
        self.rates = sparse(
            np.tile(state, 3),
            np.concatenate([state - width, state - 1, next_row * width + still_ahead]),
            np.concatenate([finishing * (surplus > 0), moves_up * (ahead > 0), onward * (still_ahead >= 0)]),
            self.size,
        )

    def arrivals(self, chosen: Array) -> tuple[Array, float]:
        """`chosen` is the rate of the arrivals that count, by stage."""
        return self._found * chosen[self._stage], float(self._idle @ chosen)
