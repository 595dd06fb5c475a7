"""Long-run laws of first-order queues."""

import math

import numpy as np
import pytest
from helpers import ask, close, program, refusal, row, warnings_of
from reference.level_ode import LevelOde, Regime

# P(level > x) = 2/3 exp(-x/2), in closed form.
ONE = "queue L { source s = OnOff(1, 2, peak = 2); inflow s.rate; outflow 1 }"


def random_generator(random, size):
    rates = random.integers(1, 20, (size, size)) / 8 * (random.random((size, size)) < 0.7) + np.roll(
        np.eye(size), 1, 1
    )
    return rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize("seed", range(12))
def test_random_regimes_against_the_level_ode(seed):
    random = np.random.default_rng(seed)
    generators = [random_generator(random, 4) for _ in range(3)]
    drifts = [random.permutation([-1.5, 1, *random.integers(-2, 3, 2)]) for _ in range(3)]
    text = """param Q = 0; param r = 0
    queue L {
      let k = if level <= 1 then 1 else if level <= 2.5 then 2 else 3
      source s = Markov(Q[k], r[k]); capacity 4; inflow s.rate
    }
    query mass = prob(level == x and s.index == i) for x in [0, 1, 2.5, 4], i in 1..4
    query tail = prob(level > x) for x in [0.3, 1, 3.9]
    query slope = density(level, 1.7)
    query backlog = mean(level)"""
    found = program(text).run({"Q": generators, "r": drifts})
    ode = LevelOde(
        [
            Regime(top, q.tolist(), r.tolist())
            for top, q, r in zip([1, 2.5, 4], generators, drifts, strict=True)
        ]
    )
    assert found["mass"] == pytest.approx([p for k in range(4) for p in ode.mass(k)], rel=1e-11, abs=1e-60)
    assert found["tail"] == pytest.approx([ode.tail(x) for x in (0.3, 1, 3.9)], rel=1e-11, abs=1e-60)
    assert found["slope"] == pytest.approx(sum(ode.density(1.7)), rel=1e-11, abs=1e-60)
    assert found["backlog"] == close(ode.mean())


@pytest.mark.parametrize("width", [1e-6, 1, 1e4, 1e9])
def test_zero_mean_drift_is_uniform_in_closed_form(width):
    text = f"queue L {{ source s = OnOff(1, 1, 2); capacity {width}; inflow s.rate; outflow 1 }}"
    assert ask(text, "prob(level == 0)") == close(1 / (2 + 2 * width), 1e-12)
    assert ask(text, "mean(level)") == close(width / 2, 1e-12)


