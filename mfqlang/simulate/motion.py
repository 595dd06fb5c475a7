"""How each lane's level moves until something changes: the rules for thresholds, ends and colors."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.model import LevelEvent, Model
from mfqlang.ir.pieces import breakpoints, interior, merged, polynomial
from mfqlang.ir.scalars import ROUNDING, Array
from mfqlang.ir.terms import LEVEL
from mfqlang.simulate.lanes import ALL, Lanes, View


@dataclass(eq=False)
class Flow:
    inflow: Array
    outflow: Array
    drift: Array
    variance: Array

    def at(self, places: slice) -> Flow:
        return Flow(self.inflow[places], self.outflow[places], self.drift[places], self.variance[places])

    def take(self, chosen: Array, other: Flow, places: Array) -> None:
        for name in ("inflow", "outflow", "drift", "variance"):
            getattr(self, name)[chosen] = getattr(other, name)[places]


@dataclass(eq=False)
class Motion:
    """A lane moves at `speed`, with the noise of `flow`, between `low` and `high`. Rates are read at `probe`.

    The `scattering` lanes are on a threshold and leave it into Brownian motion, with the flows `below` and `above`.
    `has_slid` if some lanes were moved just off a threshold, so that this motion is out of date.
    """

    flow: Flow
    speed: Array
    probe: Array
    low: Array
    high: Array
    scattering: Array
    below: Flow | None = None
    above: Flow | None = None
    has_slid: bool = False


def check_color(view: View, term: terms.Term, needed: Array, top: Array, colors: int) -> Array:
    color = view(term, needed)
    if (is_wrong := needed & ((color < np.maximum(top, 1)) | (color > colors) | (color % 1 != 0))).any():
        view.refuse(
            term,
            is_wrong,
            f"color {{}} is not allowed here: it must be a whole number from max(top, 1) to {colors}",
        )
    return color


class Mover:
    def __init__(self, model: Model, watched: Collection[float]) -> None:
        self._model = model
        self._terms = [
            term
            for term in (*model.terms(), *(check.condition for check in model.checks))
            if LEVEL in term.reads
        ]
        self._smooth = [term for term in model.terms() if LEVEL in term.smooth and not model.slices]
        compared = [node for node in terms.walk(self._terms) if node.op == "compare" and LEVEL in node.reads]
        self._thresholds_vary, self._is_fresh = any(len(node.reads) > 1 for node in compared), True
        named = [
            handler.trigger.level for handler in model.handlers if isinstance(handler.trigger, LevelEvent)
        ]
        self.stops = merged([*named, *watched], [0.0, model.capacity])
        self._exact = self.stops.tolist()
        self._set_levels([model.capacity * k / model.slices for k in range(1, model.slices)])
        self._sides_differ = bool(model.colors) or any(
            LEVEL in t.reads for t in (model.inflow, model.outflow, model.variance)
        )
        self.is_noisy = not (model.variance.op == "constant" and model.variance.data == 0)

    def _set_levels(self, more: list[float]) -> None:
        self._levels = merged(more, self._exact)
        self._exact = self._levels.tolist()
        self._uppers = np.append(self._levels[1:], self._levels[-1])
        with np.errstate(invalid="ignore"):
            self._middles = interior(self._levels, self._uppers)

    def _flow(self, view: View, needed: Array | None = None) -> Flow:
        model = self._model
        inflow, outflow, variance = (
            view(term, needed).copy() for term in (model.inflow, model.outflow, model.variance)
        )
        if self.is_noisy and variance.min(initial=0) < 0:
            view.refuse(model.variance, variance < 0, "the variance is negative: {}")
        drift = inflow - outflow
        if not np.isfinite(drift.sum() + variance.sum()):
            raise model.site.error("a flow is infinite in a state that the simulation reached")
        drift[np.abs(drift) <= ROUNDING * np.abs(inflow)] = 0
        return Flow(inflow, outflow, drift, variance)

    def motion(self, lanes: Lanes) -> tuple[Motion, View]:
        model, level = self._model, lanes.level
        if model.is_discrete:
            zeros = np.zeros(lanes.count)
            still = Motion(Flow(zeros, zeros, zeros, zeros), zeros, level, level, level, np.zeros(0, int))
            return still, lanes.view(ALL, level)
        if self._is_fresh or self._thresholds_vary:
            self._set_levels(
                breakpoints(self._terms, LEVEL, lanes.view(ALL, level).grid, model.capacity).tolist()
            )
            self._is_fresh = False
        place = self._levels.searchsorted(level, "right") - 1
        low, high = self._levels[place], self._uppers[place]
        is_on = level == low
        probe = np.where(is_on, level, self._middles[place])
        view = lanes.view(ALL, probe)
        self._refuse_smooth(view, ~is_on)
        flow = self._flow(view)
        motion = Motion(flow, flow.drift.copy(), probe, low, high, np.zeros(0, int))
        color = (
            check_color(view, model.flow_color, flow.drift > 0, lanes.top, model.colors)
            if model.colors
            else lanes.top
        )
        is_lifting = (flow.drift > 0) & (color > lanes.top)
        deciding = np.flatnonzero(is_on | is_lifting if model.colors else is_on)
        if len(deciding):
            self._decide(
                lanes,
                motion,
                deciding,
                place[deciding],
                is_on[deciding],
                np.where(is_lifting, color, lanes.top)[deciding],
            )
            if motion.has_slid:
                return self.motion(lanes)
            view = lanes.view(ALL, motion.probe.copy()) if self._terms or model.colors else view
        if model.colors:
            motion.low = np.maximum(motion.low, lanes.floor)
        return motion, view

    def _refuse_smooth(self, view: View, between: Array) -> None:
        for term in self._smooth:
            if (polynomial(term, LEVEL, view.grid).varies[0] & between).any():
                raise terms.first_use(term, LEVEL, is_smooth=True).site.error(
                    "rates can't vary smoothly with `level`",
                    "add a `capacity` and `slices 50`, or use `level` only in comparisons",
                )

    def _decide(
        self, lanes: Lanes, motion: Motion, chosen: Array, place: Array, is_on: Array, color: Array
    ) -> None:
        """Lanes on a threshold, or about to start a color, go on only if the other side agrees."""
        model, flow, level = self._model, motion.flow, lanes.level[chosen]
        here, has_below, has_above = flow.drift[chosen], is_on & (level > 0), level < model.capacity
        under, over = np.maximum(place - 1, 0), self._middles[place]
        if self._sides_differ:
            sides = lanes.view(
                np.tile(chosen, 2),
                np.concatenate([over, self._middles[under]]),
                np.concatenate([color, lanes.top[chosen]]),
            )
            needed = np.concatenate([has_above & (here > 0), has_below & (here < 0)])
            self._refuse_smooth(sides, needed | self.is_noisy)
            both = self._flow(sides, needed)
            above, below = both.at(slice(len(chosen))), both.at(slice(len(chosen), None))
        else:
            above = below = Flow(flow.inflow[chosen], flow.outflow[chosen], here, flow.variance[chosen])
        rises, falls = has_above & (here > 0) & (above.drift > 0), has_below & (here < 0) & (below.drift < 0)
        stays = ~(rises | falls)
        if self.is_noisy:
            rises, falls, stays = self._beside_noise(lanes, motion, chosen, below, above, rises, falls)
        if model.colors and (lifts := rises & (color > lanes.top[chosen])).any():
            upper_view = lanes.view(chosen, over, color)
            if (again := lifts & (upper_view(model.flow_color, lifts) > color)).any():
                upper_view.refuse(
                    model.flow_color, again, "this flow's color keeps raising itself, now to {}"
                )
            lanes.push(chosen[lifts], color[lifts], level[lifts])
        motion.probe[chosen[rises]], motion.probe[chosen[falls]] = over[rises], self._middles[under[falls]]
        down = ~stays & ~rises & has_below
        motion.low[chosen[down]], motion.high[chosen[falls]] = self._levels[under[down]], level[falls]
        if self._sides_differ:
            flow.take(chosen[rises], above, rises)
            flow.take(chosen[falls], below, falls)
            self._mix(flow, chosen, stays, has_below, has_above, below, above)
        flow.variance[chosen] = 0
        motion.speed[chosen] = np.where(rises | falls, flow.drift[chosen], 0)

    def _beside_noise(
        self,
        lanes: Lanes,
        motion: Motion,
        chosen: Array,
        below: Flow,
        above: Flow,
        rises: Array,
        falls: Array,
    ) -> tuple[Array, Array, Array]:
        model, level = self._model, lanes.level[chosen]
        is_bottom, is_top = level == 0, level == model.capacity
        noisy_below, noisy_above = (below.variance > 0) & ~is_bottom, (above.variance > 0) & ~is_top
        if model.colors and (noisy_below | noisy_above).any():
            raise model.variance.site.error(
                "Brownian fluid has no color, so `colors` and `variance` can't be combined"
            )
        view = lanes.view(chosen, level)
        sticks_low, sticks_high = (
            view(model.absorbs_below, is_bottom) == 1,
            view(model.absorbs_above, is_top) == 1,
        )
        back_down = np.where(is_top, ~sticks_high, above.drift < 0)
        back_up = np.where(is_bottom, ~sticks_low, below.drift > 0)
        scatters = (noisy_below & noisy_above) | (noisy_below & back_down) | (noisy_above & back_up)
        rises = ~scatters & np.where(
            noisy_below | noisy_above, noisy_below & ~is_top & (above.drift > 0), rises
        )
        falls = ~scatters & np.where(
            noisy_below | noisy_above, noisy_above & ~is_bottom & (below.drift < 0), falls
        )
        if model.is_ito:
            # A small variance without a drift would keep the level just inside the quiet side.
            slides = (noisy_below != noisy_above) & ~(rises | falls | scatters | is_bottom | is_top)
            lanes.level[chosen[slides]] = np.nextafter(level, np.where(noisy_below, np.inf, 0))[slides]
            motion.has_slid = bool(slides.any())
        motion.scattering = chosen[scatters]
        motion.below, motion.above = (
            Flow(
                side.inflow[scatters],
                side.outflow[scatters],
                side.drift[scatters],
                (side.variance * noisy)[scatters],
            )
            for side, noisy in ((below, noisy_below), (above, noisy_above))
        )
        return rises, falls, ~(rises | falls | scatters)

    @staticmethod
    def _mix(
        flow: Flow, chosen: Array, stays: Array, has_below: Array, has_above: Array, below: Flow, above: Flow
    ) -> None:
        """A lane's own flow stands in for a side that is missing, or that does not push back."""
        here, own = flow.drift[chosen], flow.inflow[chosen]
        is_inner = has_below & has_above
        noisy_below, noisy_above = is_inner & (below.variance > 0), is_inner & (above.variance > 0)
        pushes_up = has_below & (noisy_below | (below.drift >= 0))
        pushes_down = has_above & (noisy_above | (above.drift <= 0))
        held = stays & (((here > 0) & pushes_down) | ((here < 0) & pushes_up))
        if not held.any():
            return
        rise = np.where(noisy_below, 1, np.where(pushes_up, below.drift, here))[held]
        fall = np.where(noisy_above, 1, -np.where(pushes_down, above.drift, here))[held]
        share = np.divide(fall, rise + fall, out=np.ones(len(rise)), where=rise + fall > 0)
        flow.inflow[chosen[held]] = flow.outflow[chosen[held]] = (
            share * np.where(pushes_up, below.inflow, own)[held]
            + (1 - share) * np.where(pushes_down, above.inflow, own)[held]
        )
        flow.drift[chosen[held]] = 0

    def flow_on(self, lanes: Lanes, chosen: Array) -> Flow | None:
        """The flows of lanes that have come to a threshold, mixed where it holds them; None if it can't."""
        if not self._sides_differ or self._model.is_discrete or not len(chosen):
            return None
        level, top, unneeded = lanes.level[chosen], lanes.top[chosen], np.zeros(len(chosen), bool)
        view = lanes.view(chosen, level)
        flow, color = self._flow(view, unneeded), np.maximum(view(self._model.flow_color, unneeded), top)
        below, above = (
            self._flow(lanes.view(chosen, self.beside(level, unneeded | is_above)[0], on_top), unneeded)
            for is_above, on_top in ((False, top), (True, color))
        )
        is_quiet = (below.variance == 0) & (above.variance == 0)
        self._mix(
            flow, np.arange(len(chosen)), is_quiet, level > 0, level < self._model.capacity, below, above
        )
        return flow

    def beside(self, level: Array, is_above: Array) -> tuple[Array, Array]:
        """For levels on thresholds: a probe in the stretch on one side, and that stretch's width."""
        place = np.maximum(self._levels.searchsorted(level) - 1 + is_above, 0)
        return self._middles[place], self._uppers[place] - self._levels[place]
