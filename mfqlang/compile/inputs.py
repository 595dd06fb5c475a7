"""The net input of one share of a queue, as a chain with flows, jumps and timers: in each zone, or at each time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mfqlang import limits
from mfqlang.compile.clocks import changes, common_period, period_of
from mfqlang.compile.environment import Environment
from mfqlang.compile.events import Effects, Events
from mfqlang.compile.flows import evaluate_flows, raise_if_invalid
from mfqlang.compile.levels import level_table
from mfqlang.compile.long_run import several_classes
from mfqlang.compile.table import Table, raise_if_reached
from mfqlang.compile.timers import in_phases
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.cumulants import Transform
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.families import constant
from mfqlang.ir.grid import DistributionTable
from mfqlang.ir.model import Handler, Jump, LevelEvent, Model, Moves, Part, SourceEvent
from mfqlang.ir.scalars import Array
from mfqlang.ir.simple_laws import AnyLaw
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.solve.blocks import Edges
from mfqlang.solve.markov.digraph import Graph
from mfqlang.solve.tails.additive import NO_STEPS, Additive, Size, Steps
from mfqlang.solve.tails.periodic import Periodic

# The matrices of a chain that follows a clock are dense.
_MOST_PERIODIC_STATES = 300
# Between two changes of a clock, the moves that can happen are sought at these shares of the way.
_PROBES = np.array([0.031, 0.27, 0.5, 0.618, 0.977])


class _AnyLawEvents(Events):
    """A jump needs only its transform here, so its size may have any law."""

    def _valid_sizes(self, jump: Jump, size: Array) -> tuple[Array, str, str | None]:
        if self._model.is_discrete:
            return super()._valid_sizes(jump, size)
        return size >= 0, "this is no size for a jump: {}", None


def _with_sizes_as_laws(model: Model) -> Model:
    """In a fluid queue, a size that is a number becomes a law with that one value."""

    def changed(handler: Handler) -> Handler:
        if model.is_discrete or not (jump := handler.jump) or jump.size.kind != "number":
            return handler
        law = Term(
            "deferred", (jump.size,), jump.size.site, partial(constant, jump.size.site), "distribution"
        )
        return replace(handler, jump=replace(jump, size=law))

    return replace(model, handlers=tuple(map(changed, model.handlers)))


def _without_timers(model: Model, as_moves: bool) -> Model:
    """Either its other moves alone, or with `as_moves` its timers alone, each as a move at the rate 1."""

    def changed(part: Part) -> Part:
        ends = [
            Moves(np.array([t.origin]), np.array([t.target]), np.ones(1), t.events) for t in part.chain.timers
        ]
        moves = tuple(ends) if as_moves else part.chain.moves
        return replace(part, chain=replace(part.chain, moves=moves, timers=()))

    handlers = [each for each in model.handlers if not as_moves or isinstance(each.trigger, SourceEvent)]
    return replace(model, parts=tuple(map(changed, model.parts)), handlers=tuple(handlers))


def _with_plain_timers(model: Model) -> Model:
    """One source's timers stay as they are. Where other things move while they run, they must become phases."""
    heard = [handler.trigger for handler in model.handlers if isinstance(handler.trigger, SourceEvent)]
    parts = [
        replace(part, chain=replace(part.chain, timers=()))
        if part.chain.is_clock and not any(event.matches(part, part.chain.events) for event in heard)
        else part
        for part in model.parts
    ]
    model = replace(model, parts=tuple(parts))
    is_alone = len(parts) == 1 and parts[0].copies == 1 and not model.variables and not reads_time(model)
    laws = [timer.law for part in parts for timer in part.chain.timers]
    if not is_alone and laws and all(isinstance(law, Distribution) for law in laws):
        return in_phases(model).model
    return model


def reads_time(model: Model) -> bool:
    return any(key.startswith("clock ") for term in model.terms() for key in term.reads)


def reads_level(model: Model) -> bool:
    is_watched = any(isinstance(handler.trigger, LevelEvent) for handler in model.handlers)
    return is_watched or any(LEVEL in term.reads for term in model.terms())


