"""The time until a level first reaches 0, from a random start, in a large sparse environment.

The density of the paths that have not yet arrived solves ∂g/∂t + ∂g/∂x R = g Q, and is 0 at x = 0 in the rising states.
Write g = exp(-θx) φ(x) V(t) √π, where φ = p exp(Kx) are the orthonormal sums of exponentials of `exponentials.py`.
Galerkin's method, with the flux at 0 taken from upwind, gives

    V' = V (B + θR) + K V |R₋| + Kᵀ V R₊,

where B = √π Q / √π. The norm of V falls at least as fast as exp(Λt), where Λ is the largest eigenvalue of the symmetric
part of B + θR. The tilt θ makes Λ nearly the tail's own rate of decay, so that a far tail keeps its digits.

Arnoldi's method on the resolvent at one real shift reduces this to a few dozen equations: van den Eshof and
Hochbruck, "Preconditioning Lanczos approximations to the matrix exponential" (2006). `sweeps.py` has that resolvent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm, solve_sylvester, solve_triangular

from mfqlang.solve.blocks import Array
from mfqlang.solve.cost import DOUBLE, Cost
from mfqlang.solve.priority import Total
from mfqlang.solve.sparse.decay import perron
from mfqlang.solve.sparse.exponentials import orthonormal
from mfqlang.solve.sparse.factor import Factor
from mfqlang.solve.sparse.sweeps import Sweeps

# θ is this share of the best tilt, which leaves the start a decay of its own.
_TOWARD_BEST = 0.9
# Each rung of the ladder has this many exponentials for each factor of e in their rates.
_DENSITIES = (3.0, 4.5, 6.75, 10.0)
# The spacing grows by this share for each factor of e above the rate at which the usual state is left.
_THINNING = 0.3
# One shift serves the times within a factor `_REACH` of `_SHIFT` over itself.
_SHIFT, _REACH = 10.0, 4.0
# Arnoldi's method is judged after these numbers of steps, against the values after these shares of them.
_STEPS, _EARLIER = (12, 16, 20, 25, 32, 40, 50, 64), (0.7, 0.85)
# Two approximations are also compared at these multiples of the time, lest they agree by chance.
_NEARBY = np.array([1.0, 0.8, 1.25])
# A new direction that is this much shorter than the vector it came from is only the noise of the sweeps.
_DEPENDENT = 1e-11
# The noise of the start and of the sweeps, as a share of the norm of V.
_NOISE = 1e-11
# Every difference that estimates an error is multiplied by this.
_SAFETY = 3


class Remaining(NamedTuple):
    """A value, with the errors that more exponentials, more steps or neither would lessen."""

    value: float
    of_levels: float
    of_steps: float
    of_start: float

    @property
    def error(self) -> float:
        return self.of_levels + self.of_steps + self.of_start


@dataclass(frozen=True, eq=False)
class Passage:
    """`start` is the law of the level and the state at time 0, and `chain` has one row of drifts."""

    start: Total
    chain: Factor

    @property
    def drift(self) -> Array:
        return np.asarray(self.chain.drifts[0])

    @property
    def start_decay(self) -> float:
        return -float(self.start.growth.diagonal().real.max())

    @cached_property
    def _symmetric(self) -> Factor:
        """The mean of the chain and of its reversal in time."""
        chain, root = self.chain, np.exp(self.chain.log_law / 2)
        mean = (chain.balanced + chain.balanced.T) / 2
        generator = sparse.diags_array(1 / root) @ mean @ sparse.diags_array(root)
        return Factor(sparse.csr_array(generator), chain.log_law, chain.drifts)

    @cached_property
    def tilt(self) -> float:
        """θ. The best one makes Λ least, among those that the start's tail allows. Λ is convex in it."""
        from scipy.optimize import brentq

        def slope(tilt: float) -> float:
            law = perron(self._symmetric, self.drift, tilt)[1] if tilt else self.chain.law
            return float(law @ self.drift)

        most = self.start_decay
        return _TOWARD_BEST * (
            most if slope(most) <= 0 else float(brentq(slope, 0, most, xtol=1e-300, rtol=0.03))
        )

    @cached_property
    def decay(self) -> float:
        """-Λ."""
        return -perron(self._symmetric, self.drift, self.tilt)[0]

    def poles(self, shift: float, rung: int) -> Array:
        """The rates of the exponentials. The first two hold the reading and the start's slowest mode exactly."""
        leaving, speed = shift - self.chain.generator.diagonal(), np.abs(self.drift)
        wider = 2.0 ** (rung + 1)
        usual = 3 * max(self.chain.law @ leaving / (self.chain.law @ speed), self.start_decay)
        fastest = wider * max((leaving[speed > 0] / speed[speed > 0]).max(), usual)
        poles = [self.tilt, self.start_decay - self.tilt, (1 - _TOWARD_BEST) * self.tilt * 2 / wider]
        while poles[-1] < fastest:
            spacing = 1 + _THINNING * math.log(max(poles[-1] / usual, 1))
            poles.append(poles[-1] * math.exp(spacing / _DENSITIES[rung]))
        return np.array(poles)


