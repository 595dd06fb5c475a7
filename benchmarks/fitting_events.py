"""Fits seeded samples of known laws and arrival processes, and prints the tables of docs/theory/fitting-events.md.

python benchmarks/fitting_events.py [SIZE] [SEEDS] [NAME ...]
"""

import sys
import time

import numpy as np
from scipy import signal

import mfqlang
from mfqlang.fitting.arrivals.fitter import fit_arrivals
from mfqlang.fitting.sizes.fitter import fit_law

WAIT_LOADS = (0.5, 0.8)


def modulated(random, size, *switches):
    """The gaps of Poisson arrivals whose rate is a product. Each switch has a mean spell, and two factors."""
    end = 2.0 * size
    flips = [np.cumsum(random.exponential(spell, int(2 * end / spell) + 50)) for spell, _, _ in switches]
    edges = np.sort(np.concatenate([[0], *flips]))
    rates = np.ones(len(edges) - 1)
    for times, (_, *factors) in zip(flips, switches, strict=True):
        rates *= np.array(factors)[np.searchsorted(times, edges[:-1], side="right") % 2]
    expected = np.append(0, np.cumsum(rates * np.diff(edges)))
    return np.diff(np.interp(np.cumsum(random.exponential(1, size + 1)), expected, edges))


def long_memory(random, size):
    """Exponential gaps, scaled by a lognormal process with the Hurst index 0.9."""
    frequencies = np.maximum(np.fft.rfftfreq(size), 1 / size)
    noise = np.fft.irfft(np.fft.rfft(random.normal(size=size)) * frequencies**-0.4, size)
    return random.exponential(1, size) * np.exp(0.7 * noise / noise.std())


def trains(random, size):
    gaps = random.gamma(4, 0.025, size)
    ends = np.cumsum(np.ceil(3 * (1 + random.pareto(1.5, size))).astype(int))
    ends = ends[ends < size]
    gaps[ends] = random.lognormal(1.5, 1, len(ends))
    return gaps


def cyclic(random, size):
    times = np.cumsum(random.exponential(1, 2 * size))
    return np.diff(times[random.random(2 * size) < 0.5 + 0.4 * np.sin(times / 300)])


LAWS = {
    "exponential": lambda r, n: r.exponential(1, n),
    "Erlang, 5 stages": lambda r, n: r.gamma(5, 1, n),
    "hyperexponential": lambda r, n: r.exponential(1, n) * np.where(r.random(n) < 0.1, 20, 1),
    "lognormal, σ = 1": lambda r, n: r.lognormal(0, 1, n),
    "lognormal, σ = 2": lambda r, n: r.lognormal(0, 2, n),
    "Weibull, shape 0.5": lambda r, n: r.weibull(0.5, n),
    "Pareto, shape 2.5": lambda r, n: 1 + r.pareto(2.5, n),
    "Pareto, shape 1.5": lambda r, n: 1 + r.pareto(1.5, n),
    "uniform": lambda r, n: r.random(n),
    "packets of 64, 576 or 1500": lambda r, n: r.choice([64.0, 576, 1500], n, p=[0.5, 0.1, 0.4]),
    "constant within 1%": lambda r, n: r.normal(1, 0.01, n),
}
GAPS = {
    "Poisson": LAWS["exponential"],
    "Erlang gaps": LAWS["Erlang, 5 stages"],
    "lognormal gaps": LAWS["lognormal, σ = 1"],
    "Poisson batches": lambda r, n: r.exponential(1, n) * (r.random(n) < 0.6),
    "interrupted Poisson": lambda r, n: modulated(r, n, (5, 0, 2)),
    "MMPP, 1 time scale": lambda r, n: modulated(r, n, (50, 0.3, 1.7)),
    "MMPP, 2 time scales": lambda r, n: modulated(r, n, (10, 0.3, 1.7), (500, 0.6, 1.4)),
    "MMPP, 3 time scales": lambda r, n: modulated(r, n, (5, 0.3, 1.7), (60, 0.5, 1.5), (1000, 0.7, 1.3)),
    "negative correlation": lambda r, n: r.exponential(np.where(np.cumsum(r.random(n) < 0.9) % 2, 0.2, 1.8)),
    "autoregressive lognormal": lambda r, n: np.exp(signal.lfilter([0.44], [1, -0.9], r.normal(size=n))),
    "long memory": long_memory,
    "trains of Pareto length": trains,
    "a cycle of 940 events": cyclic,
    "a timetable with jitter": lambda r, n: np.diff(np.sort(np.arange(n + 1) + r.normal(0, 0.5, n + 1))),
}


def worst_factor(trials):
    return max((max(t.data / t.model, t.model / t.data) for t in trials if 1e-3 <= t.data <= 0.1), default=1)


def replayed_wait(gaps, load, random):
    """Lindley's recursion, over about four million jobs."""
    gaps = np.tile(gaps, -(-4_000_000 // len(gaps)))
    walk = np.cumsum(random.exponential(load * gaps.mean(), len(gaps)) - gaps)
    return (walk - np.minimum.accumulate(walk)).mean()


def wait_error(found, values, is_law, random):
    model = "import std.queues\n" + found.definition
    if is_law:
        second = mfqlang.loads(model).query("(1 + Fitted.scv) * Fitted.mean ^ 2")
        return abs(second / np.mean(values**2) - 1)
    station = mfqlang.loads(model + "param service = 1\nqueue Q = Station(Fitted, Exp(mean = service))")
    # By Little's law, from the mean number that wait.
    waits = [
        (station.query("mean(level)", {"service": load * values.mean()}) - load) * values.mean()
        for load in WAIT_LOADS
    ]
    return max(
        abs(wait / replayed_wait(values, load, random) - 1)
        for wait, load in zip(waits, WAIT_LOADS, strict=True)
    )


def measured(draw, size, seed, is_law):
    random = np.random.default_rng(seed)
    values = draw(random, size)
    began = time.process_time()
    found = (
        fit_law(values, "Fitted", None)
        if is_law
        else fit_arrivals(np.append(0, values.cumsum()), "Fitted", None)
    )
    seconds = time.process_time() - began
    confirmed = worst_factor(t for t in found.trials if t.data >= t.floor)
    return (
        found.states,
        worst_factor(found.trials),
        confirmed,
        wait_error(found, values, is_law, random),
        seconds,
    )


def main(size="1e5", seeds="3", *names):
    for table in (LAWS, GAPS):
        print(
            "\n| Data | States | Loss | Loss above the floor | Mean wait | CPU seconds |\n|---|---|---|---|---|---|"
        )
        for name, draw in table.items():
            if names and not any(part in name for part in names):
                continue
            runs = [measured(draw, int(float(size)), seed, table is LAWS) for seed in range(int(seeds))]
            states, loss, confirmed, wait, seconds = np.max(runs, axis=0)
            print(
                f"| {name} | {states:.0f} | {loss:.2f} | {confirmed:.2f} | {wait:.1%} | {seconds:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
