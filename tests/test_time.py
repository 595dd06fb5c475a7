"""Transient laws and first passages."""

import math
import os

import numpy as np
import pytest
from helpers import ask, close, program, refusal, row, warnings_of
from reference.markov_chain import Chain
from scipy.integrate import quad
from scipy.special import ive
from scipy.stats import norm
from test_discrete import BATCHES, batch_moves

from mfqlang import progress
from mfqlang.cme import concentrated_shape

ONE = "queue L { source s = OnOff(1, 2, peak = 2); inflow s.rate; outflow 1 }"


def covers(found, truth, most=1e-7):
    return abs(found.value - truth) <= (found.error or 0) + 1e-13 and (found.error or 0) <= most


@pytest.mark.parametrize(
    ("order", "scv"), [(1, 1), (3, 0.2009016), (21, 4.670815e-3), (41, 1.127763e-3), (101, 1.59985e-4)]
)
def test_cme_reaches_the_least_known_scv(order, scv):
    assert concentrated_shape(order).scv == pytest.approx(scv, rel=4e-6)


def test_the_highest_cme_orders_keep_concentrating():
    assert ask("", "CME(201, 5).scv") < 2 / 201**2


@pytest.mark.parametrize(
    "horizon",
    [
        "Exp(0.7)",
        "Erlang(7, 3)",
        "Fit(2, 0.4)",
        "Fit(2, 9)",
        "PH([1, 0, 0], [[-2, 2, 0], [0, -2, 2], [1, 0, -2]])",
        "CME(21, 3)",
    ],
)
def test_horizons_against_the_transform_of_a_two_state_chain(horizon):
    """P(on at t) = (1 - exp(-1.5 t)) / 3."""
    alpha = ask(f"let H = {horizon}", "H.alpha")
    size = np.size(alpha)
    rates = ask(f"let H = {horizon}; let n = {size}", "H.A[i][j] for i in 1..n, j in 1..n").reshape(
        size, size
    )
    transform = np.atleast_1d(alpha) @ np.linalg.solve(1.5 * np.eye(size) - rates, -rates.sum(axis=1))
    assert ask(ONE, f"prob(s.on == 1) at time {horizon}") == close((1 - transform) / 3, 1e-10)


def test_the_auxiliary_queue_gives_the_same_numbers():
    """Akar et al., section 3: restart at the end of each Erlang horizon, and look just before the restarts."""
    model = "source s = OnOff(1, 2, peak = 2); capacity 4; regime high when level > 1"
    auxiliary = """source S(runs) { state off; state on; off -> on at 0.5 * runs; on -> off at runs + 1 - runs }
    queue A { source s = S(if stage > 0 then 1 else 0); capacity 4; var stage in 0..3 = 1
      inflow if stage == 0 then 0 else 2 * s.on; outflow if level > 1 then 1.5 else 1
      source clock = Poisson(1.5)
      on clock.arrival when stage > 0 { stage = mod(stage + 1, 4) }
      at rate 1 when stage == 0 and level == 0 and s.off == 1 { stage = 1 } }"""
    direct = ask(
        f"queue L {{ {model}; inflow s.rate; outflow if high then 1.5 else 1 }}",
        "prob(level > 0.5) at time Erlang(3, 1.5)",
    )
    assert direct == close(ask(auxiliary, "prob(level > 0.5 given stage == 3) seen by clock.arrival"), 1e-10)


def on_time_tail(time, least, wake, sleep):
    """P(more than `least` of the time is spent on), from on: the occupation time of a two-state chain."""

    def density(on):
        off = time - on
        root = 2 * math.sqrt(wake * sleep * on * off)
        return math.exp(root - sleep * on - wake * off) * (
            sleep * ive(0, root) + math.sqrt(wake * sleep * on / off) * ive(1, root)
        )

    return (
        0 if least >= time else math.exp(-sleep * time) + quad(density, max(least, 0), time, epsabs=1e-13)[0]
    )


