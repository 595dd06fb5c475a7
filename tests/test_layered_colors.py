"""The long run of colors with a capacity or thresholds."""

import math
import os

import numpy as np
import pytest
from helpers import ask, campaign_only, close, mfqc, program, refusal, row

EXAMPLES = int(os.environ.get("MFQ_EXAMPLES", 3))
MEASURES = [
    "prob(level == 0)",
    "prob(level == 1)",
    "prob(level > 2.6 and s.on == 1)",
    "mean(level)",
    "variance(level)",
    "density(level, 0.7)",
    "mean(inflow)",
    "throughput",
    "loss_ratio",
    "frequency(reach 2)",
    "frequency(empty)",
    "mean(level) seen by t.arrival",
    "mean(mode) seen by reach 1",
]


def rows(text, queries):
    return program(text + "".join(f"\nquery q{k} = {query}" for k, query in enumerate(queries))).run().rows


def assert_covered(found, truth):
    """A row shows no error once that is below its ten digits."""
    assert found.value == close(truth, 1e-7), found
    assert abs(found.value - truth) <= (found.error or 1e-10 * abs(truth)), found


def random_queue(seed, colors):
    """The same queue with `colors`, `unordered colors` or none. The colors don't affect the motion."""
    rng = np.random.default_rng(seed)

    def number(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def color(ordered, unordered):
        return "" if not colors else f"color {ordered if colors == 'colors' else unordered}"

    is_finite = seed % 3 > 0
    return f"""queue Q {{
      {colors and colors + " 3"}
      {f"capacity {number(3, 9)}" if is_finite else ""}
      source s = OnOff({number(0.5, 2)}, {number(1, 3)}, {number(1.2, 2)})
      source t = Poisson({number(0.2, 0.8)})
      var mode in 0..1 = 0
      inflow s.rate {color("max(top, if level > 1 then 2 else 1)", "1 + mode")}
      outflow if level > 2 then {number(0.5, 3) if is_finite else 4} else if level > 1 then 2.1 else 1 - mode / 2
      on t.arrival {{ jump Erlang(2, mean = {number(0.3, 1.2)}) {color("min(top + 1, 3)", "3 - s.on")} }}
      at rate if level > 1 then {number(0.1, 1)} else 0.2 {{ jump down Exp(2) }}
      on reach 2 when mode == 0 {{ mode = 1; {f"jump Exp(3) {color('3', '1')}" if seed % 2 else ""} }}
      on empty {{ mode = 0 }}
    }}"""


@pytest.mark.parametrize("seed", range(EXAMPLES))
@pytest.mark.filterwarnings("ignore:.*nothing is lost")
def test_idle_colors_agree_with_the_uncolored_solver(seed):
    colors = "unordered colors" if seed % 4 > 1 else "colors"
    amounts = [
        "mean(amount(1)) + mean(amount(2)) + mean(amount(3))",
        "mean(s.on * (amount(1) + amount(2) + amount(3)))",
    ]
    colored = rows(random_queue(seed, colors), [*MEASURES, *amounts])
    plain = rows(random_queue(seed, ""), [*MEASURES, "mean(level)", "mean(s.on * level)"])
    for found, truth in zip(colored, plain, strict=True):
        assert_covered(found, truth.value)


def test_an_idle_threshold_agrees_with_the_recursion_over_colors():
    queue = """queue Q {
      colors 3
      source s = OnOff(1, 2 + top, 1.5)
      inflow s.rate color max(top, 2)
      outflow %s
      at rate 0.3 when top < 3 { jump Erlang(2, 3) color top + 1 }
    }"""
    queries = [
        "prob(top == 1)",
        "mean(amount(2))",
        "mean(amount(1) given top == 3)",
        "prob(level > 30 and top == 2)",
    ]
    queries += ["quantile(level, 0.9)", "mean(exp(-level))"]
    layered = rows(queue % "if level > 2 then 1 + top / 10 else 1 + top / 10", queries)
    for found, truth in zip(layered, rows(queue % "1 + top / 10", queries), strict=True):
        assert found.value == close(truth.value, 1e-7)
    assert ask(queue % "1", "frequency(reach 0.001)") > 0


def dam(load, capacity, speed=1):
    return f"""queue Q {{
      colors 3; capacity {capacity}; outflow 1
      at rate {load * speed} {{ jump Exp({speed}) color min(top + 1, 3) }}
    }}"""


@pytest.mark.parametrize(
    ("load", "capacity", "speed"),
    [(0.5, 900, 1), (3, 200, 1), (0.5, 1e6, 1), (1.0001, 1, 1e5), (0.99, 2, 1e4)],
)
def test_rare_overloaded_and_stiff_dams_in_closed_form(load, capacity, speed):
    """The work of M/M/1, cut off at the capacity, has the law of the infinite queue given that it fits."""
    decay = math.exp(-speed * (1 - load) * capacity)
    empty = (1 - load) / (1 - load * decay)
    for found, truth in zip(
        rows(dam(load, capacity, speed), ["prob(top == 0)", "loss_ratio"]),
        (empty, empty * decay),
        strict=True,
    ):
        assert_covered(found, truth)


def test_a_wide_overloaded_buffer_does_not_overflow():
    """The room left is exponential, with the rate 2."""
    found = rows(dam(3, 1e4), ["prob(level < 9999)", "mean(amount(3)) + mean(amount(2)) + mean(amount(1))"])
    assert [each.value for each in found] == close([math.exp(-2), 9999.5], 1e-7)


def test_a_rare_color_keeps_its_digits():
    """Far below the capacity, the jobs are those of M/M/1/N."""
    queue = "queue Q { colors 20; capacity 150; outflow 1; at rate 0.01 when top < 20 { jump Exp(1) color top + 1 } }"
    assert_covered(row(queue, "prob(top == 20)"), 0.99 * 0.01**20)


def test_a_fast_source_agrees_with_the_uncolored_solver():
    queue = """queue Q { %s; capacity 3; outflow 1
      source a = OnOff(1e-6, 1e-6, 0.5); source b = OnOff(1, 2, 2); inflow a.rate + b.rate %s }"""
    found = row(queue % ("colors 2", "color max(top, 1 + b.on)"), "loss_ratio")
    assert_covered(found, ask(queue % ("", ""), "loss_ratio"))


@pytest.mark.parametrize(
    "query",
    [
        "mean(level) at time 2",
        "mean(busy.duration)",
        "mean(sojourn)",
        "prob(amount(1) > 1)",
        "mean(amount(1)^2)",
    ],
)
def test_what_is_unsolved_points_to_simulation(query):
    assert "simulate" in refusal(dam(0.5, 4), query)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("colors 2; inflow 2; outflow if level > 1 then 1 else 0.5", "unstable in color 1 above level 1"),
        ("colors 2; capacity 4; inflow 2; outflow 1", "never run empty"),
        (
            "colors 2; capacity 4; outflow 1; at rate 1 { jump Exp(1) color top + 1 }",
            "color 3 is not allowed",
        ),
        (
            "colors 3; capacity 4; source s = OnOff(1, 9, 2); inflow s.rate color top + 1; outflow 1",
            "keeps changing",
        ),
        ("colors 2; capacity 4; variance 1", "colors with variance"),
    ],
)
def test_refusals(body, words):
    assert words in refusal(f"queue Q {{ {body} }}", "mean(level)")


