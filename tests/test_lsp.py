"""`mfqc lsp`, through a client that speaks the protocol. Expected places are those marked in each text."""

import json
import os
import random
import re
import runpy
import signal
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import pytest
from helpers import ROOT
from lsp_client import PATIENCE, Client, position, text_at

import mfqlang
from mfqlang.diagnostics import SourceFile
from mfqlang.editor.cursor import Cursor
from mfqlang.editor.elaboration import elaborate
from mfqlang.editor.names import faults_of_names
from mfqlang.editor.pieces import STARTERS
from mfqlang.editor.recovery import every_node, recover
from mfqlang.editor.scopes import Names
from mfqlang.ir.vocabulary import KEYWORDS, builtin_names
from mfqlang.syntax import tree

MODELS = sorted([*(ROOT / "examples").glob("*.mfq"), *(ROOT / "stdlib").glob("*.mfq")])
ERROR, WARNING, INFORMATION = 1, 2, 3
RADIO = """# A radio's parts.

# A channel that fades.
source Fading(up, down = 2) {
  state good { rate = 3; power = 1 }
  state bad
  good -> bad at 1 / up emit drop
  bad -> good at 1 / down
}
let inverse(x) = 1 / x
"""
HEAD = """import std.sources
import std.networks
import "radio.mfq" as radio
# The drain of the line.
param c = 5
param B = 20  # in megabits
let size = Erlang(2, mean = 1)
"""
LINK = (
    HEAD
    + """queue Link {
  source calls = 10 * OnOff(mean_on = 1, mean_off = 2)
  source air = radio.Fading(4)
  let spare = c - calls.rate
  capacity B
  inflow calls.rate
  outflow c
  regime congested when level > 12 { inflow 1 }
}
query lost = loss_ratio
"""
)
BEST = (
    LINK
    + "query best = minimize 20 * c + B\n  over c in 1..9, B in 1..50 step 1\n  where loss_ratio < 1e-6\n"
)
NETWORK = HEAD + "network Line = ProductionLine([OnOff(9, 1), radio.Fading(2)], [10])\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("my modèls")
    (folder / "radio.mfq").write_text(RADIO, "utf-8")
    (folder / "broken.mfq").write_text("let fine = 1\nlet x = (\n", "utf-8")
    (folder / "shelf").mkdir()
    (folder / "shelf" / "far.mfq").write_text("let distance = 3\n", "utf-8")
    return folder


@pytest.fixture(scope="module")
def editor(folder):
    client = Client(folder, "--stdio", "-I", str(folder / "shelf"))
    yield client
    assert client.close() == 0


def faults(editor, text, count, uri=None):
    """Each diagnostic's text and message."""
    editor.write(text, uri)
    found = editor.published(lambda found: len(found) >= count)
    return [(text_at(text, each["range"]), each["message"]) for each in found]


def assert_faults(editor, text, *expected, uri=None):
    found = faults(editor, text, len(expected), uri)
    assert [marked for marked, _ in found] == [marked for marked, _ in expected], found
    assert all(part in message for (_, message), (_, part) in zip(found, expected, strict=True)), found


def offered(editor, marked):
    return [item["label"] for item in editor.at("completion", marked)["items"]]


# Diagnostics


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.name)
def test_no_fault_in_a_sound_file(editor, path):
    assert faults(editor, path.read_text("utf-8"), 0, path.as_uri()) == []


