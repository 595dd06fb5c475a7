"""Finds, reads and parses a file's libraries."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from mfqlang import limits
from mfqlang.diagnostics import ModelError, Note, did_you_mean, error
from mfqlang.resources import STDLIB, search_folders
from mfqlang.syntax import parse, read_source, tree


@dataclass(frozen=True, eq=False)
class Module:
    """A parsed file, with the module that each of its imports names."""

    file: tree.File
    imports: tuple[tuple[tree.Import, Module], ...]


def standard_libraries() -> list[str]:
    return sorted(f"std.{path.stem}" for path in STDLIB.glob("*.mfq"))


@cache
def _parse_standard(path: Path) -> tree.File:
    return parse(replace(read_source(path, f"std/{path.name}"), is_standard=True))


class Importer:
    """Searches beside the importing file, then the given folders, then those of MFQ_PATH."""

    def __init__(self, search_path: Sequence[str | os.PathLike[str]]) -> None:
        self._folders = search_folders(search_path)
        self._done: dict[Path, Module] = {}
        self._under_way: list[Path] = []

    def module(self, file: tree.File, path: Path) -> Module:
        self._under_way.append(path.resolve())
        imports = [(node, self._import(node)) for node in file.statements if isinstance(node, tree.Import)]
        module = self._done[self._under_way.pop()] = Module(file, tuple(imports))
        return module

    def _import(self, node: tree.Import) -> Module:
        path = self.find(node)
        key = path.resolve()
        if key in self._under_way:
            cycle = " -> ".join(step.name for step in (*self._under_way[self._under_way.index(key) :], key))
            raise error(
                node.span, f"the imports form a cycle: {cycle}", "move what both need into a third file"
            )
        if len(self._under_way) > limits.NESTING:
            raise error(node.span, f"imports nest deeper than the limit of {limits.NESTING}")
        if key in self._done:
            return self._done[key]
        try:
            file = _parse_standard(path) if path.parent == STDLIB else parse(read_source(path, str(path)))
            return self.module(file, path)
        except OSError as problem:
            raise error(node.span, f"can't read `{path}`: {problem.strerror}") from None
        except ModelError as problem:
            raise ModelError(problem.diagnostic.noting(Note(node.span, "imported here"))) from None

    def find(self, node: tree.Import) -> Path:
        if node.is_dotted and node.target.split(".")[0] == "std":
            known = standard_libraries()
            if node.target not in known:
                hint = did_you_mean(node.target, known) or f"there are {', '.join(known)}"
                raise error(node.span, f"there is no library `{node.target}`", hint)
            return STDLIB / f"{node.target.removeprefix('std.')}.mfq"
        relative = node.target.replace(".", "/") + ".mfq" if node.is_dotted else node.target
        folders = [Path(node.span.file.name).parent, *self._folders]
        for folder in folders:
            if os.path.isfile(folder / relative):
                return folder / relative
        raise error(
            node.span,
            f"can't find `{relative}` in {', '.join(f'`{folder}`' for folder in folders)}",
            "add its folder with `-I` or to MFQ_PATH",
        )
