"""Solves at many rates: kept for later measures, and spread over the cores."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import numpy as np

from mfqlang.elaborate.scalars import Array
from mfqlang.progress import tracked
from mfqlang.solve.threads import is_a_worker, one_blas_thread

Solution = TypeVar("Solution")
_KEPT_BYTES, _BATCH_BYTES = 1.2e9, 200e6
# A batch with more matrix entries than this leaves the cache; with far fewer, threads only get in each other's way.
_BATCH_ENTRIES = 2**15
# The members of a batch share a step that suits the largest, which costs the smallest digits.
_WIDEST_BATCH = 32
_OWN_TIMES = 2


class Solves(Generic[Solution]):
    """`solve` takes a batch of rates. `size` is the number of phases, and `footprint` roughly one rate's bytes."""

    def __init__(self, solve: Callable[[Array], Solution], size: int, footprint: float = 1e3) -> None:
        self._solve, self._size = solve, size
        self._room = int(_KEPT_BYTES / footprint)
        self._longest = max(1, min(_BATCH_ENTRIES // max(size, 1) ** 2, int(_BATCH_BYTES / footprint)))
        self._kept: dict[bytes, tuple[int, Solution]] = {}
        self._held = 0
        self._times: set[float] = set()

    @property
    def most_terms(self) -> int:
        """How far a sum may go in search of accuracy, before it settles for a larger error."""
        return 896 if self._size <= 30 else 448 if self._size <= 100 else 224

    def reach(self, time: float) -> float:
        """The time whose rates serve for this one. Once many are asked, each octave shares its solves."""
        if len(self._times) < _OWN_TIMES:
            self._times.add(time)
        return time if time in self._times else 2.0 ** math.ceil(math.log2(time))

    def each(self, rates: Array) -> Iterator[Solution]:
        """A solution for each batch of these rates, in their order."""
        batches = self._batches(rates)
        wanted = [batch.tobytes() for batch in batches]
        kept = list(map(self._kept.get, wanted))
        missing = [batch for batch, found in zip(batches, kept, strict=True) if found is None]
        fresh = tracked(self._solved(missing), len(missing), "solving")
        for batch, found in zip(batches, kept, strict=True):
            yield found[1] if found else self._keep(batch, next(fresh), wanted)
        next(fresh, None)

    def batch_lengths(self, rates: Array) -> list[int]:
        return list(map(len, self._batches(rates)))

    def _batches(self, rates: Array) -> list[Array]:
        sizes = np.abs(rates)
        if len(rates) > self._longest or sizes.max() > _WIDEST_BATCH * sizes.min():
            return [batch for half in np.array_split(rates, 2) for batch in self._batches(half)]
        return [rates if rates.imag.any() else rates.real]

    def _keep(self, batch: Array, solution: Solution, wanted: list[bytes]) -> Solution:
        while self._held + len(batch) > self._room:
            if (oldest := next((key for key in self._kept if key not in wanted), None)) is None:
                return solution
            self._held -= self._kept.pop(oldest)[0]
        self._kept[batch.tobytes()] = len(batch), solution
        self._held += len(batch)
        return solution

    def _solved(self, batches: list[Array]) -> Iterator[Solution]:
        workers = min(len(batches), os.cpu_count() or 1, 8)
        if workers < 2 or 4 * len(batches[-1]) * self._size**2 < _BATCH_ENTRIES or is_a_worker():
            yield from map(self._solve, batches)
            return
        from concurrent.futures import ThreadPoolExecutor
        from contextvars import copy_context

        with one_blas_thread(), ThreadPoolExecutor(workers) as pool:
            # A few at a time, so that solutions that are not kept don't pile up.
            for first in range(0, len(batches), 4 * workers):
                futures = [
                    pool.submit(copy_context().run, self._solve, batch)
                    for batch in batches[first : first + 4 * workers]
                ]
                yield from (future.result() for future in futures)