@pytest.mark.parametrize("excess", [1e-13, -1e-9, 1e-5])
def test_near_zero_mean_drift_against_the_level_ode(excess):
    text = f"queue L {{ source s = Markov([[-1, 1], [1, -1]], [-1, 1 + {excess}]); capacity 1000; inflow s.rate }}"
    ode = LevelOde([Regime(1000, [[-1, 1], [1, -1]], [-1, 1 + excess])])
    assert ask(text, "mean(level)") == close(ode.mean(), 1e-12)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("prob(level > 1150)", 2 / 3 * math.exp(-575)),
        ("mean(level given level > 1000)", 1002),
        ("variance(level given level > 1000)", 4),
        ("mean(level^3)", 32),
        ("mean(max(level - 3, 0))", 4 / 3 * math.exp(-1.5)),
        ("mean(abs(level - 2))", 2 / 3 + 8 / 3 / math.e),
        ("prob(level^2 > 4)", 2 / 3 / math.e),
        ("prob(0 < level <= 1e-20)", 1e-20 / 3),
        ("prob(level > 1 + s.on)", (math.exp(-0.5) + math.exp(-1)) / 3),
        ("quantile(level, 0.25)", 0),
        ("quantile(level, 1 - 2^-40)", 2 * math.log(2 / 3 * 2**40)),
        ("quantile(-3 * level, 0.1)", -6 * math.log(20 / 3)),
        ("quantile(s.rate, 0.7)", 2),
        ("density(2 * level + 1, 3)", math.exp(-0.5) / 6),
        ("density(level given s.on == 1, 0)", 0.5),
        ("mean(if level > 0 then 1 / s.rate^s.on else 0)", 0.5),
        ("throughput", 2 / 3),
    ],
)
def test_measures_in_closed_form(query, expected):
    assert ask(ONE, query) == close(expected)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("mean(exp(-level))", 1 / 3 + 2 / 9),
        ("mean(exp(level / 4))", 5 / 3),
        ("mean(sqrt(level))", math.sqrt(2 * math.pi) / 3),
    ],
)
def test_quadrature_covers_the_closed_form(query, expected):
    found = row(ONE, query)
    assert abs(found.value - expected) <= found.error < 1e-7


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("mean(exp(0.5 * level))", "too large"),
        ("mean(1 / level given level > 0)", "infinite"),
        ("prob(sqrt(level) > 2)", "can't be found exactly"),
        ("mean(level given level < 0)", "probability zero"),
        ("mean(level given level > 1480)", "too small to compute"),
        ("mean(1 / s.rate)", "division by zero"),
        ("density(s.rate, 2)", "no density"),
        ("quantile(level, 1)", "between 0 and 1"),
        ("level", "wrap it in a measure"),
    ],
)
def test_refused_measures(query, words):
    assert words in refusal(ONE, query)


def test_an_overloaded_wide_buffer_mirrors_the_closed_form():
    text = "queue L { source s = OnOff(1, 2, peak = 2); capacity 1e7; inflow 1; outflow s.rate }"
    assert ask(text, "prob(level < 1e7 - 1000)") == close(2 / 3 * math.exp(-500), 1e-9)
    assert ask(text, "variance(level)") == close(32 / 9, 1e-9)
    assert ask(text, "loss_ratio") == close(1 / 3)


@pytest.mark.parametrize(
    ("body", "backlog"),
    [
        ("", 0),
        ("inflow 1; outflow 2", 0),
        ("capacity 3; inflow 2; outflow 1", 3),
        ("capacity 0; source s = OnOff(1, 1, 3); inflow s.rate; outflow 1", 0),
        ("capacity 3; source s = OnOff(1, 1); inflow s.rate", 3),
        ("start level 2; inflow 1; outflow 1", 2),
        ("inflow if level < 7 then 2 else 0; outflow 1", 7),
        ("source s = 0 * OnOff(1, 1); inflow s.rate; outflow 1", 0),
    ],
)
def test_degenerate_models_by_inspection(body, backlog):
    assert ask(f"queue L {{ {body} }}", "mean(level)") == backlog


def test_capacity_zero_loses_the_excess():
    assert ask(
        "queue L { capacity 0; source s = OnOff(1, 1, 3); inflow s.rate; outflow 1 }", "loss_ratio"
    ) == close(2 / 3)


def test_a_held_level_conserves_fluid():
    text = "queue L { source s = OnOff(1, 1, 3); inflow if level < 2 then s.rate else 0; outflow 1 }"
    assert ask(text, "throughput") == close(ask(text, "prob(level > 0)"))
    assert ask(text, "mean(inflow given level == 2)") == close(1)


def test_counts_equal_separate_sources():
    chain = "Markov([[-3, 1, 2], [1, -1, 0], [2, 2, -4]], [0, 1, 2])"
    counted = f"queue L {{ source s = 3 * {chain}; capacity 5; inflow s.rate; outflow 3.2 }}"
    separate = f"queue L {{ source a = {chain}; source b = {chain} + {chain}; capacity 5; inflow a.rate + b.rate; outflow 3.2 }}"
    assert ask(counted, "loss_ratio") == close(ask(separate, "loss_ratio"))
    assert ask(counted, "prob(s.s[2] == 3)") == close(ask(separate, "prob(a.s[2] == 1)") ** 3)


