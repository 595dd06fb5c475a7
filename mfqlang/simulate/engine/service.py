"""The customers of a discrete queue with `service`, `servers` and `patience`.

Each customer has one deadline: the end of its patience while it waits, and then the end of its service. They are
kept in a heap, whose k-th entry is a word of slot k. Like a timer, a time may come in stages.
"""

from __future__ import annotations

import math

import numpy as np

from mfqlang.simulate.engine.draws import next_part
from mfqlang.simulate.engine.jobs import CAME, HEAD, JOB, NEXT, TAIL, WAITED, drop, join, report
from mfqlang.simulate.engine.machine import fail, is_close, read
from mfqlang.simulate.engine.native import native
from mfqlang.simulate.engine.state import BAD_VALUE, NONE, Engine, Law

# LENGTH is the sum of the stages so far. PLACE is the customer's in the heap, and ENTRY is who has this slot's place.
DEADLINE, LENGTH = HEAD, TAIL
# Under common random numbers, a customer brings the time that it NEEDS, so that it is the same in every design.
NEEDS, STAGE, PLACE, ENTRY = range(JOB - 4, JOB)


@native
def _deadline_at(e: Engine, place: int) -> float:
    return e.jobs[JOB * int(e.jobs[JOB * place + ENTRY]) + DEADLINE]


@native
def _settle(e: Engine, job: int, place: int) -> None:
    """Puts a customer in this place of the heap, and lets it rise or sink to where it belongs."""
    jobs, size, deadline = e.jobs, e.path.present, e.jobs[JOB * job + DEADLINE]
    while True:
        other = place // 2
        if other == 0 or _deadline_at(e, other) <= deadline:
            other = 2 * place
            if other < size and _deadline_at(e, other + 1) < _deadline_at(e, other):
                other += 1
            if other > size or _deadline_at(e, other) >= deadline:
                break
        moved = jobs[JOB * other + ENTRY]
        jobs[JOB * place + ENTRY], jobs[JOB * int(moved) + PLACE] = moved, place
        place = other
    jobs[JOB * place + ENTRY], jobs[JOB * job + PLACE] = job, place


@native
def _start_stage(e: Engine, job: int, law: Law, stage: int) -> None:
    jobs, at = e.jobs, JOB * job
    if e.is_common and jobs[at + WAITED] >= 0:
        length, e.stage = jobs[at + NEEDS], NONE
    else:
        length = next_part(e, law, stage)
    jobs[at + LENGTH] = jobs[at + LENGTH] + length if stage else length
    jobs[at + DEADLINE], jobs[at + STAGE] = e.path.job_time + length, e.stage
    _settle(e, job, int(jobs[at + PLACE]))


@native
def admit(e: Engine, count: float) -> None:
    path = e.path
    for _ in range(int(count)):
        job = join(e, float(path.present - path.serving + 1))
        if job == 0:
            return
        path.present += 1
        e.jobs[JOB * job + DEADLINE] = math.inf
        _settle(e, job, path.present)
        if e.is_common:
            e.jobs[JOB * job + NEEDS] = next_part(e, e.service, 0)
        if e.has_patience:
            _start_stage(e, job, e.patience, 0)


@native
def serve(e: Engine) -> float:
    """Free servers take the first who wait. Gives the time to the next deadline."""
    path, jobs = e.path, e.jobs
    if path.waiting:
        read(e, path.level, path.top)
        servers = e.registers[e.servers]
        if not (servers >= 0 and is_close(servers, np.rint(servers))):
            fail(e, BAD_VALUE, e.servers)
        while path.waiting and path.serving + 0.5 < servers:
            job, at = path.waiting, JOB * path.waiting
            jobs[at + WAITED] = path.job_time - jobs[at + CAME]
            path.waiting, path.serving = int(jobs[at + NEXT]), path.serving + 1
            _start_stage(e, job, e.service, 0)
            if not e.follows_sojourns:
                report(e, job, 0.0, True)
    return _deadline_at(e, 1) - path.job_time if path.present else math.inf


@native
def meet_deadline(e: Engine) -> None:
    """The earliest has come. A customer leaves by a jump down, so that `on empty` and the like see it."""
    path, jobs, job = e.path, e.jobs, int(e.jobs[JOB + ENTRY])
    at, e.events = JOB * job, e.events + 1
    is_served, stage = jobs[at + WAITED] >= 0, int(jobs[at + STAGE])
    if stage != NONE:
        _start_stage(e, job, e.service if is_served else e.patience, stage)
        return
    if not is_served:
        jobs[at + WAITED] = jobs[at + LENGTH]
        report(e, job, jobs[at + LENGTH], False)
    elif e.follows_sojourns:
        report(e, job, jobs[at + WAITED] + jobs[at + LENGTH], True)
    path.present, path.serving = path.present - 1, path.serving - is_served
    if path.present:
        _settle(e, int(jobs[JOB * (path.present + 1) + ENTRY]), 1)
    drop(e, job)
    path.way, path.left, path.phase, path.stage = -1, 1, NONE, NONE
