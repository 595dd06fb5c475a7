"""The simulator on general laws, timers, clocks and smooth levels, against closed forms."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import mfqlang
from mfqlang.diagnostics import ModelError
from mfqlang.ir.laws import Capped, Empirical, Mixture, Named, Sum, general
from mfqlang.simulate.stages import draw_within, stages_of


def simulate(text, events=150_000, **options):
    return mfqlang.loads(text).simulate(seed=1, events=events, **options).rows


def agree(text, *expected, events=150_000, within=0.1):
    rows = simulate(text, events)
    assert len(rows) == len(expected)
    for row, value in zip(rows, expected, strict=True):
        assert abs(row.value - value) <= 2 * row.error + 1e-7 * abs(value), (row, value)
        assert row.error <= within * (abs(value) or 1), row


def test_work_with_a_mixed_law():
    # The mean of Pollaczek and Khinchine, with E X = 0.8.
    second = 0.5 * (1 + 1 / 12) + 0.5 * (0.36 * 2)
    agree(
        "queue Q { outflow 1; at rate 0.5 { jump Mixture([0.5, 0.5], [0.5 + Uniform(0, 1), LogNormal(0.6, 1)]) } }\n"
        "query work = mean(level)",
        0.5 * second / (2 * (1 - 0.5 * 0.8)),
    )


def test_stages_make_up_the_law():
    law = Mixture(
        (0.7, 0.3),
        (
            Capped(Sum(Named("lomax", (1.5,), 0.0, 1.0), Named("uniform", (), 0.0, 2.0)), 30.0),
            Empirical(np.array([1.0, 50.0]), np.array([0.99, 0.01])),
        ),
    )
    edges, chances = stages_of(law)
    shares, random = np.cumprod([1, *chances[:-1]]) * (1 - chances), np.random.default_rng(1)
    mean = sum(
        share * draw_within(law, low, high, 20_000, random).mean()
        for share, low, high in zip(shares, edges[:-1], edges[1:], strict=True)
        if share
    )
    assert mean == pytest.approx(general(law).mean, rel=3e-3)


def test_one_large_jump_is_split():
    # So far out, the tail is rate E (X - x)+ / (1 - load) to within 1% (Pakes, 1975).
    agree(
        "queue Q { outflow 1; at rate 0.3 { jump Pareto(4, 1) } }\nquery p = prob(level > 300)",
        0.3 / 3 / 301**3 / 0.9,
        events=2_000_000,
        within=0.5,
    )


def test_one_long_timer_is_split():
    # An on period X leaves the level above 4 for 2 (X - 4)+, and all is gone before the next.
    agree(
        """source S { state on { rate = 1 }; state off; on -> off after Weibull(2, 1); off -> on after 10 }
        queue Q { source s = S; inflow 2 * s.rate; outflow 1 }
        query p = prob(level > 4)""",
        math.sqrt(math.pi) * math.erfc(4) / (10 + math.gamma(1.5)),
        events=2_000_000,
        within=0.5,
    )


def test_general_start_and_horizon():
    agree(
        """queue Q { outflow 1; start level Uniform(1, 3) }
        query left = mean(level) at time Uniform(0, 1)
        query first = prob(time_to(0) < Uniform(0, 4))""",
        1.5,
        0.5,
        events=60_000,
    )


WATCHDOG = """source S {
  state up { rate = 1 }
  state down
  up -> down at 0.5
  down -> up at 1
  down -> down at 2 emit probe
  down -> up after 1 emit reset
}
"""
# Renewal reward: an outage lasts min(1, Exp(1)).
OUTAGE = 1 - math.exp(-1)


@pytest.mark.parametrize("copies", [1, 50])
def test_timers_race_with_rates(copies):
    agree(
        WATCHDOG + f"queue Q {{ source s = {copies} * S; inflow s.rate; outflow 100 }}\n"
        "query down = mean(s.down)\nquery resets = frequency(s.reset)",
        copies * OUTAGE / (2 + OUTAGE),
        copies * math.exp(-1) / (2 + OUTAGE),
    )


@pytest.mark.parametrize("copies", [1, 5])
def test_a_stationary_start_stays_stationary(copies):
    agree(
        WATCHDOG + f"queue Q {{ source s = {copies} * S; outflow 1; start sources stationary }}\n"
        "query down = mean(s.down) at time t for t in [0, 0.4, 0.9]",
        *[copies * OUTAGE / (2 + OUTAGE)] * 3,
    )


def test_ties_leave_no_gap():
    # Work of 0.3 comes every 0.1 + 0.2, just as the last has gone.
    agree(
        """source S { state a; state b; a -> b after 0.1; b -> a after 0.2 emit job }
        queue Q { source s = S; outflow 1; on s.job { jump 0.3 } }
        query found = mean(level) seen by s.job
        query work = mean(level)
        query now = mean(level) at time 3""",
        0,
        0.15,
        0.3,
        events=30_000,
    )


def test_a_clock_in_comparisons():
    # The level rises to 6 by day, and is gone six hours later.
    agree(
        """queue Q { source day = Clock(24); inflow if 6 <= day.time < 12 then 2 else 0; outflow 1 }
        query work = mean(level)
        query noon = mean(level) at time 36
        query late = prob(day.time > 18)
        query days = frequency(day.tick)
        query wait = mean(delay)""",
        1.5,
        6,
        0.25,
        1 / 24,
        3,
        events=60_000,
    )


@pytest.mark.parametrize(
    ("flows", "time", "level"),
    [
        ("inflow 1 + sin(day.time); outflow 1", 4, 1 - math.cos(4)),
        ("inflow max(0, sin(day.time))", 9, 3 - math.cos(9)),
        ("inflow 1 - sin(day.time); outflow 1", 5, 1 + math.cos(5)),
        ("inflow floor(day.time) + mod(day.time, 2)", 3.5, 4.5 + 2 + 1.125),
        ("inflow if level < day.time then 0.5 else 0; start level 1", 3, 2),
        ("outflow 0.1 * level; start level 5", 300, 5 * math.exp(-30)),
        ("outflow sqrt(level); start level 4", 3, 0.25),
        ("inflow 1; outflow if sqrt(level) > 2 then 3 else 0", 9, 4),
        ("inflow 2; outflow level^2 / 2", 1, 2 * math.tanh(1)),
    ],
)
def test_flows_without_chance(flows, time, level):
    text = f"queue Q {{ source day = Clock(2 * pi); {flows} }}\nquery x = mean(level) at time {time}"
    assert simulate(text, 500)[0].value == pytest.approx(level, rel=3e-7)


def test_thresholds_are_met_or_only_neared():
    agree("queue Q { outflow sqrt(level); start level 4 }\nquery t = mean(time_to(0))", 4, events=2000)
    agree("queue Q { outflow level; start level 4 }\nquery t = mean(time_to(1))", math.log(4), events=2000)
    for flows, end in (("outflow level; start level 1", 0), ("capacity 1; inflow 1; outflow level", 1)):
        assert (
            simulate(f"queue Q {{ {flows} }}\nquery p = prob(level == {end}) at time 5000", 2000)[0].value
            == 0
        )


def test_shot_noise_is_gamma():
    agree(
        """queue Q { outflow 0.1 * level; at rate 0.25 { jump Exp(mean = 2) } }
        query m = mean(level)
        query p = prob(level > 3)""",
        5,
        scipy.stats.gamma(2.5, scale=2).sf(3),
    )


def test_rates_and_jumps_that_read_the_level():
    # A collapse at the rate x leaves the density exp(-x² / 2).
    agree(
        "queue Q { inflow 1; at rate level { jump down level } }\nquery m = mean(level)",
        math.sqrt(2 / math.pi),
    )
    # The drift 1 balances a mean fall of half the level in each unit of time.
    agree(
        "queue Q { inflow 1; at rate 1 { jump down Uniform(0, level) } }\nquery m = mean(level)",
        2,
        events=4000,
        within=0.3,
    )


def test_a_rate_that_follows_the_clock():
    # Infinitely many servers: m' = 3 + 2 sin t - m.
    agree(
        """discrete queue Q {
          source day = Clock(2 * pi)
          at rate 3 + 2 * sin(day.time) { jump 1 }
          at rate level { jump down 1 }
        }
        query always = mean(level given day.time < pi)
        query then_ = mean(level) at time 2""",
        3 + 2 / math.pi,
        3 + math.sin(2) - math.cos(2) - 2 * math.exp(-2),
    )


def test_delay_behind_a_smooth_outflow():
    # The level rests at 4, and drains at 2.
    agree("queue Q { inflow 2; outflow 0.5 * level; at rate 1 { } }\nquery d = mean(delay)", 2, events=20_000)


@pytest.mark.parametrize(("calculus", "power"), [("ito", 1), ("stratonovich", 0.5)])
def test_a_smooth_variance(calculus, power):
    # The density is exp(∫ 2 drift / variance) over the variance, or over its root.
    def density(x):
        return (1 + x) ** (-2 - power)

    mass = scipy.integrate.quad(density, 0, 3)[0]
    agree(
        f"queue Q {{ capacity 3; outflow 1; variance 1 + level; calculus {calculus} }}\nquery m = mean(level)",
        scipy.integrate.quad(lambda x: x * density(x), 0, 3)[0] / mass,
        events=1_500_000,
    )


@pytest.mark.parametrize("inflow", [0.3, 2])
def test_a_variance_that_vanishes(inflow):
    # Feller's diffusion has the mean inflow / 1, whether or not it reaches 0.
    text = (
        f"queue Q {{ inflow {inflow}; outflow level; variance level; calculus ito }}\nquery m = mean(level)"
    )
    agree(text, inflow, events=5_000_000 if inflow < 1 else 600_000, within=0.25)


@pytest.mark.parametrize("query", ["mean(level)", "variance(level) at time 1", "variance(busy.duration)"])
def test_infinite_moments_are_refused(query):
    with pytest.raises(ModelError, match="may be infinite"):
        simulate(
            f"queue Q {{ outflow 1; at rate 0.5 {{ jump Pareto(1.8, mean = 1) }} }}\nquery x = {query}", 5000
        )


def test_timers_without_length_are_refused():
    with pytest.raises(ModelError, match=r"zero time|above 0|positive"):
        simulate(
            "source S { state a; a -> a after 0 }\nqueue Q { source s = S; outflow 1 }\nquery x = mean(level)"
        )


def test_a_seed_repeats_for_any_jobs():
    text = WATCHDOG + (
        "queue Q { source s = 3 * S; outflow level; on s.reset { jump LogNormal(1, 2) } }\nquery x = mean(level)"
    )
    one, two = (simulate(text, 20_000, jobs=jobs)[0] for jobs in (1, 2))
    assert (one.value, one.error) == (two.value, two.error)
