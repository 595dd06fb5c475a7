"""`service`, `servers` and `patience`, and the customers of discrete queues."""

import math
import os

import numpy as np
import pytest
from helpers import ask, close, mfqc, program, refusal, row
from reference.tagged_customer import Counters
from scipy.integrate import quad

MM1 = "discrete queue Q { service Exp(1); at rate 0.5 { jump 1 } }"
SERVERS = [
    ("2", lambda mode, boost, level: 2),
    ("1 + 2 * s.b", lambda mode, boost, level: 1 + 2 * mode),
    ("2 * s.a", lambda mode, boost, level: 2 - 2 * mode),
    ("1 + boost", lambda mode, boost, level: 1 + boost),
    ("if level > 3 then 3 else 1", lambda mode, boost, level: 3 if level > 3 else 1),
    ("ceil(level / 3) + s.b", lambda mode, boost, level: math.ceil(level / 3) + mode),
]


@pytest.mark.parametrize("seed", range(int(os.environ.get("MFQ_EXAMPLES", "6"))))
def test_random_queues_agree_with_an_explicit_chain(seed):
    random = np.random.default_rng(seed)
    phases, capacity, high = (int(random.integers(*ends)) for ends in ((1, 4), (4, 7), (3, 5)))
    alpha = random.random(phases) * (random.random(phases) < 0.7) + 0.1 * np.eye(phases)[-1]
    alpha /= alpha.sum()
    A = random.random((phases, phases)) * (random.random((phases, phases)) < 0.5) * (1 - np.eye(phases))
    A -= np.diag(A.sum(axis=1) + random.uniform(0.3, 2, phases))
    rates, sizes = random.uniform(0.2, 1.5, 4).tolist(), random.integers(1, 4, 2).tolist()
    impatience = float(random.choice([0, 0.7]))
    text, servers = SERVERS[seed % len(SERVERS)]
    model = f"""
        source S {{
          state a
          state b
          a -> a at {rates[0]} emit x
          b -> a at {rates[1]} emit y
          a -> b at {rates[2]}
        }}
        discrete queue Q {{
          source s = S
          var boost in 0..1
          capacity {capacity}
          service PH({alpha.tolist()}, {A.tolist()})
          servers {text}
          patience {f"Exp({impatience})" if impatience else "inf"}
          on s.x {{ jump {sizes[0]} }}
          on s.y {{ jump {sizes[1]} }}
          at rate {rates[3]} when s.b == 1 {{ jump 1 }}
          on reach {high} {{ boost = 1 }}
          on reach 1 {{ boost = 0 }}
        }}"""
    arrivals = [
        (0, 0, rates[0], sizes[0]),
        (1, 0, rates[1], sizes[1]),
        (0, 1, rates[2], 0),
        (1, 1, rates[3], 1),
    ]
    reference = Counters(capacity, arrivals, alpha, A, servers, impatience, high)
    clause, seen = [("", range(4)), (" seen by s.y", [1])][random.integers(2)]
    of_state, of_customers = reference.answers(0.8, seen)
    wanted = of_state | {query + clause: value for query, value in of_customers.items()}
    rows = program(model + "".join(f"\nquery q{n} = {query}" for n, query in enumerate(wanted))).run().rows
    assert dict(zip(wanted, (each.value for each in rows), strict=True)) == pytest.approx(wanted, 1e-8, 1e-13)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("prob(wait > 400)", 0.5 * math.exp(-200)),
        ("prob(sojourn < 1e-9)", -math.expm1(-0.5e-9)),
        ("prob(wait == 0)", 0.5),
        ("prob(not served)", 0.0),
        ("quantile(wait, 0.3)", 0.0),
        ("quantile(sojourn, 0.99)", 2 * math.log(100)),
        ("mean(sojourn given wait > 0)", 3.0),
        ("mean(sojourn - wait)", 1.0),
        ("mean(wait given wait > 100)", 102.0),
        ("mean(exp(-sojourn))", 1 / 3),
        ("prob(sojourn < Exp(2))", 0.2),
        ("prob(Exp(2) < sojourn)", 0.8),
        ("prob(wait < Exp(2) given served)", 0.6),
        ("prob(wait < 1e9)", 1.0),
    ],
)
def test_mm1_has_exponential_times(query, expected):
    assert ask(MM1, query) == close(expected, 1e-9)


def test_a_hundred_servers_with_two_phases_obey_littles_law():
    text = (
        "discrete queue Q { servers 100; service HyperExp([0.3, 0.7], [0.5, 1.75]); at rate 90 { jump 1 } }"
    )
    rows = program(f"{text}\nquery a = mean(level)\nquery b = 90 * (mean(wait) + 1)").run().rows
    assert rows[0].value == close(rows[1].value, 1e-9)


def test_patience_holds_a_heavy_overload():
    """Service and patience have one rate, so the level is that of M/M/inf."""
    text = "discrete queue Q { servers 2; service Exp(1); patience Exp(1); at rate 200 { jump 1 } }"
    assert ask(text, "variance(level)") == close(200, 1e-9)
    assert ask(text, "prob(served)") == close(0.01, 1e-9)


