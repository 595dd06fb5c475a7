"""`after` in `run`. MFQ_EXAMPLES lengthens the run of random models."""

import math
import os

import numpy as np
import pytest
from helpers import ask, close, mfqc, refusal, row

SEEDS = range(int(os.environ.get("MFQ_EXAMPLES", 6)))


def on_off(on, off="Exp(0.5)", source="S", drain=1, more=""):
    return (
        f"source S {{ state on {{ rate = 2 }}; state off; on -> off after {on}; off -> on after {off} }}\n"
        f"queue Q {{ source s = {source}; inflow s.rate; outflow {drain}; {more} }}"
    )


def covers(found, truth, within=1e-4):
    error = found.error or 1e-10 * abs(truth)
    assert abs(found.value - truth) <= error + 1e-13 <= within * abs(truth) + 1e-12


def mean_level(first, second, wakes, drain=1):
    """With the on periods cut out this is an M/G/1 queue, so Pollaczek and Khinchine's formula holds."""
    rise = 2 - drain
    load, on = wakes * rise * first / drain, first / (first + 1 / wakes)
    return wakes / drain * rise**2 * second / (2 * (1 - load)) + on * rise * second / (2 * first)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_error_covers_the_mean_level_of_a_random_model(seed):
    random = np.random.default_rng(seed)
    a, b, drain, load = random.uniform([0.3, 0.2, 0.5, 0.1], [3, 2, 1.6, 0.9]).round(3).tolist()
    law, first, second = [
        (a, a, a**2),
        (f"Uniform({a}, {a + b})", a + b / 2, (a + b / 2) ** 2 + b**2 / 12),
        (f"LogNormal(mean = {a}, scv = {b})", a, a**2 * (1 + b)),
        (f"{a} + Exp(mean = {b})", a + b, (a + b) ** 2 + b**2),
        (f"Empirical([{a}, {a + b}])", a + b / 2, (a**2 + (a + b) ** 2) / 2),
        (f"Gamma({b}, mean = {a})", a, a**2 * (1 + 1 / b)),
    ][seed % 6]
    wakes = load * drain / ((2 - drain) * first)
    found = row(on_off(law, f"Exp({wakes})", drain=drain), "mean(level)")
    covers(found, mean_level(first, second, wakes, drain))


@pytest.mark.parametrize("seed", SEEDS[: max(2, len(SEEDS) // 3)])
def test_the_error_covers_a_tail_of_a_random_model(seed):
    """While the source is off, the level is the work of an M/D/1 queue, whose law is Erlang's."""
    load, x = np.random.default_rng(seed).uniform([0.2, 0.1], [0.9, 5]).tolist()
    below = sum(
        (load * (n - x)) ** n / math.factorial(n) * math.exp(load * (x - n)) for n in range(int(x) + 1)
    )
    found = row(on_off(1, f"Exp({load})"), f"prob(level > {x} given s.off == 1)")
    covers(found, 1 - (1 - load) * below, within=0.1)


def test_a_phase_type_timer_is_exact_and_can_be_exported(tmp_path):
    text = on_off("HyperExp([0.3, 0.7], [1, 4])")
    found = row(text, "mean(level)")
    assert (found.value, found.error) == (close(mean_level(0.3 + 0.7 / 4, 0.6 + 1.4 / 16, 0.5)), None)
    (tmp_path / "q.mfq").write_text(text)
    assert mfqc("compile", tmp_path / "q.mfq", "-o", tmp_path / "q.json").status == 0
    assert "on in phase 2" in (tmp_path / "q.json").read_text()
    (tmp_path / "q.mfq").write_text(on_off(1))
    assert "not phase-type" in mfqc("compile", tmp_path / "q.mfq", "-o", tmp_path / "q.json").err


def test_a_move_to_the_same_state_keeps_the_timer_and_its_own_end_restarts_it():
    """The Erlang/M/1 queue is busy at an arrival with the chance σ = (2 / (2 + 3 (1 - σ)))²."""
    text = """source S { state a; a -> a at 5 emit probe; a -> a after Erlang(2, 2) emit job }
    discrete queue Q { source s = S; on s.job { jump 1 }; at rate 3 { jump down 1 } }"""
    busy = (7 - math.sqrt(33)) / 6
    assert busy == close((2 / (2 + 3 * (1 - busy))) ** 2)
    assert ask(text, "prob(level > 0) seen by s.job") == close(busy)
    assert (ask(text, "frequency(s.job)"), ask(text, "frequency(s.probe)")) == close((1, 5))


def test_copies_match_the_phases_written_out():
    text = """source H { state a { rate = 2 }; state b { rate = 2 }; state off
      a -> b at 2; b -> off at 2; off -> a at 0.5 }
    queue Q { source s = 3 * H; inflow s.rate; outflow 3 }"""
    for query in ("mean(level)", "prob(level > 1) at time Exp(1)"):
        assert ask(on_off("Erlang(2, 2)", source="3 * S", drain=3), query) == close(ask(text, query), 1e-9)


def test_a_rate_that_reads_the_level_enters_each_phase_in_proportion():
    """The same source, with its two phases written out."""
    queue = "\nqueue Q { source s = S(if level > 1 then 0.2 else 0.7); inflow s.rate; outflow 1 }"
    timed = """source S(r) { state off; state on { rate = 2 }
      off -> on at r; on -> off after HyperExp([0.3, 0.7], [1, 4]) }"""
    plain = """source S(r) { state off; state a { rate = 2 }; state b { rate = 2 }
      off -> a at 0.3 * r; off -> b at 0.7 * r; a -> off at 1; b -> off at 4 }"""
    assert ask(timed + queue, "mean(level)") == close(ask(plain + queue, "mean(level)"))


def test_a_stationary_start_includes_the_age():
    """The residual of a constant 1 is uniform, so the first event comes at the rate 1 throughout."""
    text = """source S { state a; a -> a after 1 emit job }
    discrete queue Q { source s = S; capacity 9; on s.job { jump 1 }; start sources stationary }"""
    covers(row(text, "mean(time_to(1))"), 0.5)


def test_a_heavy_timer_gives_no_finite_moment_that_is_infinite():
    assert "may be infinite" in refusal(on_off("Pareto(1.5, 0.5)"), "mean(level)")
    assert "may be infinite" in refusal(on_off("Pareto(2.5, 1.5)"), "variance(level)")
    assert "infinite mean" in refusal(on_off("Pareto(0.8, 1)", more="capacity 3"), "prob(level > 1)")
    covers(row(on_off("Pareto(2.5, 1.5)"), "mean(level)"), mean_level(1, 6, 0.5), 1e-3)
    covers(row(on_off("Exp(1)", "Pareto(1.5, 1)"), "mean(s.on)"), 1 / 3)


def test_what_phases_would_get_wrong_is_refused():
    assert "keeps in step" in refusal(on_off(1, 2, "2 * S", 2), "mean(level)")
    assert "too many turns" in refusal(on_off(1, 2), "mean(level) at time 300.5")
    assert "where the level starts" in refusal(on_off(1, 1, more="capacity 5"), "mean(level)")
    assert "simulate" in refusal(on_off(1, source="100 * S", drain=80), "mean(level)")
