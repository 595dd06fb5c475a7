"""The list of methods is the one source of what `run`, `check`, `explain` and the manual say."""

import re
import runpy
import sys
import warnings

import pytest
from helpers import ROOT, ask, close, mfqc, program, refusal

import mfqlang
from mfqlang.elaborate.eval.builtins import BUILTINS
from mfqlang.ir import vocabulary
from mfqlang.query import methods

MANUAL = runpy.run_path(str(ROOT / "docs" / "what_works.py"))
MODELS = MANUAL["MODELS"]
FORMS = [
    "prob(sqrt(level) > 2)",
    "mean(level given sqrt(level) > 1)",
    "mean(floor(level))",
    "quantile(sqrt(level), 0.5)",
    "density(s.rate, 2)",
    "density(sqrt(level), 1)",
    "mean(sqrt(level))",
    "frequency(empty when sqrt(level) < 1)",
    "prob(sqrt(delay) > 1)",
    "density(exp(delay), 2)",
    "prob(sqrt(time_to(3)) > 1)",
    "prob(time_to(3) < Exp(1) and time_to(3) > 2)",
    "prob(log(busy.duration) > 1)",
    "prob(sqrt(busy.peak) > 1)",
    "density(busy.peaks, 1)",
    "prob(sqrt(idle.duration) > 1)",
    "prob(busy.peak > 2 * busy.valley)",
]


def test_the_manual_has_todays_tables():
    assert MANUAL["PAGE"].read_text("utf-8") == MANUAL["page"](), "run `python docs/what_works.py`"


def outcome(action):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfqlang.ModelWarning)
        try:
            action()
        except mfqlang.ModelError as problem:
            return problem.diagnostic.message
    return None


@pytest.mark.parametrize("kind", MODELS)
def test_check_refuses_just_what_run_does(kind):
    for measure in FORMS + MANUAL["MEASURES"]:
        asked = program(f"{MODELS[kind]}\nquery asked = {measure}")
        assert outcome(asked.check) == outcome(asked.run), measure


def test_a_question_that_no_method_takes_is_refused(monkeypatch):
    monkeypatch.setattr(methods, "METHODS", [path for path in methods.METHODS if "Delay" not in path])
    assert "no exact method answers this measure" in refusal(MODELS["first order"], "mean(delay)")


def test_the_manuals_new_method_needs_one_module_and_one_line(tmp_path, monkeypatch):
    """The mean of reflected Brownian motion is σ² / (2 |r|); the kernel finds it independently."""
    text = (ROOT / "docs/development/extending.md").read_text("utf-8")
    (tmp_path / "reflected.py").write_text(re.search(r"```py\n(.*?)```", text, re.DOTALL)[1], "utf-8")
    model = "queue Q { inflow 1; outflow 3; variance 5 }\nquery m = mean(level)\nquery p = prob(level > 1)"
    (tmp_path / "m.mfq").write_text(model)
    by_kernel = ask(model, "m")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setattr(methods, "METHODS", ["reflected.ReflectedMean", *methods.METHODS])
    assert ask(model, "m") == close(by_kernel)
    explained = mfqc("explain", tmp_path / "m.mfq").out
    assert re.search(r"closed form.*\n.*long-run law", explained, re.DOTALL)
    assert "| closed form |" in MANUAL["page"]()


def test_the_vocabulary_has_every_built_in():
    assert {*vocabulary.FUNCTIONS, *vocabulary.LAWS} == {*BUILTINS, "load"}


def test_the_vocabulary_has_every_keyword():
    grammar = (ROOT / "grammar" / "mfq.lark").read_text("utf-8")
    rules = "\n".join(line for line in grammar.split("\n") if not line.startswith("//"))
    reserved = {"and", "or", "not", "if", "then", "else", "for", "in", "true", "false", "inf"}
    assert set(re.findall(r'"([a-z]+)"', rules)) - reserved <= {*vocabulary.KEYWORDS.split(), "level"}


@pytest.mark.parametrize("name", sorted(vocabulary.query_names()))
def test_a_querys_word_elsewhere_gets_a_hint(name):
    assert "only in a query" in refusal(f"queue Q {{ capacity 1; inflow {name} }}", "mean(level)")
