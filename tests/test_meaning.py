"""What the ends, Itô's rule and `slices` mean, in both engines, and the warnings about names."""

import numpy as np
import pytest
from helpers import ask, close, program, warnings_of

BLOCKED = """queue Q { source s = OnOff(1, 1, 2); capacity 4; inflow s.rate; outflow 1
  regime blocked when level >= 4 { inflow 0 } }"""
STARVED = "queue Q { source s = OnOff(1, 2, 3); inflow s.rate + 0.5; outflow if level > 0 then 2 else 0; %s }"
STICKY = """queue Q { calculus ito; capacity 2; inflow 1; outflow 1; variance 2
  regime shut when level > 1 { inflow 0; variance 0 } }"""
MIRRORED = """queue Q { calculus ito; capacity 2; variance 2; start level 2
  regime shut when level < 1 { inflow 1; variance 0 } }"""
SLICED = "queue Q { capacity 10; slices 2; inflow 1; start level 1; outflow %s }"

CLOSED_FORMS = [
    # Atoms of 0.1 at both ends and the density 0.2 between, and Little's law.
    (BLOCKED, {"throughput": 0.9, "mean(delay)": 2 / 0.9, "mean(inflow) seen by full": 1}),
    # What comes in goes out.
    (STARVED % "", {"throughput": 1.5, "mean(outflow)": 1.5, "mean(outflow) seen by empty": 0.5}),
    (STARVED % "colors 1", {"throughput": 1.5, "mean(outflow)": 1.5, "mean(outflow) seen by empty": 0.5}),
    # A flat density f, and the atom σ² f / 2|d| = f.
    (STICKY, {"mean(level)": 0.75, "prob(level == 1)": 0.5, "throughput": 0.5, "mean(outflow)": 1}),
    (MIRRORED, {"mean(level)": 1.25, "prob(level == 1)": 0.5, "density(level, 1)": 0.5}),
]


@pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")
@pytest.mark.parametrize(("text", "expected"), CLOSED_FORMS)
def test_closed_forms_in_both_engines(text, expected):
    asked = program(text + "".join(f"\nquery q{n} = {query}" for n, query in enumerate(expected)))
    assert [row.value for row in asked.run().rows] == close(list(expected.values()))
    for row, value in zip(asked.simulate(seed=1, events=150_000).rows, expected.values(), strict=True):
        assert abs(row.value - value) <= 2 * (row.error or 0) + 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_no_variance_under_ito_is_the_limit_of_small_ones(seed):
    """Against the same model with a variance of 1e-14. Without a drift, the gap is of the order of its root."""
    random = np.random.default_rng(seed)
    rates = random.uniform(0.2, 2, (3, 3)) * (1 - np.eye(3))
    rates -= np.diag(rates.sum(axis=1))
    way = (-1) ** seed
    drifts = [[0.3, -0.5, 1], [-0.7 * way, random.choice([-1.0, 0.0, 1.0]), -0.8]][::way]

    def text(small):
        variances = [[1, 2.5, 0], [small, small, 0]][::way]
        return f"""queue Q {{ let k = if level <= 0.7 then 1 else 2; calculus ito; capacity 2; start level 0.5
          source s = Markov({rates.tolist()}, {np.array(drifts).tolist()}[k])
          inflow s.rate + 2; outflow 2; variance {variances}[k][s.index] }}"""

    for query in ("mean(level)", "mean(s.index * level) at time 2", "throughput", "mean(time_to(0.2))"):
        assert ask(text(0), query) == close(ask(text(1e-14), query), 1e-6)


@pytest.mark.parametrize(
    ("flow", "value"), [("min(level, 2)", 2), ("max(level, 2)", 2.5), ("abs(level - 2)", 0.5)]
)
def test_slices_take_a_corner_whole_at_the_midpoint(flow, value):
    assert ask(SLICED % flow, "mean(outflow) at time 0") == close(value)


DESK = "discrete queue Desk%s { %s at rate 0.5 { jump 1 }; at rate c { jump down 1 } }\n"
COST = "query cost = c + mean(level) for c in [1, 2]"
PLAIN = "let c = 1\n" + DESK % ("", "")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN + COST, "hides a `let`"),
        ("let d = 1; let c = 2 * d\n" + DESK % ("", "") + "query q = d for d in [1]", "hides a `let`"),
        (DESK % ("", "let c = 1;") + COST, "hides a `let`"),
        (DESK % ("(c)", "") + "queue One = Desk(1)\n" + COST, "hides an argument"),
        (DESK % ("(c)", "") + "param c = 1; queue One = Desk(1)\n" + COST, "hides an argument"),
        (DESK % ("(c)", "") + "param c = 1; queue One = Desk(c)\n" + COST, None),
        (PLAIN + "let x = 3; query q = prob(level > x) for x in [1, 2]", None),
        (PLAIN + "let throughput = 3; query q = mean(level) / throughput", "hides the measure"),
        (PLAIN + "let throughput = 3; query q = prob(level > throughput)", None),
        (PLAIN + "let delay = 3; query q = delay + mean(level * delay)", None),
        (BLOCKED + "\nlet delay = 3; query q = mean(level + delay)", "hides the measure"),
        (PLAIN + "param p = 1; let unused = p; query q = mean(level) for p in [1, 2]", "nothing reads"),
        (PLAIN + "param p = 1; query a = p; query q = a for p in [1, 2]", None),
    ],
)
def test_warnings_about_names(text, words):
    assert [words in message for message in warnings_of(text)] == [True] if words else not warnings_of(text)


def test_a_set_parameter_that_nothing_reads():
    text = "param load = 0.5; param rate = 2 * load; param spare = 1; query q = rate"
    assert ask(text, "spare", spare=3) == 3
    assert not program(text).run({"load": 0.1}).warnings
    with pytest.warns(match="`load` is set, but nothing reads it"):
        program(text).run({"load": 0.1, "rate": 1})
    with pytest.warns(match="`spare` is swept, but nothing reads it"):
        program(text).run(sweep={"spare": [1, 2]})


def test_a_loop_named_item_keeps_its_label():
    rows = program("query q = [item, 2 * item] for item in [5]").run().rows
    assert [row.at for row in rows] == [{"item": 5, "list item": 1}, {"item": 5, "list item": 2}]
