"""Signals, dead workers and output files. Values are those of the closed form P(level > x) = 2/3 exp(-x/2)."""

import json
import math
import os
import pty
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import close, mfqc

import mfqlang
from mfqlang.study.session import Session

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses /proc and /dev/full")
MODEL = """import std.queues; import std.sources
param c = 1
param k = 0
queue L = Multiplexer(OnOff(1, 2, peak = 2), c)
query backlog = mean(level)
"""
# The real command, but it leaves a file with its process id at the fourth point, and stays there.
STALLING = """
import os, time
from mfqlang.cli import main
from mfqlang.study.session import Session
rows = Session.rows
def stalling(self, query, changes, point):
    answer = self.setting({}).answer
    kind = type(getattr(answer, "inner", answer)).__name__
    if (changes | point).get("k") == 4 and kind == os.environ["STALL_IN"]:
        with open("pid", "w") as file:
            file.write(str(os.getpid()))
        os.rename("pid", "stalled")
        time.sleep(60)
    return rows(self, query, changes, point)
Session.rows = stalling
main()
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.mfq").write_text(MODEL)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def stalled():
    started = []

    def start(*arguments, stall_in="HintingSolver", stderr=subprocess.PIPE):
        process = subprocess.Popen(
            [sys.executable, "-c", STALLING, *arguments],
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            env=os.environ | {"STALL_IN": stall_in},
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        wait_until(Path("stalled").exists)
        return process, int(Path("stalled").read_text())

    yield start
    for process in started:
        process.kill()
        process.communicate()


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(") ", 1)[1][0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize(("number", "command"), [(signal.SIGINT, "run"), (signal.SIGTERM, "simulate")])
def test_a_signal_keeps_the_finished_points(stalled, number, command):
    arguments = [command, "m.mfq", "-D", "k=1..6", "-o", "out.json", "--events", "60000"]
    process, _ = stalled(*arguments, stall_in="HintingSolver" if command == "run" else "Simulator")
    process.send_signal(number)
    process.send_signal(number)
    assert "3 of 6 points" in process.communicate(timeout=30)[1]
    assert process.returncode == 128 + number
    found = json.loads(Path("out.json").read_text())
    assert found["incomplete"] == {"finished": 3, "points": 6}
    assert [row["at"]["k"] for row in found["results"]] == [1, 2, 3]


def test_a_signal_while_verifying_keeps_every_exact_value(stalled):
    arguments = ["m.mfq", "-D", "k=1..6", "--verify", "--events", "60000", "--format", "json"]
    process, _ = stalled(*arguments, stall_in="Simulator")
    process.terminate()
    out, err = process.communicate(timeout=30)
    assert process.returncode == 143 and "6 of 6 values, 3 of them verified" in err
    assert [row["value"] for row in json.loads(out)["results"]] == close([4 / 3] * 6)


def test_a_dead_worker_loses_only_its_point(stalled):
    process, worker = stalled("m.mfq", "-D", "k=1..200", "--jobs", "2", "--format", "json")
    os.kill(worker, signal.SIGKILL)
    out, err = process.communicate(timeout=60)
    assert process.returncode == 1 and "199 of 200 points" in err and "[k = 4]" in err
    assert [row["at"]["k"] for row in json.loads(out)["results"]] == [k for k in range(1, 201) if k != 4]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_worker_is_left_behind(stalled, number):
    process, worker = stalled("m.mfq", "-D", "k=1..6", "--jobs", "2")
    process.send_signal(number)
    out, _ = process.communicate(timeout=30)  # the pipes close only once every worker is gone
    wait_until(lambda: not is_running(worker))
    assert ("of 6 points" in out) == (number == signal.SIGTERM)


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_a_terminal_shows_progress_within_one_long_step(stalled, jobs):
    screen, terminal = pty.openpty()
    process, worker = stalled("m.mfq", "-D", "k=4,5", "--jobs", jobs, stderr=terminal)
    assert select.select([screen], [], [], 20)[0]
    assert b" 0:" in os.read(screen, 1000)
    assert (worker == process.pid) == (jobs == "1")  # only a forked worker can stall
    os.close(screen)
    os.close(terminal)


def interrupt_at(monkeypatch, k):
    rows = Session.rows

    def interrupted(self, query, changes, point):
        if (changes | point).get("x") == k:
            raise KeyboardInterrupt
        return rows(self, query, changes, point)

    monkeypatch.setattr(Session, "rows", interrupted)
    Path("m.mfq").write_text(MODEL.replace("mean(level)", "prob(level > x) for x in 1..5"))


def test_an_interrupt_carries_the_finished_points(monkeypatch):
    interrupt_at(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt) as caught:
        mfqlang.load("m.mfq").run()
    assert caught.value.results["backlog"] == close([2 / 3 * math.exp(-x / 2) for x in (1, 2)])
    assert caught.value.results.incomplete == (2, 5)
    assert mfqc("m.mfq", "--plot", "p.svg").status == 130
    assert "incomplete: 2 of 5 points" in Path("p.svg").read_text()


def test_no_finished_point_leaves_the_old_output(monkeypatch):
    interrupt_at(monkeypatch, 1)
    Path("out.csv").write_text("old")
    done = mfqc("m.mfq", "-o", "out.csv")
    assert done.status == 130 and "0 of 5 points" in done.err
    assert Path("out.csv").read_text() == "old"


def test_the_good_points_are_verified():
    done = mfqc("m.mfq", "-D", "c=0.5,1", "--verify", "--events", 100000, "--seed", 1, "--format", "json")
    (row,) = json.loads(done.out)["results"]
    assert done.status == 1 and row["simulated"]["agrees"] and "not verified" not in done.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run -o soft.txt", "the model"),
        ("run -o hard.txt", "the import"),
        ("run -o inner.csv", "the data"),
        ("run -D c=load('given.csv')[1] -o given.csv", "the data"),
        ("simulate --trace inner.csv", "the data"),
        ("compile -o hard.json", "the import"),
        ("compile -o locked.json", "read-only"),
        ("run -o locked.json", "read-only"),
        ("run -o /proc/out.txt", "can't write"),
        ("simulate --trace new.csv -o ./new.csv", "the same file"),
        ("run -o new.xlsx --format csv", ".xlsx"),
        ("run -o new.tsv", "--format"),
        ("run --plot new.png", "nothing to plot"),
        ("simulate --seconds nan", "above 0"),
    ],
)
def test_a_bad_output_is_refused_before_solving(monkeypatch, arguments, words):
    for name in ("run", "simulate", "_model"):
        monkeypatch.delattr(mfqlang.Program, name)
    Path("m.mfq").write_text(MODEL + 'import "own.mfq"\nquery first = load("inner.csv")[1]')
    Path("own.mfq").write_text("let a = 1")
    for name in ("inner.csv", "given.csv", "locked.json"):
        Path(name).write_text("1\n2\n")
    Path("locked.json").chmod(0o444)
    os.symlink("m.mfq", "soft.txt")
    os.link("own.mfq", "hard.txt")
    os.link("own.mfq", "hard.json")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    command, *rest = arguments.replace("'", '"').split()
    done = mfqc(command, "m.mfq", *rest)
    assert done.status == 2 and words in done.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("arguments", ["out", "a.txt", "a.out", "c=0.5", "a.tsv --format csv", "n" * 250])
def test_plain_names_are_written(arguments):
    assert mfqc("m.mfq", "-o", *arguments.split()).status == 0
    assert "1.33333" in Path(arguments.split()[0]).read_text()


def test_a_list_can_be_plotted():
    Path("m.mfq").write_text(MODEL + "query both = [backlog, 2]")
    assert mfqc("m.mfq", "--plot", "p.svg").status == 0


@pytest.mark.parametrize("arguments", ["--help", "m.mfq", "m.mfq -o /dev/full"])
def test_a_full_disk_is_no_bug(arguments):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "mfqlang", *arguments.split()]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert "No space left" in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("method", "name", "values"),
    [
        ("simulate", "seconds", [0, -1, math.nan, math.inf, "1"]),
        ("simulate", "precision", [0, 1, "1%"]),
        ("simulate", "events", [-1, math.nan, 1.5]),
        ("simulate", "seed", [-1, 1.5, "a"]),
        ("run", "jobs", [1.5, None]),
        ("run", "max_states", [math.nan, "9"]),
        ("check", "max_states", [-1]),
    ],
)
def test_bad_arguments(method, name, values):
    for value in values:
        with pytest.raises(mfqlang.ModelError, match=f"`{name}` must be"):
            getattr(mfqlang.load("m.mfq"), method)(**{name: value})


def test_zero_stands_for_the_default():
    program = mfqlang.load("m.mfq")
    assert dict(program.run(jobs=0, max_states=0)) == dict(program.run(jobs=-1)) == dict(program.run())


def test_a_thousands_separator_in_a_define_gets_a_warning():
    Path("m.mfq").write_text("param N = 1\nquery n = N")
    assert "64_000" in mfqc("m.mfq", "-D", "N=64,000").err
    assert not mfqc("m.mfq", "-D", "N=64,100,0").err
