"""Recognises a priority link or a tandem by the values of its flows, with each buffer empty or not."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.timers import has_only_phase_type_timers
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Buffer, Check, LevelEvent, Model
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import Term
from mfqlang.query.method import Question

# Flows that differ by less than this share of the drain are one flow, computed in two ways.
SAME_FLOW = 1e-14
# The most values of one term that are held at once, over all patterns of empty buffers and all states.
_MOST_CELLS = 20_000_000


class Structure(NamedTuple):
    """`buffers` are in the order of priority, or of the route.

    The levels of the first k of them add up to that of the ordinary queue `totals[k - 1]`. `offered` has for each a
    term of the environment alone, whose mean is its throughput: under priorities, that is its inflow.
    """

    is_priority: bool
    buffers: tuple[Buffer, ...]
    offered: tuple[Term, ...]
    totals: tuple[Model, ...]

    def rank(self, number: int) -> int:
        return [buffer.number for buffer in self.buffers].index(number)


def structure_of(question: Question) -> Structure | None:
    model = question.model
    return question.solver.kept((_recognised, model), lambda: _recognised(model)) if model.buffers else None


def _asks_for_a_drain(check: Check, model: Model) -> bool:
    """A template's `require drain >= 0`. It holds wherever the flows are recognised, since no output is negative."""
    holds = check.condition
    if (
        holds.op != "compare"
        or holds.data != ">="
        or holds.args[1].op != "constant"
        or holds.args[1].data != 0
    ):
        return False
    return any(
        b.outflow.op == "flow" and terms.alike(b.outflow.args[0], holds.args[0]) for b in model.buffers
    )


def _recognised(model: Model) -> Structure | None:
    model = replace(model, checks=tuple(c for c in model.checks if not _asks_for_a_drain(c, model)))
    buffers = _in_order(model.buffers) if _is_plain(model) else None
    if not buffers:
        return None
    filled = {
        node: terms.constant(1.0, node.site)
        for node in terms.walk(model.terms())
        if node.op == "leaf" and any(node.data == buffer.key for buffer in buffers)
    }
    inflows = [terms.substituted(buffer.inflow, filled) for buffer in buffers]
    drains = [terms.substituted(buffer.outflow, filled) for buffer in buffers]
    grid = Environment(replace(model, buffers=()), model.state_count).grid
    offered, drained = ([_values(grid, term) for term in flows] for flows in (inflows, drains))
    if not all((np.isfinite(flow) & (flow >= 0)).all() for flow in (*offered, *drained)):
        return None
    tolerance = SAME_FLOW * len(buffers) * max(float(flow.max()) for flow in drained)

    def total(buffer: Buffer, inflow: Term, outflow: Term) -> Model:
        return replace(
            model,
            name=buffer.name,
            site=buffer.site,
            buffers=(),
            capacity=math.inf,
            inflow=inflow,
            outflow=outflow,
        )

    def by_priority(rank: int, left: Array) -> tuple[Array, Array]:
        return offered[rank], left

    def in_tandem(rank: int, passed: Array) -> tuple[Array, Array]:
        return passed, drained[rank]

    if _has_flows(buffers, grid, tolerance, drained[0], by_priority, np.subtract):
        sums = inflows[:1]
        for inflow in inflows[1:]:
            sums.append(Term("+", (sums[-1], inflow), inflow.site))
        totals = [total(buffer, inflow, drains[0]) for buffer, inflow in zip(buffers, sums, strict=True)]
        return Structure(True, buffers, tuple(inflows), tuple(totals))
    is_steady = all(np.ptp(flow) == 0 for flow in drained)
    if is_steady and _has_flows(buffers, grid, tolerance, offered[0], in_tandem, lambda _, output: output):
        totals, slowest = [], math.inf
        for buffer, drain in zip(buffers, (float(flow.max()) for flow in drained), strict=True):
            is_slower, slowest = drain < slowest - tolerance, min(drain, slowest)
            totals.append(
                total(buffer, inflows[0], terms.constant(drain, buffer.site)) if is_slower else totals[-1]
            )
        return Structure(False, buffers, (inflows[0],) * len(buffers), tuple(totals))
    return None


