"""Passages to a condition, their end, and totals, against closed forms."""

from math import exp, inf, log, pi, sqrt

import pytest
from helpers import ask, close, refusal, row

pytestmark = pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")


def queue(body):
    return f"queue Q {{ {body} }}"


def reserve(start=0, claims="Exp(1)", more=""):
    return queue(f"inflow 1.5; at rate 1 {{ jump down {claims} }}; start level {start}; {more}")


RUIN = "time_to(level < 0)"
AT_RUIN = f"at time {RUIN}"
WORK = queue("outflow 1; at rate 0.5 { jump Exp(1) }; start level 2")
DAM = queue("capacity 3; at rate 1 { jump Exp(1) }")
CASH = queue("inflow 1; outflow 1.5; variance 2; start level 3")
RAMP = queue("var x in 0..1; inflow 1; at rate 2 when x == 0 { x = 1 }")
FILL = queue("capacity 4; inflow 2; start level 1")
RESTOCK = queue("outflow 1; start level 2; on empty { jump Exp(1) }")
SWITCH = queue("var x in 0..1; inflow 1 - x; on reach 2 { x = 1 }")
BIRTHS = "discrete queue Q { at rate 1 { jump 1 }; at rate 2 when level > 0 { jump down 1 }; start level 1 }"
WALK = "discrete queue Q { at rate 2 { jump 1 }; at rate 1 { jump down 1 }; start level 3 }"

