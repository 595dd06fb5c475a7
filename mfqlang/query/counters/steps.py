"""A discrete queue up to some level, as a list of steps that say who comes and who goes."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfqlang.compile.environment import Environment, Transitions
from mfqlang.compile.servers import Counted
from mfqlang.compile.start import start_law
from mfqlang.compile.table import Table
from mfqlang.ir.model import Handler, LevelEvent, SourceEvent
from mfqlang.ir.scalars import Array, is_close
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.laws.analysis import Warn
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.markov.banded import stationary_by_levels
from mfqlang.solve.markov.cyclic import StagedChain

# The causes of steps that no source makes.
TIMED, GIVING_UP = -1, -2
# A larger jump is held as this, which is past any level that is followed.
_LARGEST_JUMP = 1e12


class Faulty(Exception):
    """A state that can occur has a rate, a jump or an assignment with no valid value."""


class Steps(NamedTuple):
    """`jump` is the signed size before any cut. `cause` is the number of a source's transitions, or as above."""

    origin: Array
    target: Array
    rate: Array
    jump: Array
    cause: Array

    def only(self, chosen: Array) -> Steps:
        return Steps(*(column[chosen] for column in self))


def sparse(origin: Array, target: Array, rate: Array, size: int) -> Any:
    """The rates between different states."""
    from scipy.sparse import csr_matrix

    kept = (origin != target) & (rate > 0)
    return csr_matrix((rate[kept], (origin[kept], target[kept])), shape=(size, size))


class QueueChain:
    """The states of the long run on the levels 0..`top`, by rising `level`, each with its environment `state`.

    `places` is how many customers each has room to serve.
    """

    def __init__(self, counted: Counted, servers: Term | None, top: int, warn: Warn) -> None:
        model = counted.model
        self.environment = environment = Environment(model)
        builder = _Builder(counted, environment, top)
        steps = builder.steps(servers)
        self._nodes = nodes = builder.recurrent(steps, warn)
        number = np.full(builder.count, -1)
        number[nodes] = np.arange(len(nodes))
        steps = steps.only(number[steps.origin] >= 0)
        self.steps = steps._replace(origin=number[steps.origin], target=number[steps.target])
        self.level, self.state = np.divmod(nodes, environment.size)
        self.places = np.rint(np.minimum(builder.at(counted.places, nodes), top)).astype(int)
        self.top, self.footprint = top, 5 * len(steps.rate)

    @cached_property
    def law(self) -> Array:
        rates = sparse(self.steps.origin, self.steps.target, self.steps.rate, len(self.level))
        for part in self.environment.model.parts:
            if part.chain.staging:
                stage = self.environment.grid.parts[part.number][0, self.state]
                return StagedChain(rates, stage).long_run((self.level == self.level.min()) * 1.0)
        return stationary_by_levels(rates, self.level)

    def is_seen_by(self, event: SourceEvent | None) -> Array:
        """By step."""
        if event is None:
            return np.ones(len(self.steps.rate), bool)
        transitions = enumerate(self.environment.transitions)
        return np.isin(
            self.steps.cause, [n for n, each in transitions if event.matches(each.part, each.events)]
        )


