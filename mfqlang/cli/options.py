"""The options that commands share, and what is done with them."""

from __future__ import annotations

import re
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
    from mfqlang.simulate.trace import Trace

Command = TypeVar("Command", bound=Callable[..., Any])
PICTURES = (".png", ".svg", ".pdf")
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
define_option = click.option(
    "-D", "defines", metavar="NAME=VALUE", multiple=True, help="Replace a param; 1,2,5 or 1..9:2 sweeps it."
)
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


def file_option(
    *names: str, help: str, suffixes: Sequence[str] = (), required: bool = False
) -> Callable[[Command], Command]:
    def checked(context: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
        if path is not None and not path.parent.is_dir():
            raise click.BadParameter(f"there is no folder `{path.parent}`")
        if path is not None and (path.suffix == ".mfq" or (suffixes and path.suffix.lower() not in suffixes)):
            raise click.BadParameter(
                f"the name must end in one of {', '.join(suffixes or ['.txt', '.json', '.csv'])}"
            )
        return path

    return click.option(
        *names, metavar="FILE", type=OUTPUT_FILE, callback=checked, required=required, help=help
    )


output_option = file_option("-o", "output", help="Write the results here.")
plot_option = file_option(
    "--plot", help="Draw each query that has a for or a sweep (.png, .svg, .pdf).", suffixes=PICTURES
)
queue_option = click.option("--queue", metavar="NAME", help="Which queue, if the file has several.")
seed_option = click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Seed the simulation.")
seconds_option = click.option(
    "--seconds",
    type=click.FloatRange(0, 1e7, min_open=True),
    metavar="T",
    default=limits.SIMULATION_SECONDS,
    show_default=True,
    help="Simulate for about this long.",
)
events_option = click.option(
    "--events",
    type=click.IntRange(min=1),
    metavar="N",
    help="Simulate this many events instead; with --seed, it repeats exactly.",
)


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


def _pieces(text: str) -> list[str]:
    """The text, cut at the commas outside brackets and quotes."""
    depth, pieces = 0, [""]
    for token in re.findall(r'"[^"]*"|.', text, re.DOTALL):
        depth += (token in "([") - (token in ")]")
        if token == "," and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += " step " if token == ":" and depth == 0 else token
    return pieces


def parameters(
    program: Program, defines: Sequence[str], allows_sweep: bool = True
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fixed values, and the swept ones."""
    from mfqlang.query.sweep import Written
    from mfqlang.syntax import parse_expression, source_from_text

    fixed: dict[str, Any] = {}
    swept: dict[str, Any] = {}
    for define in defines:
        name, _, text = define.partition("=")
        if not text.strip():
            raise click.BadParameter(f"`{define}` must have the form NAME=VALUE", param_hint="-D")
        name = known_name(name, program.parameters, "param", "-D")
        if name in fixed | swept:
            raise click.BadParameter(f"`{name}` is given twice", param_hint="-D")
        try:
            written = Written(
                tuple(parse_expression(source_from_text(piece, f"-D {name}")) for piece in _pieces(text))
            )
        except ModelError as problem:
            raise click.BadParameter(f"`{define}`: {problem.diagnostic.message}", param_hint="-D") from None
        if written.is_sweep and not allows_sweep:
            raise click.BadParameter(f"`{define}` is a sweep, and one value is needed here", param_hint="-D")
        (swept if written.is_sweep else fixed)[name] = written
    return fixed, swept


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


def report(answer: Callable[[], Results], form: str | None, output: Path | None, plot: Path | None) -> None:
    """Writes what there is, even if some points of a sweep failed."""
    failure = None
    try:
        with showing_warnings():
            results = answer()
    except ModelError as problem:
        if problem.results is None:
            raise
        results, failure = problem.results, problem
    write_results(results, form, output)
    if plot:
        from mfqlang.report.plot import picture, results_figure

        if not any(row.at for row in results.rows):
            raise click.UsageError("there is nothing to plot: give a query a `for`, or sweep a param with -D")
        write_file(plot, picture(results_figure(results.rows), plot.suffix))
    if failure:
        raise failure


def write_trace(trace: Trace, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        from mfqlang.report.formats import trace_csv

        write_file(path, trace_csv(trace).encode())
    else:
        from mfqlang.report.plot import picture, trace_figure

        write_file(path, picture(trace_figure(trace), path.suffix))
