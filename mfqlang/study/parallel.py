"""Spreads a job's tasks over processes, or over a Dask cluster."""

from __future__ import annotations

import pickle
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from functools import partial
from typing import Any

from mfqlang import limits
from mfqlang.data.files import carried_files
from mfqlang.diagnostics import Diagnostic, ModelError, error
from mfqlang.inputs import data_paths
from mfqlang.progress import tracked
from mfqlang.solve.threads import as_a_worker, one_blas_thread
from mfqlang.study.design.optimize import Errand
from mfqlang.study.design.problem import Position, State
from mfqlang.study.design.queries import Asked
from mfqlang.study.runner import Job, Runner, room_to_recurse
from mfqlang.study.tasks import Item, Outcome, Outcomes, Task
from mfqlang.study.workers import share_out
from mfqlang.syntax.text import read_bytes
from mfqlang.version import __version__

# How long to wait for a scheduler to answer, and for a cluster that has lost its workers to get one back.
_CONNECT_SECONDS = 10
_RESTART_SECONDS = 60
# The pause between looks for results, and the silence after which the workers are checked on.
_POLL_SECONDS = 0.01
_ROLL_CALL_SECONDS = 2
_worker = threading.local()


def _perform(parcel: bytes, tasks: list[Task]) -> Iterator[Outcome]:
    """Runs on a worker, which keeps its session for as long as the job stays the same."""
    if getattr(_worker, "parcel", None) != parcel:
        version, contents = pickle.loads(parcel)
        if version != __version__:
            raise RuntimeError(f"a worker has mfqlang {__version__}, not {version}")
        _worker.job, _worker.files = pickle.loads(contents)
        _worker.parcel, _worker.runner = parcel, None
    with carried_files(_worker.files), as_a_worker():
        _worker.runner = _worker.runner or Runner(_worker.job)
        for task in tasks:
            yield from _worker.runner.perform(task)


def _perform_all(parcel: bytes, tasks: list[Task]) -> list[Outcome]:
    return list(_perform(parcel, tasks))


def _parcel(job: Job, files: dict[str, bytes]) -> bytes:
    return pickle.dumps((__version__, pickle.dumps((job, files))))


def _batches(tasks: list[Task], workers: int) -> list[list[Task]]:
    size = max(1, len(tasks) // (25 * workers))
    return [tasks[first : first + size] for first in range(0, len(tasks), size)]


def in_processes(job: Job, tasks: list[Task], workers: int) -> Outcomes:
    loss = Diagnostic(
        job.start, "a worker process was stopped, perhaps for lack of memory", "use fewer `--jobs`"
    )
    with one_blas_thread():
        yield from share_out(partial(_perform, _parcel(job, {})), _batches(tasks, workers), workers, loss)


def _run_errands(parcel: bytes, tasks: list[Task]) -> Iterator[Outcome]:
    """Runs on a worker. A fault is left for the parent to meet, when it goes over the errand itself."""
    job, asked, errands = pickle.loads(parcel)
    with as_a_worker(), room_to_recurse(job.start):
        runner = Runner(job)
        for (item,) in tasks:
            trials = {}
            with suppress(ModelError, MemoryError):
                trials = runner.session.optima.run_errand(asked, errands[item.point])
            yield Outcome(item, trials=trials)


def spread_errands(
    job: Job, workers: int, asked: Asked, errands: list[Errand]
) -> list[dict[Position, State]]:
    """Shares the parts of one optimization among processes."""
    perform = partial(_run_errands, pickle.dumps((job, asked, errands)))
    tasks = [[Item(0, 0, place)] for place in range(len(errands))]
    loss = Diagnostic(job.start, "a worker process was stopped")
    with one_blas_thread(), closing(share_out(perform, _batches(tasks, workers), workers, loss)) as outcomes:
        return [outcome.trials for outcome in tracked(outcomes, len(tasks), "parts")]


def _data_files(job: Job) -> dict[str, bytes]:
    files = {}
    for path in data_paths(job.module, [*job.overrides.values(), *job.sweep.values()]):
        with suppress(OSError):
            files[str(path)] = read_bytes(path, limits.DATA_BYTES)
    return files


def _as_they_finish(client: Any, futures: list[Any]) -> Iterator[Any]:
    """Dask by itself would wait for ever on a cluster that has lost all its workers."""
    from distributed import as_completed

    finishing, heard_at = as_completed(futures, loop=client.loop), time.monotonic()
    while not finishing.is_empty():
        if finishing.has_ready():
            yield next(finishing)
            heard_at = time.monotonic()
        elif time.monotonic() - heard_at < _ROLL_CALL_SECONDS:
            time.sleep(_POLL_SECONDS)
        else:
            client.wait_for_workers(1, timeout=_RESTART_SECONDS)
            heard_at = time.monotonic()


def on_cluster(job: Job, tasks: list[Task], address: str) -> Outcomes:
    try:
        from distributed import Client, KilledWorker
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
            batches = {
                client.submit(_perform_all, parcel, batch, pure=False): batch
                for batch in _batches(tasks, len(client.nthreads()))
            }
            loss = Diagnostic(job.start, "each worker that tried this died, perhaps for lack of memory")
            for future in _as_they_finish(client, list(batches)):
                try:
                    yield from future.result()
                except KilledWorker:
                    items = [item for task in batches[future] for item in task]
                    yield from (Outcome(item, failure=loss, is_lost=True) for item in items)
        except CancelledError:
            raise error(
                job.start, f"the Dask scheduler at {address} was lost, or cancelled the run"
            ) from None
        except OSError as problem:
            raise error(
                job.start, f"the cluster failed: {problem}", "check its scheduler and workers"
            ) from None
        except (RuntimeError, ImportError) as problem:
            raise error(
                job.start, f"the cluster failed: {problem}", f"each worker needs mfqlang {__version__}"
            ) from None
