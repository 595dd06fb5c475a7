"""The long run of a queue with a few states and a long chain of jump phases, with no dense matrix of the phases.

Levels are swept in the direction of the long jumps. The unknowns are few: the mass of each state that stays at a
threshold, and in each regime the backward flux at its near end and the b of `modes`. Every forward flux is linear
in those before it, so the balance of flow at the thresholds is a small system.

Its terms have both signs. So a linear form has three parts, each with a row for each unknown: what is added, what is
subtracted, and a bound on the rounding of both. From these, every result gets a bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import diags_array

from mfqlang.solve.blocks import Array, Exit, SolveError, System, Threshold
from mfqlang.solve.fast.jump_costs import METHOD, long_direction, most_seconds
from mfqlang.solve.fast.modes import Modes, off_diagonal, sparse_matrix
from mfqlang.solve.fast.walk import ROUNDING, Growth, Walk, factorized
from mfqlang.solve.regimes.graph import Support

_ADDED, _SUBTRACTED, _BOUND = range(3)
# Each round of scaling finds unknowns that are about 16 digits smaller.
_MOST_SCALINGS = 24
# The equation that is left out must hold to this share of its flows.
_BALANCE_TOLERANCE = 1e-11
_TINY = 1e-300


class _Term(NamedTuple):
    """One of the two terms of a regime's flux. Its walk has the rows: value, size of its parts, and error."""

    modes: Modes
    is_forward: bool
    walk: Walk


class _Junction:
    """A threshold. `states` stay at it and take time. A jump that stays is cut off, and runs to its end."""

    def __init__(self, threshold: Threshold, at: Array) -> None:
        size, stays = len(at), at & (threshold.exits == Exit.STAY)
        is_state = threshold.dynamics.clock > 0
        self.states, self._jumps = np.flatnonzero(stays & is_state), np.flatnonzero(stays & ~is_state)
        self.moves_on = {1: threshold.exits == Exit.UP, -1: threshold.exits == Exit.DOWN}
        self._arrival = None if threshold.arrival is None else sparse_matrix(threshold.arrival, size)
        self._rates = off_diagonal(sparse_matrix(threshold.dynamics.rates, size))
        self.leaving = self._rates.sum(axis=1)

    def routed(self, arriving: Array, mass: Array) -> tuple[Array, Array]:
        """The forms for the flow into each phase, and for the mass with that of the jumps."""
        shape, jumps = arriving.shape, self._jumps
        arriving, mass = arriving.reshape(-1, shape[-1]), mass.reshape(-1, shape[-1]).copy()
        flow = (arriving if self._arrival is None else arriving @ self._arrival) + mass @ self._rates
        if len(jumps):
            staying = diags_array(self.leaving[jumps]) - self._rates[jumps][:, jumps]
            mass[:, jumps] = factorized(staying.T).solve(flow[:, jumps].T.copy()).T
            flow = flow + mass[:, jumps] @ self._rates[jumps]
        return flow.reshape(shape), mass.reshape(shape)


