"""Searches and optimizations in a simulation. The expected values are the exact solver's, or closed forms."""

import os
import re
import warnings

import numpy as np
import pytest
from helpers import ROOT, campaign_only, mfqc, program

import mfqlang
from mfqlang.rows import Row
from mfqlang.simulate.budget import Budget
from mfqlang.study.simulation import verified

LINK = """
param B = 4
param c = 2.5
queue Q { source s = 3 * OnOff(1, 2, peak = 2); capacity B; inflow s.rate; outflow c }
"""
OPEN = "param c = 2\ndiscrete queue Q { at rate 2.5 { jump 1 }; at rate min(level, c) { jump down 1 } }\n"
REPLAY = "param B = 1\nparam c = 2\nqueue Q { source t = Trace([4, 0, 3, 0], 1); capacity B; inflow t.rate; outflow c }\n"


def simulated(text, events=1_000_000, seed=1, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfqlang.ModelWarning)
        results = program(text).simulate(events=events, seed=seed, **more)
    return {row.query: row for row in results.rows}, [warning.message for warning in results.warnings]


def covers(row, value, half_widths=1):
    return abs(row.value - value) <= half_widths * (row.error or 0) + 1e-9


def named_points(messages):
    """Of the warning about rivals. None if it does not name them all."""
    (message,) = [message for message in messages if "could not tell" in message] or [""]
    if "may be as good" in message or " more" in message:
        return None
    message = message.partition("=")[2]
    if "(" in message:
        return [tuple(map(float, point.split(","))) for point in re.findall(r"\((.*?)\)", message)]
    runs = re.findall(r"(\d+)(?:\.\.(\d+))?", message)
    return [(float(x),) for first, last in runs for x in range(int(first), int(last or first) + 1)]


def test_a_clear_edge_has_no_error_and_no_warning():
    # Erlang's C formula at a load of 2.5 gives 0.320 for 4 servers, and 0.130 for 5. Up to 2 are unstable.
    rows, messages = simulated(OPEN + "query n = smallest c in 1..60 step 1 where prob(level >= c) <= 0.2")
    assert (rows["n"].value, rows["n"].error, messages) == (5, None, [])


def test_unstable_points_are_skipped():
    # With 1 or 2 servers the queue grows without end, and is then never below 3.
    rows, _ = simulated(OPEN + "query best = minimize prob(level < 3) over c in 1..6 step 1")
    assert (rows["best.c"].value, rows["best.c"].error) == (3, None)
    assert covers(rows["best"], program(OPEN).query("prob(level < 3)", {"c": 3}), half_widths=2)


def test_a_point_on_the_edge_of_its_condition_stays_a_rival():
    limit = program(LINK).query("loss_ratio", {"B": 6})
    rows, messages = simulated(LINK + f"query n = largest B in 1..50 step 1 where loss_ratio >= {limit}")
    assert rows["n"].error == 1
    assert set(named_points(messages)) == {(5,), (6,)}


def test_a_rare_loss_is_split_for():
    text = LINK + "query n = smallest B in 4..100 step 4 where loss_ratio <= 1e-6"
    rows, _ = simulated(text, events=3_000_000)
    assert covers(rows["n"], program(text).run()["n"])
    assert (rows["n"].error or 0) <= 4


def test_later_queries_read_the_winner_and_its_error():
    text = (
        LINK
        + "query l = loss_ratio\nquery best = minimize B + 100 * l over B in 1..20 step 1\nquery more = 2 * best.B + best"
    )
    (rows, _), exact = simulated(text), program(text).run()
    assert all(covers(rows[name], exact[name], half_widths=2) for name in ("l", "best.B", "best", "more"))
    assert rows["more"].value == pytest.approx(2 * rows["best.B"].value + rows["best"].value)


def test_a_seed_repeats_for_any_number_of_jobs():
    text = LINK + "query best = minimize B + 100 * loss_ratio over B in 1..8 step 1"
    assert simulated(text, 400_000) == simulated(text, 400_000, jobs=2)


