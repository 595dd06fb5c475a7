"""Polynomials of the level and thresholds, however they are spelt."""

import math
import os
import random
from fractions import Fraction

import mpmath
import pytest
from helpers import ask, close, refusal, row

SEEDS = range(int(os.environ.get("MFQ_EXAMPLES", 4)))
# Atoms of 0.1 at 0 and at 4, and the density 0.2 between.
FLAT = "queue Q { source s = OnOff(1, 1, 2); capacity 4; inflow s.rate; outflow 1 }"
# E (X - 1)^k for X ~ Exp(1) counts the derangements of k things.
CENTRAL = {2: 1, 3: 2, 4: 9, 6: 265, 8: 14833}


def nearly_full(capacity, rate=1):
    """The free room is exponential with this rate."""
    return f"queue Q {{ capacity {capacity}; inflow {1 + rate}; outflow 1; variance 2 }}"


def covers(found, truth):
    return abs(found.value - truth) <= (found.error or 1e-10 * abs(truth))


def expanded(roots):
    coefficients = [Fraction(1)]
    for root in roots:
        coefficients = [a - root * b for a, b in zip([0, *coefficients], [*coefficients, 0], strict=True)]
    return " + ".join(f"({float(c)!r}) * level^{k}" for k, c in enumerate(coefficients))


@pytest.mark.parametrize("seed", SEEDS)
def test_central_moments_at_the_top_of_a_huge_buffer(seed):
    draw = random.Random(seed)
    top, rate, k = 10 ** draw.randint(3, 9), draw.choice([0.25, 1, 4]), draw.choice(list(CENTRAL))
    model, truth = nearly_full(top, rate), CENTRAL[k] / rate**k
    for term in (f"({top} - level - {1 / rate})^{k}", f"(-1)^{k} * (level - {top - 1 / rate})^{k}"):
        assert ask(model, f"mean({term})") == close(truth, 1e-10)
    assert ask(model, f"variance({top} - level)") == close(rate**-2, 1e-10)
    assert ask(model, f"variance(({top} - level)^2)") == close(20 / rate**4, 1e-10)
    # What lies past a point of an exponential law has the same law.
    assert ask(model, f"variance(3 * level given level < {top - 5})") == close(9 / rate**2, 1e-10)


def test_an_expanded_square_is_exact_in_whole_numbers_and_otherwise_has_a_bound():
    assert ask(nearly_full(1e6), "mean(level^2 - 2 * 999999 * level + 999999^2)") == close(1)
    found = row(nearly_full(1e6), "mean(level^2 - 2 * 999999.1 * level + 999999.1^2)")
    assert covers(found, 1.01) and found.error < 0.01
    assert covers(row(nearly_full(1e6), f"mean({expanded([999999] * 4)})"), 9)


@pytest.mark.parametrize("top", [1e6, 1e12, 1e15])
def test_a_count_at_the_top_of_a_huge_buffer(top):
    # The free room is geometric with the ratio 1/2.
    model = f"discrete queue Q {{ capacity {top}; at rate 2 {{ jump 1 }}; at rate 1 {{ jump down 1 }} }}"
    assert ask(model, "variance(level)") == close(2, 1e-10)
    assert ask(model, f"mean((level - {top - 1})^4)") == close(38, 1e-10)
    for condition in (f"level >= {top - 2}", f"{top} - level < 3", f"level > {top - 2.5}"):
        assert ask(model, f"prob({condition})") == close(7 / 8)


def test_a_centre_on_each_side_of_a_threshold():
    # The level is Laplace about 1e6, and its distance from there is Exp(1).
    model = "queue Q { inflow if level < 1e6 then 2 else 0; outflow 1; variance 2 }"
    assert ask(model, "mean((abs(level - 1e6) - 1)^4)") == close(9, 1e-10)
    assert ask(model, "mean((level - (if level < 1e6 then 999999 else 1000001))^2)") == close(1, 1e-10)


