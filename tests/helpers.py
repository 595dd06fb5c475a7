"""Shorthands for running models in tests."""

import contextlib
import io
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import pytest

import mfqlang
from mfqlang.cli import status_of

ROOT = Path(__file__).parent.parent
# For a slow case of a feature that a quicker one covers.
campaign_only = pytest.mark.skipif(not os.environ.get("MFQ_EXAMPLES"), reason="runs if MFQ_EXAMPLES is set")
IMPORTS = "".join(f"\nimport std.{path.stem}" for path in sorted((ROOT / "stdlib").glob("*.mfq")))


def program(text):
    """The text, with the whole standard library imported below it."""
    return mfqlang.loads(text + IMPORTS)


def ask(text, query, **params):
    return program(text).query(query, params)


def row(text, query, **params):
    """The one row of a query, which has its error too."""
    (only,) = program(f"{text}\nquery asked = {query}").run(params, queries=["asked"]).rows
    return only


def refusal(text, query=None):
    with pytest.raises(mfqlang.ModelError) as caught:
        program(text if query is None else f"{text}\nquery asked = {query}").run()
    lines = str(caught.value).split("\n")
    return "\n".join(line for line in lines if not line.startswith("  "))


def warnings_of(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mfqlang.ModelWarning)
        return [found.message for found in program(text).run().warnings]


def close(expected, rel=1e-11):
    """Relative only, so that tiny values are really compared."""
    return pytest.approx(expected, rel=rel, abs=0)


class Finished(NamedTuple):
    status: int
    out: str
    err: str


def mfqc(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = status_of([str(argument) for argument in arguments])
    return Finished(status, out.getvalue(), err.getvalue())