@pytest.mark.parametrize(
    ("line", "marked", "message"),
    [
        ("query q = mean(levl)", "levl", "hint: did you mean `level`?"),
        ("query q = mean(calls.rat)", "calls.rat", "did you mean `rate`?"),
        ("query q = mean(busy.length)", "busy.length", "no quantity"),
        ("let s = OnOff(1)", "OnOff(1)", "needs a value for `mean_off`"),
        ("let s = OnOff(1, 2, peek = 3)", "OnOff(1, 2, peek = 3)", "did you mean `peak`?"),
        ("let s = OnOff(-1, 2)", "OnOff(-1, 2)", "mean_on must be positive"),
        ("let s = radio.inverse(0)", "radio.inverse(0)", "(in radio.mfq:10)"),
        ("let unused(x) = x + y", "y", "unknown name `y`"),
        ("let unused(x) = OnOff(x, x, x, x)", "OnOff(x, x, x, x)", "takes 3 arguments, not 4"),
        ("query q = quantile(level, p) for p in [0.5, 1.5]", "p", "between 0 and 1"),
        ("query q = level", "level", "wrap it in a measure"),
        ("query q = smallest size in 1..9 where lost < 1", "size", "is not a `param`"),
        ("query q = minimize c + cost over c in 1..9", "cost", "unknown name"),
        ("query q = maximize c\n over size in 1..9", "size", "is not a `param`"),
        ("query q = maximize c\n over c in 1..9\n where c <", "<", "expected a value"),
        ("query q = derivative(lost, size)", "size", "`param`"),
        ("query q = effective_bandwidth(calls)", "effective_bandwidth(calls)", "needs a value"),
        ("param c = 2", "c", "defined twice"),
        ("import std.source", "import std.source", "did you mean `std.sources`?"),
        ('import "broken.mfq"', 'import "broken.mfq"', "never closed (in broken.mfq:2)"),
        ('require c > 9, "too slow"', 'require c > 9, "too slow"', "too slow"),
        ("let x = 3 $ 4", "$", "no meaning"),
    ],
)
def test_a_fault(editor, line, marked, message):
    assert_faults(editor, LINK + line, (marked, message))


def test_a_fault_reads_as_on_the_command_line(editor):
    text = "queue Q { source s = OnOff(1, 2) }"
    with pytest.raises(mfqlang.ModelError) as raised:
        mfqlang.loads(text).check()
    fault = raised.value.diagnostic
    assert faults(editor, text, 1) == [("OnOff", f"{fault.message}\nhint: {fault.hint}")]


def test_a_warning_and_the_place_in_the_library(editor, folder):
    editor.write(LINK.replace("capacity B", "") + "let x = radio.inverse(0)")
    warning, error = editor.published(lambda found: len(found) == 2)
    assert (warning["severity"], error["severity"]) == (WARNING, ERROR)
    place = error["relatedInformation"][0]["location"]
    assert (place["uri"], text_at(RADIO, place["range"])) == ((folder / "radio.mfq").as_uri(), "1 / x")


def test_a_made_up_answer_causes_no_fault(editor):
    queries = """query a = log(lost - 0.9) + sqrt(0.1 - lost)
query b = mean(level) at time lost - 4
query d = [1, 2][round(lost * 1e9)]
query least = smallest c in 1..9 where loss_ratio < 1e-9
query f = 1 / (best.c - 9) + least + derivative(mean(level), c)
let drain = effective_bandwidth(OnOff(1, 2, peak = 90), 5)
require drain > 30
let spare = log(drain - 30)
query g = sqrt(effective_bandwidth(calls, 2) - 5)
query e = oops"""
    assert_faults(
        editor, BEST + queries + "\nlet law = Exp(-1)", ("oops", "unknown name"), ("Exp(-1)", "positive")
    )


