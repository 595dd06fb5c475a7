"""What libraries offer, read from their own comments."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mfqlang.diagnostics import SourceFile, Span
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


def signature(node: tree.Let | tree.SourceDefinition | tree.QueueDefinition) -> str:
    if isinstance(node, tree.QueueDefinition):
        kind = "network" if node.is_network else "discrete queue" if node.is_discrete else "queue"
    else:
        kind = "let" if isinstance(node, tree.Let) else "source"
    takes = ", ".join(" ".join(parameter.span.text.split()) for parameter in node.parameters or ())
    return f"{kind} {node.name.id}({takes})" if takes else f"{kind} {node.name.id}"


def comment_above(span: Span) -> str:
    """The comment lines right above a statement that starts its line."""
    text, lines = span.file.text, []
    end = span.start - span.column
    if text[end + 1 : span.start].strip():
        return ""
    while end >= 0 and (found := _comment([text[(start := text.rfind("\n", 0, end)) + 1 : end]])):
        lines += found
        end = start
    return "\n".join(reversed(lines))


def opening_comment(source: SourceFile) -> str:
    """A file's first comment, unless that belongs to a definition."""
    lines = source.text.split("\n")
    heading = _comment(lines)
    stands_alone = len(heading) == len(lines) or not lines[len(heading)].lstrip().startswith(
        ("source", "queue", "let", "discrete", "network")
    )
    return "\n".join(heading) if stands_alone else ""


def read_library(name: str, path: Path) -> Library:
    source, entries = read_source(path, str(path)), []
    for node in parse(source).statements:
        if not isinstance(node, tree.Let | tree.SourceDefinition | tree.QueueDefinition):
            continue
        if isinstance(node, tree.QueueDefinition) and node.parameters is None:
            continue  # a model, which a library does not offer
        entries.append(Entry(node.name.id, signature(node), comment_above(node.span)))
    return Library(name, opening_comment(source), entries)
