"""Values from Python give what the same plain floats give, or are refused by name."""

import itertools
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import mfqlang
from mfqlang.solve import congestion, solve_colored

MODEL = mfqlang.loads("param x = 0\nquery y = x")
ROWS = mfqlang.loads("param x = [0, 0]\nquery y = x[2]")
Q = [[-1, 1], [2, -2]]
MASKED = np.ma.array([1.0, 2.0], mask=[False, True])


@pytest.mark.parametrize(
    "values",
    [
        [Fraction(1, 2), Decimal("2")],
        np.array([Fraction(1, 2), 2], object),
        np.ma.array([0.5, 2]),
        pd.Series([0.5, 2], index=[7, 3]),
        pd.Series([0.5, 2], dtype="Float64"),
        pd.Series([Decimal("0.5"), 2]),
        pd.Index([0.5, 2]),
    ],
)
def test_lists(values):
    assert MODEL.query("x", {"x": values}).tolist() == [0.5, 2]
    assert MODEL.run(sweep={"x": values})["y"].tolist() == [0.5, 2]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form", [np.matrix, pd.DataFrame, lambda rows: pd.DataFrame(rows, dtype="Int64"), scipy.sparse.csr_matrix]
)
def test_tables_are_lists_of_rows(form):
    assert MODEL.query("x[2]", {"x": form(Q)}).tolist() == [2, -2]
    assert ROWS.run(sweep={"x": form(Q)})["y"].tolist() == [1, -2]
    assert congestion(form(Q), [Fraction(1), -1], Decimal(2)).psi == congestion(Q, [1, -1], 2).psi


def test_huge_whole_numbers():
    assert MODEL.query("x", {"x": 10**30}) == 1e30


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (MASKED, "masked"),
        (list(MASKED), "masked"),
        (pd.Series([1, None], dtype="Int64"), "missing"),
        ([1, pd.NA], "missing"),
        ([1, None], "missing"),
        ([1, Decimal("NaN")], "missing"),
        ([1, 10**400], "too large"),
        ([1, Decimal("1e400")], "too large"),
        ([1, Fraction(1, 10**400)], "too small"),
        (np.array([1, 2j]), "complex"),
        ([1, np.timedelta64(1, "ns")], "timedelta64"),
        ([1, {2}], "`set`"),
    ],
)
def test_refusals_name_the_entry(values, words):
    for given in ({"params": {"x": values}}, {"sweep": {"x": values}}):
        with pytest.raises(mfqlang.ModelError, match=rf"`x` at index \[1\].*{words}"):
            MODEL.run(**given)
    with pytest.raises(ValueError, match=rf"drift at index \[1\].*{words}"):
        congestion(Q, values, 1)
    with pytest.raises(ValueError, match=rf"generators\[0\] at index \[0, 1\].*{words}"):
        solve_colored([[values, [1, -1]]], [], {})


def test_endless_values_are_refused():
    for given in ({"params": {"x": range(10**30)}}, {"sweep": {"x": itertools.count()}}):
        with pytest.raises(mfqlang.ModelError, match="limit"):
            MODEL.run(**given)
