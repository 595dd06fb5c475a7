"""What transitions and handlers do in one row of a table."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mfqlang.compile.environment import Transitions
from mfqlang.compile.table import Fault, Table
from mfqlang.diagnostics import Diagnostic
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.model import Handler, Jump, LevelEvent, Model, SourceEvent
from mfqlang.ir.scalars import Array, is_close
from mfqlang.ir.terms import TOP, Term
from mfqlang.solve.blocks import Edges

# From here on, doubles no longer hold every whole number.
_LARGEST_WHOLE = 2**53


class Jumps(NamedTuple):
    """Moves that start a jump: its size (a count, or a distribution's number) and its color above `top`.

    `cause` is the source's move whose event starts it, if there is one.
    """

    edges: Edges
    is_down: bool
    size: Array
    lift: Array
    cause: Transitions | None = None


@dataclass(eq=False)
class Effects:
    """Between environment states, with rates, or with chances for an event of the level."""

    plain: list[Edges] = field(default_factory=list)
    jumps: list[Jumps] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    is_arrival: bool = False
    # At an event of the level, even a jump of size 0 replaces the rest of the jump that arrived.
    empty_jumps: list[Edges] = field(default_factory=list)


class Events:
    """`representatives[row]` is the first row with the same timed events, which are worked out only there."""

    def __init__(self, table: Table) -> None:
        self._table, self._model = table, table.model
        self._winners: set[Handler] = set()
        self._known: dict[int, Effects] = {}
        terms = [found.term for found in table.environment.transitions if found.term]
        timed = [handler for handler in self._model.handlers if not isinstance(handler.trigger, LevelEvent)]
        terms += [
            t for handler in timed for t in handler.terms() if not (handler.jump and t is handler.jump.color)
        ]
        arrays = [table.grid(term) for term in terms]
        arrays += [self._lifts(handler.jump) for handler in timed if handler.jump and self._model.colors]
        self.representatives = table.representatives(arrays)

    def _lifts(self, jump: Jump) -> Array:
        """The jump's color above `top`; NaN where that color is not allowed."""
        top = self._table.grid.leaves[TOP]
        if jump.is_down:
            return np.zeros((1, 1))
        color = self._table.grid(jump.color) if jump.color else np.maximum(top, 1)
        return lifts(color, top, self._model)

    def timed(self, row: int) -> Effects:
        """Everything that happens at a rate."""
        row = self.representatives[row]
        if row not in self._known:
            self._known[row] = effects = Effects()
            environment, handlers = self._table.environment, self._model.handlers
            for found in environment.transitions:
                edges = Edges(found.origin, found.target, found.factor)
                listening = [
                    handler
                    for handler in handlers
                    if isinstance(handler.trigger, SourceEvent)
                    and handler.trigger.matches(found.part, found.events)
                ]
                rated = self._at_rate(edges, found.term, row, effects) if found.term else edges
                known = len(effects.jumps)
                effects.plain.append(self._handle(rated, listening, row, effects))
                effects.jumps[known:] = [jumps._replace(cause=found) for jumps in effects.jumps[known:]]
            for handler in handlers:
                if isinstance(handler.trigger, Term):
                    edges = Edges.identity(np.arange(environment.size))
                    edges, _ = self._split(edges, handler, row, effects)
                    self._act(self._at_rate(edges, handler.trigger, row, effects), handler, row, effects)
        return self._known[row]

    def on_arrival(self, level: float, row: int) -> Effects | None:
        """The handlers of this level, for each state; None if it has none."""
        handlers = [
            handler
            for handler in self._model.handlers
            if isinstance(handler.trigger, LevelEvent) and is_close(handler.trigger.level, level)
        ]
        if not handlers:
            return None
        effects = Effects(is_arrival=True)
        effects.plain.append(
            self._handle(Edges.identity(np.arange(self._table.environment.size)), handlers, row, effects)
        )
        return effects

    def idle_handlers(self) -> list[Diagnostic]:
        have_run = {site.span for winner in self._winners for site in (winner.site, *winner.joined)}
        return [
            handler.site.warning(
                "this handler never runs", "its condition never holds, or an earlier one always wins"
            )
            for handler in self._model.handlers
            if handler.site.span not in have_run and not handler.site.span.file.is_standard
        ]

    def _at_rate(self, edges: Edges, term: Term, row: int, effects: Effects) -> Edges:
        rate = self._table.row(term, row)[edges.origin]
        is_valid = (rate >= 0) & (rate < np.inf)
        if not is_valid.all():
            effects.faults.append(
                self._table.wrong(term, edges.origin[rate < 0], "this rate is negative: {}")
            )
            effects.faults.append(
                self._table.wrong(term, edges.origin[~is_valid], "this rate must be finite, not {}")
            )
        return Edges(edges.origin, edges.target, edges.weight * rate).only(is_valid & (rate > 0))

    def _split(self, edges: Edges, handler: Handler, row: int, effects: Effects) -> tuple[Edges, Edges]:
        """The edges on which the handler's condition holds, and those on which it does not."""
        holds = self._table.row(handler.condition, row)[edges.origin]
        if np.isnan(holds).any():
            effects.faults.append(self._table.invalid(handler.condition, edges.origin[np.isnan(holds)]))
        if (holds == 1).any():
            self._winners.add(handler)
        return edges.only(holds == 1), edges.only(holds == 0)

    def _handle(self, edges: Edges, handlers: list[Handler], row: int, effects: Effects) -> Edges:
        """Runs the first handler that holds on each edge, and returns the edges that have none."""
        for handler in handlers:
            won, edges = self._split(edges, handler, row, effects)
            self._act(won, handler, row, effects)
        return edges

    def _act(self, edges: Edges, handler: Handler, row: int, effects: Effects) -> None:
        """A move of a source and of variables together is the Kronecker product of the two."""
        if not len(edges.origin):
            return
        table, environment = self._table, self._table.environment
        for variable, term in handler.assignments:
            value = table.row(term, row)[edges.origin]
            whole = np.rint(value)
            is_valid = is_close(value, whole) & (whole >= variable.low) & (whole <= variable.high)
            if not is_valid.all():
                message = (
                    f"this sets `{variable.name}` to {{}}, outside its range {variable.low}..{variable.high}"
                )
                hint = "guard the handler with `when`, or widen the range"
                effects.faults.append(table.wrong(term, edges.origin[~is_valid], message, hint))
            edges = edges.only(is_valid)
            change = whole[is_valid].astype(int) - environment.values[variable][edges.origin]
            edges = edges._replace(target=edges.target + change * environment.strides[variable])
        if handler.jump is None:
            effects.plain.append(edges)
        else:
            self._jump(edges, handler.jump, row, effects)

    def _jump(self, edges: Edges, jump: Jump, row: int, effects: Effects) -> None:
        table, model = self._table, self._model
        size = table.row(jump.size, row)[edges.origin]
        is_valid, message, hint = self._valid_sizes(jump, size)
        if not is_valid.all():
            effects.faults.append(table.wrong(jump.size, edges.origin[~is_valid], message, hint, jump.site))
        lift = np.zeros(len(size))
        if model.colors:
            by_row = self._lifts(jump)
            lift = np.broadcast_to(by_row[min(row, len(by_row) - 1)], table.environment.size)[edges.origin]
            if jump.color and np.isnan(lift).any():
                effects.faults.append(bad_color(table, jump.color, edges.origin[np.isnan(lift)]))
        kept = is_valid & ~np.isnan(lift)
        if jump.size.kind == "distribution" and kept.any():
            chances = np.array([getattr(law, "chance", 1.0) for law in table.grid.table.entries])
            made = chances[np.where(kept, size, 0).astype(int)]
            moves = effects.empty_jumps if effects.is_arrival else effects.plain
            moves.append(edges._replace(weight=edges.weight * (1 - made)).only(kept & (made < 1)))
            edges, kept = edges._replace(weight=edges.weight * made), kept & (made > 0)
        effects.jumps.append(
            Jumps(edges.only(kept), jump.is_down, np.rint(size[kept]).astype(int), lift[kept].astype(int))
        )

    def _valid_sizes(self, jump: Jump, size: Array) -> tuple[Array, str, str | None]:
        is_random = jump.size.kind == "distribution"
        if self._model.is_discrete and is_random:
            return size < 0, "a discrete queue jumps by a whole number, not by a distribution", None
        if self._model.is_discrete:
            hint = "to go down, write `jump down k`" if (size < 0).any() else None
            is_valid = is_close(size, np.rint(size)) & (size >= 0) & (size < _LARGEST_WHOLE)
            return is_valid, "a discrete queue jumps by a whole number from 0, not by {}", hint
        # `run` puts phase-type laws in the place of other sizes before it compiles, so only an export meets them.
        entries = self._table.grid.table.entries if is_random else []
        phased = [number for number, law in enumerate(entries) if isinstance(law, Distribution)]
        message = "this jump's size is not phase-type, so the queue has no matrices of its own"
        return np.isin(size, phased), message, "use a law such as `Erlang(k, mean = ...)` or `Fit(mean, scv)`"


def lifts(color: Array, top: Array, model: Model) -> Array:
    """How far each color lies above `top`, or below it if they are unordered; NaN where it is not allowed."""
    lowest = 1 if model.is_unordered else np.maximum(top, 1)
    is_allowed = (color >= lowest) & (color <= model.colors) & (color == np.floor(color))
    return np.where(is_allowed, color - top, np.nan)


def bad_color(table: Table, term: Term, states: Array) -> Fault:
    if table.model.is_unordered:
        return table.wrong(term, states, f"there is no color {{}}: they are 1..{table.model.colors}", None)
    message = (
        f"color {{}} is not allowed here: it must be a whole number from max(top, 1) to {table.model.colors}"
    )
    return table.wrong(term, states, message, "colors lie in order; `max(top, c)` keeps to it")
