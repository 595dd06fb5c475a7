"""The faults that show when a file's models are built. Each measure gets a made-up answer, so nothing is solved."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from mfqlang.diagnostics import Diagnostic, ModelError, Note, SourceFile, Span
from mfqlang.editor.recovery import UNFINISHED, Recovered, recover
from mfqlang.editor.scopes import holds
from mfqlang.elaborate.declarations.imports import Importer, Module
from mfqlang.elaborate.declarations.world import is_model
from mfqlang.elaborate.eval.scope import Lazy
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.ir.site import Site, ValueFault
from mfqlang.study.bindings import Bindings
from mfqlang.study.runner import room_to_recurse
from mfqlang.study.session import Session
from mfqlang.syntax import tree

# A fault that reads the same under both of these answers does not come from them.
_MADE_UP = (0.375, 3.0)


def elaborate(
    source: SourceFile,
    folders: Sequence[str],
    report: Callable[[Diagnostic], None],
    begin: Callable[[Span], None],
) -> None:
    """Reports each fault at a place in `source`. `begin` is told of each definition as its turn comes."""
    _Elaboration(recover(source), folders, report, begin).run()


def _usable(node: tree.Statement, file: Recovered) -> tree.Statement:
    """A definition with a broken line fails wherever it is used, so that what it lacks causes no false faults."""
    name = getattr(node, "name", None)
    if not (name and file.is_damaged(node)):
        return node
    missing = tree.Name(node.span, UNFINISHED)
    if isinstance(node, tree.Param | tree.Query):
        return replace(node, value=missing)
    return (
        tree.QueueInstance(node.span, name, missing)
        if is_model(node)
        else tree.Let(node.span, name, None, missing)
    )


class _MadeUp:
    """Answers the measures of the `queries`. What rests on one elsewhere, such as a drain, is left unchecked."""

    is_stand_in = True

    def __init__(self, queries: list[Span]) -> None:
        self._queries, self.answer, self.was_asked = queries, _MADE_UP[0], False

    def __call__(self, model: Model, measure: Measure) -> float:
        span, frame = measure.site
        while frame:
            span, frame = frame.span, frame.parent
        if not any(span.file is query.file and holds(query, span.start) for query in self._queries):
            raise measure.site.error(f"`{UNFINISHED}` stands for this measure")
        self.was_asked = True
        return self.answer


class _Elaboration:
    """Goes through one file. A fault ends only the definition or the query that has it."""

    def __init__(
        self,
        file: Recovered,
        folders: Sequence[str],
        report: Callable[[Diagnostic], None],
        begin: Callable[[Span], None],
    ) -> None:
        self._file, self._source, self._folders = file, file.file.source, folders
        self._report, self._begin = report, begin
        self._statements = [_usable(node, file) for node in file.file.statements]
        self._lacks_library = any(hole.text.startswith("import") for hole in file.holes)
        self._answerer = _MadeUp([node.span for node in self._statements if isinstance(node, tree.Query)])

    def run(self) -> None:
        if not (session := self._session()):
            return
        scope = session.setting({}).world.scope
        for name, value in scope.names.items():
            if isinstance(value, Lazy):
                with self._checking(scope.spans[name]):
                    value.get(Site(scope.spans[name]))
        for query in session.queries.values():
            with self._checking(query.name.span):
                self._query(session, query)

    @contextmanager
    def _checking(self, span: Span) -> Iterator[None]:
        self._begin(span)
        try:
            with room_to_recurse(span):
                yield
        except ModelError as problem:
            self._found(problem.diagnostic, span)

    def _session(self) -> Session | None:
        """A statement that stops the whole file, such as a bad import, is reported and then left out."""
        start = Span(self._source, 0, 0)
        while True:
            try:
                with room_to_recurse(start):
                    file = tree.File(self._source, tuple(self._statements))
                    return self._opened(Importer(self._folders).module(file, Path(self._source.name)))
            except ModelError as problem:
                fault = problem.diagnostic
            at = self._found(fault, start)
            failed = next(
                (node for node in self._statements if node.span.start <= at.start < node.span.end), None
            )
            if failed is None:
                return None
            self._lacks_library |= isinstance(failed, tree.Import)
            self._statements.remove(failed)
            # A definition that failed here did so for a check that reads it, or as the second of its name.
            if not isinstance(failed, tree.Import | tree.Require) and " twice" not in fault.message:
                checks = [node for node in self._statements if isinstance(node, tree.Require)]
                if not checks:
                    return None
                self._statements = [node for node in (*self._statements, failed) if node not in checks]

    def _warn(self, found: Diagnostic) -> None:
        # A broken line may be what reads a parameter.
        if not (self._file.holes and "nothing reads it" in found.message):
            self._found(found, Span(self._source, 0, 0))

    def _opened(self, module: Module) -> Session:
        session = Session(module, {}, lambda: self._answerer, self._warn)
        session.setting({})
        return session

    def _query(self, session: Session, query: tree.Query) -> None:
        """Only the first and last points of a sweep are tried."""
        points: list[Bindings] = []
        self._try(session, lambda: points.extend(session.points(query, {})))
        for point in points[:1] + points[1:][-1:]:
            self._try(session, partial(session.value, query, {}, point))

    def _try(self, session: Session, work: Callable[[], object]) -> None:
        """Raises a fault only if no made-up answer is its cause."""
        faults = []
        for answer in _MADE_UP:
            self._answerer.answer, self._answerer.was_asked = answer, False
            session.forget_answers()
            try:
                work()
                return
            except ModelError as problem:
                if not self._answerer.was_asked:
                    raise
                faults.append(problem)
        if faults[0].diagnostic.message == faults[1].diagnostic.message and not isinstance(
            faults[0], ValueFault
        ):
            raise faults[0]

    def _found(self, fault: Diagnostic, cause: Span) -> Span:
        """Reports a fault, and gives its place. One in another file is shown at the call or import that led there."""
        if fault.span.file is not self._source:
            here = next((note.span for note in fault.notes if note.span.file is self._source), cause)
            notes = (Note(fault.span, "it comes from here"), *(n for n in fault.notes if n.span != here))
            where = f"{Path(fault.span.file.name).name}:{fault.span.line}"
            fault = replace(fault, span=here, message=f"{fault.message} (in {where})", notes=notes)
        # What a broken line or a missing library may have declared is not missed.
        is_echo = self._lacks_library and fault.message.startswith("unknown name")
        if not (is_echo or any(f"`{word}`" in fault.message for word in (UNFINISHED, *self._file.doubtful))):
            self._report(replace(fault, hint=None) if UNFINISHED in (fault.hint or "") else fault)
        return fault.span
