"""The simulator, against closed forms and against the exact answers of the cases."""

import csv
import json
import math
import tracemalloc

import pytest
from helpers import ROOT, mfqc, program, refusal

import mfqlang

pytestmark = pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")
ONE = "queue L { source s = OnOff(1, 2, peak = 2); inflow s.rate; outflow 1 }"


def simulated(text, query, events=150_000, seed=1):
    return program(f"{text}\nquery q = {query}").simulate(seed=seed, events=events)


@pytest.mark.parametrize(
    ("text", "query", "truth"),
    [
        (ONE, "variance(level)", 32 / 9),
        (ONE, "quantile(level, 0.9)", 2 * math.log(20 / 3)),
        (ONE, "density(level, 1)", math.exp(-0.5) / 3),
        (ONE, "prob(level > 1 + s.on)", (math.exp(-0.5) + math.exp(-1)) / 3),
        (ONE, "frequency(reach 2)", 2 / 6 / math.e),
        (ONE, "prob(s.on == 1) at time CME(5, 50)", 1 / 3),
        # M/D/1, by Pollaczek and Khinchine.
        ("queue W { outflow 1; at rate 0.5 { jump 1 } }", "mean(level)", 0.5),
        # Colors that change nothing in the M/M/1 dam: P(empty) = (1 - ρ) / (1 - ρ exp(-(1 - ρ) B)).
        (
            "queue W { colors 3; capacity 2; outflow 1; at rate 0.5 { jump Exp(1) color min(top + 1, 3) } }",
            "prob(top == 0)",
            0.5 / (1 - 0.5 / math.e),
        ),
        (
            "queue W { colors 3; outflow 1; at rate 0.5 { jump Exp(1) color min(top + 1, 3) } }",
            "mean(amount(2))",
            0.25,
        ),
        # An amount rests while a higher color is on top, and is no point mass for that.
        (
            "queue W { colors 2; outflow 1; at rate 0.5 { jump Exp(1) color min(top + 1, 2) } }",
            "density(amount(1) given top == 2, 0.5)",
            math.exp(-0.5),
        ),
        ("queue B { capacity 2; variance if level < 1 then 1 else 4 }", "prob(level < 1)", 2 / 3),
        ("queue B { capacity 2; variance if level < 1 then 1 else 4; calculus ito }", "prob(level < 1)", 0.8),
        ("queue B { capacity 5; inflow 1; outflow 1; variance 2 }", "loss_ratio", 0.2),
        ("queue B { outflow 0.5; variance 2; start level 3 }", "mean(time_to(0))", 6),
        (
            "queue R { inflow 2; at rate 1 { jump down Exp(1) }; start level 1 }",
            "prob(time_to(0) < inf)",
            math.exp(-0.5) / 2,
        ),
        ("queue Q = MMcK(1, 2)", "prob(busy.peak >= 3)", 1 / 7),
    ],
)
def test_closed_forms(text, query, truth):
    (row,) = simulated(text, query, events=2_000_000).rows
    assert abs(row.value - truth) <= 2 * row.error < 0.4 * truth


@pytest.mark.parametrize(
    "case",
    [
        "jumps/two_colors",
        "jumps/hysteresis",
        "jumps/dam",
        "busy/congestion",
        "brownian/sticky_ends",
        "brownian/one_sided",
        "time/random_start",
    ],
)
def test_verify_agrees(case):
    done = mfqc(
        ROOT / "tests/cases" / f"{case}.mfq", "--verify", "--seed", 1, "--events", 200_000, "--format", "json"
    )
    assert all(row["simulated"]["agrees"] for row in json.loads(done.out)["results"])


def test_verify_flags_a_wrong_solver(tmp_path, monkeypatch):
    monkeypatch.setattr("mfqlang.query.exact.ExactSolver.__call__", lambda *_: 2.0)
    (tmp_path / "m.mfq").write_text(f"import std.sources\n{ONE}\nquery q = mean(level)")
    done = mfqc(tmp_path / "m.mfq", "--verify", "--seed", 1, "--events", 50_000)
    assert "DISAGREES" in done.out
    assert "disagrees" in done.err


