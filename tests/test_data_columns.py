"""`load` with `column`, on files as they are exported. Expected values are the files' own, or `datetime`'s."""

import contextlib
import datetime as dt
import os
import random
import time
from fractions import Fraction

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

import mfqlang
from mfqlang.data import DataFault, files, read_column
from mfqlang.data.files import load_array
from mfqlang.diagnostics import SourceFile, Span

VALUES = [12.5, 14, 0.25]
ROUNDS = int(os.environ.get("MFQ_EXAMPLES", 0)) or 300


@pytest.fixture
def read(tmp_path):
    def read(text, column=None):
        (tmp_path / "d.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_column(tmp_path / "d.csv", column)

    return read


def query(path, column=None):
    return load_array(path, Span(SourceFile("m", ""), 0, 0), print, column).tolist()


EXPORTS = {
    "titles": "Export, north site\n\nt,p\na,12.5\nb,14\nc,0.25\n",
    "a title that is the name": "p\nt,p\na,12.5\nb,14\nc,0.25\n",
    "settings above": "Latitude,36.1\nSerial,7\n\nt,p\n10:00,12.5\n11:00,14\n12:00,0.25\n",
    "numbers above": "723170,NC,-5.0,36.1\nt,p\n1,12.5\n2,14\n3,0.25\n",
    "a comma and a space": "t, p\n1, 12.5\n2, 14\n3, 0.25\n",
    "dashes for units": "t,p\n,-\n10:00,12.5\n11:00,14\n12:00,0.25\n",
    "semicolons": "t;p\n28.02.2024;12,5\n29.02.2024;14\n01.03.2024;0,25\n",
    "semicolons and text": "t;p;q\na, b;12,5;x\nc, d;14;y\ne, f;0,25;z\n",
    "utf-16": "t\tp\r\né\t12,5\r\nb\t14\r\nc\t0,25\r\n".encode("utf-16"),
    "a mark": "\ufeffsep=;\nt;p\n1;12.5\n2;14\n3;0.25",
    "quotes": '"t","p"\n"a, ""b""","12.5"\n"two\n# lines\n1,2",14\n5" disk,0.25\n',
    "other delimiters in text": "t,p,q\n1,12.5,a;b|c\n2,14,d;e|f\n3,0.25,g;h|i\n",
    "numbers in text": "t,p\nport 4000 to 8080,12.5\nport 4001 to 8080,14\nport 4002 to 8080,0.25\n",
    "gaps elsewhere": "t,p,q\n,12.5,NA\n2,14\n3,0.25,7\n",
    "units": "t,p\n,kW\n1,12.5\n2,14\n3,0.25\n",
    "units in brackets": "t,p\n[s],[kW]\n1,12.5\n2,14\n3,0.25\n",
    "units with a dash": "t,p,q\n-,kW,-\n1,12.5,1\n2,14,2\n3,0.25,3\n",
    "comments": "# it's 5\" wide\nt,p\n1,12.5\n# 2,99\n\n2,14\n3,0.25\n,\n",
    "numpy": "# t p\n1 12.5\n2 14\n3 0.25\n",
    "numpy with commas": "# t,p\n1,12.5\n2,14\n3,0.25\n",
    "spaces": "t   p\n a  12.5\n b  14\n c  0.25\n",
    "spaces in dates": "t p\n2024-02-28 10:00:00 12.5\n2024-02-28 11:00:00 14\n2024-02-28 12:00:00 0.25\n",
    "names with #": "t,p\n#1,12.5\n#2,14\n#3,0.25\n",
    "one name with #": "t,p\n#1,12.5\nb,14\nc,0.25\n",
    "a header with #": "#,p\n1,12.5\n2,14\n3,0.25\n",
    "pandas": ",p\n0,12.5\n1,14\n2,0.25\n",
    "r": '"p" "q"\n"1" 12.5 1\n"2" 14 1\n"3" 0.25 1\n',
    "notes below": "t,p\n1,12.5\n2,14\n3,0.25\n\np: power at the meter\n(3 rows)\n",
}


@pytest.mark.parametrize("column", ["p", 2])
@pytest.mark.parametrize("name", EXPORTS)
def test_exports(read, name, column):
    found = read(EXPORTS[name], column)
    assert (found.values.tolist(), found.title, found.is_time, found.doubts) == (VALUES, "p", False, ())


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        ("# note, with a comma\n12.5\n14\n0.25\n", None, VALUES),
        ("a,b,c\n1,2,3\nt,p,\n10:00,12.5,\n11:00,14,\n12:00,0.25,\n", "p", VALUES),
        ("t,p\n2024-02-28 10:00,5\n2024-02-28 11:00,6\n", "p", [5, 6]),
        ("t,p\n2024-02-28 10:00:00,5\n2024-02-28 11:00:00,6\n", "t", [0, 3600]),
        ("p\n12,5\n14\n0,25\n", "p", VALUES),
        ("t,s,p\n10:00,a,12.5\n11:00,b,14\n12:00,c,0.25\n", None, VALUES),
        (",p\n0,12.5\n1,14\n2,0.25\n", None, VALUES),
        ("a,12.5\nb,14\nc,0.25\n", 2, VALUES),
        ("NA,12.5\n1,14\n2,0.25\n", 2, VALUES),
        ("t,p\nbroken,12.5\n1,14\n2,0.25\n", 2, VALUES),
        ("t,2023,2024\n10:00,1,12.5\n11:00,1,14\n12:00,1,0.25\n", "2024", VALUES),
        ("t,p\n1,64\n2,1500\n", 1, [1, 2]),
        ('t,p\n1,"1,250.5"\n2,"2,000"\n3,7\n', "p", [1250.5, 2000, 7]),
        ("t;p\n1;1.250,5\n2;2.000\n3;7\n", "p", [1250.5, 2000, 7]),
        ("t;p\n1;1 250,5\n2;2\xa0000\n3;7\n", "p", [1250.5, 2000, 7]),
    ],
)
def test_other_layouts(read, text, column, values):
    assert read(text, column).values.tolist() == values


