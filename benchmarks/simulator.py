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


def line_rate(machines: int) -> float:
    """The events per second of a production line."""
    program = mfqlang.loads(f"""
        import std.networks
        import std.sources
        let machines = [FailingServer(1 + mod(k, 3) / 10, 20, 2) for k in 1..{machines}]
        network Line = ProductionLine(machines, capacities = [4 for k in 2..{machines}])
        query made = b[{machines - 1}].throughput
    """)
    events = EVENTS // machines
    program.simulate(events=100)
    return events / best_of(lambda: program.simulate(seed=1, events=events))[0]


def main() -> None:
    plain = EVENTS / 40 / best_of(lambda: plain_loop(EVENTS // 40))[0]
    text = example("link.mfq")
    rate = (
        EVENTS / best_of(lambda: mfqlang.loads(text).simulate(queries=["backlog"], seed=1, events=EVENTS))[0]
    )
    print(
        f"link.mfq: {rate / 1e6:.2f} million events a second; {rate / plain:.2f} times a loop written for one model"
    )
    rates = {machines: line_rate(machines) for machines in (5, 50)}
    for machines, rate in rates.items():
        print(f"a line of {machines} machines: {rate / 1e6:.2f} million events a second")
    print(f"an event of 50 machines costs {rates[5] / rates[50]:.1f} times one of 5")


if __name__ == "__main__":
    main()
