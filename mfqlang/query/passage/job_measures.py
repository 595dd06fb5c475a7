"""The forms of a measure of jobs that have an exact method: those that come down to one time at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mfqlang.compile.jobs import Choice
from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure, Quantity, quantities_in
from mfqlang.ir.pieces import breakpoints
from mfqlang.ir.terms import Term

WAIT, SOJOURN = Quantity("wait"), Quantity("sojourn")


def no_jobs(measure: Measure) -> ModelError:
    whose = "this event brings no jobs" if measure.event else "no jobs come"
    if measure.given and WAIT.key in measure.given.reads:
        whose += " that meet the condition after `given`"
    return measure.site.error(
        f"there is nothing to measure: in the long run, {whose}",
        "a job is an upward jump of which something is admitted",
    )


def parts_of(measure: Measure) -> list[tuple[float, Measure, Choice]] | None:
    """The measure as a weighted sum of measures that each read one time or none, with the jobs of each."""
    choice, subject = Choice(measure.event), measure.subject
    assert subject is not None
    if len(measure.quantities) < 2:
        return [(1.0, measure, choice)]
    if measure.given:
        if not _asks_only_if_empty(measure.given):
            return None
        if_empty, if_busy = Grid({WAIT.key: np.array([[0.0], [1.0]])})(measure.given).ravel() == 1
        choice, measure = Choice(measure.event, bool(if_empty), bool(if_busy)), replace(measure, given=None)
    if len(measure.quantities) < 2:
        return [(1.0, measure, choice)]
    summands = _summands(subject, 1.0) if measure.kind == "mean" else None
    if summands is None:
        return None
    return [(weight, replace(measure, subject=term), choice) for weight, term in summands]


def _asks_only_if_empty(given: Term) -> bool:
    has_race = any(node.op == "race" for node in terms.walk([given]))
    if quantities_in(given) != [WAIT] or has_race or any(node.curved for node in terms.walk([given])):
        return False
    return not len(breakpoints([given], WAIT.key, Grid({})))


def _summands(term: Term, weight: float) -> list[tuple[float, Term]] | None:
    """The times and the constants of a linear term, with their weights. None if it is not linear."""
    if term.op in ("leaf", "constant"):
        return [(weight, term)]
    if term.op == "negate":
        return _summands(term.args[0], -weight)
    if len(term.args) != 2:
        return None
    left, right = term.args
    if term.op in ("+", "-"):
        first, second = _summands(left, weight), _summands(right, weight if term.op == "+" else -weight)
        return first and second and first + second
    if term.op == "*" and left.op == "constant":
        return _summands(right, weight * left.data)
    if term.op in ("*", "/") and right.op == "constant" and right.data:
        return _summands(left, weight * right.data if term.op == "*" else weight / right.data)
    return None
