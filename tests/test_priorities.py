"""Priorities and tandems with infinite buffers."""

import math
import os

import numpy as np
import pytest
from helpers import ask, campaign_only, close, program, refusal, row
from reference.priority import TwoClasses, tail

from mfqlang.query.sparse import method as sparse_method

EXAMPLES = int(os.environ.get("MFQ_EXAMPLES", "6"))
CHAIN = "source mode = Markov([[-3, 2, 1], [1, -2, 1], [2, 2, -4]], [0, 1, 4])"


def link(upper, lower, drain="3", source=CHAIN):
    return f"""network Link {{
      {source}
      buffer a {{ inflow {upper}; outflow {drain} }}
      buffer b {{ inflow {lower}; outflow {drain} - a.output }}
    }}"""


def three_classes(counts, drain):
    one, two, three = counts
    return f"""network Link = Priority([{one} * OnOff(1, 2), {two} * OnOff(2, 3, peak = 1.3),
      {three} * OnOff(3, 4, peak = 0.7)], {drain})"""


def covers(found, truth, slack=0.0):
    return abs(found.value - truth) <= (found.error or 0) + slack + 1e-10 * abs(truth)


def random_link(seed):
    """Small whole rates, so that many states have no inflow, or a drift of 0."""
    rng = np.random.default_rng(seed)
    while True:
        size = rng.integers(2, 7)
        moves = rng.uniform(0.2, 2, (size, size)) * (rng.random((size, size)) < 0.5)
        moves = (moves + np.roll(np.eye(size), 1, axis=1)).round(2) * (1 - np.eye(size))
        upper, lower, drain = (rng.integers(0, top, size).astype(float) for top in (4, 3, 7))
        if (upper + lower > drain).any() and (upper < drain).any():
            generator = moves - np.diag(moves.sum(axis=1))
            law = np.linalg.lstsq(np.vstack([generator.T, np.ones(size)]), np.eye(size + 1)[-1])[0]
            if lower.any() and law @ (upper + lower) < 0.95 * law @ drain:
                break
    flows = (f"{rates.tolist()}[mode.index]" for rates in (upper, lower, drain))
    text = link(*flows, source=f"source mode = Markov({generator.tolist()}, {upper.tolist()})")
    return text, TwoClasses(generator, upper, lower, drain)


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_random_links_agree_with_eigenvectors(seed):
    text, truth = random_link(seed)
    model = program(text)
    by_state = [model.query(f"mean(exp(-0.7 * b.level) given mode.index == {k})") for k in (1, 2)]
    assert by_state == close((truth.level(0.7).real / truth.law)[:2].tolist(), 1e-9)
    assert model.query("mean(exp(-0.7 * b.delay))") == close(truth.delay(0.7).real, 1e-9)
    for quantity, transform in (("b.level", truth.level), ("b.delay", truth.delay)):
        assert covers(row(text, f"prob({quantity} > 0.8)"), tail(transform, 0.8), 2e-9)
        # Cauchy's formula, on a circle that stays clear of the transform's poles.
        circle = 0.01 * np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
        values = np.array([np.sum(transform(s)) for s in circle])
        assert model.query(f"mean({quantity} ^ 2)") == close(2 * np.mean(values / circle**2).real, 1e-5)
    assert model.query("prob(b.level == 0)") == pytest.approx(truth.level(1e6).real.sum(), abs=1e-4)


@pytest.mark.parametrize(
    "query",
    [
        "mean({}level ^ 3)",
        "variance({}delay)",
        "prob({}level == 0)",
        "prob({}delay == 0)",
        "prob({}level > 1 and mode.index == 2)",
        "mean({}level given mode.index == 1)",
        "prob({}level > 60)",
        "prob({}delay > 40)",
        "density({}level, 0.5)",
        "density({}delay, 0.5)",
        "quantile({}level, 0.999999999)",
        "quantile({}delay, 0.999)",
        "prob({}delay > Erlang(3, 2))",
    ],
)
def test_an_upper_class_that_never_waits_only_slows_the_server(query):
    upper, lower = "[3, 1, 0][mode.index]", "[1, 0, 3.5][mode.index]"
    truth = row(f"queue Alone {{ {CHAIN}; inflow {lower}; outflow 3 - {upper} }}", query.format(""))
    found = row(link(upper, lower), query.format("b."))
    assert covers(found, truth.value, truth.error or 0)
    assert (found.error or 0) <= 1e-6 * found.value


@pytest.mark.parametrize("time", [0.3, 5, 60])
def test_a_steady_class_holds_what_came_during_a_delay(time):
    text = link("mode.rate", "0.5")
    level, delay = row(text, f"prob(b.level > {time / 2})"), row(text, f"prob(b.delay > {time})")
    assert covers(level, delay.value, delay.error)
    assert max(level.error, delay.error) < 1e-5 * delay.value


