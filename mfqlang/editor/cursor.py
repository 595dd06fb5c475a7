"""What stands at one place of a text, and what could. It reads the tokens there, since their line may not parse."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from mfqlang.catalog import opening_comment
from mfqlang.diagnostics import ModelError, SourceFile, Span
from mfqlang.editor.members import members
from mfqlang.editor.pieces import BAD, STARTERS, goes_on_with, starts_statement, tokens_of
from mfqlang.editor.scopes import Names, children, holds, named, within
from mfqlang.editor.symbols import KEYWORDS, Scope, Symbol
from mfqlang.elaborate.declarations.imports import standard_libraries
from mfqlang.ir.vocabulary import Word
from mfqlang.resources import STDLIB, search_folders
from mfqlang.syntax import parse_expression, tree
from mfqlang.syntax.lexer import COMMENT, GOES_ON, NEWLINE, NUMBER, STRING, WORD, Token

# The words that can follow another, where no value can.
_FOLLOWERS = {
    "discrete": "queue",
    "unordered": "colors",
    "boundary": "lower upper",
    "calculus": "ito stratonovich",
    "start": "level sources",
    "seen": "by",
}
_AFTER_A_VALUE = {
    "query": "given when for in step at time seen of where over",
    "source": "at after emit initially in step",
    "file": "as for in step",
}
_IN_A_MODEL = "when color for in step absorbing reflecting"
_SEARCHES = "smallest largest minimize maximize"
_NEW_NAME_AFTER = ("param", "let", "query", "queue", "network", "var", "buffer", "regime", "state", "source")


class Cursor:
    """`word` is the word that the place touches, and `before` has the tokens that lead up to it."""

    def __init__(self, names: Names, offset: int) -> None:
        self._names, self._offset = names, offset
        self._source = source = names.file.file.source
        self._anchor = _anchor(source.text, offset, names.file.holes)
        self._hole = next((hole for hole in names.file.holes if holds(hole, self._anchor)), None)
        self._path = names.path_to(self._anchor)
        first = self._path[0][0].span.start if self._path else self._hole.start if self._hole else offset
        line_end = source.text.find("\n", offset)
        tokens = list(
            tokens_of(source, source.text.rfind("\n", 0, first) + 1, None if line_end < 0 else line_end)
        )
        self._is_in_text = any(
            token.kind in (COMMENT, STRING, BAD)
            and token.span.start < offset < token.span.end + (token.kind != STRING)
            for token in tokens
        )
        self.word = next((t for t in tokens if t.kind == WORD and holds(t.span, offset)), None)
        start = self.word.span.start if self.word else offset
        self._before = _of_statement([t for t in tokens if t.span.end <= start and t.kind != COMMENT])
        self._after = next((t.text for t in tokens if self.word and t.span.start >= self.word.span.end), "")
        self._scope = self._scope_here()

    def _scope_here(self) -> Scope:
        if not self._path:
            return self._names.scope
        node, scope = self._path[-1]
        if isinstance(node, tree.If):
            is_else = re.search(r"\}\s*else\b", self._source.text[node.span.start : self._anchor])
            branch = node.otherwise if is_else else node.then
            scope = next((inner for child, inner in children(node, scope) if child in branch), scope)
        elif self._anchor < node.span.end or not node.span.text.endswith("}"):
            scope = within(node, scope)
        if not self._hole:
            return scope
        # A broken line has no tree, so its loops are found by their look.
        scope, tokens = scope.inner(), list(tokens_of(self._source, self._hole.start, self._hole.end))
        for name, following in pairwise(tokens):
            if name.kind == WORD and following.text == "in" and not scope.find(name.text):
                scope.names[name.text] = Symbol(name.text, "loop variable", name.span)
        return scope

    def _back(self, count: int) -> str:
        return self._before[-count].text if len(self._before) >= count else ""

    def _operand(self, end: int) -> tree.Expr | None:
        """The name, with its indices, calls and members, that ends just before the token at `end`."""
        place, depth = end - 1, 0
        while place >= 0:
            text = self._before[place].text
            depth += (text in (")", "]")) - (text in ("(", "["))
            previous = self._before[place - 1] if place else None
            is_glued = previous and previous.span.end == self._before[place].span.start
            is_applied = is_glued and previous and (previous.kind == WORD or previous.text in (")", "]"))
            goes_on = (
                text == "." or (previous and previous.text == ".") or (text in ("(", "[") and is_applied)
            )
            if depth <= 0 and not goes_on:
                span = Span(self._source, self._before[place].span.start, self._before[end - 1].span.end)
                with suppress(ModelError):
                    return parse_expression(self._source, span)
                break
            place -= 1
        return None

    def _members(self) -> dict[str, Symbol]:
        base = self._operand(len(self._before) - 1)
        return members(base, self._scope).names if base and not isinstance(base, tree.Constant) else {}

    def _call(self) -> tuple[Symbol, list[list[Token]]] | None:
        """What is called around this place, and the tokens of each argument so far."""
        arguments: list[list[Token]] = [[]]
        depth = 0
        for place in reversed(range(len(self._before))):
            token = self._before[place]
            depth += (token.text in (")", "]")) - (token.text in ("(", "["))
            if depth < 0:
                function = self._operand(place) if token.text == "(" else None
                callee = function and named(function, self._scope, is_called=True)
                return (callee, arguments) if callee else None
            if token.text == "," and not depth:
                arguments.insert(0, [])
            else:
                arguments[0].insert(0, token)
        return None

    def _arguments(self) -> dict[str, Symbol]:
        """The parameters that can still be named, if an argument starts here."""
        if not (call := self._call()) or call[1][-1]:
            return {}
        callee, (*given, _) = call
        labels = [each[0].text for each in given if len(each) > 1 and each[1].text == "="]
        free = [name for name in callee.argument_names[len(given) - len(labels) :] if name not in labels]
        own = {parameter.name.id: parameter for parameter in callee.parameters or ()}
        word = Word(f"an argument of `{callee.heading}`")
        return {
            name: Symbol(name, "argument", own[name].name.span, own[name], word=word)
            if name in own
            else Symbol(name, "argument", word=word)
            for name in free
        }

    def symbol(self) -> tuple[Symbol, Span] | None:
        """What is named here, and the span of that name."""
        for node, _ in self._path:
            if isinstance(node, tree.Import) and (library := self._names.libraries.get(node)):
                source = library.file.file.source
                about = Word(opening_comment(source).rstrip(".") or "a library")
                return Symbol(node.span.text, "library", Span(source, 0, 0), word=about), node.span
        if self.word is None and self._is_in_text and self._path and isinstance(self._path[-1][0], tree.Name):
            name, scope = self._path[-1]  # in the message of a `require`
            found = scope.find(name.span.text)
            return (found, name.span) if found else None
        found = self._meaning(self.word) if self.word else None
        return (found, self.word.span) if found and self.word else None

    def _meaning(self, word: Token) -> Symbol | None:
        name, scope = word.text, self._scope
        if self._back(1) == ".":
            return self._members().get(name)
        if self._after == "=" and self._call():
            return self._arguments().get(name) or scope.find(name)
        node = self._path[-1][0] if self._path else None
        if isinstance(node, tree.Query) and node.name.span == word.span:
            return Symbol(name, "query", word.span, node)
        is_label = isinstance(node, tree.Label | tree.Assignment) and node.name.span == word.span
        if scope.place in ("source", "state") and (is_label or self._after == "->" or self._back(1) == "->"):
            return self._own_members().get(name)
        is_keyword = not isinstance(node, tree.Name) if not self._hole else not self._before
        if (
            is_keyword
            and name in KEYWORDS
            and not any(word.span == each.span for each in scope.visible().values())
        ):
            return KEYWORDS[name]
        return scope.find(name, is_called=self._after == "(") or KEYWORDS.get(name)

    def _own_members(self) -> dict[str, Symbol]:
        """The states, attributes and events of the source that is being defined."""
        node = self._path[0][0]
        return members(node.name, self._names.scope).names if isinstance(node, tree.SourceDefinition) else {}

    def completions(self) -> Iterator[Symbol]:
        """The likeliest first."""
        before, place, last = self._before, self._scope.place, self._back(1)
        if before and before[0].text == "import":
            yield from self._libraries()
        elif self._is_in_text or (
            before and before[-1].kind == NUMBER and before[-1].span.end == self._offset
        ):
            return
        elif last == ".":
            yield from (replace(symbol, name=name) for name, symbol in self._members().items())
        elif not before:
            yield from _keywords(STARTERS["file" if place == "query" else place])
            own = {"source": "state", "state": "attribute", "handler": "variable"}.get(place)
            known = self._scope.visible() if place == "handler" else self._own_members() if own else {}
            yield from (symbol for symbol in known.values() if symbol.kind == own)
        elif last in ("->", "emit"):
            kind = "state" if last == "->" else "event"
            yield from (symbol for symbol in self._own_members().values() if symbol.kind == kind)
        elif last == "of" and place == "query":
            yield from self._names.models
        elif place == "query" and last in ("over", "smallest", "largest"):
            yield from (symbol for symbol in self._names.scope.names.values() if symbol.kind == "param")
        elif last in _FOLLOWERS and (len(before) == 1 or last == "seen"):
            yield from _keywords(_FOLLOWERS[last].split())
        elif len(before) > 1 or last not in _NEW_NAME_AFTER:
            yield from self._values()

    def _values(self) -> Iterator[Symbol]:
        last, place = self._before[-1], self._scope.place
        yield from self._arguments().values()
        yield from self._scope.visible().values()
        if place == "query" and len(self._before) == 3:
            yield from _keywords(_SEARCHES.split())
        if last.kind in (WORD, NUMBER) or last.text in (")", "]"):
            yield from _keywords(f"{_AFTER_A_VALUE.get(place, _IN_A_MODEL)} and or then else".split())
        yield from _keywords(["if", "not", "inf", "true", "false"])

    def _libraries(self) -> Iterator[Symbol]:
        written = "".join(token.text for token in self._before[1:])
        if self._is_in_text:
            folders = [Path(self._source.name).parent, *search_folders(self._names.folders)]
            paths = [path for folder in folders for path in sorted(folder.glob("*.mfq"))]
            yield from (Symbol(path.name, "library") for path in paths if str(path) != self._source.name)
        elif written in ("", "std."):
            for name in standard_libraries():
                path = STDLIB / f"{name.removeprefix('std.')}.mfq"
                about = opening_comment(SourceFile(name, path.read_text("utf-8"))).rstrip(".")
                yield Symbol(name.removeprefix(written), "library", word=Word(about or "a library"))


def _keywords(words: list[str]) -> Iterator[Symbol]:
    return (KEYWORDS.get(word) or Symbol(word, "keyword") for word in words)


def _anchor(text: str, offset: int, holes: list[Span]) -> int:
    """Where to look in the tree. Blanks belong to the text before them, on its line or inside its open brackets."""
    end = len(text[:offset].rstrip())
    broken = next((hole.text for hole in holes if holds(hole, end)), "")
    is_open = broken.count("(") + broken.count("[") > broken.count(")") + broken.count("]")
    is_trailing = "\n" not in text[end:offset] and not text[offset : offset + 1].strip()
    return end if is_open or is_trailing else offset


def _of_statement(tokens: list[Token]) -> list[Token]:
    """The tokens of the last statement among these, which may be none yet."""
    kept: list[Token] = []
    depth, is_new_line = 0, False
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        if is_new_line and following and starts_statement([token, following]):
            kept, depth = [], 0
        is_new_line = token.kind == NEWLINE
        goes_on = depth > 0 or bool(kept and kept[-1].text in GOES_ON)
        goes_on |= bool(following and goes_on_with(following, bool(kept) and kept[0].text == "query"))
        if token.text in ("{", "}", ";") or (is_new_line and not goes_on):
            kept, depth = [], 0
        elif not is_new_line:
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
            kept.append(token)
    return kept
