"""The compiled export: named arrays, the same in .npz, .mat and .json. docs/reference/export.md lists them."""

from __future__ import annotations

import io
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfqlang.solve.api.layered_exports import WIDTHS, LayeredSolution, layers_of
from mfqlang.solve.api.raw import ColoredSolution
from mfqlang.solve.blocks import (
    NO_EDGES,
    REGIMES,
    Array,
    Dynamics,
    Edges,
    SolveError,
    Start,
    System,
    Threshold,
    threshold_zone,
)
from mfqlang.solve.colored.stack import ColorBlock, Stack
from mfqlang.solve.markov.classes import drift_sign
from mfqlang.solve.regimes.graph import PhaseGraph, top_classes
from mfqlang.solve.regimes.law import LevelLaw

# A model is written in the first format that can hold it, so that older releases open all they can solve.
FIRST_FORMAT, LAYERED_FORMAT = 1, 2
# Dense generators are only a convenience, and are left out past 32 MB of doubles.
_MOST_DENSE_ENTRIES = 4_000_000
Export = dict[str, Any]


def _table(entries: Iterable[tuple[Sequence[int], Edges | None]], keys: int = 1) -> Array:
    """A row for each edge: its keys, origin, target and rate."""
    rows = [
        np.column_stack([np.tile(key, (len(edges.origin), 1)), *edges]) for key, edges in entries if edges
    ]
    return np.vstack([np.zeros((0, keys + 3)), *rows])


def _generators(blocks: Sequence[Edges], leaving: Sequence[Edges], size: int) -> Export:
    if len(blocks) * size**2 > _MOST_DENSE_ENTRIES:
        return {}
    phases = np.arange(size)
    dense = [rates.block(phases, phases, size)[:, :-1] for rates in blocks]
    return {
        "generators": np.array(
            [q - np.diag(q.sum(axis=1) + out.row_sums(size)) for q, out in zip(dense, leaving, strict=True)]
        )
    }


def system_arrays(system: System, start: Start) -> Export:
    zone_count = len(system.thresholds) + len(system.regimes)
    by_zone = [system.dynamics_of(zone) for zone in range(zone_count)]
    numbers = {dynamics: number for number, dynamics in enumerate(dict.fromkeys(by_zone))}
    arrays: Export = {
        "kind": "discrete" if system.is_discrete else "fluid",
        "continuity": system.continuity,
        "levels": np.array([threshold.level for threshold in system.thresholds]),
        "zones": np.array([numbers[dynamics] for dynamics in by_zone]),
        "clock": by_zone[0].clock,
        "exits": np.array([threshold.exits for threshold in system.thresholds]),
        "start": start.weights,
        "start_threshold": start.threshold,
    }
    arrays |= {
        name: np.array([getattr(dynamics, name) + np.zeros(system.size) for dynamics in numbers])
        for name in ("drift", "variance", "leak")
    }
    arrays |= {
        name: _table(([number], getattr(dynamics, name)) for dynamics, number in numbers.items())
        for name in ("rates", "up", "down")
    }
    arrays |= {
        name: _table(([k], getattr(t, name)) for k, t in enumerate(system.thresholds))
        for name in ("arrival", "settle")
    }
    return arrays | _generators(
        [dynamics.rates for dynamics in numbers],
        [Edges.joined([dynamics.up, dynamics.down]) for dynamics in numbers],
        system.size,
    )


def stack_arrays(stack: Stack, start: Array) -> Export:
    blocks = {block: number for number, block in enumerate(dict.fromkeys(stack.blocks))}
    members = [
        np.column_stack([np.full(len(b.phases), number), b.phases, b.drift, b.clock])
        for b, number in blocks.items()
    ]
    lifted = [Edges.joined(list(block.lifts.values())) for block in blocks]
    return {
        "kind": "colored",
        "blocks": np.array([blocks[block] for block in stack.blocks]),
        "members": np.vstack(members),
        "rates": _table(
            (([number, by], e) for b, number in blocks.items() for by, e in {0: b.rates, **b.lifts}.items()),
            keys=2,
        ),
        "arrival_offset": stack.arrival_offset,
        "start": start,
    } | _generators([block.rates for block in blocks], lifted, 2 * stack.arrival_offset)


def encoded(export: Export, suffix: str) -> bytes:
    stream: Any = io.BytesIO()
    if suffix == ".json":
        return json.dumps(
            {name: np.asarray(value).tolist() for name, value in export.items()}, allow_nan=False
        ).encode()
    if suffix == ".mat":
        from scipy.io import savemat

        savemat(stream, export | {"labels": np.array(export["labels"], object)}, do_compression=True)
    else:
        np.savez_compressed(stream, **export)
    return bytes(stream.getvalue())


