"""A function for each rule of the grammar. It takes the rule's span and parts, with None for each that is left out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from mfqlang.diagnostics import Note, Span, error
from mfqlang.syntax import tree
from mfqlang.syntax.lexer import NUMBER, WORD, Token

_LITERALS: dict[str, float | bool] = {"inf": float("inf"), "true": True, "false": False}


class Part(NamedTuple):
    """An entry on the parser's stack: a token or what a rule built, with the text that it covers."""

    value: Any
    span: Span


def _nodes(*parts: Any) -> tuple[Any, ...]:
    return tuple(part for part in parts if not isinstance(part, Token))


def _name(token: Token) -> tree.Name:
    return tree.Name(token.span, token.text)


def _new_name(token: Token) -> tree.Name:
    if token.text in ("level", "top"):
        raise error(
            token.span,
            f"`{token.text}` is reserved, so it can't be defined or set",
            "choose another name; a handler moves the level with `jump`",
        )
    return _name(token)


def _constant(span: Span, token: Token) -> tree.Constant:
    if token.kind == WORD:
        return tree.Constant(span, _LITERALS[token.text])
    return tree.Constant(span, float(token.text) if token.kind == NUMBER else token.text[1:-1])


def _import(span: Span, _: Token, target: Token | str, __: Token | None, alias: Token | None) -> tree.Import:
    named = alias and _new_name(alias)
    if isinstance(target, str):
        return tree.Import(span, target, True, named)
    return tree.Import(span, target.text[1:-1], False, named)


def _if_block(
    span: Span, _: Token, condition: tree.Expr, then: Any, __: Token | None, otherwise: Any
) -> tree.If:
    return tree.If(span, condition, then, (otherwise,) if isinstance(otherwise, tree.If) else otherwise or ())


def _query_body(span: Span, value: tree.Expr, *rest: Any) -> tree.Query:
    *clauses, _, loops = rest
    found: dict[str, tuple[Span, Any]] = {}
    for word, place, argument in clauses:
        if word in found:
            raise error(
                place, f"this query has `{word}` twice", notes=[Note(found[word][0], "the first is here")]
            )
        found[word] = place, argument
    if "at time" in found and "seen by" in found:
        raise error(found["seen by"][0], "a query is either `at time` or `seen by`, not both")
    time, seen_by, queue = (
        found[word][1] if word in found else None for word in ("at time", "seen by", "of")
    )
    return tree.Query(span, tree.Name(span, "value"), value, time, seen_by, queue, loops or ())


def _clause(span: Span, *parts: Any) -> tuple[str, Span, Any]:
    *words, argument = parts
    return (
        " ".join(word.text for word in words),
        span,
        _name(argument) if isinstance(argument, Token) else argument,
    )


def _query(span: Span, _: Token, name: Token, __: Token, body: tree.Query) -> tree.Query:
    body.span, body.name = span, _name(name)
    return body


