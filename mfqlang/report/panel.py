"""The plot of one query: a curve for each combination of the names that are not on the horizontal axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mfqlang.ir.scalars import Array
from mfqlang.report import scales
from mfqlang.report.figures import MOST_LEGEND_ENTRIES, PLAIN_COLORS, plain_text
from mfqlang.report.scales import Scale
from mfqlang.report.view import PlotError, View, Wish
from mfqlang.rows import Label, Row, label_text, point_text

_MOST_MARKERS, _MOST_TICKS, _TICK_LETTERS = 25, 12, 60
# The legend of very many curves names this many of them.
_SAMPLED_ENTRIES = 9
# If the curves are within the scale on less than this share of the horizontal axis, the rest of it is cut.
_MOSTLY_EMPTY = 0.5
# A curve that leaves the panel is drawn towards a point at most so many heights away.
_FARTHEST = 1e4


class _Curve(NamedTuple):
    label: str
    x: Array
    y: Array
    error: Array


def draw_query(axes: Axes, name: str, rows: Sequence[Row], view: View) -> None:
    across = _across(rows, view.x)
    rows = [row for row in rows if across in row.at]
    labels = list(dict.fromkeys(row.at[across] for row in rows))
    if all(isinstance(label, float) for label in labels):
        labels.sort()
    is_numeric = all(isinstance(label, float) and math.isfinite(label) for label in labels)
    if not is_numeric and view.across != Wish() and view.across != Wish("linear"):
        raise PlotError(
            f"the values of `{across}` are not all finite numbers, so its axis takes no scale or limits"
        )
    curves = _curves(rows, across, {label: label if is_numeric else n for n, label in enumerate(labels)})
    x, y, error = (np.concatenate([curve[column] for curve in curves]) for column in (1, 2, 3))

    wide = scales.horizontal(x, view.across) if is_numeric else Scale(False, -0.5, len(labels) - 0.5)
    is_seen = (wide.low <= x) & (x <= wide.high)
    tall = scales.vertical(y[is_seen], error[is_seen], view.up)
    is_above, is_below = _off_scale(y, error, tall)
    if is_numeric and view.across.low is None and view.across.high is None:
        wide = _cropped(wide, x[is_seen], (~is_above & ~is_below)[is_seen], view.across)
    axes.set(xscale=wide.name, yscale=tall.name, xlim=wide[1:], ylim=tall[1:])
    axes.set(xlabel=plain_text(across), ylabel=plain_text(name))
    axes.grid(alpha=0.3)
    if not np.isfinite(y).any():
        axes.set_yticks([])
    if not is_numeric:
        _name_ticks(axes, labels)
    elif not wide.is_log and (x == np.round(x)).all():
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))

    for place, curve in enumerate(curves):
        color = f"C{place}" if len(curves) <= PLAIN_COLORS else colormaps["viridis"](place / len(curves))
        _draw_curve(axes, curve, color, wide, tall)
    _add_legend(axes)
    notes = [
        _note("▲", "above", y[is_above & is_seen]),
        _note("▼", "below", y[is_below & is_seen]),
        f"{plain_text(across)} ≤ 0 is not shown" if wide.is_log and (x <= 0).any() else "",
    ]
    axes.set_title("    ".join(filter(None, notes)), fontsize="small", color="0.35", loc="right")


def _across(rows: Sequence[Row], wanted: str | None) -> str:
    """Unasked, it is the numeric name with the most values."""
    distinct: dict[str, set[Label]] = {}
    for row in rows:
        for name, label in row.at.items():
            distinct.setdefault(name, set()).add(label)
    if wanted in distinct:
        return str(wanted)

    def merit(name: str) -> tuple[bool, bool, int]:
        labels = distinct[name]
        return len(labels) > 1, all(isinstance(label, float) for label in labels), len(labels)

    return max(reversed(distinct), key=merit)


def _curves(rows: Sequence[Row], across: str, position: dict[Label, Any]) -> list[_Curve]:
    points: dict[str, list[tuple[float, float, float]]] = {}
    for row in rows:
        label = point_text({name: value for name, value in row.at.items() if name != across})
        points.setdefault(label, []).append((position[row.at[across]], row.value, row.error or 0.0))
    return [_Curve(label, *np.array(sorted(own), float).T) for label, own in points.items()]


def _off_scale(y: Array, error: Array, tall: Scale) -> tuple[Array, Array]:
    """Above and below. On a log scale, a value that can't be told from 0 counts as 0."""
    is_below = (y < tall.low) | (tall.is_log & np.isfinite(y) & (y <= error))
    return (y > tall.high) & ~is_below, is_below


