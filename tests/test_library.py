"""Each template against a value found another way. Arrivals, LCFS and the discrete queues have theirs elsewhere."""

import math

import pytest
from helpers import ask, close, mfqc, row
from reference.level_ode import LevelOde, Regime

import mfqlang
from mfqlang.catalog import library_paths, read_library

# With a drain of 1, this source gives P(level > x) = 2/3 exp(-x/2).
TALKER = "OnOff(1, 2, peak = 2)"


def test_phase_on_off_has_the_renewal_reward_mean_and_reduces_to_on_off():
    assert ask(
        "queue Q { source s = PhaseOnOff(Erlang(3, mean = 2), Fit(3, 4), 5) }", "mean(s.rate)"
    ) == close(2)
    assert ask("queue Q = Multiplexer(PhaseOnOff(Exp(1), Exp(0.5), 2), 1)", "mean(level)") == close(4 / 3)


def test_video_has_its_moments():
    text = "queue Q { source v = Video(3, 1.2, 0.25, steps = 7) }"
    assert ask(text, "[mean(v.rate), variance(v.rate)]") == close([3, 1.44])
    assert row(text, "mean(v.rate) at time 0.25").value == close(3 * (1 - 1 / math.e), 1e-8)


@pytest.mark.parametrize("line", ["GilbertElliott(2, 1, good_rate = 2)", "FailingServer(2, 2, 1)"])
def test_failing_lines_mirror_the_closed_form(line):
    assert ask(f"queue Q {{ source line = {line}; inflow 1; outflow line.rate }}", "mean(level)") == close(
        4 / 3
    )


def test_the_token_bucket_in_closed_form():
    text = f"queue Q = TokenBucket({TALKER}, token_rate = 1, depth = 3)"
    assert ask(text, "mean(backlog)") == close(4 / 3 * math.exp(-1.5))
    assert ask(text, "mean(tokens)") == close(3 - 4 / 3 * (1 - math.exp(-1.5)))


def test_the_threshold_dropper_against_the_level_ode():
    text = f"queue Q = ThresholdDropper({TALKER}, Markov([[0]], [0.5]), 1, threshold = 2, capacity = 5)"
    rates = [[0, 0.5], [1, 0]]
    ode = LevelOde([Regime(2, rates, [-0.5, 1.5]), Regime(5, rates, [-1, 1])])
    assert ask(text, "mean(dropped)") == close(0.5 * ode.tail(2))


def test_the_hysteresis_server_makes_a_sawtooth():
    assert ask(
        "queue Q = HysteresisServer(Markov([[0]], [2]), 1, 5, low = 1, high = 4)",
        "[mean(level), mean(boosted)]",
    ) == close([2.5, 0.25])


def test_playout_conserves_fluid():
    text = "queue Q = Playout(GilbertElliott(1, 1, 1.5), play_rate = 1, resume = 3)"
    assert ask(text, "mean(playing)") == close(0.75)
    # A stall begins in the bad state, and needs 2 of good time: 1 + 2 + 2 on average.
    assert ask(text, "frequency(empty)") == close(0.25 / 5)


def test_the_battery_and_two_machines_at_zero_drift_in_closed_form():
    assert ask("queue Q = SolarBattery(OnOff(1, 1, 2), demand = 1, capacity = 4)", "mean(unserved)") == close(
        0.1
    )
    assert ask("queue Q = TwoMachines(FailingServer(2, 1, 1), Markov([[0]], [1]), 4)", "throughput") == close(
        0.9
    )


def test_two_machines_without_a_buffer_work_only_together():
    assert ask(
        "queue Q = TwoMachines(FailingServer(1, 9, 1), FailingServer(1, 4, 1), 0)", "throughput"
    ) == close(0.72)


def test_the_finite_dam_in_closed_form():
    assert ask("queue Q = Dam(0.5, Exp(1), release = 1, capacity = 2)", "prob(level == 0)") == close(
        0.5 / (1 - 0.5 / math.e)
    )