def test_a_precision_ends_a_race_between_equals():
    text = (
        "param p = 0\nqueue Q { source s = OnOff(1, 1); capacity 1 + abs(p); inflow s.rate; outflow 0.5 }\n"
    )
    rows, messages = simulated(
        text + "query best = minimize loss_ratio over p in -1..1 step 1", events=10**10, precision=0.02
    )
    assert (rows["best.p"].value, rows["best.p"].error) == (-1, 2)
    assert rows["best"].error <= 0.02 * rows["best"].value
    assert messages == ["the simulation could not tell p = -1 from 1"]


def test_no_allowed_point():
    with pytest.raises(mfqlang.ModelError, match="found no `B` in 1"):
        simulated(LINK + "query n = smallest B in 1..3 step 1 where loss_ratio < 0.01")
    with pytest.raises(mfqlang.ModelError, match="found no allowed point"):
        simulated(LINK + "query n = minimize B over B in 1..3 step 1 where loss_ratio < 0.01")


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("smallest c in 2..7 where loss_ratio < 0.01", "add a `step`, as in `c in 2..7 step 0.1`"),
        ("minimize c + mean(level) over B in 1..3 step 1, c in 2..7", "continuous range of `c`"),
        ("derivative(mean(level), c)", "sweep the parameter"),
    ],
)
def test_a_refusal_spares_the_other_queries(query, words):
    with pytest.raises(mfqlang.ModelError, match=words) as caught:
        simulated(LINK + f"query a = {query}\nquery b = 2 * a\nquery m = mean(level)", 20_000)
    assert list(caught.value.results) == ["m"]


def test_a_replay_is_searched_as_in_run():
    # The first burst brings 4 - c too much, and the second 3 - c, of 7 in all. The buffer empties in between.
    rows, messages = simulated(
        REPLAY
        + """
        query edge = smallest B in 0..5 where loss_ratio <= 0.1
        query best = minimize B + 2 * c over B in 0..5, c in 2..4 where loss_ratio <= 1 / 14
        query slope = derivative(loss_ratio, B) for B in [1.5]
        query m = best.B
        """
    )
    found = [rows[name].value for name in ("edge", "best.c", "m", "best", "slope")]
    assert found == pytest.approx([1.3, 2, 1.5, 5.5, -1 / 7], rel=1e-6)
    assert messages == []


def test_verify_simulates_the_exact_optimum(tmp_path):
    path = tmp_path / "link.mfq"
    queries = """
    query edge = smallest c in 2..7 where loss_ratio < 0.01
    query best = minimize c + mean(level) over c in 2..6 where loss_ratio < 0.1
    query later = prob(level > edge - best.c + 1)
    """
    path.write_text(f"import std.sources\n{LINK}{queries}")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rows = {row.query: row for row in mfqlang.load(path).run(verify=True, events=400_000, seed=1).rows}
    assert [name for name, row in rows.items() if row.simulated and row.simulated.agrees] == ["best", "later"]
    assert 0 < rows["best"].simulated.error < 0.02
    assert mfqc("run", path, "--verify", "--events", 100_000, "--seed", 1).status == 0


def test_verify_sees_an_optimum_that_breaks_its_constraint():
    asked = program(LINK + "query best = minimize B over B in 1..9 where loss_ratio <= 0.02")
    wrong = mfqlang.Results((Row("best.B", {}, 2.0), Row("best", {}, 2.0)))
    found = verified(asked._job(None), wrong, Budget(1.0, 100_000), 1, {})
    assert [row.simulated for row in found.rows] == [None, None]
    assert "it finds that this fails at B = 2" in found.warnings[0].message


def line_of_the_manual():
    page = (ROOT / "docs/how-to/production-line.md").read_text("utf-8")
    return re.search(r"```mfq\n(.*?)```", page, re.DOTALL)[1], page


def test_the_line_of_the_manual_without_buffers():
    # It runs at the slowest pace, while all five independent machines are up.
    up = np.prod([120 / 130, 180 / 195, 90 / 98, 240 / 260, 120 / 132])
    nothing = dict.fromkeys(["b1", "b2", "b3", "b4"], 0)
    even = simulated(line_of_the_manual()[0], 400_000, params=nothing, queries=["even"])[0]["even"]
    assert abs(even.value - 60 * up) < 2 * even.error < 0.5


