"""The files that a run reads, found without running it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path

from mfqlang.elaborate.declarations.imports import Module
from mfqlang.resources import STDLIB
from mfqlang.syntax import tree


def source_paths(module: Module) -> list[Path]:
    """The model, and then its imports."""
    sources = [found.file.source for found in _modules(module)]
    return [STDLIB / Path(s.name).name if s.is_standard else Path(s.name) for s in sources]


def data_paths(module: Module, given: object) -> list[Path]:
    """Strings can't be joined, so a string of the files or of the `given` values names all that `load` can read."""
    files = [found.file for found in _modules(module)]
    parts = list(_parts([files, given]))
    if not any(isinstance(part, tree.Name) and part.id == "load" for part in parts):
        return []
    names = {part for part in parts if isinstance(part, str)}
    folders = {Path(), *(Path(file.source.name).parent for file in files)}
    return sorted(folder / name for folder in folders for name in names if os.path.isfile(folder / name))


def _modules(module: Module) -> list[Module]:
    modules = [module]
    for found in modules:
        modules += [imported for _, imported in found.imports if imported not in modules]
    return modules


def _parts(value: object) -> Iterator[object]:
    """Every node and every string value; the spelling of a name is not one."""
    stack = [value]
    while stack:
        yield (value := stack.pop())
        if isinstance(value, tree.Constant):
            stack.append(value.value)
        elif isinstance(value, list | tuple):
            stack += value
        elif is_dataclass(value):
            own = [getattr(value, part.name) for part in fields(value) if part.name not in ("span", "source")]
            stack += [part for part in own if not isinstance(part, str)]
