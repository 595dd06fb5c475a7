"""Which names each place of a file sees. It follows the rules of `elaborate`, but evaluates nothing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from pathlib import Path

from mfqlang.diagnostics import ModelError, Span
from mfqlang.editor.recovery import Recovered, below, recover
from mfqlang.editor.symbols import Scope, Symbol
from mfqlang.elaborate.declarations.imports import Importer
from mfqlang.syntax import read_source, tree

# A longer text takes seconds to parse, so only the worker reads it.
MOST_CHARACTERS = 500_000

Arguments = Mapping[str, tuple[tree.Expr, Scope]]
Placed = tuple[tree.Node, Scope]
_KINDS: dict[type, str] = {
    tree.Param: "param",
    tree.Let: "value",
    tree.SourceDefinition: "source template",
    tree.QueueDefinition: "model",
    tree.QueueInstance: "model",
    tree.SourceUse: "source",
    tree.Var: "variable",
    tree.Regime: "regime",
    tree.BufferDefinition: "buffer",
    tree.BufferInstance: "buffer",
}
# A name in one of these fields declares or labels something, and is not read.
_LABELS = ("name", "queue", "alias")


class Names:
    """A file's own names and those that it imports. `folders` are searched for its libraries."""

    def __init__(self, file: Recovered, folders: Sequence[str], importers: tuple[Path, ...] = ()) -> None:
        self.file, self.folders, self._importers = file, folders, importers
        self.libraries: dict[tree.Import, Names] = {}
        standard = Scope(file, None, "file")
        imported = standard.inner()
        self.scope = imported.inner()
        self.scope.is_incomplete = any(hole.text.startswith("import") for hole in file.holes)
        for node in file.file.statements:
            if isinstance(node, tree.Import):
                self._import(node, standard if node.target.startswith("std.") else imported)
        _declare(file.file.statements, self.scope, self.scope)

    def _import(self, node: tree.Import, into: Scope) -> None:
        library = self._read(node)
        if library:
            self.libraries[node] = library
        if node.alias:
            members = Scope(library.file if library else self.file, None, "file", is_incomplete=not library)
            members.names = library.exports() if library else {}
            self.scope.declare(node.alias, "library", node, members)
        elif library:
            into.names |= library.exports()
        else:
            self.scope.is_incomplete = True

    def _read(self, node: tree.Import) -> Names | None:
        try:
            path = Importer(self.folders).find(node).resolve()
            status = path.stat()
            # What a library imports matters only for its members, so a short way down is enough.
            if path in self._importers or len(self._importers) > 2 or status.st_size > MOST_CHARACTERS:
                return None
            file = _recovered(path, status.st_mtime_ns, status.st_size)
        except (ModelError, OSError, ValueError):
            return None
        return Names(file, self.folders, (*self._importers, path))

    def exports(self) -> dict[str, Symbol]:
        offered = ("value", "function", "source template", "template")
        return {name: symbol for name, symbol in self.scope.names.items() if symbol.kind in offered}

    def statements(self) -> Iterator[Placed]:
        """Each top-level statement, with the scope in which it is read."""
        for node in self.file.file.statements:
            yield node, self._of_query(node) if isinstance(node, tree.Query) else self.scope

    def declared(self) -> list[Symbol]:
        """The top-level definitions and the queries, in the order of the text."""
        found = [*self.scope.names.values(), *self._queries.values()]
        return sorted(found, key=lambda symbol: symbol.span.start if symbol.span else 0)

    def _of_query(self, query: tree.Query) -> Scope:
        model = query.queue.id if query.queue else None
        scope = self._of_models.get(model, self._of_models[None]).inner()
        scope.queries, scope.start = self._queries, query.span.start
        return scope

    @cached_property
    def _queries(self) -> dict[str, Symbol]:
        own = self.scope.inner()
        for node in self.file.file.statements:
            if isinstance(node, tree.Query):
                own.declare(node.name, "query", node)
        return own.names

    @cached_property
    def _of_models(self) -> dict[str | None, Scope]:
        """What a query sees of each model. One that names none sees all, since its `of` may be yet to come."""
        scopes: dict[str | None, Scope] = {None: self.scope.inner("query")}
        for symbol in self.models:
            inside, scopes[symbol.name] = inside_of(symbol), self.scope.inner("query")
            for scope in (scopes[None], scopes[symbol.name]):
                scope.names |= inside.names if inside else {}
                scope.is_incomplete |= inside is None
        return scopes

    @cached_property
    def models(self) -> list[Symbol]:
        return [symbol for symbol in self.scope.names.values() if symbol.kind == "model"]

    def path_to(self, offset: int) -> list[Placed]:
        """The nodes around a place, from the outermost."""
        path: list[Placed] = []
        choices = self.statements()
        while found := next((each for each in choices if holds(each[0].span, offset)), None):
            path.append(found)
            choices = children(*found)
        return path


@lru_cache(maxsize=64)
def _recovered(path: Path, *version: int) -> Recovered:
    return recover(read_source(path, str(path)))


def holds(span: Span, offset: int) -> bool:
    return span.start <= offset <= span.end


