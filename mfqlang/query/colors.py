"""The state of a colored queue: `top`, with the level or with one color's amount."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mfqlang.compile.colored import compile_colored
from mfqlang.compile.environment import Environment
from mfqlang.compile.long_run import Load, frozen_level, several_classes, unstable
from mfqlang.elaborate.measures import Measure
from mfqlang.elaborate.pieces import breakpoints
from mfqlang.elaborate.scalars import Array
from mfqlang.elaborate.terms import LEVEL, Term, walk
from mfqlang.query.analysis import Analysis, Warn
from mfqlang.query.layout import Layout, Measured
from mfqlang.query.state import StateWeights, state_grid
from mfqlang.query.transforms import Solves
from mfqlang.solve.blocks import accumulate
from mfqlang.solve.colored import ColoredLaw, from_the_top
from mfqlang.solve.folding import Shape, UnstableColor, build_shapes, fold_colors
from mfqlang.solve.threads import numerics


def amount_color(variable: str) -> int:
    """The color whose amount a variable is; 0 for the level."""
    return 0 if variable == LEVEL else int(float(variable.split()[-1]))


class ColorAnalysis(Analysis):
    """With the level, zone c is the color c on top. With an amount, zones C + 1 on repeat those where it is 0."""

    def __init__(self, environment: Environment, warn: Warn) -> None:
        super().__init__(warn)
        self.compiled = compile_colored(environment, warn)
        self.table, self.flows, self.occupied = (
            self.compiled.table,
            self.compiled.flows,
            self.compiled.occupied,
        )
        self._layouts: dict[str, Layout] = {}
        self._weights: dict[str, ColorWeights] = {}

    def layout(self, measure: Measure, weight: Array | None = None) -> Layout:
        names = [quantity.key for quantity in measure.quantities]
        if names and not self._asks_only_if_empty(
            [term for term in (measure.subject, measure.given) if term]
        ):
            names.append(LEVEL)
        if len(names) > 1:
            raise measure.site.error(
                "one measure can use only one of `level` and the `amount`s",
                "add up the means of each, or run `mfqc simulate`",
            )
        variable = names[0] if names else LEVEL
        if weight is None and variable in self._layouts:
            return self._layouts[variable]
        count, color = self.table.row_count, amount_color(variable)
        rows = np.concatenate([np.arange(count), np.arange(color + 1 if color else count, count)])
        high = np.where((np.arange(len(rows)) < count) & (rows >= max(color, 1)), np.inf, 0.0)
        grid = state_grid(self.table, self.flows).rows(rows)
        by_zone = weight if weight is None or len(weight) == 1 else weight[rows]
        layout = Layout(variable, np.zeros(len(rows)), high, grid, weight=by_zone)
        if weight is None:
            self._layouts = {variable: layout}
        return layout

    def _asks_only_if_empty(self, used: list[Term]) -> bool:
        """Whether `top` tells all that these terms ask of the level."""
        compared = [node for node in walk(used) if node.op == "compare" and LEVEL in node.reads]
        if any(LEVEL in term.smooth for term in used) or any(node.reads != {LEVEL} for node in compared):
            return False
        return not len(breakpoints(compared, LEVEL, self.table.grid))

    @cached_property
    def shapes(self) -> dict[int, Shape]:
        return build_shapes(self.compiled.stack, self.compiled.reachable)

    @cached_property
    def stationary(self) -> ColoredLaw:
        compiled, model = self.compiled, self.table.model
        try:
            classes = compiled.graph.closed_classes(compiled.reachable)
            phases = [compiled.stack.blocks[0].phases[members] for members in classes]
            if len(classes) > 1 or (classes[0] != compiled.reachable[0]).any():
                with numerics(self.table.environment.size):
                    fold_colors(self.shapes)
            if len(classes) > 1:
                states = (
                    compiled.state[members[0] % compiled.stack.arrival_offset] for members in phases[:2]
                )
                first, second = (self.table.describe(0, state) for state in states)
                raise several_classes(model, first, second, len(classes))
            return ColoredLaw(build_shapes(compiled.stack, compiled.graph.reachable(phases[0])))
        except UnstableColor as problem:
            if problem.time is None:
                raise frozen_level(model, self.table.name_row(problem.color)) from None
            raise unstable(
                model, self._load(problem), f" in color {model.color_name(problem.color)}"
            ) from None

    def _load(self, problem: UnstableColor) -> Load:
        assert problem.time is not None
        color, size = problem.color, self.table.environment.size
        time = np.bincount(problem.phases, problem.time, len(self.compiled.state))
        spent = time[:size] * self.occupied[color]
        jumps = time * self.compiled.direction
        inflow, outflow = (
            spent @ self.flows.inflow[color] + jumps[jumps > 0].sum(),
            spent @ self.flows.outflow[color],
        )
        return Load(inflow / spent.sum(), (outflow - jumps[jumps < 0].sum()) / spent.sum(), 1)

    def require_long_run(self) -> None:
        _ = self.stationary

    def long_run(self, variable: str) -> StateWeights:
        if variable not in self._weights:
            self._weights = {variable: ColorWeights(self, self.stationary, amount_color(variable))}
        return self._weights[variable]

    def _start(self, shape: Shape) -> Array:
        size = self.table.environment.size
        return np.where(shape.phases < size, self.compiled.start[np.minimum(shape.phases, size - 1)], 0)

    def at_rates(self, variable: str) -> Solves[StateWeights]:
        size, start = self.table.environment.size, self._start(self.shapes[0])

        def solve(s: complex) -> StateWeights:
            return ColorWeights(self, ColoredLaw(self.shapes, start, s), amount_color(variable))

        footprint = sum(3000 + 80 * len(shape.phases) ** 2 for shape in self.shapes.values())
        return self.kept(("rates", variable), lambda: Solves(solve, size, footprint))

    def at_start(self, variable: str) -> StateWeights:
        size = self.table.environment.size
        still = Shape(np.arange(size), np.zeros(size), np.ones(size), np.zeros((size, size)), ())
        return ColorWeights(self, ColoredLaw({0: still}, self._start(still), 1.0), amount_color(variable))

    def with_threshold(self, level: float, measure: Measure) -> tuple[Analysis, int]:
        if level > 0:
            raise measure.site.error(
                "colors with `level` thresholds have no exact solution yet", "`mfqc simulate` can estimate it"
            )
        return self, 0


class ColorWeights(StateWeights):
    def __init__(self, analysis: ColorAnalysis, law: ColoredLaw, color: int) -> None:
        self._analysis, self._law, self._color = analysis, law, color
        self._size, self._count = analysis.table.environment.size, analysis.table.row_count
        self._windows: dict[tuple[float, float, int], Array] = {}

    def _by_state(self, color: int, values: Array) -> Array:
        shape = self._law.shapes[color]
        by_state = np.zeros((*values.shape[:-1], self._size), values.dtype)
        by_state[..., shape.phases[shape.clock > 0]] = values[..., shape.clock > 0]
        return by_state

    @cached_property
    def _masses(self) -> Array:
        law, color = self._law, self._color
        masses = np.zeros((self._count, self._size), law.occupancy[0].dtype)
        for top, time in law.occupancy.items():
            masses[top] = self._by_state(top, time)
        if not color:
            return masses
        absent = masses[color + 1 :].copy()
        masses[color + 1 :] = 0
        if color in law.shapes:
            present, missing = self._window(0.0, np.inf, 0)[0], law.without(color)
            for top in law.colors:
                if top > color:
                    masses[top] = self._by_state(top, law.spread(top, present))
                    absent[top - color - 1] = self._by_state(top, law.spread(top, missing))
        return np.vstack([masses, absent])

    def masses(self) -> Array:
        return self._masses

    def _window(self, low: float, high: float, degree: int) -> Array:
        key = low, high, degree
        if key not in self._windows:
            if len(self._windows) > 16:
                self._windows.clear()
            law, color = self._law, self._color
            self._windows[key] = law.amount_window(color, *key) if color else law.level_window(*key)
        return self._windows[key]

    def _in_zone(self, zone: int, low: float, high: float, degree: int) -> Array:
        if zone not in self._law.shapes or self._color not in self._law.shapes:
            return np.zeros((max(degree + 1, 1), self._size))
        return self._by_state(zone, self._law.spread(zone, self._window(low, high, degree)))

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if low == high:
            return Measured(self._masses[zone][None, :])
        moments = self._in_zone(zone, low, high, degree)
        return Measured(from_the_top(moments, high - low) if from_top else moments)

    def density(self, zone: int, point: float, side: int) -> Measured:
        return Measured(self._in_zone(zone, point, point, -1)[0])

    def arrivals(self, zone: int) -> Array:
        compiled, phases, rates = self._analysis.compiled, self._law.shapes[0].phases, self._law.occupancy[0]
        arrived = phases >= compiled.stack.arrival_offset
        return accumulate(
            compiled.state[phases[arrived] - compiled.stack.arrival_offset], rates[arrived], self._size
        )

    def admitted(self) -> Measured:
        law, inflow = self._law, self._analysis.flows.inflow
        total = sum(self._by_state(color, time) @ inflow[color] for color, time in law.occupancy.items())
        for color in law.colors:
            shape = law.shapes[color]
            total = total + law.occupancy[color][(shape.clock == 0) & (shape.drift > 0)].sum()
        return Measured(np.asarray(total))

    def lost(self) -> Measured:
        return Measured(np.zeros(()))
