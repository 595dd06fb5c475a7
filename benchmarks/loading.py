"""`load` on a million rows, beside `pandas.read_csv` on the same file. Run it as `python benchmarks/loading.py`."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mfqlang

ROWS = 1_000_000


def write_files(folder: Path) -> None:
    random = np.random.default_rng(1)
    sizes = random.integers(64, 1500, ROWS)
    times = np.datetime64("2024-02-28T00:00:00", "us") + np.cumsum(random.integers(1, 10**6, ROWS))
    pd.DataFrame({"time": times, "protocol": "TCP", "bytes": sizes}).to_csv(folder / "log.csv", index=False)
    np.savetxt(folder / "table.csv", random.random((ROWS, 4)), "%.5f", ",")


def cpu_seconds(work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    """One run only, since `load` keeps what it has read."""
    started = time.process_time()
    work(*arguments, **options)
    return time.process_time() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder)
        (folder / "model.mfq").write_text("", encoding="utf-8")
        model = mfqlang.load(folder / "model.mfq")
        print("| A million rows | `load` | pandas | Ratio |\n|---|---|---|---|")
        for label, file, column, options in [
            ("four columns of numbers", "table.csv", "", {"header": None}),
            ("one column of three", "log.csv", ', column = "bytes"', {"usecols": ["bytes"]}),
            ("a column of dates", "log.csv", ", column = 1", {"usecols": ["time"], "parse_dates": ["time"]}),
        ]:
            ours = cpu_seconds(model.query, f'len(load("{(folder / file).as_posix()}"{column}))')
            theirs = cpu_seconds(pd.read_csv, folder / file, **options)
            print(f"| {label} | {ours:.1f} s | {theirs:.2f} s | {ours / theirs:.1f} |")


if __name__ == "__main__":
    main()
