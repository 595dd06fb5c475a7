"""Damaged models and data give a result or a diagnostic, and never a crash. MFQ_EXAMPLES lengthens the run."""

import contextlib
import os
import random
import re
import warnings

import numpy as np
import pytest
from helpers import ROOT

import mfqlang
from mfqlang.data.files import load_array
from mfqlang.diagnostics import SourceFile, Span

ROUNDS = max(150, int(os.environ.get("MFQ_EXAMPLES", 0)))
SEED = int(os.environ.get("MFQ_SEED", 0))
MODELS = [
    re.sub("#.*", "", path.read_text(encoding="utf-8"))
    for topic in ("fluid", "jumps", "brownian", "discrete", "busy", "time")
    for path in sorted((ROOT / "tests" / "cases" / topic).glob("*.mfq"))
]
TOKEN = re.compile(r"\w+(?:\.\d+)?|\.\.|->|[<>=]=|\s+|.")
WORDS = [token for model in MODELS for token in TOKEN.findall(model) if token.strip()]
VALUES = [
    "0",
    "-1",
    "inf",
    "1e300",
    "1e-300",
    "0.5",
    "[]",
    "[[1]]",
    "[1, 2]",
    "true",
    '"s"',
    "level",
    "top",
    "Exp(1)",
    "(1 / 0)",
]
VALUES += [
    "delay",
    "busy.peak",
    "time_to(1)",
    "CME(3, 1)",
    "min",
    "drift",
    "(if level > 1 then 1 else 0)",
    "[level, 1]",
]


def damaged(text, chance):
    tokens = TOKEN.findall(text)
    numbers = [place for place, token in enumerate(tokens) if token[0].isdigit() or token == "level"]
    for _ in range(chance.choice([1, 1, 2, 3])):
        if chance.random() < 0.6:
            tokens[chance.choice(numbers)] = chance.choice(VALUES)
        else:
            tokens[chance.randrange(len(tokens))] = chance.choice(
                ["", chance.choice(WORDS), chr(chance.randrange(1, 0x2300))]
            )
    return "".join(tokens)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_damaged_models():
    chance, crashes, answered = random.Random(SEED), {}, 0
    for _ in range(ROUNDS):
        text = damaged(chance.choice(MODELS), chance)
        try:
            with warnings.catch_warnings(), contextlib.suppress(mfqlang.ModelError):
                warnings.simplefilter("ignore", mfqlang.ModelWarning)
                loaded = mfqlang.loads(text)
                loaded.check(max_states=100)
                if "Bursty" not in text and "at time" not in text:
                    assert not any(np.isnan(row.value) for row in loaded.run(max_states=100).rows)
                    answered += 1
        except Exception as crash:
            crashes.setdefault(repr(crash)[:80], text)
    assert not crashes, "\n".join(f"{crash}\n{text}" for crash, text in crashes.items())
    assert answered > ROUNDS / 100


def test_damaged_data(tmp_path):
    chance, path, read = random.Random(SEED), tmp_path / "data", 0
    np.save(tmp_path / "clean.npy", np.eye(2))
    samples = [
        b",a,b\na,-0.5,0.5\nb,1,-1\n",
        b"t\r\n;x;y\r\nx;-0,5;0,5\r\ny;1;-1\r\n",
        b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 -0.5\n2 1 3\n",
        b'"a","b"\n"1",1,2\n"2",3,4\n',
        b" 1e0 2e0\n 3 4\n",
        (tmp_path / "clean.npy").read_bytes(),
    ]
    for _ in range(10 * ROUNDS):
        data = bytearray(chance.choice(samples))
        for _ in range(chance.randint(1, 4)):
            place = chance.randrange(len(data))
            data[place : place + chance.randint(0, 3)] = chance.choice(
                [b"", b",", b";", b"\n", b'"', b" ", b"\t", b"1", chance.randbytes(1)]
            )
        path.write_bytes(data)
        with contextlib.suppress(mfqlang.ModelError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            array = load_array(path, Span(SourceFile("model", ""), 0, 0), lambda warning: None)
            assert array.ndim in (1, 2)
            assert not np.isnan(array).any()
            read += 1
    assert read > ROUNDS / 10