def test_verify_flags_a_finite_value_that_the_simulation_finds_infinite(tmp_path, monkeypatch):
    model = tmp_path / "m.mfq"
    model.write_text(
        "queue Q { outflow 1; at rate 0.5 { jump Exp(1) } }\nquery q = mean(if level > 1 then inf else 0)"
    )
    monkeypatch.setattr("mfqlang.query.exact.ExactSolver.__call__", lambda *_: 5.0)
    assert "DISAGREES" in mfqc("run", model, "--verify", "--events", 20_000).out


def test_intervals_cover_about_95_in_100():
    rows = [simulated(ONE, "prob(level > 1)", 20_000, seed).rows[0] for seed in range(40)]
    assert sum(abs(row.value - 2 / 3 * math.exp(-0.5)) <= row.error for row in rows) >= 34


def test_a_mean_that_rests_on_rare_values():
    """Above 0 the level is exponential with the mean 2. Its 24th moment rests on a tail of 1e-10."""
    (row,) = simulated(ONE, "mean(level^24)", 4_000_000).rows
    assert abs(row.value - math.factorial(24) * 2**24 * 2 / 3) <= 2 * row.error < row.value
    assert "a few runs" in str(simulated(ONE, "mean(level^24)", 20_000).warnings[0])


def test_hints_point_to_simulate_only_where_it_would_answer():
    colored = "param c = 1\nqueue Q { colors 2; outflow c; at rate 0.5 { jump Exp(1) }; %s }"
    assert "simulate" in refusal(colored % "start level 1", "mean(level)")
    assert "simulate" not in refusal(colored % "variance 1", "mean(level)")
    assert "simulate" not in refusal(colored % "start level 1", "smallest c in 1..2 where mean(level) < 1")


def test_a_seed_repeats_for_any_number_of_jobs():
    asked = program(f"{ONE}\nquery a = mean(level)\nquery b = prob(level > 30)\nquery c = mean(time_to(4))")
    first, again, other = (
        asked.simulate(seed=seed, events=600_000, jobs=jobs).rows for seed, jobs in ((7, 1), (7, 3), (8, 1))
    )
    assert first == again != other


def test_a_precision_is_reached(tmp_path):
    (tmp_path / "m.mfq").write_text(f"import std.sources\n{ONE}\nquery a = mean(level)\nquery b = a - 1")
    done = mfqc("simulate", tmp_path / "m.mfq", "--precision", "2%", "--seed", 1, "--format", "json")
    for row, truth in zip(json.loads(done.out)["results"], (4 / 3, 1 / 3), strict=True):
        assert abs(row["value"] - truth) / 2 <= row["error"] <= 0.02 * row["value"]
    assert (
        "before this reached"
        in mfqc("simulate", tmp_path / "m.mfq", "--precision", "1e-6", "--events", 9999).err
    )
    assert mfqc("simulate", tmp_path / "m.mfq", "--precision", "5").status == 2


def test_memory_does_not_grow_with_the_run():
    def peak(events):
        tracemalloc.start()
        program(f"{ONE}\nquery q = quantile(level, 0.9)").simulate(seed=1, events=events)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(32_000_000) < 1.5 * peak(8_000_000)


def test_the_start_is_forgotten():
    """The level needs about a third of the run to come down. The M/M/1 workload has the mean 1."""
    (row,) = simulated(
        "queue W { outflow 1; at rate 0.5 { jump Exp(1) }; start level 40000 }", "mean(level)", 1_000_000
    ).rows
    assert abs(row.value - 1) <= 2 * row.error < 0.1


def test_a_million_copies():
    """The binomial mean."""
    (row,) = simulated(
        "queue L { source s = 1e6 * OnOff(1, 2); start sources stationary }", "mean(s.on)"
    ).rows
    assert abs(row.value - 1e6 / 3) <= 2 * row.error < 4000


