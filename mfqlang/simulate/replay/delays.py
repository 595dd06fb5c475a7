"""The delay of each unit of fluid, first in, first out, along a course that repeats."""

from __future__ import annotations

import numpy as np

from mfqlang.ir.measure import Quantity
from mfqlang.ir.scalars import CANCELLATION, Array
from mfqlang.ir.terms import LEVEL
from mfqlang.simulate.replay.course import Course

DELAY = Quantity("delay").key


def _totals(amounts: Array) -> Array:
    return np.append(0.0, np.cumsum(amounts))


def _time_at(marks: Array, times: Array, ends: Array) -> tuple[Array, Array]:
    """The step in which a rising total passes between each pair of `ends`, and when it passes them."""
    steps = np.clip(marks.searchsorted(ends.mean(axis=0)) - 1, 0, len(marks) - 2)
    shares = (ends - marks[steps]) / (marks[steps + 1] - marks[steps])
    return steps, times[steps] + shares * (times[steps + 1] - times[steps])


def delays_along(course: Course, capacity: float) -> Course:
    """By the fluid admitted. The course is in order, with straight pieces, and has the level and the flows.

    With C(t) the outflow so far, the unit that comes at t leaves when C reaches C(t) + level(t).
    """
    levels = np.broadcast_to(course.columns[LEVEL], (2, len(course)))
    inflow, outflow = course.columns["inflow"], course.columns["outflow"]
    admitted = course.weights * np.where(levels.min(axis=0) == capacity, np.minimum(inflow, outflow), inflow)
    # The last unit leaves one cycle after the first, so two cycles cover them, once whole ones are taken off.
    gone, times = (_totals(np.tile(each, 2)) for each in (outflow * course.weights, course.weights))
    if not admitted.any() or not gone[-1]:
        return Course(np.zeros(0), {DELAY: np.zeros(0)})
    cycles, ahead = divmod(levels[0, 0], gone[len(course)])
    is_empty = levels.max(axis=0) == 0
    rises = np.append(levels[0], levels[1, -1]) - levels[0, 0]
    due = np.maximum.accumulate(ahead + gone[: len(rises)] + rises)
    edges = np.union1d(due, gone[(gone > due[0]) & (gone < due[-1])])
    ends = np.array([edges[:-1], edges[1:]])[:, np.diff(edges) > CANCELLATION * edges[-1]]
    steps, came = _time_at(due, times, ends)
    delays = np.maximum(_time_at(gone, times, ends)[1] - came + cycles * times[len(course)], 0.0)
    weights = admitted[steps] * (ends[1] - ends[0]) / (due[steps + 1] - due[steps])
    rows = np.flatnonzero(weights > 0)
    return Course(weights, {DELAY: delays * ~is_empty[steps]}, CANCELLATION * times[-1]).only(rows)
