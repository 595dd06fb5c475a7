"""Solves at many rates, summed for a horizon."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from mfqlang.cme import concentrated_shape
from mfqlang.compile.rhythm import Rhythm
from mfqlang.ir.distributions import Concentrated, Distribution
from mfqlang.ir.measure import Horizon
from mfqlang.ir.scalars import PRINTED, Array
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.statistics.layout import Measured
from mfqlang.solve.transient.bromwich import GAIN, Effort, Oscillation, Transform, at_time
from mfqlang.solve.transient.horizon import ErlangMixture, NoisyTransform, Rule, phase_type_rule

# The longest sum has this many batches of solves, with at most this many in each.
_MOST_BATCHES, _LONGEST_BATCH = 56, 1024


@lru_cache(8)
def horizon_rule(horizon: Distribution | Concentrated) -> Rule | ErlangMixture:
    if isinstance(horizon, Distribution):
        return phase_type_rule(horizon.alpha, horizon.A)
    shape = concentrated_shape(horizon.order)
    return Rule(shape.rates / horizon.mean, shape.weights)


def _effort(solves: Solves[Any]) -> Effort:
    @cache
    def utmost() -> int:
        # The smaller a model, the more of its solves fit in a batch.
        batch = solves.shortest_batch(_LONGEST_BATCH)
        power_of_two = 2 ** (batch.bit_length() - 1)
        return max(4 * solves.most_terms, _MOST_BATCHES * power_of_two)

    return Effort(solves.most_terms, utmost)


def at_horizon(
    transform: Transform, horizon: Horizon, frequency: Callable[[float], float], solves: Solves[Any]
) -> Measured:
    """E f(horizon), from `transform(rates)`, which gives E f(T) for an exponential T, with a row for each rate.

    `frequency(t)` bounds how fast f can still oscillate at the time t.
    """
    if isinstance(horizon, float):
        onset = frequency.onset if isinstance(frequency, Rhythm) else 0.0
        oscillation = Oscillation(frequency(horizon), onset)
        return Measured(*at_time(transform, horizon, solves.reach(horizon), oscillation, _effort(solves)))

    def exact(rates: Array) -> tuple[Array, Array]:
        values = transform(rates)
        return values, np.zeros(values.shape)

    assert isinstance(horizon, Distribution | Concentrated)
    value, _, rounding = at_random_horizon(exact, horizon)
    return Measured(value, np.where(rounding > PRINTED * np.abs(value), rounding, 0.0))


def at_random_horizon(
    transform: NoisyTransform, horizon: Distribution | Concentrated
) -> tuple[Array, Array, Array]:
    """The value, the error that it inherits from the transform, and its rounding."""
    return horizon_rule(horizon).apply(transform)


def gain(horizon: Horizon) -> float:
    """How much the sum for this horizon can magnify an error in its terms."""
    return GAIN if isinstance(horizon, float) else horizon_rule(horizon).gain
