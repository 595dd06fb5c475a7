"""An editor's side of the Language Server Protocol, written from the specification and without pygls."""

import itertools
import json
import queue
import re
import subprocess
import sys
import threading

PATIENCE = 60


def position(text, offset):
    """Columns count UTF-16 units, and only CR and LF end a line."""
    lines = re.split(r"\r\n|\r|\n", text[:offset])
    return {"line": len(lines) - 1, "character": len(lines[-1].encode("utf-16-le", "surrogatepass")) // 2}


def text_at(text, span):
    """The text of a range."""
    places = [position(text, offset) for offset in range(len(text) + 1)]
    return text[places.index(span["start"]) : places.index(span["end"])]


class Client:
    """Starts `mfqc lsp`, and talks to it over its standard input and output."""

    def __init__(self, folder, *options, capabilities=None):
        self.process = subprocess.Popen(
            [sys.executable, "-m", "mfqlang", "lsp", *options], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self._numbers, self._messages, self._unread, self._open = (
            itertools.count(1),
            queue.SimpleQueue(),
            [],
            set(),
        )
        self.uri = (folder / "model.mfq").as_uri()
        threading.Thread(target=self._listen, daemon=True).start()
        started = {"processId": None, "rootUri": folder.as_uri(), "capabilities": capabilities or {}}
        self.capabilities = self.ask("initialize", started)["capabilities"]
        self.tell("initialized", {})

    def _listen(self):
        with self.process.stdout as output:
            while header := output.readline():
                while output.readline().strip():
                    pass
                self._messages.put(json.loads(output.read(int(header.removeprefix(b"Content-Length:")))))

    def send(self, body):
        self.process.stdin.write(b"Content-Length: %d\r\n\r\n%s" % (len(body), body))
        self.process.stdin.flush()

    def tell(self, method, params, **more):
        self.send(json.dumps({"jsonrpc": "2.0", "method": method, "params": params, **more}).encode())

    def _wait_for(self, is_wanted):
        while not (found := next(filter(is_wanted, self._unread), None)):
            self._unread.append(self._messages.get(timeout=PATIENCE))
        self._unread.remove(found)
        return found

    def response(self, method, params):
        self.tell(method, params, id=(number := next(self._numbers)))
        return self._wait_for(lambda message: message.get("id") == number)

    def ask(self, method, params):
        response = self.response(method, params)
        assert "error" not in response, response
        return response["result"]

    def write(self, text, uri=None):
        """Opens the document, or changes it."""
        uri, self._unread = uri or self.uri, []
        self.version = next(self._numbers)
        document = {"uri": uri, "version": self.version}
        if uri in self._open:
            self.tell(
                "textDocument/didChange", {"textDocument": document, "contentChanges": [{"text": text}]}
            )
        else:
            self.tell(
                "textDocument/didOpen", {"textDocument": document | {"languageId": "mfq", "text": text}}
            )
        self._open.add(uri)

    def published(self, is_final=lambda found: True):
        """The diagnostics of the last text. A slow check publishes twice, so `is_final` says which to wait for."""

        def is_wanted(message):
            params = message.get("params", {})
            return params.get("version") == self.version and is_final(params["diagnostics"])

        return self._wait_for(is_wanted)["params"]["diagnostics"]

    def at(self, feature, marked, uri=None):
        """Writes a text, and asks about the place of its `|`."""
        self.write(text := marked.replace("|", ""), uri)
        place = {"textDocument": {"uri": uri or self.uri}, "position": position(text, marked.index("|"))}
        return self.ask(f"textDocument/{feature}", place)

    def close(self):
        """The server's exit status."""
        self.ask("shutdown", None)
        self.tell("exit", None)
        with self.process.stdin:
            return self.process.wait(PATIENCE)
