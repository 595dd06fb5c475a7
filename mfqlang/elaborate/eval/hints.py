"""What to suggest for a name that is not known."""

from __future__ import annotations

import re

from mfqlang.diagnostics import did_you_mean
from mfqlang.elaborate.eval.scope import Scope
from mfqlang.ir.vocabulary import STATE, query_names
from mfqlang.resources import STDLIB

# A context may hold a hint under this key, which no name can spell, and one for a single name after it.
FALLBACK_HINT = "fallback hint"
_GUESSES = {
    "empty": "it is an event; the state is `level == 0`",
    "full": "it is an event; for the state, compare `level` with the capacity's value",
    "capacity": "declare `param B = 10`, write `capacity B`, and use `B`",
    "std": "write `sqrt(variance(X))`",
    "median": "write `quantile(X, 0.5)`",
}


def unknown_name_hint(name: str, scope: Scope) -> str | None:
    if name in STATE:
        return "it exists only in a queue and its queries; pass it to a source or a function as an argument"
    if name in query_names():
        return "it can be used only in a query"
    if hint := scope.context.get(f"{FALLBACK_HINT} {name}"):
        return str(hint)
    for library in sorted(STDLIB.glob("*.mfq")):
        definition = rf"^(source|(discrete )?queue) {re.escape(name)}\b"
        if re.search(definition, library.read_text(encoding="utf-8"), re.MULTILINE):
            return f"add `import std.{library.stem}` at the top of the file"
    known = [visible.removeprefix("query ") for visible in scope.visible() if FALLBACK_HINT not in visible]
    return _GUESSES.get(name) or did_you_mean(name, known) or scope.context.get(FALLBACK_HINT)
