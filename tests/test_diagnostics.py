"""Each bad model in tests/diagnostics has its message pinned beside it. MFQ_UPDATE_GOLDEN=1 rewrites them."""

import os
import re

import pytest
from helpers import ROOT, mfqc

FOLDER = ROOT / "tests" / "diagnostics"


@pytest.mark.parametrize("name", sorted(path.name for path in FOLDER.glob("*.mfq")))
def test_golden_message(name, monkeypatch):
    monkeypatch.chdir(FOLDER)
    done = mfqc("run", name)
    transcript = re.sub(r"(std/\w+\.mfq):\d+:\d+", r"\1", f"{done.err}status {done.status}\n")
    golden = (FOLDER / name).with_suffix(".txt")
    if os.environ.get("MFQ_UPDATE_GOLDEN"):
        golden.write_text(transcript, encoding="utf-8")
    assert transcript == golden.read_text(encoding="utf-8")
