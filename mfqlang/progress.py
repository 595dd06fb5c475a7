"""A line of progress on standard error, for work that turns out to take a while."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")
PATIENCE_SECONDS = 1.0
_FRAME_SECONDS = 0.1
_SPINNER = "|/-\\"


@dataclass(eq=False)
class _Count:
    """How far one loop has come."""

    label: str
    total: int
    done: int = 0


class _Display:
    """A thread draws, so that one long solve shows too.

    It imports nothing and writes once a frame, since it may wait long for each turn beside a solve.
    """

    def __init__(self, began: float) -> None:
        self._began, self._stream, self._width = began, sys.stderr, 0
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._labels: set[str] = set()
        self.counts: list[_Count] = []
        self._columns = 80
        with suppress(OSError, ValueError):
            self._columns = os.get_terminal_size(self._stream.fileno()).columns or self._columns

    def start(self) -> None:
        self._stopped.clear()
        self._thread = threading.Thread(target=self._keep_drawing, name="progress", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def add(self, count: _Count) -> None:
        self.counts.append(count)
        if count.label not in self._labels:
            self._labels.add(count.label)
            self._draw()

    def erase(self) -> None:
        if self._width:
            self._write("", "\r")

    def _keep_drawing(self) -> None:
        while not self._stopped.wait(_FRAME_SECONDS):
            self._draw()

    def _draw(self) -> None:
        elapsed = time.monotonic() - self._began
        if elapsed >= PATIENCE_SECONDS:
            counts = ", ".join(f"{count.label} {count.done:,}/{count.total:,}" for count in self.counts[:])
            spinner = _SPINNER[int(elapsed / _FRAME_SECONDS) % len(_SPINNER)]
            minutes, seconds = divmod(int(elapsed), 60)
            self._write(f"{spinner} {minutes}:{seconds:02}  {counts or 'working'}"[: self._columns - 1])

    def _write(self, line: str, end: str = "") -> None:
        with self._lock, suppress(OSError, ValueError):
            text, self._width = f"\r{line.ljust(self._width)}{end}", len(line)
            self._stream.write(text)
            self._stream.flush()


_display: ContextVar[_Display | None] = ContextVar("display", default=None)
_began: ContextVar[float | None] = ContextVar("began", default=None)


@contextmanager
def on_one_clock() -> Iterator[None]:
    """The stages of a command share one wait, and one elapsed time."""
    token = _began.set(time.monotonic())
    try:
        yield
    finally:
        _began.reset(token)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Shows the elapsed time, and the counts of `tracked`, if standard error is a terminal."""
    if _display.get() or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    display = _Display(_began.get() or time.monotonic())
    display.start()
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
        display.stop()
        display.erase()


@contextmanager
def without_progress_thread() -> Iterator[None]:
    """Only a process with a single thread can fork safely."""
    display = _display.get()
    if display:
        display.stop()
    try:
        yield
    finally:
        if display:
            display.start()


def hide_progress() -> None:
    """For a forked worker, which would draw over its parent's line."""
    _display.set(None)


def tracked(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    display = _display.get()
    if display is None or total < 2:
        yield from items
        return
    count = _Count(label, total)
    display.add(count)
    try:
        for item in items:
            yield item
            count.done += 1
    finally:
        display.counts.remove(count)
