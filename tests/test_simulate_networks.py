"""Simulated networks, against closed forms, conservation, and the exact solver on an equivalent single queue."""

import subprocess
import sys

import numpy as np
import pytest

import mfqlang
from mfqlang.report.figures import picture
from mfqlang.report.formats import trace_csv
from mfqlang.report.plot import trace_figure
from mfqlang.simulate.trace import sample_path

HEAD = "import std.sources\nimport std.networks\n"
EVENTS = 300_000


def simulated(text, events=EVENTS, **more):
    return mfqlang.loads(HEAD + text).simulate(seed=1, events=events, **more).rows


def agree(text, expected, events=EVENTS, within=0.1):
    rows = simulated(text, events)
    for row, value in zip(rows, expected, strict=True):
        assert abs(row.value - value) <= 2 * row.error + 1e-9 * abs(value), row
        assert row.error <= within * abs(value) + 1e-9, row


def exact(text):
    return [row.value for row in mfqlang.loads(HEAD + text).run().rows]


def path_of(text, steps=3000):
    program = mfqlang.loads(HEAD + text)
    return sample_path(program._model(program._job(None), None, {}), steps, 1, print)


TANDEM = """network N {
  source s = OnOff(1, 2, peak = 3)
  buffer a { inflow s.rate; outflow 2 }
  buffer b { inflow a.output; outflow 1.5 }
}
"""
# In a tandem whose second drain is the slower, the levels add up to that of this queue.
SUM = "queue Q { source s = OnOff(1, 2, peak = 3); inflow s.rate; outflow 1.5 }\n"


def test_a_tandem_has_the_means_of_on_off_queues():
    # One queue's mean is (peak - c) * peak * p * (1 - p) * mean_on / (c - peak * p), with p = 1/3. Then Little's law.
    first, both = ((3 - c) * 3 * 2 / 9 / (c - 1) for c in (2, 1.5))
    asked = "query q = [mean(a.level), mean(b.level), mean(b.delay), b.throughput, mean(b.output)]"
    agree(TANDEM + asked, [first, both - first, both - first, 1, 1])


@pytest.mark.parametrize(
    "asked",
    [
        "prob(LEVEL > 3) at time 5",
        "mean(time_to(LEVEL > 4))",
        "mean(integral(LEVEL, 10))",
        "mean(BUSY.duration)",
    ],
)
def test_the_sum_of_a_tandem_is_one_queue(asked):
    expected = exact(SUM + "query q = " + asked.replace("LEVEL", "level").replace("BUSY", "busy"))
    asked = asked.replace("LEVEL", "a.level + b.level").replace("BUSY", "b.busy")
    agree(TANDEM + "query q = " + asked, expected)


def test_a_rare_level_of_a_tandem():
    (expected,) = exact(SUM + "query q = prob(level > 60)")
    assert expected < 2e-9
    agree(TANDEM + "query q = prob(a.level + b.level > 60)", [expected], 3_000_000, 0.3)


def test_a_rare_loss_of_a_lower_priority():
    # The upper class never queues, so the lower one is a queue with a modulated drain.
    sources = "source u = OnOff(1, 2, peak = 2); source s = OnOff(1, 2, peak = 2)\n"
    own = "capacity 38; inflow s.rate; outflow 2 - "
    (expected,) = exact(f"queue Q {{ {sources} {own} u.rate }}\nquery q = loss_ratio")
    assert expected < 3e-9
    text = (
        f"network N {{ {sources} buffer a {{ inflow u.rate; outflow 2 }}\n buffer b {{ {own} a.output }} }}\n"
    )
    agree(text + "query q = b.loss_ratio", [expected], 3_000_000, 0.3)


def test_a_held_level_passes_on_what_it_gets():
    text = """network N {
      buffer a { inflow 2; outflow if level > 2 then 3 else 1 }
      buffer b { inflow a.output; outflow 2.5 }
      buffer c { inflow b.output; outflow if level > 0 then 7 else 0 }
    }
    query q = [mean(a.level + c.level), mean(b.output + c.level), mean(c.output)] at time 9
    """
    agree(text, [2, 2, 2], 2000)


def test_joining_the_shorter_queue_pools_the_drains():
    text = """network N {
      source s = OnOff(1, 2, peak = 3)
      buffer a { inflow if a.level <= b.level then s.rate else 0; outflow 0.75 }
      buffer b { inflow if a.level <= b.level then 0 else s.rate; outflow 0.75 }
    }
    query q = [mean(a.level), mean(b.level), a.throughput]
    """
    agree(text, [1, 1, 0.5])


def test_jumps_handlers_and_thresholds_that_move():
    own = """var fast in 0..1 = 0
      capacity 6; inflow 0.2; outflow if level > 1 + fast then 2 + fast else 0.7
      on reach 4 { fast = 1 }
      on empty { fast = 0 }
      at rate 0.8 { jump Erlang(2, 2) }
    """
    expected = exact(
        f"queue Q {{ {own} }}\nquery q = [mean(level), loss_ratio, frequency(empty), throughput]"
    )
    text = f"network N {{ buffer a {{ {own} }}\n buffer b {{ inflow a.output; outflow 1.8 }} }}\n"
    agree(
        text + "query q = [mean(a.level), a.loss_ratio, frequency(a.empty), b.throughput]",
        expected,
        within=0.2,
    )