@pytest.mark.parametrize(
    ("old", "new", "marked", "message"),
    [
        ("capacity B", "capacity B +", "+", "expected a value, but found the end of the statement"),
        ("capacity B", "capacity min(B,", "(", "never closed"),
        ("capacity B", "capcity B", "capcity", "did you mean `capacity`?"),
        ("inflow calls.rate", "inflow calls.", ".", "expected a name"),
        ("param c = 5", "param c =", "=", "expected a value"),
        ("param c = 5", "parm c = 5", "parm", "did you mean `param`?"),
        ("param c = 5", 'param c = "5', '"', "must end on the line"),
        ("param c = 5", "param c = 5 }", "}", "closes nothing"),
        ("10 * OnOff(mean_on = 1, mean_off = 2)", "10 * OnOff(mean_on = ", "(", "never closed"),
        ("when level > 12 {", "when level > {", "{", "expected a value"),
        ("{ inflow 1 }", "{ inflow 1", "{", "never closed"),
        ("1 }\n}", "1 }", "{", "never closed"),
        ("queue Link {", "queue Link( {", "(", "never closed"),
        ("let size", "sorce S { state a; a -> a at 1 }\nlet size", "sorce", "did you mean `source`?"),
    ],
)
def test_a_broken_line_hides_no_other_fault_and_causes_none(editor, old, new, marked, message):
    text = (
        LINK.replace(old, new).replace("outflow c", "outflow c * air.powr") + "query late = prob(dely > 1)\n"
    )
    others = [("air.powr", "did you mean `power`?"), ("dely", "did you mean `delay`?")]
    found = faults(editor, text + "let law = Exp(-1)", 4)
    assert sorted(place for place, _ in found) == sorted([marked, "air.powr", "dely", "Exp(-1)"]), found
    assert all(part in dict(found)[place] for place, part in [(marked, message), *others]), found
    assert "OnOff(mean_on" in editor.at("hover", text + "let s = On|Off(1, 2)")["contents"]["value"]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_positions(editor, line_end):
    text = '\ufeff# 😀\u2028\x0c\nlet 𝜆 = 2\nrequire 𝜆 > 0, "😀😀"; let y = 𝜆 + oops\n'.replace(
        "\n", line_end
    )
    assert_faults(editor, text, ("oops", "unknown name"))
    found = editor.at("definition", text.replace("𝜆 + ", "|𝜆 + "))
    assert found["range"] == {"start": {"line": 1, "character": 4}, "end": {"line": 1, "character": 6}}


def test_an_untitled_text_imports_from_the_workspace(editor):
    uri = "untitled:Untitled-1"
    assert_faults(editor, LINK + 'import "far.mfq"\nlet x = distance + z', ("z", "unknown name"), uri=uri)
    assert editor.at("definition", LINK + "let x = |B", uri)["uri"] == uri


def test_saving_a_library_checks_its_users_again(editor, folder):
    (library := folder / "changing.mfq").write_text("let a = 1\n")
    assert_faults(editor, 'import "changing.mfq"\nlet x = b', ("b", "unknown name"))
    library.write_text("let a = 1\nlet b = 2\n")
    editor.tell("textDocument/didSave", {"textDocument": {"uri": library.as_uri()}})
    assert editor.published(lambda found: not found) == []


def test_a_change_of_a_range(editor):
    editor.write(text := "let a = 1\r\nlet b = a\r\n")
    editor.version += 1000
    change = {"range": {"start": position(text, 19), "end": position(text, 20)}, "text": "zz"}
    document = {"uri": editor.uri, "version": editor.version}
    editor.tell("textDocument/didChange", {"textDocument": document, "contentChanges": [change]})
    assert editor.published()[0]["message"].startswith("unknown name `zz`")


# Hover and definition


