"""Brownian states."""

import math
from fractions import Fraction

import numpy as np
import pytest
from helpers import ask, close, refusal
from reference.level_ode import LevelOde, Regime

RATES = [[-1.5, 1, 0.5, 0], [0.5, -1.5, 0, 1], [1, 1, -3, 1], [0, 2, 0.5, -2.5]]


@pytest.mark.parametrize("calculus", ["stratonovich", "ito"])
@pytest.mark.parametrize("scale", [0.05, 1, 1e4])
def test_mixed_orders_against_the_level_ode(calculus, scale):
    drifts, variances = (
        ([1, -2, 0, 0], [-1, -1, 0.5, 0]),
        ([scale, 0, 0, 2 * scale], [5 * scale, 0, 0, scale / 2]),
    )
    text = f"""queue Q {{ let k = if level <= 1 then 1 else 2; source s = Markov({RATES}, {list(drifts)}[k])
      capacity 2; inflow s.rate; variance {list(variances)}[k][s.index]; calculus {calculus} }}"""
    regimes = [
        Regime(top, RATES, drift, variance)
        for top, drift, variance in zip((1, 2), drifts, variances, strict=True)
    ]
    ode = LevelOde(regimes, 1 if calculus == "ito" else 0.5)
    assert ask(text, "mean(level)") == close(ode.mean())
    assert ask(text, "prob(level > 1.9)") == close(ode.tail(1.9))
    assert ask(text, "density(level, 0.5)") == close(sum(ode.density(0.5)))


@pytest.mark.parametrize("variance", [1e-8, 1e-3, 1, 1e4])
def test_one_state_is_a_truncated_exponential(variance):
    text = f"queue Q {{ capacity 1; inflow 1; outflow 2; variance {variance} }}"
    decay = 2 / variance
    assert ask(text, "density(level, 0)") == close(decay / -math.expm1(-decay))
    assert ask(text, "loss_ratio") == pytest.approx(
        math.exp(-decay) / -math.expm1(-decay), rel=1e-10, abs=1e-300
    )


def test_a_tiny_variance_comes_close_to_the_first_order_closed_form():
    text = "queue Q { source s = OnOff(1, 2, 2); inflow s.rate; outflow 1; variance 1e-8 }"
    # The mean grows by σ² / (2 |mean drift|) less a boundary term of the same order.
    assert 0 < ask(text, "mean(level)") - 4 / 3 < 2e-8


@pytest.mark.parametrize("variance", [1e-8, 1e4])
def test_zero_drift_is_symmetric(variance):
    text = f"queue Q {{ source s = 20 * OnOff(1, 1); capacity 10; inflow s.rate; outflow 10; variance {variance} }}"
    assert ask(text, "mean(level)") == close(5)


@pytest.mark.parametrize(("calculus", "share"), [("ito", 1e12), ("stratonovich", 1e6)])
def test_a_jump_in_the_variance_follows_the_continuity_rule(calculus, share):
    text = f"queue Q {{ capacity 2; variance if level < 1 then 1e-8 else 1e4; calculus {calculus} }}"
    assert ask(text, "prob(level > 1)") == close(1 / (1 + share), 1e-9)


def test_the_atm_model_with_a_hundred_sources_equals_its_mirror():
    model = "queue Q {{ source c = 100 * OnOff(2.5, 1); capacity 10\n"
    model += "inflow {}((if {} then 1 else 1.5) * c.on - 55); variance if {} then 0.1 else 0.2 }}"
    upright, mirrored = model.format("", *["level > 3"] * 2), model.format("-", *["level < 7"] * 2)
    assert 10 - ask(upright, "mean(level)") == close(ask(mirrored, "mean(level)"), 1e-10)
    assert ask(upright, "mean(level)") == pytest.approx(9.9965, abs=5e-5)


def test_jumps_follow_the_generalised_pollaczek_khinchine_formula():
    assert ask("queue Q { outflow 1; variance 3; at rate 0.5 { jump Exp(1) } }", "mean(level)") == close(
        (3 + 1) / (2 * 0.5)
    )


def test_hysteresis_against_mean_passage_times():
    """Brownian motion of variance 1 needs 3² - 1² from 1 up to 3, and with drift -2 it needs 1 back down."""
    text = (
        "queue Q { var on in 0..1; variance 1; outflow 2 * on; on reach 3 { on = 1 }; on reach 1 { on = 0 } }"
    )
    assert ask(text, "prob(on == 1)") == close(Fraction(1, 9))
    assert ask(text, "frequency(reach 3 when on == 0)") == close(1 / 9)
    assert "infinitely often" in refusal(text, "frequency(reach 3)")


def test_a_restart_by_a_jump_in_closed_form():
    """From x, the area under a path with drift -1 and variance 2 is x²/2 + x on average, and its time is x."""
    assert ask("queue Q { outflow 1; variance 2; on empty { jump Exp(1) } }", "mean(level)") == close(2)


def test_many_thresholds_that_change_nothing():
    text = "queue Q { capacity 10; outflow 1; variance 4; for k in 1..999 { regime r[k] when level > k / 100 { variance 4 } } }"
    assert ask(text, "prob(level > 5)") == close(np.expm1(2.5) / np.expm1(5))


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("capacity 1; variance -1", "variance is negative"),
        ("capacity 2; variance 1; var n in 0..1; on reach 1 { n = 1 - n }", "for ever in zero time"),
        ("variance 1", "unstable"),
        ("variance 1; outflow 1; boundary upper absorbing", "no upper boundary"),
    ],
)
def test_refusals(body, words):
    assert words in refusal(f"queue Q {{ {body} }}", "mean(level)")


def test_a_handler_that_keeps_a_reflected_level_at_zero_is_refused():
    text = "queue Q { capacity 5; outflow 1; variance 1; on empty { jump down Exp(1) } }"
    assert "for ever in zero time" in refusal(text, "mean(level)")
