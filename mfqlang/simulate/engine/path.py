"""What differs between the copies of a path, besides the registers."""

from __future__ import annotations

from mfqlang.simulate.engine.native import Struct


class Path(Struct):
    """With the registers and the used parts of the store and of the jobs, this is all that a copy of a path needs.

    The store holds the stack of colors, as (base, color), or else the marked units of fluid.
    """

    level: float
    top: float
    floor: float
    place: int
    used: int
    is_stale: bool
    has_rested: bool
    # A jump under way: its direction, and what is left of it, or else its law and its phase.
    way: float
    left: float
    law: int
    phase: int
    # The stage of a general law that follows what is left, or NONE.
    stage: int
    color: float
    kinds: float
    has_joined: bool
    # What was cut off the last jump, with its sign, and the number of goals that have come.
    excess: float
    passed: int
    # Jobs, by their slots: the oldest, the oldest that waits, the newest, a free slot, and the highest in use.
    first: int
    waiting: int
    last: int
    free: int
    slots: int
    job_time: float
    job_output: float
    job_steps: int
    # With a service: the number of customers, and of those who are being served.
    present: int
    serving: int
    instants: int
    # The present, as the deadlines count it, and the steps since that count began.
    now: float
    steps: int
    # Smooth steps: the next one's span, their time since the last move, and how many in a row were very short.
    span: float
    glided: float
    short_steps: int
    # Periods and delays.
    is_busy: bool
    is_whole: bool
    is_full: bool
    last_way: float
    drained: float
    # A run from the start looks at the state at `scale` times each of the engine's times.
    is_over: bool
    looks: int
    last_look: int
    scale: float
    # Splitting: the path has passed `rung` cuts, and ends once it has passed fewer than `ticket`.
    rung: int
    ticket: int
    weight: float
    # The highest score that still counts, and the fluid that must leave before it no longer does.
    held: float
    ahead: float
