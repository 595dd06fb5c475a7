"""Names, and the order in which they are looked up."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

from mfqlang.diagnostics import Note, Span, error
from mfqlang.elaborate.eval.values import Value
from mfqlang.ir.site import Site

MISSING: Value = object()


class Lazy:
    """A value that is computed when first used, so that names can be used above their declaration."""

    def __init__(self, name: str, compute: Callable[[], Value]) -> None:
        self._name, self._compute = name, compute
        self._value: Value = MISSING
        self.is_running = False

    def get(self, site: Site) -> Value:
        if self._value is MISSING:
            if self.is_running:
                raise site.error(f"`{self._name}` is defined in terms of itself")
            self.is_running = True
            try:
                self._value = self._compute()
            finally:
                self.is_running = False
        return self._value


class AtItsUse(Lazy):
    """A built-in without arguments, such as `loss_ratio`, which is made anew wherever its name stands."""

    def __init__(self, take: Callable[[Site], Value]) -> None:
        self._take = take

    def get(self, site: Site) -> Value:
        return self._take(site)


class Yielding(AtItsUse):
    """One that gives way to an earlier query of its name, as in `query wait = ...`."""


class Scope:
    """`context` holds the built-in names of a queue or a query, which every other name may hide."""

    __slots__ = ("context", "names", "parent", "spans")

    def __init__(
        self,
        parent: Scope | None,
        names: dict[str, Value] | None = None,
        context: Mapping[str, Value] | None = None,
    ) -> None:
        self.parent = parent
        self.names: dict[str, Value] = {} if names is None else names
        if context is None:
            context = parent.context if parent else {}
        self.context: Mapping[str, Value] = context
        self.spans: dict[str, Span] = {}

    def define(self, name: str, span: Span, value: Value) -> None:
        if name in self.spans:
            raise twice(f"`{name}` is defined", span, self.spans[name])
        self.names[name], self.spans[name] = value, span

    def find(self, name: str) -> Value:
        scope: Scope | None = self
        while scope is not None:
            if name in scope.names:
                return scope.names[name]
            scope = scope.parent
        return self.context.get(name, MISSING)

    def visible(self) -> Iterator[str]:
        yield from self.names
        yield from self.parent.visible() if self.parent else ()
        yield from self.context


def twice(what: str, span: Span, first: Span) -> Exception:
    if first == span:
        return error(span, f"{what} twice, by two turns of a loop")
    return error(span, f"{what} twice", notes=[Note(first, "the first is here")])
