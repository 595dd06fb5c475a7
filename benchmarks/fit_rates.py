"""How near a fitted source's queues come to the replay, on made-up data of several kinds.

    python benchmarks/fit_rates.py [KIND ...]

Each fit is saved as text, and solved by the language at random drains and buffers that it was not tuned on.
"""

from __future__ import annotations

import sys
import time

import numpy as np
from scipy.signal import lfilter

import mfqlang
from mfqlang.fitting.rates.replay import LOSS, UNMET, doubling_buffers, replayed, unbuffered_drain

QUEUES = 40
MODEL = "import std.queues\nparam c = 1\nparam B = 1\nqueue Q = SolarBattery(Fitted, c, B)"


def wander(random, length, memory):
    kept = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=length))


def markov(random, length=60_000):
    """Means over each step of a source with a slow state and two fast ones, with noise."""
    moves, rates = np.array([[0, 0.01, 0], [0.02, 0, 0.1], [0, 0.25, 0]]), [2, 4, 9]
    times, sent, state = [0.0], [0.0], 0
    while times[-1] < length:
        stay = random.exponential(1 / moves[state].sum())
        times.append(times[-1] + stay)
        sent.append(sent[-1] + stay * rates[state])
        state = random.choice(3, p=moves[state] / moves[state].sum())
    means = np.diff(np.interp(np.arange(length + 1), times, sent))
    return np.maximum(means + 0.2 * random.normal(size=length), 0)


def video(random, length=60_000):
    return np.exp(0.4 * wander(random, length, 300) + 0.4 * wander(random, length, 3))


def packets(random, length=100_000):
    return random.poisson(2 * np.exp(0.6 * wander(random, length, 200))).astype(float)


def heavy_tails(random, length=100_000):
    """Eight on/off sources with Pareto times, which have long-range dependence."""
    switches = (np.cumsum(3 * (1 + random.pareto(1.4, length))) for _ in range(8))
    return sum(np.searchsorted(times, np.arange(length)) % 2.0 for times in switches)


def sun(random):
    """A year of hours at 40 degrees north, under clouds that last for days."""
    hours, latitude = np.arange(8760) + 0.5, np.radians(40)
    tilt = np.radians(-23.44) * np.cos(2 * np.pi * (hours / 24 + 10) / 365)
    height = np.sin(latitude) * np.sin(tilt) - np.cos(latitude) * np.cos(tilt) * np.cos(
        2 * np.pi * hours / 24
    )
    clear = 0.15 + 0.85 / (1 + np.exp(-1 - 2 * wander(random, len(hours), 24)))
    return 1000 * np.maximum(height, 0) ** 1.2 * clear


def office(random, length=288 * 60):
    """Two months of five-minute means, with a daily cycle."""
    noise = 0.2 * wander(random, length, 500) + 0.2 * wander(random, length, 2)
    return (1.2 + np.sin(2 * np.pi * np.arange(length) / 288)) * np.exp(noise)


KINDS = {
    "markov": (markov, None),
    "video": (video, None),
    "packets": (packets, None),
    "heavy_tails": (heavy_tails, None),
    "million": (lambda random: video(random, 1_000_000), None),
    "sun": (sun, 24),
    "office": (office, 288),
}


def factors(values, text, random):
    """For queues whose replayed share is between 1e-3 and 1e-1: the factor of the miss, and whether the data confirm it."""
    program, mean, found = mfqlang.loads(text + MODEL), values.mean(), []
    values = values / mean
    ends = {side: unbuffered_drain(values, side) for side in (LOSS, UNMET)}
    while len(found) < QUEUES:
        side = random.choice([LOSS, UNMET])
        drain = 1 + random.uniform(0.03, 0.9) * (ends[side] - 1)
        queue = replayed(values, side, drain, doubling_buffers(values, side, drain, 4))
        place = random.integers(len(queue.buffers))
        if queue.is_judged[place]:
            query = "loss_ratio" if side == LOSS else "mean(unserved) / c"
            ratio = (
                program.query(query, {"c": drain * mean, "B": queue.buffers[place] * mean})
                / queue.shares[place]
            )
            found.append((max(ratio, 1 / ratio), queue.shares[place] > queue.floors[place]))
    return np.array(found).T


def main() -> None:
    print("| Data | Samples | States | Seconds | Within 1.25 | Within 2 | Worst above the floor | Worst |")
    for kind in sys.argv[1:] or KINDS:
        make, period = KINDS[kind]
        random = np.random.default_rng(11)
        values, began = make(random), time.process_time()
        fit = mfqlang.fit(values, step=1, period=period)
        seconds = time.process_time() - began
        misses, is_confirmed = factors(values, fit.text, random)
        print(
            f"| `{kind}` | {len(values):,} | {fit.states} | {seconds:.0f} | {np.mean(misses < 1.25):.0%} |"
            f" {np.mean(misses < 2):.0%} | {misses[is_confirmed > 0].max():.2f} | {misses.max():.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