class LongJumps:
    """Each result is a pair, values and bounds, with a last axis of phases. A failed check raises `SolveError`."""

    method = METHOD

    def __init__(self, system: System, support: Support) -> None:
        self._system, self._direction = system, long_direction(system, support)
        self._junctions = [_Junction(*pair) for pair in zip(system.thresholds, support.at, strict=True)]
        self._modes = [
            Modes(dynamics, support.inside[index], self._direction)
            for index, dynamics in enumerate(system.regimes)
        ]
        self._count = sum(len(junction.states) for junction in self._junctions)
        for index, modes in enumerate(self._modes):
            self._count += len(modes.backward) * (2 if system.width(index) < math.inf else 1)
        self._named = 0
        equations, masses, starts = self._sweep()
        unknowns, errors = _null_vector(np.concatenate(equations, axis=-1))

        def evaluated(form: Array) -> Array:
            sizes = form[_ADDED] + form[_SUBTRACTED]
            error = errors @ sizes + np.abs(unknowns) @ form[_BOUND]
            return np.array([unknowns @ (form[_ADDED] - form[_SUBTRACTED]), np.abs(unknowns) @ sizes, error])

        self._masses = {index: evaluated(form) for index, form in masses.items()}
        self._terms: list[list[_Term]] = [[] for _ in self._modes]
        for (index, is_forward), form in starts.items():
            modes = self._modes[index]
            walk = Walk(modes.growth if is_forward else modes.growth_back, evaluated(form))
            self._terms[index].append(_Term(modes, is_forward, walk))
        self._total, self._total_error = 1.0, 0.0
        total, error = self.by_zone().sum(axis=1) @ system.regimes[0].clock
        if not 0 <= error < abs(total) < math.inf:
            raise SolveError("the masses have no sum")
        self._total, self._total_error = total, error / abs(total)

    def _unknowns(self, count: int) -> Array:
        """The form for this many new unknowns."""
        form = np.zeros((3, self._count, count))
        form[_ADDED] = np.eye(self._count, count, -self._named)
        self._named += count
        return form

    def _sweep(self) -> tuple[list[Array], dict[int, Array], dict[tuple[int, bool], Array]]:
        """The forms that must be 0, those for the mass at each threshold, and those for each a and b."""
        system, direction = self._system, self._direction
        equations, masses, starts = [], {}, {}
        # The flux at the far end of the regime that was swept last.
        behind, forward, backward = None, np.zeros(0), np.zeros(0)
        if direction < 0 and not system.is_bounded:
            behind = self._modes[-1]
            starts[len(self._modes) - 1, False] = backward = self._unknowns(len(behind.backward))
            forward = backward @ behind.psi_back
        for place in range(len(self._junctions))[::direction]:
            junction, index = self._junctions[place], place if direction > 0 else place - 1
            ahead = self._modes[index] if 0 <= index < len(self._modes) else None
            arriving, mass = np.zeros((2, 3, self._count, system.size))
            mass[..., junction.states] = self._unknowns(len(junction.states))
            if behind:
                arriving[..., behind.forward] = forward
            if ahead:
                returning = self._unknowns(len(ahead.backward))
                arriving[..., ahead.backward] += returning
            flow, masses[place] = junction.routed(arriving, mass)
            equations.append(_less(flow, mass * junction.leaving)[..., junction.states])
            if behind:
                equations.append(
                    _less((flow * junction.moves_on[-direction])[..., behind.backward], backward)
                )
            if ahead:
                a, width = (flow * junction.moves_on[direction])[..., ahead.forward], system.width(index)
                if width < math.inf:
                    starts[index, False] = b = self._unknowns(len(ahead.backward))
                    b_near = _carried(b, ahead.growth_back, width)
                    a, returning = _less(a, b_near @ ahead.psi_back), _less(returning, b_near)
                    a_far = _carried(a, ahead.growth, width)
                    forward, backward = a_far + b @ ahead.psi_back, a_far @ ahead.psi + b
                starts[index, True] = a
                equations.append(_less(a @ ahead.psi, returning))
            behind = ahead
        return equations, masses, starts

    def _scaled(self, value: Array, error: Array) -> tuple[Array, Array]:
        return value / self._total, (error + self._total_error * np.abs(value)) / abs(self._total)

    def mass(self, threshold: int) -> tuple[Array, Array]:
        value, size, error = self._masses[threshold]
        return self._scaled(value, error + ROUNDING * size)

    def window(self, index: int, low: float, high: float, degree: int, from_top: bool) -> tuple[Array, Array]:
        """E[yᵏ; low < level < high], with y the distance from `low` or `high`; with degree -1, the density."""
        spent = sum(term.walk.growth.seconds for terms in self._terms for term in terms)
        if spent > most_seconds(self._system.size):
            raise SolveError("the kernel is quicker for so many windows")
        thresholds = self._system.thresholds
        value, error = np.zeros((2, max(degree + 1, 1), self._system.size))
        for modes, is_forward, walk in self._terms[index]:
            rises = is_forward == (self._direction > 0)
            start = max(low - thresholds[index].level if rises else thresholds[index + 1].level - high, 0.0)
            if degree < 0:
                rows, rounding = (part[None] for part in walk.at(start))
            else:
                rows, rounding = walk.over(start, high - low, degree, from_top == rises)
            value += modes.occupancy(rows[:, 0], is_forward)
            error += modes.occupancy(rows[:, 2] + rounding[:, 1], is_forward)
        return self._scaled(value, error)

    def by_zone(self) -> Array:
        """The masses and their bounds, of shape (2, zones, phases)."""
        edges, zones = [*(threshold.level for threshold in self._system.thresholds), math.inf], []
        for index in range(len(self._junctions)):
            zones.append(np.array(self.mass(index)))
            if index < len(self._modes):
                zones.append(np.array(self.window(index, edges[index], edges[index + 1], 0, False))[:, 0])
        return np.stack(zones, axis=1)


def _less(form: Array, other: Array) -> Array:
    return np.asarray(form + other[[_SUBTRACTED, _ADDED, _BOUND]])


def _carried(form: Array, growth: Growth, width: float) -> Array:
    """The form times exp(K width)."""
    is_used = form.any(axis=-1)
    carried, rounding = np.zeros((2, *form.shape))
    carried[is_used], rounding[is_used] = Walk(growth, form[is_used]).at(width)
    carried[_BOUND] += rounding.sum(axis=0)
    return np.asarray(carried)


def _null_vector(form: Array) -> tuple[Array, Array]:
    """The unknowns that make the form 0, up to a factor, and a bound on the error of each.

    The equation with the most flow follows from the others, so it is left out, and is the check. The others are
    scaled by their flows, which makes elimination accurate for small unknowns too (Skeel, 1979).
    """
    matrix, sizes = form[_ADDED] - form[_SUBTRACTED], form[_ADDED] + form[_SUBTRACTED]
    unknowns = np.linalg.svd(matrix)[0][:, -1]
    anchor = int(np.argmax(np.abs(unknowns) * sizes.sum(axis=1)))
    flows = np.abs(unknowns) @ sizes + _TINY
    check = int(np.argmax(flows))
    free, used = (np.delete(np.arange(len(matrix)), place) for place in (anchor, check))
    unknowns = unknowns / np.abs(unknowns[anchor])
    for _ in range(_MOST_SCALINGS):
        scales = np.maximum(flows[used], math.sqrt(_TINY) * flows[check])
        inverse = np.linalg.inv((matrix[np.ix_(free, used)] / scales).T).T / scales[:, None]
        unknowns[free] = -unknowns[anchor] * matrix[anchor, used] @ inverse
        unknowns[free] -= unknowns @ matrix[:, used] @ inverse
        flows, before = np.abs(unknowns) @ sizes + _TINY, flows
        if (np.abs(np.log2(flows / before)) < 1).all():
            break
    missed = np.abs(unknowns @ matrix)
    if not missed[check] < _BALANCE_TOLERANCE * flows[check]:
        raise SolveError("the flows do not balance")
    errors = np.zeros(len(unknowns))
    errors[free] = (missed + ROUNDING * flows + np.abs(unknowns) @ form[_BOUND])[used] @ np.abs(inverse)
    return unknowns, errors
