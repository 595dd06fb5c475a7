"""The commonest steps by themselves: those that stay within one regime of a plain fluid queue.

They do just what the general step would, in less than half the time.
"""

from __future__ import annotations

import math

from mfqlang.ir.scalars import ROUNDING
from mfqlang.simulate.engine.clocks import add_rates, ring
from mfqlang.simulate.engine.flows import locate
from mfqlang.simulate.engine.machine import execute_here, read
from mfqlang.simulate.engine.native import native
from mfqlang.simulate.engine.observe import sample_along
from mfqlang.simulate.engine.state import NET, RUNNING, TIME, Engine


@native
def cruise(e: Engine) -> None:
    """Stops before any other kind of step, and leaves to that step the exponential number that it looked at."""
    path, registers, states, level = e.path, e.registers, e.states, e.path.level
    zones = locate(e)
    low, high = zones.levels[path.place], zones.levels[path.place + 1]
    if path.place == 0 and e.has_plain_bottom:
        low = -math.inf
    if not low < level < high:
        return
    read(e, zones.middles[path.place], 0.0)
    until = path.scale * e.times[path.looks] if e.time_count else math.inf
    steps, time, offered, net = 0, 0.0, 0.0, 0.0
    for _ in range((e.pause if e.time_count else min(e.goal, e.pause)) - e.events):
        inflow, outflow = registers[e.inflow], registers[e.outflow]
        drift, total = inflow - outflow, add_rates(e)
        if e.exponentials_left == 0 or e.status != RUNNING or not min(inflow, outflow) >= 0:
            break
        # This step crosses a plain bottom where the general one would stop and draw again. So the choice between
        # the two may depend on the number that is drawn only through a threshold at which both would stop.
        left = until - registers[TIME] - time
        if not (left > 0 and total > 0 and abs(drift) < math.inf):
            break
        wait = min(e.exponentials[e.exponentials_left - 1] / total, left)
        drift = drift if abs(drift) > ROUNDING * inflow else 0.0
        after = level + drift * wait
        if not low < after < high:
            break
        e.exponentials_left -= 1
        e.flow.inflow, e.flow.outflow, e.flow.drift = inflow, outflow, drift
        states.countdown -= wait
        if states.countdown <= 0:
            registers[TIME], registers[NET], e.speed = registers[TIME] + time, registers[NET] + net, drift
            e.time, states.seen, time, net = e.time + time, states.seen + time, 0.0, 0.0
            sample_along(e, level, wait)
        steps, time, offered, net = steps + 1, time + wait, offered + inflow * wait, net + drift * wait
        level = path.level = after if after > 0 else 0.0
        if wait == left:
            registers[TIME] = until
            break
        ring(e, total)
        if path.way != 0:
            break
        execute_here(e, e.on_state)
        path.is_stale = False
    registers[TIME], registers[NET] = min(registers[TIME] + time, until), registers[NET] + net
    e.events, e.time, e.offered, states.seen = (
        e.events + steps,
        e.time + time,
        e.offered + offered,
        states.seen + time,
    )
    if steps:
        path.instants = 0
