"""Data flows down the stages, and never back."""

import ast

import networkx
import pytest
from helpers import ROOT

ALLOWED = {
    "syntax": set(),
    "ir": set(),
    "solve": set(),
    "data": {"syntax", "ir"},
    "elaborate": {"syntax", "ir", "data"},
    "compile": {"ir", "solve"},
    "query": {"ir", "compile", "solve"},
    "simulate": {"ir"},
    "study": {"syntax", "ir", "data", "elaborate", "compile", "solve", "query", "simulate"},
    "report": {"ir", "query", "study"},
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "mfqlang").rglob("*.py"))
}
PACKAGES = [name for name, path in MODULES.items() if path.name == "__init__.py" and name != "mfqlang"]


def imports():
    """Every import, whether at the top, in a function, or only for the type checker."""
    graph = networkx.DiGraph()
    graph.add_nodes_from(MODULES)
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                whole = [f"{node.module}.{alias.name}" for alias in node.names]
                names = [name if name in MODULES else node.module for name in whole]
            else:
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            graph.add_edges_from((module, name) for name in names if name in MODULES)
    return graph


IMPORTS = imports()


def imported_by(stage):
    inside = [module for module in MODULES if module.split(".")[1:2] == [stage]]
    assert inside
    return {name.split(".")[1] for _, name in IMPORTS.edges(inside) if name != "mfqlang"} - {stage}


def circles(graph):
    return [sorted(nodes) for nodes in networkx.strongly_connected_components(graph) if len(nodes) > 1]


@pytest.mark.parametrize("stage", ALLOWED)
def test_stages_import_only_earlier_ones(stage):
    assert imported_by(stage) & {*ALLOWED, "cli", "program"} <= ALLOWED[stage]


def test_the_solver_knows_nothing_of_the_language():
    assert not imported_by("solve")


def test_no_circle_of_modules():
    assert circles(IMPORTS) == []


def test_no_circle_of_sub_packages():
    def room(module):
        return ".".join(module.split(".")[:3])

    assert circles(networkx.DiGraph((room(user), room(used)) for user, used in IMPORTS.edges)) == []


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_maps_its_modules(package):
    text = ast.get_docstring(ast.parse(MODULES[package].read_text(encoding="utf-8")))
    members = [name.rpartition(".")[2] for name in MODULES if name.rpartition(".")[0] == package]
    assert [name for name in members if name not in text] == []
