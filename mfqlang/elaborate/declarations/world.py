"""A file with one set of parameter values: its names, its libraries and its queues."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from mfqlang.diagnostics import Diagnostic, did_you_mean
from mfqlang.elaborate.declarations.bandwidth import bandwidth_form
from mfqlang.elaborate.declarations.imports import Module
from mfqlang.elaborate.declarations.networks import NetworkTemplate
from mfqlang.elaborate.declarations.queues import Queue, QueueTemplate
from mfqlang.elaborate.declarations.sources import SourceTemplate
from mfqlang.elaborate.eval.builtins import BUILTINS, loader
from mfqlang.elaborate.eval.callables import Namespace
from mfqlang.elaborate.eval.evaluator import Evaluator
from mfqlang.elaborate.eval.functions import define_let
from mfqlang.elaborate.eval.scope import Lazy, Scope
from mfqlang.elaborate.eval.values import Value, describe, indexed_by_all
from mfqlang.ir.measure import Answerer
from mfqlang.ir.site import Frame, Site
from mfqlang.syntax import tree


class Library(Namespace):
    """The names that an imported file offers, as members of its alias."""

    description = "a library"

    def __init__(self, target: str, names: dict[str, Value]) -> None:
        self.target, self.names = target, names

    def member(self, name: str, indices: Sequence[Value], site: Site) -> Value:
        if name not in self.names:
            raise site.error(f"`{self.target}` offers no `{name}`", did_you_mean(name, self.names))
        found = self.names[name]
        return indexed_by_all(found.get(site) if isinstance(found, Lazy) else found, indices, site)


class _Ambiguous(Lazy):
    """A name that two libraries define. It is an error only if it is used."""

    def __init__(self, name: str, first: str, second: str) -> None:
        self._message = f"`{name}` is ambiguous: both `{first}` and `{second}` define it"

    def get(self, site: Site) -> Value:
        raise site.error(self._message, "import one of them with `as name`, and write `name.` before it")


def is_model(node: tree.Statement) -> bool:
    return isinstance(node, tree.QueueInstance) or (
        isinstance(node, tree.QueueDefinition) and node.parameters is None
    )


class World:
    """`overrides` replaces parameters, each by a value or by an expression.

    `answer` gives the effective bandwidths that stand outside the queries.
    """

    def __init__(
        self,
        module: Module,
        overrides: Mapping[str, Value],
        warn: Callable[[Diagnostic], None],
        answer: Answerer,
    ) -> None:
        self.evaluator = Evaluator(warn)
        self._bandwidth = bandwidth_form(self.evaluator, answer)
        self._libraries: dict[Module, dict[str, Value]] = {}
        self.scope = self._open(module, overrides)
        self.queue_names = [
            node.name.id
            for node in module.file.statements
            if isinstance(node, tree.QueueInstance | tree.QueueDefinition) and is_model(node)
        ]

    def queue(self, name: str) -> Queue:
        queue: Queue = self.scope.names[name].get(Site(self.scope.spans[name]))
        return queue

    def evaluate_everything(self) -> None:
        """Faults in what no query uses are still faults."""
        for name, value in self.scope.names.items():
            if isinstance(value, Lazy):
                value.get(Site(self.scope.spans[name]))

    def _open(self, module: Module, overrides: Mapping[str, Value]) -> Scope:
        evaluator = self.evaluator
        own = {"load": loader(evaluator.warn), self._bandwidth.name: self._bandwidth}
        standard = Scope(Scope(None, BUILTINS | own))
        imported = Scope(standard)
        scope = Scope(imported)
        origins: dict[tuple[bool, str], str] = {}
        for statement, library in module.imports:
            names = self._exports(statement, library)
            if statement.alias:
                scope.define(statement.alias.id, statement.alias.span, Library(statement.target, names))
                continue
            is_standard = library.file.source.is_standard
            into = (standard if is_standard else imported).names
            for name, value in names.items():
                first = origins.setdefault((is_standard, name), statement.target)
                into[name] = (
                    value if into.get(name, value) is value else _Ambiguous(name, first, statement.target)
                )
        for node in module.file.statements:
            self._define(node, scope, overrides)
        for node in module.file.statements:
            if isinstance(node, tree.Require):
                evaluator.require(node, scope)
        return scope

    def _exports(self, node: tree.Import, module: Module) -> dict[str, Value]:
        if module not in self._libraries:
            with self.evaluator.inside(Frame(node.span, None, self.evaluator.frame)):
                scope = self._open(module, {})
            self._libraries[module] = {
                statement.name.id: scope.names[statement.name.id]
                for statement in module.file.statements
                if isinstance(statement, tree.Let | tree.SourceDefinition | tree.QueueDefinition)
                and not is_model(statement)
            }
        return self._libraries[module]

    def _define(self, node: tree.Statement, scope: Scope, overrides: Mapping[str, Value]) -> None:
        evaluator = self.evaluator
        value: Value
        if isinstance(node, tree.Let):
            define_let(evaluator, node, scope)
            return
        if isinstance(node, tree.Param):
            value = overrides.get(node.name.id, node.value)
            if isinstance(value, tree.Expr):
                value = evaluator.lazy(node.name.id, partial(evaluator.value, value, scope))
        elif isinstance(node, tree.SourceDefinition):
            value = SourceTemplate(node, scope)
        elif isinstance(node, tree.QueueDefinition):
            value = (NetworkTemplate if node.is_network else QueueTemplate)(node, scope)
            if node.parameters is None:
                value = evaluator.lazy(
                    node.name.id, partial(value.expand, evaluator, Scope(scope), evaluator.site(node))
                )
        elif isinstance(node, tree.QueueInstance):
            value = evaluator.lazy(node.name.id, partial(self._instance, node, scope))
        else:
            return
        scope.define(node.name.id, node.name.span, value)

    def _instance(self, node: tree.QueueInstance, scope: Scope) -> Queue:
        queue = self.evaluator.value(node.value, scope)
        word = "network" if node.is_network else "queue"
        if not isinstance(queue, Queue):
            raise self.evaluator.site(node.value).error(
                f"`{node.name.id}` must be made from a {word} template, not from {describe(queue)}",
                f"write `{word} Name = Template(arguments)`",
            )
        if bool(queue.model.buffers) != node.is_network:
            other = "queue" if node.is_network else "network"
            raise self.evaluator.site(node.value).error(
                f"this makes a {other}, not a {word}", f"write `{other} {node.name.id} = ...`"
            )
        return replace(
            queue, model=replace(queue.model, name=node.name.id, site=self.evaluator.site(node.name))
        )
