"""The picture of `mfqc explain --plot`: fluid runs from left to right, and sources stand above what they drive.

All lengths are in inches, and y grows downward.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from textwrap import shorten
from typing import Literal

import networkx
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch, FancyBboxPatch, Patch, Rectangle

from mfqlang.ir.model import Model
from mfqlang.ir.scalars import show
from mfqlang.report.figures import plain_text
from mfqlang.report.outline import Outline, Tank, outline

Point = tuple[float, float]
# A longer route goes on in a new band below.
_COLUMNS = 4
_CELL, _MARGIN, _LINE = 3.9, 0.3, 0.16
_TANK, _DRIVER, _VALVE = (1.3, 0.62), (1.45, 0.4), 0.14
# How far the middle of a tank, and the middles of the sources on its two sides, are from the left of its cell.
_TANK_AT, _FEEDERS_AT, _CONTROLLERS_AT = 2.0, 0.75, 2.95
_STACKED = 0.52
_MOST_NOTES, _NOTE_LETTERS, _NAME_LETTERS = 5, 50, 24
_FLUID, _CONTROL, _WATER, _SOURCE = "#1f6fb2", "#b2611f", "#d6e8f7", "#f4f1e8"
# A taller picture is more than a PNG file can hold.
_MOST_INCHES = 500


def diagram(models: Sequence[Model]) -> Figure:
    canvas, top = _Canvas(), _MARGIN
    for model in models:
        top = _Drawing(canvas, outline(model)).draw(top)
    for left, is_fluid, meaning in ((_MARGIN, True, "fluid"), (_MARGIN + 1.3, False, "controls")):
        canvas.arrow((left, top), (left + 0.5, top), is_fluid)
        canvas.text((left + 0.58, top), meaning, align="left")
    return canvas.finished(top + _MARGIN)


class _Canvas:
    def __init__(self) -> None:
        self._figure = Figure()
        self._axes = self._figure.add_axes((0, 0, 1, 1))
        self.width = _CELL

    def finished(self, height: float) -> Figure:
        width, scale = self.width + 2 * _MARGIN, min(1, _MOST_INCHES / height)
        self._figure.set_size_inches(width * scale, height * scale)
        self._axes.set(xlim=(0, width), ylim=(height, 0))
        self._axes.set_axis_off()
        return self._figure

    def add(self, patch: Patch) -> None:
        self._axes.add_artist(patch)

    def text(
        self,
        at: Point,
        text: str,
        size: float = 8,
        is_bold: bool = False,
        align: Literal["left", "center"] = "center",
    ) -> None:
        weight = "bold" if is_bold else "normal"
        self._axes.text(*at, plain_text(text), size=size, weight=weight, ha=align, va="center", zorder=4)

    def arrow(self, start: Point, end: Point, is_fluid: bool, bend: float = 0.0) -> None:
        arrow = FancyArrowPatch(
            start, end, arrowstyle="-|>", connectionstyle=f"arc3,rad={bend}", shrinkA=0, shrinkB=1
        )
        arrow.set(mutation_scale=11, zorder=1, color=_FLUID if is_fluid else _CONTROL)
        arrow.set(linewidth=1.6 if is_fluid else 0.9, linestyle="-" if is_fluid else "--")
        self.add(arrow)


def _cut(text: str, letters: int) -> str:
    words = shorten(text, letters, placeholder=" …")
    return words if len(words) > letters // 2 or len(text) <= letters else text[: letters - 1] + "…"


def _cells(tanks: Sequence[Tank]) -> dict[str, tuple[int, int, int]]:
    """Each tank's band, lane and column. It stands to the right of those that feed it, except around a loop."""
    graph: networkx.DiGraph[str] = networkx.DiGraph()
    graph.add_nodes_from(tank.name for tank in tanks)
    for tank in tanks:
        for feeder in tank.feeders:
            if feeder in graph and not networkx.has_path(graph, tank.name, feeder):
                graph.add_edge(feeder, tank.name)
    depths = {
        name: depth for depth, names in enumerate(networkx.topological_generations(graph)) for name in names
    }
    cells, lanes = {}, Counter[int]()
    for tank in tanks:
        depth = depths[tank.name]
        cells[tank.name] = depth // _COLUMNS, lanes[depth], depth % _COLUMNS
        lanes[depth] += 1
    return cells