def test_centres_that_depend_on_the_state_survive_a_shift():
    def moment(top):
        model = f"queue Q {{ source s = OnOff(1, 1, 4); capacity {top}; inflow s.rate; outflow 1 }}"
        return ask(model, f"mean(({top} - level - s.rate)^4)")

    assert moment(1e8) == close(moment(200), 1e-10)


def test_a_variance_at_a_time_far_from_the_origin():
    # Free Brownian motion has the variance 2 t, and the fourth moment 3 (2 t)^2.
    model = "queue Q { capacity 2e6; inflow 1; outflow 1; variance 2; start level 1e6 }"
    for query, truth in (("variance(2e6 - level) at time 3", 6), ("mean((level - 1e6)^4) at time 3", 108)):
        found = row(model, query)
        assert covers(found, truth) and found.value == close(truth, 1e-7)


def test_a_sum_that_really_cancels_has_a_bound():
    found = row(FLAT, "mean(1e12 * (level - 2))")
    assert abs(found.value) <= found.error < 1


@pytest.mark.parametrize("seed", SEEDS)
def test_repeated_roots_factored_and_expanded(seed):
    draw = random.Random(seed)
    a, b = (Fraction(n, 10) for n in sorted(draw.sample(range(1, 40, 3), 2)))
    j, k = draw.randint(1, 5), draw.randint(1, 3)
    lengths = (0.1 + 0.2 * a, 0.2 * (b - a), 0.1 + 0.2 * (4 - b))
    truth = lengths[0] * ((j + k) % 2 == 0) + lengths[1] * (k % 2 == 0) + lengths[2]
    factored = f"(level - {float(a)})^{j} * (level - {float(b)})^{k}"
    for condition in (f"{factored} > 0", f"{expanded([a] * j + [b] * k)} > 0", f"0 >= -({factored})"):
        assert ask(FLAT, f"prob({condition})") == close(truth, 1e-9)


def test_clustered_roots():
    assert ask(FLAT, "prob((level - 1.1)^4 < 1e-20)") == close(0.4e-5, 1e-9)
    assert ask(FLAT, "prob((level - 1) * (level - 1.000001) < 0)") == close(0.2e-6, 1e-9)
    assert ask(nearly_full(1e6), "prob((level - 999998)^4 < 1)") == close(math.exp(-1) - math.exp(-3))
    assert ask(nearly_full(1e6), "quantile((1e6 - level)^3, 0.5)") == close(math.log(2) ** 3, 1e-8)


def test_a_repeated_root_in_a_model():
    def mean(condition):
        flows = f"inflow s.rate; outflow if {condition} then 1.5 else 0.5"
        return ask(f"queue Q {{ source s = OnOff(1, 1, 2); capacity 4; {flows} }}", "mean(level)")

    for term in ("(level - 1.1)^5", expanded([Fraction(11, 10)] * 5)):
        assert mean(f"{term} > 0") == close(mean("level > 1.1"))


def test_densities_of_powers():
    assert ask(FLAT, "density((level - 1.1)^5, 1e-10)") == close(0.2 / (5 * 0.01**4), 1e-9)
    truth = (math.exp(-1) + math.exp(-3)) / 4
    assert ask(nearly_full(1e6), "density((level - 999998)^4, 1)") == close(truth)
    assert "may be infinite" in refusal(FLAT, "density((level - 1.1)^2, 0)")


@pytest.mark.parametrize("seed", SEEDS)
def test_thresholds_written_with_a_subtraction(seed):
    draw = random.Random(seed)
    base, rest = 10 ** draw.randint(2, 7), draw.randint(1, 99) / 100
    model = f"queue Q {{ source s = OnOff(1, 1, 2); capacity {base} + {rest}; inflow s.rate; outflow 1 }}"
    full = 1 / (2 * (1 + base + rest))
    for condition in (
        f"level - {base} >= {rest}",
        f"{base + 2 * rest} - level <= {rest}",
        f"max(level - {base}, 0) == {rest}",
        f"(level - {base}) / {rest} >= 1",
        f"max(level - {base}, 0)^2 >= {rest}^2",
    ):
        assert ask(model, f"prob({condition})") == close(full, 1e-9)
    assert ask(model, f"prob(level - {base} > {rest})") == 0


