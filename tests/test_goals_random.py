"""Passages and totals of random queues: discrete ones against their absorbing chains, and fluid ones by martingales."""

import os
import random

import numpy as np
import pytest
from helpers import program, row
from scipy.linalg import expm

pytestmark = pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")
SEEDS = range(int(os.environ.get("MFQ_EXAMPLES", "6")))


class Queue:
    """Its conditions are text that both languages read. A state is (level, x)."""

    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        self.capacity = draw.choice([0, 2, 5, 9, 45])
        self.start = draw.randint(0, self.capacity)
        jumps = [1, -1, draw.randint(1, 3), -draw.randint(1, 4)]
        self.moves = [(round(draw.uniform(0.5, 2), 2), draw.choice([0, 1]), jump) for jump in jumps]
        self.moves.append((0.7, 1, 0))
        # The level with a handler, and its jump.
        self.handler = (
            (draw.randint(0, self.capacity), draw.choice([0, 0, 2])) if draw.random() < 0.5 else None
        )

    def text(self):
        def body(step, jump):
            return f"x = mod(x + {step}, 3)" + (f"; jump {'down ' * (jump < 0)}{abs(jump)}" if jump else "")

        lines = [f"at rate {rate} {{ {body(step, jump)} }}" for rate, step, jump in self.moves]
        if self.handler:
            lines.append(f"on reach {self.handler[0]} {{ {body(1, self.handler[1])} }}")
        head = f"discrete queue Q {{\nvar x in 0..2\ncapacity {self.capacity}\nstart level {self.start}\n"
        return head + "\n".join(lines) + "\n}"

    def goal(self):
        draw, top = self.random, self.capacity
        level = draw.randint(0, top)
        choices = ["level < 0", f"level > {top}", "level < -1", f"level > {top + 1}", f"level == {level}"]
        choices += [f"level >= {level}", f"level <= {level}"]
        extra = draw.choice(["", " and x == 1", " and x != 0", f" or {draw.choice(choices)}"])
        return draw.choice(choices) + extra

    def landing(self, level, x, jump, holds):
        while jump:
            way = 1 if jump > 0 else -1
            if not 0 <= level + way <= self.capacity:
                return (level + jump, x) if holds(level + jump, x) else (level, x)
            level, jump = level + way, jump - way
            if self.handler and level == self.handler[0]:
                is_undone = self.handler[1] or not holds(level, (x + 1) % 3)
                if not jump and holds(level, x) and is_undone:
                    break
                x, jump = (x + 1) % 3, self.handler[1] or jump
        return level, x

    def chain(self, goal):
        """The states before the goal, their generator, and the rates into the goal, as (origin, end, rate)."""
        holds = function(goal)
        states, edges, ends = [(self.start, 0)], [], []
        for origin, (level, x) in enumerate(states):
            for rate, step, jump in self.moves:
                after = self.landing(level, (x + step) % 3, jump, holds)
                if holds(*after):
                    ends.append((origin, after, rate))
                    continue
                states += [] if after in states else [after]
                edges.append((origin, states.index(after), rate))
        generator = -np.eye(len(states)) * sum(move[0] for move in self.moves)
        for origin, target, rate in edges:
            generator[origin, target] += rate
        return states, generator, ends


def function(text):
    return eval(f"lambda level, x: {text}")


