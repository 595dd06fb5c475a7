"""Writes the TextMate grammar from the language's vocabulary: `python editors/make_grammar.py`."""

import json
from collections.abc import Iterable
from pathlib import Path

from mfqlang.ir.vocabulary import CONSTANTS, KEYWORDS, LAWS, builtin_names
from mfqlang.syntax.lexer import RESERVED

PATH = Path(__file__).parent / "vscode" / "mfq.tmLanguage.json"
NAME = r"[^\W\d]\w*"
DIGITS = r"[0-9]+(?:_[0-9]+)*"
VALUES = {"true", "false", "inf"}


def any_of(words: Iterable[str]) -> str:
    return rf"\b(?:{'|'.join(sorted(words))})\b"


def rule(scope: str, pattern: str) -> dict[str, object]:
    return {"name": f"{scope}.mfq", "match": pattern}


def groups(pattern: str, *scopes: str) -> dict[str, object]:
    return {"match": pattern, "captures": {str(n): {"name": f"{s}.mfq"} for n, s in enumerate(scopes, 1)}}


def grammar() -> dict[str, object]:
    """Of the rules that match at one place, the first wins."""
    declared = r"\s+" + f"(?!{any_of(RESERVED)})({NAME})"
    patterns = [
        rule("comment.line.number-sign", "#.*"),
        rule("string.quoted.double", '"[^"]*(?:"|$)'),
        rule(
            "constant.numeric", rf"(?:\b{DIGITS}(?:\.(?!\.)(?:{DIGITS})?)?|\.{DIGITS})(?:[eE][-+−]?{DIGITS})?"
        ),
        groups(rf"(->|→)\s*({NAME})", "keyword.operator", "variable.other"),
        rule("keyword.operator", r"\.\.|[-+*/^<>=!−×·≤≥≠→]+"),
        groups(rf"\.({NAME})", "variable.other.property"),
        rule("constant.language", any_of(VALUES)),
        rule("keyword.control", any_of(RESERVED - VALUES)),
        # The other keywords are contextual, so a word that stands where only a name can is a name.
        groups(rf"\b(source|queue|network|buffer){declared}", "storage.type", "entity.name.type"),
        groups(rf"\b(let){declared}(?=\()", "storage.type", "entity.name.function"),
        groups(rf"\b(param|let|var|query|state|regime){declared}", "storage.type", "variable.other"),
        rule("variable.other", rf"{NAME}(?=\s*(?:->|→|=(?!=)))"),
        rule("keyword.other", any_of(KEYWORDS.split()) + r"(?![.(])"),
        rule("support.type", any_of(LAWS)),
        rule("support.constant", any_of(CONSTANTS)),
        rule("support.function", any_of(builtin_names() - {*LAWS, *CONSTANTS})),
        rule("entity.name.function", rf"{NAME}(?=\()"),
        rule("variable.other", NAME),
    ]
    return {"name": "mfqlang", "scopeName": "source.mfq", "fileTypes": ["mfq"], "patterns": patterns}


def text() -> str:
    return json.dumps(grammar(), indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    PATH.write_text(text(), encoding="utf-8")