def test_subtractions_from_attributes_and_flows():
    model = "queue Q { source s = OnOff(1, 1, 1000.3); capacity 1; inflow s.rate; outflow 1000 }"
    for condition in ("s.rate - 1000 == 0.3", "max(s.rate - 1000, 0) >= 0.3", "drift >= 0.3"):
        assert ask(model, f"prob({condition})") == close(0.5)


def test_a_huge_count_compares_exactly():
    # The count is uniform, by symmetry.
    model = "discrete queue Q { capacity 1e15; at rate 1 { jump 1 }; at rate 1 { jump down 1 } }"
    for condition in ("level > 3e14", "level / 1e15 > 0.3", "level - 3e14 > 0.5"):
        assert ask(model, f"prob({condition})") == close(0.7, 1e-9)
    assert ask(model, "prob(level == 3e14)") == close(1e-15, 1e-9)
    assert ask(model, "prob(level > 3e14 and level <= 3e14 + 2)") == close(2e-15, 1e-9)
    assert ask(model, "prob(level / 1e15 > 0.3 and level < 3e14 + 5)") == close(4e-15, 1e-9)


def test_a_huge_threshold_in_a_model_in_any_unit():
    def mean(condition):
        moves = f"at rate 1 {{ jump 1 }}; at rate (if {condition} then 2 else 0.5) {{ jump down 1 }}"
        return ask(f"discrete queue Q {{ capacity 1e15; {moves} }}", "mean(level - 3e14)")

    # The law halves with each step away from 3e14, on both sides.
    assert abs(mean("level > 3e14")) < 1e-12
    assert abs(mean("level / 1e15 > 0.3")) < 1e-12


def test_a_window_that_doubles_barely_resolve_has_a_bound():
    assert covers(row(nearly_full(1e6), "prob(1e6 - level < 1e-6)"), -math.expm1(-1e-6))
    assert covers(row(nearly_full(1e6), "quantile(1e6 - level, 1e-6)"), -math.log1p(-1e-6))


CURVES = {
    "sqrt(X)": mpmath.sqrt,
    "log(1 + X)": lambda x: mpmath.log(1 + x),
    "exp(-3 * X)": lambda x: mpmath.exp(-3 * x),
    "1 / (0.01 + X)": lambda x: 1 / (mpmath.mpf("0.01") + x),
    "(X - 1) * exp(-X)": lambda x: (x - 1) * mpmath.exp(-x),
    "sqrt(abs(X - 1))": lambda x: mpmath.sqrt(abs(x - 1)),
    "X^2.5": lambda x: x**2.5,
}


def test_curves_that_end_at_a_threshold():
    # For X ~ Exp(1): E log X is minus Euler's constant, and E sqrt(X) is sqrt(pi) / 2.
    assert covers(row(nearly_full(1e6), "mean(log(1e6 - level))"), -float(mpmath.euler))
    for term in ("sqrt(max(999999 - level, 0))", "if 999999 - level >= 0 then sqrt(999999 - level) else 0"):
        assert covers(row(nearly_full(1e6), f"mean({term})"), math.sqrt(math.pi) / 2 / math.e)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_error_of_a_curve_covers_quadrature(seed):
    draw = random.Random(seed)
    text, rate, top = draw.choice(list(CURVES)), draw.choice([0.25, 1, 4]), 10 ** draw.randint(3, 8)
    truth = float(
        mpmath.quad(lambda x: CURVES[text](x) * rate * mpmath.exp(-rate * x), [0, 0.01, 1, 30, 400])
    )
    mirrored = f"queue Q {{ inflow 1; outflow {1 + rate}; variance 2 }}"
    for model, room in ((mirrored, "level"), (nearly_full(top, rate), f"({top} - level)")):
        found = row(model, f"mean({text.replace('X', room)})")
        assert abs(found.value - truth) <= (found.error or 0) + 1e-13 * max(abs(truth), 1)
