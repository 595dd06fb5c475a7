"""`fit`."""

from __future__ import annotations

from pathlib import Path

import click

from mfqlang.cli import options, outputs, signals
from mfqlang.progress import showing_progress


@click.command()
@click.argument("data", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@options.file_option(
    "-o", "output", help="Write the library to this .mfq file, and not to the screen.", suffixes=(".mfq",)
)
@click.option("--name", default="Fitted", metavar="NAME", help="What the library defines (default: Fitted).")
@click.option("--column", metavar="COLUMN", help="The column's header, or its number from 1.")
@click.option("--step", type=float, metavar="H", help="The data are rates, and each holds for this long.")
@click.option(
    "--period", type=float, metavar="P", help="The rates have a cycle of this length, such as a day."
)
@click.option("--arrivals", is_flag=True, help="The data are the times of events.")
@click.option("--law", is_flag=True, help="The data are sizes or durations.")
@click.option("--states", type=click.IntRange(min=1), metavar="N", help="Use at most this many states.")
@options.file_option(
    "--plot", help="Draw the data beside the model (.png, .svg, .pdf).", suffixes=options.PICTURES
)
def fit(
    data: Path,
    output: Path | None,
    name: str,
    column: str | None,
    step: float | None,
    period: float | None,
    arrivals: bool,
    law: bool,
    states: int | None,
    plot: Path | None,
) -> None:
    """Fit a source or a law to measured data, and report how well it fits.

    Say what the data are with one of --step, --arrivals and --law.
    """
    from mfqlang.fitting.columns import samples_in
    from mfqlang.fitting.fitted import fit_samples
    from mfqlang.fitting.request import BadRequest, Request

    request = Request(step, period, arrivals, law, states, name, is_command=True)
    try:
        request.check()
    except BadRequest as problem:
        raise click.UsageError(str(problem)) from None
    outputs.check_data_is_kept(data)
    with options.showing_warnings():
        fitted = fit_samples(samples_in(data, column), request)
    with signals.held():
        if output:
            options.write_file(output, fitted.text.encode())
        else:
            click.echo(fitted.text, nl=False)
        click.echo(str(fitted), err=not output)
        for found in fitted.warnings:
            click.echo(str(found), err=True)
    if plot:
        with showing_progress():
            from mfqlang.report.figures import picture

            drawn = picture(fitted.plot(), plot.suffix)
        options.write_file(plot, drawn)