class Input:
    """One copy of a share. Its tables are those of `environment`, which has no timers."""

    def __init__(self, model: Model) -> None:
        self.model = model = _with_plain_timers(_with_sizes_as_laws(model))
        if model.state_count > limits.COUPLED_STATES:
            names = " and ".join(dict.fromkeys(f"`{part.source}`" for part in model.parts)) or "the variables"
            raise model.site.error(
                f"this needs the joint states of {names}, which are past the limit of {limits.COUPLED_STATES:,}",
                "sources need none if their rates are only added up and scaled, and nothing else reads or sets them",
            )
        self._timed = [part for part in model.parts if part.chain.timers]
        if self._timed and (len(self._timed) > 1 or self._timed[0].copies > 1 or reads_time(model)):
            raise self._ageing()
        self.environment = Environment(_without_timers(model, as_moves=False))
        self._laws = DistributionTable()
        self._sizes: list[Size] = []
        self._places: dict[tuple[bool, int], int] = {}

    def _ageing(self) -> ModelError:
        timers = [timer for part in self._timed for timer in part.chain.timers]
        timer = next(each for each in timers if not isinstance(each.law, Distribution))
        return timer.site.error(
            "this time runs on while something else that is tied to its source moves, so the tail has no exact form",
            "give it a phase-type law, such as `Erlang(k, mean = ...)` or `Fit(mean, scv)`",
        )

    def _size(self, is_down: bool, size: int) -> int:
        if self.model.is_discrete and not size:
            return -1
        if (is_down, size) not in self._places:
            law: AnyLaw = float(size) if self.model.is_discrete else self._laws.entries[size]
            self._places[is_down, size] = len(self._sizes) if Transform(law).support[1] else -1
            self._sizes.append(Size(-1 if is_down else 1, Transform(law)))
        return self._places[is_down, size]

    def _steps(self, effects: Effects) -> Steps:
        plain = Edges.joined(effects.plain)
        steps = Steps(*plain, np.full(len(plain.origin), -1))
        for jumps in effects.jumps:
            sizes = np.array([self._size(jumps.is_down, size) for size in jumps.size.tolist()], int)
            steps = steps.joined(Steps(*jumps.edges, sizes))
        return steps.only(steps.weight > 0)

    @cached_property
    def _timed_state(self) -> Array:
        return np.asarray(self.environment.grid.parts[self._timed[0].number][0])

    @cached_property
    def _waits(self) -> dict[int, Transform]:
        waits: dict[int, Transform] = {}
        for timer in (timer for part in self._timed for timer in part.chain.timers):
            if (law := Transform(timer.law)).mean == math.inf:
                raise timer.site.error("this time has an infinite mean, so its source has no long run")
            waits |= dict.fromkeys(np.flatnonzero(self._timed_state == timer.origin).tolist(), law)
        return waits


