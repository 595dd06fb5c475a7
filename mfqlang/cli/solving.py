"""`run`, `check`, `explain` and `simulate`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import click

import mfqlang
from mfqlang.cli import options, plotting
from mfqlang.progress import showing_progress

_TRACE_STEPS = 300


@click.command()
@click.argument("file", type=options.MODEL_FILE)
@options.define_option
@options.query_option
@options.include_option
@options.format_option
@options.output_option
@options.plot_option
@plotting.with_view
@click.option(
    "--jobs",
    type=click.IntRange(1, 1024),
    default=1,
    metavar="N",
    help="Run a sweep's points in N processes.",
)
@click.option("--cluster", metavar="ADDRESS", help="Run them on the Dask scheduler at this address.")
@click.option("--verify", is_flag=True, help="Show a simulation beside each value.")
@options.seed_option
@options.seconds_option
@options.events_option
@options.max_states_option
@options.precision_option
def run(
    file: str,
    defines: Sequence[str],
    queries: Sequence[str],
    include: Sequence[str],
    form: str | None,
    output: Path | None,
    plot: plotting.Plot | None,
    jobs: int,
    cluster: str | None,
    verify: bool,
    seed: int | None,
    seconds: float | None,
    events: int | None,
    max_states: int | None,
    precision: float | None,
) -> None:
    """Answer a file's queries exactly."""
    with showing_progress():
        program = options.load(file, include)
    (params, sweep), names = options.parameters(program, defines), options.chosen_queries(program, queries)
    if plot:
        plot.check(program, program._job(params, sweep, names))

    if cluster and not os.environ.get("MFQC_DEBUG"):
        import logging

        logging.disable()  # Dask logs tracebacks for faults that are reported here in words

    options.report(
        lambda: program.run(
            params,
            sweep=sweep,
            queries=names,
            jobs=jobs,
            cluster=cluster,
            max_states=max_states,
            precision=precision,
            verify=verify,
            seed=seed,
            seconds=seconds,
            events=events,
        ),
        form,
        output,
        plot.write if plot else None,
    )
    if not program.query_names:
        click.echo(f"{file} has no queries; add one, such as `query backlog = mean(level)`", err=True)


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
                program = options.load(file, include)
                params, sweep = options.parameters(program, defines)
                program.check(params, sweep=sweep, max_states=max_states)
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
@options.file_option(
    "--plot", help="Draw the sources, buffers and flows (.png, .svg, .pdf).", suffixes=options.PICTURES
)
def explain(
    file: str,
    defines: Sequence[str],
    queries: Sequence[str],
    include: Sequence[str],
    max_states: int | None,
    plot: Path | None,
) -> None:
    """Show states, regimes, load and stability, and each query's method and cost."""
    from mfqlang.report.explanation import explanation_text

    with options.showing_warnings():
        program = options.load(file, include)
        job = program._job(
            *options.parameters(program, defines), options.chosen_queries(program, queries), max_states
        )
        if plot:
            from mfqlang.report.diagram import diagram
            from mfqlang.report.figures import picture

            with program._guarded() as found:
                figure = diagram(program._models(job, found))
            options.write_file(plot, picture(figure, plot.suffix))
        explanation = program._explain(job)
    click.echo(explanation_text(explanation), nl=False)


@click.command()
@click.argument("file", type=options.MODEL_FILE)
@options.define_option
@options.query_option
@options.include_option
@options.format_option
@options.output_option
@options.plot_option
@plotting.with_view
@options.seed_option
@options.seconds_option
@options.events_option
@options.precision_option
@click.option(
    "--jobs", type=click.IntRange(1, 1024), default=1, metavar="N", help="Spread the paths over N cores."
)
@options.file_option(
    "--trace", help="Write (.csv) or draw one sample path instead.", suffixes=(".csv", *options.PICTURES)
)
@options.queue_option
def simulate(
    file: str,
    defines: Sequence[str],
    queries: Sequence[str],
    include: Sequence[str],
    form: str | None,
    output: Path | None,
    plot: plotting.Plot | None,
    seed: int | None,
    seconds: float | None,
    events: int | None,
    precision: float | None,
    jobs: int,
    trace: Path | None,
    queue: str | None,
) -> None:
    """Estimate a file's queries by simulation, with 95% intervals."""
    with showing_progress():
        program = options.load(file, include)
    params, sweep = options.parameters(program, defines, allows_sweep=trace is None)
    names = options.chosen_queries(program, queries)
    if plot:
        plot.check(program, program._job(params, sweep, names))
    if trace:
        from mfqlang.simulate.trace import sample_path

        with options.showing_warnings(), program._guarded() as found:
            model = program._model(program._job(params), queue, found)
            path = sample_path(model, events or _TRACE_STEPS, seed, found.setdefault)
        options.write_trace(path, trace)
        if not (form or output or plot or queries):
            return
    options.report(
        lambda: program.simulate(
            params,
            sweep=sweep,
            queries=names,
            seed=seed,
            seconds=seconds,
            events=events,
            precision=precision,
            jobs=jobs,
        ),
        form,
        output,
        plot.write if plot else None,
    )
