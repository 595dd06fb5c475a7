"""`service`, `servers` and `patience` as the variables and handlers of a plain discrete queue.

Every service is made to begin in its first phase, so an arrival changes only the level. One variable says how many
servers are in each later phase, and the rest of the busy ones are in the first. If the number of servers can change,
a second variable holds how many were busy before the last event. The busy servers are min(level, max(held, servers)).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfqlang import limits
from mfqlang.compile.counts import PartSpace
from mfqlang.compile.environment import Environment
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.model import (
    Chain,
    Check,
    Handler,
    Jump,
    Label,
    LevelEvent,
    Model,
    Part,
    SourceEvent,
    Variable,
)
from mfqlang.ir.scalars import ROUNDING, Array, is_close
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.solve.markov.digraph import Graph

_SIMULATE = "`mfqc simulate` can estimate it"
# A number of servers that reads the level is looked at on this many levels, and then on ever higher ones.
_SCANNED_LEVELS, _HIGH_LEVELS = 512, 2.0 ** np.arange(10, 41)
# Every move of a source that `servers` reads emits this. No user can write it.
_MOVED = Label("any move")
HELD = "servers held"


class Counted(NamedTuple):
    """The plain `model`. The first `places` customers are in service, and `giving_up` takes one of the others."""

    model: Model
    places: Term
    held: Variable | None = None
    giving_up: Handler | None = None


def why_uncountable(model: Model) -> ModelError | None:
    """What no counts can describe, however many phases they have."""
    assert model.service
    law, patience = model.service.law, model.service.patience
    for name, term in (("service", law), ("patience", patience)):
        if term.op != "constant":
            return term.site.error(
                f"a `{name}` time that depends on the state has no exact solution", _SIMULATE
            )
    if patience.data != math.inf and not (
        isinstance(patience.data, Distribution) and len(patience.data.A) == 1
    ):
        return patience.site.error(
            "only an exponential `patience` has an exact solution: with any other, each customer needs its own timer",
            f"write `Exp(mean = ...)`; {_SIMULATE} as it is",
        )
    return None


def is_ready_to_count(model: Model) -> bool:
    """Timers and clocks must become states first, since their moves may change the number of servers."""
    if not model.service or any(part.chain.timers for part in model.parts):
        return False
    return isinstance(model.service.law.data, Distribution) and not why_uncountable(model)


def server_range(model: Model) -> tuple[int, float, bool]:
    """The fewest servers, the most that can be busy, and whether the number is whole in every state."""
    assert model.service
    servers = model.service.servers
    if not servers.reads:
        found = np.array([servers.data], float)
    else:
        levels = np.minimum(np.append(np.arange(_SCANNED_LEVELS), _HIGH_LEVELS), model.capacity)
        found = Environment(model).grid.having({LEVEL: np.unique(levels)[:, None]})(servers).ravel()
    with np.errstate(invalid="ignore"):
        is_valid = (found >= 0) & (is_close(found, np.rint(found)) | (found == math.inf))
    valid = np.minimum(np.rint(found[is_valid]), model.capacity)
    most = float(valid.max(initial=0))
    is_scanned = LEVEL not in servers.reads or model.capacity <= _SCANNED_LEVELS
    fewest = min(valid.min(initial=most), limits.REGIMES) if is_scanned else 0
    return int(fewest), most if most <= limits.REGIMES else math.inf, bool(is_valid.all())


def spread_count(most: float, phases: int) -> float:
    """The ways to spread this many servers over the phases."""
    if phases == 1:
        return 1
    return math.comb(int(most) + phases - 1, phases - 1) if most < math.inf else math.inf


def from_one_phase(law: Distribution) -> tuple[Array, Array]:
    """The moves and exits of the same law, begun in phase 0.

    With a = -A 1, the transform α (sI - A)⁻¹ a equals q / (q + s) · (α a / q + α (I + A / q) (sI - A)⁻¹ a).
    The least q with α (I + A / q) >= 0 gives a new first phase, and often makes an old one unreachable.
    """
    alpha, moves, exits = law.alpha, np.maximum(law.A, 0), law.exits
    if np.count_nonzero(alpha) > 1:
        change = alpha @ law.A
        rate = (-change[alpha > 0] / alpha[alpha > 0]).max()
        onward = rate * alpha + change
        moves, exits = np.pad(moves, (1, 0)), np.append(alpha @ exits, exits)
        moves[0, 1:] = np.where(onward > ROUNDING * rate * alpha, onward, 0.0)
        alpha = np.eye(1, len(exits))[0]
    first = int(alpha.argmax())
    origin, target = np.nonzero(moves)
    reached = np.flatnonzero(Graph(origin, target, len(exits)).reachable(np.array([first])))
    order = np.append(first, reached[reached != first])
    return moves[np.ix_(order, order)], exits[order]


def counted(model: Model) -> Counted:
    """For a model that `is_ready_to_count`."""
    service = model.service
    assert service
    site, servers = service.site, service.servers
    moves, exits = from_one_phase(service.law.data)
    fewest, most, is_whole = server_range(model)
    _refuse_too_many(model, most, len(exits))

    level, variables = terms.leaf(LEVEL, site, is_continuous=True), []
    places, held = servers, None
    if servers.reads and fewest < most:
        variables.append(held := Variable(HELD, fewest, int(most), fewest, site))
        places = _choice(">=", terms.leaf(held.key, site), servers)
    busy = level if places.data == math.inf else _choice("<=", level, places)

    handlers = [*model.handlers, *_services(moves, exits, most, busy, variables)]
    gives_up = isinstance(service.patience.data, Distribution) and busy is not level
    if gives_up:
        rate = _op("*", _op("-", level, busy), float(service.patience.data.exits[0]))
        handlers.append(Handler(rate, _compare(level, ">", places), (), _departure(site), site))
    parts = model.parts
    if held:
        handlers, parts = _holding(model, handlers, held, busy, gives_up)
    checks = model.checks if is_whole else (*model.checks, _whole_number(servers))
    plain = replace(
        model,
        service=None,
        parts=parts,
        variables=(*model.variables, *variables),
        handlers=tuple(handlers),
        checks=checks,
    )
    return Counted(plain, places, held, handlers[-1] if gives_up else None)


def _refuse_too_many(model: Model, most: float, phases: int) -> None:
    assert model.service
    servers, site = model.service.servers, model.service.site
    if most == math.inf and (phases > 1 or servers.reads):
        raise servers.site.error(
            "`run` counts the busy servers, so here it needs a bound on their number",
            f"give the queue a `capacity`, or write a bound such as `min(..., 50)`; {_SIMULATE} as it is",
        )
    if (count := spread_count(most, phases)) > limits.BLOCK_STATES:
        raise site.error(
            f"{most:,.0f} servers can be spread over the {phases} phases of this time in about"
            f" 1e{math.log10(count):.0f} ways, which is past the limit of {limits.BLOCK_STATES:,} states",
            f"use a law with fewer phases, such as `Fit(mean, scv)`; {_SIMULATE} as it is",
        )


def _op(op: str, first: Term, second: Term | float) -> Term:
    return Term(op, (first, terms.constant(second, first.site)), first.site)


def _compare(first: Term, relation: str, second: Term | float) -> Term:
    return Term("compare", (first, terms.constant(second, first.site)), first.site, relation, "truth")


def _choice(relation: str, first: Term, second: Term | float) -> Term:
    """The lesser or the greater, written so that the level's thresholds can be found."""
    condition = _compare(first, relation, second)
    return terms.where(condition, first, condition.args[1], first.site)


