"""Memory with many slices, by tracemalloc. What is built again must give the answers of what is kept."""

import tracemalloc

import pytest
from helpers import ask, close, program

from mfqlang.solve.regimes import assembly, regime, shelf


def sliced(states, slices, more=""):
    flows = f"inflow s.rate; outflow {states} / 3 + level; capacity 5; slices {slices}"
    return f"queue L {{ source s = {states - 1} * OnOff(1, 2.5); {flows}; {more} }}"


def keep_little(monkeypatch):
    monkeypatch.setattr(shelf, "KEPT_BYTES", 0)
    monkeypatch.setattr(shelf, "FEWEST_KEPT", 0)
    monkeypatch.setattr(assembly, "KEPT_BLOCK_BYTES", 0)


def peak_and_estimate(model, query):
    loaded = program(f"{model}\nquery q = {query}")
    estimate = loaded._explain(loaded._job(None)).queries[0].estimate
    tracemalloc.start()
    try:
        loaded.run()
        return tracemalloc.get_traced_memory()[1], estimate.bytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("query", ["mean(level)", "prob(time_to(5) < inf)"])
def test_memory_is_linear_in_the_slices(query, monkeypatch):
    """The bound is 2 MB a slice for 300 states. Slices this thin have ladders of one height."""
    keep_little(monkeypatch)
    states, counts = 90, (32, 48, 80)
    ask(sliced(states, 2), query)  # so that no import is measured
    peaks, estimates = zip(
        *(peak_and_estimate(sliced(states, count), query) for count in counts), strict=True
    )
    first, second = ((peaks[k + 1] - peaks[k]) / (counts[k + 1] - counts[k]) for k in (0, 1))
    assert 0 < second < 2e6 * (states / 300) ** 2
    assert second == pytest.approx(first, rel=0.2)
    assert 0.5 < estimates[-1] / peaks[-1] < 2


def test_500_slices_of_300_states_are_estimated_under_a_gigabyte():
    loaded = program(f"{sliced(300, 500)}\nquery q = mean(level)")
    assert loaded._explain(loaded._job(None)).queries[0].estimate.bytes < 1e9


def test_a_small_model_builds_each_ladder_once(monkeypatch):
    built, build = [], regime._ladder
    monkeypatch.setattr(regime, "_ladder", lambda *given: built.append(given) or build(*given))
    ask(sliced(10, 30), "mean(level^3)")
    assert len(built) == 30


WIDE = """queue L {
    source s = 3 * OnOff(1, 2.5); inflow s.rate; capacity 4000; slices 4
    outflow (if level < 2000 then 1.5 else 0.3) + level / 1e5
}"""


@pytest.mark.parametrize(
    ("model", "query"),
    [
        (sliced(7, 6), "mean(level^4)"),
        (sliced(7, 6), "quantile(level, 0.999)"),
        (sliced(7, 6), "density(level, 1.3)"),
        (sliced(7, 6), "prob(level > 4.9)"),
        (sliced(7, 6, "variance 1 + level"), "mean(level)"),
        (sliced(4, 4), "mean(level) at time 2"),
        (sliced(7, 6), "mean(time_to(3))"),
        (WIDE, "mean(level)"),
    ],
)
def test_answers_do_not_depend_on_what_is_kept(model, query, monkeypatch):
    expected = ask(model, query)
    keep_little(monkeypatch)
    assert ask(model, query) == close(expected, 1e-10)
