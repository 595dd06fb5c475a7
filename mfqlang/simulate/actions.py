"""What takes no time: handlers, and the jumps that they start."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from mfqlang.ir.model import Handler, Jump, LevelEvent
from mfqlang.ir.scalars import Array, is_close
from mfqlang.simulate.draws import draw
from mfqlang.simulate.lanes import Lanes, View
from mfqlang.simulate.motion import check_color

MOST_IN_NO_TIME = 5000


class Watcher:
    """Is told of what happens in no time."""

    def arrived(self, chosen: Array, level: float, is_endless: bool = False) -> None:
        """Before the level's handlers run. `is_endless` if Brownian motion will arrive again and again."""

    def jumped(self, chosen: Array, before: Array, lost: Array) -> None:
        """A jump, or its part up to the next stop, has moved these lanes."""


class Actions:
    """`pending` is what is left of each lane's jump, with its sign. A jump halts at each of the `stops`."""

    def __init__(self, lanes: Lanes, stops: Array, watcher: Watcher, random: Generator) -> None:
        self._lanes, self._model, self._stops, self._watcher, self._random = (
            lanes,
            lanes.model,
            stops,
            watcher,
            random,
        )
        self.pending, self._color = np.zeros(lanes.count), np.zeros(lanes.count)
        on_level = [(h, h.trigger.level) for h in self._model.handlers if isinstance(h.trigger, LevelEvent)]
        self._at_stop = [[handler for handler, level in on_level if is_close(level, stop)] for stop in stops]

    def run(self, handlers: Sequence[Handler], chosen: Array, level: Array) -> Array:
        """Runs the first handler that holds in each lane. Gives the mask of the lanes in which anything changed."""
        lanes, view = self._lanes, self._lanes.view(chosen, level)
        waiting, changed = np.ones(len(chosen), bool), np.zeros(len(chosen), bool)
        for handler in handlers:
            runs = waiting & (view(handler.condition, waiting) == 1)
            if not runs.any():
                continue
            waiting &= ~runs
            for variable, term in handler.assignments:
                value = view(term, runs)
                if (
                    is_wrong := runs
                    & ~(
                        is_close(value, np.rint(value))
                        & (np.rint(value) >= variable.low)
                        & (np.rint(value) <= variable.high)
                    )
                ).any():
                    view.refuse(
                        term,
                        is_wrong,
                        f"this sets `{variable.name}` to {{}}, outside its range {variable.low}..{variable.high}",
                    )
                changed |= runs & (lanes.variables[variable.key][chosen] != np.rint(value))
                lanes.variables[variable.key][chosen[runs]] = np.rint(value[runs])
            if handler.jump:
                self._launch(handler.jump, chosen, view, runs)
                changed |= runs
        return changed

    def _launch(self, jump: Jump, chosen: Array, view: View, runs: Array) -> None:
        lanes, model = self._lanes, self._model
        size = view(jump.size, runs)[runs]
        if jump.size.kind == "distribution":
            if model.is_discrete:
                raise jump.site.error("a discrete queue jumps by a whole number, not by a distribution")
            numbers = size.astype(int)
            for number in np.flatnonzero(np.bincount(numbers)):
                size[numbers == number] = draw(
                    lanes.table.entries[number], int((numbers == number).sum()), self._random
                )
        elif not (
            (size >= 0) & (size < np.inf) & (is_close(size, np.rint(size)) | (not model.is_discrete))
        ).all():
            raise jump.site.error(
                f"a jump's size must be {'a whole number from 0' if model.is_discrete else 'finite, and not negative'}"
            )
        size = np.rint(size) if model.is_discrete else size
        self.pending[chosen[runs]] = -size if jump.is_down else size
        if model.colors and not jump.is_down:
            top = lanes.top[chosen]
            color = (
                check_color(view, jump.color, runs, top, model.colors) if jump.color else np.maximum(top, 1)
            )
            self._color[chosen[runs]] = color[runs]

    def arrive(self, chosen: Array, is_repeat: bool = False) -> Array:
        """These lanes' levels have just come to where they are. Gives those that a handler changed."""
        level = self._lanes.level[chosen]
        place = self._stops.searchsorted(level)
        place = np.where(self._stops[place] == level, place + 1, 0)
        changed = [np.zeros(0, int)]
        for stop in np.flatnonzero(np.bincount(place)[1:]).tolist():
            here, handlers = chosen[place == stop + 1], self._at_stop[stop]
            if not is_repeat:
                self._watcher.arrived(here, self._stops[stop])
            moved = (
                self.run(handlers, here, self._lanes.level[here]) if handlers else np.zeros(len(here), bool)
            )
            if is_repeat:
                self._watcher.arrived(here[~moved], self._stops[stop], is_endless=True)
            changed.append(here[moved])
        return np.concatenate(changed)

    def fly(self) -> None:
        lanes, stops = self._lanes, self._stops
        for _ in range(MOST_IN_NO_TIME + len(stops)):
            if not (chosen := np.flatnonzero(self.pending)).size:
                return
            before, left = lanes.level[chosen], self.pending[chosen]
            is_up = left > 0
            place = np.where(is_up, stops.searchsorted(before, "right"), stops.searchsorted(before) - 1)
            stop = stops[np.clip(place, 0, len(stops) - 1)]
            end = before + left
            # Jumps of constant size can land on a stop, up to rounding.
            lands = np.abs(end - stop) <= 1e-12 * np.abs(left)
            halts = lands | np.where(is_up, end > stop, end < stop)
            after = np.where(halts, stop, end)
            is_cut_off = after == before
            self.pending[chosen] = np.where(halts & ~lands & ~is_cut_off, end - after, 0)
            if self._model.colors:
                lifts = (after > before) & (self._color[chosen] > lanes.top[chosen])
                lanes.push(chosen[lifts], self._color[chosen[lifts]], before[lifts])
            lanes.level[chosen] = after
            lanes.pop_spent()
            self._watcher.jumped(chosen, before, np.where(is_cut_off & is_up & halts, left, 0))
            if (arriving := chosen[halts & ~is_cut_off]).size:
                self.arrive(arriving)
        raise endless(lanes)


def endless(lanes: Lanes) -> Exception:
    site = next((h.site for h in lanes.model.handlers if isinstance(h.trigger, LevelEvent)), lanes.model.site)
    return site.error(
        "handlers fire each other for ever in zero time", "add a `when` condition that ends the loop"
    )
