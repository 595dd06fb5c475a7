"""The state that repeats, found by playing laps from the start until the variables and the levels come back.

A large buffer with a small drift would take too many laps. But while the levels keep to the same regimes, their shift
in a lap changes linearly with them, if at all. So many laps are leapt over, and a lap is played from there. The leap
stands if that lap kept to the same regimes, and shifted the levels as foreseen.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from mfqlang.diagnostics import Unstable
from mfqlang.ir import terms
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import CANCELLATION, Array
from mfqlang.simulate.network.focus import capacities
from mfqlang.simulate.network.gauges import Gauges
from mfqlang.simulate.replay.course import Course
from mfqlang.simulate.replay.player import MOST_EVENTS, Player, Unplayable
from mfqlang.simulate.samples import STATES
from mfqlang.simulate.schedule import Lap
from mfqlang.simulate.timers import constant_times
from mfqlang.simulate.watch import Watch

_FEWEST_LAPS, _MOST_LAPS = 200, 5_000
# Variables can make a cycle of many laps, which a leap would hide. They get this share of the laps without one.
_PATIENCE = 0.2
# A leap is over at least the first number of laps. It grows, or after a miss shrinks, by the second.
_SHORTEST_LEAP, _GROWTH = 4, 8.0
# A leap goes at most this share of the way to where the shift would vanish, so that it never passes that level.
_OF_THE_WAY = 0.9
# The shift after a leap may miss by this share. One level without handlers can't overtake itself, so it needs less care.
_ROUGHLY, _CLOSELY = 0.25, 1e-6
# A level that rises beyond this many times the fluid of the first lap has no bound. Jumps are lost in rounding sooner.
_BOUNDLESS, _BOUNDLESS_WITH_JUMPS = 1e18, 1e10


class Turn(NamedTuple):
    """Some laps in a row: each level's shift, with a bound on its rounding, and each gauge's least and greatest value."""

    shift: Array
    noise: Array
    lows: Array
    highs: Array

    def then(self, other: Turn) -> Turn:
        lows, highs = np.minimum(self.lows, other.lows), np.maximum(self.highs, other.highs)
        return Turn(self.shift + other.shift, self.noise + other.noise, lows, highs)

    @property
    def moves(self) -> Array:
        return np.where(np.abs(self.shift) > self.noise, self.shift, 0.0)


class Orbit:
    """Its `player` is left in the state that repeats. That takes `length` laps to come back, and came within `reached`."""

    def __init__(self, model: Model, lap: Lap, tolerance: float) -> None:
        self._model, self._keys = model, list(capacities(model))
        self._flows = [[b.flow_key("inflow"), b.flow_key("drift")] for b in model.buffers] or [
            ["inflow", "drift"]
        ]
        names = [*self._keys, *(name for pair in self._flows for name in pair)]
        self.player = Player(
            model, Watch({name: terms.leaf(name, model.site) for name in names}), tolerance, True
        )
        blueprint, times = self.player.blueprint, constant_times(model)
        self._variables = [blueprint.assembler.leaves[variable.key] for variable in model.variables]
        self._places = [blueprint.assembler.leaves[buffer.key] for buffer in model.buffers]
        gauges = (
            [g.weights for g in blueprint.continuum.gauges] if isinstance(blueprint.continuum, Gauges) else []
        )
        self._gauges = np.array([[g.get(k, 0.0) for k in range(len(self._keys))] for g in gauges] or [[1.0]])
        self._has_jumps = any(handler.jump for handler in model.handlers)
        is_smooth = any(term.smooth.intersection(self._keys) for term in model.terms())
        self._is_piecewise = not (is_smooth or self.player.is_curved)
        # The event loop knows no thresholds of a discrete level.
        self._can_leap = not (model.is_discrete and blueprint.level_terms)
        self._rounding = CANCELLATION * max(times) / min(times) + tolerance * self.player.is_curved
        self._laps_left = self._most = min(max(MOST_EVENTS // lap.steps, _FEWEST_LAPS), _MOST_LAPS)
        # No timer ends at the time 0, so the first lap is unlike the others.
        self.reached, self._volume = lap.lead // lap.length + 1, 0.0
        if self.reached * lap.steps > MOST_EVENTS:
            raise Unplayable("a source takes too long to come to its cycle")
        # The rounding of a high level, as a share of the fluid that flows in a lap.
        self.doubt = 0.0
        self.player.play(1 + int(self.reached))
        self.length = self._search()

    def _state(self) -> tuple[Array, Array]:
        walker = self.player.walker
        levels = walker.registers[self._places] if self._places else np.array([walker.path.level])
        return walker.registers[self._variables], levels

    def _put(self, variables: Array, levels: Array) -> None:
        walker = self.player.walker
        walker.registers[self._variables], walker.registers[self._places] = (
            variables,
            levels[: len(self._places)],
        )
        walker.path.set(level=levels[0], is_stale=True)

    def _thresholds(self) -> Array:
        zonings = self.player.walker.engine.array("zonings")
        return np.unique(
            np.concatenate([[-math.inf, math.inf], *(zones.array("levels") for zones in zonings)])
        )

    def _regimes(self, turn: Turn) -> list[int]:
        thresholds, ends = self._thresholds(), np.append(turn.lows, turn.highs)
        return list(thresholds.searchsorted(ends, "left") + thresholds.searchsorted(ends, "right"))

    def _total(self, course: Course, name: str) -> tuple[float, float]:
        """Of a flow, and of its size."""
        shares, weights = leggauss(4) if course.columns[name].ndim > 1 else ([0.0], [2.0])
        leaf = terms.leaf(name, self._model.site)
        means = sum(w / 2 * course.at(leaf, float(1 + s) / 2) for s, w in zip(shares, weights, strict=True))
        return float((course.weights * means).sum()), float(course.weights @ np.abs(means))

    def _lap(self) -> Turn:
        before, course = self._state()[1], self.player.play()[STATES]
        self._laps_left -= 1
        variables, after = self._state()
        rows = np.broadcast_arrays(*(course.columns[key] for key in self._keys))
        values = self._gauges @ np.column_stack([np.reshape(rows, (len(rows), -1)), before, after])
        lows, highs, thresholds = values.min(axis=1), values.max(axis=1), self._thresholds()
        (_, offered), (drifted, moved) = np.array(
            [[self._total(course, n) for n in pair] for pair in self._flows]
        ).transpose(1, 2, 0)
        # A level that meets no threshold shifts by the total of its drift, which keeps its digits however high it is.
        slack = CANCELLATION * np.abs(highs)
        is_free = thresholds.searchsorted(lows - slack) == thresholds.searchsorted(highs + slack, "right")
        is_free = is_free[: len(before)] & (not self._has_jumps)
        shift, volume = np.where(is_free, drifted, after - before), offered + moved
        self._put(variables, np.where(is_free, before + shift, after))
        self._volume = self._volume or float((volume + after).max())
        highest = self._volume * (_BOUNDLESS_WITH_JUMPS if self._has_jumps else _BOUNDLESS)
        if after.max() > highest and self._limits[after.argmax()] == math.inf:
            raise self._unstable(shift)
        carried = ~is_free * CANCELLATION * highs[: len(before)] * math.sqrt(len(course))
        self.doubt = float((carried / np.where(volume > 0, volume, math.inf)).max())
        return Turn(shift, self._rounding * volume + carried, lows, highs)

    @property
    def _limits(self) -> list[float]:
        return list(capacities(self._model).values())

    def _unstable(self, shift: Array) -> Unstable:
        owner = self._model.buffers[int(shift.argmax())] if self._model.buffers else self._model
        message = f"`{owner.name}` is unstable: its level grows with each repeat of the traces, without bound"
        return Unstable(owner.site.error(message, "lower the load, or give it a `capacity`").diagnostic)

    def _search(self) -> int:
        turns, names, has_leapt = list[Turn](), [self._state()[0].tobytes()], False
        # For each lap's start since the last leap: the shift from there to now, and its noise.
        since = np.zeros((2, 0, len(self._keys)))
        while self._laps_left > 0:
            turns.append(turn := self._lap())
            self.reached += 1
            since = np.pad(since, ((0, 0), (0, 1), (0, 0))) + np.array([turn.shift, turn.noise])[:, None]
            name = self._state()[0].tobytes()
            for start in np.flatnonzero((np.abs(since[0]) <= since[1]).all(axis=1))[::-1].tolist():
                if names[start] == name:
                    return len(names) - int(start)
            stride = names[::-1].index(name) + 1 if name in names else 0
            names.append(name)
            is_patient = bool(self._variables) and self._laps_left > (1 - _PATIENCE) * self._most
            if (
                is_patient
                or not self._can_leap
                or not 0 < 2 * stride <= len(turns)
                or names[-1 - 2 * stride] != name
            ):
                continue
            first, second = (reduce(Turn.then, turns[-k * stride :][:stride]) for k in (2, 1))
            if self._regimes(first) == self._regimes(second) and self._leap(first, second, stride):
                turns, names, since, has_leapt = [], [name], since[:, :0], True
        if has_leapt:
            raise self._model.site.error(
                f"`{self._model.name}` changes so slowly that a replay of {self._most:,} repeats of its traces"
                " found no state that comes back",
                "ask `at time T`, or bring its thresholds closer together",
            )
        raise Unplayable(f"its state did not come back in {self._most:,} repeats of the traces")

    def _room(self, turn: Turn) -> float:
        """How many such shifts bring a gauge's least or greatest value to its next threshold."""
        thresholds, ends = self._thresholds(), np.append(turn.lows, turn.highs)
        speeds = np.tile(self._gauges @ turn.moves, 2)
        places = np.where(
            speeds > 0, thresholds.searchsorted(ends, "right"), thresholds.searchsorted(ends) - 1
        )
        return float(((thresholds[places] - ends)[speeds != 0] / speeds[speeds != 0]).min(initial=math.inf))

    def _leap(self, first: Turn, turn: Turn, stride: int) -> bool:
        """Goes on by leaps for as long as they stand. Says whether one did."""
        main = int(np.abs(turn.moves).argmax())

        def fading(old: Turn, new: Turn, shifts: float) -> float:
            """The share of the new shift that goes with each such shift of the levels."""
            change = old.shift[main] - new.shift[main]
            is_real = abs(change) > old.noise[main] + new.noise[main]
            return float(change / (shifts * old.shift[main])) if is_real else 0.0

        if not (turn.moves[main] and first.moves[main]):
            return False
        fade, has_leapt = fading(first, turn, 1.0), False
        is_steady = self._is_piecewise and not fade and self._room(turn) < math.inf
        reach = math.inf if is_steady else _GROWTH
        allowed = _CLOSELY if self._model.handlers or self._model.buffers else _ROUGHLY
        while self._laps_left > 0 and turn.moves[main]:
            shifts = np.floor(
                min(reach, self._room(turn) - 2, _OF_THE_WAY / abs(fade) - 1 if fade else math.inf)
            )
            if shifts < _SHORTEST_LEAP:
                break
            variables, levels = self._state()
            self._put(variables, np.clip(levels + shifts * turn.moves, 0.0, self._limits))
            trial = reduce(Turn.then, [self._lap() for _ in range(stride)])
            foreseen = turn.moves * (1 - fade * (shifts + 1))
            is_near = np.abs(trial.shift - foreseen) <= allowed * np.abs(foreseen) + trial.noise + turn.noise
            is_alike = self._regimes(trial) == self._regimes(turn) and (self._state()[0] == variables).all()
            if not (is_alike and is_near.all()):
                self._put(variables, levels)
                reach = shifts / _GROWTH
                continue
            # A shift that fades takes more laps to go as far.
            self.reached += stride * (shifts + 1) / (1 - _OF_THE_WAY if fade > 0 else 1)
            fade, turn, reach, has_leapt = fading(turn, trial, shifts + 1), trial, reach * _GROWTH, True
            if self._is_piecewise and not fade and turn.moves.max() > 0 and self._room(turn) == math.inf:
                raise self._unstable(turn.moves)
        return has_leapt
