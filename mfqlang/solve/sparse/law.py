"""The long-run law of a first-order queue whose environment does not depend on the level.

The tails G(x) = P(level > x, state) solve G' R = G Q in each regime, and so does G - π, which is minus the
distribution function. Let H be G above the threshold where the law peaks, and G - π below it, so that H is small
wherever the level is rare. `modes.py` writes H in each regime through one vector w. Each state that moves away from a
threshold into a regime gives one condition there. If paths do leave the threshold that way, the state has no mass on
it, and G is continuous. If they don't, no flux enters the regime, and that entry of H Q is 0.

GMRES (Saad and Schultz, 1986) meets these conditions in about ten steps, whatever the number of states.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mfqlang.solve.blocks import Array, Exit, SolveError
from mfqlang.solve.cost import Cost
from mfqlang.solve.sparse.factor import Factor, outer
from mfqlang.solve.sparse.modes import Modes, spectrum_of
from mfqlang.solve.sparse.rational import Fit, Spectrum
from mfqlang.solve.sparse.resolvent import KroneckerSum, grouping

# The centre lies this share of the way from 0 to -θ, so that a far tail keeps nearly all its digits.
_TOWARD_DECAY = 0.9
_MOST_STEPS = 80
# The correction, which estimates the error, is solved to this share of the residual in a well-conditioned model.
_CORRECTION_TOLERANCE = 0.03
# If the law peaks twice, the condition number is about exp(this) at the deepest valley that is allowed.
_DEEPEST_VALLEY = 12.0
# Each check leaves out one in this many poles.
_THINNING = 7


@dataclass(frozen=True, eq=False)
class SparseSystem:
    """`widths`, `decay_rates`, `balances` and the rows of `drifts` are by regime, and the rows of `exits` by threshold.

    The last width may be inf. A balance is the size of the mean drift, in standard deviations of the drift.
    """

    factors: Sequence[Factor]
    widths: Sequence[float]
    decay_rates: Sequence[float]
    balances: Sequence[float]
    drifts: Array
    exits: Array


class Expansion(NamedTuple):
    """For each regime: a fit, and the vectors at its poles, by pole and state, with their norms.

    `peak` is the share of π in G - H."""

    fits: list[Fit]
    vectors: list[Array]
    norms: list[Array]
    peak: float


class SparseLaw:
    """The solution, with more expansions whose differences estimate its error.

    Those in `thinned` use fewer poles, and show the error of the fits. `correction` is what one more round of GMRES would
    add, with the residual taken on the fine poles. All hold vectors that are divided by `root`, which is √π.
    """

    def __init__(self, system: SparseSystem, digits: float, widening: float = 0.0) -> None:
        self.system, factors = system, system.factors
        self.root = np.exp(outer(np.add, [factor.log_law for factor in factors]) / 2)
        self.peak, valley = peak_and_valley(system.widths, system.decay_rates, system.balances)
        self.modes = [self._modes(regime, digits, widening) for regime in range(len(system.widths))]
        heights = [0.0, *accumulate(modes.centre * modes.width for modes in self.modes)]
        # The logarithm of the factor that the modes leave out, at each threshold.
        self.log_scales = [height - heights[self.peak] for height in heights]
        self._leaving = outer(np.add, [factor.generator.diagonal() for factor in factors])
        self.steps = 0

        wanted = -self._conditions(np.zeros((len(self.modes), 2, len(self.root))), 1.0)
        sources = self._solved(wanted, 10**-digits)
        fits = [modes.fine for modes in self.modes]
        vectors = [modes.expanded(w, modes.fine) for modes, w in zip(self.modes, sources, strict=True)]
        self.solution = Expansion(fits, vectors, list(map(_norms, vectors)), 1.0)
        self.thinned = [
            self.solution._replace(fits=[_Thinned(modes, first) for modes in self.modes]) for first in (2, 5)
        ]

        ends = np.array(
            [modes.ends_of(each, modes.fine) for modes, each in zip(self.modes, vectors, strict=True)]
        )
        tolerance = _CORRECTION_TOLERANCE * min(1.0, max(min(system.balances), 1e-5)) * math.exp(-valley)
        changes = self._solved(-self._conditions(ends, 1.0), tolerance)
        vectors = [modes.expanded(w, modes.coarse) for modes, w in zip(self.modes, changes, strict=True)]
        self.correction = Expansion(
            [modes.coarse for modes in self.modes], vectors, list(map(_norms, vectors)), 0.0
        )
        for modes in self.modes:
            modes.forget_resolvents()

    def _modes(self, regime: int, digits: float, widening: float) -> Modes:
        system, rate = self.system, self.system.decay_rates[regime]
        # Where the law grows away from its peak, H is nearly constant.
        decays_outward = (rate > 0) == (regime >= self.peak)
        centre = -rate * (_TOWARD_DECAY if decays_outward else 1 - _TOWARD_DECAY)
        gap = 0.9 * (1 - _TOWARD_DECAY) * abs(rate)
        spectrum = spectrum_of(system.factors, system.drifts[regime], centre, gap, system.widths[regime])
        if spectrum.angle:
            spectrum = spectrum._replace(angle=spectrum.angle + widening * (math.pi / 2 - spectrum.angle))
        matrix = KroneckerSum(system.factors, regime, grouping(system.factors))
        return Modes(matrix, system.drifts[regime], centre, spectrum, digits)

    def _conditions(self, ends: Array, peak: float) -> Array:
        """How far each is from being met, for H at both ends of each regime and `peak` times π in G - H."""
        misses = np.zeros(self.system.drifts.shape)
        for regime, modes in enumerate(self.modes):
            for side, way, moves in ((0, Exit.UP, modes.drift > 0), (1, Exit.DOWN, modes.drift < 0)):
                threshold, other = regime + side, regime + 2 * side - 1
                if threshold == len(self.system.exits):
                    # No mode comes from infinity, so w is free there. It is taken to be 0.
                    continue
                step = ends[regime, side] - (ends[other, 1 - side] if 0 <= other < len(self.modes) else 0)
                if threshold == self.peak:
                    step += (2 * side - 1) * peak * self.root
                is_shut = moves & (self.system.exits[threshold] != way.value)
                if is_shut.any():
                    step[is_shut] = (modes.matrix.times_generator(ends[regime, side]) / self._leaving)[
                        is_shut
                    ]
                misses[regime, moves] = step[moves]
        return misses

    def _solved(self, wanted: Array, tolerance: float) -> Array:
        """The w of each regime. The norm weights each state by its speed, in which Z is nearly normal."""
        drifts, exits = self.system.drifts, self.system.exits
        unknown = drifts != 0
        if self.system.widths[-1] == math.inf:
            unknown[-1] &= drifts[-1] > 0
        # Only a condition on H Q reads the states of zero drift. They are then unknowns too, with w Q = 0.
        is_shut = ((drifts > 0) & (exits[: len(drifts)] != Exit.UP.value)).any(axis=1)
        is_shut[: len(exits) - 1] |= ((drifts[: len(exits) - 1] < 0) & (exits[1:] != Exit.DOWN.value)).any(
            axis=1
        )
        resting = (drifts == 0) & is_shut[:, None]
        unknown |= resting
        speeds = np.sqrt(np.where(resting, np.abs(drifts).mean(), np.abs(drifts))[unknown])
        right = wanted[unknown] * speeds
        scale = float(np.abs(right).max()) or 1.0

        def sources(vector: Array) -> Array:
            spread = np.zeros(unknown.shape)
            spread[unknown] = vector / speeds
            return spread

        def conditions(vector: Array) -> Array:
            self.steps += 1
            spread = sources(vector)
            ends = np.array([modes.ends(w) for modes, w in zip(self.modes, spread, strict=True)])
            misses = self._conditions(ends, 0.0)
            for regime in np.flatnonzero(resting.any(axis=1)).tolist():
                flows = self.modes[regime].matrix.times_generator(spread[regime])
                misses[regime] += resting[regime] * flows / self._leaving
            return np.asarray(misses[unknown] * speeds)

        return sources(_gmres(conditions, right / scale, tolerance)) * scale


def _gmres(operator: Callable[[Array], Array], right: Array, tolerance: float) -> Array:
    """SciPy ends by checking the residual, which costs a whole step. The caller has its own check."""
    is_done = False

    def note(residual: float) -> None:
        nonlocal is_done
        is_done = residual <= tolerance

    def applied(vector: Array) -> Array:
        return right if is_done else operator(vector)

    matrix = LinearOperator((len(right),) * 2, applied, dtype=float)
    solution, failed = gmres(
        matrix, right, rtol=tolerance, restart=_MOST_STEPS, maxiter=1, callback=note, callback_type="pr_norm"
    )
    if failed and not is_done:
        raise SolveError(f"the conditions at the thresholds were not met within {_MOST_STEPS} steps of GMRES")
    return np.asarray(solution)


class _Thinned(Fit):
    """The fine fit with some of its poles unused."""

    def __init__(self, modes: Modes, first: int) -> None:
        self._used = np.arange(len(modes.fine.poles)) % _THINNING != first
        super().__init__(modes.spectrum, modes.fine.poles[self._used])

    def __call__(self, values: Array) -> Array:
        coefficients = np.zeros((len(values), len(self._used)), complex)
        coefficients[:, self._used] = super().__call__(values)
        return coefficients


def _norms(vectors: Array) -> Array:
    return np.array([np.linalg.norm(vector) for vector in vectors])


def peak_and_valley(
    widths: Sequence[float], rates: Sequence[float], balances: Sequence[float]
) -> tuple[int, float]:
    """The threshold near which the level mostly is, and the depth of any valley before a second peak, as a logarithm.

    The shares of two peaks rest on the rare paths between them, which a small residual says nothing about.
    """
    heights = np.array([0.0, *accumulate(-rate * width for rate, width in zip(rates, widths, strict=True))])
    peak = int(heights.argmax())
    sides = [side[side > -np.inf] for side in (heights[peak:], heights[peak::-1])]
    valley = float(max((side - np.minimum.accumulate(side)).max() for side in sides))
    if valley > 0:
        # Even to move against the mean drift is rare, by about the tail of a normal law.
        valley += max(balances) ** 2 / 2
    if valley > _DEEPEST_VALLEY:
        raise SolveError("the level's law has two peaks, with a valley between them too deep for resolvents")
    return peak, valley


def law_cost(factors: Sequence[Factor], widths: Sequence[float], digits: float) -> Cost:
    size, how = math.prod(factor.size for factor in factors), grouping(factors)
    angle = max(factor.angle for factor in factors)
    # The eigenvalues usually span about a hundred times as many scales as there are states.
    poles = len(widths) * Spectrum(1.0, 300.0 * size, angle, math.inf).pole_count(digits)
    steps = 0.9 * digits * (1 + 0.5 * sum(width < math.inf for width in widths)) ** 0.8
    # The fine set has twice the poles, and the correction has them once more.
    memory = size * (3 * 16 * poles + 8 * len(widths) * (steps + 12) + 100) + poles * how.held
    return Cost(memory, poles * (3 * how.setup + (steps + 3) * (how.solve + 2e-4) + 5e-3))
