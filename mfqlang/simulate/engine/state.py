"""The structures that the event loop works on.

Every number that a term or a measure can read is in a register. The first registers have fixed meanings. Then come
the sources' states, the variables, and the constants and results of the instructions.
"""

from __future__ import annotations

from mfqlang.simulate.engine.dice import Dice, Recipe
from mfqlang.simulate.engine.native import Row, Struct
from mfqlang.simulate.engine.path import Path

# PROBE is the level at which the model's terms were last read: a threshold, or any point in the regime. SEEN is the
# true level, as measures read it. NET is all that was offered, less all that could have left.
ZERO, PROBE, TOP, SEEN, INFLOW, OUTFLOW, DRIFT, SPILL, SCORE, TIME, NET, DELAY, IDLE, STREAM, WEIGHT = range(
    15
)
# The totals of the present busy period.
DURATION, PEAK, PEAKS, VALLEY, OVERFLOWS, LOST, FULL_TIME = range(15, 22)
# The true level, as the model's terms read it outside their comparisons with thresholds.
HERE = 22
# Of the job that is recorded. KINDS has a bit for each watched event that brought it. For OUTLOOK, see `jobs.py`.
WAIT, SOJOURN, SERVED, KINDS, OUTLOOK = range(23, 28)
FIXED_REGISTERS = 28
# The registers of one deadline: see `timers.py`.
ENTRY = 3

# Why the loop came back. From FAULTY on, the model is at fault, and `Engine.culprit` says where.
RUNNING, DONE, BUFFER_FULL, NEEDS_STARTS, FAULTY = range(5)
BAD_VALUE, ENDLESS, BROWNIAN_COLOR, COLOR_RAISES_ITSELF, BROKEN_CHECK, CALLBACK_FAILED = range(
    FAULTY, FAULTY + 6
)
CHATTERS, RUNAWAY, ENDLESS_TIMERS = range(FAULTY + 6, FAULTY + 9)

# How the level moves in the next step. The last two are for a threshold with Brownian motion beside it.
FLOWING, DIFFUSING, LEAVING, RESTING = range(4)

# Kinds of law.
PHASE_TYPE, GAMMA, GENERAL = range(3)
NONE = -1
# What the loop can ask of Python, besides the questions of its instructions, which count from 0.
MORE_UNIFORMS, MORE_EXPONENTIALS, MORE_DRAWS, ONE_JUMP, MORE_ROOM, MORE_LAYERS = -1, -2, -3, -4, -5, -6
# A general law's draws come in blocks of at most this many.
DRAWS = 2048


class Program(Struct):
    """Instructions of five words each: the operation, the register of its result, and three operands."""

    code: Row[int]
    end: int


class Law(Struct):
    """A phase-type law has `order` phases. Its row i holds the next phase, or `order` for the end, and the last row
    holds the first phase. A law that is a gamma law too has a `shape` and a `rate`.

    Python draws from a general law, which it knows by its `number`. A draw that has come to `edges[k]` goes on to
    the next edge with `chances[k]`, and otherwise is one from block k. Block `order` holds whole draws.
    """

    kind: int
    order: int
    rates: Row[float]
    first: Row[int]
    chances: Row[float]
    targets: Row[int]
    shape: float
    rate: float
    number: int
    edges: Row[float]
    blocks: Row[float]
    left: Row[int]
    recipe: Recipe


class Handler(Struct):
    """`way` is 1 for a jump up, -1 for one down and 0 for none. The other whole numbers are registers."""

    test: Program
    condition: int
    act: Program
    assignments: int
    variables: Row[int]
    values: Row[int]
    lows: Row[float]
    highs: Row[float]
    way: float
    size: int
    is_random: bool
    # A law that varies with the level or the time of day is new for each jump, so Python draws it, by this number.
    drawn: int
    color: int


class Stream(Struct):
    """Something that is sampled about once in every `spacing` of time, of events or of fluid. 0 turns it off."""

    number: int
    spacing: float
    countdown: float
    # How much has gone by, counting each copy of a path in full.
    seen: float
    turns: int


class Signal(Struct):
    """An event: the handlers that listen to it, and the streams that record it. Its jobs have its `kinds`."""

    kinds: float
    handlers: Row[Handler]
    handler_count: int
    streams: Row[Stream]
    stream_count: int


class Stop(Struct):
    """A level at which even a jump halts. `is_endless` is set once Brownian motion has left it."""

    level: float
    signal: Signal
    is_goal: bool
    is_endless: bool


class Clock(Struct):
    """It rings at `factor` times the register `rate`, and then makes one of the moves in a row of its table.

    `state` is the first register of the source that moves, if any. One copy keeps its state there, and several
    keep their counts. `origin` is the state that is left. If it is NONE, the row is that of the copy's state.
    """

    rate: int
    factor: float
    state: int
    is_counted: bool
    origin: int
    first: Row[int]
    chances: Row[float]
    targets: Row[int]
    signals: Row[int]
    rings: int
    # The timer of each of the source's states, or NONE.
    has_timers: bool
    timers: Row[int]
    # See `coupling.py`: the time and the key of its `next` point under the `planned_rate`, and when it rang `last`.
    key: int
    planned_rate: float
    next: float
    point: int
    last: float


class Timer(Struct):
    """A move after a time. That is drawn from `law`, or else it is fixed, and cut into pieces at the `marks`.

    `state` is as for a clock. `heap` is a register. So are a `Clock`'s `piece` and `time`, which are otherwise NONE.
    `then` is the timer of the target.

    A trace's pieces last a `step` each, and put its `values` in turn in the register `rate`. They may go round the
    values several times, and each time that they begin again, the register `time` becomes 0.
    """

    state: int
    is_counted: bool
    origin: int
    target: int
    signal: int
    then: int
    heap: int
    law: Law
    piece_count: int
    marks: Row[float]
    piece: int
    time: int
    rings: int
    step: float
    values: Row[float]
    value_count: int
    rate: int
    key: int
    turns: int


