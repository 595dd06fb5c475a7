"""`smallest` and `largest`: the edge of a monotone condition on one parameter."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

from mfqlang.compile.long_run import Unstable
from mfqlang.diagnostics import ModelError, did_you_mean
from mfqlang.elaborate.eval.ranges import range_length
from mfqlang.elaborate.eval.uncertain import covering, decided, outcomes
from mfqlang.elaborate.eval.values import Value, expect_fixed
from mfqlang.ir.scalars import bound_of, compare, estimated, reported_error, show
from mfqlang.ir.site import Site
from mfqlang.study.bindings import Bindings
from mfqlang.syntax import tree

# A bracket is narrowed to this share of its edge, which is the ten digits that a table prints.
_TOLERANCE = 1e-10
# An edge closer to 0 than this is given as the bracket's end, with the bracket's width as its error.
_SMALLEST = 1e-290
# Below this share of the range, a model that can't be solved ends the search in the same way.
_EXTREME = 1e-16
# A bracket that starts at 0 is treated as if it started at this share of its other end, or less.
_STEP_TOWARD_ZERO = 1e-3
# After this many steps in a row that fail to halve the bracket, the next one bisects it.
_MOST_SLOW_STEPS = 3
# A new point keeps this share of the final width from both ends. Under a half, so that there is room for it.
_CLEARANCE = 0.4

Test = Callable[[float], tuple[bool, float]]


def _margin(left: float, relation: str, right: float) -> float:
    """How well a comparison holds, on a log scale where it can be: losses fall by orders of magnitude."""
    gap = (
        math.log(right) - math.log(left)
        if 0 < min(left, right) <= max(left, right) < math.inf
        else right - left
    )
    return gap if relation[0] == "<" else -gap


class Evaluates(Protocol):
    """What a search needs of a session."""

    parameters: set[str]

    def evaluate(
        self, expression: tree.Expr, query: tree.Query, changes: Bindings, point: Bindings
    ) -> Value: ...

    def range_ends(
        self, node: tree.Range, query: tree.Query, changes: Bindings, point: Bindings
    ) -> tuple[float, float, float]: ...


class _Condition:
    """A call with `lean` moves each side's error towards the condition (1) or against it (-1).

    With `allows_ties`, sides that differ only by hidden rounding are equal, as they should be on a grid of steps.
    """

    def __init__(
        self, evaluate: Callable[[tree.Expr, float], object], node: tree.Search, allows_ties: bool
    ) -> None:
        self._evaluate, self._node, self._allows_ties = evaluate, node, allows_ties
        self._site, condition = Site(node.condition.span), node.condition
        is_simple = (
            isinstance(condition, tree.Comparison)
            and len(condition.operators) == 1
            and condition.operators[0][0] in "<>"
        )
        self._comparison = condition if is_simple and isinstance(condition, tree.Comparison) else None
        self._found: dict[float, list[float] | list[bool]] = {}

    def _side(self, side: tree.Expr, x: float) -> float:
        value: float = expect_fixed(
            covering(lambda: self._evaluate(side, x)), "number", "each side", self._site
        )
        return value

    def _truth(self, x: float) -> bool:
        found = self._evaluate(self._node.condition, x)
        return bool(expect_fixed(found, "truth", "what follows `where`", self._site))

    def _sides_or_truths(self, x: float) -> list[float] | list[bool]:
        try:
            if self._comparison:
                return [self._side(side, x) for side in self._comparison.operands]
            return outcomes(lambda: self._truth(x), self._allows_ties)
        except Unstable:
            return [False]
        except ModelError as problem:
            message = f"{problem.diagnostic.message} (with {self._node.name.id} = {show(x)})"
            raise ModelError(replace(problem.diagnostic, message=message)) from None

    def __call__(self, x: float, lean: int) -> tuple[bool, float]:
        """Whether it holds, and by what margin; NaN if that is unknown."""
        if x not in self._found:
            self._found[x] = self._sides_or_truths(x)
        found = self._found[x]
        if isinstance(found[0], bool) or not self._comparison:
            return {0: bool(found[0]), 1: any(found), -1: all(found)}[lean], math.nan
        (left, right), relation = found, self._comparison.operators[0]
        if self._allows_ties and reported_error(left) is None and reported_error(right) is None:
            holds = decided(relation, left, right, self._site)
        else:
            if lean:
                left += lean * (bound_of(left) + bound_of(right)) * (-1 if relation[0] == "<" else 1)
            holds = bool(compare(relation, left, right))
        return holds, _margin(left, relation, right) if left and right else math.nan


def _between(low: float, high: float, is_whole: bool, scale: float) -> float:
    """The middle of a bracket, on a log scale if it spans orders of magnitude. Toward 0 the steps grow."""
    if high <= 0:
        return -_between(-high, -low, is_whole, scale)
    if low < 0:
        return 0.0
    if low == 0 and not is_whole:
        low = max(high * min(_STEP_TOWARD_ZERO, high / scale), _SMALLEST / 10)
    return math.sqrt(low) * math.sqrt(high) if 0 < 4 * low < high else (low + high) / 2


def narrow_to_edge(test: Test, bad: float, good: float, is_whole: bool, scale: float) -> tuple[float, float]:
    """Narrows a bracket by false position on the margin, bisecting whenever that is slow."""
    margins = {False: test(bad)[1], True: test(good)[1]}
    last: bool | None = None
    slow = 0
    while True:
        width = abs(good - bad)
        enough = 1 if is_whole else max(_TOLERANCE * abs(good), _SMALLEST)
        if not width > enough:
            break
        low, high = sorted([bad, good])
        point = _between(low, high, is_whole, scale)
        if slow < _MOST_SLOW_STEPS and -math.inf < margins[False] < margins[True] < math.inf:
            point = bad + (good - bad) * margins[False] / (margins[False] - margins[True])
            least = 1 if is_whole else _CLEARANCE * enough
            point = min(max(point, low + least), high - least)
        if is_whole:
            point = min(max(round(point), low + 1), high - 1)
        try:
            holds, margin = test(point)
        except ModelError:
            if is_whole or width > _EXTREME * scale or low * high > 0:
                raise
            break
        margins[holds] = margin
        if last == holds:  # the Illinois rule: an end that stays put counts for less
            margins[not holds] /= 2
        if holds:
            good = point
        else:
            bad = point
        last = holds
        slow = slow + 1 if abs(good - bad) > width / 2 and slow < _MOST_SLOW_STEPS else 0
    return bad, good


def searched(session: Evaluates, node: tree.Search | tree.Choice, point: Bindings) -> str:
    """The name that the search varies, which must be a `param` that no `for` varies too."""
    name = node.name.id
    if name not in session.parameters or name in point:
        problem = "is also varied by `for`" if name in point else "is not a `param`"
        raise Site(node.name.span).error(
            f"`{name}` {problem}, so it can't be searched", did_you_mean(name, session.parameters - {name})
        )
    return name


def rehearse(
    session: Evaluates, node: tree.Search, query: tree.Query, changes: Bindings, point: Bindings
) -> float:
    """With made-up answers there is no edge to find. This asks at both ends, and gives the safer one."""
    ends = session.range_ends(node.range, query, changes, point)[:2]
    for end in ends:
        with suppress(Unstable):
            session.evaluate(node.condition, query, changes | {searched(session, node, point): end}, point)
    return ends[node.goal == "smallest"]


def found_no_edge(name: str, written: str, site: Site) -> ModelError:
    return site.error(
        f"found no `{name}` in {written} that meets the condition: it fails at both ends",
        "widen the range; or, if it holds only in the middle, end the range there. An unstable queue fails it",
    )


def search(
    session: Evaluates, node: tree.Search, query: tree.Query, changes: Bindings, point: Bindings
) -> float:
    """The parameter's value at the edge. Its error covers the bracket, and the errors of the condition's sides."""
    name, site = searched(session, node, point), Site(node.span)
    first, last, step = session.range_ends(node.range, query, changes, point)
    is_whole = node.range.step is not None
    count = range_length(first, last, step, Site(node.range.span))
    written = f"{show(first)}..{show(last)}"
    if is_whole:
        written += f" step {show(step)}"
    if step < 0 or first > last:
        raise Site(node.range.span).error(f"the range {written} must run upward")

    def value(x: float) -> float:
        return float(f"{first + x * step:.15g}") if is_whole else x

    def evaluate(part: tree.Expr, x: float) -> object:
        return session.evaluate(part, query, changes | {name: x}, point)

    condition, tried = _Condition(evaluate, node, allows_ties=is_whole), set[float]()
    least, most = (0.0, count - 1.0) if is_whole else (first, last)
    best, worst = (least, most) if node.goal == "smallest" else (most, least)

    def bracket(lean: int) -> tuple[float, float] | None:
        """The last point that fails and the first that holds. The points of earlier brackets cost nothing."""

        def test(x: float) -> tuple[bool, float]:
            found = condition(value(x), lean)
            tried.add(x)
            return found

        if test(best)[0]:
            return best, best
        if not test(worst)[0]:
            return None
        points = sorted(tried, reverse=best > worst)
        holding = [test(x)[0] for x in points]
        # Where errors blur the edge, take the widest view: the first success, or the last failure.
        place = holding.index(True) if lean >= 0 else len(points) - holding[::-1].index(False)
        return narrow_to_edge(test, points[place - 1], points[place], is_whole, max(abs(least), abs(most)))

    if (found := bracket(0)) is None:
        raise found_no_edge(name, written, site)
    edge = value(found[1])
    boldest, safest = bracket(1) or found, bracket(-1) or (worst, worst)
    # On a grid of steps the edge is a point that holds. Otherwise it may be anywhere past the one that fails.
    earliest = boldest[1] if is_whole else boldest[0]
    error = max(abs(value(earliest) - edge), abs(value(safest[1]) - edge))
    return estimated(edge, error if is_whole or not error else max(error, _TOLERANCE * abs(edge)))
