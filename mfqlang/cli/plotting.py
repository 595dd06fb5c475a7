"""`--plot`, and the options that choose its axis, scales and limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfqlang.cli import options
from mfqlang.progress import showing_progress
from mfqlang.report.view import SCALES, Limits, PlotError, View, view_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mfqlang.program import Program
    from mfqlang.results import Results
    from mfqlang.study.runner import Job

_NOTHING_TO_PLOT = "there is nothing to plot: give a query a `for`, or sweep a param with -D"
_CHOICES = ("x", "xscale", "yscale", "xlim", "ylim")


@dataclass(frozen=True)
class Plot:
    """A picture that was asked for. In a notebook it has no `path`."""

    path: Path | None
    view: View

    def check(self, program: Program, job: Job) -> None:
        """Finds what faults it can before the solve."""
        from mfqlang.study.simulation import has_only_single_values

        with showing_progress(), program._guarded():
            if has_only_single_values(job):
                raise click.UsageError(_NOTHING_TO_PLOT)
        names = [*job.sweep, *(loop.name.id for query in job.queries for loop in query.loops)]
        try:
            if self.view.x not in ("item", "list item"):  # only the values tell whether there is a list
                self.view.check_axis(dict.fromkeys(names))
        except PlotError as problem:
            raise click.BadParameter(str(problem), param_hint="-x") from None

    def figure(self, results: Results) -> Figure:
        from mfqlang.report.plot import results_figure

        if not any(row.at for row in results.rows):
            raise click.UsageError(_NOTHING_TO_PLOT)
        try:
            return results_figure(results.rows, results.incomplete, self.view)
        except PlotError as problem:
            raise click.UsageError(str(problem)) from None

    def write(self, results: Results) -> None:
        assert self.path
        with showing_progress():
            from mfqlang.report.figures import picture

            data = picture(self.figure(results), self.path.suffix)
        options.write_file(self.path, data)


def _limits(context: click.Context, option: click.Parameter, text: str | None) -> Limits | None:
    if text is None:
        return None
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(".."))
    except ValueError:
        raise click.BadParameter(
            f"write LOW..HIGH, such as 1e-9..1, or leave one end out; not {text!r}"
        ) from None
    return low, high


def with_view(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the choices to a command that has `--plot`, which then gets them all as one `plot`."""

    @wraps(command)
    def gathered(plot: Path | bool | None, **others: Any) -> Any:
        choices = {name: others.pop(name) for name in _CHOICES}
        if not plot and (given := [name for name, value in choices.items() if value is not None]):
            raise click.UsageError(f"{'-x' if given[0] == 'x' else '--' + given[0]} needs --plot")
        try:
            view = view_of(**choices)
        except PlotError as problem:
            raise click.UsageError(str(problem)) from None
        return command(plot=Plot(plot if isinstance(plot, Path) else None, view) if plot else None, **others)

    scale, ends = click.Choice(SCALES), "LOW..HIGH"
    for option in (
        click.option("--ylim", metavar=ends, callback=_limits, help="The vertical limits, such as 1e-9..1."),
        click.option(
            "--xlim", metavar=ends, callback=_limits, help="The horizontal limits; an end may be left out."
        ),
        click.option("--yscale", type=scale, help="The vertical scale. Default: by the values."),
        click.option("--xscale", type=scale, help="The horizontal scale. Default: by the values."),
        click.option(
            "-x", "--x", "x", metavar="NAME", help="Put this for or swept name on the horizontal axis."
        ),
    ):
        option(gathered)
    return gathered