class _Drawing:
    """One model. A source is drawn once, above the first tank that reads it."""

    def __init__(self, canvas: _Canvas, model: Outline) -> None:
        self._canvas, self._model = canvas, model
        self._cells = _cells(model.tanks)
        self._centres: dict[str, Point] = {}
        self._above: dict[str, tuple[list[str], list[str]]] = {tank.name: ([], []) for tank in model.tanks}
        unplaced = dict.fromkeys(model.drivers)
        for side in (0, 1):
            for tank in model.tanks:
                for name in (tank.feeders, tank.controllers)[side]:
                    if name in unplaced:
                        del unplaced[name]
                        self._above[tank.name][side].append(name)
        self._unread = list(unplaced)

    def draw(self, top: float) -> float:
        """Gives the height at which the next model can start."""
        canvas, tanks = self._canvas, self._model.tanks
        canvas.text((_MARGIN, top), self._model.title, 11, is_bold=True, align="left")
        top += _MARGIN
        for row in sorted({cell[:2] for cell in self._cells.values()}):
            top = self._row([tank for tank in tanks if self._cells[tank.name][:2] == row], top)
        if self._unread:
            text = f"acting only through other sources and variables: {', '.join(self._unread)}"
            canvas.text((_MARGIN, top), _cut(text, 2 * _NOTE_LETTERS), align="left")
            canvas.width, top = max(canvas.width, 1.5 * _CELL), top + _MARGIN
        for tank in tanks:
            self._arrows(tank)
        return top + _LINE

    def _row(self, tanks: Sequence[Tank], top: float) -> float:
        stacked = max(len(side) for tank in tanks for side in self._above[tank.name])
        y = top + stacked * _STACKED + _TANK[1] / 2 + _LINE
        lines = 0
        for tank in tanks:
            left = _MARGIN + self._cells[tank.name][2] * _CELL
            self._canvas.width = max(self._canvas.width, left + _CELL)
            self._tank(tank, (left + _TANK_AT, y))
            for names, x in zip(self._above[tank.name], (_FEEDERS_AT, _CONTROLLERS_AT), strict=True):
                for place, name in enumerate(names):
                    self._driver(
                        name, (left + x, top + (stacked - len(names) + place) * _STACKED + _DRIVER[1] / 2)
                    )
            notes = self._notes(tank)
            for line, note in enumerate(notes, 1):
                self._canvas.text(
                    (left + _TANK_AT, y + _TANK[1] / 2 + line * _LINE), _cut(note, _NOTE_LETTERS)
                )
            lines = max(lines, len(notes))
        return y + _TANK[1] / 2 + lines * _LINE + _MARGIN

    def _is_far(self, name: str, tank: Tank) -> bool:
        """An arrow between two bands would cross all that lies between, so a note stands for it."""
        home = next((other for other, sides in self._above.items() if name in sides[0] + sides[1]), name)
        return self._cells[home][0] != self._cells[tank.name][0]

    def _notes(self, tank: Tank) -> list[str]:
        notes = tank.notes if len(tank.notes) <= _MOST_NOTES else [*tank.notes[: _MOST_NOTES - 1], "…"]
        for words, names in (("fed by", tank.feeders), ("controlled by", tank.controllers)):
            if far := [name for name in names if self._is_far(name, tank)]:
                notes = [*notes, f"({words} {', '.join(far)})"]
        return notes

    def _tank(self, tank: Tank, centre: Point) -> None:
        canvas, (x, y), (width, height) = self._canvas, centre, _TANK
        self._centres[tank.name] = centre
        canvas.add(
            Rectangle((x - width / 2, y - height / 2), width, height, fc=_WATER, ec=_FLUID, lw=1.4, zorder=2)
        )
        canvas.add(Circle((x + width / 2 + _VALVE, y), _VALVE, fc="white", ec=_FLUID, lw=1.4, zorder=2))
        canvas.text((x, y - 0.11), _cut(tank.name, _NAME_LETTERS // 2 + 2), 10, is_bold=True)
        canvas.text(
            (x, y + 0.13), f"capacity {show(tank.capacity)}" if tank.capacity < math.inf else "infinite"
        )

    def _driver(self, name: str, centre: Point) -> None:
        canvas, (x, y), (width, height) = self._canvas, centre, _DRIVER
        self._centres[name] = centre
        corner, style = (x - width / 2, y - height / 2), "round,pad=0,rounding_size=0.12"
        canvas.add(FancyBboxPatch(corner, width, height, boxstyle=style, fc=_SOURCE, ec="0.4", zorder=3))
        canvas.text((x, y - 0.08), _cut(name, _NAME_LETTERS - 4), is_bold=True)
        canvas.text((x, y + 0.09), _cut(self._model.drivers[name], _NAME_LETTERS), 7.5)

    def _arrows(self, tank: Tank) -> None:
        canvas, (x, y) = self._canvas, self._centres[tank.name]
        inlet, valve = (x - _TANK[0] / 2, y), x + _TANK[0] / 2 + _VALVE
        near = [name for name in tank.feeders if not self._is_far(name, tank)]
        for name in near:
            from_x, from_y = self._centres[name]
            if name in self._cells:
                is_next = self._cells[tank.name][2] - self._cells[name][2] == 1
                canvas.arrow((from_x + _TANK[0] / 2 + 2 * _VALVE, from_y), inlet, True, 0 if is_next else 0.3)
            else:
                canvas.arrow((from_x, from_y + _DRIVER[1] / 2), inlet, True, 0.3 if from_x < x else -0.1)
        if len(near) < len(tank.feeders) or not near:
            canvas.arrow((inlet[0] - 0.6, y), inlet, True)
        if not any(
            tank.name in other.feeders and not self._is_far(tank.name, other) for other in self._model.tanks
        ):
            canvas.arrow((valve + _VALVE, y), (valve + 0.7, y), True)
        for name in (name for name in tank.controllers if not self._is_far(name, tank)):
            from_x, from_y = self._centres[name]
            if name not in self._cells:
                canvas.arrow((from_x, from_y + _DRIVER[1] / 2), (valve, y - _VALVE), False)
            elif from_y == y:
                start = from_x - math.copysign(_TANK[0] / 2, from_x - x), y + _TANK[1] / 3
                canvas.arrow(start, (valve + _VALVE / 2, y + _VALVE), False, -0.15 if from_x > x else 0.3)
            else:
                down = math.copysign(1, y - from_y)
                start = from_x + _TANK[0] / 2, from_y + down * _TANK[1] / 3
                canvas.arrow(start, (valve + _VALVE / 2, y - down * _VALVE), False, -0.45 * down)
