"""The tree of an unfinished file.

The real parser reads each statement by itself, inside the heads of the blocks around it. One that it refuses gives
way to a stand-in that declares the same name, so that the rest of the file keeps its meaning.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import NamedTuple

from mfqlang.diagnostics import Diagnostic, ModelError, SourceFile, Span
from mfqlang.editor.pieces import Block, Piece, pieces_of
from mfqlang.syntax import parse, tree
from mfqlang.syntax.lexer import WORD, Token

# A stand-in reads this name, which nothing defines.
UNFINISHED = "__unfinished__"
# After this many broken statements, the others are left out in silence.
MOST_FAULTS = 100
_DECLARING = ("param", "let", "source", "queue", "network", "buffer", "query", "var", "state", "regime")
_ENDINGS = (" = ?", " in ?..?", " when ?", "")
_HEADS = ("if ?", "on ?", "queue ?()")


@dataclass
class Recovered:
    """`holes` are the broken statements, or their heads. `doubtful` are the words that those may have declared."""

    file: tree.File
    faults: list[Diagnostic] = field(default_factory=list)
    holes: list[Span] = field(default_factory=list)
    doubtful: set[str] = field(default_factory=set)

    def is_damaged(self, node: tree.Node) -> bool:
        return any(hole.start < node.span.end and node.span.start < hole.end for hole in self.holes)


class _Text(NamedTuple):
    """Text for the parser, which stands for the file's `start:end`. If it is not `made_up`, it is a copy."""

    start: int
    end: int
    made_up: str | None = None


def below(node: tree.Node) -> Iterator[tree.Node]:
    """The nodes directly below one."""
    stack = [value for key, value in reversed(vars(node).items()) if key != "span"]
    while stack:
        if isinstance(part := stack.pop(), tree.Node):
            yield part
        elif isinstance(part, tuple):
            stack += reversed(part)


def every_node(roots: Sequence[tree.Node]) -> Iterator[tree.Node]:
    stack = list(reversed(roots))
    while stack:
        yield (node := stack.pop())
        stack += reversed(list(below(node)))


def recover(source: SourceFile) -> Recovered:
    try:
        return Recovered(parse(source))
    except ModelError as problem:
        first = problem.diagnostic
    mender = _Mender(source)
    for piece in pieces_of(source):
        mender.take(piece)
    file = tree.File(source, tuple(mender.statements))
    return replace(mender.found, file=file, faults=mender.found.faults or [first])


def _start(part: Token | Block) -> int:
    return (part.opener if isinstance(part, Block) else part).span.start


def _end(part: Token | Block) -> int:
    return part.end if isinstance(part, Block) else part.span.end


def _copy(parts: Sequence[Token | Block]) -> _Text:
    return _Text(_start(parts[0]), _end(parts[-1]))


def _word(text: str, at: int) -> _Text:
    return _Text(at, at, text)


