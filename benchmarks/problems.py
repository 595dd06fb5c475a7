"""The matrices that the two sides of a benchmark have in common, or that the peers need."""

from itertools import product

import numpy as np

REGIME_CAPACITY = 10


def with_diagonal(rates: np.ndarray) -> np.ndarray:
    rates = rates - np.diag(rates.diagonal())
    return rates - np.diag(rates.sum(axis=1))


def stationary(generator: np.ndarray) -> np.ndarray:
    equations = generator.T.copy()
    equations[0] = 1
    return np.linalg.solve(equations, np.eye(len(generator))[0])


def on_off(sources: int, wake: float, sleep: float) -> np.ndarray:
    counts = np.arange(1.0, sources + 1)
    return with_diagonal(np.diag(wake * counts[::-1], 1) + np.diag(sleep * counts, -1))


def dense_problem(size: int, is_slow: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Uniform rates and drifts, about a mean drift of -0.1. Lognormal rates make it slow to forget its state."""
    random = np.random.default_rng(1)
    rates = random.lognormal(0, 3, (size, size)) if is_slow else random.random((size, size))
    generator, drift = with_diagonal(rates), random.uniform(-1, 1, size)
    return generator, drift - stationary(generator) @ drift - 0.1


def ten_bursty_sources() -> tuple[np.ndarray, np.ndarray]:
    """The generator and drifts of examples/ten_sources.mfq."""
    p = (1 + np.sqrt(15 / 17)) / 2
    states = [(short, long) for short, long in product(range(11), repeat=2) if short + long <= 10]
    rates = np.zeros((len(states),) * 2)
    for origin, (short, long) in enumerate(states):
        off = 10 - short - long
        moves = {(short + 1, long): off * p / 3, (short, long + 1): off * (1 - p) / 3}
        for target, rate in (
            moves | {(short - 1, long): short * p, (short, long - 1): long * (1 - p)}
        ).items():
            if rate:
                rates[origin, states.index(target)] = rate
    return with_diagonal(rates), np.array([sum(state) - 4 / 0.95 for state in states])


def cascade_job(depth: int) -> np.ndarray:
    """The subgenerator of one whole job of examples/cascade.mfq: a phase is the stage reached at each depth."""
    phases = [stages for level in range(1, depth + 1) for stages in product(range(3), repeat=level)]
    number = {stages: place for place, stages in enumerate(phases)}
    rates = np.zeros((len(phases),) * 2)
    for place, stages in enumerate(phases):
        serving, spawning = 3 * 1.1 ** len(stages), 0.9 ** len(stages) * (len(stages) < depth)
        rates[place, place] = -serving - spawning
        if following := ((*stages[:-1], stages[-1] + 1) if stages[-1] < 2 else stages[:-1]):
            rates[place, number[following]] = serving
        if spawning:
            rates[place, number[(*stages, 0)]] = spawning
    return rates


# One chain drives two classes: its generator, and the inflows of the upper and of the lower class.
PRIORITY_LINK = [[-3.0, 2, 1], [1, -2, 1], [2, 2, -4]], [0, 1, 4.0], [1, 0.5, 2]
