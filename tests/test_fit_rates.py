"""Sources fitted to rates. The expected values come from a plain replay, closed forms and the language's own solver."""

import numpy as np
import pytest
from helpers import close
from scipy.signal import lfilter

import mfqlang
from mfqlang.fitting.rates.calendar import Layout, cut_loop, guess
from mfqlang.fitting.rates.chain import Chain
from mfqlang.fitting.rates.fitter import fit_rates
from mfqlang.fitting.rates.hidden import hidden_regimes
from mfqlang.fitting.rates.replay import LOSS, UNMET, replayed
from mfqlang.fitting.rates.sample_path import SamplePath

BATTERY = "import std.queues\nparam c = 1\nparam B = 1\nqueue Q = SolarBattery(Fitted, c, B)"
QUERIES = {"loss": "loss_ratio", "unmet": "mean(unserved) / c"}


def plain_replay(rates, step, drain, buffer):
    """One sample at a time, until the level repeats."""
    level, start = 0.0, -1.0
    while abs(level - start) > 1e-9 * buffer:
        start, lost, unmet = level, 0.0, 0.0
        for rate in rates.tolist():
            level += (rate - drain) * step
            lost, unmet = lost + max(level - buffer, 0), unmet + max(-level, 0)
            level = min(max(level, 0), buffer)
    return {"loss": lost / (rates.sum() * step), "unmet": unmet / (drain * step * len(rates))}


def wander(random, length, memory):
    kept = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=length))


def traffic():
    random = np.random.default_rng(1)
    regimes = np.searchsorted(np.cumsum(random.exponential(40, 1000)), np.arange(20_000)) % 2
    return 1e6 * (1 + regimes * (2 + 5 * (wander(random, 20_000, 4) > 0.3)))


def sun():
    random, hours = np.random.default_rng(2), np.arange(8760)
    height = 0.15 * -np.cos(2 * np.pi * hours / 8760) - np.cos(2 * np.pi * (hours + 0.5) / 24)
    return 800 * np.maximum(height, 0) * (0.2 + 0.8 / (1 + np.exp(-2 * wander(random, 8760, 24))))


# The data, the options, and queues by their measure, load and buffer in steps of the mean rate.
CASES = {
    "traffic": (traffic, (0.01, None, 4), [("loss", 0.8, 100), ("loss", 0.6, 20), ("unmet", 1.5, 50)]),
    "sun": (sun, (1, 24, 150), [("unmet", 1.5, 20), ("unmet", 2, 12), ("loss", 0.4, 6)]),
}


@pytest.fixture(scope="module", params=CASES)
def fitted(request):
    make, (step, period, states), queues = CASES[request.param]
    rates = make()
    findings = fit_rates(rates, step, period, "Fitted", states)
    assert findings.states <= states
    return rates, step, queues, findings, mfqlang.loads(findings.definition + BATTERY)


def test_a_fit_keeps_the_mean_loses_what_the_replay_does_and_reports_the_truth(fitted):
    rates, step, queues, findings, program = fitted
    assert program.query("mean(sun.rate)") == close(rates.mean(), rel=1e-12)
    doubled = mfqlang.loads(findings.definition + BATTERY.replace("Fitted", "Fitted(2)"))
    assert doubled.query("mean(sun.rate)") == close(2 * rates.mean(), rel=1e-12)
    for measure, load, steps in queues:
        drain, buffer = rates.mean() / load, steps * step * rates.mean()
        expected = plain_replay(rates, step, drain, buffer)[measure]
        assert 1e-3 < expected < 1e-1
        assert 1 / 2 < program.query(QUERIES[measure], {"c": drain, "B": buffer}) / expected < 2
    for trial in findings.trials[1::13]:
        drain = rates.mean() / trial.load
        assert trial.data == close(plain_replay(rates, step, drain, trial.buffer)[trial.measure], rel=1e-8)
        answer = program.query(QUERIES[trial.measure], {"c": drain, "B": trial.buffer})
        assert trial.model == pytest.approx(answer, rel=1e-6, abs=1e-15)


