"""Whether the paths are long enough: how much of its state a lane remembers after the time of a warm-up."""

from __future__ import annotations

import math

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.simulate.lanes import Lanes

_MOST_COUNTS = 8


def snapshot(lanes: Lanes) -> Array:
    """The level, the variables and some of the sources' state, each centred and scaled over the lanes."""
    parts = [states.reshape(lanes.count, -1)[:, :_MOST_COUNTS] for states in lanes.parts]
    values = np.column_stack([lanes.level, *lanes.variables.values(), *parts])
    values = values - values.mean(axis=0)
    return np.asarray(np.nan_to_num(values / values.std(axis=0), posinf=0, neginf=0))


def memory(snapshots: list[Array]) -> float:
    """The largest correlation between successive snapshots, or 0 if chance explains it."""
    products = np.concatenate(snapshots[1:]) * np.concatenate(snapshots[:-1])
    correlation, noise = products.mean(axis=0), np.maximum(products.std(axis=0), 1) / math.sqrt(len(products))
    return float(np.where(correlation > 3 * noise, correlation, 0).max())
