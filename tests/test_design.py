"""`minimize`, `maximize` and `derivative`. MFQ_EXAMPLES lengthens the runs of random models."""

import json
import math
import os

import numpy as np
import pytest
from helpers import ask, close, mfqc, program, refusal, row, warnings_of
from scipy.optimize import brentq

from mfqlang.study.design import optimize

SEEDS = range(int(os.environ.get("MFQ_EXAMPLES", 1)))
PLAIN = "param x = 1; param y = 1; param z = 1\n"
LINK = "param c = 2.8; param B = 40\nqueue Link = Multiplexer(OnOff(1, 2, 4), c, B)\n"
MM1 = "param mu = 2; param lam = 1\nqueue Q = MMcK(lam, mu)\n"


def rows_of(text, **options):
    return {found.query: found for found in program(text).run(**options).rows}


def assert_covers(found, truth):
    assert abs(found.value - truth) <= (found.error or 0) + 5e-11 * abs(truth)


def on_off_loss(wake, sleep, peak, drain, buffer):
    """The closed form for one source, after Anick, Mitra and Sondhi."""
    rise = peak - drain
    decay, ratio = sleep / rise - wake / drain, wake * rise / (sleep * drain)
    return (1 - ratio) / (math.exp(min(decay * buffer, 700)) - ratio) * rise / peak


# Each optimum is by calculus, or by inspection.
@pytest.mark.parametrize(
    ("query", "truth"),
    [
        ("minimize (x - 3)^2 + (y - x)^2 + 1 over x in 0..10, y in -5..5", (3, 3, 1)),
        ("maximize x * y over x in 0..10, y in 0..10 where x + 2 * y == 8", (4, 2, 8)),
        (
            "maximize x * y * z over x in 0..90, y in 0..90, z in 0..90 where x + 2 * y + 3 * z <= 9",
            (3, 1.5, 1, 4.5),
        ),
        ("minimize abs(x - pi) + 1 over x in 0..10", (math.pi, 1)),
        ("minimize x over x in 0..5 where 3.001 <= x <= 3.002", (3.001, 3.001)),
        ("minimize x over x in 0..5 where x * x == 2", (2**0.5, 2**0.5)),
        ("minimize x + 1e6 / x over x in 1e-3..1e9", (1000, 2000)),
        ("maximize x over x in 2..2", (2, 2)),
        ("minimize max(5 - x, 2) over x in 0..10 step 1, y in 1..4", (3, 1, 2)),
        (
            "maximize x * y * z over x in 0..40 step 1, y in 0..40 step 1, z in 0..40 step 1 where x + y + z == 31",
            (10, 10, 11, 1100),
        ),
    ],
)
def test_known_optima(query, truth):
    results = program(f"{PLAIN}query best = {query}\nquery all = x + y + z").run(queries=["best"])
    assert not results.warnings
    for found, wanted in zip(results.rows, truth, strict=True):
        assert_covers(found, wanted)
        assert (found.error or 0) < 1e-4 * wanted


