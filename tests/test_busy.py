"""Busy periods, spells at the capacity, and delay. The paper is that of Guillemin, Remiche and Sericola."""

import math

import mpmath as mp
import numpy as np
import pytest
from helpers import ask, close, refusal, row
from reference.markov_chain import Chain
from scipy.integrate import quad
from scipy.special import ive
from test_time import covers

from mfqlang.solve import congestion

RATES = [[-2, 0.5, 0.7, 0.8], [1, -2.5, 0.5, 1], [3, 1, -5, 1], [2, 1, 3, -6]]
LINK = f"param B = 2; queue L {{ source s = Markov({RATES}, [0, 1, 3, 4]); capacity B; inflow s.rate; outflow 1 }}"
# The M/M/1 queue at load 1/2, as a workload, as a stack and as a count.
WORK = "queue W { outflow 1; at rate 0.5 { jump Exp(1) } }"
STACK = "queue W { colors 3; outflow 1; at rate 0.5 { jump Exp(1) color min(top + 1, 3) } }"
COUNT = "queue W = MMcK(0.5, 1)"
DAM = """queue D { var fast in 0..1; capacity 3; inflow 0.2; outflow 1 + fast; at rate 0.8 { jump Erlang(2, 2) }
  on reach 2 { fast = 1 }; on reach 0.5 { fast = 0 } }"""
STICKY = """queue S { source s = OnOff(1, 1, 2); capacity 2; inflow s.rate; outflow 1; variance s.on
  boundary lower absorbing; boundary upper absorbing; at rate 0.5 { jump Exp(2) } }"""
BATCH = "discrete queue D { capacity 40; at rate 0.3 { jump 3 }; at rate 1 { jump down 1 } }"


@pytest.mark.parametrize("text", [WORK, STACK, COUNT])
def test_the_mm1_busy_period_in_closed_form(text):
    def density(t):
        return math.sqrt(2) / t * math.exp((math.sqrt(2) - 1.5) * t) * ive(1, math.sqrt(2) * t)

    assert ask(text, "mean(busy.duration)") == close(2)
    assert ask(text, "variance(busy.duration)") == close(12)
    assert covers(row(text, "prob(busy.duration <= 3)"), quad(density, 0, 3)[0])
    assert covers(row(text, "density(busy.duration, 1)"), density(1))
    assert ask(text, "quantile(idle.duration, 0.5)") == close(2 * math.log(2))


def workload_peak_tail(x):
    return 0.5 / (math.exp(x / 2) - 0.5)


@pytest.mark.parametrize("text", [WORK, STACK])
def test_the_peak_of_the_workload_in_closed_form(text):
    assert ask(text, "prob(busy.peak > x) for x in [1, 100]") == close(
        [workload_peak_tail(x) for x in (1, 100)], 1e-9
    )
    assert covers(row(text, "mean(busy.peak)"), 2 * math.log(2))
    assert covers(row(text, "density(busy.peak, 1)"), math.exp(0.5) * workload_peak_tail(1) ** 2, 1e-4)
    assert ask(text, "quantile(busy.peak, 0.9)") == close(2 * math.log(5.5), 1e-8)


def test_the_peak_of_a_count_is_the_gamblers_ruin():
    assert ask(COUNT, "prob(busy.peak >= k) for k in [1, 2, 90]") == close(
        [1 / (2**k - 1) for k in (1, 2, 90)]
    )
    assert ask(COUNT, "mean(busy.peak)") == close(sum(1 / (2**k - 1) for k in range(1, 99)))
    assert ask(COUNT, "quantile(busy.peak, 0.9)") == 3
    assert ask(COUNT, "prob(busy.valley == 0)") == close(sum(3.0**-k * (2 / 3) ** (k + 1) for k in range(99)))


def test_the_number_of_jobs_in_a_busy_period_is_its_peaks():
    def served(n):
        return math.comb(2 * n - 2, n - 1) / n * 0.5 ** (n - 1) / 1.5 ** (2 * n - 1)

    assert ask(WORK, "prob(busy.peaks == n) for n in [1, 2, 20]") == close([served(n) for n in (1, 2, 20)])
    assert covers(row(WORK, "prob(busy.peaks == 80)"), served(80))
    assert ask(WORK, "variance(busy.peaks)") == close(6)
    assert ask(WORK, "mean(busy.duration given busy.peaks == 1)") == close(2 / 3)


def test_theorem_4_by_quadrature():
    """Ψ(x, z) for the workload, where Q₊₊ = -1, Q₊₋ = 1, Q₋₊ = 1/2 and Q₋₋ = -1/2."""
    valleys = quad(lambda y: math.exp(-1.5 * y) * 0.5 * (1 - workload_peak_tail(2 - y)) ** 2, 0, 0.5)[0]
    assert ask(WORK, "prob(busy.peak <= 2 and busy.valley <= 0.5)") == close(
        (1 - math.exp(-3)) / 1.5 + valleys
    )


