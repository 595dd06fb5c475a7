"""Free use of `level`, against closed forms. Each error must cover the truth."""

import math
import os

import numpy as np
import pytest
from helpers import ask, close, mfqc, refusal, row
from scipy import integrate, special, stats

ROUNDS = int(os.environ.get("MFQ_EXAMPLES", "1"))
LAKE = "queue Q { outflow 0.1 * level; at rate 0.25 { jump Exp(mean = 2) }; start level 1 }"
SERVERS = "discrete queue Q { at rate 5 { jump 1 }; at rate level { jump down 1 } }"


def covers(text, query, truth, rel=1e-5):
    found = row(text, query)
    assert abs(found.value - truth) <= (found.error or 0) + 1e-10 * abs(truth), (text, query)
    assert (found.error or 0) <= rel * abs(truth), (text, query)


def shot_noise(a, b, c, u):
    """Linear release of exponential jumps has a gamma law."""
    law = stats.gamma(a / b, scale=c)
    text = f"queue Q {{ outflow {b} * level; at rate {a} {{ jump Exp(mean = {c}) }} }}"
    return text, f"prob(level > {law.ppf(u)})", 1 - u


def two_inflows(a, b, c, u):
    """Between the zeros of the two drifts, the law is beta."""
    source = f"source P {{ state low {{ rate = 1 }}; state high {{ rate = 4 }}; low -> high at {a}; high -> low at {b} }}"
    law = stats.beta(a / c, b / c, 1 / c, 3 / c)
    text = f"{source}\nqueue Q {{ source p = P; inflow p.rate; outflow {c} * level }}"
    return text, f"prob(level > {law.ppf(0.3 + 0.4 * u)})", 0.7 - 0.4 * u


def ornstein_uhlenbeck(a, b, c, u):
    """Reflected at 0, it has a truncated normal law."""
    centre, deviation = a / b, math.sqrt(c / (2 * b))
    law = stats.truncnorm(-centre / deviation, math.inf, centre, deviation)
    return f"queue Q {{ inflow {a}; outflow {b} * level; variance {c} }}", "mean(level)", law.mean()


def interest(a, b, c, u):
    """Segerdahl's ruin probability, for exponential claims of mean 1."""
    force, start = b / 10, 8 * u
    text = (
        f"queue Q {{ inflow {c} + {force} * level; start level {start}; at rate {a} {{ jump down Exp(1) }} }}"
    )
    truth = special.gammaincc(a / force, c / force + start) / special.gammaincc(a / force + 1, c / force)
    return text, "prob(time_to(0) < inf)", truth


@pytest.mark.parametrize("seed", range(ROUNDS))
@pytest.mark.parametrize("family", [shot_noise, two_inflows, ornstein_uhlenbeck, interest])
def test_errors_cover_the_truth_on_random_models(family, seed):
    random = np.random.default_rng(seed)
    covers(*family(*np.exp(random.uniform(-1, 1, 3)).round(3).tolist(), random.uniform(0.1, 0.99)), rel=1e-4)


def test_a_level_that_only_tends_to_0_never_gets_there():
    assert ask(LAKE, "prob(level == 0)") == 0
    assert ask(LAKE, "frequency(empty)") == 0
    assert ask(LAKE, "mean(time_to(0))") == math.inf
    assert "no busy periods" in refusal(LAKE, "mean(busy.duration)")


def test_a_square_root_does_empty_the_tank():
    """Torricelli's law takes the time 2 √x. The mass at 0 is from the level-crossing equation."""
    covers("queue Q { outflow sqrt(level); start level 4; capacity 5 }", "mean(time_to(0))", 4)
    above = integrate.quad(lambda y: math.exp(y - y * y), 0, math.inf)[0]
    covers(
        "queue Q { outflow sqrt(level); at rate 0.5 { jump Exp(1) } }", "prob(level == 0)", 1 / (1 + above)
    )


