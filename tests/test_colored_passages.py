"""`time_to` in colored queues."""

import math
import os

import numpy as np
import pytest
from helpers import ask, close, program, refusal, row, warnings_of

SEEDS = range(int(os.environ.get("MFQ_EXAMPLES", "4")))

# An M/M/1 queue whose colors count its customers.
COUNTED = """
queue Q {
  colors 30
  outflow 2
  at rate 1 when top < 30 { jump Exp(1) color top + 1 }
}
"""


def twins(seed):
    """A random model whose colors don't affect its motion, and the same model without them."""
    random = np.random.default_rng(seed)
    on, off, rise, fall, jobs, cut = random.uniform(0.5, 1.5, 6).round(2)
    is_unordered, has_capacity = seed % 2, seed // 2 % 2
    text = f"""
    queue Q {{
      source s = OnOff(mean_on = {on}, mean_off = {off}, peak = 1)
      source jobs = Poisson({jobs} / 2)
      COLORS
      {"capacity 3" * has_capacity}
      inflow {rise + 2 * fall} * s.rate FLOW
      outflow if level > {cut} then {2 * fall} else {fall if seed % 3 else 0}
      on jobs.arrival {{ jump Erlang(2, mean = 0.7) JUMP }}
    }}
    """
    colors = (
        ("unordered colors 2", "1", "2") if is_unordered else ("colors 3", "max(top, 1)", "min(top + 1, 3)")
    )
    colored = text.replace("COLORS", colors[0]).replace("FLOW", f"color {colors[1]}")
    plain = text.replace("COLORS", "").replace("FLOW", "").replace("JUMP", "")
    return colored.replace("JUMP", f"color {colors[2]}"), plain


@pytest.mark.parametrize("seed", SEEDS)
def test_idle_colors_agree_with_the_uncolored_solver_within_the_error(seed):
    queries = [
        "mean(time_to(3))",
        "variance(time_to(2))",
        "mean(time_to(level > 2.5)^3)",
        "prob(time_to(level >= 2) < Erlang(2, mean = 4))",
    ]
    # A fixed time takes seconds, so only some models get one.
    queries += {1: ["prob(time_to(1) <= 9)"], 4: ["density(time_to(2), 9)"]}.get(seed % 5, [])
    asked = "".join(f"query q{k} = {query}\n" for k, query in enumerate(queries))
    colored, plain = (program(text + asked).run().rows for text in twins(seed))
    for found, truth in zip(colored, plain, strict=True):
        error = (found.error or 0) + (truth.error or 0) + 1e-10 * truth.value
        assert abs(found.value - truth.value) <= error < 1e-3 * truth.value


def test_a_rare_passage_keeps_its_digits():
    """The uncolored solver is the reference."""
    text = COUNTED.replace("30", "3").replace(" when top < 3", "").replace("top + 1", "min(top + 1, 3)")
    plain = text.replace("colors 3", "").replace("color min(top + 1, 3)", "")
    for query in ("mean(time_to(60))", "variance(time_to(60))", "prob(time_to(60) < Exp(1))"):
        assert ask(text, query) == close(ask(plain, query), 1e-8)


def test_a_quantile_agrees_with_the_uncolored_solver():
    text = COUNTED.replace("30", "2").replace(" when top < 2", "").replace("top + 1", "min(top + 1, 2)")
    plain = text.replace("colors 2", "").replace("color min(top + 1, 2)", "")
    query = "quantile(time_to(2), 0.9)"
    assert ask(text, query) == close(ask(plain, query), 1e-7)


@pytest.mark.parametrize("goal", ["top >= 30", "top == 30"])
def test_the_time_to_a_color_is_that_of_a_birth_and_death_chain(goal):
    """From k to k + 1 customers takes 2^(k + 1) - 1 on average."""
    assert ask(COUNTED, f"mean(time_to({goal}))") == close(2**31 - 32, 1e-9)


