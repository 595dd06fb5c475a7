"""The fit of a law, judged by the queues that the written text feeds."""

import numpy as np
import pytest
from helpers import ask, close

from mfqlang.fitting.sizes import dam
from mfqlang.fitting.sizes.fitter import fit_law
from mfqlang.fitting.sizes.sample import Sample
from mfqlang.syntax.formatter import formatted_bytes

SIZE = 20_000
# Each has a way to draw it, and the most states that it should need.
LAWS = {
    "exponential": (lambda r: r.exponential(1, SIZE), 1),
    "erlang": (lambda r: r.gamma(5, 1, SIZE), 5),
    "hyperexponential": (lambda r: r.exponential(np.where(r.random(SIZE) < 0.1, 20, 1)), 4),
    "lognormal": (lambda r: r.lognormal(0, 1, SIZE), 8),
    "weibull": (lambda r: r.weibull(0.5, SIZE), 6),
    "pareto": (lambda r: 1 + r.pareto(2.5, SIZE), 24),
    "uniform": (lambda r: r.random(SIZE), 16),
    "packets": (lambda r: r.choice([64.0, 1500.0], SIZE), 100),
    "nearly constant": (lambda r: r.normal(1, 0.01, SIZE), 100),
}


def drawn(name):
    return LAWS[name][0](np.random.default_rng(1))


def loss_in_language(found, trial, mean):
    queue = f"queue Q {{ capacity {trial.buffer}; outflow 1; at rate {trial.load / mean} {{ jump Fitted }} }}"
    return ask(found.definition + queue, "loss_ratio")


@pytest.mark.parametrize("name", LAWS)
def test_known_laws_feed_the_same_queue_as_their_samples(name):
    values = drawn(name)
    found = fit_law(values, "Fitted", None)
    assert found.states == ask(found.definition, "len(Fitted.alpha)") <= LAWS[name][1]
    assert ask(found.definition, "Fitted.mean") == close(values.mean(), 1e-12)
    assert formatted_bytes(found.definition.encode(), "fit.mfq").decode() == found.definition
    # By Pollaczek and Khinchine, the mean wait is proportional to the second moment.
    assert ask(found.definition, "(1 + Fitted.scv) * Fitted.mean ^ 2") == close(np.mean(values**2), 0.02)
    trials = [trial for trial in found.trials if 1e-3 <= trial.data <= 0.1]
    assert len(trials) >= 4
    assert all(0.8 < trial.model / trial.data < 1.25 for trial in trials)
    assert trials[-1].model == close(loss_in_language(found, trials[-1], values.mean()), 1e-8)


def test_the_losses_of_equal_sizes_follow_erlangs_formula():
    """In M/D/1, P(wait <= x) / (1 - ρ) is the sum over k <= x of (ρ (k - x))^k exp(ρ (x - k)) / k!."""
    losses = dam.sample_losses(Sample(np.ones(30)), 3)
    for load, row in zip(dam.LOADS, losses, strict=True):
        for room, loss in zip((1, 2, 4), row, strict=True):
            k = np.arange(room)
            total = np.sum((load * (k - room)) ** k * np.exp(load * (room - k)) / [1, 1, 2, 6][:room])
            assert loss == close(1 - (1 - 1 / total) / load, 1e-3)


def test_the_losses_of_a_sample_are_those_of_a_plain_simulation():
    values, random = drawn("lognormal"), np.random.default_rng(2)
    found = fit_law(values, "Fitted", 1)
    trial = next(trial for trial in found.trials if trial.load == 0.7 and trial.data < 0.1)
    sizes = np.concatenate([random.permutation(values) for _ in range(10)])
    level = lost = 0.0
    for size, gap in zip(
        sizes.tolist(), random.exponential(values.mean() / 0.7, len(sizes)).tolist(), strict=True
    ):
        level = max(level - gap, 0) + size
        lost += max(level - trial.buffer, 0)
        level = min(level, trial.buffer)
    assert trial.data == close(lost / sizes.sum(), 0.04)


def test_the_statistics_are_those_of_the_written_law():
    """The exponential law's quantile is -mean log(1 - p)."""
    values = drawn("weibull")
    figures = {figure.name: figure for figure in fit_law(values, "Fitted", 1).statistics}
    assert figures["median"].data == close(np.median(values))
    assert figures["median"].model == close(values.mean() * np.log(2), 1e-9)
    assert figures["standard deviation"].data == close(values.std())
    assert figures["standard deviation"].model == close(values.mean())


@pytest.mark.parametrize("states", [1, 2, 5])
def test_the_states_are_bounded_and_a_poor_wait_is_pointed_out(states):
    found = fit_law(drawn("nearly constant"), "Job", states)
    assert ask(found.definition, "Job.scv") == close(1 / states)
    assert any("times the data's mean wait" in caution for caution in found.cautions)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_only_the_scale(unit):
    values = drawn("lognormal")
    plain, scaled = fit_law(values, "Fitted", None), fit_law(values * unit, "Fitted", None)
    assert ask(scaled.definition, "Fitted.mean") == close(values.mean() * unit, 1e-12)
    assert [trial.model for trial in scaled.trials] == close([trial.model for trial in plain.trials], 0.01)


def test_the_same_data_give_the_same_findings():
    assert fit_law(drawn("weibull"), "Fitted", None) == fit_law(drawn("weibull"), "Fitted", None)


def test_zeros_take_one_state_and_a_caution():
    """Jobs of size 0 only thin the arrivals, so the rest are exponential with scv = 2 / 0.5 - 1."""
    values = drawn("exponential") * (np.random.default_rng(2).random(SIZE) < 0.5)
    found = fit_law(values, "Fitted", None)
    assert found.states == 2
    assert ask(found.definition, "Fitted.scv") == close(3, 0.05)
    assert "are 0" in found.cautions[0]


def test_order_and_outliers_get_cautions():
    values = drawn("exponential")
    assert fit_law(values, "Fitted", None).cautions == ()
    assert "correlation" in fit_law(np.sort(values), "Fitted", None).cautions[0]
    found = fit_law(np.append(values, 1000), "Fitted", 2)
    assert "the largest value alone" in found.cautions[0]
    assert found.trials[0].floor == close(1000 / (values.sum() + 1000))


@pytest.mark.parametrize("values", [[0] * 19 + [1], [1, 3] * 10, 10.0 ** -np.arange(20)])
def test_few_and_odd_values_still_keep_their_mean(values):
    found = fit_law(np.array(values, dtype=float), "Fitted", 8)
    assert ask(found.definition, "Fitted.mean") == close(np.mean(values), 1e-12)
