"""The options that commands share, and what is done with them."""

from __future__ import annotations

import gc
import math
import re
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

import mfqlang
from mfqlang import limits
from mfqlang.cli import outputs, signals
from mfqlang.diagnostics import ModelError, ModelWarning, did_you_mean, printable
from mfqlang.progress import showing_progress

if TYPE_CHECKING:
    from mfqlang.program import Program
    from mfqlang.results import Results
    from mfqlang.rows import Trace

Command = TypeVar("Command", bound=Callable[..., Any])
PICTURES = (".png", ".svg", ".pdf")
# About four months: past any real wait, and it keeps `inf` out.
_MOST_SECONDS = 1e7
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
    help="Refuse models with more states. It lifts the limit on estimated time.",
)
format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json", "csv"]),
    is_eager=True,  # the check of -o needs it
    help="Default: by the suffix of -o, or table.",
)


def file_option(
    *names: str, help: str, suffixes: Sequence[str] = (), required: bool = False
) -> Callable[[Command], Command]:
    def checked(context: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
        if path is not None:
            form = context.params.get("form")
            outputs.check_name(path, suffixes, form if isinstance(form, str) else None)
            outputs.check_place(path)
        return path

    return click.option(
        *names, metavar="FILE", type=OUTPUT_FILE, callback=checked, required=required, help=help
    )


def _a_number(context: click.Context, option: click.Parameter, value: float | None) -> float | None:
    if value is not None and math.isnan(value):
        raise click.BadParameter("it must be a number above 0")
    return value


output_option = file_option("-o", "output", help="Write the results here.")
plot_option = file_option(
    "--plot", help="Draw each query that has a for or a sweep (.png, .svg, .pdf).", suffixes=PICTURES
)
queue_option = click.option("--queue", metavar="NAME", help="Which queue, if the file has several.")
seed_option = click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Seed the simulation.")
seconds_option = click.option(
    "--seconds",
    type=click.FloatRange(0, _MOST_SECONDS, min_open=True),
    metavar="T",
    callback=_a_number,
    help=f"Simulate for about this long (default: {limits.SIMULATION_SECONDS:g}).",
)


def _a_share(context: click.Context, parameter: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = 0.0
    if not 0 < share < 1:
        raise click.BadParameter(f"write a share between 0 and 1, such as 1% or 0.01, not {text!r}")
    return share


precision_option = click.option(
    "--precision",
    metavar="P",
    callback=_a_share,
    help="Go on until each error is at most this share, such as 1%.",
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


def load(file: str, include: Sequence[str]) -> Program:
    if "mfqlang.program" not in sys.modules:
        # What the imports make lasts until the exit, so the collector need never walk over it.
        gc.disable()
        try:
            import_module("mfqlang.program")
        finally:
            gc.freeze()
            gc.enable()
    return mfqlang.load(file, search_path=include)


def parameters(
    program: Program, defines: Sequence[str], allows_sweep: bool = True
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fixed values, and the swept ones. With them all inputs are known, so the outputs are checked too."""
    from mfqlang.study.sweep import Written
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
        if re.fullmatch(r"\d{1,3}(,\d{3})+", text.strip()) and ",0" in text:
            hint = f"for one number, write `{text.strip().replace(',', '_')}`"
            click.echo(printable(f"mfqc: warning: `-D {define}` sweeps several values; {hint}"), err=True)
        if written.is_sweep and not allows_sweep:
            raise click.BadParameter(f"`{define}` is a sweep, and one value is needed here", param_hint="-D")
        (swept if written.is_sweep else fixed)[name] = written
    outputs.check_nothing_is_replaced(program, [*fixed.values(), *swept.values()])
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
        raise click.ClickException(f"can't write `{path}`: {problem.strerror}") from None


def write_results(results: Results, form: str | None, output: Path | None) -> None:
    from mfqlang.report.formats import as_text

    text = as_text(
        results.rows, results.incomplete, form or (output.suffix[1:].lower() if output else "table")
    )
    if output:
        write_file(output, text.encode())
    else:
        click.echo(text, nl=False)


def attempted(answer: Callable[[], Results]) -> tuple[Results | None, ModelError | KeyboardInterrupt | None]:
    """The results that there are, and what ended the run early."""
    from mfqlang.results import kept

    results: Results | None = None
    try:
        with showing_warnings():
            results = answer()
    except ModelError as problem:
        return problem.results, problem
    except KeyboardInterrupt as stop:
        return results or kept(stop), stop
    return results, None


def report(
    answer: Callable[[], Results],
    form: str | None,
    output: Path | None,
    draw: Callable[[Results], None] | None,
) -> None:
    """Writes what there is, even if some points of a sweep failed or the run was interrupted."""
    results, ending = attempted(answer)
    with signals.held():
        if results is not None and (results.rows or not ending):
            write_results(results, form, output)
            try:
                if draw:
                    draw(results)
            except click.UsageError:
                if not ending:  # otherwise the missing points may be the cause
                    raise
        if ending and results is not None:
            _say_what_is_kept(results, isinstance(ending, KeyboardInterrupt), output)
    if ending:
        raise ending


def _say_what_is_kept(results: Results, is_interrupted: bool, output: Path | None) -> None:
    where = f" to `{output}`" if output else ""
    if results.incomplete:
        fate = f"wrote them{where}" if results.rows else "wrote nothing"
        cause = "interrupted" if is_interrupted else "incomplete"
        click.echo(printable(f"mfqc: {cause}: finished {results.incomplete}, and {fate}"), err=True)
    elif is_interrupted:
        count, checked = len(results.rows), sum(row.simulated is not None for row in results.rows)
        text = f"mfqc: interrupted: wrote {count} of {count} values{where}, {checked} of them verified"
        click.echo(printable(text), err=True)


def write_trace(trace: Trace, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        from mfqlang.report.formats import trace_csv

        write_file(path, trace_csv(trace).encode())
    else:
        from mfqlang.report.figures import picture
        from mfqlang.report.plot import trace_figure

        write_file(path, picture(trace_figure(trace), path.suffix))