@pytest.mark.parametrize(
    ("marked", "parts"),
    [
        (
            LINK.replace("OnOff", "On|Off"),
            ["source OnOff(mean_on, mean_off, peak = 1)", "Off and on in turn."],
        ),
        (LINK.replace("Fading", "Fad|ing"), ["source Fading(up, down = 2)", "A channel that fades."]),
        (LINK.replace("outflow c", "outflow c|"), ["param c = 5", "The drain of the line."]),
        (LINK.replace("capacity B", "capacity |B"), ["param B = 20", "in megabits"]),
        (LINK.replace("capacity", "capa|city"), ["The highest level"]),
        (LINK.replace("loss_ratio", "loss_|ratio"), ["The share of the offered fluid"]),
        (LINK.replace("Erlang", "|Erlang"), ["Erlang(k, rate)", "stages in series"]),
        (LINK.replace("mean_off", "mean_|off"), ["An argument of `source OnOff("]),
        (LINK.replace("std.sources", "std.sou|rces"), ["Sources of flow"]),
        (LINK + "query q = mean(busy.pe|ak)", ["The highest level of a busy period"]),
        (LINK + "query q = mean(air.pow|er +", ["power = 1"]),
        (BEST + "query q = best.|c", ["c in 1..9", "The best value of `c`"]),
        (BEST.replace("minimize", "mini|mize"), ["at which an objective is least"]),
        (BEST.replace("over c", "over |c"), ["param c = 5"]),
        (LINK + "query q = deri|vative(lost, c)", ["derivative(expr, p)", "The slope"]),
        (LINK + "query q = decay_|rate", ["The limit of"]),
        (LINK + "let e = effective_|bandwidth(", ["effective_bandwidth("]),
        (LINK + "query q = 2 * lo|st", ["query lost = loss_ratio"]),
        (NETWORK + "query q = mean(b[1].ro|om)", ["The most that a buffer can take"]),
        ("let pi = 3\nqueue Q { inflow p|i }", ["let pi = 3"]),
    ],
    ids=lambda value: re.search(r"\w*\|\w*", value)[0] if isinstance(value, str) else "",
)
def test_hover(editor, marked, parts):
    shown = editor.at("hover", marked)["contents"]["value"]
    assert all(part in shown for part in parts), shown


@pytest.mark.parametrize("marked", ["# the le|vel", "let x = 1|2", 'let x = "s|um"', "|", "let x = oo|ps"])
def test_no_hover(editor, marked):
    assert editor.at("hover", marked) is None


@pytest.mark.parametrize(
    "marked",
    [
        "param ^c = 1\nqueue Q { outflow |c }",
        "param c = 1\nqueue Q(^c) { outflow |c }",
        "param c = 1\nqueue Q { outflow |c; let ^c = 2 }",
        "param ^c = 1\nqueue Q { if true { let c = 2 } else { outflow |c } }",
        "let i = 1\nlet xs = [|i for ^i in 1..3]",
        "let f(^x) = 2 * |x +",
        "let f(^x) = x\nlet y = f(|x = 1)",
        "source S { state ^up; state down; down -> |up at 1 }",
        "source S { state a; a -> a at 1 emit ^ping }\nqueue Q { source s = 2 * S; on s.|ping { jump 1 } }",
        "queue A { var n in 0..1 }\nqueue B { var ^n in 0..2 }\nquery q = mean(|n) of B",
        "queue ^A {}\nquery q = mean(level) of |A",
        "network N { for i in 1..2 { buffer b[i] { let ^x = 1 } } }\nquery q = b[1].|x",
        'param ^c = 1\nrequire c > 0, "it is {|c}"',
    ],
)
def test_definition(editor, marked):
    found = editor.at("definition", marked.replace("^", ""))
    text = marked.replace("|", "")
    assert (found["uri"], found["range"]["start"]) == (editor.uri, position(text, text.index("^")))


@pytest.mark.parametrize(
    ("marked", "file", "line"),
    [
        (LINK.replace("OnOff", "On|Off"), "sources.mfq", "OnOff(mean_on"),
        (LINK.replace("Fading", "Fad|ing"), "radio.mfq", "Fading(up"),
        (LINK.replace("radio.mfq", "rad|io.mfq"), "radio.mfq", "# A radio's parts."),
        (LINK + "query q = prob(air.b|ad > 0)", "radio.mfq", "bad\n"),
        (NETWORK + "query q = mean(b[1].mach|ine.rate)", "networks.mfq", "machine = machines[i + 1]"),
        ('import "far.mfq"\nlet x = dist|ance', "far.mfq", "distance = 3"),
        ('import "broken.mfq"\nlet y = fi|ne', "broken.mfq", "fine = 1"),
    ],
    ids=lambda value: value[-12:],
)
def test_definition_in_a_library(editor, marked, file, line):
    found = editor.at("definition", marked)
    path, start = Path(url2pathname(urlparse(found["uri"]).path)), found["range"]["start"]
    assert path.name == file
    assert path.read_text("utf-8").splitlines(True)[start["line"]][start["character"] :].startswith(line)