def test_a_clock_gives_a_path_that_repeats():
    # a rises to 4 in 4 hours, and is empty at 8. b rises to 4 by then, and is empty at 16.
    text = """network N {
      source day = Clock(24)
      buffer a { inflow if day.time < 4 then 2 else 0; outflow 1 }
      buffer b { inflow a.output; outflow 0.5 }
    }
    query q = [mean(b.level), mean(b.busy.duration), mean(time_to(b.level > a.level))]
    """
    agree(text, [32 / 24, 16, 16 / 3], 60_000)


def test_a_machine_with_fixed_times():
    # In each 10 hours b gains 2 * 0.5 while the machine is down, and loses it in the next 2 hours.
    text = """source Machine { state up { rate = 1 }; state down; up -> down after 8; down -> up after 2 }
    network N {
      source m = Machine()
      buffer a { inflow 0.5; outflow 1 }
      buffer b { inflow a.output; outflow m.rate }
    }
    query q = [mean(b.level), mean(b.idle.duration), frequency(b.empty), prob(b.level > 0.5)]
    """
    agree(text, [0.2, 6, 0.1, 0.2], 60_000)


def line(count, speed="1"):
    machines = f"[FailingServer({speed}, 20, 2) for k in 1..{count}]"
    return f"network L = ProductionLine({machines}, capacities = [2 for k in 1..{count - 1}])\n"


def test_equal_machines_neither_chatter_nor_lose_fluid():
    path = path_of(line(8, "0.1 * 3"))
    steps = np.diff(path.time)
    assert steps[steps > 0].min() > 1e-8 and path.time[-1] > 1000
    rows = simulated(line(8, "0.1 * 3") + "query q = b[k].throughput for k in 1..7")
    # They come from the same paths, so they differ only by what the buffers hold at the ends.
    assert np.ptp([row.value for row in rows]) < 0.1 * rows[0].error


def test_a_closed_loop_keeps_its_fluid():
    path = path_of("""network N {
      source m = FailingServer(1.3, 5, 2); source n = FailingServer(0.7, 9, 1)
      buffer a { start level 3; inflow if b.level > 0 then n.rate else 0; outflow if level > 0 then m.rate else 0 }
      buffer b { inflow if a.level > 0 then m.rate else 0; outflow if level > 0 then n.rate else 0 }
    }""")
    assert np.abs(path.level - 3).max() < 1e-11
    assert path.buffers["a"].min() == path.buffers["b"].min() == 0


def test_a_seed_repeats_for_any_jobs():
    text = line(4) + "query q = [b[3].throughput, mean(b[2].delay), prob(b[1].level > b[3].level)]"
    assert simulated(text, 100_000, jobs=1) == simulated(text, 100_000, jobs=3)


def test_a_trace_has_each_buffer():
    for count in (3, 30):
        path = path_of(line(count), 100)
        assert trace_csv(path).startswith("time,b[1].level,b[2].level,")
        assert b"b[1]" in picture(trace_figure(path), ".svg")


@pytest.mark.parametrize(
    ("outflow", "words"),
    [("0.1 * level", "only in comparisons"), ("if a.level * level > 1 then 2 else 1", "constant weights")],
)
def test_refusals(outflow, words):
    with pytest.raises(mfqlang.ModelError, match=words):
        simulated(TANDEM.replace("outflow 1.5", f"outflow {outflow}") + "query q = mean(b.level)")


def test_the_shortest_of_three_is_refused():
    buffers = [
        f"buffer {x} {{ inflow if level <= {y}.level and level <= {z}.level then 6 else 0; outflow 1 }}"
        for x, y, z in ("abc", "bca", "cab")
    ]
    with pytest.raises(mfqlang.ModelError, match="in a circle"):
        simulated(f"network N {{ {'; '.join(buffers)} }}\nquery q = mean(a.level)")


def test_two_buffers_jump_at_one_event():
    # Each is an M/G/1 workload: a has the mean λ E[X²] / (2 (1 - ρ)), and b passes on all that it gets.
    text = """import std.arrivals
    network N {
      source jobs = Poisson(0.5)
      buffer a { outflow 1; on jobs.arrival { jump Exp(1) } }
      buffer b { outflow 2 - a.output; on jobs.arrival { jump Uniform(0, 3) } }
    }
    query q = [mean(a.level), b.throughput, mean(b.output)]
    """
    agree(text, [1, 0.75, 0.75])


def test_a_network_loads_only_its_own_loop():
    text = HEAD + TANDEM + "query q = [mean(a.level), mean(b.level)]"
    script = f"import mfqlang, sys; mfqlang.loads({text!r}).simulate(events=1000); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "mfqlang.simulate.network.engine.loop" in loaded and "mfqlang.simulate.engine.loop" not in loaded
