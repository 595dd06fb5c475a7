"""Tails, windows and rare values of times, delays and periods: on random models, each error covers the truth."""

import math
import os

import mpmath as mp
import numpy as np
import pytest
from helpers import ask, close, program, warnings_of

from mfqlang import ModelWarning
from mfqlang.query.busy.laws import CountLaw
from mfqlang.query.inversion.solves import Solves

SEEDS = range(max(2, int(os.environ.get("MFQ_EXAMPLES", "0")) // 10))


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(60):
        yield


def check(text, truths, most=math.inf):
    """Each error covers its truth, and is at most the share `most` of it. A result with none has all its digits."""
    queries = "".join(f"\nquery q{number} = {query}" for number, query in enumerate(truths))
    for found, (query, truth) in zip(program(text + queries).run().rows, truths.items(), strict=True):
        truth, error = float(truth), found.error or 0
        assert abs(found.value - truth) <= error + (1e-12 if error else 5e-11) * abs(truth), (
            text,
            query,
            truth,
        )
        assert most == math.inf or error <= most * abs(truth), (text, query, truth)


def spread(random, low, high):
    return float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.3g}")


class PhaseType:
    """A time in an explicit chain, from its first state, in high precision."""

    def __init__(self, generator):
        self.generator, self.stay = generator, -(generator**-1)

    def past(self, time, order):
        """E[Xᵏ; X > time]."""
        alive, ones = mp.expm(self.generator * time)[0, :], mp.ones(self.stay.rows, 1)
        return sum(
            mp.ff(order, k) * mp.mpf(time) ** (order - k) * (alive * self.stay**k * ones)[0]
            for k in range(order + 1)
        )

    def outlasts(self, rate):
        size = self.stay.rows
        return rate * ((rate * mp.eye(size) - self.generator) ** -1 * mp.ones(size, 1))[0]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("time", ["busy.duration", "time_to(0)"])
def test_windows_of_a_time_against_its_explicit_chain(time, seed):
    random = np.random.default_rng([1, seed])
    up, down, size = spread(random, 0.05, 5), spread(random, 0.5, 2), int(random.integers(1, 5))
    text = f"discrete queue D {{ capacity {size}; start level 1; at rate {up} {{ jump 1 }}; at rate {down} {{ jump down 1 }} }}"
    generator = mp.zeros(size)
    for k in range(size):
        generator[k, k] = -mp.mpf(down) - up * (k + 1 < size)
        if k:
            generator[k, k - 1], generator[k - 1, k] = down, up
    law = PhaseType(generator)
    mean = float(law.past(0, 1))
    early, late, remote = (mean * spread(random, *ends) for ends in [(1e-6, 1), (1.5, 8), (30, 1e4)])
    check(
        text,
        {
            f"prob({time} > {remote})": law.past(remote, 0),
            f"prob({time} > {late} and {time} < {2 * late})": law.past(late, 0) - law.past(2 * late, 0),
            f"mean(if {time} > {remote} then {time}^2 else 0)": law.past(remote, 2),
            f"mean(if {time} < {early} then {time}^2 else 0)": law.past(0, 2) - law.past(early, 2),
            f"mean({time}^3 given {time} > {late})": law.past(late, 3) / law.past(late, 0),
            f"density({time}, {late})": -mp.diff(lambda t: law.past(t, 0), late),
        },
    )
    check(
        text,
        {
            f"mean({time}^4 given {time} < {remote})": (law.past(0, 4) - law.past(remote, 4))
            / (1 - law.past(remote, 0))
        },
        1e-3 * (remote / mean) ** 3,
    )
    check(text, {f"prob({time} > Exp(1e-60))": law.outlasts(mp.mpf(1e-60))}, most=0)


def test_a_colored_period_outlasts_a_remote_time():
    # The chance is the rate times the mean, 2, of an M/M/1 busy period.
    text = "queue W { colors 3; outflow 1; at rate 0.5 { jump Exp(1) color min(top + 1, 3) } }"
    check(text, {"prob(busy.duration > Exp(1e-100))": 2e-100}, most=0)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_jobs_in_a_busy_period_by_catalan_numbers(seed):
    random = np.random.default_rng([2, seed])
    load, first = spread(random, 0.003, 0.5), int(random.integers(5, 25))
    up = mp.mpf(load) / (1 + mp.mpf(load))
    chances = {n: mp.binomial(2 * n - 2, n - 1) / n * up ** (n - 1) * (1 - up) ** n for n in range(1, 800)}

    def past(count, order):
        return sum(chance * n**order for n, chance in chances.items() if n > count)

    text, given = f"queue Q {{ outflow 1; at rate {load} {{ jump Exp(1) }} }}", f"given busy.peaks > {first}"
    mean = past(first, 1) / past(first, 0)
    exact = {
        f"mean(busy.peaks {given})": mean,
        f"mean(busy.peaks^3 {given})": past(first, 3) / past(first, 0),
        f"variance(busy.peaks {given})": past(first, 2) / past(first, 0) - mean**2,
    }
    check(text, exact, most=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_large_counts_from_the_generating_function_of_a_geometric_law(seed):
    random = np.random.default_rng([8, seed])
    ratio, first = 1 - spread(random, 0.002, 0.5), int(random.integers(10, 2000))
    weights = CountLaw(
        lambda most: np.array([[1 - ratio], [ratio]]),
        1,
        1,
        Solves(lambda z: (1 - ratio) / (1 - ratio * z[:, None]), 1),
        lambda first, degree: (ratio / (1 - ratio)) ** np.arange(degree + 1.0)[:, None],
    )
    for high in (2 * first, math.inf):
        excess = np.arange(min(high - first, 40_000.0))
        truth = excess ** np.arange(4.0)[:, None] @ ((1 - ratio) * ratio ** (first + excess))
        value, error = weights.moments(1, first - 1, high, 3, False)
        assert (np.abs(value[:, 0] - truth) <= error[:, 0]).all()


def test_a_count_too_rare_for_the_generating_function():
    up = mp.mpf(1) / 11
    truth = sum(mp.binomial(2 * n - 2, n - 1) / n * up ** (n - 1) * (1 - up) ** n for n in range(102, 300))
    check("queue Q { outflow 1; at rate 0.1 { jump Exp(1) } }", {"prob(busy.peaks > 101)": truth}, most=0)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("colors", [False, True])
def test_the_peak_of_the_workload_in_closed_form(colors, seed):
    random = np.random.default_rng([3, seed])
    load, level, tiny = spread(random, 0.1, 0.8), spread(random, 0.1, 20), spread(random, 1e-12, 1e-6)
    stacked = ("colors 2; ", " color min(top + 1, 2)") if colors else ("", "")
    text = f"queue W {{ {stacked[0]}outflow 1; at rate {load} {{ jump Exp(1){stacked[1]} }} }}"

    def tail(x):
        return (1 - mp.mpf(load)) / (mp.exp((1 - mp.mpf(load)) * x) - load)

    with mp.workdps(30):
        excess = mp.quad(lambda y: 3 * y * y * tail(level + y) / tail(level), [0, 10, 100, mp.inf])
    truths = {
        f"prob(busy.peak < {tiny})": 1 - tail(tiny),
        f"prob(busy.peak > {level})": tail(level),
        f"density(busy.peak, {level})": -mp.diff(tail, level),
    }
    if not colors or len(SEEDS) > 2:  # an ODE takes seconds to follow the whole tail
        truths[f"mean((busy.peak - {level})^3 given busy.peak > {level})"] = excess
    check(text, truths, most=1e-3)


def test_the_density_of_a_peak_far_below_the_mean_level():
    def tail(x):
        return mp.mpf("1e-5") / (mp.exp(mp.mpf("1e-5") * x) - mp.mpf("0.99999"))

    text = "queue W { outflow 1; at rate 0.99999 { jump Exp(1) } }"
    check(text, {f"density(busy.peak, {x})": -mp.diff(tail, x) for x in (0, 1)}, most=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_peak_of_a_count_by_the_gamblers_ruin(seed):
    random = np.random.default_rng([4, seed])
    load, first = spread(random, 0.01, 0.4), int(random.integers(1, 30))
    tails = {k: (1 / mp.mpf(load) - 1) / (mp.mpf(load) ** -k - 1) for k in range(first, 400)}
    truth = sum((tails[k] - tails[k + 1]) * (k - first) ** 6 for k in range(first, 399)) / tails[first]
    query = f"mean((busy.peak - {first})^6 given busy.peak >= {first})"
    check(f"queue W = MMcK({load}, 1)", {query: truth}, most=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["plain", "rare", "crawling"])
def test_delay_by_the_level_that_leaving_fluid_sees(kind, seed):
    """With a constant inflow c, fluid that leaves at the level x has waited x / c."""
    random = np.random.default_rng([5, seed])
    fail = spread(random, 1e-100, 1e-20) if kind == "rare" else spread(random, 0.05, 0.4)
    slow = spread(random, 1e-14, 1e-6) if kind == "crawling" else float(random.choice([0, 0.1, 0.3]))
    rates = [[-fail, fail, 0], [1, -1.5, 0.5], [2, 0, -2]]
    text = f"queue Q {{ source s = Markov({rates}, [2, {slow}, 0.25]); inflow 0.5; outflow s.rate }}"
    soon, late = spread(random, 0.1, 1), spread(random, 2, 60)

    def truth(term):
        return ask(
            text, f"mean(if level > 0 then {term.replace('delay', '(2 * level)')} * outflow else 0) / 0.5"
        )

    terms = ["(if delay > 0 then 1 else 0)", "delay", "delay^3"]
    check(text, {f"mean({term})": truth(term) for term in terms}, most=0)
    terms = [
        f"(if delay > {late} then 1 else 0)",
        f"(if delay > {late} then delay^2 else 0)",
        f"(if delay > {late} and delay <= {late + 1} then delay else 0)",
        f"(if delay > {soon} and delay < {late} then delay else 0)",
    ]
    check(text, {f"mean({term})": truth(term) for term in terms}, most=1e-4)
    check(text, {"prob(delay > Exp(1e-30))": 1e-30 * truth("delay")}, most=0)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_loss_that_is_a_multiple_of_its_time(seed):
    """Against the exact law of the time alone."""
    random = np.random.default_rng([6, seed])
    size, time = spread(random, 0.1, 100), spread(random, 0.01, 3)
    text = f"queue L {{ source s = OnOff(1, 5, 3); capacity {size}; inflow s.rate; outflow 1 }}"
    for spell in ("", "[1]"):
        lost, full = f"busy.lost{spell}", f"busy.full_time{spell}"
        truths = {
            f"prob({lost} > {time} and {full} > {time})": ask(text, f"prob({full} > {time})"),
            f"mean(if {full} < {time} then {lost} else 0)": ask(
                text, f"mean(if {full} < {time} then 2 * {full} else 0)"
            ),
        }
        check(text, truths)


def test_a_spell_that_hardly_ever_takes_time():
    # Jumps fill the buffer for no time, and a rare burst holds it full.
    text = """queue L { source s = Markov([[-1e-30, 1e-30], [1, -1]], [0, 2]); capacity 1; inflow s.rate; outflow 1
      at rate 1 { jump Exp(1) } }"""
    truth = ask(text, "prob(busy.full_time[1] > 0)")
    assert 0 < truth < 1e-28
    check(text, {"prob(busy.lost[1] > 0 and busy.full_time[1] > 0)": truth}, most=0)


def test_a_slow_move_beside_a_fast_loss():
    # The one job's period ends at the rate 1. Nothing is lost if a slow move stops the arrivals, or service comes first.
    text = """discrete queue D { var off in 0..1; capacity 1
      at rate 1 when off == 0 and level == 0 { jump 1 }
      at rate 1e14 when off == 0 and level == 1 { off = 1; jump 1 }
      at rate 0.3 when off == 0 and level == 1 { off = 1 }
      at rate 1 when level == 1 { off = 0; jump down 1 } }"""
    check(text, {"prob(busy.lost[1] == 0)": 1.3 / (1e14 + 1.3)}, most=0)


def test_moments_of_a_very_rare_time_do_not_underflow():
    # Given ruin, the premium and the claims swap roles: the mean is (u + c / λ) / (c (c / λ - 1)) for claims of mean 1.
    text = "queue R = InsuranceReserve(2, 1, Exp(1), 1000)"
    assert ask(text, "mean(time_to(0) given time_to(0) < inf)") == close(501, 1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_variance_of_a_nearly_constant_time(seed):
    # Brownian motion with a drift of -1 needs a time of mean u and variance u σ².
    variance = spread(np.random.default_rng([7, seed]), 1e-14, 1e-3)
    text = f"queue B {{ outflow 1; variance {variance}; start level 3 }}"
    check(text, {"variance(time_to(0))": 3 * variance})


@pytest.mark.parametrize(
    ("premium", "start", "query", "is_delicate"),
    [
        ("1 + 1e-12", 5, "prob(time_to(0) == inf)", True),
        ("1 + 1e-12", 5, "mean(time_to(0) given time_to(0) < inf)", True),
        ("1 - 1e-9", 5, "mean(time_to(0))", True),
        ("1 - 1e-9", 5, "variance(time_to(0))", True),
        ("1 - 1e-12", 5, "prob(time_to(0) > Exp(1e-24))", True),
        ("1 + 1e-12", 1e12, "prob(time_to(0) < inf)", True),
        ("1 + 1e-12", 5, "mean(time_to(1e12))", True),
        ("1 + 1e-12", 5, "prob(time_to(0) < inf)", False),
        ("1 + 1e-12", 5, "prob(time_to(0) > 10)", False),
        ("1 + 1e-12", 5, "mean(time_to(10))", False),
        ("1", 5, "prob(time_to(0) == inf)", False),
        ("1.001", 5, "prob(time_to(0) == inf)", False),
        ("2", 1e12, "prob(time_to(0) == inf)", False),
    ],
)
def test_a_passage_warns_where_a_drift_near_zero_costs_it_digits(premium, start, query, is_delicate):
    found = warnings_of(f"queue R = InsuranceReserve({premium}, 1, Exp(1), {start})\nquery asked = {query}")
    assert any("digits are reliable" in message for message in found) == is_delicate


def test_the_digits_that_a_delicate_passage_promises_are_right():
    text = "queue R = InsuranceReserve(1 + 1e-10, 1, Exp(1), 5)\nquery asked = prob(time_to(0) == inf)"
    assert "about 5 digits" in warnings_of(text)[0]
    with pytest.warns(ModelWarning):
        assert program(text).run().rows[0].value == close(6e-10, 1e-4)
