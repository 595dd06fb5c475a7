"""A term as a piecewise polynomial in one continuous variable: where its pieces end, and what they are."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from mfqlang import limits
from mfqlang.elaborate.grid import Grid, chosen
from mfqlang.elaborate.scalars import OPERATIONS, ROUNDING, Array, is_close
from mfqlang.elaborate.terms import Term, walk

_ZERO = np.zeros((1, 1))


class Polynomial(NamedTuple):
    """Coefficients from the constant up, and a mask of where the term is no polynomial."""

    coefficients: list[Array]
    is_curved: Array = np.zeros((1, 1), bool)

    @property
    def varies(self) -> Array:
        return reduce(np.logical_or, [np.abs(c) > 0 for c in self.coefficients[1:]], self.is_curved)


def polynomial(
    term: Term, variable: str, grid: Grid, origin: Array = _ZERO, way: Array | float = 1.0
) -> Polynomial:
    """The term in powers of y, where variable = origin + way * y, on the piece that each row is in."""
    found: dict[Term, Polynomial] = {}

    def of(node: Term) -> Polynomial:
        return found.get(node) or Polynomial([grid(node)])

    with np.errstate(all="ignore"):
        for node in walk([term], lambda node: variable in node.smooth):
            parts = [of(arg) for arg in node.args]
            if node.op == "leaf":
                found[node] = Polynomial([origin, _ZERO + way])
            elif node.op in ("where", "select", "cases"):
                found[node] = _branch(node, parts, grid)
            else:
                found[node] = _combined(node, parts, grid)
    return of(term)


def _branch(node: Term, parts: list[Polynomial], grid: Grid) -> Polynomial:
    if node.op == "cases":
        index, options, deciders = grid.winners(node), parts[::2], parts[1::2]
    else:
        first = grid(node.args[0])
        index, options, deciders = 1 - first if node.op == "where" else first - 1, parts[1:], parts[:1]
    by_power = zip_longest(*(option.coefficients for option in options), fillvalue=_ZERO)
    is_curved = chosen(index, [option.is_curved for option in options]) == 1
    return Polynomial(
        [chosen(index, power) for power in by_power],
        reduce(np.logical_or, [decider.varies for decider in deciders], is_curved),
    )


def _combined(node: Term, parts: list[Polynomial], grid: Grid) -> Polynomial:
    is_curved = reduce(np.logical_or, [part.is_curved for part in parts])
    first, last = parts[0].coefficients, parts[-1].coefficients
    if node.op == "flow":
        return parts[0]
    if node.op in ("+", "-"):
        return Polynomial(
            [OPERATIONS[node.op](a, b) for a, b in zip_longest(first, last, fillvalue=_ZERO)], is_curved
        )
    if node.op == "negate":
        return Polynomial([-c for c in first], is_curved)
    if node.op == "/":
        return Polynomial(
            [OPERATIONS["/"](c, grid(node.args[1])) for c in first], is_curved | parts[1].varies
        )
    power = node.args[-1].data if node.op == "^" and node.args[-1].op == "constant" else -1
    factors = (
        [first] * int(power) if power in range(limits.MOMENT_ORDER + 1) else [first, last] * (node.op == "*")
    )
    if (factors or power == 0) and sum(len(factor) - 1 for factor in factors) <= limits.MOMENT_ORDER:
        return Polynomial(reduce(_product, factors, [_ZERO + 1]), is_curved)
    return Polynomial([grid(node)], reduce(np.logical_or, [part.varies for part in parts]))


def _product(first: list[Array], second: list[Array]) -> list[Array]:
    product: list[Array] = [_ZERO] * (len(first) + len(second) - 1)
    for i, a in enumerate(first):
        for j, b in enumerate(second):
            product[i + j] = product[i + j] + a * b
    return product


def merged(points: Iterable[float], exact: Iterable[float] = ()) -> Array:
    """Sorted points, with those within rounding of each other made one. `exact` ones keep their value."""
    kept: list[float] = []
    favoured = set(exact)
    for point in sorted({*points, *favoured}):
        if not kept or not is_close(point, kept[-1]):
            kept.append(point)
        elif point in favoured:
            kept[-1] = point
    return np.array(kept, float)


def interior(lows: Array, highs: Array) -> Array:
    """A point inside each interval."""
    return np.where(np.isinf(highs), 2 * lows + 1, lows + (highs - lows) / 2)


def breakpoints(terms: Iterable[Term], variable: str, grid: Grid, top: float = np.inf) -> Array:
    """The values strictly between 0 and `top` at which a comparison with the variable can change.

    The grid's rows and columns range over everything else that the terms read.
    """
    found: set[float] = set()
    nested: set[Term] = set()
    for node in walk(terms, lambda node: variable in node.reads):
        has_inner_pieces = any(arg in nested for arg in node.args)
        if has_inner_pieces or node.op == "compare":
            nested.add(node)
        if node.op != "compare" or not any(variable in arg.smooth for arg in node.args):
            continue
        left, right = node.args if variable in node.args[0].reads else node.args[::-1]
        if left.op == "leaf" and variable not in right.reads:
            roots = [right.data] if right.op == "constant" else np.unique(grid(right)).tolist()
        else:
            difference = Term("-", node.args, node.site)
            edges = [0.0, *(sorted(found) if has_inner_pieces else ()), top]
            roots = [x for piece in pairwise(edges) for x in _roots(difference, variable, grid, *piece)]
        found.update(root for root in roots if 0 < root < top * (1 - ROUNDING))
        if len(found) > limits.REGIMES:
            raise node.site.error(f"this makes more thresholds than the limit of {limits.REGIMES:,}")
    return merged(found)


def _roots(term: Term, variable: str, grid: Grid, low: float, high: float) -> list[float]:
    shape = polynomial(
        term, variable, grid.having({variable: interior(np.array([[low]]), np.array([[high]]))})
    )
    *columns, is_curved = np.broadcast_arrays(*shape.coefficients, shape.is_curved)
    rows = np.unique(np.stack(columns, -1)[~is_curved], axis=0)
    roots = []
    for row in rows[np.isfinite(rows).all(axis=1)]:
        # A double root comes out with half its digits, and may seem complex.
        roots += [root.real for root in np.roots(row[::-1]) if abs(root.imag) <= 1e-7 * abs(root)]
    return [float(root) for root in roots if low < root < high]
