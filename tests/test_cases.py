"""The models in tests/cases, which say what they expect, and where that comes from, in comments:

#$ ARGS                       a run with these arguments
#= QUERY rel|abs TOL: V...    that query's values
#= QUERY covers TOL: V...     the same, within the reported error, which is at most TOL
#= QUERY within TOL: V...     the same, with an error of at most TOL of the value; V+-U is itself uncertain
#? WORD, WORD                 the run gives a warning with these words
#! LINE|any: WORD, WORD       the run fails at that line, with these words
"""

import json
import re

import pytest
from helpers import ROOT, mfqc

from mfqlang.syntax import read_source

FOLDER = ROOT / "tests" / "cases"


def runs_of(path):
    runs = [([], [])]
    for line in read_source(path, path.name).text.split("\n"):
        if line.startswith("#$"):
            runs.append((line[2:].split(), []))
        elif line.startswith(("#=", "#!", "#?")):
            runs[-1][1].append(line)
    return [(path, arguments, wanted) for arguments, wanted in runs if wanted]


RUNS = [run for path in sorted(FOLDER.rglob("*.mfq")) for run in runs_of(path)]


@pytest.mark.parametrize(
    ("path", "arguments", "wanted"),
    RUNS,
    ids=[" ".join([str(run[0].relative_to(FOLDER)), *run[1]]) for run in RUNS],
)
def test_case(path, arguments, wanted):
    done = mfqc("run", path, "--format", "json", *arguments)
    said = "\n".join(text for text in done.err.lower().split("\n") if not text.startswith("  "))
    said = said.replace(str(path).lower(), "")
    if wanted[0].startswith("#!"):
        line, words = wanted[0][3:].split(": ", 1)
        assert done.status == 1
        assert re.search(rf"{path.name}:{'[0-9]+' if line == 'any' else line}:\d+: error: ", done.err)
        assert all(word.lower() in said for word in words.split(", "))
        return
    assert done.status == 0, done.err
    for expectation in wanted:
        if expectation.startswith("#?"):
            assert all(word.lower() in said for word in ["warning", *expectation[3:].split(", ")])
            continue
        _, query, kind, tolerance, *values = expectation.replace(":", "").split()
        rows = [row for row in json.loads(done.out)["results"] if row["query"] == query]
        for row, written in zip(rows, values, strict=True):
            assert_agrees(row, written, kind, float(tolerance))


def assert_agrees(row, written, kind, tolerance):
    value, uncertainty = map(float, f"{written}+-0".split("+-")[:2])
    found, error = float(row["value"]), float(row["error"] or 0)
    allowed = {
        "rel": tolerance * abs(value),
        "abs": tolerance,
        "covers": error + 1e-12,
        "within": error + 1e-9 * abs(value),
    }
    assert found == value or abs(found - value) <= allowed[kind] + uncertainty, row
    assert error <= {"covers": tolerance, "within": tolerance * abs(value)}.get(kind, error), row
