"""Resolvents, against the layer kernel on models that both can do, and against closed forms on larger ones.

MFQ_EXAMPLES=300 runs a longer campaign.
"""

import os
import warnings

import numpy as np
import pytest
from helpers import ask, close, mfqc, program, refusal, row
from scipy import sparse
from scipy.stats import binom

import mfqlang
from mfqlang.query.sparse import answers, method
from mfqlang.solve.sparse import resolvent
from mfqlang.solve.sparse.factor import Factor, generator_of, kronecker_sum, log_stationary, outer

FIRST = int(os.environ.get("MFQ_SEED", 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get("MFQ_EXAMPLES", 6)))
HUGE = """queue Q { source a = 200 * OnOff(1, 2); source b = 200 * OnOff(1, 3, 2); source c = 200 * OnOff(1, 4, 3)
  inflow a.rate + b.rate + c.rate; outflow 330 """


def random_source(random, is_whole):
    """Its text, its mean rate and its peak."""
    kinds = int(random.choice([2, 2, 3, 4]))
    rates = random.lognormal(0, 0.8, (kinds, kinds)) * (random.random((kinds, kinds)) < 0.4)
    rates += np.roll(np.diag(random.lognormal(0, 0.8, kinds)), 1, axis=1)
    rates = rates - np.diag(rates.sum(axis=1))
    flows = random.permutation(
        np.arange(kinds, dtype=float) if is_whole else random.random(kinds) * np.arange(kinds)
    )
    law = np.linalg.lstsq(np.vstack([rates.T, np.ones(kinds)]), np.eye(kinds + 1)[-1])[0]
    copies = int(random.integers(1, {2: 12, 3: 4, 4: 3}[kinds]))
    return (
        f"{copies} * Markov({rates.tolist()}, {flows.tolist()})",
        copies * law @ flows,
        copies * flows.max(),
    )


def random_model(seed):
    random = np.random.default_rng(seed)
    is_whole = random.random() < 0.35
    sources = [random_source(random, is_whole) for _ in range(random.integers(2, 4))]
    mean, peak = (sum(source[k] for source in sources) for k in (1, 2))
    is_finite = random.random() < 0.6
    drain = mean + (peak - mean) * random.choice([0.02, 0.2, 0.5, 0.8, *([-0.15, 0] if is_finite else [])])
    drain, top = (np.ceil(drain) if is_whole else drain), round(random.lognormal(0.5, 1), 2) + 0.1
    lines = [f"source s{k} = {text}" for k, (text, _, _) in enumerate(sources)]
    lines += [f"capacity {top}"] * is_finite
    lines += ["inflow " + " + ".join(f"s{k}.rate" for k in range(len(sources))), f"outflow {max(drain, 0.3)}"]
    queries = [
        "prob(level > 0)",
        f"prob(level > {0.7 * top})",
        "mean(level)",
        "variance(level)",
        "throughput",
    ]
    queries += [
        f"density(level, {0.2 * top})",
        "mean(level^2 given s0.rate > 0)",
        "prob(level == 0 and s1.rate > 0)",
    ]
    queries += ["loss_ratio"] * is_finite + ["quantile(level, 0.999)", "mean(drift given level > 0)"]
    twist = random.integers(6)
    if twist == 0:
        lines.append(f"regime fast when level > {0.4 * top} {{ outflow {drain + 1} }}")
    elif twist == 1:
        lines.append(f"regime slow when level < {0.4 * top} {{ outflow {max(drain - 1, 0.2)} }}")
        lines.append(f"regime thin when level >= {0.8 * top} {{ inflow s0.rate + 0.5 * s1.rate }}")
    elif twist == 2:
        # Some states move away from this threshold on both sides.
        lines.append(f"regime eager when level <= {0.3 * top} {{ outflow {drain + 1} }}")
    elif twist == 3:
        lines[-1] += " + 0.5 * server.rate"
        lines.append("source server = FailingServer(2, 5, 1)")
        queries += ["mean(level) seen by server.failure", "frequency(server.repair when level > 0)"]
    elif twist == 4:
        lines.append("var turbo in 0..2; at rate 1 + s0.rate when turbo < 2 { turbo = turbo + 1 }")
        lines.append("at rate 2 { turbo = 0 }")
        lines[-3] += " + turbo"
    else:
        queries += ["mean(delay)", f"prob(delay > {0.5 * top / peak})"]
    return (
        "queue Q {\n"
        + "\n".join(lines)
        + "\n}\n"
        + "".join(f"query q{k} = {q}\n" for k, q in enumerate(queries))
    )


def rows_of(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfqlang.ModelWarning)
        return program(text).run().rows


def only_resolvents(monkeypatch, free_seconds=0.0):
    """As if the model were too large for the kernel, and for any solve that is not owed."""
    monkeypatch.setattr(method, "KERNEL_STATES", 0)
    monkeypatch.setattr(method, "_SPECTRUM_STATES", 0)
    monkeypatch.setattr(method, "_kernel_seconds", lambda *_: np.inf)
    monkeypatch.setattr(answers, "_QUICK_KERNEL_STATES", 0)
    monkeypatch.setattr(answers, "_KERNEL_STATES", 0)
    monkeypatch.setattr(answers, "_FREE_SECONDS", free_seconds)


def assert_covers(found, truth, text):
    for mine, theirs in zip(found, truth, strict=True):
        note = f"{mine} {theirs}\n{text}"
        assert abs(mine.value - theirs.value) <= (mine.error or 0) + 1e-10 * abs(theirs.value), note
        assert abs(theirs.value) < 1e-12 or (mine.error or 0) <= 1e-6 * abs(theirs.value), note


