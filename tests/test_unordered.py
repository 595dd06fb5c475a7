"""Unordered colors, against closed forms, the ordered and uncolored solvers, and the simulator."""

import math
import os

import numpy as np
import pytest
from helpers import ask, close, mfqc, program, refusal, row, warnings_of

import mfqlang

EXAMPLES = int(os.environ.get("MFQ_EXAMPLES", 6))
# An M/M/1 workload, whose jobs are red with the chance 1/4.
PLAIN = """param load = 0.8
queue Q {
  unordered colors { red, blue }
  outflow 1
  at rate load / 4 { jump Exp(1) color red }
  at rate 3 * load / 4 { jump Exp(1) color blue }
}"""
# A job of either color brings only jobs of the other, so each color alone has no load at all.
BREEDING = """param a = 0.5
param b = 0.5
queue Q {
  unordered colors 2
  outflow 1
  at rate if top == 1 then a else 0 { jump Exp(1) color 2 }
  at rate if top == 1 then 0 else b { jump Exp(1) color 1 }
}"""
OF_THE_LEVEL = [
    "mean(level)",
    "prob(level == 0)",
    "prob(level > 150)",
    "density(level, 2)",
    "quantile(level, 0.99)",
    "mean(level given s.rate > 1)",
    "throughput",
    "frequency(empty)",
    "mean(s.rate + level) seen by empty",
]
OF_THE_COLORS = [
    "prob(top == 2)",
    "mean(amount(1))",
    "mean(s.rate * amount(2) + 1 given top == 3)",
    "prob(top == 3 and level > 0.5)",
]


def random_body(seed, is_ordered=False, colors_matter=True):
    """A stable queue with flows, rests, jumps both ways and `on empty`. With three colors, or their like."""
    random = np.random.default_rng(seed)

    def numbers(low, high, count):
        return random.uniform(low, high, count).round(3).tolist()

    def by_top(low, high):
        values = numbers(low, high, 4)
        return f"{values}[top + 1]" if colors_matter else values[0]

    def color():
        chosen = f"{random.integers(1, 4, 4).tolist()}[top + 1]"
        return f"max(top, {chosen})" if is_ordered else chosen

    moves = random.uniform(0.2, 1, (3, 3)).round(2)
    moves -= np.diag(moves.sum(axis=1))
    flow = random.integers(1, 4)
    return f"""
  source s = Markov({moves.round(2).tolist()}, [0, 0.5, 2])
  inflow s.rate color {f"max(top, {flow})" if is_ordered else flow}
  outflow if s.rate == 0.5 then 0.5 else if s.rate == 0 then {by_top(7, 9)} else 1
  at rate {by_top(0.1, 0.5)} {{ jump Erlang(2, mean = 0.6) color {color()} }}
  at rate s.rate * {by_top(0.1, 0.3)} {{ jump Exp(2) color 3 }}
  at rate {by_top(0, 0.3)} {{ jump down Exp(1) }}
  {"on empty when s.rate == 0 { jump Fit(mean = 0.1, scv = 2) color 2 }" * (seed % 2)}
"""


def answers(text, queries):
    lines = "".join(f"\nquery q{k} = {query}" for k, query in enumerate(queries))
    return [found.value for found in program(text + lines).run().rows]


@pytest.mark.parametrize("load", [1e-6, 0.8, 0.9999])
def test_colors_that_change_nothing_leave_the_mm1_workload(load):
    """P(level > x) = ρ exp(-(1 - ρ) x). Each unit of fluid is red with the chance 1/4, whatever the level."""
    far = 400 / (1 - load)
    assert ask(PLAIN, f"prob(level > {far})", load=load) == close(load * math.exp(-400), 1e-8)
    assert ask(PLAIN, "prob(top == red)", load=load) == close(load / 4)
    assert ask(PLAIN, "mean(amount(red))", load=load) == close(load / (1 - load) / 4, 1e-10)
    beyond = (3 + 1 / (1 - load)) * 3 / 4
    assert ask(PLAIN, "mean(amount(blue) given level > 3)", load=load) == close(beyond, 1e-10)


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.5), (50, 0.0199), (1e-9, 1e6)])
def test_only_the_whole_queue_need_be_stable(a, b):
    """By branching, a busy period serves 1 / (1 - a b) units of color 1, and a times as many of color 2."""
    first = 1 / (1 - a * b)
    cycle = 1 / b + first * (1 + a)
    assert ask(BREEDING, "prob(top == 2)", a=a, b=b) == close(a * first / cycle)
    assert ask(BREEDING, "frequency(empty)", a=a, b=b) == close(1 / cycle)