class _Mender:
    """`heads` are always the texts that open the blocks around a statement, each with its `{`."""

    def __init__(self, source: SourceFile) -> None:
        self._source = source
        self.found = Recovered(tree.File(source, ()))
        self.statements: list[tree.Statement] = []

    def take(self, piece: Piece) -> None:
        read = self._parsed([_copy(piece.parts)], [])
        if isinstance(read, Diagnostic):
            read = self._parsed(self._mended(piece, []), [])
        if not isinstance(read, Diagnostic):
            self.statements += read

    def _parsed(
        self, texts: list[_Text], heads: list[list[_Text]]
    ) -> tuple[tree.Statement, ...] | Diagnostic:
        """The statements or their fault, with spans in the file. Inside `heads`, only the fault counts."""
        if not texts:
            return ()
        source, end = self._source, texts[-1].end
        texts = [*(text for head in heads for text in head), *texts, _word("\n}" * len(heads), end)]
        strings = [source.text[t.start : t.end] if t.made_up is None else t.made_up for t in texts]
        starts = [0, *accumulate(map(len, strings[:-1]))]

        def moved(span: Span) -> Span:
            i, j = bisect_right(starts, span.start) - 1, max(bisect_left(starts, span.end) - 1, 0)
            first = texts[i].start + (span.start - starts[i] if texts[i].made_up is None else 0)
            last = texts[j].start + span.end - starts[j] if texts[j].made_up is None else texts[j].end
            return Span(source, first, max(first, last))

        try:
            statements = parse(SourceFile(source.name, "".join(strings))).statements
        except ModelError as problem:
            fault = problem.diagnostic
            notes = [
                note._replace(span=moved(note.span)) for note in fault.notes if note.span.start < starts[-1]
            ]
            message = fault.message
            if fault.span.start >= starts[-1]:
                found = message.rpartition(", but found ")[0]
                message = (
                    f"{found}, but found the end of the statement"
                    if found
                    else "this statement is unfinished"
                )
            return replace(fault, span=moved(fault.span), message=message, notes=tuple(notes))
        for node in () if heads else set(every_node(statements)):
            node.span = moved(node.span)
        return statements

    def _fault(self, texts: list[_Text], heads: list[list[_Text]]) -> Diagnostic | None:
        read = self._parsed(texts, heads)
        return read if isinstance(read, Diagnostic) else None

    def _mended(self, piece: Piece, heads: list[list[_Text]]) -> list[_Text]:
        """Texts that parse, in place of this statement. It is left out if nothing else helps."""
        blocks = [place for place, part in enumerate(piece.parts) if isinstance(part, Block)]
        whole = _copy(piece.parts)
        if not blocks:
            fault = self._fault([whole], heads)
            return self._stand_in(piece.parts, fault, heads, False) if fault else [whole]
        texts: list[_Text] = []
        for before, place in zip([-1, *blocks], blocks, strict=False):
            block, own = piece.parts[place], piece.parts[before + 1 : place]
            assert isinstance(block, Block)
            # A later block is that of an `else`, which needs only some `if` before it.
            start = [_word("if true {}", _start(block))] if texts else []
            head = [_word(" ", _start(own[0])), _copy(own)] if own else []
            if fault := self._fault(
                [*start, *head, _copy([block.opener]), _word("}", _start(block) + 1)], heads
            ):
                head = self._stand_in(piece.parts[before + 1 : place + 1], fault, heads, True)
                if texts or not head:
                    return texts
            head = [*head, _copy([block.opener])]
            known = len(self.found.faults)
            texts += [*head, *self._inside(block, [*heads, [*start, *head]])]
            if head[0].made_up and UNFINISHED in head[0].made_up:
                del self.found.faults[known:]  # the kind of this block is a guess, so its faults may be none
        if (rest := piece.parts[blocks[-1] + 1 :]) and (fault := self._fault([*texts, _copy(rest)], heads)):
            self._record(fault, _copy(rest))
        return texts

    def _inside(self, block: Block, heads: list[list[_Text]]) -> list[_Text]:
        texts = []
        for piece in block.pieces:
            texts += [_word(";", _start(piece.parts[0])), *self._mended(piece, heads)]
        if not block.closer:
            self.found.faults.append(
                Diagnostic(block.opener.span, "this `{` is never closed", "add the missing `}`")
            )
        return [*texts, _Text(block.end - bool(block.closer), block.end, "}")]

    def _record(self, fault: Diagnostic, hole: _Text) -> None:
        self.found.holes.append(Span(self._source, hole.start, hole.end))
        if len(self.found.faults) < MOST_FAULTS:
            self.found.faults.append(fault)

    def _stand_in(
        self, parts: list[Token | Block], fault: Diagnostic, heads: list[list[_Text]], is_head: bool
    ) -> list[_Text]:
        """As much of the statement's start as parses with a made-up ending."""
        tokens = [part for part in parts if isinstance(part, Token)]
        words, hole = [token.text for token in tokens], _copy(tokens or parts)
        self._record(fault, hole)
        if len(self.found.faults) >= MOST_FAULTS:
            self.found.doubtful.update(words)
            return []
        named = 2 + (words[:1] == ["discrete"])
        tries: list[tuple[int, str]] = []
        if len(words) >= named and words[named - 2] in _DECLARING:
            depths = accumulate((word in ("(", "[")) - (word in (")", "]")) for word in words)
            signs = [place for place, depth in enumerate(depths) if words[place] == "=" and not depth]
            tries += [(signs[0], " = ?")] if signs else []
            tries += [(named, ending) for ending in _ENDINGS]
        tries += [(0, head) for head in _HEADS] if is_head else []
        block = [_word("{}", hole.end)] if is_head else []
        for kept, ending in tries:
            texts = [_copy(tokens[:kept])] if kept else []
            texts.append(
                _Text(texts[0].end if kept else hole.start, hole.end, ending.replace("?", UNFINISHED))
            )
            if not self._fault(texts + block, heads):
                break
        else:
            texts = []
        if is_head or not (texts or _declares_nothing(words)):
            self.found.doubtful.update(token.text for token in tokens if token.kind == WORD)
        return texts


def _declares_nothing(words: list[str]) -> bool:
    return words[0] in ("inflow", "outflow", "variance", "capacity", "require", "advise", "jump", "start")
