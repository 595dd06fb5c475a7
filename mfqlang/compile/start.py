"""The sources by themselves: their law at time 0, and how fast they forget it."""

from __future__ import annotations

import numpy as np

from mfqlang.compile.events import Events
from mfqlang.compile.table import Table
from mfqlang.elaborate.scalars import Array
from mfqlang.solve.blocks import Edges
from mfqlang.solve.digraph import Graph
from mfqlang.solve.gth import stationary
from mfqlang.solve.threads import numerics


def _own_moves(table: Table, row: int) -> Edges:
    parts = []
    for found in table.environment.transitions:
        rate = found.factor * (table.row(found.term, row)[found.origin] if found.term else 1)
        parts.append(Edges(found.origin, found.target, rate).only((rate > 0) & (rate < np.inf)))
    return Edges.joined(parts)


def start_law(table: Table, row: int) -> Array:
    environment, model = table.environment, table.model
    law = environment.initial_law()
    if model.start_given is None:
        return law
    site, size = model.sites["start sources"], environment.size
    edges = _own_moves(table, row)
    graph = Graph(edges.origin, edges.target, size)
    classes = graph.closed_classes(graph.reachable(np.flatnonzero(law)))
    if len(classes) > 1:
        first, second = (", ".join(environment.describe(int(np.argmax(members)))) for members in classes[:2])
        raise site.error(
            f"the sources have no single long-run law: they can end up at ({first}) or at ({second})"
        )
    members = np.flatnonzero(classes[0])
    law = np.zeros(size)
    with numerics(len(members)):
        law[members] = stationary(edges.block(members, members, size)[:, :-1])
    holds = table.row(model.start_given, row)
    for state in members[np.isnan(holds[members])]:
        table.invalid(model.start_given, members).report(row, state)
    law = np.where(holds == 1, law, 0)
    if not law.sum() > 0:
        raise site.error(f"the condition after `given` has probability zero where {table.name_row(row)}")
    return np.asarray(law / law.sum())


def environment_poles(table: Table) -> Array:
    """The eigenvalues of the environment's generator, with the level held, in a few rows."""
    events, states = Events(table), np.arange(table.environment.size)
    kinds = sorted(set(events.representatives))
    poles = []
    for row in kinds[:: max(1, len(kinds) // 3)]:
        effects = events.timed(row)
        edges = Edges.joined([*effects.plain, *(jumps.edges for jumps in effects.jumps)])
        moves = edges.block(states, states, len(states))[:, :-1]
        # Where every move can be undone, the poles are real or nearly so, and computed ones are mostly noise.
        if ((moves > 0) != (moves.T > 0)).any() or len(states) < 40:
            poles.append(np.linalg.eigvals(moves - np.diag(moves.sum(axis=1))))
    return np.concatenate([np.zeros(1), *poles])