@pytest.mark.parametrize("seed", range(int(os.environ.get("MFQ_EXAMPLES", 15))))
def test_the_error_covers_laws_that_jump_in_time(seed):
    random = np.random.default_rng(seed)
    wake, sleep, time = np.round(random.uniform(0.2, 2, 3), 2)
    gap = [0, 1e-6, 1e-3, 0.02, 0.3][seed % 5] * random.choice([-1, 1]) * time
    text = f"queue L {{ source s = OnOff(1 / {sleep}, 1 / {wake}); inflow s.rate; start sources stationary given s.on == 1 }}"
    found = row(text, f"prob(level > {time} + {gap:.12f}) at time {time}")
    assert 0 <= found.value <= 1
    assert covers(found, on_time_tail(time, time + gap, wake, sleep), 1e-6 if seed % 5 == 4 else 1)


def test_the_error_covers_many_times_that_share_their_solves():
    text = "queue L { source s = OnOff(1, 2); inflow s.rate; start sources stationary given s.on == 1 }"
    times = [0.1, 0.2, 0.51, 0.9, 1, 1.01, 1.3, 1.99, 2, 2.01, 3.7]
    rows = program(f"{text}\nquery q = prob(level > 1) at time t for t in {times}").run().rows
    for time, found in zip(times, rows, strict=True):
        assert covers(found, on_time_tail(time, 1, 0.5, 1), 1e-7 if abs(time - 1) > 0.2 else 1), time


@pytest.mark.parametrize("condition", ["level == 2", "1.9999 < level < 2.0001"])
def test_the_error_covers_a_point_mass_in_a_narrow_window(condition):
    assert covers(row("queue L { inflow 1 }", f"prob({condition}) at time 2"), 1, most=9)


@pytest.mark.parametrize("time", [3.3, 41.3, 5000.3])
def test_the_error_covers_a_sawtooth(time):
    text = (
        "queue T { var up in 0..1 = 1; inflow 2 * up; outflow 1; on reach 1 { up = 0 }; on empty { up = 1 } }"
    )
    assert covers(row(text, f"mean(level) at time {time}"), 1 - abs(time % 2 - 1), most=9)


def test_a_nearly_periodic_source_against_its_chain():
    text = "source R { for i in 1..40 { state s[i]; s[i] -> s[mod(i, 40) + 1] at 40 } }; queue L { source r = R }"
    chain = Chain(0, lambda i: [((i + 1) % 40, 40)])
    assert covers(row(text, "prob(r.s[1] == 1) at time 20"), chain.mean(lambda i: i == 0, 20))


def test_a_discrete_queue_against_its_chain():
    chain = Chain((0, 0, 0), batch_moves)
    assert covers(row(BATCHES, "mean(level) at time 25"), chain.mean(lambda s: s[0], 25), 1e-6)
    stopped = Chain((0, 0, 0), lambda s: batch_moves(s) if s[0] < 45 else [])
    assert covers(row(BATCHES, "prob(time_to(44.5) <= 60)"), stopped.mean(lambda s: s[0] >= 45, 60))


def test_an_unstable_queue_has_a_transient_law():
    text = "queue Q { inflow 1; at rate 2 { jump Exp(1) }; start level 1 }"
    assert covers(row(text, "mean(level) at time 10"), 31, 1e-6)
    assert covers(row(text, "variance(level) at time 10"), 40, 1e-5)
    assert covers(row(text, "throughput at time 10"), 3)


def test_quantiles_and_densities_of_brownian_motion():
    text = "queue Q { variance 1 }"
    assert covers(row(text, "quantile(level, 0.9) at time 4"), 2 * norm.ppf(0.95), 1e-6)
    assert covers(row(text, "density(level, 1) at time 4"), norm.pdf(0.5))
    assert covers(row(text, "mean(sqrt(level)) at time 4"), 8**0.25 * math.gamma(0.75) / math.sqrt(math.pi))
    assert covers(row(text, "mean(exp(-level)) at time 1"), 2 * math.exp(0.5) * norm.cdf(-1))


@pytest.mark.parametrize("query", ["prob(level > 1)", "mean(level)", "frequency(empty)", "prob(level == 0)"])
def test_colors_that_change_nothing_in_time(query):
    text = "queue Q {{ {} outflow 1; at rate 1.5 {{ jump Exp(1) {} }} }}"
    plain = row(text.format("", ""), f"{query} at time 3")
    assert covers(row(text.format("colors 3;", "color min(top + 1, 3)"), f"{query} at time 3"), plain.value)


