"""Fast paths for a large first-order queue with one regime and an infinite buffer. Each checks its own result."""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, Exit, System
from mfqlang.solve.cost import DOUBLE, Work, dense_work
from mfqlang.solve.fast.jump_costs import METHOD, jump_work, long_direction
from mfqlang.solve.kernel.censored import Censored, first_order, restricted
from mfqlang.solve.kernel.exponential import window
from mfqlang.solve.kernel.riccati import by_iteration, first_return
from mfqlang.solve.markov.birth_death import CHUNK, Spectrum, as_birth_death
from mfqlang.solve.markov.gth import stationary
from mfqlang.solve.regimes.graph import Support

# Below this, the general kernel takes no time to speak of.
_FEWEST_STATES = 150
# For each state and each mode. `benchmarks/estimates.py` compares it with a measurement.
_SPECTRUM_SECONDS = 1.2e-7
# The relative error of a result has three parts. First, the tolerance to which Ψ is found.
_PSI_ERROR = 1e-14
# Then about 15 ulps for each move that a path makes under K, which is the condition of inv(-K).
_ERROR_PER_MOVE = 3e-15
# Last, an ulp for each short step in exp(K x), since each squaring doubles its rounding.
_ERROR_PER_STEP = 2e-16
# The flows must balance to this share of their size, or the general kernel is used instead.
_BALANCE_TOLERANCE = 1e-12


class MatrixExponential:
    """The density p Q₀₊ exp(K x) [I, Ψ] / |r|, with K = G₊₊ + Ψ G₋₊. It needs no ladder.

    G is the censored generator and r the drift. The mass p at level 0 is the stationary vector of the phases
    that stay there, with each excursion replaced by Ψ, and Q₀₊ holds their rates into the rising phases.
    `moves` is (n, n) for n phases. Each result is a pair, values and their errors, with a last axis of n.
    `is_sound` says whether the flows balance.

    This is equation (2) of B. Van Houdt, "Colored Markov Modulated Fluid Queues" (2026).
    """

    def __init__(self, moves: Array, censored: Censored) -> None:
        psi = by_iteration(censored)
        self.method = "iteration for Ψ"
        if psi is None:
            self.method = "doubling for Ψ alone"
            psi = first_return(censored)[0]
        self.exponentials = 0
        up = censored.rising
        rising, staying = censored.ports[:up], np.concatenate([censored.ports[up:], censored.resting])
        self._censored, self._psi = censored, psi
        self._growth = censored.generator[:up, :up] + psi @ censored.generator[up:, :up]
        self._visits = np.linalg.inv(-self._growth)
        folded, leaving = moves[np.ix_(staying, staying)], moves[np.ix_(staying, rising)]
        folded[:, : psi.shape[1]] += leaving @ psi
        self._mass = np.zeros(len(moves))
        self._mass[staying] = stationary(folded)
        self._start = self._mass[staying] @ leaving
        self._scale = 1 / (self._mass.sum() + self._spread(self._start @ self._visits).sum())
        self._rates = np.abs(self._growth.diagonal())
        self._rounding = _PSI_ERROR + _ERROR_PER_MOVE * (np.abs(self._visits) @ self._rates).max()
        flux = self._start @ self._visits
        missing = (
            np.concatenate([-self._start, self._start @ psi])
            - np.concatenate([flux, flux @ psi]) @ censored.generator
        )
        is_balanced = np.abs(missing).sum() < _BALANCE_TOLERANCE * flux @ self._rates
        self.is_sound = bool(is_balanced and self._visits.min() >= 0)

    def _spread(self, flux: Array) -> Array:
        return self._censored.occupancy(np.concatenate([flux, flux @ self._psi], axis=-1))

    def at_zero(self) -> tuple[Array, Array]:
        """P(level = 0, k) for each phase k."""
        return self._mass * self._scale, self._mass * self._scale * self._rounding

    def window(self, low: float, high: float, degree: int) -> tuple[Array, Array]:
        """E[(level - low)ᵏ; low < level < high] for k = 0..degree; with degree -1, the density at `low`."""
        if low > 0:
            self.exponentials += 1
        if low < high < np.inf:
            self.exponentials += 1
        flux = window(self._start, self._growth, lambda row: row @ self._visits, low, high, degree)
        found = self._spread(flux) * self._scale
        farthest = high if high < np.inf else low
        return found, found * (self._rounding + _ERROR_PER_STEP * self._rates.max() * farthest)


def has_shortcut(system: System, support: Support) -> bool:
    """Whether the queue is large, first-order and unbounded, with no jumps and the same rates at every level."""
    bottom = system.thresholds[0]
    if system.size < _FEWEST_STATES or system.is_discrete or system.is_bounded or len(system.thresholds) > 1:
        return False
    dynamics = system.regimes[0]
    is_plain = (
        bottom.arrival is None
        and dynamics.clock.all()
        and not dynamics.variance.any()
        and support.inside.all()
    )
    rises_from_zero = ((bottom.exits == Exit.UP) == (dynamics.drift > 0)).all() and (dynamics.drift > 0).any()
    return bool(is_plain and bottom.dynamics.rates is dynamics.rates and rises_from_zero)


def shortcut_work(system: System, support: Support) -> tuple[str, Work] | None:
    """The name of the fast path that will be tried, and what it will take."""
    if long_direction(system, support):
        return METHOD, jump_work(system, support)
    if not has_shortcut(system, support):
        return None
    dynamics = system.regimes[0]
    chain = as_birth_death(dynamics.rates, system.size)
    if not chain:
        return "iteration or doubling for Ψ", dense_work(system.size, 2, 6, 20)
    if not chain.rises_at_one_end(dynamics.drift):
        return None
    kept = chain.likely_states()
    size, modes = kept.stop - kept.start, int(np.count_nonzero(dynamics.drift[kept] > 0))
    scratch = DOUBLE * size * (modes + 11 * min(size, CHUNK))
    return Spectrum.method, Work(DOUBLE * size * modes, scratch, _SPECTRUM_SECONDS * size**2, phases=size)


def shortcut(system: System, support: Support) -> Spectrum | MatrixExponential | None:
    """The law by a fast path, or None if none applies or its check fails."""
    if not has_shortcut(system, support):
        return None
    dynamics = system.regimes[0]
    found: Spectrum | MatrixExponential
    if chain := as_birth_death(dynamics.rates, system.size):
        found = Spectrum(chain, dynamics.drift)
    else:
        moves, leak = restricted(dynamics, np.arange(system.size), 0.0)
        found = MatrixExponential(moves, first_order(moves, leak, dynamics.drift, dynamics.variance))
    return found if found.is_sound else None
