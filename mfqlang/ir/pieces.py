"""A term as a piecewise polynomial in one continuous variable: where its pieces end, and what they are."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial, reduce
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from mfqlang import limits
from mfqlang.ir.equality import is_whole
from mfqlang.ir.grid import Grid, chosen
from mfqlang.ir.roots import MARGIN, real_roots, simplest
from mfqlang.ir.scalars import OPERATIONS, Array, is_close
from mfqlang.ir.terms import Term, walk

_ZERO = np.zeros((1, 1))
# One operation on doubles misses by at most this share of its result.
_ONE_ROUNDING = 2.0**-53


class Polynomial(NamedTuple):
    """Coefficients from the constant up, a bound on the rounding of each, and where the term is no polynomial."""

    coefficients: list[Array]
    roundings: list[Array]
    is_curved: Array = np.zeros((1, 1), bool)

    @property
    def varies(self) -> Array:
        return reduce(np.logical_or, [np.abs(c) > 0 for c in self.coefficients[1:]], self.is_curved)


def polynomial(
    term: Term,
    variable: str,
    grid: Grid,
    origin: Array = _ZERO,
    way: Array | float = 1.0,
    inputs_are_rounded: bool = False,
) -> Polynomial:
    """The term in powers of y, where variable = origin + way * y, on the piece that each row is in.

    With `inputs_are_rounded`, a number such as 0.3 counts as rounded too.
    """
    found: dict[Term, Polynomial] = {}

    def of(node: Term) -> Polynomial:
        if node in found:
            return found[node]
        value = grid(node)
        return Polynomial([value], [_rounding(value) if inputs_are_rounded else _ZERO])

    with np.errstate(all="ignore"):
        for node in walk([term], lambda node: variable in node.smooth):
            parts = [of(arg) for arg in node.args]
            if node.op == "leaf":
                found[node] = Polynomial([origin, _ZERO + way], [_ZERO, _ZERO])
            elif node.op in ("where", "select", "cases"):
                found[node] = _branch(node, parts, grid)
            elif node.op in ("+", "-"):
                second = parts[1] if node.op == "+" else _negated(parts[1])
                found[node] = _sum(parts[0], second, inputs_are_rounded)
            else:
                found[node] = _combined(node, parts, grid)
        return of(term)


def _branch(node: Term, parts: list[Polynomial], grid: Grid) -> Polynomial:
    index = grid.branches(node)[0]
    options, deciders = (parts[::2], parts[1::2]) if node.op == "cases" else (parts[1:], parts[:1])

    def picked(lists: list[list[Array]]) -> list[Array]:
        return [chosen(index, power) for power in zip_longest(*lists, fillvalue=_ZERO)]

    is_curved = chosen(index, [option.is_curved for option in options]) == 1
    return Polynomial(
        picked([option.coefficients for option in options]),
        picked([option.roundings for option in options]),
        reduce(np.logical_or, [decider.varies for decider in deciders], is_curved),
    )


def _combined(node: Term, parts: list[Polynomial], grid: Grid) -> Polynomial:
    first, last = parts[0], parts[-1]
    if node.op == "flow":
        return first
    if node.op == "negate":
        return _negated(first)
    if node.op == "/":
        divisor = grid(node.args[1])
        quotients = [OPERATIONS["/"](c, divisor) for c in first.coefficients]
        roundings = [
            (rounding + np.abs(quotient) * last.roundings[0]) / np.abs(divisor) + _rounding(quotient)
            for quotient, rounding in zip(quotients, first.roundings, strict=True)
        ]
        return Polynomial(quotients, roundings, first.is_curved | last.varies)
    power = node.args[-1].data if node.op == "^" and node.args[-1].op == "constant" else -1
    if power == 0:
        return Polynomial([_ZERO + 1], [_ZERO], first.is_curved)
    factors = []
    if node.op == "*":
        factors = [first, last]
    elif power in range(limits.MOMENT_ORDER + 1):
        factors = [first] * int(power)
    if factors and sum(len(factor.coefficients) - 1 for factor in factors) <= limits.MOMENT_ORDER:
        return reduce(_product, factors)
    return Polynomial([grid(node)], [_ZERO], reduce(np.logical_or, [part.varies for part in parts]))


def _rounding(result: Array) -> Array:
    return np.where(is_whole(result), 0.0, _ONE_ROUNDING * np.abs(result))


def _negated(shape: Polynomial) -> Polynomial:
    return shape._replace(coefficients=[-c for c in shape.coefficients])


def _sum(first: Polynomial, second: Polynomial, inputs_are_rounded: bool) -> Polynomial:
    sums: list[Array] = []
    roundings: list[Array] = []
    for a, b, rounding_a, rounding_b in zip_longest(
        first.coefficients, second.coefficients, first.roundings, second.roundings, fillvalue=_ZERO
    ):
        total = OPERATIONS["+"](a, b)
        if not sums and not inputs_are_rounded:
            # An origin just beside a centre is no rounding noise.
            total = np.where(first.varies | second.varies, a + b, total)
        sums.append(total)
        roundings.append(rounding_a + rounding_b + np.abs(a + b - total) + _rounding(total))
    return Polynomial(sums, roundings, first.is_curved | second.is_curved)


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    count = len(first.coefficients) + len(second.coefficients) - 1
    product: list[Array] = [_ZERO] * count
    roundings: list[Array] = [_ZERO] * count
    for i, (a, rounding_a) in enumerate(zip(first.coefficients, first.roundings, strict=True)):
        for j, (b, rounding_b) in enumerate(zip(second.coefficients, second.roundings, strict=True)):
            part = a * b
            product[i + j] = product[i + j] + part
            inherited = rounding_a * (np.abs(b) + rounding_b) + np.abs(a) * rounding_b
            roundings[i + j] = roundings[i + j] + inherited + 2 * _rounding(part)
    return Polynomial(product, roundings, first.is_curved | second.is_curved)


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
    return np.asarray(np.where(np.isinf(highs), 2 * lows + 1, lows + (highs - lows) / 2))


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
            edges = [0.0, *(sorted(found) if has_inner_pieces else ()), top]
            roots = [
                root
                for factor in _factors_of_difference(left, right)
                if variable in factor.smooth
                for piece in pairwise(edges)
                for root in _roots(factor, variable, grid, *piece)
            ]
        found.update(root for root in roots if 0 < root < top and not is_close(top, root))
        if len(found) > limits.REGIMES:
            raise node.site.error(f"this makes more thresholds than the limit of {limits.REGIMES:,}")
    return merged(found)


def _factors_of_difference(left: Term, right: Term) -> list[Term]:
    """Terms whose roots together are those of left - right. A factor's roots are found more precisely."""
    if right.op != "constant" or right.data != 0:
        return [Term("-", (left, right), left.site)]
    factors, waiting, seen = [], [left], set()
    while waiting:
        if (term := waiting.pop()) in seen:
            continue
        seen.add(term)
        if term.op in ("*", "negate"):
            waiting += term.args
        elif term.op in ("^", "/") and not term.curved:
            waiting.append(term.args[0])
        else:
            factors.append(term)
    return factors


