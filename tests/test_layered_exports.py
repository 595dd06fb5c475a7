"""Export format 2, for colors with a capacity, thresholds or no order."""

import math

import numpy as np
import pytest
from helpers import ROOT, close, mfqc

import mfqlang
from mfqlang.solve import SolveError, load_export, solve_export

SUFFIXES = [".npz", ".mat", ".json"]


def exported(tmp_path, text, suffix=".json"):
    (tmp_path / "q.mfq").write_text(text)
    assert mfqc("compile", tmp_path / "q.mfq", "-o", tmp_path / f"q{suffix}").status == 0
    return load_export(tmp_path / f"q{suffix}")


@pytest.mark.parametrize(
    ("settings", "version"),
    [
        ("capacity 3", 1),
        ("colors 2", 1),
        ("colors 2; on empty { jump Exp(4) }", 1),
        ("colors 2; capacity 3", 2),
        ("colors 2; on reach 1 { jump down Exp(4) }", 2),
        ("unordered colors 2", 2),
    ],
)
def test_a_model_is_written_in_the_first_format_that_holds_it(tmp_path, settings, version):
    text = f"queue Q {{ {settings}; outflow 1; at rate 0.5 {{ jump Exp(1) }} }}"
    assert exported(tmp_path, text)["format"] == version


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_stored_exports_of_format_2_still_open(suffix):
    """The M/M/1 dam of capacity 2, with red jobs at the rate 1/8 and blue ones at 3/8."""
    export = load_export(ROOT / f"tests/stored/two_colors{suffix}")
    assert (export["format"], export["kind"], export["colors"], export["zone_count"]) == (2, "layered", 2, 3)
    assert export["levels"].tolist() == [0, 2]
    rates = export["rates"]
    openings = rates[(rates[:, 0] == 1) & (rates[:, 2] > 0)]
    assert np.array_equal(openings, [[1, 1, 2, 0, 1, 0.375], [1, 2, 1, 0, 1, 0.125]])
    empty = 0.5 / (1 - 0.5 / math.e)  # (1 - ρ) / (1 - ρ exp(-(1 - ρ) B))
    assert solve_export(export).top[:, 0] == close([empty, (1 - empty) / 4, (1 - empty) * 3 / 4], 1e-9)


@pytest.mark.parametrize(
    ("settings", "suffix"),
    [
        ("unordered colors 2", ".npz"),
        ("unordered colors 2; capacity 4; on full { jump down Exp(1) }", ".mat"),
        ("unordered colors 2; regime high when level > 1 { outflow 3 }", ".json"),
    ],
)
def test_an_export_solves_to_the_models_own_answers(tmp_path, settings, suffix):
    text = f"""import std.sources
    queue Q {{ {settings}; source s = OnOff(1, 2, 2); inflow s.rate color 2; outflow [1, 1.2, 1.5][top + 1]
      at rate 0.3 {{ jump Erlang(2, mean = 1) color 1 }} }}"""
    solution, model = solve_export(exported(tmp_path, text, suffix)), mfqlang.loads(text)
    assert solution.mean() == close(model.query("mean(level)"), 1e-8)
    assert solution.tail(2.5) == close(model.query("prob(level > 2.5)"), 1e-8)
    assert solution.top[2].sum() == close(model.query("prob(top == 2)"), 1e-8)


def test_an_unstable_export_is_refused(tmp_path):
    export = exported(tmp_path, (ROOT / "tests/cases/layers/unordered_unstable.mfq").read_text())
    with pytest.raises(SolveError, match="unstable"):
        solve_export(export)
