"""`on` and `at rate` handlers."""

from __future__ import annotations

from mfqlang.diagnostics import did_you_mean
from mfqlang.elaborate.eval.evaluator import Evaluator
from mfqlang.elaborate.eval.scope import Scope, twice
from mfqlang.elaborate.eval.values import describe, kind_of
from mfqlang.ir import terms
from mfqlang.ir.distributions import Concentrated
from mfqlang.ir.model import Event, Handler, Jump, Variable
from mfqlang.ir.terms import Term
from mfqlang.syntax import tree


def build_handler(
    evaluator: Evaluator,
    node: tree.Handler,
    scope: Scope,
    variables: dict[str, Variable],
    event: Event | None,
    has_colors: bool,
) -> Handler:
    """A handler with its expressions as terms. It may set each variable once, and have one jump.

    `event` is what follows `on`, or None for `at rate`.
    """

    def located(expression: tree.Expr, what: str) -> Term:
        return Term("flow", (evaluator.term(expression, scope, "number", what),), evaluator.site(expression))

    site = evaluator.site(node)
    trigger: Event | Term = event or located(node.trigger, "a rate")
    condition = terms.constant(True, site)
    if node.condition:
        condition = evaluator.term(node.condition, scope, "truth", "what follows `when`")
    assigned: dict[str, tree.Assignment] = {}
    jump: Jump | None = None
    for action in node.actions:
        if isinstance(action, tree.Assignment):
            name = action.name.id
            if name not in variables:
                hint = did_you_mean(name, variables) or f"declare it, as in `var {name} in 0..10 = 0`"
                raise evaluator.site(action.name).error(f"`{name}` is not a variable of this queue", hint)
            if assigned.setdefault(name, action) is not action:
                raise twice(f"`{name}` is set", action.span, assigned[name].span)
            continue
        if jump:
            raise evaluator.site(action).error("a handler may have only one jump")
        if action.color and (action.is_down or not has_colors):
            problem = (
                "a jump down takes from the top, and has no color"
                if has_colors
                else "this queue has no colors"
            )
            raise evaluator.site(action.color).error(problem)
        color = located(action.color, "a color") if action.color else None
        jump = Jump(action.is_down, _jump_size(evaluator, action, scope), color, evaluator.site(action))
    assignments = tuple(
        (variables[name], located(a.value, f"the value of `{name}`")) for name, a in assigned.items()
    )
    return Handler(trigger, condition, assignments, jump, site)


def _jump_size(evaluator: Evaluator, node: tree.Jump, scope: Scope) -> Term:
    size, site = evaluator.guarded(node.size, scope), evaluator.site(node.size)
    if isinstance(size, Concentrated):
        raise site.error("a CME is only a horizon, not a jump size", "use `Erlang(k, mean = ...)`")
    if kind_of(size) not in ("distribution", "number", "any"):
        raise site.error(f"a jump's size must be a distribution or a number, not {describe(size)}")
    return terms.constant(size, site)
