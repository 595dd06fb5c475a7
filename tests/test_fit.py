"""`mfqc fit` and `mfqlang.fit`: options, checks on the data, the library and the report. The fitters have their own tests."""

import datetime
import os
import re
import warnings
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from helpers import close, mfqc

import mfqlang
from mfqlang.fitting import arrays, report, verdict
from mfqlang.fitting.findings import Findings, Statistic, Trial
from mfqlang.fitting.plot import fit_figure

RANDOM = np.random.default_rng(1)
SIZES = RANDOM.gamma(2, 3, 400).round(3)
TIMES = RANDOM.exponential(0.5, 400).cumsum().round(4)
RATES = (np.repeat(RANDOM.choice([1, 5], 200), RANDOM.geometric(0.3, 200))[:480] + RANDOM.random(480)).round(
    2
)
HOURS = pd.date_range("2024-03-01", periods=len(RATES), freq="h")
# For each kind of data: its options, a model that uses the fit, and a query with its value in the data.
KINDS = {
    "rates": (
        RATES,
        ["--step", 0.5],
        "queue Q { source s = NAME; capacity 1; outflow 1 }",
        "mean(s.rate)",
        RATES.mean(),
    ),
    "arrivals": (
        TIMES,
        ["--arrivals"],
        "queue Q { source s = NAME; capacity 1; outflow 1 }",
        "frequency(s.arrival)",
        (len(TIMES) - 1) / np.ptp(TIMES),
    ),
    "law": (SIZES, ["--law"], "", "NAME.mean", SIZES.mean()),
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(values, name="data.csv"):
    Path(name).write_text("site,x\n" + "".join(f"north,{value}\n" for value in values))
    return name


def quiet_fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfqlang.ModelWarning)
        return mfqlang.fit(data, **options)


def definition(text):
    return text.split("\n\n", 1)[1]


def changed(values, index, value):
    return [*values[:index], value, *values[index + 1 :]]


@pytest.mark.parametrize("kind", KINDS)
def test_the_library_is_formatted_checks_and_keeps_the_mean(kind, tmp_path):
    values, options, model, query, mean = KINDS[kind]
    command = ["fit", tmp_path / saved(values), "--column", "x", *options, "--states", 3, "--name", "Mine"]
    done = mfqc(*command, "-o", "mine.mfq")
    assert done.status == 0, done.err
    text = Path("mine.mfq").read_text()
    assert text.startswith("# Fitted by `mfqc fit` to ")
    assert "column x of data.csv" in text
    assert str(tmp_path) not in text
    assert mfqc("fmt", "--check", "mine.mfq") == mfqc("check", "mine.mfq") == (0, "", "")
    assert "Mine" in mfqc("lib", "mine.mfq").out
    program = mfqlang.loads(f'import "mine.mfq"\n{model}'.replace("NAME", "Mine"))
    assert program.query(query.replace("NAME", "Mine")) == close(mean, 1e-9)
    assert "can confirm no probability below" in " ".join(done.out.split())
    # Without -o, the same library is printed, and the report makes way for it.
    assert mfqc(*command) == (0, text, done.out + done.err)


def test_python_gives_the_commands_library():
    fitted = quiet_fit(list(SIZES), law=True, states=2)
    assert 1 <= fitted.states <= 2
    assert definition(fitted.text) == definition(
        mfqc("fit", saved(SIZES), "--law", "--states", 2, "--column", 2).out
    )
    assert "`law=True, states=2`" in fitted.text
    fitted.save("law.mfq")
    assert Path("law.mfq").read_text() == fitted.text
    assert isinstance(fitted, mfqlang.Fit)
    assert f"{SIZES.mean():.5g}" in str(fitted)
    assert f"<td>{SIZES.mean():.5g}</td>" in fitted._repr_html_()
    assert fitted.plot().axes[0].get_ylabel() == "loss"


def test_a_poor_fit_warns_and_is_still_written():
    """One state is a Poisson process, which can't have these long bursts."""
    times = (np.diff(TIMES) * np.resize(np.repeat([0.1, 2], 20), len(TIMES) - 1)).cumsum()
    done = mfqc("fit", saved(times), "--arrivals", "--states", 1, "-o", "poor.mfq", "--plot", "poor.svg")
    assert done.status == 0
    assert "data.csv: warning: the model's `loss` is too low by more than a factor of 2" in done.err
    assert re.search(r"\d!", done.out)
    assert "differ by more than a factor of 2" in Path("poor.mfq").read_text()
    assert "autocorrelation" in Path("poor.svg").read_text()
    with pytest.warns(mfqlang.ModelWarning, match="too low") as caught:
        fitted = mfqlang.fit(times, arrivals=True, states=1)
    assert [str(found.message) for found in caught] == [str(found) for found in fitted.warnings]


