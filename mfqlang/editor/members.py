"""What can follow a dot. An expression is traced through names, calls and sums to the things that it may be."""

from __future__ import annotations

from typing import NamedTuple

from mfqlang.editor.scopes import called, inside_of, named, within
from mfqlang.editor.symbols import EVENTS, WORDS, Scope, Symbol, builtins
from mfqlang.elaborate.declarations.buffers import MEASURE_WORDS, STATE_WORDS
from mfqlang.ir.vocabulary import BUFFER_WORDS, Word, members_of
from mfqlang.syntax import tree

# Recursive functions are followed for only this many expressions in all.
_MOST_STEPS = 150
_OF_A_LAW = builtins(
    "attribute",
    {
        "mean": Word("the mean of a law"),
        "scv": Word("the squared coefficient of variation of a law"),
        "alpha": Word("the probabilities with which a phase-type law starts in each phase"),
        "A": Word("the rates between the phases of a phase-type law"),
    },
)
_RATE = builtins("attribute", {"rate": Word("the rate at which it sends")})
_RUNNING = builtins("state", {"running": Word("the only state of a clock or a trace")})
_OF_BUILTINS = {
    "Clock": builtins("attribute", {"time": Word("the time since the clock last wrapped")})
    | builtins("event", {"tick": Word("the event that the clock wraps")})
    | _RUNNING,
    "Trace": _RATE | _RUNNING,
}


class Members(NamedTuple):
    """`kind` is that of their owner. Only if `is_certain` is any other name a fault."""

    names: dict[str, Symbol]
    kind: str
    is_certain: bool = True


_UNKNOWN = Members({}, "unknown", False)


def members(node: tree.Expr, scope: Scope) -> Members:
    found = _Tracer().of(node, scope)
    # A parameter that is read with a dot is most often a law or a source.
    return found._replace(names=_OF_A_LAW | _RATE) if found.kind == "unknown" else found


def _joined(options: list[Members]) -> Members:
    known = [each for each in options if each.kind != "unknown"]
    if not known:
        return _UNKNOWN
    if len(options) == 1:
        return options[0]
    names = {name: symbol for each in reversed(known) for name, symbol in each.names.items()}
    return Members(
        names, known[0].kind, all(each.is_certain and each.kind == known[0].kind for each in options)
    )


class _Tracer:
    """Follows one expression, and counts its steps."""

    def __init__(self) -> None:
        self._steps = 0

    def of(self, node: tree.Expr, scope: Scope) -> Members:
        self._steps += 1
        if self._steps > _MOST_STEPS:
            return _UNKNOWN
        if isinstance(node, tree.Name):
            return self._of_symbol(scope.find(node.id), scope)
        if isinstance(node, tree.Attribute):
            return self._of_symbol(self.of(node.base, scope).names.get(node.name.id), scope)
        if isinstance(node, tree.Index):
            return self.of(node.base, scope)
        if isinstance(node, tree.Call):
            return self._of_call(node, scope)
        if isinstance(node, tree.Comprehension):
            return self.of(node.item, within(node, scope))
        if isinstance(node, tree.List):
            return _joined([self.of(item, scope) for item in node.items])
        if isinstance(node, tree.Conditional):
            return _joined([self.of(node.then, scope), self.of(node.otherwise, scope)])
        if isinstance(node, tree.Binary):
            sides = [self.of(node.left, scope), self.of(node.right, scope)]
            if node.operator == "*":  # the other factor is a number of copies
                sides = [side for side in sides if side.kind == "source"] or sides
            return _joined(sides)
        return _UNKNOWN

    def _of_call(self, node: tree.Call, scope: Scope) -> Members:
        callee = named(node.function, scope, is_called=True)
        if callee is None:
            return _UNKNOWN
        if callee.kind == "function" and callee.value:
            return self.of(callee.value, called(callee, node, scope))
        if callee.kind == "law":
            return Members(_OF_A_LAW, "law")
        if callee.word and callee.name in _OF_BUILTINS:
            return Members(_OF_BUILTINS[callee.name], "source")
        if callee.word and callee.name == "sum" and node.arguments:
            return self.of(node.arguments[0].value, scope)
        return self._of_symbol(callee, scope) if callee.kind == "source template" else _UNKNOWN

    def _of_symbol(self, symbol: Symbol | None, asker: Scope) -> Members:
        if symbol and symbol.kind == "period":
            return Members(
                {name: WORDS[f"{symbol.name}.{name}"] for name in members_of(symbol.name)}, "period"
            )
        if symbol is None or symbol.node is None or symbol.scope is None:
            return _UNKNOWN
        node, scope = symbol.node, symbol.scope
        if symbol.kind == "library":
            return Members(scope.names, "library", not (scope.is_incomplete or scope.file.holes))
        if isinstance(node, tree.SourceDefinition):
            return Members(symbol.chain, "source", not scope.file.is_damaged(node))
        if symbol.kind == "buffer":
            words = [*STATE_WORDS, *BUFFER_WORDS, *(MEASURE_WORDS if asker.place == "query" else ())]
            inside = inside_of(symbol)
            names = {word: WORDS[word] for word in words} | EVENTS | _RATE | (inside.names if inside else {})
            # Buffers that differ only by index may have different bodies.
            return Members(names, "buffer", False)
        if isinstance(node, tree.Query):
            return _of_query(node, scope)
        if symbol.value is None or symbol.kind in ("function", "attribute"):
            return _UNKNOWN
        found = self.of(symbol.value, scope)
        # A run may set a `param` to something else, and each branch of an `if` may declare its own source.
        is_fixed = symbol.kind != "param" and (
            symbol.kind != "source" or scope.names.get(symbol.name) is symbol
        )
        return found._replace(is_certain=found.is_certain and is_fixed)


def _of_query(query: tree.Query, scope: Scope) -> Members:
    """An optimization has the best value of each parameter that it varies."""
    choices = query.value.choices if isinstance(query.value, tree.Optimization) else ()
    own = scope.inner()
    for choice in choices:
        own.declare(choice.name, "best value", choice)
    return Members(own.names, "query", False)
