"""From the empty queue up: the long-run law of the level, the top color and the phase.

The rising flux obeys f' = f K within a regime (see `regime.py`), and passes each threshold by that threshold's
chain. Let g be the flux weighted by the amount of one color c. A rise adds to that amount just while c is on top, and
an excursion that returns leaves it as it was. So g' = g K + f E, where E keeps the color c.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, index_of, is_regime
from mfqlang.solve.kernel.exponential import whole_integral, window
from mfqlang.solve.kernel.rewards import from_the_top
from mfqlang.solve.layered.collocation import STAGES
from mfqlang.solve.layered.descent import Descent
from mfqlang.solve.layered.integrate import Tolerance
from mfqlang.solve.layered.regime import Motion
from mfqlang.solve.layered.scaled import Scaled, ScaledPath, gauss_rule, panels
from mfqlang.solve.layered.zones import summed
from mfqlang.solve.markov.gth import stationary

# A measure asks for the same window under each color on top, so the latest few are kept.
_KEPT_WINDOWS = 64
# A larger K is applied as a sparse matrix.
_LARGEST_DENSE = 300


def motions(descent: Descent, zone: int) -> Callable[[float], Motion]:
    """A finite regime's motion by the height above its lower end. The solver asks often for the same height."""
    regime, path, width = descent.regimes[zone], descent.paths[zone], descent.layers.width(zone)
    return lru_cache(STAGES + 1)(lambda height: regime.motion(path(width - height)))


