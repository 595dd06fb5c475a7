"""Common random numbers: each design's estimates stay right, and their differences have far less noise."""

import math

import pytest
from helpers import campaign_only, program

from mfqlang.simulate.budget import Budget
from mfqlang.simulate.paired.bench import Bench
from mfqlang.study.runner import Runner

LINE = """
param p = 10
network Line = ProductionLine([FailingServer(1, 50, Empirical([5])) for i in 1..5], [p, 10, 10, 20 - p])
"""
ON_OFF = (
    "param p = 4\nqueue Q { source s = 3 * OnOff(1, 2, peak = 2); capacity p; inflow s.rate; outflow 2.5 }"
)
SERVER = """
param p = 4
discrete queue Q { capacity p; at rate 1 { jump 1 }; at rate 1.2 when level > 0 { jump down 1 } }
"""
CENTRE = """
param p = 5
discrete queue Q { at rate 4 { jump 1 }; service Exp(1); servers p; patience Exp(0.5) }
"""
DAILY = """
param p = 5
discrete queue Q {
  source day = Clock(24); capacity 30
  at rate 4 + 2 * sin(2 * pi * day.time / 24) { jump 1 }
  service Exp(1); servers p
}
"""
BROWNIAN = (
    "param p = 4\nqueue Q { source s = OnOff(1, 2); capacity p; inflow s.rate; outflow 0.5; variance 1 }"
)
TIMED = "param p = 4\nqueue Q { source m = FailingServer(1.5, 10, Empirical([2])); capacity p; inflow 1; outflow m.rate }"
RESERVE = "param p = 4\nqueue Q { capacity p; start level 2; inflow 1.2; at rate 1 { jump down Exp(1) } }"


def noisy(text, query, values, events=200_000, seed=1):
    """The query at each value of `p`, on one bench."""
    job = program(f"{text}\nquery asked = {query}")._job(None)
    bench = Bench(Budget(1.0, events), seed)
    session, (asked,) = Runner(job, lambda: bench).session, job.queries
    return [bench.traced(lambda p=p: session.value(asked, {"p": float(p)}, {})) for p in values]


def gain(first, second):
    """How many times the work independent paths would need, for the same error in the difference."""
    return (math.hypot(first.error, second.error) / (first - second).error) ** 2


@pytest.mark.parametrize(
    ("text", "query", "least_gain"),
    [
        (ON_OFF, "loss_ratio", 8),
        (ON_OFF, "variance(level)", 3),
        (ON_OFF, "mean(delay) + 3 * prob(level > 1)", 8),
        (SERVER, "throughput", 8),
        (CENTRE, "prob(wait > 0.2)", 4),
        pytest.param(DAILY, "mean(level)", 2, marks=campaign_only),
        (BROWNIAN, "mean(level)", 0.5),
        pytest.param(TIMED, "loss_ratio", 3, marks=campaign_only),
        (RESERVE, "mean(level) at time 10", 4),
        (RESERVE, "mean(integral(level, time_to(level < 0), discount = 0.1))", 4),
    ],
)
def test_a_difference_agrees_with_the_solver_and_has_less_noise(text, query, least_gain):
    first, second = noisy(text, query, [5, 6])
    exact = [program(text).query(query, {"p": p}) for p in (5, 6)]
    assert first.loose == 0
    assert abs(first.value - exact[0]) < 2 * first.error
    assert abs((first - second).value - (exact[0] - exact[1])) < 2 * (first - second).error
    assert gain(first, second) > least_gain


@pytest.mark.parametrize(
    "law",
    [
        "LogNormal(1, 2)",
        "Gamma(0.5, 0.5)",
        "Weibull(1.5, 1)",
        "Pareto(8, mean = 1)",
        "Uniform(0.5, 2)",
        "Empirical([0.5, 1, 1, 3])",
        "2 * min(LogNormal(1, 2), 0.8)",
        "Erlang(3, 2)",
        "Uniform(0, 1) + Weibull(2, 1)",
    ],
)
def test_each_law_is_drawn_as_it_is_written(law):
    # By Pollaczek and Khinchine, the mean wait is λ E S² / (2 (1 - λ E S)).
    text = f"param p = 1\nlet law = {law}\ndiscrete queue Q {{ at rate 0.3 {{ jump 1 }}; service law; servers p }}"
    mean, scv = (program(text).query(f"law.{name}") for name in ("mean", "scv"))
    (found,) = noisy(text, "mean(wait)", [1])
    assert found.loose == 0
    assert (
        abs(found.value - 0.3 * mean**2 * (1 + scv) / (2 * (1 - 0.3 * mean)))
        < 2 * found.error
        < 0.2 * found.value
    )


def test_machines_fail_and_are_repaired_at_the_same_times_whatever_the_buffers():
    first, second = noisy(
        LINE, "prob(b[2].machine.rate > 0 and first.rate == 0 and b[4].level >= 0)", [3, 17]
    )
    assert first.value == pytest.approx(second.value, rel=1e-12)
    assert (first - second).error < 1e-12 < first.error


def test_customers_come_at_the_same_times_at_a_smooth_rate():
    # They stay for the same times too, so with servers to spare the paths are the same.
    first, second = noisy(DAILY, "mean(level)", [28, 29], events=40_000)
    assert abs(first.value - 4) < 2 * first.error  # by Little's law
    assert (first - second).error < 1e-6 * first.error


def test_the_gain_on_a_line():
    first, second = noisy(LINE, "b[4].throughput", [10, 11])
    assert gain(first, second) > 100
