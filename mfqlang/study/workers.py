"""Worker processes that send back each value as they find it, and that never outlive their parent."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from mfqlang.diagnostics import Diagnostic
from mfqlang.progress import hide_progress, without_progress_thread
from mfqlang.solve.memory import share_among
from mfqlang.study.tasks import Outcome, Outcomes, Task

Perform = Callable[[list[Task]], Iterator[Outcome]]
_PR_SET_PDEATHSIG = 1
# After this many deaths with no value between them, a new worker would only die too.
_MOST_DEATHS_IN_A_ROW = 4


@contextmanager
def _signals_blocked() -> Iterator[None]:
    """A new worker must not meet a signal while it still has its parent's handlers."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _end_with_the_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    if sys.platform == "linux":
        import ctypes

        # The kernel does it, even in the middle of a matrix operation.
        if ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL)) == 0:
            if os.getppid() != parent.pid:
                os._exit(1)
            return

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _serve(pipe: Connection, perform: Perform, workers: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform != "win32":
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT, signal.SIGTERM})
    hide_progress()
    share_among(workers)
    _end_with_the_parent()
    with suppress(EOFError, OSError):
        while True:
            batch = pipe.recv()
            try:
                for outcome in perform(batch):
                    pipe.send(outcome)
            except Exception as problem:
                pipe.send(problem)


class _Worker:
    """The parent's end of one worker process: its pipe, and the tasks that it still owes."""

    def __init__(self, perform: Perform, workers: int) -> None:
        self.owed: deque[Task] = deque()
        self._sent = 0  # of the first task that it owes
        with without_progress_thread(), _signals_blocked():
            # A forked worker has its imports already, which is most of a short sweep's time.
            can_fork = sys.platform == "linux" and threading.active_count() == 1
            context: Any = multiprocessing.get_context("fork" if can_fork else "spawn")
            self.pipe, far_end = context.Pipe()
            self._process = context.Process(target=_serve, args=(far_end, perform, workers), daemon=True)
            self._process.start()
            far_end.close()

    def give(self, batch: list[Task]) -> None:
        self.owed.extend(batch)
        with suppress(OSError):  # if it is dead, `receive` finds out
            self.pipe.send(batch)

    def receive(self) -> Outcome | None:
        """None if it has died."""
        try:
            message: Outcome | Exception = self.pipe.recv()
        except (EOFError, OSError):
            return None
        if isinstance(message, Exception):
            raise message
        self._sent += 1
        if self._sent == len(self.owed[0]):
            self.owed.popleft()
            self._sent = 0
        return message

    def abandon_task(self) -> Task:
        """What is left of the task that it was on."""
        return self.owed.popleft()[self._sent :]

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def share_out(perform: Perform, batches: list[list[Task]], count: int, loss: Diagnostic) -> Outcomes:
    """The task that a worker dies on is lost, since it may be the cause. Its other tasks go to a new worker."""
    waiting, deaths = deque(batches), 0
    workers: list[_Worker] = []
    try:
        while True:
            while len(workers) < count and waiting and deaths < _MOST_DEATHS_IN_A_ROW:
                workers.append(_Worker(perform, min(count, len(batches))))
                workers[-1].give(waiting.popleft())
            for worker in workers:
                if waiting and not worker.owed:
                    worker.give(waiting.popleft())
            busy = {worker.pipe: worker for worker in workers if worker.owed}
            if not busy:
                break
            for pipe in wait(list(busy)):
                worker = busy[pipe]
                if outcome := worker.receive():
                    deaths = 0
                    yield outcome
                    continue
                deaths += 1
                worker.stop()
                workers.remove(worker)
                yield from (Outcome(item, failure=loss, is_lost=True) for item in worker.abandon_task())
                if worker.owed:
                    waiting.appendleft(list(worker.owed))
    finally:
        for worker in workers:
            worker.stop()
    for batch in waiting:
        yield from (Outcome(item, failure=loss, is_lost=True) for task in batch for item in task)