@pytest.mark.parametrize("line", [2, 3, 4])
@pytest.mark.parametrize("column", ["p", 2])
@pytest.mark.parametrize("row", ["x,", "x", "x,NA", "x,NaN", "x,#N/A", "x,null", 'x,""', "x,-", "x,1..5"])
def test_a_missing_value_names_its_cell(read, row, column, line):
    lines = ["t,p", "a,1", "b,2", "c,3"]
    lines[line - 1] = row
    with pytest.raises(DataFault, match=f"line {line}, column 2"):
        read("\n".join(lines), column)


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("p\n1\n\n3\n", "p", "line 3, column 1 is empty"),
        ('p\n1\n2\n""\n', "p", "line 4, column 1"),
        ("p\n1\n####\n3\n", 1, "line 3, column 1"),
        ("NA\n1\n2\n", 1, "line 1, column 1"),
        ("t,p\n1,1\n,\n3,3\n", "p", "line 3, column 2 is empty"),
        ("t,p\n1,1\nt,p\n3,3\n", 2, "line 3, column 2"),
        ("t,p\na,1\nb,2\nNew York City,\n", "p", "line 4, column 2 is empty"),
        ("t,p\n1,1.5\n2,2,5\n3,3.5\n4,1\n", "p", "3 in line 3"),
        ("t,p\n1,1,5\n2,2,5\n3,3,5\n", "p", "more cells than its header"),
        ("t p q\n1 2 3\n4 6\n7 8 9\n", "p", "2 in line 3"),
        ('t,p\n"a,1\nb,2\nc,3\n', "p", "line 2 opens a quote"),
        ("t,power\n1,2\n", "pwer", "its columns are `t`, `power`"),
        ("p,p\n1,2.5\n", "p", "both called"),
        ("t,p\n1,2\n", 3, "no column 3"),
        ("1,2.5\n3,4\n", "p", "no header"),
        ("t,p\n1,2\n", None, "several columns: `t`, `p`"),
        ("t,p\na,2\n", "t", "neither a number nor a date"),
        ("t,p\na,2\nb,3\nTotal,5\n", "p", "totals"),
        ("t;p\n1;1.250\n2;3\n", "p", "thousands"),
        ("0,5\n1,25\n", 1, "one value or two"),
        ("10:00:00,229\n11:00:00,230\n", 1, "one value or two"),
        ("t,p\na,\nb,\n", "p", "line 2, column 2 is empty"),
        ("t\n2024-W01-1\n", "t", "line 2, column 1, `2024-W01-1`, is neither"),
        ("t,p\n", "p", "no numbers"),
    ],
)
def test_refusals(read, text, column, words):
    with pytest.raises(DataFault, match=words):
        read(text, column)


