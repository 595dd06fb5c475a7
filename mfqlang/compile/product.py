"""A large environment as a product of independent factors. The joint generator is never built."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.events import Events
from mfqlang.compile.flows import evaluate_flows, raise_if_invalid
from mfqlang.compile.independence import Unit, independent_groups, readings, units_of
from mfqlang.compile.levels import find_thresholds, level_table
from mfqlang.compile.long_run import Load, several_classes
from mfqlang.compile.table import Table, raise_if_reached
from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Model, Part, SourceEvent
from mfqlang.ir.pieces import merged
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.solve.blocks import REGIMES, Edges
from mfqlang.solve.markov.digraph import Graph
from mfqlang.solve.sparse.factor import Factor, generator_of, log_stationary, outer

Warn = Callable[[Diagnostic], None]
# Mean flows within this share of each other are equal, as far as the factors' stationary laws can tell.
_BALANCED = 1e-13


def _frozen(part: Part) -> Part:
    """A stand-in with one state, which keeps the part's place on a grid."""
    chain = replace(part.chain, states=part.chain.states[:1], initial=np.ones(1), moves=())
    return replace(part, copies=1, chain=chain)


class FactorSpace:
    """One group's own chain. `members` are the states of `environment` in its closed class."""

    def __init__(self, model: Model, units: list[Unit], warn: Warn) -> None:
        self.units = units
        own = replace(
            model,
            parts=tuple(part if part in units else _frozen(part) for part in model.parts),
            variables=tuple(variable for variable in model.variables if variable in units),
            handlers=tuple(
                handler for handler in model.handlers if set(units_of(handler, model)) & set(units)
            ),
        )
        self.environment = environment = Environment(own)
        events = Events(Table(environment, {LEVEL: np.zeros(1)}, lambda _: "level = 0"))
        effects = events.timed(0)
        origin, target, rate = Edges.joined(effects.plain)
        graph = Graph(origin[rate > 0], target[rate > 0], environment.size)
        reached = graph.reachable(np.flatnonzero(environment.initial_law()))
        raise_if_reached(effects.faults, 0, reached)
        for found in events.idle_handlers():
            warn(found)
        classes = graph.closed_classes(reached)
        if len(classes) > 1:
            first, second = (
                ", ".join(environment.describe(int(members.argmax()))) for members in classes[:2]
            )
            raise several_classes(model, first, second, len(classes))
        self.members = np.flatnonzero(classes[0])
        self.generator = generator_of(origin, target, rate, environment.size)[self.members][:, self.members]

    def classes(self, used: Iterable[Term], model: Model, states: Array) -> tuple[Array, Array]:
        """Of these members, those that the terms can't tell apart share a class.

        Gives one member of each class, and the class of each state.
        """
        nodes = [node for unit, node in readings(used, model) if unit in self.units]
        values = [self.environment.grid(node)[0, self.members[states]] for node in nodes]
        rows = np.column_stack([np.zeros(len(states)), *values])
        _, first, number = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        return states[first], number.ravel()


class ProductStates(Environment):
    """Every combination of some chosen members of each factor, with the first factor slowest. It has no moves."""

    def __init__(self, model: Model, spaces: Sequence[FactorSpace], chosen: Sequence[Array]) -> None:
        self.model, self._factors = model, spaces
        self._chosen = [space.members[states] for space, states in zip(spaces, chosen, strict=True)]
        self.shape = tuple(len(states) for states in chosen)
        self.size = math.prod(self.shape)
        leaves, parts = {}, {}
        for axis, (space, states) in enumerate(zip(spaces, self._chosen, strict=True)):
            spread = np.tile(states.repeat(math.prod(self.shape[axis + 1 :])), math.prod(self.shape[:axis]))
            # An array with one column serves for all, and costs nothing.
            spread = spread[:1] if len(states) == 1 else spread
            for unit in space.units:
                if isinstance(unit, Part):
                    parts[unit.number] = space.environment.grid.parts[unit.number][:, spread]
                else:
                    leaves[unit.key] = space.environment.grid.leaves[unit.key][:, spread]
        self.grid = Grid(leaves, [parts[number] for number in sorted(parts)])

    def describe(self, state: int) -> list[str]:
        places = zip(self._factors, self._chosen, np.unravel_index(state, self.shape), strict=True)
        return [text for space, states, place in places for text in space.environment.describe(states[place])]

    def event_rates(self, event: SourceEvent, grid: Grid) -> Array:
        rates = [
            space.environment.event_rates(event, space.environment.grid)[0, states]
            for space, states in zip(self._factors, self._chosen, strict=True)
        ]
        return outer(np.add, rates)[None]


class Product:
    """The factors, with their shares of the flows.

    `inflows[f]` and `outflows[f]` are by zone and by state of factor f, and add up over the factors.
    """

    def __init__(self, model: Model, warn: Warn) -> None:
        self.model = model
        self.spaces = [FactorSpace(model, units, warn) for units in independent_groups(model)]
        log_laws = [log_stationary(space.generator) for space in self.spaces]
        # Each factor runs through its states while the others stay in their likeliest ones.
        likeliest = [law.argmax(axis=0, keepdims=True) for law in log_laws]
        lines = [
            self.states([*likeliest[:axis], np.arange(len(law)), *likeliest[axis + 1 :]])
            for axis, law in enumerate(log_laws)
        ]
        ends = [0.0] if model.capacity == math.inf else [0.0, model.capacity]
        self.levels = merged([level for line in lines for level in find_thresholds(line, ()).tolist()], ends)
        self.inflows, self.outflows = [], []
        for axis, line in enumerate(lines):
            table = level_table(line, self.levels)
            flows = evaluate_flows(table)
            raise_if_invalid(table, flows, np.ones(flows.drift.shape, bool))
            # The first factor's share has all that the likeliest joint state gives.
            self.inflows.append(flows.inflow - (flows.inflow[:, likeliest[axis]] if axis else 0))
            self.outflows.append(flows.outflow - (flows.outflow[:, likeliest[axis]] if axis else 0))
        self.factors = [
            Factor(space.generator, law, (inflow - outflow)[REGIMES])
            for space, law, inflow, outflow in zip(
                self.spaces, log_laws, self.inflows, self.outflows, strict=True
            )
        ]
        for check in model.checks:
            used = [check.condition, *(part for part in check.message if isinstance(part, Term))]
            chosen = [space.classes(used, model, np.arange(len(space.members)))[0] for space in self.spaces]
            table = Table(self.states(chosen), {LEVEL: np.zeros(1)}, lambda _: "level = 0")
            table.enforce(check, np.ones((1, table.environment.size), bool), warn)

    def states(self, chosen: Sequence[Array]) -> ProductStates:
        return ProductStates(self.model, self.spaces, chosen)

    def extremes(self, shares: Sequence[Array]) -> tuple[Array, Array]:
        """By zone: the least and the greatest of a sum over the factors."""
        return np.sum([share.min(axis=1) for share in shares], 0), np.sum(
            [share.max(axis=1) for share in shares], 0
        )

    def mean(self, shares: Sequence[Array]) -> Array:
        return np.asarray(
            np.sum([share @ factor.law for share, factor in zip(shares, self.factors, strict=True)], 0)
        )

    def load(self, zone: int) -> Load:
        inflow, outflow = (float(self.mean(shares)[zone]) for shares in (self.inflows, self.outflows))
        is_balanced = abs(inflow - outflow) <= _BALANCED * (abs(inflow) + abs(outflow))
        return Load(inflow, outflow, 0 if is_balanced else int(np.sign(inflow - outflow)))
