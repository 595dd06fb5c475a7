"""Fast paths for a large first-order queue with one regime and an infinite buffer. Each checks its own result."""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, Exit, System
from mfqlang.solve.cost import DOUBLE, Work, dense_work
from mfqlang.solve.kernel.censored import Censored, first_order, restricted
from mfqlang.solve.kernel.exponential import window
from mfqlang.solve.kernel.riccati import by_iteration, first_return
from mfqlang.solve.markov.birth_death import CHUNK, Spectrum, as_birth_death
from mfqlang.solve.markov.gth import stationary
from mfqlang.solve.regimes.graph import Support

# Below this, the general kernel takes no time to speak of.
_FEWEST_STATES = 150
# For each state and each mode.
_SPECTRUM_SECONDS = 1.2e-7


class MatrixExponential:
    """The density p Q₀₊ exp(K x) [I, Ψ] / |r| of Van Houdt's equation (2), with no ladder to keep."""

    def __init__(self, moves: Array, medium: Censored) -> None:
        psi = by_iteration(medium)
        self.method = "doubling for Ψ alone" if psi is None else "iteration for Ψ"
        psi = first_return(medium)[0] if psi is None else psi
        self.exponentials = 0
        up = medium.rising
        rising, staying = medium.ports[:up], np.concatenate([medium.ports[up:], medium.resting])
        self._medium, self._psi = medium, psi
        self._growth = medium.generator[:up, :up] + psi @ medium.generator[up:, :up]
        self._visits = np.linalg.inv(-self._growth)
        folded, leaving = moves[np.ix_(staying, staying)], moves[np.ix_(staying, rising)]
        folded[:, : psi.shape[1]] += leaving @ psi
        self._mass = np.zeros(len(moves))
        self._mass[staying] = stationary(folded)
        self._start = self._mass[staying] @ leaving
        self._scale = 1 / (self._mass.sum() + self._spread(self._start @ self._visits).sum())
        self._rates = np.abs(self._growth.diagonal())
        self._rounding = 1e-14 + 3e-15 * (np.abs(self._visits) @ self._rates).max()
        flux = self._start @ self._visits
        missing = (
            np.concatenate([-self._start, self._start @ psi])
            - np.concatenate([flux, flux @ psi]) @ medium.generator
        )
        self.is_sound = bool(np.abs(missing).sum() < 1e-12 * flux @ self._rates and self._visits.min() >= 0)

    def _spread(self, flux: Array) -> Array:
        return self._medium.occupancy(np.concatenate([flux, flux @ self._psi], axis=-1))

    def at_zero(self) -> tuple[Array, Array]:
        return self._mass * self._scale, self._mass * self._scale * self._rounding

    def window(self, low: float, high: float, degree: int) -> tuple[Array, Array]:
        self.exponentials += (low > 0) + (low < high < np.inf)
        found = (
            self._spread(window(self._start, self._growth, lambda row: row @ self._visits, low, high, degree))
            * self._scale
        )
        # Squaring exp(K h) doubles its rounding each time.
        return found, found * (self._rounding + 2e-16 * self._rates.max() * (high if high < np.inf else low))


def has_shortcut(system: System, support: Support) -> bool:
    bottom = system.thresholds[0]
    if system.size < _FEWEST_STATES or system.is_discrete or system.is_bounded or len(system.thresholds) > 1:
        return False
    zone = system.regimes[0]
    is_plain = (
        bottom.arrival is None and zone.clock.all() and not zone.variance.any() and support.inside.all()
    )
    rises_from_zero = ((bottom.exits == Exit.UP) == (zone.drift > 0)).all() and (zone.drift > 0).any()
    return bool(is_plain and bottom.dynamics.rates is zone.rates and rises_from_zero)


def shortcut_work(system: System, support: Support) -> tuple[str, Work] | None:
    """The name of the fast path that `shortcut` will try, and what it will take."""
    if not has_shortcut(system, support):
        return None
    zone = system.regimes[0]
    if not (chain := as_birth_death(zone.rates, system.size)):
        return "iteration or doubling for Ψ", dense_work(system.size, 2, 6, 20)
    if not chain.rises_at_one_end(zone.drift):
        return None
    kept = chain.likely_states()
    size, modes = kept.stop - kept.start, int(np.count_nonzero(zone.drift[kept] > 0))
    scratch = DOUBLE * size * (modes + 11 * min(size, CHUNK))
    return Spectrum.method, Work(DOUBLE * size * modes, scratch, _SPECTRUM_SECONDS * size**2, phases=size)


def shortcut(system: System, support: Support) -> Spectrum | MatrixExponential | None:
    if not has_shortcut(system, support):
        return None
    zone = system.regimes[0]
    found: Spectrum | MatrixExponential
    if chain := as_birth_death(zone.rates, system.size):
        found = Spectrum(chain, zone.drift)
    else:
        moves, leak = restricted(zone, np.arange(system.size), 0.0)
        found = MatrixExponential(moves, first_order(moves, leak, zone.drift, zone.variance))
    return found if found.is_sound else None
