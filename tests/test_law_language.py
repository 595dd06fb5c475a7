"""General laws, `after` and `Clock` as the language reads them. Expected values are closed forms or scipy's."""

import math
import subprocess
import sys

import numpy as np
import pytest
from helpers import ask, close, mfqc, program, refusal
from scipy import special, stats

import mfqlang
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.laws import Capped, Empirical, Mixture, Named, Scaled, Sum

SERVER = "param size = 1\nqueue Q { outflow 1; at rate 0.25 { jump size } }"


def gamma(shape):
    return Named("gamma", (shape,), 0.0, 1.0)


def capped_gamma(shape, cap, order):
    below = special.poch(shape, order) * special.gammainc(shape + order, cap)
    return below + cap**order * special.gammaincc(shape, cap)


@pytest.mark.parametrize(
    ("written", "peer"),
    [
        ("LogNormal(mu = 0.3, sigma = 1.2)", stats.lognorm(1.2, scale=math.exp(0.3))),
        ("Gamma(2.5, 4)", stats.gamma(2.5, scale=0.25)),
        ("Gamma(0.5, mean = 3)", stats.gamma(0.5, scale=6)),
        ("Weibull(0.6, 2)", stats.weibull_min(0.6, scale=2)),
        ("Weibull(9, 2)", stats.weibull_min(9, scale=2)),
        ("Pareto(2.5, mean = 2) / 2", stats.lomax(2.5, scale=1.5)),
        ("3 * Uniform(1, 2) + 1", stats.uniform(4, 3)),
        ("Empirical([3, 1, 2])", stats.randint(1, 4)),
        ("Uniform(0, 1) + Uniform(0, 1)", stats.triang(0.5, scale=2)),
        ("Mixture([0.25, 0.75], [Uniform(0, 1), Uniform(1, 4)])", stats.uniform(0, 4)),
        ("sum([Exp(2), Gamma(0.5, 2), Erlang(2, 2)])", stats.gamma(3.5, scale=0.5)),
    ],
)
def test_mean_and_scv_against_scipy(written, peer):
    found = ask(f"let X = {written}", "[X.mean, X.scv]")
    assert found == close([peer.mean(), peer.var() / peer.mean() ** 2], 1e-12)


def test_narrow_laws_keep_their_digits():
    found = ask("", "[LogNormal(3, 1e-20).scv, (1e9 + Uniform(0, 1)).scv, Weibull(1e12, 1).scv]")
    assert found == close([1e-20, 1 / 12 / (1e9 + 0.5) ** 2, math.pi**2 / 6e24])


def test_infinite_moments_are_infinite():
    assert list(ask("", "[Pareto(1, 1).mean, (Pareto(2, 1) + Exp(1)).scv]")) == [math.inf] * 2
    assert ask("", "min(Pareto(0.5, 1), 1e12).mean") == close(2 * (math.sqrt(1 + 1e12) - 1))


def test_a_number_is_a_law():
    assert list(ask("let x = 4", "[x.mean, x.scv, Mixture([0.5, 0.5], [0, 2]).scv]")) == [4, 0, 1]


@pytest.mark.parametrize("shapes", [[0.05], [1e4 + 0.5], [0.3, 2.4], [0.3, 2.4, 0.7]])
def test_sums_and_caps_of_gamma_laws_in_closed_form(shapes):
    law, total = gamma(shapes[0]), sum(shapes)
    for shape in shapes[1:]:
        law = Sum(law, gamma(shape))
    sizes = total * np.array([0.9, 1, 1.1])
    assert law.tail(sizes) == close(special.gammaincc(total, sizes))
    assert Capped(law, total).moment(2) == close(capped_gamma(total, total, 2))


def test_a_capped_phase_type_law_in_closed_form():
    mean, square = (capped_gamma(30, 31, order) for order in (1, 2))
    assert ask("let X = min(Erlang(30, 1), 31)", "[X.mean, X.scv]") == close([mean, square / mean**2 - 1])


def test_a_long_sum_against_the_irwin_hall_law():
    short_of_three = sum((-1) ** k * math.comb(6, k) * (3 - k) ** 7 for k in range(3)) / math.factorial(7)
    assert ask("", "min(sum([Uniform(0, 1) for i in 1..6]), 3).mean") == close(3 - short_of_three)


def test_point_masses_and_support():
    capped = Capped(Distribution(np.ones(1), -np.ones((1, 1))), 2.0)
    coin = Empirical(np.array([0.0, 1.0]), np.array([0.5, 0.5]))
    law = Scaled(2.0, Sum(Mixture((0.5, 0.5), (capped, 1.0)), coin))
    at_cap = math.exp(-2) / 4
    assert law.support == (0, 6)
    assert list(law.point_masses[0]) == [2, 4, 6]
    assert law.point_masses[1] == close([0.25, 0.25 + at_cap, at_cap])
    assert law.tail(np.array([-1, 4, 6])) == close([1, math.exp(-1) / 4, 0])


