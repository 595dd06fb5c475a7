"""A colored queue with a capacity or thresholds: its blocks, and its long run at each tolerance."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any, NoReturn

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.layered import Layered, compile_layered
from mfqlang.compile.long_run import frozen_level, several_classes, unstable
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL
from mfqlang.query.laws.analysis import Analysis, Warn
from mfqlang.query.laws.colors import color_load
from mfqlang.query.laws.levels import StateLaw, by_state, state_grid
from mfqlang.query.laws.unordered import unstable_stack
from mfqlang.query.statistics.layout import Layout, Measured
from mfqlang.solve.blocks import SolveError, is_regime, threshold_zone
from mfqlang.solve.colored.coupled import UnstableStack
from mfqlang.solve.colored.folding import UnstableColor
from mfqlang.solve.layered.descent import Descent
from mfqlang.solve.layered.integrate import Tolerance
from mfqlang.solve.layered.law import LayeredLaw
from mfqlang.solve.layered.lengths import mean_amounts
from mfqlang.solve.layered.regime import Regime
from mfqlang.solve.layered.support import Support
from mfqlang.solve.layered.unbounded import constant_returns
from mfqlang.solve.threads import numerics

# A value is found at these in turn, until two agree. The absolute part is a share of the whole flux at a level,
# so only a rare color or state needs the later ones.
TOLERANCES = (
    Tolerance(1e-10, 1e-17),
    Tolerance(3e-12, 1e-22),
    Tolerance(1e-13, 1e-34),
    Tolerance(3e-13, 1e-70),
    Tolerance(1e-13, 1e-140),
    Tolerance(3e-13, 1e-290),
)
# Ψ holds chances, and gains nothing from the tolerances after this one.
_LAST_DESCENT = 2
# Laws that are weighted by an amount are large, so only the latest few are kept.
_KEPT_WEIGHTED = 4


class LayeredAnalysis(Analysis):
    """Row `zone * count + color` of its table is that zone of the level with that color on top."""

    def __init__(self, environment: Environment, warn: Warn, extra_levels: tuple[float, ...] = ()) -> None:
        super().__init__(warn)
        self.compiled: Layered = compile_layered(environment, extra_levels, warn)
        self.table, self.flows, self.occupied = (
            self.compiled.table,
            self.compiled.flows,
            self.compiled.occupied,
        )
        self.count = environment.model.colors + 1
        self._weighted = lru_cache(_KEPT_WEIGHTED)(self._solve)

    @property
    def _levels(self) -> Array:
        return self.compiled.layers.levels

    @property
    def is_integrated(self) -> bool:
        """Whether it has a finite regime, and so a differential equation."""
        return len(self._levels) > 1

    def layout(self, measure: Measure, rate: Array | None = None) -> Layout:
        def made() -> Layout:
            edges, rows = np.append(self._levels.repeat(2), np.inf).repeat(self.count), self.table.row_count
            grid = state_grid(self.table, self.flows)
            return Layout(LEVEL, edges[:rows], edges[self.count : self.count + rows], grid, rate=rate)

        return self.kept("layout", made) if rate is None else made()

    def zone_at(self, level: float) -> int:
        return threshold_zone(int(np.argmin(np.abs(self._levels - level))))

    @cached_property
    def recurrent(self) -> Support:
        compiled, model, graph = self.compiled, self.table.model, self.compiled.graph
        if not compiled.layers.is_bounded:
            self._require_stable()
        if trap := graph.trap(compiled.reachable):
            zone, color, node = trap
            place = self.table.describe(zone * self.count + color, compiled.state[node % len(compiled.state)])
            raise model.site.error(
                f"`{model.name}` may never run empty again ({place}), and then its colors have no exact long run",
                "let the level fall from there, or run `mfqc simulate`",
            )
        classes = [np.flatnonzero(members) for members in graph.closed_classes(compiled.reachable)]
        if len(classes) > 1:
            first, second = (
                self.table.describe(0, compiled.state[nodes[0] % len(compiled.state)])
                for nodes in classes[:2]
            )
            raise several_classes(model, first, second, len(classes))
        return graph.reachable(classes[0])

    def _require_stable(self) -> None:
        compiled, model, zone = self.compiled, self.table.model, self.compiled.layers.zones[-1]
        try:
            with numerics(compiled.layers.size):
                constant_returns(zone, Regime(zone, compiled.reachable[-1]))
        except UnstableStack as problem:
            raise unstable_stack(model, problem) from None
        except UnstableColor as problem:
            row = self.table.row_count - self.count + problem.color
            if problem.time is None:
                raise frozen_level(model, self.table.name_row(row)) from None
            where = f" in color {model.color_name(problem.color)}"
            if self.is_integrated:
                where += f" above level {self._levels[-1]:.8g}"
            raise unstable(model, color_load(self, row, problem, compiled.direction), where) from None

    def require_long_run(self) -> None:
        _ = self.recurrent

    def _solve(self, rung: int, color: int) -> LayeredLaw:
        down = min(rung, _LAST_DESCENT)
        descent = self.kept(
            ("descent", down), lambda: Descent(self.compiled.layers, self.recurrent, TOLERANCES[down])
        )
        return LayeredLaw(descent, TOLERANCES[rung], color)

    def law(self, rung: int, color: int = 0) -> LayeredLaw:
        """The long run at `TOLERANCES[rung]`, weighted by the amount of the color if that is not 0."""
        if failure := self._kept.get(("failure", rung)):
            raise failure
        try:
            return (
                self._weighted(rung, color)
                if color
                else self.kept(("law", rung), lambda: self._solve(rung, 0))
            )
        except SolveError as problem:
            self._kept["failure", rung] = problem
            raise

    def amounts(self, rung: int) -> Array:
        return self.kept(("amounts", rung), lambda: mean_amounts(self.law(rung), TOLERANCES[rung]))

    def _unsolved(self, *_: Any, **__: Any) -> NoReturn:
        raise self.table.model.site.error(
            "this has no exact solution for colors with a capacity or thresholds",
            "`mfqc simulate` can estimate it",
        )

    at_rates = at_start = property(_unsolved)
    state_law = long_run = with_threshold = _unsolved


class LayeredStateLaw(StateLaw):
    """On the analysis's layout. With `arriving`, it is the rate of arrival at that zone, with a row for each color."""

    # Gauss's rule has its other orders left for the density.
    fitting_degree = 10

    def __init__(self, analysis: LayeredAnalysis, law: LayeredLaw, arriving: int | None = None) -> None:
        self._compiled, self._law, self._arriving = analysis.compiled, law, arriving
        self._count, self._size = analysis.count, analysis.table.environment.size

    def masses(self) -> Array:
        return self._masses

    @cached_property
    def _masses(self) -> Array:
        if self._arriving is not None:
            return self.arrivals(self._arriving)
        times = np.concatenate([time[:, : self._size] for time in self._law.times])
        return np.asarray(times * self._compiled.occupied)

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if self._arriving is not None or not is_regime(zone // self._count):
            return Measured(self._masses[zone, None])
        found = self._law.moments(
            int(zone) // self._count, float(low), float(high), int(degree), bool(from_top)
        )
        return Measured(found[:, zone % self._count, : self._size] * self._compiled.occupied[zone])

    def density(self, zone: int, point: float, side: int) -> Measured:
        return Measured(self.moments(zone, point, np.inf, -1, False).value[0])

    def arrivals(self, zone: int) -> Array:
        state = self._compiled.state
        return by_state(self._law.times[zone][:, len(state) :], state, self._size)

    def admitted(self) -> Measured:
        compiled, inflow = self._compiled, self._compiled.flows.inflow.copy()
        if compiled.layers.is_bounded:
            inflow[-self._count :] = np.minimum(inflow, compiled.flows.outflow)[-self._count :]
        jumped = sum((time @ (compiled.direction > 0)).sum() for time in self._law.times[1::2])
        return Measured(np.asarray((self._masses * inflow).sum() + jumped))

    def lost(self) -> Measured:
        compiled, full = self._compiled, slice(-self._count, None)
        if not compiled.layers.is_bounded:
            return Measured(np.zeros(()))
        jumped = (self._law.times[-1][:, : len(compiled.state)] @ (compiled.direction > 0)).sum()
        return Measured(
            np.asarray((self._masses[full] * np.maximum(compiled.flows.drift[full], 0)).sum() + jumped)
        )
