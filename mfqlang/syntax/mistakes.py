"""Written messages for syntax errors."""

from __future__ import annotations

import re
from collections.abc import Collection

from mfqlang.diagnostics import ModelError, did_you_mean, error
from mfqlang.syntax.lexer import NUMBER, RESERVED, SEP, STRING, WORD, Token
from mfqlang.syntax.tables import END

_HOMES = (
    dict.fromkeys(
        ["param", "import", "queue", "discrete", "network", "query"],
        "at the top level; is a `}` missing above?",
    )
    | dict.fromkeys(["state"], "in a source")
    | dict.fromkeys(["buffer"], "in a network, outside its other buffers")
    | dict.fromkeys(["jump"], "in a handler, as in `at rate 1 { jump Exp(1) }`")
    | dict.fromkeys(
        ["inflow", "outflow", "variance", "capacity", "regime", "slices", "colors", "var", "on"], "in a queue"
    )
    | dict.fromkeys(["boundary", "calculus", "start", "at", "unordered"], "in a queue")
    | dict.fromkeys(["service", "servers", "patience"], "in a discrete queue")
    | dict.fromkeys(["for", "if"], "in a source or a queue")
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([, \u00a0\u2009\u202f])\d{3}(\1\d{3})*(\.\d+)?(?!\w)")
_MATRIX_HINT = "separate the items of a list with commas: `[[1, -2], [3, 4]]`"


def refuse_matlab_list(tokens: list[Token]) -> None:
    """`[1 -2]` would parse, as one number."""
    opened: list[bool] = []
    for before, token, after in zip([tokens[0], *tokens], tokens, tokens[1:], strict=False) if tokens else ():
        if token.text in ("(", "[", "{"):
            is_index = (
                before is not token and before.span.end == token.span.start and before.text not in "([,="
            )
            opened.append(token.text == "[" and not is_index)
        elif token.text in (")", "]", "}"):
            opened.pop()
        elif token.text in ("+", "-") and opened and opened[-1]:
            follows_value = before.text in (")", "]") or (
                before.kind in (WORD, NUMBER) and before.text not in RESERVED | {"step"}
            )
            if follows_value and before.span.end < token.span.start and token.span.end == after.span.start:
                raise error(
                    token.span,
                    "this could be one item of the list or two",
                    f"put a comma before `{token.text}` for two items, or a space after it for one",
                )


def unexpected(tokens: list[Token], place: int, accepted: Collection[str]) -> ModelError:
    """The error for the token at `place`, where the parser would have taken only the `accepted` terminals."""
    token, before = tokens[place], tokens[place - 1]
    after = tokens[min(place + 1, len(tokens) - 1)]
    keywords = sorted(name[1:-1] for name in accepted if name[0] == "`" and name[1].isalpha())
    found = {SEP: "the end of the statement", END: "the end of the text"}.get(token.kind, f"`{token.text}`")
    if before.kind == NUMBER and (grouped := _THOUSANDS.match(before.span.file.text, before.span.start)):
        return _grouped_digits(token, grouped[0], grouped[1])
    if token.text == "," and before.kind == after.kind == NUMBER and before.span.end + 1 == after.span.start:
        return error(token.span, "a decimal comma is not allowed", f"write `{before.text}.{after.text}`")
    if before.text in ("smallest", "largest") and after.text == "where":
        return error(after.span, "this search needs a range", f"write `{token.text} in 1..100 where`")
    if goal := _unfinished_optimization(tokens, place):
        return error(
            goal.span,
            f"`{goal.text}` must be a whole query, with the parameters to vary and their ranges",
            f"write `query best = {goal.text} objective over p in 1..10`, and perhaps `where condition`",
        )
    if {"query", "outflow", "jump", "state"} & set(keywords):
        return _bad_statement(token, after, keywords)
    if token.text in RESERVED and "NAME" in accepted and "NUMBER" not in accepted:
        return error(token.span, f"`{token.text}` is reserved, so it can't be a name", "choose another name")
    if "NUMBER" in accepted:
        hints = {
            "if": "put the whole `if ... then ... else ...` in parentheses",
            "not": "put the `not ...` in parentheses",
            "=": f"leave out the `=`: `{before.text} 10`" if before.kind == WORD else None,
        }
        return error(token.span, f"expected a value, but found {found}", hints.get(token.text))
    starts_statement = place > 0 and (
        place == 1 or tokens[place - 2].kind == SEP or tokens[place - 2].text == "{"
    )
    if starts_statement and "`->`" in accepted:
        hint = did_you_mean(before.text, ["state", "let", "require", "advise"])
        hint = f"it belongs {_HOMES[before.text]}" if before.text in _HOMES else hint
        return error(
            before.span,
            f"`{before.text}` starts no statement of a source",
            hint or "a transition is `a -> b at rate`",
        )
    return error(
        token.span,
        f"expected {_wanted(accepted)}, but found {found}",
        _hint(token, before, accepted, keywords),
    )


def _unfinished_optimization(tokens: list[Token], place: int) -> Token | None:
    """A `minimize` that was read as a name, where the fault is the word after it, or an `over`."""
    first = max((at + 1 for at in range(place) if tokens[at].kind == SEP), default=0)
    is_over = tokens[place].text == "over" and [token.text for token in tokens[place + 2 : place + 3]] != [
        "in"
    ]
    suspects = tokens[first if is_over else max(place - 1, first) : place]
    is_a_value = tokens[place].kind in (WORD, NUMBER)
    return next((token for token in suspects if is_a_value and token.text in ("minimize", "maximize")), None)


def _grouped_digits(token: Token, number: str, separator: str) -> ModelError:
    hint = f"write `{number.replace(separator, '_')}`"
    if re.fullmatch(r"\d+,\d+", number):
        hint += f" if it marks thousands, or `{number.replace(',', '.')}`"
        return error(token.span, "a decimal comma is not allowed", hint)
    return error(token.span, "only `_` can separate thousands", f"{hint} if it is one number")


def _bad_statement(token: Token, after: Token, keywords: list[str]) -> ModelError:
    is_a_likely_name = token.text in ("service", "servers", "patience", "network", "buffer")
    if token.text in _HOMES and not (after.text == "=" and is_a_likely_name):
        return error(token.span, f"`{token.text}` can't stand here", f"it belongs {_HOMES[token.text]}")
    hint = did_you_mean(token.text, keywords) or f"a statement here starts with {', '.join(keywords)}"
    if after.text == "=" and "let" in keywords:
        hint = f"to define it, write `let {token.text} = ...`"
    elif token.text in ("+", "-", "*", "/", "and", "or"):
        hint = "to go on from the line above, end that line with the operator"
    return error(token.span, f"`{token.text}` starts no statement", hint)


def _wanted(accepted: Collection[str]) -> str:
    names = {
        "NAME": "a name",
        "STRING": "a string",
        SEP: "the end of the statement",
        END: "the end of the statement",
    }
    choices = list(
        dict.fromkeys(names.get(name, name) for name in sorted(accepted) if name in names or name[0] == "`")
    )
    if len(choices) > 5:
        closing = [choice for choice in choices if choice in ("`)`", "`]`", "`,`", names[SEP])]
        return " or ".join(closing) if len(closing) < 4 else "an operator or the end of the expression"
    return " or ".join(choices)


def _hint(token: Token, before: Token, accepted: Collection[str], keywords: list[str]) -> str | None:
    if token.text == "=" and ("RELATION" in accepted or before.kind in (WORD, NUMBER)):
        return "to compare, write `==`"
    if token.kind == WORD and (close := did_you_mean(token.text, set(keywords) - {token.text})):
        return close
    if token.kind in (WORD, NUMBER, STRING) and "RELATION" in accepted:
        return "an operator, a comma or a `;` is missing before it; " + _MATRIX_HINT.split(": ")[0]
    return None