@pytest.mark.parametrize("seed", SEEDS)
def test_against_the_absorbing_chain(seed):
    queue = Queue(seed)
    goal = next(goal for goal in iter(queue.goal, None) if not function(goal)(queue.start, 0))
    states, generator, ends = queue.chain(goal)
    model, time = program(queue.text()), f"time_to({goal})"
    levels, size = np.array([level + 1.0 for level, _ in states]), len(states)

    def agrees(query, expected):
        assert model.query(query) == pytest.approx(expected, rel=1e-8, abs=1e-13), f"{queue.text()}\n{query}"

    agrees(
        f"mean(integral(level + 1, {time}, discount = 0.1))",
        np.linalg.solve(0.1 * np.eye(size) - generator, levels)[0],
    )
    if not ends:
        agrees(f"mean(integral(level + 1, {time}))", np.inf)
        agrees(f"prob({time} < inf)", 0)
        return
    if np.linalg.cond(generator) > 1e7:  # the reference has too few digits left
        return
    spent = np.linalg.inv(-generator)[0]
    agrees(f"mean({time})", spent.sum())
    agrees(f"mean({time}^2)", 2 * spent @ np.linalg.inv(-generator).sum(axis=1))
    late = row(queue.text(), f"prob({time} > 2)")
    assert late.value == pytest.approx(expm(2 * generator)[0].sum(), rel=1e-9, abs=late.error or 0)
    agrees(f"mean(integral(level + 1, {time}))", spent @ levels)
    flux = [(spent[origin] * rate, states[origin], after) for origin, after, rate in ends]
    agrees(f"mean(level + x / 7) at time {time}", sum(p * (a[0] + a[1] / 7) for p, _, a in flux))
    agrees(
        f"mean((before(level) + 1) * (level - before(x) / 3 + 9)) at time {time}",
        sum(p * (b[0] + 1) * (a[0] - b[1] / 3 + 9) for p, b, a in flux),
    )
    other = queue.goal()
    if other == goal or function(other)(queue.start, 0) or queue.handler:
        return
    _, generator, ends = queue.chain(f"({goal}) or ({other})")
    spent = np.linalg.inv(-generator)[0]
    wins = [spent[origin] * rate for origin, end, rate in ends if not function(other)(*end)]
    # A jump that meets one goal beyond an end is cut off for the other, which it may then meet in a tie.
    tied = [
        spent[origin] * rate
        for origin, (level, x), rate in ends
        if not function(other)(level, x) and function(other)(min(max(level, 0), queue.capacity), x)
    ]
    agrees(f"prob({time} < time_to({other}))", sum(wins) - sum(tied))


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 2])
def test_fluid_against_dynkins_formula(seed):
    """Until the level leaves (0, 6), it changes by what its generator says, which `integral` adds up."""
    draw = random.Random(seed)
    drifts = [draw.choice([-1.3, -0.4, 0, 0.7, 1.1]) for _ in range(3)]
    noise = draw.choice(["0", "0", "0.8", "(0.5 * x)"])
    handler = draw.choice(["", "on reach 4 { x = 1 }"])
    text = f"""queue Q {{
      var x in 0..1
      {draw.choice(["", "capacity 6", "capacity 8"])}
      start level {draw.choice(["1", "3.5"])}
      let speed = if level > 3 then {drifts[2]} else if x == 1 then {drifts[1]} else {drifts[0]}
      inflow 2 + speed; outflow 2; variance {noise}
      at rate 0.6 {{ x = 1 - x }}
      at rate 0.5 {{ jump Erlang(2, mean = 1) }}
      at rate 0.4 + x {{ x = 0; jump down Exp(2) }}
      {handler}
    }}"""
    model = program(text)
    extra = draw.choice(["", " or (x == 1 and level > 4.5)", " or (x == 0 and level > 1.5 and level < 2.5)"])
    time = f"time_to(level < 0 or level > 6{extra})"

    def at_end(term):
        return model.query(f"mean({term}) at time {time}")

    def total(term):
        return model.query(f"mean(integral({term}, {time}))")

    def same(found, expected):
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-10), f"{text}\n{time}"

    start, change = model.query("mean(level) at time 0"), "(drift + 0.5 - (0.4 + x) / 2)"
    same(at_end("level"), start + total(change))
    same(at_end("level^2"), start**2 + total(f"2 * level * {change} + {noise} + 0.75 + (0.4 + x) / 2"))
    same(model.query(f"mean({time})"), total("1"))
    same(
        at_end("if before(level) >= 0 and level > 5 then x + 1 else 0"),
        at_end("if level > 5 then x + 1 else 0"),
    )
    # Only a jump ends far outside, and does so at its rate times its tail.
    same(
        at_end("if level < -1 then before(level + x) else 0"),
        total("(level + x) * (0.4 + x) * exp(-2 * (level + 1))"),
    )
    same(
        at_end("if level > 7 then before(level^2) else 0"),
        total("level^2 * 0.5 * (15 - 2 * level) * exp(2 * level - 14)"),
    )
