"""The time that a modulated server needs for an amount of fluid.

E[exp(-sD) | amount x] is exp(M x) 1, where M is the server's generator less s, with its idle phases censored
and its rows divided by the rates of service.
"""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, Rates, for_each
from mfqlang.solve.gth import leaky_inverse
from mfqlang.solve.medium import first_order
from mfqlang.solve.weights import Weight


def service_weight(moves: Array, rates: Array, s: Rates, ending: Array) -> tuple[Array, Weight]:
    """A matrix and a weight w, with matrix @ w(x) = E[exp(-sD) ending[last phase] | x], by first phase."""
    leak = np.multiply.outer(s, np.ones(len(rates)))
    medium = first_order(moves, leak, rates, np.zeros(len(rates)))
    idle, waking = medium.resting, moves[np.ix_(medium.resting, medium.ports)]
    entering = for_each(np.shape(s), np.eye(len(rates))[:, medium.ports], medium.generator.dtype)
    entering[..., idle, :] = (
        leaky_inverse(moves[np.ix_(idle, idle)], leak[..., idle] + waking.sum(axis=1)) @ waking
    )
    return entering, Weight(medium.generator, ending[medium.ports])
