"""A class's delay below many states. The truth is that of the dense transforms, unless a test says otherwise."""

import math
import os

import numpy as np
import pytest
from helpers import campaign_only, program, refusal, row
from test_priorities import covers, link, random_link, three_classes

from mfqlang.query.networks import priority
from mfqlang.solve.sparse import sweeps

EXAMPLES = int(os.environ.get("MFQ_EXAMPLES", "1"))


def both_ways(text, queries, monkeypatch):
    """Pairs of rows: by clearing, which may not decline, and by the transforms."""
    monkeypatch.setattr(priority, "_BEARABLE_ABOVE", 0)
    text += "".join(f"\nquery q{place} = {query}" for place, query in enumerate(queries))
    found = []
    for few in (1, math.inf):
        monkeypatch.setattr(priority, "FEW_ABOVE", few)
        found.append(program(text).run().rows)
    return list(zip(*found, strict=True))


def assert_agree(pairs, accuracy):
    for found, truth in pairs:
        assert covers(found, truth.value, truth.error or 0), (found, truth)
        assert (found.error or 0) <= accuracy * found.value + 1e-13, found


def random_sources(seed):
    """Three classes with time scales and peaks that lie far apart, at any load."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, [6, 5, 9])
    on, off, peak = 10 ** rng.uniform(-1, 1, (3, 3))
    mean, most = counts @ (peak * on / (on + off)), counts @ peak
    classes = ", ".join(
        f"{n} * OnOff({a}, {b}, {r})" for n, a, b, r in zip(counts, on, off, peak, strict=True)
    )
    return f"network Link = Priority([{classes}], {mean + (most - mean) * 10 ** rng.uniform(-2, -0.1)})"


def around_its_quantiles(text, delay):
    times = program(text).query(f"mean({delay} given {delay} > 0)") * np.array([0.02, 1, 6, 25])
    return [
        *(f"prob({delay} > {time})" for time in times),
        f"quantile({delay} given {delay} > 0, 0.999)",
        f"density({delay}, {times[1]})",
        f"variance({delay})",
    ]


@pytest.mark.parametrize("seed", range(1, EXAMPLES + 1))
def test_errors_cover_the_truth_for_random_sources(seed, monkeypatch):
    monkeypatch.setattr(priority, "_FINE_AIM", priority._AIM)
    text = random_sources(seed)
    assert_agree(both_ways(text, around_its_quantiles(text, "b[3].delay"), monkeypatch), 1e-2)


@pytest.mark.parametrize("seed", range(1, EXAMPLES + 1))
def test_errors_cover_the_truth_for_random_chains(seed, monkeypatch):
    """They are not reversible, their drains vary, and many of their drifts are 0."""
    monkeypatch.setattr(priority, "_FINE_AIM", priority._AIM)
    text, _ = random_link(seed)
    assert_agree(both_ways(text, around_its_quantiles(text, "b.delay"), monkeypatch), 0.1)


def nearly_periodic(length):
    moves = (np.roll(np.eye(length), 1, axis=1) - np.eye(length)) * length
    rates = [4 * (place < length // 3) for place in range(length)]
    return link("mode.rate", "1", source=f"source mode = Markov({moves.tolist()}, {rates})")


@campaign_only
@pytest.mark.parametrize("length", [6, 40])
def test_errors_cover_the_truth_for_a_nearly_periodic_source(length, monkeypatch):
    """Real exponentials fit its law poorly, so the errors are large."""
    queries = [f"prob(b.delay > {time})" for time in (0.1, 0.5, 1, 2)]
    for found, truth in both_ways(nearly_periodic(length), queries, monkeypatch):
        assert covers(found, truth.value, truth.error or 0)


@campaign_only
def test_a_poor_value_is_left_to_the_transforms(monkeypatch):
    monkeypatch.setattr(priority, "FEW_ABOVE", 1)
    found = row(nearly_periodic(40), "prob(b.delay > 0.5)")
    assert found.error < 1e-6 * found.value


def test_every_kind_of_measure(monkeypatch):
    queries = [
        "prob(b[3].delay == 0)",
        "prob(b[3].delay <= 0.5)",
        "prob(b[3].delay > 1 and b[3].delay < 2)",
        "prob(b[3].delay > 200)",
        "quantile(b[3].delay, 0.1)",
        "quantile(b[3].delay, 0.999999999)",
        "mean(min(b[3].delay, 2))",
        "mean(b[3].delay - 4 given b[3].delay > 4)",
        "mean(b[3].delay ^ 3)",
    ]
    pairs = both_ways(three_classes((2, 3, 5), 4.7), queries, monkeypatch)
    assert_agree(pairs, 1e-5)
    assert 0 < pairs[3][0].error < 1e-4 * pairs[3][0].value < 1e-30


def test_many_states_obey_little():
    """The mean level comes from two ordinary queues. A condition that always holds sends the delay to its own law."""
    text = three_classes((14, 14, 3), 15)
    truth = program(text).query("mean(b[3].level) / b[3].throughput")
    found = row(text, "mean(b[3].delay given b[3].delay >= 0)")
    assert covers(found, truth)
    assert 0 < found.error < 1e-6 * truth


def test_a_class_that_never_waits():
    text = three_classes((8, 8, 2), 30)
    assert program(text).query(
        "[prob(b[3].delay > 1), quantile(b[3].delay, 0.9), variance(b[3].delay)]"
    ).tolist() == [0, 0, 0]


def test_an_unstable_class_is_named():
    assert "`b[3]` is unstable" in refusal(three_classes((8, 8, 8), 8), "prob(b[3].delay > 1)")


def test_a_level_that_turns_thousands_of_times(monkeypatch):
    """The sweeps alone would need more directions than they are allowed here."""
    monkeypatch.setattr(sweeps, "_SLOW_DIRECTIONS", 5)
    monkeypatch.setattr(sweeps, "_MOST_DIRECTIONS", 25)
    text = "network Link = Priority([OnOff(1, 1), 4 * OnOff(0.001, 0.002, 1.1), OnOff(30, 40)], 2.7)"
    assert_agree(both_ways(text, ["prob(b[3].delay > 5)"], monkeypatch), 1e-5)
