"""Phase-type distributions, and the checks on their arguments."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import networkx
import numpy as np

from mfqlang import limits
from mfqlang.ir.scalars import ROUNDING, Array, is_close, show
from mfqlang.ir.site import Site

# Probabilities may miss a sum of 1 by this much, so that ones copied from ten printed digits pass.
SUM_TOLERANCE = 1e-9
# A row of a subgenerator may sum above 0 by this share of its diagonal: the rounding of thousands of entries.
_ROW_SUM_TOLERANCE = 1e-12
# The series of exp(M) is within rounding after this many terms, if M has a norm of at most 1.
_SERIES_TERMS = 20
# No phase-type time that doubles can describe lasts this many steps of its fastest phase.
_MOST_STEPS = 1e30


@dataclass(frozen=True, eq=False)
class Distribution:
    """The time to absorption from the law `alpha` under the subgenerator `A`."""

    alpha: Array
    A: Array

    @cached_property
    def key(self) -> bytes:
        return self.alpha.tobytes() + self.A.tobytes()

    @cached_property
    def exits(self) -> Array:
        """The rate of absorption from each phase. One that is only the rounding of a row's sum is 0."""
        exits = -self.A.sum(axis=1)
        return np.where(exits > -ROUNDING * self.A.diagonal(), exits, 0.0)

    @cached_property
    def mean(self) -> float:
        return float(self.alpha @ np.linalg.solve(-self.A, np.ones(len(self.A))))

    @cached_property
    def scv(self) -> float:
        scaled = -self.A * self.mean
        return float(
            2 * self.alpha @ np.linalg.solve(scaled, np.linalg.solve(scaled, np.ones(len(scaled)))) - 1
        )

    def curve(self, x: Array, column: Array) -> Array:
        """alpha exp(A x) column at each x: the tail for a column of ones, and the density for `exits`."""
        from scipy.linalg import expm

        if len(self.A) == 1:
            return np.asarray(np.exp(self.A[0, 0] * np.maximum(x, 0.0)) * column[0])
        # A short series covers what is left of x after whole steps, and squarings cover the steps.
        step = -0.5 / self.A.diagonal().min()
        steps, rest = np.divmod(np.clip(np.ravel(x), 0.0, _MOST_STEPS * step) / step, 1)
        terms = [self.alpha]
        for order in range(1, _SERIES_TERMS):
            terms.append(terms[-1] @ self.A * (step / order))
        rows, power = np.vander(rest, _SERIES_TERMS, increasing=True) @ np.array(terms), expm(self.A * step)
        while steps.any() and power.any():
            steps, digit = np.divmod(steps, 2)
            rows[digit == 1] = rows[digit == 1] @ power
            power = power @ power
        return np.where(steps > 0, 0.0, rows @ column).reshape(np.shape(x))


@dataclass(frozen=True, eq=False)
class Sometimes(Distribution):
    """The size of a jump that is made only with this `chance`, and is otherwise 0."""

    chance: float

    @cached_property
    def key(self) -> bytes:
        return self.alpha.tobytes() + self.A.tobytes() + repr(self.chance).encode()


@dataclass(frozen=True)
class Concentrated:
    """`CME(order, mean)`, which is no phase-type law, and serves only as a horizon."""

    order: int
    mean: float


def exponential(site: Site, rate: float | None = None, mean: float | None = None) -> Distribution:
    return erlang(site, 1.0, rate, mean)


def erlang(site: Site, k: float, rate: float | None = None, mean: float | None = None) -> Distribution:
    stages = _order(k, "the number of stages", site)
    if (rate is None) == (mean is None):
        raise site.error("give either a rate or a mean", "write `rate = ...` or `mean = ...`")
    stage_rate = (
        positive(rate, "the rate", site) if rate is not None else stages / positive(mean, "the mean", site)
    )
    return _in_series(np.full(stages, positive(stage_rate, "the rate", site)), np.ones(stages - 1))


def hyperexponential(site: Site, probs: Array, rates: Array) -> Distribution:
    _check_rates(rates, site)
    if probs.shape != rates.shape:
        raise site.error(f"there are {len(probs)} probabilities for {len(rates)} rates")
    return Distribution(probabilities(probs, site), np.diag(-rates))


def coxian(site: Site, rates: Array, onward: Array) -> Distribution:
    _check_rates(rates, site)
    if onward.shape == rates.shape and onward[-1] == 0:
        onward = onward[:-1]
    if onward.shape != (len(rates) - 1,):
        raise site.error(f"{len(rates)} stages need {len(rates) - 1} chances to continue, not {len(onward)}")
    if not ((onward >= 0) & (onward <= 1)).all():
        raise site.fault("each chance to continue must be between 0 and 1")
    return _in_series(rates, onward)


