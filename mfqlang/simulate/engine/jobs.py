"""The jobs in a queue, in the order of their arrival, and how they leave a queue that names no `service`.

Each has a slot of `JOB` words in `e.jobs`. Slots count from 1, so that 0 is no job. Times are on the path's
`job_time`, and places in the line are on its `job_output`, the fluid that has left. Both restart now and then.
"""

from __future__ import annotations

import math

from mfqlang.simulate.engine.curve import RISE, WENT, time_past
from mfqlang.simulate.engine.native import call, native
from mfqlang.simulate.engine.observe import count
from mfqlang.simulate.engine.state import KINDS, MORE_ROOM, SERVED, SOJOURN, WAIT, Engine

# WAITED is negative until the wait is over. WORK is what had to leave first. The job lies from HEAD to TAIL in the line.
CAME, WAITED, WORK, KIND, NEXT, PREVIOUS, HEAD, TAIL = range(8)
# The last four are for `service.py`.
JOB = 12
# Fluid has left if it is within this share of the output from leaving.
_GONE = 1e-11
# The clock of the jobs restarts after this many steps more than there are slots.
_STEPS = 64


@native
def join(e: Engine, work: float) -> int:
    """A new job at the end of the line. It is 0 if there is no room, which is a fault."""
    path, job = e.path, e.path.free
    if job:
        path.free = int(e.jobs[JOB * job + NEXT])
    else:
        if path.slots + 1 == e.job_room:
            call(e.ask, MORE_ROOM)
        if path.slots + 1 == e.job_room:
            return 0
        job = path.slots = path.slots + 1
    jobs, at = e.jobs, JOB * job
    jobs[at + CAME], jobs[at + WAITED], jobs[at + WORK], jobs[at + KIND] = path.job_time, -1, work, path.kinds
    jobs[at + NEXT], jobs[at + PREVIOUS], jobs[JOB * path.last + NEXT] = 0, path.last, job
    path.first, path.waiting, path.last = path.first or job, path.waiting or job, job
    return job


@native
def drop(e: Engine, job: int) -> None:
    path, jobs = e.path, e.jobs
    following, previous = int(jobs[JOB * job + NEXT]), int(jobs[JOB * job + PREVIOUS])
    jobs[JOB * previous + NEXT], jobs[JOB * following + PREVIOUS] = following, previous
    path.first = following if path.first == job else path.first
    path.waiting = following if path.waiting == job else path.waiting
    path.last = previous if path.last == job else path.last
    jobs[JOB * job + NEXT], path.free = path.free, job
    if path.first == 0:
        path.free, path.slots, path.job_time, path.job_output = 0, 0, 0, 0


@native
def report(e: Engine, job: int, sojourn: float, is_served: bool) -> None:
    jobs, registers, at = e.jobs, e.registers, JOB * job
    registers[WAIT], registers[SOJOURN] = jobs[at + WAITED], sojourn
    registers[SERVED], registers[KINDS] = 1.0 if is_served else 0.0, jobs[at + KIND]
    e.total_wait += sojourn if e.colors else jobs[at + WAITED]
    e.total_work += jobs[at + TAIL] - jobs[at + HEAD] if e.colors else jobs[at + WORK]
    count(e, e.customers, e.path.level)


@native
def add_work(e: Engine, before: float, after: float) -> None:
    """A part of a jump up. In a discrete queue, each unit is a job."""
    path = e.path
    if e.is_discrete:
        for ahead in range(int(before), int(after)):
            job = join(e, float(ahead))
            if job == 0:
                return
            e.jobs[JOB * job + HEAD] = path.job_output + ahead
            e.jobs[JOB * job + TAIL] = path.job_output + ahead + 1
        return
    if not path.has_joined:
        job, path.has_joined = join(e, before), True
        e.jobs[JOB * job + HEAD] = path.job_output + before
    e.jobs[JOB * path.last + TAIL] = path.job_output + after


@native
def _age(e: Engine, job: int, distance: float, whole: float, elapsed: float) -> float:
    """When the step has gone this far of its whole way, in output or, with colors, down in the level."""
    offset = 0.0
    if distance > 0 and elapsed > 0:
        offset = elapsed * min(distance / whole, 1.0)
        if e.is_curved and e.colors:
            offset = time_past(e, RISE, -distance, math.inf, elapsed)
        elif e.is_curved:
            offset = time_past(e, WENT, -math.inf, distance, elapsed)
    return e.path.job_time - e.jobs[JOB * job + CAME] + offset


@native
def drain(e: Engine, before: float, after: float, output: float, elapsed: float) -> None:
    """A step, or a jump down. The oldest fluid leaves first, but with colors the newest does."""
    path, jobs = e.path, e.jobs
    if e.colors:
        while path.last and after <= jobs[JOB * path.last + HEAD] + _GONE * before:
            job = path.last
            report(e, job, _age(e, job, before - jobs[JOB * job + HEAD], before - after, elapsed), True)
            drop(e, job)
        return
    reach = (path.job_output + output) * (1 + _GONE) if after > 0 else math.inf
    while path.waiting and jobs[JOB * path.waiting + HEAD] <= reach:
        job, at = path.waiting, JOB * path.waiting
        jobs[at + WAITED] = _age(e, job, jobs[at + HEAD] - path.job_output, output, elapsed)
        path.waiting = int(jobs[at + NEXT])
        if not e.follows_sojourns:
            report(e, job, 0.0, True)
            drop(e, job)
    while path.first != path.waiting and jobs[JOB * path.first + TAIL] <= reach:
        job = path.first
        report(e, job, _age(e, job, jobs[JOB * job + TAIL] - path.job_output, output, elapsed), True)
        drop(e, job)
    path.job_output += output if path.first else 0.0


@native
def age_jobs(e: Engine, elapsed: float) -> None:
    """Now and then, times and places are counted from the present again, so that they keep their digits."""
    path, jobs = e.path, e.jobs
    if path.first == 0:
        return
    path.job_time, path.job_steps = path.job_time + elapsed, path.job_steps + 1
    if path.job_steps >= path.slots + _STEPS:
        # With a service, HEAD is a deadline.
        shift = path.job_time if e.has_service else path.job_output
        for at in range(JOB, JOB * (path.slots + 1), JOB):
            jobs[at + CAME] -= path.job_time
            jobs[at + HEAD] -= shift
            jobs[at + TAIL] -= path.job_output
        path.job_time, path.job_output, path.job_steps = 0, 0, 0


@native
def outlook(e: Engine) -> float:
    """The longest wait, or sojourn, that a job now here can expect: its age, plus what is ahead at the usual pace."""
    path, jobs, ahead = e.path, e.jobs, 0.0
    job, longest = (path.first, 0.0) if e.follows_sojourns else (path.waiting, -math.inf)
    while job:
        at = JOB * job
        if e.has_service:
            ahead += jobs[at + WAITED] < 0
        elif e.colors:
            ahead = path.level - jobs[at + HEAD]
        else:
            ahead = jobs[at + (TAIL if e.follows_sojourns else HEAD)] - path.job_output
        longest = max(longest, path.job_time - jobs[at + CAME] + e.pace * ahead)
        job = int(jobs[at + NEXT])
    return longest