class Zones(Struct):
    """The thresholds, which end with the capacity; a point inside each regime; and each threshold's stop, or NONE."""

    count: int
    levels: Row[float]
    middles: Row[float]
    stops: Row[int]


class Flow(Struct):
    inflow: float
    outflow: float
    drift: float
    variance: float


class Engine(Struct):
    path: Path
    registers: Row[float]
    register_count: int
    store: Row[float]
    store_size: int
    uniforms: Row[float]
    uniforms_left: int
    exponentials: Row[float]
    exponentials_left: int
    is_common: bool
    dice: Dice

    # The model. The programs bring up to date what reads the state, what reads the level or `top`, or both.
    capacity: float
    colors: int
    is_unordered: bool
    is_discrete: bool
    is_noisy: bool
    is_ito: bool
    sides_differ: bool
    # See `cruise.py`. A bottom is plain if nothing listens to it, and the model is the same there as just above.
    can_cruise: bool
    has_plain_bottom: bool
    on_state: Program
    on_place: Program
    on_both: Program
    tables: Row[float]
    lists: Row[int]
    clocks: Row[Clock]
    clock_count: int
    signals: Row[Signal]
    stops: Row[Stop]
    stop_count: int
    laws: Row[Law]
    zonings: Row[Zones]
    checks: Row[int]
    check_count: int
    spells: Row[int]
    spell_count: int
    # Registers. `zoning` picks the thresholds, which may depend on the state.
    inflow: int
    outflow: int
    variance: int
    flow_color: int
    absorbs_below: int
    absorbs_above: int
    zoning: int

    # Timers. `dials` are those of the `Clock`s. Moments within `tie` of each other are the same.
    timers: Row[Timer]
    heaps: Row[int]
    heap_count: int
    # The first heaps are those of the traces.
    trace_count: int
    most_deadlines: int
    dials: Row[int]
    dial_count: int
    tie: float
    due: int

    # Whether flows or rates vary between thresholds, and with the time of day. The register `switches` changes
    # with each comparison that has no fixed threshold.
    is_smooth: bool
    is_timed: bool
    has_timed_flows: bool
    has_smooth_variance: bool
    switches: int
    tolerance: float
    longest_span: float
    usual_span: float
    spanned: float

    # Jobs are kept if they are measured, or if the queue has a service. `servers` is a register.
    has_jobs: bool
    jobs: Row[float]
    job_room: int
    has_service: bool
    has_patience: bool
    service: Law
    patience: Law
    servers: int

    # What only Python can evaluate: the function that asks it, and the answers so far, by hash.
    ask: int
    asked_law: int
    asked_block: int
    bits: Row[int]
    known_hashes: Row[int]
    known_values: Row[float]

    # The step under way.
    mode: int
    speed: float
    low: float
    high: float
    flow: Flow
    below: Flow
    above: Flow
    total_rate: float
    rates: Row[float]
    after: float
    highest: float
    elapsed: float
    push: float
    stage: int
    # See `curve.py`. A level is held if it stays on a threshold.
    is_curved: bool
    is_held: bool
    span: float
    slopes: Row[float]
    curve: Row[float]

    # Runs from the start. Each start is a level, a scale, the number of times to look at, and the state's registers.
    times: Row[float]
    time_count: int
    first_time_stream: int
    arrival_stream: int
    starts: Row[float]
    start_width: int
    start_count: int
    next_start: int
    has_one_start: bool

    # The registers of each goal's condition, and of its time. A run ends when `passes_needed` of them have come.
    # `on_moment` keeps the state when the goal `moment` comes, and `on_before` keeps it before each event.
    on_goals: Program
    goals: Row[int]
    passages: Row[int]
    goal_count: int
    passes_needed: int
    moment: int
    ends_at_moment: bool
    on_moment: Program
    on_before: Program

    # What is recorded. The buffer has a row for each of the `columns`, which are registers.
    states: Stream
    busy: Stream
    idle: Stream
    delays: Stream
    customers: Stream
    # If not, a job is recorded as soon as its wait is over.
    follows_sojourns: bool
    follows_periods: bool
    follows_delays: bool
    # A replay records each step at these shares of its length, and keeps the countdown of `states` below 0.
    nodes: Row[float]
    node_count: int
    on_sample: Program
    columns: Row[int]
    column_count: int
    buffer: Row[float]
    buffer_size: int
    samples: int
    # Weighted totals, and what has been seen.
    time: float
    offered: float
    lost: float
    total_wait: float
    total_work: float
    runs: int
    losses: int
    saw_negative_inflow: bool
    saw_negative_outflow: bool
    saw_noise: bool

    # Splitting. `stride` is the furthest that the level may move between two looks at the score.
    is_scored: bool
    holds_score: bool
    on_score: Program
    score: int
    cuts: Row[float]
    cut_count: int
    stride: float
    # While jobs age, a step is no longer than `time_stride`. `pace` is the usual wait for a unit of work ahead.
    time_stride: float
    pace: float
    path_words: Row[float]
    path_size: int
    saved: Row[float]
    saved_jobs: Row[float]
    depth: int

    events: int
    # The loop comes back at `pause`, and at `goal` once no copy of the path and no run is under way.
    goal: int
    # A long path goes on for up to `grace` events, until the register `cycle` is 0: the time of its slowest clock.
    # With traces, that is the `time` of the first, which is 0 only as they all begin again.
    cycle: int
    grace: int
    # Then the loop comes back after each step, and each part of a jump.
    is_traced: bool
    pause: int
    status: int
    culprit: int
    fault_registers: Row[float]
