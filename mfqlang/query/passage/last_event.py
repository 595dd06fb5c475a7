"""The event that ends a passage: the joint law of the state before it and of what a measure reads after it.

The layout's variable is the level before the event. A column holds the state before it, a class of equal values
after it and, in a discrete queue, the change of the level. Its density is the mean time spent there, times the rate
of such an event.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfqlang.compile.levels import whole_neighbours
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.method import SIMULATE
from mfqlang.query.passage.last_jump import LastJump, out_of_reach, routing_map
from mfqlang.query.passage.overshoot import next_steps
from mfqlang.query.passage.stopping import Stopped, cells_of, changes_of, stopped_at, with_thresholds_at
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.solve.blocks import Edges, accumulate, index_of, is_regime, threshold_zone
from mfqlang.solve.transient.occupancy import Occupancy

_CHANGE = "change of the level"
# What an event's rate multiplies: the time in a phase, the arrivals at a threshold in it, or the start.
_TIME, _ARRIVALS, _START = range(3)


class _Events(NamedTuple):
    """From a phase in a zone, at a rate, to a state in a row of `Stopped.met` or, after those, of `met_beyond`."""

    source: Array
    zone: Array
    phase: Array
    rate: Array
    row: Array
    state: Array
    change: Array


def _events(source: int, zone: int, edges: Edges) -> _Events:
    """Events that stay in their zone."""
    zeros = np.zeros(len(edges.origin), int)
    return _Events(
        zeros + source, zeros + zone, edges.origin, edges.weight, zeros + zone, edges.target, zeros
    )


def _read_after(measure: Measure, is_discrete: bool) -> tuple[list[Term], list[Term]]:
    """The largest parts of the measure that have one value in each zone after the event; and the other uses of `level`."""
    mixed: set[Term] = set()
    for node in terms.walk(measure.terms):
        is_level = node.op == "leaf" and node.data == LEVEL
        varies = (
            LEVEL in (node.reads if is_discrete else node.smooth) and node.op != "flow" and bool(node.args)
        )
        if is_level or varies or node.op == "before" or any(a.op == "before" for a in terms.walk([node])):
            mixed.add(node)
    outer = list(terms.walk(measure.terms, lambda node: node in mixed and node.op != "before"))
    parts = [*measure.terms, *(arg for node in outer for arg in node.args)]
    fixed = list(dict.fromkeys(part for part in parts if part not in mixed and part.reads))
    return fixed, [node for node in outer if node.op == "leaf"]


def mixes_levels(analysis: LevelAnalysis, measure: Measure) -> bool:
    """Whether the measure needs the level after a fluid queue's jump, and not only its zone."""
    compiled = analysis.compiled
    has_jumps = compiled.direction[~compiled.is_start].any()
    return bool(has_jumps and not compiled.system.is_discrete and _read_after(measure, False)[1])


def _stopped(analysis: LevelAnalysis, goal: Term, after: list[Term], measure: Measure) -> Stopped:
    """With thresholds so placed that in a discrete or an endless regime, every event does the same at all levels."""
    model, compiled = analysis.table.model, analysis.compiled
    on_level = [handler for handler in model.handlers if isinstance(handler.trigger, LevelEvent)]
    if model.is_discrete:
        special = [
            0.0,
            *changes_of(analysis, [goal]),
            *([model.capacity] if compiled.system.is_bounded else []),
        ]
        special += [handler.trigger.level for handler in on_level if isinstance(handler.trigger, LevelEvent)]
        special += compiled.levels.tolist() if any(LEVEL in term.reads for term in after) else []
        longest = next_steps(compiled)[1].max() + 1
        near = np.unique(whole_neighbours(special)[:, None] + np.arange(-longest, longest + 1))
        return stopped_at(
            with_thresholds_at(analysis, near[(near >= 0) & (near <= model.capacity)].tolist()), [goal]
        )
    if any(handler.jump for handler in on_level):
        raise measure.site.error(
            "in a fluid queue, `run` can't find `before` where a handler on the level jumps", SIMULATE
        )
    comparisons = [node for node in terms.walk(after, lambda node: node.op != "flow") if node.op == "compare"]
    if not compiled.system.is_bounded and (reach := out_of_reach(compiled)):
        highest = max([compiled.levels[-1], *changes_of(analysis, [goal, *comparisons])])
        analysis = with_thresholds_at(analysis, [float(highest + reach)])
    return stopped_at(analysis, [goal], comparisons)