def _is_plain(model: Model) -> bool:
    """Infinite buffers, an environment that runs by itself, and flows that ask of a level only whether it is 0."""
    keys = {buffer.key for buffer in model.buffers}
    others = [*replace(model, buffers=()).terms(), *(check.condition for check in model.checks)]
    if any(keys & term.reads for term in others) or any(b.capacity < math.inf for b in model.buffers):
        return False
    if any(handler.jump or isinstance(handler.trigger, LevelEvent) for handler in model.handlers):
        return False
    if any(part.chain.timers for part in model.parts) and not has_only_phase_type_timers(model):
        return False
    flows = [flow for buffer in model.buffers for flow in (buffer.inflow, buffer.outflow)]

    def is_level(term: Term) -> bool:
        return term.op == "leaf" and term.data in keys

    return not any(map(is_level, flows)) and all(
        node.op == "compare" and any(arg.op == "constant" and arg.data in (0, math.inf) for arg in node.args)
        for node in terms.walk(flows)
        if any(map(is_level, node.args))
    )


def _in_order(buffers: Sequence[Buffer]) -> tuple[Buffer, ...] | None:
    """Each after those whose levels its flows read. None if some read each other."""
    ordered: list[Buffer] = []
    waiting = {buffer.key: buffer for buffer in buffers}
    while waiting:
        free = [b for b in waiting.values() if (b.inflow.reads | b.outflow.reads) & waiting.keys() <= {b.key}]
        if not free:
            return None
        ordered.append(waiting.pop(free[0].key))
    return tuple(ordered)


def _values(grid: Grid, term: Term) -> Array:
    """From the leaves up, since the flows of a long route nest too deeply for recursion."""
    for node in terms.walk([term]):
        grid(node)
    return grid(term)


def _has_flows(
    buffers: Sequence[Buffer],
    states: Grid,
    tolerance: float,
    handed: Array,
    expected: Callable[[int, Array], tuple[Array, Array]],
    handed_on: Callable[[Array, Array], Array],
) -> bool:
    """Whether each buffer's inflow and outflow are `expected(rank, handed)`, whichever buffers are empty.

    The next buffer is handed `handed_on(handed, output)`. Rows are patterns of empty buffers. Patterns that later
    flows can't tell apart are merged, so their number does not double with each buffer.
    """
    levels: dict[str, Array] = {}
    lasts = np.ones((1, 1), bool)
    for rank, buffer in enumerate(buffers):
        count = len(lasts)
        levels = {key: np.tile(column, (2, 1)) for key, column in levels.items()}
        level = levels[buffer.key] = np.repeat([0.0, 1.0], count)[:, None]
        handed, lasts, grid = np.tile(handed, (2, 1)), np.tile(lasts, (2, 1)), states.having(levels)
        inflow, outflow = expected(rank, handed)
        found_in, found_out = _values(grid, buffer.inflow), _values(grid, buffer.outflow)
        output = np.where(level > 0, outflow, np.minimum(inflow, outflow))
        found_output = np.where(level > 0, found_out, np.minimum(found_in, found_out))
        agrees = (np.abs(found_in - inflow) <= tolerance) & (np.abs(found_output - output) <= tolerance)
        if not (agrees | ~lasts).all():
            return False
        # A buffer that fills is empty only for an instant, in which no later flow matters.
        lasts = lasts & ((level > 0) | (inflow <= outflow + tolerance))
        handed = handed_on(handed, output)
        seen = [handed, *(_values(grid, term) for term in _read_later(buffers[rank + 1 :], set(levels)))]
        lasts, handed, *seen = np.broadcast_arrays(lasts, handed, *seen)
        shown = np.hstack([lasts, *(np.where(lasts, values, 0) for values in seen)])
        if shown.size > _MOST_CELLS:
            return False
        rows = list({row.tobytes(): place for place, row in enumerate(shown)}.values())
        levels, handed, lasts = (
            {key: column[rows] for key, column in levels.items()},
            handed[rows],
            lasts[rows],
        )
    return True


def _read_later(later: Sequence[Buffer], known: set[str]) -> list[Term]:
    """The largest terms through which the later buffers' flows read the known levels."""
    keys = {buffer.key for buffer in later}
    flows = [flow for buffer in later for flow in (buffer.inflow, buffer.outflow)]
    inner = [arg for node in terms.walk(flows, lambda node: bool(node.reads & keys)) for arg in node.args]
    return [term for term in dict.fromkeys([*flows, *inner]) if term.reads & known and not term.reads & keys]
