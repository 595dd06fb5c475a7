"""`Clock` in `run`. MFQ_EXAMPLES lengthens the run of random models."""

import math
import os
from itertools import pairwise

import numpy as np
import pytest
from helpers import refusal, row
from scipy.integrate import solve_ivp
from test_timers import covers

SEEDS = range(int(os.environ.get("MFQ_EXAMPLES", 2)))


def forward(arrivals, leaving, law, times):
    """A birth-death queue's law at the last of the times, and its integral, by Runge-Kutta between each two."""
    size = len(law)

    def slope(t, both, middle):
        up = np.append(arrivals(t, middle) * both[: size - 1], 0)
        down = leaving * both[:size]
        return np.concatenate([np.roll(up, 1) - up + np.roll(down, -1) - down, both[:size]])

    both = np.concatenate([law, np.zeros(size)])
    for span in pairwise(times):
        both = solve_ivp(slope, span, both, "DOP853", args=(sum(span) / 2,), rtol=1e-11, atol=1e-16).y[:, -1]
    return both[:size], both[size:]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_errors_cover_the_forward_equations_of_a_random_queue(seed):
    random = np.random.default_rng(seed)
    period, base, swing, rush, share, turns = random.uniform(
        [2, 1, 0, 0, 0.1, 0.2], [12, 3, 1, 3, 0.9, 2.5]
    ).tolist()
    servers, size, opens = int(random.integers(1, 5)), int(random.integers(4, 10)), share * period
    text = f"""discrete queue Q {{ source day = Clock({period}); capacity {size - 1}
      at rate {base} + {swing} * sin(2 * pi * day.time / {period}) {{ jump 1 }}
      at rate if day.time >= {opens} then {rush} else 0 {{ jump 1 }}
      at rate min(level, {servers}) {{ jump down 1 }} }}"""

    def arrivals(t, middle):
        return base + swing * math.sin(2 * math.pi * t / period) + rush * (middle % period >= opens)

    levels, law = np.arange(size), np.eye(size)[0]
    leaving, time = np.minimum(levels, servers), turns * period
    changes = [t for n in range(3) for t in (n * period, n * period + opens) if t < time]
    then, _ = forward(arrivals, leaving, law, [*changes, time])
    covers(row(text, f"mean(level) at time {time}"), then @ levels)
    for _ in range(500):
        before, (law, spent) = law, forward(arrivals, leaving, law, [0, opens, period])
        if np.abs(law - before).max() < 1e-12:
            break
    covers(row(text, "mean(level)"), spent @ levels / period)
    covers(row(text, f"prob(level == {size - 1})"), spent[-1] / period)
    covers(row(text, "mean(level) seen by day.tick"), law @ levels)


def test_an_endless_buffer_follows_the_formula_for_infinitely_many_servers():
    """The mean obeys m' = λ(t) - m, and more than 40 servers are never needed to these digits."""
    text = """discrete queue Q { source day = Clock(2 * pi)
      at rate 3 + 2 * sin(day.time) { jump 1 }; at rate min(level, 40) { jump down 1 } }"""
    covers(row(text, "mean(level * sin(day.time))"), 0.5)


def test_a_tick_runs_its_handlers():
    """Each tick clears the queue, so it holds the arrivals since then."""
    text = """discrete queue Q { source day = Clock(3); capacity 40
      at rate 2 { jump 1 }; on day.tick { jump down 40 } }"""
    covers(row(text, "mean(level)"), 3)
    covers(row(text, "mean(level) at time 7"), 2)
    covers(row(text, "frequency(day.tick)"), 1 / 3)


def test_a_table_by_the_hour_is_cut_at_each_hour():
    """The level is the integral of the inflow, whose mean is that of the table times 1/2."""
    text = """let shape = [1, 4, 2]
    queue Q { source day = Clock(3); source s = OnOff(1, 1, 1); start sources stationary
      inflow shape[floor(day.time) + 1] * s.rate; outflow 0 }"""
    covers(row(text, "mean(level) at time 4.25"), (7 + 1 + 1) / 2)
    covers(row(text, "mean(inflow) at time 4"), 2)


def test_two_clocks_keep_in_step():
    text = """discrete queue Q { source day = Clock(2); source week = Clock(6); capacity 1
      on week.tick { jump 1 }; at rate 1 { jump down 1 } }"""
    covers(row(text, "prob(day.time < 1 and week.time < 3)"), 1 / 3)
    covers(row(text, "mean(level)"), (1 - math.exp(-6)) / 6)
    assert "no common multiple" in refusal(text.replace("Clock(6)", "Clock(pi)"), "mean(level)")


def test_a_tank_with_no_randomness():
    """It rises by 1 in the first unit of time and is empty half a unit later, so its level is a triangle."""
    text = "queue Q { source day = Clock(4); capacity 9; inflow if day.time < 1 then %s else 0; outflow %s }"
    covers(row(text % (3, 2), "mean(level)"), 0.75 / 4, 1e-3)
    assert "where the level starts" in refusal(text % (4, 1), "mean(level)")


def test_a_point_mass_is_found_or_lies_within_the_error():
    """The tank is empty from 1.5 until it fills again at 4, and it holds exactly 1 at the time 1."""
    text = "queue Q { source day = Clock(4); capacity 9; inflow if day.time < 1 then 3 else 0; outflow 2 }"
    covers(row(text, "prob(level == 0) at time 4"), 1, 1e-3)
    covers(row(text, "prob(level >= 1) at time 1"), 1, 1)
    assert "narrow range" in refusal(text, "prob(level == 1) at time 1")