def test_each_class_obeys_little_and_the_levels_add_up():
    model = program(three_classes((3, 4, 5), 5.5))
    pooled = "3 * OnOff(1, 2) + 4 * OnOff(2, 3, peak = 1.3) + 5 * OnOff(3, 4, peak = 0.7)"
    # A condition that always holds sends a mean to the class's own transform.
    levels = [model.query(f"mean(b[{k}].level given b[{k}].level >= 0)") for k in (1, 2, 3)]
    assert sum(levels) == close(ask(f"queue All = Multiplexer({pooled}, drain = 5.5)", "mean(level)"), 1e-10)
    assert model.query("mean(b[1].level + b[2].level + b[3].level)") == close(sum(levels), 1e-10)
    for k, rate in ((2, 2.08), (3, 1.5)):
        assert model.query(f"b[{k}].throughput") == close(rate)
        assert model.query(f"mean(b[{k}].delay given b[{k}].delay >= 0)") == close(
            levels[k - 1] / rate, 1e-10
        )
        assert model.query(f"mean(b[{k}].delay)") == close(levels[k - 1] / rate, 1e-10)


def test_a_tiny_class_keeps_its_digits():
    """Its delay tends to a limit as its inflow vanishes, while the means that differ by its level cancel."""
    means = [ask(link("mode.rate", rate), "mean(b.delay)") for rate in ("1e-11", "1e-12")]
    assert means[0] == close(means[1], 1e-9)


@pytest.mark.parametrize(
    "query",
    [
        pytest.param("prob(b[3].delay > 1)", marks=campaign_only),
        "prob(b[3].delay > 30)",
        "variance(b[3].delay)",
    ],
)
def test_resolvents_agree_with_the_kernel(query, monkeypatch):
    text = three_classes((1, 2, 101), 34.4)
    found = row(text, query)
    monkeypatch.setattr(sparse_method, "KERNEL_STATES", 10_000)
    truth = row(text, query)
    assert covers(found, truth.value, truth.error or 0)
    assert (found.error or 0) < 1e-6 * found.value


def test_the_spelling_and_the_order_do_not_matter():
    other = f"""network Link {{
      {CHAIN}
      buffer b {{ inflow 0.5; outflow if a.level > 0 then 0 else max(3 - mode.rate, 0) }}
      buffer a {{ inflow mode.rate; outflow 3 }}
    }}"""
    assert ask(other, "variance(b.level)") == close(ask(link("mode.rate", "0.5"), "variance(b.level)"))


def test_an_unstable_class_is_named():
    text = three_classes((3, 4, 5), 4)
    assert "`b[3]` is unstable: its mean inflow, 1.5, is not below" in refusal(text, "prob(b[3].delay > 1)")
    assert "leave of the drain, 0.92" in refusal(text, "mean(b[3].level)")
    assert ask(text, "b[2].throughput") == close(2.08)


def test_a_class_without_inflow():
    text = link("mode.rate", "0")
    assert ask(text, "[prob(b.level > 0), variance(b.level), prob(b.level > 1)]").tolist() == [0, 0, 0]
    assert "no fluid is admitted" in refusal(text, "prob(b.delay > 1)")


def on_off_level(drain):
    """The mean level behind a source of peak 4 that is on for 1 and off for 3: Anick, Mitra and Sondhi."""
    return 1 / drain / (1 / (4 - drain) - 1 / 3 / drain) if drain < 4 else 0.0


def test_a_tandem_in_any_order_of_drains():
    drains = [5, 3, 3.5, 2, 2, 2.5, 1.5, *np.linspace(1.9, 1.2, 23).round(3).tolist()]
    model = program(f"network Route = Tandem(OnOff(1, 3, peak = 4), {drains}, [inf for d in {drains}])")
    totals = [0.0, *map(on_off_level, np.minimum.accumulate(drains))]
    for k in (2, 3, 4, 5, 7, 30):
        assert model.query(f"mean(b[{k}].level)") == close(totals[k] - totals[k - 1], 1e-10)
        assert model.query(f"[mean(b[{k}].delay), b[{k}].throughput]") == close(
            [totals[k] - totals[k - 1], 1], 1e-10
        )


def test_nearly_equal_drains_show_their_rounding():
    text = "network Route = Tandem(OnOff(1, 3, peak = 4), [2, 2 - 2 ^ -30], [inf, inf])"
    slope = (on_off_level(2 - 1e-5) - on_off_level(2 + 1e-5)) / 2e-5
    found = row(text, "mean(b[2].level)")
    assert covers(found, slope * math.ldexp(1, -30))


def test_an_unstable_stage_is_named():
    text = "network Route = Tandem(OnOff(1, 3, peak = 4), [3, 0.9, 2], [inf, inf, inf])"
    assert "`b[2]` is unstable" in refusal(text, "mean(b[3].level)")


def test_a_measure_is_no_member_of_its_model():
    assert "`query q = ... of Link`" in refusal(link("mode.rate", "0.5"), "Link.throughput")
