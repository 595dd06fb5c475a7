"""Spreads a job's tasks over processes, or over a Dask cluster."""

from __future__ import annotations

import os
import pickle
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from mfqlang import limits
from mfqlang.diagnostics import error
from mfqlang.elaborate.data import carried_files
from mfqlang.elaborate.imports import Module
from mfqlang.progress import hide_progress
from mfqlang.query.study import Outcome, Task
from mfqlang.runner import Job, Runner
from mfqlang.solve.threads import as_a_worker, one_blas_thread
from mfqlang.syntax import tree
from mfqlang.syntax.text import read_bytes
from mfqlang.version import __version__

_CONNECT_SECONDS = 10
_worker = threading.local()


def _perform(parcel: bytes, tasks: list[Task]) -> list[Outcome]:
    """Runs on a worker, which keeps its session for as long as the job stays the same."""
    if getattr(_worker, "parcel", None) != parcel:
        version, contents = pickle.loads(parcel)
        if version != __version__:
            raise RuntimeError(f"a worker has mfqlang {__version__}, not {version}")
        _worker.job, _worker.files = pickle.loads(contents)
        _worker.parcel, _worker.runner = parcel, None
    with carried_files(_worker.files), as_a_worker():
        _worker.runner = _worker.runner or Runner(_worker.job)
        return [_worker.runner.perform(task) for task in tasks]


def _parcel(job: Job, files: dict[str, bytes]) -> bytes:
    return pickle.dumps((__version__, pickle.dumps((job, files))))


def _batches(tasks: list[Task], workers: int) -> list[list[Task]]:
    size = max(1, len(tasks) // (25 * workers))
    return [tasks[first : first + size] for first in range(0, len(tasks), size)]


def _leave_the_terminal_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    hide_progress()


def in_processes(job: Job, tasks: list[Task], workers: int) -> Iterator[Outcome]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor, as_completed
    from concurrent.futures.process import BrokenProcessPool

    # A forked worker has its imports already, which is most of a short sweep's time.
    context = multiprocessing.get_context(
        "fork" if sys.platform == "linux" and threading.active_count() == 1 else "spawn"
    )
    others, parcel = set(multiprocessing.active_children()), _parcel(job, {})
    with one_blas_thread():
        pool = ProcessPoolExecutor(min(workers, len(tasks)), context, _leave_the_terminal_to_the_parent)
        try:
            for future in as_completed(
                [pool.submit(_perform, parcel, batch) for batch in _batches(tasks, workers)]
            ):
                yield from future.result()
        except BrokenProcessPool:
            raise error(
                job.start, "a worker process was stopped, perhaps for lack of memory", "use fewer `--jobs`"
            ) from None
        except BaseException:
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise
        finally:
            pool.shutdown(cancel_futures=True)


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, tree.Constant):
        yield from _strings(value.value if isinstance(value.value, str) else None)
    elif isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _strings(item)
    elif hasattr(value, "__dataclass_fields__"):
        parts = [getattr(value, part.name) for part in fields(value) if part.name not in ("span", "source")]
        yield from _strings([part for part in parts if not isinstance(part, str)])


def _data_files(job: Job) -> dict[str, bytes]:
    """Strings can't be joined, so every file that `load` can read is named by one of the job's strings."""
    modules: list[Module] = [job.module]
    for module in modules:
        modules += [imported for _, imported in module.imports if imported not in modules]
    names = set(
        _strings(
            [[module.file for module in modules], list(job.overrides.values()), list(job.sweep.values())]
        )
    )
    folders = {
        Path(module.file.source.name).parent for module in modules if "load" in module.file.source.text
    }
    files = {}
    for path in (folder / name for folder in folders | {Path()} for name in names):
        with suppress(OSError):
            if os.path.isfile(path):
                files[str(path)] = read_bytes(path, limits.DATA_BYTES)
    return files


def on_cluster(job: Job, tasks: list[Task], address: str) -> Iterator[Outcome]:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise error(
            job.start, "a cluster needs Dask", 'install the extra: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as problem:
        raise error(job.start, f"can't reach a Dask scheduler at {address}: {problem}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
            # As a task and not as scattered data, the parcel can be made again if its worker is lost.
            parcel = client.submit(bytes, _parcel(job, _data_files(job)))
            futures = [
                client.submit(_perform, parcel, batch, pure=False)
                for batch in _batches(tasks, len(client.nthreads()))
            ]
            for future in as_completed(futures, loop=client.loop):
                yield from future.result()
        except (OSError, RuntimeError, ImportError, KilledWorker) as problem:
            raise error(
                job.start, f"the cluster failed: {problem}", f"each worker needs mfqlang {__version__}"
            ) from None
