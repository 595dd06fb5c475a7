"""The simulator's events per second, and its ratio to a plain Python loop: python benchmarks/simulator.py"""

import random

from timing import best_of, example

import mfqlang

EVENTS = 40_000_000


def plain_loop(events: int) -> float:
    """The mean level of the same ten sources, without the regime."""
    on, level, area, time = 0, 0.0, 0.0, 0.0
    for _ in range(events):
        waking = (10 - on) / 2.5
        wait = random.expovariate(waking + on)
        after = min(max(level + (1.5 * on - 5) * wait, 0.0), 20.0)
        area, time, level = area + wait * (level + after) / 2, time + wait, after
        on += 1 if random.random() * (waking + on) < waking else -1
    return area / time


def main() -> None:
    plain = EVENTS / 40 / best_of(lambda: plain_loop(EVENTS // 40))[0]
    text = example("link.mfq")
    rate = (
        EVENTS / best_of(lambda: mfqlang.loads(text).simulate(queries=["backlog"], seed=1, events=EVENTS))[0]
    )
    print(
        f"link.mfq: {rate / 1e6:.2f} million events a second; {rate / plain:.2f} times a loop written for one model"
    )


if __name__ == "__main__":
    main()
