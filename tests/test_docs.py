"""Runs the examples and every `mfq`, `python` and `console` block of the docs, and builds the site.

A `text` block right after a model is its output, which MFQ_UPDATE_GOLDEN=1 rewrites. A model whose first line is
`# name.mfq` is saved under that name for the blocks below it. A model with a `Trace` is simulated. A `console`
block is one command of `mfqc`, and then what it prints. A block below `<!-- slow -->` runs only if MFQ_EXAMPLES is set.
A model that a `text` block simulates is only checked here, since that is slow. It has a test of its own.
"""

import os
import re
import shlex
import subprocess
import sys

import pytest
from helpers import ROOT, mfqc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```(mfq|python|console)\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
NUMBER = re.compile(r"(\d+\.?\d*(?:e[-+]\d+)?)")
# A fit is a search, whose path may turn on rounding. So its report is not pinned, and its answers only this closely.
FITTED_TOLERANCE = 0.25


def assert_reads_the_same(found, written, tolerance=1e-5):
    found, written = (re.sub(r" ± \S+", "", text).split() for text in (found, written))
    for mine, theirs in zip(found, written, strict=True):
        assert mine == theirs or (
            NUMBER.fullmatch(theirs) and float(mine) == pytest.approx(float(theirs), rel=tolerance)
        )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names, fitted = page.read_text("utf-8"), {}, []
    for block in list(BLOCK.finditer(text)):
        language, code, output = block.groups()
        if block.string.endswith("<!-- slow -->\n", 0, block.start()) and not os.environ.get("MFQ_EXAMPLES"):
            continue
        if language == "python":
            exec(code, names)
            continue
        if language == "console":
            command, _, shown = code.partition("\n")
            done = mfqc(*shlex.split(command.removeprefix("$ mfqc ")))
            assert (done.status, done.err) == (0, "")
            fitted += re.findall(r" fit .* -o (\S+)", command)
            if os.environ.get("MFQ_UPDATE_GOLDEN"):
                text = text.replace(block[0], f"```console\n{command}\n{done.out}```\n")
                page.write_text(text, "utf-8")
            elif " fit " not in command:
                assert_reads_the_same(done.out, shown)
            continue
        path = tmp_path / (named[1] if (named := re.match(r"# (\w+\.mfq)\n", code)) else "model.mfq")
        path.write_text(code, "utf-8")
        if f"```text\n$ mfqc simulate {path.name}" in text:
            assert mfqc("check", path.name).status == 0
            continue
        done = mfqc("simulate", path.name) if "Trace(" in code else mfqc(path.name)
        assert done.status == 0, done.err
        assert "warning" not in done.err
        if output is not None and os.environ.get("MFQ_UPDATE_GOLDEN"):
            text = text.replace(block[0], f"```mfq\n{code}```\n\n```text\n{done.out}```\n")
            page.write_text(text, "utf-8")
        elif output is not None and any(f'import "{library}"' in code for library in fitted):
            assert_reads_the_same(done.out, output, FITTED_TOLERANCE)
        elif output is not None:
            assert_reads_the_same(done.out, output)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_site(tmp_path):
    """A strict build fails on a broken link or anchor, and on a page that the navigation leaves out."""
    pytest.importorskip("material", reason="needs the docs extra")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for page in ("tutorial/first-model", "how-to/gallery"):
        html = (tmp_path / page / "index.html").read_text("utf-8")
        assert re.search(r'<span class="k\w?">queue</span>', html)
    html = (tmp_path / "theory/kernel/index.html").read_text("utf-8")
    assert '<div class="arithmatex">' in html
    assert "mathjax" in html


def test_every_page_is_in_the_navigation():
    listed = re.findall(r"[\w/-]+\.md$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in (ROOT / "docs").rglob("*.md")]
    assert sorted(listed) == sorted(pages)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.mfq")), ids=lambda path: path.name)
def test_example(path):
    done = mfqc(path)
    assert (done.status, done.err) == (0, "")
    assert done.out
