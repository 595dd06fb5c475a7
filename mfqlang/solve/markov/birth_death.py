"""Birth-death environments: their stationary law, and an infinite buffer's law from its spectrum.

P(level > x, k) = Σᵢ aᵢ πₖ hₖ(zᵢ) exp(zᵢ x), over the negative eigenvalues of Q h = z R h. This is the
expansion of Anick, Mitra and Sondhi, for any birth-death chain whose rising states lie at one end. With h₀ =
1 at the other end, d the mean drift and zⱼ the positive eigenvalues, orthogonality gives

    aᵢ = -d Πⱼ (1 - zᵢ/zⱼ) / Σₖ πₖ rₖ hₖ(zᵢ)².

The cost is quadratic in the number of states. Sums over i can cancel, so each result comes with its error.

D. Anick, D. Mitra and M. M. Sondhi, "Stochastic theory of a data-handling system with multiple sources",
Bell System Technical Journal 61 (1982), 1871-1894.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, Edges, accumulate

# States rarer than exp(this) are left out, which moves no probability by as much as a double can hold.
_NEGLIGIBLE_LOG = -760.0
# Modes are found this many at a time, which bounds the scratch memory.
CHUNK = 500
# The relative error allowed for one term of the expansion: about 1000 ulps, for its products over all states.
_ROUNDING = 2e-13
# After one Rayleigh step, a second must move an eigenvalue by less than this share of it.
_EIGENVALUE_TOLERANCE = 1e-12
# The expansion must give the rising states no mass at level 0, to this share of their probability.
_BOUNDARY_TOLERANCE = 1e-11
# A birth-death chain has two edges for each state. Twice that allows for edges that are listed in parts.
_MOST_EDGES_PER_STATE = 4


class BirthDeath(NamedTuple):
    """`births[k]` leads from k to k + 1, and `deaths[k]` back."""

    births: Array
    deaths: Array

    def log_law(self) -> Array:
        """The logarithm of the stationary law, summed outward from its mode, where rounding matters most."""
        steps = np.log(self.births / self.deaths)
        mode = int(np.argmax(np.concatenate([[0], np.cumsum(steps)])))
        logs = np.concatenate([-np.cumsum(steps[:mode][::-1])[::-1], [0], np.cumsum(steps[mode:])])
        return np.asarray(logs - math.log(np.exp(logs).sum()))

    def likely_states(self) -> slice:
        first, last = np.flatnonzero(self.log_law() > _NEGLIGIBLE_LOG)[[0, -1]].tolist()
        return slice(first, last + 1)

    def rises_at_one_end(self, drift: Array) -> bool:
        """Whether the likely states run from falling to rising, in the order in which `Spectrum` takes them."""
        way = 1 if drift[-1] > 0 else -1
        signs = np.sign(drift[self.likely_states()])[::way]
        return bool(signs[0] < 0 and (np.diff(signs) >= 0).all())


def as_birth_death(rates: Edges, size: int) -> BirthDeath | None:
    """The chain, if every state moves to both of its neighbours and to no other state."""
    step = rates.target - rates.origin
    if size < 2 or len(step) > _MOST_EDGES_PER_STATE * size or np.abs(step).max(initial=0) != 1:
        return None
    births, deaths = (
        accumulate(rates.origin[step == way], rates.weight[step == way], size) for way in (1, -1)
    )
    if not (births[:-1].all() and deaths[1:].all()):
        return None
    return BirthDeath(births[:-1], deaths[1:])


def _rough_eigenvalues(chain: BirthDeath, drift: Array) -> Array:
    """On the chain's edges the pencil is one symmetric tridiagonal matrix, without the eigenvalue 0."""
    from scipy.linalg import eigvalsh_tridiagonal

    births, deaths = chain
    for resting in np.flatnonzero(drift == 0)[::-1]:
        leaving = births[resting] + deaths[resting - 1]
        births, deaths = (
            np.concatenate(
                [rates[: resting - 1], [rates[resting - 1] * rates[resting] / leaving], rates[resting + 1 :]]
            )
            for rates in (births, deaths)
        )
    drift = drift[drift != 0]
    diagonal = -births / drift[:-1] - deaths / drift[1:]
    return np.asarray(
        eigvalsh_tridiagonal(diagonal, np.sqrt(deaths[:-1] * births[1:]) / drift[1:-1], lapack_driver="sterf")
    )


def _ratios(onward: Array, back: Array, shift: Array) -> tuple[Array, Array]:
    """From one end: h[k + 1] / h[k], and each state's net rate back.

    The recurrence carries that net rate, so the generator's diagonal is never formed and then cancelled.
    """
    ratios, pull = np.empty((len(onward), shift.shape[1])), np.zeros(shift.shape)
    for k, (forth, returning) in enumerate(zip(onward.tolist(), back.tolist(), strict=True)):
        total = pull[k] + shift[k]
        np.add(total, forth, out=ratios[k])
        np.divide(total * returning, ratios[k], out=pull[k + 1])
    return ratios / onward[:, None], pull