def test_endless_servers_hold_a_poisson_count():
    text = "discrete queue Q { servers inf; service Exp(1); at rate 3 { jump 1 } }"
    assert ask(text, "prob(level == 2)") == close(4.5 * math.exp(-3), 1e-9)
    assert ask(text, "prob(sojourn > 2)") == close(math.exp(-2), 1e-9)


def test_an_overloaded_queue_is_followed_to_its_capacity():
    """Nearly always full, the number of free places is geometric."""
    text = "discrete queue Q { capacity 3000; service Exp(1); at rate 2 { jump 1 } }"
    assert ask(text, "mean(sojourn)") == close(2999, 1e-9)


@pytest.mark.parametrize(("law", "square"), [("1", 1.0), ("0.5 + Exp(2)", 1.25)])
def test_general_services_cover_the_formula_of_pollaczek_and_khinchine(law, square):
    text = f"discrete queue Q {{ service {law}; at rate 0.5 {{ jump 1 }} }}"
    for query, expected in [("mean(wait)", square / 2), ("mean(level)", 0.5 + square / 4)]:
        found = row(text, query)
        assert abs(found.value - expected) <= found.error <= 1e-4


def test_a_constant_service_covers_erlangs_formula():
    text = "discrete queue Q { service 1; at rate 0.5 { jump 1 } }\nquery q = prob(wait <= 0.5)"
    (found,) = program(text).run(precision=1e-3).rows
    assert abs(found.value - 0.5 * math.exp(0.25)) <= found.error <= 1e-3


def test_a_clock_weights_each_customer_by_the_rate_of_arrival():
    """With one place and one server that works from the time 1 to 2, all is known from the chance to be empty."""
    text = """discrete queue Q {
      source day = Clock(2)
      capacity 1
      service Exp(3)
      servers if day.time < 1 then 0 else 1
      at rate 2 when day.time < 1 { jump 1 }
    }"""
    # Whoever is admitted at the time t waits for 1 - t. A service that is under way at 0 goes on.
    busy = 0.0
    for _ in range(50):
        busy = (1 - _empty(1, busy)) * math.exp(-3)
    expected = quad(lambda t: (1 - t) * _empty(t, busy), 0, 1)[0] / quad(_empty, 0, 1, (busy,))[0]
    found = row(text, "mean(wait)")
    assert abs(found.value - expected) <= found.error <= 1e-5


def _empty(t, busy):
    return (1 - busy) * math.exp(-2 * t) + 3 * busy * (math.exp(-2 * t) - math.exp(-3 * t))


def test_without_service_a_jump_down_takes_the_oldest():
    """M/M/1 with departures in pairs has a geometric level, of the ratio r with r + r² = λ / μ."""
    text = "discrete queue Q { at rate 0.75 { jump 1 }; at rate 1 { jump down 2 } }"
    assert ask(text, "prob(sojourn > 3)") == close(math.exp(-3 * (1 - 0.5**2)), 1e-9)


@pytest.mark.filterwarnings("ignore:.*never runs")
@pytest.mark.parametrize(
    ("body", "query", "words"),
    [
        ("service Exp(1); patience 2", "mean(level)", "exponential `patience`"),
        ("service Exp(0.1)", "mean(wait)", "unstable"),
        ("service Erlang(2, 1); servers inf", "mean(level)", "a bound on their number"),
        ("service Erlang(30, 1); servers 30", "mean(level)", "fewer phases"),
        ("service 1; servers 100", "mean(wait)", "too many phases"),
        ("service Pareto(1.5, mean = 1)", "mean(wait)", "may be infinite"),
        ("service 1", "prob(sojourn == 1)", "exactly this value"),
        ("service Exp(1); capacity 5; servers level / 2", "mean(wait)", "whole number"),
        ("service Exp(1)", "prob(sojourn > 2 * wait)", "separately"),
        ("service Exp(1)", "prob(wait < Exp(1) and served)", "the whole of a `prob`"),
        ("service Exp(1); capacity 0", "mean(wait)", "no customer is admitted"),
        ("at rate min(level, 2) { jump down 1 }", "mean(sojourn)", "depend on its level"),
    ],
)
def test_refusals(body, query, words):
    assert words in refusal(f"discrete queue Q {{ {body}; at rate 0.5 {{ jump 1 }} }}", query)


@pytest.mark.parametrize("command", ["check", "explain", "compile"])
def test_the_other_commands_take_a_service(command, tmp_path):
    path = tmp_path / "office.mfq"
    queue = "discrete queue Q { servers 2; service Erlang(2, 4); at rate 1 { jump 1 } }"
    path.write_text(f"{queue}\nquery w = mean(wait)\n")
    finished = mfqc(command, path, *(["-o", tmp_path / "office.npz"] if command == "compile" else []))
    assert (finished.status, "error" in finished.err) == (0, False)
    assert ("tagged customer" in finished.out) == (command == "explain")
