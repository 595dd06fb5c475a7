"""BLAS threads and floating-point flags during a solve."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

# Below this block size, BLAS threads cost more than they give.
_SMALLEST_THREADED = 400
# Up to this size BLAS starts no threads anyway, so setting a limit would only cost time.
_LARGEST_UNLIMITED = 8
_is_limited: ContextVar[bool] = ContextVar("is_limited", default=False)
_is_a_worker: ContextVar[bool] = ContextVar("is_a_worker", default=False)


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with ExitStack() as stack:
        if not _is_limited.get():
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
            stack.callback(_is_limited.reset, _is_limited.set(True))
        yield


@contextmanager
def as_a_worker() -> Iterator[None]:
    """Other workers have the other cores."""
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        stack.callback(_is_a_worker.reset, _is_a_worker.set(True))
        yield


def is_a_worker() -> bool:
    return _is_a_worker.get()


@contextmanager
def numerics(block_size: int) -> Iterator[None]:
    """Threads to suit the block size. Overflow is silent here, because results are checked."""
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        if _LARGEST_UNLIMITED < block_size < _SMALLEST_THREADED:
            stack.enter_context(one_blas_thread())
        yield
