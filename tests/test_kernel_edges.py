"""Phases tied to the level, chances past underflow, and entries many moves deep. MFQ_EXAMPLES lengthens the run."""

import os
import random

import mpmath
import numpy as np
import pytest
from helpers import ask, close, program, refusal, row
from reference.sparse_chain import closed_classes, ending, explored, long_run

from mfqlang.solve.kernel.exponential import flow

pytestmark = pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")
SEEDS = range(int(os.environ.get("MFQ_EXAMPLES", 8)))


def stages(period):
    return f"""discrete queue Q {{
      var stage in 0..{period - 1}
      at rate 1 {{ jump {period} }}
      at rate {2 * period} when level > 0 {{ jump down 1; stage = if stage == {period - 1} then 0 else stage + 1 }}
    }}"""


@pytest.mark.parametrize("period", [2, 5])
def test_a_phase_tied_to_the_residue_of_an_endless_level(period):
    """The M/M/1 queue with batches of k at half load has the mean (k + 1) / 2."""
    assert ask(stages(period), "mean(level)") == close((period + 1) / 2)
    assert ask(stages(period), "mean(busy.duration)") == close(1)
    assert ask(stages(period), "mean(level) at time 400") == close((period + 1) / 2, 1e-6)


def test_a_phase_that_follows_the_level_is_not_unstable():
    """The M/M/1/1 queue."""
    text = """discrete queue Q { var on_duty in 0..1
      at rate 1 when on_duty == 0 { jump 1; on_duty = 1 }
      at rate 3 when on_duty == 1 { jump down 1; on_duty = 0 } }"""
    assert ask(text, "mean(level)") == close(0.25)


def test_a_level_that_stays_in_a_band_is_not_unstable():
    """After one step up, the level alternates between 1 and 2 at equal rates."""
    text = """discrete queue Q { var step in 0..2
      at rate 1 when step < 2 { jump 1; step = step + 1 }
      at rate 1 when step == 2 { jump down 1; step = 1 } }"""
    assert ask(text, "mean(level)") == close(1.5)


def test_closed_classes_that_differ_only_by_parity_are_refused():
    text = """discrete queue Q { var began in 0..1
      at rate 1 when began == 0 { began = 1; jump 1 }
      at rate 1 when began == 0 { began = 1 }
      at rate 1 when began == 1 { jump 2 }
      at rate 3 when began == 1 and level > 1 { jump down 2 } }"""
    assert "2 closed classes" in refusal(text, "mean(level)")


class Periodic:
    """The phase mostly keeps step with the level. A rule is (phase, where it holds, rate, next phase, jump)."""

    def __init__(self, seed):
        chance = self.chance = random.Random(seed)
        self.period, self.capacity = chance.randint(2, 4), chance.randint(70, 130)
        self.middle, self.start = chance.randint(35, 60), chance.choice([0, 0, 1, 40])
        spread = chance.choice([0, 1, 12])
        self.rules = [
            (phase, side, 10.0 ** chance.randint(-spread, spread) * 2, self._after(phase, jump), jump)
            for phase in range(self.period)
            for side in (0, 1)
            for jump in (chance.choice([1, 1, 2, 3]), chance.choice([-1, -1, -2]))
            if chance.random() < 0.93
        ]

    def _after(self, phase, jump):
        return (phase + jump + (self.chance.random() < 0.04)) % self.period

    @property
    def text(self):
        lines = ["source Phase(height) {", *(f"state s[{k}] {{ index = {k} }}" for k in range(self.period))]
        for number, (phase, side, rate, target, jump) in enumerate(self.rules):
            holds = f"height {'>' if side else '<='} {self.middle} and height >= {-jump} and height <= {self.capacity - jump}"
            lines.append(f"s[{phase}] -> s[{target}] at if {holds} then {rate!r} else 0 emit e[{number}]")
        lines += ["}", f"discrete queue Q {{ capacity {self.capacity}; start level {self.start}"]
        lines.append("source p = Phase(level)")
        for number, (*_, jump) in enumerate(self.rules):
            lines.append(f"on p.e[{number}] {{ jump {'down' * (jump < 0)} {abs(jump)} }}")
        return "\n".join([*lines, "}"])

    def moves(self, state):
        level, now = state
        for phase, side, rate, target, jump in self.rules:
            if phase == now and side == (level > self.middle) and 0 <= level + jump <= self.capacity:
                yield (level + jump, target), rate


def tiny(truth):
    return pytest.approx(float(truth), rel=1e-9, abs=1e-180)


# With the seed 73, a tie between pivots decides a probability of 1e-162.
@pytest.mark.parametrize("seed", sorted({*SEEDS, 73}))
def test_a_random_periodic_queue_against_its_explicit_chain(seed):
    walk = Periodic(seed)
    model, start, goal = program(walk.text), (walk.start, 0), walk.capacity - 4
    ends = ending(explored(start, lambda state: walk.moves(state) if state[0] < goal else []), start)
    assert model.query(f"prob(time_to({goal}) < inf)") == tiny(
        sum(p for s, p in ends.items() if s[0] >= goal)
    )
    members, *others = closed_classes(explored(start, walk.moves))
    if others:
        assert "no single long run" in refusal(walk.text, "mean(level)")
        return
    law = long_run(explored(min(members), walk.moves))
    assert model.query("mean(level * (1 + p.index))") == tiny(
        sum(p * s[0] * (1 + s[1]) for s, p in law.items())
    )
    for level in (0, 20, goal):
        assert model.query(f"prob(level == {level})") == tiny(sum(p for s, p in law.items() if s[0] == level))


