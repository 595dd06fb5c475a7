"""Solves at many rates, summed for a horizon."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mfqlang.cme import concentrated_shape
from mfqlang.elaborate.distributions import Concentrated, Distribution
from mfqlang.elaborate.measures import Horizon
from mfqlang.query.layout import Measured
from mfqlang.query.solves import Solves
from mfqlang.solve.horizon import GAIN, Rule, Transform, at_time, phase_type_rule


def horizon_rule(horizon: Distribution | Concentrated) -> Rule:
    if isinstance(horizon, Distribution):
        return phase_type_rule(horizon.alpha, horizon.A)
    shape = concentrated_shape(horizon.order)
    return Rule(shape.rates / horizon.mean, shape.weights)


def at_horizon(
    transform: Transform, horizon: Horizon, frequency: Callable[[float], float], solves: Solves[Any]
) -> Measured:
    """`frequency(t)` bounds how fast the function can still oscillate at the time t."""
    if isinstance(horizon, float):
        return Measured(
            *at_time(transform, horizon, solves.reach(horizon), frequency(horizon), solves.most_terms)
        )
    rule = horizon_rule(horizon)
    values = transform(rule.rates)
    value = (rule.weights @ values).real
    # A sum with large weights of both signs can lose a tiny value in its rounding.
    rounding = 1e-14 * (np.abs(rule.weights) @ np.abs(values))
    return Measured(value, np.where(rounding > 1e-8 * np.abs(value), rounding, 0.0))


def gain(horizon: Horizon) -> float:
    """How much the sum for this horizon can magnify an error in its terms."""
    return GAIN if isinstance(horizon, float) else float(np.abs(horizon_rule(horizon).weights).sum())


def describe_horizon(horizon: Horizon) -> tuple[str, str]:
    """A method's name, and its number of solves."""
    if isinstance(horizon, float):
        return ("Laplace inversion", "57 or more") if horizon else ("the start", "1")
    if isinstance(horizon, Concentrated):
        return "ME-fication", str(horizon.order // 2 + 1)
    return "phase-type horizon", str(len(horizon_rule(horizon).rates))
