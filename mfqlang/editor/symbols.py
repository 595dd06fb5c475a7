"""What a name can stand for: a declaration, or one of the language's own words."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from mfqlang.catalog import comment_above, signature
from mfqlang.diagnostics import Span
from mfqlang.editor.recovery import UNFINISHED, Recovered, every_node
from mfqlang.ir import vocabulary
from mfqlang.ir.vocabulary import QuantityWord, Word
from mfqlang.syntax import tree

_SHOWN_WIDTH = 120
_COMMENT_BESIDE = re.compile(r"[ \t]*# *(.*)")


@dataclass(eq=False)
class Symbol:
    """A declared name has the `span` of its name, its `node`, and the `scope` in which that node is read.

    A built-in has a `word`. A parameter whose argument is known has that as its `value`, with the caller's scope.
    """

    name: str
    kind: str
    span: Span | None = None
    node: tree.Node | None = None
    scope: Scope | None = None
    value: tree.Expr | None = None
    word: Word | QuantityWord | None = None

    @cached_property
    def chain(self) -> dict[str, Symbol]:
        """The attributes, states and events of a source's definition."""
        assert isinstance(self.node, tree.SourceDefinition) and self.scope
        own = self.scope.inner()
        for node in every_node(self.node.body):
            if isinstance(node, tree.State):
                for attribute in node.attributes:
                    own.declare(attribute.name, "attribute", attribute)
                own.declare(node.label.name, "state", node)
            elif isinstance(node, tree.Transition):
                for event in node.events:
                    own.declare(event.name, "event", node)
        return own.names

    @property
    def parameters(self) -> tuple[tree.Parameter, ...] | None:
        """None unless it is a function or a template of the user's."""
        is_definition = isinstance(self.node, tree.Let | tree.SourceDefinition | tree.QueueDefinition)
        return getattr(self.node, "parameters", None) if is_definition else None

    @property
    def argument_names(self) -> list[str]:
        if not self.word:
            return [parameter.name.id for parameter in self.parameters or ()]
        # A meaning names the optional arguments, as in "it also takes `mean =`".
        return list(dict.fromkeys([*self.word.arguments, *re.findall(r"`(\w+) =`", self.word.meaning)]))

    @property
    def heading(self) -> str:
        """One line, written as in the language."""
        node = self.node
        if self.word and self.word.arguments:
            form = "{}[{}]" if self.name.rpartition(".")[2] in vocabulary.members_of("busy") else "{}({})"
            return form.format(self.name, ", ".join(self.word.arguments))
        if node is None:
            return self.name
        if isinstance(node, tree.SourceDefinition | tree.QueueDefinition) or (
            isinstance(node, tree.Let) and node.parameters is not None
        ):
            return signature(node)
        if isinstance(node, tree.BufferDefinition):
            return f"buffer {node.label.span.text}"
        line = " ".join(re.sub(r'("[^"\n]*")|#.*', r"\1", node.span.text[: 10 * _SHOWN_WIDTH]).split())
        return line if len(line) <= _SHOWN_WIDTH else f"{line[:_SHOWN_WIDTH]} ..."

    @property
    def description(self) -> str:
        if self.word:
            meaning = self.word.meaning
            return f"{meaning[0].upper()}{meaning[1:]}."
        if isinstance(self.node, tree.Parameter | tree.Loop):
            return f"A {self.kind}."
        if isinstance(self.node, tree.Choice):
            return f"The best value of `{self.name}` in this range."
        if self.node is None:
            return ""
        span = self.node.span
        beside = _COMMENT_BESIDE.match(span.file.text, span.end)
        # A comment's lines are meant as lines, which Markdown would join.
        return (comment_above(span) or (beside[1] if beside else "")).replace(".\n", ".  \n")


@dataclass(eq=False)
class Scope:
    """The names of one block. `place` is a key of `pieces.STARTERS`, or "query"."""

    file: Recovered
    parent: Scope | None
    place: str
    names: dict[str, Symbol] = field(default_factory=dict)
    # In a query: the file's queries, of which it sees those whose names stand before the offset `start`.
    queries: dict[str, Symbol] = field(default_factory=dict)
    start: int = 0
    # Some of its names are not known, as after an import that failed.
    is_incomplete: bool = False

    def inner(self, place: str | None = None) -> Scope:
        return Scope(self.file, self, place or self.place, {}, self.queries, self.start, self.is_incomplete)

    def declare(self, name: tree.Name, kind: str, node: tree.Node, scope: Scope | None = None) -> Symbol:
        value = node.values if isinstance(node, tree.Loop) else getattr(node, "value", None)
        symbol = Symbol(name.id, kind, name.span, node, scope or self, value)
        return symbol if name.id == UNFINISHED else self.names.setdefault(name.id, symbol)

    def _chain(self) -> Iterator[Scope]:
        scope: Scope | None = self
        while scope:
            yield scope
            scope = scope.parent

    def find(self, name: str, is_called: bool = False) -> Symbol | None:
        """In the order of `elaborate.eval.scope`."""
        for scope in self._chain():
            if name in scope.names:
                return scope.names[name]
        builtin = _BUILTINS_OF[self.place].get(name)
        is_kept = builtin and (is_called or name in _NEVER_A_QUERY)
        query = self.queries.get(name)
        return query if query and self._sees(query) and not is_kept else builtin

    def _sees(self, query: Symbol) -> bool:
        return query.span is not None and query.span.start < self.start

    def visible(self) -> dict[str, Symbol]:
        """The nearest first."""
        found: dict[str, Symbol] = {}
        above = {name: query for name, query in self.queries.items() if self._sees(query)}
        for names in (*(scope.names for scope in self._chain()), above, _BUILTINS_OF[self.place]):
            found |= {name: symbol for name, symbol in names.items() if name not in found}
        return found


