"""A stretch of a path, as pieces. Along each piece every column is a polynomial in the share of it that has passed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from mfqlang import limits
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.scalars import CANCELLATION, ROUNDING, Array
from mfqlang.ir.terms import Term

# The turning points of a term that is no polynomial are those of one of this degree through it.
_FITTED_DEGREE = 16
_HALVINGS = 53
_ROUNDINGS = ("floor", "ceil", "round")


def nodes(count: int) -> Array:
    """The shares of a piece at which a column is given: Chebyshev points from 0 to 1."""
    return np.asarray((1 - np.cos(np.linspace(0, math.pi, count))) / 2)


def _interpolated(column: Array, share: Array | float) -> Array:
    if column.ndim == 1:
        return column
    if isinstance(share, float) and share in (0, 1):
        return np.asarray(column[-int(share)])
    # Only changes are weighted, so that what rests keeps its value exactly.
    points, values = nodes(len(column)).tolist(), column[0]
    for point, row in zip(points[1:], column[1:], strict=True):
        weight = math.prod((share - other) / (point - other) for other in points if other != point)
        change = row - column[0]
        change *= weight
        values = np.add(change, values, out=change)
    return np.asarray(values)


@dataclass(frozen=True)
class Course:
    """A column has one value for each piece, or else a row of them for each of its `nodes`.

    A piece's weight is its time, its fluid, or 1 for an event. Rounding may have moved a value by up to `blur`.
    """

    weights: Array
    columns: dict[str, Array]
    blur: float = 0.0

    def __len__(self) -> int:
        return len(self.weights)

    def only(self, rows: Array) -> Course:
        columns = {name: column.take(rows, axis=-1) for name, column in self.columns.items()}
        return Course(self.weights[rows], columns, self.blur)

    def grid(self, term: Term, share: Array | float) -> Grid:
        return Grid({name: _interpolated(self.columns[name], share)[None] for name in term.reads})

    def at(self, term: Term, share: Array | float) -> Array:
        """NaN where the term has no value."""
        return np.broadcast_to(self.grid(term, share)(term)[0], len(self))

    def degree(self, term: Term) -> float:
        """By the term's form. It is inf for what is no polynomial."""
        known: dict[Term, float] = {}
        for node in terms.walk([term]):
            args = [known[arg] for arg in node.args]
            highest = max(args, default=0)
            if node.op == "leaf":
                highest = len(column) - 1 if (column := self.columns[node.data]).ndim > 1 else 0
            elif node.op == "*":
                highest = sum(args)
            elif node.op == "^" and node.args[1].op == "constant" and node.args[1].data in range(1, 99):
                highest *= node.args[1].data
            elif node.op not in ("+", "-", "negate", "flow", "where", "cases") and highest:
                is_linear = (node.op == "/" and not args[1]) or (node.op == "select" and not args[0])
                highest = highest if is_linear else math.inf
            known[node] = highest
        return known[term]

    def cut(self, rows: Array, shares: Array) -> Course:
        """With these rows cut at these shares. A row may be named many times. The pieces lose their order."""
        if not len(rows):
            return self
        order = np.lexsort((shares, rows))
        rows, shares = rows[order], shares[order]
        is_first = np.append(True, rows[1:] != rows[:-1])
        following = np.where(np.roll(is_first, -1), 1.0, np.roll(shares, -1))
        # The first part of a piece stays in its place, and the others go to the end.
        whole = self.only(np.append(np.arange(len(self)), rows))
        places = np.append(rows[is_first], np.arange(len(self), len(whole)))
        starts = np.append(np.zeros(is_first.sum()), shares)
        lengths = np.append(shares[is_first], following) - starts
        whole.weights[places] *= lengths
        for column in whole.columns.values():
            if column.ndim > 1:
                old = column[:, places]
                column[:, places] = [_interpolated(old, starts + node * lengths) for node in nodes(len(old))]
        return whole

    def monotone(self, term: Term) -> Course:
        """Cut where the term turns."""
        if (degree := self.degree(term)) <= 1:
            return self
        points = nodes(int(min(degree, _FITTED_DEGREE)) + 1)
        values = np.array([self.at(term, float(point)) for point in points])
        values = np.where(np.isfinite(values), values, 0.0)
        fitted = np.linalg.solve(chebyshev.chebvander(2 * points - 1, len(points) - 1), values - values[0])
        slopes, noise = chebyshev.chebder(fitted), ROUNDING * np.abs(values).max(axis=0)
        may_turn = (2 * np.abs(slopes[0]) <= np.abs(slopes).sum(axis=0)) & (np.ptp(values, axis=0) > noise)
        rows, shares = list[int](), list[float]()
        for row in np.flatnonzero(may_turn).tolist():
            roots = chebyshev.chebroots(chebyshev.chebtrim(slopes[:, row], noise[row]))
            inside = roots.real[(roots.imag == 0) & (np.abs(roots.real) < 1)]
            rows += [row] * len(inside)
            shares += ((inside + 1) / 2).tolist()
        return self.cut(np.array(rows, int), np.array(shares))

    def crossings(self, term: Term, targets: Array | float) -> Array:
        """The share of each piece at which a monotone term passes its target."""
        first, last = self.at(term, 0.0), self.at(term, 1.0)
        if self.degree(term) <= 1:
            return np.asarray((targets - first) / (last - first))
        shares = np.full(len(self), 0.5)
        for halving in range(2, _HALVINGS if len(self) else 0):
            shares += np.where((self.at(term, shares) < targets) == (first < last), 1.0, -1.0) / 2**halving
        return shares

    def noise(self, first: Array, last: Array) -> float:
        """How far rounding can have carried a term with these ends. A level carries that of all its moves."""
        moves = np.abs(last - first)
        return self.blur + CANCELLATION * float(moves.sum(where=np.isfinite(moves)))


