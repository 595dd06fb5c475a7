"""The sources by themselves: their law at time 0."""

from __future__ import annotations

import numpy as np

from mfqlang.compile.table import Table
from mfqlang.ir.scalars import Array
from mfqlang.solve.blocks import Edges
from mfqlang.solve.markov.digraph import Graph
from mfqlang.solve.markov.gth import stationary
from mfqlang.solve.threads import numerics


def _own_moves(table: Table, row: int) -> Edges:
    parts = []
    for found in table.environment.transitions:
        if found.part.chain.staging:  # a clock starts at 0, whatever the other sources do
            continue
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
