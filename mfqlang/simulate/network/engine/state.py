"""The structures that a network adds to an engine. All that differs between the copies of a path is in registers."""

from __future__ import annotations

from mfqlang.simulate.engine.native import Row, Struct
from mfqlang.simulate.engine.state import Engine, Program, Signal, Stop

# A gauge's registers, from its first. Rates read it at PROBE: its threshold, or any point in its regime. The flows
# of one that can be held are those at BACK, mixed with the SHARE of those at AHEAD. Goals read it at TRIAL, but their
# `==` reads INSIDE, which a level that only pushes against an end does not pass.
PROBE, BACK, AHEAD, SHARE, TRIAL, INSIDE = range(6)
# Then come a buffer's flows, as measures read them, and its jump under way, as in `Path`.
INFLOW, OUTFLOW, DRIFT, WAY, LEFT, LAW, PHASE, STAGE, EXCESS = range(6, 15)
GAUGE_REGISTERS = 15


class Reaction(Struct):
    """For each of a signal's handlers: the buffer that it makes jump, and whose it is. Those of one owner are in a row."""

    signal: Signal
    buffers: Row[int]
    owners: Row[int]
    are_chosen: Row[int]


class Gauge(Struct):
    """A buffer's level, or else a weighted sum of the levels in the registers `members`, which has no ends."""

    # Registers.
    level: int
    first: int
    zoning: int
    inflow: int
    outflow: int
    # The size of the numbers whose rounding the flows carry.
    size: int

    bottom: float
    capacity: float
    members: Row[int]
    weights: Row[float]
    member_count: int
    # What its flows need beyond those of earlier gauges, and the part of all that they need which reads this gauge.
    on_flows: Program
    on_itself: Program
    can_be_held: bool
    is_in_a_goal: bool
    stops: Row[Stop]
    reactions: Row[Reaction]
    stop_count: int

    # Where it is: the place of the threshold at or below it, and a point in the regime on either side.
    place: int
    is_on: bool
    under: float
    over: float
    # The step under way: from `before` toward `bound`, which is `travel` away in time.
    speed: float
    before: float
    bound: float
    travel: float
    has_arrived: bool


class Network(Struct):
    """The buffers are the first of the gauges. `reactions` are those to the engine's signals."""

    engine: Engine
    gauges: Row[Gauge]
    gauge_count: int
    buffer_count: int
    focus: Gauge
    reactions: Row[Reaction]
    on_zoning: Program
    on_rates: Program
    has_jumps: bool

    # For each buffer: weighted totals, the number of losses, and whether its inflow or outflow was ever negative.
    offered: Row[float]
    lost: Row[float]
    losses: Row[int]
    negative_inflows: Row[int]
    negative_outflows: Row[int]
