"""Call centres with shifts, and customers in a queue with no cut of the level."""

import json
import math
import os
import shlex

import numpy as np
import pytest
from helpers import ROOT, campaign_only, close, mfqc, program, refusal, row

from mfqlang.query.counters import by_shifts, roster
from mfqlang.query.counters import method as tagged_method
from mfqlang.query.refine import climb

EXAMPLES = int(os.environ.get("MFQ_EXAMPLES", "1"))
pytestmark = pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")


def centre(servers, arrivals, more="patience Exp(mean = 3)", period=1440):
    return f"""discrete queue Q {{
      source clock = Clock({period})
      let t = clock.time
      source calls = Poisson({arrivals})
      servers {servers}
      service Exp(mean = 4)
      on calls.arrival {{ jump 1 }}
      {more}
    }}"""


def values(text):
    return [each.value for each in program(text).run().rows]


def erlang_a(rate, servers, top=2000):
    """The birth-death law, with calls of 4 minutes and a patience of 3."""
    levels = np.arange(1, top)
    logs = np.append(
        0, np.cumsum(np.log(rate / (np.minimum(levels, servers) / 4 + np.maximum(levels - servers, 0) / 3)))
    )
    return np.exp(logs - np.logaddexp.reduce(logs))


def test_a_steady_day_is_erlang_a():
    law, levels = erlang_a(25, 100), np.arange(2000)
    waiting = law @ np.maximum(levels - 100, 0)
    queries = ["mean(level)", "prob(wait > 0)", "mean(wait)", "prob(not served)", "prob(level > 250)"]
    text = centre("100", "25 + 0 * t") + "".join(f"\nquery q{n} = {each}" for n, each in enumerate(queries))
    assert values(text) == close(
        [law @ levels, law[100:].sum(), waiting / 25, waiting / 75, law[251:].sum()], 1e-8
    )


def test_plenty_of_agents_follow_the_infinite_server_formula():
    """For arrivals at a + b sin(w t), the mean is (a + b (sin wt - 4w cos wt) / (1 + 16 w²)) 4, once the start is forgotten."""
    w, t = 2 * math.pi / 240, 150
    found = row(
        centre("if t < 100 then 150 else 120", f"10 + 5 * sin({w!r} * t)", period=240),
        f"mean(level) at time {t}",
    )
    exact = 4 * (10 + 5 * (math.sin(w * t) - 4 * w * math.cos(w * t)) / (1 + 16 * w**2))
    assert abs(found.value - exact) <= found.error < 1e-3


@campaign_only
def test_real_shifts_agree_with_a_simulation():
    text = centre("if t < 120 then 60 else 110", "if 100 < t < 220 then 27 else 14", period=240)
    text += "\nquery prompt = prob(served and wait <= 1 / 3); query present = mean(level given 0 < t < 10)"
    for each in program(text).run(precision=1e-3, verify=True, seed=1, events=3_000_000).rows:
        assert each.simulated.agrees and each.simulated.error < 0.03 * each.value


MEASURES = [
    "prob(served and wait <= 1)",
    "mean(wait)",
    "variance(sojourn)",
    "prob(wait > 40)",
    "quantile(sojourn, 0.9) seen by calls.arrival",
    "prob(wait < Exp(1) given served)",
    "mean(level given t < 20)",
    "prob(level >= 3) seen by calls.arrival",
    "frequency(calls.arrival when level == 0)",
    "throughput",
    "loss_ratio",
    "mean(level) at time 70",
]


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_shift_by_shift_is_the_general_chain(seed, monkeypatch):
    """On one rung, both methods solve the same Markov chain, which they build and solve in unrelated ways."""
    random = np.random.default_rng(seed)
    first, second, third = random.permutation([random.integers(0, 2), random.integers(2, 4), 5])
    more = [
        f"capacity {random.integers(4, 12)}; patience Exp(mean = 5)",
        "patience Exp(mean = 2); at rate 0.2 when t > 30 { jump 1 }",
        f"capacity {random.integers(6, 15)}; start level 3",
    ][seed % 3]
    servers = f"if t < 20 then {first} else if t < 45 then {second} else {third}"
    text = centre(servers, f"{random.uniform(0.3, 1.2)} * (1 + sin(t / 10) / 2)", more, period=60)
    # The general method takes seconds for the state of an infinite queue.
    asked = MEASURES if "capacity" in more else MEASURES[:6]
    text += "".join(f"\nquery q{n} = {each}" for n, each in enumerate(asked))

    def first_rung(self):
        model, measure, solver = climb.rung(self._question, 1)
        return solver(model, measure)

    monkeypatch.setattr(climb.Climb, "answer", first_rung)
    general = values(text)
    monkeypatch.setattr(roster, "FEWEST_SERVERS", 1)
    monkeypatch.setattr(by_shifts, "_answer", by_shifts._settled)
    monkeypatch.setattr(tagged_method, "_settled", None)
    assert values(text) == close(general, 1e-8)


