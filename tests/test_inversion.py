"""Errors at a time cover the truth: for cycles, for laws that are narrow in time, and for tiny values."""

import math
import os

import numpy as np
import pytest
from helpers import close, program, row
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import brentq

from mfqlang.query.laws import analysis

SEEDS = range(int(os.environ.get("MFQ_EXAMPLES", 2)))


def assert_covers(found, truth, most=math.inf):
    """The slack is the rounding of the references, and of the printed digits."""
    assert abs(found.value - truth) <= (found.error or 0) + 1e-10 * abs(truth)
    assert (found.error or 0) <= most


def poisson_mean(function, mean):
    counts = np.arange(int(mean + 12 * math.sqrt(mean) + 30))
    chances = stats.poisson.pmf(counts, mean)
    return chances @ function(counts) / chances.sum()


def transient(rates, time):
    """The law of an explicit chain from its first state."""
    return expm((rates - np.diag(rates.sum(axis=1))) * time)[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_ring_with_back_moves_against_its_chain(seed):
    random = np.random.default_rng(seed)
    size, back = int(random.integers(8, 45)), random.choice([0, 0.01, 0.2])
    time = round(random.uniform(0.2, 1.2) * size, 2)
    text = f"""source R {{ for i in 1..{size} {{ state s[i]
      s[i] -> s[mod(i, {size}) + 1] at {size}; s[mod(i, {size}) + 1] -> s[i] at {size * back} }} }}
    queue Q {{ source r = R }}"""
    step = np.roll(np.eye(size), 1, axis=1)
    truth = transient(size * (step + back * step.T), time)[0]
    assert_covers(row(text, f"prob(r.s[1] == 1) at time {time}"), truth, 1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_counts_that_turn_or_reset_against_a_poisson_count(seed):
    random = np.random.default_rng(seed)
    top = int(random.integers(10, 40))
    if seed % 2:
        time = round(random.uniform(0.1, 1) * top**2)
        rules = f"at rate 1 {{ jump 1 }}; on reach {top} {{ jump down {top} }}"
        truth = poisson_mean(lambda n: n % top, time)
    else:
        time = round(random.uniform(0.5, 4) * top**2)
        rules = """var up in 0..1 = 1; on full { up = 0 }; on empty { up = 1 }
        at rate 1 when up == 1 { jump 1 }; at rate 1 when up == 0 { jump down 1 }"""
        truth = poisson_mean(lambda n: top - abs(n % (2 * top) - top), time)
    found = row(f"discrete queue Q {{ capacity {top}; {rules} }}", f"mean(level) at time {time}")
    assert_covers(found, truth, 1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_level_that_turns_at_a_rate_against_gamma_laws(seed):
    """The level turns for the nth time at n + Gamma(n, rate)."""
    random = np.random.default_rng(seed)
    rate, time = int(10 ** random.uniform(1, 2.5)), round(10 ** random.uniform(1, 2.7), 2)
    text = f"""queue Q {{ capacity 1; var up in 0..1 = 1; inflow up; outflow 1 - up
      at rate {rate} when level == 1 {{ up = 0 }}; at rate {rate} when level == 0 {{ up = 1 }} }}"""
    turns = np.arange(1, int(time) + 2)
    truth = 1 + (-1.0) ** turns @ stats.gamma.cdf(time - turns, turns, scale=1 / rate)
    found = row(text, f"prob(up == 1) at time {time}")
    assert abs(found.value - truth) <= found.error < 1e-2


def test_a_cycle_that_starts_late():
    """It falls to 0 by the time 300, and is then a triangle wave of period 2."""
    text = """queue Q { var up in 0..1 = 0; inflow 2 * up; outflow 1; start level 300
      on reach 1 { up = 0 }; on empty { up = 1 } }"""
    assert_covers(row(text, "mean(level) at time 500.9"), 0.9, 0.1)


def test_a_count_modulo_a_period_against_a_poisson_count():
    found = row(
        "discrete queue Q { capacity 1750; at rate 1 { jump 1 } }", "mean(mod(level, 50)) at time 1310"
    )
    assert_covers(found, poisson_mean(lambda n: n % 50, 1310), 1e-5)


def test_stripes_in_the_query():
    stripes = " or ".join(f"{2 * k} < level < {2 * k + 1}" for k in range(70, 130))
    assert_covers(row("queue Q { inflow 1 }", f"prob({stripes}) at time 200.5"), 1)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_busy_period_of_regular_jobs_against_its_series(seed):
    """In M/G/1 its density is Σ exp(-λt) (λt)ⁿ⁻¹ / n! bₙ(t), with bₙ that of n jobs (Takács)."""
    random = np.random.default_rng(seed)
    stages, time = int(random.integers(10, 40)), round(random.uniform(2, 25), 2)
    jobs = np.arange(1, 200)
    truth = (
        stats.poisson.pmf(jobs - 1, 0.9 * time)
        / jobs
        @ stats.gamma.pdf(time, stages * jobs, scale=1 / stages)
    )
    text = f"queue Q {{ outflow 1; at rate 0.9 {{ jump Erlang({stages}, mean = 1) }} }}"
    assert_covers(row(text, f"density(busy.duration, {time})"), truth, 1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_passage_through_a_ring_against_its_chain(seed):
    """Arrivals come in one state of the ring, and the second of them ends the passage."""
    random = np.random.default_rng(seed)
    size, rate = int(random.integers(10, 35)), round(random.uniform(0.5, 3), 2)
    time = round(random.uniform(0.2, 1) * size, 2)
    text = f"""source R {{ for i in 1..{size} {{ state s[i]; s[i] -> s[mod(i, {size}) + 1] at {size} }} }}
    discrete queue Q {{ source r = R; at rate {rate} * r.s[1] {{ jump 1 }} }}"""
    rates = np.kron(np.eye(3), size * np.roll(np.eye(size), 1, axis=1))
    rates[0, size] = rates[size, 2 * size] = rate
    truth = transient(rates, time)[2 * size :].sum()
    assert_covers(row(text, f"prob(time_to(2) <= {time})"), truth, 1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_narrow_passage_against_the_inverse_gaussian_law(seed):
    random = np.random.default_rng(seed)
    spread = 10 ** random.uniform(-3.7, -2)
    law = stats.invgauss(spread**2, scale=spread**-2)
    text = f"queue Q {{ outflow 1; variance {spread**2}; start level 1 }}"
    time = 1 + spread * random.choice([0.3, -2, 5, -30])
    later = time + spread / 3
    assert_covers(row(text, f"density(time_to(0), {time})"), law.pdf(time), 1e-3 / spread)
    assert_covers(row(text, f"prob({time} < time_to(0) < {later})"), law.cdf(later) - law.cdf(time), 1e-3)


def test_a_narrow_law_has_a_sharp_quantile():
    found = row("queue Q { outflow 1; variance 1e-6; start level 1 }", "quantile(time_to(0), 0.9)")
    law = stats.invgauss(1e-6, scale=1e6)
    assert_covers(found, brentq(lambda time: law.cdf(time) - 0.9, 1, 1.01, xtol=1e-14), 1e-6)


def test_a_peak_too_narrow_to_resolve_is_still_covered():
    found = row("queue Q { outflow 1; variance 1e-14; start level 1 }", "density(time_to(0), 1)")
    assert_covers(found, 1e7 / math.sqrt(2 * math.pi))


POISSON = "discrete queue Q { at rate 1 { jump 1 } }"


@pytest.mark.parametrize("seed", SEEDS)
def test_tiny_values_at_erlang_horizons_against_the_negative_binomial_law(seed):
    random = np.random.default_rng(seed)
    stages, mean = int(10 ** random.uniform(0.3, 2)), round(10 ** random.uniform(-1, 0.7), 2)
    law, horizon = stats.nbinom(stages, stages / (stages + mean)), f"Erlang({stages}, mean = {mean})"
    least = int(np.argmax(law.sf(np.arange(2000)) < 10 ** -random.uniform(5, 100)))
    for query in (f"prob(level > {least}) at time {horizon}", f"prob(time_to({least + 1}) < {horizon})"):
        found = row(POISSON, query)
        assert found.value == close(law.sf(least), 1e-9)
        assert_covers(found, law.sf(least))


@pytest.mark.parametrize(
    "generator",
    [
        [[-9, 9, 0], [0, -9, 9], [0, 0, -5]],
        [[-9, 9, 0], [0, -9.3, 9.3], [0, 0, -8]],
        [[-9, 4, 0], [0, -20, 15], [0, 0, -5]],
    ],
)
@pytest.mark.parametrize("least", [3, 30, 80])
def test_tiny_values_at_other_horizons_against_a_product_of_positive_matrices(generator, least):
    step = np.linalg.inv(np.eye(3) - np.array(generator))
    found = row(POISSON, f"prob(level >= {least}) at time PH([1, 0, 0], {generator})")
    assert_covers(found, np.linalg.matrix_power(step, least)[0].sum())


def test_a_tiny_value_that_falls_in_time_is_covered():
    assert_covers(row(POISSON, "prob(level == 0) at time Erlang(20, mean = 1000)"), 51.0**-20, 1e-12)
    assert_covers(row(POISSON, "prob(time_to(1) > Erlang(20, mean = 1000))"), 51.0**-20, 1e-10)


@pytest.mark.parametrize("least", [12, 25, 60])
def test_a_value_that_grows_fast_later_on_is_covered(least):
    assert_covers(row(POISSON, f"prob(level >= {least}) at time 2"), stats.poisson.sf(least - 1, 2))


@pytest.mark.parametrize(
    "text",
    [
        "queue Q { source s = 10 * OnOff(1, 2); inflow s.rate; outflow if level > 2 then 6.5 else 4.5 }",
        "queue Q { outflow 1; at rate 0.5 { jump Erlang(2, mean = 1) } }",
        "discrete queue Q { at rate 1 { jump 1 }; at rate min(level, 3) { jump down 1 } }",
    ],
)
def test_ordinary_models_take_few_solves(text, monkeypatch):
    rates, solve = [], analysis.LevelLaw
    monkeypatch.setattr(
        analysis, "LevelLaw", lambda *arguments: rates.extend(arguments[-1]) or solve(*arguments)
    )
    program(text).query("mean(level) at time 5000")
    assert len(rates) == 57
