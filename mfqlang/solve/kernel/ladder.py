"""A ladder: the layers of width h, 2h, 4h, ..., which give the flux and its integrals at any level."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from math import frexp, ldexp
from typing import TypeVar

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.kernel.layer import (
    MOST_DOUBLINGS,
    NEGLIGIBLE,
    RARE_EXPONENT,
    doubled,
    doubled_crossing,
    rebalance,
)
from mfqlang.solve.kernel.rewards import Reward
from mfqlang.solve.markov.classes import class_laws

# Below this height, a drift of one ulp grows to about 2¹² ulps, or 1e-12, and needs no repair.
FIRST_REBALANCED = 12
# A class has no mean drift if its rising and falling flux, which sum to 1, differ by this: about 5 ulps.
_BALANCE_TOLERANCE = 1e-15
# At zero drift, the chance of crossing n thin layers is of the order of 1/n. At the first rebalanced height,
# a chance as small as this shows that there is a drift.
_LEAST_BALANCED_CROSSING = 1e-9
# Sums of exponents must fit 64 bits.
_LEAST_EXPONENT = -(2**55)
_Kind = TypeVar("_Kind", bound="Ladder")


class Ladder(ABC):
    """Levels count from the bottom of a layer of `height` doublings, which `entering` flux feeds.

    With n ports, of which the first `rising` rise, that flux has the shape (1, n), or is a batch of such
    rows. The layer of height k is `step` * 2ᵏ wide. Its joint maps the entering flux to the rising flux at
    its middle, so a level is found by going down the ladder, into the lower or the upper half each time.
    """

    _may_trap = False

    def __init__(self, rising: int, step: float) -> None:
        self.rising = rising
        self.step = step
        self._layers: list[Array] = []
        self._joints: list[Array] = []

    def layer(self, height: int) -> Array:
        """The layer of this height. It and those below it are built on first use."""
        if not self._layers:
            self._layers.append(self._thinnest())
        while len(self._layers) <= height:
            layer, joint = doubled(self._layers[-1], self.rising, self._may_trap)
            if len(self._layers) >= FIRST_REBALANCED and self._balanced_fluxes:
                fluxes = self._balanced_fluxes
                if len(fluxes) > 1:
                    # Where phases are tied to the level's residue, the classes of ports change with the width.
                    fluxes = class_laws(layer[:, :-1])
                rebalance(layer, self.rising, fluxes)
            self._layers.append(layer)
            self._joints.append(joint)
        return self._layers[height]

    def _bytes_up_to(self, height: int, square: int) -> int:
        """The rates take two squares of the ports, each layer one, and each joint about half of one."""
        return square * (6 + 3 * max(height, len(self._joints))) // 2

    @cached_property
    def _balanced_fluxes(self) -> list[Array]:
        """For each closed class of ports, the flux that is the same at all levels, if every mean drift is zero."""
        layer, up = self._layers[-1], self.rising
        if layer.ndim > 2 or layer.dtype.kind == "c" or layer[:, -1].any():
            return []
        crossings = layer[:up, :up], layer[up:, up:-1]
        if min(np.abs(block).max(initial=0) for block in crossings) < _LEAST_BALANCED_CROSSING:
            return []
        fluxes = class_laws(layer[:, :-1])
        is_balanced = all(abs(flux[:up].sum() - flux[up:].sum()) <= _BALANCE_TOLERANCE for flux in fluxes)
        return fluxes if is_balanced else []

    def drift_gap(self, height: int, trusts_balance: bool = True) -> float:
        """The best chance of crossing a layer. Rounding acts as a drift of one ulp, which that chance divides.

        At a drift of exactly zero, rebalancing removes that ulp, though not from the tags that give moments.
        """
        if height <= FIRST_REBALANCED or (trusts_balance and self._balanced_fluxes):
            return 1.0
        layer, up = self.layer(height), self.rising
        crossings = layer[..., :up, :up], layer[..., up:, up:-1]
        return float(max(np.abs(block).sum(axis=-1).max(initial=0) for block in crossings))

    def rare_crossing(self, height: int, is_upward: bool) -> tuple[Array, int] | None:
        """Tu or Td as a matrix and an exponent of 2, if it is near underflow or past it."""
        rising, falling = slice(self.rising), slice(self.rising, len(self._layers[0]))
        own, other = (rising, falling) if is_upward else (falling, rising)
        layers = self._layers[: height + 1]
        known, rare = height, ldexp(1, RARE_EXPONENT)
        while known and not layers[known][own, own].max(initial=0) > rare:
            known -= 1
        crossing = layers[known][own, own]
        if known == height or not crossing.any():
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
        self, entering: Array, height: int, low: float, high: float, reward: Reward, from_top: bool = False
    ) -> Array:
        """∫ w(y) ⊗ flux over (low, high), where y is the distance from `low`, or from `high`.

        The window is cut into whole layers, at most two of each height. The map from entering flux to the
        integral is linear, so their fluxes, each times its reward, go down the ladder as one sum, `whole`.
        The layers that an end of the window cuts go down apart, in `cut`. For k rewards the result is (k, n).
        """
        whole, width = reward.at(0.0) * entering, self.step * 2.0**height
        cut = []
        if low > 0 or high < width or from_top:
            whole, cut = np.zeros_like(whole), [(entering, low, high)]
        while True:
            partial = []
            for flux, start, end in cut:
                if start <= 0 and end >= width:
                    distance = end - width if from_top else -start
                    whole = whole + reward.at(distance) * flux
                elif start < width and end > 0:
                    partial.append((flux, start, end))
            if height == 0:
                break
            width /= 2
            lower, upper = self._halves(whole, height)
            near, far = (upper, lower) if from_top else (lower, upper)
            whole = near + reward.shift(width) @ far if far.any() else near
            cut = []
            for flux, start, end in partial:
                lower, upper = self._halves(flux, height)
                cut += [(lower, start, end), (upper, start - width, end - width)]
            height -= 1
        total = self._thin_integral(whole, 0.0, width, reward, from_top)
        for flux, start, end in partial:
            distance = max(end - width if from_top else -start, 0.0)
            rewarded = reward.at(distance) * flux
            total = total + self._thin_integral(rewarded, max(start, 0.0), min(end, width), reward, from_top)
        return total

    @property
    @abstractmethod
    def bytes(self) -> int:
        """About the memory that it holds, once the layers that it is known to need are built."""

    @abstractmethod
    def _thinnest(self) -> Array:
        """The layer of height 0."""

    @abstractmethod
    def _thin_integral(
        self, entering: Array, low: float, high: float, reward: Reward, from_top: bool
    ) -> Array:
        """The integral within the thinnest layer, for rows of flux times the reward at the window's near end."""

    @abstractmethod
    def occupancy(self, integral: Array) -> Array:
        """An integral of flux, as time spent in each phase."""

    @abstractmethod
    def imbalance(self, entering: Array, height: int, integral: Array) -> tuple[float, float]:
        """How far a whole layer's flows are from balance, and the size of those flows."""
