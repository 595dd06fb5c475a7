"""A system with a tag beside its phase, which records something about the path. Phase j with tag a is j T + a."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfqlang.solve.blocks import Array, Dynamics, Edges, Exit, SolveError, System, Threshold

# The tags' transition matrix on being in a row (2k at threshold k, 2k + 1 above it) and moving up (1),
# down (-1) or not at all (0). A second step of the same kind must change nothing.
Step = Callable[[int, int], Array]
_SMALLEST, _LARGEST_EXACT_MARK = 1e-280, 1e-20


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

    def zone_of(zone: Dynamics, by_direction: list[Array], upward: Array, downward: Array) -> Dynamics:
        key = zone, *(matrix.tobytes() for matrix in (*by_direction, upward, downward))
        if key not in known:
            direction = np.where(zone.variance > 0, 0, np.sign(zone.drift))[zone.rates.target]
            moves = [(zone.rates.only(direction == way), by_direction[way]) for way in (0, 1, -1)]
            leak = np.broadcast_to(zone.leak, system.size).repeat(size)
            for edges, matrix in (*moves, (zone.up, upward), (zone.down, downward)):
                leak = leak + np.outer(edges.row_sums(system.size), _missing(matrix)).ravel()
            rates = [kron_edges(*pair) for pair in moves] + (
                [] if ticking is None else [ticks(phases, zone.clock, ticking)]
            )
            drift, variance, clock = (
                vector.repeat(size) for vector in (zone.drift, zone.variance, zone.clock)
            )
            known[key] = Dynamics(
                Edges.joined(rates),
                drift,
                variance,
                clock,
                kron_edges(zone.up, upward),
                kron_edges(zone.down, downward),
                leak,
            )
        return known[key]

    def leaving(index: int, way: int) -> Array:
        stretch = index if way > 0 else index - 1
        if not 0 <= stretch < len(system.regimes) or not system.width(stretch):
            return step(2 * index, way)
        return np.asarray(step(2 * index, way) @ step(2 * stretch + 1, way))

    thresholds = []
    for index, threshold in enumerate(system.thresholds):
        resting, upward, downward = step(2 * index, 0), leaving(index, 1), leaving(index, -1)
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
        zone = zone_of(threshold.dynamics, [same] * 3, upward, downward)
        thresholds.append(
            Threshold(threshold.level, zone, threshold.exits.repeat(size), arrival, Edges.joined(settles))
        )
    regimes = []
    for index, zone in enumerate(system.regimes):
        by_direction = [step(2 * index + 1, way) for way in (0, 1, -1)]
        regimes.append(zone_of(zone, by_direction, by_direction[1], by_direction[-1]))
    return replace(system, thresholds=tuple(thresholds), regimes=tuple(regimes))


def _missing(matrix: Array) -> Array:
    missing = 1 - matrix.sum(axis=1)
    return np.where(np.abs(missing) < 1e-14, 0, missing)


def stage_moments(reached: Callable[[float], Array], degree: int, typical_rate: float) -> Array:
    """E[Xᵏ] / k! for k = 0..degree, or E[C(X, k)] for a count.

    `reached(ε)[k]` is the chance that X, marked at the rate ε, gets exactly k marks, which is
    εᵏ E[Xᵏ] / k! for a tiny ε. The solver's relative accuracy makes this exact to rounding.
    """
    wanted = 10.0 ** -min(100, 160 / degree)
    rate = wanted * typical_rate
    for _ in range(8):
        chances = reached(rate)
        totals = np.abs(chances).sum(axis=1)
        ratio = (totals[1:] / np.maximum(totals[:-1], 1e-300)).max()
        rarest = np.abs(chances[0])[np.abs(chances[0]) > _SMALLEST].min(initial=1.0)
        # The marks must not make a rare outcome underflow.
        needed = min(float(_SMALLEST / rarest) ** (1 / degree), _LARGEST_EXACT_MARK)
        if needed > wanted:
            rate, wanted = rate * needed / wanted, needed
            continue
        if ratio < wanted**0.7:
            return np.array(
                [chance / rate ** (order / 2) / rate ** (order / 2) for order, chance in enumerate(chances)]
            )
        rate *= wanted / min(ratio, 1.0)
        if not rate > 1e-300:
            break
    raise SolveError("this moment is too large, or of too high an order, for doubles")


def raw_moments(reached: Callable[[float], Array], degree: int, typical_rate: float) -> Array:
    """E[Xᵏ] for k = 0..degree."""
    factorials = np.cumprod([1.0, *range(1, degree + 1)])
    return np.asarray(stage_moments(reached, degree, typical_rate) * factorials[:, None])
