"""What is to be optimized, and what it comes to at one point. Nothing is solved until a comparison needs it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from mfqlang.diagnostics import Diagnostic, ModelError, Unstable
from mfqlang.elaborate.eval.uncertain import covering, decided, outcomes
from mfqlang.elaborate.eval.values import Value, expect_fixed, refuse_state
from mfqlang.ir.scalars import PRINTED, ROUNDING, bound_of, compare, on_numbers, reported_error, rounding_of
from mfqlang.ir.site import Site, ValueFault
from mfqlang.study.bindings import Bindings
from mfqlang.study.design.axes import Axis
from mfqlang.syntax import tree

Position = tuple[float, ...]
State = dict[str, Any]
# Between continuous parameters, `==` holds within this share of its sides.
_NEARLY_EQUAL = 1e-10


class Check(NamedTuple):
    """A constraint at one point. `margin` says how well it holds, and is NaN if it has no sides to compare.

    `blur` bounds the margin's error, and `is_doubtful` says whether errors could turn the verdict.
    """

    holds: bool
    margin: float = math.nan
    blur: float = 0.0
    is_doubtful: bool = False


@dataclass(frozen=True)
class Constraint:
    """One of the conditions that `and` joins. It `is_plain` if it reads no measure, and so costs nothing."""

    node: tree.Expr
    is_plain: bool

    @property
    def relation(self) -> str | None:
        relation = self.node.operators[0] if isinstance(self.node, tree.Comparison) else None
        return None if relation == "!=" else relation

    @property
    def parts(self) -> tuple[tree.Expr, ...]:
        """What is evaluated to check it."""
        return (
            self.node.operands if self.relation and isinstance(self.node, tree.Comparison) else (self.node,)
        )


def conjuncts(node: tree.Expr | None) -> Iterator[tree.Expr]:
    """The parts that `and` joins, with a chain such as `a <= b <= c` as its links."""
    if isinstance(node, tree.Binary) and node.operator == "and":
        yield from conjuncts(node.left)
        yield from conjuncts(node.right)
    elif isinstance(node, tree.Comparison):
        for place, operator in enumerate(node.operators):
            yield tree.Comparison(node.span, node.operands[place : place + 2], (operator,))
    elif node is not None:
        yield node


class Problem:
    """A minimization over positions on the axes.

    `evaluate` takes an expression, the parameters' values, and whether the expression is plain. `issued` is where the
    session's warnings go.
    """

    def __init__(
        self,
        node: tree.Optimization,
        axes: Sequence[Axis],
        evaluate: Callable[[tree.Expr, Bindings, bool], Value],
        is_plain: Callable[[tree.Expr], bool],
        issued: dict[Diagnostic, None],
    ) -> None:
        self.node, self.axes, self._evaluate = node, tuple(axes), evaluate
        self.issued = issued
        self.has_plain_objective = is_plain(node.objective)
        # The plain ones come first, since they may rule out a point at which the model makes no sense.
        constraints = [Constraint(part, is_plain(part)) for part in conjuncts(node.condition)]
        self.constraints = sorted(constraints, key=lambda constraint: not constraint.is_plain)
        self.plain_count = sum(constraint.is_plain for constraint in constraints)
        self.stepped = [k for k, axis in enumerate(axes) if axis.step]
        self.continuous = [k for k, axis in enumerate(axes) if not axis.step]
        self.trials: dict[Position, Trial] = {}

    @property
    def is_a_search(self) -> bool:
        """Whether it stands for `smallest` or `largest`, whose condition is monotone."""
        return self.node.objective is self.node.choices[0].name

    def anew(self, before: Callable[[], None]) -> Problem:
        """With no trials yet. It calls `before` ahead of each evaluation."""

        def evaluate(expression: tree.Expr, values: Bindings, is_plain: bool) -> Value:
            before()
            return self._evaluate(expression, values, is_plain)

        fresh = copy(self)
        fresh.trials, fresh._evaluate = {}, evaluate
        return fresh

    def at(self, position: Sequence[float]) -> Trial:
        inside = tuple(min(max(float(x), 0.0), axis.end) for x, axis in zip(position, self.axes, strict=True))
        if inside not in self.trials:
            self.trials[inside] = Trial(self, inside)
        return self.trials[inside]

    def bindings(self, position: Position) -> Bindings:
        return {axis.name: axis.value(x) for axis, x in zip(self.axes, position, strict=True)}

    def text(self, position: Position) -> str:
        return ", ".join(f"{name} = {value:.7g}" for name, value in self.bindings(position).items())

    def objective(self, position: Position) -> float:
        """With its sign turned for `maximize`."""
        node = self.node.objective
        value = self._number(node, position, self.has_plain_objective, f"what follows `{self.node.goal}`")
        return self.signed(value)

    def signed(self, value: float) -> float:
        return value if self.node.goal == "minimize" else on_numbers("negate", [value], Site(self.node.span))

    def check(self, constraint: Constraint, position: Position) -> Check:
        node, site, relation = constraint.node, Site(constraint.node.span), constraint.relation
        if not (relation and isinstance(node, tree.Comparison)):

            def truth() -> bool:
                found = self._evaluate(node, self.bindings(position), constraint.is_plain)
                return bool(expect_fixed(found, "truth", "what follows `where`", site))

            truths = outcomes(truth)
            return Check(truths[0], is_doubtful=len(set(truths)) > 1)
        left, right = (
            self._number(side, position, constraint.is_plain, "each side") for side in node.operands
        )
        margin, blur = _margin(left, relation, right, constraint.is_plain)
        if relation == "==" and self.continuous:
            return Check(abs(left - right) <= _NEARLY_EQUAL * max(abs(left), abs(right), 1), margin, blur)
        if reported_error(left) is None and reported_error(right) is None:
            return Check(decided(relation, left, right, site), margin, blur)
        # On a log scale, a tiny value with a far larger error would seem able to reach any limit.
        is_doubtful = abs(margin) <= blur and abs(left - right) <= 2 * (bound_of(left) + bound_of(right))
        return Check(bool(compare(relation, left, right)), margin, blur, is_doubtful)

    def _number(self, node: tree.Expr, position: Position, is_plain: bool, what: str) -> float:
        found = covering(lambda: self._evaluate(node, self.bindings(position), is_plain))
        refuse_state(found, Site(node.span))
        number: float = expect_fixed(found, "number", what, Site(node.span))
        return number


def _margin(left: float, relation: str, right: float, is_plain: bool) -> tuple[float, float]:
    """And its error. Measures are compared on a log scale, since a loss falls by orders of magnitude."""
    low, high = (right, left) if relation[0] == ">" else (left, right)
    if is_plain or min(low, high) < 0 or not max(low, high) < math.inf:
        return (high - low if high != low else 0.0), bound_of(low) + bound_of(high)
    if not (low and high):
        is_blurred = abs(high - low) < bound_of(low) + bound_of(high)
        return (math.inf if high else -math.inf if low else 0.0), math.inf if is_blurred else 0.0
    return math.log(high) - math.log(low), bound_of(low) / low + bound_of(high) / high


class Trial:
    """One point. An unstable one has an infinite `value` and `shortfall`."""

    def __init__(self, problem: Problem, position: Position) -> None:
        self._problem, self.position = problem, position
        self.is_unstable = False
        self.known: dict[int, Check] = {}
        self.warnings: list[Diagnostic] = []

    def _tried(self, compute: Callable[[], Value], otherwise: Value) -> Value:
        issued = self._problem.issued
        before = len(issued)
        try:
            return otherwise if self.is_unstable else compute()
        except Unstable:
            self.is_unstable = True
        except ModelError as problem:
            # As after `and`, what is ruled out already need not make sense.
            if all(check.holds for check in self.known.values()):
                message = f"{problem.diagnostic.message} (with {self._problem.text(self.position)})"
                fault = ValueFault if isinstance(problem, ValueFault) else ModelError
                raise fault(replace(problem.diagnostic, message=message)) from None
        finally:
            # A point that was only tried is not worth a warning, so it keeps its own until it is the answer.
            self.warnings += reversed([issued.popitem()[0] for _ in range(len(issued) - before)])
        return otherwise

    def _check(self, number: int) -> Check:
        if number not in self.known:
            problem = self._problem
            self.known[number] = self._tried(
                lambda: problem.check(problem.constraints[number], self.position), Check(False, -math.inf)
            )
        return self.known[number]

    def _shortfall(self, is_plain: bool) -> float:
        constraints = self._problem.constraints
        checks = [
            self._check(k) for k, constraint in enumerate(constraints) if constraint.is_plain == is_plain
        ]
        misses = (check.margin for check in checks if not check.holds)
        return sum(1.0 if math.isnan(margin) else max(abs(margin), ROUNDING) for margin in misses)

    @cached_property
    def plain_shortfall(self) -> float:
        """By how much it misses the constraints that need no solve."""
        return self._shortfall(is_plain=True)

    @property
    def checks(self) -> list[Check]:
        return [self._check(number) for number in range(len(self._problem.constraints))]

    @cached_property
    def value(self) -> float:
        # A constraint that fails excuses a fault, so those that cost no more than the objective come first.
        for number, constraint in enumerate(self._problem.constraints):
            if constraint.is_plain or not self._problem.has_plain_objective:
                self._check(number)
        found: float = self._tried(lambda: self._problem.objective(self.position), math.inf)
        return found

    @cached_property
    def shortfall(self) -> tuple[float, float]:
        """Of the plain constraints, and then of the others."""
        if self.plain_shortfall:
            return self.plain_shortfall, math.inf
        missed = self._shortfall(is_plain=False)
        return 0.0, missed or (math.inf if self.value == math.inf and self.is_unstable else 0.0)

    @property
    def is_allowed(self) -> bool:
        return not any(self.shortfall)

    @property
    def is_solved(self) -> bool:
        return "shortfall" in vars(self)

    def solve(self) -> None:
        """Finds all that a comparison could need, while the solution is at hand."""
        if not self.shortfall[0]:
            _ = self.value

    @property
    def is_doubtful(self) -> bool:
        """Whether errors could turn the verdict on it."""
        checks = self.checks
        return any(c.is_doubtful for c in checks) and all(c.holds or c.is_doubtful for c in checks)

    @property
    def room(self) -> float:
        """The least margin."""
        return min((check.margin for check in self.checks), default=math.inf)

    @property
    def roughness(self) -> float:
        """The relative error of its objective or of a margin, or 0 if there is only rounding."""
        errors = [check.blur for check in self.known.values() if check.blur > PRINTED]
        if self.value and (error := reported_error(self.value)):
            errors.append(error / abs(self.value))
        return min(max(errors, default=0.0), 1.0)

    def state(self) -> State:
        """What is known of it, for another process."""
        return {name: known for name, known in vars(self).items() if name != "_problem"}

    def learn(self, state: State) -> None:
        known = self.known | state["known"]
        vars(self).update(state, known=known, is_unstable=self.is_unstable or state["is_unstable"])

    def ties(self, other: Trial) -> bool:
        """Whether the two values differ by no more than rounding."""
        first, second = self.value, other.value
        return bool(compare("==", first, second)) or abs(first - second) <= rounding_of(first) + rounding_of(
            second
        )

    def beats(self, other: Trial) -> bool:
        """An allowed point beats one that is not, and of two that are not, the nearer wins. Ties take the least argument."""
        if self is other:
            return False
        if not other.is_allowed:
            return self.shortfall < other.shortfall
        if self.plain_shortfall or not (self._problem.has_plain_objective or self.is_allowed):
            return False
        return self.is_lower(other) and self.is_allowed

    def is_lower(self, other: Trial) -> bool:
        return self.position < other.position if self.ties(other) else self.value < other.value

    def could_beat(self, other: Trial) -> bool:
        """As far as is known without another solve."""
        if self.is_solved or self.plain_shortfall:
            return self.beats(other)
        return not (self._problem.has_plain_objective and other.is_allowed) or self.is_lower(other)

    def moved(self, axis: int, position: float) -> Position:
        return (*self.position[:axis], position, *self.position[axis + 1 :])


def best_of(trials: Sequence[Trial]) -> Trial:
    best = trials[0]
    for trial in trials[1:]:
        best = trial if trial.beats(best) else best
    return best
