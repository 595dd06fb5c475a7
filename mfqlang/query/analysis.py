"""One model's blocks and solves, each made once and shared by all its queries."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.flows import Flows
from mfqlang.compile.long_run import recurrent_support
from mfqlang.compile.table import Table
from mfqlang.compile.uncolored import Uncolored, compile_uncolored
from mfqlang.diagnostics import Diagnostic
from mfqlang.elaborate.measures import Measure
from mfqlang.elaborate.scalars import Array
from mfqlang.query.layout import Layout
from mfqlang.query.state import LevelWeights, StateWeights, level_layout
from mfqlang.solve.graph import Support
from mfqlang.solve.law import LevelLaw

Warn = Callable[[Diagnostic], None]
_SUSPECT_IMBALANCE = 1e-10


class Analysis(ABC):
    table: Table
    flows: Flows
    occupied: Array

    @abstractmethod
    def layout(self, measure: Measure, weight: Array | None = None) -> Layout: ...

    @abstractmethod
    def require_long_run(self) -> None:
        """Refuses a model that has none."""

    @abstractmethod
    def long_run(self, variable: str) -> StateWeights: ...

    @abstractmethod
    def with_threshold(self, level: float, measure: Measure) -> tuple[Analysis, int]:
        """The same model with a threshold at this level, and that threshold's zone."""

    def returning_at_once(self, zone: int) -> Array:
        """The states that meet this threshold infinitely often."""
        return np.zeros(self.table.environment.size, bool)


class LevelAnalysis(Analysis):
    def __init__(self, environment: Environment, warn: Warn, extra_levels: tuple[float, ...] = ()) -> None:
        self.compiled: Uncolored = compile_uncolored(environment, extra_levels, warn)
        self.table, self.flows, self.warn = self.compiled.table, self.compiled.flows, warn
        self.occupied = self.compiled.occupied(self.compiled.reachable)
        self._extra_levels = extra_levels
        self._refined: dict[float, LevelAnalysis] = {}

    def layout(self, measure: Measure, weight: Array | None = None) -> Layout:
        return self._plain_layout if weight is None else level_layout(self.compiled, weight)

    @cached_property
    def _plain_layout(self) -> Layout:
        return level_layout(self.compiled)

    @cached_property
    def recurrent(self) -> Support:
        return recurrent_support(self.compiled, self.warn)

    def require_long_run(self) -> None:
        _ = self.recurrent

    @cached_property
    def stationary(self) -> LevelWeights:
        law = LevelLaw(self.compiled.system, self.recurrent)
        if law.imbalance > _SUSPECT_IMBALANCE:
            message = f"the solution balances its flows only to {law.imbalance:.1g}, so trust no more digits than that"
            self.warn(self.table.model.site.warning(message))
        return LevelWeights(self.compiled, law)

    def long_run(self, variable: str) -> LevelWeights:
        return self.stationary

    def refined(self, level: float) -> tuple[LevelAnalysis, int]:
        """The same model with a threshold at this level, and that threshold's number."""
        if (index := self.compiled.threshold_at(level)) is not None:
            return self, index
        if level not in self._refined:
            if len(self._refined) > 16:
                self._refined.clear()
            self._refined[level] = LevelAnalysis(
                self.table.environment, lambda _: None, (*self._extra_levels, level)
            )
        return self._refined[level].refined(level)

    def with_threshold(self, level: float, measure: Measure) -> tuple[Analysis, int]:
        if self.compiled.system.is_discrete and level % 1:
            raise measure.site.error(f"a discrete level is never {level:g}")
        analysis, index = self.refined(level)
        return analysis, 2 * index

    def returning_at_once(self, zone: int) -> Array:
        size = self.table.environment.size
        returning: Array = (
            self.compiled.returns_at_once[zone // 2] & self.compiled.reachable.at[zone // 2, :size]
        )
        return returning
