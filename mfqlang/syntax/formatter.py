"""`mfqc fmt`: even indentation and spacing. Line breaks and comments stay where they are."""

from __future__ import annotations

import re
from dataclasses import fields

from mfqlang.diagnostics import SourceFile, Span, error
from mfqlang.syntax import tree
from mfqlang.syntax.lexer import COMMENT, NEWLINE, STRING, WORD, Token, scan
from mfqlang.syntax.parser import parse, terminals_of
from mfqlang.syntax.text import as_saved, source_from_bytes

_INDENT = "  "
_VALUE_ENDS = {"NAME", "NUMBER", "STRING", "`)`", "`]`", "`inf`", "`true`", "`false`"}
_TIGHT = (".", "..", "^")


def _spelling(token: Token) -> str:
    if token.kind == STRING:
        return f'"{token.text[1:-1]}"'
    # What looks like another kind of space may be half of a character in the file's true encoding.
    return token.span.text.rstrip(" \t") if token.kind in (WORD, COMMENT) else token.text


def _line_text(line: list[Token], terminals: dict[int, str], follows_value: bool) -> str:
    text, is_glued = "", True
    for before, token in zip([None, *line], line, strict=False):
        if before:
            follows_value = terminals.get(before.span.start) in _VALUE_ENDS
        is_call = token.text in ("(", "[") and follows_value
        is_glued = is_glued or is_call or token.text in (*_TIGHT, ",", ";", ")", "]")
        # `1. .. 2` and `1 .. .5` would read differently without the space.
        is_glued &= not (text.endswith(".") and token.text.startswith("."))
        if token.kind == COMMENT and text:
            text += "  "
        elif not is_glued:
            text += " "
        text += _spelling(token)
        is_glued = token.text in (*_TIGHT, "(", "[") or (token.text in ("+", "-") and not follows_value)
    return text


def _layout(source: SourceFile) -> str:
    """The text with each line indented by the brackets that are open, and runs of blank lines made one."""
    terminals, firsts = terminals_of(source)
    lines: list[list[Token]] = [[]]
    for token in scan(source):
        if token.kind == NEWLINE:
            lines.append([])
        else:
            lines[-1].append(token)
    written: list[str] = []
    opened: list[tuple[str, int]] = []
    last: Token | None = None
    for line in lines:
        if not line:
            if written and written[-1] and not written[-1].endswith("{"):
                written.append("")
            continue
        depth = opened[-1][1] + 1 if opened else 0
        if line[0].text in (")", "]", "}"):
            depth -= 1
            if not written[-1]:
                written.pop()
        elif line[0].span.start not in firsts and line[0].kind != COMMENT and line[0].text not in ("{", ";"):
            is_in_list = bool(opened) and opened[-1][0] != "{"
            starts_block = line[0].text == "else" and last is not None and last.text == "}"
            depth += not (is_in_list or starts_block)
        follows_value = (
            last is not None
            and line[0].span.start not in firsts
            and terminals.get(last.span.start) in _VALUE_ENDS
        )
        written.append(_INDENT * depth + _line_text(line, terminals, follows_value))
        for token in line:
            if token.text in ("(", "[", "{"):
                opened.append(
                    ("(" if last and terminals.get(last.span.start) == "`colors`" else token.text, depth)
                )
            elif token.text in (")", "]", "}"):
                opened.pop()
            last = last if token.kind == COMMENT else token
    return "".join(f"{line}\n" for line in "\n".join(written).rstrip("\n").split("\n")) if written else ""


def _meaning(source: SourceFile) -> list[object]:
    """The tree without its spans, as a flat list, and then the comments."""
    flat: list[object] = []
    stack: list[object] = [parse(source).statements]
    while stack:
        node = stack.pop()
        if isinstance(node, tree.Node):
            flat.append(type(node))
            stack += [getattr(node, part.name) for part in fields(node)[1:]]
        elif isinstance(node, tuple):
            flat.append(len(node))
            stack += node
        else:
            flat.append(node)
    return flat + [_spelling(token) for token in scan(source) if token.kind == COMMENT]


def formatted(source: SourceFile) -> str:
    meaning, text = _meaning(source), _layout(source)
    if _meaning(SourceFile(source.name, text)) != meaning:
        raise error(
            Span(source, 0, 0),
            "formatting would change this file's meaning, so it is left alone",
            "please report this",
        )
    return text


def _with_line_ends(text: str, source: SourceFile, ends: list[str]) -> str:
    """Gives each formatted line the end that it had. Formatting drops blank lines, and adds no line."""
    filled, number = {}, 0
    for token in scan(source):
        if token.kind == NEWLINE:
            number += 1
        else:
            filled[number] = True
    numbers, lines = iter(filled), []
    for line in text.split("\n")[:-1]:
        number = next(numbers) if line else number + 1
        lines.append(line + ends[min(number, len(ends) - 1)])
    return "".join(lines)


def formatted_bytes(data: bytes, name: str) -> bytes:
    """A file's bytes, formatted, with its own encoding, byte-order mark and line ends."""
    source, saved = source_from_bytes(data, name), as_saved(data)
    text = formatted(source)
    if saved is None or text == source.text:
        return data
    ends = re.findall(r"\r\n?|\n", saved.text) or ["\n"]
    written = saved.mark + _with_line_ends(text, source, ends).encode(saved.encoding)
    # Without the characters that formatting respells, the rest may pass for another encoding.
    meant, read = (
        [token.text for token in scan(file) if token.kind in (WORD, STRING)]
        for file in (SourceFile(name, text), source_from_bytes(written, name))
    )
    if read != meant:
        raise error(Span(source, 0, 0), "this file mixes encodings, so it is left alone", "save it as UTF-8")
    return written
