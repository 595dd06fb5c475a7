"""Splitting, and the coverage of the simulator's intervals, against the exact solver.

`MFQ_EXAMPLES=20 pytest tests/test_rare_events.py -s -k cover` makes that many seeded runs of each model, and prints
the coverage. MFQ_EVENTS sets their length.
"""

import os
from functools import cache

import pytest
from helpers import ask, campaign_only, program

import mfqlang

pytestmark = pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")
ONE = "queue L { source s = OnOff(1, 2, peak = 2); inflow s.rate; outflow 1; %s }"
MANY = "queue L { source s = 100 * OnOff(1, 2); inflow s.rate; outflow %s; capacity %s }"
WORK = "queue W { outflow 1; at rate %s { jump %s }; %s }"
TWO = (
    "queue L { source s = 30 * OnOff(0.2, 0.4) + 8 * OnOff(5, 20, 3); inflow s.rate; outflow 31; capacity 8 }"
)
RARE = {
    "level": (ONE % "", "prob(level > 40)"),
    "overload": (MANY % (62.5, 1), "prob(level > 0)"),
    "loss under overload": (MANY % (55.5, 1), "loss_ratio"),
    "two time scales": (TWO, "loss_ratio"),
    "full": (ONE % "capacity 36", "frequency(full)"),
    "empty": (
        "queue B { source s = 3 * OnOff(2, 1); capacity 6; inflow s.rate; outflow 1.1 }",
        "prob(level == 0)",
    ),
    "one large jump": (WORK % (0.1, "Exp(1)", "capacity 20"), "loss_ratio"),
    "many phases": (WORK % (0.5, "Erlang(4, 4)", ""), "prob(level > 22)"),
    "discrete": ("queue Q = MMcK(3, 1, c = 5, K = 40)", "prob(level == 40)"),
    "bursts": (
        "discrete queue Q { source s = OnOff(4, 20, 1.5); at rate s.rate { jump 1 }; at rate 1 { jump down 1 } }",
        "prob(level > 70)",
    ),
    "Brownian": ("queue B { outflow 1; variance 1 }", "prob(level > 10)"),
    "colors": (
        "queue W { colors 20; outflow 1; at rate 0.4 when top < 20 { jump Exp(1) color top + 1 } }",
        "prob(top == 20)",
    ),
    "ruin": (
        "queue R { inflow 1.5; at rate 1 { jump down Exp(1) }; start level 60 }",
        "prob(time_to(0) < inf)",
    ),
    "long wait": (ONE % "", "mean(time_to(36))"),
    "early passage": (ONE % "", "prob(time_to(40) < 100)"),
    "at a time": (WORK % (0.5, "Exp(1)", ""), "prob(level > 34) at time 20"),
    "quantile": (ONE % "", "quantile(level, 0.999999999)"),
    "given": (ONE % "", "mean(s.on given level > 30)"),
    "peak": (ONE % "", "prob(busy.peak > 36)"),
    "delay": (ONE % "", "prob(delay > 36)"),
}
# By default, the test of coverage has the first two, and "loss under overload" and "one large jump" are like the others.
REPEATS = ("level", "discrete", "overload", "many phases")
COMMON = [
    (ONE % "", "mean(level)"),
    (ONE % "", "quantile(level, 0.9)"),
    (ONE % "capacity 3", "density(level, 1)"),
    (ONE % "capacity 3", "mean(busy.lost)"),
    (ONE % "", "variance(time_to(3))"),
    (ONE % "", "mean(level) at time Erlang(2, 1)"),
    (WORK % (0.9, "Fit(1, 4)", ""), "mean(level)"),
    (MANY % (36, 10), "mean(delay)"),
    ("queue Q = MMcK(9, 1, c = 10, K = 60)", "variance(level)"),
    ("queue B { capacity 2; outflow 0.3; variance if level < 1 then 1 else 4 }", "prob(level < 1)"),
]


@cache
def exact(text, query):
    return ask(text, query)


def simulated(text, query, **options):
    (row,) = program(f"{text}\nquery q = {query}").simulate(**options).rows
    return row


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[campaign_only] * (name in REPEATS)) for name in RARE]
)
def test_a_rare_value_needs_no_option(name):
    truth, found = (
        exact(*RARE[name]),
        simulated(*RARE[name], seed=1, events=int(os.environ.get("MFQ_EVENTS", 6e6))),
    )
    print(f"\n{name}: {truth:.3g} {found.value / truth:.3f} ± {found.error / truth:.3f}")
    assert abs(found.value - truth) <= 2 * found.error < 1.4 * truth


def is_covered(text, query, **options):
    """A refusal counts as a miss."""
    try:
        found = simulated(text, query, **options)
    except mfqlang.ModelError:
        return False
    return abs(found.value - exact(text, query)) <= found.error


def test_intervals_cover_the_truth():
    runs, events = int(os.environ.get("MFQ_EXAMPLES", 0)), int(os.environ.get("MFQ_EVENTS", 0))
    cases = [(*case, events // 10 or 100_000) for case in COMMON]
    cases += [(*RARE[name], events or 1_000_000) for name in (RARE if runs else ("level", "discrete"))]
    hits = []
    for text, query, work in cases:
        own = [is_covered(text, query, seed=seed, events=work) for seed in range(runs or 6)]
        print(f"{sum(own)} of {len(own)}: {query} in {text}")
        hits += own
    print(f"coverage: {sum(hits) / len(hits):.1%} of {len(hits)} runs")
    assert sum(hits) >= 0.92 * len(hits)
