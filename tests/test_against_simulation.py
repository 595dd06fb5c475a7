"""Random models that `run` only approximates, against the simulator, which runs them as written.

MFQ_EXAMPLES=40 runs a longer campaign.
"""

import os
import random

import pytest
from helpers import program

pytestmark = pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")
SEEDS = range(int(os.environ.get("MFQ_EXAMPLES", 3)))


def assert_agree(text, queries):
    asked = program(text + "".join(f"\nquery q{number} = {query}" for number, query in enumerate(queries)))
    pairs = zip(asked.run(precision=1e-3).rows, asked.simulate(seed=1, events=1_000_000).rows, strict=True)
    for solved, simulated in pairs:
        allowed = (solved.error or 0) + 2 * simulated.error
        assert abs(solved.value - simulated.value) <= allowed < 0.3 * abs(solved.value) + 1e-3, (
            f"{solved}\n{text}"
        )


def on_off(pick):
    return f"OnOff({pick.uniform(0.5, 2):.2f}, {pick.uniform(1, 3):.2f}, {pick.uniform(2, 3):.2f})"


@pytest.mark.parametrize("seed", SEEDS)
def test_two_coupled_buffers(seed):
    pick = random.Random(seed)
    links = [
        ("outflow 1.5", "inflow a.output + 0.5 * t.rate; outflow 1.2"),
        ("outflow 1.9", "inflow t.rate; outflow 1.9 - a.output"),
        ("outflow min(1.6, b.room)", "inflow min(1.6, a.supply); outflow t.rate"),
    ]
    first, second = links[seed % 3]
    text = f"""network N {{ source s = {on_off(pick)}; source t = {on_off(pick)}
      buffer a {{ capacity {pick.uniform(1, 3):.2f}; inflow s.rate; {first} }}
      buffer b {{ capacity {pick.uniform(1, 3):.2f}; {second} }} }}"""
    assert_agree(text, ["mean(b.level)", "b.throughput", "prob(a.level > 0.5 and b.level > 0.5)"])


@pytest.mark.parametrize("seed", SEEDS)
def test_laws_timers_and_smooth_rates(seed):
    pick = random.Random(seed)
    laws = ["LogNormal(1, 2)", "Uniform(0.4, 1.6)", "Weibull(0.8, mean = 1)", "Gamma(2.5, 2.5)"]
    law = f"{pick.uniform(0.7, 1.3):.2f} * {pick.choice(laws)}"
    bodies = [
        f"outflow 1; regime fast when level > 2 {{ outflow 1.5 }}; at rate 0.8 {{ jump {law} }}",
        "source line = Line; inflow 1; outflow line.rate",
        f"source s = {on_off(pick)}; inflow s.rate; outflow 0.3 + 0.2 * level",
    ]
    text = f"""source Line {{ state up {{ rate = 1.5 }}; state down; up -> down at 0.4; down -> up after {law} }}
      queue Q {{ capacity 4; {bodies[seed % 3]} }}"""
    assert_agree(text, ["mean(level)", "prob(level > 2.7)", "throughput"])
