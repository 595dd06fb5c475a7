"""Checks each document after it changes, on a thread of its own, so that requests never wait for that."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from lsprotocol import types

from mfqlang import limits
from mfqlang.diagnostics import Diagnostic, Span
from mfqlang.editor.documents import Document
from mfqlang.editor.names import faults_of_names
from mfqlang.editor.recovery import MOST_FAULTS
from mfqlang.editor.worker import Worker

# If the worker takes longer than this, what is known so far is shown, and a newer text may take its turn.
_PATIENCE_SECONDS = 0.7
_POLL_SECONDS = 0.05
_GAVE_UP = "the editor's checks stop here, as this takes too much time or memory; `mfqc check` makes them all"


class Checker:
    """`publish` is given a document and all its diagnostics. Of several quick changes, only the last is checked."""

    def __init__(
        self,
        worker: Worker,
        folders: Sequence[str],
        publish: Callable[[Document, list[types.Diagnostic]], None],
    ):
        self._worker, self._folders, self._publish = worker, folders, publish
        self._waiting: dict[str, Document] = {}
        self._changed = threading.Condition()
        self._is_stopped = False
        threading.Thread(target=self._run, daemon=True).start()

    def check(self, document: Document) -> None:
        with self._changed:
            self._waiting[document.uri] = document
            self._changed.notify()

    def stop(self) -> None:
        with self._changed:
            self._is_stopped = True
            self._worker.stop()

    def _restart(self) -> None:
        with self._changed:
            self._worker.stop()
            if not self._is_stopped:
                self._worker = Worker(self._folders)

    def _run(self) -> None:
        while not self._is_stopped:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
                document = self._waiting.pop(next(iter(self._waiting)))
            try:
                self._check(document)
            except Exception:
                logging.getLogger(__name__).exception("can't check %s", document.uri)
                self._restart()

    def _check(self, document: Document) -> None:
        source = document.source
        begun = Span(source, 0, 0)
        if len(source.text) > limits.FILE_BYTES:
            fault = Diagnostic(begun, f"this text is past the limit of {limits.FILE_BYTES // 10**6} MB")
            self._publish(document, [_converted(fault, document)])
            return
        if not self._worker.is_alive:
            self._restart()
        self._worker.send(source)
        syntax, of_names = _faults_of_text(document)
        built: list[Diagnostic] = []

        def merged() -> list[types.Diagnostic]:
            return [_converted(fault, document) for fault in _merged(syntax, built, of_names)]

        due: float | None = time.monotonic() + _PATIENCE_SECONDS
        while (step := self._worker.receive(source, _POLL_SECONDS)) not in ("done", "stopped"):
            if isinstance(step, Diagnostic):
                built.append(step)
            elif isinstance(step, Span):
                begun = step
            elif due is None and document.uri in self._waiting:
                self._restart()
                return
            elif due and time.monotonic() > due:
                self._publish(document, merged())
                due = None
        found = merged()
        if step == "stopped" and not self._is_stopped:
            self._restart()
            information = types.DiagnosticSeverity.Information
            found.append(types.Diagnostic(document.lines.range(begun), _GAVE_UP, information, source="mfqc"))
        self._publish(document, found)


def _faults_of_text(document: Document) -> tuple[list[Diagnostic], list[Diagnostic]]:
    """Those of syntax, and those of names."""
    with suppress(RecursionError):  # a chain of a thousand `else if`s, say
        if names := document.names():
            return names.file.faults, faults_of_names(names)
    return [], []


def _merged(
    syntax: list[Diagnostic], built: list[Diagnostic], of_names: list[Diagnostic]
) -> list[Diagnostic]:
    """Where both find a fault, that of elaboration is kept, since it is the one that `mfqc` prints."""
    errors = [fault.span for fault in built if fault.severity == "error"]

    def is_repeated(span: Span) -> bool:
        return any(span.start <= other.start < span.end or span.start == other.start for other in errors)

    kept: dict[tuple[int, int, str], Diagnostic] = {}
    for fault in (*syntax, *built, *(fault for fault in of_names if not is_repeated(fault.span))):
        kept.setdefault((fault.span.start, fault.span.end, fault.severity), fault)
    return [kept[key] for key in sorted(kept)][: 2 * MOST_FAULTS]


def _converted(fault: Diagnostic, document: Document) -> types.Diagnostic:
    span = fault.span
    if span.start == span.end > 0:  # what is missing at the end of a line is marked on the character before
        span = span._replace(start=span.start - 1)
    return types.Diagnostic(
        document.lines.range(span),
        f"{fault.message}\nhint: {fault.hint}" if fault.hint else fault.message,
        types.DiagnosticSeverity.Error if fault.severity == "error" else types.DiagnosticSeverity.Warning,
        source="mfqc",
        related_information=[
            types.DiagnosticRelatedInformation(document.location(note.span), note.message)
            for note in fault.notes
        ]
        or None,
    )