@pytest.mark.parametrize("b", [0.5, 0.5 + 1e-9, 0.50001, 0.6, 1e4])
def test_colors_that_breed_each_other_are_refused_as_unstable(b, tmp_path):
    path = tmp_path / "q.mfq"
    path.write_text(f"{BREEDING}\nquery q = mean(level)")
    for command in ("run", "check", "explain"):
        finished = mfqc(command, path, "-D", "a=2", "-D", f"b={b}")
        assert "`Q` is unstable" in finished.out + finished.err
        assert (finished.status != 0) == (command != "explain")


def test_a_queue_near_instability_gets_a_warning():
    text = BREEDING.replace("a = 0.5", "a = 2 - 1e-9") + "\nquery q = mean(level)"
    assert any("close to instability" in message for message in warnings_of(text))


@pytest.mark.parametrize(
    ("body", "query", "words"),
    [
        ("at rate 1 { jump Exp(1) color if top == 1 then 2 else 1 }", "mean(top)", "is unstable"),
        ("at rate 1 when top == 0 { jump Exp(1) }", "mean(top)", "can stop for ever"),
        ("outflow 1; at rate 0.1 { jump Exp(1) color top + 1 }", "mean(top)", "there is no color 3"),
        ("outflow 1; inflow 2 color if top == 1 then 2 else 1", "mean(top)", "keeps changing itself"),
        ("outflow 1; at rate 0.1 { jump Exp(1) }", "prob(amount(1) > 1)", "only in a mean"),
        ("outflow 1; at rate 0.1 { jump Exp(1) }", "mean(amount(1) * amount(2))", "only in a mean"),
        ("outflow 1; at rate 0.1 { jump Exp(1) }", "mean(level given amount(1) > 0)", "only in a mean"),
        ("outflow 1; at rate 0.1 { jump Exp(1) }", "mean(busy.duration)", "simulate"),
        ("colors 2", "mean(level)", "colors"),
    ],
)
def test_refusals(body, query, words):
    assert words in refusal(f"queue Q {{ unordered colors 2; {body} }}", query)


def test_unordered_is_still_a_name():
    text = "param unordered = 2\nqueue Q { unordered colors unordered; outflow unordered; at rate 1 { jump Exp(1) } }"
    assert ask(text, "prob(top == 1) + mean(amount(2))") == close(0.5)


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_colors_used_in_order_agree_with_the_ordered_solver(seed):
    body, queries = random_body(seed, is_ordered=True), OF_THE_LEVEL + OF_THE_COLORS
    expected = answers(f"queue Q {{ colors 3 {body} }}", queries)
    assert answers(f"queue Q {{ unordered colors 3 {body} }}", queries) == close(expected, 1e-10)


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_colors_that_do_not_affect_the_motion_agree_with_the_uncolored_solver(seed):
    body = random_body(seed, colors_matter=False)
    lines = (
        line.partition(" color ")[0] + " }" * (" color " in line and "{" in line) for line in body.split("\n")
    )
    expected = answers("queue Q {" + "\n".join(lines) + "}", [*OF_THE_LEVEL, "mean(level)"])
    queries = [*OF_THE_LEVEL, "mean(amount(1) + amount(2) + amount(3))"]
    assert answers(f"queue Q {{ unordered colors 3 {body} }}", queries) == close(expected, 1e-10)