@pytest.mark.parametrize(
    ("text", "params"),
    [
        (LINK, {}),
        (LINK, {"B": 100}),
        (LINK.replace("0, 1, 3, 4", "0, 1, 1.5, 2"), {"B": 80}),
        (DAM, {}),
        (BATCH, {}),
    ],
)
def test_periods_agree_with_the_stationary_law(text, params):
    """Equation (3.35), and renewal-reward for the other totals."""

    def found(query):
        return ask(text, query, **params)

    cycle = found("mean(busy.duration) + mean(idle.duration)")
    assert found("mean(idle.duration)") / cycle == close(found("prob(level == 0)"))
    assert found("mean(busy.lost)") / cycle == close(
        found("loss_ratio * throughput / (1 - loss_ratio)"), 1e-10
    )
    assert found("mean(busy.overflows)") / cycle == close(found("frequency(full)"), 1e-10)
    full = params.get("B") or {LINK: 2, DAM: 3, BATCH: 40}[text]
    assert found("mean(busy.full_time)") / cycle == close(found(f"prob(level == {full})"), 1e-10)
    assert found("prob(busy.overflows > 0)") == close(found(f"prob(busy.peak == {full})"), 1e-10)


@pytest.mark.parametrize("text", [LINK, DAM, BATCH])
def test_spells_add_up(text):
    first = sum(ask(text, "mean(busy.lost[k] * (if busy.overflows == 2 then 1 else 0)) for k in 1..2"))
    assert first == close(ask(text, "mean(busy.lost given busy.overflows == 2) * prob(busy.overflows == 2)"))
    both = "prob(busy.lost[1] > 1 and busy.lost[3] <= 1) + prob(busy.lost[1] > 1 and busy.lost[3] > 1)"
    assert ask(text, both) == close(ask(text, "prob(busy.lost[1] > 1)"))


@pytest.mark.parametrize("text", [LINK, DAM])
def test_a_fluid_that_overflows_loses_some(text):
    for quantity in ("duration", "peaks", "lost[2]"):
        lossy, full = (
            ask(text, f"mean(busy.{quantity} given busy.{what} > 0)") for what in ("lost", "overflows")
        )
        assert lossy == close(full)


def test_the_loss_and_the_length_of_one_spell_in_closed_form():
    """In M/M/1/3 a spell lasts an Exp(1) time, in which a Poisson stream is lost. The gambler's ruin gives 1/7."""
    text = "queue Q = MMcK(0.5, 1, 1, 3)"
    truth = quad(lambda t: math.exp(-1.5 * t) * t / 2, 0.7, math.inf)[0] / 7
    assert covers(row(text, "prob(busy.lost[1] == 1 and busy.full_time[1] > 0.7)"), truth)
    assert ask(text, "prob(busy.lost > 0 and busy.full_time > 0)") == close(ask(text, "prob(busy.lost > 0)"))
    assert ask(text, "mean(busy.full_time given busy.lost == 0 and busy.overflows == 1)") == close(2 / 3)
    # With one overflowing state, the loss is twice the time.
    text = "queue L { source s = OnOff(1, 2, 3); capacity 60; inflow s.rate; outflow 2.5 - 1.5 * s.on }"
    for spell in ("", "[2]"):
        tail = ask(text, f"prob(busy.full_time{spell} > 1)")
        assert covers(
            row(text, f"prob(busy.lost{spell} > 1 and busy.full_time{spell} > 1) / {tail}"), 1, 1e-6
        )


def test_brownian_spells_agree_with_the_tags_that_count_them():
    """A lone `overflows` comes from the chain watched at the capacity; beside `duration`, from tags."""
    for count in (0, 1, 2):
        tagged = ask(STICKY, f"prob(busy.overflows == {count} and busy.duration < inf)")
        assert ask(STICKY, f"prob(busy.overflows == {count})") == close(tagged, 1e-10)
    first = ask(STICKY, "mean(busy.full_time[1] given busy.overflows == 1)")
    assert first == close(ask(STICKY, "mean(busy.full_time given busy.overflows == 1)"), 1e-10)


def test_what_never_happens_has_the_value_0():
    assert ask("queue L { inflow 1; outflow 2 }", "prob(delay < Exp(1))") == 1
    text = (
        "queue L { source s = OnOff(1, 1, 2); capacity 5; inflow s.rate; outflow if level < 1 then 1 else 3 }"
    )
    assert ask(text, "prob(busy.lost[1] > 1 or busy.full_time[1] > 1)") == 0


