"""The state of an uncolored queue as a layout, with the solver's solutions as laws on it.

The zones are the thresholds and the regimes in turn, from the bottom, as `solve/blocks.py` numbers them.
The columns are the states. The solver's phases are those states first, and then the jump phases.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from mfqlang.compile.flows import Flows
from mfqlang.compile.table import Table
from mfqlang.compile.uncolored import Uncolored
from mfqlang.ir.grid import Grid
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.solve.blocks import Dynamics, Exit, System, index_of, is_regime
from mfqlang.solve.regimes.law import LevelLaw

# The rounding of one term of a difference, and the share of the difference from which that counts as an error.
_ROUNDING, _WORTH_TELLING = 1e-14, 1e-11


def state_grid(table: Table, flows: Flows) -> Grid:
    return table.grid.having({"inflow": flows.inflow, "outflow": flows.outflow, "drift": flows.drift})


def level_layout(compiled: Uncolored, rate: Array | None = None) -> Layout:
    """A zone for each threshold and each regime."""
    count = compiled.table.row_count
    edges = np.append(compiled.levels.repeat(2), np.inf)
    low, high = edges[:count], edges[1 : count + 1]
    # The mass in a layer of `compile/layers.py` lies at its threshold.
    measured = np.append(compiled.measured_levels.repeat(2), np.inf)
    is_point = measured[:count] == measured[1 : count + 1]
    low, high = (np.where(is_point, measured[:count], end) for end in (low, high))
    grid = state_grid(compiled.table, compiled.flows)
    return Layout(LEVEL, low, high, grid, compiled.system.is_discrete, rate)


def dynamics_in(system: System, zone: int) -> Dynamics:
    if is_regime(zone):
        return system.regimes[index_of(zone)]
    return system.thresholds[index_of(zone)].dynamics


def by_state(rates: Array, states: Array, size: int) -> Array:
    """Sums along the last axis, where `states` says whose each rate is."""
    sums = np.zeros((*rates.shape[:-1], size), rates.dtype)
    np.add.at(sums.T, states, rates.T)
    return sums


def after_cancelling(value: Array, size: Array, axes: int) -> Measured:
    """A sum of signed terms whose magnitudes add up to `size`. Any axis before the last `axes` is a batch's."""
    error = np.where(_ROUNDING * size > _WORTH_TELLING * np.abs(value), _ROUNDING * size, 0.0)
    return Measured(value, error.max(axis=tuple(range(error.ndim - axes))))


def _edge_rounding(edge: float, bottom: float) -> float:
    """How far an edge moves when it is measured from the bottom of its regime."""
    return abs(math.fsum([edge, -bottom, bottom - edge])) if edge < math.inf else 0.0


def regime_moments(
    law: LevelLaw, index: int, low: float, high: float, degree: int, from_top: bool, size: int | None = None
) -> Measured:
    """`law.moments` in the first `size` phases, with the error that rounding its edges gives a narrow window."""
    moments = law.moments(index, low, high, degree, from_top)[..., :size]
    bottom = law.system.thresholds[index].level
    share = (degree + 1) * (_edge_rounding(low, bottom) + _edge_rounding(high, bottom)) / (high - low)
    if share <= _WORTH_TELLING:
        return Measured(moments)
    return after_cancelling(moments, np.abs(moments) * share / _ROUNDING, axes=2)


class StateLaw(Law):
    """A law of the state, which also knows its flows, and how far its total is from 1."""

    missing_mass = 0.0

    @abstractmethod
    def admitted(self) -> Measured:
        """Fluid admitted per unit time."""

    @abstractmethod
    def lost(self) -> Measured:
        """Fluid removed at the capacity per unit time."""

    @abstractmethod
    def arrivals(self, zone: int) -> Array:
        """The rate of arrival at a threshold, by the state just before."""


class LevelStateLaw(StateLaw):
    def __init__(self, compiled: Uncolored, law: LevelLaw) -> None:
        self._compiled, self.law = compiled, law
        self._size, self.missing_mass = compiled.table.environment.size, float(np.abs(law.total - 1).max())

    @cached_property
    def _by_phase(self) -> Array:
        """The masses, of shape (..., zones, phases)."""
        edges, rows = np.append(self._compiled.levels, np.inf), []
        for zone in range(self._compiled.table.row_count):
            index = index_of(zone)
            if is_regime(zone):
                rows.append(self.law.moments(index, edges[index], edges[index + 1], 0)[..., 0, :])
            else:
                rows.append(self.law.mass(index))
        return np.stack(rows, axis=-2)

    def masses(self) -> Array:
        return self._by_phase[..., : self._size]

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if not is_regime(zone):
            return Measured(self.masses()[..., zone, None, :])
        if low == high:  # one discrete level, which is all that lies between its neighbours
            low, high = low - 1, high + 1
        return regime_moments(self.law, index_of(zone), low, high, degree, from_top, self._size)

    def density(self, zone: int, point: float, side: int) -> Measured:
        return Measured(self.law.density(index_of(zone), point)[..., : self._size])

    def arrivals(self, zone: int) -> Array:
        rates = np.where(self._compiled.is_start, 0, self.law.arrivals(index_of(zone)))
        return by_state(rates, self._compiled.state, self._size)

    def admitted(self) -> Measured:
        """Summed over the states that admit it, so that it stays accurate when nearly all is lost."""
        compiled, system = self._compiled, self._compiled.system
        rates = np.zeros(self._by_phase.shape[-2:])
        for zone in range(len(rates)):
            dynamics = dynamics_in(system, zone)
            rates[zone] = (
                dynamics.up.row_sums(system.size) if system.is_discrete else np.maximum(dynamics.drift, 0)
            )
        if not system.is_discrete:
            rates[:, : self._size] = compiled.flows.inflow
            if system.is_bounded:
                rates[-1, : self._size] = np.minimum(compiled.flows.inflow[-1], compiled.flows.outflow[-1])
                rates[-1, self._size :] = 0
        offered = (self._by_phase * rates)[..., ~compiled.is_start].sum(axis=(-2, -1))
        reflected = self._reflected()
        return after_cancelling(offered - reflected, np.abs(offered) + np.abs(reflected), axes=0)

    def lost(self) -> Measured:
        spill = np.where(self._compiled.is_start, 0, self._compiled.spill)
        return Measured(self._by_phase[..., -1, :] @ spill + self._reflected())

    def _reflected(self) -> Array:
        """Reflection at the capacity removes σ² f / 2 per unit time."""
        system = self._compiled.system
        if not system.is_bounded or not system.regimes or not system.regimes[-1].variance.any():
            return np.zeros(())
        top = system.thresholds[-1]
        density = self.law.density(len(system.regimes) - 1, top.level)
        reflects = top.exits == Exit.DOWN.value
        if top.settle is not None:
            reflects &= top.settle.only(top.settle.origin == top.settle.target).row_sums(system.size) > 0
        return np.asarray(density @ (reflects * system.regimes[-1].variance) / 2)


class ArrivalLaw(Law):
    """The state just before the level arrives at one threshold; its total is the rate of that."""

    def __init__(self, state: Law, zone: int) -> None:
        assert isinstance(state, StateLaw)
        self._state, self._zone = state, zone

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        return Measured(self._state.arrivals(self._zone)[..., None, :])

    def density(self, zone: int, point: float, side: int) -> Measured:
        raise AssertionError("an arrival's layout has no interval")