class LastEvent:
    """`measure` is the one asked, written on `layout`."""

    def __init__(self, analysis: LevelAnalysis, goal: Term, measure: Measure) -> None:
        is_discrete = analysis.table.model.is_discrete
        after, levels = _read_after(measure, is_discrete)
        self.stopped = stopped = _stopped(analysis, goal, after, measure)
        self._going = cells_of(stopped.system, stopped.episode.support)
        self._going[:, : stopped.states] &= stopped.met == 0
        classes, values = self._classes(after)
        found = self._discrete_events() if is_discrete else self._fluid_events()
        events = _Events(*map(np.concatenate, zip(*found, strict=True)))
        ends = (events.state < stopped.states) & (classes[events.row, events.state % stopped.states] >= 0)
        self.events = events = _Events(*(column[ends] for column in events))
        keys = np.column_stack(
            [stopped.compiled.state[events.phase], classes[events.row, events.state], events.change]
        )
        ways = () if is_discrete else np.unique(stopped.compiled.direction[~stopped.compiled.is_start])
        self.jumps = [LastJump(stopped, int(way), classes, self._going) for way in ways if way]
        # The first column is there even if no event can end the passage.
        every = np.zeros((1, 3), int), keys
        if self.jumps:
            every = np.pad(np.argwhere(np.ones((stopped.states, len(values)))), ((0, 0), (0, 1))), keys
        self.columns, places = np.unique(np.vstack(every), axis=0, return_inverse=True)
        self.column_of = places.ravel()[len(every[0]) :]
        before, kind, change = self.columns.T
        leaves = {f"after {number}": values[kind, number][None] for number in range(len(after))}
        inside = stopped.analysis.layout(measure)
        grid = inside.grid.columns(before).having({**leaves, _CHANGE: change[None] * 1.0})
        self.layout = Layout(LEVEL, inside.low, inside.high, grid, is_discrete)
        self.measure = _rewritten(measure, after, levels if is_discrete else [])

    def _classes(self, after: list[Term]) -> tuple[Array, Array]:
        """By row and state, the class of the values of `after`, or -1 if the goal is not met; and those values."""
        stopped = self.stopped
        grids = [stopped.grid, *(end.grid for end in stopped.ends)]
        tables = []
        for grid, met in zip(grids, [stopped.met, *stopped.met_beyond], strict=True):
            tables.append(
                np.stack([met * 0.0, *(np.broadcast_to(grid(t), met.shape) for t in after)], axis=-1)
            )
        is_met = np.vstack([stopped.met, *stopped.met_beyond]) > 0
        classes = np.full(is_met.shape, -1)
        if not is_met.any():
            return classes, np.zeros((1, len(after)))
        values, inverse = np.unique(np.concatenate(tables)[is_met], axis=0, return_inverse=True)
        classes[is_met] = inverse.ravel()
        return classes, values[:, 1:]

    def _at_start(self) -> _Events:
        start = self.stopped.compiled.start
        phases = np.flatnonzero(start.weights)
        settled = routing_map(self.stopped.system, start.threshold, on_arrival=False)[phases]
        return _events(_START, threshold_zone(start.threshold), Edges(phases, settled, start.weights[phases]))

    def _fluid_events(self) -> Iterator[_Events]:
        """All but the jumps that may leave their zone. A random start counts as its own past."""
        stopped, compiled = self.stopped, self.stopped.compiled
        states, is_origin = np.arange(stopped.states), (compiled.direction == 0) | compiled.is_start
        yield self._at_start()
        for zone, going in enumerate(self._going):
            rates = compiled.system.dynamics_of(zone).rates
            rates = rates.only(going[rates.origin] & is_origin[rates.origin])
            if not is_regime(zone):
                settled = routing_map(stopped.system, index_of(zone), on_arrival=False)
                rates = rates._replace(target=settled[rates.target])
                arrived = routing_map(stopped.system, index_of(zone), on_arrival=True)[states]
                yield _events(_ARRIVALS, zone, Edges(states, arrived, np.ones(len(states))))
            elif zone + 1 == len(self._going):
                lands = np.where(compiled.is_start[rates.target], rates.target, compiled.state[rates.target])
                rates = rates._replace(target=lands)
            yield _events(_TIME, zone, rates)

    def _discrete_events(self) -> Iterator[_Events]:
        stopped, system = self.stopped, self.stopped.compiled.system
        yield self._at_start()
        steps = []
        for zone, going in enumerate(self._going):
            dynamics = system.dynamics_of(zone)
            rates, cut = (dynamics.rates, {}) if is_regime(zone) else stopped.cut_steps(index_of(zone))
            for way, edges in ((0, rates), (1, cut.get(1, dynamics.up)), (-1, cut.get(-1, dynamics.down))):
                events = _events(
                    _TIME, zone, edges.only(going[edges.origin] & (edges.origin < stopped.states))
                )
                steps.append(events._replace(change=events.change + way))
        yield self._walked(_Events(*map(np.concatenate, zip(*steps, strict=True))))

    def _walked(self, steps: _Events) -> _Events:
        """Follows each jump from its first step, whose direction is in `change`, to where it lands."""
        stopped, compiled = self.stopped, self.stopped.compiled
        following, left = next_steps(compiled)
        levels, capacity = compiled.levels, compiled.table.model.capacity
        first = levels[index_of(steps.zone)] + is_regime(steps.zone)
        level, way, phase, row = first.copy(), steps.change.copy(), steps.state.copy(), steps.zone.copy()
        handled = [
            k for k, threshold in enumerate(stopped.system.thresholds) if threshold.arrival is not None
        ]
        arrivals = {levels[k]: routing_map(stopped.system, k, on_arrival=True) for k in handled}
        while way.any():
            level += way
            offset = len(stopped.met)
            for end, met in zip(stopped.ends, stopped.met_beyond, strict=True):
                past = np.flatnonzero((way == end.way) & ((level < 0) | (level > capacity)))
                piece, phase[past], way[past] = left[phase[past]], compiled.state[phase[past]], 0
                is_met = met[piece, phase[past]] > 0
                level[past] = end.edge + end.way * (piece + 1) * is_met
                row[past] = np.where(is_met, offset + piece, threshold_zone(end.index))
                offset += len(met)
            for threshold, arrived in arrivals.items():
                there = (way != 0) & (level == threshold)
                phase[there] = arrived[phase[there]]
            moved = np.flatnonzero(way)
            below = levels.searchsorted(level[moved], "right") - 1
            row[moved] = threshold_zone(below) + (level[moved] > levels[below])
            way[moved], phase[moved] = compiled.direction[phase[moved]], following[phase[moved]]
        return steps._replace(row=row, state=phase, change=(level - first).astype(int))

    def law(self, occupancy: Occupancy) -> Law:
        return _LastEventLaw(self, occupancy)


