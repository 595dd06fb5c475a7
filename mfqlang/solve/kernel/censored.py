"""A regime as the layer kernel sees it: only rising and falling ports, with rates per unit of level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mfqlang.solve.blocks import Array, Dynamics, Rates, diagonal, for_each, times
from mfqlang.solve.markov.gth import leaky_inverse


@dataclass(frozen=True, eq=False)
class Censored:
    """The chain of phases, watched only while the level moves, with distance in place of time.

    There are n ports, rising first, and z resting phases. A Brownian phase has two ports. In a batch,
    `generator`, `leak` and `time_resting` have a first axis more.

    ports         (n,) each port's phase, as a place in the input
    rising        the number of rising ports
    speed         (n,) how fast the level moves in each port
    generator     (n, n) rates per unit of level; its rows sum to `-leak`
    leak          (n,) the rate per unit of level at which paths vanish
    resting       (z,) the phases with neither drift nor variance
    time_resting  (n, z) the time in each resting phase, per unit of time in each port
    size          the number of phases in the input
    """

    ports: Array
    rising: int
    speed: Array
    generator: Array
    leak: Array
    resting: Array
    time_resting: Array
    size: int

    def occupancy(self, flux: Array) -> Array:
        """Rows of flux through the ports, as density in each phase."""
        density = flux / self.speed
        spread = np.zeros((*flux.shape[:-1], self.size), np.result_type(density, self.time_resting))
        spread[..., self.ports[: self.rising]] = density[..., : self.rising]
        spread[..., self.ports[self.rising :]] += density[..., self.rising :]
        spread[..., self.resting] = density @ self.time_resting
        return spread


def restricted(dynamics: Dynamics, phases: Array, s: Rates) -> tuple[Array, Array]:
    """The rates among these phases, and their leak: by the clock at rate s, or to other phases."""
    block = dynamics.rates.block(phases, phases, len(dynamics.clock))
    moves = block[:, :-1]
    np.fill_diagonal(moves, 0)
    return moves, block[:, -1] + dynamics.leak_at(s)[..., phases]


def first_order(moves: Array, leak: Array, drift: Array, variance: Array, span: float = np.inf) -> Censored:
    """Split each Brownian phase into two ports, censor the resting phases, and divide by the speeds.

    With drift r and variance σ², write the density as f = g₊ + g₋ and the flux r f - σ² f'/2 as
    v (g₊ - g₋). Then g± are exactly two first-order phases of speed v. They swap at rates
    v (v ∓ r) / σ², and share each rate into the phase, the diagonal included, in halves.

    `moves` is (m, m) with a zero diagonal, `drift` and `variance` are (m,), and `leak` is (m,) or a batch of
    such. The members of a batch share their speeds. `span` is the extent of the buffer. If some resting
    phases can never be left, the generator is not finite, and the ladder refuses it.
    """
    is_brownian = variance > 0
    rising = ((drift > 0) | is_brownian).nonzero()[0]
    falling = ((drift < 0) | is_brownian).nonzero()[0]
    resting = ((drift == 0) & ~is_brownian).nonzero()[0]
    ports = np.concatenate([rising, falling])
    order = np.concatenate([ports, resting])
    count = len(ports)
    rates = for_each(leak.shape[:-1], moves[..., order[:, None], order], np.result_type(moves, leak))
    speed = np.abs(drift[ports])
    if is_brownian.any():
        rates *= np.where(is_brownian[order], 0.5, 1.0)
        ups = np.flatnonzero(is_brownian[rising])
        downs = len(rising) + np.flatnonzero(is_brownian[falling])
        leaving = (moves.sum(axis=-1) + leak)[..., is_brownian]
        r, sigma2 = drift[is_brownian], variance[is_brownian]
        excess = _excess_speed(np.abs(r), sigma2, np.abs(leaving).reshape(-1, len(r)).max(axis=0), span)
        v = np.abs(r) + excess
        speed[ups] = speed[downs] = v
        rates[..., ups, downs] = v * (excess + (np.abs(r) - r)) / sigma2 - leaving / 2
        rates[..., downs, ups] = v * (excess + (np.abs(r) + r)) / sigma2 - leaving / 2
    generator, port_leak = rates[..., :count, :count], leak[..., ports]
    time_resting = np.zeros((count, 0))
    if len(resting):
        waking = rates[..., count:, :count]
        time_resting = rates[..., :count, count:] @ leaky_inverse(
            rates[..., count:, count:], leak[..., resting] + waking.sum(axis=-1)
        )
        generator = generator + time_resting @ waking
        port_leak = port_leak + times(leak[..., resting], time_resting.mT)
    generator, port_leak = generator / speed[:, None], port_leak / speed
    staying = diagonal(generator)
    staying[:] = 0
    staying[:] = -generator.sum(axis=-1) - port_leak
    return Censored(ports, len(rising), speed, generator, port_leak, resting, time_resting, len(drift))


def _excess_speed(pull: Array, variance: Array, leaving: Array, span: float) -> Array:
    """v - |r|, just large enough that no swap rate is negative: a larger v would cost digits."""
    spread = variance * leaving
    excess = np.divide(
        2 * spread, pull + np.sqrt(pull**2 + 4 * spread), out=np.zeros(len(pull)), where=spread > 0
    )
    # A phase with little drift that is seldom left still needs a speed: that of diffusing across the buffer.
    excess = np.maximum(excess, variance / span - pull)
    return np.where(excess + pull > 0, excess, variance)
