"""`wait` and `sojourn` in fluid queues, against closed forms and the explicit chain of a tagged job."""

import math

import numpy as np
import pytest
from helpers import ask, close, mfqc, refusal, row
from scipy.integrate import quad
from scipy.linalg import expm

MM1 = "queue Q { outflow 2; at rate 1.2 { jump Exp(1) } }"
# Two outflows that differ by less than any tolerance here send a closed form through the transform.
NEARLY_STEADY = """
source Flip { state a { rate = 1 }; state b { rate = 1 + 1e-12 * 3 }; a -> b at 1; b -> a at 1 }
"""


def covers(found, truth, wanted=1e-5):
    assert abs(found.value - truth) <= (found.error or 0) + 1e-11 * abs(truth)
    assert (found.error or 0) <= wanted * abs(truth)


def both_ways(body):
    return [
        f"queue Q {{ outflow 1\n{body} }}",
        f"{NEARLY_STEADY}queue Q {{ source s = Flip; outflow s.rate\n{body} }}",
    ]


@pytest.mark.parametrize(
    ("query", "truth"),
    [
        ("mean(wait)", 0.6 / 0.8),
        ("variance(sojourn)", 1 / 0.8**2),
        ("prob(wait == 0)", 0.4),
        ("prob(sojourn > 200)", math.exp(-160)),
        ("quantile(sojourn, 0.99)", math.log(100) / 0.8),
        ("density(wait, 1)", 0.6 * 0.8 * math.exp(-0.8)),
        ("mean(wait given wait > 0)", 1 / 0.8),
        ("mean(sojourn given wait == 0)", 0.5),
        ("mean(sojourn given wait > 0)", 0.5 + 1 / 0.8),
        ("prob(sojourn < Exp(3))", 0.8 / 3.8),
        ("mean(sojourn - wait)", 0.5),
        ("mean(-(wait - sojourn) / 2 + 1 given wait > 0)", 1.25),
    ],
)
def test_mm1(query, truth):
    """The sojourn is exponential at the rate 2 - 1.2, and so is a wait that is not 0."""
    assert ask(MM1, query) == close(truth)


def tagged_chain(moves, outflow, arrivals, kinds, most=110):
    """Work as a count of Exp(1) stages. An arrival is (rates between states, stages). `kinds` are those measured.

    Gives the laws of (stages, state) that a job finds and leaves, and the generator that serves the stages.
    """
    size = len(moves)
    serving = np.kron(np.eye(most, k=-1), np.diag(outflow)) + np.kron(np.eye(most), moves)
    steps = [
        np.kron(np.eye(most)[np.minimum(np.arange(most) + stages, most - 1)], rates)
        for rates, stages in arrivals
    ]
    whole = serving + sum(steps)
    whole -= np.diag(whole.sum(axis=1))
    law = np.linalg.solve(np.vstack([whole.T[1:], np.ones(len(whole))]), np.eye(len(whole))[-1])
    found = sum(law @ np.kron(np.eye(most), arrivals[kind][0]) for kind in kinds)
    left = sum(law @ steps[kind] for kind in kinds)
    serving += sum(np.kron(np.eye(most), rates) for rates, _ in arrivals)
    serving -= np.diag(serving.sum(axis=1))
    return found[size:] / found.sum(), left[size:] / left.sum(), serving[size:, size:]


