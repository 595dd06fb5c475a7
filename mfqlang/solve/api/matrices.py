"""The first-passage matrices of a first-order queue with one regime.

Ψ(x), M(x) and H(x) are blocks of the layer of width x, and L(x) is its fourth block, from the top to the bottom.
With D the first falling phase from each rising one, and U the first rising phase from each falling one,

    Γ = Ψ + M D (I - H D)⁻¹ L        Θ = H + L U (I - Ψ U)⁻¹ M.

The matrices and their names are those of
Guillemin, Remiche and Sericola (2020), "Busy period, congestion analysis and loss probability in fluid
queues", in Advanced Trends in Queueing Theory 1, ISTE and Wiley (hal-02422782).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfqlang.solve.api.raw import checked_generator, checked_number, checked_vector
from mfqlang.solve.blocks import Array
from mfqlang.solve.kernel.censored import first_order
from mfqlang.solve.kernel.fluid_ladder import FluidLadder
from mfqlang.solve.markov.gth import leaky_inverse
from mfqlang.solve.threads import numerics


@dataclass(frozen=True, eq=False)
class Congestion:
    """Rows and columns run over the `rising` or the `falling` phases, in their order. For a width x:

    psi    Ψ(x), rising by falling: back at the start without going more than x above it
    m      M(x), rising by rising: x above the start before coming back
    h      H(x), falling by rising: back at the start without going more than x below it
    gamma  Γ(x), rising by falling: how a busy period ends in a buffer of capacity x
    theta  Θ(x), falling by rising: how a period below the level x ends (section 2.5)
    waking by every phase, the rising phase in which the level next leaves 0
    """

    rising: Array
    falling: Array
    psi: Array
    m: Array
    h: Array
    gamma: Array
    theta: Array
    waking: Array

    def busy_start(self, initial: ArrayLike, n: int) -> Array:
        """Theorem 14: the law of the phase that starts the n-th busy period, from an empty buffer."""
        if n < 1:
            raise ValueError("busy periods count from 1")
        first = checked_vector(initial, len(self.waking), "initial") @ self.waking
        return np.asarray(first @ np.linalg.matrix_power(self.gamma @ self.waking[self.falling], n - 1))


def _first_entry(moves: Array, wanted: Array) -> Array:
    """From each phase, the first of the wanted phases that it is in."""
    others = np.setdiff1d(np.arange(len(moves)), wanted)
    entry, onward = np.eye(len(moves))[:, wanted], moves[np.ix_(others, wanted)]
    entry[others] = leaky_inverse(moves[np.ix_(others, others)], onward.sum(axis=1)) @ onward
    return entry


def congestion(generator: ArrayLike, drift: ArrayLike, width: float) -> Congestion:
    """The matrices for a generator, each phase's drift and a finite width.

    `generator` is (n, n), and `drift` is (n,). A phase without drift has no row or column, except its row in
    `waking`. Every phase must lead to a rising phase and to a falling one, or ValueError is raised.
    """
    moves = checked_generator(generator)
    rates = checked_vector(drift, len(moves), "drift")
    rising, falling = np.flatnonzero(rates > 0), np.flatnonzero(rates < 0)
    width = checked_number(width, "the width")
    if not 0 <= width < np.inf:
        raise ValueError("the width must be finite and not negative")
    with numerics(len(moves)):
        waking, turning = _first_entry(moves, rising), _first_entry(moves, falling)
        if not (len(rising) and len(falling) and np.isfinite(waking).all() and np.isfinite(turning).all()):
            raise ValueError("every phase must lead to a rising phase and to a falling one")
        ladder = FluidLadder(first_order(moves, np.zeros(len(moves)), rates, np.zeros(len(moves))), width)
        layer, up = ladder.layer(ladder.height), len(rising)
        m, psi, h, through = layer[:up, :up], layer[:up, up:-1], layer[up:, :up], layer[up:, up:-1]
        down, back = turning[rising], waking[falling]
        gamma = psi + m @ down @ leaky_inverse(h @ down, through.sum(axis=1)) @ through
        theta = h + through @ back @ leaky_inverse(psi @ back, m.sum(axis=1)) @ m
    return Congestion(rising, falling, psi, m, h, gamma, theta, waking)
