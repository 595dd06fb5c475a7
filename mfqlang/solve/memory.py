"""How much more memory this process can take, and what sets that limit."""

from __future__ import annotations

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mfqlang.solve.blocks import SolveError

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_UNITS = {"K": 1e3, "M": 1e6, "G": 1e9, "": 1e9, "T": 1e12}
# Address space for what is mapped later: SciPy, and the buffers of BLAS.
_LATER_MAPPINGS = 150e6
# In a worker, its share of each limit that all workers have in common.
_shares: list[Room] = []


class Room(NamedTuple):
    """`limit` follows the amount in a sentence: "3 GB is free"."""

    bytes: float
    limit: str


def available() -> Room:
    """The tightest limit, or what MFQ_MEMORY says in place of them all."""
    text = os.environ.get("MFQ_MEMORY", "").strip()
    if text:
        return Room(_amount(text), "allowed by MFQ_MEMORY")
    room = min([*_shares, *_machine_limits(), *_process_limits()], default=Room(math.inf, "free"))
    return room._replace(bytes=max(room.bytes, 0) + _reusable())


def share_among(workers: int) -> None:
    """For a worker to call as it starts, before the others have taken their shares."""
    _shares[:] = [
        Room(room.bytes / workers, f"the share of each of {workers} `--jobs`") for room in _machine_limits()
    ]


def _amount(text: str) -> float:
    found = re.fullmatch(r"(\d+\.?\d*|INF)\s*(?:([KMGT])B?)?", text.upper())
    if not found:
        raise SolveError(f"MFQ_MEMORY is `{text}`, and should be an amount such as 500M, 16G or inf")
    return float(found[1]) * _UNITS[found[2] or ""]


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="ascii", errors="replace")
    except OSError:
        return ""


def _field(path: Path, name: str) -> float | None:
    """In bytes, from a line such as `MemAvailable: 12 kB`."""
    found = re.search(rf"^{name}:?\s+(\d+)( kB)?", _text(path), re.MULTILINE)
    if not found:
        return None
    unit = 1024 if found[2] else 1
    return int(found[1]) * unit


def _machine_limits() -> Iterator[Room]:
    if (free := _field(_PROC / "meminfo", "MemAvailable")) is not None:
        yield Room(free, "free")
    else:
        with suppress(AttributeError, ValueError, OSError):
            yield Room(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "installed")
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            yield from _group_limits(_CGROUPS, group, "memory.max", "memory.current", "")
        elif "memory" in controllers.split(","):
            names = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
            yield from _group_limits(_CGROUPS / "memory", group, *names)


def _group_limits(root: Path, group: str, limit_file: str, usage_file: str, prefix: str) -> Iterator[Room]:
    """A control group and each one around it. Cached files count as used, but give way."""
    inner = Path(group.lstrip("/"))
    for folder in (root / part for part in (inner, *inner.parents)):
        limit, used = (_text(folder / name).strip() for name in (limit_file, usage_file))
        if limit.isdigit() and used.isdigit():
            cached = sum(
                _field(folder / "memory.stat", prefix + name) or 0
                for name in ("inactive_file", "active_file")
            )
            yield Room(int(limit) - int(used) + cached, "left in this container")


def _process_limits() -> Iterator[Room]:
    if sys.platform == "win32":
        return
    import resource

    for kind, field, flag in ((resource.RLIMIT_AS, "VmSize", "-v"), (resource.RLIMIT_DATA, "VmData", "-d")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            used = _field(_PROC / "self/status", field) or 0
            yield Room(limit - used - _LATER_MAPPINGS, f"left under `ulimit {flag}`")


class _HeapCounts(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    _fields_ = (("before", ctypes.c_size_t * 8), ("free", ctypes.c_size_t), ("after", ctypes.c_size_t))


def _reusable() -> float:
    """What earlier solves have freed, and the allocator has not handed back."""
    try:
        counts = ctypes.CDLL(None).mallinfo2
    except (AttributeError, OSError, TypeError):
        return 0.0
    counts.restype = _HeapCounts
    return float(counts().free)
