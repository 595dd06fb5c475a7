"""Busy periods of a colored queue: their length from the folded blocks, and their peak from an ODE.

With room x above it, a color's first-return matrix obeys Ψ' = G₊₋ + G₊₊ Ψ + Ψ G₋₋ + Ψ G₋₊ Ψ and Ψ(0) = 0,
where G has the higher colors folded in with the same room. This extends to a stack Theorem 5 of
Guillemin, Remiche and Sericola (2020), "Busy period, congestion analysis and loss probability in fluid
queues", in Advanced Trends in Queueing Theory 1, ISTE and Wiley (hal-02422782).
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, Rates, SolveError, times
from mfqlang.solve.colored.folding import Lift, Shape, fold_colors, returns_of
from mfqlang.solve.colored.law import ColoredLaw
from mfqlang.solve.colored.peak_slope import PeakSlope
from mfqlang.solve.markov.gth import leaky_inverse
from mfqlang.solve.transient.tags import raw_moments

# The bound on the ODE's work. One evaluation of its slope counts 1 for each batch of like colors, and 1 for
# each thousand unknowns.
_MOST_PEAK_WORK, _UNKNOWNS_PER_WORK = 5e5, 1000
# The ODE is solved at both relative tolerances. They are a factor of 100 apart, so that the difference of the two
# solutions overstates the error of the finer one.
_COARSE, _FINE = 1e-9, 1e-11
# The entries of Ψ start at 0, so they need an absolute tolerance: the relative one over this.
_RELATIVE_OVER_ABSOLUTE = 100
# A chance of escape keeps its relative accuracy down to underflow, near 1e-308. The first of these is its
# least absolute tolerance, and below the second it counts as 0.
_ESCAPE_TOLERANCE, _NO_ESCAPE = 1e-300, 1e-280
# A phase's chance of escape needs no relative accuracy below this share of the whole period's. Following the
# fastest phase down to underflow would keep every step short.
_MINOR_ESCAPE = 1e-6
# Finding that chance costs as much as a step, so it is looked at only now and then.
_STEPS_PER_LOOK = 16


def _staged(shape: Shape, count: int, rate: float) -> Shape:
    """The shape with `count` stages beside each phase, which advance at this rate while the clock runs."""
    same = np.eye(count)
    lifts = []
    for lift in shape.lifts:
        landing = np.where(
            lift.landing[:, None] < 0, -1, lift.landing[:, None] * count + np.arange(count)
        ).ravel()
        lifts.append(Lift(lift.by, np.kron(lift.rates, same), landing))
    moves = np.kron(shape.moves, same) + np.kron(np.diag(shape.clock), rate * np.eye(count, k=1))
    return Shape(
        shape.phases.repeat(count), shape.drift.repeat(count), shape.clock.repeat(count), moves, tuple(lifts)
    )


def with_stages(shapes: Mapping[int, Shape], count: int, rate: float) -> dict[int, Shape]:
    """Every color with stages. Equal colors still share one shape."""
    staged = {shape: _staged(shape, count, rate) for shape in set(shapes.values())}
    return {color: staged[shape] for color, shape in shapes.items()}


class ColoredBusyPeriod:
    """`is_idle` marks the empty queue's phases in which the level counts as 0.

    `rate` is the long-run rate at which busy periods begin. It is 0 if the queue is never busy.
    """

    def __init__(self, law: ColoredLaw, is_idle: Array) -> None:
        self._shapes, self._is_idle = law.shapes, is_idle
        leaving = law.occupancy[0] * is_idle
        self.rate = float(sum((leaving @ lift.rates).sum() for lift in law.shapes[0].lifts))
        self._leaving = leaving / (self.rate or 1)
        # By tolerance: the ODE's stepper, and an interpolant for each step that it has made.
        self._paths: dict[float, tuple[Any, list[Any]]] = {}

    @staticmethod
    def _ended(
        empty: Shape, returns: Sequence[tuple[Array, Array]], leaving: Array, is_idle: Array
    ) -> tuple[Array, Array]:
        """The mass that ends in each idle phase, and the mass that leaks."""
        excursions, leak = empty.excursions(returns)
        busy = ~is_idle
        moves = (empty.moves + excursions)[..., busy, :]
        onward = moves[..., is_idle]
        stay = leaky_inverse(moves[..., busy], leak[..., busy] + onward.sum(axis=-1))
        visits = times((leaving @ excursions)[..., busy], stay)
        return times(visits, onward), leak @ leaving + (visits * leak[..., busy]).sum(axis=-1)

    def _solve(self, shapes: Mapping[int, Shape], s: Rates, stages: int) -> tuple[Array, Array]:
        leaving = np.kron(self._leaving, np.eye(stages)[0])
        return self._ended(
            shapes[0], returns_of(shapes[0], 0, fold_colors(shapes, s)), leaving, self._is_idle.repeat(stages)
        )

    def ends(self, shapes: Mapping[int, Shape] | None = None, stages: int = 1) -> Array:
        return self._solve(shapes or self._shapes, 0.0, stages)[0]

    def race(self, s: Rates) -> Array:
        """The chances that the period ends before an exponential time, and after it."""
        ended, leaked = self._solve(self._shapes, s, 1)
        return np.stack([ended.sum(axis=-1), leaked], axis=-1)

    def moments(self, degree: int) -> Array:
        def reached(rate: float) -> Array:
            ends = self.ends(with_stages(self._shapes, degree + 1, rate), stages=degree + 1)
            return np.asarray(ends.reshape(-1, degree + 1).sum(axis=0)[:, None])

        return raw_moments(reached, degree, self.rate)

    def peak_sides(self, level: float) -> tuple[Array, Array]:
        """P(peak <= level) and P(peak > level), and their errors: the difference between two tolerances."""
        coarse, fine = (self._state(level, tolerance) for tolerance in (_COARSE, _FINE))
        sides = self._sides(fine)
        # The entries of Ψ share one tolerance, while each chance of escape has a relative one.
        returning = max(np.abs(fine[places[:, :-1]]).max(initial=0) for places in self._places.values())
        sizes = np.maximum(sides, [returning, 0])
        return sides, np.abs(sides - self._sides(coarse)) + _FINE * sizes

    @cached_property
    def _places(self) -> dict[int, Array]:
        """Where each color's [Ψ, escape] lies in the ODE's state."""
        places, first = {}, 0
        for color, shape in self._shapes.items():
            up, down = int((shape.drift > 0).sum()), int((shape.drift < 0).sum())
            places[color] = first + np.arange(up * (down + 1)).reshape(up, down + 1)
            first += places[color].size
        return places

    @cached_property
    def _slope(self) -> PeakSlope:
        return PeakSlope(self._shapes, self._places)

    @cached_property
    def _escapes(self) -> Array:
        return np.concatenate([places[:, -1] for places in self._places.values()])

    def _state(self, level: float, tolerance: float) -> Array:
        from scipy.integrate import DOP853

        if tolerance not in self._paths:
            start = np.zeros(sum(places.size for places in self._places.values()))
            start[self._escapes] = 1
            absolute: Any = np.where(start > 0, _ESCAPE_TOLERANCE, tolerance / _RELATIVE_OVER_ABSOLUTE)
            self._paths[tolerance] = (
                DOP853(self._slope, 0.0, start, np.inf, rtol=tolerance, atol=absolute),
                [],
            )
        stepper, steps = self._paths[tolerance]
        while not steps or stepper.t < level:
            if len(steps) % _STEPS_PER_LOOK == 0:
                escape = self._sides(stepper.y)[1]
                if escape < _NO_ESCAPE:
                    state: Array = stepper.y.copy()
                    state[self._escapes] = 0
                    return state
                stepper.atol[self._escapes] = max(tolerance * _MINOR_ESCAPE * escape, _ESCAPE_TOLERANCE)
            work = stepper.nfev * (len(self._slope.batches) + stepper.n / _UNKNOWNS_PER_WORK)
            # A step returns a message only if it fails.
            if work > _MOST_PEAK_WORK or stepper.step() is not None:
                raise SolveError("the peak takes too many steps with this many colors, or such unequal rates")
            steps.append(stepper.dense_output())
        return np.asarray(steps[bisect_left(steps, level, key=lambda step: step.t_max)](level))

    def _sides(self, state: Array) -> Array:
        empty = self._shapes[0]
        returns = [_returns(state[self._places[lift.by]]) for lift in empty.lifts]
        ended, escaped = self._ended(empty, returns, self._leaving, self._is_idle)
        return np.maximum([ended.sum(), escaped], 0)


def _returns(block: Array) -> tuple[Array, Array]:
    return block[..., :-1], block[..., -1]
