"""Uniformization and the inversion on likely states, against closed forms and the plain inversion.

MFQ_EXAMPLES=200 runs a longer campaign.
"""

import math
import os
import random
import warnings

import pytest
from helpers import close, program, row
from scipy import special, stats

from mfqlang.query import methods
from mfqlang.query.laws.explicit import Chains
from mfqlang.query.passage import by_ticks as passage_by_ticks
from mfqlang.query.state import by_ticks, likely
from mfqlang.solve.cost import Cost

CAMPAIGN = int(os.environ.get("MFQ_EXAMPLES", 0))
SPECIAL = ("StateByTicks", "PassageByTicks", "OnLikelyStates")
POISSON = "discrete queue Q { at rate 2 { jump 3 } }"


@pytest.fixture
def always(monkeypatch):
    """The special methods take even the smallest models."""
    monkeypatch.setattr(Chains, "cost", lambda self, horizon: Cost(0.0, 0.0, ""))
    for module in (by_ticks, passage_by_ticks):
        monkeypatch.setattr(module, "SETUP_SECONDS", 0.0)
    for name, value in {"_FEWEST_STATES": 1, "_FEWEST_SECONDS": 0.0, "_MOST_KEPT": 2.0}.items():
        monkeypatch.setattr(likely, name, value)


def asking(model, queries):
    return program(model + "".join(f"\nquery q{number} = {query}" for number, query in enumerate(queries)))


def methods_of(model, queries):
    found = asking(model, queries)
    return [query.method for query in found._explain(found._job(None), describes_queues=False).queries]


def assert_agrees_with_inversion(model, queries, names, monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert set(methods_of(model, queries)) == names
        special_rows = asking(model, queries).run().rows
        monkeypatch.setattr(methods, "METHODS", [m for m in methods.METHODS if not m.endswith(SPECIAL)])
        plain_rows = asking(model, queries).run().rows
    for query, found, plain in zip(queries, special_rows, plain_rows, strict=True):
        # A result with no error has about ten digits.
        allowed = (found.error or 0) + (plain.error or 1e-10 * abs(plain.value))
        assert found.value == plain.value or abs(found.value - plain.value) <= allowed, (model, query)


@pytest.mark.parametrize("seed", range(CAMPAIGN or 4))
def test_uniformization_agrees_with_inversion(seed, always, monkeypatch):
    pick = random.Random(seed).choice
    capacity, start, time = pick([9, 45, "inf"]), pick([0, 2, 7]), pick([0.3, 2.0, 7.0])
    handlers = pick(
        [
            "",
            "on reach 6 { h = 1 }; on reach 1 { h = 0 }",
            "on reach 8 when h == 0 { jump down 5; h = 1 }; on reach 4 when h == 1 { jump 2; h = 0 }",
            "on empty when s.on > 0 { jump 3 }",
        ]
    )
    model = f"""discrete queue Q {{
      source s = {pick([1, 2])} * OnOff(1, 2); var h in 0..1; capacity {capacity}; start level {start}
      at rate 0.5 + s.on {{ jump {pick([1, 2, "1 + h + s.on"])} }}
      at rate {pick(["2", "0.5 * min(level, 4)", "1 + 2 * h"])} {{ jump down {pick([1, 3])} }}
      {handlers}
    }}"""
    state = ["mean(level + h)", "variance(level)", "prob(level > 3 given s.on > 0)", "mean(sqrt(level))"]
    state += ["throughput", "loss_ratio", "frequency(reach 5)", "frequency(empty)", "quantile(level, 0.7)"]
    queries = [f"{query} at time {time}" for query in state]
    queries += [f"mean(level) at time {law}" for law in (2 * time, "Erlang(3, 2)", "Fit(1, 3)")]
    goal = f"time_to({pick([1, 5, 8.5])})"
    queries += [f"prob({goal} <= {time})", f"prob({goal} > {time})", f"prob({goal} < Erlang(2, 1))"]
    queries += [f"density({goal}, {time})", f"quantile({goal}, 0.01)"]
    assert_agrees_with_inversion(model, queries, {"uniformization", "passage by uniformization"}, monkeypatch)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("prob(level >= 450) at time 1", stats.poisson.sf(149, 2)),
        ("prob(level == 0) at time 300", math.exp(-600)),
        ("mean(level) at time 5000", 30000),
        ("variance(level) at time 50", 900),
        ("prob(level >= 900) at time Exp(2)", 0.5**300),
        ("prob(time_to(449) <= 1)", special.gammainc(150, 2)),
        ("prob(time_to(4) > 300)", 601 * math.exp(-600)),
        ("density(time_to(4), 100)", 400 * math.exp(-200)),
    ],
)
def test_a_poisson_count_keeps_its_digits(query, expected, always):
    """The level is three times a Poisson count, and the passage times are Erlang."""
    found = row(POISSON, query)
    assert found.value == close(expected)
    assert abs(found.value - expected) <= found.error <= 1e-10 * expected


