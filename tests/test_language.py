"""Values, names, imports and syntax. Expected values are worked out by hand from docs/reference/language.md."""

import numpy as np
import pytest
from helpers import ask, close, program, refusal, warnings_of

import mfqlang
from mfqlang.resources import GRAMMAR
from mfqlang.syntax.tables import STARTS, build_tables, tables


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("-2^2 + 2**3^2 + 2^-1", 508.5),
        ("7 / 2 - 1 - 1", 1.5),
        ("if 1 < 2 <= 2 and not 1 > 2 then 1 else 1 / 0", 1),
        ("if true or 1 / 0 > 1 then 1 else 0", 1),
        ("mod(-7, 3) + mod(7, -3) * 10", -18),
        ("round(2.5) - round(-0.5) + round(0.49999999999999994)", 4),
        ("floor(0.3 / 0.1) + ceil(-1.5)", 2),
        ("(0..1 step 0.1)[4] - 0.3 + len(3..2) + len(5..1 step -2)", 3),
        ("sum(1..2 + 2)", 10),
        ("sum([i * j for i in 1..2, j in i..2])", 7),
        ("([[1, 2], [3, 4]] * [[1, 2], [3, 4]] + 1)[2][1]", 10),
        ("max([1, 5, 2,]) + min(3, 1, 2) + sum(abs([1, - 2]))", 9),
        ("Erlang(4, mean = 2).scv + Exp(4).mean + HyperExp([0.5, 0.5], [1, 0.5]).mean", 2),
        ("Coxian([1, 2], [0.5]).mean + PH([1, 0], [[-1, 1], [0, -1]]).A[1][2]", 2.25),
        ("Fit(3, 0.4).mean + Fit(1, 0.25).scv + len(Fit(1, 1 / 3).alpha)", 6.25),
        ("2 \u2212\u00a01e\u22121 × 10", 1),
    ],
)
def test_values(expression, value):
    assert ask("", expression) == close(value, 1e-14)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("let a = 1 / 0", "division by zero"),
        ("let a = 10^400", "overflow"),
        ("let a = sqrt(-1)", "not defined"),
        ("let a = inf - inf", "not defined"),
        ("let a = [1, 2] + [1, 2, 3]", "shapes"),
        ("let a = [[1, 2], [3, 4]] * [1, 2]", "shapes"),
        ("let a = [1, 2][0]", "count from 1"),
        ("let a = 1 + true", "must be a number"),
        ("let a = b; let b = a", "itself"),
        ("let a = 1; param a = 2", "twice"),
        ("let a = [1 -2]", "one item of the list or two"),
        ("let a = [1 2; 3 4]", "list of rows"),
        ("let a = 1...3", "two dots"),
        ("let a = 2x", "multiply"),
        ("let a = x²", "power"),
        ("let a = 1e999", "too large"),
        ("let a = if 1 = 1 then 1 else 2", "`==`"),
        ("let a = 1 + if true then 1 else 2", "parentheses"),
        ("let a = true && true", "`and`"),
        ("let a = (1 + 2]", "never closed"),
        ("let a = " + "(" * 201 + "1" + ")" * 201, "too deep"),
        ("let a = " + "-" * 5000 + "1", "too deep"),
        ("let level = 1", "reserved"),
        ("let in = 1", "reserved"),
        ("a = 1", "let a"),
        ("quer a = 1", "did you mean `query`"),
        ("inflow 1", "in a queue"),
        ("queue Q { capacity = 3 }", "leave out the `=`"),
        ("queue Q { inflow 1; inflow 2 }", "twice"),
        ("queue Q { source s = OnOff(1) }", "mean_off"),
        ("queue Q { source s = OnOff(1, 1, pek = 1) }", "did you mean `peak`"),
        ("queue Q { source s = 2.5 * OnOff(1, 1) }", "whole number"),
        ("queue Q { source s = 2 * Markov([[0]], [1]); inflow s.index }", "several copies"),
        ("queue Q { inflow top }", "no colors"),
        ("queue Q { start sources stationary given top == 0 }", "no colors"),
        ("queue Q { if level > 1 { inflow 1 } }", "compile time"),
        ("source S { state a; a -> b at 1 }; queue Q { source s = S }", "no state `b`"),
        ("source S { stat a }", "did you mean `state`"),
        ("queue A { }; queue B { }; query m = mean(level)", "of A"),
        ("query a = 1 for k in 1..2", "neither a `param` nor used"),
        ("query a = b; query b = 1", "above it"),
        ('require 1 > 2, "got {1 + 1} and {{}}"', "got 2 and {}"),
    ],
)
def test_refusals(text, words):
    assert words in refusal(text)


