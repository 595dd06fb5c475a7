"""A system with a tag beside its phase, which records something about the path.

With T tags, phase j with tag a has the number j T + a.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfqlang.solve.blocks import (
    Array,
    Dynamics,
    Edges,
    Exit,
    SolveError,
    System,
    Threshold,
    regime_zone,
    threshold_zone,
)

# The tags' transition matrix on being in a zone and moving up (1), down (-1) or not at all (0).
# A second step of the same kind must change nothing.
Step = Callable[[int, int], Array]

# A row of chances that is this close to a sum of 1 misses it only by rounding.
_ROW_SUM_ROUNDING = 1e-14
# Doubles underflow near 1e-308. Divisors are kept above the first of these, and chances above the second,
# which leaves room for the products within a solve.
_TINY, _SMALLEST = 1e-300, 1e-280
# The chance of a mark is also the relative bias of a moment, so it must stay well below rounding.
_LARGEST_EXACT_MARK = 1e-20
# At first one mark has the chance 1e-100, or more if all the marks together would fall below 1e-160.
_DECADES_OF_ONE_MARK, _DECADES_OF_ALL_MARKS = 100, 160
# A rate is accepted if the chance of a mark has this share of the decades that were aimed at.
_ENOUGH_DECADES = 0.7
# Each attempt rescales the rate by what the last one measured, so a few are enough.
_MOST_ATTEMPTS = 8


def kron_edges(edges: Edges, matrix: Array) -> Edges:
    before, after, weight = Edges.of(matrix)
    size = len(matrix)
    return Edges(
        (edges.origin[:, None] * size + before).ravel(),
        (edges.target[:, None] * size + after).ravel(),
        (edges.weight[:, None] * weight).ravel(),
    )


def ticks(phases: Array, rates: Array, ticking: Array) -> Edges:
    """The tags' own moves, at these phases' rates."""
    return kron_edges(Edges(phases, phases, rates).only(rates > 0), ticking)


def tagged(system: System, step: Step, ticking: Array | None = None) -> System:
    """`ticking` holds rates at which the tag changes by itself while the clock runs."""
    size, phases = len(step(0, 0)), np.arange(system.size)
    same = np.eye(size)
    known: dict[tuple[object, ...], Dynamics] = {}

    def with_tags(dynamics: Dynamics, by_direction: list[Array], upward: Array, downward: Array) -> Dynamics:
        key = dynamics, *(matrix.tobytes() for matrix in (*by_direction, upward, downward))
        if key in known:
            return known[key]
        direction = np.where(dynamics.variance > 0, 0, np.sign(dynamics.drift))[dynamics.rates.target]
        moves = [(dynamics.rates.only(direction == way), by_direction[way]) for way in (0, 1, -1)]
        leak = np.broadcast_to(dynamics.leak, system.size).repeat(size)
        for edges, matrix in (*moves, (dynamics.up, upward), (dynamics.down, downward)):
            leak = leak + np.outer(edges.row_sums(system.size), _missing(matrix)).ravel()
        rates = [kron_edges(edges, matrix) for edges, matrix in moves]
        if ticking is not None:
            rates.append(ticks(phases, dynamics.clock, ticking))
        known[key] = Dynamics(
            Edges.joined(rates),
            dynamics.drift.repeat(size),
            dynamics.variance.repeat(size),
            dynamics.clock.repeat(size),
            kron_edges(dynamics.up, upward),
            kron_edges(dynamics.down, downward),
            leak,
        )
        return known[key]

    def leaving(index: int, way: int) -> Array:
        """The step at a threshold, and then the step in the regime that the path enters, if it holds any level."""
        at_threshold = step(threshold_zone(index), way)
        regime = index if way > 0 else index - 1
        if not 0 <= regime < len(system.regimes) or not system.width(regime):
            return at_threshold
        return np.asarray(at_threshold @ step(regime_zone(regime), way))

    thresholds = []
    for index, threshold in enumerate(system.thresholds):
        resting, upward, downward = step(threshold_zone(index), 0), leaving(index, 1), leaving(index, -1)
        by_exit = {
            Exit.STAY: resting,
            Exit.STOP: resting,
            Exit.UP: upward,
            Exit.DOWN: downward,
            Exit.BOTH: upward,
        }
        settle = threshold.settle or Edges.identity(phases)
        settles = [
            kron_edges(settle.only(threshold.exits[settle.target] == way), m) for way, m in by_exit.items()
        ]
        arrival = threshold.arrival and kron_edges(threshold.arrival, same)
        dynamics = with_tags(threshold.dynamics, [same] * 3, upward, downward)
        thresholds.append(
            Threshold(threshold.level, dynamics, threshold.exits.repeat(size), arrival, Edges.joined(settles))
        )
    regimes = []
    for index, dynamics in enumerate(system.regimes):
        by_direction = [step(regime_zone(index), way) for way in (0, 1, -1)]
        regimes.append(with_tags(dynamics, by_direction, by_direction[1], by_direction[-1]))
    return replace(system, thresholds=tuple(thresholds), regimes=tuple(regimes))


def _missing(matrix: Array) -> Array:
    missing = 1 - matrix.sum(axis=1)
    return np.where(np.abs(missing) < _ROW_SUM_ROUNDING, 0, missing)


def stage_moments(reached: Callable[[float], Array], degree: int, typical_rate: float) -> Array:
    """E[Xᵏ] / k! for k = 0..degree, or E[C(X, k)] for a count.

    `reached(ε)[k]` is the chance that X, marked at the rate ε, gets exactly k marks, which is
    εᵏ E[Xᵏ] / k! for a tiny ε. The bias is of the order ε X, far below rounding, so a moment has the relative
    accuracy with which the solver gives a tiny chance. `reached` and the result are (degree + 1, outcomes).
    SolveError is raised if no ε keeps all the chances within the range of doubles.
    """
    wanted = 10.0 ** -min(_DECADES_OF_ONE_MARK, _DECADES_OF_ALL_MARKS / degree)
    rate = wanted * typical_rate
    for _ in range(_MOST_ATTEMPTS):
        chances = reached(rate)
        totals = np.abs(chances).sum(axis=1)
        ratio = (totals[1:] / np.maximum(totals[:-1], _TINY)).max()
        rarest = np.abs(chances[0])[np.abs(chances[0]) > _SMALLEST].min(initial=1.0)
        # The marks must not make a rare outcome underflow.
        needed = min(float(_SMALLEST / rarest) ** (1 / degree), _LARGEST_EXACT_MARK)
        if needed > wanted:
            rate, wanted = rate * needed / wanted, needed
            continue
        if ratio < wanted**_ENOUGH_DECADES:
            # In two halves, because the whole power of the rate may underflow.
            return np.array(
                [chance / rate ** (order / 2) / rate ** (order / 2) for order, chance in enumerate(chances)]
            )
        rate *= wanted / min(ratio, 1.0)
        if not rate > _TINY:
            break
    raise SolveError("this moment is too large, or of too high an order, for doubles")


def raw_moments(reached: Callable[[float], Array], degree: int, typical_rate: float) -> Array:
    """E[Xᵏ] for k = 0..degree."""
    factorials = np.cumprod([1.0, *range(1, degree + 1)])
    return np.asarray(stage_moments(reached, degree, typical_rate) * factorials[:, None])
