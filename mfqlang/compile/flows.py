"""Inflow, outflow, drift and variance in every row of a table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mfqlang.compile.table import Table, first_cell
from mfqlang.ir.scalars import ROUNDING, Array


@dataclass(frozen=True, eq=False)
class Flows:
    """Arrays of rows by states. Invalid entries are 0 here, and errors if they can be reached."""

    inflow: Array
    outflow: Array
    drift: Array
    variance: Array
    is_invalid: Array


def evaluate_flows(table: Table) -> Flows:
    model = table.model
    inflow, outflow, variance = (table.full(term) for term in (model.inflow, model.outflow, model.variance))
    is_invalid = ~(np.isfinite(inflow) & np.isfinite(outflow) & np.isfinite(variance) & (variance >= 0))
    inflow, outflow, variance = (np.where(is_invalid, 0.0, flow) for flow in (inflow, outflow, variance))
    drift = inflow - outflow
    drift[np.abs(drift) <= ROUNDING * np.abs(inflow)] = 0
    return Flows(inflow, outflow, drift, variance, is_invalid)


def raise_if_invalid(table: Table, flows: Flows, needed: Array) -> None:
    model = table.model
    invalid = first_cell(flows.is_invalid & needed)
    if invalid is None:
        return
    row, state = invalid
    for name, term in (("inflow", model.inflow), ("outflow", model.outflow), ("variance", model.variance)):
        if not np.isfinite(table.row(term, row)[state]):
            table.wrong(term, np.array([state]), f"the {name} must be finite, not {{}}").report(row, state)
    table.wrong(model.variance, np.array([state]), "the variance is negative: {}").report(row, state)


def mix_flows(
    flows: Flows, row: int, states: Array, rising_row: Array | int, falling_row: Array | int
) -> None:
    """Where two rows' opposing drifts hold a state, its flows are their mix that has no drift."""
    rise, fall = flows.drift[rising_row, states], -flows.drift[falling_row, states]
    share = np.divide(fall, rise + fall, out=np.ones(len(states)), where=rise + fall > 0)
    mixed = share * flows.inflow[rising_row, states] + (1 - share) * flows.inflow[falling_row, states]
    flows.inflow[row, states] = flows.outflow[row, states] = mixed
    flows.drift[row, states] = 0
