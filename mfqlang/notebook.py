"""`%%mfq`, which runs a notebook's cell as a model. Its options are those of `mfqc`, and a few of its own."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from IPython.core.error import UsageError
from IPython.core.magic import no_var_expand
from IPython.display import display

from mfqlang.cli import options, plotting, solving
from mfqlang.diagnostics import ModelError, did_you_mean
from mfqlang.program import Program
from mfqlang.report.explanation import ExplanationText
from mfqlang.results import Results
from mfqlang.syntax import source_from_text

Variables = dict[str, Any]
# These options of `mfqc run` are about a terminal's output, or about files that a cell does without.
_NOT_FOR_CELLS = ("file", "form", "output", "plot")


class CellError(ModelError):
    """It stops the notebook as any exception does, and IPython shows the diagnostic in place of a traceback."""

    def _render_traceback_(self) -> list[str]:
        return str(self).split("\n")


def _variable_name(context: click.Context, option: click.Parameter, name: str | None) -> str | None:
    if name is not None and not name.isidentifier():
        raise click.BadParameter(f"`{name}` can't be the name of a variable")
    return name


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--set", "sets", metavar="NAME[=VARIABLE]", multiple=True, help="Replace a param by a variable."
)
@click.option(
    "--sweep", "sweeps", metavar="NAME[=VARIABLE]", multiple=True, help="Sweep it over a variable's items."
)
@click.option(
    "--into", metavar="VARIABLE", callback=_variable_name, help="Keep the results in this variable."
)
@click.option("--simulate", is_flag=True, help="Estimate the queries by simulation.")
@click.option("--explain", is_flag=True, help="Describe the model and the methods, and solve nothing.")
@click.option("--plot", is_flag=True, help="Draw each query that has a for or a sweep.")
@plotting.with_view
@click.pass_obj
def _cell(
    given: tuple[str, Variables],
    /,
    sets: Sequence[str],
    sweeps: Sequence[str],
    into: str | None,
    simulate: bool,
    explain: bool,
    plot: plotting.Plot | None,
    defines: Sequence[str],
    queries: Sequence[str],
    include: Sequence[str],
    **steering: Any,
) -> Results | ExplanationText | None:
    """Answer the queries of the model in this cell."""
    text, variables = given
    _refuse_clashes(simulate, explain, plot, steering)
    # The line of `%%mfq` is the cell's first.
    program = Program(source_from_text("\n" + text, "<cell>"), [Path(folder) for folder in include])
    params, sweep = options.parameters(program, defines)
    for option, wanted, chosen in (("--set", sets, params), ("--sweep", sweeps, sweep)):
        for pair in wanted:
            name, value = _from_variable(program, pair, variables, option)
            if name in params | sweep:
                raise click.BadParameter(f"`{name}` is given twice", param_hint=option)
            chosen[name] = value
    names = options.chosen_queries(program, queries)
    if explain:
        with options.showing_warnings():
            found = program.explain(params, sweep=sweep, queries=names, max_states=steering["max_states"])
        variables.update({into: found} if into else {})
        return found
    if plot:
        plot.check(program, program._job(params, sweep, names))
    if simulate:
        steering = {name: steering[name] for name in ("seed", "seconds", "events", "precision", "jobs")}
    answer = program.simulate if simulate else program.run
    results, ending = options.attempted(lambda: answer(params, sweep=sweep, queries=names, **steering))
    if results is not None and (results.rows or not ending):
        variables.update({into: results} if into else {})
        if plot and (not ending or any(row.at for row in results.rows)):
            _show(plot.figure(results))
        if ending:
            _show(results)
    if ending:
        raise ending
    if not program.query_names:
        click.echo("this cell has no queries; add one, such as `query backlog = mean(level)`", err=True)
    return results


_cell.params += [
    option
    for option in solving.run.params
    if option.name not in (*_NOT_FOR_CELLS, *(p.name for p in _cell.params))
]


def _show(thing: object) -> None:
    display(thing)  # type: ignore[no-untyped-call]


def _refuse_clashes(simulate: bool, explain: bool, plot: object, steering: dict[str, Any]) -> None:
    modes = {"--simulate": simulate, "--explain": explain, "--verify": steering["verify"]}
    for group in (
        modes,
        {"--explain": explain, "--plot": plot},
        {"--simulate": simulate, "--cluster": steering["cluster"]},
    ):
        if len(chosen := [option for option, is_given in group.items() if is_given]) > 1:
            raise click.UsageError(f"{chosen[0]} can't be used with {chosen[1]}")


def _from_variable(program: Program, pair: str, variables: Variables, option: str) -> tuple[str, Any]:
    """The variable is only looked up, so no text of the line is run as Python."""
    name, _, variable = pair.partition("=")
    variable = (variable or name).strip()
    name = options.known_name(name, program.parameters, "param", option)
    if variable not in variables:
        hint = did_you_mean(variable, variables) or "for a value that is written out, use -D"
        raise click.BadParameter(f"the notebook has no variable `{variable}`; {hint}", param_hint=option)
    return name, variables[variable]


def _run_cell(line: str, text: str, variables: Variables) -> Any:
    try:
        words = shlex.split(line, comments=True)
    except ValueError as problem:
        raise UsageError(f"can't read the options: {str(problem).lower()}") from None
    try:
        with _cell.make_context("%%mfq", words, obj=(text, variables)) as context:
            return _cell.invoke(context)
    except click.exceptions.Exit:  # after --help
        return None
    except click.ClickException as problem:
        raise UsageError(problem.format_message()) from None
    except ModelError as problem:
        raise CellError(problem.diagnostic, problem.others, problem.results) from None


def load_ipython_extension(shell: Any) -> None:
    """`%load_ext mfqlang` calls this."""

    def mfq(line: str, cell: str) -> Any:
        return _run_cell(line, cell, shell.user_ns)

    mfq.__doc__ = _cell.get_help(click.Context(_cell, info_name="%%mfq"))
    # IPython would paste `$name` into the line as text, which rounds an array and cuts a long one short.
    shell.register_magic_function(no_var_expand(mfq), "cell")
