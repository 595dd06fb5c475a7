"""Export format 2, for colors with a capacity, thresholds or no order."""

import numpy as np
import pytest
from helpers import ROOT, mfqc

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
    with pytest.raises(SolveError, match="not solved"):
        solve_export(export)