def test_rare_states_keep_their_digits():
    """All 20 sources are on with a chance near 1e-40. The uncolored solver is the reference."""
    body = (
        "source s = 20 * OnOff(0.01, 1, 1); outflow 1.5; at rate 0.3 {{ jump Exp(1) {} }}; inflow s.rate {}"
    )
    queries = ["prob(s.on == 20 and level > 1)", "prob(s.on == 1 and level > 300)"]
    colored = body.format("color if top == 1 then 2 else 1", "color 2")
    expected = answers(f"queue Q {{ {body.format('', '')} }}", queries)
    assert answers(f"queue Q {{ unordered colors 2; {colored} }}", queries) == close(expected, 1e-10)


@pytest.mark.parametrize("size", [1e6, 1e30])
def test_rare_long_jumps_do_not_stall_newtons_method(size):
    """Pollaczek and Khinchine's mean workload."""
    jumps = (
        f"at rate 0.3 {{ jump Exp(1) color 1 }}; at rate {0.3 / size} {{ jump Exp(mean = {size}) color 2 }}"
    )
    assert ask(f"queue Q {{ unordered colors 2; outflow 1; {jumps} }}", "mean(level)") == close(
        0.75 * (1 + size)
    )


def test_jumps_of_a_general_law_are_refined():
    """M/D/1, by Pollaczek and Khinchine, with half of the work in each color."""
    jumps = "at rate 0.25 { jump 1 color 1 }; at rate 0.25 { jump 1 color 2 }"
    found = row(f"queue Q {{ unordered colors 2; outflow 1; {jumps} }}", "mean(amount(1))")
    assert abs(found.value - 0.25) <= found.error < 1e-5


@pytest.mark.parametrize("seed", range(max(EXAMPLES // 3, 1)))
def test_random_models_agree_with_the_simulator(seed):
    text, queries = (
        f"queue Q {{ unordered colors 3 {random_body(seed)} }}",
        [*OF_THE_COLORS, "frequency(empty)"],
    )
    lines = "".join(f"\nquery q{k} = {query}" for k, query in enumerate(queries))
    estimates = program(text + lines).simulate(seed=seed, events=400_000).rows
    for estimate, exact in zip(estimates, answers(text, queries), strict=True):
        assert abs(estimate.value - exact) <= 2.5 * estimate.error <= 0.25 * exact


def test_the_simulated_stack_grows_to_any_depth():
    """Each job opens a layer, so these rare levels lie under about a hundred of them. The workload is that of M/M/1."""
    text = "queue Q { unordered colors 2; outflow 1; at rate 0.9 { jump Exp(1) color if top == 1 then 2 else 1 } }"
    (found,) = program(f"{text}\nquery q = prob(level > 100)").simulate(seed=1, events=10_000_000).rows
    assert abs(found.value - 0.9 * math.exp(-10)) <= 2.5 * found.error < found.value


def test_a_simulated_stack_that_never_stops_growing_is_refused():
    text = "queue Q { unordered colors 2; at rate 1 { jump Exp(1) color if top == 1 then 2 else 1 } }"
    with pytest.raises(mfqlang.ModelError, match="layers, so the queue may be unstable"):
        program(f"{text}\nquery q = mean(top)").simulate(seed=1, events=3_000_000)


def test_a_trace_adds_up_each_colors_layers(tmp_path):
    (tmp_path / "q.mfq").write_text(PLAIN)
    assert mfqc("simulate", tmp_path / "q.mfq", "--seed", 1, "--trace", tmp_path / "path.csv").status == 0
    path = np.genfromtxt(tmp_path / "path.csv", delimiter=",", names=True)
    red, blue = (path[name] for name in path.dtype.names if "red" in name or "blue" in name)
    assert red + blue == pytest.approx(path["level"])
    assert ((np.diff(red) > 0) & (blue[1:] > 0)).any() and ((np.diff(blue) > 0) & (red[1:] > 0)).any()


def test_a_simulated_flow_takes_the_color_just_above_a_threshold():
    """The level rises at the rate 1 from 0, and color 2 begins at 2."""
    for kind in ("colors", "unordered colors"):
        text = f"queue Q {{ {kind} 2; inflow 1 color if level > 2 then 2 else 1 }}"
        (found,) = program(f"{text}\nquery q = mean(amount(2)) at time 5").simulate(seed=1, events=1000).rows
        assert found.value == pytest.approx(3)