def builtins(kind: str, words: dict[str, Word] | dict[str, QuantityWord]) -> dict[str, Symbol]:
    return {name: Symbol(name, kind, word=word) for name, word in words.items()}


def _vocabulary() -> dict[str, Symbol]:
    """The words of every table of the vocabulary, so that a new table needs no change here."""
    kinds = {"FUNCTIONS": "function", "LAWS": "law", "CONSTANTS": "constant", "STATE": "quantity"}
    found: dict[str, Symbol] = {}
    for title, table in vars(vocabulary).items():
        if title.isupper() and isinstance(table, dict):
            words = {name: word for name, word in table.items() if isinstance(word, Word | QuantityWord)}
            for name, word in words.items():
                kind = "quantity" if isinstance(word, QuantityWord) else kinds.get(title, "measure")
                found.setdefault(name, Symbol(name, kind, word=word))
    return found


EVENTS = builtins(
    "event",
    {
        "empty": Word("the event that the level reaches 0"),
        "full": Word("the event that the level reaches the capacity"),
        "reach": Word("the event that the level reaches x", ("x",)),
    },
)
PERIODS = builtins(
    "period",
    {
        "busy": Word("a busy period, from when the level leaves 0 until it returns"),
        "idle": Word("an idle period, during which the level stays at 0"),
    },
)
WORDS = _vocabulary() | PERIODS

_IN_A_QUERY = {name: WORDS[name] for name in sorted(vocabulary.builtin_names())} | EVENTS
_IN_A_QUEUE = {name: each for name, each in _IN_A_QUERY.items() if name not in vocabulary.query_names()}
_ANYWHERE = {name: each for name, each in _IN_A_QUEUE.items() if name not in {*vocabulary.STATE, *EVENTS}}
_BUILTINS_OF = (
    {"query": _IN_A_QUERY}
    | dict.fromkeys(["queue", "network", "regime", "handler"], _IN_A_QUEUE)
    | dict.fromkeys(["file", "source", "state"], _ANYWHERE)
)
# An earlier query of one of these names does not hide it.
_NEVER_A_QUERY = {*vocabulary.STATE, *PERIODS, "delay", "loss_ratio", "throughput"}

KEYWORDS = builtins(
    "keyword",
    {
        "param": Word("a value that a run may set, sweep or search"),
        "let": Word("a derived value, or a function if it has parameters"),
        "import": Word("takes in the definitions of a library"),
        "require": Word("a condition that must hold, with a message for when it does not"),
        "advise": Word("a condition that should hold, with a warning for when it does not"),
        "source": Word("defines a Markov chain, or gives one a name in a queue"),
        "state": Word("a state of a source, with its attributes"),
        "initially": Word("the probability of starting in this state"),
        "after": Word("a transition that happens after a time of this law"),
        "emit": Word("names the event that this transition causes"),
        "queue": Word("a model of one buffer, or a template if it has parameters"),
        "discrete": Word("marks a queue whose level counts whole customers"),
        "network": Word("a model of several buffers, or a template if it has parameters"),
        "buffer": Word("one buffer of a network"),
        "var": Word("a whole number in the model's state, which handlers set"),
        "capacity": Word("the highest level; what does not fit is lost"),
        "regime": Word("flows that apply while a condition holds"),
        "colors": Word("the kinds of fluid, which lie in layers"),
        "service": Word("the law of a customer's service time"),
        "servers": Word("the number of customers that can be served at once"),
        "patience": Word("the law of the time after which a waiting customer gives up"),
        "on": Word("a handler, which runs at each such event"),
        "jump": Word("moves the level at once, up or `down`"),
        "query": Word("a question, whose answer is a row of the results"),
        "given": Word("takes the measure under a condition"),
        "seen": Word("`seen by` takes the state just before each such event"),
        "of": Word("names the model that a query is about"),
        "smallest": Word("the least value of a `param` at which a condition holds"),
        "largest": Word("the greatest value of a `param` at which a condition holds"),
        "minimize": Word("the values of the `param`s after `over` at which an objective is least"),
        "maximize": Word("the values of the `param`s after `over` at which an objective is greatest"),
    },
)