def test_the_line_of_the_manual_with_one_buffer():
    # The sweep is an ordinary simulation of each layout.
    text = line_of_the_manual()[0].replace("0..40 step 1", "0..40 step 40")
    text += "query each = even for b1 in [0], b2 in [0, 40], b3 in [40 - b2], b4 in [0]"
    rows, messages = simulated(text, 600_000, queries=["best"])
    each = program(text).simulate(events=1_000_000, seed=2, queries=["each"]).rows
    best = max(each, key=lambda row: row.value)
    assert ([rows[f"best.b{k}"].value for k in (1, 2, 3, 4)], messages) == (list(best.at.values()), [])
    assert abs(rows["best"].value - best.value) < 2 * (rows["best"].error + best.error)


@campaign_only
def test_the_line_of_the_manual():
    text, page = line_of_the_manual()
    rows, _ = simulated(text, 50_000_000)
    for name, value, error in re.findall(r"^(even|best\S*|gain) +(\S+)(?: ± (\S+))?$", page, re.MULTILINE):
        assert abs(rows[name].value - float(value)) <= 2 * (float(error or 0) + (rows[name].error or 0))


def random_design(random):
    """A model, and a query whose optimum is often close to its neighbours."""
    on, off, drain = random.uniform([0.5, 1, 0.3], [1.5, 3, 0.6]).round(2)
    kind = random.integers(4)
    if kind == 0:
        text = f"queue Q {{ source s = OnOff({on}, {off}); capacity p / 4; inflow s.rate; outflow {drain} }}"
        return text, f"minimize p / 4 + {random.integers(20, 90)} * loss_ratio over p in 1..50 step 1"
    if kind == 1:
        text = f"discrete queue Q {{ capacity p; at rate {drain + 0.4} {{ jump 1 }}; at rate 1 {{ jump down 1 }} }}"
        return text, f"minimize p over p in 1..80 step 1 where loss_ratio <= {random.uniform(0.01, 0.05)}"
    if kind == 2:
        text = (
            f"queue Q {{ source s = 2 * OnOff({on}, {off}); capacity p / 2; inflow s.rate; outflow q / 8 }}"
        )
        goal = f"minimize {random.integers(2, 5)} * q + 1.01 * p over p in 1..12 step 1, q in 4..15 step 1"
        return text, f"{goal} where loss_ratio <= {random.uniform(0.01, 0.05)}"
    text = f"""network N {{
      buffer a {{ source s = OnOff({on}, {off}); capacity p / 4; inflow s.rate; outflow {drain} }}
      buffer b {{ source s = OnOff(1, 1); capacity q / 4; inflow s.rate; outflow 0.55 }}
    }}"""
    return (
        text,
        "maximize a.throughput + b.throughput over p in 0..20 step 1, q in 0..20 step 1 where p + q == 20",
    )


def test_the_true_optimum_is_the_winner_or_a_named_rival():
    count, misses, alone, unnamed = int(os.environ.get("MFQ_EXAMPLES", "3")), np.zeros(3), 0, 0
    for seed in range(count):
        text, query = random_design(np.random.default_rng(seed))
        text = f"param p = 2\nparam q = 6\n{text}\nquery best = {query}"
        exact, (rows, messages) = program(text).run(), simulated(text, 2_000_000, seed)
        arguments = [name for name in rows if name != "best"]
        truth, named = tuple(exact[name] for name in arguments), named_points(messages)
        is_named = named is None or truth in [tuple(rows[name].value for name in arguments), *named]
        is_covered = all(covers(rows[name], exact[name]) for name in arguments)
        misses += [not is_named, not is_covered, not covers(rows["best"], exact["best"])]
        alone, unnamed = alone + (named == []), unnamed + (named is None)
    print(f"of {count}: {misses} missed by the names, the arguments and the objective")
    print(f"{alone} had no rival, and {unnamed} had more than the warning names")
    assert (misses <= 0.05 * count + np.sqrt(0.05 * count)).all()
