"""Passages to a condition on a network. They are tested at the same moments as in `simulate/engine/goals.py`."""

from __future__ import annotations

import math

from mfqlang.simulate.engine.actions import reach_goal
from mfqlang.simulate.engine.goals import BEYOND, note_goals
from mfqlang.simulate.engine.native import native
from mfqlang.simulate.network.engine.motion import locate
from mfqlang.simulate.network.engine.state import DRIFT, EXCESS, INSIDE, PROBE, TRIAL, Network


@native
def _test(net: Network, is_ahead: bool) -> None:
    """At the levels themselves, or in the regimes that they are about to enter."""
    e, registers = net.engine, net.engine.registers
    for number in range(net.gauge_count):
        gauge = net.gauges[number]
        trial = registers[gauge.first + PROBE if is_ahead else gauge.level]
        registers[gauge.first + TRIAL] = registers[gauge.first + INSIDE] = trial
    note_goals(e, 0.0, e.path.level)


@native
def _test_whole_jumps(net: Network) -> None:
    """As if nothing had been cut off the last jumps."""
    registers, was_cut_off = net.engine.registers, False
    for number in range(net.buffer_count):
        was_cut_off |= registers[net.gauges[number].first + EXCESS] != 0
    if not was_cut_off:
        return
    for number in range(net.gauge_count):
        gauge = net.gauges[number]
        gauge.before, level = registers[gauge.level], 0.0
        for k in range(gauge.member_count):
            level += gauge.weights[k] * registers[gauge.members[k]]
        registers[gauge.level] = (
            level if gauge.member_count else gauge.before + registers[gauge.first + EXCESS]
        )
    _test(net, False)
    for number in range(net.gauge_count):
        gauge = net.gauges[number]
        registers[gauge.level], registers[gauge.first + EXCESS] = gauge.before, 0


@native
def passes_here(net: Network) -> bool:
    """Whether the run ends in the present state."""
    e = net.engine
    if not locate(net):
        return True
    if net.has_jumps:
        _test_whole_jumps(net)
    _test(net, False)
    if e.path.passed == e.goal_count:
        reach_goal(e)
    return e.path.is_over


@native
def passes_ahead(net: Network) -> bool:
    """Whether it ends as the levels set off, or as one pushes against an end."""
    e, path, registers = net.engine, net.engine.path, net.engine.registers
    _test(net, True)
    for number in range(net.buffer_count):
        buffer = net.gauges[number]
        level, drift = registers[buffer.level], registers[buffer.first + DRIFT]
        if buffer.is_in_a_goal and buffer.speed == 0 and drift != 0:
            beyond = BEYOND * ((buffer.under if drift > 0 else buffer.over) or 1.0)
            registers[buffer.first + TRIAL] = level + math.copysign(beyond, drift)
            note_goals(e, 0.0, path.level)
            registers[buffer.first + TRIAL] = level
    if path.passed >= e.passes_needed or (e.ends_at_moment and registers[e.passages[e.moment]] < math.inf):
        reach_goal(e)
    return path.is_over
