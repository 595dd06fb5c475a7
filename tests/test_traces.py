"""`Trace`, against a replay in fractions, and closed forms. MFQ_EXAMPLES lengthens it."""

import math
import os
import random
from fractions import Fraction

import numpy as np
import pytest
from helpers import close, mfqc, program, refusal
from reference import replay

import mfqlang

EXAMPLES = int(os.environ.get("MFQ_EXAMPLES", 12))
# It reads the level, and changes nothing, so the event loop plays the queue.
BY_THE_LOOP = " + (if level < 0 then 1 else 0)"
SAW = "queue Q { source feed = Trace([3, 0, 0, 1], 1); capacity 1.5; inflow feed.rate; outflow 1 }"


def rows(text, *queries, params=None, **options):
    text += "".join(f"\nquery q{place} = {query}" for place, query in enumerate(queries))
    return program(text).simulate(params, seed=1, **options).rows


def exact(text, *queries, **params):
    found = rows(text, *queries, params=params)
    assert all((row.error or 0) <= 1e-9 * abs(row.value) + 1e-14 for row in found)
    return [row.value for row in found]


def refused(text, query):
    with pytest.raises(mfqlang.ModelError) as caught:
        rows(text, query, events=10_000)
    return str(caught.value)


def near(expected, rel=1e-10):
    return pytest.approx([float(value) for value in expected], rel=rel, abs=1e-13)


def written(trace):
    return f"Trace({[float(value) for value in trace[0]]}, {float(trace[1])})"


def random_traces(chance):
    """In tenths, so that levels often meet an end just as a step ends, which doubles only nearly do."""
    return [
        (
            [Fraction(chance.randint(0, 12), 10) for _ in range(chance.randint(1, 6))] + [Fraction(7, 10)],
            Fraction(chance.choice([1, 2, 3, 10, 15]), 10),
        )
        for _ in range(2)
    ]


@pytest.mark.parametrize("seed", range(EXAMPLES))
@pytest.mark.parametrize("extra", ["", BY_THE_LOOP])
def test_random_traces_agree_with_fractions(seed, extra):
    chance = random.Random(seed)
    feed, pump = random_traces(chance)
    capacity = Fraction(chance.randint(1, 12), 10)
    start = capacity * chance.randint(0, 2) / 2
    wanted = replay.measures(replay.cycle(replay.steps_of(feed, pump), capacity, start), capacity / 2)
    text = f"""queue Q {{
      source feed = {written(feed)}; source pump = {written(pump)}
      capacity {float(capacity)}; start level {float(start)}; inflow feed.rate; outflow pump.rate{extra}
    }}"""
    assert exact(text, *wanted) == near(wanted.values())


@pytest.mark.parametrize("seed", range(EXAMPLES))
def test_random_hysteresis_agrees_with_fractions(seed):
    chance, pieces = random.Random(seed), None
    while pieces is None:
        feed, high = random_traces(chance)[0], Fraction(chance.randint(3, 19), 10)
        steps = replay.steps_of(feed, ([Fraction(1, 5)], feed[1]))
        pieces = replay.cycle(steps, 2, switches={high: 1, Fraction(0): 0}, boost=1)
    wanted = replay.measures(pieces, high / 2) | {"mean(fast)": replay.average(pieces, lambda p: p.mode)}
    text = f"""queue Q {{
      source feed = {written(feed)}; var fast in 0..1 = 0
      capacity 2; inflow feed.rate; outflow 0.2 + fast
      on reach {float(high)} {{ fast = 1 }}
      on empty {{ fast = 0 }}
    }}"""
    assert exact(text, *wanted) == near(wanted.values())