class Zoned(Input):
    """`chains[zone]` is the input there, and `occupied[zone]` covers the states that can occur there.

    If the states move in the same ways at every level, `occupied` is exact, and holds the long run's states, while
    `reached` holds those of the start too.
    """

    occupied: Array
    reached: Array

    def compile(self, levels: Array, starts_anywhere: bool = False, has_jumps: bool = False) -> None:
        table = level_table(self.environment, levels)
        table.grid.table = self._laws
        flows, events, timer_events = evaluate_flows(table), _AnyLawEvents(table), None
        if self._timed:
            timer_table = level_table(Environment(_without_timers(self.model, as_moves=True)), levels)
            timer_table.grid.table = self._laws
            timer_events = _AnyLawEvents(timer_table)
        self.chains: list[Additive] = []
        effects: list[list[Effects]] = []
        for zone in range(table.row_count if reads_level(self.model) else 1):
            effects.append([each.timed(zone) for each in (events, timer_events) if each])
            ends = self._steps(effects[-1][1]) if timer_events else NO_STEPS
            own = flows.inflow[zone], flows.outflow[zone], flows.variance[zone]
            self.chains.append(Additive(*own, self._steps(effects[-1][0]), self._sizes, ends, self._waits))
        found = {2 * k: events.on_arrival(level, 2 * k) for k, level in enumerate(levels.tolist())}
        self.arrivals = {zone: self._steps(each) for zone, each in found.items() if each}
        self.arrival_jumps = {
            zone: [self._sizes[place] for place in np.unique(steps.size) if place >= 0]
            for zone, steps in self.arrivals.items()
        }
        self._find_states(starts_anywhere, has_jumps)
        raise_if_invalid(table, flows, self.reached)
        for zone, each in [*((z, e) for z, row in enumerate(effects) for e in row), *found.items()]:
            if each:
                raise_if_reached(each.faults, zone, self.reached[zone])
        for chain in self.chains if self._timed else ():
            moves = chain.moves.only(np.isin(chain.moves.origin, list(self._waits)))
            is_same = self._timed_state[moves.origin] == self._timed_state[moves.target]
            if (is_same & (moves.origin != moves.target)).any():
                raise self._ageing()
        if len(self.chains) == 1:
            self.chains *= table.row_count
            self.occupied = self.occupied.repeat(table.row_count, axis=0)
            self.reached = self.reached.repeat(table.row_count, axis=0)

    def _find_states(self, starts_anywhere: bool, has_jumps: bool) -> None:
        """The level is taken to be free to cross any threshold, which may let in states that never occur."""
        size, count = self.environment.size, len(self.chains)
        start, every = np.flatnonzero(self.environment.initial_law()), np.arange(size)
        ways = [_ways(chain.steps, size) for chain in self.chains]
        is_autonomous = all(np.array_equal(ways[0], each) for each in ways) and not any(
            len(_ways(steps, size)) for steps in self.arrivals.values()
        )
        if is_autonomous:
            graph = Graph(ways[0] // size, ways[0] % size, size)
            self.reached = np.tile(graph.reachable(start), (count, 1))
            self.occupied = np.tile(_only_class(self, graph, self.reached[0]), (count, 1))
            return
        links = [(zone * size + each // size, zone * size + each % size) for zone, each in enumerate(ways)]
        for zone in range(count):
            steps = self.arrivals.get(zone)
            entries = [(steps.origin, steps.target)] if steps else []
            entries += [(every, every)] * (not steps or has_jumps)
            sides = [side for side in (zone - 1, zone + 1) if 0 <= side < count]
            links += [(side * size + a, zone * size + b) for side in sides for a, b in entries]
        seeds = (start + size * np.arange(count if starts_anywhere else 1)[:, None]).ravel()
        origin, target = map(np.concatenate, zip(*links, strict=True))
        self.reached = self.occupied = (
            Graph(origin, target, count * size).reachable(seeds).reshape(count, size)
        )


def _ways(steps: Steps, size: int) -> Array:
    """Its changes of state, each as one number."""
    return np.unique((steps.origin * size + steps.target)[steps.origin != steps.target])


def _only_class(owner: Input, graph: Graph, reached: Array) -> Array:
    classes = graph.closed_classes(reached)
    if len(classes) > 1:
        first, second = (", ".join(owner.environment.describe(int(each.argmax()))) for each in classes[:2])
        raise several_classes(owner.model, first, second, len(classes))
    return classes[0]


class Clocked(Input):
    """The input of a share that reads the time, and not the level. `has_transient_states` is from its start."""

    def compile(self, clocks: Sequence[Part]) -> Periodic:
        model, size = self.model, self.environment.size
        read = {key for term in model.terms() for key in term.reads}
        self._clocks = [clock for clock in clocks if clock.time_key in read]
        if (period := common_period(self._clocks)) is None:
            raise self._clocks[-1].site.error(
                "these clocks have no common period, so the tail has no exact form"
            )
        if size > _MOST_PERIODIC_STATES:
            raise model.site.error(
                f"{size:,} states here follow a clock together, past the limit of {_MOST_PERIODIC_STATES}"
            )
        own = [replace(part, chain=replace(part.chain, is_clock=False)) for part in model.parts]
        edges = changes(replace(model, parts=(*own, *self._clocks)), list(model.terms()), period)
        times = (edges[:-1, None] + np.diff(edges)[:, None] * _PROBES).ravel()
        self._members = np.arange(size)
        moves = self._frozen(times, np.zeros(size, bool)).moves
        graph = Graph(moves.origin % size, moves.target % size, size)
        reached = graph.reachable(np.flatnonzero(self.environment.initial_law()))
        self._members = np.flatnonzero(_only_class(self, graph, reached))
        self.has_transient_states = len(self._members) < reached.sum()
        is_smooth = any(map(_is_smooth_in_time, model.terms()))
        return Periodic(lambda at: self._frozen(at, reached), edges, len(self._members), is_smooth)

    def _table(self, times: Array) -> Table:
        leaves = {clock.time_key: times % period_of(clock) for clock in self._clocks}
        table = Table(self.environment, leaves, lambda row: f"the time is {times[row]:.6g}")
        table.grid.table = self._laws
        return table

    def _frozen(self, times: Array, reached: Array) -> Additive:
        table, size = self._table(times), self.environment.size
        flows, events = evaluate_flows(table), _AnyLawEvents(table)
        raise_if_invalid(table, flows, reached)
        known: dict[int, Steps] = {}
        for row in set(events.representatives):
            raise_if_reached(events.timed(row).faults, row, reached)
            known[row] = self._steps(events.timed(row))
        each = [known[row] for row in events.representatives]
        steps = Steps(*map(np.concatenate, zip(*each, strict=True)))
        shifts = (size * np.arange(len(times))).repeat([len(one.origin) for one in each])
        steps = steps._replace(origin=steps.origin + shifts, target=steps.target + shifts)
        whole = Additive(
            flows.inflow.ravel(), flows.outflow.ravel(), flows.variance.ravel(), steps, self._sizes
        )
        return whole.within((size * np.arange(len(times))[:, None] + self._members).ravel())


def _is_smooth_in_time(term: Term) -> bool:
    """Whether it reads the time other than through comparisons and whole parts."""
    nodes = terms.walk([term], lambda node: node.op not in ("compare", "floor", "ceil", "round"))
    return any(node.op == "leaf" and node.data.startswith("clock ") for node in nodes)
