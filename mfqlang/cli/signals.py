"""Ctrl-C, SIGTERM and a closed terminal all end a command in one way, which lets it write what it has."""

from __future__ import annotations

import atexit
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# `timeout` and impatient fingers send a signal twice. Only a later one means "don't even write".
_ECHO_SECONDS = 2.0


@dataclass
class _State:
    """The signal that has arrived, if any, and whether its effect is being held back."""

    received: int | None = None
    received_at: float = 0.0
    is_held: bool = False


_state = _State()


def _handle(number: int, frame: object) -> None:
    if _state.received is None:
        _state.received, _state.received_at = number, time.monotonic()
        if not _state.is_held:
            raise KeyboardInterrupt
    elif time.monotonic() - _state.received_at > _ECHO_SECONDS:
        raise KeyboardInterrupt


def install() -> None:
    """A signal that the caller ignores, as `nohup` does, stays ignored."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), _handle)
            # Python drops its handlers as it exits, so a late echo would change the exit status.
            atexit.register(signal.signal, getattr(signal, name), signal.SIG_IGN)


def exit_status() -> int | None:
    """The shell's number for the signal that came, if one did."""
    return _state.received and 128 + _state.received


@contextmanager
def held() -> Iterator[None]:
    """A first signal lets this work finish, and only sets the exit status."""
    _state.is_held = True
    try:
        yield
    finally:
        _state.is_held = False
