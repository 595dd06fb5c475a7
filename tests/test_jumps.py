"""Events, variables and jumps in uncolored queues."""

import math

import pytest
from helpers import ask, close, refusal, warnings_of
from reference.level_ode import LevelOde, Regime

# The M/M/1 workload: P(level > x) = exp(-x/2) / 2.
MM1 = "queue W { outflow 1; source jobs = Poisson(0.5); on jobs.arrival { jump Exp(1) } }"


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("prob(level > 3) seen by jobs.arrival", math.exp(-1.5) / 2),
        ("frequency(jobs.arrival when level > 3)", math.exp(-1.5) / 4),
        ("frequency(empty)", 0.25),
        ("frequency(reach 3)", 2 * math.exp(-1.5) / 4),
        ("mean(level) seen by reach 3", 3),
        ("throughput", 0.5),
    ],
)
def test_the_workload_in_closed_form(query, expected):
    assert ask(MM1, query) == close(expected)


@pytest.mark.parametrize(
    "size", ["Fit(1.3, 5)", "Fit(1.3, 0.3)", "Coxian([2, 1], [0.4])", "PH([0.5, 0.5], [[-3, 1], [2, -2.5]])"]
)
def test_pollaczek_khinchine(size):
    text = f"let S = {size}; queue W {{ outflow 1; at rate 0.4 {{ jump S }} }}"
    assert ask(text, "mean(level)") == close(ask(text, "0.2 * S.mean^2 * (1 + S.scv) / (1 - 0.4 * S.mean)"))


def test_renewal_arrivals_in_closed_form():
    """E2/M/1: an arrival waits with the chance σ that solves σ = (2 / (2 + μ (1 - σ)))², here for μ = 2."""
    text = "queue W { outflow 1; source jobs = Renewal(Erlang(2, 2)); on jobs.arrival { jump Exp(2) } }"
    assert ask(text, "prob(level > 0) seen by jobs.arrival") == close((3 - math.sqrt(5)) / 2)


@pytest.mark.parametrize("source", ["IPP(3, 1, 2)", "MMPP([[-0.5, 0.5], [1, -1]], [0, 3])"])
def test_library_arrivals_equal_their_matrices(source):
    text = "queue W {{ outflow 1; source jobs = {}; on jobs.arrival {{ jump Exp(2) }} }}"
    spelt = text.format("MAP([[-0.5, 0.5], [1, -4]], [[0, 0], [0, 3]])")
    assert ask(text.format(source), "mean(level)") == close(ask(spelt, "mean(level)"))


def test_jumps_both_ways_against_the_level_ode():
    text = """queue D { capacity 3; inflow if level <= 1 then 1 else 0.25; outflow 0.5
      at rate 0.5 { jump Exp(2) }; at rate 0.75 { jump down Exp(1) } }"""
    rates = [[0, 0.5, 0.75], [2, 0, 0], [1, 0, 0]]
    ode = LevelOde([Regime(1, rates, [0.5, 1, -1]), Regime(3, rates, [-0.25, 1, -1])])
    # The chain on the three phases is not affected by the level, and spends 1 / (1 + 1/4 + 3/4) in the first.
    assert ask(text, "prob(level == 1)") == close(ode.mass(1)[0] * 2)
    assert ask(text, "density(level, 2)") == close(ode.density(2)[0] * 2)
    assert ask(text, "loss_ratio") == close(ode.mass(2)[1] * 2 / ask(text, "mean(inflow) + 0.25"))


def test_a_sawtooth_by_inspection():
    text = """queue T { var up in 0..1 = 1; inflow 3 * up; outflow 1; on reach 6 { up = 0 }; on reach 2 { up = 1 } }"""
    assert ask(text, "mean(level)") == close(4)
    assert ask(text, "frequency(reach 6)") == close(1 / 6)
    assert ask(text, "prob(up == 1) seen by reach 6") == 1


def test_restocking_is_the_stationary_excess_in_closed_form():
    assert ask(
        "queue S { outflow 1; start level 1; on empty { jump Erlang(2, 1) } }", "mean(level)"
    ) == close(1.5)


def test_a_handlers_jump_replaces_the_one_under_way():
    """Each jump that passes 1 goes on by Exp(1/4) from there, so the tail beyond it is that of the new law."""
    text = "queue S { outflow 1; at rate 1 when level == 0 { jump Exp(1) }; var up in 0..1 = 1\n"
    text += "on reach 1 when up == 1 { up = 0; jump Exp(0.25) }; on empty { up = 1 } }"
    assert ask(text, "mean(level given level > 1)") == close(5)


def test_handlers_read_the_state_before_the_event():
    text = """source Flip { state a; state b; a -> b at 1 emit go; b -> a at 1 }
    queue Q { source s = Flip; var x in 0..1 = 0; var y in 0..1 = 1; var z in 0..1 = 0
      on s.go when s.a == 1 { x = y; y = x; z = s.a } }"""
    assert ask(text, "prob(x != y and z == 1)") == close(1)


def test_a_size_that_depends_on_the_state():
    text = "queue Q { outflow 1; var k in 1..2 = 1; at rate 0.2 { k = 3 - k; jump Erlang(k, 1) } }"
    assert ask(text, "prob(level > 0)") == close(0.3)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("outflow 1; at rate -1 { jump Exp(1) }", "negative: -1"),
        ("outflow 1; at rate 2 { jump Exp(1) }", "mean inflow, 2, is not below its mean outflow, 1"),
        ("on full { }", "never full"),
        ("capacity 1; on reach 2 { }", "never reaches"),
        ("source s = Poisson(1); on s.arival { }", "did you mean `arrival`"),
        ("at rate 1 { n = 1 }", "not a variable"),
        ("at rate 1 { jump Exp(1); jump Exp(1) }", "only one jump"),
        ("var n in 0..3; at rate 1 { n = 0.5 }", "0..3"),
        ("at rate 1 { jump Exp(1) color 1 }", "no colors"),
        (
            "capacity 1; inflow 1; on full { jump down Exp(1) }; on reach 0.5 { jump Exp(0 * level) }",
            "positive",
        ),
    ],
)
def test_refusals(body, words):
    assert words in refusal(f"queue Q {{ {body} }}", "mean(level)")


def test_a_handler_that_never_wins_warns():
    text = MM1[:-1] + "; on jobs.arrival when level > 1 { } }\nquery q = mean(level)"
    assert warnings_of(text) == ["this handler never runs"]
