"""Runs `elaboration` in a process of its own, which can be ended whatever it is doing.

Each line of JSON on its input is a text to check. It answers with a line for each step, and then with `["done"]`.
"""

from __future__ import annotations

import faulthandler
import gc
import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib import import_module
from queue import Empty, SimpleQueue
from typing import IO, Any

from mfqlang.diagnostics import Diagnostic, Note, SourceFile, Span, warning
from mfqlang.resources import STDLIB

SECONDS = 3.0
_MOST_BYTES = 1_000_000_000
# The models of most files need these, so they are loaded before the first one comes.
_PRELOADED = ("scipy.special", "scipy.linalg", "difflib")


class Worker:
    """The server's end. It starts the process at once, so that it is ready by the first text."""

    def __init__(self, folders: Sequence[str]) -> None:
        self._lines: SimpleQueue[list[Any]] = SimpleQueue()
        self._ready = threading.Event()
        # `-P` keeps the Python files of the user's folder from being imported.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *folders],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if os.environ.get("MFQC_DEBUG") else subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        )
        threading.Thread(target=self._listen, args=(self._process.stdout,), daemon=True).start()

    def _listen(self, output: IO[bytes]) -> None:
        with output, suppress(ValueError):
            for line in output:
                if self._ready.is_set():
                    self._lines.put(json.loads(line))
                self._ready.set()
        self._ready.set()
        self._lines.put(["stopped"])

    def wait_until_ready(self, seconds: float) -> None:
        self._ready.wait(seconds)

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def send(self, source: SourceFile) -> None:
        assert self._process.stdin
        with suppress(OSError, ValueError):  # it has stopped, and `receive` will say so
            self._process.stdin.write(json.dumps([source.name, source.text]).encode() + b"\n")
            self._process.stdin.flush()

    def receive(self, source: SourceFile, seconds: float) -> Diagnostic | Span | str | None:
        """A fault, the place that is begun, "done" or "stopped". None if nothing comes in time."""
        try:
            kind, *parts = self._lines.get(timeout=seconds)
        except Empty:
            return None
        if kind == "begin":
            return Span(source, *parts)
        if kind not in ("error", "warning"):
            return str(kind)
        start, end, message, hint, notes = parts
        return Diagnostic(Span(source, start, end), message, hint, tuple(_notes(notes)), kind)

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()


def _notes(written: list[Any]) -> Iterable[Note]:
    for name, line, before, text, message in written:
        # The file may be a huge table, so only enough is sent to tell the line and the columns.
        start = line + len(before)
        yield Note(Span(SourceFile(name, "\n" * line + before + text), start, start + len(text)), message)


def _written(note: Note) -> list[Any]:
    file, start, _ = span = note.span
    name = str(STDLIB / os.path.basename(file.name)) if file.is_standard else file.name
    before = file.text[start - span.column + 1 : start]
    return [name, span.line - 1, before, span.text.partition("\n")[0], note.message]


def _limit_memory() -> None:
    """Where the system can't do this, the limit on time still bounds it."""
    with suppress(ImportError, OSError, ValueError), open("/proc/self/statm") as sizes:
        import resource

        most = int(sizes.read().split()[0]) * resource.getpagesize() + _MOST_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (most, most))


def _serve(folders: Sequence[str]) -> None:
    from mfqlang.editor.elaboration import elaborate
    from mfqlang.syntax.tables import tables

    # Nothing that a model reads or prints may touch the pipes.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    def say(*parts: object) -> None:
        print(json.dumps(parts), file=answers, flush=True)

    def report(found: Diagnostic) -> None:
        say(
            found.severity,
            *found.span[1:],
            found.message,
            found.hint,
            [_written(note) for note in found.notes],
        )

    tables()
    for module in _PRELOADED:
        import_module(module)
    gc.freeze()
    _limit_memory()
    say("ready")
    for line in requests:
        # This watchdog needs no help from Python, so it also ends a long call into NumPy or a read that blocks.
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        source = SourceFile(*json.loads(line))
        try:
            elaborate(source, folders, report, lambda span: say("begin", *span[1:]))
        except MemoryError:
            return
        except Exception as problem:
            hint = "this is a bug in mfqc; please report it, with the model"
            report(warning(Span(source, 0, 0), f"the checks stopped at an internal error: {problem!r}", hint))
        faulthandler.cancel_dump_traceback_later()
        say("done")


if __name__ == "__main__":
    _serve(sys.argv[1:])