@pytest.mark.parametrize("horizon", ["1e6", "Exp(1e-6)"])
def test_the_error_covers_an_overloaded_stack_after_a_long_time(horizon):
    """The level grows at rate 1, and the time spent empty adds 1."""
    text = "queue Q { colors 3; outflow 1; at rate 2 { jump Exp(1) color min(top + 1, 3) } }"
    assert covers(row(text, f"mean(level) at time {horizon}"), 1e6 + 1, 100)


def test_a_quantile_on_a_point_mass():
    """With the chance exp(-1) no claim comes, and the level falls from 10 to 0 in exactly 10."""
    text = "queue Q { outflow 1; start level 10; at rate 0.1 { jump down Exp(1) } }"
    assert covers(row(text, "quantile(time_to(0), 0.9)"), 10, 0.3)
    assert covers(row(text, "quantile(level, 0.9) at time 5"), 5, 0.3)


def test_the_start():
    text = """source S { state a initially 0.25; state b initially 0.75; a -> b at 1; b -> a at 1 }
    queue Q { source s = 2 * S; capacity 3; start level 3; outflow 1; on full { jump down Exp(1) } }"""
    assert ask(text, "prob(s.a == 1 and level == 3) at time 0") == close(0.375)
    assert covers(row(text, "mean(level) at time 1"), 2, 1e-6)


# The time to 0 from 3 with drift -1/2 and variance 2 is inverse Gaussian, with mean 6 and variance 48.
FALLING = "queue B { outflow 0.5; variance 2; start level 3 }"


def falling_cdf(time):
    spread = math.sqrt(2 * time)
    return norm.cdf((0.5 * time - 3) / spread) + math.exp(1.5) * norm.cdf(-(0.5 * time + 3) / spread)


def test_the_law_of_a_passage_time():
    assert ask(FALLING, "variance(time_to(0))") == close(48)
    assert ask(FALLING, "mean(time_to(0)^3)") == close(216 + 3 * 6 * 48 + 3 * 48**2 / 6)
    assert covers(row(FALLING, "prob(2 < time_to(0) < 5)"), falling_cdf(5) - falling_cdf(2))
    assert covers(row(FALLING, f"quantile(time_to(0), {falling_cdf(4)})"), 4, 1e-6)
    assert covers(row(FALLING, "density(time_to(0), 6)"), 3 / math.sqrt(4 * math.pi * 216))
    assert covers(row(FALLING, "mean(min(time_to(0), 5))"), quad(lambda t: 1 - falling_cdf(t), 0, 5)[0], 1e-6)
    assert ask(FALLING, "prob(time_to(0) > Exp(0.5))") == close(1 - math.exp(-1.5))


def test_the_error_covers_a_tail_that_is_all_rounding():
    """For a small rate δ, P(τ > Erlang(3, δ)) is δ³ E[τ³] / 6."""
    assert covers(row(FALLING, "prob(time_to(0) > Erlang(3, 1e-7)) * 1e10"), 1e-11 * 2232 / 6, 1e-2)


def test_curved_functions_of_a_passage_time():
    assert ask(FALLING, "mean(exp(-time_to(0) / 2))") == close(math.exp(-1.5))
    root = quad(lambda t: (1 - falling_cdf(t)) / (2 * math.sqrt(t)), 0, math.inf)[0]
    assert covers(row(FALLING, "mean(sqrt(time_to(0)))"), root, 1e-3)
    sure = "queue B { outflow 1; start level 3 }"
    assert covers(row(sure, "mean(log(1 + time_to(0)))"), math.log(4), 1e-2)
    assert covers(row(sure, "variance(time_to(0))"), 0)
    assert ask(sure, "mean(time_to(0) - time_to(1))") == close(1)


