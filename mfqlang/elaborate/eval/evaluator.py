"""Evaluates expressions as far as compile time allows. What depends on the state becomes a term."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from mfqlang import limits
from mfqlang.diagnostics import Diagnostic, ModelError, did_you_mean
from mfqlang.elaborate.eval import values
from mfqlang.elaborate.eval.builtins import CONSTANTS
from mfqlang.elaborate.eval.callables import Arguments, Builtin, Family, Form, Namespace, bind
from mfqlang.elaborate.eval.hints import unknown_name_hint
from mfqlang.elaborate.eval.laws import has_law_member, law_member
from mfqlang.elaborate.eval.ranges import make_range
from mfqlang.elaborate.eval.scope import MISSING, Lazy, Scope, Yielding
from mfqlang.elaborate.eval.uncertain import settled
from mfqlang.elaborate.eval.values import Described, Value, describe, expect, expect_fixed, expect_whole
from mfqlang.ir import terms
from mfqlang.ir.model import Check, Label
from mfqlang.ir.site import Frame, Site, ValueFault
from mfqlang.ir.terms import Kind, Term
from mfqlang.syntax import tree


class Template(Described):
    """A user's function, source or queue, with the scope of its definition."""

    is_implicitly_called = False

    def __init__(self, name: str, parameters: Sequence[tree.Parameter], scope: Scope) -> None:
        self.name, self.parameters, self.scope = name, parameters, scope

    @abstractmethod
    def expand(self, evaluator: Evaluator, scope: Scope, site: Site) -> Value:
        """Its value, in a scope that holds its arguments."""


def _best_argument(node: tree.Attribute, scope: Scope) -> Value:
    """`best.c`, where `best` is an earlier query that optimizes over c."""
    if not isinstance(node.base, tree.Name):
        return MISSING
    found = scope.context.get(f"query {node.base.id}.{node.name.id}", MISSING)
    return found if found is MISSING or _yields_to_a_query(scope.find(node.base.id)) else MISSING


def _yields_to_a_query(found: Value) -> bool:
    return found is MISSING or isinstance(found, Builtin | Form | Yielding)