def test_a_tie_takes_the_least_argument():
    assert rows_of(f"{PLAIN}query b = minimize max(5 - x, 2) over x in 0..10")["b.x"].value == close(3, 1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_links_against_every_step_of_the_closed_form(seed, monkeypatch):
    monkeypatch.setattr(optimize, "_SECONDS_TO_TRY_ALL", 0)
    random = np.random.default_rng(seed)
    wake, sleep, peak = random.uniform([0.2, 0.5, 2], [1, 2, 9]).tolist()
    price, target = 10 ** random.uniform(0.3, 2), 10 ** -random.uniform(3, 12)
    mean, top = peak * wake / (wake + sleep), 0.99 * peak

    def excess(drain, buffer):
        return math.log(on_off_loss(wake, sleep, peak, drain, buffer) / target + 1e-300)

    def best(drains):
        return rows_of(f"""param c = 1; param B = 1
            queue Link = Multiplexer(OnOff({1 / sleep}, {1 / wake}, {peak}), c, B)
            query b = minimize {price} * c + B over c in {drains}, B in 1..300 step 1 where loss_ratio <= {target}""")

    buffers = [buffer for buffer in range(1, 301) if excess(top, buffer) < 0]
    drains = [brentq(excess, mean * 1.000001, top, args=buffer, xtol=1e-14) for buffer in buffers]
    cost, drain, buffer = min((price * c + B, c, B) for c, B in zip(drains, buffers, strict=True))
    found = best(f"0.1..{top}")
    assert [found[name].value for name in ("b", "b.c", "b.B")] == close([cost, drain, buffer], 1e-9)
    steps = [(math.ceil(c * 20) / 20, B) for c, B in zip(drains, buffers, strict=True)]
    assert best(f"0.1..{top} step 0.05")["b"].value == close(min(price * c + B for c, B in steps if c <= top))


def test_unstable_points_are_skipped_without_their_warnings():
    # mu + 4 / (mu - 1) is least at 3.
    results = program(f"{MM1}query b = minimize mu + 4 * mean(level) over mu in 0.1..9").run()
    assert not results.warnings
    assert_covers(results.rows[0], 3)
    assert results["b"] == close(5)


@pytest.mark.parametrize("seed", SEEDS)
def test_errors_cover_the_optimum_of_an_approximate_measure(seed):
    # By Pollaczek and Khinchine the mean work is k / (c - load), so c + k / (c - load) is least at load + sqrt(k).
    scv, load = np.random.default_rng(seed).uniform([0.3, 0.3], [2, 0.9]).tolist()
    k = load * (1 + scv) / 2
    model = f"param c = 2\nqueue Q {{ outflow c; at rate {load} {{ jump Gamma({1 / scv}, mean = 1) }} }}\n"
    found = rows_of(
        f"{model}query b = minimize c + mean(level) over c in 1..3\nquery d = derivative(mean(level), c)"
    )
    assert_covers(found["b.c"], load + k**0.5)
    assert_covers(found["b"], load + 2 * k**0.5)
    assert_covers(found["d"], -k / (2 - load) ** 2)
    assert found["b.c"].error < 0.02


def test_a_plain_constraint_protects_the_model():
    model = "param a = 1; param b = 1\nqueue Q = MMcK(1, 1, 1, 10 - a - b)\n"
    query = "maximize a * b + mean(level) over a in 0..20 step 1, b in 0..20 step 1 where a + b <= 9"
    # At full load, the mean level is half the capacity.
    assert [found.value for found in rows_of(f"{model}query q = {query}").values()] == close([4, 5, 20.5])


def test_several_optima_give_a_warning():
    (message,) = warnings_of(f"{PLAIN}query b = minimize sin(x) + x / 10 over x in 1..20")
    assert "different optima: -0.533765 at x = 4.61222" in message


def test_later_queries_read_the_optima_of_a_loop_and_keep_the_parameters():
    text = f"{PLAIN}query b = minimize (x - k)^2 + k over x in 0..9 step 1 for k in [2, 5]\nquery sum = b.x[2] + b[1] + x"
    results = program(text).run()
    assert (results["b.x"].tolist(), results["b"].tolist(), results["sum"]) == ([2, 5], [2, 5], 8)


def test_jobs_change_nothing_and_the_other_commands_take_the_file(tmp_path):
    path = tmp_path / "m.mfq"
    query = "query b = minimize 20 * c + B\n  over c in 1..3.9, B in 10..20\n  where loss_ratio <= 1e-6\n"
    rest = "query d = derivative(loss_ratio, c) * b.c\n"
    path.write_text(f"import std.queues\nimport std.sources\n{LINK}{query}{rest}")
    alone, shared = (json.loads(mfqc("run", path, "--format", "json", "--jobs", n).out) for n in (1, 2))
    assert alone["results"] == shared["results"]
    assert mfqc("check", path).status == mfqc("fmt", "--check", path).status == 0
    assert "at each step of a search" in mfqc("explain", path).out


def test_the_new_words_are_still_names():
    text = """let minimize = 3; let over = 4; let derivative(x, y) = x * y
        query maximize = minimize - over
        query q = minimize + derivative(2, 3) + maximize for over in [over]"""
    assert program(text.replace("maximize for", "maximize + over for")).run()["q"].tolist() == [12]


@pytest.mark.parametrize(
    ("query", "words"),
    [
        (
            "minimize c over c in 1..2 where loss_ratio < 1e-30",
            "comes nearest at c = 2, where `loss_ratio < 1e-30` fails",
        ),
        ("minimize mean(level) over c in 0..1 for B in [inf]", "unstable at every point"),
        ("minimize c over c in -1..4 where loss_ratio < 0.1", "(with c = -1)"),
        ("minimize level over c in 1..2", "wrap it in a measure"),
        ("minimize c", "with the parameters to vary"),
        ("minimize c + B over c where c > 1", "with the parameters to vary"),
        ("minimize c over k in 1..2", "`k` is not a `param`"),
        ("minimize c over c in 1..2, c in 2..3", "varied twice"),
        ("minimize c over c in 3..2", "must run upward"),
        ("minimize c over c in 1..2\nquery other = asked.B", "does not vary `B`"),
        ("derivative(mean(level), k) for k in [1]", "`k` is not a `param`"),
        ("derivative(mean(level), B) for B in [inf]", "give `B` a finite value"),
        ("derivative(abs(B - 40), B)", "its slope is -1 from below, and 1 from above"),
        ("derivative(floor(B), B)", "no finite slope"),
        ("derivative([1, 2][B - 39], B)", "no value on either side"),
    ],
)
def test_refusals(query, words):
    assert words in refusal(LINK, query)


@pytest.mark.parametrize(
    ("query", "slope"),
    [
        ("derivative(abs(x - 1.001), x)", -1),
        ("derivative(3 * sqrt(x - 1)^2, x)", 3),
        ("derivative(exp(-300 * x), x)", -300 * math.exp(-300)),
        ("derivative(derivative(x^3 * y, x), y)", 3),
        ("sum([derivative(x^k, x) for k in 1..3])", 6),
        ("sum(derivative([x, x^2], x)) for x in [0]", 1),
    ],
)
def test_slopes_by_calculus(query, slope):
    assert ask(PLAIN, query) == close(slope, 1e-9)


@pytest.mark.parametrize("seed", range(4 * len(SEEDS)))
def test_slopes_of_random_rare_tails_keep_their_digits(seed):
    # In M/M/1, P(level >= n) = (lam / mu)^n.
    random = np.random.default_rng(seed)
    mu = 10 ** random.uniform(-6, 6)
    load = random.uniform(0.1, 0.99)
    n = math.ceil(random.uniform(6, 30) / -math.log10(load))
    found = row(MM1, f"derivative(prob(level >= {n}), mu)", mu=mu, lam=load * mu)
    assert_covers(found, -n / mu * load**n)
    assert found.error < 1e-8 * abs(found.value)
