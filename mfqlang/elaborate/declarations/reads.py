"""Which names a piece of text reads from outside itself. It looks at the text, so both sides of an `if` count."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields

import networkx

from mfqlang.syntax import tree

# These fields declare or label something, and read nothing.
_NOT_READ = ("span", "name", "queue", "names", "alias")


def parts(node: object) -> Iterator[tree.Node]:
    """The nodes directly below a node, or in a tuple, that may read names."""
    if isinstance(node, tuple):
        below = list(node)
    elif isinstance(node, tree.Node):
        below = [getattr(node, field.name) for field in fields(node) if field.name not in _NOT_READ]
    else:
        below = []
    for part in below:
        if isinstance(part, tree.Node):
            yield part
        elif isinstance(part, tuple):
            yield from parts(part)


def free_names(node: tree.Node) -> set[str]:
    """A query's `for` names count as free, since they may stand for parameters."""
    if isinstance(node, tree.Name):
        return {node.id}
    if isinstance(node, tree.Comprehension):
        return _outside(node.loops, free_names(node.item))
    if isinstance(node, tree.For):
        return _outside(node.loops, _of_block(node.body))
    if isinstance(node, tree.BufferDefinition):
        return free_names(node.label) | _of_block(node.body)
    if isinstance(node, tree.If):
        return free_names(node.condition) | _of_block(node.then) | _of_block(node.otherwise)
    if isinstance(node, tree.Let | tree.SourceDefinition | tree.QueueDefinition):
        parameters = node.parameters or ()
        inside = free_names(node.value) if isinstance(node, tree.Let) else _of_block(node.body)
        return (inside | _of_all(parameters)) - {parameter.name.id for parameter in parameters}
    return _of_all(parts(node))


def searched_names(query: tree.Query) -> list[tree.Name]:
    """The parameters that a search or an optimization varies. Any other query has none."""
    if isinstance(query.value, tree.Optimization):
        return [choice.name for choice in query.value.choices]
    return [query.value.name] if isinstance(query.value, tree.Search) else []


def own_names_read(node: tree.QueueDefinition) -> dict[str, str]:
    """The arguments and `let`s of a queue on which its model depends, each with what it is."""
    lets = {statement.name.id: statement for statement in node.body if isinstance(statement, tree.Let)}
    kinds = {parameter.name.id: "an argument" for parameter in node.parameters or ()}
    kinds |= dict.fromkeys(lets, "a `let`")
    read = with_indirect(
        _of_all(statement for statement in node.body if not isinstance(statement, tree.Let)),
        reading_graph({name: free_names(let) for name, let in lets.items()}),
    )
    return {name: kind for name, kind in kinds.items() if name in read}


def reading_graph(reads: Mapping[str, Iterable[str]]) -> networkx.DiGraph[str]:
    """An edge from each name to each name that its definition reads."""
    graph: networkx.DiGraph[str] = networkx.DiGraph()
    graph.add_edges_from((reader, name) for reader, names in reads.items() for name in names)
    return graph


def with_indirect(names: Collection[str], graph: networkx.Graph[str]) -> set[str]:
    """These names, and all that their definitions read in turn."""
    layers = networkx.bfs_layers(graph, [name for name in names if name in graph])
    return set(names).union(*layers)


def _of_all(nodes: Iterable[tree.Node]) -> set[str]:
    return {name for node in nodes for name in free_names(node)}


def _of_block(body: Sequence[tree.Statement]) -> set[str]:
    return _of_all(body) - {statement.name.id for statement in body if isinstance(statement, tree.Let)}


def _outside(loops: Sequence[tree.Loop], names: set[str]) -> set[str]:
    for loop in reversed(loops):
        names = (names - {loop.name.id}) | free_names(loop.values)
    return names
