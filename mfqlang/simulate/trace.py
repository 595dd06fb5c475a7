"""One sample path, to look at."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.model import Model
from mfqlang.rows import Trace
from mfqlang.simulate.actions import Watcher
from mfqlang.simulate.lanes import ALL, Lanes
from mfqlang.simulate.paths import Paths


def _state(lanes: Lanes) -> dict[str, float]:
    state: dict[str, float] = {}
    for part, states in zip(lanes.model.parts, lanes.parts, strict=True):
        counts = np.arange(len(part.chain.states)) == states[0] if part.copies == 1 else states[0]
        for label, count in zip(part.chain.states, counts.tolist(), strict=True):
            state[f"{part.source}.{label}"] = state.get(f"{part.source}.{label}", 0.0) + count
    return state | {
        variable.name: float(lanes.variables[variable.key][0]) for variable in lanes.model.variables
    }


def sample_path(
    model: Model, steps: int, random: np.random.Generator, warn: Callable[[Diagnostic], None]
) -> Trace:
    paths = Paths(model, 1, (), Watcher(), random, warn)
    lanes, now = paths.lanes, 0.0
    rows: list[tuple[float, float, dict[int, float], dict[str, float]]] = []

    def note() -> None:
        present = lanes.colors[0, 1 : lanes.depth[0] + 1].tolist()
        row = (
            now,
            float(lanes.level[0]),
            {int(c): float(lanes.amount(c, ALL, lanes.level)[0]) for c in present},
            _state(lanes),
        )
        if not rows or row != rows[-1]:
            rows.append(row)

    with np.errstate(all="ignore"):
        note()
        for _ in range(steps):
            step = paths.advance()
            now += float(step.time[0])
            note()
            paths.finish(step)
            note()
    time, level, amounts, states = zip(*rows, strict=True)
    colors = {
        model.color_name(c): np.array([row.get(c, 0.0) for row in amounts])
        for c in sorted(set().union(*amounts))
    }
    return Trace(
        np.array(time),
        np.array(level),
        colors,
        {name: np.array([row[name] for row in states]) for name in states[0]},
    )
