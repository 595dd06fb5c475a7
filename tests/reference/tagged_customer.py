"""A multi-server queue as a dense chain, server by server and place by place. It shares no code with mfqlang.

A state is (mode, boost, phases of the busy servers, line). The line has True for the tagged customer.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

CALLED, GAVE_UP = "called", "gave up"


@dataclass
class Counters:
    """`arrivals` are (mode, next mode, rate, batch). `boost` turns 1 at the level `high`, and 0 at the level 1."""

    capacity: int
    arrivals: list
    alpha: np.ndarray
    A: np.ndarray
    servers: object
    impatience: float
    high: int

    def seated(self, mode, boost, busy, line):
        """Calls customers while a server is free. Gives the outcomes with their chances."""
        if not line or len(busy) >= self.servers(mode, boost, len(busy) + len(line)):
            return [((mode, boost, tuple(sorted(busy)), line), 1.0)]
        if line[0]:
            return [(CALLED, 1.0)]
        return [
            (state, chance * further)
            for phase, chance in enumerate(self.alpha)
            if chance
            for state, further in self.seated(mode, boost, (*busy, phase), line[1:])
        ]

    def joined(self, state, mode, batch, tag=None):
        _, boost, busy, line = state
        level = len(busy) + len(line)
        fit = min(batch, self.capacity - level)
        boost = 1 if level < self.high <= level + fit else 0 if level == 0 < fit else boost
        return self.seated(mode, boost, busy, line + tuple(place == tag for place in range(fit)))

    def moves(self, state):
        mode, boost, busy, line = state
        level = len(busy) + len(line)
        lowered = {1: 0, self.high: 1}.get(level - 1, boost)
        found = [(rate, self.joined(state, b, size)) for a, b, rate, size in self.arrivals if a == mode]
        for server, phase in enumerate(busy):
            others = busy[:server] + busy[server + 1 :]
            found.append((-self.A[phase].sum(), self.seated(mode, lowered, others, line)))
            found += [
                (rate, self.seated(mode, boost, (*others, to), line)) for to, rate in enumerate(self.A[phase])
            ]
        for place, is_tagged in enumerate(line):
            rest = line[:place] + line[place + 1 :]
            found.append(
                (self.impatience, [(GAVE_UP, 1.0)] if is_tagged else self.seated(mode, lowered, busy, rest))
            )
        return [(to, rate * chance) for rate, ends in found if rate > 1e-12 for to, chance in ends]

    def generator(self, seeds):
        states, entries = list(dict.fromkeys(seeds)), []
        number = {state: n for n, state in enumerate(states)}
        for state in states:
            for to, rate in [] if state in (CALLED, GAVE_UP) else self.moves(state):
                if to not in number:
                    number[to] = len(states)
                    states.append(to)
                entries.append((number[state], number[to], rate))
        Q = np.zeros((len(states), len(states)))
        for a, b, rate in entries:
            Q[a, b] += rate
        return states, Q - np.diag(Q.sum(axis=1))

    def answers(self, t, seen):
        """For the customers of the arrivals with these numbers."""
        states, Q = self.generator([(0, 0, (), ())])
        levels = np.array([len(busy) + len(line) for _, _, busy, line in states])
        law = np.linalg.solve(np.vstack([Q.T[1:], np.ones(len(Q))]), np.eye(len(Q))[-1])
        found = {"mean(level)": law @ levels, f"prob(level >= 2) at time {t}": expm(Q * t)[0] @ (levels >= 2)}
        flows = defaultdict(float, {CALLED: 0.0, GAVE_UP: 0.0})
        for state, chance, level in zip(states, law, levels, strict=True):
            for a, b, rate, size in (self.arrivals[number] for number in seen):
                for tag in range(min(size, self.capacity - level) * (a == state[0])):
                    for to, share in self.joined(state, b, size, tag):
                        flows[to] += chance * rate * share
        _, Q = self.generator(flows)
        start = np.pad(list(flows.values()), (0, len(Q) - len(flows))) / sum(flows.values())
        T, called, waits = Q[2:, 2:], Q[2:, 0], start[2:]
        N = np.linalg.inv(-T)
        served, mean, late = start[0] + waits @ N @ called, (waits @ N).sum(), waits @ expm(T * t)
        whole = np.block([[T, np.outer(called, self.alpha)], [np.zeros((len(self.A), len(T))), self.A]])
        staying = np.append(waits, start[0] * self.alpha) @ expm(whole * t)
        return found, {
            "prob(served)": served,
            "mean(wait)": mean,
            "variance(wait)": 2 * (waits @ N @ N).sum() - mean**2,
            f"prob(wait > {t} given served)": late @ N @ called / served,
            f"mean(max(wait - {t}, 0))": (late @ N).sum(),
            f"mean(min(wait, {t}))": ((waits - late) @ N).sum(),
            f"prob(sojourn > {t})": staying.sum(),
            f"density(sojourn, {t})": -(staying @ whole).sum(),
        }
