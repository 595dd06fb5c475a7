"""`let`: derived values and functions."""

from __future__ import annotations

from mfqlang.elaborate.eval.evaluator import Evaluator, Template
from mfqlang.elaborate.eval.scope import Scope, twice
from mfqlang.elaborate.eval.values import Value, deferred, describe, terms_in
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.syntax import tree


class Function(Template):
    """A `let` with parameters. It remembers its values at plain numbers, so recursion does not repeat work."""

    description = "a function"

    def __init__(self, node: tree.Let, scope: Scope) -> None:
        super().__init__(node.name.id, distinct(node.parameters or ()), scope)
        self._body = node.value
        self._known: dict[tuple[float, ...], Value] = {}
        self._under_way: list[tuple[int, list[float]]] = []

    def expand(self, evaluator: Evaluator, scope: Scope, site: Site) -> Value:
        arguments = tuple(scope.names[parameter.name.id] for parameter in self.parameters)
        numbers = [argument for argument in arguments if type(argument) is float]
        if len(numbers) == len(arguments):
            if arguments not in self._known:
                self._known[arguments] = evaluator.value(self._body, scope)
            return self._known[arguments]
        if self._would_never_end(evaluator, terms_in(arguments), numbers):
            return self._deferred(evaluator, arguments, site)
        self._under_way.append((evaluator.undecided_branches, numbers))
        try:
            return evaluator.value(self._body, scope)
        finally:
            self._under_way.pop()

    def _would_never_end(self, evaluator: Evaluator, holes: list[Term], numbers: list[float]) -> bool:
        """Only the state can end this recursion. One over the level is unrolled if it can be, for its thresholds."""
        if not holes or not self._under_way or evaluator.undecided_branches == self._under_way[-1][0]:
            return False
        return numbers == self._under_way[-1][1] or not any(hole.smooth for hole in holes)

    def _deferred(self, evaluator: Evaluator, arguments: tuple[Value, ...], site: Site) -> Term:
        def call(*values: Value) -> Value:
            names = {
                parameter.name.id: value for parameter, value in zip(self.parameters, values, strict=True)
            }
            with evaluator.inside(site.frame):
                result = self.expand(evaluator, Scope(self.scope, names), site)
            if not isinstance(result, float | bool):
                raise site.error(
                    f"`{self.name}` calls itself until the state ends it, so it must give a number,"
                    f" not {describe(result)}",
                    "pass all that it reads of the state as arguments",
                )
            return result

        return deferred(call, arguments, "any", site)


def distinct(parameters: tuple[tree.Parameter, ...]) -> tuple[tree.Parameter, ...]:
    first: dict[str, tree.Parameter] = {}
    for parameter in parameters:
        if first.setdefault(parameter.name.id, parameter) is not parameter:
            raise twice(
                f"`{parameter.name.id}` is a parameter", parameter.span, first[parameter.name.id].span
            )
    return parameters


def define_let(evaluator: Evaluator, node: tree.Let, scope: Scope) -> None:
    if node.parameters is None:
        value: Value = evaluator.lazy(node.name.id, lambda: evaluator.value(node.value, scope))
    else:
        value = Function(node, scope)
    scope.define(node.name.id, node.name.span, value)