def test_the_cramer_lundberg_formula():
    assert ask("queue Q = InsuranceReserve(1.25, 1, Exp(1), initial = 5)", "prob(time_to(0) < inf)") == close(
        0.8 / math.e
    )


def test_everything_is_described():
    entries = [
        entry for name, path in library_paths([]).items() for entry in read_library(name, path).entries
    ]
    assert len(entries) > 25
    assert all(entry.description for entry in entries)


def test_lib_lists_and_describes(tmp_path, monkeypatch):
    (tmp_path / "radio.mfq").write_text(
        "# Radios.\n\n# A noisy link. It fades.\nsource Fading(a, b = 2) { state s }\n"
    )
    monkeypatch.setenv("MFQ_PATH", str(tmp_path))
    assert "  Fading             A noisy link\n" in mfqc("lib").out
    assert (
        mfqc("lib", "Fading").out
        == 'import "radio.mfq"\n\nsource Fading(a, b = 2)\n  A noisy link. It fades.\n'
    )
    assert "source OnOff(mean_on, mean_off, peak = 1)" in mfqc("lib", "std.sources").out
    assert "did you mean `OnOff`" in mfqc("lib", "OnOf").err


def test_units_are_the_si_multiples_of_seconds_and_bits():
    model = mfqlang.loads("import std.units\nqueue Q { var s in 2..2; outflow 1 }")
    assert model.query("[ns, us, ms, minute, hour, day]") == close([1e-9, 1e-6, 1e-3, 60, 3600, 86400])
    assert model.query("[bit, kbit, Mbit, Gbit]") == close([1, 1e3, 1e6, 1e9])
    assert model.query("[byte, kB, MB, GB] / 8") == close([1, 1e3, 1e6, 1e9])
    assert model.query("mean(s)") == close(2)
    assert mfqlang.loads("import std.units").query("64 * kbit / s") == 64000


def test_mmck_waits_by_erlang_c():
    """With two servers at the load 1/2 a third of the customers wait, for a time of the rate 2 - 1."""
    found = ask("queue Q = MMcK(1, 1, c = 2)", "[prob(wait > 0), prob(wait > 2), mean(sojourn)]")
    assert found == close([1 / 3, math.exp(-2) / 3, 4 / 3], 1e-7)


@pytest.mark.parametrize(
    "queue", ["MMcK(3, 1, 2, K = 6)", "MapPh1K(IPP(2, 1, 2), Erlang(2, mean = 1), K = 5)"]
)
def test_the_twin_with_service_obeys_littles_law_for_the_queue_with_jumps(queue):
    assert ask(f"queue Q = {queue}", "mean(sojourn) * throughput / mean(level)") == close(1, 1e-9)


@pytest.mark.parametrize(("law", "square"), [("Erlang(2, mean = 1)", 1.5), ("1", 1)])
def test_map_ph_1_waits_by_pollaczek_and_khinchine(law, square):
    assert row(f"queue Q = MapPh1K(Poisson(0.5), {law})", "mean(wait)").value == close(square / 2, 1e-5)


def test_a_call_centre_whose_patience_equals_its_talk_time_has_a_poisson_level():
    """Each caller leaves at the rate 1, served or not, and those on hold hang up at that rate."""
    on_hold = 3 - 1 + math.exp(-3)
    found = ask("queue Q = CallCentre(3, Exp(1), 1, patience = Exp(1))", "[mean(waiting), prob(not served)]")
    assert found == close([on_hold, on_hold / 3], 1e-7)


def test_ruin_from_a_reserve_of_0_depends_only_on_the_loading():
    text = "queue Q = InsuranceReserve(1.25, 1, Erlang(3, mean = 1), initial = 0)"
    assert ask(text, "prob(time_to(level < 0) < inf)") == close(1 / 1.25)
