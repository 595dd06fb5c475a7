"""A progress bar on standard error, for work that turns out to take a while."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
PATIENCE_SECONDS = 1.5


class _Display:
    def __init__(self) -> None:
        self._due = time.monotonic() + PATIENCE_SECONDS
        self.bars: Any = None

    def is_showing(self) -> bool:
        if self.bars is None and time.monotonic() >= self._due:
            from rich.console import Console
            from rich.progress import Progress

            self.bars = Progress(
                console=Console(stderr=True), transient=True, redirect_stdout=False, redirect_stderr=False
            )
            self.bars.start()
        return self.bars is not None


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Lets `tracked` draw, if standard error is a terminal."""
    display = _Display() if sys.stderr.isatty() else None
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
        if display and display.bars:
            display.bars.stop()


def hide_progress() -> None:
    """For a forked worker, which would draw over its parent's bar."""
    _display.set(None)


def tracked(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    display, task = _display.get(), None
    try:
        for done, item in enumerate(items, 1):
            if display and total > 1 and display.is_showing():
                task = display.bars.add_task(label, total=total) if task is None else task
                display.bars.update(task, completed=done)
            yield item
    finally:
        if display and task is not None:
            display.bars.remove_task(task)
