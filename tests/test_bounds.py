"""Every value carries a bound, through arithmetic, conditions, laws, searches and quantiles."""

import math
import random

import mpmath
import pytest
from helpers import ask, close, program, refusal, row, warnings_of

from mfqlang.ir.scalars import Estimate, bound_of, on_numbers

# P(level > x) = 2/3 exp(-x/2).
ONE = "param c = 1\nqueue Q { source s = OnOff(1, 2, 2); inflow s.rate; outflow c }"
# Atoms of 0.1 at 0 and at 4, and the density 0.2 between.
FLAT = "queue Q { source s = OnOff(1, 1, 2); capacity 4; inflow s.rate; outflow 1 }"
# time_to(2) is at least 2, and is 2 with the chance exp(-2), so inversion is blurred there.
STEP = "param t = 1\nqueue Q { source m = FailingServer(1, 1, 1); inflow m.rate }"
BLURRED, TRUTH = "prob(time_to(2) <= 2)", math.exp(-2)
MM1 = "param a = 0.5\nparam b = 0\nparam K = inf\nqueue Q = MMcK(a, 1, 1, K)"


def assert_covers(found, truth):
    assert abs(found.value - truth) <= (found.error or 0) + 1e-10 * abs(truth), found


def test_rounding_is_reported_once_it_reaches_the_printed_digits():
    assert row(ONE, "1 - prob(level == 0)").error is None
    found = row(ONE, "1 - prob(level <= 60)")
    assert found.error < 1e-11
    assert_covers(found, 2 / 3 * math.exp(-30))


def test_a_divisor_of_mere_rounding_is_refused():
    assert "can't be told from zero" in refusal(ONE, "1 / (mean(level) - 4 / 3 + 1e-14)")


@pytest.mark.parametrize(
    ("query", "truth"),
    [
        ("if {} > 0.1 then 1 else 0", 1),
        ("if not {} <= 0.1 then 5 else 2", 5),
        ("if {0} > 0.1 and {0} > 0.11 then 1 else 0", 1),
        ("if {0} < 0.1 or {0} < 0.11 then 0 else 7", 7),
        ("if 0.1 < {} < 0.2 then 1 else 0", 1),
        ("[if {} > 0.1 then 3 else 0, 1][1]", 3),
        ("prob(m.up == 1 and {} > 0.1) at time 0", 1),
        ("Exp(mean = 1 + {}).mean", 1 + TRUTH),
        ("HyperExp([0.5, 0.5], [1, 1 + {}]).mean", 0.5 + 0.5 / (1 + TRUTH)),
        ("mean(time_to(1 + {}))", 2 * (1 + TRUTH)),
        ("mod({} + 0.9, 1)", TRUTH - 0.1),
        ("({0} - 0.07) * ({0} - 0.07)", (TRUTH - 0.07) ** 2),
    ],
)
def test_an_error_passes_through_each_use_of_a_number(query, truth):
    """The truths follow from exp(-2). A server that is up half the time needs 2x on average to give x."""
    found = row(f"{STEP}\nquery blurred = {BLURRED}", query.format("blurred"))
    assert_covers(found, truth)


def test_an_error_passes_into_the_law_of_a_horizon():
    """The server is up at an exponential time of rate r with the chance (r + 1) / (r + 2)."""
    found = row(f"{STEP}\nquery blurred = {BLURRED}", "prob(m.up == 1) at time Exp(1 + blurred)")
    assert_covers(found, (TRUTH + 2) / (TRUTH + 3))


def test_a_clear_comparison_adds_no_error():
    assert row(STEP, f"if {BLURRED} < 0.9 then 1 else 0").error is None


def test_exact_ties_are_equal():
    """M/M/1 at load 0.8 holds 4 on average. At load 1 with room for K, it loses 1 / (K + 1)."""
    assert ask(MM1, "if mean(level) == 4 then floor(mean(level)) else 0", a=0.8) == 4
    assert ask(MM1, "prob(level >= mean(level))", a=0.8) == close(0.8**4)
    found = row(MM1, "smallest K in 1..100 step 1 where loss_ratio <= 0.1", a=1)
    assert (found.value, found.error) == (9, None)


@pytest.mark.parametrize(
    ("query", "truth", "widest"),
    [
        ("largest a in 0..1e12 where mean(level) <= 4", 0.8, 1e-9),
        ("largest a in 0..1e300 where mean(level) <= 4 and a >= 0", 0.8, 1e-9),
        ("largest a in 0..0.99 where prob(level > 0) <= 1e-100", 1e-100, 1e-109),
        ("smallest b in -1e9..1e9 where b >= -3e-20", -3e-20, 1e-29),
        ("smallest a in 0..1 where a > 0", 0, 1e-200),
        ("largest a in 0..0.99 where prob(level == 0) >= 1 - 1e-10", 1e-10, 1e-11),
        ("largest a in 0..0.99 where not prob(level == 0) < 1 - 1e-10", 1e-10, 1e-11),
    ],
)
def test_a_search_covers_its_edge(query, truth, widest):
    """M/M/1: the mean is a / (1 - a), and the server is busy with the chance a."""
    found = row(MM1, query)
    assert_covers(found, truth)
    assert found.error <= widest


