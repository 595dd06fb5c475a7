"""The command. Values are those of the closed form P(level > x) = 2/3 exp(-x/2)."""

import json
import os
import subprocess
import sys

import pytest
from helpers import close, mfqc

from mfqlang.report.formats import as_csv, as_json
from mfqlang.report.table import as_table, number
from mfqlang.rows import Row

MODEL = """import std.sources
param peak = 2
queue Link { source s = OnOff(1, 2, peak); inflow s.rate; outflow 1 }
query backlog = mean(level)
query tail = prob(level > x) for x in [0, 2]
"""


@pytest.fixture
def model(tmp_path):
    path = tmp_path / "my link.mfq"
    path.write_text(MODEL)
    return path


def test_run_is_the_default_command(model):
    assert mfqc(model) == (0, "backlog  1.333333333\n\nx  tail\n0  0.6666666667\n2  0.2452529608\n", "")


def test_json(model):
    found = json.loads(mfqc("run", model, "--format", "json", "-q", "tail").out)
    assert found["format"] == 1
    assert found["results"][0] == {"query": "tail", "at": {"x": 0}, "value": close(2 / 3), "error": None}


def test_the_output_file_gives_the_format(model, tmp_path):
    assert mfqc(model, "-o", tmp_path / "out.csv", "-D", "peak=1 / 2").out == ""
    assert (tmp_path / "out.csv").read_text().split("\n")[:2] == ["query,x,value,error", "backlog,,0.0,"]


def test_a_failed_run_leaves_the_old_output(model, tmp_path):
    (tmp_path / "out.csv").write_text("old")
    assert mfqc(model, "-o", tmp_path / "out.csv", "-D", "peak=4").status == 1
    assert (tmp_path / "out.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["-D", "peek=1"], "did you mean `peak`"),
        (["-D", "peak"], "NAME=VALUE"),
        (["-D", "peak=1 +"], "expected a value"),
        (["-q", "tale"], "did you mean `tail`"),
        (["--format", "xml"], "xml"),
        (["-o", "no/such/folder.csv"], "no folder"),
    ],
)
def test_a_wrong_command_line(model, arguments, words):
    done = mfqc("run", model, *arguments)
    assert (done.status, done.out) == (2, "")
    assert words in done.err


def test_check_and_explain(model):
    assert mfqc("check", model) == (0, "", "")
    assert mfqc("check", model, "-D", "peak=4").status == 1
    explained = mfqc("explain", model, "-D", "peak=4")
    assert explained.status == 0
    assert "mean inflow 1.33333, mean outflow 1" in explained.out
    assert "unstable" in explained.out


def test_max_states(model):
    assert "--max-states" in mfqc(model, "--max-states", 1).err


def test_help_and_version():
    assert "explain" in mfqc("--help").out
    assert mfqc("--version").out.startswith("mfqc 0.")


def test_a_crash_asks_for_a_report(model, monkeypatch):
    monkeypatch.delenv("MFQC_DEBUG")
    monkeypatch.setattr("mfqlang.program.Program.run", lambda *_, **__: [][0])
    done = mfqc(model)
    assert done.status == 70
    assert "report" in done.err
    assert "Traceback" not in done.err


def test_ctrl_c_ends_quietly(model, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("mfqlang.program.Program.run", interrupt)
    done = mfqc(model)
    assert (done.status, done.err.strip()) == (130, "")


def test_a_closed_pipe_ends_quietly(model):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "mfqlang", model], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.stderr == b""


def test_text_stays_text():
    rows = [Row("q", {"name": "=1+1", "value": "\x1b[31m"}, float("inf"))]
    assert as_csv(rows).split("\n")[:2] == ["query,name,at.value,value,error", "q,'=1+1,\x1b[31m,inf,"]
    assert "\x1b" not in as_table(rows)
    assert json.loads(as_json(rows))["results"][0]["value"] == "inf"


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456, 3e-4, "0.1235 ± 0.0003"),
        (1234.5, 20, "1230 ± 20"),
        (0.5, 1e-13, "0.5"),
        (1e-12, 1e-9, "0 ± 1e-09"),
        (0.5, 2e-3, "0.500 ± 0.002"),
        (12.0, 14.0, "12 ± 14"),
        (2.75, 0.3 - 0.05, "2.75 ± 0.25"),
    ],
)
def test_digits_stop_where_the_error_begins(value, error, text):
    assert number(value, error) == text


def test_two_variables_make_a_grid():
    rows = [Row("q", {"a": a, "b": b}, a * b) for a in (1.0, 2.0) for b in (3.0, 4.0)]
    assert as_table(rows) == "q      b = 3  b = 4\na = 1  3      4\na = 2  6      8\n"


def test_check_takes_a_query_that_uses_a_search(tmp_path):
    (path := tmp_path / "search.mfq").write_text(
        """import std.sources
param c = 5
queue Q { source s = 8 * OnOff(1, 2); inflow s.rate; outflow c; capacity 10 }
query least = smallest c in 3..8 where loss_ratio < 1e-6
query twice = 2 * least
"""
    )
    done = mfqc("check", str(path))
    assert (done.status, done.err) == (0, "")
