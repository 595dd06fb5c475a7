"""The time that a modulated server needs for an amount of fluid.

E[exp(-sD) | amount x] is exp(M x) 1, where M is the server's generator less s, with its idle phases censored
and its rows divided by the rates of service.
"""

from __future__ import annotations

import numpy as np

from mfqlang.solve.blocks import Array, Rates
from mfqlang.solve.kernel.censored import first_order
from mfqlang.solve.kernel.rewards import ChainPowers, Reward
from mfqlang.solve.markov.gth import leaky_inverse


def service_reward(moves: Array, rates: Array, s: Rates, ending: Array) -> tuple[Array, Reward]:
    """A matrix and a reward w, with matrix @ w(x) = E[ending[last phase] | x], by first phase.

    `moves` is (n, n), and `rates` holds the n rates of service, which are 0 in idle phases. `ending` has n + 1
    entries: the last is for one more phase, which the server enters for good at the rate s. The matrix is
    (n, serving phases + 1), after the axis of a batch. It holds NaN where the transform is not finite.
    """
    leak = np.multiply.outer(s, np.ones(len(rates)))
    censored = first_order(moves, leak, rates, np.zeros(len(rates)))
    ports, idle, kind = censored.ports, censored.resting, censored.generator.dtype
    waking = moves[np.ix_(idle, ports)]
    waiting = leaky_inverse(moves[np.ix_(idle, idle)], leak[..., idle] + waking.sum(axis=1))
    if kind.kind != "c" and (waiting < 0).any():
        # At a negative s, the wait for an idle server has no finite transform.
        waiting = waiting * np.nan
    entering = np.zeros((*np.shape(s), len(rates), len(ports) + 1), kind)
    entering[..., ports, np.arange(len(ports))] = 1
    entering[..., idle, :-1], entering[..., idle, -1:] = waiting @ waking, waiting @ leak[..., idle, None]
    generator = np.zeros((*np.shape(s), len(ports) + 1, len(ports) + 1), kind)
    generator[..., :-1, :-1], generator[..., :-1, -1] = censored.generator, censored.leak
    return entering, ChainPowers(generator, ending[np.append(ports, -1)])