def test_an_odd_name_of_the_data_stays_in_the_comment():
    fitted = quiet_fit(pd.Series(SIZES, name="a\nquery b = 1\x1b<i>\udcff"), law=True, states=1)
    assert mfqlang.loads(fitted.text).query_names == ()
    assert "<i>" not in fitted._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "say what the data are: `--step H` for rates"),
        ("--law --arrivals", "`--arrivals` and `--law` don't go together"),
        ("--step 1 --law", "`--step` and `--law` don't go together"),
        ("--period 24", "goes only with `--step`"),
        ("--arrivals --period 24", "goes only with `--step`"),
        ("--step 0", "`--step` must be a finite number above 0, not 0"),
        ("--step nan", "`--step` must be a finite number above 0, not nan"),
        ("--step 1 --period inf", "`--period` must be a finite number above 0"),
        ("--step 5 --period 24", "`--period 24` is 4.8 steps of 5"),
        ("--step 1 --period 1", "a whole number of steps, 2 or more"),
        ("--law --states 0", "--states"),
        ("--law --name 2fast", "`2fast` can't be a name"),
        ("--law --name if", "`if` can't be a name"),
        ("--law -o out.csv", "must end in one of .mfq"),
        ("--law --plot out.txt", "must end in one of .png"),
        ("--law -o nowhere/out.mfq", "there is no folder"),
    ],
)
def test_wrong_options(options, message):
    done = mfqc("fit", saved(SIZES), *options.split())
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_a_choice_of_columns_names_the_option():
    Path("two.csv").write_text("a,b\n1,2\n3,4\n")
    done = mfqc("fit", "two.csv", "--law")
    assert done.status == 1
    assert "`a`, `b`" in done.err
    assert "`--column`" in done.err


@pytest.mark.parametrize(("option", "name"), [("-o", "link.mfq"), ("--plot", "link.png")])
def test_the_data_are_never_replaced(option, name):
    before = Path(saved(SIZES)).read_bytes()
    os.link("data.csv", name)
    done = mfqc("fit", "data.csv", "--law", option, name)
    assert done.status == 2
    assert "this would replace the data `data.csv`" in done.err
    assert Path(name).read_bytes() == before


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (RATES[:5], "--step 1", "too few rates to fit: found 5, and at least 30 are needed"),
        (RATES[:71], "--step 1 --period 24", "found 71, and 3 cycles need 72"),
        ([2.5] * 50, "--step 1", "the rates are constant at 2.5"),
        ([0] * 50, "--law", "the values are constant at 0"),
        ([7] * 50, "--arrivals", "the times are all the same"),
        (1.7e9 + 0.1 * np.arange(50), "--arrivals", "the gaps between the times are constant at 0.1"),
        (changed(RATES, 8, -2), "--step 1", "the value at line 10, column 2 is -2"),
        (-SIZES, "--law", "in all, 400 values are negative"),
        (changed(SIZES, 8, "inf"), "--law", "the value at line 10, column 2 is inf"),
        (changed(SIZES, 8, "NaN"), "--law", "line 10, column 2"),
        (changed(TIMES, 8, 0), "--arrivals", "must be in order, but the one at line 10, column 2 is"),
        (changed(SIZES, 8, 1e99), "--law", "1e+99, is too far from 1"),
        (HOURS, "--step 1 --column x", "these are dates or times, not rates"),
        (HOURS, "--law --column x", "these are dates or times, not sizes"),
    ],
)
def test_unfit_data(values, options, message):
    done = mfqc("fit", saved(values), "-o", "out.mfq", *options.split())
    assert (done.status, done.out) == (1, "")
    assert done.err.startswith("data.csv: error: ")
    assert message in done.err
    assert "\nhint: " in done.err
    assert not Path("out.mfq").exists()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SIZES, {}, "`step=H` for rates that each hold for a time H, `arrivals=True`"),
        (SIZES, {"law": True, "states": 1.5}, "`states` must be a whole number"),
        (SIZES, {"law": True, "name": 3}, "`3` can't be a name"),
        (SIZES, {"law": True, "states": 1, "name": "Exp"}, "the library calls the built-in `Exp`"),
        (RATES, {"step": "1"}, "`step` must be a number or a timedelta"),
        (RATES, {"step": 1, "period": datetime.timedelta(days=1)}, "`step` has no unit"),
        ("data.csv", {"law": True}, "not the name of a file"),
        (3.0, {"law": True}, "must be a list, an array or a Series, not float"),
        (pd.DataFrame({"a": SIZES, "b": SIZES}), {"law": True}, "their shape is (400, 2)"),
        ([], {"law": True}, "found 0"),
        (pd.Series([], index=HOURS[:0], dtype=float), {"step": 1}, "found 0"),
        (changed(SIZES, 3, "4"), {"law": True}, "the value at index 3 is '4', not a number"),
        (SIZES + 1j, {"law": True}, "not a number"),
        (changed(SIZES, 3, None), {"law": True}, "the value at index 3 is missing"),
        (np.ma.masked_equal(SIZES, SIZES[3]), {"law": True}, "the value at index 3 is missing"),
        (
            pd.Series(changed(SIZES, 3, None), dtype="Float64"),
            {"law": True},
            "the value at index 3 is missing",
        ),
        (pd.Series(changed(HOURS, 0, pd.NaT)), {"arrivals": True}, "the value at index 0 is missing"),
        (pd.Series(changed(RATES, 3, -1), HOURS), {}, "position 3 (`2024-03-01 03:00:00`) is -1"),
        (
            pd.Series(RATES, HOURS).drop(HOURS[5]),
            {"step": 1},
            "`2024-03-01 06:00:00` follows `2024-03-01 04:00:00`",
        ),
        (pd.Series(RATES, HOURS[::-1]), {}, "the index must rise in even steps"),
        (pd.Series(RATES, HOURS), {"period": 24}, "in the same unit of time"),
    ],
)
def test_unfit_arguments(data, options, message):
    with pytest.raises(mfqlang.ModelError, match=re.escape(message)) as caught:
        mfqlang.fit(data, **options)
    assert isinstance(caught.value, ValueError)


