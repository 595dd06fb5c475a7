"""Runs lark's tables over the tokens. The table's state decides whether a word is a keyword."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

from mfqlang import limits
from mfqlang.diagnostics import SourceFile, Span, error
from mfqlang.syntax import tree
from mfqlang.syntax.builders import BUILDERS, Part
from mfqlang.syntax.lexer import RELATIONS, RESERVED, SEP, SYMBOL, WORD, Token, scan, statements
from mfqlang.syntax.mistakes import refuse_matlab_list, unexpected
from mfqlang.syntax.tables import END, tables

# How much of the parser's stack one level of nesting is allowed.
_STATES_PER_NESTING = 12


def parse(source: SourceFile) -> tree.File:
    return tree.File(source, _parse(Span(source, 0, len(source.text)), "file"))


def parse_query(source: SourceFile) -> tree.Query:
    """What follows `query name =`."""
    query: tree.Query = _parse(Span(source, 0, len(source.text)), "query_text")
    return query


def parse_expression(source: SourceFile, within: Span | None = None) -> tree.Expr:
    expression: tree.Expr = _parse(within or Span(source, 0, len(source.text)), "expression_text")
    return expression


def terminals_of(source: SourceFile) -> tuple[dict[int, str], set[int]]:
    """By position: what the parser takes each token for, and which tokens start a statement."""
    taken: list[tuple[Token, str]] = []
    _parse(Span(source, 0, len(source.text)), "file", taken)
    before = ["SEP", *(terminal for _, terminal in taken)]
    firsts = {
        token.span.start for (token, _), last in zip(taken, before, strict=False) if last in ("SEP", "`{`")
    }
    return {token.span.start: terminal for token, terminal in taken}, firsts


def _terminal(tokens: list[Token], place: int, accepted: Mapping[str, int]) -> str:
    kind, text, _ = tokens[place]
    if kind == SYMBOL:
        return "RELATION" if text in RELATIONS else f"`{text}`"
    if kind != WORD:
        return kind
    keyword, before, after = f"`{text}`", tokens[place - 1].text, tokens[place + 1].text
    if before == ".":
        return "NAME"
    if text in RESERVED or "NAME" not in accepted:
        return keyword
    if keyword not in accepted or after in ("->", "=", ".") or (text == "state" and after == "["):
        return "NAME"
    if text in ("smallest", "largest"):
        return keyword if tokens[place + 1].kind == WORD and tokens[place + 2].text == "in" else "NAME"
    if text in ("minimize", "maximize"):
        return keyword if _starts_an_optimization(tokens, place) else "NAME"
    if text == "reach":
        return keyword if before in ("on", "by") or tokens[place - 2].text == "frequency" else "NAME"
    return keyword


def _starts_an_optimization(tokens: list[Token], place: int) -> bool:
    """Whether `over NAME in` follows in the statement. As a name, `minimize` can't be followed by that."""
    for at in range(place + 1, len(tokens) - 2):
        if tokens[at].kind == SEP:
            break
        if tokens[at].text == "over" and tokens[at + 1].kind == WORD and tokens[at + 2].text == "in":
            return True
    return False


def _parse(span: Span, start: str, taken: list[tuple[Token, str]] | None = None) -> Any:
    """The LALR loop, from the rule `start`. `taken` collects each token with the terminal that it was read as."""
    actions, rules, first, last = tables()
    tokens = statements(scan(span.file, span.start, span.end))
    refuse_matlab_list(tokens)
    ending = tokens[-1].span.end if tokens else span.start
    tokens.append(Token(END, "", Span(span.file, ending, ending)))
    states: list[int] = [first[start]]
    parts: list[Any] = []
    for place, token in enumerate(tokens):
        before = states[-1]
        terminal = _terminal(tokens, place, actions[before])
        while True:
            action = actions[states[-1]].get(terminal)
            if action is None:
                raise unexpected(tokens, place, actions[states[-1]])
            if action >= 0:  # a shift to this state; a negative action reduces by the rule ~action
                break
            name, size, builder, passes_single, gaps = rules[~action]
            if not (passes_single and size == 1):
                cut = len(parts) - size
                parts[cut:] = [_reduced(parts[cut:], builder, passes_single, gaps, span)]
            del states[len(states) - size :]
            states.append(actions[states[-1]][name])
            if terminal == END and states[-1] == last[start]:
                return parts[-1].value
        states.append(action)
        if taken is not None:
            taken.append((token, terminal))
        parts.append(Part(token, token.span))
        if len(states) > _STATES_PER_NESTING * limits.NESTING:
            raise error(token.span, f"this nests too deep: past the limit of {limits.NESTING}")
    raise AssertionError("the end of the text is always taken or refused")


def _reduced(children: list[Any], builder: str, passes_single: bool, gaps: list[int], whole: Span) -> Any:
    # A repetition grows in place, which keeps long lists linear.
    flat: list[Any] = children.pop(0) if children and type(children[0]) is list and not gaps else []
    for place in gaps:
        children.insert(place, None)
    for child in children:
        flat += child if type(child) is list else [child]
    if not builder:
        return flat
    present = [part for part in flat if part]
    span = Span(whole.file, present[0].span.start, present[-1].span.end) if present else whole
    return Part(_BUILDERS[builder](span, *(part and part.value for part in flat)), span)


def _message(token: Token | None) -> tuple[str | tree.Expr, ...]:
    """The text of a `require`, in which each `{...}` is parsed as an expression."""
    if token is None:
        return ()
    file, start, end = token.span
    parts: list[str | tree.Expr] = []
    for match in re.compile(r"\{\{|\}\}|\{([^{}]*)\}|[^{}]+|.").finditer(file.text, start + 1, end - 1):
        if match[0] == "{":
            raise error(
                Span(file, *match.span()),
                "this `{` in a message is never closed",
                "for a plain brace, write `{{`",
            )
        if match[1] is None:
            parts.append(match[0][0] if match[0] in ("{{", "}}") else match[0])
        else:
            parts.append(parse_expression(file, Span(file, *match.span(1))))
    return tuple(parts)


def _require(
    span: Span, word: Token, holds: tree.Expr, _: Token | None, message: Token | None
) -> tree.Require:
    return tree.Require(span, word.text == "advise", holds, _message(message))


_BUILDERS: dict[str, Callable[..., Any]] = BUILDERS | {"require": _require}