EXACT = [
    # Cramér and Lundberg, with exponential claims: ψ(u) = (2/3) exp(-u/3), and a deficit without memory.
    (reserve(900), f"prob({RUIN} < inf)", 2 / 3 * exp(-300)),
    (reserve(900), f"mean(-level) {AT_RUIN}", 1),
    (reserve(2), f"variance(level) {AT_RUIN}", 1),
    (reserve(2), f"quantile(level, 0.25) {AT_RUIN}", log(0.25)),
    (reserve(2), f"density(level, -2) {AT_RUIN}", exp(-2)),
    (reserve(2), f"mean(exp(level)) {AT_RUIN}", 0.5),
    (reserve(2), "mean(level) at time time_to(level < -1.5)", -2.5),
    (reserve(2), "mean(level) at time time_to(0)", 0),
    (reserve("Exp(1)"), f"prob({RUIN} < inf)", 0.5),
    (reserve(0), f"mean({RUIN} given {RUIN} < inf)", 2),
    (reserve(0), f"mean({RUIN})", inf),
    (reserve(0), f"prob(time_to(level >= 3) < {RUIN})", (1 / 3) / (1 - 2 / 3 * exp(-1))),
    # From 0, the reserve before ruin and the deficit have the joint density f(x + y) / mean (Dufresne and Gerber).
    (reserve(0), f"prob(before(level) > 1 and level < -2) {AT_RUIN}", exp(-3)),
    (reserve(0), f"density(before(level), 2) {AT_RUIN}", exp(-2)),
    (reserve(0), f"variance(before(level)) {AT_RUIN}", 1),
    (reserve(0), f"quantile(before(level), 0.5) {AT_RUIN}", log(2)),
    (reserve(0, "Erlang(2, mean = 1)"), f"mean(before(level) - level) {AT_RUIN}", 1.5),
    # The scale function W(x) = 2 (1 - ψ(x)) is the density of the time at x, less that after ruin.
    (reserve(0), f"mean(integral(if level < 3 then 1 else 0, {RUIN}))", 2),
    (reserve(0), f"mean(integral(level, {RUIN}))", inf),
    (reserve(0), f"mean(integral(-1, {RUIN}))", -inf),
    # The busy period of M/M/1 from the work x has the mean x / (1 - ρ), and an area by Dynkin's formula.
    (WORK, "mean(time_to(level <= 0))", 4),
    (WORK, f"mean({RUIN})", 4),
    (WORK, "mean(integral(level, time_to(0)))", 8),
    (WORK, "mean(level) at time time_to(level >= 40)", 41),
    (WORK, "mean(integral(level, inf))", inf),
    (WORK, "mean(integral(1, 7, discount = 0.2))", 5 * (1 - exp(-1.4))),
    (WORK, "mean(integral(level, 0))", 0),
    # The levels that a dam visits are a Poisson process.
    (DAM, "mean(time_to(level > 3))", 4),
    (DAM, "mean(level) at time time_to(level > 3)", 4),
    (DAM, "mean(before(level)) at time time_to(level > 3)", 2 + exp(-3)),
    (DAM, "prob(before(level) == 0) at time time_to(level > 3)", exp(-3)),
    (DAM, "prob(time_to(level > 1 and level < 2) < inf)", 1 - exp(-1)),
    (DAM, "prob(time_to(level == 2) < inf)", 0),
    (DAM, "prob(time_to(level == 3) < time_to(level > 3))", 0),
    (DAM, "mean(integral(if level < 3 then level else 0, inf))", 4.5),
    (queue("capacity 3; at rate 1 { jump Exp(1) }; start level Exp(1)"), "prob(time_to(level > 3) < inf)", 1),
    # Brownian motion: the gambler's ruin, and the inverse Gaussian law.
    (CASH, "prob(time_to(level > 400) < time_to(level < 0))", (exp(1.5) - 1) / (exp(200) - 1)),
    (CASH, f"variance({RUIN})", 48),
    (CASH, f"density({RUIN}, 2)", 3 / sqrt(4 * pi * 8) * exp(-0.5)),
    (CASH, "mean(exp(-0.5 * time_to(level < 1)))", exp(-1)),
    (CASH, "prob(time_to(level < 1) < Exp(0.5))", exp(-1)),
    (CASH, f"mean(integral(level, {RUIN}))", 21),
    (CASH, "mean(before(level)) at time time_to(level < 1)", 1),
    (queue("variance 1; capacity 2"), "mean(time_to(level > 2))", 4),
    (queue("variance 1; capacity 2; boundary upper absorbing"), "prob(time_to(level > 2) < inf)", 0),
    (queue("variance 1; capacity 2; start level 1; boundary lower absorbing"), f"mean({RUIN})", 3),
    (queue("variance 1; start level 1"), f"mean(integral(1, {RUIN}))", inf),
    (queue("variance 1; start level 1"), f"mean(integral(if level < 1 then 1 else 0, {RUIN}))", 1),
    # A level that rises as time does, until an exponential time X: the passage ends at max(X, 1), or min(X, 1).
    (RAMP, "mean(level) at time time_to(x == 1 and level >= 1)", 1 + exp(-2) / 2),
    (RAMP, "prob(before(x) == 0) at time time_to(x == 1 and level >= 1)", exp(-2)),
    (RAMP, "mean(level * before(level)) at time time_to(x == 1)", 0.5),
    (RAMP, "mean(min(time_to(x == 1), time_to(1)))", (1 - exp(-2)) / 2),
    (RAMP, "mean(time_to(x == 1) given time_to(x == 1) < time_to(1))", 0.5 - 1 / (exp(2) - 1)),
    (RAMP, "prob(time_to(x == 1) < time_to(1) and time_to(x == 1) < Exp(1))", 2 / 3 * (1 - exp(-3))),
    (RAMP, "mean(integral(level, inf, discount = 0.5))", 4),
    (RAMP, "mean(integral(level * (1 - x), inf))", 0.25),
    (RAMP, "mean(integral(level, Erlang(2, 1)))", 3),
    (FILL, "mean(time_to(level > 4))", 1.5),
    (FILL, "prob(time_to(level >= 2) < time_to(level > 2))", 0),
    (FILL, "prob(time_to(level >= 2) == time_to(level > 2))", 1),
    (FILL, "prob(time_to(level < 1) < time_to(level < 0))", 0),
    (FILL, "mean(time_to(level > 0))", 0),
    (FILL, "mean(before(level)) at time time_to(level > 0)", 1),
    (RESTOCK, "mean(time_to(level == 0))", 2),
    (RESTOCK, f"prob({RUIN} < inf)", 0),
    (SWITCH, "prob(time_to(level > 2) < inf)", 0),
    (SWITCH, "mean(x - before(x)) at time time_to(level >= 2)", 1),
    # The gambler's ruin, and the busy period of M/M/1.
    (BIRTHS, "prob(time_to(level >= 500) < time_to(level == 0))", 1 / (2**500 - 1)),
    (BIRTHS, "mean(time_to(level > 199))", 2**201 - 203),
    (BIRTHS, "mean(integral(level, time_to(0)))", 2),
    (WALK, f"prob({RUIN} < inf)", 1 / 16),
    (WALK, f"mean(level + before(level)) {AT_RUIN}", -1),
    (WALK, "mean(integral(if level == 100 then 1 else 0, inf))", 1),
]