@pytest.mark.parametrize("seed", SEEDS)
def test_random_models_against_the_kernel(seed, monkeypatch):
    text = random_model(seed)
    monkeypatch.setattr(method, "KERNEL_STATES", 10**6)
    try:
        truth = rows_of(text)
    except mfqlang.ModelError as problem:
        only_resolvents(monkeypatch)
        assert problem.diagnostic.message in refusal(text)
        return
    only_resolvents(monkeypatch)
    try:
        assert_covers(rows_of(text), truth, text)
    except mfqlang.ModelError as problem:
        assert "two peaks" in str(problem)
        assert "regime eager" in text


@pytest.mark.parametrize("drain", [75, 95, 118, 150])
def test_rare_overload_and_dropped_states(drain, monkeypatch):
    """The kernel takes all the sources as one class."""
    body = f"capacity 30; inflow s.rate; outflow {drain}.3 }}\n"
    body += (
        "query a = prob(level > 0)\nquery b = prob(level > 8)\nquery c = loss_ratio\nquery d = mean(level)"
    )
    truth = rows_of("queue Q { source s = 160 * OnOff(1, 2); " + body)
    only_resolvents(monkeypatch)
    assert_covers(
        rows_of(
            "queue Q { source s = 145 * OnOff(1, 2) + 15 * Markov([[-0.5, 0.5], [1, -1]], [0, 1]); " + body
        ),
        truth,
        body,
    )


def test_a_question_about_dropped_states_is_not_a_bare_zero():
    """The binomial law."""
    found = row(
        "queue Q { source a = 90 * OnOff(1, 9); source b = 9 * OnOff(1, 2); inflow a.rate + b.rate; outflow 20.5 }",
        "prob(a.on > 70)",
    )
    assert abs(found.value - binom.sf(70, 90, 0.1)) <= (found.error or 1e-9 * found.value)


def test_sources_that_do_not_split_go_by_sparse_lu(monkeypatch):
    text = """queue Q { source a = 14 * OnOff(1, 2); source b = 14 * OnOff(1, 1 + 0.2 * a.on); capacity 4
      inflow min(a.rate + b.rate, 15); outflow 10.5 }
      query lost = loss_ratio; query m = mean(level given a.on > 3)"""
    truth = rows_of(text)
    only_resolvents(monkeypatch)
    assert_covers(rows_of(text), truth, text)


def test_an_outflow_outside_the_range_of_the_inflow():
    text = "param c = 1\nqueue Q { source s = 80 * OnOff(1, 2) + 80 * OnOff(1, 3); capacity 2; inflow 1 + s.rate; outflow c }"
    assert ask(text, "loss_ratio", c=200) == 0
    assert ask(text, "prob(level == 0)", c=200) == close(1)
    assert ask(text, "mean(level)", c=0.5) == close(2)
    assert ask(text, "throughput", c=0.5) == close(0.5)


def test_a_search():
    text = "param c = 1\nqueue Q { source s = %s; capacity 2; inflow s.rate; outflow c }"
    search = "smallest c in 1..130 step 1 where loss_ratio <= 1e-9"
    split = "70 * OnOff(1, 2) + 30 * Markov([[-0.5, 0.5], [1, -1]], [0, 1])"
    assert ask(text % split, search) == ask(text % "100 * OnOff(1, 2)", search)


@pytest.mark.parametrize("ending", ["tridiagonal", "triangular", "sylvester", "sparse"])
def test_each_ending_solves_the_kronecker_sum(ending):
    random, factors = np.random.default_rng(1), []
    for size in (11, 3, 4, 5):
        steps = np.arange(size - 1)
        ends = [np.r_[steps, steps + 1, size - 1], np.r_[steps + 1, steps, 0 if size != 5 else size - 2]]
        generator = generator_of(*ends, random.random(2 * size - 1), size)
        factors.append(Factor(generator, log_stationary(generator), random.normal(size=(1, size))))
    matrix = resolvent.KroneckerSum(factors, 0, resolvent.Grouping([[0], [2, 1], [3]], ending, 0, 0, 0))
    right, z = random.normal(size=660), -0.1 + 2j
    found = matrix.ungrouped(resolvent.Resolvent(matrix, z)(matrix.grouped(right)))
    pull = sparse.diags_array(outer(np.add, [factor.drifts[0] for factor in factors]))
    assert found @ (kronecker_sum([factor.balanced for factor in factors]) - z * pull) == pytest.approx(
        right, abs=1e-9
    )


def test_check_and_explain_build_nothing_large(tmp_path, monkeypatch):
    monkeypatch.setattr(answers, "Solution", None)
    path = tmp_path / "m.mfq"
    path.write_text("import std.sources\n" + HUGE + "}\nquery m = mean(level)")
    assert mfqc("check", path).status == 0
    told = mfqc("explain", path).out
    assert "201 x 201 x 201 states" in told
    assert "m  resolvents" in told
    assert "8,120,601 states, past the limit of 5,000" in mfqc("check", path, "--max-states", 5000).err


def test_refusals():
    assert "unstable: its mean inflow, 286.66667" in refusal(HUGE.replace("330", "280") + "}", "mean(level)")
    assert "because it has Brownian states" in refusal(HUGE + "; variance 1 }", "mean(level)")
    assert "because it asks about an event of the level" in refusal(HUGE + "}", "frequency(empty)")
    stuck = "source Fork { state a; state b; state c; a -> b at 1; a -> c at 1 }\n"
    assert "2 closed classes" in refusal(stuck + HUGE + "; source d = Fork() }", "mean(level)")