def test_a_replay_counts_the_busy_periods_behind_a_share():
    # Four bursts each overflow by 2 in a busy period of their own, so the relative noise is 1 / sqrt(4).
    rates = np.tile([3.0, 3, 0, 0, 0, 0], 4)
    queue = replayed(rates, LOSS, 1.5, np.array([1.0]))
    assert (queue.shares[0], queue.noise[0], queue.floors[0]) == close((8 / 24, 0.5, 6 / 24))


def test_a_chain_has_the_loss_and_covariances_of_the_closed_form():
    # An on/off source with the peak 3, on for a third of the time: Anick, Mitra and Sondhi's single mode.
    chain, drain, buffers = Chain(np.array([[0, 0.5], [1, 0]]), np.array([0, 3.0])), 2, 2.0 ** np.arange(8)
    decay, ratio = 1 / (3 - drain) - 0.5 / drain, 0.5 * (3 - drain) / drain
    full = (1 - ratio) / 3 / (np.exp(decay * buffers) - ratio)
    assert chain.shares(replayed(np.ones(2), LOSS, drain, buffers)) == close(full * (3 - drain), rel=1e-9)
    within, between = 2 * (0.5 + np.exp(-1.5)) / 1.5**2, (np.sinh(0.75) / 0.75) ** 2 * np.exp(-1.5 * 3)
    assert chain.covariances([0, 3]) == close(2 * np.array([within, between]))


@pytest.mark.parametrize(("side", "drain"), [(LOSS, 2.0), (UNMET, 0.6)])
def test_a_sample_path_agrees_with_the_exact_chain_and_with_its_own_differences(side, drain):
    values = sun() / sun().mean()
    model = guess(values, 24, Layout(1, 2, 3, None), 40)
    path = SamplePath(model.chances, model.visits / model.visits.sum(), model.stages, 200_000)
    queue = replayed(values, side, drain, np.array([2.0, 8.0]))
    shares, slopes = path.shares(model.rates, model.lengths, [queue])
    assert shares == close(model.chain.shares(queue), rel=0.03)
    nudge = 1e-7 * np.random.default_rng(0).normal(size=slopes.shape[1])
    nudged = path.shares(*np.split(np.concatenate([model.rates, model.lengths]) + nudge, 2), [queue])[0]
    assert nudged - shares == close(slopes @ nudge, rel=1e-3)


def test_hidden_regimes_see_through_noise():
    random = np.random.default_rng(3)
    truth = np.searchsorted(np.cumsum(random.exponential(100, 200)), np.arange(5000)) % 2
    # A threshold on single samples would be wrong for 16% of them.
    assert np.mean(hidden_regimes(truth + 0.5 * random.normal(size=5000), 2) != truth) < 0.02


def test_a_loop_is_cut_where_it_steps():
    assert cut_loop(np.array([5.0, 5, 0, 0, 0, 2, 2, 5]), 3).tolist() == [2, 5, 7]


@pytest.mark.parametrize(
    ("rates", "period", "states"),
    [
        (np.eye(1, 100, 77)[0], None, 2),
        (1e9 + np.random.default_rng(4).random(100), None, 2),
        (1e-12 * np.random.default_rng(4).random(100), None, 1),
        (np.tile([0, 1.0], 50), 2, 2),
    ],
)
def test_odd_data_get_a_model_with_their_mean(rates, period, states):
    findings = fit_rates(rates, 1, period, "Fitted", states)
    assert mfqlang.loads(findings.definition + BATTERY).query("mean(sun.rate)") == close(rates.mean())
    assert all(0 <= trial.model <= 1 for trial in findings.trials)


def test_a_forgotten_cycle_is_pointed_out():
    assert any("a cycle of 12," in caution for caution in fit_rates(sun()[:2400], 0.5, None, "F", 1).cautions)
    assert not any("cycle" in caution for caution in fit_rates(traffic(), 1, None, "F", 1).cautions)