def test_random_searches_cover_their_edges():
    """M/M/1: P(level >= n) is a to the n."""
    draw = random.Random(1)
    for _ in range(12):
        n, edge, top = draw.randint(1, 6), 0.9 * 10 ** -draw.uniform(0, 15), 10 ** draw.uniform(0, 20)
        tail = draw.choice([f"prob(level >= {n})", f"1 - prob(level < {n})"])
        assert_covers(row(MM1, f"largest a in 0..{top} where {tail} <= {edge**n}"), edge)


def test_a_quantile_at_a_gap_takes_the_low_end_and_covers_the_gap():
    found = row(FLAT, "quantile(level given level < 1 or level > 3, 0.5)")
    assert found.value == close(1, 1e-9)
    assert found.error == close(2, 1e-9)


@pytest.mark.parametrize("kind", ["fluid", "discrete"])
def test_a_median_in_a_rare_stretch_is_covered(kind):
    """The level is pushed away from the middle, so by symmetry the median is there."""
    push = "(if level < 50 then -1 else if level > 50 then 1 else 0)"
    text = {
        "fluid": f"queue Q {{ source s = OnOff(1, 1, 4); capacity 100; inflow s.rate + {push}; outflow 2 }}",
        "discrete": f"discrete queue Q {{ capacity 100; at rate 2 + {push} {{ jump 1 }}\n"
        f"at rate 2 - {push} {{ jump down 1 }} }}",
    }[kind]
    assert_covers(row(text, "quantile(level, 0.5)"), 50)


def test_a_point_mass_that_just_reaches_p_is_the_quantile():
    """At load 1 the count is uniform on 0..9."""
    found = row(MM1, "quantile(level, 0.5)", a=1, K=9)
    assert (found.value, found.error) == (4, None)


def test_a_typed_p_keeps_its_decimals():
    assert ask(ONE, "quantile(level, 0.999999999999)") == close(2 * math.log(2 / 3 * 1e12))


@pytest.mark.parametrize(
    ("query", "value"),
    [
        ("mod(0.3, 0.1)", 0),
        ("mod(-0.3, 0.1)", 0),
        ("mod(0.35, 0.1)", 0.05),
        ("mod(1e15 - 1, 1e15)", 1e15 - 1),
        ("mod(3, inf)", 3),
        ("(4e15 + 1) - 4e15", 1),
        ("sum([4e15 + 1, -4e15])", 1),
        ("sum([0.1, 0.2, -0.3])", 0),
        ("floor((3e14 + 3) / 2)", 1.5e14 + 1),
        ("if 1e15 + 1 > 1e15 then 1 else 0", 1),
        ("if 0.1 * 3 * 1e20 == 3e19 then 1 else 0", 1),
    ],
)
def test_whole_numbers_are_exact(query, value):
    assert program("").query(query) == close(value)


def test_random_arithmetic_covers_the_truth():
    """Chains of operations on rounded estimates, against the same on the true numbers in 60 digits."""
    draw = random.Random(2)
    binary = {"+": mpmath.fadd, "-": mpmath.fsub, "*": mpmath.fmul, "min": min, "max": max}
    with mpmath.workdps(60):
        for _ in range(500):
            truths = [1 + mpmath.mpf(draw.uniform(-1, 1)) * 10 ** -draw.uniform(0, 18) for _ in range(5)]
            errors = [10 ** -draw.uniform(1, 15) for _ in truths]
            values = [
                Estimate(float(truth + 0.99 * draw.choice([-1, 1]) * error), error, 1e-15)
                for truth, error in zip(truths, errors, strict=True)
            ]
            while len(values) > 1:
                name, place = draw.choice(list(binary)), draw.randrange(len(values) - 1)
                values[place : place + 2] = [on_numbers(name, values[place : place + 2], None)]
                truths[place : place + 2] = [binary[name](*truths[place : place + 2])]
            assert abs(values[0] - truths[0]) <= bound_of(values[0]) * (1 + 1e-9)


def test_a_mean_passage_over_very_many_levels_at_zero_drift_warns():
    """A symmetric walk takes B (B + 1) / 2 to reach B."""
    text = "discrete queue Q { at rate 1 { jump 1 }; at rate 1 { jump down 1 } }"
    assert ask(text, "mean(time_to(1e4))") == close(1e4 * (1e4 + 1) / 2)
    assert "digits are reliable" in warnings_of(f"{text}\nquery m = mean(time_to(1e10))")[0]