def test_passages_that_may_never_happen_in_closed_form():
    rising = "queue B { inflow 0.5; variance 2; start level 3 }"
    assert ask(rising, "prob(time_to(0) < inf)") == close(math.exp(-1.5))
    assert ask(rising, "mean(time_to(0))") == ask(rising, "quantile(time_to(0), 0.5)") == math.inf
    assert ask(rising, "mean(time_to(0) given time_to(0) < inf)") == close(6)
    balanced = "queue B { variance 2; start level 3 }"
    assert ask(balanced, "prob(time_to(0) < inf)") == close(1)
    assert ask(balanced, "mean(time_to(0))") == math.inf
    assert ask("queue B { outflow 1; start level 3 }", "prob(time_to(4) == inf)") == 1


def test_a_passage_from_a_random_level_in_closed_form():
    """Reflected at 0 and 2, Brownian motion of variance 1 needs 1 - x² from below 1, and the mirror from above."""
    expected = quad(lambda x: math.exp(-x) * (1 - min(x, 2 - x) ** 2), 0, 2, points=[1])[0] / (
        1 - math.exp(-2)
    )
    assert ask("queue B { capacity 2; variance 1; start level Exp(1) }", "mean(time_to(1))") == close(
        expected
    )


def test_a_rare_passage_is_exponential():
    text = "queue L { source s = OnOff(1, 2, peak = 2); inflow s.rate; outflow 1 }"
    mean = ask(text, "mean(time_to(200))")
    assert ask(text, "variance(time_to(200))") == close(mean**2, 1e-9)
    assert ask(text, "prob(time_to(200) <= 2e6) - prob(time_to(200) <= 1e6)") == close(1e6 / mean, 1e-6)


@pytest.mark.parametrize(
    ("text", "query", "words"),
    [
        (ONE, "mean(level) at time -1", "negative"),
        (ONE, "mean(level) at time CME(4, 1)", "odd"),
        (ONE, "mean(time_to(1)) at time 1", "not a part of the state"),
        (ONE, "prob(time_to(1) < busy.duration)", "no joint law"),
        (ONE, "prob(level < Exp(1))", "only a time"),
        ("queue Q { capacity 1; start level 2 }", "mean(level) at time 1", "outside the buffer"),
        (
            "queue Q { source s = OnOff(1, 1); start sources stationary given s.on > 1 }",
            "mean(level) at time 1",
            "zero",
        ),
        ("queue Q { colors 2; inflow 1 }", "mean(time_to(level == 1))", "simulate"),
    ],
)
def test_refusals(text, query, words):
    assert words in refusal(text, query)


def test_a_passage_to_the_start_warns():
    assert "is 0" in warnings_of(ONE + "\nquery q = mean(time_to(0))")[0]


def test_levels_and_times_share_their_solves(monkeypatch):
    from mfqlang.query.laws import analysis

    rates, solve = [], analysis.LevelLaw
    monkeypatch.setattr(
        analysis, "LevelLaw", lambda *arguments: rates.extend(arguments[-1]) or solve(*arguments)
    )
    program(ONE).query("prob(level > x) at time CME(21, 5) for x in 1..4")
    assert len(rates) == 11
    program(ONE).query("prob(s.on == 1) at time t for t in 1..2 step 0.01")
    assert len(rates) < 400


def test_a_terminal_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with progress.showing_progress():
        ask(ONE, "mean(level) at time Erlang(200, mean = t) for t in 1..2")
    shown = capsys.readouterr().err
    assert "solving" in shown and "values" in shown


def test_an_error_is_carried_into_a_later_measure():
    found = row(
        ONE.replace("; inflow", "; start level 2; inflow") + "\nquery rough = prob(level > 1) at time 1",
        "prob(level > rough)",
    )
    assert 1e-6 < found.error < 1


def test_a_tall_stack_at_a_time_equals_the_plain_workload():
    stack = "queue Q { colors 3000; outflow 1; at rate 1.5 when top < 3000 { jump Exp(1) color top + 1 } }"
    plain = row("queue Q { outflow 1; at rate 1.5 { jump Exp(1) } }", "prob(level > 2) at time CME(3, 4)")
    assert ask(stack, "prob(level > 2) at time CME(3, 4)") == close(plain.value, 1e-10)
