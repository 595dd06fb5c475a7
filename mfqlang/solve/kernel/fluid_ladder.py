"""The ladder of a continuous level, where the flux through the ports obeys φ'(x) = φ(x) H.

H is the censored generator with its falling columns negated. exp(H x) has growing modes, so it is used only
within the thinnest layer. Wider ones come from doubling, as `layer` describes.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from math import ceil, ldexp, log2

import numpy as np

from mfqlang.solve.blocks import Array, SolveError, diagonal
from mfqlang.solve.kernel.censored import Censored
from mfqlang.solve.kernel.ladder import FIRST_REBALANCED, Ladder
from mfqlang.solve.kernel.layer import (
    NEGLIGIBLE,
    TAYLOR_TERMS,
    doubled,
    fewest_parts,
    slope,
    thin_exponential,
    thin_layer,
)
from mfqlang.solve.kernel.rewards import Powers, Reward, halvings_to_span

# Ladders are stacked if they have at most this many ports: past it, arithmetic outweighs the calls to NumPy.
_LARGEST_STACKED = 48
# A shorter stack saves less than it costs to gather, and a taller one outgrows the cache.
_FEWEST_IN_A_STACK, _MOST_IN_A_STACK = 3, 32
# A finer ladder gains this many halvings at a time, so that a search builds few of them.
_HALVINGS_AT_ONCE = 4


class FluidLadder(Ladder):
    """For a regime of this width, which may be infinite.

    The thinnest layer is about as wide as the level moves between two changes of phase, and `height`
    doublings of it make a finite width exactly. `halvings` makes it thinner still.
    """

    def __init__(self, censored: Censored, width: float, halvings: int = 0) -> None:
        norm = float(np.abs(censored.generator).sum(axis=-1).max(initial=0))
        if not np.isfinite(norm):
            raise SolveError("the level can stop for ever between two thresholds")
        self._parts = fewest_parts(censored.generator)
        if width == np.inf:
            self.height = 0
            step = 1 / norm if norm else 1.0
        else:
            self.height = ceil(log2(norm) + log2(width)) if norm * width > 1 else 0
            self.height = max(self.height, ceil(log2(self._parts)))
            step = width * 0.5**self.height
        self._width = width
        self._finer: tuple[FluidLadder, int] | None = None
        self.censored = censored
        self._slope = slope(censored)
        super().__init__(censored.rising, ldexp(step, -halvings))

    def fine_enough(
        self, height: int, levels: Iterable[float], stiffness: float = 0.0
    ) -> tuple[FluidLadder, int]:
        """Flux that has just entered may be many moves from a port, so enough layers must lie before each level."""
        distances = [way for level in levels for way in (level, self._width - level) if 0 < way < np.inf]
        step = min(min(distances, default=np.inf) / self._parts, 1 / stiffness if stiffness else np.inf)
        if self._parts == 1 or not NEGLIGIBLE < step < self.step:
            return self, height
        finer = self._finer
        if finer is None or finer[0].step > step:
            halvings = _HALVINGS_AT_ONCE * ceil((log2(self.step) - log2(step)) / _HALVINGS_AT_ONCE)
            finer = self._finer = FluidLadder(self.censored, self._width, halvings), halvings
        ladder, halvings = finer
        ladder.layer(height + halvings)
        return ladder, height + halvings

    @property
    def bytes(self) -> int:
        return self._bytes_up_to(self.height, self._slope.nbytes) + self.censored.time_resting.nbytes

    def _thinnest(self) -> Array:
        return thin_layer(self._slope * self.step, self.censored.leak * self.step, self.rising)

    @staticmethod
    def build_together(ladders: Iterable[FluidLadder]) -> None:
        """Small ladders of one shape go through NumPy as a stack, since a call costs more than their arithmetic."""
        groups: dict[tuple[int, int, int], list[FluidLadder]] = defaultdict(list)
        for ladder in ladders:
            if ladder._slope.size <= _LARGEST_STACKED**2 and ladder.height < FIRST_REBALANCED:
                groups[ladder._slope.shape[-1], ladder.rising, ladder.height].append(ladder)
        for (_, up, height), group in groups.items():
            if len(group) >= _FEWEST_IN_A_STACK:
                for first in range(0, len(group), _MOST_IN_A_STACK):
                    FluidLadder._build_stack(group[first : first + _MOST_IN_A_STACK], up, height)

    @staticmethod
    def _build_stack(ladders: list[FluidLadder], up: int, height: int) -> None:
        slopes = np.array([ladder._slope * ladder.step for ladder in ladders])
        leaks = np.array([ladder.censored.leak * ladder.step for ladder in ladders])
        layers, joints = [thin_layer(slopes, leaks, up)], []
        for _ in range(height):
            layer, joint = doubled(layers[-1], up)
            layers.append(layer)
            joints.append(joint)
        for place, ladder in enumerate(ladders):
            ladder._layers = [stack[place] for stack in layers]
            ladder._joints = [stack[place] for stack in joints]

    def occupancy(self, integral: Array) -> Array:
        return self.censored.occupancy(integral)

    def flux(self, entering: Array, height: int, level: float) -> Array:
        """The flux through each port at a level."""
        if level > self.step * 2.0**height:
            return np.zeros_like(entering)
        for rung in range(height, 0, -1):
            half = self.step * 2.0 ** (rung - 1)
            lower, upper = self._halves(entering, rung)
            if level > half:
                entering, level = upper, level - half
            else:
                entering = lower
        if level > self.step / 2:
            return self._flux_in_thin(entering, self.step - level, from_top=True)
        return self._flux_in_thin(entering, level, from_top=False)

    def _flux_in_thin(self, entering: Array, distance: float, from_top: bool) -> Array:
        """The flux at this distance from one face of the thinnest layer, by a Taylor sum from that face."""
        side = slice(0, self.rising) if from_top else slice(self.rising, self._slope.shape[-1])
        flux = entering.astype(np.result_type(entering, self._slope))
        flux[..., side] = entering @ self._layers[0][..., side]
        if distance > 0:
            signed = -distance if from_top else distance
            term = flux
            for order in range(1, TAYLOR_TERMS):
                term = term @ self._slope * (signed / order)
                flux = flux + term
        return flux

    def _thin_integral(
        self, entering: Array, low: float, high: float, reward: Reward, from_top: bool
    ) -> Array:
        term = self._flux_in_thin(entering, self.step - high if from_top else low, from_top)
        length = high - low
        if isinstance(reward, Powers):
            return reward.along(term, self._slope * (-length if from_top else length), length)
        halvings = halvings_to_span(length, reward.stiffness)
        length *= 0.5**halvings
        along = self._slope * (-length if from_top else length)
        growth = reward.generator * length
        total = term = term * length
        for order in range(2, TAYLOR_TERMS + 2):
            term = (growth @ term + term @ along) / order
            total = total + term
        if halvings:
            onward = thin_exponential(along)
            for _ in range(halvings):
                total = total + reward.shift(length) @ total @ onward
                onward, length = onward @ onward, 2 * length
        return total

    def imbalance(self, entering: Array, height: int, integral: Array) -> tuple[float, float]:
        generator = self.censored.generator
        missing = entering @ self.layer(height)[..., :-1] - entering - integral @ generator
        turning = np.abs(integral[..., 0, :]) * diagonal(generator).real
        return np.abs(missing).sum(), np.abs(entering).sum() - turning.sum()