@pytest.mark.parametrize("seed", range(3))
def test_arrivals_that_change_the_server(seed):
    """The source's own move changes the outflow with a job of one kind, and a handler does so with another."""
    a, b, c, d, fast = np.random.default_rng(seed).uniform(0.2, 0.6, 5).tolist()
    text = f"""
    source S {{
      state x {{ rate = {3 + fast} }}; state y {{ rate = 0 }}
      x -> y at {a} emit job[1]; y -> x at {5 * b} emit job[2]
    }}
    queue Q {{
      source s = S
      var boost in 0..1 = 0
      outflow s.rate * (1 + boost)
      on s.job {{ jump Erlang(2, 1) }}
      at rate {c} {{ jump Exp(1); boost = 1 }}
      at rate {d} {{ boost = 0 }}
    }}"""
    same = np.eye(2)
    arrivals = [
        (np.kron([[0, a], [0, 0]], same), 2),
        (np.kron([[0, 0], [5 * b, 0]], same), 2),
        (np.kron(same, [[0, c], [0, c]]), 1),
    ]
    moves, outflow = np.kron(same, [[0, 0], [d, 0]]), np.kron([3 + fast, 0], [1, 2])
    for seen, kinds in [("", [0, 1, 2]), ("seen by s.job[1]", [0]), ("seen by s.job", [0, 1])]:
        *starts, serving = tagged_chain(moves, outflow, arrivals, kinds)
        means, later = np.linalg.solve(-serving, np.ones(len(serving))), expm(2 * serving).sum(axis=1)
        for name, start in zip(("wait", "sojourn"), starts, strict=True):
            assert ask(text, f"mean({name}) {seen}") == close(start @ means, 1e-9)
            assert ask(text, f"prob({name} > 2) {seen}") == close(start @ later, 1e-7)


def test_far_tail_with_a_modulated_outflow():
    covers(row(both_ways("at rate 0.5 { jump Exp(1) }")[1], "prob(sojourn > 100)"), math.exp(-50), 1e-6)


@pytest.mark.parametrize("text", both_ways("inflow 0.25; at rate 0.5 { jump Exp(1) }"))
def test_inflow_beside_the_jumps(text):
    """The level is that of M/M/1 at the speed 0.75, but what a job finds leaves at the speed 1."""
    assert ask(text, "mean(wait)") == close(2.0, 1e-10)
    assert ask(text, "mean(sojourn)") == close(3.0, 1e-10)


@pytest.mark.parametrize("text", both_ways("capacity 3; at rate 2 { jump Exp(1) }"))
def test_a_job_that_is_cut_off(text):
    """The finite dam has the density 2 exp(x) beside a mass of 1 at 0. A job that finds x leaves min(x + size, 3)."""

    def mean(f):
        return (f(0) + quad(lambda x: 2 * math.exp(x) * f(x), 0, 3)[0]) / (2 * math.exp(3) - 1)

    assert ask(text, "mean(wait)") == close(mean(lambda x: x), 1e-10)
    assert ask(text, "mean(sojourn)") == close(mean(lambda x: x + 1 - math.exp(x - 3)), 1e-10)
    assert ask(text, "mean(sojourn given wait == 0)") == close(1 - math.exp(-3), 1e-10)
    covers(row(text, "prob(sojourn > 1)"), mean(lambda x: min(1, math.exp(x - 1))), 1e-3)


def test_a_jump_at_the_capacity_is_no_job():
    """The server empties the buffer at once, at the rate 1. In between, jobs come at the rate 1 until it is full."""
    text = """
    source S { state off { rate = 0 }; state on { rate = 1e19 }; off -> on at 1; on -> off at 1e9 }
    queue Q { source s = S; capacity 1; outflow s.rate; at rate 1 { jump Exp(1e-9) } }"""
    assert ask(text, "prob(wait == 0)") == close(1, 1e-8)
    assert ask(text, "mean(sojourn)") == close(1, 1e-8)


@pytest.mark.parametrize("text", both_ways("at rate 1 when level < 2 { jump Exp(1) }"))
def test_jobs_that_balk(text):
    """Below 2 the density equals the mass at 0, so a job that joins finds 0 with the chance 1/3, or else U(0, 2)."""
    assert ask(text, "mean(wait)") == close(2 / 3, 1e-10)
    assert ask(text, "mean(sojourn^2)") == close(8 / 9 + 4 / 3 + 2, 1e-10)