def test_mass_at_both_ends_of_a_valley_past_underflow():
    """By symmetry, and as a birth-death chain whose steps from either end have the ratio 1/3."""
    text = """discrete queue Q { capacity 20001
      at rate if level < 10000 then 1 else 3 { jump 1 }
      at rate if level > 10001 then 1 else 3 { jump down 1 } }"""
    assert ask(text, "prob(level > 10000)") == close(0.5, 1e-10)
    assert ask(text, "prob(level == 20001)") == close(1 / 3, 1e-10)


def test_a_fluid_with_mass_at_both_ends():
    """Its mirror image is itself."""
    text = """queue Q { capacity 6000; var open in 0..1; at rate 1 { open = 1 - open }
      inflow 3 * open; outflow if level < 3000 then 2 else 1 }"""
    assert ask(text, "prob(level > 3000)") == close(0.5, 1e-10)


def test_mass_in_the_middle():
    """The M/M/∞ queue is Poisson."""
    text = "discrete queue Q { capacity 1800; at rate 800 { jump 1 }; at rate level { jump down 1 } }"
    assert ask(text, "prob(level == 200)") == close(
        float(mpmath.exp(-800) * mpmath.mpf(800) ** 200 / mpmath.factorial(200)), 1e-10
    )


@pytest.mark.parametrize(
    ("step", "bottom", "peak"), [(3, 1000, 1990), (3, 1000, 2100), (10**12, 30, 58), (10**12, 30, 63)]
)
def test_the_way_out_of_a_well_past_underflow(step, bottom, peak):
    """The gambler's ruin: a walk from 1 passes the peak before 0 with the chance 1 / Σ Π (death / birth)."""
    text = f"""discrete queue Q {{ capacity 3000; start level 1
      at rate if level <= {bottom} then {step} else 1 when level > 0 {{ jump 1 }}
      at rate if level <= {bottom} then 1 else {step} {{ jump down 1 }} }}"""
    truth = 1 / mpmath.fsum(mpmath.mpf(step) ** (abs(k - bottom) - bottom) for k in range(peak + 1))
    assert ask(text, f"prob(time_to({peak + 1}) < inf)") == close(float(truth), 1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_erlang_level_near_zero(seed):
    """The incomplete gamma function, down to 1e-250."""
    chance = random.Random(seed)
    order = chance.choice([6, 9, 15, 25, 40, 70])
    level = float(mpmath.root(mpmath.factorial(order) * 10.0 ** -chance.uniform(3, 250), order)) / order
    capacity = chance.choice([None, 3 * level])

    def below(x):
        return mpmath.gammainc(order, 0, order * x, regularized=True)

    fits = below(capacity) if capacity else 1
    extra = f"capacity {capacity!r};" if capacity else ""
    model = program(f"queue Q {{ outflow 1; {extra} start level Erlang({order}, mean = 1) }}")
    density = (
        order
        * mpmath.exp(-order * level)
        * mpmath.mpf(order * level) ** (order - 1)
        / mpmath.factorial(order - 1)
    )
    assert model.query(f"prob(level < {level!r}) at time 0") == close(float(below(level) / fits), 1e-10)
    assert model.query(f"density(level, {level!r}) at time 0") == close(float(density / fits), 1e-10)


@pytest.mark.parametrize("order", [12, 60])
@pytest.mark.parametrize("way", ["up", "down"])
def test_many_phases_within_a_tiny_buffer(order, way):
    """The level crosses the buffer at speed 1, while a counter ticks at rate 1: the count is Poisson."""
    start, inflow, end = (0, 2, 0.1) if way == "up" else (0.1, 0, 0)
    text = f"""queue Q {{ capacity 0.1; start level {start}; inflow {inflow}; outflow 1
      var count in 0..{order}
      at rate 1 when count < {order} and level != {end} {{ count = count + 1 }} }}"""
    truth = mpmath.gammainc(order, 0, 0.1, regularized=True)
    assert ask(text, f"prob(count == {order}) at time Exp(1e-20)") == close(float(truth), 1e-10)


@pytest.mark.parametrize("period", [2, 3])
def test_a_periodic_phase_at_zero_drift_in_a_very_long_buffer(period):
    """A fair walk is uniform."""
    text = f"""discrete queue Q {{ capacity 1e10; var turn in 0..{period - 1}
      at rate 1 when level < 1e10 {{ jump 1; turn = if turn == {period - 1} then 0 else turn + 1 }}
      at rate 1 when level > 0 {{ jump down 1; turn = if turn == 0 then {period - 1} else turn - 1 }} }}"""
    assert ask(text, "mean(level)") == close(5e9)


def test_a_throughput_that_cancels_reports_its_error():
    """The buffer is never empty, so all of the outflow is used."""
    found = row("queue Q { capacity 1; inflow 1e9; outflow 1; variance 1 }", "throughput")
    assert abs(found.value - 1) <= found.error < 1e-4


@pytest.mark.parametrize(("order", "length"), [(12, 0.3), (40, 0.01), (90, 0.4)])
def test_a_short_flow_along_many_phases(order, length):
    """The phase of a Poisson process, and the time until it has left the last."""
    end, integrals = flow(np.eye(order)[0], np.eye(order, k=1) - np.eye(order), length, 0)
    last = mpmath.exp(-length) * mpmath.mpf(length) ** (order - 1) / mpmath.factorial(order - 1)
    assert end[-1] == close(float(last))
    assert integrals[0, -1] == close(float(mpmath.gammainc(order, 0, length, regularized=True)))
