"""Each statistic as a few sums that are kept as samples go by, so that memory does not grow with the run.

A tally is set up on a first look at the samples. Its `sums` are linear in the samples' weights. Its `estimate` takes
them by path and batch.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import Array, Estimate
from mfqlang.simulate.intervals import ROUNDING, ratio
from mfqlang.simulate.samples import PATH, Samples, weighted_quantiles

Warn = Callable[[Diagnostic], None]
MORE_TIME = "raise `--seconds`"
# What fewer batches than this have seen has no trustworthy interval.
FEWEST_BATCHES = 6
# A value that this many independent paths take is a point mass. One path repeats any value at which it rests.
_PATHS_AT_A_POINT_MASS = 3
# A run has about this many times the samples of its first look.
_RUN_OVER_LOOK = 10
# A mean is lopsided if its error is above this share of it, and the largest few batches make most of that error.
_NOTICEABLE, _MOST = 0.2, 0.55
_RARE_TAIL = 1e-3


def too_rare(measure: Measure, what: str) -> ModelError:
    return measure.site.error(f"{what} too rare to see", MORE_TIME)


class Tally(ABC):
    """`unseen` bounds the probability of what never happened, and `range` is that of the estimate."""

    size = 2
    range = -math.inf, math.inf

    def __init__(self, measure: Measure, first: Samples) -> None:
        self.measure, self.unseen = measure, 0.0
        values, found = self._read(first)
        self.prepare(values[found.weights > 0], found.only(found.weights > 0))

    def _read(self, samples: Samples) -> tuple[Array, Samples]:
        if self.measure.given and len(samples):
            samples = samples.only(samples(self.measure.given) == 1)
        if self.measure.event and np.isinf(samples.weights).any():
            raise self.measure.site.error("a Brownian level meets this threshold infinitely often")
        subject = self.measure.subject
        return samples(subject) if subject else np.ones(len(samples)), samples

    def prepare(self, values: Array, samples: Samples) -> None:  # noqa: B027
        pass

    def sums(self, samples: Samples) -> Array:
        values, samples = self._read(samples)
        return self._sums(values, samples.weights)

    def stakes(self, samples: Samples) -> tuple[Array, Samples]:
        """How much the estimate rests on each of the samples that count."""
        values, samples = self._read(samples)
        return samples.weights * self._stakes(values, samples.weights), samples

    @abstractmethod
    def _sums(self, values: Array, weights: Array) -> Array: ...

    @abstractmethod
    def _stakes(self, values: Array, weights: Array) -> Array: ...

    @abstractmethod
    def main(self, sums: Array) -> tuple[Array, Array]:
        """The ratio that shows whether the run has settled."""

    @abstractmethod
    def estimate(self, sums: Array, warn: Warn) -> Estimate: ...

    def ratio(self, sums: Array) -> tuple[Array, Array]:
        """The ratio that is the estimate. A quantile and a density have none."""
        return self.main(sums)

    def _require_samples(self, weights: Array) -> None:
        if np.count_nonzero(weights) < FEWEST_BATCHES:
            raise too_rare(self.measure, "what this measure is taken over was")

    def _if_rare(self, found: Estimate, sightings: Array, scale: float, what: str, warn: Warn) -> Estimate:
        """Too few sightings give no interval. `scale` is the value if the rare thing were sure."""
        seen = np.count_nonzero(sightings)
        if seen >= FEWEST_BATCHES:
            return found
        message = f"{what} was too rare to see: it happened in {seen} of {sightings.size:,} batches"
        warn(self.measure.site.warning(message, MORE_TIME))
        return Estimate(found, 3 * found.error + scale * self.unseen)


class Probability(Tally):
    """The weight on each side is summed apart, so that a probability near 1 keeps the digits of its opposite."""

    def _sums(self, values: Array, weights: Array) -> Array:
        return np.array([weights @ values, weights @ (1 - values)])

    def _stakes(self, values: Array, weights: Array) -> Array:
        return values if weights @ values <= weights @ (1 - values) else 1 - values

    def main(self, sums: Array) -> tuple[Array, Array]:
        return sums[..., int(sums[..., 0].sum() > sums[..., 1].sum())], sums.sum(axis=-1)

    def ratio(self, sums: Array) -> tuple[Array, Array]:
        return sums[..., 0], sums.sum(axis=-1)

    def estimate(self, sums: Array, warn: Warn) -> Estimate:
        rarer, total = self.main(sums)
        self._require_samples(total)
        is_opposite = sums[..., 0].sum() > sums[..., 1].sum()
        found = self._if_rare(
            ratio(rarer, total), rarer, 1.0, "the opposite" if is_opposite else "this", warn
        )
        return Estimate(1 - found, found.error + math.ulp(1.0)) if is_opposite else found


class Mean(Tally):
    size = 3

    def _sums(self, values: Array, weights: Array) -> Array:
        return np.array([weights @ values, weights.sum(), weights @ (values != 0)])

    def _stakes(self, values: Array, weights: Array) -> Array:
        return np.where(np.isfinite(values), np.abs(values), 0.0)

    def main(self, sums: Array) -> tuple[Array, Array]:
        return sums[..., 0], sums[..., 1]

    def estimate(self, sums: Array, warn: Warn) -> Estimate:
        above, below = self.main(sums)
        self._require_samples(below)
        found = ratio(above, below)
        if math.isinf(found):
            return found
        usual = abs(above.sum() / sums[..., 2].sum()) if sums[..., 2].any() else 1.0
        return self._if_rare(
            self._if_lopsided(found, above, below, warn), sums[..., 2], usual, "a value other than 0", warn
        )

    def _if_lopsided(self, found: Estimate, above: Array, below: Array, warn: Warn) -> Estimate:
        """A mean that rests on a few batches is most often too small, and its interval too narrow."""
        squares = np.sort(((above - found * below) / (np.abs(above).max() or 1.0)).ravel() ** 2)
        is_noticeable = found.error > _NOTICEABLE * abs(found) and np.count_nonzero(above) >= FEWEST_BATCHES
        if not is_noticeable or squares[-max(2, len(squares) // 20) :].sum() < _MOST * squares.sum():
            return found
        message = "this rests on a few runs with very large values, so it may be far off"
        warn(self.measure.site.warning(message, MORE_TIME))
        return Estimate(found, 2 * found.error)


class Variance(Mean):
    """Powers are taken from the first look's mean, so that they don't cancel."""

    def prepare(self, values: Array, samples: Samples) -> None:
        finite = np.isfinite(values)
        self._centre = (
            float(np.average(values[finite], weights=samples.weights[finite])) if finite.any() else 0.0
        )

    def _sums(self, values: Array, weights: Array) -> Array:
        deviations = values - self._centre
        return np.array([weights @ deviations, weights.sum(), weights @ deviations**2])

    def _stakes(self, values: Array, weights: Array) -> Array:
        return np.where(np.isfinite(values), (values - self._centre) ** 2, 0.0)

    def ratio(self, sums: Array) -> tuple[Array, Array]:
        first, total, second = np.moveaxis(sums, -1, 0)
        mean = first.sum() / total.sum()
        return second - 2 * mean * first + mean**2 * total, total

    def estimate(self, sums: Array, warn: Warn) -> Estimate:
        _, total, second = np.moveaxis(sums, -1, 0)
        self._require_samples(total)
        if np.isinf(second).any():
            return Estimate(math.inf)
        squares = self.ratio(sums)[0]
        found = self._if_lopsided(ratio(squares, total), squares, total, warn)
        return self._if_rare(Estimate(max(found, 0.0), found.error), second, 1.0, "any other value", warn)


class Quantile(Tally):
    """A histogram, fine near the quantile. Even cells are the open intervals, and odd ones the edges between."""

    def prepare(self, values: Array, samples: Samples) -> None:
        p, finite = self.measure.argument, np.isfinite(values)
        self._sign, self._tail = (1.0, 1 - p) if p > 0.5 else (-1.0, p)
        values, weights = self._sign * values[finite], samples.weights[finite]
        if not len(values):
            values, weights = np.zeros(1), np.ones(1)
        self._is_whole = bool((values == np.rint(values)).all())
        near = np.minimum(self._tail * np.geomspace(1 / 30, 30, 300), 1)
        edges = np.unique(weighted_quantiles(values, weights, np.concatenate([near, np.linspace(0, 1, 30)])))
        edges = np.interp(
            np.arange(0, len(edges) - 0.9, 0.25 if len(edges) < 200 else 1), np.arange(len(edges)), edges
        )
        reach = (np.ptp(edges) or np.abs(edges).max() or 1.0) * np.geomspace(1e-4, 100, 150)
        edges = np.concatenate([edges[0] - reach[::3], edges, edges[-1] + reach])
        self._edges = np.unique([*edges, *np.rint(edges)] if self._is_whole else edges)
        # The last sum is the weight of the values that are not whole.
        self.size = 2 * len(self._edges) + 2

    def _sums(self, values: Array, weights: Array) -> Array:
        signed = self._sign * values
        places = self._edges.searchsorted(signed)
        cells = 2 * places + (self._edges[np.minimum(places, len(self._edges) - 1)] == signed)
        return np.append(np.bincount(cells, weights, self.size - 1), weights @ (values != np.rint(values)))

    def _stakes(self, values: Array, weights: Array) -> Array:
        if not len(values):
            return values
        signed = self._sign * values
        point = weighted_quantiles(signed, weights, np.array([self._tail]))[0]
        is_on_a_mass = weights @ (signed >= point) > 4 * self._tail * weights.sum()
        # On a point mass, what matters is that little lies beyond it. A tail of 1e-9 must be seen to be that small.
        return np.asarray(
            signed > point if is_on_a_mass and self._tail < _RARE_TAIL else signed >= point, float
        )

    def _beyond(self, sums: Array) -> tuple[Array, int]:
        """The weight of each cell and those above it, and the cell of the quantile."""
        beyond = np.cumsum(sums[..., -2::-1], axis=-1)[..., ::-1]
        return beyond, self._cell(beyond.sum(axis=(0, 1)), self._tail)

    def _cell(self, beyond: Array, tail: float) -> int:
        return max(
            int(np.count_nonzero(beyond > tail * beyond[0])) - 1, int(np.argmax(beyond < beyond[0])) - 1, 0
        )

    def main(self, sums: Array) -> tuple[Array, Array]:
        beyond, cell = self._beyond(sums)
        return beyond[..., cell], beyond[..., 0]

    def _at(self, beyond: Array, tail: float, is_whole: bool) -> float:
        cell, edges = self._cell(beyond, tail), self._edges
        if cell % 2:
            return float(edges[cell // 2])
        if cell in (0, len(beyond) - 1):
            return math.inf if cell else -math.inf
        share = np.clip((beyond[cell] - tail * beyond[0]) / (beyond[cell] - beyond[cell + 1]), 0, 1)
        value = float(np.interp(share, [0, 1], edges[cell // 2 - 1 : cell // 2 + 1]))
        return float(round(value)) if is_whole else value

    def estimate(self, sums: Array, warn: Warn) -> Estimate:
        beyond, cell = self._beyond(sums)
        self._require_samples(beyond[..., 0])
        whole, is_whole = beyond.sum(axis=(0, 1)), not sums[..., -1].any()
        value = self._at(whole, self._tail, is_whole)
        if math.isinf(value):
            return Estimate(self._sign * value)
        sides = [beyond[..., cell], beyond[..., cell + 1]]
        # A point mass is the quantile only if what lies beyond it is known to be rarer than the tail.
        is_open_ended = self._tail < min(3 * self.unseen, _RARE_TAIL) and self._sign * value not in self.range
        is_thin = np.count_nonzero(sides[1]) < FEWEST_BATCHES and (not cell % 2 or is_open_ended)
        if np.count_nonzero(sides[0]) < FEWEST_BATCHES or is_thin:
            raise too_rare(self.measure, "this quantile lies where values were")
        lower, upper = (ratio(side, beyond[..., 0]).error for side in sides)
        ends = (
            self._at(whole, self._tail + lower, is_whole),
            self._at(whole, max(self._tail - upper, 0), is_whole),
        )
        error = max(abs(end - value) for end in ends)
        if not cell % 2:
            # How the weight lies within one cell is not known.
            error = math.hypot(error, (self._edges[cell // 2] - self._edges[cell // 2 - 1]) / 4)
        return Estimate(
            self._sign * value + 0.0, max(error, ROUNDING * (abs(value) or float(np.ptp(self._edges)) / 200))
        )


class Density(Tally):
    """From two windows on one side of the point, extrapolated to no width. Point masses are left out."""

    size = 3

    def prepare(self, values: Array, samples: Samples) -> None:
        pairs = np.unique(np.column_stack([values, samples.columns[PATH]]), axis=0)
        distinct, paths = np.unique(pairs[:, 0], return_counts=True)
        self._masses = distinct[paths >= _PATHS_AT_A_POINT_MASS]
        is_spread = ~np.isin(values, self._masses) & np.isfinite(values)
        self._width, self._side, point = math.nan, 1, self.measure.argument
        if is_spread.sum() >= FEWEST_BATCHES and (values[is_spread] != np.rint(values[is_spread])).any():
            upper, lower = weighted_quantiles(
                values[is_spread], samples.weights[is_spread], np.array([0.25, 0.75])
            )
            self._width = 0.5 * (upper - lower) * (_RUN_OVER_LOOK * is_spread.sum()) ** -0.2
            top = values[np.isfinite(values)].max()
            is_near_top = top - 2 * self._width < point <= top + self._width / 100
            self._side = -1 if is_near_top and ((values > top - self._width).sum() > 30) else 1

    def _windows(self, values: Array) -> tuple[Array, Array]:
        distance = (values - self.measure.argument) * self._side
        far = (distance > 0) & (distance < 2 * self._width)
        far[far] = ~np.isin(values[far], self._masses)
        return far & (distance < self._width), far

    def _sums(self, values: Array, weights: Array) -> Array:
        near, far = self._windows(values)
        return np.array([weights @ near, weights @ far, weights.sum()])

    def _stakes(self, values: Array, weights: Array) -> Array:
        return np.asarray(self._windows(values)[1] if self._width > 0 else np.ones(len(values)), float)

    def main(self, sums: Array) -> tuple[Array, Array]:
        return sums[..., 1], sums[..., 2]

    def estimate(self, sums: Array, warn: Warn) -> Estimate:
        near, far, total = np.moveaxis(sums, -1, 0)
        self._require_samples(total)
        if not self._width > 0:
            raise self.measure.site.error(
                "this quantity takes separate values, so it has no density", "use `prob(X == x)`"
            )
        found, plain = ratio((2 * near - far / 2) / self._width, total), ratio(near / self._width, total)
        found = Estimate(max(found, 0.0), found.error + abs(found - plain) / 2)
        return self._if_rare(found, far, 1 / self._width, "this", warn)


TALLIES: dict[str, type[Tally]] = {
    "prob": Probability,
    "mean": Mean,
    "variance": Variance,
    "quantile": Quantile,
    "density": Density,
}