def _departure(site: Site) -> Jump:
    return Jump(True, terms.constant(1.0, site), None, site)


def _whole_number(servers: Term) -> Check:
    nearest = _op("max", Term("round", (servers,), servers.site), 0.0)
    message = ("the number of servers must be a whole number from 0, not ", servers)
    return Check(_compare(servers, "==", nearest), message, False, servers.site)


def _services(
    moves: Array, exits: Array, most: float, busy: Term, variables: list[Variable]
) -> Iterator[Handler]:
    """The handlers by which services go on and end. Their variable is added to `variables`."""
    site, phases = busy.site, len(exits)
    if phases == 1 or not most:
        yield Handler(_op("*", busy, float(exits[0])), _compare(busy, ">", 0.0), (), _departure(site), site)
        return
    chain = Chain("server", (Label("phase"),) * phases, np.eye(1, phases)[0], {}, (), frozenset(), (), site)
    space = PartSpace(Part(0, "servers", int(most), chain, site))
    name = "servers in phase 2" if phases == 2 else "spread of the servers"
    variables.append(spread := Variable(name, 0, space.size - 1, 0, site))
    index = _op("+", terms.leaf(spread.key, site), 1.0)

    def by_spread(states: Array, values: Array) -> Term:
        return Term("gather", (index,), site, np.bincount(states, values, space.size).astype(float))

    states, _, not_later, _ = space.moved(np.zeros(1, int), np.zeros(1, int))
    in_first = _op("-", _op("+", busy, by_spread(states, not_later)), most)
    for rates, jump in ((moves, None), (exits[:, None], _departure(site))):
        origin, target = np.nonzero(rates)
        for is_first in (True, False):
            mine = (origin == 0) == is_first
            if not mine.any():
                continue
            before, after, able, which = space.moved(origin[mine], target[mine])
            each = rates[origin[mine], target[mine]][which] * (1.0 if is_first else able)
            # The n-th move out of every spread shares one handler.
            order = np.argsort(before, kind="stable")
            turn = np.arange(len(order)) - before[order].searchsorted(before[order])
            for chosen in (order[turn == n] for n in range(turn.max() + 1)):
                rate = by_spread(before[chosen], each[chosen])
                condition = _compare(rate, ">", 0.0)
                if is_first:
                    rate, condition = (
                        _op("*", rate, in_first),
                        terms.both(condition, _compare(in_first, ">", 0.0)),
                    )
                yield Handler(
                    rate, condition, ((spread, by_spread(before[chosen], after[chosen])),), jump, site
                )