def _rewritten(measure: Measure, after: list[Term], levels: list[Term]) -> Measure:
    changes = {node: node.args[0] for node in terms.walk(measure.terms) if node.op == "before"}
    for number, term in enumerate(after):
        changes[term] = terms.leaf(f"after {number}", term.site)
        changes[term].kind = term.kind
    changes |= {node: Term("+", (node, terms.leaf(_CHANGE, node.site)), node.site) for node in levels}
    return measure.with_replaced(changes)


class _LastEventLaw(Law):
    # The moments of an upward jump's origin are turned about, which costs digits at high orders.
    fitting_degree = 8

    def __init__(self, last: LastEvent, occupancy: Occupancy) -> None:
        self._last, self._occupancy, self._width = last, occupancy, len(last.columns)

    def _of(self, source: int, zone: int) -> Array:
        return np.flatnonzero((self._last.events.source == source) & (self._last.events.zone == zone))

    def _by_column(self, chosen: Array, rows: Array) -> Array:
        phase, rate = self._last.events.phase[chosen], self._last.events.rate[chosen]
        return np.array(
            [accumulate(self._last.column_of[chosen], row[phase] * rate, self._width) for row in rows]
        )

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        occupancy, total = self._occupancy, np.zeros((degree + 1, self._width))
        if len(chosen := self._of(_TIME, zone)):
            total += self._by_column(chosen, occupancy.in_zone(zone, low, high, degree, from_top))
        if len(chosen := self._of(_ARRIVALS, zone)):
            total += self._by_column(chosen, occupancy.arrivals(index_of(zone))[None])
        if len(chosen := self._of(_START, zone)):
            total += self._by_column(chosen, np.ones((1, occupancy.system.size)))
        for jump in self._last.jumps:
            total += jump.moments(occupancy, zone, low, high, degree, from_top).reshape(degree + 1, -1)
        return Measured(total)

    def density(self, zone: int, point: float, side: int) -> Measured:
        occupancy, total = self._occupancy, np.zeros(self._width)
        if len(chosen := self._of(_TIME, zone)):
            total += self._by_column(chosen, occupancy.density(index_of(zone), point)[None])[0]
        for jump in self._last.jumps:
            total += jump.density(occupancy, zone, point).ravel()
        return Measured(total)