BUILDERS: dict[str, Callable[..., Any]] = {
    "file": lambda s, *parts: _nodes(*parts),
    "query_text": lambda s, query: query,
    "expression_text": lambda s, expression: expression,
    "block": lambda s, *parts: _nodes(*parts),
    "param": lambda s, _, name, __, value: tree.Param(s, _new_name(name), value),
    "let": lambda s, _, name, parameters, __, value: tree.Let(s, _new_name(name), parameters, value),
    "import": _import,
    "dotted_name": lambda s, *tokens: "".join(token.text for token in tokens),
    "parameters": lambda s, *parts: _nodes(*parts),
    "parameter": lambda s, name, _, default: tree.Parameter(s, _new_name(name), default),
    "for_block": lambda s, _, loops, body: tree.For(s, loops, body),
    "if_block": _if_block,
    "loops": lambda s, *parts: _nodes(*parts),
    "loop": lambda s, name, _, values: tree.Loop(s, _new_name(name), values),
    "label": lambda s, name, *rest: tree.Label(s, _new_name(name), _nodes(*rest)),
    "assignment": lambda s, name, _, value: tree.Assignment(s, _new_name(name), value),
    "source_definition": lambda s, _, name, takes, body: tree.SourceDefinition(
        s, _new_name(name), takes or (), body
    ),
    "state": lambda s, _, label, __, initially, attributes: tree.State(s, label, initially, attributes or ()),
    "transition": lambda s, a, _, b, word, rate, __, event: tree.Transition(
        s, a, b, rate, (event,) if event else (), word.text == "after"
    ),
    "queue_definition": lambda s, discrete, _, name, takes, body: tree.QueueDefinition(
        s, _new_name(name), bool(discrete), takes, body
    ),
    "queue_instance": lambda s, _, name, __, value: tree.QueueInstance(s, _new_name(name), value),
    "network_definition": lambda s, _, name, takes, body: tree.QueueDefinition(
        s, _new_name(name), False, takes, body, is_network=True
    ),
    "network_instance": lambda s, _, name, __, value: tree.QueueInstance(s, _new_name(name), value, True),
    "buffer_definition": lambda s, _, label, body: tree.BufferDefinition(s, label, body),
    "buffer_instance": lambda s, _, label, __, value: tree.BufferInstance(s, label, value),
    "source_use": lambda s, _, name, __, value: tree.SourceUse(s, _new_name(name), value),
    "var": lambda s, _, name, __, extent, ___, initial: tree.Var(s, _new_name(name), extent, initial),
    "flow": lambda s, word, value, _, color: tree.Setting(s, word.text, value, color),
    "setting": lambda s, word, value: tree.Setting(s, word.text, value, None),
    "regime": lambda s, _, label, __, holds, settings: tree.Regime(s, label, holds, settings or ()),
    "boundary": lambda s, _, side, kind, __, holds: tree.Boundary(
        s, side.text, kind.text == "absorbing", holds
    ),
    "calculus": lambda s, _, rule: tree.Calculus(s, rule.text),
    "color_names": lambda s, unordered, _, *tokens: tree.ColorNames(
        s, tuple(_new_name(t) for t in tokens if t.kind == WORD), bool(unordered)
    ),
    "unordered_colors": lambda s, _, __, value: tree.Setting(s, "unordered colors", value, None),
    "start_level": lambda s, _, __, value: tree.Setting(s, "start level", value, None),
    "start_sources": lambda s, *parts: tree.StartSources(s, parts[-1]),
    "handler": lambda s, _, event, __, holds, actions: tree.Handler(s, event, False, holds, actions),
    "clocked_handler": lambda s, _, __, rate, ___, holds, actions: tree.Handler(
        s, rate, True, holds, actions
    ),
    "reach": lambda s, _, level: tree.Reach(s, level),
    "jump": lambda s, _, down, size, __, color: tree.Jump(s, bool(down), size, color),
    "query": _query,
    "query_body": _query_body,
    "clause": _clause,
    "search": lambda s, goal, name, _, extent, __, holds: tree.Search(
        s, goal.text, _name(name), extent, holds
    ),
    "optimization": lambda s, goal, objective, *rest: tree.Optimization(
        s, goal.text, objective, _nodes(*rest[:-2]), rest[-1]
    ),
    "choice": lambda s, name, _, extent: tree.Choice(s, _name(name), extent),
    "conditional": lambda s, *parts: tree.Conditional(s, *parts[1::2]),
    "binary": lambda s, left, operator, right: tree.Binary(s, operator.text, left, right),
    "unary": lambda s, operator, operand: tree.Unary(s, operator.text, operand),
    "comparison": lambda s, *parts: (
        parts[0] if len(parts) == 1 else tree.Comparison(s, parts[::2], tuple(t.text for t in parts[1::2]))
    ),
    "range": lambda s, *parts: tree.Range(s, *parts[::2]),
    "index": lambda s, base, _, index, __: tree.Index(s, base, index),
    "attribute": lambda s, base, _, name: tree.Attribute(s, base, _name(name)),
    "call": lambda s, function, *rest: tree.Call(s, function, _nodes(*rest)),
    "argument": lambda s, name, _, value, __, given, ___, when: tree.Argument(
        s, name and _name(name), value, given, when
    ),
    "name": lambda s, token: _name(token),
    "constant": _constant,
    "group": lambda s, _, inner, __: inner,
    "list": lambda s, *parts: tree.List(s, _nodes(*parts)),
    "comprehension": lambda s, _, item, __, loops, ___: tree.Comprehension(s, item, loops),
}