@pytest.mark.parametrize(
    ("text", "column", "values", "words"),
    [
        ("t,p\n1,2\n2,3\nTotal,5\n", "p", [2, 3], "totals"),
        ("t,p\n1,1\n2,2\nNew York,\n", "t", [1, 2], "as a note"),
        ("name,p\nfoo,broken\nbar,3\nbaz,4\n", 2, [3, 4], "line 2"),
        ("2024-01-01,broken\n2024-01-02,3\n2024-01-03,4\n", 2, [3, 4], "line 1"),
        ("t,p\n1,\nx,y\n3,4\n5,6\n", 2, [4, 6], "line 2"),
        ("t,p\nFeb 28, 2024,5\nFeb 29, 2024,6\n", 2, [2024, 2024], "fewer cells"),
        ("t,POWER\n1,2\n2,3\n", "power", [2, 3], "`POWER`"),
        ("p\nbroken\n2\n3\n", "p", [2, 3], "line 2"),
        ("p\nbroken\n2\n3\n", 1, [2, 3], "line 2"),
        ("broken,1\n1,2\n2,3\n", 2, [2, 3], "line 1"),
        ("0,1\n0.5,2\n1.5,3\n", 2, [1, 2, 3], "column numbers"),
        ("t\n23:30\n00:00\n00:30\n", "t", [0, 1800, 3600], "next day"),
        ("date\n20240228\n20240301\n", 1, [20240228, 20240301], "could be a date"),
        ("time\n45350.9166666667\n45350.9375\n", 1, [45350.9166666667, 45350.9375], "could be a date"),
        ("t\n1700000000.000000001\n1700000000.000000002\n", 1, [1.7e9, 1.7e9], "more digits"),
    ],
)
def test_guesses_are_told(read, text, column, values, words):
    found = read(text, column)
    assert found.values.tolist() == values
    assert words in found.doubts[0].message