# Completion


@pytest.mark.parametrize(
    ("marked", "names"),
    [
        (LINK.replace("inflow calls.rate", "inflow calls.|"), "rate on off"),
        (LINK.replace("inflow calls.rate", "inflow 2 * (calls.r|"), "rate on off"),
        (LINK + "query q = frequency(air.|)", "rate power good bad drop"),
        (LINK + "query q = mean(idle.|", "duration"),
        (LINK + "query q = mean(busy.|", "duration peak peaks valley overflows lost full_time"),
        (BEST + "query q = best.|", "c B"),
        (LINK + "query best = minimize c\n  over |", "c B"),
        (LINK + "let m = size.|", "mean scv alpha A"),
        (LINK + "let m = Exp(1).|", "mean scv alpha A"),
        (LINK + "let m = radio.|", "Fading inverse"),
        (LINK + "query q = mean(level) of |", "Link"),
        (NETWORK + "query q = mean(b[1].machine.|", "rate on off power good bad drop"),
        ("queue Q { source day = Clock(24); inflow day.| }", "time tick running"),
        ("source S {\n  state up\n  state down\n  up -> |\n}", "up down"),
        ("import std.|", " ".join(path.stem for path in (ROOT / "stdlib").glob("*.mfq"))),
        ("queue Q { boundary | }", "lower upper"),
        ("# a comment.|", ""),
        ("let x = 1.|", ""),
        ("param |", ""),
    ],
    ids=lambda value: value[-24:],
)
def test_exactly_these_completions(editor, marked, names):
    assert sorted(offered(editor, marked)) == sorted(names.split())


@pytest.mark.parametrize(
    ("marked", "present", "absent"),
    [
        (LINK + "query q = |", "prob loss_ratio level calls spare congested lost c smallest", "q capacity"),
        (LINK + "query q = mean(\n  |", "level delay busy", "param"),
        (LINK + "query q = prob(level > |) for x in 1..3", "x", ""),
        (LINK + "query q = prob(level > | for x in 1..3", "x level", ""),
        (LINK + "query q = mean(level) |", "at seen of for", ""),
        (LINK + "|", "query param queue", "capacity level"),
        (LINK + "let x = |", "c B OnOff radio sqrt Exp pi", "level prob calls lost Fading"),
        (LINK.replace("outflow c", "outflow |"), "c calls spare level", "prob lost"),
        (LINK.replace("outflow c", "out|"), "outflow regime on", "query"),
        (LINK.replace("outflow c", "|"), "outflow regime on", "query"),
        ("param c = 1\nqueue Q(n) {\n  for i in 1..n {\n    let x = |", "i n c level", ""),
        (LINK + "let s = OnOff(|", "mean_on mean_off peak c", ""),
        (LINK + "let s = OnOff(min(1, 2), peak = 2, |)", "mean_off", "mean_on peak"),
        (LINK + "let s = LogNormal(|)", "mean scv mu sigma", ""),
        (NETWORK + "query q = b[1].|", "level throughput decay_rate output delay empty machine", ""),
        ("network N { buffer a {}\n buffer z { inflow a.| } }", "level output supply room", "throughput"),
        ('import "|', "radio.mfq far.mfq", ""),
    ],
    ids=lambda value: value[-24:],
)
def test_completions(editor, marked, present, absent):
    found = set(offered(editor, marked))
    assert (set(present.split()) - found, set(absent.split()) & found) == (set(), set())


