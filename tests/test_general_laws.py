"""General laws and constants in `run`, and the ladder that solves them. MFQ_EXAMPLES=200 runs a longer campaign."""

import itertools
import math
import os
from itertools import islice

import numpy as np
import pytest
from helpers import mfqc, program, refusal, row
from scipy import stats
from scipy.integrate import quad
from scipy.signal import lfilter

from mfqlang import ModelWarning
from mfqlang.ir.scalars import error_of
from mfqlang.query.refine.climb import finenesses
from mfqlang.query.refine.extrapolation import limit, runs_away

CAMPAIGN = int(os.environ.get("MFQ_EXAMPLES", 0))
STEPS = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64]


def server(size, rate=0.5, more=""):
    return f"queue Q {{ outflow 1\n{more}\nat rate {rate} {{ jump {size} }} }}"


def assert_covers(found, truth, share=1e-5):
    assert abs(found.value - truth) <= (found.error or 0) + 1e-11 * abs(truth)
    assert (found.error or 0) <= share * abs(truth)


def random_law(random, kind):
    """Its text, and E g(X) by SciPy."""
    a, b = np.round(random.uniform(0.2, 1, 2), 3).tolist()
    values = np.round(random.uniform(0.1, 2, 4), 2).tolist()

    def mean_under(law, through=lambda x: x, corner=1.0):
        edges = sorted({*law.support(), float(np.clip(corner, *law.support()))})
        pieces = list(itertools.pairwise(edges))
        return lambda g: sum(
            quad(lambda x: g(through(x)) * law.pdf(x), *ends, epsabs=0, epsrel=1e-12, limit=200)[0]
            for ends in pieces
        )

    return [
        (f"{a}", lambda g: g(a)),
        (f"LogNormal(mu = 0, sigma = {0.2 + a})", mean_under(stats.lognorm(0.2 + a))),
        (f"Pareto({3 + 3 * a}, {b})", mean_under(stats.lomax(3 + 3 * a, scale=b))),
        (f"Gamma({3 * a + 0.0001}, {b})", mean_under(stats.gamma(3 * a + 0.0001, scale=1 / b))),
        (f"Weibull({2 * a}, {b})", mean_under(stats.weibull_min(2 * a, scale=b))),
        (f"Uniform({a}, {a + b})", mean_under(stats.uniform(a, b))),
        (f"Empirical({values})", lambda g: np.mean([g(x) for x in values])),
        (f"min(Exp({a}), {1 + b})", mean_under(stats.expon(scale=1 / a), lambda x: min(x, 1 + b), 1 + b)),
        (f"{a} + Exp({b})", mean_under(stats.expon(a, 1 / b))),
    ][kind]


# Seed 4 takes as long as all the others together.
@pytest.mark.parametrize("seed", range(CAMPAIGN) or [0, 1, 2, 3, 5, 6, 7, 8])
def test_errors_cover_pollaczek_and_khinchine(seed):
    random = np.random.default_rng(seed)
    size, mean_of = random_law(random, seed % 9)
    first, second = mean_of(lambda x: x), mean_of(lambda x: x * x)
    rate, s = float(random.uniform(0.1, 0.95) / first), float(random.uniform(0.2, 2) / first)
    idle = 1 - rate * first
    truths = {
        "mean(level)": rate * second / (2 * idle),
        f"mean(exp(-{s} * level))": idle * s / (s - rate * mean_of(lambda x: -math.expm1(-s * x))),
    }
    if CAMPAIGN:
        truths["variance(busy.duration)"] = second / idle**3 - (first / idle) ** 2
    queries = "".join(f"\nquery q{number} = {query}" for number, query in enumerate(truths))
    for found, truth in zip(program(server(size, rate) + queries).run().rows, truths.values(), strict=True):
        assert_covers(found, truth, 1e-3 if CAMPAIGN else 1e-5)


def erlangs_tail(rate, x):
    """P(work > x) in M/D/1 with jobs of size 1, by Erlang's formula."""
    terms = [(rate * (k - x)) ** k / math.factorial(k) * math.exp(rate * (x - k)) for k in range(int(x) + 1)]
    return 1 - (1 - rate) * math.fsum(terms)


def tail_with_stages(rate, x, stages):
    """The same for Erlang jobs: the work is a compound geometric number of stages, which a Poisson count must not pass."""
    counts = np.arange(int(stages * x + 10 * math.sqrt(stages * x) + 40))
    beyond = lfilter([1], [1, *[-rate / stages] * stages], rate * np.maximum(1 - counts / stages, 0))
    return float(beyond @ stats.poisson.pmf(counts, stages * x))