@pytest.mark.parametrize("text", both_ways("at rate 0.5 { jump Exp(1) }; on empty { jump Exp(1) }"))
def test_jobs_that_come_on_empty(text):
    """M/M/1 without its idle time: the level is Exp(0.5), and half of the jobs start a busy period."""
    assert ask(text, "prob(wait == 0)") == close(0.5, 1e-10)
    assert ask(text, "mean(sojourn)") == close(2, 1e-10)
    assert ask(text, "mean(sojourn given wait == 0)") == close(1, 1e-10)


@pytest.mark.parametrize(
    "text",
    both_ways("""
    start level 0.5
    var climbs in 0..1 = 0
    on empty { jump Exp(1); climbs = 1 }
    on reach 1 when climbs == 1 { jump Exp(2); climbs = 0 }"""),
)
def test_a_jump_that_replaces_another(text):
    """Each cycle has a job of min(Exp(1), 1), and with the chance 1/e a second one that finds 1 and brings Exp(2)."""
    second = math.exp(-1)
    assert ask(text, "mean(wait)") == close(second / (1 + second), 1e-10)
    assert ask(text, "mean(sojourn)") == close((1 - second + 1.5 * second) / (1 + second), 1e-10)
    assert ask(text, "mean(sojourn given wait == 0)") == close(1 - second, 1e-10)
    assert ask(text, "mean(sojourn given wait > 0)") == close(1.5, 1e-10)


@pytest.mark.parametrize(
    ("size", "square"),
    [("1", 1), ("Uniform(0, 2)", 4 / 3), ("LogNormal(1, 2)", 3), ("Pareto(3, mean = 1)", 4)],
)
def test_pollaczek_khinchine(size, square):
    covers(
        row(f"queue Q {{ outflow 1; at rate 0.5 {{ jump {size} }} }}", "mean(sojourn)"), 1 + square / 2, 1e-3
    )


def test_md1():
    """Erlang's formula for the wait. Half of the jobs stay for exactly 1."""
    text = "queue Q { outflow 1; at rate 0.5 { jump 1 } }"
    covers(row(text, "prob(wait > 0.5)"), 1 - 0.5 * math.exp(0.25), 1e-3)
    with pytest.warns(match="settles slowly"):
        covers(row(text, "prob(sojourn > 1)"), 0.5, 2)


def test_an_infinite_moment_is_never_finite():
    text = "queue Q { outflow 1; at rate 0.5 { jump Pareto(1.5, mean = 1) } }"
    assert ask(text, "mean(wait)") == math.inf
    covers(row(text, "mean(sojourn - wait)"), 1, 1e-3)
    repairs = """
    source S { state up { rate = 1 }; state broken; up -> broken at 0.1; broken -> up after Pareto(1.5, mean = 1) }
    queue Q { source s = S; capacity 5; outflow s.rate; at rate 0.1 { jump Exp(1) } }"""
    assert "may be infinite" in refusal(repairs, "mean(sojourn)")


def test_arrivals_by_a_timer():
    """D/M/1: the sojourn is exponential at the rate 1 - σ, where σ = exp(-2 (1 - σ))."""
    root = 0.0
    for _ in range(100):
        root = math.exp(-2 * (1 - root))
    text = """
    source S { state a; a -> a after 2 emit job }
    queue Q { source s = S; outflow 1; on s.job { jump Exp(1) } }"""
    covers(row(text, "mean(sojourn) seen by s.job"), 1 / (1 - root))


def test_arrivals_that_thin_out_smoothly():
    """At the rate λ(x) = exp(-x), the density is exp(1 - exp(-x) - x) times the mass at 0."""

    def jobs(f):
        return f(0) + quad(lambda x: math.exp(1 - math.exp(-x) - 2 * x) * f(x), 0, 50)[0]

    text = "queue Q { outflow 1; at rate exp(-level) { jump Exp(1) } }"
    covers(row(text, "mean(sojourn)"), 1 + jobs(lambda x: x) / jobs(lambda x: 1), 1e-4)


