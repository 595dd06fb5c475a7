"""The other side of each benchmark. Only the solve is timed: a function gives it, and what reads its answer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from problems import (
    PRIORITY_LINK,
    REGIME_CAPACITY,
    cascade_job,
    dense_problem,
    on_off,
    stationary,
    ten_bursty_sources,
    with_diagonal,
)

Solve = tuple[Callable[[], Any], Callable[[Any], float]]


def _general_fluid(generator: np.ndarray, drift: np.ndarray) -> Solve:
    from line_solver.lib.thirdparty.butools.mam.fluid import GeneralFluidSolve

    def mean(solution: Any) -> float:
        _, initial, growth, closing = map(np.asarray, solution)
        return float((initial @ np.linalg.solve(growth, np.linalg.solve(growth, closing.sum(axis=1)))).item())

    return lambda: GeneralFluidSolve(np.matrix(generator), np.matrix(np.diag(drift))), mean


def multiplexer(sources: int) -> Solve:
    return _general_fluid(on_off(sources, 0.4, 1), np.arange(sources + 1) - (0.37 * sources + 0.013))


def dense(size: int) -> Solve:
    return _general_fluid(*dense_problem(size))


def slow_dense(size: int) -> Solve:
    return _general_fluid(*dense_problem(size, is_slow=True))


def regimes(count: int) -> Solve:
    from line_solver.api.mam.mfq import mfq_ld_mean, mfq_ld_solve

    shares, tops = np.arange(count) / count, np.arange(1, count + 1) * REGIME_CAPACITY / count
    drifts = [np.diag((1.5 - 0.5 * share) * np.arange(11) - 5.5) for share in shares]
    variances = [(0.2 - 0.1 * share) * np.eye(11) for share in shares]
    generators = [on_off(10, 1, 0.4)] * count
    return lambda: mfq_ld_solve(generators, drifts, variances, tops), lambda found: float(
        mfq_ld_mean(*found, tops)
    )


def table_1(order: int) -> Solve:
    """The auxiliary queue of Akar et al.: when the horizon ends, a last state drains the buffer and starts anew."""
    from line_solver.api.mam.mfq import mfq_ld_distr, mfq_ld_solve
    from line_solver.lib.thirdparty.butools.mc import stst

    from mfqlang.cme import concentrated_shape

    stst.butools.checkInput = False  # a CME's matrix is not a generator
    (generator, drift), shape = ten_bursty_sources(), concentrated_shape(order)
    horizon, start = shape.matrix / 100, stationary(generator) * (drift > 0)
    ending = np.tile(-horizon.sum(axis=1), len(drift))
    inside = np.zeros((len(ending) + 1,) * 2)
    inside[:-1, :-1], inside[:-1, -1] = (
        np.kron(generator, np.eye(order)) + np.kron(np.eye(len(drift)), horizon),
        ending,
    )
    empty = inside.copy()
    empty[-1] = [*np.kron(start / start.sum(), shape.alpha), -1]
    drifts, tops = np.diag([*drift.repeat(order), -1]), np.array([100.0])

    def tail(found: Any) -> float:
        below, whole = (
            np.asarray(mfq_ld_distr(*found, tops, "cdfm", np.array([50.0, 100.0])))[:, :-1] @ ending
        )
        return float(1 - below / whole)

    return lambda: mfq_ld_solve([inside], [drifts], [0 * drifts], tops, Qt=[empty, inside]), tail


def cascade(depth: int, room: int = 5) -> Solve:
    """The MAP/PH/1/N queue, by the usual elimination of levels from the top, in NumPy."""
    job = cascade_job(depth)
    order, finishing, first = len(job), -job.sum(axis=1), np.eye(1, len(job))
    arriving = np.diag([0, 1.6 / np.linalg.solve(-job, np.ones(order))[0]])
    waiting = with_diagonal(np.full((2, 2), 0.01)) - arriving
    up, down = np.kron(arriving, np.eye(order)), np.kron(np.eye(2), np.outer(finishing, first))
    local = np.kron(waiting, np.eye(order)) + np.kron(np.eye(2), job)

    def solve() -> float:
        ratios, folded = [], local + up
        for _ in range(room - 1):
            ratios.insert(0, np.linalg.solve(-folded.T, up.T).T)
            folded = local + ratios[0] @ down
        ratios.insert(0, np.linalg.solve(-folded.T, np.kron(arriving, first).T).T)
        level = stationary(waiting + ratios[0] @ np.kron(np.eye(2), finishing[:, None]))
        masses = [level.sum()] + [(level := level @ ratio).sum() for ratio in ratios]
        return float(np.arange(room + 1) @ masses / sum(masses))

    return solve, float


def priority(drain: int) -> Solve:
    from line_solver.lib.thirdparty.butools.queues.fluidprio import FluidPrioQueue

    generator, upper, lower = PRIORITY_LINK
    # The peer lists the lowest class first, and counts from 1.
    problem = np.matrix(generator), np.matrix([lower, upper]), float(drain)
    return lambda: FluidPrioQueue(
        *problem, "stDistr", [0.5], classes=[1]
    ), lambda found: 1 - np.ravel(found)[0]
