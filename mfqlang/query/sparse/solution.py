"""One solve of a large first-order queue: on the states that matter, and to some number of digits."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfqlang.compile import exits as exit_rules
from mfqlang.compile.flows import Flows, evaluate_flows
from mfqlang.compile.levels import level_table
from mfqlang.compile.table import Table
from mfqlang.ir.scalars import Array
from mfqlang.query.sparse.analysis import ProductAnalysis, visited_regimes
from mfqlang.solve.blocks import REGIMES, SolveError
from mfqlang.solve.cost import Cost
from mfqlang.solve.sparse.decay import perron
from mfqlang.solve.sparse.factor import Factor, outer
from mfqlang.solve.sparse.law import SparseLaw, SparseSystem, law_cost, peak_and_valley


class Effort(NamedTuple):
    """A factor's states are dropped below the chance `floor`, unless `keeps_paths` and the paths to a rare level
    pass through them. `widening` is the share by which the eigenvalues' sector is opened toward a right angle."""

    floor: float
    keeps_paths: bool
    digits: float
    widening: float


EFFORTS = (Effort(1e-26, False, 8, 0.0), Effort(1e-26, True, 11.5, 0.15), Effort(1e-280, True, 12.5, 0.45))
# A dropped state changes only the paths that pass through it. We allow for a million moves before such a path is
# like any other again, and for more near full load.
_MOVES_TO_FORGET = 1e6
# On the way to a rare level, the sources move by a tilted law, which is tried at these shares of the decay rate.
_TILTS, _TILTED_FLOOR = (0.25, 0.5, 0.75, 1.0), 1e-17
# The tables of flows and exits, for each joint state and zone.
_TABLE_BYTES = 90


def flows_and_exits(table: Table) -> tuple[Flows, Array, Array]:
    """The flows as measures read them, the exits, and the drift in each regime."""
    flows = evaluate_flows(table)
    exits = exit_rules.state_exits(table, flows)
    exit_rules.mix_where_held(flows, exits)
    return flows, exits, flows.drift[REGIMES]


class Truncation:
    """The states that an effort keeps. `error` bounds what the others could add to any probability."""

    def __init__(self, analysis: ProductAnalysis, effort: Effort) -> None:
        self.analysis, self.effort = analysis, effort
        whole = analysis.product.factors
        masks = [self._kept(factor) for factor in whole]
        self.kept = [np.flatnonzero(mask) for mask in masks]
        self.factors = [factor.only(kept) for factor, kept in zip(whole, self.kept, strict=True)]
        self.size = math.prod(map(len, self.kept))
        least = min((analysis.balances[regime] for regime in analysis.visited), default=1.0)
        moves = _MOVES_TO_FORGET / min(max(30 * least, 1e-3), 1.0) ** 2
        dropped = [
            max(f.law[~mask].sum(), 1e-300) for f, mask in zip(whole, masks, strict=True) if not mask.all()
        ]
        self.error = float(moves * sum(dropped))
        # For a question about the level alone, as a share of its answer.
        self.relative_error = moves * _TILTED_FLOOR if effort.keeps_paths else math.inf

    def _kept(self, factor: Factor) -> Array:
        kept = factor.law > self.effort.floor
        if self.effort.keeps_paths and not kept.all():
            for regime, rate in self.analysis.decay_rates.items():
                for share in _TILTS:
                    kept |= perron(factor, factor.drifts[regime], share * rate)[1] > _TILTED_FLOOR
        if factor.is_birth_death:
            kept = np.maximum.accumulate(kept) & np.maximum.accumulate(kept[::-1])[::-1]
        return np.asarray(kept)

    @cached_property
    def cost(self) -> Cost:
        analysis = self.analysis
        widths = [analysis.widths[regime] for regime in analysis.visited]
        memory, seconds, _ = law_cost(self.factors, widths, self.effort.digits)
        memory += _TABLE_BYTES * self.size * (2 * len(analysis.widths) + 1)
        return Cost(memory, seconds, f"the {self.size:,} states that matter")


class Solution:
    """`law` covers the regimes in `visited`. If there are none, it is None, and the level stays at one threshold."""

    def __init__(self, truncation: Truncation) -> None:
        self.truncation, analysis = truncation, truncation.analysis
        self.states = analysis.product.states(truncation.kept)
        table = level_table(self.states, analysis.product.levels)
        self.flows, self.exits, drifts = flows_and_exits(table)
        can_rise = (self.exits[: len(drifts)] == exit_rules.UP).any(axis=1).tolist()
        can_fall = [*(self.exits[1:] == exit_rules.DOWN).any(axis=1).tolist(), True]
        self.visited = visited = visited_regimes(can_rise, can_fall)
        is_stuck = visited.start == len(self.exits)
        if is_stuck or not set(visited) <= set(analysis.visited):
            raise SolveError("the regimes that the level visits can't be told from the sources one by one")
        staying = self.exits == exit_rules.STAY
        staying[: visited.start] = staying[visited.stop + 1 :] = False
        exit_rules.warn_of_stops(table, self.flows, staying, analysis.warn)
        table.warn_of_idle_regimes(analysis.warn)
        self.root = np.exp(outer(np.add, [factor.log_law for factor in truncation.factors]) / 2)
        self.law = None
        if whole := analysis.visited:
            # Regimes that only dropped states lead to must not hide a second peak.
            peak_and_valley(analysis.widths[whole.start : whole.stop], *self._shape(whole))
        if visited:
            chosen = slice(visited.start, visited.stop)
            factors = [Factor(f.generator, f.log_law, f.drifts[chosen]) for f in truncation.factors]
            exits = self.exits[visited.start : visited.stop + 1]
            system = SparseSystem(
                factors, analysis.widths[chosen], *self._shape(visited), drifts[chosen], exits
            )
            self.law = SparseLaw(system, truncation.effort.digits, truncation.effort.widening)

    def _shape(self, regimes: range) -> tuple[list[float], list[float]]:
        analysis = self.truncation.analysis
        return [analysis.decay_rates[k] for k in regimes], [float(analysis.balances[k]) for k in regimes]
