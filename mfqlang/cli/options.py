"""The options that commands share, and what is done with them."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from mfqlang import limits
from mfqlang.diagnostics import ModelError, ModelWarning, did_you_mean
from mfqlang.progress import showing_progress

if TYPE_CHECKING:
    from mfqlang.program import Program
    from mfqlang.results import Results

Command = TypeVar("Command", bound=Callable[..., Any])
MODEL_FILE = click.Path(exists=True, dir_okay=False)
OUTPUT_FILE = click.Path(dir_okay=False, path_type=Path)

include_option = click.option(
    "-I",
    "include",
    metavar="DIR",
    multiple=True,
    type=click.Path(exists=True, file_okay=False),
    help="Also look for imports here.",
)
define_option = click.option("-D", "defines", metavar="NAME=VALUE", multiple=True, help="Replace a param.")
query_option = click.option(
    "-q", "queries", metavar="NAME", multiple=True, help="Only this query; may be repeated."
)
max_states_option = click.option(
    "--max-states",
    metavar="N",
    type=click.IntRange(min=1),
    help=f"Refuse larger models (default: {limits.STATES:,}).",
)
format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json", "csv"]),
    help="Default: by the suffix of -o, or table.",
)


def _in_a_folder(context: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    if path is not None and not path.parent.is_dir():
        raise click.BadParameter(f"there is no folder `{path.parent}`")
    return path


def file_option(*names: str, help: str, required: bool = False) -> Callable[[Command], Command]:
    return click.option(
        *names, metavar="FILE", type=OUTPUT_FILE, callback=_in_a_folder, required=required, help=help
    )


output_option = file_option("-o", "output", help="Write the results here.")


def known_name(name: str, known: Sequence[str], what: str, option: str) -> str:
    name = unicodedata.normalize("NFKC", name.strip())
    if name not in known:
        hint = did_you_mean(name, known) or f"it has {', '.join(known) or 'none'}"
        raise click.BadParameter(f"this file has no {what} `{name}`; {hint}", param_hint=option)
    return name


def chosen_queries(program: Program, queries: Sequence[str]) -> list[str] | None:
    return [
        known_name(name, program.query_names, "query", "-q") for text in queries for name in text.split(",")
    ] or None


def parameters(program: Program, defines: Sequence[str]) -> dict[str, Any]:
    from mfqlang.program import Formula
    from mfqlang.syntax import parse_expression, source_from_text

    found: dict[str, Any] = {}
    for define in defines:
        name, _, text = define.partition("=")
        if not text.strip():
            raise click.BadParameter(f"`{define}` must have the form NAME=VALUE", param_hint="-D")
        name = known_name(name, program.parameters, "param", "-D")
        if name in found:
            raise click.BadParameter(f"`{name}` is given twice", param_hint="-D")
        try:
            parse_expression(source_from_text(text, "-D"))
        except ModelError as problem:
            raise click.BadParameter(f"`{define}`: {problem.diagnostic.message}", param_hint="-D") from None
        found[name] = Formula(text)
    return found


@contextmanager
def showing_warnings() -> Iterator[None]:
    """Shows progress while the work lasts, and its warnings after it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        try:
            with showing_progress():
                yield
        finally:
            for text in dict.fromkeys(
                str(found.message) for found in caught if found.category is ModelWarning
            ):
                click.echo(text, err=True)


def write_file(path: Path, data: bytes) -> None:
    from mfqlang.report.files import write_whole

    try:
        write_whole(path, data)
    except BrokenPipeError:
        raise
    except OSError as problem:
        raise click.FileError(str(path), problem.strerror) from None


def write_results(results: Results, form: str | None, output: Path | None) -> None:
    from mfqlang.report.formats import as_csv, as_json
    from mfqlang.report.table import as_table

    writers = {"json": as_json, "csv": as_csv}
    text = writers.get(form or (output.suffix[1:].lower() if output else ""), as_table)(results.rows)
    if output:
        write_file(output, text.encode())
    else:
        click.echo(text, nl=False)
