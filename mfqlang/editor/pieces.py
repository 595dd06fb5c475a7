"""Cuts a text into statements and blocks by its look alone, so that one that does not parse can be cut too."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from mfqlang import limits
from mfqlang.diagnostics import ModelError, SourceFile
from mfqlang.syntax.lexer import COMMENT, GOES_ON, NEWLINE, NUMBER, RESERVED, STRING, WORD, Token, scan

BAD = "BAD"
_ONLY_AT_THE_TOP = ["param", "import", "queue", "discrete", "network", "query"]
_IN_ANY_MODEL = ["let", "require", "advise", "for", "if"]
_IN_A_QUEUE = """source var inflow outflow variance capacity slices colors unordered service servers patience regime
boundary calculus start on at"""
# The words that start a statement, by the kind of block.
STARTERS = {
    "file": [*_ONLY_AT_THE_TOP, "let", "require", "advise", "source"],
    "source": [*_IN_ANY_MODEL, "state"],
    "queue": [*_IN_ANY_MODEL, *_IN_A_QUEUE.split()],
    "network": [*_IN_ANY_MODEL, "source", "var", "buffer", "on", "at", "start"],
    "regime": ["inflow", "outflow", "variance"],
    "handler": ["jump"],
    "state": [],
}
_ANY_STARTER = {word for words in STARTERS.values() for word in words}
# These can follow a name within an expression.
_AFTER_A_VALUE = {"and", "or", "then", "else", "for", "in", "step", "given", "when", "where", "over"}


@dataclass
class Block:
    """`{ ... }`. It ends at `end` even if it has no `closer`."""

    opener: Token
    pieces: list[Piece] = field(default_factory=list)
    closer: Token | None = None
    end: int = 0


@dataclass
class Piece:
    """One statement: its own tokens, and its blocks."""

    parts: list[Token | Block] = field(default_factory=list)


def tokens_of(source: SourceFile, start: int = 0, end: int | None = None) -> Iterator[Token]:
    """Every token. What the lexer refuses becomes one of the kind BAD."""
    end = len(source.text) if end is None else end
    while True:
        try:
            yield from scan(source, start, end)
            return
        except ModelError as problem:
            span = problem.diagnostic.span
        if span.text in ('"', "//", "%"):  # an open string, or a comment of another language
            line_end = source.text.find("\n", span.start, end)
            span = span._replace(end=end if line_end < 0 else line_end)
        yield Token(BAD, span.text, span)
        start = span.end


def pieces_of(source: SourceFile) -> list[Piece]:
    lines: list[list[Token]] = [[]]
    for token in tokens_of(source):
        if token.kind == NEWLINE:
            lines.append([])
        elif token.kind != COMMENT:
            lines[-1].append(token)
    cutter = _Cutter(sum((token.text == "{") - (token.text == "}") for line in lines for token in line))
    for line in filter(None, lines):
        cutter.take(line)
    while cutter.open:
        cutter.close(None, len(source.text))
    return cutter.top


def goes_on_with(first: Token, is_at_the_top: bool) -> bool:
    """Whether a line that starts with this token belongs to the statement above."""
    return first.text in ("then", "else", "{") or (is_at_the_top and first.text in ("over", "where"))


def starts_statement(line: list[Token]) -> bool:
    """Whether this line can't be the rest of an expression."""
    words = [token.text for token in line]
    if words[0] in ("if", "for"):
        return "{" in words and "then" not in words
    if "->" in words[1:]:
        return True
    has_operand = len(line) > 1 and line[1].kind in (WORD, NUMBER, STRING) and words[1] not in _AFTER_A_VALUE
    return words[0] in _ANY_STARTER and has_operand


class _Cutter:
    """Takes a file line by line. While `unclosed` braces remain, the indentation tells where they should close."""

    def __init__(self, unclosed: int) -> None:
        self.top: list[Piece] = []
        # Each open block, with its statement and the indentation of the line that opened it.
        self.open: list[tuple[Block, Piece, int]] = []
        self._unclosed = unclosed
        self._piece: Piece | None = None
        self._brackets: list[str] = []
        self._indent = 0

    def take(self, line: list[Token]) -> None:
        first = line[0]
        while self._unclosed > 0 and self.open and self._is_outside(line):
            self._unclosed -= 1
            self.close(None, first.span.start - first.span.column)
        last = self._piece.parts[-1] if self._piece else None
        goes_on = self._brackets or (isinstance(last, Token) and last.text in GOES_ON)
        if not goes_on_with(first, not self.open) and (not goes_on or starts_statement(line)):
            self._piece, self._brackets = None, []
        if self._piece is None:
            self._indent = first.span.column
        for token in line:
            self._take(token)

    def _is_outside(self, line: list[Token]) -> bool:
        block, _, indent = self.open[-1]
        first, column = line[0], line[0].span.column
        if first.text == "}":
            return column < indent
        if first.text in _ONLY_AT_THE_TOP and starts_statement(line):
            return True
        inside = block.pieces[0].parts[0] if block.pieces else None
        is_indented = isinstance(inside, Token) and inside.span.column > indent
        return is_indented and column <= indent and first.text not in RESERVED - {"if", "for"}

    def _take(self, token: Token) -> None:
        text, last = token.text, self._piece.parts[-1] if self._piece else None
        if text == ";" and not self._brackets:
            self._piece = None
        elif text == "}" and self.open and "{" not in self._brackets:
            self.close(token, token.span.end)
        elif text == "{" and last and self._opens_block(last):
            block = Block(token)
            self.open.append((block, self._add(block), self._indent))
            self._piece, self._brackets = None, []
        else:
            self._add(token)
            if text in ("(", "[", "{"):
                self._brackets.append(text)
            elif text in (")", "]", "}") and self._brackets:
                self._brackets.pop()

    def _opens_block(self, last: Token | Block) -> bool:
        is_list_of_colors = isinstance(last, Token) and last.text == "colors"
        return not is_list_of_colors and len(self.open) < limits.NESTING // 4

    def _add(self, part: Token | Block) -> Piece:
        if self._piece is None:
            self._piece = Piece()
            (self.open[-1][0].pieces if self.open else self.top).append(self._piece)
        self._piece.parts.append(part)
        return self._piece

    def close(self, closer: Token | None, end: int) -> None:
        block, self._piece, self._indent = self.open.pop()
        block.closer, block.end, self._brackets = closer, end, []
