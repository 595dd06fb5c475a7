"""Busy periods of a colored queue: their length from the folded blocks, and their peak from an ODE.

With room x above it, a color's first-return matrix obeys Ψ' = G₊₋ + G₊₊ Ψ + Ψ G₋₋ + Ψ G₋₊ Ψ and Ψ(0) = 0,
where G has the higher colors folded in with the same room. This extends Theorem 5 of Guillemin, Remiche and
Sericola, "Busy period, congestion analysis and loss probability in fluid queues", to a stack.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, Rates, SolveError, times
from mfqlang.solve.colored import ColoredLaw
from mfqlang.solve.folding import Lift, Shape, fold_colors, returns_of
from mfqlang.solve.gth import leaky_inverse
from mfqlang.solve.tags import raw_moments

_MOST_PEAK_WORK = 3e6


def _staged(shape: Shape, count: int, rate: float) -> Shape:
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


class ColoredBusyPeriod:
    """`is_idle` marks the empty queue's phases in which the level counts as 0."""

    def __init__(self, law: ColoredLaw, is_idle: Array) -> None:
        self._shapes, self._is_idle = law.shapes, is_idle
        leaving = law.occupancy[0] * is_idle
        self.rate = float(sum((leaving @ lift.rates).sum() for lift in law.shapes[0].lifts))
        self._leaving = leaving / (self.rate or 1)
        self._paths: dict[float, list[Any]] = {}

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

    def ends(self, shapes: Mapping[int, Shape] | None = None, s: Rates = 0.0, stages: int = 1) -> Array:
        shapes = shapes or self._shapes
        leaving = np.kron(self._leaving, np.eye(stages)[0])
        return self._ended(
            shapes[0], returns_of(shapes[0], 0, fold_colors(shapes, s)), leaving, self._is_idle.repeat(stages)
        )[0]

    def transform(self, s: Rates) -> Array:
        return np.asarray(self.ends(s=s).sum(axis=-1, keepdims=True))

    def moments(self, degree: int) -> Array:
        def reached(rate: float) -> Array:
            staged = {shape: _staged(shape, degree + 1, rate) for shape in set(self._shapes.values())}
            ends = self.ends(
                {color: staged[shape] for color, shape in self._shapes.items()}, stages=degree + 1
            )
            return np.asarray(ends.reshape(-1, degree + 1).sum(axis=0)[:, None])

        return raw_moments(reached, degree, self.rate)

    def peak_tail(self, level: float) -> tuple[float, float]:
        """P(peak > level), and its error: the difference between two tolerances."""
        coarse, fine = (self._escape(level, tolerance) for tolerance in (1e-9, 1e-11))
        return fine, abs(fine - coarse) + 1e-11 * fine

    def _returns(self, state: Array) -> dict[int, tuple[Array, Array]]:
        returns, first = {}, 0
        for color, shape in self._shapes.items():
            up, down = int((shape.drift > 0).sum()), int((shape.drift < 0).sum())
            block = state[first : first + up * (down + 1)].reshape(up, down + 1)
            returns[color], first = (block[:, :-1], block[:, -1]), first + block.size
        return returns

    def _slope(self, _: float, state: Array) -> Array:
        returns, slopes = self._returns(state), []
        for color, shape in self._shapes.items():
            if color:
                medium = shape.medium([returns[color + lift.by] for lift in shape.lifts], 0.0)
                (psi, escape), generator, up = returns[color], medium.generator, medium.rising
                growth = generator[:up, :up] + psi @ generator[up:, :up]
                rising = generator[:up, up:] + growth @ psi + psi @ generator[up:, up:]
                slopes.append(
                    np.column_stack(
                        [rising, medium.leak[:up] + psi @ medium.leak[up:] + growth @ escape]
                    ).ravel()
                )
        return np.concatenate(slopes)

    def _escape(self, level: float, tolerance: float) -> float:
        from scipy.integrate import DOP853

        if tolerance not in self._paths:
            blocks = [np.zeros(((s.drift > 0).sum(), (s.drift < 0).sum() + 1)) for s in self._shapes.values()]
            for block in blocks:
                block[:, -1] = 1
            start = np.concatenate([block.ravel() for block in blocks])
            absolute: Any = np.where(start > 0, 1e-300, tolerance / 100)
            self._paths[tolerance] = [DOP853(self._slope, 0.0, start, np.inf, rtol=tolerance, atol=absolute)]
        stepper, *steps = path = self._paths[tolerance]
        while not steps or stepper.t < level:
            if self._leaked(stepper.y) < 1e-280:
                return 0.0
            if stepper.nfev * len(self._shapes) > _MOST_PEAK_WORK or stepper.step():
                raise SolveError("the peak takes too many steps with this many colors, or such unequal rates")
            steps.append(stepper.dense_output())
            path.append(steps[-1])
        return self._leaked(steps[int(np.searchsorted([step.t_max for step in steps], level))](level))

    def _leaked(self, state: Array) -> float:
        returns, empty = self._returns(state), self._shapes[0]
        return max(
            0.0,
            float(
                self._ended(empty, [returns[lift.by] for lift in empty.lifts], self._leaving, self._is_idle)[
                    1
                ]
            ),
        )
