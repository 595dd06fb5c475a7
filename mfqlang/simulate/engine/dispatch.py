"""What a loop does next. The loop for one queue and the loop for networks both ask here."""

from __future__ import annotations

from mfqlang.simulate.engine.coupling import begin_run
from mfqlang.simulate.engine.native import inlined
from mfqlang.simulate.engine.splitting import resume_parent, split
from mfqlang.simulate.engine.state import DONE, NEEDS_STARTS, TIME, Engine

ADVANCE, BEGIN, ASK_AGAIN, COME_BACK = range(4)


@inlined
def next_task(e: Engine) -> int:
    """Splitting is the same in both loops, so it is done here."""
    path = e.path
    if e.events >= e.goal and e.depth == 0:
        ends_a_cycle = e.registers[e.cycle] == 0 or e.events >= e.goal + e.grace
        if path.is_over if e.time_count else ends_a_cycle:
            e.status = DONE
            return COME_BACK
    if e.is_common and (
        path.is_over and e.runs >= e.dice.end if e.time_count else e.registers[TIME] >= e.dice.end
    ):
        e.status = DONE
        return COME_BACK
    if e.events >= e.pause:
        return COME_BACK
    if not path.is_over:
        if e.is_scored:
            split(e)
        return ADVANCE
    if e.depth:
        resume_parent(e)
        return ASK_AGAIN
    if e.next_start < e.start_count:
        if e.is_common:
            begin_run(e)
        return BEGIN
    e.status = NEEDS_STARTS
    return COME_BACK