def test_servers_who_finish_count_toward_stability():
    """Ten servers work half of each minute. A call takes 4, so nearly all are busy all the time: 2.5 calls a minute."""
    shifts = "if t < 0.5 then 10 else 0"
    assert "unstable" in refusal(centre(shifts, "2.5", "", period=1), "mean(level)")
    program(centre(shifts, "2.3", "", period=1) + "\nquery q = mean(level)").check()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("Exp(mean = 4)", "LogNormal(4, 1.5)", "too many phases"),
        ("Exp(mean = 4)", "Erlang(2, mean = 4)", "exponential times"),
        ("Poisson(20)", "IPP(20, 5, 5)", "Poisson arrivals"),
    ],
)
def test_other_large_centres_are_left_to_simulation(old, new, words):
    found = refusal(centre("if t < 480 then 50 else 110", "20").replace(old, new), "mean(wait)")
    assert words in found and "mfqc simulate" in found


@campaign_only
def test_any_service_time_goes_with_a_few_shifts():
    text = centre("if t < 6 then 1 else 2", "0.2", "capacity 4", period=12).replace(
        "Exp(mean = 4)", "Uniform(1, 5)"
    )
    (found,) = (
        program(text + "\nquery q = mean(level)").run(precision=0.01, verify=True, seed=1, events=10**6).rows
    )
    assert found.simulated.agrees


def test_a_fault_in_one_shift_is_reported():
    assert "whole number" in refusal(centre("if t < 100 then 10 else 10.5", "1"), "mean(wait)")


@campaign_only
def test_the_rest_of_the_how_to(tmp_path, monkeypatch):
    """The test of the docs runs only its first model. The roster is checked against the simulation of step 4."""
    monkeypatch.chdir(tmp_path)
    blocks = (ROOT / "docs/how-to/call-centre.md").read_text("utf-8").split("```")[1::2]
    model, _, more, search, found, check, simulate = (block.partition("\n")[2] for block in blocks)
    (tmp_path / "centre.mfq").write_text(model + more)
    assert mfqc(*shlex.split(search)[1:]).out == found
    exact, lognormal = (
        [
            each["value"]
            for each in json.loads(mfqc(*shlex.split(line)[1:], "--format", "json").out)["results"]
        ]
        for line in (check, simulate + " --seed 1")
    )
    assert [*exact[:3], exact[3 + 7]] == pytest.approx([0.804, 0.803, 0.818, 0.204], abs=1e-3)
    assert lognormal == pytest.approx(exact[:3], abs=0.01)


def test_a_wait_near_full_load():
    """In the M/M/1 queue, P(wait > t) = rho exp(-(1 - rho) t)."""
    text = "queue Q = MMcK(0.99999, 1)\nquery m = mean(wait); query p = prob(wait > 1000)"
    assert values(text) == close([99999, 0.99999 * math.exp(-0.01)], 1e-9)


def test_long_bursts_obey_littles_law():
    text = "queue Q = Station(IPP(12, mean_on = 500, mean_off = 9000), Erlang(2, mean = 2), servers = 2)"
    wait, waiting = values(text + "\nquery w = mean(wait); query q = mean(max(level - 2, 0))")
    assert waiting > 5000
    assert wait * 12 * 500 / 9500 == close(waiting, 1e-9)


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_no_cut_is_the_limit_of_cuts(seed, monkeypatch):
    random = np.random.default_rng(seed)
    rate, servers = random.uniform(0.5, 1.2), random.integers(1, 4)
    body = [
        f"servers {servers}; service Fit({0.6 * servers}, {random.uniform(0.4, 3)})",
        f"servers {servers}; service Erlang(2, mean = {0.6 * servers}); at rate 0.5 when level < 4 {{ jump 1 }}",
        "source m = FailingServer(2, 10, 1); at rate m.rate { jump down 1 }",
    ][seed % 3]
    text = f"""discrete queue Q {{
      source a = IPP({rate}, mean_on = 2, mean_off = 3); source b = Poisson(0.2)
      on a.arrival {{ jump 1 }}; on b.arrival {{ jump 1 }}
      {body}
    }}
    query m = variance(sojourn); query p = prob(sojourn > 200) seen by a.arrival; query q = quantile(sojourn, 0.9)"""
    made, without_cut = [], tagged_method.without_cut
    monkeypatch.setattr(
        tagged_method, "without_cut", lambda *given: made.append(without_cut(*given)) or made[-1]
    )
    found = values(text)
    assert made[-1]
    monkeypatch.setattr(tagged_method, "without_cut", lambda *given: None)
    assert found == close(values(text), 1e-9)
