"""Cuts text into whole words and symbols, and decides which line ends end a statement."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from mfqlang import limits
from mfqlang.diagnostics import Note, SourceFile, Span, error

WORD, NUMBER, STRING, SYMBOL, COMMENT, NEWLINE, SEP = (
    "WORD",
    "NUMBER",
    "STRING",
    "SYMBOL",
    "COMMENT",
    "NEWLINE",
    "SEP",
)
RESERVED = frozenset(["and", "or", "not", "if", "then", "else", "for", "in", "inf", "true", "false"])
RELATIONS = frozenset(["<", "<=", ">", ">=", "==", "!="])

_DASHES = "\\-\u2010-\u2013\u2212"
_DIGITS = "[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"""(?P<SPACE>(?:[^\S\n]|[\u200b\u2060\ufeff\u00ad])+)
    |(?P<WORD>[^\W\d][\w\u0300-\u036f]*)
    |(?P<NUMBER>(?:{_DIGITS}(?:\.(?!\.)(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][+{_DASHES}]?{_DIGITS})?)
    |(?P<NEWLINE>\n)
    |(?P<COMMENT>\#[^\n]*)
    |(?P<STRING>"[^"\n]*"|[“„][^”“"\n]*[”“"])
    |(?P<SYMBOL>\.\.\.|\.\.|[{_DASHES}]>|\*\*|//|&&|\|\||[<>=!~]=|\.[*/^]|.)""",
    re.VERBOSE,
)
# As pasted from a paper.
_SPELLINGS = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | {"≤": "<=", "≥": ">=", "≠": "!=", "→": "->"}
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
GOES_ON = (
    frozenset(["+", "-", "*", "/", "^", ",", "=", "..", "->", "and", "or", "not", "then", "else"]) | RELATIONS
)
_SYMBOLS = GOES_ON | {".", ";", *_CLOSERS, *_CLOSERS.values()}
_MISTAKES = {
    "//": "for a comment write `#`; for whole division write `floor(a / b)`",
    "...": "a range has two dots, as in `1..3`",
    "&&": "write `and`",
    "&": "write `and`",
    "||": "write `or`",
    "|": "write `or`; a condition on a measure follows `given`",
    "!": "write `not`",
    "~": "write `not`",
    "~=": "write `!=`",
    "%": "for a comment write `#`; for a remainder write `mod(a, b)`",
    ":": "a range is written `1..10` or `1..10 step 2`, and a block goes in `{ }`",
    '"': "a string must end on the line where it starts",
    "'": "a string goes in double quotes",
    "∞": "write `inf`",
} | dict.fromkeys([".*", "./", ".^"], "arithmetic on lists is elementwise already; drop the dot")


class Token(NamedTuple):
    """`text` is normalised: NFKC for a word, and plain ASCII for a number or a symbol."""

    kind: str
    text: str
    span: Span


def scan(source: SourceFile, start: int = 0, end: int | None = None) -> Iterator[Token]:
    """Every token, with comments and line ends."""
    for match in _TOKEN.finditer(source.text, start, len(source.text) if end is None else end):
        kind, text = str(match.lastgroup), match.group()
        if kind == "SPACE":
            continue
        span = Span(source, *match.span())
        if kind == WORD and not text.isascii():
            text = _word(text, span)
        elif kind == NUMBER:
            text = _number(text.translate(_SPELLINGS), span)
        elif kind == SYMBOL:
            text = "^" if text == "**" else text.translate(_SPELLINGS)
            if text not in _SYMBOLS:
                shown = text if text.isprintable() else f"U+{ord(text[0]):04X}"
                raise error(span, f"`{shown}` has no meaning here", _MISTAKES.get(text))
        yield Token(kind, text, span)


def _word(text: str, span: Span) -> str:
    for character in text:
        if unicodedata.category(character) == "No" and not unicodedata.decomposition(character).startswith(
            "<sub>"
        ):
            raise error(
                span,
                f"`{character}` can't be part of a name",
                "write a power with `^`, and a fraction with `/`",
            )
    return unicodedata.normalize("NFKC", text)


def _number(text: str, span: Span) -> str:
    following = span.file.text[span.end : span.end + 40]
    if re.match(r"_+(?![^\W\d])", following):
        raise error(span, "a `_` in a number must stand between two digits", "write it as in `64_000`")
    if (name := re.match(r"\w+", following)) and (following[0].isalpha() or following[0] == "_"):
        raise error(span, "a name can't follow a number directly", f"to multiply, write `{text} * {name[0]}`")
    if re.match(r"\.[0-9]", following):
        raise error(span, "this number has two decimal points", "a range has two dots together, as in `1..3`")
    value = float(text)
    if math.isinf(value) or (value == 0 and re.match("[0._]*[1-9]", text)):
        raise error(span, f"this number is too {'large' if value else 'small'} to hold")
    return text


def statements(tokens: Iterator[Token]) -> list[Token]:
    """The tokens that the parser sees: one SEP between statements, and none elsewhere."""
    kept: list[Token] = []
    opened: list[tuple[Token, bool]] = []
    pending: Token | None = None
    for token in tokens:
        kind, text, span = token
        if kind == COMMENT:
            continue
        is_in_brackets = bool(opened) and opened[-1][1]
        if kind == NEWLINE or text == ";":
            if text == ";" and is_in_brackets:
                raise error(
                    span, "`;` can't stand inside brackets", "a matrix is a list of rows: `[[1, 2], [3, 4]]`"
                )
            if text == ";" or not (is_in_brackets or (kept and kept[-1].text in GOES_ON)):
                pending = pending or Token(SEP, text, span)
            continue
        # No statement of the top level starts with `over` or `where`, so a long query can go on with them.
        goes_on = text in ("}", "then", "else", "{") or (text in ("over", "where") and not opened)
        if pending and kept and kept[-1].text != "{" and not goes_on:
            kept.append(pending)
        pending = None
        if text in _CLOSERS:
            is_color_list = (
                bool(kept)
                and kept[-1].text == "colors"
                and (len(kept) < 2 or kept[-2].text in "\n;{" or kept[-2].text == "unordered")
            )
            opened.append((token, text != "{" or is_color_list))
            if len(opened) > limits.NESTING:
                raise error(span, f"brackets nest too deep: past the limit of {limits.NESTING}")
        elif kind == SYMBOL and text in ")]}":
            _close(opened, token)
        kept.append(token)
    if opened:
        opener = opened[-1][0]
        raise error(
            opener.span, f"this `{opener.text}` is never closed", f"add the missing `{_CLOSERS[opener.text]}`"
        )
    return kept


def _close(opened: list[tuple[Token, bool]], closer: Token) -> None:
    if not opened:
        raise error(closer.span, f"this `{closer.text}` closes nothing")
    opener = opened.pop()[0]
    if _CLOSERS[opener.text] != closer.text:
        message = f"this `{opener.text}` is never closed"
        raise error(
            opener.span,
            message,
            f"add the missing `{_CLOSERS[opener.text]}`",
            [Note(closer.span, f"`{closer.text}` comes first")],
        )