def test_every_built_in_is_offered_with_its_meaning(editor):
    items = editor.at("completion", "query q = |")["items"]
    assert builtin_names() <= {item["label"] for item in items if item.get("documentation")}


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.name)
def test_each_name_was_offered_as_it_was_typed(path):
    """The line ends where the name would start. A loop's name is left out, since its `for` may follow it."""
    text = path.read_text("utf-8")
    nodes = list(every_node(recover(SourceFile(str(path), text)).file.statements))
    loops = {node.name.id for node in nodes if isinstance(node, tree.Loop)}
    read = [node.function for node in nodes if isinstance(node, tree.Call)]
    read += [node.value for node in nodes if isinstance(node, tree.Argument | tree.Setting)]
    read += [node.right for node in nodes if isinstance(node, tree.Binary)]
    read = [node.name if isinstance(node, tree.Attribute) else node for node in read]
    read = [node for node in read if isinstance(node, tree.Name) and node.id not in loops]
    for name in read if "MFQ_EXAMPLES" in os.environ else read[:4]:
        start = name.span.start
        if '"' not in text[start - name.span.column : start]:
            source = SourceFile(str(path), text[:start] + text[text.index("\n", start) :])
            found = Cursor(Names(recover(source), []), start).completions()
            assert name.id in [symbol.name for symbol in found], text[start - name.span.column : start]


def test_every_statement_is_offered():
    grammar = (ROOT / "grammar" / "mfq.lark").read_text("utf-8").partition("// Queries")[0]
    heads = " ".join(re.findall(r'^\w+: (?:\["\w+"\] )?("\w+"|\(.*?\))', grammar, re.MULTILINE))
    assert set(re.findall(r'"(\w+)"', heads)) - {"reach"} <= {
        word for kind in STARTERS.values() for word in kind
    }


# Formatting and the outline


def test_formatting(editor):
    def edits(text):
        editor.write(text)
        options = {"tabSize": 8, "insertSpaces": False}
        return editor.ask(
            "textDocument/formatting", {"textDocument": {"uri": editor.uri}, "options": options}
        )

    (edit,) = edits(text := "queue Q{ # 😀\r\ninflow 1+2\r\n}")
    assert text_at(text, edit["range"]) == text
    assert edit["newText"] == "queue Q {  # 😀\r\n  inflow 1 + 2\r\n}\r\n"
    assert edits(edit["newText"]) == []
    assert edits("queue Q{ inflow 1+") is None


def test_outline(editor):
    editor.write(LINK + "query unfinished = mean(")
    found = editor.ask("textDocument/documentSymbol", {"textDocument": {"uri": editor.uri}})
    assert [each["name"] for each in found] == ["radio", "c", "B", "size", "Link", "lost", "unfinished"]
    assert [each["name"] for each in found[4]["children"]] == ["calls", "air", "spare", "congested"]


# Huge models and bad input


def test_a_billion_states_are_not_built(editor):
    sources = "\n".join(f"source s{i} = 9 * OnOff(1, {i})" for i in range(1, 10))
    text = f"import std.sources\nqueue Q {{\n{sources}\ninflow s1.rate; outflow 30 }}\n"
    assert_faults(editor, text + "query a = mean(level)\nquery b = level", ("level", "wrap it in a measure"))


def test_a_long_text(editor):
    states = "".join(f"state s{i} {{ rate = {i} }}\n" for i in range(300))
    queries = "".join(f"query q{i} = mean(s.s{i})\n" for i in range(300))
    text = f"source S {{\n{states}}}\nqueue Q {{ source s = S }}\n{queries}query last = q299 + mean(s.|"
    assert len(offered(editor, text)) == 301
    assert [fault["message"] for fault in editor.published()] == [
        "this `(` is never closed\nhint: add the missing `)`"
    ]


def test_a_giant_loop_is_given_up(editor):
    text = "let xs = 1..900_000\nlet data = [sum(xs * i) for i in xs]\nlet x = oops\n"
    assert "let data" in editor.at("hover", text + "let y = da|ta")["contents"]["value"]
    unknown, stopped = editor.published(lambda found: len(found) == 2)
    assert (stopped["severity"], text_at(text, stopped["range"])) == (INFORMATION, "data")
    assert unknown["message"].startswith("unknown name `oops`")
    assert_faults(editor, "let law = Exp(-1)", ("Exp(-1)", "positive"))