class _Reduction:
    """One rung at one shift. It takes more steps of Arnoldi's method as they are asked for."""

    def __init__(self, passage: Passage, shift: float, rung: int) -> None:
        self._shift, self._decay = shift, passage.decay
        start, chain, tilt = passage.start, passage.chain, passage.tilt
        poles, root = passage.poles(shift, rung), np.exp(chain.log_law / 2)
        initial, growth = orthonormal(poles)
        # The integrals of each exponential times each of the start's own.
        overlaps = solve_sylvester(
            growth.T + 0j, start.growth + tilt * np.eye(len(start.growth)), -np.outer(initial, start.initial)
        )
        first, *variants = np.tensordot(overlaps, start.closing, 1).real.swapaxes(0, 1) / root
        masses = solve_triangular(tilt * np.eye(len(poles)) - growth, initial, trans="T")
        self._norm = float(np.linalg.norm(first))
        self._reading = np.outer(masses, root).ravel()
        spread = max((float(np.linalg.norm(other - first)) for other in variants), default=0.0)
        self._doubt = (_SAFETY * spread + _NOISE * self._norm) * float(np.linalg.norm(self._reading))
        staying = sparse.diags_array(shift - passage.decay - tilt * passage.drift) - chain.balanced.T
        self._resolvent = Sweeps(sparse.csr_array(staying), passage.drift, poles)
        self._basis = np.empty((_STEPS[-1] + 1, first.size))
        self._basis[0] = first.ravel() / self._norm
        self._hessenberg, self._readings = np.zeros((_STEPS[-1] + 1, _STEPS[-1])), np.zeros(_STEPS[-1])
        self._steps, self._is_exact = 0, False

    def _step(self) -> None:
        last, known = self._steps, self._basis[: self._steps + 1]
        vector = self._resolvent(known[last])
        length = np.linalg.norm(vector)
        for _ in range(2):
            shares = known @ vector
            vector -= shares @ known
            self._hessenberg[: last + 1, last] += shares
        self._readings[last] = self._norm * (known[last] @ self._reading)
        self._hessenberg[last + 1, last] = left = np.linalg.norm(vector)
        self._steps, self._is_exact = last + 1, bool(left <= _DEPENDENT * length)
        if not self._is_exact:
            self._basis[last + 1] = vector / left

    def _values(self, steps: int, time: float, order: int) -> Array:
        """At the nearby times."""
        same = np.eye(steps)
        slope = self._shift * same - np.linalg.inv(self._hessenberg[:steps, :steps])
        reading = self._readings[:steps] @ np.linalg.matrix_power(self._decay * same - slope, -order)
        values = [reading @ expm(slope * near)[:, 0] for near in time * _NEARBY]
        return np.asarray(np.array(values) * math.exp(-self._decay * time) * math.factorial(max(order, 0)))

    def doubt(self, time: float, order: int) -> float:
        """The most that the start's own error could add."""
        scale = math.factorial(order) / self._decay**order if order >= 0 else self._decay + _SHIFT / time
        return self._doubt * math.exp(-self._decay * time) * scale

    def at(self, time: float, order: int, aim: float) -> tuple[Array, float]:
        """The values at the nearby times, each with the factor exp(Λt) of this one, and their error."""
        for steps in (steps for steps in _STEPS if steps >= self._steps):
            while self._steps < steps and not self._is_exact:
                self._step()
            values = self._values(self._steps, time, order)
            if self._is_exact:
                return values, 0.0
            earlier = [self._values(round(share * steps), time, order) for share in _EARLIER]
            error = _SAFETY * float(np.abs(earlier - values).max())
            if error <= max(aim * abs(values[0]), self.doubt(time, order)):
                break
        return values, error


class Clearing:
    """The law of the passage's time T. It climbs the ladder until a value's error is `aim` of it."""

    def __init__(self, passage: Passage, aim: float, most_bytes: float) -> None:
        self.passage, self._aim, self._most_bytes = passage, aim, most_bytes
        # Only the two highest rungs so far at one shift are kept, since each is large.
        self._centre, self._rung = 0.0, 1
        self._pair: list[_Reduction] = []

    @property
    def cost(self) -> Cost:
        return clearing_cost(self.passage.chain.size, self._rung)

    def centre_on(self, time: float) -> None:
        """Prepares for times near this one."""
        if not self._centre / _REACH <= time <= self._centre * _REACH:
            self._centre, self._rung, self._pair = time, 1, []

    def remaining(self, time: float, order: int, apart_from: float | None = None) -> Remaining:
        """E[(T - time)ᵏ; T > time] for the order k, or the density for the order -1.

        With `apart_from`, it is enough to tell on which side of that the value lies.
        """
        self.centre_on(time or 1 / self.passage.decay)
        shift = _SHIFT / self._centre
        self._pair = self._pair or [_Reduction(self.passage, shift, rung) for rung in (0, 1)]
        while True:
            (coarse, _), (fine, of_steps) = (each.at(time, order, self._aim / 2) for each in self._pair)
            of_levels = _SAFETY * float(np.abs(fine - coarse).max())
            found = Remaining(float(fine[0]), of_levels, of_steps, self._pair[1].doubt(time, order))
            is_apart = apart_from is not None and abs(found.value - apart_from) > 10 * found.error
            if is_apart or of_levels <= max(self._aim * found.value, 2 * of_steps, found.of_start):
                return found
            rung = self._rung + 1
            if (
                rung == len(_DENSITIES)
                or clearing_cost(self.passage.chain.size, rung).bytes > self._most_bytes
            ):
                return found
            del self._pair[0]
            self._rung, self._pair = rung, [*self._pair, _Reduction(self.passage, shift, rung)]


def clearing_cost(states: int, rung: int = 1) -> Cost:
    """For a rung and the one below it, with the fill of a lattice in two or three dimensions."""
    poles, entries = 22 * _DENSITIES[rung], 7 * states**1.25
    memory = poles * (DOUBLE * 50 * states + 24 * entries)
    return Cost(memory, poles * (4e-4 + 4e-8 * entries + 200 * (2e-5 + 1.5e-9 * entries)))
