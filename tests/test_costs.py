"""Estimates against tracemalloc's peak, refusals of what won't fit, and the limits that they go by."""

import os
import subprocess
import sys
import threading
import tracemalloc

import networkx  # noqa: F401  (so that no import is measured)
import numpy as np
import pytest
import scipy.sparse.csgraph
import scipy.sparse.linalg
import scipy.special
from helpers import ROOT, ask, close, mfqc, program, refusal

from mfqlang.query.inversion.solves import Allowance, Solves, within
from mfqlang.query.laws import analysis, colors
from mfqlang.solve import memory
from mfqlang.solve.markov import classes
from mfqlang.solve.markov.digraph import Graph

FACTOR = 2.5


def on_off(count, more=""):
    return f"queue L {{ source s = {count} * OnOff(1, 2.5); inflow s.rate; outflow {count} / 2.7; {more} }}"


def sliced(count, slices):
    flows = f"inflow s.rate; outflow {count} / 3 + level"
    return f"queue L {{ source s = {count} * OnOff(1, 2.5); {flows}; capacity 5; slices {slices} }}"


def colored(count, colors):
    arrivals = f"at rate s.rate / {count} when top < {colors} {{ jump Exp(1) color top + 1 }}"
    return f"queue L {{ colors {colors}; source s = {count} * OnOff(1, 2.5); outflow 1; {arrivals} }}"


def two_classes(count, more=""):
    sources = f"source s = {count} * OnOff(1, 2) + {count} * OnOff(3, 4, 1.7)"
    return f"queue L {{ {sources}; inflow s.rate; outflow {count} * 1.31; {more} }}"


JUMPS = "queue L { source s = 20 * OnOff(1, 2.5); outflow 1; at rate s.rate / 20 { jump Erlang(4, 2) } }"
MEASURED = {
    "finite": (on_off(100, "capacity 20"), "loss_ratio"),
    "slices": (sliced(50, 20), "mean(level)"),
    "Brownian": (on_off(50, "variance 1"), "mean(level)"),
    "jumps": (JUMPS, "mean(level)"),
    "spectrum": (on_off(300), "mean(level)"),
    "doubling": (two_classes(13), "mean(level)"),
    "at a time": (on_off(20, "capacity 20"), "mean(level) at time 3"),
    "passage": (on_off(50), "variance(time_to(3))"),
    "busy": (on_off(50, "capacity 20"), "mean(busy.duration)"),
    "peak": (on_off(50, "capacity 20"), "prob(busy.peak > 2)"),
    "joint": (on_off(20, "capacity 20"), "mean(busy.duration given busy.peaks > 2)"),
    "delay": (on_off(100, "capacity 20"), "mean(delay)"),
    "colors": (colored(40, 20), "mean(top)"),
}


@pytest.mark.parametrize("name", MEASURED)
def test_the_estimate_is_near_the_peak(name):
    loaded = program("{}\nquery q = {}".format(*MEASURED[name]))
    estimate = loaded._explain(loaded._job(None)).queries[0].estimate
    tracemalloc.start()
    try:
        loaded.run()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 1 / FACTOR < estimate.bytes / peak < FACTOR


@pytest.fixture
def no_solves(monkeypatch):
    def solve(*_):
        raise AssertionError("a solve began")

    for module, name in [
        (analysis, "LevelLaw"),
        (analysis, "shortcut"),
        (colors, "ColoredLaw"),
        (classes, "stationary"),
    ]:
        monkeypatch.setattr(module, name, solve)


REFUSED = [
    (sliced(299, 200), "mean(level)", "300 states in each of 200 slices"),
    (two_classes(69, "variance 1"), "mean(level)", "4,900 states"),
    (on_off(600, "capacity 20"), "throughput at time 1", "in complex numbers"),
    (on_off(300), "mean(time_to(3)^7)", "with 7 tags each"),
    (on_off(300, "capacity 9"), "mean(busy.duration^5)", "with 5 tags each"),
    (on_off(300, "capacity 1e30; variance 1"), "mean(level)", "doublings"),
    (JUMPS.replace("4, 2", "90, 45"), "mean(level)", "jump phases"),
    (colored(300, 150), "mean(top)", "in each of 150 colors"),
]


@pytest.mark.parametrize(("model", "query", "cause"), REFUSED)
def test_run_and_check_refuse_before_any_solve(model, query, cause, tmp_path, monkeypatch, no_solves):
    monkeypatch.setenv("MFQ_MEMORY", "300M")
    (path := tmp_path / "m.mfq").write_text(f"import std.sources\n{model}\nquery q = {query}")
    ran, checked = mfqc("run", path), mfqc("check", path)
    assert ran.status == checked.status == 1
    assert ran.err == checked.err
    assert cause in ran.err and "GB of memory" in ran.err and "0.3 GB is allowed by MFQ_MEMORY" in ran.err


