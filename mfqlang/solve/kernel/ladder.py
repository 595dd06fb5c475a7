"""A ladder: the layers of width h, 2h, 4h, ..., which give the flux and its integrals at any level."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from math import ceil, frexp, ldexp, log2
from typing import TypeVar

import numpy as np

from mfqlang.solve.blocks import Array, SolveError, diagonal, for_each
from mfqlang.solve.kernel.censored import Censored
from mfqlang.solve.kernel.layer import (
    MOST_DOUBLINGS,
    NEGLIGIBLE,
    RARE_EXPONENT,
    TAYLOR_TERMS,
    doubled,
    doubled_crossing,
    fewest_parts,
    rebalance,
    slope,
    thin_exponential,
    thin_layer,
)
from mfqlang.solve.kernel.rewards import Powers, Reward
from mfqlang.solve.markov.classes import class_laws
from mfqlang.solve.markov.gth import leaky_inverse

_FIRST_REBALANCED = 12
_LARGEST_STACKED, _STACK = 48, 32
# A finer ladder gains this many halvings at a time, so that a search builds few of them.
_HALVINGS_AT_ONCE = 4
# Sums of exponents must fit 64 bits.
_LEAST_EXPONENT = -(2**55)
_Kind = TypeVar("_Kind", bound="Ladder")


class Ladder(ABC):
    """Levels count from the bottom of a layer of `height` doublings, which `entering` flux feeds.

    That flux is a row: a matrix with one row, or a batch of them.
    """

    _may_trap = False

    def __init__(self, rising: int, step: float) -> None:
        self.rising = rising
        self.step = step
        self._layers: list[Array] = []
        self._joints: list[Array] = []

    def layer(self, height: int) -> Array:
        if not self._layers:
            self._layers.append(self._thinnest())
        while len(self._layers) <= height:
            layer, joint = doubled(self._layers[-1], self.rising, self._may_trap)
            if len(self._layers) >= _FIRST_REBALANCED and (fluxes := self._balanced_fluxes):
                # Where phases are tied to the level's residue, the classes of ports change with the width.
                rebalance(layer, self.rising, fluxes if len(fluxes) == 1 else class_laws(layer[:, :-1]))
            self._layers.append(layer)
            self._joints.append(joint)
        return self._layers[height]

    @cached_property
    def _balanced_fluxes(self) -> list[Array]:
        """For each closed class of ports, the flux that is the same at all levels, if every mean drift is zero."""
        layer, up = self._layers[-1], self.rising
        if layer.ndim > 2 or layer.dtype.kind == "c" or layer[:, -1].any():
            return []
        if min(np.abs(block).max(initial=0) for block in (layer[:up, :up], layer[up:, up:-1])) < 1e-9:
            return []
        fluxes = class_laws(layer[:, :-1])
        return fluxes if all(abs(flux[:up].sum() - flux[up:].sum()) <= 1e-15 for flux in fluxes) else []

    def drift_gap(self, height: int, trusts_balance: bool = True) -> float:
        """The best chance of crossing a layer. Rounding acts as a drift of one ulp, which that chance divides.

        At a drift of exactly zero, rebalancing removes that ulp, though not from the tags that give moments.
        """
        if height <= _FIRST_REBALANCED or (trusts_balance and self._balanced_fluxes):
            return 1.0
        layer, up = self.layer(height), self.rising
        return float(
            max(np.abs(block).sum(axis=1).max(initial=0) for block in (layer[:up, :up], layer[up:, up:-1]))
        )

    def rare_crossing(self, height: int, is_upward: bool) -> tuple[Array, int] | None:
        """Tu or Td as a matrix and an exponent of 2, if it is near underflow or past it."""
        rising, falling = slice(self.rising), slice(self.rising, len(self._layers[0]))
        own, other = (rising, falling) if is_upward else (falling, rising)
        layers = self._layers[: height + 1]
        known, rare = height, ldexp(1, RARE_EXPONENT)
        while known and not layers[known][own, own].max(initial=0) > rare:
            known -= 1
        if known == height or not (crossing := layers[known][own, own]).any():
            return None
        exponent = frexp(crossing.max())[1]
        crossing = np.ldexp(crossing, -exponent)
        for layer in layers[known:-1]:
            crossing, gained = doubled_crossing(layer, own, other, crossing)
            exponent = 2 * exponent + gained
        if not (np.isfinite(crossing).all() and crossing.any()):
            return None
        return crossing * rare, max(exponent - RARE_EXPONENT, _LEAST_EXPONENT)

    def fine_enough(
        self: _Kind, height: int, levels: Iterable[float], stiffness: float = 0.0
    ) -> tuple[_Kind, int]:
        """A ladder for the same layer, and its height, that keeps the digits of tiny fluxes at these levels."""
        return self, height

    def unbounded_height(self, may_escape: bool) -> int:
        """A height that nothing crosses, or, if paths may escape, from above which none returns."""
        up = self.rising
        for height in range(MOST_DOUBLINGS):
            layer = self.layer(height)
            through = np.abs(layer[..., :up, :up])
            if not through.max(initial=0) > NEGLIGIBLE:
                return height
            if may_escape:
                downward = np.abs(layer[..., up:-1])
                returning = downward[..., :up, :] @ downward[..., up:, :].sum(axis=-1, keepdims=True)
                if (through @ returning).max() < NEGLIGIBLE:
                    return height
        raise SolveError("the level has no limit law in an unbounded stretch")

    def _halves(self, entering: Array, height: int) -> tuple[Array, Array]:
        """The flux that enters the lower and the upper half of a layer."""
        up = self.rising
        rising = entering @ self._joints[height - 1]
        upper = np.concatenate([rising, entering[..., up:]], axis=-1)
        falling = upper @ self._layers[height - 1][..., up:-1]
        return np.concatenate([entering[..., :up], falling], axis=-1), upper

    def integral(
        self, entering: Array, height: int, low: float, high: float, weight: Reward, from_top: bool = False
    ) -> Array:
        """∫ w(y) ⊗ flux over (low, high), where y is the distance from `low`, or from `high`.

        The window is cut into whole layers, at most two of each height. The map from entering flux to
        the integral is linear, so their weighted fluxes go down the ladder as one sum.
        """
        whole, width = weight.at(0.0) * entering, self.step * 2.0**height
        cut = []
        if low > 0 or high < width or from_top:
            whole, cut = np.zeros_like(whole), [(entering, low, high)]
        while True:
            partial = []
            for flux, start, end in cut:
                if start <= 0 and end >= width:
                    distance = end - width if from_top else -start
                    whole = whole + weight.at(distance) * flux
                elif start < width and end > 0:
                    partial.append((flux, start, end))
            if height == 0:
                break
            width /= 2
            lower, upper = self._halves(whole, height)
            near, far = (upper, lower) if from_top else (lower, upper)
            whole = near + weight.shift(width) @ far if far.any() else near
            cut = []
            for flux, start, end in partial:
                lower, upper = self._halves(flux, height)
                cut += [(lower, start, end), (upper, start - width, end - width)]
            height -= 1
        total = self._thin_integral(whole, 0.0, width, weight, from_top)
        for flux, start, end in partial:
            distance = max(end - width if from_top else -start, 0.0)
            weighted = weight.at(distance) * flux
            total = total + self._thin_integral(weighted, max(start, 0.0), min(end, width), weight, from_top)
        return total

    @abstractmethod
    def _thinnest(self) -> Array: ...

    @abstractmethod
    def _thin_integral(
        self, entering: Array, low: float, high: float, weight: Reward, from_top: bool
    ) -> Array:
        """The integral within the thinnest layer, for rows of flux that are weighted up to its near end."""

    @abstractmethod
    def occupancy(self, integral: Array) -> Array:
        """An integral of flux, as time spent in each phase."""

    @abstractmethod
    def imbalance(self, entering: Array, height: int, integral: Array) -> tuple[float, float]:
        """How far a whole layer's flows are from balance, and the size of those flows."""