class Evaluator:
    """Turns an expression and a scope into a value. It tracks the calls for messages, and the work for limits."""

    def __init__(self, warn: Callable[[Diagnostic], None]) -> None:
        self.warn = warn
        self.frame: Frame | None = None
        self.undecided_branches = 0
        self.steps = 0
        self._depth = 0
        self._rules: dict[type, Callable[[Value, Scope], Value]] = {
            tree.Constant: lambda node, _: node.value,
            tree.Name: self._name,
            tree.Unary: self._unary,
            tree.Binary: self._binary,
            tree.Comparison: self._comparison,
            tree.Conditional: self._conditional,
            tree.Range: self._range,
            tree.List: self._list,
            tree.Comprehension: self._comprehension,
            tree.Index: self._access,
            tree.Attribute: self._access,
            tree.Call: self._call,
            tree.Reach: self._misplaced,
            tree.Search: self._misplaced,
        }

    def site(self, node: tree.Node) -> Site:
        return Site(node.span, self.frame)

    def value(self, node: tree.Expr, scope: Scope) -> Value:
        return self._rules[type(node)](node, scope)

    def term(self, node: tree.Expr, scope: Scope, kind: Kind, what: str) -> Term:
        """A term, even if constant. A bad value in it counts only where the term is needed."""
        return values.expect_term(self.guarded(node, scope), kind, what, self.site(node))

    def fixed(self, node: tree.Expr, scope: Scope, kind: Kind, what: str) -> Value:
        return expect_fixed(self.value(node, scope), kind, what, self.site(node))

    def whole(self, node: tree.Expr, scope: Scope, what: str, least: float = float("-inf")) -> int:
        return expect_whole(self.value(node, scope), what, self.site(node), least)

    def label(self, node: tree.Label, scope: Scope) -> Label:
        return Label(node.name.id, tuple(self.whole(index, scope, "an index") for index in node.indices))

    def guarded(self, node: tree.Expr, scope: Scope) -> Value:
        try:
            return self.value(node, scope)
        except ValueFault as fault:
            return Term("fault", (), self.site(node), fault, "any")

    def lazy(self, name: str, compute: Callable[[], Value]) -> Lazy:
        """A value to be computed later, within the calls that are under way now."""
        frame = self.frame

        def in_frame() -> Value:
            with self.inside(frame):
                return compute()

        return Lazy(name, in_frame)

    @contextmanager
    def inside(self, frame: Frame | None) -> Iterator[None]:
        outer, self.frame = self.frame, frame
        self._depth += 1
        try:
            if self._depth > limits.RECURSION and frame:
                raise Site(frame.span, frame.parent).error(
                    f"calls nest too deep: past the limit of {limits.RECURSION:,}",
                    "a function that calls itself needs a case that ends it",
                )
            yield
        finally:
            self.frame = outer
            self._depth -= 1

    def spend(self, steps: int, node: tree.Node) -> None:
        self.steps += steps
        if self.steps > limits.EVALUATION_STEPS:
            raise self.site(node).error(
                f"this takes more than the limit of {limits.EVALUATION_STEPS:,} loop turns and calls",
                "compute large tables elsewhere, and read them with `load`",
            )

    def loop_values(self, loop: tree.Loop, scope: Scope) -> Value:
        found = self.value(loop.values, scope)
        if not values.is_list(found):
            raise self.site(loop.values).error(f"`for` needs a list or a range, not {describe(found)}")
        return found

    def turns(self, loops: Sequence[tree.Loop], scope: Scope) -> Iterator[Scope]:
        """A scope for each turn of nested loops."""
        if not loops:
            yield scope
            return
        found = self.loop_values(loops[0], scope)
        self.spend(len(found), loops[0])
        for item in values.items(found):
            yield from self.turns(loops[1:], Scope(scope, {loops[0].name.id: item}))

    def require(self, node: tree.Require, scope: Scope) -> list[Check]:
        """Makes the check now if it can, and otherwise returns it."""
        site = self.site(node)
        holds = expect(self.value(node.condition, scope), "truth", "a check", self.site(node.condition))
        if holds is True:
            return []
        shown = [part if isinstance(part, str) else self.guarded(part, scope) for part in node.message]
        if isinstance(holds, Term):
            parts = tuple(
                p if isinstance(p, Term) and p.kind != "distribution" else values.as_text(p) for p in shown
            )
            return [
                Check(holds, parts or (f"`{node.condition.span.text}` does not hold",), node.is_advice, site)
            ]
        message = "".join(map(values.as_text, shown)) or f"`{node.condition.span.text}` does not hold"
        if not node.is_advice:
            raise ModelError(site.broken_check(message, is_advice=False))
        self.warn(site.broken_check(message, is_advice=True))
        return []

    def call(self, callee: Value, arguments: Arguments, node: tree.Node) -> Value:
        site = self.site(node)
        if isinstance(callee, Builtin):
            return callee.call(arguments, site)
        if not isinstance(callee, Template):
            raise site.error(
                f"{describe(callee)} can't be called", "index a list with `[ ]`, and multiply with `*`"
            )
        self.spend(4, node)
        names = [parameter.name.id for parameter in callee.parameters]
        required = [parameter.name.id for parameter in callee.parameters if parameter.default is None]
        scope = Scope(callee.scope, bind(callee.name, names, required, arguments, site))
        with self.inside(Frame(node.span, callee.name, self.frame)):
            for parameter in callee.parameters:
                if parameter.default and parameter.name.id not in scope.names:
                    scope.names[parameter.name.id] = self.value(parameter.default, scope)
            return callee.expand(self, scope, site)

    def _name(self, node: tree.Name, scope: Scope, is_called: bool = False) -> Value:
        found = scope.find(node.id)
        if type(found) is float:
            return found
        # A query named like a built-in function hides nothing, but is still meant where no call follows.
        if found is MISSING or (not is_called and _yields_to_a_query(found)):
            found = scope.context.get(f"query {node.id}", found)
        if found is MISSING and (found := CONSTANTS.get(node.id, MISSING)) is MISSING:
            raise self.site(node).error(f"unknown name `{node.id}`", unknown_name_hint(node.id, scope))
        return self.resolved(found, node, is_called)

    def resolved(self, found: Value, node: tree.Node, is_called: bool = False) -> Value:
        if isinstance(found, Lazy):
            found = found.get(self.site(node))
        if isinstance(found, Term) and found.op in ("leaf", "flow"):
            return terms.relocated(found, self.site(node))
        if not is_called and isinstance(found, Template) and found.is_implicitly_called:
            return self.call(found, (), node)
        return found

    def _misplaced(self, node: tree.Expr, _: Scope) -> Value:
        if isinstance(node, tree.Search):
            raise self.site(node).error("a search must be a whole query")
        raise self.site(node).error(
            "`reach x` is an event, not a value", "use it after `on` or `seen by`, or in `frequency`"
        )

    def _unary(self, node: tree.Unary, scope: Scope) -> Value:
        operand, site = self.value(node.operand, scope), self.site(node)
        if node.operator == "not":
            expect(operand, "truth", "what follows `not`", site)
            return Term("not", (operand,), site, kind="truth") if isinstance(operand, Term) else not operand
        return values.arithmetic("negate", [operand], site) if node.operator == "-" else operand

    def _binary(self, node: tree.Binary, scope: Scope) -> Value:
        left, site = self.value(node.left, scope), self.site(node)
        if node.operator not in ("and", "or"):
            return values.arithmetic(node.operator, (left, self.value(node.right, scope)), site)
        what, decisive = f"each side of `{node.operator}`", node.operator == "or"
        if not isinstance(expect(left, "truth", what, self.site(node.left)), Term):
            return left if left == decisive else expect(self.value(node.right, scope), "truth", what, site)
        right = values.expect_term(self._branch(node.right, scope), "truth", what, self.site(node.right))
        known = terms.constant(decisive, site)
        return terms.where(left, known, right, site) if decisive else terms.where(left, right, known, site)

    def _branch(self, node: tree.Expr, scope: Scope) -> Value:
        self.undecided_branches += 1
        try:
            return self.guarded(node, scope)
        finally:
            self.undecided_branches -= 1

    def _comparison(self, node: tree.Comparison, scope: Scope) -> Value:
        site, result = self.site(node), True
        left = self.value(node.operands[0], scope)
        for relation, operand in zip(node.operators, node.operands[1:], strict=True):
            right = self.value(operand, scope)
            link = values.compared(relation, left, right, site)
            if link is False:
                return False
            if link is not True:
                result = terms.both(result, link) if isinstance(result, Term) else link
            left = right
        return result

    def _conditional(self, node: tree.Conditional, scope: Scope) -> Value:
        site = self.site(node)
        condition = expect(
            self.value(node.condition, scope), "truth", "what follows `if`", self.site(node.condition)
        )
        if not isinstance(condition, Term):
            return self.value(node.then if condition else node.otherwise, scope)
        options = [self._branch(node.then, scope), self._branch(node.otherwise, scope)]
        return values.branched(options, lambda pair: terms.where(condition, pair[0], pair[1], site), site)

    def range_ends(self, node: tree.Range, scope: Scope) -> tuple[float, float, float]:
        first, last = (
            self.fixed(end, scope, "number", "each end of a range") for end in (node.first, node.last)
        )
        return first, last, self.fixed(node.step, scope, "number", "a step") if node.step else 1.0

    def _range(self, node: tree.Range, scope: Scope) -> Value:
        first, last, step = (settled(end, self.site(node)) for end in self.range_ends(node, scope))
        made = make_range(first, last, step, self.site(node))
        if node.step is None and first % 1 and first < last < first + 1:
            self.warn(
                self.site(node).warning(
                    "this range steps by 1, so it holds only its first value", "add a `step`"
                )
            )
        self.spend(len(made) // 50, node)
        return made

    def _list(self, node: tree.List, scope: Scope) -> Value:
        return values.make_list([self.value(item, scope) for item in node.items], self.site(node))

    def _comprehension(self, node: tree.Comprehension, scope: Scope) -> Value:
        found = [self.value(node.item, turn) for turn in self.turns(node.loops, scope)]
        return values.make_list(found, self.site(node))

    def split_indices(self, node: tree.Expr, scope: Scope) -> tuple[tree.Expr, list[Value]]:
        """`a[i][j]` as `a` and the values of i and j."""
        indices: list[Value] = []
        while isinstance(node, tree.Index):
            indices.insert(0, self.value(node.index, scope))
            node = node.base
        return node, indices

    def _access(self, node: tree.Index | tree.Attribute, scope: Scope, is_called: bool = False) -> Value:
        site = self.site(node)
        root, indices = self.split_indices(node, scope)
        if not isinstance(root, tree.Attribute):
            found = self.value(root, scope)
        elif (argument := _best_argument(root, scope)) is not MISSING:
            found = self.resolved(argument, root)
        elif isinstance(base := self.value(root.base, scope), Namespace):
            return self.resolved(base.member_in(scope, root.name.id, indices, site), node, is_called)
        elif has_law_member(base, root.name.id):
            found = law_member(base, root.name.id, self.site(root))
        else:
            hint = (
                "give it a name in a queue first: `source calls = ...`"
                if describe(base) == "a source"
                else None
            )
            if isinstance(base, Family) and base.noun == "buffer":
                hint = f"say which, as in `{Label(base.name, next(iter(base.members)))}.{root.name.id}`"
            if describe(base) == "a queue" and isinstance(root.base, tree.Name):
                hint = f"a query names its model at its end, as in `query q = ... of {root.base.id}`"
            raise site.error(f"{describe(base)} has no member `{root.name.id}`", hint)
        if isinstance(found, Family):
            label = Label(found.name, tuple(expect_whole(index, "an index", site) for index in indices))
            if label.indices not in found.members:
                known = [str(Label(found.name, key)) for key in found.members]
                raise site.error(f"there is no {found.noun} `{label}`", did_you_mean(str(label), known))
            return self.resolved(found.members[label.indices], node)
        return values.indexed_by_all(found, indices, site)

    def _call(self, node: tree.Call, scope: Scope) -> Value:
        if isinstance(node.function, tree.Name):
            callee = self._name(node.function, scope, is_called=True)
        elif isinstance(node.function, tree.Attribute):
            callee = self._access(node.function, scope, is_called=True)
        else:
            callee = self.value(node.function, scope)
        if isinstance(callee, Form):
            return callee.call(node, scope)
        if describe(callee) == "a source" and not node.arguments:
            return callee
        for argument in node.arguments:
            if clause := argument.given or argument.when:
                raise self.site(clause).error(
                    "`given` and `when` belong in a measure, such as `mean(x given cond)`"
                )
        arguments = [
            (arg.name.id if arg.name else None, self.value(arg.value, scope)) for arg in node.arguments
        ]
        return self.call(callee, arguments, node)
