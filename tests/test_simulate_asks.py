"""Simulated passages to a condition, totals and customers. Each expected value is a closed form, named beside it."""

from math import exp, factorial, log, pi

import pytest

import mfqlang
from mfqlang.diagnostics import ModelError

MM1 = "discrete queue Q { service Exp(1); at rate 0.5 { jump 1 } }"
WALK = "discrete queue Q { %s; at rate 0.5 { jump 1 }; at rate 1 { jump down 1 } }"
WORK = "queue Q { %s outflow 1; at rate 0.5 { jump %s } }"
RESERVE = "queue Q { inflow 1.5; at rate 1 { jump down Exp(1) }; start level %s }"
CASH = "queue Q { outflow 0.2; variance 2; start level 3 }"
DAM = "queue Q { outflow 0.1 * level; start level 10 }"
DAY = "queue Q { source day = Clock(24); inflow 1 }"
TYPES = """import std.arrivals
queue Q { source a = Poisson(0.2); source b = Poisson(0.1); outflow 1; on a.arrival { jump 1 }; on b.arrival { jump 3 } }"""
TICKS = """source Tick { state a; a -> a after 1 emit tick }
discrete queue Q { source t = Tick; %s; on t.tick { jump 1 } }"""
ERLANG_B = (8**10 / factorial(10)) / sum(8**k / factorial(k) for k in range(11))

CASES = {
    # Cramér and Lundberg; the deficit has no memory; from 0, the last reserve has the claims' equilibrium law.
    "ruin": (RESERVE % 3, "prob(time_to(level < 0) < inf)", 2 / 3 * exp(-1)),
    "deficit": (RESERVE % 3, "mean(-level) at time time_to(level < 0)", 1),
    "before": (RESERVE % 0, "mean(before(level)) at time time_to(level < 0)", 1),
    # The scale function exp(0.2 x), and Wald's identity.
    "Brownian race": (
        CASH,
        "prob(time_to(level >= 8) < time_to(level <= 1))",
        (exp(0.4) - 1) / (exp(1.4) - 1),
    ),
    "Brownian ruin": (CASH, "mean(time_to(level < 0))", 15),
    "Brownian area": (CASH, "mean(integral(level, time_to(level < 0)))", 9 / 0.4 + 2 * 3 / (2 * 0.04)),
    # Deterministic paths.
    "smooth": (DAM, "mean(time_to(level < 5))", 10 * log(2)),
    "smooth total": (DAM, "mean(integral(level, inf, discount = 0.1))", 50),
    "clock": (DAY, "mean(time_to(day.time > 6 and level > 20))", 20),
    "moving goal": (DAY, "mean(time_to(level > day.time + 1))", 24),
    "clock total": (DAY, "mean(integral(sin(pi * day.time / 24), 24))", 48 / pi),
    "tie": (DAY, "mean(if time_to(level >= 2) < time_to(level > 2) then 2 else 1)", 1),
    "two times": (DAY, "mean(time_to(level > 3) * time_to(day.time >= 5))", 15),
    "colors": (
        "queue Q { colors 2; outflow 1; at rate 0.5 { jump 1 color 2 } }",
        "mean(time_to(top == 2))",
        2,
    ),
    # Pollaczek and Khinchine, and the mean busy period for last come, first served.
    "M/D/1": (WORK % ("", "1"), "mean(wait)", 0.5),
    "job types": (TYPES, "mean(sojourn) seen by b.arrival", 1.1 + 3),
    "LCFS": (WORK % ("colors 1;", "Uniform(0, 2)"), "mean(sojourn)", 2),
    "M/G/1": (MM1.replace("Exp(1)", "Uniform(0, 2)"), "mean(wait)", 2 / 3),
    "no service": (WALK % "start level 4", "prob(sojourn > 2)", exp(-1)),
    "Erlang B": (
        "discrete queue Q { servers 10; service LogNormal(1, 2); patience 0; at rate 8 { jump 1 } }",
        "prob(not served)",
        ERLANG_B,
    ),
    # With patience as long as service, the level is that of M/M/∞, however many servers there are.
    "autoscaling": (
        "discrete queue Q { servers ceil(level / 3); service Exp(1); patience Exp(1); at rate 200 { jump 1 } }",
        "variance(level)",
        200,
    ),
    "D/D/1": (TICKS % "service 1", "mean(sojourn)", 1),
    "M/D/∞ at a time": (
        "discrete queue Q { servers inf; service 2; start level 5; at rate 1 { jump 1 } }",
        "mean(level) at time 1.5",
        6.5,
    ),
    "busy period": (MM1, "mean(busy.duration)", 2),
}
RARE = {
    # M/M/1, as customers and as work.
    "wait": (MM1, "prob(wait > 40)", 0.5 * exp(-20)),
    "sojourn": (WALK % "start level 0", "prob(sojourn > 40)", exp(-20)),
    "job": (WORK % ("", "Exp(1)"), "prob(sojourn > 40)", exp(-20)),
    # The gambler's ruin; and the steps from k to k + 1, each of which takes 2 (2^(k + 1) - 1) on average.
    "race": (WALK % "start level 1", "prob(time_to(level >= 30) < time_to(level == 0))", 1 / (2**30 - 1)),
    "first loss": (WALK % "capacity 27", "mean(time_to(level > 27))", 2 * (2**29 - 30)),
    "total to a loss": (WALK % "capacity 27", "mean(integral(level, time_to(level > 27)))", 2**30),
    "overshoot": (WORK % ("capacity 36;", "Exp(1)"), "mean(level) at time time_to(level > 36)", 37),
    "deficit": (RESERVE % 50, "mean(-level) at time time_to(level < 0)", 1),
}


def estimate(model, query, events, **options):
    (row,) = mfqlang.loads(f"{model}\nquery x = {query}").simulate(seed=1, events=events, **options).rows
    return row


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    model, query, truth = CASES[name]
    row = estimate(model, query, 400_000)
    assert abs(row.value - truth) <= 2 * row.error + 1e-6 * truth
    assert row.error < 0.3 * truth


@pytest.mark.parametrize("name", RARE)
def test_rare_values_are_found_by_splitting(name):
    model, query, truth = RARE[name]
    # A service that is drawn in stages takes more events.
    row = estimate(model, query, 8_000_000 if "service" in model else 3_000_000)
    assert abs(row.value - truth) <= 2 * row.error < 1.5 * truth


def test_a_seed_repeats_for_any_number_of_jobs():
    one, two = (estimate(MM1, "prob(wait > 20)", 300_000, jobs=jobs) for jobs in (1, 2))
    assert (one.value, one.error) == (two.value, two.error)


@pytest.mark.parametrize(
    ("model", "query", "words"),
    [
        (MM1, "mean(integral(level, inf))", "may be infinite"),
        (MM1.replace("Exp(1)", "Pareto(1.5, mean = 1)"), "mean(wait)", "heavy a tail"),
        (MM1.replace("Exp(1)", "Exp(1); servers level / 2"), "mean(wait)", "whole number"),
        (WORK % ("variance 1;", "1"), "mean(wait)", "Brownian"),
    ],
)
def test_refusals(model, query, words):
    with pytest.raises(ModelError, match=words):
        estimate(model, query, 50_000)