@pytest.mark.parametrize(
    "model",
    [
        two_classes(69, "variance 1"),
        two_classes(69, "capacity 5; variance 1"),
        on_off(4900),
        colored(300, 150),
    ],
)
@pytest.mark.parametrize("allowed", ["inf", "100M"])
def test_explain_does_no_large_solve(model, allowed, tmp_path, monkeypatch, no_solves):
    monkeypatch.setenv("MFQ_MEMORY", allowed)
    (path := tmp_path / "m.mfq").write_text(f"import std.sources\n{model}\nquery q = mean(level)")
    explained = mfqc("explain", path)
    assert explained.status == 0
    assert "GB, time about" in explained.out
    assert ("refused" in explained.out) == (allowed != "inf")


def test_a_fast_path_is_admitted_where_its_fall_back_is_not(monkeypatch):
    expected = ask(on_off(400), "mean(level)")
    monkeypatch.setenv("MFQ_MEMORY", "30M")
    assert ask(on_off(400), "mean(level)") == expected
    monkeypatch.setattr(analysis, "shortcut", lambda *_: None)
    assert "no fast path can vouch" in refusal(on_off(400), "mean(level)")


def test_a_time_keeps_fewer_solves_in_less_memory(monkeypatch):
    model, query = on_off(30, "capacity 20"), "mean(level) at time 3"
    expected = ask(model, query)
    monkeypatch.setenv("MFQ_MEMORY", "6M")
    tracemalloc.start()
    try:
        assert ask(model, query) == close(expected, 1e-8)
        assert tracemalloc.get_traced_memory()[1] < 6e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("asked", "spare", "most"), [("", np.inf, 2), ("4", np.inf, 4), ("4", 1e6, 1)])
def test_threads_are_few_unless_asked_for(asked, spare, most, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setenv("MFQ_THREADS", asked)
    threads, begun = set(), []
    all_running = threading.Barrier(most, timeout=20)

    def solve(rates):
        begun.append(rates)
        threads.add(threading.get_ident())
        all_running.wait()
        return rates

    with within(Allowance(1e6, spare)):
        for done, _ in enumerate(Solves(solve, 200).each(np.arange(1.0, 25)), 1):
            assert len(begun) <= done + most
    assert len(threads) == most


@pytest.mark.parametrize("name", ["MFQ_MEMORY", "MFQ_THREADS"])
def test_a_mistyped_setting_is_named(name, monkeypatch):
    monkeypatch.setenv(name, "lots")
    assert f"{name} is `lots`" in refusal(on_off(100, "capacity 2"), "mean(level) at time 1")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.delenv("MFQ_MEMORY", raising=False)
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory, "_shares", [])
    monkeypatch.setattr(memory, "_reusable", lambda: 0)
    write({"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable:   8000 kB\n"})
    return write


def test_the_tightest_limit_counts(machine):
    assert memory.available() == (8000 * 1024, "free")
    machine(
        {"proc/self/cgroup": "0::/a/b\n", "groups/a/b/memory.max": "max", "groups/a/b/memory.current": "1"}
    )
    machine({"groups/a/memory.max": "5000", "groups/a/memory.current": "3000"})
    machine({"groups/a/memory.stat": "inactive_file 400\nactive_file 100\n"})
    assert memory.available() == (2500, "left in this container")
    machine({"proc/self/cgroup": "4:memory:/\n", "groups/memory/memory.limit_in_bytes": "900"})
    machine({"groups/memory/memory.usage_in_bytes": "100"})
    assert memory.available().bytes == 800
    memory.share_among(4)
    assert memory.available() == (200, "the share of each of 4 `--jobs`")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_limit_on_the_address_space(tmp_path):
    (path := tmp_path / "m.mfq").write_text(f"import std.sources\n{sliced(999, 500)}\nquery q = mean(level)")
    done = subprocess.run(
        ["bash", "-c", 'ulimit -v 4000000; exec "$0" -m mfqlang "$1"', sys.executable, path],
        capture_output=True,
        text=True,
        cwd=ROOT,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "MFQ_MEMORY": ""},
    )
    assert done.returncode == 1
    assert "1,000 states in each of 500 slices" in done.stderr and "ulimit -v" in done.stderr


def test_scipy_gets_32_bit_indices(monkeypatch):
    """Before 1.15 its graph routines take no others."""
    seen = []

    def watch(module, name):
        original = getattr(module, name)

        def watched(matrix, *arguments, **options):
            seen.append((name, matrix.indices.dtype.name, matrix.indptr.dtype.name))
            return original(matrix, *arguments, **options)

        monkeypatch.setattr(module, name, watched)

    watch(scipy.sparse.csgraph, "dijkstra")
    watch(scipy.sparse.csgraph, "connected_components")
    watch(scipy.sparse.linalg, "splu")
    line = Graph(np.arange(20_000), np.arange(1, 20_001), 20_001)
    assert line.reachable(np.array([5])).sum() == 19_996
    assert line.reachable(np.array([9_999]), backward=True).sum() == 10_000
    assert len(line.closed_classes(np.ones(20_001, bool))) == 1
    ask(colored(2, 3), "mean(level)")
    assert set(seen) == {(name, "int32", "int32") for name in ("dijkstra", "connected_components", "splu")}