def test_keywords_are_contextual():
    text = """param capacity = 3; param rate = 1; param down = 2; let step = 1; let reach = 0; let largest = 0
    source S(at) { state on { rate = 2 }; state state; on -> state at at; state -> on at rate }
    queue order {
      source source = S(down); capacity capacity; inflow source.rate
      outflow max(reach, step)
    }
    query query = largest + prob(source.on == 1) of order"""
    assert program(text).run()["query"] == close(1 / 3)


@pytest.mark.filterwarnings("ignore:(?s).*nothing reads it")
def test_statements_go_on():
    text = "let a = 1 +\n 2\r\nlet b = if a > 2\n then\n [1,\n 2]\r else 0 # note\nquery c = sum(b) for a2 in [a]; param a2 = 0"
    assert list(program(text).run()["c"]) == [3]


def test_names_are_normalised():
    assert ask("param \u00b5 = 2", "\u03bc", **{"\u00b5": 5}) == 5


def test_recursion_on_values_and_on_the_state():
    text = """let fib(n) = if n < 2 then n else fib(n - 1) + fib(n - 2)
    queue L { source s = 6 * OnOff(1, 1) }"""
    assert ask(text, "fib(70)") == 190392490709135
    assert ask(text, "mean(fib(s.on))") == close(np.dot([1, 6, 15, 20, 15, 6, 1], [0, 1, 1, 2, 3, 5, 8]) / 64)


def test_a_query_hides_nothing_and_follows_parameters():
    text = "param p = 1; let x = 5; query x = 7; query load = 2 * p; query y = x + load for p in [1, 10]"
    assert list(program(text).run()["y"]) == [7, 25]


def test_long_loops_equal_short_ones():
    """The first source's inner loop is run by NumPy, and the second's is not."""
    body = "for i in 1..20 {{ state s[i] {{ r = i }}; for j in 1..20 {{ {} if i != j {{ s[i] -> s[j] at j / i }} }} }}"
    text = "source S {{ {} }}; queue L {{ source s = S; capacity 3; inflow s.r; outflow 14 }}"
    fast, slow = (ask(text.format(body.format(extra)), "mean(level)") for extra in ("", "let k = 0;"))
    assert fast == close(slow, 1e-14)


def test_a_part_without_the_attribute_warns():
    text = "source S { state a }; queue L { source s = S + OnOff(1, 1); inflow s.rate; outflow 2 }"
    assert "has no attribute `rate`" in warnings_of(text)[0]


def test_a_rounded_generator_warns():
    text = "queue L { source s = Markov([[-0.333, 0.3333], [1, -1]], [0, 1]) }"
    assert "as if rounded" in warnings_of(text)[0]


def test_imports(tmp_path, monkeypatch):
    for folder in ("near", "given", "environment"):
        (tmp_path / folder).mkdir()
    (tmp_path / "near/a.mfq").write_text("let x = 1; let both = 1; let OnOff = 8; query never = 1 / 0")
    (tmp_path / "given/a.mfq").write_text("let x = 100")
    (tmp_path / "given/b.mfq").write_text("param p = 2; let y = p; let both = 2")
    (tmp_path / "environment/c.mfq").write_text("let z = 4")
    (tmp_path / "near/main.mfq").write_text(
        'import std.sources; import "a.mfq"; import "b.mfq"; import "c.mfq" as c'
    )
    monkeypatch.setenv("MFQ_PATH", str(tmp_path / "environment"))
    loaded = mfqlang.load(tmp_path / "near/main.mfq", search_path=[tmp_path / "given"])
    assert loaded.query("x + y + c.z + OnOff") == 15
    for query, words in (("both", "ambiguous"), ("z", "unknown name"), ("p", "unknown name")):
        with pytest.raises(mfqlang.ModelError, match=words):
            loaded.query(query)


def test_the_api_checks_parameters():
    loaded = program("param Q = 0; query a = sum(Q[2])")
    assert loaded.run({"Q": np.arange(4).reshape(2, 2)})["a"] == 5
    for params, words in (
        ({"q": 1}, "did you mean `Q`"),
        ({"Q": [np.nan]}, "NaN"),
        ({"Q": object()}, "real number"),
    ):
        with pytest.raises(mfqlang.ModelError, match=words):
            loaded.run(params)


def test_the_grammar_has_no_conflicts(caplog):
    import logging

    import lark

    with caplog.at_level(logging.DEBUG, lark.logger.name):
        lark.Lark(GRAMMAR.read_text(), parser="lalr", lexer="basic", start=list(STARTS), debug=True)
    assert "conflict" not in caplog.text


def test_the_table_cache_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    built = tables.__wrapped__()
    assert tables.__wrapped__() == built
    next(tmp_path.glob("mfqlang/*.json")).write_text("[1,")
    assert len(tables.__wrapped__().rules) == len(build_tables().rules)
