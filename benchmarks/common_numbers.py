"""What common random numbers gain between two neighbouring designs: python benchmarks/common_numbers.py

The gain is the variance of their difference on independent paths, over its variance on common ones.
"""

import math
import time

import mfqlang
from mfqlang.simulate.budget import Budget
from mfqlang.simulate.paired.bench import Bench
from mfqlang.study.runner import Runner

EVENTS = 1_000_000
MODELS = {
    "five machines, one place moved": """
        network L = ProductionLine([FailingServer(1, 50, Empirical([5])) for i in 1..5], [p, 10, 10, 20 - p])
        query q = b[4].throughput""",
    "on-off sources, one more unit of buffer": """
        queue Q { source s = 3 * OnOff(1, 2, peak = 2); capacity p; inflow s.rate; outflow 2.5 }
        query q = loss_ratio""",
    "a call centre, one more server": """
        discrete queue Q { at rate 9 { jump 1 }; service LogNormal(1, 1); servers p; patience Exp(0.5) }
        query q = prob(wait > 0.1)""",
}


def main() -> None:
    for name, text in MODELS.items():
        program = mfqlang.loads(f"import std.networks\nimport std.sources\nparam p = 10\n{text}")
        program.simulate(events=EVENTS // 10)
        job, bench, began = program._job(None), Bench(Budget(1.0, EVENTS), seed=1), time.process_time()
        session = Runner(job, lambda bench=bench: bench).session
        first, second = (
            bench.traced(lambda p=p, session=session, job=job: session.value(job.queries[0], {"p": p}, {}))
            for p in (10.0, 11.0)
        )
        common, began = (time.process_time() - began) / bench.events, time.process_time()
        program.simulate(seed=1, events=2 * EVENTS)
        plain = (time.process_time() - began) / (2 * EVENTS)
        gain = (math.hypot(first.error, second.error) / (first - second).error) ** 2
        print(f"{name}: a gain of {gain:.0f}; an event costs {common / plain:.1f} times a plain one")


if __name__ == "__main__":
    main()
