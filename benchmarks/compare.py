"""Runs mfqlang and its peers side by side, and prints a Markdown table.

    pip install -e ".[bench]" && python benchmarks/compare.py [NAME...]

Each side runs in a process of its own, after its imports. Ours is timed from model text to answer. A peer's bare
solve is timed on one BLAS thread and on all, and the better counts.
"""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from timing import ROOT, best_of

SWEPT = """import std.queues
import std.sources
param B = 1
queue Link = Multiplexer(9 * OnOff(1, 2) + 9 * OnOff(2, 3, peak = 1.7), drain = 11, capacity = B)
query lost = loss_ratio
"""


class Side(NamedTuple):
    seconds: float
    megabytes: float
    value: float


def measure_here(side: str, name: str, size: int) -> None:
    if side == "ours":
        import ours

        seconds, value = best_of(getattr(ours, name)(size), runs=30)
    else:
        import peers

        solve, read = getattr(peers, name)(size)
        seconds, solution = best_of(solve)
        value = read(solution)
    peak = (
        re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
        if sys.platform == "linux"
        else None
    )
    print(json.dumps([seconds, int(peak[1]) / 1000 if peak else math.nan, float(value)]))


def measure(side: str, name: str, size: int, threads: int | None = None) -> Side:
    settings = {"OPENBLAS_NUM_THREADS": str(threads)} if threads else {}
    command = [sys.executable, __file__, "--side", side, name, str(size)]
    return Side(*json.loads(subprocess.check_output(command, env=os.environ | settings).splitlines()[-1]))


def peer(name: str, size: int) -> Side:
    return min(measure("peer", name, size, threads) for threads in (1, os.cpu_count()))


def against_peer(name: str, size: int, peer_size: int | None = None) -> list[str]:
    ours, theirs = measure("ours", name, size), peer(name, peer_size or size)
    miss = abs(theirs.value / ours.value - 1)
    digits = "" if peer_size else f"{max(0, -math.log10(max(miss, 1e-16))):.0f}" if miss == miss else "0"
    return [described(ours), described(theirs), f"{theirs.seconds / ours.seconds:.3g} times as fast", digits]


def against_itself(name: str, small: int, large: int) -> list[str]:
    base, grown = measure("ours", name, small), measure("ours", name, large)
    return [described(grown), described(base), f"{grown.seconds / base.seconds:.2g} times the time", ""]


def described(side: Side) -> str:
    return f"{side.seconds:.3g} s, {side.megabytes:.0f} MB"


def whole_processes(*commands: list[str], runs: int) -> list[float]:
    """Taken in turn, so that both meet the same noise."""
    rounds = [
        [
            best_of(lambda c=command: subprocess.check_output([sys.executable, *c]), 1)[0]
            for command in commands
        ]
        for _ in range(runs)
    ]
    return [min(times) for times in zip(*rounds, strict=True)]


def start_up() -> list[str]:
    ours, base = whole_processes(
        ["-m", "mfqlang", "run", str(ROOT / "examples/link.mfq")],
        ["-c", "import numpy, scipy.linalg"],
        runs=10,
    )
    return [f"{ours:.3g} s", f"{base:.3g} s", f"{ours / base:.2f} times the time", ""]


def two_jobs() -> list[str]:
    import mfqlang

    def sweep(jobs: int) -> float:
        return best_of(lambda: mfqlang.loads(SWEPT).run(sweep={"B": range(1, 201)}, jobs=jobs), 1)[0]

    two, one = (min(times) for times in zip(*((sweep(2), sweep(1)) for _ in range(8)), strict=True))
    return [f"{two:.3g} s", f"{one:.3g} s", f"{one / two:.2f} times as fast", ""]


def two_jobs_with_start_up() -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "swept.mfq")
        path.write_text(SWEPT)
        two, one = whole_processes(
            *(["-m", "mfqlang", str(path), "-D", "B=1..200", "--jobs", jobs] for jobs in "21"), runs=12
        )
    return [f"{two:.3g} s", f"{one:.3g} s", f"{one / two:.2f} times as fast", ""]


ROWS: dict[str, tuple[str, str, Callable[[], list[str]]]] = {
    "multiplexer": (
        "1,000 on/off sources, infinite buffer",
        "LINE",
        lambda: against_peer("multiplexer", 1000),
    ),
    "huge": ("10,000 on/off sources", "LINE on 1,000", lambda: against_peer("multiplexer", 10_000, 1000)),
    "dense": ("dense random generator, 600 states", "LINE", lambda: against_peer("dense", 600)),
    "slow-dense": ("the same with lognormal rates", "LINE", lambda: against_peer("slow_dense", 600)),
    "regimes": ("ATM, 10 sources, 200 regimes", "LINE", lambda: against_peer("regimes", 200)),
    "many-regimes": (
        "the same with 2,000 regimes",
        "200 regimes",
        lambda: against_itself("regimes", 200, 2000),
    ),
    "lcfs": ("LCFS, 10,000 colors", "1,000 colors", lambda: against_itself("lcfs", 1000, 10_000)),
    "table-1": (
        "Table 1 of Akar et al., CME(21)",
        "LINE on the auxiliary queue",
        lambda: against_peer("table_1", 21),
    ),
    "cascade": ("cascade, 6 deep", "MAP/PH/1/N in NumPy", lambda: against_peer("cascade", 6)),
    "priority": ("a lower priority's delay, 3 states", "LINE", lambda: against_peer("priority", 3)),
    "start-up": ("`mfqc run examples/link.mfq`", "`import numpy, scipy.linalg`", start_up),
    "jobs": ("200 points of 100 states, `--jobs 2`", "`--jobs 1`", two_jobs),
    "jobs-process": ("the same, as whole processes", "`--jobs 1`", two_jobs_with_start_up),
}


def main() -> None:
    if sys.argv[1:2] == ["--side"]:
        measure_here(sys.argv[2], sys.argv[3], int(sys.argv[4]))
        return
    print("| Work | Against | mfqlang | The other | Ratio | Digits that agree |\n|---|---|---|---|---|---|")
    for name in sys.argv[1:] or ROWS:
        work, other, run = ROWS[name]
        print(f"| {' | '.join([work, other, *run()])} |", flush=True)


if __name__ == "__main__":
    main()
