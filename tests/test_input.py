"""Files as people save them, and the limits. The expected value is always that of the clean file."""

import io
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, refusal

import mfqlang

MATRIX = [[-0.5, 0.5], [1250.0, -1250.0]]


def loaded(tmp_path, data):
    (tmp_path / "my data.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    (tmp_path / "m.mfq").write_text('let D = load("my data.csv")')
    model = mfqlang.load(tmp_path / "m.mfq")
    try:
        return model.query("D").tolist()
    except mfqlang.ModelError as problem:
        if "must give a number" not in str(problem):
            raise
    return [model.query(f"D[{row + 1}]").tolist() for row in range(int(model.query("len(D)")))]


def as_npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        "-0.5,0.5\n1250,-1250",
        "-0.5\t0.5\r1250\t-1250\r",
        "sep=;\r\n-0,5;0,5;;\r\n1250;-1250;;\r\n;;;\r\n",
        "Rates, per hour\n\n;off;on\noff;-0,5;0,5\non;1250;-1250\n",
        "Débit\n-0,5\t0,5\n1250\t-1250\n".encode("utf-16"),
        "Débit;x\n-0,5;0,5\n1250;-1250\n".encode("cp1252"),
        "% saved by MATLAB\n  -5.0000000e-01   5.0000000e-01\n   1.2500000e+03  -1.2500000e+03\n",
        ",0,1\n0,-0.5,0.5\n1,1250.0,-1250.0\n",
        '"","V1","V2"\n"1",-0.5,0.5\n"2",1250,-1250\n',
        '"V1" "V2"\n"1" -0.5 0.5\n"2" 1250 -1250\n',
        '"-0,5","0,5"\n1250,-1250\n',
        "state,off,on\noff,\u22120.5,0.5\non,1250,\u22121250\n",
        as_npy(np.asfortranarray(MATRIX)),
    ],
)
def test_matrices(tmp_path, data):
    assert loaded(tmp_path, data) == MATRIX


@pytest.mark.parametrize("data", ["0.5,2,3", "rate\n0.5\n2\n3\n", ",0\n0,0.5\n1,2\n2,3\n", "0,5;2;3"])
def test_vectors(tmp_path, data):
    assert loaded(tmp_path, data) == [0.5, 2, 3]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("1,2\n3,\n", "line 2 has 1 numbers"),
        ("1,2,3\n4,,6\n", "line 2, column 2 is empty"),
        ("1,2\nNaN,4\n", "line 2, column 1, `NaN`"),
        ("#DIV/0!,2\n3,4\n", "line 1, column 1"),
        ("1;1.250\n2;3\n", "thousands separator"),
        ("1,5;2.5\n2;3\n", "one decimal mark"),
        ("0,5\n1,25\n2,5\n", "one number or two"),
        ("0,1\n-0.5,0.5\n1,-1\n", "column numbers"),
        ("a,b,c\n,0.5,1\n2,-2.25,0.25\n1,3,-4\n", "line 2, column 1 is empty"),
        ("a,b,c\n1.5,2,\n3,4,\n", "heads a column that holds no numbers"),
        (",0.5\n1.5,-1\n", "missing number"),
        ("a,1,2\nb,3,4\nTotal,4,6\n", "totals"),
        ("5%,1\n6%,2\n", "not a number"),
        (b"PK\x03\x04", "save it as CSV"),
        ("", "no numbers"),
        (as_npy(np.array([{}])), "real numbers"),
    ],
)
def test_doubtful_data_is_refused(tmp_path, data, words):
    with pytest.raises(mfqlang.ModelError, match=words):
        loaded(tmp_path, data)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_model_encodings(tmp_path, encoding):
    (tmp_path / "m.mfq").write_bytes("let débit = 3 – 1\r\nrequire débit > 0, “no”\r\n".encode(encoding))
    assert mfqlang.load(tmp_path / "m.mfq").query("débit") == 2


HUGE = {
    "list": "let a = 1..1e9",
    "matrix": "let a = [1..1e6 for i in 1..1000]",
    "turns": "let a = [0 for i in 1..1e5, j in 1..1e5]",
    "recursion": "let f(n) = f(n + 1); let a = f(0)",
    "template": "queue T(n) { let again = T(n + 1); require again > 0 }; queue Q = T(0)",
    "states": "queue Q { source s = 1e15 * OnOff(1, 1); inflow s.rate }",
    "variable": "queue Q { var n in 0..1e12 }",
    "colors": "queue Q { colors 1e9 }",
    "slices": "queue Q { capacity 1; slices 1e9 }",
    "regimes": "queue Q { for k in 1..9e5 { regime r[k] when level > k } }",
    "pairs": "queue Q { var n in 1..4000; colors 1e5 }",
    "levels": "discrete queue Q { capacity 1e9; at rate level { jump down 1 } }",
    "batch": "discrete queue Q { capacity 9; at rate 1 { jump 1e12 } }",
    "order": "let a = Fit(1, 1e-9)",
    "sweep": "queue Q { }; query b = i + j for i in 1..1e4, j in 1..1e4",
}


@pytest.mark.parametrize("name", HUGE)
def test_limits(name):
    assert "limit" in refusal(HUGE[name], "mean(level)")


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_limits_hold_under_two_gigabytes():
    script = """import resource; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
from test_input import HUGE, refusal
print(sum("limit" in refusal(text, "mean(level)") for text in HUGE.values()))"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT / "tests", capture_output=True, text=True)
    assert done.stdout.strip() == str(len(HUGE)), done.stderr


def test_an_oversized_file(tmp_path):
    (tmp_path / "m.mfq").write_bytes(b"#" * 9_000_000)
    with pytest.raises(mfqlang.ModelError, match="limit"):
        mfqlang.load(tmp_path / "m.mfq")
