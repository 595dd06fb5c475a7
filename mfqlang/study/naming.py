"""Warnings about names that are allowed, but probably don't do what their writer thinks."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cache, cached_property

import networkx

from mfqlang.diagnostics import Diagnostic
from mfqlang.elaborate.declarations.customers import CUSTOMER_WORDS
from mfqlang.elaborate.declarations.queues import Queue
from mfqlang.elaborate.declarations.reads import (
    free_names,
    parts,
    reading_graph,
    searched_names,
    with_indirect,
)
from mfqlang.elaborate.declarations.world import is_model
from mfqlang.elaborate.eval.scope import MISSING, Lazy, Scope
from mfqlang.elaborate.eval.values import Value
from mfqlang.ir.site import Site
from mfqlang.ir.vocabulary import STATISTICS, TAILS
from mfqlang.syntax import tree

_OF_A_QUANTITY = ("prob", "mean", "variance", "quantile", "density")
_RATES = ("throughput", "loss_ratio")


class NameChecks:
    """`overrides` are the parameters that are set for the whole run."""

    def __init__(self, file: tree.File, overrides: Mapping[str, Value], warn: Callable[[Diagnostic], None]):
        self._statements, self._overrides, self._warn = file.statements, overrides, warn
        definitions = (
            tree.Param | tree.Let | tree.SourceDefinition | tree.QueueDefinition | tree.QueueInstance
        )
        self._defined = {node.name.id: node for node in file.statements if isinstance(node, definitions)}
        self._free = cache(free_names)
        self._read_by_file = cache(self._find_read_by_file)

    def unread_parameters(self, query: tree.Query, swept: Collection[str]) -> None:
        varied = [*(loop.name for loop in query.loops), *searched_names(query)]
        own = {name.id: name for name in varied if isinstance(self._defined.get(name.id), tree.Param)}
        changed = frozenset([*swept, *own])
        for name in dict.fromkeys([*self._overrides, *swept, *own]):
            # The query may be one that is not in the file.
            if name not in self._read_by_file(changed) and name not in self._read(self._free(query), changed):
                how = "swept" if name in changed else "set"
                self._warn(
                    Site(own.get(name, self._defined[name].name).span).warning(
                        f"the `param` `{name}` is {how}, but nothing reads it",
                        "no queue, query or check depends on it, so its value changes no result",
                    )
                )

    def loops_that_hide(self, query: tree.Query, queue: Queue, scope: Scope) -> None:
        """`scope` is the file's."""
        if not query.loops:
            return
        read = self._read([queue.model.name], ())
        for loop in query.loops:
            name = loop.name.id
            is_param = isinstance(self._defined.get(name), tree.Param)
            if is_param and name in read:
                continue
            is_let = name in read and isinstance(scope.find(name), Lazy)
            if hidden := queue.own_names_read.get(name, "a `let`" if is_let else None):
                self._warn(
                    Site(loop.name.span).warning(
                        f"`for {name}` hides {hidden} that `{queue.model.name}` reads, and does not change the queue",
                        f"to rebuild the queue for each value, make it read a `param {name}`;"
                        " otherwise, give the loop another name",
                    )
                )

    def hidden_measures(self, query: tree.Query, queue: Queue, scope: Scope) -> None:
        """`scope` holds the declared names that the query sees."""
        model = queue.model
        if len(model.buffers) > 1:
            return  # each measure is named with its buffer, so nothing can hide it
        has_delay = not (model.is_discrete or model.colors or any(handler.jump for handler in model.handlers))
        quantities = CUSTOMER_WORDS if model.service else ("delay",) if has_delay else ()
        varied = {loop.name.id for loop in query.loops}
        for node, is_measured in _uses(query.value, False):
            could_be_meant = node.id in quantities and not query.time if is_measured else node.id in _RATES
            if (
                could_be_meant
                and (not query.seen_by or node.id in CUSTOMER_WORDS)
                and node.id in self._free(query.value) - varied
                and scope.find(node.id) is not MISSING
            ):
                self._warn(
                    Site(node.span).warning(
                        f"this is the declared name `{node.id}`, which hides the measure `{node.id}`",
                        "rename the declaration, so that each can be told from the other",
                    )
                )

    def _find_read_by_file(self, changed: frozenset[str]) -> set[str]:
        roots = [n for n in self._statements if is_model(n) or isinstance(n, tree.Query | tree.Require)]
        return self._read({name for node in roots for name in self._free(node)}, changed)

    def _read(self, names: Collection[str], changed: Collection[str]) -> set[str]:
        """All that these names depend on. The definitions of the `changed` ones are not used."""
        unused = [edge for name in changed if name in self._graph for edge in self._graph.out_edges(name)]
        return with_indirect(names, networkx.restricted_view(self._graph, [], unused))

    @cached_property
    def _graph(self) -> networkx.DiGraph[str]:
        nodes = {**self._defined, **self._overrides}
        return reading_graph(
            {name: self._free(node) for name, node in nodes.items() if isinstance(node, tree.Node)}
        )


def asks_only_of_tails(queries: Iterable[tree.Query]) -> bool:
    """Whether they name `decay_rate` or `effective_bandwidth`, and no other measure."""
    names = {name for query in queries for name in _words_in(query.value)}
    return bool(names & TAILS.keys()) and not names & STATISTICS.keys()


def _words_in(node: tree.Node) -> Iterator[str]:
    """Its names, and those that follow a dot."""
    if isinstance(node, tree.Name | tree.Attribute):
        yield node.id if isinstance(node, tree.Name) else node.name.id
    for part in parts(node):
        yield from _words_in(part)


def _uses(node: tree.Node, is_measured: bool) -> Iterator[tuple[tree.Name, bool]]:
    """Each name, and whether it stands in the quantity that a measure is taken of."""
    if isinstance(node, tree.Name):
        yield node, is_measured
    elif isinstance(node, tree.Call):
        is_measure = isinstance(node.function, tree.Name) and node.function.id in _OF_A_QUANTITY
        for place, argument in enumerate(node.arguments):
            yield from _uses(argument, is_measured or (is_measure and place == 0))
    else:
        for part in parts(node):
            yield from _uses(part, is_measured)