def load_export(path: str | os.PathLike[str]) -> Export:
    """The arrays that `mfqc compile` wrote, with the same shapes from each kind of file."""
    path = Path(path)
    if path.suffix.lower() == ".json":
        stored = json.loads(path.read_bytes())
    elif path.suffix.lower() == ".mat":
        from scipy.io import loadmat

        stored = {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
        stored["labels"] = ["".join(label.ravel()) for label in stored.get("labels", np.zeros(0)).ravel()]
    else:
        with np.load(path) as archive:
            stored = dict(archive)
    if "format" not in stored or np.asarray(stored["format"]).item() not in (FIRST_FORMAT, LAYERED_FORMAT):
        raise ValueError(
            f"{path} is not an export of format {FIRST_FORMAT} or {LAYERED_FORMAT}; a newer mfqlang may have written it"
        )
    export = {name: np.asarray(value) for name, value in stored.items()}
    widths = dict.fromkeys(["rates", "up", "down", "arrival", "settle", "members"], 4)
    if export["kind"].item() == "colored":
        widths["rates"] = 5
    elif export["kind"].item() == "layered":
        widths = WIDTHS
    vectors = ("levels", "zones", "blocks", "clock", "start", "labels")
    for name, array in export.items():
        if name in widths:
            export[name] = array.reshape(-1, widths[name])
        elif name in vectors:
            export[name] = array.ravel()
        elif name not in ("drift", "variance", "leak", "exits", "generators"):
            export[name] = array.item()
    return export


def _edges_by_key(table: Array) -> dict[tuple[int, ...], Edges]:
    keys = table[:, :-3].astype(int)
    groups = np.split(table, np.flatnonzero(np.diff(keys, axis=0).any(axis=1)) + 1) if len(table) else []
    return {
        tuple(rows[0, :-3].astype(int).tolist()): Edges(
            rows[:, -3].astype(int), rows[:, -2].astype(int), rows[:, -1]
        )
        for rows in groups
    }


class LevelSolution:
    """The long-run law of an uncolored queue. Vectors are over all phases.

    An unstable queue, or one with several closed classes, raises SolveError.
    """

    def __init__(self, system: System, start: Start) -> None:
        graph = PhaseGraph(system)
        reachable = graph.reachable(start)
        if not system.is_bounded and any(drift_sign(*found) >= 0 for found in top_classes(system, reachable)):
            raise SolveError("the queue is unstable")
        self._clock = system.thresholds[0].dynamics.clock
        classes = [
            members
            for members in graph.closed_classes(reachable)
            if members.nodes[..., self._clock > 0].any()
        ]
        if len(classes) != 1:
            raise SolveError("the queue has more than one closed class")
        self._law = LevelLaw(system, classes[0])
        self.levels = np.array([threshold.level for threshold in system.thresholds])
        tops = [*self.levels[1:], math.inf]
        self._regimes = [(k, (self.levels[k], tops[k])) for k in range(len(system.regimes))]

    @property
    def mass(self) -> Array:
        """P(level = levels[k], phase = j) at [k, j]."""
        return np.asarray(
            np.array([self._law.mass(index) for index in range(len(self.levels))]) * self._clock
        )

    def density(self, level: float) -> Array:
        if self._law.system.is_discrete:
            raise ValueError("a discrete level has no density")
        found = [
            self._law.density(index, level) for index, (low, high) in self._regimes if low <= level < high
        ]
        return np.asarray((found[0] if found else 0) * self._clock)

    def tail(self, level: float) -> float:
        """P(level > level)."""
        level = float(np.floor(level)) if self._law.system.is_discrete else level
        between = [
            self._law.moments(k, max(low, level), high, 0)[0]
            for k, (low, high) in self._regimes
            if high > level
        ]
        return float(self.mass[self.levels > level].sum() + sum(found @ self._clock for found in between))

    def mean(self) -> float:
        # A regime's moments are taken about its lowest level, which is one step up in a discrete queue.
        first = 1 if self._law.system.is_discrete else 0
        between = [[low + first, 1] @ self._law.moments(k, low, high, 1) for k, (low, high) in self._regimes]
        return float(self.levels @ self.mass.sum(axis=1) + sum(found @ self._clock for found in between))


def solve_export(export: Mapping[str, Any]) -> LevelSolution | ColoredSolution | LayeredSolution:
    """The long-run law of what `load_export` gives."""
    if export["kind"] == "layered":
        return LayeredSolution(layers_of(export), export["start"])
    rates = _edges_by_key(export["rates"])
    if export["kind"] == "colored":
        members, blocks = export["members"], []
        lifts: dict[int, dict[int, Edges]] = {}
        for (number, by), edges in rates.items():
            lifts.setdefault(number, {})[by] = edges
        for number, own in enumerate(np.split(members, np.flatnonzero(np.diff(members[:, 0])) + 1)):
            leaving = lifts.get(number, {})
            blocks.append(
                ColorBlock(own[:, 1].astype(int), own[:, 2], own[:, 3], leaving.pop(0, NO_EDGES), leaving)
            )
        stack = Stack(tuple(blocks[number] for number in export["blocks"]), export["arrival_offset"])
        return ColoredSolution(stack, np.flatnonzero(export["start"]), len(export["labels"]))
    up, down, arrival, settle = (_edges_by_key(export[name]) for name in ("up", "down", "arrival", "settle"))
    distinct = [
        Dynamics(
            rates.get((n,), NO_EDGES),
            drift,
            variance,
            export["clock"],
            up.get((n,), NO_EDGES),
            down.get((n,), NO_EDGES),
            leak,
        )
        for n, (drift, variance, leak) in enumerate(
            zip(export["drift"], export["variance"], export["leak"], strict=True)
        )
    ]
    by_zone = [distinct[number] for number in export["zones"]]
    thresholds = tuple(
        Threshold(level, by_zone[threshold_zone(k)], export["exits"][k], arrival.get((k,)), settle.get((k,)))
        for k, level in enumerate(export["levels"].tolist())
    )
    system = System(thresholds, tuple(by_zone[REGIMES]), export["kind"] == "discrete", export["continuity"])
    return LevelSolution(system, Start(export["start_threshold"], export["start"]))
