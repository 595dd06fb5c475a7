"""A model's terms over a table: a row for each zone or color, and a column for each environment state."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple, NoReturn

import numpy as np

from mfqlang import limits
from mfqlang.compile.environment import Environment
from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Check
from mfqlang.ir.scalars import Array, show
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term


class Fault(NamedTuple):
    """Something wrong in these states, which counts only if one of them can be reached."""

    states: Array
    report: Callable[[int, int], NoReturn]


def first_cell(mask: Array) -> tuple[int, int] | None:
    """The row and the state of the first true entry, if there is one."""
    cells = np.argwhere(mask)
    if not len(cells):
        return None
    return int(cells[0, 0]), int(cells[0, 1])


class Table:
    """`leaves` holds the value of `level`, and of `top`, in each row. `name_row` words a row for a message."""

    def __init__(
        self, environment: Environment, leaves: dict[str, Array], name_row: Callable[[int], str]
    ) -> None:
        self.environment, self.model = environment, environment.model
        self.name_row = name_row
        self.row_count = len(next(iter(leaves.values())))
        if self.row_count * environment.size > limits.ZONE_ENTRIES:
            raise self.model.site.error(
                f"{environment.size:,} states in {self.row_count:,} zones or colors are past the limit of"
                f" {limits.ZONE_ENTRIES:,} pairs"
            )
        self.grid: Grid = environment.grid.having({name: column[:, None] for name, column in leaves.items()})

    def full(self, term: Term) -> Array:
        return np.broadcast_to(self.grid(term), (self.row_count, self.environment.size))

    def row(self, term: Term, row: int) -> Array:
        values = self.grid(term)
        found: Array = values[min(row, len(values) - 1)]
        return found if len(found) == self.environment.size else found.repeat(self.environment.size)

    def representatives(self, arrays: Iterable[Array]) -> list[int]:
        """For each row, the first row in which these arrays are the same."""
        varying = [array for array in arrays if len(array) > 1]
        if not varying:
            return [0] * self.row_count
        first: dict[bytes, int] = {}
        return [first.setdefault(row.tobytes(), number) for number, row in enumerate(np.hstack(varying))]

    def describe(self, row: int, state: int) -> str:
        return ", ".join([self.name_row(row), *self.environment.describe(state)])

    def invalid(self, term: Term, states: Array) -> Fault:
        return Fault(states, lambda row, state: self.grid.explain(term, row, state, self._place(row, state)))

    def wrong(
        self, term: Term, states: Array, message: str, hint: str | None = None, site: Site | None = None
    ) -> Fault:
        """`{}` in the message stands for the term's value."""

        def report(row: int, state: int) -> NoReturn:
            value = self.row(term, row)[state]
            if np.isnan(value):
                self.invalid(term, states).report(row, state)
            shown = message.replace("{}", show(value)) + self._place(row, state)
            raise (site or self._winner(term, row, state).site).error(shown, hint)

        return Fault(states, report)

    def _winner(self, term: Term, row: int, state: int) -> Term:
        """Of a term with cases, the one that applies here."""
        if term.op != "cases":
            return term
        return term.args[2 * int(self.grid.cell(row, state).winners(term).item())]

    def _place(self, row: int, state: int) -> str:
        return f" (where {self.describe(row, state)})"

    def enforce(self, check: Check, occupied: Array, warn: Callable[[Diagnostic], None]) -> None:
        broken = first_cell(occupied & (self.grid(check.condition) != 1))
        if broken is None:
            return
        row, state = broken
        if np.isnan(self.row(check.condition, row)[state]):
            self.grid.explain(check.condition, row, state, self._place(row, state))
        parts = [
            part if isinstance(part, str) else show(self.row(part, row)[state]) for part in check.message
        ]
        found = check.site.broken_check("".join(parts) + self._place(row, state), check.is_advice)
        if not check.is_advice:
            raise ModelError(found)
        warn(found)

    def warn_of_idle_regimes(self, warn: Callable[[Diagnostic], None]) -> None:
        for name in ("inflow", "outflow", "variance"):
            term = getattr(self.model, name)
            if term.op == "cases":
                used = set(np.unique(self.grid.winners(term)).tolist())
                for number, option in enumerate(term.args[2::2], 1):
                    if number not in used and not option.site.span.file.is_standard:
                        hint = "its regime never holds, or later regimes always override it"
                        warn(option.site.warning(f"this `{name}` never applies", hint))


def raise_if_reached(faults: Iterable[Fault], row: int, reached: Array) -> None:
    for fault in faults:
        states = fault.states[reached[fault.states]]
        if states.size:
            fault.report(row, int(states[0]))
