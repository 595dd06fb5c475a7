"""Busy periods of a colored queue: their length from the folded blocks, and their peak from an ODE.

With room x above it, a color's first-return matrix obeys Ψ' = G₊₋ + G₊₊ Ψ + Ψ G₋₋ + Ψ G₋₊ Ψ and Ψ(0) = 0,
where G has the higher colors folded in with the same room. This extends Theorem 5 of Guillemin, Remiche and
Sericola, "Busy period, congestion analysis and loss probability in fluid queues", to a stack.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mfqlang.solve.blocks import Array, Rates, SolveError, times
from mfqlang.solve.colored import ColoredLaw
from mfqlang.solve.folding import Lift, Shape, fold_colors, returns_of
from mfqlang.solve.gth import leaky_inverse
from mfqlang.solve.tags import raw_moments

_MOST_PEAK_WORK = 5e5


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
    def _batches(self) -> list[tuple[Shape, list[Array]]]:
        """Equal colors go together: their own places, and then those of each lift's color."""
        colors: dict[Shape, list[int]] = {}
        for color, shape in self._shapes.items():
            if color:
                colors.setdefault(shape, []).append(color)
        return [
            (
                shape,
                [
                    np.array([self._places[c + by] for c in own])
                    for by in (0, *(lift.by for lift in shape.lifts))
                ],
            )
            for shape, own in colors.items()
        ]

    def _slope(self, _: float, state: Array) -> Array:
        slope = np.empty(len(state))
        for shape, (own, *above) in self._batches:
            medium = shape.medium([_returns(state[places]) for places in above], 0.0)
            up, block = medium.rising, state[own]
            # With the leak as one more falling phase, the escape obeys the same equation as Ψ.
            onward = np.concatenate([medium.generator[..., up:], medium.leak[..., None]], axis=-1)
            growth = medium.generator[..., :up, :up] + block[..., :-1] @ medium.generator[..., up:, :up]
            slope[own] = onward[..., :up, :] + growth @ block + block[..., :-1] @ onward[..., up:, :]
        return slope

    def _escape(self, level: float, tolerance: float) -> float:
        from scipy.integrate import DOP853

        if tolerance not in self._paths:
            start = np.zeros(sum(places.size for places in self._places.values()))
            start[np.concatenate([places[:, -1] for places in self._places.values()])] = 1
            absolute: Any = np.where(start > 0, 1e-300, tolerance / 100)
            self._paths[tolerance] = [DOP853(self._slope, 0.0, start, np.inf, rtol=tolerance, atol=absolute)]
        stepper, *steps = path = self._paths[tolerance]
        while not steps or stepper.t < level:
            if self._leaked(stepper.y) < 1e-280:
                return 0.0
            if stepper.nfev * (len(self._batches) + stepper.n / 1000) > _MOST_PEAK_WORK or stepper.step():
                raise SolveError("the peak takes too many steps with this many colors, or such unequal rates")
            steps.append(stepper.dense_output())
            path.append(steps[-1])
        return self._leaked(steps[int(np.searchsorted([step.t_max for step in steps], level))](level))

    def _leaked(self, state: Array) -> float:
        empty = self._shapes[0]
        returns = [_returns(state[self._places[lift.by]]) for lift in empty.lifts]
        return max(0.0, float(self._ended(empty, returns, self._leaving, self._is_idle)[1]))


def _returns(block: Array) -> tuple[Array, Array]:
    return block[..., :-1], block[..., -1]
