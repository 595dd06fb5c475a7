"""Discrete queues."""

import pytest
from helpers import ask, close, refusal
from reference.markov_chain import Chain

BATCHES = """discrete queue Q {
  source s = IPP(1.5, 2, 1); var fast in 0..1; capacity 90
  on s.arrival { jump if level < 10 then 3 else 2 }
  at rate 0.6 + fast { jump down 2 }
  at rate 0.2 { jump down 1 }
  on reach 50 { fast = 1 }; on reach 5 { fast = 0 }
}"""


def batch_moves(state):
    level, on, fast = state

    def moved(by):
        to = min(max(level + by, 0), 90)
        return (
            to,
            on,
            1 if level < 50 <= to or to <= 50 < level else 0 if level < 5 <= to or to <= 5 < level else fast,
        )

    yield (level, 1 - on, fast), 0.5 if on else 1
    yield from ((moved(3 if level < 10 else 2), 1.5 * on), (moved(-2), 0.6 + fast), (moved(-1), 0.2))


@pytest.mark.parametrize(
    ("query", "function"),
    [
        ("mean(level^2)", lambda s: s[0] ** 2),
        ("prob(level == 37 and fast == 1)", lambda s: s[0] == 37 and s[2]),
        ("prob(20.5 < level <= 61)", lambda s: 20.5 < s[0] <= 61),
        ("mean(mod(level, 3))", lambda s: s[0] % 3),
        ("throughput", lambda s: 1.5 * s[1] * min(3 if s[0] < 10 else 2, 90 - s[0])),
        ("frequency(full)", lambda s: 1.5 * s[1] * (88 <= s[0] < 90)),
    ],
)
def test_batches_and_hysteresis_against_the_explicit_chain(query, function):
    assert ask(BATCHES, query) == close(Chain((0, 0, 0), batch_moves).mean(function), 1e-9)


def test_a_batch_that_ends_on_the_edge_of_a_long_stretch():
    """A period starts at 2, and passes 2 unless two services come before the next batch."""
    text = "discrete queue Q { capacity 70; at rate 1 { jump 2 }; at rate 3 { jump down 1 } }"
    assert ask(text, "prob(busy.peak == 2)") == close(9 / 16)


def test_a_level_that_a_long_stretch_only_seems_to_reach():
    text = "discrete queue Q { capacity 100; at rate 1 when level < 2 { jump 2 } }"
    assert ask(text, "mean(level)") == close(2)


def test_batches_in_a_long_stretch_in_closed_form():
    """M^[3]/M/1: the mean length is ρ (b + 1) / (2 (1 - ρ))."""
    assert ask(
        "discrete queue Q { at rate 0.25 { jump 3 }; at rate 1 { jump down 1 } }", "mean(level)"
    ) == close(6)


@pytest.mark.parametrize("capacity", [0, 1, 1000, 10**6, 10**12])
def test_load_one_is_uniform(capacity):
    text = f"queue Q = MMcK(1, 1, K = {capacity})"
    assert ask(text, "loss_ratio") == close(1 / (capacity + 1), 1e-12)
    assert ask(text, "variance(level)") == close(capacity * (capacity + 2) / 12, 1e-12)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("prob(level == 700)", 2.0**-701),
        ("prob(level >= 700)", 2.0**-700),
        ("quantile(level, 0.75)", 1),
        ("quantile(level, 0.999)", 9),
        ("quantile(level / 4, 0.999)", 2.25),
        ("mean(0.5^level)", 2 / 3),
        ("prob(mod(level, 2) == 0)", 2 / 3),
        ("variance(level)", 2),
        ("frequency(reach 40)", 3 * 2.0**-41),
    ],
)
def test_the_geometric_law_of_mm1(query, expected):
    assert ask("queue Q = MMcK(1, 2)", query) == close(expected)


def test_erlangs_loss_formula():
    blocked = 1
    for servers in range(1, 201):
        blocked = 180 * blocked / (servers + 180 * blocked)
    assert ask("queue Q = MMcK(180, 1, c = 200, K = 200)", "loss_ratio") == close(blocked)


def test_the_phase_type_server_against_pollaczek_khinchine():
    assert ask("queue Q = MapPh1K(Poisson(0.8), Fit(1, 3))", "mean(level)") == close(0.8 + 0.64 * 4 / 0.4)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("at rate 1 { jump 1.5 }", "whole number"),
        ("at rate 1 { jump Exp(1) }", "not by a distribution"),
        ("inflow 1", "no flows"),
        ("capacity 2.5", "whole number"),
        ("at rate 1 + 2 * level { jump 1 }; at rate level { jump down 1 }", "unstable"),
        ("at rate 1 { jump 2 }; at rate 2 { jump down 1 }", "unstable"),
        ("at rate 1 { jump 1 }; on reach 2 { jump down 2 }; on empty { jump 2 }", "for ever in zero time"),
    ],
)
def test_refusals(body, words):
    assert words in refusal(f"discrete queue Q {{ {body} }}", "mean(level)")
