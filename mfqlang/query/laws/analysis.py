"""One model's blocks and solves, each made once and shared by all its queries."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.flows import Flows
from mfqlang.compile.long_run import recurrent_support, warn_if_delicate
from mfqlang.compile.rhythm import Rhythm, rhythm_of
from mfqlang.compile.table import Table
from mfqlang.compile.uncolored import Uncolored, compile_uncolored
from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import Array
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.laws.fast import FastLaw, JumpLaw, jump_law
from mfqlang.query.laws.levels import LevelStateLaw, StateLaw, level_layout
from mfqlang.query.statistics.layout import Layout
from mfqlang.solve.blocks import Rates, SolveError, System, index_of, threshold_zone
from mfqlang.solve.fast.shortcuts import shortcut
from mfqlang.solve.regimes.edit import frozen
from mfqlang.solve.regimes.graph import PhaseGraph, Support
from mfqlang.solve.regimes.law import WORST_IMBALANCE, LevelLaw
from mfqlang.solve.threads import numerics

Warn = Callable[[Diagnostic], None]
Kept = TypeVar("Kept")
# A miss of the flow balance that reaches the ten printed digits gets a warning. `WORST_IMBALANCE` is a refusal.
_SUSPECT_IMBALANCE = 1e-10
# Roughly the bytes that a kept solve holds for each pair of ports, in a regime with a width and at a threshold.
_REGIME_BYTES, _THRESHOLD_BYTES = 500, 100
# A search can ask for a threshold at many levels, so only this many such models are kept.
_KEPT_REFINEMENTS = 16


class Analysis(ABC):
    """A compiled model. `occupied`, of shape (table rows, states), says where a path can be."""

    table: Table
    flows: Flows
    occupied: Array

    def __init__(self, warn: Warn) -> None:
        self.warn = warn
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """Something that later measures may need again."""
        if key not in self._kept:
            self._kept[key] = make()
        found: Kept = self._kept[key]
        return found

    @cached_property
    def frequency(self) -> Rhythm:
        """`frequency(t)` bounds the angular frequency of what may still oscillate at the time t."""
        return rhythm_of(self.table, self.flows, self._levels)

    @property
    def _levels(self) -> Array:
        """The thresholds."""
        return np.zeros(1)

    @property
    @abstractmethod
    def at_rates(self) -> Solves[Any]:
        """The laws at exponential times, by their rates."""

    @property
    @abstractmethod
    def at_start(self) -> Any:
        """The law at time 0."""

    @abstractmethod
    def state_law(self, law: Any, layout: Layout) -> StateLaw:
        """One of those laws, on one of this analysis's layouts."""

    @abstractmethod
    def layout(self, measure: Measure, rate: Array | None = None) -> Layout: ...

    @abstractmethod
    def require_long_run(self) -> None:
        """Refuses a model that has none."""

    @abstractmethod
    def long_run(self, layout: Layout) -> StateLaw: ...

    @abstractmethod
    def with_threshold(self, level: float, measure: Measure) -> tuple[Analysis, int]:
        """The same model with a threshold at this level, and that threshold's zone."""

    @property
    def fast(self) -> FastLaw | JumpLaw | None:
        """The long run by a fast path, if one applies and passes its check."""
        return None

    def returning_at_once(self, zone: int) -> Array:
        """The states that meet this threshold infinitely often."""
        return np.zeros(self.table.environment.size, bool)


class LevelAnalysis(Analysis):
    def __init__(self, environment: Environment, warn: Warn, extra_levels: tuple[float, ...] = ()) -> None:
        super().__init__(warn)
        self.compiled: Uncolored = compile_uncolored(environment, extra_levels, warn)
        self.table, self.flows = self.compiled.table, self.compiled.flows
        self.occupied = self.compiled.occupied(self.compiled.reachable)
        self._extra_levels = extra_levels
        self._refined: dict[float, LevelAnalysis] = {}

    def layout(self, measure: Measure, rate: Array | None = None) -> Layout:
        return self._plain_layout if rate is None else level_layout(self.compiled, rate)

    @cached_property
    def _plain_layout(self) -> Layout:
        return level_layout(self.compiled)

    @cached_property
    def recurrent(self) -> Support:
        return recurrent_support(self.compiled, self.warn)

    def require_long_run(self) -> None:
        _ = self.recurrent

    @cached_property
    def stationary(self) -> LevelStateLaw:
        law = LevelLaw(self.compiled.system, self.recurrent)
        if law.imbalance > _SUSPECT_IMBALANCE:
            message = f"the solution balances its flows only to {law.imbalance:.1g}, so trust no more digits than that"
            self.warn(self.table.model.site.warning(message))
        cause = "has a very wide buffer and a mean drift very near zero"
        warn_if_delicate(self.table.model, law.drift_gap, cause, self.warn)
        return LevelStateLaw(self.compiled, law)

    def long_run(self, layout: Layout) -> LevelStateLaw:
        return self.stationary

    def state_law(self, law: LevelStateLaw, layout: Layout) -> LevelStateLaw:
        return law

    @cached_property
    def fast(self) -> FastLaw | JumpLaw | None:
        with numerics(self.compiled.system.size):
            law = shortcut(self.compiled.system, self.recurrent)
            return FastLaw(law, self.flows.inflow) if law else jump_law(self.compiled, self.recurrent)

    def _from_start(self, system: System, support: Support, s: Rates) -> LevelStateLaw:
        law = LevelStateLaw(self.compiled, LevelLaw(system, support, self.compiled.start, s))
        if not law.missing_mass < WORST_IMBALANCE:
            raise SolveError("the solution fails its own check of total mass")
        return law

    @property
    def bytes_per_rate(self) -> float:
        """Roughly the bytes that the solve at one rate holds."""
        system = self.compiled.system
        ports = system.size * (2 if system.is_discrete or self.flows.variance.any() else 1)
        ladders = sum(system.width(index) > 0 for index in range(len(system.regimes)))
        return (_REGIME_BYTES * ladders + _THRESHOLD_BYTES * len(system.thresholds)) * (1 + ports**2)

    @cached_property
    def at_rates(self) -> Solves[LevelStateLaw]:
        system, footprint = self.compiled.system, self.bytes_per_rate
        return Solves(partial(self._from_start, system, self.compiled.reachable), system.size, footprint)

    @cached_property
    def at_start(self) -> LevelStateLaw:
        system = frozen(self.compiled.system, self.compiled.is_start)
        return self._from_start(system, PhaseGraph(system).reachable(self.compiled.start), 1.0)

    @property
    def _levels(self) -> Array:
        return self.compiled.levels

    def refined(self, level: float) -> tuple[LevelAnalysis, int]:
        """The same model with a threshold at this level, and that threshold's number."""
        if (index := self.compiled.threshold_at(level)) is not None:
            return self, index
        if level not in self._refined:
            if len(self._refined) > _KEPT_REFINEMENTS:
                self._refined.clear()
            self._refined[level] = LevelAnalysis(
                self.table.environment, lambda _: None, (*self._extra_levels, level)
            )
        return self._refined[level].refined(level)

    def with_threshold(self, level: float, measure: Measure) -> tuple[Analysis, int]:
        if self.compiled.system.is_discrete and level % 1:
            raise measure.site.error(f"a discrete level is never {level:g}")
        analysis, index = self.refined(level)
        return analysis, threshold_zone(index)

    def returning_at_once(self, zone: int) -> Array:
        size = self.table.environment.size
        returning: Array = (
            self.compiled.returns_at_once[index_of(zone)] & self.compiled.reachable.at[index_of(zone), :size]
        )
        return returning
