"""The estimates of `mfqc explain` against the measured peak of memory and CPU time: python benchmarks/estimates.py"""

import importlib
import sys
import time
import tracemalloc

import mfqlang

FLOWS = "inflow s.rate; outflow N / 2.7"
ON_OFF = f"source s = N * OnOff(1, 2.5); {FLOWS}"
PRODUCT = "source s = N * OnOff(1, 2) + N * OnOff(5, 9, 3); inflow s.rate; outflow N * 1.77"
COLORS = "colors 30; source s = N * OnOff(1, 2.5); outflow 1; at rate s.rate / N when top < 30 { jump Exp(1) color top + 1 }"
JUMPS = "source s = N * OnOff(1, 2.5); outflow 1; at rate s.rate / N { jump Erlang(4, 2) }"
CASES = {
    "finite": (f"{ON_OFF}; capacity 20", 400, "loss_ratio"),
    "slices": (
        "source s = N * OnOff(1, 2.5); inflow s.rate; outflow N / 3 + level; capacity 5; slices 40",
        120,
        "mean(level)",
    ),
    "many slices": (
        "source s = N * OnOff(1, 2.5); inflow s.rate; outflow N / 3 + level; capacity 5; slices 100",
        200,
        "mean(level)",
    ),
    "regimes": (f"{PRODUCT}; regime high when level > 5 {{ outflow N * 1.91 }}", 17, "mean(level)"),
    "Brownian": (f"{ON_OFF}; variance 1", 150, "mean(level)"),
    "jumps": (JUMPS, 60, "mean(level)"),
    "spectrum": (ON_OFF, 1500, "mean(level)"),
    "doubling": (PRODUCT, 24, "mean(level)"),
    "at a time": (f"{ON_OFF}; capacity 20", 60, "mean(level) at time 3"),
    "passage": (ON_OFF, 150, "variance(time_to(3))"),
    "passage law": (ON_OFF, 100, "prob(time_to(3) < 10)"),
    "busy": (f"{ON_OFF}; capacity 20", 150, "mean(busy.duration)"),
    "peak": (f"{ON_OFF}; capacity 20", 150, "prob(busy.peak > 2)"),
    "joint": (f"{ON_OFF}; capacity 20", 60, "mean(busy.duration given busy.peaks > 2)"),
    "delay": (
        "source s = N * OnOff(1, 2.5); inflow N / 4; outflow s.rate; capacity 20",
        60,
        "prob(delay > 0.1)",
    ),
    "colors": (COLORS, 100, "mean(level)"),
}


def compare(name: str) -> None:
    body, size, query = CASES[name]
    program = mfqlang.loads(f"import std.sources\nparam N = {size}\nqueue L {{ {body} }}\nquery q = {query}")
    estimate = program._explain(program._job(None)).queries[0].estimate
    tracemalloc.start()
    program.run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    started = time.process_time()
    program.run()
    seconds = time.process_time() - started
    print(
        f"{name:12} {peak / 1e6:7.1f} MB, estimate × {estimate.bytes / peak:.2f}"
        f"  {seconds:6.2f} s, estimate × {estimate.seconds / seconds:.2f}"
    )


if __name__ == "__main__":
    for module in ("networkx", "scipy.sparse.csgraph", "scipy.special"):
        importlib.import_module(module)  # so that no import is measured

    for name in sys.argv[1:] or CASES:
        compare(name)
