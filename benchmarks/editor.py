"""How long `mfqc lsp` takes to answer on each example, from a client's side of the pipe."""

import re
import statistics
import sys
import time
from collections import defaultdict

from timing import ROOT

from mfqlang.diagnostics import SourceFile
from mfqlang.editor.elaboration import elaborate
from mfqlang.editor.names import faults_of_names
from mfqlang.editor.recovery import recover
from mfqlang.editor.scopes import Names

sys.path.insert(0, str(ROOT / "tests"))
from lsp_client import Client, position


def cpu_seconds(source: SourceFile) -> float:
    """Of all the checks of one text, which other work on the machine does not lengthen."""
    started = time.process_time()
    faults_of_names(Names(recover(source), []))
    elaborate(source, [], print, lambda span: None)
    return time.process_time() - started


def main() -> None:
    started = time.perf_counter()
    client = Client(ROOT / "examples")
    print(f"The server starts in {time.perf_counter() - started:.2f} s.\n")
    times: dict[str, list[tuple[float, str]]] = defaultdict(list)
    for path in sorted((ROOT / "examples").glob("*.mfq")):
        text, document = path.read_text("utf-8"), {"uri": path.as_uri()}
        broken = text + "query more = mean("
        for what, written in (
            ("diagnostics", text),
            ("diagnostics, unfinished", broken),
            ("diagnostics", text),
        ):
            started = time.perf_counter()
            client.write(written, path.as_uri())
            client.published()
            times[what].append((time.perf_counter() - started, path.name))
        least = min(cpu_seconds(SourceFile(str(path), text)) for _ in range(2))
        times["diagnostics, CPU time"].append((least, path.name))
        places = [{"position": position(text, word.end())} for word in re.finditer(r"\w+", text)][::5]
        asked = dict.fromkeys(("hover", "definition", "completion"), places)
        asked["formatting"] = [{"options": {"tabSize": 2, "insertSpaces": True}}]
        for feature, requests in asked.items():
            for request in requests:
                started = time.perf_counter()
                client.ask(f"textDocument/{feature}", {"textDocument": document, **request})
                times[feature].append((time.perf_counter() - started, path.name))
    client.close()
    print("| Answer | Median | Slowest | On |\n|---|---|---|---|")
    for what, found in times.items():
        slowest, name = max(found)
        print(
            f"| {what} | {1000 * statistics.median(t for t, _ in found):.0f} ms | {1000 * slowest:.0f} ms | {name} |"
        )


if __name__ == "__main__":
    main()
