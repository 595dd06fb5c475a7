"""Colored queues. Sections and theorems are those of Van Houdt, "Colored Markov Modulated Fluid Queues"."""

import math

import numpy as np
import pytest
from helpers import ask, close, refusal, row
from reference.markov_chain import Chain
from scipy.integrate import dblquad

from mfqlang.solve import SolveError, solve_colored

D0, D1, D2 = [[-1.2, 0.2], [0.5, -2]], [[0.3, 0.1], [0, 0.5]], [[0.6, 0], [0.4, 0.6]]
ARRIVALS = f"MMAP({D0}, [{D1}, {D2}])"


def lcfs_chain(limits, most):
    """A state is the arrival phase, and each job's stages left: type 1 is Erlang(2, 3) and type 2 is Exp(2)."""

    def moves(state):
        phase, jobs = state
        for to in range(2):
            yield (to, jobs), D0[phase][to]
            for rates, limit, work in zip((D1, D2), limits, ((3, 3), (2,)), strict=True):
                yield (to, (*jobs, work) if len(jobs) < min(limit, most) else jobs), rates[phase][to]
        if jobs:
            yield (phase, (*jobs[:-1], jobs[-1][1:]) if jobs[-1][1:] else jobs[:-1]), jobs[-1][0]

    return Chain((0, ()), moves)


def work(job):
    return sum(1 / rate for rate in job)


@pytest.mark.parametrize(
    ("queue", "limits"),
    [
        (f"Lcfs({ARRIVALS}, [Erlang(2, 3), Exp(2)], 4)", (4, 4)),
        (f"LcfsWithLimits({ARRIVALS}, [Erlang(2, 3), Exp(2)], [2, 4])", (2, 4)),
    ],
)
def test_lcfs_against_its_explicit_chain(queue, limits):
    text, chain = f"queue Q = {queue}", lcfs_chain(limits, 4)
    assert ask(text, "prob(top == c and jobs.index == 2) for c in 0..4") == close(
        [chain.mean(lambda s, c=c: s[0] == 1 and len(s[1]) == c) for c in range(5)]
    )
    assert ask(text, "mean(level)") == close(chain.mean(lambda s: sum(map(work, s[1]))))
    assert ask(text, "mean(amount(2) * top)") == close(
        chain.mean(lambda s: len(s[1]) > 1 and work(s[1][1]) * len(s[1]))
    )
    assert ask(text, "mean(amount(1) given level > 0)") == close(ask(text, "mean(amount(1)) / prob(top > 0)"))
    assert ask(text, "prob(amount(3) == 0)") == close(chain.mean(lambda s: len(s[1]) < 3))
    assert ask(text, "mean(amount(1) + amount(2) + amount(3) + amount(4))") == close(ask(text, "mean(level)"))


def test_an_infinite_limit_in_closed_form():
    """With one exponential size for both types, the number of jobs is a birth-death chain."""
    text = "queue Q = LcfsWithLimits(MMAP([[-1.5]], [[[0.5]], [[1]]]), [Exp(1), Exp(1)], [inf, 2])"
    assert ask(text, "prob(top == c) for c in 0..3") == close(np.array([1, 1.5, 2.25, 2.25]) / 7)


def test_the_cascade_against_its_explicit_chain():
    def moves(state):
        count, depth = state
        yield (min(count + 1, 3), max(depth, 1)), 0.4
        if depth:
            yield (count, depth + 1), [0.9, 0.5, 0][depth - 1]
            yield (count, depth - 1) if depth > 1 else (count - 1, int(count > 1)), [1, 2, 3][depth - 1]

    text, chain = (
        "queue Q = Cascade(Poisson(0.4), [Exp(1), Exp(2), Exp(3)], [0.9, 0.5], 3)",
        Chain((0, 0), moves),
    )
    assert ask(text, "mean(n * top)") == close(chain.mean(lambda s: s[0] * s[1]))
    assert ask(text, "frequency(empty)") == close(chain.mean(lambda s: s[1] == 1))


TRAFFIC = "source s = Markov([[-1.5, 0.5, 0.5, 0.5], [1, -2, 1, 0], [2, 0, -2, 0], [1, 0, 1, -2]], [0, 3, 4, 2]); outflow 2"


@pytest.mark.parametrize(
    "query",
    [
        "prob(level > 0.7 and s.index == 2)",
        "prob(level > 300)",
        "prob(0 < level < 1e-9)",
        "variance(level)",
        "quantile(level, 0.99)",
        "density(level, 2)",
        "mean(min(level, 1)^2)",
        "throughput",
        "frequency(empty when s.index == 1)",
    ],
)
@pytest.mark.parametrize(
    "jumps", ["", "at rate 0.1 { jump Erlang(2, 4) COLOR }; at rate 0.3 { jump down Fit(1, 3) }"]
)
def test_colors_that_change_no_rate_reduce_to_one_color(query, jumps):
    """Appendix A, with skipping, a change of color while rising, and a state of zero drift."""
    colored = f"queue Q {{ {TRAFFIC}; colors 4; inflow s.rate color max(top, s.index); {jumps.replace('COLOR', 'color 4')} }}"
    plain = f"queue Q {{ {TRAFFIC}; inflow s.rate; {jumps.replace('COLOR', '')} }}"
    assert ask(colored, query) == close(ask(plain, query), 1e-10)


@pytest.mark.parametrize("load", [0.999, 1, 1.5])
def test_ten_thousand_colors_are_a_birth_death_chain(load):
    text = f"queue Q {{ colors 10000; outflow 1; at rate {load} when top < 10000 {{ jump Exp(1) color top + 1 }} }}"
    weights = np.exp(np.arange(-10000, 1) * math.log(load))
    assert ask(text, "mean(top)") == close(weights @ np.arange(10001) / weights.sum(), 1e-10)