def _cropped(wide: Scale, x: Array, is_shown: Array, wish: Wish) -> Scale:
    """A tail that soon leaves the scale would be squeezed against one side. One point past it is kept."""
    if not is_shown.any():
        return wide
    points = np.unique(x)
    first, last = np.searchsorted(points, [x[is_shown].min(), x[is_shown].max()])
    kept = points[max(first - 1, 0) : last + 2]
    if len(kept) >= _MOSTLY_EMPTY * len(points):
        return wide
    return scales.horizontal(kept, replace(wish, scale=wide.name))


def _draw_curve(axes: Axes, curve: _Curve, color: Any, wide: Scale, tall: Scale) -> None:
    label, x, y, error = curve
    is_seen = (wide.low <= x) & (x <= wide.high)
    is_above, is_below = _off_scale(y, error, tall)
    is_drawn = np.isfinite(y) & ((y > error) | (not tall.is_log)) & ((x > 0) | (not wide.is_log))
    y = np.where(is_drawn, y, np.nan)
    reach = _FARTHEST * (tall.high - tall.low)
    floor, ceiling = (0, math.inf) if tall.is_log else (tall.low - reach, tall.high + reach)
    # A point between two gaps has no line, so it needs a marker.
    beside = np.pad(is_drawn, 1)
    is_marked = is_drawn & ((is_seen.sum() <= _MOST_MARKERS) | ~(beside[:-2] | beside[2:]))
    marks: dict[str, Any] = {"marker": "o", "markevery": is_marked.tolist()} if is_marked.any() else {}
    axes.plot(x, np.clip(y, floor, ceiling), color=color, markersize=3.5, label=plain_text(label), **marks)
    if error.any():
        lower, upper = (np.clip(y + way * error, tall.low, tall.high) for way in (-1, 1))
        axes.fill_between(x, lower, upper, color=color, alpha=0.2, linewidth=0)
    for is_off, edge, marker in ((is_above, tall.high, "^"), (is_below, tall.low, "v")):
        if is_seen.sum() > _MOST_MARKERS:  # only the ends of each run
            beside = np.pad(is_off, 1, mode="edge")
            is_off = is_off & (~(beside[:-2] & beside[2:]) | (is_off.all() & (x == x[0])))
        if len(places := x[is_off & is_seen]):
            heights = np.full(len(places), edge)
            axes.scatter(places, heights, 22, color=color, marker=marker, clip_on=False, zorder=3)


def _note(marker: str, side: str, values: Array) -> str:
    """Says what the marks at an edge stand for."""
    if not len(values):
        return ""
    farthest = values.max() if side == "above" else values.min()
    count = "1 value" if len(values) == 1 else f"{len(values):,} values"
    if (values == farthest).all():
        return f"{marker} {count} of {farthest + 0.0:.3g}"
    return f"{marker} {count} {side}, to {farthest + 0.0:.3g}"


def _name_ticks(axes: Axes, labels: Sequence[Label]) -> None:
    ticks = range(len(labels) - 1, -1, -math.ceil(len(labels) / _MOST_TICKS))[::-1]
    texts = [plain_text(label_text(labels[tick])) for tick in ticks]
    is_crowded = len(texts) * max(map(len, texts)) > _TICK_LETTERS
    slant: dict[str, Any] = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(ticks, texts, **slant)


def _add_legend(axes: Axes) -> None:
    lines, title = list(axes.lines), None
    if len(lines) > MOST_LEGEND_ENTRIES:
        title = f"{_SAMPLED_ENTRIES} of {len(lines):,} curves"
        lines = [lines[round(place)] for place in np.linspace(0, len(lines) - 1, _SAMPLED_ENTRIES)]
    if len(lines) > 1:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(lines) > 4 else {}
        axes.legend(
            handles=lines, title=title, fontsize="small", title_fontsize="small", frameon=False, **beside
        )
