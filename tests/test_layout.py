"""Data flows down the stages, and never back."""

import ast

import pytest
from helpers import ROOT

ALLOWED = {
    "syntax": set(),
    "solve": set(),
    "elaborate": {"syntax"},
    "compile": {"elaborate", "solve"},
    "query": {"syntax", "elaborate", "compile", "solve"},
    "simulate": {"elaborate"},
    "report": {"query", "simulate"},
}


def imported_by(stage):
    found = set()
    for path in (ROOT / "mfqlang" / stage).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [
                    f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".") for alias in node.names
                ]
                found |= {name.split(".")[1] for name in names if name.startswith("mfqlang.")}
    return found - {stage}


@pytest.mark.parametrize("stage", ALLOWED)
def test_stages_import_only_earlier_ones(stage):
    assert imported_by(stage) & {*ALLOWED, "cli", "program"} <= ALLOWED[stage]


def test_the_solver_knows_nothing_of_the_language():
    assert not imported_by("solve")
