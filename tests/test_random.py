"""Random models against the simulator, and against themselves in other forms.

MFQ_EXAMPLES=500 runs a longer campaign, with fresh seeds.
"""

import os
import warnings

import pytest
from helpers import program
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st
from random_models import recipes, written

import mfqlang

CAMPAIGN = int(os.environ.get("MFQ_EXAMPLES", 0))
# What a random model may rightly be refused for.
NO_ANSWER = (
    "with colors, only",
    "unstable",
    "no single long run",
    "keeps raising",
    "no busy periods",
    "infinitely",
    "never full",
    "simulate` can estimate",
    "nothing to measure",
    "for flows",
    "no first-in-first-out",
    "no units",
    "no fluid is",
    "is too large, or of too high an order",
)
STATE = ["mean(x)", "prob(x > 2.5 and count == 1)", "prob(x == 0)", "mean(h + count)"]
FLOWS = [
    "throughput * T / F",
    "frequency(empty) * T",
    "mean(x^2) at time Erlang(2, 1 / T)",
    "prob(time_to(3 * F) < Exp(0.3 / T))",
]
PERIODS = [
    "mean(busy.duration / T)",
    "prob(busy.peak > 1.5 * F)",
    "mean(idle.duration / T)",
    "mean(busy.peaks)",
]
PERIODS += [
    "prob(busy.valley > 0.5 * F)",
    "mean(busy.lost / F)",
    "prob(busy.overflows > 1)",
    "mean(delay / T)",
    "prob(busy.lost > 0 and busy.full_time > 0.4 * T)",
    "prob(busy.duration < Exp(0.2 / T) and busy.lost == 0)",
]


def examples(count):
    return settings(
        max_examples=CAMPAIGN or count,
        derandomize=not CAMPAIGN,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
    )


def answers(text, queries, simulated=False):
    """The rows of the queries that have an answer."""
    loaded = program(text + "\n".join(f"query q{number} = {query}" for number, query in enumerate(queries)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfqlang.ModelWarning)
        if simulated:
            return dict(zip(queries, loaded.simulate(seed=1, events=60_000).rows, strict=True))
        found = {}
        for number, query in enumerate(queries):
            try:
                (found[query],) = loaded.run(queries=[f"q{number}"]).rows
            except mfqlang.ModelError as problem:
                assert any(words in str(problem) for words in NO_ANSWER), f"{problem}\n{text}"
        return found


def assert_same(first, second, queries):
    ours, theirs = answers(first, queries), answers(second, queries)
    assert ours.keys() == theirs.keys(), first
    assume(ours)
    for query, row in ours.items():
        doubt = 1e-12 + (row.error or 0) + (theirs[query].error or 0)
        assert theirs[query].value == pytest.approx(row.value, rel=1e-9, abs=doubt), (
            f"{query}\n{first}\n{second}"
        )


@examples(6)
@given(recipes())
def test_exact_against_simulated(recipe):
    text = written(recipe)
    exact = answers(text, STATE + FLOWS + PERIODS)
    # A short simulation can't see rare periods, nor finish a very long passage or period.
    is_slow = (
        "mean(busy.duration / T)" in exact and max(exact[PERIODS[0]].value, exact[PERIODS[2]].value) > 20
    )
    groups = [[query for query in exact if query not in FLOWS[2:] and not (is_slow and query in PERIODS)]]
    for queries in filter(None, groups + [[query] for query in FLOWS[2:] if query in exact]):
        try:
            simulated = answers(text, queries, simulated=True)
        except mfqlang.ModelError as problem:
            assert "to see" in str(problem), f"{problem}\n{text}"
            continue
        for query, row in simulated.items():
            assert abs(row.value - exact[query].value) <= 3 * (row.error or 0) + 2e-3, f"{query}\n{text}"


@examples(8)
@given(recipes())
def test_copies_equal_separate_sources(recipe):
    assert_same(written(recipe), written(recipe, separate=True), STATE + FLOWS[:2])


@examples(5)
@given(recipes(), st.integers(-9, 9), st.integers(-9, 9))
def test_units_change_nothing(recipe, time, fluid):
    scaled = written(recipe, time=10.0**time, fluid=1.0 if recipe.kind == "discrete" else 10.0**fluid)
    assert_same(
        written(recipe), scaled, [*STATE, "quantile(x, 0.83)", "mean(time_to(3 * F) / T)", *FLOWS, *PERIODS]
    )


@examples(10)
@given(recipes(kinds=("fluid", "brownian", "discrete"), is_finite=True))
def test_mirroring_changes_nothing(recipe):
    assert_same(written(recipe), written(recipe, mirrored=True), [*STATE, FLOWS[2]])


@examples(4)
@given(recipes(kinds=("fluid", "brownian", "discrete")))
def test_an_idle_threshold_changes_nothing(recipe):
    assert_same(written(recipe), written(recipe, idle_threshold=True), STATE + FLOWS + PERIODS)


@examples(10)
@given(recipes())
def test_a_long_horizon_is_the_long_run(recipe):
    later = [f"{query} at time Exp(1e-11)" for query in STATE]
    found = answers(written(recipe), STATE + later)
    assume(STATE[0] in found)
    for now, then in zip(STATE, later, strict=True):
        assert found[then].value == pytest.approx(found[now].value, abs=1e-5), f"{now}\n{written(recipe)}"