def test_an_entry_knows_its_cell(read):
    assert read("# c\nt,p\n1,5\n\n2,6\n", "p").place(1) == "line 5, column 2"


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y-%m-%dT%H:%MZ",
        "%Y-%m-%d %H:%M:%S+05:30",
        "%Y-%m-%d %H:%M:%S -0800 PST",
        "%Y-%m-%d %H:%M:%S Europe/Paris",
        "%Y-%m-%d_%H-%M-%S",
        "%Y/%m/%d %I %p",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d:%H%M",
        "%Y年%m月%d日 %H:%M",
        "%Y-%b-%d",
        "%Y-%m",
        "%H:%M %d/%m/%Y",
        "%d.%m.%Y",
        "%d.%m.%y %H:%M",
        "%d.%m.%Y, %H.%M",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %I:%M:%S%p",
        "%d-%b-%Y %H:%M:%S",
        "%d-%b-%y",
        "%d%b%Y:%H:%M:%S",
        "%d %B %Y",
        "%B %Y",
        "%A, %B %d, %Y at %I:%M %p",
        "%b %d, %Y %H:%M:%S.%f000 CET",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y",
        "%a %b %d %H:%M:%S UTC %Y",
        "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Time)",
        "[%d/%b/%Y:%H:%M:%S +0000]",
    ],
)
def test_spellings_of_dates(read, spelling):
    chance = random.Random(spelling)
    start = dt.datetime(2023, 12, 25)
    texts = [(start + dt.timedelta(chance.uniform(0, 500))).strftime(spelling) for _ in range(40)]
    times = [dt.datetime.strptime(text, spelling) for text in texts]
    expected = [(each - times[0]).total_seconds() for each in times]
    assert read("t,p\n" + "".join(f'"{text}",1\n' for text in texts), "t").values.tolist() == expected
    found = read("t\n" + "\n".join(texts))
    assert (found.values.tolist(), found.is_time) == (expected, True)


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        ("t|2024-02-28 23:00|2024-02-28 24:00|2024-02-29", [3600, 3600]),
        ("t|2024-03-31T01:30+01:00|2024-03-31T03:30+02:00|2024-03-31T02:30Z", [3600, 7200]),
        ("t|2024-10-27 02:30 CEST|2024-10-27 02:30 CET", [3600]),
        (
            "t|2024-01-01 00:00:00.999999999|2024-01-01 00:00:01|2024-01-02 00:00:01.5",
            [1e-9, 86400.500000001],
        ),
        ("t|9:05|23:00|24:00", [50100, 53700]),
        ("t|12:00 AM|12:30 am|12:00 PM|1:00 p.m.", [1800, 43200, 46800]),
        ("t|0:00:00|100:00:00.5", [360000.5]),
        ("t|0 days 00:00:01|1 days 02:00:00", [93599]),
        ("t|59:58.5|59:59.75", [1.25]),
        ("t|2/28/2024 9:00|3/1/2024 10:00", [176400]),
        ("t|28. Februar 2024|1. März 2024|2 avril 2024|April 3rd, 2024", [172800, 2937600, 3024000]),
        ("t|Mar  9 10:00:00|Mar 10 10:00:01", [86401]),
        ("t|01/02/2024 10:00|01/02/2024 11:00", [3600]),
        ("t (DD/MM/YYYY)|01/02/2024|02/02/2024", [86400]),
        ("t (MM/DD/YYYY)|01/02/2024|02/02/2024", [31 * 86400]),
        ("t (YY/MM/DD)|24/02/27|24/02/28", [86400]),
    ],
)
def test_times(read, cells, seconds):
    assert read(cells.replace("|", "\n"), "t").values.tolist() == [0, *seconds]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("01/02/2024|02/02/2024", "day and month could be swapped"),
        ("01.02.2024|01.03.2024", "day and month could be swapped"),
        ("24/02/27|24/02/28", "day, month and year could be swapped"),
        ("13/02/2024|02/14/2024", "different orders"),
        ("2023-02-28|2023-02-29", "line 3, column 1, `2023-02-29`, is no day"),
        ("2024-02-28 10:00|2024-02-28 24:30", "no time of day"),
        ("2024-02-28 10:00Z|2024-02-28 11:00", "time zone"),
        ("2024-02-28 10:00 IST|2024-02-28 11:00 UTC", "not known"),
        ("2024-02-28 10:00|11:00", "has a date"),
        ("Feb 28 10:00:00|Mar 1 10:00:00", "has no year"),
        ("2024-02-28|NaT|2024-03-01", "line 3, column 1, `NaT`, is a missing value"),
        ("2024-02-28|17|2024-03-01", "line 3, column 1, `17`, is not a date"),
    ],
)
def test_doubtful_dates(read, cells, words):
    with pytest.raises(DataFault, match=words):
        read("t\n" + cells.replace("|", "\n"), "t")


def test_without_a_column(tmp_path):
    (path := tmp_path / "d.csv").write_text("t\n2024-02-28\n2024-03-01\n")
    assert query(path) == [0, 172800]
    path.write_text("Feb 28, 2024\nFeb 29, 2024\n")
    with pytest.warns(mfqlang.ModelWarning, match="could be a date"):
        mfqlang.loads("").query(f'load("{path.as_posix()}")')
    path.write_text("t,p\n2024-02-28,1\n2024-03-01,2\n")
    with pytest.raises(mfqlang.ModelError, match="add `column =`"):
        query(path)


