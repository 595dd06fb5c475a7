"""What is checked about a command's output files before any work is done."""

from __future__ import annotations

import os
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

import click

from mfqlang.report.files import check_writable, is_stream

if TYPE_CHECKING:
    from mfqlang.program import Program

# Results are never one of these, whatever `--format` says.
_BINARY = (
    ".xlsx .xls .xlsm .xlsb .ods .numbers .doc .docx .odt .ppt .pptx .pdf .ps .eps .png .svg .jpg .jpeg .gif "
    ".bmp .tif .tiff .webp .mat .fig .npy .npz .h5 .hdf .hdf5 .nc .parquet .feather .arrow .orc .avro .pkl "
    ".pickle .rds .rda .rdata .sav .dta .jld2 .db .sqlite .sqlite3 .zip .gz .tgz .bz2 .xz .zst .7z .tar"
)
# A table would pass for one of these, so the user has to say what is meant.
_OTHER_TEXT = ".tsv .html .htm .xml .yaml .yml .toml .tex .rtf .jsonl .ndjson .ipynb .mtx .sql .py .m .r .jl"
_OPTIONS = {"output": "-o", "plot": "--plot", "trace": "--trace"}


def check_name(path: Path, suffixes: Sequence[str], form: str | None) -> None:
    """With no `suffixes`, the file is for results, which are text."""
    suffix = path.suffix.lower()
    if suffixes and suffix not in suffixes:
        raise click.BadParameter(f"the name must end in one of {', '.join(suffixes)}")
    if suffixes:
        return
    advice = "end the name in .txt, .json or .csv"
    if suffix in (".mfq", *_BINARY.split()):
        picture = "; `--plot` draws pictures" if suffix in (".png", ".svg", ".pdf") else ""
        raise click.BadParameter(f"results can't be written as {suffix}; {advice}{picture}")
    if suffix in _OTHER_TEXT.split() and form is None:
        raise click.BadParameter(f"results can't be written as {suffix}; {advice}, or give `--format`")


def check_place(path: Path) -> None:
    if not os.path.isdir(path.parent):
        raise click.BadParameter(f"there is no folder `{path.parent}`")
    try:
        check_writable(path)
    except OSError as problem:
        raise click.BadParameter(f"can't write `{path}`: {problem.strerror}") from None


def check_nothing_is_replaced(program: Program, given: object) -> None:
    """Refuses an output of the running command that is one of its inputs, or another of its outputs."""
    from mfqlang.inputs import data_paths, source_paths

    for option, output in _existing_outputs().items():
        model, *imports = source_paths(program._module)
        inputs = {"the model": [model], "the import": imports, "the data": data_paths(program._module, given)}
        for what, paths in inputs.items():
            for path in paths:
                _check_apart(option, output, what, path)


def check_data_is_kept(path: Path) -> None:
    """The same, for a command whose only input is a data file."""
    for option, output in _existing_outputs().items():
        _check_apart(option, output, "the data", path)


def _existing_outputs() -> dict[str, Path]:
    """The files that the running command would replace, by option. No two of its outputs may be one file."""
    chosen = click.get_current_context().params
    outputs = {
        option: chosen[name] for name, option in _OPTIONS.items() if isinstance(chosen.get(name), Path)
    }
    for (first, one), (second, other) in combinations(outputs.items(), 2):
        if _is_same(one, other) and not is_stream(one):
            raise click.UsageError(f"{first} and {second} name the same file, `{other}`")
    return {option: output for option, output in outputs.items() if os.path.isfile(output)}


def _check_apart(option: str, output: Path, what: str, path: Path) -> None:
    if _is_same(output, path):
        raise click.BadParameter(
            f"this would replace {what} `{path}`; choose another name", param_hint=f"'{option}'"
        )


def _is_same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)