class _Builder:
    """A node is `level * states + state`. Handlers read the node before the event, as in `compile/events.py`."""

    def __init__(self, counted: Counted, environment: Environment, top: int) -> None:
        self._counted, self._environment, self._top = counted, environment, top
        self._size, self.count = environment.size, (top + 1) * environment.size
        self._table = Table(environment, {LEVEL: np.arange(top + 1.0)}, "level = {}".format)
        self._is_faulty = np.zeros(self.count, bool)

    def at(self, term: Term, nodes: Array) -> Array:
        return np.asarray(self._table.full(term)[np.divmod(nodes, self._size)])

    def steps(self, servers: Term | None) -> Steps:
        found, everywhere = [], np.arange(self.count)
        for number, transitions in enumerate(self._environment.transitions):
            found += self._of_source(transitions, number)
        for handler in self._counted.model.handlers:
            if isinstance(handler.trigger, Term):
                nodes = everywhere[self._holds(handler, everywhere) == 1]
                cause = GIVING_UP if handler is self._counted.giving_up else TIMED
                found.append(self._run(handler, self._rated(nodes, nodes, 1.0, handler.trigger, cause)))
        steps = Steps(*map(np.concatenate, zip(*found, strict=True)))
        steps = self._landed(steps)
        if (held := self._counted.held) and servers:
            # Servers are held only if they are more than there should be. Forgetting the rest makes states fewer.
            count = self._environment.values[held][steps.target % self._size]
            surplus = np.where(count <= self.at(servers, steps.target), count - held.low, 0)
            steps = steps._replace(target=steps.target - surplus * self._environment.strides[held])
        return steps

    def _valid(self, steps: Steps, is_valid: Array) -> Steps:
        self._is_faulty[steps.origin[~is_valid]] = True
        return steps.only(is_valid)

    def _holds(self, handler: Handler, nodes: Array) -> Array:
        holds = self.at(handler.condition, nodes)
        self._is_faulty[nodes[np.isnan(holds)]] = True
        return holds

    def _rated(
        self, origin: Array, target: Array, factor: Array | float, term: Term | None, cause: int
    ) -> Steps:
        rate = factor * (self.at(term, origin) if term else np.ones(len(origin)))
        steps = Steps(origin, target, rate, np.zeros(len(origin), int), np.full(len(origin), cause))
        steps = self._valid(steps, (rate >= 0) & (rate < np.inf))
        return steps.only(steps.rate > 0)

    def _of_source(self, found: Transitions, number: int) -> list[Steps]:
        first = np.arange(self._top + 1)[:, None] * self._size
        origin, target = (first + found.origin).ravel(), (first + found.target).ravel()
        left = self._rated(origin, target, np.tile(found.factor, len(first)), found.term, number)
        handled = []
        for handler in self._counted.model.handlers:
            if isinstance(handler.trigger, SourceEvent) and handler.trigger.matches(found.part, found.events):
                holds = self._holds(handler, left.origin)
                handled.append(self._run(handler, left.only(holds == 1)))
                left = left.only(holds == 0)
        return [*handled, left]

    def _change(self, handler: Handler, nodes: Array) -> Array:
        """What its assignments add to each node; NaN where one is not valid."""
        change = np.zeros(len(nodes))
        for variable, term in handler.assignments:
            whole = _whole(self.at(term, nodes), variable.low, variable.high)
            before = self._environment.values[variable][nodes % self._size]
            change += (whole - before) * self._environment.strides[variable]
        return change

    def _run(self, handler: Handler, steps: Steps) -> Steps:
        change, size = self._change(handler, steps.origin), np.zeros(len(steps.origin))
        if handler.jump:
            size = _whole(
                np.minimum(self.at(handler.jump.size, steps.origin), _LARGEST_JUMP), 0, _LARGEST_JUMP
            )
            size *= -1 if handler.jump.is_down else 1
        target, jump = (np.nan_to_num(each).astype(int) for each in (steps.target + change, size))
        return self._valid(steps._replace(target=target, jump=jump), ~np.isnan(change + size))

    def _landed(self, steps: Steps) -> Steps:
        """Makes the jumps, which run the handlers of each level that they reach or pass."""
        before, state = np.divmod(steps.target, self._size)
        after = np.clip(before + steps.jump, 0, self._top)
        by_level: dict[int, list[Handler]] = {}
        for handler in self._counted.model.handlers:
            if isinstance(handler.trigger, LevelEvent) and handler.trigger.level <= self._top:
                by_level.setdefault(round(handler.trigger.level), []).append(handler)
        is_valid = np.ones(len(state), bool)
        for way in (1, -1):
            for level in sorted(by_level)[::way]:
                left = np.flatnonzero((way * before < way * level) & (way * level <= way * after))
                for handler in by_level[level]:
                    nodes = level * self._size + state[left]
                    holds = self.at(handler.condition, nodes)
                    change = np.where(holds == 1, self._change(handler, nodes), holds)
                    is_valid[left[np.isnan(change)]] = False
                    state[left] += np.nan_to_num(change).astype(int)
                    left = left[holds == 0]
        return self._valid(steps._replace(target=after * self._size + state), is_valid)

    def recurrent(self, steps: Steps, warn: Warn) -> Array:
        from scipy.sparse.csgraph import connected_components, dijkstra

        start = self._counted.model.start_level
        assert isinstance(start, float)
        seeds = int(start) * self._size + np.flatnonzero(start_law(self._table, int(start)))
        moves = sparse(steps.origin, steps.target, steps.rate, self.count)
        reached = np.isfinite(dijkstra(moves, indices=seeds, unweighted=True, min_only=True))
        for check in self._counted.model.checks:
            self._table.enforce(check, reached.reshape(-1, self._size), warn)
        if (reached & self._is_faulty).any():
            raise Faulty
        member = connected_components(moves, connection="strong")[1]
        leaves = member[steps.origin] != member[steps.target]
        closed = np.setdiff1d(member[reached], member[steps.origin[leaves]])
        if len(closed) > 1:
            raise SolveError("it has no single long run below the highest level that is followed")
        return np.flatnonzero(member == closed[0])


def _whole(values: Array, low: float, high: float) -> Array:
    """NaN where they are not whole numbers in this range."""
    whole = np.rint(values)
    with np.errstate(invalid="ignore"):
        return np.where(is_close(values, whole) & (whole >= low) & (whole <= high), whole, np.nan)