@pytest.mark.parametrize("seed", range(CAMPAIGN or 12))
def test_errors_cover_erlangs_formula_near_its_kinks(seed):
    random = np.random.default_rng(seed)
    rate = float(random.uniform(0.3, 0.95))
    x = float(random.integers(1, 4) + random.choice([0, 0.01, 0.1, 0.5]) * random.uniform(-1, 1))
    values = []
    for count, k in enumerate(islice(finenesses(), 18), 1):
        values.append(tail_with_stages(rate, x, 4 * k))
        found = limit(list(islice(finenesses(), count)), values, range(1, 9))
        if count >= 4 and error_of(found) <= 1e-6 * found:
            break
    assert abs(found - erlangs_tail(rate, x)) <= error_of(found) < 0.05 * found


def test_the_error_covers_a_point_mass_on_the_edge():
    # The first jump lands exactly on 1, and every path gets there by it: the mean time is that of one arrival.
    text = "queue Q { at rate 2 { jump 1 } }\nquery q = mean(time_to(1))"
    with pytest.warns(ModelWarning, match="settles slowly"):
        (found,) = program(text).run().rows
    assert abs(found.value - 0.5) <= found.error
    assert "one exact value" in refusal(server(1), "prob(busy.duration == 1)")


def test_a_jump_of_zero_starts_no_busy_period():
    # The jumps that are not 0 have the size 1.5 and the load 0.25, and a busy period has the mean size / (1 - load).
    assert_covers(row(server("Empirical([0, 0, 1.5])"), "mean(busy.duration)"), 2.0)
    assert row(server(0), "mean(level)").value == 0


def test_sizes_that_depend_on_the_state():
    # Each job picks the size of the next one afresh, so the mean load is that of the mixture.
    text = """queue Q { outflow 1; var n in 0..1 = 0
      at rate 0.2 { n = 0; jump SIZE }
      at rate 0.2 { n = 1; jump SIZE } }"""
    for size in ("2 * n", "Gamma(0.5 + n, 1)", "Uniform(n, n + 1)"):
        assert_covers(row(text.replace("SIZE", size), "prob(level > 0)"), 0.4)
    assert "not negative" in refusal(text.replace("SIZE", "n - 1"), "mean(level)")


@pytest.mark.parametrize("law", ["LogNormal(2, 1)", "Pareto(3.5, mean = 2)", "Uniform(1, 3)"])
def test_start_levels_and_horizons(law):
    # The level drains at the mean rate 1/2, by Wald's identity. Or it rises at the rate 3 until the horizon.
    assert_covers(row(server("Exp(1)", more=f"start level {law}"), "mean(time_to(0))"), 4.0)
    assert_covers(row("queue Q { inflow 3 }", f"mean(level) at time {law}"), 6.0)


def test_a_race_against_a_general_law():
    # The passage takes an exponential time, so its chance to lose is the rival's Laplace transform.
    text = "queue Q { at rate 0.7 { jump Exp(1) } }"
    assert_covers(row(text, "prob(time_to(1e-14) > Gamma(2.5, 2))"), (2 / 2.7) ** 2.5)
    assert_covers(row(text, "prob(time_to(1e-14) > Empirical([2]))"), math.exp(-1.4))


def test_heavy_tails_give_no_finite_moment_that_is_infinite():
    text = server("Pareto(1.8, mean = 1)")
    for query in ("mean(level)", "variance(busy.duration)"):
        assert row(text, query).value == math.inf
    assert row(server("Pareto(2, mean = 1)"), "mean(level)").value == math.inf
    assert "may be infinite" in refusal(server("LogNormal(1, 1)"), "mean(exp(0.01 * level))")
    assert_covers(row(text, "mean(busy.duration)"), 2.0)
    reserve = "queue Q = InsuranceReserve(1.4, 1, Pareto(1.8, mean = 1), 5)"
    assert row(reserve, "mean(time_to(0) given time_to(0) < inf)").value == math.inf


def test_instability_is_named_from_the_true_means(tmp_path):
    assert "mean inflow, 1.1," in refusal(server("LogNormal(2.2, 3)"), "mean(level)")
    assert "unstable: these jumps have an infinite mean" in refusal(server("Pareto(1, 1)"), "prob(level > 1)")
    path = tmp_path / "model.mfq"
    path.write_text(server("Weibull(2, mean = 1.5)") + "\nquery work = mean(level)")
    said = mfqc("explain", path).out
    assert all(words in said for words in ("0.75: mean inflow 0.75", "stable", "ladder of phase-type laws"))


@pytest.mark.parametrize("power", [0.5, 1, 1.5, 2.5])
@pytest.mark.parametrize("count", [4, 6, 9, 12])
def test_the_error_covers_a_power_that_was_not_expected(power, count):
    found = limit(STEPS[:count], [1 + k**-power for k in STEPS[:count]], (1, 2, 3, 4, 5, 6))
    assert abs(found - 1) <= error_of(found) + 1e-13


def test_a_value_that_grows_without_end_is_told_from_one_that_settles():
    assert runs_away([math.log(k) for k in STEPS])
    assert not runs_away([2 - k**-0.5 for k in STEPS])