JOBS = "at rate 0.5 { jump Exp(1) }"


@pytest.mark.parametrize(
    ("body", "query", "words"),
    [
        (f"outflow 1; {JOBS}; at rate 1 {{ jump down Exp(1) }}", "mean(wait)", "jump down"),
        (f"outflow if level > 1 then 2 else 1; {JOBS}", "mean(wait)", "depends on the level"),
        (f"outflow 1 + level; {JOBS}", "mean(sojourn)", "depends on the level"),
        (
            f"var v in 1..2 = 1; outflow v; {JOBS}; on reach 2 {{ v = 2 }}; on empty {{ v = 1 }}",
            "mean(wait)",
            "depends on the level",
        ),
        (
            "var v in 1..2 = 1; outflow v; at rate 0.5 { jump Exp(1); v = if level > 1 then 2 else 1 }",
            "mean(wait)",
            "depends on the level",
        ),
        (f"outflow 1; variance 1; {JOBS}", "mean(sojourn)", "Brownian"),
        (f"outflow 1; {JOBS}", "prob(sojourn > 2 * wait)", "joint law"),
        (f"outflow 1; {JOBS}", "mean(sojourn given wait > 1)", "joint law"),
        (f"outflow 0.1; {JOBS}", "mean(wait)", "unstable"),
    ],
)
def test_run_and_check_refuse_alike(body, query, words, tmp_path):
    assert words in refusal(f"queue Q {{ {body} }}", query)
    (tmp_path / "q.mfq").write_text(f"queue Q {{ {body} }}\nquery q = {query}")
    assert words in mfqc("check", tmp_path / "q.mfq").err


@pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")
def test_no_jobs():
    assert "no jobs" in refusal(f"queue Q {{ capacity 0; outflow 1; {JOBS} }}", "mean(wait)")
    text = f"queue Q {{ source s = Poisson(1); outflow 1; {JOBS}; on s.arrival when level < 0 {{ jump Exp(1) }} }}"
    assert "brings no jobs" in refusal(text, "mean(sojourn) seen by s.arrival")


@pytest.mark.parametrize("seed", range(4))
def test_jobs_bring_all_the_throughput(seed):
    """Types that share their phases, cut off by a handler and by the capacity: the admitted sizes must add up."""
    first, second, size = np.random.default_rng(seed).uniform(0.3, 1.5, 3).tolist()
    text = f"""
    queue Q {{
      source a = Poisson({first}); source b = Poisson({second})
      var odd in 0..1 = 0
      capacity 4; outflow 2
      on a.arrival {{ jump Erlang(2, mean = {size}) }}
      on b.arrival when level < 3 {{ jump Erlang(2, mean = {size}) }}
      on reach 1 {{ odd = 1 - odd }}
      on reach 2 when odd == 1 {{ jump Exp(1); odd = 0 }}
    }}"""
    rates = [
        first,
        ask(text, "frequency(b.arrival when level < 3)"),
        ask(text, "frequency(reach 2 when odd == 1)"),
    ]
    assert 2 * sum(rates) * ask(text, "mean(sojourn - wait)") == close(ask(text, "throughput"))
    # A job of the handler finds 2 and leaves 2 + min(Exp(1), 2).
    stays = [ask(text, f"mean(sojourn) seen by {name}.arrival") for name in "ab"] + [(3 - math.exp(-2)) / 2]
    assert np.average(stays, weights=rates) == close(ask(text, "mean(sojourn)"))


def test_a_sum_of_infinite_moments_is_never_finite():
    """Both squares have infinite means, and so has their difference."""
    text = "queue Q { outflow 1; at rate 0.5 { jump Pareto(1.5, mean = 1) } }"
    assert ask(text, "mean(sojourn + wait)") == math.inf
    assert "inf" in refusal(text, "mean(sojourn^2 - wait^2)")
