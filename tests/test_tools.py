"""The formatter, the exports, the lexer and the results' conversions."""

import json
import math

import numpy as np
import pytest
from helpers import ROOT, close, mfqc, program
from pygments.lexers import get_lexer_by_name
from pygments.token import Error, Keyword, Name

import mfqlang
from mfqlang.solve import load_export, solve_export
from mfqlang.syntax import read_source, source_from_text
from mfqlang.syntax.formatter import formatted

OURS = sorted([*ROOT.glob("stdlib/*.mfq"), *ROOT.glob("examples/*.mfq")])
CASES = [path for path in sorted(ROOT.glob("tests/cases/*/*.mfq")) if b"#!" not in path.read_bytes()]
MESSY = """# head


param  λ=-1*( 2 ** 3 )   # why
queue Q{

      colors{ a,
b }
   variance[1,2][ 1 ];inflow(1)-
 - 2
  if λ>1 {capacity 1. .. .5}
  else {
      # inside
    on reach(2){jump down Exp(mean=1)}

}}
"""
TIDY = """# head

param λ = -1 * (2^3)  # why
queue Q {
  colors { a,
    b }
  variance [1, 2][1]; inflow (1) -
    -2
  if λ > 1 { capacity 1. .. .5 }
  else {
    # inside
    on reach (2) { jump down Exp(mean = 1) }
  } }
"""


def test_fmt_and_check(tmp_path):
    path = tmp_path / "m.mfq"
    path.write_text(MESSY, "utf-8")
    assert mfqc("fmt", "--check", path).status == 1
    assert path.read_text("utf-8") == MESSY
    assert mfqc("fmt", path).status == 0
    assert path.read_text("utf-8") == TIDY
    assert mfqc("fmt", "--check", path, *OURS) == (0, "", "")


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_fmt_is_idempotent(path):
    once = formatted(read_source(path, path.name))
    assert formatted(source_from_text(once, path.name)) == once


def test_fmt_refuses_to_change_the_meaning(monkeypatch):
    monkeypatch.setattr("mfqlang.syntax.formatter._layout", lambda _: "let a = 2")
    with pytest.raises(mfqlang.ModelError, match="meaning"):
        formatted(source_from_text("let a = 1", "m"))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "mark", "words"),
    [
        ("utf-8", "\ufeff", "débit"),
        ("utf-16-be", "\ufeff", "débit"),
        ("utf-16-le", "", "débit"),
        ("utf-32-le", "\ufeff", "débit"),
        ("cp1252", "", "débit €"),
        ("cp1251", "", "поток"),
        ("cp866", "", "вода"),
        ("shift_jis", "", "流量あ"),
    ],
)
def test_fmt_keeps_bytes_and_line_ends(tmp_path, encoding, mark, words, end):
    path = tmp_path / "m.mfq"
    path.write_bytes(f'{mark}let  a="{words}"  # {words}{end * 3}let b=64_000'.encode(encoding))
    assert mfqc("fmt", path).status == 0
    assert path.read_bytes() == f'{mark}let a = "{words}"  # {words}{end * 2}let b = 64_000{end}'.encode(
        encoding
    )


def test_fmt_leaves_a_read_only_file_and_goes_on(tmp_path):
    locked, free = tmp_path / "a.mfq", tmp_path / "b.mfq"
    for path in (locked, free):
        path.write_bytes(b"let a=1\r\nlet b=2\n")
    locked.chmod(0o444)
    status, _, complaint = mfqc("fmt", locked, free)
    assert (status, "read-only" in complaint) == (1, True)
    assert locked.read_bytes() == b"let a=1\r\nlet b=2\n"
    assert free.read_bytes() == b"let a = 1\r\nlet b = 2\n"


