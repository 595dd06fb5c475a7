"""Observations from the lanes, kept so that any measure can be taken afterwards."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Quantity
from mfqlang.ir.scalars import Array, on_arrays
from mfqlang.ir.terms import LEVEL, TOP
from mfqlang.simulate.lanes import Chosen, Lanes
from mfqlang.simulate.motion import Flow

LANE, WEIGHT, IS_LATE = "lane", "weight", "is late"
_MOST_KEPT_VALUES = 24_000_000
Columns = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Samples:
    """Weighted observations, in independent groups: `columns[LANE]` says which. `groups` is their number."""

    columns: Columns
    groups: int

    def __len__(self) -> int:
        return len(self.columns[WEIGHT])

    def where(self, kept: Array) -> Samples:
        return Samples({name: column[kept] for name, column in self.columns.items()}, self.groups)

    def grid(self) -> Grid:
        parts = [column[None] for name, column in self.columns.items() if name.startswith("part ")]
        return Grid({name: column[None] for name, column in self.columns.items()}, parts)


class Store:
    """Past its limit, it keeps a random half of its batches, with twice the weight."""

    def __init__(self, random: Generator) -> None:
        self._random, self._batches = random, list[Columns]()
        self._values, self._share = 0, 1.0

    def wants_more(self) -> bool:
        return self._share == 1 or self._random.random() < self._share

    def add(self, columns: Columns) -> None:
        self._batches.append(columns)
        self._values += sum(column.size for column in columns.values())
        if self._values > _MOST_KEPT_VALUES:
            self._batches = [batch for batch in self._batches if self._random.random() < 0.5]
            self._values, self._share = self._values // 2, self._share / 2

    def samples(self, groups: int) -> Samples:
        names = self._batches[0] if self._batches else {}
        columns = {name: np.concatenate([batch[name] for batch in self._batches]) for name in names}
        columns = columns or {LANE: np.zeros(0, int), WEIGHT: np.zeros(0)}
        columns[WEIGHT] = columns[WEIGHT] / self._share
        return Samples(columns, groups)


def state_columns(
    lanes: Lanes, chosen: Chosen, level: Array, flow: Flow | None, amounts: Collection[Quantity]
) -> Columns:
    lane = np.arange(lanes.count)[chosen]
    columns: Columns = {
        f"part {number}": states[chosen].astype(np.int32) for number, states in enumerate(lanes.parts)
    }
    columns |= {key: values[lane] for key, values in lanes.variables.items()}
    columns |= {LANE: lane.astype(np.int32), LEVEL: level}
    if lanes.model.colors:
        columns[TOP] = lanes.top[lane]
        columns |= {amount.key: lanes.amount(amount.argument or 0, lane, level) for amount in amounts}
    if flow:
        columns |= {
            "inflow": flow.inflow[chosen],
            "outflow": flow.outflow[chosen],
            "drift": flow.drift[chosen],
        }
    else:
        view = lanes.view(lane, level)
        inflow, outflow = (
            np.broadcast_to(view.grid(term)[0], len(lane))
            for term in (lanes.model.inflow, lanes.model.outflow)
        )
        columns |= {"inflow": inflow, "outflow": outflow, "drift": on_arrays("-", [inflow, outflow])}
    return columns