def test_a_quantile_and_a_flow_of_the_gamma_law():
    law = stats.gamma(2.5, scale=2)
    covers(LAKE, "quantile(level, 0.9)", law.ppf(0.9))
    covers(LAKE, "prob(outflow > 0.3)", law.sf(3))


@pytest.mark.parametrize(("rule", "mean"), [("ito", 1), ("stratonovich", 1.25)])
def test_a_variance_that_grows_with_the_level(rule, mean):
    """The square-root diffusion. Stratonovich's rule adds a quarter of the variance's slope to the drift."""
    covers(f"queue Q {{ inflow 1; outflow level; variance level; calculus {rule} }}", "mean(level)", mean)


def test_a_curved_condition_is_a_threshold():
    text = "queue Q { outflow if %s then 2 else 1; at rate 0.8 { jump Exp(1) } }"
    covers(text % "sqrt(level) > 2", "mean(level)", ask(text % "level > 4", "mean(level)"))


def test_what_cannot_occur_leaves_a_model_exact():
    text = "queue Q { var v in 0..1 = 0; outflow 1 + v * level; at rate 0.5 { jump Exp(1) } }"
    found = row(text, "mean(level)")
    assert found.error is None and found.value == close(1)


@pytest.mark.parametrize(
    ("body", "query", "words"),
    [
        ("inflow 1 + 0.05 * level; at rate 2 { jump down Exp(1) }", "mean(level)", "unstable"),
        ("outflow 1 + 0.5 / (1 + level); at rate 1 { jump Exp(1) }", "prob(level > 1)", "unstable"),
        ("inflow 1; outflow level; variance 4 * level^2; calculus ito", "variance(level)", "infinite"),
        ("inflow 1 + level^2", "mean(level) at time 2", "infinite"),
        ("inflow 1; outflow level; variance level; start level 1", "mean(time_to(0))", "variance vanishes"),
        ("colors 2; outflow level; at rate 1 { jump Exp(1) }", "mean(level)", "colors"),
    ],
)
def test_refusals(body, query, words):
    assert words in refusal(f"queue Q {{ {body} }}", query)


def test_infinitely_many_servers_have_poisson_laws():
    assert ask(SERVERS, "prob(level > 60)") == close(stats.poisson(5).sf(60), 1e-9)
    assert ask(SERVERS, "prob(level > 8) at time 1") == close(stats.poisson(5 - 5 / math.e).sf(8), 1e-9)
    assert ask(SERVERS, "mean(busy.duration)") == close(math.expm1(5) / 5, 1e-9)


def test_a_retrial_queue():
    """The mean orbit of M/M/1 with retrials is load² / (1 - load) + load · arrivals / (retrials · (1 - load))."""
    text = """discrete queue Q {
      var serving in 0..1 = 0
      at rate %s { serving = 1; jump serving }
      at rate serving { serving = 0 }
      at rate 0.5 * level when serving == 0 { serving = 1; jump down 1 }
    }"""
    assert ask(text % 0.7, "mean(level)") == close(0.49 / 0.3 + 0.49 / 0.15, 1e-9)
    assert "unstable" in refusal(text % 1.1, "mean(level)")


def test_with_timers():
    """Arrivals every 2 time units on average: by Little's law, the mean is their rate times the mean stay."""
    source = "source Beat { state a; a -> a after Erlang(2, mean = 2) emit tick }\n"
    fluid = "queue Q { source s = Beat; outflow 0.1 * level; on s.tick { jump Exp(1) } }"
    discrete = (
        "discrete queue Q { source s = Beat; on s.tick { jump 1 }; at rate level / 30 { jump down 1 } }"
    )
    covers(source + fluid, "mean(level)", 5)
    covers(source + discrete, "mean(level)", 15)


@pytest.mark.parametrize("command", ["check", "explain"])
def test_a_passage_needs_no_long_run(command, tmp_path):
    text, query, _ = interest(0.9, 0.5, 1, 0.5)
    (tmp_path / "insurer.mfq").write_text(f"{text}\nquery ruin = {query}")
    assert mfqc(command, tmp_path / "insurer.mfq").status == 0
