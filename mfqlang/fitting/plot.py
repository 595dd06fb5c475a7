"""The picture of a fit: a panel for each measure of the trials, and one for the autocorrelation."""

from __future__ import annotations

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mfqlang.fitting import verdict
from mfqlang.fitting.findings import Findings, Statistic, Trial
from mfqlang.report.figures import ShownFigure, plain_text

# The axis ends this far below the lowest floor, since the model's tail may fall by hundreds of decades.
_DEPTH = 30.0


def _draw_trials(axes: Axes, measure: str, loads: dict[float, list[Trial]]) -> None:
    every = [trial for trials in loads.values() for trial in trials]
    for place, (load, trials) in enumerate(loads.items()):
        buffers, color = [trial.buffer for trial in trials], f"C{place}"
        axes.plot(
            buffers,
            [trial.model or math.nan for trial in trials],
            "_-",
            color=color,
            label=verdict.figure_text(load),
        )
        for trial in trials:
            face = color if trial.data > trial.floor else "white"
            axes.plot(
                trial.buffer, trial.data or math.nan, "o", color=color, markerfacecolor=face, markersize=5
            )
            if verdict.is_miss(trial):
                axes.plot([trial.buffer] * 2, [trial.data, trial.model], ":", color=color)
    floor = min((trial.floor for trial in every if trial.floor > 0), default=1e-6)
    top = max(floor, *(max(trial.data, trial.model) for trial in every))
    lowest = min(share for trial in every for share in (trial.data, trial.model, top) if share > 0)
    bottom = max(floor / _DEPTH, lowest / 2)
    axes.set(xlabel="buffer", ylabel=plain_text(measure), ylim=(bottom, 2 * top), yscale="log")
    if floor > bottom:
        axes.axhspan(bottom, floor, color="0.9", zorder=0)
    sizes = [trial.buffer for trial in every]
    if min(sizes) > 0:
        axes.set_xscale("log")
    elif max(sizes) > 0:
        axes.set_xscale("symlog", linthresh=min(size for size in sizes if size > 0))
    axes.legend(
        title="load", fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1), reverse=True
    )


def _draw_lags(axes: Axes, statistics: Sequence[Statistic]) -> None:
    lags = [statistic.lag or 0.0 for statistic in statistics]
    axes.plot(lags, [statistic.model for statistic in statistics], "_-", color="black", linewidth=1)
    axes.plot(lags, [statistic.data for statistic in statistics], "o", color="black", markersize=5)
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.set(xlabel="lag", ylabel=plain_text(statistics[0].name), xscale="log" if min(lags) > 0 else "linear")


def fit_figure(title: str, findings: Findings) -> Figure:
    grids = verdict.by_measure(findings.trials)
    curves: dict[str, list[Statistic]] = {}
    for statistic in findings.statistics:
        if statistic.lag is not None:
            curves.setdefault(statistic.name, []).append(statistic)
    count = max(1, len(grids) + len(curves))
    columns = count if count <= 3 else 2
    lines = math.ceil(count / columns)
    figure = ShownFigure(figsize=(max(7.2, 4.8 * columns), 0.6 + 3.8 * lines), layout="constrained")
    panels = (figure.add_subplot(lines, columns, place + 1) for place in range(count))
    for measure, loads in grids.items():
        _draw_trials(next(panels), measure, loads)
    for statistics in curves.values():
        _draw_lags(next(panels), statistics)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    keys = [
        Line2D([], [], color="black", label="model"),
        Line2D([], [], color="black", marker="o", linestyle="", label="data"),
        Line2D(
            [],
            [],
            color="black",
            marker="o",
            markerfacecolor="white",
            linestyle="",
            label="data, from too few episodes",
        ),
        Line2D(
            [], [], color="black", linestyle=":", label=f"over a factor of {verdict.WARNING_FACTOR:g} apart"
        ),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), fontsize="small", frameon=False)
    figure.suptitle(plain_text(title), fontsize="medium")
    return figure