class _Smoother:
    """Cuts a course at the switches of terms. Each switch becomes a column, with one value on each piece."""

    def __init__(self, course: Course) -> None:
        self.course = course

    def node(self, op: str, args: tuple[Term, ...], like: Term) -> Term:
        site = like.site
        made = Term(op, args, site, like.data if op == like.op else None, like.kind)
        if op not in ("compare", "min", "max", "abs", "mod", *_ROUNDINGS) or not self.course.degree(made):
            return made
        if op == "compare":
            return self._column(self._truths(made), made)
        if op in _ROUNDINGS:
            return self._column(self._whole_numbers(made), made)
        if op == "mod":
            whole = self.node("floor", (Term("/", args, site),), like)
            return Term("-", (args[0], Term("*", (args[1], whole), site)), site)
        sides = (args[0], Term("negate", args, site)) if op == "abs" else args
        choice = Term("compare", sides, site, "<=" if op == "min" else ">=", "truth")
        return terms.where(self.node("compare", sides, choice), sides[0], sides[1], site)

    def _column(self, values: Array, like: Term) -> Term:
        leaf = terms.leaf(f"switch {len(self.course.columns)}", like.site)
        self.course, leaf.kind = (
            replace(self.course, columns=self.course.columns | {leaf.data: values}),
            like.kind,
        )
        return leaf

    def _sides(self, gap: Term, side: Term) -> tuple[Array, Array]:
        """The sign of a difference at each end of each piece. It is 0 within rounding."""
        course = self.course
        first, last = course.at(gap, 0.0), course.at(gap, 1.0)
        size = np.abs(course.grid(side, 0.5)(side)[0])
        slack = course.noise(first, last) + ROUNDING * np.where(np.isfinite(size), size, 0.0)
        return (first > slack).view(np.int8) - (first < -slack), (last > slack).view(np.int8) - (
            last < -slack
        )

    def _truths(self, comparison: Term) -> Array:
        left, right = comparison.args
        gap = (
            left if right.op == "constant" and right.data == 0 else Term("-", (left, right), comparison.site)
        )
        self.course = course = self.course.monotone(gap)
        first, last = self._sides(gap, right)
        rows = np.flatnonzero(first * last < 0)
        self.course = course.cut(rows, course.only(rows).crossings(gap, 0.0))
        # By the order that `cut` leaves, as no row is cut twice.
        signs = np.append(np.where(first == 0, last, first), last[rows])
        relation = "<>" if comparison.data == "!=" else comparison.data
        truths = np.array([float(sign in relation) for sign in "=><"])[signs]
        if left.args or right.args:
            truths[np.isnan(self.course.at(left, 0.5)) | np.isnan(self.course.at(right, 0.5))] = np.nan
        return np.asarray(truths)

    def _whole_numbers(self, rounding: Term) -> Array:
        (inner,), offset = rounding.args, 0.5 * (rounding.op == "round")
        course = self.course.monotone(inner)
        ends = course.at(inner, 0.0) - offset, course.at(inner, 1.0) - offset
        lowest, beyond = np.floor(np.minimum(*ends)) + 1, np.ceil(np.maximum(*ends))
        counts = np.where(beyond > lowest, beyond - lowest, 0)
        if counts.sum() > limits.LAP_STEPS:
            raise rounding.site.error(f"this changes more than {limits.LAP_STEPS:,} times along the replay")
        rows = np.repeat(np.arange(len(course)), counts.astype(int))
        targets = lowest[rows] + offset + np.arange(len(rows)) - rows.searchsorted(rows)
        self.course = course.cut(rows, course.only(rows).crossings(inner, targets))
        return self.course.at(rounding, 0.5)


def smoothed(course: Course, used: Sequence[Term]) -> tuple[Course, list[Term]]:
    """The course cut so that these terms are smooth on each piece, and the terms as they read it."""
    smoother, known = _Smoother(course), dict[Term, Term]()
    for node in terms.walk(used):
        if node.op == "flow" and node.data in course.columns:
            known[node] = terms.leaf(node.data, node.site)
        elif node.args:
            known[node] = smoother.node(node.op, tuple(known[arg] for arg in node.args), node)
        else:
            known[node] = node
    return smoother.course, [known[term] for term in used]