def test_discrete_losses_against_the_explicit_chain():
    def moves(state):
        level, lost = state
        if level:
            yield from (((min(level + 2, 4), min(lost + max(level - 2, 0), 9)), 0.4), ((level - 1, lost), 1))

    text, chain = (
        "discrete queue D { capacity 4; at rate 0.4 { jump 2 }; at rate 1 { jump down 1 } }",
        Chain((2, 0), moves),
    )
    assert ask(text, "prob(busy.lost == k) for k in 0..3") == close(
        [chain.mean(lambda s, k=k: s[1] == k, 1e3) for k in range(4)], 1e-9
    )
    assert ask(text, "prob(busy.lost == 2 and busy.duration < Exp(1e-13))") == close(
        chain.mean(lambda s: s[1] == 2, 1e3), 1e-9
    )


def test_the_papers_matrices_against_theorem_6():
    rates, drift = np.array([[-3, 1, 2], [1, -2, 1], [2, 2, -4]]), np.array([2, -1, -0.5])
    found = congestion(rates, drift, 30)
    with mp.workdps(400):
        transfer = mp.expm(mp.matrix((rates / abs(drift)[:, None] * np.sign(drift)).tolist()) * 30)
        psi = -transfer[0, 1:] * transfer[1:, 1:] ** -1
        assert found.psi[0] == close([float(value) for value in psi])
        assert found.m[0, 0] == close(float(transfer[0, 0] + (psi * transfer[1:, 0])[0]))
    assert found.gamma.sum() == close(1)
    assert found.theta[:, 0] == close([1, 1])
    assert congestion(rates, drift, 0).gamma[0] == close([1 / 3, 2 / 3])


def test_theorem_14_tends_to_the_long_run_start():
    found = congestion(RATES, [-1, 0, 2, 3], 2)
    assert found.busy_start([0, 0, 1, 0], 1) == close([1, 0])
    assert found.busy_start([0, 0, 1, 0], 60) @ found.m.sum(axis=1) == close(
        ask(LINK, "prob(busy.overflows > 0)")
    )


SERVED = """queue L {{ source s = 2 * OnOff(1, 2, 1.5); source line = Markov([[-1, 0.5, 0.5], [2, -2, 0], [1, 1, -2]], [3, 0, 1])
  inflow {}; outflow line.rate; capacity {} }}"""


@pytest.mark.parametrize(
    "text",
    [
        LINK,
        SERVED.format("s.rate", "inf"),
        SERVED.format("s.rate", 3),
        SERVED.format("if level < 2 then s.rate else s.on / 4", 5),
    ],
)
def test_littles_law(text):
    assert ask(text, "mean(delay)") == close(ask(text, "mean(level) / throughput"), 1e-10)


def test_delay_behind_a_failing_line_in_closed_form():
    """With a constant inflow of 1, the unit that leaves has waited as long as the level is high."""
    text = "queue L { source line = OnOff(2, 1, 2); inflow 1; outflow line.rate }"
    assert covers(row(text, "prob(delay > 2)"), ask(text, "mean(if level > 2 then line.rate else 0)"))
    assert ask(text, "mean(delay^2)") == close(ask(text, "mean(level^2 * line.rate)"))
    assert ask(text, "prob(delay == 0)") == close(1 / 3)
    assert covers(row(text, "quantile(delay, 0.9)"), 2 * math.log(20 / 3), 1e-6)


def test_delay_at_a_constant_rate_in_closed_form():
    text = "queue L { source s = OnOff(1, 2, peak = 4); inflow s.rate; outflow 2 }"
    assert ask(text, "prob(delay > 400)") == close(math.exp(-200))
    assert ask(text, "prob(delay < Exp(1))") == close(1 / 3)


@pytest.mark.parametrize(
    ("text", "query", "words"),
    [
        ("queue B { outflow 1; variance 1 }", "mean(busy.duration)", "infinitely many busy periods"),
        (WORK[:-1] + "; variance if level > 1 then 1 else 0 }", "mean(busy.peaks)", "infinitely many peaks"),
        (WORK, "mean(busy.lost)", "never full"),
        (WORK, "mean(delay)", "sojourn"),
        (STACK, "mean(busy.peaks)", "simulate"),
        (LINK, "prob(busy.duration > 1 and busy.lost > 1)", "joint law"),
        (LINK, "prob(busy.peak > busy.valley + 1)", "only one quantity"),
        (LINK, "prob(busy.peak > level)", "mixed with the queue's state"),
        # The level never passes 2, but while it is held there the server runs at the higher rate.
        (
            "queue L { source s = OnOff(1, 2, 2); inflow s.rate; outflow if level > 2 then 2 else 1 }",
            "mean(delay)",
            "depends on the level",
        ),
        ("queue L { outflow 1 }", "mean(busy.duration)", "no busy periods"),
        (
            "queue L { source s = OnOff(1, 2, 3); inflow s.rate; outflow if level > 1 then 2 else 1 }",
            "mean(delay)",
            "depends on the level",
        ),
        (
            "queue L { source s = OnOff(if level > 1 then 3 else 2, 1, 2); inflow 1; outflow s.rate }",
            "mean(delay)",
            "depends on the level",
        ),
    ],
)
def test_refusals(text, query, words):
    assert words in refusal(text, query)