@pytest.mark.parametrize(
    ("header", "row"),
    [("", "{1},{2}"), (",a,b", "{0},{1},{2}"), ('"a" "b"', '"{0}" {1} {2}'), ("T\nn;a;b", "s{0};{1};{2};")],
)
def test_a_long_table(tmp_path, header, row):
    table = [[k % 7, k / 4 if k > 300 else k] for k in range(400)]
    lines = [header] + [row.format(k, *cells) for k, cells in enumerate(table, 1)]
    (path := tmp_path / "d.csv").write_text("\n".join(lines))
    assert query(path) == table
    for bad, words in [("NA", "line 35., column ., `NA`"), ("", "line 35. has 1 numbers")]:
        path.write_text("\n".join([*lines[:350], row.format(350, 1, bad), *lines[351:]]))
        with pytest.raises(mfqlang.ModelError, match=words):
            query(path)


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "d.xlsx"
    book.active.title = "Notes"
    book.active.append(["Nothing here"])
    meter, rates = book.create_sheet("Meter"), book.create_sheet("Rates")
    for row in [
        ["Export"],
        [],
        [None, "time", "p", "gap", "clock", "lasted"],
        [None, dt.datetime(2024, 2, 28, 22), 12.5, 1, dt.time(9), dt.timedelta(hours=1)],
        [None, dt.datetime(2024, 2, 29), 14, "#N/A", dt.time(9, 30), dt.timedelta(hours=30)],
        [None, dt.datetime(2024, 3, 1, 0, 0, 1, 500_000), 0.25, 3, dt.time(23), dt.timedelta(hours=31)],
    ]:
        meter.append(row)
    for row in [[-0.1, 0.1], [1 / 4, -1 / 4]]:
        rates.append(row)
    book.save(path)
    assert query(path, "p") == query(path, "Meter!3") == VALUES
    assert query(path, "time") == [0, 7200, 93601.5]
    assert query(path, "clock") == [0, 1800, 50400]
    assert query(path, "lasted") == [0, 29 * 3600, 30 * 3600]
    assert query(path, "Rates!") == [[-0.1, 0.1], [0.25, -0.25]]
    assert "sheet `Rates` could be meant" in read_column(path, 2).doubts[0].message
    with pytest.raises(DataFault, match="cell D5 of sheet `Meter`"):
        read_column(path, "gap")
    with pytest.raises(DataFault, match="its columns are"):
        read_column(path, "q")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(DataFault, match="damaged"):
        read_column(path, "p")


def test_text_and_gaps_in_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "d.xlsx"
    for row in [["p", "typed"], [1.234, "1.234"], [], [5, "5"]]:
        book.active.append(row)
    book.save(path)
    found = read_column(path, "p")
    assert found.values.tolist() == [1.234, 5]
    assert "row 3" in found.doubts[0].message
    with pytest.raises(DataFault, match="thousands"):
        read_column(path, "typed")


def test_matlab(tmp_path):
    path, matrix = tmp_path / "d.mat", [[-1, 1], [2, -2]]
    scipy.io.savemat(path, {"Q": scipy.sparse.csc_matrix(matrix), "note": "text"}, do_compression=True)
    assert query(path) == matrix
    assert query(path, 2) == [1, -2]
    scipy.io.savemat(path, {"Q": matrix, "run": {"p": VALUES}, "z": [1j], "gap": [1, np.nan]})
    assert query(path, "Q") == matrix
    assert query(path, "run.p") == VALUES
    for column, words in [
        (None, "`Q`, `run.p`"),
        ("z", "complex"),
        ("gap", r"\[2\] is NaN"),
        ("R", "no variable"),
    ]:
        with pytest.raises(DataFault, match=words):
            read_column(path, column)
    for data, words in [(path.read_bytes()[:150], "damaged"), (b"MATLAB 7.3 MAT-file\0\0\2IM", "-v7.3")]:
        path.write_bytes(data)
        with pytest.raises(DataFault, match=words):
            read_column(path, None)


