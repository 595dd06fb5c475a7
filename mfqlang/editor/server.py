"""The Language Server Protocol on standard input and output, through pygls."""

from __future__ import annotations

import gc
import logging
import os
import re
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from lsprotocol import types
from pygls.exceptions import JsonRpcException
from pygls.io_ import StdoutWriter, run
from pygls.lsp.server import LanguageServer
from pygls.protocol import LanguageServerProtocol
from pygls.uris import to_fs_path

from mfqlang.diagnostics import ModelError, SourceFile, Span
from mfqlang.editor.checker import Checker
from mfqlang.editor.cursor import Cursor
from mfqlang.editor.documents import Document, Lines, with_lf
from mfqlang.editor.scopes import MOST_CHARACTERS, outline
from mfqlang.editor.symbols import Symbol
from mfqlang.editor.worker import Worker
from mfqlang.syntax.formatter import formatted
from mfqlang.syntax.tables import tables
from mfqlang.version import __version__

_START_SECONDS = 10.0
# The protocol's name for each kind of symbol, where it is not "Variable". Completions and outlines both have these.
_KINDS = (
    dict.fromkeys(["function", "measure", "law"], "Function")
    | dict.fromkeys(["source template", "template", "model"], "Class")
    | dict.fromkeys(["attribute", "quantity", "argument", "query"], "Property")
    | dict.fromkeys(["state", "color", "regime"], "EnumMember")
    | dict.fromkeys(["param", "constant"], "Constant")
    | {"library": "Module", "event": "Event", "keyword": "Keyword", "buffer": "Struct"}
)


class _Protocol(LanguageServerProtocol):
    def structure_message(self, data: dict[str, Any]) -> Any:
        """pygls leaves a malformed request unanswered, and its client would wait for ever."""
        try:
            return super().structure_message(data)
        except JsonRpcException as problem:
            if isinstance(data.get("id"), int | str) and "method" in data:
                self._send_response(data["id"], error=problem.to_response_error())
            raise


class _Server(LanguageServer):
    """Keeps the documents itself, since pygls also ends a line at a form feed and the like, and editors don't."""

    def __init__(self, worker: Worker, folders: Sequence[str]) -> None:
        super().__init__("mfqc", __version__, types.TextDocumentSyncKind.Full, protocol_cls=_Protocol)
        self.worker, self.folders = worker, folders
        self.documents: dict[str, Document] = {}
        self.checker = Checker(worker, folders, self.publish)
        self._publishing = threading.Lock()

    def report_server_error(self, error: Exception, source: Any) -> None:
        """A bad message is not the user's doing, so it goes to the log and not to the screen."""
        print(f"mfqc lsp: ignored a message: {error!r}", file=sys.stderr)

    def publish(self, document: Document, found: list[types.Diagnostic]) -> None:
        with self._publishing:
            if self.documents.get(document.uri) is document:
                params = types.PublishDiagnosticsParams(
                    uri=document.uri, diagnostics=found, version=document.version
                )
                self.text_document_publish_diagnostics(params)

    def keep(self, uri: str, version: int | None, text: str) -> None:
        # A text that is in no file yet finds its imports from the workspace's folder.
        path = to_fs_path(uri) if uri.startswith("file:") else None
        name = path or str(Path(self.workspace.root_path or ".").absolute() / "<untitled>")
        line_end = found[0] if (found := re.search(r"\r\n?|\n", text)) else "\n"
        encoding = types.PositionEncodingKind(self.workspace.position_encoding or "utf-16").value
        document = Document(uri, version, SourceFile(name, with_lf(text)), line_end, encoding, self.folders)
        self.documents[uri] = document
        self.checker.check(document)

    def forget(self, uri: str) -> None:
        with self._publishing:
            self.documents.pop(uri, None)
            self.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri=uri, diagnostics=[]))

    def cursor(self, uri: str, position: types.Position) -> Cursor | None:
        document = self.documents.get(uri)
        names = document.names() if document else None
        return Cursor(names, document.lines.offset(position)) if document and names else None


def _initialize(ls: _Server, params: types.InitializeParams) -> None:
    tables()
    gc.freeze()  # a collection that went through all the imported modules would stall an answer
    ls.worker.wait_until_ready(_START_SECONDS)


def _opened(ls: _Server, params: types.DidOpenTextDocumentParams) -> None:
    ls.keep(params.text_document.uri, params.text_document.version, params.text_document.text)


def _changed(ls: _Server, params: types.DidChangeTextDocumentParams) -> None:
    if not (document := ls.documents.get(params.text_document.uri)):
        return
    text = document.source.text.replace("\n", document.line_end)
    for change in params.content_changes:
        if isinstance(change, types.TextDocumentContentChangePartial):
            lines = Lines(text := with_lf(text), document.encoding)
            text = (
                text[: lines.offset(change.range.start)]
                + change.text
                + text[lines.offset(change.range.end) :]
            )
            text = with_lf(text).replace("\n", document.line_end)
        else:
            text = change.text
    ls.keep(document.uri, params.text_document.version, text)


