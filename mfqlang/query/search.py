"""`smallest` and `largest`: the edge of a monotone condition on one parameter."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

from mfqlang.compile.long_run import Unstable
from mfqlang.diagnostics import ModelError, did_you_mean
from mfqlang.elaborate.scalars import compare, error_of, estimated, show
from mfqlang.elaborate.site import Site
from mfqlang.elaborate.values import expect_fixed, range_length
from mfqlang.syntax import tree

if TYPE_CHECKING:
    from mfqlang.query.session import Bindings, Session

_TOLERANCE = 1e-10


def _margin(left: float, relation: str, right: float) -> float:
    """How well a comparison holds, on a log scale where it can be: losses fall by orders of magnitude."""
    gap = (
        math.log(right) - math.log(left)
        if 0 < min(left, right) <= max(left, right) < math.inf
        else right - left
    )
    return gap if relation[0] == "<" else -gap


class _Condition:
    """`holds(x, lean)` leans each side's error towards the condition (1) or against it (-1)."""

    def __init__(self, evaluate: Callable[[tree.Expr, float], object], node: tree.Search) -> None:
        self._evaluate, self._node = evaluate, node
        condition = node.condition
        is_simple = (
            isinstance(condition, tree.Comparison)
            and len(condition.operators) == 1
            and condition.operators[0][0] in "<>"
        )
        self._comparison = condition if is_simple and isinstance(condition, tree.Comparison) else None
        self.is_estimated = False
        self._sides = cache(self._evaluate_sides)

    def _evaluate_sides(self, x: float) -> list[float] | bool:
        site = Site(self._node.condition.span)
        try:
            if self._comparison:
                return [
                    expect_fixed(self._evaluate(side, x), "number", "each side", site)
                    for side in self._comparison.operands
                ]
            return bool(
                expect_fixed(self._evaluate(self._node.condition, x), "truth", "what follows `where`", site)
            )
        except Unstable:
            return False
        except ModelError as problem:
            raise ModelError(
                replace(
                    problem.diagnostic,
                    message=f"{problem.diagnostic.message} (with {self._node.name.id} = {show(x)})",
                )
            ) from None

    def __call__(self, x: float, lean: int) -> tuple[bool, float]:
        """Whether it holds, and by what margin; NaN if that is unknown."""
        sides = self._sides(x)
        if isinstance(sides, bool) or not self._comparison:
            return bool(sides), math.nan
        (left, right), relation = sides, self._comparison.operators[0]
        doubt = error_of(left) + error_of(right)
        self.is_estimated |= doubt > 0
        left = left + lean * doubt * (-1 if relation[0] == "<" else 1)
        return bool(compare(relation, left, right)), _margin(
            left, relation, right
        ) if left and right else math.nan


def _edge(
    test: Callable[[float], tuple[bool, float]], bad: float, good: float, is_whole: bool
) -> tuple[float, float]:
    """Narrows a bracket by false position on the margin, bisecting (on a log scale) whenever that is slow."""
    scale, slow = max(abs(bad), abs(good)), 0
    margins = {False: test(bad)[1], True: test(good)[1]}
    last: bool | None = None
    while (width := abs(good - bad)) > (1 if is_whole else _TOLERANCE * max(abs(good), 1e-6 * scale)):
        low, high = sorted([bad, good])
        floor = max(low, 1e-3 * high) if low >= 0 and not is_whole else low
        point = math.sqrt(floor * high) if floor > 0 and high > 4 * floor else (low + high) / 2
        if slow < 3 and margins[False] < margins[True] < math.inf and margins[False] > -math.inf:
            point = bad + (good - bad) * margins[False] / (margins[False] - margins[True])
        least = 1 if is_whole else 0.4 * _TOLERANCE * max(abs(good), 1e-6 * scale)
        point = min(max(round(point) if is_whole else point, low + least), high - least)
        holds, margin = test(point)
        margins[holds] = margin
        if last == holds:
            margins[not holds] /= 2
        bad, good, last = (bad, point, holds) if holds else (point, good, holds)
        slow = slow + 1 if abs(good - bad) > width / 2 and slow < 3 else 0
    return bad, good


def searched(session: Session, node: tree.Search, point: Bindings) -> str:
    name = node.name.id
    if name not in session.parameters or name in point:
        problem = "is also varied by `for`" if name in point else "is not a `param`"
        raise Site(node.name.span).error(
            f"`{name}` {problem}, so it can't be searched", did_you_mean(name, session.parameters - {name})
        )
    return name


def search(
    session: Session, node: tree.Search, query: tree.Query, changes: Bindings, point: Bindings
) -> float:
    name, site = searched(session, node, point), Site(node.span)
    first, last, step = session.range_ends(node.range, query, changes, point)
    is_whole = node.range.step is not None
    count = range_length(first, last, step, Site(node.range.span))
    written = f"{show(first)}..{show(last)}" + f" step {show(step)}" * is_whole
    if step < 0 or first > last:
        raise Site(node.range.span).error(f"the range {written} must run upward")

    def value(x: float) -> float:
        return float(f"{first + x * step:.15g}") if is_whole else x

    condition = _Condition(lambda part, x: session.evaluate(part, query, changes | {name: x}, point), node)
    best, worst = ((0.0, count - 1.0) if is_whole else (first, last))[:: 1 if node.goal == "smallest" else -1]

    def found(lean: int) -> float | None:
        if condition(value(best), lean)[0]:
            return value(best)
        if not condition(value(worst), lean)[0]:
            return None
        return value(_edge(lambda x: condition(value(x), lean), best, worst, is_whole)[1])

    if (edge := found(0)) is None:
        raise site.error(
            f"found no `{name}` in {written} that meets the condition: it fails at both ends",
            "widen the range; or, if it holds only in the middle, end the range there. An unstable queue fails it",
        )
    doubt = 0.0 if is_whole or edge == value(best) else _TOLERANCE * abs(edge)
    if condition.is_estimated:
        doubt += max(
            abs((value(worst) if other is None else other) - edge) for other in (found(1), found(-1))
        )
    return estimated(edge, doubt)