def test_a_sweep_reads_its_file_once(tmp_path, monkeypatch):
    (path := tmp_path / "d.csv").write_text("t,p\n1,0.5\n2,41\n")
    (tmp_path / "m.mfq").write_text(
        'param k = 1\nquery a = k * sum(load("d.csv", column = "p")) for k in 1..20'
    )
    reads, read_bytes = [], files.read_bytes
    monkeypatch.setattr(files, "read_bytes", lambda *given: reads.append(given) or read_bytes(*given))
    monkeypatch.setattr(files, "_SETTLING_SECONDS", -1)
    assert mfqlang.load(tmp_path / "m.mfq").run()["a"][-1] == 830
    assert len(reads) == 2  # for its digest, and for its cells
    path.write_text("t,p\n1,0.5\n2,42\n")
    os.utime(path, (time.time() - 9,) * 2)
    assert query(path, "p") == [0.5, 42]


def binned(times, sizes, step):
    model = mfqlang.loads("param t = [0]; param s = [0]; param h = 1")
    return model.query("binned(t, s, h)", {"t": times, "s": sizes, "h": step}).tolist()


@pytest.mark.parametrize(
    ("first", "tick", "ticks"),
    [
        ("12.007", "0.001", 250),
        ("-3.3", "0.1", 7),
        ("0", "1/21", 3),
        ("1700000000.123", "0.001", 100),
        ("1700000000.123457", "0.000001", 10),
        ("2200000000.123457", "0.000001", 1000),
        ("86000.000000007", "0.000000001", 1000),
        ("1700000000123457", "1", 3),
    ],
)
def test_times_at_the_edges_of_bins(first, tick, ticks):
    """Against rational arithmetic, with times on each edge and one tick to each side."""
    first, tick = Fraction(first), Fraction(tick)
    times = [float(first + tick * (ticks * k + side)) for k in range(1000) for side in (0, 1, ticks - 1)]
    assert binned(times, [1, 10, 100] * 1000, float(tick * ticks)) == [111 / float(tick * ticks)] * 1000


def test_times_that_are_computed():
    assert mfqlang.loads("").query("binned(0.7 * (1..500), 0 * (1..500) + 7, 0.7)").tolist() == [10] * 500


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("[1, 3, 2], [1, 1, 1], 1", "time 3 is 2 and time 2 is 3"),
        ("[1, 2], [1], 1", "one size for each time"),
        ("[1, 2], [1, -1], 1", "size 2 is -1"),
        ("[0, 1e9], [1, 1], 1e-3", "1e\\+12 bins"),
        ("[1, 2], [1, 1], 0", "positive"),
        ("[], [], 1", "at least one"),
        ("[1, 2], 1, 1", "count events"),
        ("[1.7e9, 1.7e9 + 0.001], [1, 1], 1e-8", "too few digits"),
    ],
)
def test_binned_refuses(arguments, words):
    with pytest.raises(mfqlang.ModelError, match=words):
        mfqlang.loads("").query(f"binned({arguments})")


def test_binned_is_still_free_as_a_name():
    assert mfqlang.loads("query binned = 2\nquery twice = 2 * binned").run()["twice"] == 4


def test_damaged_exports(read):
    """Each is read or refused, and never crashes."""
    chance, count = random.Random(1), 0
    samples = [text for text in EXPORTS.values() if isinstance(text, str)]
    samples.append("t;p\n28 Feb 2024 10:00:01.5 PM +01:00;1\n2024-02-29T10:00Z;2\n")
    for _ in range(ROUNDS):
        text = list(chance.choice(samples))
        for _ in range(chance.randint(1, 4)):
            place = chance.randrange(len(text) + 1)
            text[place : place + chance.randint(0, 3)] = chance.choice(["", *',;\n" \t1#%:-é²٣'])
        with contextlib.suppress(DataFault):
            found = read("".join(text), chance.choice(["p", "t", 1, 2, None]))
            assert np.isfinite(found.values).all()
            count += 1
    assert count > ROUNDS / 10
