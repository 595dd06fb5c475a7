"""The grammar's LALR tables. Building them takes longer than most solves, so they are kept on disk."""

from __future__ import annotations

import json
import os
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mfqlang.resources import GRAMMAR
from mfqlang.version import __version__

STARTS = ("file", "query_text", "expression_text")
END = "$END"


class Rule(NamedTuple):
    """`builder` names the node that it makes, or is empty if its parts join its parent's.

    `gaps` are the places of the optional parts that it leaves out.
    """

    name: str
    size: int
    builder: str
    passes_single: bool
    gaps: list[int]


class Tables(NamedTuple):
    """`actions[state][symbol]` is the next state, or `~number` for a rule. Keywords and symbols are in backquotes."""

    actions: list[dict[str, int]]
    rules: list[Rule]
    first: dict[str, int]
    last: dict[str, int]


def build_tables() -> Tables:
    from lark import Lark
    from lark.lexer import Lexer
    from lark.parsers.lalr_analysis import Shift

    class Elsewhere(Lexer):
        def __init__(self, _: object) -> None: ...
        def lex(self, lexer_state: object, parser_state: object) -> None: ...  # type: ignore[override]

    grammar = Lark(
        GRAMMAR.read_text("utf-8"), parser="lalr", lexer=Elsewhere, start=list(STARTS), keep_all_tokens=True
    )
    table = grammar.parser.parser._parse_table
    spelt = {terminal.name: f"`{terminal.pattern.value}`" for terminal in grammar.terminals}
    numbers = {rule: number for number, rule in enumerate(grammar.rules)}
    actions = [
        {
            spelt.get(symbol, str(symbol)): to if action is Shift else ~numbers[to]
            for symbol, (action, to) in table.states[state].items()
        }
        for state in range(len(table.states))
    ]
    rules = []
    for rule in grammar.rules:
        name = str(rule.origin.name)
        builder = "" if name.startswith("_") else str(rule.alias or name.split("{")[0])
        gaps = [place for place, is_gap in enumerate(rule.options.empty_indices) if is_gap]
        rules.append(Rule(name, len(rule.expansion), builder, rule.options.expand1 and not rule.alias, gaps))
    return Tables(actions, rules, dict(table.start_states), dict(table.end_states))


@cache
def tables() -> Tables:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "mfqlang"
    path = folder / f"tables-{__version__}-{zlib.crc32(GRAMMAR.read_bytes()):08x}.json"
    with suppress(OSError, ValueError, TypeError):
        actions, rules, first, last = json.loads(path.read_bytes())
        return Tables(actions, [Rule(*rule) for rule in rules], first, last)
    built = build_tables()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        scratch = path.with_suffix(f".{os.getpid()}")
        scratch.write_text(json.dumps(built))
        scratch.replace(path)
    return built
