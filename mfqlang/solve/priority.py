"""The lower of two classes that share a drain: the transforms of its delay and of its level.

The two levels add up to that of an ordinary queue, whose density is p exp(Kx) times a matrix. A unit of the lower
class that finds the total x leaves when a level that starts at x, and moves at the upper inflow less the drain, first
reaches 0. That passage has the transform H(s) exp(U(s) x), so its average is p Z, where

    K Z + Z U(s) = -F H(s),

and F weights each state by the lower inflow. On a clock that runs at that inflow, the passage measures what came in
behind the unit, which is the lower level as the unit leaves. `docs/theory/networks.md` has the derivation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfqlang.solve.blocks import Array, SolveError
from mfqlang.solve.kernel.censored import Censored, first_order
from mfqlang.solve.kernel.continued import continued_return
from mfqlang.solve.kernel.riccati import first_return
from mfqlang.solve.markov.gth import leaky_inverse, stationary

# A K with up to this many rows is not worth reducing.
_FEWEST_TO_REDUCE = 40
# The ratio between the poles of the Krylov space, and the change in the transform at which it is large enough.
_POLE_RATIO, _SETTLED = 4.0, 1e-13
# A new direction that is this much shorter than the vector it came from is only rounding.
_DEPENDENT = 1e-14
# States that are rarer than this are scaled as if they were not, so that no scale overflows.
_RAREST = 1e-200


class Excursions(NamedTuple):
    """A level's rises above where it is: Ψ, the chance of a leak before the return, and K and U."""

    censored: Censored
    psi: Array
    leaked: Array
    growth: Array
    descent: Array


def excursions(moves: Array, leak: Array, drift: Array) -> Excursions:
    censored = first_order(moves, leak, drift, np.zeros(len(drift)))
    up, generator = censored.rising, censored.generator
    if not 0 < up < len(censored.ports):
        psi, leaked = generator[..., :up, up:], np.ones_like(censored.leak[..., :up])
    else:
        psi, leaked = (continued_return if (leak.real < 0).any() else first_return)(censored)
    turning = generator[..., up:, :up]
    return Excursions(
        censored,
        psi,
        leaked,
        generator[..., :up, :up] + psi @ turning,
        generator[..., up:, up:] + turning @ psi,
    )


@dataclass(frozen=True, eq=False)
class Total:
    """The law of both levels together: `empty` at 0, and the density `initial` exp(`growth` x) `closing`.

    `growth` is upper triangular. An approximate law comes in several variants, whose spread shows its error. So
    `empty` is (variants, columns), and `closing` is (len(initial), variants, columns). Columns are states, or sums.
    """

    empty: Array
    initial: Array
    growth: Array
    closing: Array

    @staticmethod
    def of_nothing(law: Array) -> Total:
        """A total that stays at 0."""
        return Total(law[None], np.zeros(0), np.zeros((0, 0)), np.zeros((0, 1, len(law))))

    def weighted(self, weights: Any) -> Total:
        """`weights` is a dense or sparse matrix, from the old columns to the new."""
        closing = self.closing.reshape(-1, weights.shape[0]) @ weights
        shape = (*self.closing.shape[:2], weights.shape[1])
        return Total(self.empty @ weights, self.initial, self.growth, closing.reshape(shape))

    @cached_property
    def tail(self) -> Array:
        """In the place of `initial`, this row gives the mass above x."""
        return np.linalg.solve(-self.growth.T, self.initial)

    @property
    def busy(self) -> Array:
        return np.asarray(np.tensordot(self.tail, self.closing, 1).real)


def total_law(moves: Array, drift: Array) -> Total:
    """The long run of a stable queue with an irreducible environment."""
    from scipy.linalg import schur

    censored, psi, _, growth, descent = excursions(moves, np.zeros(len(drift)), drift)
    up = censored.rising
    landing = stationary(descent)
    empty = censored.occupancy(np.append(np.zeros(up), landing))
    if not up:
        return Total.of_nothing(empty / empty.sum())
    initial = landing @ censored.generator[up:, :up]
    closing = censored.occupancy(np.hstack([np.eye(up), psi]))
    flux = np.linalg.solve(-growth.T, initial)
    mass = empty.sum() + flux @ closing.sum(axis=1)
    # In the norm weighted by π r, exp(Kx) is a contraction, so orthogonal changes of basis lose no digits.
    law = stationary(moves)
    scale = np.sqrt(np.maximum(law / law.sum(), _RAREST)[censored.ports[:up]] * censored.speed[:up])
    initial, growth, closing = (
        initial / scale / mass,
        scale[:, None] * growth / scale,
        scale[:, None] * closing,
    )
    if up > _FEWEST_TO_REDUCE:
        basis = _krylov_basis(initial, growth)
        initial, growth, closing = basis @ initial, basis @ growth @ basis.T, basis @ closing
    triangle, turn = schur(growth, output="complex")
    return Total(empty[None] / mass, initial @ turn, triangle, (turn.conj().T @ closing)[:, None])