def test_a_thousand_thresholds_that_change_nothing():
    text = ONE[:-1] + "; for k in 1..1000 { regime band[k] when level > k / 50 { outflow 1 } } }"
    assert ask(text, "prob(band[900])") == close(2 / 3 * math.exp(-9))


def test_slices_equal_written_regimes():
    start = "queue L { source s = OnOff(1, 1, 3); capacity 4; inflow s.rate; "
    written = start + "outflow if level < 2 then 1.1 else 1.3 }"
    assert ask(start + "slices 2; outflow 1 + 0.1 * level }", "mean(level)") == close(
        ask(written, "mean(level)")
    )


def test_sources_that_read_each_other_against_their_product_chain():
    text = "queue L { source a = OnOff(1, 1 + b.on); source b = OnOff(2 + a.on, 1); outflow 1 }"
    rates = np.array([[0, 1, 1, 0], [1 / 2, 0, 0, 1 / 2], [1, 0, 0, 1], [0, 1, 1 / 3, 0]])
    law = np.linalg.lstsq(np.vstack([(rates - np.diag(rates.sum(1))).T, np.ones(4)]), np.eye(5)[4])[0]
    assert ask(text, "mean(a.on * b.on)") == close(law[3])


def test_expressions_need_be_valid_only_where_reachable():
    text = """source S { state a { k = 1 }; state b { k = 2 }; state never; a -> b at 1; b -> a at 1 }
    queue L { source s = S; capacity 1; inflow 2 / s.k; outflow 1.5 }"""
    assert ask(text, "mean(inflow)") == close(1.5)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("source s = OnOff(1, 1, 2); inflow s.rate; outflow 1", "unstable"),
        ("source s = OnOff(1, 1, 2); inflow s.rate; outflow s.rate - 1e-3", "unstable"),
        ("source s = Markov([[-1, 1], [0, 0]], [1, 0]); inflow s.rate", "stop for ever"),
        (
            "source s = OnOff(1, if level > 2 then -1 else 1, 3); inflow s.rate; outflow 2",
            "mean_off must be positive, not -1",
        ),
    ],
)
def test_models_without_a_long_run(body, words):
    assert words in refusal(f"queue L {{ {body} }}", "mean(level)")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "queue L { capacity 9; inflow if level < 2 or level > 2 then 2 else 0; outflow 1 }",
            "the level stops",
        ),
        ("queue L { capacity 9; inflow if level == 2 then 0 else 2; outflow 1 }", None),
        ("queue L { capacity 9; regime a when level > 20 { inflow 1 } }", "never applies"),
        ("queue L { source s = OnOff(1, 1, 2); inflow s.rate; outflow 1 + 1e-9 }", "full load"),
        ("queue L = MMcK(1 - 1e-9, 1, 1, 1e9)", "very near zero"),
        ("queue L = MMcK(1, 1, 1, 1e9)", None),
        ("queue L { }\nquery c = mean(2)", "constant"),
        ("queue L { inflow 1; outflow 2 }\nquery c = loss_ratio", "without a `capacity`"),
    ],
)
def test_warnings(text, words):
    found = warnings_of(text + "\nquery q = mean(level)")
    assert [words in message for message in found] == [True] if words else not found


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_curved_functions_in_any_unit(unit):
    """Above 0 the level has the density exp(-x / 2) / 3, which is memoryless."""
    text = f"queue L {{ let x = level / {unit}; source s = OnOff(1, 2, 2 * {unit}); inflow s.rate; outflow {unit} }}"
    spike = math.exp(-10 + 1 / 1600) * math.sqrt(math.pi) / 30
    assert ask(text, "mean(exp(-100 * (x - 20)^2))") == close(spike, 1e-10)
    assert ask(text, "mean(sqrt(x - 1000) given x > 1000)") == close(math.sqrt(math.pi / 2), 1e-10)