def phase_type(site: Site, alpha: Array, matrix: Array) -> Distribution:
    if alpha.ndim != 1 or matrix.shape != (len(alpha), len(alpha)):
        raise site.error(
            f"`A` must be a square matrix with a row for each of the {len(alpha)} entries of `alpha`"
        )
    _order(len(alpha), "the number of phases", site)
    moves = matrix - np.diag(matrix.diagonal())
    if not np.isfinite(matrix).all() or (moves < 0).any():
        raise site.fault("the entries of `A` must be finite, and not negative off the diagonal")
    excess = np.flatnonzero(matrix.sum(axis=1) > -_ROW_SUM_TOLERANCE * matrix.diagonal())
    if excess.size:
        raise site.fault(
            f"row {excess[0] + 1} of `A` sums to {show(matrix[excess[0]].sum())}, which is above 0"
        )
    distribution = Distribution(probabilities(alpha, site), matrix)
    ends = _can_end(moves, distribution.exits > 0)
    if not ends.all():
        raise site.fault(f"from phase {np.argmin(ends) + 1} of `A`, the time never ends")
    return distribution


def _can_end(moves: Array, has_exit: Array) -> Array:
    """Whether each phase leads to one with an exit."""
    # Phases one move from an exit need no edges, which keeps the graph of a dense matrix small.
    ends: Array = has_exit | (moves[:, has_exit] > 0).any(axis=1)
    origins, targets = np.nonzero((moves > 0) & ~ends[:, None])
    backward: networkx.DiGraph[int] = networkx.DiGraph()
    backward.add_edges_from(zip(targets.tolist(), origins.tolist(), strict=True))
    seeds = [phase for phase in backward if ends[phase]]
    for layer in networkx.bfs_layers(backward, seeds):
        ends[layer] = True
    return ends


def fit(site: Site, mean: float, scv: float) -> Distribution:
    """A law with this mean and SCV: two exponentials with balanced means above 1, two Erlangs mixed below it."""
    positive(mean, "the mean", site)
    if is_close(positive(scv, "the scv", site), 1.0):
        return exponential(site, mean=mean)
    if scv > 1:
        rare = 1 / (scv + 1) / (1 + math.sqrt((scv - 1) / (scv + 1)))
        probs = np.array([1 - rare, rare])
        return hyperexponential(site, probs, 2 * probs / mean)
    stages = _order(np.ceil(1 / scv * (1 - ROUNDING)), "the number of stages for this scv", site)
    root = math.sqrt(max(0.0, stages * (1 + scv) - stages**2 * scv))
    shorter = min(1.0, max(0.0, (stages * scv - root) / (1 + scv)))
    alpha = np.zeros(stages)
    alpha[:2] = 1 - shorter, shorter
    return Distribution(alpha, erlang(site, stages, (stages - shorter) / mean).A)


def concentrated(site: Site, order: float, mean: float) -> Concentrated:
    if order % 2 != 1 or not 1 <= order <= limits.CME_ORDER:
        raise site.fault(f"the order of a CME must be odd, from 1 to {limits.CME_ORDER}, not {show(order)}")
    return Concentrated(int(order), positive(mean, "the mean", site))


def _in_series(rates: Array, onward: Array) -> Distribution:
    return Distribution(np.eye(1, len(rates))[0], np.diag(-rates) + np.diag(rates[:-1] * onward, 1))


def positive(value: float | None, what: str, site: Site) -> float:
    assert value is not None
    if not 0 < value < math.inf:
        raise site.fault(f"{what} must be positive and finite, not {show(value)}")
    return float(value)


def _order(count: float, what: str, site: Site) -> int:
    if count > limits.DISTRIBUTION_ORDER:
        raise site.fault(f"{what} is {show(count)}, past the limit of {limits.DISTRIBUTION_ORDER:,}")
    if count < 1 or count % 1:
        raise site.fault(f"{what} must be a whole number from 1, not {show(count)}")
    return int(count)


def _check_rates(rates: Array, site: Site) -> None:
    if rates.ndim != 1:
        raise site.error("the rates must be a list of numbers")
    _order(len(rates), "the number of rates", site)
    for rate in rates:
        positive(rate, "each rate", site)


def probabilities(probs: Array, site: Site) -> Array:
    if (probs < 0).any():
        raise site.fault(f"a probability is negative: {show(probs.min())}")
    if not abs(probs.sum() - 1) <= SUM_TOLERANCE:
        raise site.fault(f"the probabilities sum to {show(probs.sum())}, not 1")
    law: Array = probs / probs.sum()
    return law
