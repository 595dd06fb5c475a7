"""Solves at many rates: kept for later measures, spread over the cores, and summed for a horizon."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np

from mfqlang.cme import concentrated_shape
from mfqlang.elaborate.distributions import Concentrated, Distribution
from mfqlang.elaborate.measures import Horizon
from mfqlang.progress import tracked
from mfqlang.query.layout import Measured
from mfqlang.solve.horizon import Rule, Transform, at_time, phase_type_rule
from mfqlang.solve.threads import is_a_worker, one_blas_thread

Solution = TypeVar("Solution")
_KEPT_BYTES = 800e6
# Smaller solves spend their time in Python, where threads only get in each other's way.
_SMALLEST_PARALLEL = 48


class Solves(Generic[Solution]):
    """`size` is the number of phases, and `footprint` roughly the bytes that one solution holds."""

    def __init__(self, solve: Callable[[complex], Solution], size: int, footprint: float = 1e3) -> None:
        self._solve, self._size = solve, size
        self._room = int(_KEPT_BYTES / footprint)
        self._kept: dict[complex, Solution] = {}

    @property
    def most_terms(self) -> int:
        """How far a sum may go in search of accuracy, before it settles for a larger error."""
        return 896 if self._size <= 30 else 448 if self._size <= 100 else 224

    def each(self, rates: Sequence[complex]) -> Iterator[Solution]:
        kept = [self._kept.get(rate) for rate in rates]
        missing = [rate for rate, solution in zip(rates, kept, strict=True) if solution is None]
        if len(self._kept) + len(missing) > self._room:
            self._kept = {rate: self._kept[rate] for rate in rates if rate in self._kept}
        fresh = tracked(self._solved(missing), len(missing), "solving")
        for rate, solution in zip(rates, kept, strict=True):
            if solution is None:
                solution = next(fresh)
                if len(self._kept) < self._room:
                    self._kept[rate] = solution
            yield solution
        next(fresh, None)

    def _solved(self, rates: list[complex]) -> Iterator[Solution]:
        rates = [rate.real if rate.imag == 0 else rate for rate in rates]
        workers = min(len(rates), os.cpu_count() or 1, 8)
        if self._size < _SMALLEST_PARALLEL or workers < 2 or is_a_worker():
            yield from map(self._solve, rates)
            return
        from concurrent.futures import ThreadPoolExecutor
        from contextvars import copy_context

        with one_blas_thread(), ThreadPoolExecutor(workers) as pool:
            # In batches, so that solutions that are not kept don't pile up.
            for first in range(0, len(rates), 4 * workers):
                batch = [
                    pool.submit(copy_context().run, self._solve, rate)
                    for rate in rates[first : first + 4 * workers]
                ]
                yield from (future.result() for future in batch)


def horizon_rule(horizon: Distribution | Concentrated) -> Rule:
    if isinstance(horizon, Distribution):
        return phase_type_rule(horizon.alpha, horizon.A)
    shape = concentrated_shape(horizon.order)
    return Rule(shape.rates / horizon.mean, shape.weights)


def at_horizon(transform: Transform, horizon: Horizon, frequency: float, most_terms: int) -> Measured:
    if isinstance(horizon, float):
        return Measured(*at_time(transform, horizon, frequency, most_terms))
    rule = horizon_rule(horizon)
    values = transform(rule.rates.tolist())
    value = (rule.weights @ values).real
    # A sum with large weights of both signs can lose a tiny value in its rounding.
    rounding = 1e-14 * (np.abs(rule.weights) @ np.abs(values))
    return Measured(value, np.where(rounding > 1e-8 * np.abs(value), rounding, 0.0))


def describe_horizon(horizon: Horizon) -> tuple[str, str]:
    """A method's name, and its number of solves."""
    if isinstance(horizon, float):
        return ("Laplace inversion", "57 or more") if horizon else ("the start", "1")
    if isinstance(horizon, Concentrated):
        return "ME-fication", str(horizon.order // 2 + 1)
    return "phase-type horizon", str(len(horizon_rule(horizon).rates))