def _saved(ls: _Server, params: object) -> None:
    """The file may be a library or the data of any other."""
    for document in ls.documents.values():
        ls.checker.check(document)


def _closed(ls: _Server, params: types.DidCloseTextDocumentParams) -> None:
    ls.forget(params.text_document.uri)


def _markdown(text: str) -> types.MarkupContent:
    return types.MarkupContent(types.MarkupKind.Markdown, text)


def _hover(ls: _Server, params: types.HoverParams) -> types.Hover | None:
    cursor = ls.cursor(params.text_document.uri, params.position)
    if not (found := cursor.symbol() if cursor else None):
        return None
    symbol, span = found
    text = f"```mfq\n{symbol.heading}\n```\n\n{symbol.description}".strip()
    return types.Hover(_markdown(text), ls.documents[params.text_document.uri].lines.range(span))


def _definition(ls: _Server, params: types.DefinitionParams) -> types.Location | None:
    cursor = ls.cursor(params.text_document.uri, params.position)
    found = cursor.symbol() if cursor else None
    span = found[0].span if found else None
    return ls.documents[params.text_document.uri].location(span) if span else None


def _completion(ls: _Server, params: types.CompletionParams) -> types.CompletionList:
    cursor = ls.cursor(params.text_document.uri, params.position)
    items = [
        types.CompletionItem(
            symbol.name,
            kind=types.CompletionItemKind[_KINDS.get(symbol.kind, "Variable")],
            detail=symbol.heading,
            documentation=_markdown(about) if (about := symbol.description) else None,
            sort_text=f"{place:05}",
            insert_text=f"{symbol.name} = " if symbol.kind == "argument" else None,
        )
        for place, symbol in enumerate(cursor.completions() if cursor else ())
    ]
    return types.CompletionList(is_incomplete=False, items=items)


def _formatting(ls: _Server, params: types.DocumentFormattingParams) -> list[types.TextEdit] | None:
    """A text with a syntax error is left alone; the error is already shown."""
    document = ls.documents.get(params.text_document.uri)
    if document is None or len(document.source.text) > MOST_CHARACTERS:
        return None
    source = document.source
    try:
        text = formatted(source)
    except ModelError:
        return None
    whole = document.lines.range(Span(source, 0, len(source.text)))
    return [] if text == source.text else [types.TextEdit(whole, text.replace("\n", document.line_end))]


def _symbols(ls: _Server, params: types.DocumentSymbolParams) -> list[types.DocumentSymbol]:
    document = ls.documents.get(params.text_document.uri)
    if document is None or not (names := document.names()):
        return []
    lines = document.lines

    def converted(symbols: list[Symbol]) -> list[types.DocumentSymbol]:
        return [
            types.DocumentSymbol(
                name=symbol.name,
                kind=types.SymbolKind[_KINDS.get(symbol.kind, "Variable")],
                range=lines.range(symbol.node.span),
                selection_range=lines.range(symbol.span),
                detail=symbol.kind,
                children=converted(outline(symbol)),
            )
            for symbol in symbols
            if symbol.node and symbol.span
        ]

    return converted(names.declared())


def serve(worker: Worker, folders: Sequence[str]) -> None:
    """Answers until the client says `exit`, or closes the input."""
    if not os.environ.get("MFQC_DEBUG"):
        logging.getLogger("pygls").setLevel(logging.CRITICAL)
    server = _Server(worker, folders)
    handlers: dict[str, Callable[..., Any]] = {
        types.INITIALIZE: _initialize,
        types.TEXT_DOCUMENT_DID_OPEN: _opened,
        types.TEXT_DOCUMENT_DID_CHANGE: _changed,
        types.TEXT_DOCUMENT_DID_SAVE: _saved,
        types.WORKSPACE_DID_CHANGE_WATCHED_FILES: lambda ls, params: _saved(ls, params),
        types.TEXT_DOCUMENT_DID_CLOSE: _closed,
        types.TEXT_DOCUMENT_HOVER: _hover,
        types.TEXT_DOCUMENT_DEFINITION: _definition,
        types.TEXT_DOCUMENT_FORMATTING: _formatting,
        types.TEXT_DOCUMENT_DOCUMENT_SYMBOL: _symbols,
    }
    for method, handler in handlers.items():
        server.feature(method)(handler)
    server.feature(types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(trigger_characters=["."]))(
        _completion
    )
    # The protocol has a stream of its own, which no stray `print` can reach and which `exit` may close.
    output: BinaryIO = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    server.protocol.set_writer(StdoutWriter(output))
    try:
        # `start_io` would read on a thread, and then not end at a signal until more input came.
        run(
            threading.Event(),
            sys.stdin.buffer,
            server.protocol,
            logging.getLogger("pygls"),
            server.report_server_error,
        )
    finally:
        server.checker.stop()