def _krylov_basis(initial: Array, growth: Array) -> Array:
    """Orthonormal rows that span `initial` exp(Kx) for all x: a rational Krylov space, with poles across K's spectrum."""
    from scipy.linalg import lu_factor, lu_solve

    size = len(initial)
    factors = [lu_factor(-growth.T)]
    slow = initial
    for _ in range(20):
        slow = lu_solve(factors[0], slow / np.linalg.norm(slow))
    slowest, fastest = 1 / np.linalg.norm(slow), np.abs(growth.diagonal()).max()
    poles = np.geomspace(slowest, fastest, 2 + int(abs(math.log(fastest / slowest, _POLE_RATIO))))
    factors += [lu_factor(pole * np.eye(size) - growth.T) for pole in poles]
    probes = np.append(1j * poles, -slowest / 2)
    basis, before = initial[None] / np.linalg.norm(initial), np.zeros((len(probes), size))
    while len(basis) + len(factors) < size:
        for factor in factors:
            row = lu_solve(factor, basis[-1])
            length = np.linalg.norm(row)
            for _ in range(2):
                row = row - basis @ row @ basis
            if np.linalg.norm(row) > _DEPENDENT * length:
                basis = np.vstack([basis, row / np.linalg.norm(row)])
        shifted = probes[:, None, None] * np.eye(len(basis)) - basis @ growth.T @ basis.T
        found = np.linalg.solve(shifted, (basis @ initial)[None, :, None])[..., 0] @ basis
        if (np.linalg.norm(found - before, axis=1) <= _SETTLED * np.linalg.norm(found, axis=1)).all():
            return np.asarray(basis)
        before = found
    return np.eye(size)


class Departures(NamedTuple):
    """Of the units that wait: the rate of those that leave before a leak, by falling port, and the rate of the rest.

    Both have a row for each variant of the total.
    """

    served: Array
    leaked: Array
    rises: Excursions


def departures(found: Total, moves: Array, leak: Array, drift: Array) -> Departures:
    """`found` is the total as the lower inflow finds it, `drift` that of the upper level, and `leak` may be a batch.

    It raises `SolveError` at a negative leak where the transform is not finite.
    """
    rises = excursions(moves, leak, drift)
    censored, up, descent = rises.censored, rises.censored.rising, rises.descent
    ports, resting = censored.ports, censored.resting
    waking = moves[np.ix_(resting, ports)]
    waiting = leaky_inverse(moves[np.ix_(resting, resting)], leak[..., resting] + waking.sum(axis=1))
    if leak.dtype.kind != "c" and (leak < 0).any() and len(found.growth):
        top = np.linalg.eigvals(descent).real.max() + found.growth.diagonal().real.max()
        if not top < 0 or not (waiting >= 0).all():
            raise SolveError("the transform is not finite at this rate")
    closing = found.closing.reshape(-1, len(drift))
    rested = closing[:, resting] @ waiting
    entering = closing[:, ports] + rested @ waking
    falling = entering[..., up:] + entering[..., :up] @ rises.psi
    lost = entering[..., :up] @ rises.leaked[..., None] + rested @ leak[..., resting, None]
    shape = (*leak.shape[:-1], *found.closing.shape[:2])
    passed = _sylvester(found.growth, descent, falling.reshape(*shape, len(ports) - up))
    descent_leak = censored.leak[..., up:, None] + censored.generator[..., up:, :up] @ rises.leaked[..., None]
    served = np.tensordot(found.initial, passed, (0, -3))
    leaked = found.tail @ (lost.reshape(shape) + (passed @ descent_leak[..., None, :, :])[..., 0])
    if leak.dtype.kind == "c":
        return Departures(served, leaked, rises)
    return Departures(served.real, leaked.real, rises)


def _sylvester(triangle: Array, right: Array, known: Array) -> Array:
    """The Z with triangle Z + Z right = -known, from its last row to its first. Each row has several variants."""
    rows, same = np.zeros(known.shape, complex), np.eye(right.shape[-1])
    for row in reversed(range(len(triangle))):
        later = np.tensordot(triangle[row, row + 1 :], rows[..., row + 1 :, :, :], (0, -3))
        shifted = -right.mT - triangle[row, row] * same
        rows[..., row, :, :] = np.linalg.solve(shifted, (known[..., row, :, :] + later).mT).mT
    return rows


def lower_level(found: Total, empty: Array, moves: Array, leak: Array, drift: Array) -> Array:
    """E[exp(-sY); state] for the leak s × lower inflow, less the mass `empty` in the states where the upper level falls.

    The lower class is served only there, at the rate -drift. All other time is spent in excursions from there.
    """
    served, _, rises = departures(found, moves, leak, drift)
    falling = drift < 0
    serving = served / -drift[falling]
    law = _time_away(rises, moves, leak, (serving + empty[:, falling]) @ moves[falling])
    law[..., falling] += serving
    return law


def lower_empty(empty: Array, moves: Array, inflow: Array, drift: Array) -> Array:
    """The part of `lower_level` at Y = 0: excursions from an empty total, until some lower fluid comes."""
    dry, law = inflow == 0, np.zeros(empty.shape)
    if (dry & (drift >= 0)).any():
        among, leak = moves[np.ix_(dry, dry)], moves[np.ix_(dry, ~dry)].sum(axis=1)
        entering = empty[:, drift < 0] @ moves[np.ix_(drift < 0, dry)]
        law[:, dry] = _time_away(excursions(among, leak, drift[dry]), among, leak, entering)
    return law


def _time_away(rises: Excursions, moves: Array, leak: Array, entering: Array) -> Array:
    """The time in each state until the upper level is 0 and would fall, from these rates into the states at 0."""
    censored = rises.censored
    ports, resting, rising = censored.ports, censored.resting, censored.ports[: censored.rising]
    waking = moves[np.ix_(resting, ports)].sum(axis=1)
    waiting = leaky_inverse(moves[np.ix_(resting, resting)], leak[..., resting] + waking)
    rested = entering[..., resting] @ waiting
    starting = entering[..., rising] + rested @ moves[np.ix_(resting, rising)]
    flux = np.linalg.solve(-rises.growth.mT, starting.mT).mT
    time = censored.occupancy(np.concatenate([flux, flux @ rises.psi], axis=-1))
    time[..., resting] += rested
    return time