def test_the_level_of_a_tall_overloaded_stack_is_a_mixture_of_erlangs():
    from scipy.special import gammaincc

    text = "queue Q { colors 2000; outflow 1; at rate 2 when top < 2000 { jump Exp(1) color top + 1 } }"
    expected = sum(0.5 ** (k + 1) * gammaincc(2000 - k, 2100) for k in range(100))
    assert ask(text, "prob(level > 2100)") == close(expected, 1e-9)


def test_joint_amounts_are_the_product_form_of_theorem_1():
    """In the M/M/1/3 stack at load 1/2, the jobs that are present have independent Exp(1) work left."""
    text = """queue Q { colors 3; source jobs = Poisson(0.5); outflow 1
      on jobs.arrival when top < 3 { jump Exp(1) color top + 1 } }"""
    assert ask(text, "prob(amount(1) > 1 and amount(2) > 2)") == close(3 / 15 * math.exp(-3))
    assert ask(text, "prob(amount(3) == 0 and amount(2) < 1 and top > 0) seen by jobs.arrival") == close(
        (4 + 2 * (1 - math.exp(-1))) / 15
    )
    assert ask(text, "mean(amount(2)^2 given amount(1) > top and amount(3) > 1)") == close(2)
    assert ask(text, "density(amount(3) given amount(1) > 2, 1)") == close(math.exp(-1) / 7)
    assert ask(text, "frequency(empty when amount(1) == 0 and amount(2) == 0)") == close(4 / 15)
    chain = Chain(0, lambda n: [(n + 1, 0.5)] * (n < 3) + [(n - 1, 1)] * (n > 0))
    later = row(text, "prob(amount(1) > 1 and 1 < amount(2) < 2) at time 3")
    assert later.value == pytest.approx(
        chain.mean(lambda n: n >= 2, 3) * (math.exp(-2) - math.exp(-3)), abs=later.error
    )
    assert "simulate" in refusal(text, "mean(amount(1) * amount(2))")
    assert "simulate" in refusal(text, "mean(amount(1) given level > 1)")


def test_joint_amounts_with_a_skipped_color_against_the_explicit_chain():
    text = """queue Q { colors 4; outflow 1; at rate 0.4 when top < 3 { jump Exp(1) color top + 1 }
      at rate 0.3 when top < 2 { jump Exp(1) color 3 } }"""

    def moves(stack):
        top = stack[-1] if stack else 0
        return (
            [((*stack, top + 1), 0.4)] * (top < 3)
            + [((*stack, 3), 0.3)] * (top < 2)
            + [(stack[:-1], 1)] * (top > 0)
        )

    asked = "prob(amount(1) > 0 and amount(2) == 0 and amount(3) > 1 and amount(4) == 0)"
    assert ask(text, asked) == close(Chain((), moves).mean(lambda stack: stack == (1, 3)) / math.e)


def test_a_flow_that_would_fall_in_its_new_color_stays():
    text = "queue Q { source s = OnOff(1, 1, 2); colors 2; inflow s.rate color 2; outflow if top == 2 then 3 else 1 }"
    assert ask(text, "prob(top == 0)") == 1


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (
            "colors { low, high }; outflow if top == high then 1 else 9; at rate 2 { jump Exp(1) color high }",
            "unstable in color high",
        ),
        ("colors 2; inflow 2; outflow 1", "unstable in color 1"),
        ("colors 2; outflow top - 1; at rate 1 when top == 0 { jump Exp(1) }", "stop for ever"),
        ("colors 2; outflow 1; at rate 0.1 { jump Exp(1) color top + 1 }", "color 3 is not allowed"),
        ("colors 3; source s = OnOff(1, 9, 2); inflow s.rate color top + 1; outflow 1", "keeps raising"),
        ("colors 2; variance 1", "colors with variance"),
    ],
)
def test_refusals(body, words):
    assert words in refusal(f"queue Q {{ {body} }}", "mean(level)")


def two_jobs():
    """The M/M/1/2 queue with rates 1 and 2, whose phases are serving and jumping."""
    generators = [[[-1, 0], [0, 0]], [[-1, 0], [2, -2]], [[0, 0], [2, -2]]]
    return generators, [[-1, 1], [-1, 1]], {(0, 1): [[0, 1], [0, 0]], (1, 2): [[0, 1], [0, 0]]}


def test_theorem_1_from_raw_blocks_in_closed_form():
    solution = solve_colored(*two_jobs(), clock=[1, 0])
    assert solution.top[:, 0] == close([4 / 7, 2 / 7, 1 / 7])
    assert solution.density([0.5, 0.25])[0] == close(4 / 7 * math.exp(-1.5))
    assert solution.density([0, 0.25])[0] == 0
    assert dblquad(lambda x, y: solution.density([x, y])[0], 0, 1, 0, 1)[0] == close(
        (1 - math.exp(-2)) ** 2 / 7, 1e-9
    )
    assert solution.tail(1) == close(5 / 7 * math.exp(-2))
    assert solution.psi(1)[1, 0] == 1


def test_raw_blocks_are_checked():
    generators, drifts, lifts = two_jobs()
    with pytest.raises(ValueError, match="sum to zero"):
        solve_colored(generators, drifts, {(0, 1): lifts[0, 1]})
    with pytest.raises(SolveError, match="color 2"):
        solve_colored([*generators[:2], [[-3, 3], [2, -2]]], drifts, lifts)
