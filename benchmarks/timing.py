"""Timing and reporting that the benchmarks share."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mfqlang

ROOT = Path(__file__).parent.parent


def best_of(work: Callable[[], Any], runs: int = 3, budget: float = 10.0) -> tuple[float, Any]:
    """The least time of a few runs, and the last result. A slow piece of work runs only once."""
    times: list[float] = []
    while len(times) < runs and sum(times) < budget:
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def from_text(text: str, query: str, **params: Any) -> Callable[[], Any]:
    """Our side of a benchmark: from the model's text to the answer."""
    return lambda: mfqlang.loads(text).query(query, params)


def example(name: str) -> str:
    return (ROOT / "examples" / name).read_text(encoding="utf-8")
