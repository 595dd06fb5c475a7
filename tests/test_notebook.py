"""`%%mfq`, and what Python callers get: `explain`, `verify` and `to_xarray`."""

import sys

import nbclient
import nbformat
import numpy as np
import pytest
from helpers import ROOT, close, mfqc, program
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
from traitlets.config import Config

import mfqlang

# The M/M/1 queue, whose mean level is rho / (1 - rho).
MM1 = "import std.queues\nparam rho = 0.5\nqueue Q = MMcK(rho, 1)\nquery jobs = mean(level)\n"


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    settings = Config(HistoryManager={"enabled": False})
    shell = InteractiveShell.instance(config=settings, ipython_dir=str(tmp_path_factory.mktemp("ipython")))
    shell.run_line_magic("load_ext", "mfqlang")
    yield shell
    shell.restore_sys_module_state()
    InteractiveShell.clear_instance()


def cell(shell, line, text=MM1):
    """What became of the cell, all that it printed, and what it displayed."""
    with capture_output() as shown:
        done = shell.run_cell(f"%%mfq {line}\n{text}")
    return done, shown.stdout + shown.stderr, [output.data for output in shown.outputs]


def test_a_cell_takes_options_and_variables(shell):
    shell.user_ns |= {"loads": np.array([0.2, 0.75]), "sizes": np.arange(2000) / 3}
    done, *_ = cell(shell, "--sweep rho=loads --into found  # a comment")
    assert done.success
    assert shell.user_ns["found"]["jobs"] == close([0.25, 3])
    text = "param sizes = [1]; param k = 1; query total = k * sum(sizes); query other = 1"
    found = shell.run_cell_magic("mfq", "--set sizes -D k=3 -q total", text)
    assert dict(found) == {"total": close(1999 * 1000)}


def test_a_cell_simulates_verifies_and_explains(shell):
    (row,) = shell.run_cell_magic("mfq", "--simulate --seed 1 --events 100000", MM1).rows
    assert abs(row.value - 1) < 2 * row.error < 0.3
    assert shell.run_cell_magic("mfq", "--verify --seed 1 --events 100000", MM1).rows[0].simulated.agrees
    assert "stable" in shell.run_cell_magic("mfq", "--explain", MM1)


def test_a_fault_shows_as_its_diagnostic(shell):
    done, printed, _ = cell(shell, "", "query a = 1\nquery b = nothing")
    assert isinstance(done.error_in_exec, mfqlang.ModelError)
    assert printed.startswith("<cell>:3:11: error:")
    assert "Traceback" not in printed


def test_the_good_points_are_shown_and_kept(shell):
    done, printed, shown = cell(shell, "-D rho=0.5,2 --into some --plot")
    assert not done.success and "[rho = 2]" in printed
    assert [sorted(each) for each in shown] == [["image/png", "text/plain"], ["text/html", "text/plain"]]
    assert shell.user_ns["some"]["jobs"] == close([1])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--verfy", "--verify"),
        ("-D rh=1", "did you mean `rho`"),
        ("--set rho=absent", "no variable `absent`"),
        ("--set rho=In -D rho=1", "given twice"),
        ("--simulate --verify", "can't be used with"),
        ("--plot", "nothing to plot"),
        ("--into a.b", "name of a variable"),
        ("-D 'rho=1", "quotation"),
    ],
)
def test_a_bad_line_is_one_message(shell, line, words):
    done, printed, _ = cell(shell, line)
    assert not done.success
    assert printed.startswith("UsageError") and words in printed


def test_the_example_notebook(tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "examples" / "sizing.ipynb", as_version=4)
    code = [each for each in notebook.cells if each.cell_type == "code"]
    assert not any(each.outputs for each in code)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    assert [out for each in code for out in each.outputs if out.get("name") == "stderr"] == []
    kinds = [
        [max(out.get("data", ["printed"]), key="text/plain".__ne__) for out in each.outputs] for each in code
    ]
    # Each table shows once, and each figure as a picture.
    assert kinds[1:4] == [["text/html"], ["image/png", "text/html"], ["image/png"]]


def test_explain_is_the_text_of_the_command(tmp_path):
    (tmp_path / "m.mfq").write_text(MM1)
    text = mfqlang.loads(MM1).explain({"rho": 0.25})
    assert text == mfqc("explain", tmp_path / "m.mfq", "-D", "rho=0.25").out
    assert repr(text) == text.rstrip()


@pytest.mark.filterwarnings("ignore::mfqlang.ModelWarning")
def test_verify_keeps_the_exact_values_and_the_good_points():
    with pytest.raises(mfqlang.ModelError) as caught:
        mfqlang.loads(MM1).run(sweep={"rho": [0.5, 2]}, verify=True, seed=1, events=100_000)
    found = caught.value.results.to_xarray()
    assert found["jobs"].values == close([1])
    assert abs(found["jobs simulated"].item() - 1) < 2 * found["jobs simulated error"].item() < 0.3
    assert found.attrs == {"incomplete": "1 of 2 points"}


def test_each_name_is_an_axis():
    text = "param a = 1; query one = a; query two = a * x for x in [3, 1]; query many = [a, 2 * a, 3 * a]"
    results = program(text).run(sweep={"a": [20, 10]})
    found = results.to_xarray()
    assert {name: each.dims for name, each in found.items()} == {
        "one": ("a",),
        "two": ("a", "x"),
        "many": ("a", "item"),
    }
    assert found["two"].values.tolist() == [[60, 20], [30, 10]]
    assert found["many"].sel(a=10, item=3) == 30
    assert results["two"].tolist() == [60, 20, 30, 10]
    assert program(text).run().to_xarray()["one"].dims == ()


def test_queries_share_the_values_of_a_name():
    found = (
        program("query p = x for x in [1, 3]; query q = x * y for x in [2, 3], y in 1..x").run().to_xarray()
    )
    assert found["x"].values.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(found["p"], [1, np.nan, 3])
    np.testing.assert_array_equal(found["q"], [[np.nan] * 3, [2, 4, np.nan], [3, 6, 9]])


def test_labels_need_not_be_numbers():
    text = "param s = 1; param b = true; query q = if b then len([s]) else 2; query x = x for x in [inf]"
    found = program(text).run(sweep={"s": ["a", [1, 2], 1, True], "b": [True, False]}).to_xarray()
    assert found["s"].values.tolist() == ["a", "[1, 2]", 1, True]
    assert found["q"].sel(b=False).values.tolist() == [2] * 4
    assert found["x"].dims == ("s", "b", "at.x")


def test_an_optimum_has_a_variable_for_each_row():
    text = "param c = 1; param a = 2; query best = minimize (c - a)^2 + 1 over c in 0..5 step 1"
    results = program(text).run(sweep={"a": [2, 4]})
    found = results.to_xarray()
    assert (found["best.c"].values.tolist(), found["best"].values.tolist()) == ([2, 4], [1, 1])
    assert [axes.get_ylabel() for axes in results.plot().axes] == ["best.c", "best"]


def test_errors_have_their_own_variable():
    results = mfqlang.loads(MM1).simulate(seed=1, events=10_000)
    assert results.to_xarray()["jobs error"] == results.rows[0].error > 0


def test_points_with_one_label_are_not_merged():
    lists = [[0] * 50 + [last] for last in (1, 2)]
    with pytest.raises(ValueError, match="two values"):
        program("param v = [1]; query q = sum(v)").run(sweep={"v": lists}).to_xarray()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    monkeypatch.delitem(sys.modules, "mfqlang.report.cube", raising=False)
    with pytest.raises(ImportError, match="pip install xarray"):
        program("query a = 1").run().to_xarray()
