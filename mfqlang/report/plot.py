"""Pictures of results and of sample paths."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from statistics import median
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfqlang.diagnostics import printable
from mfqlang.report.table import by_query
from mfqlang.rows import Incomplete, Row, label_text, point_text

if TYPE_CHECKING:
    from mfqlang.rows import Trace

_MOST_MARKERS = 25
_MOST_LEGEND_ENTRIES = 16
_PLAIN_COLORS = 10


def plain_text(text: str) -> str:
    """Without this, `$` would start mathematics, and a leading `_` would hide a legend's entry."""
    text = printable(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _is_geometric(values: Sequence[float]) -> bool:
    """Whether these values spread more evenly on a log scale."""
    return (
        len(values) > 2
        and min(values) > 0
        and max(values) >= 50 * min(values)
        and median(values) < max(values) / 5
    )


def _draw(axes: Axes, name: str, rows: Sequence[Row]) -> None:
    distinct = {variable: list(dict.fromkeys(row.at[variable] for row in rows)) for variable in rows[0].at}
    across = max(
        reversed(distinct),
        key=lambda variable: (isinstance(distinct[variable][0], float), len(distinct[variable])),
    )
    numbers = [value for value in distinct[across] if isinstance(value, float) and math.isfinite(value)]
    is_numeric = len(numbers) == len(distinct[across])
    curves: dict[str, list[Row]] = {}
    for row in rows:
        curves.setdefault(
            point_text({variable: value for variable, value in row.at.items() if variable != across}), []
        ).append(row)
    shown = [row.value for row in rows if math.isfinite(row.value) and abs(row.value) > (row.error or 0)]
    is_tail = len(shown) > 1 and min(shown) > 0 and max(shown) >= 100 * min(shown)
    for place, (label, own) in enumerate(curves.items()):
        own = sorted(own, key=lambda row: row.at[across]) if is_numeric else own
        x = np.array(
            [row.at[across] if is_numeric else plain_text(label_text(row.at[across])) for row in own]
        )
        error = np.array([row.error or 0.0 for row in own])
        y = np.array([row.value for row in own])
        y = np.where(np.isfinite(y) & ((y > error) | (not is_tail)), y, np.nan)
        color = f"C{place}" if len(curves) <= _PLAIN_COLORS else colormaps["viridis"](place / len(curves))
        axes.plot(
            x,
            y,
            color=color,
            marker="o" if len(own) <= _MOST_MARKERS else None,
            markersize=3.5,
            label=plain_text(label),
        )
        if error.any():
            axes.fill_between(x, y - error, y + error, color=color, alpha=0.2, linewidth=0)
    axes.set(xlabel=plain_text(across), ylabel=plain_text(name), yscale="log" if is_tail else "linear")
    if is_numeric and _is_geometric(numbers):
        axes.set_xscale("log")
    axes.grid(alpha=0.3)
    if 1 < len(curves) <= _MOST_LEGEND_ENTRIES:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(curves) > 4 else {}
        axes.legend(fontsize="small", frameon=False, **beside)  # type: ignore[call-overload]
    elif len(curves) > 1:
        axes.set_title(
            plain_text(f"from {next(iter(curves))} (dark) to {list(curves)[-1]} (light)"), fontsize="small"
        )


def results_figure(rows: Sequence[Row], incomplete: Incomplete | None = None) -> Figure:
    queries = {name: own for name, own in by_query(rows).items() if own[0].at}
    if not queries:
        raise ValueError("there is nothing to plot: give a query a `for`, or sweep a parameter")
    columns = min(len(queries), 2)
    lines = math.ceil(len(queries) / columns)
    figure = Figure(figsize=(7.2 if columns == 1 else 11, 3.8 * lines), layout="constrained")
    for place, (name, own) in enumerate(queries.items(), 1):
        _draw(figure.add_subplot(lines, columns, place), name, own)
    if incomplete:
        figure.suptitle(f"incomplete: {incomplete}", fontsize="medium")
    return figure


def _network_figure(trace: Trace) -> Figure:
    """A panel for each buffer, or for very many a band of shades."""
    names = [plain_text(name) for name in trace.buffers]
    if len(names) > _MOST_LEGEND_ENTRIES:
        figure = Figure(figsize=(9, 6), layout="constrained")
        axes, levels = figure.add_subplot(), np.array(list(trace.buffers.values()))
        shades = axes.pcolormesh(
            trace.time, np.arange(len(names) + 1) - 0.5, (levels[:, 1:] + levels[:, :-1]) / 2
        )
        ticks = range(0, len(names), 1 + len(names) // 25)
        axes.set_yticks(ticks, [names[tick] for tick in ticks])
        axes.set(xlabel="time", ylim=(len(names) - 0.5, -0.5))
        figure.colorbar(shades, label="level")
        return figure
    figure = Figure(figsize=(9, 1 + 1.3 * len(names)), layout="constrained")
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
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    axes = figure.add_subplot()
    layers = trace.colors or {"level": trace.level}
    colors = None if len(layers) <= _PLAIN_COLORS else colormaps["viridis"](np.linspace(0, 1, len(layers)))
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
    if 0 < len(trace.colors) <= _MOST_LEGEND_ENTRIES:
        axes.legend(
            title="color",
            fontsize="small",
            frameon=False,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            reverse=True,
        )
    return figure


def picture(figure: Figure, suffix: str) -> bytes:
    data = io.BytesIO()
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(data, format=suffix[1:].lower(), dpi=110)
    return data.getvalue()
