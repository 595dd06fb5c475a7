"""The fast path for long chains of jump phases, against the general kernel and closed forms."""

import math
import os

import numpy as np
import pytest
from helpers import ask, close, program, row

from mfqlang.query.laws import analysis, fast
from mfqlang.solve.fast import jump_costs, walk

QUERIES = """
query moments = [mean(level), variance(level), prob(level == 0), throughput, loss_ratio, mean(level given level > 2.5)]
query tails = prob(level > x and s.rate > 0) for x in [0.01, 1, 5.9, 40]
query others = [quantile(level given level > 0, 0.9), density(level, 0.7), prob(1 < level < 1.0001)]
query windows = [mean(min(level, 3)^3), mean(level^2 given 0.5 < level < 1.2)]
"""


def random_queue(seed):
    rng = np.random.default_rng(seed)

    def number(low, high):
        return round(rng.uniform(low, high), 3)

    is_bounded, is_down = seed % 3 > 0, seed % 4 == 3
    size = f"Erlang({rng.integers(12, 24)}, mean = {number(0.3, 1)})"
    lines = [f"source s = {rng.integers(1, 4)} * OnOff({number(0.1, 0.2)}, {number(1, 2)})"]
    lines += [f"capacity {rng.choice([6, 50])}"] * is_bounded
    lines.append(f"inflow {rng.choice([0.5, 2, 3][2 * is_down :]) if is_bounded else 0.5} * s.rate")
    lines.append(
        "outflow " + rng.choice(["2", "if level < 2 then 1.2 else 2.5", "if level > 1.5 then 2 else 0.4"])
    )
    lines.append(f"at rate {number(0.1, 3 if is_bounded else 0.3)} {{ jump {'down ' * is_down}{size} }}")
    if rng.random() < 0.5:
        lines.append(f"at rate 0.1 * s.rate {{ jump {rng.choice(['', 'down '])}Erlang(2, mean = 0.4) }}")
    if is_down and not is_bounded:
        lines[1] = "inflow 3 * s.rate"
    return f"queue L {{ {'; '.join(lines)} }}"


@pytest.mark.filterwarnings("ignore:.*nothing is lost")
@pytest.mark.parametrize("seed", range(int(os.environ.get("MFQ_EXAMPLES", 4))))
def test_bounds_cover_the_kernel(seed, monkeypatch):
    monkeypatch.setattr(jump_costs, "_FEWEST_JUMP_PHASES", 10)
    monkeypatch.setattr(jump_costs, "_LEAST_SECONDS", math.inf)
    monkeypatch.setattr(walk, "_LONGEST_CONVOLUTION", [0, 1e8][seed % 2])
    take, compared = fast.FastFirst.take, []

    def against_the_kernel(self, functional):
        (value, bound), truth = functional(self._fast), float(functional(self._general()).value)
        assert abs(value - truth) <= bound + 1e-12 * abs(truth) + 1e-300
        compared.append(bound <= self._fast.tolerance * abs(value) + 1e-300)
        return take(self, functional)

    monkeypatch.setattr(fast.FastFirst, "take", against_the_kernel)
    loaded = program(random_queue(seed) + QUERIES)
    found = [row.value for row in loaded.run().rows]
    assert compared and np.mean(compared) > 0.5
    monkeypatch.setattr(analysis, "jump_law", lambda *_: None)
    assert found == close([row.value for row in loaded.run().rows], 3e-11)


def test_a_thousand_stages_meet_pollaczek_and_khinchine(monkeypatch):
    monkeypatch.setattr(analysis, "LevelLaw", None)
    queue = "queue Q { outflow 1; at rate 0.8 { jump Erlang(1000, mean = 1) } }"
    assert ask(queue, "mean(level)") == close(0.8 * 1.001 / (2 * 0.2))
    # Far below the size of a jump, the law is that of constant jumps.
    assert ask(queue, "prob(level <= 0.5)") == close(0.2 * math.exp(0.4))


def test_no_mean_drift_goes_to_the_kernel(monkeypatch):
    queue = "queue Q { capacity 3; outflow 1; at rate 1 { jump Erlang(300, mean = 1) } }"
    found = ask(queue, "mean(level)")
    monkeypatch.setattr(analysis, "jump_law", lambda *_: None)
    assert found == close(ask(queue, "mean(level)"))


def test_a_bound_that_shows_is_reported(monkeypatch):
    """Near full load the two terms cancel. The truth is the infinite buffer's law, cut off and scaled."""
    monkeypatch.setattr(analysis, "LevelLaw", None)
    flows = "outflow 1; at rate 0.9999 { jump Erlang(500, mean = 1) }"
    found = row(f"queue Q {{ capacity 8; {flows} }}", "prob(level == 0)")
    truth = 0.0001 / ask(f"queue Q {{ {flows} }}", "prob(level <= 8)")
    assert abs(found.value - truth) <= found.error < 1e-8 * truth
