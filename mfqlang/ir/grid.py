"""Evaluates terms in many states at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir.equality import holds, slack
from mfqlang.ir.laws import Law
from mfqlang.ir.scalars import Array, on_arrays, on_numbers, show
from mfqlang.ir.site import ValueFault
from mfqlang.ir.terms import LEVEL, Term

# Up to this many options, trying each is quicker than finding out which are used.
_FEW_OPTIONS = 4
_CORNERS = {"<=": "min", ">=": "max"}


class DistributionTable:
    """Numbers the distributions, so that arrays can hold them."""

    def __init__(self) -> None:
        self.entries: list[Law] = []
        self._numbers: dict[bytes, int] = {}

    def number(self, distribution: Law) -> int:
        if distribution.key not in self._numbers:
            self._numbers[distribution.key] = len(self.entries)
            self.entries.append(distribution)
        return self._numbers[distribution.key]


class Grid:
    """States in rows and columns. Every array in and out has two axes, each of full length or of length 1.

    `leaves` holds the level, `top`, the variables and so on by name. `parts[p]` holds part p's state
    number if it has one copy, and otherwise its counts along a third axis.
    A truth comes out as 0 or 1, a distribution as its number in `table`, and an invalid value as NaN.
    """

    def __init__(
        self, leaves: Mapping[str, Array], parts: Sequence[Array] = (), table: DistributionTable | None = None
    ) -> None:
        self.leaves, self.parts = leaves, parts
        self.table = table or DistributionTable()
        self._known: dict[Term, Array] = {}
        self.sizes: dict[Term, Array] = {}

    def having(self, leaves: Mapping[str, Array]) -> Grid:
        return Grid({**self.leaves, **leaves}, self.parts, self.table)

    def rows(self, rows: Array | slice) -> Grid:
        leaves = {name: array[rows] if len(array) > 1 else array for name, array in self.leaves.items()}
        return Grid(leaves, [array[rows] if len(array) > 1 else array for array in self.parts], self.table)

    def columns(self, columns: Array) -> Grid:
        def chosen_from(array: Array) -> Array:
            return array[:, columns] if array.shape[1] > 1 else array

        leaves = {name: chosen_from(array) for name, array in self.leaves.items()}
        return Grid(leaves, list(map(chosen_from, self.parts)), self.table)

    def cell(self, row: int, column: int) -> Grid:
        def one(array: Array) -> Array:
            return np.asarray(array[min(row, array.shape[0] - 1), min(column, array.shape[1] - 1)])[
                None, None
            ]

        return Grid(
            {name: one(a) for name, a in self.leaves.items()}, [one(a) for a in self.parts], self.table
        )

    def __call__(self, term: Term) -> Array:
        if (values := self._known.get(term)) is not None:
            return values
        with np.errstate(all="ignore"):
            return self._value(term)

    def _value(self, term: Term) -> Array:
        if (values := self._known.get(term)) is None:
            values = self._known[term] = self._evaluate(term)
        return values

    def _evaluate(self, term: Term) -> Array:
        op = term.op
        if op == "constant":
            return np.array([[self._encoded(term.data)]])
        if op == "leaf" or (op == "flow" and term.data in self.leaves):
            return self.leaves[term.data]
        if op == "attribute":
            states, weights = self.parts[term.data[0]], term.data[1]
            return np.asarray(weights[states] if states.ndim == 2 else states @ weights)
        if op == "cases":
            return self._cases(term)
        if op == "fault":
            return np.array([[np.nan]])
        args = [self._value(arg) for arg in (term.data if op == "late" else term.args)]
        if op in ("flow", "late"):
            return args[0]
        if op == "compare":
            return np.where(np.isnan(args[0]) | np.isnan(args[1]), np.nan, holds(term, self))
        if op == "not":
            return 1 - args[0]
        if op == "where" and _is_corner(term):
            # A tie within the tolerance must not make abs(x) or max(x, 0) negative.
            return on_arrays(_CORNERS[term.args[0].data], args[1:])
        if op == "where":
            return np.where(args[0] == 1, args[1], np.where(args[0] == 0, args[2], np.nan))
        if op == "select":
            return chosen(args[0] - 1, args[1:])
        if op == "gather":
            return _gathered(term.data, args)
        if op == "deferred":
            return self._deferred(term, args)
        return on_arrays(op, args)

    def _encoded(self, value: Any) -> float:
        return float(self.table.number(value) if isinstance(value, Law) else value)

    def _decoded(self, term: Term, value: float) -> Any:
        if term.kind == "distribution":
            return self.table.entries[int(value)]
        return bool(value) if term.kind == "truth" else value

    def _deferred(self, term: Term, args: list[Array]) -> Array:
        columns = np.broadcast_arrays(*args)
        distinct, inverse = np.unique(
            np.stack(columns, -1).reshape(-1, len(args)), axis=0, return_inverse=True
        )
        results = np.full(len(distinct), np.nan)
        for place in np.flatnonzero(~np.isnan(distinct).any(axis=1)):
            try:
                results[place] = self._encoded(
                    term.data(*map(self._decoded, term.args, distinct[place].tolist()))
                )
            except ValueFault:
                continue
        return results[inverse].reshape(columns[0].shape)

    def winners(self, term: Term) -> Array:
        """For `cases`: which value applies, 0 being the default; NaN where a condition is invalid."""
        level = self.leaves.get(LEVEL, np.zeros((1, 1)))
        is_sorted_column = level.shape[1] == 1 < len(level) and (np.diff(level[:, 0]) >= 0).all()
        winner = np.zeros(level.shape)
        for number, condition in enumerate(term.args[1::2], 1):
            # Row ranges keep thousands of regimes from costing their square.
            if is_sorted_column and (rows := _rows_where(condition, level[:, 0])):
                winner[rows] = number
            else:
                truth = self(condition)
                winner = np.where(truth == 1, number, winner + truth)
        return winner

    def branches(self, term: Term) -> tuple[Array, tuple[Term, ...]]:
        """For `where`, `select` and `cases`: which option applies, counting from 0, and the options."""
        if term.op == "cases":
            return self.winners(term), term.args[::2]
        first = self(term.args[0])
        return 1 - first if term.op == "where" else first - 1, term.args[1:]

    def _cases(self, term: Term) -> Array:
        winner, options = self.winners(term), term.args[::2]
        if len(options) < 8 or winner.shape[1] > 1 or len(winner) == 1:
            return chosen(winner, [self(option) for option in options])
        order = np.argsort(winner[:, 0], kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(winner[order, 0])) + 1)
        groups = [rows for rows in groups if not np.isnan(winner[rows[0], 0])]
        # What reads no level is the same in every row, so this grid's results can be shared.
        picked = [options[int(winner[rows[0], 0])] for rows in groups]
        pieces = [
            self.rows(rows)(option) if LEVEL in option.reads else self(option)
            for rows, option in zip(groups, picked, strict=True)
        ]
        values = np.full((len(winner), max((piece.shape[1] for piece in pieces), default=1)), np.nan)
        for rows, piece in zip(groups, pieces, strict=True):
            values[rows] = piece[rows] if len(piece) > len(rows) else piece
        return values

    def explain(self, term: Term, row: int, column: int, place: str = "") -> NoReturn:
        """Raise the error behind a NaN. `place` says in which state it arose."""
        try:
            self.cell(row, column)._raise(term)
        except ModelError as problem:
            from dataclasses import replace

            found = problem.diagnostic
            raise ModelError(replace(found, message=found.message + place)) from None

    def _raise(self, term: Term) -> NoReturn:
        if term.op == "fault":
            raise term.data
        needed = list(term.data if term.op == "late" else term.args)
        first = self(needed[0]).item() if needed else np.nan
        if term.op == "where" and first in (0, 1):
            needed = [needed[2 - int(first)]]
        elif term.op == "select" and first == first:
            needed = [needed[int(first)]] if first in range(1, len(needed)) else []
        elif term.op == "cases":
            winner = self.winners(term).item()
            needed = needed[-2::-2] if np.isnan(winner) else [needed[2 * int(winner)]]
        for arg in needed:
            if np.isnan(self(arg).item()):
                self._raise(arg)
        values = [self(arg).item() for arg in term.args]
        if term.op in ("select", "gather"):
            lengths = [len(values) - 1] if term.op == "select" else term.data.shape
            index, length = next(
                (i, n) for i, n in zip(values, lengths, strict=False) if i not in range(1, n + 1)
            )
            raise term.site.fault(f"index {show(index)} is not in 1..{length}")
        if term.op == "deferred":
            term.data(*map(self._decoded, term.args, values))
        elif term.args:
            on_numbers(term.op, values, term.site)
        raise term.site.fault("this has no value")


def chosen(index: Array, options: Sequence[Array]) -> Array:
    """options[index] place by place, counting from 0; NaN where there is no such option."""
    values, numbers = np.full(index.shape, np.nan), np.arange(len(options))
    if len(numbers) > _FEW_OPTIONS:
        numbers = np.intersect1d(index, numbers)
    for number in numbers:
        values = np.where(index == number, options[int(number)], values)
    return values


def _is_corner(where: Term) -> bool:
    """`min`, `max` and `abs` of the level are written as a choice between the two sides of a comparison."""
    condition = where.args[0]
    return condition.op == "compare" and condition.args == where.args[1:] and condition.data in _CORNERS


def _gathered(table: Array, indices: list[Array]) -> Array:
    valid = np.ones((1, 1), bool)
    for index, length in zip(indices, table.shape, strict=True):
        valid = valid & (index >= 1) & (index <= length) & (index % 1 == 0)
    if not table.size:
        return np.full(valid.shape, np.nan)
    return np.where(
        valid, table[tuple(np.where(valid, index - 1, 0).astype(int) for index in indices)], np.nan
    )


def _rows_where(condition: Term, levels: Array) -> slice | None:
    """The rows of sorted levels in which bounds on the level hold; None for any other condition."""
    args = condition.args
    if condition.op == "where" and args[2].op == "constant" and args[2].data is False:
        first, second = _rows_where(args[0], levels), _rows_where(args[1], levels)
        return first and second and slice(max(first.start, second.start), min(first.stop, second.stop))
    if condition.op != "compare" or condition.data[0] not in "<>":
        return None
    is_swapped = args[0].op == "constant"
    variable, bound = args[::-1] if is_swapped else args
    if (
        variable.op != "leaf"
        or variable.data != LEVEL
        or bound.op != "constant"
        or not np.isfinite(bound.data)
    ):
        return None
    is_above, is_closed = (condition.data[0] == ">") != is_swapped, condition.data[-1] == "="
    if is_above == is_closed:
        edge = int(levels.searchsorted(bound.data - slack(abs(bound.data)), "left"))
    else:
        edge = int(levels.searchsorted(bound.data + slack(abs(bound.data)), "right"))
    return slice(edge, len(levels)) if is_above else slice(0, edge)
