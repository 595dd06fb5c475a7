"""RESTART: Villén-Altamirano and Villén-Altamirano, "RESTART: a method for accelerating rare event simulations" (1991).

A score tells how near a path is to the rare event. Each time that it rises past a cut, the path is doubled, and the
copy ends when its score falls below that cut again. So 2ᵏ times as many paths are above k cuts as there should be,
and each counts with the weight 2⁻ᵏ. That is unbiased for any score and any cuts. They decide only the variance.

The copy runs first, while its parent waits on a stack, which is at most as deep as there are cuts.
"""

from __future__ import annotations

from mfqlang.simulate.engine.jobs import JOB, outlook
from mfqlang.simulate.engine.machine import execute
from mfqlang.simulate.engine.native import Row, inlined, native
from mfqlang.simulate.engine.state import OUTLOOK, SCORE, SEEN, Engine


@inlined
def _transfer(saved: Row[float], own: Row[float], count: int, at: int, saves: bool) -> int:
    if saves:
        for place in range(count):
            saved[at + place] = own[place]
    else:
        for place in range(count):
            own[place] = saved[at + place]
    return at + count


@native
def _exchange(e: Engine, saves: bool) -> None:
    """Between the path and the top of the stack."""
    at = e.depth * (e.path_size + e.register_count + e.store_size)
    at = _transfer(e.saved, e.path_words, e.path_size, at, saves)
    at = _transfer(e.saved, e.registers, e.register_count, at, saves)
    _transfer(e.saved, e.store, e.path.used, at, saves)
    if e.has_jobs:
        _transfer(e.saved_jobs, e.jobs, JOB * (e.path.slots + 1), JOB * e.job_room * e.depth, saves)


@native
def resume_parent(e: Engine) -> None:
    e.depth -= 1
    _exchange(e, False)


@native
def split(e: Engine) -> None:
    path = e.path
    e.registers[SEEN] = path.level
    if e.pace > 0:
        e.registers[OUTLOOK] = outlook(e)
    execute(e, e.on_score)
    score = e.registers[e.score]
    if e.holds_score:
        # A busy period is recorded at its end, and a delay when its fluid leaves. A copy must live until then.
        is_waiting = path.is_busy if e.follows_periods else path.ahead > 0
        if is_waiting and score < path.held:
            score = path.held
        else:
            path.held, path.ahead = score, path.level
    e.registers[SCORE] = score
    while True:
        while path.rung > 0 and score < e.cuts[path.rung - 1]:
            path.rung, path.weight = path.rung - 1, 2 * path.weight
        if path.rung >= path.ticket:
            break
        resume_parent(e)
        score = e.registers[SCORE]
    while path.rung < e.cut_count and score >= e.cuts[path.rung]:
        path.rung, path.weight = path.rung + 1, path.weight / 2
        _exchange(e, True)
        e.depth, path.ticket = e.depth + 1, path.rung
