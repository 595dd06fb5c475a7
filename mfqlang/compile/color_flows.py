"""What each state's flow does in each zone and under each color: rise, fall, rest, or start another color."""

from __future__ import annotations

import numpy as np

from mfqlang.compile.events import bad_color, lifts
from mfqlang.compile.flows import Flows, mix_flows, raise_if_invalid
from mfqlang.compile.table import Table, first_cell
from mfqlang.ir.scalars import Array
from mfqlang.solve.blocks import is_regime


class ColorFlows:
    """Arrays of the table's rows by states. Where a state is held, `flows` becomes the mix that has no drift.

    `opens` is the color in which the state leaves upward at once, or 0. At a threshold that may be the top color.
    `drift` is 0 there. Elsewhere at a threshold, it is -1 for a state that leaves downward, and else 0.
    """

    def __init__(self, table: Table, flows: Flows) -> None:
        self._table, self._flows, model = table, flows, table.model
        count, states = model.colors + 1, np.arange(table.environment.size)
        rows = np.arange(table.row_count)[:, None]
        top, inside = rows % count, is_regime(rows // count)
        has_below, has_above = ~inside & (rows >= count), rows + count * ~inside < table.row_count
        # A flow that leaves a threshold upward takes the color that holds just above it.
        self._color_row = np.where(inside | ~has_above, rows, rows + count)
        color, drift = table.full(model.flow_color), flows.drift.copy()
        lift = lifts(color[self._color_row, states], top, model)
        rises = (drift > 0) & has_above
        self._is_bad = rises & np.isnan(lift)
        self._above = above = self._color_row + np.nan_to_num(lift).astype(int)
        self._below = below = np.where(has_below, rows - count, rows) + 0 * states
        self._enters = enters = rises & ~self._is_bad & (above != rows)
        goes_on = enters & (drift[above, states] > 0)
        self._changes_again = goes_on & (color[above, states] != above % count)
        self.opens = np.where(goes_on & ~self._changes_again, above % count, 0)
        self._sinks = has_below & (drift < 0)
        falls = self._sinks & (drift[below, states] < 0)
        self.drift = np.where(inside, np.where(enters | self._is_bad, 0, drift), -1.0 * falls)
        # The rule of `exits.mix_where_held`, with the regime above taken in the color that would be added.
        pushes_up = has_below & (drift[below, states] >= 0)
        pushes_down = has_above & (drift[above, states] <= 0)
        held = (enters & ~goes_on) | (self._sinks & pushes_up)
        rising, falling = np.where(pushes_up, below, rows), np.where(pushes_down, above, rows)
        for row in np.flatnonzero(held.any(axis=1))[::-1].tolist():
            chosen = np.flatnonzero(held[row])
            mix_flows(flows, row, chosen, rising[row, chosen], falling[row, chosen])

    def raise_if_wrong(self, present: Array) -> None:
        table, color = self._table, self._table.model.flow_color
        needed = present.copy()
        for mask, beside in ((self._enters, self._above), (self._sinks, self._below)):
            needed[beside[mask & present], np.nonzero(mask & present)[1]] = True
        raise_if_invalid(table, self._flows, needed)
        if cell := first_cell(self._changes_again & present):
            message = "this flow's color keeps changing itself: once color {} is on top, it asks for another"
            fault = table.wrong(
                color, np.array(cell[1:]), message, "a flow's color must stay once it is on top"
            )
            fault.report(int(self._color_row[cell[0], 0]), cell[1])
        if cell := first_cell(self._is_bad & present):
            bad_color(table, color, np.array(cell[1:])).report(int(self._color_row[cell[0], 0]), cell[1])
