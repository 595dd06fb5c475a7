"""One sample path, to look at."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mfqlang.diagnostics import Diagnostic
from mfqlang.ir import networks
from mfqlang.ir.model import Model
from mfqlang.rows import Trace
from mfqlang.simulate.crew import blueprint_of
from mfqlang.simulate.engine.state import TIME
from mfqlang.simulate.start import Starts
from mfqlang.simulate.walker import Walker
from mfqlang.simulate.watch import Watch


def _state(model: Model, walker: Walker) -> dict[str, float]:
    grid, state = walker.grid(walker.registers), dict[str, float]()
    for part, states in zip(model.parts, grid.parts, strict=True):
        if part.chain.trace:
            name = f"{part.source}.rate"
            state[name] = state.get(name, 0.0) + float(grid.leaves[part.rate_key].item())
        if part.chain.is_clock or part.chain.trace:
            continue
        counts = np.arange(len(part.chain.states)) == states[0, 0] if part.copies == 1 else states[0, 0]
        for label, count in zip(part.chain.states, counts.tolist(), strict=True):
            state[f"{part.source}.{label}"] = state.get(f"{part.source}.{label}", 0.0) + count
    return state | {variable.name: float(grid.leaves[variable.key].item()) for variable in model.variables}


def _amounts(walker: Walker) -> dict[int, float]:
    bases, colors = walker.engine.array("store")[: walker.path.used].reshape(-1, 2).T
    amounts = np.bincount(colors.astype(int), np.diff(bases, append=walker.path.level))
    return {int(color): float(amounts[int(color)]) for color in colors}


def sample_path(model: Model, steps: int, seed: int | None, warn: Callable[[Diagnostic], None]) -> Trace:
    if len(model.buffers) == 1:
        model = networks.projected(model, networks.mean_level(model.buffers[0]))[0]
    blueprint, kind = blueprint_of(model, Watch({}))
    walker = kind(blueprint, Starts(model, blueprint.continuum.marks), np.random.SeedSequence(seed))
    walker.engine.set(is_traced=True, can_cruise=False)
    rows: list[tuple[float, list[float], dict[int, float], dict[str, float]]] = []
    kept = [blueprint.assembler.leaves[buffer.key] for buffer in model.buffers]
    traced = [f"{part.source}.rate" for part, _ in model.traces]

    def step() -> None:
        list(walker.walk(1, lambda: True))
        levels = walker.registers[kept].tolist() or [walker.path.level]
        place = float(walker.registers[TIME]), levels, _amounts(walker)
        now = _state(model, walker)
        # A trace changes as a step begins.
        if rows and (turned := rows[-1][-1] | {name: now[name] for name in traced}) != rows[-1][-1]:
            rows.append((*rows[-1][:-1], turned))
        # The level moves in the old state, and then the state changes.
        for state in [*(row[-1] for row in rows[-1:]), now]:
            if walker.engine.runs and (not rows or (*place, state) != rows[-1]):
                rows.append((*place, state))

    with ThreadPoolExecutor(1) as pool:
        while walker.engine.events <= steps:
            pool.submit(step).result()
    for found in walker.warnings:
        warn(found)
    time, levels, amounts, states = zip(*rows, strict=True)
    colors = {
        model.color_name(color): np.array([row.get(color, 0.0) for row in amounts])
        for color in sorted(set().union(*amounts))
    }
    by_name = {name: np.array([row[name] for row in states]) for name in states[0]}
    table = np.array(levels)
    buffers = {buffer.name: table[:, buffer.number] for buffer in model.buffers}
    return Trace(np.array(time), table.sum(axis=1), colors, by_name, buffers)