# The clocks of Paris skipped from 2:00 to 3:00 on this night, so these are 0, 1 and 3 hours from the first.
NIGHT = [datetime.datetime(2024, 3, 31, hour, tzinfo=ZoneInfo("Europe/Paris")) for hour in (1, 3, 5)]
SPANS = pd.to_timedelta([0, 1, 3], unit="h")


@pytest.mark.parametrize(
    "data",
    [
        NIGHT,
        pd.Series(NIGHT),
        pd.DatetimeIndex(NIGHT),
        pd.Series([64, 1500, 64], pd.DatetimeIndex(NIGHT)),
        np.array(["2024-01-01T01", "2024-01-01T02", "2024-01-01T04"], dtype="datetime64[h]"),
        pd.Series(SPANS),
        list(SPANS.to_pytimedelta()),
        list(SPANS.to_numpy()),
        (0, Fraction(3600), np.float32(10800)),
        pd.Series([0, 3600, 10800], dtype="Int64"),
    ],
)
def test_times_become_seconds(data):
    assert arrays.samples_of(data, are_events=True).values.tolist() == [0, 3600, 10800]


def test_an_index_of_times_gives_the_step():
    fitted = quiet_fit(pd.Series(RATES, HOURS), states=2)
    assert "`step=3600, states=2`" in fitted.text
    assert "Time is in seconds." in str(fitted)
    assert definition(fitted.text) == definition(quiet_fit(RATES, step=3600, states=2).text)


TRIALS = (
    Trial("loss", 0.5, 1, data=0.1, model=0.2, floor=1e-3),
    Trial("loss", 0.5, 10, data=0.01, model=1e-12, floor=1e-3),
    Trial("loss", 0.5, 100, data=0, model=5e-4, floor=1e-3),
    Trial("loss", 0.9, 100, data=0, model=5e-3, floor=2e-3),
)
FINDINGS = Findings(
    "", "a test", 1, (Statistic("mean", 2, 2), Statistic("memory", 0.5, -1e-9, 3)), "A queue.", TRIALS
)


def test_the_report():
    assert report.as_text(report.blocks("A fit.", FINDINGS)).split("\n") == [
        "A fit.",
        "",
        "                  data   model",
        "mean                 2       2",
        "memory at lag 3  0.500   0.000",
        "",
        "A queue. A `!` marks a difference of more than a factor of 2. A `?` marks shares that rest on too",
        "few episodes in the data.",
        "",
        "loss          load 0.5       load 0.9",
        "buffer    data   model   data   model",
        "1       1.0e-1  2.0e-1",
        "10      1.0e-2   <1e-9!",
        "100          0  5.0e-4?     0  5.0e-3!",
        "",
        "Model and data differ by more than a factor of 2 in 2 of the 3 trials that the data can judge. The",
        "data can confirm no probability below 1.0e-3, and in some trials nothing below 2.0e-3. Smaller",
        "answers rest on the model alone.",
    ]


def test_a_warning_says_which_way_the_model_errs():
    (low, if_low), (high, if_high) = verdict.complaints(TRIALS)
    assert "too low" in low and "at load 0.5 and buffer 10," in low and if_low.endswith("too small")
    assert "too high" in high and "at load 0.9 and buffer 100," in high and "larger" in if_high
    assert verdict.complaints([TRIALS[0], TRIALS[2]]) == []
    assert "within a factor of 2 in" in verdict.agreement([TRIALS[0], TRIALS[2]])
    assert "too few to judge" in verdict.complaints([TRIALS[2]])[0][0]


def test_the_plot_shows_each_trial():
    trials, memory = fit_figure("A fit", FINDINGS).axes
    dots = [tuple(line.get_xydata()[0]) for line in trials.lines if line.get_marker() == "o"]
    assert dots[:2] == [(1, 0.1), (10, 0.01)]
    assert trials.lines[0].get_ydata().tolist() == [0.2, 1e-12, 5e-4]
    assert memory.get_ylabel() == "memory"