@pytest.mark.parametrize(
    "written",
    [
        "2 * Exp(1)",
        "Exp(1) + Erlang(2, 3) / 2",
        "Gamma(2, mean = 1)",
        "Weibull(1, 2)",
        "Mixture([0.3, 0.7], [Exp(1), Erlang(2, 3)])",
    ],
)
def test_what_is_phase_type_is_solved_exactly(written):
    # The Pollaczek-Khinchine mean.
    text = f"let X = {written}\nqueue Q {{ outflow 1; at rate 0.25 {{ jump PH(X.alpha, X.A) }} }}"
    mean, scv, level = ask(text, "[X.mean, X.scv, mean(level)]")
    assert level == close(mean**2 * (1 + scv) / 8 / (1 - mean / 4))


def test_a_law_may_depend_on_the_state():
    text = """queue Q {
      source s = OnOff(1, 3)
      let X = if s.on == 1 then 5 else min(2 * Uniform(0, 1 + s.off), 2) + s.off
    }"""
    assert ask(text, "mean(X.mean)") == close(5 / 4 + 2.5 * 3 / 4)


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("LogNormal(mean = 1, sigma = 1).mean", "either `mean` and `scv`, or `mu` and `sigma`"),
        ("LogNormal(1, -1).mean", "the scv must be finite and not negative"),
        ("LogNormal(mu = 1000, sigma = 1).mean", "belong to the logarithm"),
        ("Gamma(0, 1).mean", "the shape must be positive"),
        ("Weibull(2).mean", "either a scale or a mean"),
        ("Weibull(1e-4, 1).mean", "past what a number can hold"),
        ("Pareto(1, mean = 1).mean", "infinite mean"),
        ("Pareto(1, 1).scv", "scv is not defined"),
        ("(1e50 * (1e50 * (Uniform(1, 2) + Exp(1)))).scv", "past the limits"),
        ("Uniform(0, 1e-200).scv", "past the limits"),
        ("sum([Uniform(0, 1) for i in 1..2000]).mean", "more laws than the limit"),
        ("Uniform(3, 1).mean", "is above `high`"),
        ("Empirical([]).mean", "at least one value"),
        ("Empirical([1, -2]).mean", "not negative"),
        ("Mixture([1], [1, 2]).mean", "1 probabilities for 2 laws"),
        ("Mixture([1], [CME(3, 1)]).mean", "list of laws or numbers"),
        ("(-1 * Exp(1)).mean", "not negative"),
        ("(Exp(1) / 0).mean", "division by zero"),
        ("(Exp(1) - 1).mean", "`-` can't take"),
        ("min(Exp(1), Exp(2)).mean", "`min` can't take"),
        ("Uniform(0, 1).alpha[1]", "only a phase-type law"),
    ],
)
def test_bad_laws_are_refused(query, words):
    assert words in refusal("", query)


@pytest.mark.parametrize(
    ("moves", "words"),
    [
        ("a -> b after 1; a -> a after Exp(2)", "second `after`"),
        ("for i in 1..20 { a -> b after i }", "second `after`"),
        ("a -> b after 0", "must be positive"),
        ("a -> b after 0 * Exp(1)", "must be positive"),
        ("a -> b after x", "can't depend on the queue's state"),
        ("a -> b after CME(3, 1)", "takes a number or a law"),
        ("a -> b at Uniform(1, 2)", "write `after`"),
    ],
)
def test_bad_timers_are_refused(moves, words):
    text = f"source S(x) {{ state a; state b; {moves} }}\nqueue Q {{ source s = S(level) }}"
    assert words in refusal(text, "mean(s.a)")


@pytest.mark.parametrize(
    ("source", "query", "words"),
    [
        ("2 * Clock(24)", "mean(day.time)", "can't be copied"),
        ("Clock(0)", "mean(day.time)", "positive and finite"),
        ("Clock(1) + Clock(2)", "mean(day.time)", "ambiguous"),
        ("Clock(1)", "mean(day.tiem)", "`time`"),
        ("Clock(1)", "prob(day.time < Exp(1))", "only a time such as"),
        ("Clock(1)", "mean(level.mean)", "has no member"),
    ],
)
def test_bad_clocks_are_refused(source, query, words):
    assert words in refusal(f"queue Q {{ source day = {source} }}", query)


def test_a_file_that_has_the_new_words_as_names_keeps_its_meaning():
    text = """
    let Gamma = 2
    let sin(x) = x + 1
    source Clock(after) { state after; state b; after -> b at after emit after; b -> after at Gamma }
    queue Q { source s = Clock(after = 6) }
    query pi = mean(s.after)
    query cos = sin(pi)
    query twice = 2 * cos
    """
    assert dict(mfqlang.loads(text).run()) == close({"pi": 0.25, "cos": 1.25, "twice": 2.5})
    assert ask("", "sin(pi / 6) + cos(0)") == close(1.5)
    assert list(ask("", "[sin(2 * pi), cos(pi / 2), sin(1e-30)]")) == [0, 0, 1e-30]


def test_fmt_spaces_after(tmp_path):
    path = tmp_path / "m.mfq"
    path.write_text("source S {\nstate a\na->a   after(1+2)  emit x\n}\n")
    assert mfqc("fmt", path).status == 0
    assert "  a -> a after (1 + 2) emit x\n" in path.read_text()


