"""The Erlang A queue in a chain of stages, each with its own arrival rate and number of servers.

A server that is taken away finishes its customer, so a state is (b busy, q waiting), and b may be above the stage's
s servers. As in `cyclic.py`, the time y spent in a stage obeys y (leak I - Q) = x, where x is the flow into it. The
states with b ≤ s form one birth-death line. Above s, b only falls, so each row b is a birth-death line in q that is
fed by the row above. Every solve is thus tridiagonal, and the rows that are all but empty are left out.
See Garnett, Mandelbaum and Reiman, "Designing a call center with impatient customers" (2002), for one stage.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, SolveError

# Turns round the ring have settled when no chance changes by more than this share of itself.
_SETTLED = 1e-12
# All the turns together may solve for this many states, which takes some seconds. A row's overhead is worth the second.
_MOST_WORK, _ROW_WORK = 3e8, 500


class Shifts(NamedTuple):
    """By stage: the rate of leaving it, that of arrivals, and the servers. `service` and `patience` are rates."""

    onward: Array
    arrivals: Array
    servers: Array
    service: float
    patience: float
    capacity: float

    def most_throughput(self) -> float:
        """The rate of services round the ring, if someone always waits."""
        first, most = int(self.servers.argmax()), int(self.servers.max())
        flow, served = np.eye(1, most + 1, most)[0], 0.0
        for stage in np.roll(np.arange(len(self.servers)), -first):
            servers, onward = self.servers[stage], self.onward[stage]
            flow[servers], flow[:servers] = flow[: servers + 1].sum(), 0
            busy = np.arange(most + 1)
            spent = _line_times(0.0 * busy, self.service * busy * (busy > servers), onward, flow)
            flow, served = onward * spent, served + self.service * float(spent @ busy)
        return served / float((1 / self.onward).sum())


class Spread(NamedTuple):
    """A flow or a time by state. `line` is by level while b ≤ s. `held[r, q]` has b = s + 1 + r."""

    line: Array
    held: Array

    @property
    def servers(self) -> int:
        return len(self.line) - int(self.held.shape[1])

    @property
    def total(self) -> float:
        return float(self.line.sum() + self.held.sum())

    @property
    def all_busy(self) -> Array:
        """By b - s from 0, and by q."""
        return np.vstack([self.line[self.servers :], self.held])

    def times(self, factor: float) -> Spread:
        return Spread(factor * self.line, factor * self.held)

    def by_level(self, count: int) -> Array:
        rows, waiting = np.indices(self.held.shape)
        levels = np.append(np.arange(len(self.line)), self.servers + 1 + rows + waiting)
        return np.bincount(levels, np.append(self.line, self.held), count)

    def handed_to(self, servers: int, negligible: float) -> Spread:
        """The same with other servers. The top rows, up to this share of the whole, join the row below them."""
        before, width = self.servers, self.held.shape[1]
        line, held = np.zeros(servers + width), self.held
        if servers >= before:
            line[: len(self.line)] = self.line
            for busy, row in enumerate(held[: servers - before], before + 1):
                line[busy : busy + width] += row
            held = held[servers - before :].copy()
        else:
            line[: servers + 1] = self.line[: servers + 1]
            none_waiting = np.outer(self.line[servers + 1 : before], np.eye(1, width))
            held = np.vstack([none_waiting, self.all_busy])
        kept = int((np.cumsum(held.sum(axis=1)[::-1]) > negligible * self.total).sum())
        (held[kept - 1] if kept else line[servers:])[:] += held[kept:].sum(axis=0)
        return Spread(line, held[:kept])


def _line_times(up: Array, down: Array, leak: float, flow: Array) -> Array:
    """The times in a birth-death line. Its matrix is dominant by columns, so LAPACK exchanges no rows."""
    from scipy.linalg.lapack import dgtsv

    times: Array = dgtsv(-up[:-1], up + down + leak, -down[1:], flow)[3]
    return times


def _stage_times(shifts: Shifts, stage: int, leak: float, flow: Spread) -> Spread:
    servers, arrivals = flow.servers, shifts.arrivals[stage]
    waiting, levels = np.arange(flow.held.shape[1]), np.arange(len(flow.line))
    leaving, giving_up = leak + shifts.onward[stage], shifts.patience * waiting
    held, from_above, up = (
        np.empty_like(flow.held),
        np.zeros(len(waiting)),
        arrivals * (waiting < waiting[-1]),
    )
    for row in reversed(range(len(held))):
        busy = servers + 1 + row
        admitted = up if busy + len(waiting) <= shifts.capacity else up * (busy + waiting < shifts.capacity)
        held[row] = _line_times(
            admitted, giving_up, leaving + busy * shifts.service, flow.held[row] + from_above
        )
        from_above = busy * shifts.service * held[row]
    down = shifts.service * np.minimum(levels, servers) + shifts.patience * np.maximum(levels - servers, 0)
    up = arrivals * (levels < min(shifts.capacity, levels[-1]))
    entering = flow.line.copy()
    entering[servers:] += from_above
    return Spread(_line_times(up, down, leaving, entering), held)


def _pass(shifts: Shifts, flow: Spread, leak: float, negligible: float) -> list[Spread]:
    spent: list[Spread] = []
    for stage, servers in enumerate(shifts.servers.tolist()):
        spent.append(_stage_times(shifts, stage, leak, flow.handed_to(servers, negligible)))
        flow = spent[-1].times(shifts.onward[stage])
    return spent


def _start(shifts: Shifts, level: int, room: int) -> Spread:
    return Spread(np.eye(1, shifts.servers[0] + room + 1, level)[0], np.zeros((0, room + 1)))


def last_law(shifts: Shifts, level: int, leak: float, room: int, negligible: float) -> list[Spread]:
    """The law in each stage of a line, from this level. At most `room` customers wait."""
    return [
        each.times(1 / each.total) for each in _pass(shifts, _start(shifts, level, room), leak, negligible)
    ]


def long_run(shifts: Shifts, room: int, negligible: float) -> list[Spread]:
    """The stationary law round a ring, by stage. At most `room` customers wait."""
    flow, work = _start(shifts, 0, room), 0
    while work < _MOST_WORK:
        spent = _pass(shifts, flow, 0.0, negligible)
        before, flow = flow, spent[-1].times(1 / spent[-1].total)
        if _agree(before, flow, negligible):
            total = sum(each.total for each in spent)
            return [each.times(1 / total) for each in spent]
        work += sum(each.line.size + each.held.size + _ROW_WORK * (8 + len(each.held)) for each in spent)
    raise SolveError("it takes too many turns of its clock to settle")


def _agree(one: Spread, other: Spread, negligible: float) -> bool:
    return all(
        mine.shape == theirs.shape and (np.abs(mine - theirs) <= _SETTLED * mine + negligible**2).all()
        for mine, theirs in zip(one, other, strict=True)
    )
