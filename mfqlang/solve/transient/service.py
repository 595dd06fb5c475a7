"""The time that a modulated server needs for an amount of fluid.

E[exp(-sD) | amount x] is exp(M x) 1, where M is the server's generator less s, with its idle phases censored
and its rows divided by the rates of service.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfqlang.solve.blocks import Array, Rates
from mfqlang.solve.kernel.censored import first_order
from mfqlang.solve.kernel.rewards import ChainPowers, Powers, Reward
from mfqlang.solve.markov.gth import leaky_inverse

# With more parts than this, doubling one part is quicker, though it takes products of the queue's matrices.
_MOST_PARTS = 8
# The norms of the reward and of the flux add up to 2, and 2²⁵ / 25! is 2e-18.
_TAYLOR_TERMS = 25
# With at most this share of its entries filled, a matrix is quicker as a sparse one.
_SPARSE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class InRealNumbers(Powers):
    """A complex reward as one of twice the length: its real parts, and then its imaginary parts.

    The queue's matrices are real, and NumPy would copy each of them into complex numbers for each product.
    """

    whole: Reward

    @staticmethod
    def of(reward: Reward) -> InRealNumbers:
        return InRealNumbers(reward.generator, np.append(reward.initial, 0 * reward.initial), reward)

    @staticmethod
    def joined(rows: Array) -> Array:
        real, imaginary = np.split(rows, 2, axis=-2)
        return np.asarray(real + 1j * imaginary)

    def shift(self, distance: float) -> Array:
        return _real_form(self.whole.shift(distance))

    def along(self, rows: Array, slope: Array, length: float) -> Array:
        """A Taylor sum over each of a few parts of the length. Many parts are left to the complex reward."""
        parts = max(1.0, np.ceil(length * self.stiffness))
        if not parts <= _MOST_PARTS:
            assert isinstance(self.whole, Powers)
            total = self.whole.along(self.joined(rows), slope, length)
            return np.concatenate([total.real, total.imag], axis=-2)
        growth, sloped = _real_form(self.generator) * (length / parts), _multiplier(slope / parts)
        total = np.zeros(())
        for _ in range(int(parts)):
            term = rows
            for order in range(1, _TAYLOR_TERMS):
                total = total + term / order
                term = (growth @ term + sloped(term)) / order
                rows = rows + term
        return np.asarray(total * (length / parts))


def _real_form(matrix: Array) -> Array:
    upper = np.concatenate([matrix.real, -matrix.imag], axis=-1)
    return np.concatenate([upper, np.concatenate([matrix.imag, matrix.real], axis=-1)], axis=-2)


def _multiplier(matrix: Array) -> Callable[[Array], Array]:
    """Rows times this matrix, which is sparse for independent sources."""
    places = np.flatnonzero(matrix != 0)
    if len(places) > _SPARSE_SHARE * matrix.size:
        return lambda rows: rows @ matrix
    from scipy.sparse import csr_array

    origin, target = np.divmod(places, len(matrix))
    transposed = csr_array((matrix[origin, target], (target, origin)), shape=matrix.shape)
    return lambda rows: (transposed @ rows.reshape(-1, len(matrix)).T).T.reshape(rows.shape)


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
