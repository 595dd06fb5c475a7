"""The state of a colored queue: `top`, with the level or with the amounts of its colors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from mfqlang.compile.colored import compile_colored
from mfqlang.compile.environment import Environment
from mfqlang.compile.long_run import Load, frozen_level, several_classes, unstable
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure
from mfqlang.ir.pieces import breakpoints
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term, walk
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.laws.analysis import Analysis, Warn
from mfqlang.query.laws.color_laws import EMPTY, ColorLayout, ColorStateLaw
from mfqlang.query.laws.levels import StateLaw, state_grid
from mfqlang.query.statistics.cells import Cells, cells_of
from mfqlang.query.statistics.layout import Layout
from mfqlang.solve.colored.folding import Shape, UnstableColor, build_shapes, fold_colors
from mfqlang.solve.colored.law import ColoredLaw
from mfqlang.solve.threads import numerics

# Roughly what a kept solve holds for each color: a fixed part, and five complex matrices of its phases.
_COLOR_BYTES, _ENTRY_BYTES = 300, 80


def color_load(analysis: Analysis, row: int, problem: UnstableColor, direction: Array) -> Load:
    """The mean flows of an unstable color, which is on top in this row. `direction` is that of each phase's jump."""
    assert problem.time is not None
    time = np.bincount(problem.phases, problem.time, len(direction))
    spent = time[: analysis.table.environment.size] * analysis.occupied[row]
    jumps = time * direction
    inflow = spent @ analysis.flows.inflow[row] + jumps[jumps > 0].sum()
    outflow = spent @ analysis.flows.outflow[row]
    return Load(inflow / spent.sum(), (outflow - jumps[jumps < 0].sum()) / spent.sum(), 1)


class ColorAnalysis(Analysis):
    """Solved by folding in the excursions from the top color down: Van Houdt, "Colored Markov Modulated Fluid Queues"."""

    def __init__(self, environment: Environment, warn: Warn) -> None:
        super().__init__(warn)
        self.compiled = compile_colored(environment, warn)
        self.table, self.flows = self.compiled.table, self.compiled.flows
        self.occupied = self.compiled.occupied

    def layout(self, measure: Measure, rate: Array | None = None) -> Layout:
        used = measure.terms
        if not measure.quantities:
            if rate is not None:
                return self._layout(LEVEL, rate)
            return self.kept("layout", lambda: self._layout(LEVEL))
        main, *others = sorted(measure.quantities, key=lambda quantity: not measure.is_smooth_in(quantity))
        if any(map(measure.is_smooth_in, others)) or not self._asks_only_if_empty(used):
            raise measure.site.error(
                "there is no exact method for this joint law of `level` and the `amount`s",
                "beside one `amount`, compare the others with numbers, and `level` with 0; or run `mfqc simulate`",
            )
        cells = [cells_of(quantity, measure, False, self._grid) for quantity in others]
        return self._layout(main.key, rate, int(main.argument or 0), cells)

    @cached_property
    def _grid(self) -> Grid:
        return state_grid(self.table, self.flows)

    def _layout(
        self, variable: str, rate: Array | None = None, color: int = 0, others: Sequence[Cells] = ()
    ) -> ColorLayout:
        return ColorLayout(variable, color, others, self._grid, self.occupied.shape, rate)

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
                # An unstable color outside the closed class must be refused too.
                with numerics(self.table.environment.size):
                    self._require_stable()
            if len(classes) > 1:
                states = (
                    compiled.state[members[0] % compiled.stack.arrival_offset] for members in phases[:2]
                )
                first, second = (self.table.describe(0, state) for state in states)
                raise several_classes(model, first, second, len(classes))
            return self._law(build_shapes(compiled.stack, compiled.graph.reachable(phases[0])))
        except UnstableColor as problem:
            if problem.time is None:
                raise frozen_level(model, self.table.name_row(problem.color)) from None
            raise unstable(
                model,
                color_load(self, problem.color, problem, compiled.direction),
                f" in color {model.color_name(problem.color)}",
            ) from None

    def _require_stable(self) -> None:
        fold_colors(self.shapes)

    def _law(self, shapes: Mapping[int, Shape]) -> ColoredLaw:
        return ColoredLaw(shapes)

    def require_long_run(self) -> None:
        _ = self.stationary

    def long_run(self, layout: Layout) -> StateLaw:
        if layout.variable == LEVEL:
            return self.kept("long run", lambda: self.state_law(self.stationary, layout))
        return self.state_law(self.stationary, layout)

    def state_law(self, law: ColoredLaw, layout: Layout) -> StateLaw:
        assert isinstance(layout, ColorLayout)
        return ColorStateLaw(self.compiled, law, layout)

    def _start(self, shape: Shape) -> Array:
        size = self.table.environment.size
        return np.where(shape.phases < size, self.compiled.start[np.minimum(shape.phases, size - 1)], 0)

    @cached_property
    def at_rates(self) -> Solves[ColoredLaw]:
        solve = partial(ColoredLaw, self.shapes, self._start(self.shapes[0]))
        footprint = sum(
            _COLOR_BYTES + _ENTRY_BYTES * len(shape.phases) ** 2 for shape in self.shapes.values()
        )
        return Solves(solve, max(len(shape.phases) for shape in self.shapes.values()), footprint)

    @cached_property
    def at_start(self) -> ColoredLaw:
        size = self.table.environment.size
        still = Shape(np.arange(size), np.zeros(size), np.ones(size), np.zeros((size, size)), ())
        return ColoredLaw({0: still}, self._start(still), 1.0)

    def with_threshold(self, level: float, measure: Measure) -> tuple[Analysis, int]:
        assert level == 0, "an event at a higher level goes to the method for colors with thresholds"
        return self, EMPTY
