"""The fit of arrivals, judged by the queues that the written text feeds."""

import numpy as np
import pytest
from helpers import ask, close

from mfqlang.fitting.arrivals import station
from mfqlang.fitting.arrivals.fitter import fit_arrivals
from mfqlang.fitting.arrivals.process import Process
from mfqlang.fitting.arrivals.slow import with_slow_pace
from mfqlang.fitting.arrivals.target import Target
from mfqlang.fitting.sizes.erlangs import Erlangs
from mfqlang.syntax.formatter import formatted_bytes

SIZE = 20_000


def modulated(random, *switches):
    """Poisson arrivals whose rate is a product. Each switch has a mean spell, and two factors."""
    flips = [np.cumsum(random.exponential(spell, 3 * SIZE // spell)) for spell, _, _ in switches]
    edges = np.sort(np.concatenate([[0], *flips]))
    rates = np.ones(len(edges) - 1)
    for times, (_, *factors) in zip(flips, switches, strict=True):
        rates *= np.array(factors)[np.searchsorted(times, edges[:-1], side="right") % 2]
    return np.interp(poisson(random), np.append(0, np.cumsum(rates * np.diff(edges))), edges)


def poisson(random, size=SIZE):
    return random.exponential(1, size).cumsum()


def alternating(random):
    return random.exponential(np.where(np.cumsum(random.random(SIZE) < 0.9) % 2, 0.2, 1.8)).cumsum()


# Each has a way to draw it, the process in the language, and the most states that it should need.
PROCESSES = {
    "poisson": (poisson, "Poisson(1)", 1),
    "erlang": (lambda r: r.gamma(4, 0.25, SIZE).cumsum(), "Renewal(Erlang(4, 4))", 4),
    "interrupted": (lambda r: modulated(r, (2, 0, 2)), "IPP(2, 2, 2)", 2),
    "modulated": (lambda r: modulated(r, (10, 0.3, 1.7)), "MMPP([[-0.1, 0.1], [0.1, -0.1]], [0.3, 1.7])", 2),
    "alternating": (alternating, "MAP([[-5, 0], [0, -1 / 1.8]], [[0.5, 4.5], [0.5, 0.1 / 1.8]])", 2),
}


def in_station(definition, source, service, room, query="loss_ratio"):
    return ask(f"{definition}\nqueue Q = Station({source}, Exp(mean = {service}), 1, {room})", query)


def check_text(found, times):
    """The text is formatted, has the data's rate, and gives the loss that a trial claims."""
    gap = (times[-1] - times[0]) / (len(times) - 1)
    assert formatted_bytes(found.definition.encode(), "fit.mfq").decode() == found.definition
    assert in_station(found.definition, "Fitted()", gap, 1, "frequency(jobs.arrival)") == close(
        1 / gap, 1e-12
    )
    trial = [trial for trial in found.trials if trial.buffer <= 64][-1]
    assert in_station(found.definition, "Fitted", trial.load * gap, trial.buffer) == close(trial.model, 1e-8)


def worst_factor(found):
    trials = [trial for trial in found.trials if max(1e-3, trial.floor) <= trial.data <= 0.1]
    assert len(trials) >= 4
    return max(max(trial.data / trial.model, trial.model / trial.data) for trial in trials)


@pytest.mark.parametrize("name", PROCESSES)
def test_known_processes_are_recovered(name):
    """The expected values are the solver's, for the process that made the data."""
    draw, truth, states = PROCESSES[name]
    times = draw(np.random.default_rng(1))
    found = fit_arrivals(times, "Fitted", None)
    assert found.states <= states
    assert found.cautions == ()
    check_text(found, times)
    assert worst_factor(found) < 2
    gap = (times[-1] - times[0]) / (SIZE - 1)
    loss = in_station(found.definition, "Fitted", 0.7 * gap, 8)
    assert loss == close(in_station("", truth, 0.7, 8), 0.1)
    queue = in_station(found.definition, "Fitted", 0.5 * gap, "inf", "mean(level)")
    assert queue == close(in_station("", truth, 0.5, "inf", "mean(level)"), 0.05)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_lognormal_gaps_give_the_wait_of_their_sample_in_any_unit(unit):
    """In GI/M/1 the mean wait is σ / (μ (1 - σ)), where σ = E exp(-μ (1 - σ) gap)."""
    times = np.random.default_rng(1).lognormal(0, 1, 5000).cumsum() * unit
    found = fit_arrivals(times, "Fitted", None)
    check_text(found, times)
    gaps, root = np.diff(times), 0.0
    service = 0.6 * gaps.mean()
    for _ in range(200):
        root = np.exp(-(1 - root) * gaps / service).mean()
    wait = in_station(found.definition, "Fitted", service, "inf", "mean(wait)")
    assert wait == close(service * root / (1 - root), 0.05)


def test_two_time_scales_need_more_than_two_states():
    times = modulated(np.random.default_rng(1), (10, 0.3, 1.7), (200, 0.6, 1.4))
    found, small = fit_arrivals(times, "Fitted", None), fit_arrivals(times, "Fitted", 2)
    check_text(found, times)
    assert small.states == 2 < found.states <= 8
    assert worst_factor(found) < 1.5


def test_a_cycle_gets_a_ring_and_a_caution():
    random = np.random.default_rng(1)
    times = poisson(random)
    times = times[random.random(SIZE) < 0.5 + 0.45 * np.sin(2 * np.pi * times / 400)]
    found = fit_arrivals(times, "Fitted", 24)
    assert "cycle of 24 phases" in found.summary
    assert "a cycle of about 400" in found.cautions[0]
    check_text(found, times)
    assert worst_factor(found) < 2


def test_a_slow_pace_is_recovered_from_losses_alone():
    truth = Process.of(np.array([1, 1]), np.array([0.6, 1.4]), np.array([[0.997, 0.003], [0.003, 0.997]]))
    losses = station.process_losses(truth, 12)
    target = Target(station.Replay(losses, 0 * losses, 0 * losses))
    plain = Process.of(np.array([1]), np.ones(1), np.ones((1, 1)))
    fitted = target.tuned(with_slow_pace(plain, target, SIZE))
    assert fitted.gap.means == close(truth.gap.means, 0.03)
    assert fitted.follows[0, 1] == close(0.003, 0.1)


def test_the_replay_in_pieces_is_the_plain_one():
    served = np.random.default_rng(1).poisson(1.0, (50, 7)).astype(np.int16)
    lost = station._lost(served, np.ones_like(served))
    for row, room in enumerate([1, 2, 4, 8]):
        jobs = 0
        for _ in range(2):
            expected = np.zeros(7, dtype=int)
            for piece, step in np.ndindex(7, 50):
                jobs = max(jobs - int(served[step, piece]), 0) + 1
                expected[piece] += jobs > room
                jobs = min(jobs, room)
        assert lost[row].tolist() == expected.tolist()


def test_the_replay_of_poisson_arrivals_is_within_its_noise_of_mm1k():
    gaps = np.diff(poisson(np.random.default_rng(3)))
    replay = station.replay(gaps / gaps.mean())
    loads, rooms = station.LOADS[:, None], 2 ** np.arange(replay.losses.shape[1])
    exact = (1 - loads) * loads**rooms / (1 - loads ** (rooms + 1))
    confirmed = replay.losses > replay.floors
    assert confirmed[exact > 0.01].all() and not confirmed[exact < 1e-4].any()
    assert (np.abs(replay.losses / exact.clip(1e-300) - 1) < 3 * replay.noise)[confirmed].all()


def test_the_figures_of_a_process_have_their_closed_forms():
    """Erlang-2 gaps of rate 1 give Var N(t) = t/2 + (1 - exp(-4t))/8. With two kinds, correlation falls geometrically."""
    erlang = Process.renewal(Erlangs(np.ones(1), np.array([2]), np.ones(1)))
    assert erlang.dispersion(1.5) == close(0.5 + (1 - np.exp(-6)) / 12)
    process = Process.of(np.array([1, 1]), np.array([0.2, 1.8]), np.array([[0.1, 0.9], [0.9, 0.1]]))
    assert process.autocorrelation(3) == close(0.64 / 2.28 * (-0.8) ** 3)


def test_the_statistics_agree_and_repeat():
    times = alternating(np.random.default_rng(1))[:8000]
    found = fit_arrivals(times, "Fitted", None)
    assert found == fit_arrivals(times, "Fitted", None)
    (first,) = [figure for figure in found.statistics if figure.lag == 1]
    assert (first.data, first.model) == close((-0.8 * 0.64 / 2.28,) * 2, 0.1)
    dispersions = [figure for figure in found.statistics if "dispersion" in figure.name][:2]
    assert [figure.model for figure in dispersions] == close([figure.data for figure in dispersions], 0.1)


def test_batches_stay_batches():
    """With room for one job, geometric batches of mean 2 lose 1 - 1 / (2 + ρ)."""
    random = np.random.default_rng(1)
    times = np.cumsum(random.exponential(2, 5000) * (random.random(5000) < 0.5))
    found = fit_arrivals(times, "Fitted", None)
    assert "one event at a time" in found.cautions[0]
    assert in_station(found.definition, "Fitted", 0.5 * np.diff(times).mean(), 1) == close(0.6, 0.03)


def test_a_coarse_clock_makes_no_batches():
    times = 1.7e9 + np.floor(poisson(np.random.default_rng(1), 5000) / 3) * 0.001
    found = fit_arrivals(times, "Fitted", None)
    assert found.states == 1
    assert "tick every 0.001" in found.cautions[0]


def test_equal_gaps_get_the_longest_erlang_law_and_a_caution():
    times = 0.1 * np.arange(500)
    found = fit_arrivals(times, "Fitted", 6)
    assert found.summary == "independent gaps from an Erlang law of 6 stages"
    assert "`Renewal(0.1)`" in found.cautions[0]
    check_text(found, times)


def test_a_trend_gets_a_caution():
    found = fit_arrivals(poisson(np.random.default_rng(1), 1000) ** 2, "Fitted", 1)
    assert "have a trend" in found.cautions[0]


@pytest.mark.parametrize("gaps", [[0] * 19 + [1], [1, 3] * 10, 2.0 ** np.arange(20)])
def test_few_and_odd_times_still_keep_their_rate(gaps):
    times = np.append(0.0, np.cumsum(gaps))
    check_text(fit_arrivals(times, "Fitted", 4), times)