def _roots(term: Term, variable: str, grid: Grid, low: float, high: float) -> list[float]:
    """The term's roots strictly between `low` and `high`, in any state. It is one polynomial there."""
    grid = grid.having({variable: interior(np.array([[low]]), np.array([[high]]))})
    shape = polynomial(term, variable, grid, inputs_are_rounded=True)
    if len(shape.coefficients) == 1:
        return []
    # States with the same operands have the same roots. Their coefficients may agree by rounding alone.
    nodes = walk([term], lambda node: variable in node.smooth) if len(shape.coefficients) > 2 else ()
    operands = [grid(arg) for node in nodes for arg in node.args if variable not in arg.smooth]
    is_curved, *columns = np.broadcast_arrays(
        shape.is_curved, *shape.roundings[:2], *shape.coefficients, *(x for x in operands if x.size > 1)
    )
    table = np.stack(columns, -1)
    is_usable = ~is_curved & np.isfinite(table[..., : 2 + len(shape.coefficients)]).all(axis=-1)
    rows, firsts = np.unique(np.nan_to_num(table[is_usable]), axis=0, return_index=True)
    roots = []
    for row, place in zip(rows.tolist(), np.argwhere(is_usable)[firsts].tolist(), strict=True):
        rounding, slope_rounding, constant, slope, *higher = row[: 2 + len(shape.coefficients)]
        if any(higher):
            roots += real_roots(partial(_expansion, term, variable, grid.cell(*place)), low, high)
        elif slope:
            root = -constant / slope
            spread = MARGIN * (rounding + abs(root) * slope_rounding) / abs(slope)
            if not abs(root - high) <= spread:
                roots.append(simplest(root, spread))
    return [root for root in roots if low < root < high]


def _expansion(term: Term, variable: str, cell: Grid, point: float) -> tuple[list[float], list[float]]:
    shape = polynomial(term, variable, cell, np.array([[point]]), inputs_are_rounded=True)
    return [c.item() for c in shape.coefficients], [rounding.item() for rounding in shape.roundings]
