"""The axis, scales and limits of plots. Each query is a formula, so what should be seen is known."""

import math

import pytest
from helpers import mfqc, program

from mfqlang.report.figures import picture

TAILS = "query tail = exp(-k * x) for k in [0.1, 4.4], x in 0..100"


def panel(text, *arguments, **choices):
    (axes,) = program(text).run().plot(*arguments, **choices).axes
    return axes


def note(axes):
    return axes.get_title("right")


def test_a_far_tail_stops_at_twelve_decades():
    axes = panel(TAILS)
    assert (axes.get_yscale(), axes.get_ylim()[0]) == ("log", pytest.approx(1e-12, abs=0))
    # exp(-4.4 x) < 1e-12 from x = 7, and exp(-440) = 8.14e-192.
    assert note(axes) == "▼ 94 values below, to 8.14e-192"
    assert axes.get_xlim()[1] > 100


def test_a_steep_tail_fills_the_width():
    assert 7 < panel("query tail = exp(-4.4 * x) for x in 0..100").get_xlim()[1] < 8


def test_a_tail_that_nearly_fits_is_whole():
    axes = panel("query tail = 10^-x for x in 0..15")
    assert axes.get_ylim()[0] < 1e-15
    assert not note(axes)


def test_growth_is_cut_from_above():
    low, high = panel("query time = exp(4 * x) for x in 0..100").get_ylim()
    assert 0.1 < low < 1 and high == pytest.approx(1e12)


@pytest.mark.parametrize(
    ("odd", "said"),
    [("1e12", "▲ 1 value of 1e+12"), ("-1e200", "▼ 1 value of -1e+200"), ("inf", "▲ 1 value of inf")],
)
def test_an_outlier_does_not_flatten_the_rest(odd, said):
    axes = panel(f"query q = (if x == 5 then {odd} else 3 + sin(x)) for x in 0..12")
    low, high = axes.get_ylim()
    assert (axes.get_yscale(), note(axes)) == ("linear", said)
    assert 1.8 < low < 2.1 and 3.9 < high < 4.2


def test_one_tiny_value_brings_no_log_scale():
    assert panel("query q = 1e-40 + x / (1 + x) for x in 0..12").get_yscale() == "linear"


def test_zeros_are_marked_on_a_log_scale():
    axes = panel("query q = (if x > 6 then 0 else 10^-x) for x in 0..10")
    assert (axes.get_yscale(), note(axes)) == ("log", "▼ 4 values of 0")


def test_many_curves_have_a_short_legend():
    legend = panel("query q = k * x for k in 1..40, x in 0..60").get_legend()
    names = [text.get_text() for text in legend.get_texts()]
    assert (len(names), names[0], names[-1]) == (9, "k = 1", "k = 40")


@pytest.mark.parametrize("scale", [None, "linear", "log"])
@pytest.mark.parametrize("values", ["0, 0", "inf, -inf", "1e-320, 1e308", "-1e308, 1e308", "-1, -2", "1"])
def test_any_values_can_be_drawn(values, scale):
    axes = panel(f"query q = x for x in [{values}]", yscale=scale)
    assert picture(axes.figure, ".svg")
    for low, high in (axes.get_xlim(), axes.get_ylim()):
        assert -math.inf < low < high < math.inf


def test_choices_from_python():
    axes = panel(TAILS, "k", xscale="log", yscale="linear", xlim=(0.01, 10), ylim=(None, 2))
    assert (axes.get_xlabel(), axes.get_xscale(), axes.get_yscale()) == ("k", "log", "linear")
    assert (axes.get_xlim(), axes.get_ylim()[1], len(axes.lines)) == ((0.01, 10), 2, 101)
    assert panel(TAILS, ylim=(1e-200, None)).get_ylim()[0] == 1e-200
    assert panel(TAILS, ylim=(0, 1)).get_yscale() == "linear"
    assert panel(TAILS, xlim=(0, 2)).get_ylim()[0] > 1e-5  # exp(-8.8) is the least there


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"x": "kk"}, "did you mean `k`"),
        ({"yscale": "ln"}, "linear"),
        ({"ylim": 3}, "two finite numbers"),
        ({"ylim": (0, math.nan)}, "two finite numbers"),
        ({"xlim": (2, 1)}, "must rise"),
        ({"yscale": "log", "ylim": (0, 1)}, "above 0"),
    ],
)
def test_bad_choices_from_python(choices, words):
    with pytest.raises(ValueError, match=words):
        panel(TAILS, **choices)


def test_choices_from_the_command_line(tmp_path):
    (model := tmp_path / "m.mfq").write_text("query q = k * x for k in [1, 2], x in 1..3")
    choices = ["-x", "k", "--xlim", "-7..", "--yscale", "linear", "--ylim", "..900"]
    assert mfqc(model, "--plot", tmp_path / "p.svg", *choices).status == 0
    drawn = (tmp_path / "p.svg").read_text("utf-8")
    assert [text for text in (">x = 3<", ">−6<", ">800<") if text not in drawn] == []


@pytest.mark.parametrize("command", ["run", "simulate"])
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--yscale log", "--yscale needs --plot"),
        ("--plot p.png -x y", "over `y`; there are k, x"),
        ("--plot p.png --ylim 1,2", "LOW..HIGH"),
        ("--plot p.png --ylim 0..1 --yscale log", "above 0"),
    ],
)
def test_bad_choices_are_refused_before_the_solve(tmp_path, monkeypatch, command, arguments, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.mfq").write_text(TAILS)
    done = mfqc(command, "m.mfq", *arguments.split())
    assert (done.status, done.out) == (2, "")
    assert words in done.err
