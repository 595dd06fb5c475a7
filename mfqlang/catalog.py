"""What libraries offer, read from their own comments."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mfqlang.resources import STDLIB
from mfqlang.syntax import parse, read_source, tree


class Entry(NamedTuple):
    """`description` is the comment right above the definition. Its first sentence is the `summary`."""

    name: str
    signature: str
    description: str

    @property
    def summary(self) -> str:
        return " ".join(self.description.split()).split(". ")[0].rstrip(".")


class Library(NamedTuple):
    """What `mfqc lib` shows of one library: its opening comment and its definitions."""

    name: str
    description: str
    entries: list[Entry]

    @property
    def import_line(self) -> str:
        return f"import {self.name}" if not self.name.endswith(".mfq") else f'import "{self.name}"'


def library_paths(folders: Sequence[Path]) -> dict[str, Path]:
    """By the name under which each is imported. An earlier folder hides a later one."""
    paths = {f"std.{path.stem}": path for path in sorted(STDLIB.glob("*.mfq"))}
    for folder in folders:
        for path in sorted(folder.glob("*.mfq")):
            paths.setdefault(path.name, path)
    return paths


def _comment(lines: Sequence[str]) -> list[str]:
    """The comment lines at the start of these."""
    count = next((place for place, line in enumerate(lines) if not line.lstrip().startswith("#")), len(lines))
    return [line.strip().removeprefix("#").strip() for line in lines[:count]]


def _signature(node: tree.Let | tree.SourceDefinition | tree.QueueDefinition) -> str:
    if isinstance(node, tree.QueueDefinition):
        kind = "network" if node.is_network else "discrete queue" if node.is_discrete else "queue"
    else:
        kind = "let" if isinstance(node, tree.Let) else "source"
    takes = ", ".join(" ".join(parameter.span.text.split()) for parameter in node.parameters or ())
    return f"{kind} {node.name.id}({takes})" if takes else f"{kind} {node.name.id}"


def read_library(name: str, path: Path) -> Library:
    source = read_source(path, str(path))
    lines, entries = source.text.split("\n"), []
    for node in parse(source).statements:
        if not isinstance(node, tree.Let | tree.SourceDefinition | tree.QueueDefinition):
            continue
        if isinstance(node, tree.QueueDefinition) and node.parameters is None:
            continue  # a model, which a library does not offer
        above = _comment(lines[: node.span.line - 1][::-1])[::-1]
        entries.append(Entry(node.name.id, _signature(node), "\n".join(above)))
    heading = _comment(lines)
    stands_alone = len(heading) == len(lines) or not lines[len(heading)].lstrip().startswith(
        ("source", "queue", "let", "discrete", "network")
    )
    return Library(name, "\n".join(heading) if stands_alone else "", entries)
