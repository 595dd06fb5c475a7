"""The time until a colored queue, from an empty start, first meets a goal.

An excursion returns, is killed by the rate s, or reaches the goal. The last two are columns of Ψ, so the chance u of
reaching the goal obeys -u' = K u, and keeps its digits however small it is. See docs/theory/color-layers.md.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, SolveError, diagonal, is_regime
from mfqlang.solve.kernel.censored import Censored
from mfqlang.solve.kernel.riccati import first_return
from mfqlang.solve.layered.integrate import Path, Tolerance
from mfqlang.solve.layered.regime import KILLED, REACHED, SINKS, Regime
from mfqlang.solve.layered.support import LayerGraph
from mfqlang.solve.layered.zones import Layers, Openings, Zone, summed
from mfqlang.solve.markov.gth import leaky_inverse
from mfqlang.solve.transient.tags import raw_moments

# Two rates of killing that are too slow to touch any path that ends. What they kill is the chance of never, plus
# the rate times the mean.
_SLOW = np.array([1e-200, 1e-210])
# Their two results count as equal within this share.
_SAME = 1e-6
# A chance of reaching the goal that falls below this may underflow on the way down.
_NEARLY_LOST = 1e-250
# An entry of Ψ needs no relative accuracy below this share of the largest in its color and column.
_MINOR = 1e-3
# The least absolute tolerance: near underflow, and for complex rates, whose sum has an absolute error anyway.
_FLOOR, _COMPLEX_FLOOR = 1e-290, 1e-40
# A regime is stiff if a phase can change this often on the way across. Explicit steps are given up past the second.
_STIFF, _MOST_STEPS = 3000, 20_000
_FIRST_STEP_POWER = 1 / 6
_TOO_RARE = "the passage is too rare or too slow for doubles"


def _only(openings: Openings, kept: Array) -> Openings:
    return Openings(*(part[kept] for part in openings))


def _stopped(zone: Zone, met: Array) -> Zone:
    """Nothing happens under a color that meets the goal."""
    going = ~met[:, None]
    openings = _only(zone.openings, ~met[zone.openings.under])
    return Zone(zone.moves * going[:, :, None], openings, zone.drift, zone.clock * going)


def _staged(zone: Zone, stages: int, rate: float) -> Zone:
    """With a stage beside each node, which advances at this rate while the clock runs."""
    same, ticking = np.eye(stages)[None], rate * np.eye(stages, k=1)[None]
    moves = np.kron(zone.moves, same) + np.kron(zone.clock[:, None] * np.eye(zone.clock.shape[1]), ticking)
    openings = zone.openings._replace(rates=np.kron(zone.openings.rates, same))
    return Zone(moves, openings, zone.drift.repeat(stages, axis=1), zone.clock.repeat(stages, axis=1))


def _copies(array: Array, count: int) -> Array:
    return np.concatenate([array] * count)


def _side_by_side(zone: Zone, count: int) -> Zone:
    """Each rate of a batch gets colors of its own, so that all share their steps and their calls to NumPy."""
    under, opened, rates = zone.openings
    shift = len(zone.drift) * np.arange(count)[:, None]
    openings = Openings((under + shift).ravel(), (opened + shift).ravel(), _copies(rates, count))
    return Zone(_copies(zone.moves, count), openings, _copies(zone.drift, count), _copies(zone.clock, count))


def with_overflow(layers: Layers, losing: Array) -> Layers:
    """With a regime above the capacity, which the nodes of `losing` enter at once. It is by color."""
    *lower, full = layers.zones
    colors, size = np.arange(len(losing)), layers.size
    openings = Openings(colors, colors, losing[:, :, None] * np.eye(1, size))
    full = Zone(full.moves * ~losing[:, :, None], openings, full.drift, full.clock * ~losing)
    nothing = Openings(colors[:0], colors[:0], np.zeros((0, size, size)))
    above = Zone(
        np.zeros((len(colors), size, size)),
        nothing,
        np.ones((len(colors), size)),
        np.zeros((len(colors), size)),
    )
    return replace(layers, zones=(*lower, full, above))


class StoppedLayers:
    """`met` is zones by colors on top. A color that meets the goal in one zone must do so in all higher ones.

    `start` is the law of the empty queue's first nodes, and `last` the highest zone that a path can be in.
    """

    def __init__(self, layers: Layers, met: Array, start: Array) -> None:
        self.layers = replace(layers, zones=tuple(map(_stopped, layers.zones, met)))
        self.met, self.start = met, np.pad(start, (0, 2 * layers.size - len(start)))
        self.support = LayerGraph(self.layers).reachable(np.flatnonzero(start))
        present = np.array([active.any(axis=1) for active in self.support])
        self.can_end = bool((present & met).any())
        self.last = int(np.flatnonzero((present & ~met).any(axis=1)).max(initial=0))

    @property
    def nests_without_end(self) -> bool:
        """Whether a color can start a lower one in an unbounded regime."""
        if not (self.can_end and is_regime(self.last) and self.layers.width(self.last) == math.inf):
            return False
        regime = Regime(self.layers.zones[self.last], self.support[self.last])
        return bool(((regime.opened < regime.under) & ~self.met[self.last, regime.opened]).any())


class ColoredPassage:
    """The law of the time T at which the paths stop. The equations are solved to the relative `tolerance`."""

    def __init__(self, stopped: StoppedLayers, tolerance: float) -> None:
        self._stopped, self._tolerance = stopped, tolerance
        self._least_reached = 1.0

    def race(self, s: Array) -> Array:
        """For each rate, the chances that T comes before an exponential time, and that it does not."""
        return np.asarray(self._ends(s, 1)[:, 0, [REACHED, KILLED]])

    @cached_property
    def ending(self) -> tuple[float, float, float | None]:
        """The chances that T is finite and that it is not, and its mean if it is surely finite."""
        if not self._stopped.can_end:
            return 0.0, 1.0, None
        reached, killed = self.race(_SLOW).T
        if reached[1] > 0 and math.isclose(*reached, rel_tol=_SAME):
            if math.isclose(*(killed / _SLOW), rel_tol=_SAME):
                return 1.0, 0.0, float(killed[0] / _SLOW[0])
            if math.isclose(*killed, rel_tol=_SAME) and self._least_reached > _NEARLY_LOST:
                return float(reached[1]), float(killed[1]), None
        raise SolveError(_TOO_RARE)

    def moments(self, degree: int) -> Array:
        """E[Tᵏ; T < inf] for k = 0..degree, as a column."""
        total, _, mean = self.ending
        if not total or mean == 0:
            return np.eye(degree + 1, 1) * total
        if degree == 1 and mean is not None:
            return np.array([[1.0], [mean]])

        def marked(rate: float) -> Array:
            return np.asarray(self._ends(np.array([rate]), degree + 1)[0, ::-1, REACHED, None])

        return raw_moments(marked, degree, 1 / (mean or 1))

    def _ends(self, s: Array, stages: int) -> Array:
        """By rate and first stage, the chance of each sink.

        The rate advances the stage, and kills in the last one. Only a path in the last stage counts as reaching the goal.
        """
        stopped, batch = self._stopped, len(s)
        size, colors = stopped.layers.size * stages, stopped.met.shape[1]
        is_last = np.arange(2 * size) % stages == stages - 1
        at_goal = np.zeros((size, size + SINKS))
        at_goal[:, REACHED], at_goal[:, KILLED] = is_last[:size], ~is_last[:size]
        psi = np.tile(at_goal.astype(s.dtype), (batch * colors, 1, 1))
        for number in range(stopped.last, -1, -1):
            zone = stopped.layers.zones[number]
            zone = _side_by_side(_staged(zone, stages, s[0]) if stages > 1 else zone, batch)
            active = _copies(stopped.support[number].repeat(stages, axis=1), batch)
            met = _copies(stopped.met[number], batch)
            killing = s.repeat(colors)[:, None] * zone.clock * is_last[: active.shape[1]]
            psi[met] = at_goal
            if is_regime(number):
                psi = self._across(zone, active, killing, psi, met, stopped.layers.width(number), s, stages)
            else:
                psi = _at_threshold(zone, active & ~met[:, None], killing, psi)
                psi = psi[:, size:] if number else psi[::colors, :, size:]
            if number:
                psi[met] = at_goal
        return np.asarray(np.einsum("j,bjak->bak", stopped.start, psi.reshape(batch, -1, stages, SINKS)))

    def _across(
        self,
        zone: Zone,
        active: Array,
        killing: Array,
        psi: Array,
        met: Array,
        width: float,
        s: Array,
        stages: int,
    ) -> Array:
        """Ψ at the lower end of a regime, from Ψ at its upper end."""
        regime = Regime(zone, active, sinks=True)
        regime.moves = regime.moves.astype(psi.dtype)
        by_slot = regime.slots[:, :, :-SINKS] @ killing[:, :, None]
        stiffness = np.abs(diagonal(regime.censored(regime.packed(psi))[0])).max() if width < math.inf else 0
        regime.moves[:, :, regime.moving + KILLED] = by_slot[:, :, 0]
        psi = regime.packed(psi)
        if width == math.inf:
            return regime.unpacked(_constant(regime, psi, met, len(s)))
        floor = _COMPLEX_FLOOR if np.iscomplexobj(psi) else _FLOOR
        if stiffness * width > _STIFF:
            tolerance = Tolerance(self._tolerance, floor)
            path = Path(lambda _, psi: regime.slope(psi), psi, width, regime.reach, tolerance, self._watch)
            psi = path.end
        else:
            psi = self._explicit(regime, psi, width, floor, stages)
        return regime.unpacked(regime.stochastic(psi if np.iscomplexobj(psi) else np.maximum(psi, 0)))

    def _watch(self, psi: Array) -> bool:
        """Notes how near to underflow the chances of reaching the goal have come. It stops no path."""
        reached = np.abs(psi[:, :, REACHED])
        self._least_reached = float(reached.min(initial=self._least_reached, where=reached > 0))
        return False

    def _explicit(self, regime: Regime, psi: Array, width: float, floor: float, stages: int) -> Array:
        """Shared steps make the error a smooth function of the rate, which an inversion does not magnify."""
        from scipy.integrate import DOP853

        def slope(_: float, flat: Array) -> Array:
            return regime.slope(flat.reshape(psi.shape)).ravel()

        steepest = float(np.abs(diagonal(regime.censored(psi)[0])).max())
        # The first step has no scale for the entries that start at 0, so it is short enough for any.
        first_step = self._tolerance**_FIRST_STEP_POWER / (steepest + 1 / width)
        # Each stage has its own scale, since each mark makes a chance far smaller.
        by_stage = (len(psi), -1, math.gcd(stages, regime.up), regime.down)
        stepper: Any = DOP853(slope, 0.0, psi.ravel(), width, rtol=self._tolerance, first_step=first_step)
        for count in range(_MOST_STEPS):
            self._watch(stepper.y.reshape(psi.shape))
            now = stepper.y.reshape(by_stage)
            largest = np.abs(now).max(axis=1, keepdims=True) if count else np.ones(1)
            # A column that is still 0 has no scale yet.
            scale = np.where(largest > 0, largest, 1)
            stepper.atol = np.broadcast_to(self._tolerance * _MINOR * scale + floor, now.shape).ravel()
            if stepper.step() is not None:
                break
            if stepper.status == "finished":
                return np.asarray(stepper.y.reshape(psi.shape))
        raise SolveError("the equations of its colors need too many steps in the level")


def _at_threshold(zone: Zone, active: Array, killing: Array, psi: Array) -> Array:
    """From each node, the phase in which the level leaves downward, or the sink. `psi` is from just above."""
    size, (under, opened, rates) = psi.shape[1], zone.openings
    returns = summed(rates @ psi[opened], under, len(psi))
    moves, sinks = zone.moves.astype(psi.dtype), returns[:, :, size:]
    moves[:, :, size:] += returns[:, :, :size]
    sinks[:, :, KILLED] += killing
    moves, sinks = moves * active[:, :, None] * active[:, None, :], sinks * active[:, :, None]
    falls = zone.drift < 0
    visits = leaky_inverse(moves, sinks.sum(axis=2) + (falls | ~active))
    return np.concatenate([visits[:, :, :size] * falls[:, None, :size], visits @ sinks], axis=2)


def _constant(regime: Regime, psi: Array, met: Array, batch: int) -> Array:
    """Ψ in an unbounded regime, from the top color down. The sinks are falling phases that are never left."""
    colors, up, moving = len(psi) // batch, regime.up, regime.moving
    none = np.zeros(0, int)
    for color in range(colors - 1, 0, -1):
        is_used = regime.is_used[color, :up]
        if met[color] or not is_used.any():
            continue
        generator = regime.censored(psi)[0][color::colors]
        ports = np.flatnonzero(np.append(is_used, np.ones(regime.down)))
        generator = np.ascontiguousarray(generator[:, ports[:, None], ports])
        leak = np.zeros(generator.shape[:2], generator.dtype)
        censored = Censored(
            ports, int(is_used.sum()), np.ones(len(ports)), generator, leak, none, none, moving
        )
        psi[color::colors, is_used] = first_return(censored)[0]
    return psi