class FluidLadder(Ladder):
    def __init__(self, medium: Censored, width: float, halvings: int = 0) -> None:
        norm = float(np.abs(medium.generator).sum(axis=-1).max(initial=0))
        if not np.isfinite(norm):
            raise SolveError("the level can stop for ever between two thresholds")
        self._parts = fewest_parts(medium.generator)
        if width == np.inf:
            self.height, step = 0, 1 / norm if norm else 1.0
        else:
            self.height = ceil(log2(norm) + log2(width)) if norm * width > 1 else 0
            self.height = max(self.height, ceil(log2(self._parts)))
            step = width * 0.5**self.height
        self._width = width
        self._finer: tuple[FluidLadder, int] | None = None
        self.censored = medium
        self._slope = slope(medium)
        super().__init__(medium.rising, ldexp(step, -halvings))

    def fine_enough(
        self, height: int, levels: Iterable[float], stiffness: float = 0.0
    ) -> tuple[FluidLadder, int]:
        """Flux that has just entered may be many moves from a port, so enough layers must lie before each level."""
        distances = [way for level in levels for way in (level, self._width - level) if 0 < way < np.inf]
        step = min(min(distances, default=np.inf) / self._parts, 1 / stiffness if stiffness else np.inf)
        if self._parts == 1 or not NEGLIGIBLE < step < self.step:
            return self, height
        if (finer := self._finer) is None or finer[0].step > step:
            halvings = _HALVINGS_AT_ONCE * ceil((log2(self.step) - log2(step)) / _HALVINGS_AT_ONCE)
            finer = self._finer = FluidLadder(self.censored, self._width, halvings), halvings
        ladder, halvings = finer
        ladder.layer(height + halvings)
        return ladder, height + halvings

    def _thinnest(self) -> Array:
        return thin_layer(self._slope * self.step, self.censored.leak * self.step, self.rising)

    @staticmethod
    def build_together(ladders: Iterable[FluidLadder]) -> None:
        """Small ladders of one shape go through NumPy as a stack, since a call costs more than their arithmetic."""
        groups: dict[tuple[int, int, int], list[FluidLadder]] = defaultdict(list)
        for ladder in ladders:
            if ladder._slope.size <= _LARGEST_STACKED**2 and ladder.height < _FIRST_REBALANCED:
                groups[ladder._slope.shape[-1], ladder.rising, ladder.height].append(ladder)
        for (_, up, height), group in groups.items():
            for first in range(0, len(group), _STACK) if len(group) > 2 else ():
                batch = group[first : first + _STACK]
                slopes, leaks = zip(
                    *((one._slope * one.step, one.censored.leak * one.step) for one in batch), strict=True
                )
                layers, joints = [thin_layer(np.array(slopes), np.array(leaks), up)], []
                for _ in range(height):
                    layer, joint = doubled(layers[-1], up)
                    layers.append(layer)
                    joints.append(joint)
                for place, ladder in enumerate(batch):
                    ladder._layers, ladder._joints = (
                        [stack[place] for stack in stacks] for stacks in (layers, joints)
                    )

    def occupancy(self, integral: Array) -> Array:
        return self.censored.occupancy(integral)

    def flux(self, entering: Array, height: int, level: float) -> Array:
        """The flux through each port at a level."""
        if level > self.step * 2.0**height:
            return np.zeros_like(entering)
        for rung in range(height, 0, -1):
            half = self.step * 2.0 ** (rung - 1)
            entering = self._halves(entering, rung)[int(level > half)]
            level -= half * (level > half)
        if level > self.step / 2:
            return self._flux_in_thin(entering, self.step - level, from_top=True)
        return self._flux_in_thin(entering, level, from_top=False)

    def _flux_in_thin(self, entering: Array, distance: float, from_top: bool) -> Array:
        side = slice(0, self.rising) if from_top else slice(self.rising, self._slope.shape[-1])
        flux = entering.astype(np.result_type(entering, self._slope))
        flux[..., side] = entering @ self._layers[0][..., side]
        if distance > 0:
            term, signed = flux, -distance if from_top else distance
            for order in range(1, TAYLOR_TERMS):
                term = term @ self._slope * (signed / order)
                flux = flux + term
        return flux

    def _thin_integral(
        self, entering: Array, low: float, high: float, weight: Reward, from_top: bool
    ) -> Array:
        term = self._flux_in_thin(entering, self.step - high if from_top else low, from_top)
        length = high - low
        if isinstance(weight, Powers):
            return weight.along(term, self._slope * (-length if from_top else length), length)
        halvings = ceil(log2(length * weight.stiffness)) + 2 if length * weight.stiffness > 0.25 else 0
        length *= 0.5**halvings
        along = self._slope * (-length if from_top else length)
        growth = weight.generator * length
        total = term = term * length
        for order in range(2, TAYLOR_TERMS + 2):
            term = (growth @ term + term @ along) / order
            total = total + term
        if halvings:
            onward = thin_exponential(along)
            for _ in range(halvings):
                total = total + weight.shift(length) @ total @ onward
                onward, length = onward @ onward, 2 * length
        return total

    def imbalance(self, entering: Array, height: int, integral: Array) -> tuple[float, float]:
        generator = self.censored.generator
        missing = entering @ self.layer(height)[..., :-1] - entering - integral @ generator
        turning = np.abs(integral[..., 0, :]) * diagonal(generator).real
        return np.abs(missing).sum(), np.abs(entering).sum() - turning.sum()


