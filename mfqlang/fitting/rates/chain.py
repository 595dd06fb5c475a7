"""A Markov source, and its exact overflow in buffers that double.

Watch the queue only as it leaves an end of the buffer. The buffer's layer says in which phase it next arrives at an
end, and the chain says how it leaves again. The stationary flux of that walk gives the fluid L that is lost at the top
and U that is missed at the bottom, and since L - U is the mean drift times the time, the rate of loss is

    mean drift * L / (L - U).

The layers are those of `solve.kernel.layer`, after Guillemin, Remiche and Sericola (2020).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import ceil, log2

import numpy as np

from mfqlang.fitting.rates.replay import Replayed
from mfqlang.solve.blocks import Array
from mfqlang.solve.kernel.layer import doubled, thin_layer
from mfqlang.solve.markov.gth import leaky_inverse, stationary

# A drift below this part of the largest is raised to it. That changes a loss by about as much, and needs no case of its own.
_LEAST_DRIFT = 1e-9
_LEAST_RATE = 1e-200


def _balanced(generator: Array) -> Array:
    """x with x generator = 0 and a sum of 1, for a generator or a stack of them.

    A stack only steers the tuning, so it does without the digits of tiny entries.
    """
    size = generator.shape[-1]
    if generator.ndim == 2:
        weights = stationary(np.maximum(generator, 0))
        return np.asarray(weights / weights.sum())
    scales = np.maximum(np.abs(generator).max(axis=-1), _LEAST_RATE)
    weights = np.linalg.solve((generator / scales[..., None] + 1).mT, np.ones(size)) / scales
    return np.asarray(np.maximum(weights, 0) / weights.sum(axis=-1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Chain:
    """`moves` is (n, n) with a zero diagonal, and `rates` is (n,). Both may have a first axis, for a batch."""

    moves: Array
    rates: Array

    @cached_property
    def generator(self) -> Array:
        return np.asarray(self.moves - self.moves.sum(axis=-1)[..., None] * np.eye(self.rates.shape[-1]))

    @cached_property
    def law(self) -> Array:
        return _balanced(self.generator)

    @property
    def mean(self) -> Array:
        return np.asarray((self.law * self.rates).sum(axis=-1))

    def shares(self, queue: Replayed) -> Array:
        """The share that each of the queue's buffers loses. They are the first times powers of 2."""
        drift = queue.side * (self.rates - queue.drain)
        signs = drift.reshape(-1, drift.shape[-1]) > 0
        rises = signs[0]
        if (signs != rises).any():
            is_alike = (signs == rises).all(axis=1)
            shares = np.empty((len(signs), len(queue.buffers)))
            for part in (is_alike, ~is_alike):
                shares[part] = Chain(self.moves[part], self.rates[part]).shares(queue)
            return shares
        up, order = int(rises.sum()), np.argsort(~rises, kind="stable")
        shares = np.zeros((*drift.shape[:-1], len(queue.buffers)))
        if not up or not len(queue.buffers):
            return shares
        speed = np.maximum(np.abs(drift), _LEAST_DRIFT * np.abs(drift).max())[..., order]
        generator = self.generator[..., order[:, None], order] / speed[..., None]
        norm = float(np.abs(generator).sum(axis=-1).max())
        halvings = max(ceil(log2(norm * queue.buffers[0])), 0)
        slope = generator * np.where(rises[order], 1, -1) * (queue.buffers[0] / 2**halvings)
        layer, height = thin_layer(slope, np.zeros(speed.shape), up), 0
        # Measured in fluid instead of time, the stay at an end is what is lost or missed there.
        turning, stay = np.zeros(generator.shape), np.zeros(speed.shape)
        for own, other in ((slice(up), slice(up, None)), (slice(up, None), slice(up))):
            leaving = generator[..., own, other]
            staying = leaky_inverse(np.maximum(generator[..., own, own], 0), leaving.sum(axis=-1))
            turning[..., own, other], stay[..., own] = staying @ leaving, staying.sum(axis=-1)
        for place, buffer in enumerate(queue.buffers):
            while height < halvings + round(log2(buffer / queue.buffers[0])):
                layer, height = doubled(layer, up)[0], height + 1
            arriving = layer[..., :-1]
            flux = _balanced(arriving @ turning - np.eye(len(order)))
            fluid = (flux[..., None, :] @ arriving)[..., 0, :] * stay
            lost, missed = fluid[..., :up].sum(axis=-1), fluid[..., up:].sum(axis=-1)
            shares[..., place] = queue.side * (self.mean - queue.drain) * lost / (lost - missed)
        return np.asarray(np.maximum(shares, 0) / queue.whole)

    def covariances(self, lags: list[int]) -> Array:
        """Of the rate's means over single steps, since that is what the data are. The lag 0 gives their variance."""
        from scipy.linalg import expm

        size, centred = len(self.rates), self.rates - self.mean
        # Van Loan's block matrix gives the integrals of exp(Q t) with the weights 1 and 1 - t over one step.
        block = np.zeros((size + 2, size + 2))
        block[:size, :size], block[:size, size], block[size, size + 1] = self.generator, centred, 1
        after = expm(block)
        block[:size, :size], block[:size, size] = self.generator.T, self.law * centred
        before, step = expm(block)[:size, size], after[:size, :size]
        variance = 2 * (self.law * centred) @ after[:size, size + 1]
        return np.array(
            [
                before @ np.linalg.matrix_power(step, lag - 1) @ after[:size, size] if lag else variance
                for lag in lags
            ]
        )
