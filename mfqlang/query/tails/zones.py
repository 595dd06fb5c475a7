"""What the level can do below its highest regime, told from each independent input by itself.

The highest regime sets the decay rate, if the level keeps coming back to it. Each answer here is a sufficient
condition: where none holds, the queue's own graph of states and levels must decide.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from mfqlang.compile.inputs import Zoned
from mfqlang.ir.grid import Grid
from mfqlang.ir.laws import general
from mfqlang.ir.model import LevelEvent, Model
from mfqlang.ir.pieces import breakpoints, polynomial
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.tails.inputs import net
from mfqlang.solve.blocks import is_regime
from mfqlang.solve.tails.additive import Additive

UP, DOWN = 1, -1
# This far past the last threshold, a polynomial has the sign of its highest term.
_FAR = 1e30


def may_absorb(model: Model) -> bool:
    return model.absorbs_below.op != "constant" or bool(model.absorbs_below.data)


def is_pulled_back(model: Model) -> bool:
    """Whether the level falls ever faster as it rises, while all that lifts it is bounded.

    Its tail then falls faster than any exponential, as in a queue with a server for everyone, or in a leaking tank.
    """
    pulls = [model.outflow]
    for handler in model.handlers:
        is_plain = not handler.assignments and handler.condition.op == "constant" and handler.condition.data
        if (jump := handler.jump) and not jump.is_down and not model.is_discrete:
            return False
        if jump and jump.is_down and is_plain and model.is_discrete and isinstance(handler.trigger, Term):
            pulls += [handler.trigger] if jump.size.op == "constant" and jump.size.data >= 1 else []
    smooth = [term for term in model.terms() if LEVEL in term.smooth]
    if not smooth or has_batches(model) or any(term.reads != {LEVEL} or term.curved for term in smooth):
        return False
    last = breakpoints(smooth, LEVEL, Grid({})).max(initial=0)
    grid = Grid({LEVEL: np.full((1, 1), 2 * last + 2)})
    growing = [term for term in smooth if polynomial(term, LEVEL, grid).varies.any()]
    far = Grid({LEVEL: np.full((1, 1), _FAR * (last + 1))})
    return bool(growing) and all(term in pulls and far(term).item() > grid(term).item() for term in growing)


def has_batches(model: Model) -> bool:
    """Whether a timer can run out at once, and so any number of times in a row."""
    return any(0 in general(timer.law).point_masses[0] for part in model.parts for timer in part.chain.timers)


class Zones:
    """`inputs` has the number of copies of each input. A `way` is UP or DOWN."""

    def __init__(self, model: Model, levels: Array, inputs: Sequence[tuple[int, Zoned]]) -> None:
        self._model, self._levels, self._inputs = model, levels, inputs
        self.top = 2 * len(levels) - 1
        self._classes = cache(self._find_classes)
        self._has_noise = any(chain.variance.any() for _, each in inputs for chain in each.chains)
        self._handled = [
            (zone, size) for _, each in inputs for zone, sizes in each.arrival_jumps.items() for size in sizes
        ]

    @staticmethod
    def _find_classes(chain: Additive, occupied: bytes) -> list[tuple[Array, Additive]]:
        return [(each, chain.within(each)) for each in chain.classes(np.frombuffer(occupied, bool))]

    def classes(self, one: Zoned, zone: int, closed_only: bool = True) -> list[tuple[Array, Additive]]:
        """The states and the chain of each class in which an input may be."""
        found = self._classes(one.chains[zone], one.occupied[zone].tobytes())
        return [(states, chain) for states, chain in found if chain.is_closed or not closed_only]

    def _chains(self, zone: int) -> list[Additive]:
        return [chain for _, one in self._inputs for _, chain in self.classes(one, zone, closed_only=False)]

    def _highest_drift(self, zone: int) -> float:
        return net(n * float(one.chains[zone].drift[one.reached[zone]].max()) for n, one in self._inputs)

    @property
    def has_a_ceiling(self) -> bool:
        """Whether the level starts below the top of a regime in which it can't rise, and which no jump crosses."""
        start, tops = self._model.start_level, [*self._levels[1:], math.inf]
        if not isinstance(start, float) or any(size.sign == UP for _, size in self._handled):
            return False
        for zone in range(self.top + 1):
            chains = [one.chains[zone].within(np.flatnonzero(one.reached[zone])) for _, one in self._inputs]
            if any(size.sign == UP for chain in chains for size in chain.jumps):
                return False
            is_quiet = not any(chain.variance.any() for chain in chains)
            if is_regime(zone) and start < tops[zone // 2] and is_quiet and self._highest_drift(zone) <= 0:
                return True
        return False

    def _speed(self, zone: int, way: int, with_noise: bool = True) -> float:
        """How fast the level can go that way for ever, whatever state it finds itself in."""

        def peak(chain: Additive) -> float:
            chain = chain if with_noise else replace(chain, variance=0 * chain.variance)
            return (chain if way == UP else chain.mirrored()).peak

        return net(n * min(peak(chain) for _, chain in self.classes(one, zone)) for n, one in self._inputs)

    def _passes(self, zone: int, way: int) -> bool:
        if is_regime(zone) or self._model.is_discrete:
            return self._speed(zone, way) > 0
        before, after = max(zone - way, 0), zone + way
        if self._speed(before, way, with_noise=False) == math.inf:
            return True
        if not zone and self._has_noise and may_absorb(self._model):
            return False
        # One state must carry the level up to the threshold and, as a handler there leaves it, through and beyond.
        drifts = np.zeros((len(self._inputs), 3))
        for place, (count, one) in enumerate(self._inputs):
            below, at, beyond = (one.chains[row] for row in (before, zone, after))
            classes, handled = [states for states, _ in self.classes(one, before)], np.arange(len(at.drift))
            if zone and (steps := one.arrivals.get(zone)):
                handled[steps.origin] = steps.target
            is_noisy = beyond.variance[handled] > 0
            if zone:
                is_noisy &= (below.variance > 0) & (below.variance[handled] > 0)
            if all(is_noisy[states].any() for states in classes):
                return True
            flows = way * np.array([below.drift, at.drift[handled], beyond.drift[handled]])
            best = [states[flows[:, states].sum(axis=0).argmax()] for states in classes]
            drifts[place] = count * flows[:, best].min(axis=1)
        return all(net(column) > 0 for column in drifts.T.tolist())

    def _lowest_visited(self) -> int:
        """The level can fall from the highest regime into every zone from this one up."""
        zone = self.top
        while zone and self._passes(zone, DOWN):
            zone -= 1
        return zone

    def jump_limits(self) -> tuple[float, float]:
        """The least abscissa of the jumps that may keep happening, and of those that surely do."""
        limits = [chain.abscissa for zone in range(self.top + 1) for chain in self._chains(zone)]
        possible = min([*limits, *(size.law.abscissa for _, size in self._handled if size.sign == UP)])
        if possible == math.inf or any(zone for zone, _ in self._handled):
            return possible, math.inf
        lowest = self._lowest_visited()
        sure = [self._sure_limit(zone) for zone in range(lowest, self.top + 1)]
        on_empty = [each for each in self._model.handlers if each.trigger == LevelEvent(0.0)]
        if not lowest and on_empty and not any(term.reads for term in on_empty[0].terms()):
            sure += [size.law.abscissa for _, size in self._handled if size.sign == UP]
        return possible, min(sure)

    def _sure_limit(self, zone: int) -> float:
        rests_at_0 = not zone and not self._has_noise and self._highest_drift(0) <= 0
        if not (is_regime(zone) or rests_at_0):
            return math.inf
        return min(max(chain.abscissa for _, chain in self.classes(one, zone)) for _, one in self._inputs)

    @property
    def reaches_the_top(self) -> bool:
        """Whether the level can get from anywhere into the highest regime."""
        if any(zone for zone, _ in self._handled):
            return False
        blocked = next((zone for zone in range(self.top) if not self._passes(zone, UP)), None)
        if blocked is None:
            return True
        # It may still fall back, and then jump over what blocks it.
        return self._lowest_visited() == 0 and any(self._sure_limit(z) < math.inf for z in range(blocked + 1))
