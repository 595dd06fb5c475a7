"""Random discrete queues with long stretches, against their explicit chains. MFQ_EXAMPLES lengthens the run.

Their moves are sparse, so phases often occur at some levels only, or lead only one way.
"""

import math
import os
import random

import numpy as np
import pytest
from helpers import program
from reference.markov_chain import Chain
from scipy.sparse.csgraph import connected_components

import mfqlang

pytestmark = pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")


class Walk:
    """A rule is (phase, whether it holds above the threshold or below it or both, rate, next phase, jump)."""

    def __init__(self, seed):
        chance = self.chance = random.Random(seed)
        self.capacity, self.phases = chance.randint(34, 80), chance.randint(1, 3)
        self.threshold, self.start = chance.choice([0, 1, 3, 35]), chance.choice([0, 0, 2, 33])
        self.rules = [
            (
                phase,
                chance.choice([(0, 1)] * 4 + [(0,), (1,)]),
                chance.choice([0.5, 1, 2]),
                chance.randrange(self.phases),
                jump,
            )
            for phase in range(self.phases)
            for jump in chance.sample([-3, -2, -1, -1, 0, 1, 1, 2, 3], chance.randint(1, 4))
        ]

    @property
    def text(self):
        last = self.phases
        lines = [
            "source Phase(above) {",
            *(f"state s[{phase}] {{ index = {phase} }}" for phase in range(last)),
        ]
        for number, (phase, sides, rate, target, _) in enumerate(self.rules):
            lines.append(
                f"s[{phase}] -> s[{target}] at if above then {rate * (1 in sides)} else {rate * (0 in sides)} emit e[{number}]"
            )
        lines += ["}", f"discrete queue Q {{ capacity {self.capacity}; start level {self.start}"]
        lines.append(f"source p = Phase(level > {self.threshold})")
        lines += [
            f"on p.e[{n}] {{ jump {'down' * (rule[-1] < 0)} {abs(rule[-1])} }}"
            for n, rule in enumerate(self.rules)
        ]
        return "\n".join([*lines, "}"])

    def moves(self, state):
        level, now = state
        for phase, sides, rate, target, jump in self.rules:
            if phase == now and int(level > self.threshold) in sides:
                yield (min(max(level + jump, 0), self.capacity), target), rate

    def ask(self, query):
        return program(self.text).query(query)


def closed_classes(chain):
    count, labels = connected_components(chain.generator > 0, connection="strong")
    origin, target = np.nonzero(chain.generator > 0)
    return [
        labels == label for label in set(range(count)) - set(labels[origin[labels[origin] != labels[target]]])
    ]


def ends(start, moves, is_over):
    """The chance of each last state, by eliminating the others without subtracting."""
    chain = Chain(None, lambda state: start if state is None else [] if is_over(state) else moves(state))
    rates = np.maximum(chain.generator, 0)
    for place in range(1, len(rates)):
        rates[place, place] = 0
        if rates[place].any():
            rates += np.outer(rates[:, place], rates[place] / rates[place].sum())
            rates[:, place] = 0
    return dict(zip(chain.states[1:], rates[0, 1:] / rates[0, 1:].sum(), strict=True))


def near(truth):
    return pytest.approx(truth, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("seed", range(int(os.environ.get("MFQ_EXAMPLES", 16))))
def test_a_random_walk_against_its_explicit_chain(seed):
    walk = Walk(seed)
    chain, goal = Chain((walk.start, 0), walk.moves), walk.chance.choice([4, 7, 20, 31, walk.capacity])
    later = np.linalg.solve(np.eye(len(chain.states)) - 50 * chain.generator.T, np.eye(len(chain.states))[0])
    assert walk.ask("mean(level * (1 + p.index)) at time Exp(0.02)") == near(
        later @ chain.values(lambda s: s[0] * (1 + s[1]))
    )

    def has_passed(state):
        return (state[0] - goal) * (goal - walk.start) >= 0

    passage = ends([((walk.start, 0), 1)], walk.moves, has_passed)
    assert walk.ask(f"prob(time_to({goal}) < inf)") == near(
        sum(p for state, p in passage.items() if has_passed(state))
    )

    members, *others = closed_classes(chain)
    if others:
        with pytest.raises(mfqlang.ModelError, match="no single long run"):
            walk.ask("mean(level)")
        return
    recurrent = Chain(chain.states[np.argmax(members)], walk.moves)
    assert walk.ask("mean(level * (1 + p.index))") == near(recurrent.mean(lambda s: s[0] * (1 + s[1])))
    starts = [
        (target, share * rate)
        for state, share in zip(recurrent.states, recurrent.law(), strict=True)
        for target, rate in walk.moves(state)
        if state[0] == 0 < target[0]
    ]
    if sum(rate for _, rate in starts) > 1e-6:
        for peak in (2, 3, goal):
            last = ends(starts, walk.moves, lambda state, peak=peak: not 0 < state[0] <= peak)
            assert walk.ask(f"prob(busy.peak > {peak})") == near(
                math.fsum(p for state, p in last.items() if state[0] > peak)
            )
        assert walk.ask("mean(busy.peak)") == near(walk.ask("mean(busy.peak given busy.peaks > 0)"))
