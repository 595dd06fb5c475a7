"""Everything that happens at a rate: the sources' transitions, and the handlers with clocks of their own."""

from __future__ import annotations

import math

from mfqlang.simulate.engine.actions import run_handlers
from mfqlang.simulate.engine.draws import pick, uniform
from mfqlang.simulate.engine.machine import fail
from mfqlang.simulate.engine.native import inlined
from mfqlang.simulate.engine.observe import count_signal
from mfqlang.simulate.engine.state import BAD_VALUE, NONE, Clock, Engine


@inlined
def add_rates(e: Engine) -> float:
    """The total rate. The sums on the way to it are kept for `ring`."""
    total, registers, sums = 0.0, e.registers, e.rates
    for place in range(e.clock_count):
        clock = e.clocks[place]
        rate = registers[clock.rate] * clock.factor
        if not 0 <= rate < math.inf:
            fail(e, BAD_VALUE, clock.rate)
            rate = 0.0
        total += rate
        sums[place] = total
    return total


@inlined
def ring(e: Engine, total: float) -> None:
    share, chosen = uniform(e) * total, 0
    for place in range(e.clock_count - 1):
        chosen += share >= e.rates[place]
    clock: Clock = e.clocks[chosen]
    registers, clock.rings = e.registers, clock.rings + 1
    move = pick(e, clock.first, clock.chances, int(registers[clock.state]) if clock.origin == NONE else 0)
    if clock.signals[move] != NONE:
        signal = e.signals[clock.signals[move]]
        if signal.stream_count:
            count_signal(e, signal, e.path.level)
        run_handlers(e, signal)
    if clock.is_counted:
        registers[clock.state + clock.origin] -= 1
        registers[clock.state + clock.targets[move]] += 1
        e.path.is_stale = True
    elif clock.state != NONE:
        registers[clock.state] = clock.targets[move]
        e.path.is_stale = True