def test_grouped_digits(tmp_path):
    assert mfqlang.loads("").query("[64_000, 1_0.2_5e0_1, len(1_0..1_2)]").tolist() == [64000, 102.5, 3]
    assert next(get_lexer_by_name("mfq").get_tokens("64_000.5"))[1] == "64_000.5"
    (tmp_path / "m.mfq").write_text("param n = 1\nquery half = n / 2_000")
    assert mfqc("run", tmp_path / "m.mfq", "-D", "n=64_000")[1].split() == ["half", "32"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("64,000", "`64_000`"),
        ("1,000,000", "`1_000_000`"),
        ("64 000", "`64_000`"),
        ("0,125", "`0.125`"),
        ("64__000", "between two digits"),
        ("64_", "between two digits"),
        ("0.0_1e-999", "too small"),
        ("10ms", r"`10 \* ms`"),
    ],
)
def test_badly_grouped_digits(text, words):
    with pytest.raises(mfqlang.ModelError, match=words):
        mfqlang.loads(f"let a = {text}")


def test_the_lexer_is_registered():
    lexer = get_lexer_by_name("mfq")
    assert not any(kind is Error for path in OURS for kind, _ in lexer.get_tokens(path.read_text("utf-8")))
    assert [kind for kind, text in lexer.get_tokens("on -> off at 1\non empty { }") if text == "on"] == [
        Name,
        Keyword,
    ]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json"])
@pytest.mark.parametrize(
    "case",
    [
        "fluid/feedback",
        "jumps/hysteresis",
        "jumps/cascade",
        "brownian/atm_ito",
        "discrete/mmc",
        "time/random_start",
    ],
)
def test_an_export_solves_to_the_models_own_answers(tmp_path, case, suffix):
    path = ROOT / "tests/cases" / f"{case}.mfq"
    assert mfqc("compile", path, "-o", tmp_path / f"out{suffix}").status == 0
    solution, model = solve_export(load_export(tmp_path / f"out{suffix}")), mfqlang.load(path)
    assert solution.mean() == close(model.query("mean(level)"))
    assert solution.tail(2.5) == close(model.query("prob(level > 2.5)"))


@pytest.mark.parametrize("name", ["one_source.npz", "one_source.mat", "one_source.json"])
def test_stored_exports_of_format_1_still_open(name):
    """The values are those of the closed form P(level > x) = 2/3 exp(-x/2)."""
    export = load_export(ROOT / "tests/stored" / name)
    assert export["labels"].tolist() == ["call.off = 1", "call.on = 1"]
    assert export["generators"][0].tolist() == [[-0.5, 0.5], [1, -1]]
    assert solve_export(export).density(1) == close([math.exp(-0.5) / 6] * 2)


def test_a_newer_export_is_refused(tmp_path):
    (tmp_path / "new.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(ValueError, match="newer"):
        load_export(tmp_path / "new.json")


def test_results_convert():
    results = program(
        'query a = 1; query b = 2 * x for x in 1..2; query c = len([s]) for s in ["<i>$"]'
    ).run()
    frame = results.to_dataframe()
    assert list(frame.columns) == ["query", "x", "s", "value", "error"]
    assert frame["value"].tolist() == [1, 2, 4, 1]
    assert "&lt;i&gt;" in results._repr_html_()
    assert repr(results).startswith("a  1\n")
    assert [axes.get_ylabel() for axes in results.plot().axes] == ["b", "c"]


def test_a_plot_has_curves_labels_and_a_log_scale():
    (axes,) = program("query tail = exp(-k * x) for k in [1, 2], x in 0..9").run().plot().axes
    assert (axes.get_xlabel(), axes.get_yscale()) == ("x", "log")
    assert [line.get_label() for line in axes.lines] == ["k = 1", "k = 2"]
    assert axes.lines[1].get_ydata() == close(np.exp(-2 * np.arange(10)))


@pytest.mark.parametrize(("suffix", "start"), [(".png", b"\x89PNG"), (".svg", b"<?xml"), (".pdf", b"%PDF")])
def test_plot_files_keep_text_as_text(tmp_path, suffix, start):
    (tmp_path / "m.mfq").write_text(r'query q = x * len([s]) for s in ["$\bad{$", "_b"], x in 1..3')
    assert mfqc(tmp_path / "m.mfq", "--plot", tmp_path / f"p{suffix}").status == 0
    assert (tmp_path / f"p{suffix}").read_bytes().startswith(start)


def test_the_public_api_is_the_listed_one():
    listed = (ROOT / "docs/reference/python.md").read_text("utf-8")
    assert [name for name in (*mfqlang.__all__, *mfqlang.solve.__all__) if f"`{name}" not in listed] == []
