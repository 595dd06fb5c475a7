"""The faults that need no values: unknown names and members, and arguments that don't fit.

Elaboration stops at a definition's first fault, and never enters a template that nothing calls. This finds the others.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from itertools import islice

from mfqlang.diagnostics import Diagnostic, ModelError, did_you_mean
from mfqlang.editor.members import members
from mfqlang.editor.recovery import MOST_FAULTS, UNFINISHED
from mfqlang.editor.scopes import Names, children, named
from mfqlang.editor.symbols import Scope
from mfqlang.elaborate.eval import scope as evaluated
from mfqlang.elaborate.eval.callables import bind
from mfqlang.elaborate.eval.hints import unknown_name_hint
from mfqlang.ir.site import Site
from mfqlang.ir.vocabulary import STATISTICS
from mfqlang.syntax import tree

# In a text of thousands of lines, what this finds in so much CPU time is enough to show.
_MOST_SECONDS = 1.0
_LACKS = {
    "source": "has no attribute, state or event",
    "library": "offers no",
    "period": "has no quantity",
    "law": "has no",
}


def faults_of_names(names: Names) -> list[Diagnostic]:
    return list(islice(_faults(names), MOST_FAULTS))


def _faults(names: Names) -> Iterator[Diagnostic]:
    doubtful = {UNFINISHED}.union(*(each.file.doubtful for each in (names, *names.libraries.values())))
    deadline = time.thread_time() + _MOST_SECONDS
    for statement in names.statements():
        stack = [statement]
        while stack and time.thread_time() < deadline:
            node, scope = stack.pop()
            if isinstance(node, tree.Name):
                if not (scope.find(node.id) or scope.is_incomplete or node.id in doubtful):
                    known = evaluated.Scope(None, dict.fromkeys(scope.visible()))
                    yield Diagnostic(
                        node.span, f"unknown name `{node.id}`", unknown_name_hint(node.id, known)
                    )
                continue
            if isinstance(node, tree.Attribute):
                yield from _of_member(node, scope)
            elif isinstance(node, tree.Call):
                yield from _of_call(node, scope)
            stack += reversed(list(children(node, scope)))


def _of_member(node: tree.Attribute, scope: Scope) -> Iterator[Diagnostic]:
    found, name = members(node.base, scope), node.name.id
    if found.is_certain and name not in found.names:
        hint = did_you_mean(name, found.names) or f"it has {', '.join(list(found.names)[:8])}"
        yield Diagnostic(node.span, f"`{node.base.span.text}` {_LACKS[found.kind]} `{name}`", hint)


def _of_call(node: tree.Call, scope: Scope) -> Iterator[Diagnostic]:
    callee = named(node.function, scope, is_called=True)
    if callee is None or (callee.word and scope.is_incomplete):
        return
    if callee.parameters is not None and callee.scope and callee.node:
        if callee.scope.file.is_damaged(callee.node) and callee.scope.file.doubtful:
            return  # its parameters may be lost
        required = [parameter.name.id for parameter in callee.parameters if parameter.default is None]
    elif callee.word and callee.word.arguments and callee.name not in ("min", "max"):
        required = callee.argument_names if callee.name in STATISTICS else []
    else:
        return
    arguments = [(argument.name.id if argument.name else None, None) for argument in node.arguments]
    try:
        bind(callee.name, callee.argument_names, required, arguments, Site(node.span))
    except ModelError as problem:
        yield problem.diagnostic
