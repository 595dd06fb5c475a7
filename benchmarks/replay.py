"""The samples a second at which a trace is replayed, and its ratio to a plain Python loop: python benchmarks/replay.py"""

import numpy as np
from timing import best_of

import mfqlang

SAMPLES = 1_000_000
OUTFLOWS = {"flows that read only the trace": "1.25", "a threshold": "if level > 5 then 1.5 else 1.25"}


def plain_loop(rates: list[float]) -> float:
    """The fluid lost in one pass from an empty buffer."""
    level, lost = 0.0, 0.0
    for rate in rates:
        level = max(level + rate - 1.25, 0.0)
        lost, level = lost + max(level - 10, 0.0), min(level, 10.0)
    return lost


def replay_rate(rates: np.ndarray, outflow: str) -> float:
    """With all that a run does: the elaboration, the search for the state that repeats, and two measures."""
    program = mfqlang.loads(f"""
        param rates = [1]
        queue Link {{ source feed = Trace(rates, 1); capacity 10; inflow feed.rate; outflow {outflow} }}
        query lost = loss_ratio
        query backlog = mean(level)
    """)
    program.simulate()
    return len(rates) / best_of(lambda: program.simulate({"rates": rates}))[0]


def main() -> None:
    rates = np.random.default_rng(1).exponential(size=SAMPLES)
    plain = SAMPLES / best_of(lambda: plain_loop(rates.tolist()))[0]
    for name, outflow in OUTFLOWS.items():
        rate = replay_rate(rates, outflow)
        print(
            f"{name}: {rate / 1e6:.2f} million samples a second; {rate / plain:.2f} times one pass in Python"
        )


if __name__ == "__main__":
    main()
