"""Which of a model's sources and variables move independently, and add up in its flows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import networkx

from mfqlang.ir import terms
from mfqlang.ir.model import Handler, LevelEvent, Model, Part, SourceEvent, Variable
from mfqlang.ir.terms import LEVEL, Term

# One coordinate of the environment.
Unit = Part | Variable


def why_not_a_product(model: Model) -> str | None:
    """What keeps the model from being a first-order queue whose environment runs by itself."""
    moving = [
        moves.rate for part in model.parts for moves in part.chain.moves if isinstance(moves.rate, Term)
    ]
    moving += [term for handler in model.handlers for term in handler.terms()]
    has_variance = any(
        node.op != "constant" or node.data for node in terms.walk([model.variance]) if not node.args
    )
    reasons = {
        "its level is discrete": model.is_discrete,
        "it has colors": model.colors,
        "it has jumps": any(handler.jump for handler in model.handlers),
        "it has Brownian states": has_variance,
        "it has no buffer": model.capacity == 0,
        "it has handlers of the level": any(
            isinstance(handler.trigger, LevelEvent) for handler in model.handlers
        ),
        "its environment depends on the level": any(LEVEL in term.reads for term in moving),
        "its flows vary smoothly with the level": LEVEL in model.inflow.smooth | model.outflow.smooth,
        "it has a `require` on the level": any(LEVEL in check.condition.reads for check in model.checks),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def readings(used: Iterable[Term], model: Model) -> Iterator[tuple[Unit, Term]]:
    """Each place where these terms read a source or a variable."""
    variables = {variable.key: variable for variable in model.variables}
    for node in terms.walk(used):
        if node.op == "attribute":
            yield model.parts[node.data[0]], node
        elif node.op == "leaf" and node.data in variables:
            yield variables[node.data], node
        elif node.op == "late":
            yield from readings(node.data, model)


def _reads_state(term: Term) -> bool:
    return bool(term.reads - {LEVEL})


def _summands(flow: Term) -> Iterator[Term]:
    """Terms of which the flow is a linear combination at each level."""
    waiting, seen = [flow], set()
    while waiting:
        term = waiting.pop()
        if term in seen or not _reads_state(term):
            continue
        seen.add(term)
        # The arguments in which the operation is linear, if the others don't read the state.
        linear = {
            "/": term.args[:1],
            "where": term.args[1:],
            "select": term.args[1:],
            "cases": term.args[::2],
        }
        reading = [arg for arg in term.args if _reads_state(arg)]
        is_sum = term.op in ("+", "-", "negate", "flow") or (term.op == "*" and len(reading) == 1)
        if is_sum or sum(map(_reads_state, linear.get(term.op, ()))) == len(reading) > 0:
            waiting += reading
        else:
            yield term


def units_of(handler: Handler, model: Model) -> list[Unit]:
    """All that the handler listens to, reads or sets."""
    units: list[Unit] = [unit for unit, _ in readings(handler.terms(), model)]
    units += [variable for variable, _ in handler.assignments]
    if isinstance(event := handler.trigger, SourceEvent):
        units += [part for part in model.parts if event.matches(part, part.chain.events)]
    return units


def independent_groups(model: Model) -> list[list[Unit]]:
    """The finest split in which no group's moves read another group, and the flows are sums over the groups."""
    units: list[Unit] = [*model.parts, *model.variables]
    tied: list[list[Unit]] = [units_of(handler, model) for handler in model.handlers]
    for part in model.parts:
        rates = [moves.rate for moves in part.chain.moves if isinstance(moves.rate, Term)]
        tied.append([part, *(unit for unit, _ in readings(rates, model))])
    for flow in (model.inflow, model.outflow):
        tied += [[unit for unit, _ in readings([summand], model)] for summand in _summands(flow)]
    sets = networkx.utils.UnionFind(units)
    for group in tied:
        sets.union(*group)
    groups: dict[Unit, list[Unit]] = {}
    for unit in units:
        groups.setdefault(sets[unit], []).append(unit)
    return list(groups.values())


def state_count(units: Iterable[Unit]) -> int:
    return math.prod(
        unit.state_count if isinstance(unit, Part) else unit.high - unit.low + 1 for unit in units
    )