def _holding(
    model: Model, handlers: list[Handler], held: Variable, busy: Term, gives_up: bool
) -> tuple[list[Handler], tuple[Part, ...]]:
    """Every event that may change the number of servers first notes how many of them stay busy."""
    assert model.service
    site, reads = held.site, model.service.servers.reads
    staying, fewer = (_choice(">=", count, float(held.low)) for count in (busy, _op("-", busy, 1.0)))
    watched = dict.fromkeys(part.source for part in model.parts if f"source {part.source}" in reads)
    always = terms.constant(True, site)
    own = len(model.handlers)
    others = [Handler(SourceEvent(source, _MOVED), always, (), None, site) for source in watched]
    listed = [*handlers[:own], *others, *handlers[own:]]

    def noting(handler: Handler) -> Handler:
        if isinstance(handler.trigger, LevelEvent):  # it runs within an event that has done so
            return handler
        is_departure = handler.jump is not None and handler.jump.is_down
        ends_service = is_departure and not (gives_up and handler is listed[-1])
        return replace(
            handler, assignments=(*handler.assignments, (held, fewer if ends_service else staying))
        )

    def emitting(part: Part) -> Part:
        moves = tuple(replace(each, events=each.events | {_MOVED}) for each in part.chain.moves)
        return replace(part, chain=replace(part.chain, moves=moves, events=part.chain.events | {_MOVED}))

    return list(map(noting, listed)), tuple(emitting(p) if p.source in watched else p for p in model.parts)