def test_an_error_stays_within_the_range():
    text = (
        "discrete queue Q { var n in 0..100; at rate 1e-3 when n < 100 { n = n + 1 }; at rate 1 { jump 1 } }"
    )
    for query, most in (("mean(n)", 100), ("prob(n > 1)", 1), ("prob(n == 99)", 1)):
        (row,) = simulated(text, query, 20_000).rows
        assert 0 < row.error <= max(row.value, most - row.value)


def test_a_flow_takes_the_color_above_its_threshold():
    """Below 2 all fluid has color 1, so that color's amount is min(level, 2)."""
    text = ONE.replace("inflow s.rate", "colors 2; inflow s.rate color if level > 2 then 2 else 1")
    assert simulated(text, "mean(amount(1) - min(level, 2) + 1)")["q"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "expression",
    [
        "n^2 / 3 - abs(2 - n) + sqrt(n) * exp(-n) + log(n + 1)",
        "floor(n * 0.1 / 0.1) + ceil(n / 2) + round(n / 2) + mod(n, 3) + mod(n * 0.1, 0.2)",
        "[[1, 2], [3, 4], [5, 6], [7, 8]][n + 1][mod(n, 2) + 1] + [n, 2 * n, 5, 1][n + 1]",
        "if n != 2 and not n > 2 or n <= 0 then min(n, 1) else max(n, 2.5)",
        "factorial(n) + Erlang(n + 1, 2).mean",
    ],
)
def test_the_machine_agrees_with_the_evaluator(expression):
    for n in range(4):
        text = "let factorial(k) = if k < 1 then 1 else k * factorial(k - 1)\n"
        text += f"queue Q {{ var n in 0..3 = {n}\ninflow {expression} }}"
        assert simulated(text, "mean(inflow) at time 0", 200)["q"] == pytest.approx(
            program(text).query("mean(inflow) at time 0")
        )


def test_what_is_too_rare_or_unsettled_is_said():
    rare = simulated(ONE, "prob(level > 100)", 20_000)
    assert rare["q"] == 0 < rare.rows[0].error
    assert "too rare" in rare.warnings[0].message
    assert "still changing" in simulated(ONE.replace("2)", "9)"), "mean(level)", 20_000).warnings[0].message
    slow = simulated("queue Q = MMcK(1, 1, K = 40)", "mean(level)", 20_000)
    assert abs(slow["q"] - 20) <= slow.rows[0].error
    stuck = simulated(
        ONE.replace("outflow 1", "source f = FailingServer(1, 1e9, 1e9); outflow 1"), "mean(f.rate)"
    )
    assert "`f` hardly moved" in stuck.warnings[-1].message
    assert abs(stuck["q"] - 0.5) <= stuck.rows[0].error
    with pytest.raises(mfqlang.ModelError, match="too long to see"):
        simulated(ONE, "mean(time_to(100))", 20_000)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("var n in 0..3; at rate 1 { n = n + 1 }", "0..3"),
        ("colors 2; at rate 1 { jump Exp(1) color top + 1 }", "color 3"),
        ("capacity 2; inflow 1; on full { jump down 2 }; on empty { jump 2 }", "for ever"),
    ],
)
def test_bad_models_are_refused(body, words):
    with pytest.raises(mfqlang.ModelError, match=words):
        simulated(f"queue Q {{ {body} }}", "mean(level)")


def test_a_trace_stacks_its_colors(tmp_path):
    model = ROOT / "tests/cases/jumps/two_colors.mfq"
    assert mfqc("simulate", model, "--seed", 1, "--trace", tmp_path / "path.csv").status == 0
    rows = list(csv.DictReader((tmp_path / "path.csv").read_text().splitlines()))
    assert max(float(row["amount(urgent)"]) for row in rows) > 0
    assert all(
        float(row["amount(bulk)"]) + float(row["amount(urgent)"]) == pytest.approx(float(row["level"]))
        for row in rows
    )
    assert mfqc("simulate", model, "--trace", tmp_path / "path.svg").status == 0
    assert ">urgent<" in (tmp_path / "path.svg").read_text()