def test_the_law_of_the_time_to_a_color():
    """The chain on 0 and 1 customers has the generator [[-1, 1], [2, -3]]."""
    from scipy.linalg import expm

    generator = np.array([[-1.0, 1], [2, -3]])
    assert ask(COUNTED, "prob(time_to(top == 2) > 3)") == close(expm(3 * generator)[0].sum(), 1e-8)
    assert ask(COUNTED, "mean(time_to(top == 2)^2)") == close(
        2 * np.linalg.inv(generator @ generator)[0].sum(), 1e-9
    )


def test_a_passage_that_may_never_end():
    """Only the first job comes, and it is longer than 2 with the chance exp(-2)."""
    text = """
    queue Q {
      var done in 0..1
      colors 2
      outflow top
      at rate 1 when done == 0 { done = 1; jump Exp(1) color 2 }
    }
    """
    assert ask(text, "prob(time_to(2) < inf)") == close(math.exp(-2), 1e-9)
    assert ask(text, "mean(time_to(2))") == math.inf
    assert ask(text, "mean(time_to(2) given time_to(2) < inf)") == close(1, 1e-9)
    assert ask(text, "prob(time_to(top == 1) < 5)") == 0


def test_a_goal_at_the_start():
    assert "the time is 0" in warnings_of(COUNTED + "query q = mean(time_to(0))")[0]
    with pytest.warns(Warning, match="the time is 0"):
        assert ask(COUNTED, "prob(time_to(top < 2) == 0)") == 1


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("change", ["", "at rate 1 { jump down Exp(2) }"])
def test_the_first_loss_agrees_with_the_uncolored_solver(seed, change):
    colored, plain = (text.replace("capacity 3", f"capacity 3; {change}") for text in twins(seed))
    for query in ("mean(time_to(level > 3))", "mean(time_to(level >= 3))"):
        assert ask(colored, query) == close(ask(plain, query), 1e-9)


@pytest.mark.parametrize("handler", ["on reach 3 { jump down Exp(1) }", "on empty { jump Exp(2) }"])
def test_a_handler_that_jumps(handler):
    """The uncolored solver is the reference."""
    colored, plain = (text.replace("capacity 3", f"capacity 3; {handler}") for text in twins(2))
    assert ask(colored, "mean(time_to(3))") == close(ask(plain, "mean(time_to(3))"), 1e-9)
    assert "a handler on the level jumps" in refusal(colored, "mean(time_to(level >= 3))")


def test_stiff_rates_agree_with_the_uncolored_solver():
    colored, plain = (
        text.replace("on = ", "on = 1e-5 * ").replace("off = ", "off = 1e-5 * ") for text in twins(1)
    )
    assert row(colored, "mean(time_to(3))").value == close(ask(plain, "mean(time_to(3))"), 1e-7)


@pytest.mark.parametrize(
    "colors, after",
    [("colors 3", "min(top + 1, 3)"), ("unordered colors 3", "(if top == 3 then 1 else top + 1)")],
)
def test_colors_that_set_the_speed_agree_with_the_simulator(colors, after):
    text = f"""
    queue Q {{
      {colors}
      capacity 4
      outflow if level > 2 then 3 / max(top, 1) else top
      at rate 1 {{ jump Erlang(2, mean = 0.8) color {after} }}
    }}
    query full = mean(time_to(4))
    query third = mean(time_to(top == 3))
    query both = prob(time_to(top == 2 and level > 1.5) < Exp(0.2))
    """
    simulated = program(text).simulate(seed=1, events=3_000_000).rows
    for exact, estimate in zip(program(text).run().rows, simulated, strict=True):
        assert abs(exact.value - estimate.value) < 2.5 * estimate.error < 0.2 * exact.value


@pytest.mark.parametrize(
    "seed, goal, cause",
    [
        (2, "level > 4", "outside the buffer"),
        (0, "level < 0", "outside the buffer"),
        (0, "top == 2 and level < 1", "can undo"),
        (0, "s.rate > 0", "no exact solution"),
    ],
)
def test_refusals(seed, goal, cause):
    assert cause in refusal(twins(seed)[0], f"mean(time_to({goal}))")
