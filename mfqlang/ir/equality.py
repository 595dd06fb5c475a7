"""When the two sides of a comparison count as equal.

1000.3 - 1000 misses 0.3 by the rounding of 1000.3, so the tolerance follows the size of the operands.
Arithmetic on whole numbers is exact, and gets none.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, Protocol

import numpy as np

from mfqlang.ir.scalars import CANCELLATION, LARGEST_COUNT, ROUNDING, Array, compare
from mfqlang.ir.terms import LEVEL, Term, walk

# However large two counts are, a gap of a half tells them apart.
_WIDEST_SLACK = 0.49
# A choice among more options than this is not traced back to its operands, which would take too long.
_MOST_OPTIONS = 32
_TRACED = {"+", "-", "*", "/", "^", "negate", "abs", "min", "max", "where", "select", "cases", "flow", "late"}


def is_whole(values: Any) -> Any:
    return (np.rint(values) == values) & (abs(values) < LARGEST_COUNT)


def slack(size: Any, share: float = ROUNDING) -> Any:
    """How near two values must be to count as equal, if they come from numbers of this size."""
    return np.minimum(share * size, np.where(size <= LARGEST_COUNT, _WIDEST_SLACK, np.inf))


class Evaluates(Protocol):
    """What the rule needs of a grid."""

    leaves: Mapping[str, Array]
    sizes: dict[Term, Array]

    def __call__(self, term: Term) -> Array: ...

    def branches(self, term: Term) -> tuple[Array, Sequence[Term]]: ...


def holds(comparison: Term, grid: Evaluates) -> Array:
    """Where a `compare` term is true."""
    relation, (left, right) = comparison.data, map(grid, comparison.args)
    truth: Array = compare(relation, left, right)
    computed = [side for side in comparison.args if side.op in _TRACED or _is_drift(side, grid)]
    if not computed:
        return truth
    size = reduce(np.maximum, [_size(side, grid) for side in computed])
    # Near a repeated root a wide tolerance would cover a visible interval of levels.
    is_linear = not any(map(_is_product, walk(computed, lambda node: node.op in _TRACED)))
    is_equal = np.abs(left - right) < slack(size, ROUNDING if is_linear else CANCELLATION)
    if LEVEL in comparison.reads and (is_huge := _is_huge_count(grid.leaves[LEVEL])).any():
        # Neighbouring counts stay apart in any unit.
        step = np.maximum(size, np.abs(right)) / grid.leaves[LEVEL]
        is_equal = np.where(is_huge, np.abs(left - right) < _WIDEST_SLACK * step * (size > 0), is_equal)
        truth = np.where(is_huge, compare(relation, 1.0 * (left > right), 1.0 * (left < right)), truth)
    return np.where(is_equal, relation in ("==", "<=", ">="), truth)


def _is_huge_count(level: Array) -> Array:
    return np.asarray((level > _WIDEST_SLACK / ROUNDING) & is_whole(level))


def _is_drift(term: Term, grid: Evaluates) -> bool:
    """The grid supplies it, as the difference of the two flows."""
    is_named = term.op in ("leaf", "flow") and term.data == "drift"
    return is_named and {"drift", "inflow", "outflow"} <= grid.leaves.keys()


def _is_product(term: Term) -> bool:
    return term.op == "^" or (term.op == "*" and all(arg.reads for arg in term.args))


def _size(term: Term, grid: Evaluates) -> Array:
    """The magnitude whose rounding a term's value carries; 0 where the value is exact."""
    if (size := grid.sizes.get(term)) is None:
        value, inherited = grid(term), _inherited(term, grid)
        size = np.where((inherited == 0) & is_whole(value), 0.0, np.maximum(inherited, np.abs(value)))
        size = grid.sizes[term] = np.where(np.isfinite(size), size, 0.0)
    return size


def _inherited(term: Term, grid: Evaluates) -> Array:
    """What the operands' rounding becomes, to first order."""
    op = term.op
    args = term.data if op == "late" else term.args
    if _is_drift(term, grid):
        flows = grid.leaves["inflow"], grid.leaves["outflow"]
        return np.asarray(reduce(np.maximum, [np.abs(flow) * ~is_whole(flow) for flow in flows]))
    if op not in _TRACED or len(args) > _MOST_OPTIONS or (op == "flow" and term.data in grid.leaves):
        return np.zeros((1, 1))
    if op in ("where", "select", "cases"):
        index, options = grid.branches(term)
        return np.asarray(
            reduce(np.maximum, [(index == k) * _size(option, grid) for k, option in enumerate(options)])
        )
    sizes = [_size(arg, grid) for arg in args]
    first, last = np.abs(grid(args[0])), np.abs(grid(args[-1]))
    if op == "*":
        sizes = [sizes[0] * last, first * sizes[1]]
    elif op == "/":
        sizes = [sizes[0] / last, np.abs(grid(term)) * sizes[1] / last]
    elif op == "^":
        sizes = [last * first ** (grid(args[1]) - 1) * sizes[0]]
    elif op in ("min", "max"):
        sizes = [(grid(arg) == grid(term)) * size for arg, size in zip(args, sizes, strict=True)]
    return reduce(np.fmax, sizes, np.zeros((1, 1)))