class LayeredLaw:
    """Results have the shape (..., colors, nodes). With `color`, each is weighted by the amount of that color.

    The time in a phase that takes none is the fluid that it moves, or the rate at which it is entered.
    Fluxes have one row, f, or two, f and g. `log` is the logarithm of their unit, in which the total time is `total`.
    """

    def __init__(self, descent: Descent, tolerance: Tolerance, color: int = 0) -> None:
        self.descent, self._color, layers = descent, color, descent.layers
        self.paths: dict[int, ScaledPath] = {}
        self._times: dict[int, Scaled] = {}
        self._sampled: dict[int, list[tuple[float, float, Array]]] = {}
        self.moments = lru_cache(_KEPT_WINDOWS)(self._moments)
        self.entering: dict[int, Scaled] = {}
        active = descent.support[0][0]
        time = np.zeros((len(descent.support[0]), 2 if color else 1, len(active)))
        time[0, 0, active] = stationary(descent.empty_moves[np.ix_(active, active)])
        current = Scaled(time, 0.0).rescaled()
        for zone in range(len(layers.zones)):
            if is_regime(zone):
                current = self._through_regime(zone, current, tolerance)
            else:
                self._times[zone] = current
            if current.log == -math.inf:
                break
        logs = [found.log for found in (*self._times.values(), *self.entering.values())]
        self.log = max([*logs, *(path.highest for path in self.paths.values())])
        whole = [self._whole(zone) for zone in range(len(layers.zones))]
        self.total = float(
            sum((found[:, 0] * zone.clock).sum() for found, zone in zip(whole, layers.zones, strict=True))
        )
        self.times = [found[:, -1] / self.total for found in whole]

    def _through_regime(self, zone: int, below: Scaled, tolerance: Tolerance) -> Scaled:
        """From the times at the threshold below to those at the threshold above."""
        descent, color, regime = self.descent, self._color, self.descent.regimes[zone]
        under, opened, rates = descent.layers.zones[zone - 1].openings
        rising = regime.slots[:, : regime.up]
        flux = Scaled(
            summed(below.values[under] @ rates, opened, regime.count) @ rising.mT, below.log
        ).rescaled()
        if flux.log > -math.inf:
            self.entering[zone] = flux
        if zone not in descent.paths or zone not in self.entering:
            return flux
        motion = motions(descent, zone)

        def slope(height: float, flux: Array) -> Array:
            change = regime.carried(flux, motion(height))
            if color:
                change[color, 1] += flux[color, 0]
            return change

        self.paths[zone] = path = ScaledPath(
            slope, flux, descent.layers.width(zone), regime.reach[::-1], tolerance
        )
        arrivals = path.end.values @ rising
        return Scaled(arrivals @ descent.visits[zone + 1][:, descent.layers.size :], path.end.log).rescaled()

    def _whole(self, zone: int) -> Array:
        if zone in self._times:
            return self._times[zone].over(self.log)
        if zone in self.entering:
            return np.asarray(self._integrals(zone, 0.0, self.descent.layers.width(zone), 0, False)[0])
        count, nodes = self.descent.support[zone].shape
        return np.zeros((count, 1, nodes))

    def _moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Array:
        """E[yᵏ; low < level < high] for k = 0..degree, with y measured from one end. Degree -1 gives the density."""
        if zone not in self.entering:
            return np.zeros((max(degree, 0) + 1, *self.times[zone].shape))
        bottom = float(self.descent.layers.levels[index_of(zone)])
        found = self._integrals(zone, max(low - bottom, 0.0), high - bottom, degree, from_top)
        return np.asarray(found[:, :, -1] / self.total)

    def _integrals(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Array:
        slots = self.descent.regimes[zone].slots
        if zone not in self.paths:
            return np.asarray(self._in_tail(zone, low, high, degree, from_top) @ slots)
        if degree < 0:
            return np.asarray(self._densities(zone, np.array([low])) @ slots)
        if zone not in self._sampled:
            self._sampled[zone] = [
                (left, right, self._densities(zone, left + gauss_rule(left, right)[0]))
                for left, right in self._panels(zone)
            ]
        found = np.zeros((degree + 1, *self.entering[zone].values.shape[:2], slots.shape[1]))
        for left, right, densities in self._sampled[zone]:
            start, end = max(left, low), min(right, high)
            if start < end:
                nodes, weights = gauss_rule(start, end)
                within = densities if (start, end) == (left, right) else self._densities(zone, start + nodes)
                distance = high - start - nodes if from_top else start - low + nodes
                found += np.tensordot(weights * distance ** np.arange(degree + 1)[:, None], within, 1)
        return np.asarray(found @ slots)

    def _panels(self, zone: int) -> list[tuple[float, float]]:
        mesh = self.descent.layers.width(zone) - np.array(self.descent.paths[zone].mesh)
        path = self.paths[zone]
        return panels(np.append(mesh, path.mesh), path.breaks, lambda y: path(y).log - self.log)

    def _densities(self, zone: int, heights: Array) -> Array:
        path, motion = self.paths[zone], motions(self.descent, zone)
        return np.maximum([path(y).over(self.log) @ motion(y).spread for y in heights.tolist()], 0)

    @cached_property
    def tail(self) -> tuple[Motion, Any, Array]:
        """Above the last threshold: the motion, K over rows, colors and slots, and inv(-K)."""
        regime = self.descent.regimes[len(self.descent.support) - 1]
        motion = regime.motion(self.descent.constant)
        growth: Any = regime.whole_growth(motion)
        integral = whole_integral(growth)
        if self._color:
            keeps, zeros = np.repeat(np.arange(regime.count) == self._color, regime.up) * 1.0, 0 * growth
            growth = np.block([[growth, np.diag(keeps)], [zeros, growth]])
            integral = np.block([[integral, integral * keeps @ integral], [zeros, integral]])
        if len(growth) > _LARGEST_DENSE:
            from scipy.sparse import csr_array

            growth = csr_array(growth)
        return motion, growth, integral

    def _in_tail(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Array:
        motion, growth, integral = self.tail
        start = self.entering[zone].over(self.log).swapaxes(0, 1)
        rows = window(start.ravel(), growth, lambda row: row @ integral, low, high, degree)
        if from_top:
            rows = from_the_top(rows, high - low)
        return np.asarray(rows.reshape(-1, *start.shape).swapaxes(1, 2) @ motion.spread)