def test_a_long_jump_back_is_quick_and_exact():
    """The level is a Poisson count modulo 200."""
    model = "discrete queue Q { capacity 200; at rate 1 { jump 1 }; on reach 200 { jump down 200 } }"
    assert methods_of(model, ["mean(level) at time 660"]) == ["uniformization"]
    expected = math.fsum(count % 200 * stats.poisson.pmf(count, 660) for count in range(2000))
    assert row(model, "mean(level) at time 660").value == close(expected)


def test_inversion_keeps_far_times_and_small_models():
    model = "discrete queue Q { source s = 60 * OnOff(1, 2); capacity 40; at rate s.on { jump 1 }; at rate 22 { jump down 1 } }"
    queries = ["mean(level) at time 1", "mean(level) at time 1e7", "mean(level) at time CME(21, 1)"]
    assert methods_of(model, queries) == ["uniformization", "Laplace inversion", "ME-fication"]
    assert methods_of(POISSON, queries[:1]) == ["Laplace inversion"]


@pytest.mark.parametrize("seed", range(CAMPAIGN or 3))
def test_the_error_covers_the_states_left_out(seed, always, monkeypatch):
    """The allowed loss is so coarse that it is nearly all of the error."""
    pick = random.Random(seed).choice
    monkeypatch.setattr(likely, "_ALLOWED", (pick([1e-3, 1e-5]),))
    monkeypatch.setattr(likely, "_WANTED", math.inf)
    capacity = pick([3, 8, "inf"])
    jumps = ["", "at rate 1 { jump down Exp(2) }", "on reach 2 { jump down Exp(1) }"]
    jumps += ["at rate 0.5 { jump Exp(1) }"] * (capacity != "inf")
    model = f"""queue Q {{
      source s = 12 * OnOff(1, {pick([6, 10, "if level > 0.5 then 5 else 30"])}); capacity {capacity}; inflow s.rate
      outflow {pick([1, 1.5, "if level > 1 then 2.5 else 0.5"])}; start level {pick([0, 1.5])}
      {pick(jumps)}
      {pick(["", "start sources stationary"])}
    }}"""
    queries = ["mean(level)", "prob(level > 0.7)", "variance(level)", "mean(s.on given level > 0)"]
    queries = [f"{query} at time {pick([6, 8])}" for query in queries]
    assert_agrees_with_inversion(model, queries, {"inversion on likely states"}, monkeypatch)


def test_a_rare_state_is_kept_when_it_is_asked_for():
    """The count of sources that are on is binomial."""
    model = "queue Q { source s = 149 * OnOff(1, 50); capacity 2; inflow s.rate; outflow 4.5 }"
    queries = ["mean(s.on) at time 2", "prob(s.on >= 30) at time 2"]
    assert set(methods_of(model, queries)) == {"inversion on likely states"}
    share = (1 - math.exp(-2 * 1.02)) / 51
    for found, expected in zip(
        asking(model, queries).run().rows, [149 * share, stats.binom.sf(29, 149, share)], strict=True
    ):
        assert abs(found.value - expected) <= found.error <= 1e-6 * expected
