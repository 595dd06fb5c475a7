"""A model's clocks as one chain of exponential stages, each of which stands for a short stretch of time."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.revision import Revision, attribute
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Chain, Label, Model, Moves, Part, SourceEvent
from mfqlang.ir.scalars import Array, is_close, show
from mfqlang.ir.terms import Term

# Two times count as one if they are nearer than this share of the period.
SAME_TIME = 1e-9
# Clocks have a common period only if it holds at most this many of the shortest.
_MOST_TURNS = 400
# Changes are sought between this many times in each period, and then narrowed by this many bisections.
_SAMPLES, _BISECTIONS = 4096, 40
_BREAKS = {"compare", "floor", "ceil", "round", "mod", "min", "max", "abs"}


def clocks_of(model: Model) -> list[Part]:
    return [part for part in model.parts if part.chain.is_clock]


def period_of(clock: Part) -> float:
    period = clock.chain.timers[0].law
    assert isinstance(period, float)
    return period


def common_period(clocks: list[Part]) -> float | None:
    shortest = min(map(period_of, clocks))
    ratios = [period_of(clock) / shortest for clock in clocks]
    fractions = [Fraction(ratio).limit_denominator(_MOST_TURNS) for ratio in ratios]
    turns = math.lcm(*(fraction.numerator for fraction in fractions))
    is_exact = all(is_close(float(near), ratio) for near, ratio in zip(fractions, ratios, strict=True))
    return turns * shortest if is_exact and turns <= _MOST_TURNS else None


def _shown(clock: Part, times: Array) -> Array:
    """What the clock shows at these times."""
    period = period_of(clock)
    return np.asarray(np.maximum(times - period * np.floor(times / period + SAME_TIME), 0.0))


def _side(node: Term, grid: Grid) -> Array:
    """A number that changes where the node has a jump or a corner."""
    if node.op in ("floor", "ceil", "round"):
        return grid(node)
    args = np.broadcast_arrays(*map(grid, node.args))
    if node.op == "mod":
        return np.asarray(np.floor(args[0] / args[1]))
    if node.op in ("min", "max"):
        return np.asarray((np.argmin if node.op == "min" else np.argmax)(args, axis=0))
    difference = args[0] if node.op == "abs" else args[0] - args[1]
    return np.asarray(difference >= 0 if node.data in ("<", ">=") else difference > 0)


def changes(model: Model, used: Iterable[Term], end: float) -> Array:
    """The times from 0 to `end`, both included, at which a clock wraps, or one of these terms jumps or bends."""
    clocks = clocks_of(model)
    keys = {clock.time_key for clock in clocks}
    found = [np.arange(0, end, period_of(clock)) for clock in clocks]
    shortest = min(map(period_of, clocks))
    count = math.ceil(_SAMPLES * end / shortest)
    times = np.linspace(2 * SAME_TIME * shortest, end - 2 * SAME_TIME * shortest, count + 1)
    for node in terms.walk(used, lambda node: bool(keys & node.reads)):
        others = node.reads - keys
        # A comparison of the time with the level has no time of its own at which it changes.
        if node.op in _BREAKS and all(key.startswith(("source ", "var ")) for key in others):
            found.append(_changes_of(node, Environment(model).grid if others else Grid({}), clocks, times))
    inner = np.sort(np.concatenate(found))
    inner = inner[np.diff(inner, append=end) > 4 * SAME_TIME * shortest]
    # Rounded, so that measures with the same changes find the same stages.
    rounded = np.round(inner[1:], 11 - math.floor(math.log10(shortest)))
    return np.concatenate([[0.0], rounded, [end]])


def _changes_of(node: Term, states: Grid, clocks: list[Part], times: Array) -> Array:
    def sides(at: Array) -> Array:
        grid = states.having({clock.time_key: at[:, None] % period_of(clock) for clock in clocks})
        with np.errstate(all="ignore"):
            return np.nan_to_num(_side(node, grid), nan=-0.5)

    found, low, end = [np.zeros(0)], times[:-1], times[1:]
    # Each pass finds one more change between two samples.
    while (differs := (sides(low) != sides(end)).any(axis=1)).any() and len(found) < _BISECTIONS:
        low, end = low[differs], end[differs]
        before, high = sides(low), end
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_same = (sides(middle) == before).all(axis=1)
            low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
        found.append(low := high)
    return np.concatenate(found)


def in_stages(model: Model, edges: Array, leak: float | None = None) -> Revision:
    """The first clock becomes a ring with a stage between each two edges, and all the clocks read that.

    With a `leak`, it becomes a line instead, and each stage's rate is less by that much. The stage between
    the last two edges then shows the time at its start, and is followed by one that never ends.
    """
    clocks, widths = clocks_of(model), np.diff(edges)
    first, times = clocks[0], edges[:-1] + widths / 2
    if leak is not None:
        times = np.append(times[:-1], [edges[-2], edges[-2]])
    origin = np.arange(len(widths))
    emitted: list[frozenset[Label]] = [frozenset()] * len(widths)
    events = {}
    for clock in clocks:
        for label in clock.chain.timers[0].events:
            own = label if clock is first else Label(f"{clock.source}.{label}")
            events[SourceEvent(clock.source, label)] = SourceEvent(first.source, own)
            for stage in np.flatnonzero(_shown(clock, edges[1:]) <= SAME_TIME * period_of(clock)):
                emitted[stage] |= {own}
    moves = []
    for labels in dict.fromkeys(emitted):
        chosen = origin[[each == labels for each in emitted]]
        moves.append(Moves(chosen, (chosen + 1) % len(times), 1 / widths[chosen] - (leak or 0.0), labels))
    stages = Chain(
        first.chain.name,
        tuple(Label(f"time near {show(round(time, 6))}") for time in _shown(first, times).tolist()),
        np.eye(1, len(times))[0],
        {},
        tuple(moves),
        frozenset().union(*emitted),
        (),
        first.chain.site,
        staging="ring" if leak is None else "line",
    )
    parts = list(model.parts)
    for clock in clocks:
        stopped = replace(clock.chain, timers=(), is_clock=False)
        parts[clock.number] = replace(clock, chain=stages if clock is first else stopped)
    readings = {clock.time_key: attribute(first, _shown(clock, times)) for clock in clocks}

    def reading(term: Term) -> Term:
        if term.op == "attribute" and term.data[0] == first.number:
            return attribute(first, term.data[1].repeat(len(times)))
        is_time = term.op == "leaf" and term.data in readings
        return terms.relocated(readings[term.data], term.site) if is_time else term

    return Revision(model, parts, reading, events)
