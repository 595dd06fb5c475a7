"""What each state does at each threshold of a fluid queue: leave, stay, or reflect."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mfqlang.compile.flows import Flows, mix_flows
from mfqlang.compile.table import Table, first_cell
from mfqlang.diagnostics import Diagnostic
from mfqlang.ir import terms
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL
from mfqlang.solve.blocks import REGIMES, THRESHOLDS, Exit, regime_zone, threshold_zone

STAY, UP, DOWN, BOTH = (way.value for way in (Exit.STAY, Exit.UP, Exit.DOWN, Exit.BOTH))


def sides(by_row: Array) -> tuple[Array, Array, Array]:
    """An array's rows below, at and above each threshold; 0 beyond the ends."""
    at, regimes = by_row[THRESHOLDS], by_row[REGIMES]
    padded = np.pad(regimes, ((1, len(at) - len(regimes)), (0, 0)))
    return padded[:-1], at.copy(), padded[1:]


def state_exits(table: Table, flows: Flows) -> Array:
    """An `Exit` for each threshold and state.

    The Brownian cases are section 4.2 of Horváth and Telek (2017), "Matrix-analytic solution of infinite, finite
    and level-dependent second-order fluid models", Queueing Systems 87.
    """
    below, at, above = sides(flows.drift)
    is_noisy_below, _, is_noisy_above = sides(flows.variance > 0)
    exits = np.select(
        [
            is_noisy_below & is_noisy_above,
            is_noisy_below,
            is_noisy_above,
            (at > 0) & (above > 0),
            (at < 0) & (below < 0),
        ],
        [BOTH, _by_sign(above), _by_sign(below), UP, DOWN],
        STAY,
    )
    model = table.model
    if table.row_count > 1:
        exits[0, is_noisy_above[0] & (table.row(model.absorbs_below, 0) == 0)] = UP
        if model.capacity < np.inf:
            exits[-1, is_noisy_below[-1] & (table.row(model.absorbs_above, table.row_count - 1) == 0)] = DOWN
    return exits


def _by_sign(drift: Array) -> Array:
    return np.select([drift > 0, drift < 0], [UP, DOWN], STAY)


def touches_noise(flows: Flows, exits: Array) -> Array:
    """Where a state leaves into Brownian motion, and so comes back at once."""
    is_noisy_below, _, is_noisy_above = sides(flows.variance > 0)
    touches: Array = (is_noisy_below & (exits & DOWN > 0)) | (is_noisy_above & (exits & UP > 0))
    return touches


def mix_where_held(flows: Flows, exits: Array) -> None:
    """A state that stays against its own drift gets the mix of a rising and a falling row that has no drift.

    These are the two sides. Where one is missing or doesn't push back, the threshold's own row stands in.
    """
    below, at, above = sides(flows.drift)
    is_noisy_below, _, is_noisy_above = sides(flows.variance > 0)
    rows = threshold_zone(np.arange(len(at)))[:, None]
    has_below, has_above = rows > 0, rows + 1 < len(flows.drift)
    # Noise holds a state only at an inner threshold; at an end it is `boundary` that does.
    is_noisy_below, is_noisy_above = is_noisy_below & has_above, is_noisy_above & has_below
    pushes_up = has_below & (is_noisy_below | (below >= 0))
    pushes_down = has_above & (is_noisy_above | (above <= 0))
    held = (exits == STAY) & (((at > 0) & pushes_down) | ((at < 0) & pushes_up))
    # Beside Brownian motion, the other side has no drift, and is the mix by itself.
    rising = np.where(is_noisy_below, rows + 1, np.where(pushes_up, rows - 1, rows))
    falling = np.where(is_noisy_above, rows - 1, np.where(pushes_down, rows + 1, rows))
    for index in np.flatnonzero(held.any(axis=1)).tolist():
        states = np.flatnonzero(held[index])
        mix_flows(flows, threshold_zone(index), states, rising[index, states], falling[index, states])


def needed_sides(flows: Flows, at_threshold: Array) -> Array:
    """The regimes whose flows decide whether a state leaves a threshold."""
    needed = np.zeros(flows.drift.shape, bool)
    regimes, drift = needed[REGIMES], flows.drift[THRESHOLDS]
    regimes |= (at_threshold & (drift > 0))[: len(regimes)]
    regimes[: len(drift) - 1] |= (at_threshold & (drift < 0))[1:]
    return needed


def warn_of_stops(table: Table, flows: Flows, staying: Array, warn: Callable[[Diagnostic], None]) -> None:
    below, _, above = sides(flows.drift)
    stops = staying & (below * above > 0)
    if not stops.any():
        return
    model = table.model
    used = terms.walk([model.inflow, model.outflow], lambda node: LEVEL in node.reads)
    comparisons = [node for node in used if node.op == "compare"]
    for node in comparisons:
        if node.data in ("==", "!="):
            stops &= table.full(node)[THRESHOLDS] != (node.data == "==")
    stop = first_cell(stops)
    if stop is None:
        return
    index, state = stop
    around = slice(regime_zone(index - 1), regime_zone(index) + 1)
    near = [node for node in comparisons if np.ptp(table.full(node)[around, state]) > 0]
    site = near[0].site if near else model.site
    warn(
        site.warning(
            f"the level stops where {table.describe(threshold_zone(index), state)}, though the drifts on both sides agree",
            "the drift at the threshold itself differs: use `<=` or `>=`, or write `level == x` if that is meant",
        )
    )
