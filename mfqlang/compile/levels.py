"""Where a model's thresholds are. Its table has a row for each zone."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

import numpy as np

from mfqlang import limits
from mfqlang.compile.environment import Environment
from mfqlang.compile.table import Table
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import LevelEvent, Model
from mfqlang.ir.pieces import breakpoints, interior, merged, polynomial
from mfqlang.ir.scalars import Array, is_close, show
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.solve.blocks import index_of, is_regime
from mfqlang.solve.regimes.edit import power_of_two_cuts

# Discrete regimes this short are spelt out, so that reachability is exact in them. A variable may
# follow the level, which takes the longer limit.
_SHORT_REGIME, _LONGEST_SPELT_OUT = 32, 2000


class VariesWithLevel(ModelError):
    """Something varies between two thresholds, so the model must be sliced."""


def level_terms(model: Model) -> list[Term]:
    found = [*model.terms(), *(check.condition for check in model.checks)]
    return [term for term in found if LEVEL in term.reads]


def find_thresholds(environment: Environment, extra: Collection[float], grid: Grid | None = None) -> Array:
    """`grid` has a row for each color on top, if there are colors."""
    model = environment.model
    named = [handler.trigger.level for handler in model.handlers if isinstance(handler.trigger, LevelEvent)]
    named += extra
    if isinstance(model.start_level, float):
        named.append(model.start_level)
    found = [
        *named,
        *breakpoints(level_terms(model), LEVEL, grid or environment.grid, model.capacity).tolist(),
    ]
    ends = [0.0] if model.capacity == math.inf else [0.0, model.capacity]
    if model.is_discrete:
        for handler in model.handlers:
            if isinstance(handler.trigger, LevelEvent) and handler.trigger.level % 1:
                raise handler.site.error(f"a discrete level is never {show(handler.trigger.level)}")
        return _whole_levels(environment, whole_neighbours([*ends, *found]))
    borders = model.borders or [model.capacity * k / model.slices for k in range(1, model.slices)]
    return merged([*borders, *merged(found, ends).tolist()], merged(found, ends).tolist())


def whole_neighbours(points: Iterable[float]) -> Array:
    wholes = [[round(x)] if is_close(x, round(x)) else [math.floor(x), math.ceil(x)] for x in points]
    return np.unique(np.array([whole for pair in wholes for whole in pair], float))


def _whole_levels(environment: Environment, levels: Array) -> Array:
    """Adds every level of a regime in which something varies, and cuts the others into powers of two."""
    model = environment.model
    tops = np.append(levels[1:], np.inf if model.capacity == math.inf else levels[-1])
    grid = environment.grid.having({LEVEL: levels[:, None] + 1})
    varies = np.zeros(len(levels), bool)
    for term in level_terms(model):
        if LEVEL in term.smooth:
            varying = polynomial(term, LEVEL, grid).varies.any(axis=1) & (tops > levels + 1)
            varies |= varying
            if (tops - levels)[varying].sum() > limits.REGIMES:
                extent = (
                    "without end" if varying[-1] else f"over more levels than the limit of {limits.REGIMES:,}"
                )
                raise terms.first_use(term, LEVEL, is_smooth=True).site.error(
                    f"this depends on `level` {extent}",
                    "give the queue a `capacity`, or bound the dependence, as in `min(level, 50)`",
                )
    short = _LONGEST_SPELT_OUT if environment.spells_out else _SHORT_REGIME
    found: list[float] = []
    for low, high, is_varying in zip(levels.tolist(), tops.tolist(), varies, strict=True):
        found.append(low)
        if is_varying or high - low <= short:
            found += np.arange(low + 1, high).tolist()
            continue
        found += power_of_two_cuts(low, high)
    return np.array(found)


def level_table(environment: Environment, levels: Array) -> Table:
    model = environment.model
    tops = np.append(levels[1:], np.inf)
    inside = np.minimum(levels + 1, tops) if model.is_discrete else interior(levels, tops)
    column = np.column_stack([levels, inside]).ravel()

    def name_row(zone: int) -> str:
        low, high = levels[index_of(zone)], tops[index_of(zone)]
        if not is_regime(zone):
            return f"level = {show(low)}"
        return f"level > {show(low)}" if high == np.inf else f"{show(low)} < level < {show(high)}"

    return Table(environment, {LEVEL: column if model.capacity == math.inf else column[:-1]}, name_row)


def refuse_smooth_dependence(table: Table, occupied: Array) -> None:
    """In a fluid queue without slices, nothing may vary between two thresholds."""
    model = table.model
    if model.slices or model.is_discrete:
        return
    in_regime = is_regime(np.arange(table.row_count))[:, None]
    # The flows beside a threshold decide whether a state leaves it, so they matter even if it then stays.
    beside = occupied | np.roll(occupied, 1, axis=0)
    beside[:-1] |= occupied[1:]
    for term in model.terms():
        is_flow = term in (model.inflow, model.outflow, model.variance)
        between = in_regime & (beside if is_flow else occupied)
        if LEVEL in term.smooth and (polynomial(term, LEVEL, table.grid).varies & between).any():
            needs = "`slices 50`" if model.capacity < math.inf else "a `capacity` and `slices 50`"
            problem = terms.first_use(term, LEVEL, is_smooth=True).site.error(
                "rates that vary smoothly with `level` have no exact solution",
                f"add {needs} to cut the buffer into regimes, or use `level` only in comparisons",
            )
            raise VariesWithLevel(problem.diagnostic)
