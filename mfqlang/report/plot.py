"""Pictures of results and of sample paths."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mfqlang.report.figures import MOST_LEGEND_ENTRIES, PLAIN_COLORS, ShownFigure, plain_text
from mfqlang.report.panel import draw_query
from mfqlang.report.table import by_query
from mfqlang.report.view import PlotError, View
from mfqlang.rows import Incomplete, Row

if TYPE_CHECKING:
    from mfqlang.rows import Trace


def results_figure(rows: Sequence[Row], incomplete: Incomplete | None, view: View) -> Figure:
    queries = {name: own for name, own in by_query(rows).items() if any(row.at for row in own)}
    if not queries:
        raise PlotError("there is nothing to plot: give a query a `for`, or sweep a parameter")
    view.check_axis(dict.fromkeys(name for row in rows for name in row.at))
    columns = min(len(queries), 2)
    lines = math.ceil(len(queries) / columns)
    figure = ShownFigure(figsize=(7.2 if columns == 1 else 11, 3.8 * lines), layout="constrained")
    for place, (name, own) in enumerate(queries.items(), 1):
        draw_query(figure.add_subplot(lines, columns, place), name, own, view)
    if incomplete:
        figure.suptitle(f"incomplete: {incomplete}", fontsize="medium")
    return figure


def _network_figure(trace: Trace) -> Figure:
    """A panel for each buffer, or for very many a band of shades."""
    names = [plain_text(name) for name in trace.buffers]
    if len(names) > MOST_LEGEND_ENTRIES:
        figure = ShownFigure(figsize=(9, 6), layout="constrained")
        axes, levels = figure.add_subplot(), np.array(list(trace.buffers.values()))
        shades = axes.pcolormesh(
            trace.time, np.arange(len(names) + 1) - 0.5, (levels[:, 1:] + levels[:, :-1]) / 2
        )
        ticks = range(0, len(names), 1 + len(names) // 25)
        axes.set_yticks(ticks, [names[tick] for tick in ticks])
        axes.set(xlabel="time", ylim=(len(names) - 0.5, -0.5))
        figure.colorbar(shades, label="level")
        return figure
    figure = ShownFigure(figsize=(9, 1 + 1.3 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axes, name, level in zip(panels, names, trace.buffers.values(), strict=True):
        axes.fill_between(trace.time, level, alpha=0.7, linewidth=0)
        axes.plot(trace.time, level, color="black", linewidth=0.7)
        axes.set(ylabel=f"{name}.level", ylim=(0, None))
        axes.margins(x=0)
    panels[-1].set_xlabel("time")
    return figure


def trace_figure(trace: Trace) -> Figure:
    if trace.buffers:
        return _network_figure(trace)
    figure = ShownFigure(figsize=(9, 3.5), layout="constrained")
    axes = figure.add_subplot()
    layers = trace.colors or {"level": trace.level}
    colors = None if len(layers) <= PLAIN_COLORS else colormaps["viridis"](np.linspace(0, 1, len(layers)))
    axes.stackplot(
        trace.time,
        *layers.values(),
        labels=[plain_text(name) for name in layers],
        colors=colors,
        alpha=0.7,
        linewidth=0,
    )
    axes.plot(trace.time, trace.level, color="black", linewidth=0.7)
    axes.set(xlabel="time", ylabel="level")
    axes.margins(x=0)
    if 0 < len(trace.colors) <= MOST_LEGEND_ENTRIES:
        axes.legend(
            title="color",
            fontsize="small",
            frameon=False,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            reverse=True,
        )
    return figure