@pytest.mark.parametrize(
    "text",
    [
        "let x = " + "(" * 3000,
        "queue Q {" * 500,
        "let x = 1" + " + 1" * 5000 + " + y",
        "\0\ud800 } $\n" * 500,
    ],
    ids=["brackets", "blocks", "sum", "noise"],
)
def test_strange_text(editor, text):
    editor.at("completion", text + "|")
    assert editor.published()


def test_bad_messages(editor):
    for body in (
        b"{",
        b"[]",
        b"7",
        b"\xff\xfe",
        b'{"jsonrpc": "2.0"}',
        b'{"jsonrpc": "2.0", "id": 0, "result": 1}',
    ):
        editor.send(body)
    editor.tell("textDocument/didOpen", {"textDocument": 3})
    editor.tell(
        "textDocument/didChange", {"textDocument": {"uri": "no:where", "version": 1}, "contentChanges": []}
    )
    assert editor.response("no/such", {})["error"]["code"] == -32601
    assert editor.response("textDocument/hover", {"position": "here"})["error"]["code"] == -32602
    editor.write(LINK)
    for uri in (editor.uri, "file:///never/opened.mfq"):
        place = {"textDocument": {"uri": uri}, "position": {"line": 999, "character": 999}}
        assert editor.ask("textDocument/hover", place) is None


def test_utf8_columns_and_the_end_at_a_signal(folder):
    client = Client(folder, capabilities={"general": {"positionEncodings": ["utf-8", "utf-16"]}})
    client.write("let é = z")
    assert client.capabilities["positionEncoding"] == "utf-8"
    assert client.published()[0]["range"]["start"] == {"line": 0, "character": 9}
    client.process.send_signal(signal.SIGTERM)
    with client.process.stdin:
        assert client.process.wait(PATIENCE) != 0


def test_any_unfinished_text():
    """Examples that are cut short, or have a stretch missing. Nothing may crash, and no stand-in may show."""
    chance = random.Random(int(os.environ.get("MFQ_SEED", 1)))
    for _ in range(20 * int(os.environ.get("MFQ_EXAMPLES", 5))):
        text = (path := chance.choice(MODELS)).read_text("utf-8")
        cut = chance.randrange(len(text))
        rest = chance.choice(["", text[cut + chance.randrange(20) :], "\n" + text[cut:].partition("\n")[2]])
        source = SourceFile(str(path), text[:cut] + chance.choice(["", "", *'.({}),"=']) + rest)
        names = Names(recover(source), [])
        found = [*names.file.faults, *faults_of_names(names)]
        elaborate(source, [], found.append, lambda span: None)
        for offset in (cut, chance.randrange(len(source.text) + 1)):
            cursor = Cursor(names, offset)
            shown = [*cursor.completions(), *(cursor.symbol() or ())[:1]]
            assert not any("__" in each.heading + each.description for each in shown), source.text
        for fault in found:
            assert fault.span.file is source and 0 <= fault.span.start <= fault.span.end <= len(source.text)
            assert "__" not in f"{fault.message} {fault.hint}", source.text


# The editors' own files


def test_the_textmate_grammar_has_the_words_of_the_vocabulary():
    maker = runpy.run_path(str(ROOT / "editors" / "make_grammar.py"))
    written = maker["PATH"].read_text("utf-8")
    assert written == maker["text"](), "run `python editors/make_grammar.py`"
    assert {*KEYWORDS.split(), *builtin_names()} <= set(re.findall(r"\w+", written))


def test_the_extension_names_files_that_exist():
    folder = ROOT / "editors" / "vscode"
    named = re.findall(r'"\./(.*?)"', json.dumps(json.loads((folder / "package.json").read_text("utf-8"))))
    assert [(folder / name).is_file() for name in named] == [True] * 3


def test_the_manual_has_the_lines_for_neovim():
    lines = (ROOT / "editors" / "neovim" / "mfq.lua").read_text("utf-8").partition("\n")[2]
    assert f"```lua\n{lines}```" in (ROOT / "docs" / "how-to" / "editors.md").read_text("utf-8")
