"""One engine with its path: it runs the loop, answers its questions, and turns its faults into errors."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from threading import Lock

import numpy as np

from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.grid import DistributionTable, Grid
from mfqlang.ir.measure import Horizon
from mfqlang.ir.model import LevelEvent
from mfqlang.ir.scalars import Array, show
from mfqlang.ir.terms import LEVEL, TOP, Term
from mfqlang.simulate import samples
from mfqlang.simulate.blueprint import Blueprint, Happening, is_about
from mfqlang.simulate.continuum import changes_of
from mfqlang.simulate.draws import draw
from mfqlang.simulate.engine import curve, jobs, machine, observe, smooth, state
from mfqlang.simulate.engine.native import Callback, address_of
from mfqlang.simulate.engine.path import Path
from mfqlang.simulate.faults import raise_fault
from mfqlang.simulate.laws import Supply, phase_table
from mfqlang.simulate.loops import load_loop
from mfqlang.simulate.samples import WEIGHT, Samples, values_of
from mfqlang.simulate.start import Starts, is_fixed

# A buffer of this many samples stays in the processor's cache while they are added up.
_BUFFER_SIZE = 16_384
# Random numbers come in blocks, which are small at first, since many runs are short.
_FIRST_BLOCK, _BLOCK = 256, 16_384
_FIRST_STARTS, _MOST_STARTS = 64, 16_384
# A block of starts holds at most about this many numbers.
_START_WORDS = 2**20
# The laws of drawn jumps are kept, to judge their tails, for this many events.
_LAWS_KEPT = 500
# The loop comes back this often, so that an interrupt is seen.
_EVENTS_BETWEEN_PAUSES, _FOR_EVER = 1_000_000, 2**60
# The room for jobs starts at the first number, and doubles up to the second.
_FIRST_ROOM, _MOST_ROOM = 64, 2**19
# The same for layers of unordered colors. Reading an `amount` goes through them all, so the limit is lower.
_MOST_LAYERS = 2**17
# A job's kinds are the bits of a double, which comparisons must tell apart.
MOST_KINDS = 40
# Questions may add to the tables that a model's engines share.
_asking = Lock()


class Walker:
    """`horizon` is the law of the scale of each run's times."""

    def __init__(
        self, blueprint: Blueprint, starts: Starts, seed: np.random.SeedSequence, horizon: Horizon = 1.0
    ) -> None:
        self._blueprint, self._starts, self._horizon = blueprint, starts, horizon
        model, assembler, watch = blueprint.model, blueprint.assembler, blueprint.watch
        self.random = np.random.Generator(np.random.SFC64(seed))
        # The time spent in the loop itself, and whether a walk goes on until the traces begin again.
        self.seconds, self.ends_with_a_lap = 0.0, False
        self.warnings: list[Diagnostic] = []
        self._failure: BaseException | None = None
        self._answers: dict[tuple[float, ...], float] = {}
        self._callback = Callback(self._answer)
        self._names = ["stream", WEIGHT, *watch.columns]
        self.streams = [
            state.Stream(number=number, countdown=math.inf)
            for number in range(samples.FIRST_EVENT + len(watch.events))
        ]
        self.path = Path(is_over=True)
        self.registers = np.array(assembler.values)
        store_size = 2 * model.colors + observe.MARK * observe.MOST_MARKS * watch.follows_delays
        self.engine = engine = state.Engine(**blueprint.fields)
        engine.set(path=self.path, path_words=self.path.words().view(float), path_size=len(self.path.fields))
        engine.set(
            registers=self.registers, bits=self.registers.view(np.int64), register_count=len(self.registers)
        )
        engine.set(store=np.zeros(store_size), store_size=store_size, fault_registers=self.registers.copy())
        engine.set(uniforms=np.zeros(_BLOCK), exponentials=np.zeros(_BLOCK))
        engine.set(
            tables=assembler.tables,
            lists=assembler.lists,
            laws=[],
            zonings=[],
            ask=address_of(self._callback),
        )
        known = machine.KNOWN_ANSWERS if assembler.questions else 0
        engine.set(known_hashes=np.zeros(known), known_values=np.zeros(known))
        engine.set(flow=state.Flow(), below=state.Flow(), above=state.Flow())
        self.clocks = [state.Clock(**fields) for _, fields in blueprint.clocks]
        engine.set(clocks=self.clocks, clock_count=len(self.clocks), rates=np.zeros(len(self.clocks)))
        named = {
            "states": samples.STATES,
            "busy": samples.BUSY,
            "idle": samples.IDLE,
            "delays": samples.DELAYS,
            "customers": samples.CUSTOMERS,
        }
        engine.set(**{name: self.streams[number] for name, number in named.items()})
        engine.set(arrival_stream=samples.ARRIVALS, first_time_stream=len(self.streams))
        engine.set(buffer=np.empty((len(self._names), _BUFFER_SIZE)), buffer_size=_BUFFER_SIZE)
        engine.set(
            slopes=np.zeros(smooth.STAGES * curve.TOTALS), curve=np.zeros(curve.COEFFICIENTS * curve.TOTALS)
        )
        self.supply = Supply(self.random, has_stages=watch.score is not None)
        self.timers = [state.Timer(**fields) for fields in blueprint.timers]
        for made, slot in zip(self.timers, assembler.layout.slots, strict=True):
            if not made.piece_count:
                made.law = self.supply.table(slot.timer.law)
        engine.set(
            timers=self.timers, jobs=np.zeros(jobs.JOB), job_room=1, saved_jobs=np.zeros((0, jobs.JOB))
        )
        if service := model.service:
            engine.service = self.supply.table(service.law.data)
            if service.patience.data != math.inf:
                engine.set(has_patience=True, patience=self.supply.table(service.patience.data))
        self._add_tables()
        self._loop, self._address = load_loop(bool(model.buffers)), self._connect()

    def _connect(self) -> int:
        """Gives the engine its signals and thresholds. The result is the address that the loop takes."""
        blueprint = self._blueprint
        self.stops = [
            state.Stop(level=level, signal=self._signal(LevelEvent(level)), is_goal=level == self._goal())
            for level in blueprint.stops
        ]
        self.engine.set(
            signals=map(self._signal, blueprint.signals), stops=self.stops, stop_count=len(self.stops)
        )
        if blueprint.zoning_question == state.NONE:
            self._add_zoning()
        return self.engine.address()

    def _goal(self) -> float | None:
        goal = self._blueprint.watch.goal
        return None if goal is None else min(self._blueprint.stops, key=lambda level: abs(level - goal))

    def _signal(self, signal: Happening) -> state.Signal:
        handlers, events = self._blueprint.listeners(signal), self._blueprint.watch.events
        places = [place for place, event in enumerate(events) if is_about(event, signal)]
        streams = [self.streams[samples.FIRST_EVENT + place] for place in places]
        return state.Signal(
            kinds=sum(2.0**place for place in places if place < MOST_KINDS),
            handlers=handlers,
            handler_count=len(handlers),
            streams=streams,
            stream_count=len(streams),
        )

    def grid(self, registers: Array, level: int = state.PROBE) -> Grid:
        """The state that these registers hold."""
        assembler, parts = self._blueprint.assembler, []
        for part, first in zip(assembler.model.parts, assembler.first, strict=True):
            own = registers[first] if part.copies == 1 else registers[first : first + len(part.chain.states)]
            parts.append(np.asarray(own, int)[None, None])
        places = assembler.leaves | {LEVEL: level, TOP: state.TOP}
        return Grid(
            {name: np.array([[registers[place]]]) for name, place in places.items()}, parts, assembler.laws
        )

    def _add_tables(self) -> None:
        laws, entries = self.engine.array("laws"), self._blueprint.assembler.laws.entries
        if len(laws) < len(entries):
            more = [
                phase_table(law) if isinstance(law, Distribution) else self.supply.table(law)
                for law in entries[len(laws) :]
            ]
            self.engine.set(laws=[*laws, *more])

    def _draw_jump(self, size: Term) -> float:
        state_now = self.grid(self.registers, state.HERE)
        grid = Grid(state_now.leaves, state_now.parts, DistributionTable())
        law = grid.table.entries[int(values_of(size, grid, 1)[0])]
        if self.engine.events < _LAWS_KEPT:
            self._blueprint.drawn_laws.setdefault(size, []).append(law)
        return float(draw(law, 1, self.random)[0])

    def _add_zoning(self) -> float:
        blueprint, known = self._blueprint, self.engine.array("zonings")
        model, found = blueprint.model, np.zeros(0)
        if not model.is_discrete:
            found = changes_of(blueprint.level_terms, LEVEL, self.grid(self.registers), model.capacity)
        self.engine.set(zonings=[*known, blueprint.zones(found.tolist())])
        return float(len(known))

    def _make_room(self, room: int) -> None:
        """For jobs, in the path and in its parents."""
        engine = self.engine
        if room > _MOST_ROOM:
            raise self._blueprint.model.site.error(
                f"the queue came to hold more than {_MOST_ROOM:,} customers, so it may be unstable",
                "give it a `capacity`",
            )
        own, saved = np.zeros(jobs.JOB * room), np.empty((engine.cut_count, jobs.JOB * room))
        known = jobs.JOB * engine.job_room
        own[:known], saved[: engine.depth, :known] = (
            engine.array("jobs"),
            engine.array("saved_jobs")[: engine.depth],
        )
        engine.set(jobs=own, saved_jobs=saved, job_room=room)

    def _make_store(self, size: int) -> None:
        """For the layers of unordered colors, in the path and in its parents."""
        engine = self.engine
        if size > 2 * _MOST_LAYERS:
            raise self._blueprint.model.site.error(
                f"the colors came to lie in more than {_MOST_LAYERS:,} layers, so the queue may be unstable",
                "lower the load, or give it a smaller `capacity`",
            )
        known = engine.path_size + engine.register_count + engine.store_size
        saved = np.empty((engine.cut_count, known - engine.store_size + size))
        if engine.depth:
            saved[: engine.depth, :known] = engine.array("saved")[: engine.depth * known].reshape(-1, known)
        store = np.pad(engine.array("store"), (0, size - engine.store_size))
        engine.set(store=store, store_size=size, saved=saved.ravel())

    def _refill(self, number: int) -> float:
        if number == state.MORE_LAYERS:
            self._make_store(2 * max(self.engine.store_size, _FIRST_ROOM))
            return 0.0
        if number == state.MORE_ROOM:
            self._make_room(max(2 * self.engine.job_room, _FIRST_ROOM))
            return 0.0
        count = min(_BLOCK, _FIRST_BLOCK + self.engine.events)
        if number == state.MORE_DRAWS:
            return self.supply.refill(self.engine.asked_law, self.engine.asked_block, count)
        if number == state.ONE_JUMP:
            return self._draw_jump(self._blueprint.drawn[self.engine.asked_law])
        if number == state.MORE_UNIFORMS:
            self.random.random(out=self.engine.array("uniforms")[:count])
        else:
            self.random.standard_exponential(out=self.engine.array("exponentials")[:count])
        return count

    def _answer(self, number: int) -> float:
        """Called from the loop, through which no exception can pass."""
        try:
            if number < 0:
                return self._refill(number)
            question = self._blueprint.assembler.questions[number]
            values = self.registers[question.registers].tolist()
            key = (number, *values)
            with _asking, np.errstate(all="ignore"):
                if key not in self._answers:
                    is_zoning = number == self._blueprint.zoning_question
                    self._answers[key] = self._add_zoning() if is_zoning else question.answer(values)
                    self._add_tables()
            return self._answers[key]
        except BaseException as problem:
            self._failure, self.engine.status = problem, state.CALLBACK_FAILED
            if number < 0:
                return 1.0
            if not self.engine.array("zonings"):
                self.engine.set(zonings=[self._blueprint.zones([])])
            return 0.0 if number == self._blueprint.zoning_question else math.nan

    def follow(self, other: Walker) -> None:
        """Goes on from where another walker of the same model is."""
        if self.engine.colors and other.engine.store_size > self.engine.store_size:
            self._make_store(other.engine.store_size)
        self.path.words()[:] = other.path.words()
        end, used = self._blueprint.assembler.state_end, min(other.path.used, self.engine.store_size)
        self.registers[:end], self.engine.array("store")[:used] = (
            other.registers[:end],
            other.engine.array("store")[:used],
        )
        self.registers[state.PROBE] = self.path.level
        # Periods and marked fluid start afresh, since the other may not have followed them.
        self.path.set(
            is_stale=True, is_whole=False, is_busy=self.path.level > 0, used=used * (self.engine.colors > 0)
        )
        self.path.set(rung=0, ticket=0, weight=1)
        if self.engine.has_service:
            self.engine.set(jobs=other.engine.array("jobs").copy(), job_room=other.engine.job_room)
            self.engine.set(saved_jobs=np.zeros((0, jobs.JOB * other.engine.job_room)))
        else:
            self.path.set(
                first=0, waiting=0, last=0, free=0, slots=0, job_time=0, job_output=0, has_joined=False
            )
        self.path.held, self.registers[state.TOP] = -math.inf, math.nan

    def take_totals(self) -> Array:
        """Since the last call: the time, and then for each buffer the fluid that was offered and that was lost."""
        totals = np.array([self.engine.time, self.engine.offered, self.engine.lost])
        self.engine.set(time=0.0, offered=0.0, lost=0.0)
        return totals

    def losses(self) -> Array:
        """For each buffer, the number of steps and jumps that have lost fluid."""
        return np.array([self.engine.losses])

    def saw_negative(self, flow: str, buffer: int) -> bool:
        return bool(getattr(self.engine, f"saw_negative_{flow}"))

    def space(self, number: int, spacing: float) -> None:
        """Sets how seldom a stream is sampled. 0 turns it off."""
        stream = self.streams[number]
        if stream.spacing != spacing:
            stream.set(
                spacing=spacing, countdown=spacing * (1 - self.random.random()) if spacing else math.inf
            )

    def split_at(self, cuts: Array, stride: float) -> None:
        """Any copies under way are given up."""
        engine = self.engine
        size = engine.path_size + engine.register_count + engine.store_size
        if engine.depth:
            first = np.split(engine.array("saved")[:size], [engine.path_size, size - engine.store_size])
            self.path.words().view(float)[:], self.registers[:], engine.array("store")[:] = first
            engine.array("jobs")[:] = engine.array("saved_jobs")[0]
        engine.set(cuts=cuts, cut_count=len(cuts), stride=stride, depth=0, saved=np.empty(size * len(cuts)))
        self._make_room(engine.job_room)
        if engine.pace and len(cuts) > 1:
            # The score is a time, which grows as the jobs age.
            middle = (len(cuts) - 1) // 2
            engine.time_stride = (cuts[-1] - cuts[middle]) / (len(cuts) - 1 - middle) or math.inf
            engine.stride = engine.time_stride / engine.pace
        engine.goal = engine.events
        self.path.set(rung=0, ticket=0, weight=1)

    def walk(self, events: int, should_stop: Callable[[], bool]) -> Iterator[dict[int, Samples]]:
        """Some more events, and the end of any run or copy that is then under way. Gives the samples, by stream.

        They are good only until the next are asked for. This must not run in the main thread: an interrupt would
        arrive while the loop is calling Python, and be lost there.
        """
        engine = self.engine
        engine.goal, engine.grace = engine.goal + events, _FOR_EVER if self.ends_with_a_lap else events
        while True:
            engine.pause = engine.events + min(_EVENTS_BETWEEN_PAUSES, max(engine.grace, 1000))
            started = time.perf_counter()
            self._loop(self._address)
            self.seconds += time.perf_counter() - started
            if engine.status >= state.FAULTY:
                self._report()
            elif engine.status == state.NEEDS_STARTS:
                self._draw_starts()
            if engine.samples and engine.status in (state.DONE, state.BUFFER_FULL):
                yield self._samples()
            if engine.status == state.DONE or should_stop():
                engine.samples = 0
                return

    def _draw_starts(self) -> None:
        engine, model = self.engine, self._blueprint.model
        is_same = is_fixed(model) and isinstance(self._horizon, float) and engine.time_count < 2
        count = 1 if is_same or not engine.time_count else min(max(engine.runs, _FIRST_STARTS), _MOST_STARTS)
        count = min(count, 1 + _START_WORDS // self._blueprint.assembler.state_end)
        looks = np.searchsorted(-self._blueprint.watch.reaching(), -self.random.random(count))
        rows = self._starts.draw(draw(self._horizon, count, self.random), looks, self.random)
        engine.set(
            starts=rows, start_width=rows.shape[1], start_count=count, next_start=0, has_one_start=is_same
        )

    def _samples(self) -> dict[int, Samples]:
        table = self.engine.array("buffer")[:, : self.engine.samples]
        self.engine.samples = 0
        numbers = table[0]
        if numbers.min() == numbers.max():
            return {int(numbers[0]): Samples(dict(zip(self._names[1:], table[1:], strict=True)))}
        order = np.argsort(numbers.astype(np.int16 if numbers.max() < 2**15 else np.int32), kind="stable")
        table = table.take(order, axis=1)
        parts = np.split(table, np.flatnonzero(np.diff(table[0])) + 1, axis=1)
        return {int(part[0, 0]): Samples(dict(zip(self._names[1:], part[1:], strict=True))) for part in parts}

    def _reads_true_level(self, register: int) -> bool:
        blueprint = self._blueprint
        role, check = blueprint.roles.get(register), blueprint.checks.get(register)
        blamed = role.term if role else check and check.condition
        return bool(
            blamed
            and blueprint.continuum.varies(blueprint.continuum(blamed))
            and not blueprint.model.is_discrete
        )

    def _report(self) -> None:
        """Raises the error behind the engine's status. After an `advise`, the walk goes on without that check."""
        engine, blueprint = self.engine, self._blueprint
        if self._failure:
            raise self._failure
        is_here = self._reads_true_level(engine.culprit)
        grid = self.grid(engine.array("fault_registers"), state.HERE if is_here else state.PROBE)
        if engine.status != state.BROKEN_CHECK:
            raise_fault(blueprint, engine, grid)
        check = blueprint.checks[engine.culprit]
        values_of(check.condition, grid, 1)
        parts = [
            part if isinstance(part, str) else show(values_of(part, grid, 1)[0]) for part in check.message
        ]
        found = check.site.broken_check("".join(parts), check.is_advice)
        if not check.is_advice:
            raise ModelError(found)
        self.warnings.append(found)
        others = [register for register in engine.array("checks").tolist() if register != engine.culprit]
        engine.set(checks=others, check_count=len(others), status=state.BUFFER_FULL)
