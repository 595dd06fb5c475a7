"""Solves at many rates: kept for later measures, and spread over the cores."""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.progress import tracked
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.threads import is_a_worker, one_blas_thread

Solution = TypeVar("Solution")
# The most memory for kept solves, and for one batch, however much is spare.
_KEPT_BYTES, _BATCH_BYTES = 1.2e9, 200e6
# A batch with more matrix entries than this leaves the cache; with far fewer, threads only get in each other's way.
_BATCH_ENTRIES = 2**15
# The members of a batch share a step that suits the largest, which costs the smallest digits.
_WIDEST_BATCH = 32
# This many fixed times get rates of their own. Later ones use those of the next power of two.
_OWN_TIMES = 2
# Each thread holds a batch, so more than these must be asked for.
_THREADS = 2
# The shares of the spare memory for solves that are kept, and for those under way.
_KEPT_SHARE, _WORKING_SHARE = 0.4, 0.3
# The most terms in a sum, for models up to each number of phases. They are 16, 8 and 4 times the shortest sum.
_MOST_TERMS = ((30, 896), (100, 448), (math.inf, 224))


class Allowance(NamedTuple):
    """In bytes: what one solve at one rate takes, and what is spare beyond the least that the measure needs."""

    each_rate: float = 0.0
    spare: float = math.inf


_UNLIMITED = Allowance()
_allowance: ContextVar[Allowance] = ContextVar("allowance", default=_UNLIMITED)
_is_searching: ContextVar[bool] = ContextVar("is_searching", default=False)


@contextmanager
def within(allowance: Allowance) -> Iterator[None]:
    token = _allowance.set(allowance)
    try:
        yield
    finally:
        _allowance.reset(token)


@contextmanager
def searching() -> Iterator[None]:
    """Many times are about to be asked, so none gets rates of its own."""
    token = _is_searching.set(True)
    try:
        yield
    finally:
        _is_searching.reset(token)


def _longest_batch(size: int, each_rate: float, spare: float) -> int:
    room = min(_BATCH_BYTES, _WORKING_SHARE * spare / 2)
    return max(1, min(_BATCH_ENTRIES // max(size, 1) ** 2, int(room / max(each_rate, 1))))


def _thread_count(size: int, batch: int, each_rate: float, spare: float) -> int:
    if 4 * batch * size**2 < _BATCH_ENTRIES or is_a_worker():
        return 1
    wanted = min(_THREADS, os.cpu_count() or 1) if batch * each_rate <= _BATCH_BYTES else 1
    asked = os.environ.get("MFQ_THREADS", "").strip()
    if asked:
        if not asked.isdecimal() or not int(asked):
            raise SolveError(f"MFQ_THREADS is `{asked}`, and should be a whole number above 0")
        wanted = int(asked)
    # A thread also has its stack, its heap and its BLAS buffer.
    return max(1, int(min(wanted, _WORKING_SHARE * spare / (batch * each_rate + _BATCH_BYTES / 2))))


def optional_bytes(each_rate: float, kept: float, size: int, count: int) -> tuple[float, int]:
    """What `count` rates take beyond one solve if there is room, when each leaves `kept`; and the length of a batch."""
    batch = min(_longest_batch(size, each_rate, math.inf), math.ceil(count / 2))
    at_once = min(count, batch * _thread_count(size, batch, each_rate, math.inf))
    return (at_once - 1) * each_rate + min((count - at_once) * kept, _KEPT_BYTES), batch


class Solves(Generic[Solution]):
    """`solve` takes a batch of rates. `size` is the number of phases, and `footprint` roughly one rate's bytes."""

    def __init__(self, solve: Callable[[Array], Solution], size: int, footprint: float = 1e3) -> None:
        self._solve, self._size, self._footprint = solve, size, footprint
        self._kept: dict[bytes, tuple[int, Solution]] = {}
        self._held = 0
        self._times: set[float] = set()

    @property
    def _each_rate(self) -> float:
        return max(self._footprint, _allowance.get().each_rate)

    @property
    def most_terms(self) -> int:
        """How far a sum may go in search of accuracy, before it settles for a larger error."""
        return next(terms for phases, terms in _MOST_TERMS if self._size <= phases)

    def reach(self, time: float) -> float:
        """The time whose rates serve for this one. Once many are asked, each octave shares its solves."""
        if len(self._times) < _OWN_TIMES and not _is_searching.get():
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
        next(fresh, None)  # runs the generator to its end, which closes its threads and its progress bar

    def batch_lengths(self, rates: Array) -> list[int]:
        return list(map(len, self._batches(rates)))

    def shortest_batch(self, count: int) -> int:
        """Among the batches of this many rates of like size."""
        longest = _longest_batch(self._size, self._each_rate, _allowance.get().spare)
        while count > longest:
            count //= 2
        return count

    def _batches(self, rates: Array) -> list[Array]:
        sizes = np.abs(rates)
        longest = _longest_batch(self._size, self._each_rate, _allowance.get().spare)
        if len(rates) > longest or sizes.max() > _WIDEST_BATCH * sizes.min():
            return [batch for half in np.array_split(rates, 2) for batch in self._batches(half)]
        return [rates if rates.imag.any() else rates.real]

    def _keep(self, batch: Array, solution: Solution, wanted: list[bytes]) -> Solution:
        room = min(_KEPT_BYTES, _KEPT_SHARE * _allowance.get().spare) / self._footprint
        while self._held + len(batch) > room:
            oldest = next((key for key in self._kept if key not in wanted), None)
            if oldest is None:
                return solution
            self._held -= self._kept.pop(oldest)[0]
        self._kept[batch.tobytes()] = len(batch), solution
        self._held += len(batch)
        return solution

    def _solved(self, batches: list[Array]) -> Iterator[Solution]:
        longest = max(map(len, batches), default=0)
        threads = min(
            len(batches), _thread_count(self._size, longest, self._each_rate, _allowance.get().spare)
        )
        if threads < 2:
            yield from map(self._solve, batches)
            return
        from concurrent.futures import Future, ThreadPoolExecutor

        with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
            # One batch waits its turn, so that no thread is idle and no solutions pile up.
            under_way: deque[Future[Solution]] = deque()
            for batch in batches:
                under_way.append(pool.submit(copy_context().run, self._solve, batch))
                if len(under_way) > threads:
                    yield under_way.popleft().result()
            while under_way:
                yield under_way.popleft().result()
