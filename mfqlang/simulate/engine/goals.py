"""Passages to a condition. The comparisons of a goal make thresholds, so it can first hold only between two steps.

It is tested at the level itself, once any jump is over, and then in each regime that the level is about to enter.
"""

from __future__ import annotations

import math

from mfqlang.simulate.engine.actions import reach_goal
from mfqlang.simulate.engine.flows import locate
from mfqlang.simulate.engine.machine import execute, fail, read
from mfqlang.simulate.engine.native import native
from mfqlang.simulate.engine.state import BAD_VALUE, HERE, LEAVING, PROBE, SEEN, TIME, TOP, Engine

# A level that pushes against an end is read this far beyond it, as a share of the nearest regime's middle.
BEYOND = 1e-7


@native
def note_goals(e: Engine, probe: float, level: float) -> None:
    """Notes the time of each goal that now holds for the first time."""
    registers, path = e.registers, e.path
    kept = registers[PROBE], registers[HERE], registers[TOP]
    registers[PROBE], registers[HERE], registers[TOP], registers[SEEN] = probe, level, path.top, level
    execute(e, e.on_goals)
    for goal in range(e.goal_count):
        holds = registers[e.goals[goal]]
        if holds != 0 and registers[e.passages[goal]] == math.inf:
            if holds != 1:
                fail(e, BAD_VALUE, e.goals[goal])
            registers[e.passages[goal]], path.passed = registers[TIME], path.passed + 1
            if goal == e.moment:
                execute(e, e.on_moment)
    registers[PROBE], registers[HERE], registers[TOP] = kept


@native
def remember(e: Engine) -> None:
    """An event may be about to come, so this is the state that `before` reads."""
    kept = e.registers[TOP]
    e.registers[SEEN], e.registers[TOP] = e.path.level, e.path.top
    execute(e, e.on_before)
    e.registers[TOP] = kept


@native
def passes_here(e: Engine) -> bool:
    """Whether the run ends in the present state. A jump that was cut off is first taken whole."""
    path = e.path
    probe = level = path.level
    if path.excess != 0:
        note_goals(e, level + path.excess, level + path.excess)
        path.excess = 0
    if e.is_smooth and not e.is_discrete:
        # A level that only nears a threshold may lie within rounding of it.
        read(e, e.registers[PROBE], path.top)
        zones = locate(e)
        probe = level if level == zones.levels[path.place] else zones.middles[path.place]
    note_goals(e, probe, level)
    if path.passed == e.goal_count:
        reach_goal(e)
    return path.is_over


@native
def passes_ahead(e: Engine) -> bool:
    """Whether it ends as the level sets off. A race ends only here, since its other goal may come at the same time."""
    path, level = e.path, e.path.level
    if not e.is_discrete:
        zones, is_leaving = locate(e), e.mode == LEAVING
        is_on = level == zones.levels[path.place]
        under, over = zones.middles[max(path.place - 1, 0)], zones.middles[path.place]
        if (e.speed > 0 and (is_on or e.colors > 0)) or (is_leaving and e.above.variance > 0):
            note_goals(e, over, level)
        if is_on and (e.speed < 0 or (is_leaving and e.below.variance > 0)):
            note_goals(e, under, level)
        if level == 0 and (e.flow.drift < 0 or (e.is_noisy and e.above.variance > 0)):
            note_goals(e, -BEYOND * (over or 1.0), level)
        if level == e.capacity and (e.flow.drift > 0 or (e.is_noisy and e.below.variance > 0)):
            note_goals(e, level + BEYOND * (under or 1.0), level)
    if path.passed >= e.passes_needed or (e.ends_at_moment and e.registers[e.passages[e.moment]] < math.inf):
        reach_goal(e)
    return path.is_over
