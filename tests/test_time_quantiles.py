"""Quantiles of a time: right wherever the search starts, and found with few solves."""

import math

import numpy as np
import pytest
from helpers import ask, close, row

from mfqlang.query.inversion import guess, time_law
from mfqlang.query.passage import server

SHARED = """queue L {
  source a = 8 * OnOff(0.4, 0.6, 0.5); source b = 8 * OnOff(0.05, 0.95, 5)
  capacity 10; inflow b.rate; outflow 9 - a.rate
}"""
# With no outflow, the level 3 is reached when 3 units of time have been spent in the on state.
FILLING = "queue L { source s = OnOff(1, 1); inflow s.rate; capacity 5 }"


@pytest.mark.parametrize("mean", [1e-9, 1, 1e7])
def test_the_guess_is_near_for_an_exponential_time(mean):
    found = guess.gamma_quantile(lambda s: s * mean / (1 + s * mean), 1e-3)
    assert found == close(mean * math.log(1e3), 0.1)


@pytest.mark.parametrize("start", [0.0, 1e-6, 7.0, 1e6])
def test_a_poor_guess_still_leaves_the_right_tail(start, monkeypatch):
    monkeypatch.setattr(time_law, "gamma_quantile", lambda *_: start)
    found = row(FILLING, "quantile(time_to(3), 0.99)")
    assert ask(FILLING, f"prob(time_to(3) > {found.value!r})") == close(0.01, 1e-7)


@pytest.mark.parametrize("tail", [1e-3, 1e-7])
def test_a_delay_quantile_in_real_numbers_against_complex_ones(tail, monkeypatch):
    monkeypatch.setenv("MFQ_THREADS", "2")  # they share the ladders
    rates, reward = [], server.service_reward
    monkeypatch.setattr(
        server, "service_reward", lambda *args: rates.append(np.size(args[2])) or reward(*args)
    )
    found = row(SHARED, f"quantile(delay, {1 - tail:.12f})")
    if tail > 1e-4:
        assert sum(rates) < 250  # one octave, with no tilt
    monkeypatch.setattr(server, "_FEWEST_TO_SPLIT", math.inf)
    assert ask(SHARED, f"prob(delay > {found.value!r})") == close(tail, 1e-7)
