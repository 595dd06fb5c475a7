"""What `load` makes of R's and Matrix Market's files, and what it warns of. Expected values are the files' own."""

import io
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import mfqlang
from mfqlang.data.files import load_array
from mfqlang.diagnostics import SourceFile, Span

Q = [[-3, 1, 2], [4, -4, 0], [1, 1, -2]]
SPARSE = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "d.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        found = []
        array = load_array(tmp_path / "d.csv", Span(SourceFile("m", ""), 0, 0), found.append)
        return array.tolist(), " ".join(warning.message for warning in found)

    return read


@pytest.mark.parametrize("delimiter", ",; \t|")
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize(
    ("columns", "names", "table"),
    [
        ("V1 V2 V3", "1 2 3", Q),
        ("V1 V2 V3", "7 2 30", Q),
        ("a b c", "1 2 3", Q),
        ("a b c", "a b c", Q),
        ("0 1 2", "0 1 2", Q),
        ("V1 V2 V3", "1 2", Q[:2]),
        ("x", "1 2 3", [[0.5], [1.5], [2]]),
    ],
)
def test_r_row_names(read, delimiter, quote, columns, names, table):
    lines = [[quote + column + quote for column in columns.split()]]
    lines += [[quote + name + quote, *map(str, row)] for name, row in zip(names.split(), table, strict=True)]
    assert read("\n".join(map(delimiter.join, lines))) == (np.squeeze(table).tolist(), "")


@pytest.mark.parametrize(
    ("text", "value", "words"),
    [
        ('rate\n0.5\n""\n2\n', [0.5, 2], "line 3, column 1"),
        ('0.5\n2\n""\n', [0.5, 2], "line 3, column 1"),
        ("0.5\n\n2\n\n\n3\n", [0.5, 2, 3], "line 2, column 1 holds no number, and is skipped, as are 2 more"),
        ("rate\n\n0.5\n2\n", [0.5, 2], "line 2"),
        ("0.5\n####\n2\n", [0.5, 2], "`####`"),
        ("1.5,2\n,\n3,4\n", [[1.5, 2], [3, 4]], "line 2"),
        ("1.5\t2\n\t\n3\t4\n", [[1.5, 2], [3, 4]], "line 2"),
        ("1.5,2,\n", [1.5, 2], "column 3 is empty"),
        (",5\n3,4.5\n6,7\n", [4.5, 7], "line 1, column 1 is empty"),
        ("name,rate\na,\nb,2\nc,3\n", [2, 3], "line 2, column 1, `a`"),
        ("a,O.5\nb,2\nc,3\n", [2, 3], "`O.5`"),
        ("O.5,1.5,2\n", [1.5, 2], "`O.5`"),
        ("1..5\n1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]], "`1..5`"),
        *[
            (f"{first}\n1.5\n2\n", [1.5, 2], f"line 1, column 1, `{first}`")
            for first in ["O.5", "l.5", "-l.5", "lO.5", "I2", "'0.5", "~5", "<NA>", "missing", "."]
        ],
        ("rate\n1 0.5\n2 1.5\n3 2\n", [[1, 0.5], [2, 1.5], [3, 2]], "is read as data"),
        ("My rates\n1 2 3\n", [1, 2, 3], "is read as data"),
        ("My rates\n1 2 3\n2 4 6\n", [[1, 2, 3], [2, 4, 6]], "is read as data"),
        ("a b\n1 5 6\n2 7 8\n3 9 1\n4 1 1\n", [[5, 6], [7, 8], [9, 1], [1, 1]], "is read as a row name"),
        ("2 2 2\n1 2 0.5\n2 1 3\n", [[2, 2, 2], [1, 2, 0.5], [2, 1, 3]], "sparse"),
        ("1 1 -1\n1 2 1\n2 1 3\n2 2 -3\n", [[1, 1, -1], [1, 2, 1], [2, 1, 3], [2, 2, -3]], "sparse"),
        (SPARSE + "1 2 2\n1 2 3\n1 2 4\n", [0, 7], "added"),
    ],
)
def test_what_is_skipped_or_guessed_is_warned_of(read, text, value, words):
    for _ in ("read", "cached"):
        found, warned = read(text)
        assert found == value
        assert "d.csv" in warned
        assert words in warned


@pytest.mark.parametrize(
    "text",
    [
        "rate\n0.5\n2\n\n\n",
        "\n0.5\n# note\n2\n",
        "0.5\r\r\n2\r\r\n",
        "Q1\n0.5\n2",
        "s1,0.5\ns2,2",
        '"1",0.5\n"2",2',
    ],
)
def test_plain_files_get_no_warning(read, text):
    assert read(text) == ([0.5, 2], "")


def test_a_sweep_warns_once(tmp_path):
    (tmp_path / "d.csv").write_text("O.5\n1\n2\n")
    (tmp_path / "m.mfq").write_text('param k = 1\nquery n = k * len(load("d.csv"))')
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mfqlang.load(tmp_path / "m.mfq").run(sweep={"k": [1, 2, 3]})
    assert len(caught) == 1


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    "matrix", [Q, [[0.1, 0, 1e-300], [2, 3, 0]], [[1.5, 2], [2, 0]], [[0, -2.5], [2.5, 0]], [[0, 0], [0, 0]]]
)
def test_matrix_market_round_trips(read, form, matrix):
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, form(np.array(matrix)))
    assert read(stream.getvalue()) == (matrix, "")


def test_matrix_market_patterns_and_fortran_exponents(read):
    assert read("%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1")[0] == [[0, 1], [1, 0]]
    assert read((SPARSE.upper() + "% note\r\n\r\n1 2 1\r\n1 2 1.5D2").encode("utf-16"))[0] == [0, 150]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SPARSE + "2 2 2\n1 1 1\n", "calls for 2 entries"),
        (SPARSE + "2 2 1\n0 1 1\n", "from 1 to 2"),
        (SPARSE + "2 2 1\n1 1 1x\n", "line 3, column 3"),
        (SPARSE + "2 2 1\n1 1 1 5\n", "has 4 numbers"),
        (SPARSE + "99999 99999 0\n", "limit"),
        (SPARSE.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "complex"),
        (SPARSE.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "one triangle"),
        ("x\n1,5\n2,7\n3,9\n", "one number or two"),
        ('"a","b"\n"1",1,NA\n"2",3,4\n', "`NA`"),
        ("a,b\n", "holds no numbers"),
        ("rate\n2.5 kW\n1\n", "`kW`"),
        ("1..5\n2\n3\n", "`1..5`"),
        ("1\nNA\n3\n", "`NA`"),
    ],
)
def test_refusals(read, text, words):
    with pytest.raises(mfqlang.ModelError, match=words):
        read(text)
