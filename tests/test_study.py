"""Sweeps, searches and parallel runs. With drain c, P(level > x) = 2/(3c) exp(-θx) for θ = 1/(2 - c) - 1/(2c)."""

import json
import math
import subprocess
import sys
import threading
import time

import pytest
from helpers import ask, close, mfqc, program, refusal, row

import mfqlang

LINK = "param c = 1; param B = inf; queue L = Multiplexer(OnOff(1, 2, peak = 2), c, B)"


def backlog(drain):
    return 2 / (3 * drain) / (1 / (2 - drain) - 1 / (2 * drain))


@pytest.fixture
def model(tmp_path):
    path = tmp_path / "m.mfq"
    path.write_text(f"import std.queues; import std.sources\n{LINK}\nquery backlog = mean(level)")
    return path


def values(done):
    return [(found["at"], found["value"]) for found in json.loads(done.out)["results"]]


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_failed_point_spares_the_others(model, jobs):
    done = mfqc(model, "-D", "c=0.5,1..1.5:0.5", "--format", "json", "--jobs", jobs)
    assert done.status == 1
    assert "unstable" in done.err
    assert "[c = 0.5]" in done.err
    assert values(done) == [({"c": c}, close(backlog(c))) for c in (1, 1.5)]


def test_the_api_keeps_the_good_points(model):
    with pytest.raises(mfqlang.ModelError, match="unstable") as caught:
        mfqlang.load(model).run(sweep={"c": [0.5, 1]})
    assert caught.value.results["backlog"] == close([4 / 3])


def test_the_first_sweep_varies_slowest_and_a_for_replaces_it():
    results = program(
        "param a = 0; param b = 0; query s = 10 * a + b; query t = 10 * a + b for b in [7]"
    ).run(sweep={"a": [1, 2], "b": range(2)})
    assert results["s"].tolist() == [10, 11, 20, 21]
    assert results["t"].tolist() == [17, 27]


def test_queries_at_one_point_share_a_solve(monkeypatch):
    from mfqlang.query.laws import analysis

    solves, solve = [], analysis.LevelLaw
    monkeypatch.setattr(analysis, "LevelLaw", lambda *arguments: solves.append(1) or solve(*arguments))
    program(f"{LINK}; query a = mean(level) for B in 1..5; query b = loss_ratio for B in 1..5").run()
    assert len(solves) == 5


def test_a_search_counts_an_unstable_point_as_failing():
    found = row(LINK, f"smallest c in 0.1..1.9 where mean(level) <= {backlog(0.7)}")
    assert abs(found.value - 0.7) <= found.error < 1e-9


@pytest.mark.parametrize(
    ("search", "expected"),
    [
        ("largest c in 0.7..1.9 step 0.1 where mean(level) > 1", 1),
        ("largest c in 0.7..1.9 where prob(level > 0) >= 0.5 and c > 0", 4 / 3),
        ("smallest c in 1..1.9 where mean(level) < 5", 1),
        ("smallest B in 1..1e12 step 1 where B^2 >= 1e20", 1e10),
        ("smallest B in 0..1e6 where exp(-B) <= 1e-9", 9 * math.log(10)),
        ("smallest B in 0..10 where B >= x for x in [2, 3]", [2, 3]),
    ],
)
def test_searches(search, expected):
    assert ask(LINK, search) == close(expected, 1e-9)


def test_a_later_query_does_not_repeat_a_search(monkeypatch):
    from mfqlang.study.design import queries

    searches, search = [], queries.search
    monkeypatch.setattr(queries, "search", lambda *args: searches.append(args) or search(*args))
    text = """param x = 1
    query root = smallest x in 1..99 step 1 where x ^ 2 >= 50
    query square = x ^ 2 for x in [root]"""
    assert [found.value for found in program(text).run().rows] == [8, 64]
    assert len(searches) == 1


def test_a_search_on_an_estimate_carries_its_error():
    found = row(
        "param t = 1; queue Q { source s = OnOff(1, 1) }",
        "smallest t in 0.1..9 where prob(s.on == 1) >= 0.4 at time t",
    )
    assert abs(found.value - math.log(5) / 2) <= found.error < 1e-6


@pytest.mark.parametrize(
    ("search", "words"),
    [
        ("smallest k in 1..2 where k > 1", "not a `param`"),
        ("largest c in 1..1.5 step 0.25 where mean(level) > 9", "1..1.5 step 0.25"),
        ("smallest B in -1..1 where loss_ratio < 0.5", "with B = -1"),
    ],
)
def test_refused_searches(search, words):
    assert words in refusal(LINK, search)


def test_a_cluster_survives_a_stopped_worker(tmp_path):
    """The workers run elsewhere than the model, so its import and its data must travel with it."""
    from distributed import Client

    for folder in ("project", "far"):
        (tmp_path / folder).mkdir()
    (tmp_path / "project/Q.csv").write_text("-0.5,0.5\n1,-1")
    (tmp_path / "project/own.mfq").write_text('let Q = load("Q.csv")')
    (tmp_path / "project/m.mfq").write_text(
        'import std.queues; import std.sources; import "own.mfq"\nparam c = 1\n'
        "queue L = Multiplexer(Markov(Q, [0, 2]), c)\nquery backlog = mean(level)"
    )
    contact, dask = str(tmp_path / "scheduler.json"), [sys.executable, "-m", "dask"]
    local = [
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        contact,
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    commands = [
        [*dask, "scheduler", "--port", "0", *local],
        *[[*dask, "worker", "--nthreads", "1", "--no-nanny", *local]] * 2,
    ]
    processes = [
        subprocess.Popen(command, cwd=tmp_path / "far", stderr=subprocess.DEVNULL) for command in commands
    ]
    stopped_with_work_left = []
    try:
        with Client(scheduler_file=contact, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)

            def stop_one():
                for _ in range(3000):
                    states = client.run_on_scheduler(
                        lambda dask_scheduler: [t.state for t in dask_scheduler.tasks.values()]
                    )
                    if states.count("memory") > 3:
                        processes[1].kill()
                        stopped_with_work_left.append(states.count("memory") < len(states))
                        return
                    time.sleep(0.02)

            stopper = threading.Thread(target=stop_one)
            stopper.start()
            arguments = [
                "m.mfq",
                "-D",
                "c=1..1.6:0.001",
                "--format",
                "json",
                "--cluster",
                client.scheduler.address,
            ]
            done = subprocess.run(
                [sys.executable, "-m", "mfqlang", *arguments],
                cwd=tmp_path / "project",
                capture_output=True,
                text=True,
                timeout=120,
            )
            stopper.join()
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert stopped_with_work_left == [True]
    results = json.loads(done.stdout)["results"]
    assert len(results) == 601
    assert [found["value"] for found in results] == close([backlog(found["at"]["c"]) for found in results])