@pytest.mark.parametrize("seed", range(EXAMPLES // 2))
def test_a_tandem_agrees_with_two_replays_in_fractions(seed):
    feed = random_traces(random.Random(seed))[0]
    first = replay.cycle(replay.steps_of(feed, ([Fraction(4, 5)], feed[1])), Fraction(1, 2))
    outputs = [(p.time, p.outflow if p.first or p.last else p.inflow, Fraction(3, 5)) for p in first]
    wanted = replay.measures(replay.cycle(outputs, 1), Fraction(1, 2))
    names = ["loss_ratio", "throughput", "mean(level)", "prob(level > 0.5)", "mean(delay)"]
    asked = [
        "b[2].loss_ratio",
        "b[2].throughput",
        "mean(b[2].level)",
        "prob(b[2].level > 0.5)",
        "mean(b[2].delay)",
    ]
    text = f"network N = Tandem({written(feed)}, [0.8, 0.6], [0.5, 1])"
    assert exact(text, *asked) == near(wanted[name] for name in names)


def test_statistics_of_a_saw():
    """By hand: the level rises for 3/4, is full for 1/4, falls for 3/2, and is empty for 3/2."""
    wanted = {
        "quantile(level, 0.3)": 0,
        "quantile(level, 0.75)": 1,
        "quantile(level, 0.95)": 1.5,
        "quantile(level ^ 2, 0.75)": 1,
        "quantile(feed.rate, 0.75)": 1,
        "density(level, 1)": 3 / 8,
        "mean(level given feed.rate == 3)": 15 / 16,
        "mean(floor(level))": 1 / 4,
        "mean(mod(level, 1))": 33 / 64 - 1 / 4,
        "mean(max(level - 1, 0))": 5 / 64,
        "mean(sqrt(level))": 3 / 8 * 2 / 3 * 1.5**1.5 + 1.5**0.5 / 16,
        "prob((level - 1) ^ 2 < 1e-6)": 3 / 8 * 2e-3,
        "mean(busy.duration)": 2.5,
        "mean(busy.peak)": 1.5,
        "mean(idle.duration)": 1.5,
        "frequency(full)": 1 / 4,
        "mean(feed.rate) seen by full": 3,
        "prob(delay == 0)": 2 / 7,
        "prob(delay >= 1.5)": 1 / 14,
        "quantile(delay, 0.99)": 1.5,
    }
    assert exact(SAW, *wanted) == near(wanted.values())


def test_times_and_passages_of_a_saw():
    wanted = {
        "mean(level) at time 0.5": 1,
        "mean(feed.rate) at time 1": 0,
        "prob(level == 0) at time 4002": 0,
        "loss_ratio at time 0.9": 2 / 3,
        "mean(time_to(1))": 0.5,
        "mean(time_to(level == 0 and feed.rate == 0))": 2.5,
        "mean(time_to(feed.rate > 5))": math.inf,
        "prob(time_to(level > 1) < time_to(feed.rate == 1))": 1,
        "mean(level) at time time_to(feed.rate == 0)": 1.5,
        "mean(integral(level, 4))": 33 / 16,
        "mean(integral(feed.rate, time_to(level >= 1)))": 1.5,
        "mean(integral(feed.rate, inf, discount = 1))": (3 - 3 / math.e + math.e**-3 - math.e**-4)
        / (1 - math.e**-4),
    }
    assert exact(SAW, *wanted) == near(wanted.values())


def test_traces_change_together_and_keep_their_time():
    text = """queue Q {
      source a = Trace([0, 1], 0.1); source b = Trace([1, 0], 0.1); inflow a.rate + b.rate; outflow 2
    }"""
    asked = (
        "mean(time_to(a.rate + b.rate != 1))",
        "mean(a.rate) at time 30000.1",
        "mean(a.rate) at time 30000.2",
    )
    assert exact(text, *asked) == [math.inf, 1, 0]


@pytest.mark.parametrize("extra", ["", BY_THE_LOOP])
def test_a_huge_buffer_with_a_tiny_drift(extra):
    """The level gains or loses 2^-20 in a lap, so it takes 1e12 laps to cross the buffer."""
    text = f"""param gain = 0\nparam start = 0
    queue Q {{
      source feed = Trace([2 + gain, 0], 1); capacity 2^20; start level start; inflow feed.rate; outflow 1{extra}
    }}"""
    gain = 2.0**-20
    found = rows(text, "loss_ratio", "mean(level)", params={"gain": gain})
    assert [row.value for row in found] == near([gain / (2 + gain), 2**20 - 0.5 + gain / 4], rel=1e-9)
    assert exact(text, "prob(level == 0)", gain=-gain, start=2**20) == near([gain / 2], rel=1e-8)
    assert exact(text, "mean(level)", start=77) == near([77.5])


def test_a_leap_stops_at_the_first_regime_that_holds_the_level():
    text = """param start = 0
    queue Q {
      source feed = Trace([2.001, 0], 1); capacity 1e6; start level start; inflow feed.rate
      outflow if 500 < level < 502 then 2.001 else 1
    }"""
    assert exact(text, "quantile(level, 0.9999)") == near([500])
    assert exact(text, "quantile(level, 0.9999)", start=600) == near([1e6])


def test_a_cycle_of_many_laps():
    """It gains 1 in a lap to 50, and then loses 1 in a lap to 0."""
    steps = [(Fraction(1), 3, 1), (Fraction(1), 0, 1)]
    pieces = replay.cycle(steps, 60, switches={50: 1, 0: 0}, boost=1)
    text = """queue Q {
      source feed = Trace([3, 0], 1); var fast in 0..1 = 0; capacity 60; inflow feed.rate; outflow 1 + fast
      on reach 50 { fast = 1 }
      on empty { fast = 0 }
    }"""
    wanted = replay.measures(pieces, 20)
    assert exact(text, *wanted) == near(wanted.values())


@pytest.mark.parametrize("extra", ["", BY_THE_LOOP, " - exp(-level) / 2"])
def test_an_unstable_queue_is_refused(extra):
    text = f"queue Q {{ source feed = Trace([2.001, 0], 1); inflow feed.rate; outflow 1{extra} }}"
    assert "`Q` is unstable" in refused(text, "mean(level)")


def test_an_unstable_queue_still_has_passages():
    text = "queue Q { source feed = Trace([3, 0], 1); inflow feed.rate; outflow 1 }"
    assert exact(text, "mean(time_to(100))") == near([197])


@pytest.mark.parametrize("leak", [2.0, 0.01, 1e-7])
def test_a_level_in_a_flow(leak):
    """dx/dt = rate - leak x has the mean `mean(rate) / leak`, and its highest level follows from two exponentials."""
    text = f"queue Q {{ source feed = Trace([4, 0], 1); inflow feed.rate; outflow {leak} * level }}"
    mean, above = rows(text, "mean(level)", f"prob(level > {2 / leak})")
    assert abs(mean.value - 2 / leak) <= mean.error < 1e-6 * mean.value
    assert mean.value == close(2 / leak, 1e-9 if leak > 1e-3 else 1e-6)
    assert abs(above.value - 0.5) <= above.error


def test_clocks_timers_and_jumps_beside_a_trace():
    """The tick reads the value that begins with it. A jump of 2 drains in the 2 of every 3 that the pump runs."""
    text = """source Pump { state on { rate = 1 }; state off { rate = 0 }; on -> off after 2; off -> on after 1 }
    queue Q {
      source size = Trace([2, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0], 0.5); source day = Clock(3); source pump = Pump
      outflow pump.rate
      on day.tick { jump size.rate }
    }"""
    asked = "mean(level)", "throughput", "mean(level * day.time)", "frequency(day.tick)"
    assert exact(text, *asked) == near([2.5 / 6, 0.5, (4 / 3 + 1 / 6) / 6, 1 / 3])


def test_sums_copies_and_python_arrays():
    text = """param rates = [1]
    queue Q = Multiplexer(2 * Trace(rates, 1) + Trace([1, 0], 2), drain = 10)"""
    assert exact(text, "throughput", "variance(inflow)", rates=np.array([0.0, 1.0, 2.0])) == near(
        [2.5, 8 / 3 + 1 / 4]
    )


def test_a_battery_with_an_efficiency():
    """It stores 0.5 * 4 of each sunny hour, which covers 2 of the 3 dark ones."""
    text = "queue Q = SolarBattery(Trace([5, 0, 0, 0], 1), 1, capacity = 10, efficiency = 0.5)"
    assert exact(text, "mean(unserved)") == near([1 / 4])


def test_a_search_over_a_replay():
    """A lap offers 4, and loses 2 - B. Below a drain of 1, an infinite buffer is unstable."""
    text = """param B = 1\nparam c = 1
    queue Q { source feed = Trace([3, 0, 0, 1], 1); capacity B; inflow feed.rate; outflow 1 }
    queue R { source feed = Trace([3, 0, 0, 1], 1); inflow feed.rate; outflow c }"""
    asked = (
        "smallest B in 0..5 where loss_ratio <= 0.1 of Q",
        "smallest c in 0..5 step 0.25 where mean(level) < 9 of R",
    )
    assert exact(text, *asked) == near([1.6, 1], rel=1e-9)


def test_a_million_samples():
    """Against Lindley's recursion in closed form: the level is the net input less its least value so far."""
    rates = np.random.default_rng(1).exponential(size=1_000_000)
    net = np.cumsum(np.tile(rates, 2) - 1.25)
    levels = (net - np.minimum.accumulate(net))[len(rates) - 1 :]
    idle = np.where(levels[1:] == 0, 1 - levels[:-1] / (1.25 - rates), 0)
    text = "param rates = [1]\nqueue Q = Multiplexer(Trace(rates, 1), drain = 1.25)"
    assert exact(text, "prob(level == 0)", rates=rates) == near([idle.mean()], rel=1e-9)


def assert_covers(found, wanted, widest=0.05):
    for row, value in zip(found, wanted, strict=True):
        assert abs(row.value - value) <= 1.5 * row.error <= 1.5 * widest * value


def test_a_trace_beside_a_random_source():
    """Without a buffer, a third of the time loses 0.3 or 1.3, each with the chance 1/2."""
    text = "queue Q = Multiplexer(Trace([1.5, 0, 0], 1) + OnOff(1, 1), drain = 1.2, capacity = 0)"
    assert_covers(rows(text, "loss_ratio", "mean(inflow)", events=100_000), [0.8 / 3, 1])


def test_a_long_trace_counts_whole_in_a_short_simulation():
    """All the load is in the last tenth. With a server for each, the mean level is the mean arrival rate."""
    text = """param rates = [1]
    discrete queue Q {
      source calls = Trace(rates, 1)
      at rate calls.rate { jump 1 }
      at rate level { jump down 1 }
    }"""
    rates = np.append(np.zeros(9_000), np.full(1_000, 5.0))
    assert_covers(rows(text, "mean(level)", "throughput", params={"rates": rates}, events=5_000), [0.5, 0.5])
    (first,) = rows(text, "mean(time_to(level > 0))", params={"rates": rates}, events=1_000_000)
    assert_covers([first], [9_000.2])


def test_brownian_noise_beside_a_trace():
    """Reflected Brownian motion has the mean variance / (2 |drift|)."""
    text = "queue Q { source feed = Trace([1, 2], 0.7); inflow feed.rate; outflow feed.rate + 1; variance 4 }"
    assert_covers(rows(text, "mean(level)", events=400_000), [2], widest=0.1)


def test_a_state_that_never_comes_back_is_estimated(monkeypatch):
    """The level swings between 0 and 1 with a period of its own."""
    monkeypatch.setattr("mfqlang.simulate.replay.orbit._MOST_LAPS", 200)
    text = """queue Q {
      source feed = Trace([1, 1], 1); var fast in 0..1 = 0; inflow feed.rate * sqrt(2); outflow fast * sqrt(8)
      on reach 1 { fast = 1 }
      on empty { fast = 0 }
    }"""
    with pytest.warns(mfqlang.ModelWarning, match="did not come back"):
        assert_covers(rows(text, "mean(level)", events=100_000), [0.5])


def test_traces_without_a_common_period_have_times_but_no_long_run():
    text = """queue Q {
      source a = Trace([2, 0], 1); source b = Trace([1, 2], sqrt(2)); inflow a.rate; outflow b.rate
    }"""
    assert "don't begin again together" in refused(text, "mean(level)")
    assert exact(text, "mean(level) at time 1.5") == near([1 - (2**0.5 - 1) - 2 * (1.5 - 2**0.5)])


def test_too_many_thresholds_from_a_trace():
    text = "queue Q { source s = Trace(1..3000, 1); inflow 1; outflow if level > s.rate then 2 else 0 }"
    assert "3,000 different values of a trace" in refused(text, "mean(level)")


@pytest.mark.parametrize(
    ("trace", "words"),
    [
        ("Trace([], 1)", "at least one value"),
        ("Trace(3, 1)", "takes a list of rates"),
        ("Trace([[1, 2]], 1)", "not a matrix"),
        ("Trace([1, inf], 1)", "value 2 of this trace must be finite"),
        ("Trace([1, true], 1)", "number"),
        ("Trace([1], 0)", "step must be positive"),
        ("Trace([-1, 1], 1)", "negative inflow"),
        ("Trace([0], 1)", "no fluid is offered"),
    ],
)
def test_bad_traces(trace, words):
    assert words in refused(
        f"queue Q {{ source s = {trace}; capacity 1; inflow s.rate; outflow 1 }}", "loss_ratio"
    )


@pytest.mark.parametrize("model", [SAW, "network N = Tandem(Trace([3, 0], 1), [2, 1.8], [1, inf])"])
def test_only_simulate_runs_a_trace(model, tmp_path):
    query = "mean(level)" if model == SAW else "mean(b[2].level)"
    assert all(way in refusal(model, query) for way in ("mfqc simulate", "mfqc fit"))
    path = tmp_path / "model.mfq"
    path.write_text(f"import std.networks\n{model}\nquery asked = {query}\n")
    assert mfqc("check", path).status == mfqc("fmt", path).status == 0
    assert "only `mfqc simulate`" in mfqc("explain", path).out
    assert "mfqc fit" in mfqc("compile", path, "-o", tmp_path / "blocks.json").err


def test_a_sample_path_shows_each_rate_from_the_start_of_its_step(tmp_path):
    (tmp_path / "saw.mfq").write_text(SAW)
    assert mfqc("simulate", tmp_path / "saw.mfq", "--trace", tmp_path / "path.csv").status == 0
    table = np.loadtxt(tmp_path / "path.csv", delimiter=",", skiprows=1)
    assert table[:4].tolist() == [[0, 0, 3], [0.75, 1.5, 3], [1, 1.5, 3], [1, 1.5, 0]]


def test_a_file_may_define_its_own_trace():
    text = "source Trace { state on { rate = 1 } }\nqueue Q { source s = Trace; inflow s.rate; outflow 2 }"
    assert program(text).query("throughput") == close(1)
