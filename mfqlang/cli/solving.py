"""`run`, `check` and `explain`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import click

import mfqlang
from mfqlang.cli import options


@click.command()
@click.argument("file", type=options.MODEL_FILE)
@options.define_option
@options.query_option
@options.include_option
@options.format_option
@options.output_option
@options.max_states_option
def run(
    file: str,
    defines: Sequence[str],
    queries: Sequence[str],
    include: Sequence[str],
    form: str | None,
    output: Path | None,
    max_states: int | None,
) -> None:
    """Answer a file's queries exactly."""
    with options.showing_warnings():
        program = mfqlang.load(file, search_path=include)
        params, names = options.parameters(program, defines), options.chosen_queries(program, queries)
        results = program.run(params, queries=names, max_states=max_states)
    if not program.query_names:
        click.echo(f"{file} has no queries; add one, such as `query backlog = mean(level)`", err=True)
    options.write_results(results, form, output)


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=options.MODEL_FILE)
@options.define_option
@options.include_option
@options.max_states_option
def check(
    files: Sequence[str], defines: Sequence[str], include: Sequence[str], max_states: int | None
) -> int:
    """Make every check that needs no solve."""
    status = 0
    for file in files:
        try:
            with options.showing_warnings():
                program = mfqlang.load(file, search_path=include)
                program.check(options.parameters(program, defines), max_states=max_states)
        except mfqlang.ModelError as problem:
            click.echo(str(problem), err=True)
            status = 1
    return status


@click.command()
@click.argument("file", type=options.MODEL_FILE)
@options.define_option
@options.query_option
@options.include_option
@options.max_states_option
def explain(
    file: str, defines: Sequence[str], queries: Sequence[str], include: Sequence[str], max_states: int | None
) -> None:
    """Show states, regimes, load and stability, and each query's method and cost."""
    from mfqlang.report.explanation import explanation_text

    with options.showing_warnings():
        program = mfqlang.load(file, search_path=include)
        params, names = options.parameters(program, defines), options.chosen_queries(program, queries)
        explanation = program.explain(params, queries=names, max_states=max_states)
    click.echo(explanation_text(explanation), nl=False)
