"""Output files, which appear whole or not at all."""

from __future__ import annotations

import errno
import os
import shutil
import stat
from pathlib import Path

_OPEN_STREAMS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")


def is_stream(path: Path) -> bool:
    """A pipe, a device or a file that the shell has opened. It can be added to, but not replaced."""
    return path.exists() and (not path.is_file() or str(path).startswith(_OPEN_STREAMS))


def check_writable(path: Path) -> None:
    """Raises the OSError that writing would, as far as trying an empty file can tell."""
    _refuse_read_only(path)
    if not is_stream(path):
        scratch = _scratch(Path(os.path.realpath(path)))
        scratch.touch()
        scratch.unlink()


def write_whole(path: Path, data: bytes) -> None:
    _refuse_read_only(path)
    if is_stream(path):
        with path.open("ab") as stream:
            stream.write(data)
        return
    path = path.resolve()
    scratch = _scratch(path)
    try:
        scratch.write_bytes(data)
        if path.exists():
            shutil.copymode(path, scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _scratch(path: Path) -> Path:
    return path.with_name(f".{path.name[:40]}.{os.getpid()}.part")


def _refuse_read_only(path: Path) -> None:
    """Renaming over a file ignores its mode, and so does root."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        return
    if not mode & stat.S_IWUSR or not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