@pytest.mark.parametrize(
    ("source", "query", "expected"),
    [
        ("OnOff(Uniform(1, 3), 6, 4)", "mean(s.rate)", 1),
        ("GilbertElliott(Exp(mean = 3), Erlang(2, 2))", "mean(s.good)", 0.75),
        ("FailingServer(1, 8, Empirical([2]))", "frequency(s.repair)", 0.1),
        ("PhaseOnOff(1, Exp(mean = 3))", "mean(s.on)", 0.25),
        ("IPP(8, Gamma(2.5, mean = 1), 3)", "frequency(s.arrival)", 2),
        ("Renewal(4)", "frequency(s.arrival)", 0.25),
        ("PhaseServer(Uniform(1, 3), 4)", "frequency(s.done)", 2),
    ],
)
def test_the_librarys_sources_take_any_law(source, query, expected):
    # Renewal reward.
    assert ask(f"queue Q {{ source s = {source} }}", query) == close(expected, 1e-5)


def test_a_battery_stores_a_share_of_its_surplus():
    # A surplus of 2 at half efficiency is the symmetric battery, whose empty share is 1 / (2 + capacity * 2).
    text = "queue Q = SolarBattery(OnOff(1, 1, 3), demand = 1, capacity = 4, efficiency = 0.5)"
    assert ask(text, "mean(unserved)") == close(0.1)


def test_self_discharge_and_interest_follow_their_differential_equations():
    battery = "queue Q = SolarBattery(Markov([[0]], [2]), demand = 1, capacity = 10, self_discharge = 0.25)"
    assert ask(battery, "mean(level) at time Exp(1)") == close(4 + 6 / 1.25, 1e-4)
    reserve = "queue Q = InsuranceReserve(1, 0, Exp(1), initial = 2, barrier = 10, interest = 0.5)"
    assert ask(reserve, "mean(time_to(6))") == close(2 * math.log(2), 1e-4)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.expon(1, 2),
        stats.gamma(a=2.5, scale=2),
        stats.lognorm(0.5, 1, 2),
        stats.pareto(3, -1),
        stats.truncnorm(-1, 2, loc=1),
        stats.fisk(2.5),
        stats.invgauss(2),
        stats.binom(5, 0.3, 1),
        stats.rv_discrete(values=([0.5, 2], [0.25, 0.75])),
    ],
)
def test_a_frozen_distribution_is_a_value(frozen):
    found = ask("param X = [1]", "[X[1].mean, X[1].scv]", X=[frozen])
    assert found == close([frozen.mean(), frozen.var() / frozen.mean() ** 2])


@pytest.mark.parametrize(
    "frozen", [stats.fisk(2), stats.invweibull(1.5), stats.burr12(0.5, 3), stats.f(3, 4)]
)
def test_a_frozen_power_tail_has_no_second_moment(frozen):
    assert ask("param X = 1", "X.scv", X=frozen) == math.inf


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (stats.norm(5, 1), "negative values"),
        (stats.lognorm, "a family"),
        (stats.gamma(-1), "parameters that scipy.stats accepts"),
        (stats.gamma([1, 2]), "one law"),
        (stats.poisson(2), "too many values"),
        (stats.rv_histogram(([1, 2], [0, 1, 2]), density=False), "Empirical"),
    ],
)
def test_other_distributions_are_refused(value, words):
    with pytest.raises(mfqlang.ModelError, match=words):
        ask("param X = 1", "X.mean", X=value)


def test_a_sweep_over_frozen_distributions_in_workers():
    laws = [stats.expon(), stats.uniform(0, 2), stats.halfnorm()]
    results = program(SERVER + "\nquery work = mean(level)").run(sweep={"size": laws}, jobs=2)
    assert results["work"] == close([law.moment(2) / 8 / (1 - law.mean() / 4) for law in laws], 1e-5)
    assert results.rows[1].at == {"size": "a law of mean 1 and scv 0.333333"}


def test_built_in_laws_do_not_import_scipy_stats():
    query = "min(LogNormal(1, 2) + Gamma(0.5, 1), 3).scv + Weibull(2, 1).scv + Pareto(3, 1).scv"
    script = (
        f"import sys, mfqlang; mfqlang.loads('').query('{query}'); assert 'scipy.stats' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "body",
    [
        "source day = Clock(24)",
        "source s = Renewal(2)",
        "start level Uniform(0, 1)",
        "at rate 1 { jump LogNormal(1, 2) }",
        "source s = OnOff(1, 1); at rate 1 { jump Uniform(0, 1 + s.on) }",
        "at rate 1 { jump 1 }",
        "inflow level",
    ],
)
def test_compile_refuses_what_has_no_matrices(body, tmp_path):
    path = tmp_path / "m.mfq"
    path.write_text(f"import std.arrivals\nimport std.sources\nqueue Q {{ capacity 5; outflow 2; {body} }}")
    finished = mfqc("compile", path, "-o", tmp_path / "m.json")
    assert finished.status == 1
    assert "hint:" in finished.err
    assert not (tmp_path / "m.json").exists()