def _modes(chain: BirthDeath, drift: Array, values: Array) -> tuple[Array, Array, Array]:
    """The eigenvectors at m approximate eigenvalues, for n states, by twisted factorization.

    The results are a Rayleigh step for each value (m,), the vectors y = h √π with their peaks at 1 (n, m),
    and log y₀ (m,), which is complex where y₀ is negative. See B. N. Parlett and I. S. Dhillon, "Fernando's
    solution to Wilkinson's problem", Linear Algebra and its Applications 267 (1997), 247-279.
    """
    shift = np.outer(drift, values)
    upward, from_below = _ratios(chain.births, chain.deaths, shift)
    downward, from_above = (
        part[::-1] for part in _ratios(chain.deaths[::-1], chain.births[::-1], shift[::-1])
    )
    misses = from_below + from_above + shift
    twist = np.argmin(np.nan_to_num(np.abs(misses), nan=np.inf), axis=0)
    scale = np.sqrt(chain.births / chain.deaths)[:, None]
    is_below = np.arange(len(upward))[:, None] < twist
    lower, upper = np.where(is_below, 1 / (upward * scale), 1), np.where(is_below, 1, scale / downward)
    vectors = np.ones(shift.shape)
    vectors[:-1] = np.cumprod(lower[::-1], axis=0)[::-1]
    vectors[1:] *= np.cumprod(upper, axis=0)
    step = -misses[twist, np.arange(len(values))] / (drift @ vectors**2)
    log_size = np.log(np.abs(lower)).T.copy().sum(axis=1)
    is_negative = (lower < 0).sum(axis=0) % 2
    return step, vectors, log_size + 1j * np.pi * is_negative


class Spectrum:
    """The expansion for a stable queue with this drift in each state.

    `is_sound` says whether it applies and passed its check. Each result is a pair, values and their errors,
    with a last axis over all states. If no likely state rises, the level is always 0.
    """

    method = "birth-death spectrum"
    exponentials = 0

    def __init__(self, chain: BirthDeath, drift: Array) -> None:
        self._size = len(drift)
        applies = chain.rises_at_one_end(drift)
        self._way = 1 if drift[-1] > 0 else -1
        if self._way < 0:
            chain, drift = BirthDeath(chain.deaths[::-1], chain.births[::-1]), drift[::-1]
        logs = chain.log_law()
        self._kept = chain.likely_states()
        first, last = self._kept.start, self._kept.stop - 1
        chain = BirthDeath(chain.births[first:last], chain.deaths[first:last])
        drift, logs = drift[self._kept], logs[self._kept]
        self._law, self._is_rising = np.exp(logs), drift > 0
        self.is_sound = applies and self._expand(chain, drift, logs)

    def _expand(self, chain: BirthDeath, drift: Array, logs: Array) -> bool:
        """Finds the negative eigenvalues and the terms aᵢ πₖ hₖ(zᵢ), and says whether they pass the checks."""
        if drift[-1] <= 0:
            self._values, self._terms = np.zeros(0), np.zeros((0, len(drift)))
            return True
        values = _rough_eigenvalues(chain, drift)
        if not np.isfinite(values).all() or (values < 0).sum() != self._is_rising.sum():
            return False
        for first in range(0, len(values), CHUNK):
            values[first : first + CHUNK] += _modes(chain, drift, values[first : first + CHUNK])[0]
        self._values, growing = values[values < 0], values[values > 0]
        terms, mean_drift = [], self._law @ drift
        for first in range(0, len(self._values), CHUNK):
            own = self._values[first : first + CHUNK]
            step, vectors, log_first = _modes(chain, drift, own)
            if not (np.abs(step) < _EIGENVALUE_TOLERANCE * np.abs(own)).all():
                return False
            log_scale = np.log1p(-own[:, None] / growing).sum(axis=1) + log_first - logs[0] / 2
            coefficients = -mean_drift * np.exp(log_scale).real / (drift @ vectors**2)
            terms.append(coefficients[:, None] * vectors.T * np.exp(logs / 2))
        self._terms = np.vstack(terms)
        # The level is never 0 in a rising state. Nothing above has used that.
        missing = (self._terms.sum(axis=0) - self._law)[self._is_rising]
        return bool(np.abs(missing).sum() <= _BOUNDARY_TOLERANCE * self._law[self._is_rising].sum())

    def _over_all_states(self, values: Array) -> Array:
        spread = np.zeros((*values.shape[:-1], self._size))
        spread[..., self._kept] = values
        return spread[..., :: self._way]

    def _combined(self, factors: Array) -> tuple[Array, Array]:
        errors = _ROUNDING * np.abs(factors) @ np.abs(self._terms)
        return self._over_all_states(factors @ self._terms), self._over_all_states(errors)

    def at_zero(self) -> tuple[Array, Array]:
        """P(level = 0, k) for each state k."""
        tail, error = self._combined(np.ones(len(self._values)))
        can_stay = self._over_all_states(~self._is_rising)
        return (self._over_all_states(self._law) - tail) * can_stay, error * can_stay

    def window(self, low: float, high: float, degree: int) -> tuple[Array, Array]:
        """E[(level - low)ᵏ; low < level < high] for k = 0..degree; with degree -1, the density at `low`."""
        from scipy.special import factorial, gammainc

        decay, orders = -self._values, np.arange(degree + 1)[:, None]
        if degree < 0:
            shapes = decay[None, :]
        else:
            shapes = factorial(orders) / decay**orders * gammainc(orders + 1, decay * (high - low))
        return self._combined(shapes * np.exp(-decay * low))