def _declare(body: Sequence[tree.Statement], block: Scope, model: Scope | None) -> None:
    """A `let` belongs to its block, and any other name to the whole `model`, if that is still to be filled."""
    for node in body:
        kind = _KINDS.get(type(node), "")
        if getattr(node, "parameters", None) is not None and not isinstance(node, tree.SourceDefinition):
            kind = "function" if isinstance(node, tree.Let) else "template"
        if isinstance(node, tree.Let):
            block.declare(node.name, kind, node)
        elif model is None:
            continue
        elif isinstance(node, tree.Regime | tree.BufferDefinition | tree.BufferInstance):
            model.declare(node.label.name, kind, node, block)
        elif isinstance(node, tree.ColorNames):
            for name in node.names:
                model.declare(name, "color", node)
        elif isinstance(node, tree.For):
            _declare(node.body, with_loops(node.loops, block).inner(), model)
        elif isinstance(node, tree.If):
            _declare(node.then, block.inner(), model)
            _declare(node.otherwise, block.inner(), model)
        elif kind:
            # In `source jobs = jobs`, the second is the template's argument or the file's value.
            renames = isinstance(node, tree.SourceUse) and node.value.span.text == node.name.span.text
            model.declare(vars(node)["name"], kind, node, model.parent if renames else block)


def with_loops(loops: Sequence[tree.Loop], scope: Scope) -> Scope:
    for loop in loops:
        outer, scope = scope, scope.inner()
        scope.declare(loop.name, "loop variable", loop, outer)
    return scope


def _block(body: Sequence[tree.Statement], outer: Scope) -> Scope:
    _declare(body, scope := outer.inner(), None)
    return scope


def within(node: tree.Node, outer: Scope, arguments: Arguments | None = None) -> Scope:
    """The scope inside a node. A template's parameters may be given their `arguments`."""
    scope = outer
    if parameters := getattr(node, "parameters", None):
        scope = outer.inner()
        for parameter in parameters:
            symbol = scope.declare(parameter.name, "parameter", parameter)
            if arguments is not None:
                symbol.value, symbol.scope = arguments.get(symbol.name, (parameter.default, scope))
    if isinstance(node, tree.SourceDefinition):
        return _block(node.body, scope.inner("source"))
    if isinstance(node, tree.QueueDefinition | tree.BufferDefinition):
        scope = scope.inner("network" if getattr(node, "is_network", False) else "queue")
        _declare(node.body, scope, scope)
    elif isinstance(node, tree.For):
        scope = _block(node.body, with_loops(node.loops, scope))
    elif isinstance(node, tree.Comprehension | tree.Query):
        scope = with_loops(node.loops, scope)
    elif isinstance(node, tree.State | tree.Regime | tree.Handler):
        scope = scope.inner(type(node).__name__.lower())
    return scope


def children(node: tree.Node, outer: Scope) -> Iterator[Placed]:
    """The nodes below this one that may read names, each with its scope."""
    if isinstance(node, tree.If):
        yield node.condition, outer
        for branch in (node.then, node.otherwise):
            scope = _block(branch, outer)
            yield from ((statement, scope) for statement in branch)
    elif not isinstance(node, tree.ColorNames):
        scope, labels = within(node, outer), [getattr(node, key, None) for key in _LABELS]
        yield from ((child, scope) for child in below(node) if child not in labels)


def named(node: tree.Expr, scope: Scope, is_called: bool = False) -> Symbol | None:
    """What a plain name or `alias.name` stands for."""
    if isinstance(node, tree.Name):
        return scope.find(node.id, is_called)
    if isinstance(node, tree.Attribute) and isinstance(node.base, tree.Name):
        library = scope.find(node.base.id)
        if library and library.kind == "library" and library.scope:
            return library.scope.names.get(node.name.id)
    return None


def called(template: Symbol, call: tree.Call, scope: Scope) -> Scope:
    """The scope inside a function or a template, at this call of it."""
    assert template.node and template.scope
    given = {
        name: (each.value, scope)
        for name, each in zip(template.argument_names, call.arguments, strict=False)
        if not each.name
    }
    given |= {each.name.id: (each.value, scope) for each in call.arguments if each.name}
    return within(template.node, template.scope, given)


def inside_of(symbol: Symbol) -> Scope | None:
    """The scope inside a model or a buffer, if its text or its template can be found."""
    assert symbol.node and symbol.scope
    if isinstance(symbol.node, tree.QueueDefinition | tree.BufferDefinition):
        return within(symbol.node, symbol.scope)
    if isinstance(symbol.value, tree.Call):
        template = named(symbol.value.function, symbol.scope, is_called=True)
        if template and template.kind == "template":
            return called(template, symbol.value, symbol.scope)
    return None


def outline(symbol: Symbol) -> list[Symbol]:
    """What is declared in the text of a model, a template or a buffer."""
    has_body = isinstance(symbol.node, tree.QueueDefinition | tree.BufferDefinition)
    return list(inside.names.values()) if has_body and (inside := inside_of(symbol)) else []