def test_check_and_explain(tmp_path):
    path = tmp_path / "dam.mfq"
    path.write_text(dam(0.5, 4) + "\nquery lost = loss_ratio\nquery first = mean(amount(1) given top == 2)\n")
    assert mfqc("check", path).status == 0
    explained = mfqc("explain", path).out
    assert "layered colors" in explained
    assert "3 (3 reachable)" in explained


def test_many_stiff_rates_agree_with_the_uncolored_solver():
    law = "Mixture([0.2, 0.2, 0.2, 0.2, 0.2], [Exp(1), Exp(30), Exp(1e3), Exp(3e4), Exp(1e6)])"
    queue = "queue Q { %s; capacity 9; outflow 1; at rate 2 { jump " + law + " %s } }"
    found = row(queue % ("colors 2", "color min(top + 1, 2)"), "loss_ratio")
    assert_covered(found, ask(queue % ("", ""), "loss_ratio"))


@campaign_only
def test_a_general_law_agrees_with_the_uncolored_ladder():
    queue = "queue Q { %s; capacity 3; outflow 1; at rate 0.6 { jump Gamma(1.5, 2) %s } }"
    found, truth = (
        row(queue % parts, "loss_ratio") for parts in (("colors 2", "color min(top + 1, 2)"), ("", ""))
    )
    assert abs(found.value - truth.value) <= found.error + truth.error < 1e-4 * truth.value


@pytest.mark.parametrize("is_unordered", [False, True])
def test_colors_that_affect_the_motion_agree_with_the_simulator(is_unordered):
    queue = program(f"""queue Q {{
      {"unordered" if is_unordered else ""} colors 3; capacity 4
      source s = OnOff(1, 1 + top / 2, 2)
      inflow s.rate color {"if level > 1 then 1 else 2" if is_unordered else "max(top, if level > 1 then 2 else 1)"}
      outflow if level > 2 then [1, 3, 0.8, 2.4][top + 1] else 1 + top / 5
      at rate 0.4 {{ jump Exp(1.5) color {"3 - s.on" if is_unordered else "min(top + 1, 3)"} }}
      on reach 2 when top == 2 and s.on == 1 {{ jump Exp(2) color 3 }}
    }}
    query on_top = prob(top == c) for c in 0..3
    query held = prob(level == 2 and top == 3)
    query fluid = mean(amount(c)) for c in 1..3
    query passing = mean(top) seen by reach 2
    query lost = loss_ratio""")
    for exact, simulated in zip(queue.run().rows, queue.simulate(events=500_000, seed=1).rows, strict=True):
        assert abs(exact.value - simulated.value) <= 2 * simulated.error, exact