@pytest.mark.parametrize(("model", "query", "expected"), EXACT)
def test_closed_form(model, query, expected):
    assert ask(model, query) == close(expected, 1e-7 if "density(time" in query else 1e-9)


SUN = queue("source day = Clock(24); inflow if day.time < 12 then 1 else 0")
TIMER = """source S { state a { rate = 1 }; state b { rate = 0 }; a -> b after 3 }
queue Q { source s = S; inflow s.rate }"""
TANK = queue("capacity 10; outflow 0.5 * level; start level 8")
LEAVING = "discrete queue Q { at rate 1 { jump 1 }; at rate level { jump down 1 } }"

REFINED = [
    # From 0, ruin has the chance ρ, and the deficit has the mean E X² / (2 E X), whatever the law of the claims.
    (reserve(0, "1"), f"prob({RUIN} < inf)", 2 / 3),
    (reserve(0, "Uniform(0, 2)"), f"mean(-level) {AT_RUIN}", 2 / 3),
    (reserve(0, "LogNormal(1, 0.5)"), f"mean(before(level)) {AT_RUIN}", 0.75),
    (reserve(0, "Pareto(1.5, mean = 1)"), f"mean(-level) {AT_RUIN}", inf),
    (RAMP, "mean(integral(level, Uniform(0, 3)))", 1.5),
    # Paths with nothing random.
    (SUN, "mean(integral(level, 18))", 144),
    (SUN, "mean(time_to(day.time >= 5))", 5),
    (SUN, "mean(integral(inflow, inf, discount = 0.1))", 10 / (1 + exp(-1.2))),
    (TIMER, "mean(level) at time time_to(s.rate == 0)", 3),
    (TIMER, "mean(integral(level * s.rate, inf))", 4.5),
    (TIMER, "prob(time_to(level >= 3) < inf)", 1),
    (TANK, "mean(time_to(level < 3))", 2 * log(8 / 3)),
    (TANK, "mean(time_to(outflow < 1))", 2 * log(4)),
    (TANK, "mean(integral(level, time_to(level < 3)))", 10),
    (TANK, "mean(integral(level, inf, discount = 0.5))", 8),
    # M/M/∞: the mean level is 1 - exp(-t), and the steps up to 3 take 1, 2 and 5.
    (LEAVING, "mean(integral(level, inf, discount = 1))", 0.5),
    (LEAVING, "mean(time_to(level > 2))", 8),
]


@pytest.mark.parametrize(("model", "query", "expected"), REFINED)
def test_a_ladder_covers_the_closed_form(model, query, expected):
    found = row(model, query)
    assert found.value == pytest.approx(expected, rel=1e-9, abs=found.error or 0)
    # A goal on the edge of what a fixed time reaches can't be told, and its error says so.
    assert (found.error or 0) <= (1 if "level >= 3" in query else 1e-3 * expected)


@pytest.mark.parametrize(
    ("model", "query", "words"),
    [
        (
            queue("colors 2; outflow 1; at rate 0.5 { jump Exp(1) }"),
            "mean(time_to(level == 1))",
            "with colors",
        ),
        (FILL, "mean(integral(1, Pareto(0.8, 1)))", "may be infinite"),
        (RAMP, "mean(max(time_to(x == 1), time_to(1)))", "ends after another"),
        (reserve(0), f"mean(level * before(level)) {AT_RUIN}", "its own measure"),
        (WORK, "mean(integral(level - 1, inf))", "may be infinite"),
        (WORK, "mean(time_to(exp(level) > 30))", "can't find the levels"),
        (FILL, "mean(level) at time time_to(level < 1)", "never ends"),
        (RESTOCK, "mean(before(level)) at time time_to(level > 3)", "handler on the level jumps"),
        (RESTOCK, "prob(time_to(level == 0) < time_to(level > 3))", "tie"),
        (SUN, "mean(time_to(day.time == 5))", "inside its period"),
    ],
)
def test_refusal(model, query, words):
    assert words in refusal(model, query)
