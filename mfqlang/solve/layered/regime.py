"""The matrices of the equations between two thresholds, for all colors at once.

Let A_c hold the moves under the top color c, and S_cl those that open the color l. With the excursions folded in,
F_c = A_c + Σ_l S_cl Ψ_l - s·clock. Censor the resting phases and divide by the speeds to get T. Then

    -Ψ' = T₊₋ + T₊₊ Ψ + Ψ T₋₋ + Ψ T₋₊ Ψ,    f' = f K,    K_cc = T₊₊ + Ψ T₋₊,    K_cl = W_c S_cl,

where f_c is the rising flux under the color c, and f_c W_c the density. With constant Ψ and ordered colors, this is
section 4 of Van Houdt (2026), "Colored Markov Modulated Fluid Queues", preprint.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, diagonal
from mfqlang.solve.layered.zones import Zone, summed
from mfqlang.solve.markov.gth import leaky_inverse

# An excursion that does not return ends in one of two sinks: the rate s killed it, or it reached the top.
# They count as the last two falling phases, so that the rows of Ψ always add up to 1.
SINKS, KILLED, REACHED = 2, -2, -1


class Motion(NamedTuple):
    """At one level, by color: K_cc, and W over the regime's slots."""

    growth: Array
    spread: Array


def _listed(mask: Array, least: int) -> Array:
    """The true places of each row, padded with -1."""
    order = np.argsort(~mask, axis=1, kind="stable")[:, : max(int(mask.sum(axis=1).max()), least)]
    return np.where(np.take_along_axis(mask, order, axis=1), order, -1)


class Regime:
    """Each color's phases that can occur are put in slots: `up` rising ones, `down` falling ones, then resting ones.

    `slots[color, slot, phase]` is 1 where the slot holds the phase. Colors with fewer phases leave slots unused.
    A `psi` has the shape (colors, up, down). With `sinks`, the last two of the falling slots are the sinks.
    """

    def __init__(self, zone: Zone, active: Array, sinks: bool = False) -> None:
        self.count, size = active.shape
        rising, falling = _listed(active & (zone.drift > 0), 1), _listed(active & (zone.drift < 0), 1)
        self.sinks = SINKS if sinks else 0
        falling = np.hstack([falling, np.tile(size + np.arange(self.sinks), (self.count, 1))])
        self.up, self.down = rising.shape[1], falling.shape[1]
        self.moving = self.up + self.down
        self.phases = np.hstack([rising, falling, _listed(active & (zone.drift == 0), 0)])
        self.slots = (self.phases[:, :, None] == np.arange(size + self.sinks)) * 1.0
        real = self.slots[:, :, :size]
        self.is_used = real.any(axis=2)
        self.clock = (real @ zone.clock[:, :, None])[:, :, 0]
        speed = np.abs(real @ zone.drift[:, :, None])[:, : self.moving]
        self._slowness = 1 / np.where(speed > 0, speed, 1)
        self.moves = real @ zone.moves @ real.mT
        under, opened, rates = zone.openings
        rates = real[under] @ rates @ real[opened, : self.up].mT
        kept = rates.any(axis=(1, 2))
        self.under, self.opened, self.rates = under[kept], opened[kept], rates[kept]
        self.landing = self.slots[self.opened, self.up : self.moving] @ self.slots[self.under].mT
        self._opens_once = len(set(self.under.tolist())) == len(self.under)
        self.is_entry = self.is_used[:, : self.up, None] & (falling >= 0)[:, None, :]

    @property
    def reach(self) -> tuple[int, int]:
        """How many colors down, and how many up, an opening can lead."""
        lifts = self.opened - self.under
        return int(-lifts.min(initial=0)), int(lifts.max(initial=0))

    def packed(self, psi: Array) -> Array:
        """Ψ in slots, from Ψ of phases by phases and sinks."""
        rising = self.slots[:, : self.up, : psi.shape[1]]
        return np.asarray(rising @ psi @ self.slots[:, self.up : self.moving].mT)

    def unpacked(self, psi: Array) -> Array:
        rising = self.slots[:, : self.up, : self.slots.shape[2] - self.sinks]
        return np.asarray(rising.mT @ psi @ self.slots[:, self.up : self.moving])

    def stochastic(self, psi: Array) -> Array:
        """Under overload, an error in the row sums would grow with the level and with each color."""
        sums = psi.sum(axis=2, keepdims=True)
        return np.asarray(psi / np.where(sums == 0, 1, sums))

    def censored(self, psi: Array) -> tuple[Array, Array]:
        """T, and the time in each resting slot per unit of level in each moving one."""
        excursions, moving = self.rates @ psi[self.opened] @ self.landing, self.moving
        if self._opens_once:
            folded = self.moves.astype(excursions.dtype)
            folded[self.under] += excursions
        else:
            folded = self.moves + summed(excursions, self.under, self.count)
        rows = folded[:, :moving] * self._slowness
        generator, resting = rows[:, :, :moving], rows[:, :, moving:]
        if resting.size:
            leaving = folded[:, moving:, :moving]
            leak = leaving.sum(axis=2) + ~self.is_used[:, moving:]
            resting = resting @ leaky_inverse(folded[:, moving:, moving:], leak)
            generator = generator + resting @ leaving
        generator = np.ascontiguousarray(generator)
        diagonal(generator)[:] = 0
        diagonal(generator)[:] = -generator.sum(axis=2)
        return generator, resting

    def slope(self, psi: Array) -> Array:
        """-Ψ', which is how Ψ changes on the way down."""
        psi, up = self.stochastic(psi), self.up
        generator, _ = self.censored(psi)
        both = generator[:, :up] + psi @ generator[:, up:]
        return np.asarray(both[:, :, up:] + both[:, :, :up] @ psi)

    def motion(self, psi: Array) -> Motion:
        psi, up, moving = self.stochastic(psi), self.up, self.moving
        generator, resting = self.censored(psi)
        spread = np.zeros((self.count, up, self.phases.shape[1]), generator.dtype)
        spread[:, range(up), range(up)] = self._slowness[:, :up, 0]
        spread[:, :, up:moving] = psi * self._slowness[:, up:].mT
        spread[:, :, moving:] = resting[:, :up] + psi @ resting[:, up:]
        return Motion(generator[:, :up, :up] + psi @ generator[:, up:, :up], spread)

    def carried(self, flux: Array, motion: Motion) -> Array:
        """f K, for fluxes of shape (colors, any, up)."""
        opening = (flux @ motion.spread)[self.under] @ self.rates
        return np.asarray(flux @ motion.growth + summed(opening, self.opened, self.count))

    def whole_growth(self, motion: Motion) -> Array:
        """K as one matrix over colors and rising slots. An unused slot decays at the rate 1."""
        whole = np.zeros((self.count, self.up, self.count, self.up), motion.growth.dtype)
        whole[range(self.count), :, range(self.count)] = motion.growth
        whole[self.under, :, self.opened] += motion.spread[self.under] @ self.rates
        unused = ~self.is_used[:, : self.up].ravel()
        return np.asarray(whole.reshape(len(unused), -1) - np.diag(unused * 1.0))