class DiscreteLadder(Ladder):
    """One level is a layer with Tu = Rd = inv(-L) F and Ru = Td = inv(-L) B.

    These are the blocks of Telek and Vécsei, "Finite queues at the limit of saturation". The last
    columns of `up` and `down` hold the rates into phases that are left out.
    """

    # Phases that each occur at some level may form a trap together at a level that no path reaches.
    _may_trap = True

    def __init__(self, moves: Array, leak: Array, up: Array, down: Array) -> None:
        steps = np.hstack([up[:, :-1], down[:, :-1], up[:, -1:] + down[:, -1:]])
        self._leaving = for_each(leak.shape[:-1], steps, np.result_type(steps, leak))
        self._leaving[..., -1] += leak
        self._stay = leaky_inverse(moves, self._leaving.sum(axis=-1))
        super().__init__(len(steps), 1.0)

    def _thinnest(self) -> Array:
        return np.tile(self._stay @ self._leaving, (2, 1))

    def _thin_integral(
        self, entering: Array, low: float, high: float, weight: Reward, from_top: bool
    ) -> Array:
        return entering

    def occupancy(self, integral: Array) -> Array:
        time: Array = (integral[..., : self.rising] + integral[..., self.rising :]) @ self._stay
        return time

    def imbalance(self, entering: Array, height: int, integral: Array) -> tuple[float, float]:
        moved = self.occupancy(integral) @ self._leaving[..., :-1]
        missing = entering @ self.layer(height)[..., :-1] - entering + integral - moved
        return np.abs(missing).sum(), np.abs(integral).sum()
