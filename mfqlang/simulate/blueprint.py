"""A model as the tables that an engine reads."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.laws import AnyLaw
from mfqlang.ir.model import Check, Event, Handler, Label, LevelEvent, Model, Part, SourceEvent
from mfqlang.ir.pieces import breakpoints, interior, merged
from mfqlang.ir.scalars import Array, is_close
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.simulate.continuum import Continuum, piece_key
from mfqlang.simulate.engine import machine as op
from mfqlang.simulate.engine import smooth, state
from mfqlang.simulate.engine.state import NONE
from mfqlang.simulate.goals import with_flows
from mfqlang.simulate.instructions import PLACE, STATE, Assembler, Listing
from mfqlang.simulate.laws import move_table
from mfqlang.simulate.refusals import has_variance
from mfqlang.simulate.schedule import lap_of, playing
from mfqlang.simulate.timers import periods
from mfqlang.simulate.watch import Watch, recording

# A period of a clock that something reads smoothly has at least this many steps.
_STEPS_A_PERIOD = 16

# What a signal stands for: a part's events, a handler's own clock, or a level that is reached.
Happening = tuple[Part, frozenset[Label]] | Handler | LevelEvent


class Role(NamedTuple):
    """What is wrong if the engine blames a register. `{}` in the message stands for the term's value."""

    term: Term
    message: str


class Blueprint:
    """`fields` go into each engine as they are. `signals` are what its signals stand for: a part's events, or a
    handler's own clock. `clocks` has the fields of each clock, with the part that it moves."""

    def __init__(self, model: Model, watch: Watch) -> None:
        self.model, self.watch, self.lap = model, watch, lap_of(model)
        self._goals = [with_flows(model, condition) for condition in watch.goals.conditions]
        self.continuum, self.assembler = along, assembler = self._prepare()
        # The sizes whose laws vary with the level or the time of day, and some of the laws that they have had.
        self.drawn: list[Term] = []
        self.drawn_laws: dict[Term, list[AnyLaw]] = {}
        self._main = main = Listing(assembler, state.PROBE)
        self.roles: dict[int, Role] = {}
        self.signals: list[tuple[Part, frozenset[Label]] | Handler] = []
        self.clocks: list[tuple[Part | None, dict[str, Any]]] = []
        for part in model.parts:
            self._add_part(part)
        for handler in model.handlers:
            if isinstance(handler.trigger, Term):
                self.signals.append(handler)
                rate = main.emit(
                    op.WHERE, main(along(handler.condition)), main(along(handler.trigger)), state.ZERO
                )
                blamed = terms.where(
                    handler.condition, handler.trigger, handler.trigger, handler.trigger.site
                )
                self._add_clock(None, self._rate(rate, blamed), np.zeros(1, int), [len(self.signals) - 1])
        first = len(assembler.values)
        self.handlers = {handler: self._handler(handler) for handler in model.handlers}
        self.of_handlers = range(first, len(assembler.values))
        named = [event.level for event in self._triggers() if isinstance(event, LevelEvent)]
        self.stops: list[float] = merged(
            [*named, *([watch.goal] if watch.goal else [])], [0.0, model.capacity]
        ).tolist()
        self.checks: dict[int, Check] = {
            main.own(main(along(check.condition))): check for check in model.checks
        }
        self.timers = self._timers()
        used = map(along, (*model.terms(), *(check.condition for check in model.checks), *self._goals))
        self.level_terms = [term for term in used if LEVEL in term.reads]
        self.fields = self._fields()

    def _prepare(self) -> tuple[Continuum, Assembler]:
        return Continuum(self.model, self._goals), Assembler(self.model)

    def _triggers(self) -> list[Event | Term]:
        return [*self.watch.events, *(handler.trigger for handler in self.model.handlers)]

    def _blamed(self, listing: Listing, term: Term, message: str) -> int:
        register = listing.own(listing(self.continuum(term, has_pieces=listing is self._main)))
        self.roles[register] = Role(term, message)
        return register

    def _rate(self, register: int, term: Term) -> int:
        register = self._main.own(register)
        self.roles[register] = Role(term, "this rate must be finite, and not negative, but it is {}")
        return register

    def _signal(self, part: Part, events: frozenset[Label]) -> int:
        if not any(isinstance(e, SourceEvent) and e.matches(part, events) for e in self._triggers()):
            return NONE
        if (part, events) not in self.signals:
            self.signals.append((part, events))
        return self.signals.index((part, events))

    def _timers(self) -> list[dict[str, Any]]:
        """The fields of each, but for its law, which each engine supplies itself."""
        assembler, found = self.assembler, []
        following = {part: assembler.layout.by_state(part, NONE) for part in self.model.parts}
        for part, timer, heap in assembler.layout.slots:
            fields = {"state": assembler.first[part.number], "is_counted": part.copies > 1, "piece": NONE}
            fields |= {"origin": timer.origin, "target": timer.target, "then": following[part][timer.target]}
            fields |= {"signal": self._signal(part, timer.events), "heap": assembler.first_heap + heap}
            marks = np.array([0.0, timer.law] if isinstance(timer.law, float) else [0.0])
            if part.chain.is_clock:
                key, marks = part.time_key, self.continuum.marks[part.time_key]
                fields |= {"time": assembler.leaves[key], "piece": assembler.leaves[piece_key(key)]}
            fields |= {"piece_count": len(marks) - 1}
            found.append({**fields, "marks": marks, **playing(part, self.lap, assembler.leaves)})
        return found

    def _add_clock(self, part: Part | None, rate: int, targets: Array, signals: Any, **more: Any) -> None:
        fields = {"rate": rate, "factor": 1.0, "origin": 0, "first": [0, 1], "chances": [1.0], "state": NONE}
        if part:
            fields |= {"state": self.assembler.first[part.number], "is_counted": part.copies > 1}
            fields |= {
                "has_timers": bool(part.chain.timers),
                "timers": self.assembler.layout.by_state(part, NONE),
            }
        self.clocks.append((part, fields | {"targets": targets, "signals": signals} | more))

    def _add_part(self, part: Part) -> None:
        main, size = self._main, len(part.chain.states)
        fixed = []
        for moves in part.chain.moves:
            if not isinstance(moves.rate, Term):
                signals = np.full(len(moves.origin), self._signal(part, moves.events))
                fixed.append(
                    [each[moves.rate > 0] for each in (moves.origin, moves.target, moves.rate, signals)]
                )
                continue
            able = main.attribute(part.number, np.eye(1, size, moves.origin[0])[0])
            is_able = main.emit(op.COMPARE + op.GREATER, able, state.ZERO)
            each = main(self.continuum(moves.rate))
            rate = main.emit(op.WHERE, is_able, main.emit(op.MULTIPLY, able, each), state.ZERO)
            signal = self._signal(part, moves.events)
            self._add_clock(
                part, self._rate(rate, moves.rate), moves.target, [signal], origin=moves.origin[0]
            )
        if not fixed:
            return
        origin, target, rates, heard = map(np.concatenate, zip(*fixed, strict=True))
        order, first, chances = move_table(origin, rates, size)
        leaving, moved = np.bincount(origin, rates, size), (target[order], heard[order])
        if part.copies == 1:
            self._add_clock(
                part, main.attribute(part.number, leaving), *moved, origin=NONE, first=first, chances=chances
            )
            return
        for row in np.flatnonzero(leaving).tolist():
            count = self.assembler.first[part.number] + row
            self._add_clock(
                part, count, *moved, factor=leaving[row], origin=row, first=first[row:], chances=chances
            )

    def _handler(self, handler: Handler) -> state.Handler:
        test, act = Listing(self.assembler, state.PROBE), Listing(self.assembler, state.PROBE)
        # A handler with a clock of its own rings only while its condition holds.
        holds = terms.constant(True, handler.site) if isinstance(handler.trigger, Term) else handler.condition
        made = state.Handler(
            condition=self._blamed(test, holds, ""),
            assignments=len(handler.assignments),
            color=NONE,
            drawn=NONE,
        )
        variables = [variable for variable, _ in handler.assignments]
        made.set(
            variables=[self.assembler.leaves[variable.key] for variable in variables],
            lows=[variable.low for variable in variables],
            highs=[variable.high for variable in variables],
            values=[
                self._blamed(act, term, f"this sets `{v.name}` to {{}}, outside its range {v.low}..{v.high}")
                for v, term in handler.assignments
            ],
        )
        if jump := handler.jump:
            is_random, message = (
                jump.size.kind == "distribution",
                "a jump's size must be finite, and not negative",
            )
            if self.model.is_discrete:
                message = "a discrete queue jumps by a whole number from 0, not by "
                message += "a distribution" if is_random else "{}"
            made.way = -1 if jump.is_down else 1
            made_laws = [
                n for n in terms.walk([jump.size]) if n.op == "deferred" and n.kind == "distribution"
            ]
            if not self.model.is_discrete and self.continuum.changes_within_steps(made_laws):
                made.drawn = len(self.drawn)
                self.drawn.append(jump.size)
            else:
                made.set(size=self._blamed(act, jump.size, message), is_random=is_random)
            if jump.color:
                made.color = self._blamed(act, jump.color, self._color_message())
        made.set(test=test.program(), act=act.program())
        return made

    def _color_message(self) -> str:
        lowest = "1" if self.model.is_unordered else "max(top, 1)"
        return (
            f"color {{}} is not allowed here: it must be a whole number from {lowest} to {self.model.colors}"
        )

    def zones(self, thresholds: list[float]) -> state.Zones:
        model = self.model
        borders = [model.capacity * k / model.slices for k in range(1, model.slices)]
        levels = merged(thresholds, merged(borders, self.stops).tolist())
        uppers = np.append(levels, levels[-1])
        with np.errstate(invalid="ignore"):
            middles = interior(levels, uppers[1:])
        stops = np.where(np.isin(levels, self.stops), np.searchsorted(self.stops, levels), NONE)
        return state.Zones(count=len(levels), levels=uppers, middles=middles, stops=stops)

    def threshold_operands(self) -> list[Term]:
        """The parts of the state on which the thresholds depend."""
        if self.model.is_discrete:
            return []
        nodes = terms.walk(self.continuum.thresholds(self.level_terms), lambda node: LEVEL in node.reads)
        return [arg for node in nodes for arg in node.args if arg.reads and LEVEL not in arg.reads]

    def _common_fields(self) -> dict[str, Any]:
        return {
            "capacity": self.model.capacity,
            "follows_periods": self.watch.follows_periods,
            "follows_delays": self.watch.follows_delays,
            "checks": list(self.checks),
            "check_count": len(self.checks),
            "times": self.watch.times,
            "time_count": len(self.watch.times),
            "stride": math.inf,
            "time_stride": math.inf,
        }

    def _fields(self) -> dict[str, Any]:
        model, main, watch = self.model, self._main, self.watch
        flows = (model.inflow, model.outflow, model.variance)
        fields = self._common_fields() | {
            "colors": model.colors,
            "is_unordered": model.is_unordered,
            "is_discrete": model.is_discrete,
            "is_ito": model.is_ito,
            "is_noisy": has_variance(model),
            "sides_differ": bool(model.colors) or any(LEVEL in flow.reads for flow in flows),
            "inflow": self._blamed(main, model.inflow, "the inflow must be finite, not {}"),
            "outflow": self._blamed(main, model.outflow, "the outflow must be finite, not {}"),
            "variance": self._blamed(
                main, model.variance, "the variance must be finite, and not negative, but it is {}"
            ),
            "absorbs_below": self._blamed(main, model.absorbs_below, ""),
            "absorbs_above": self._blamed(main, model.absorbs_above, ""),
        }
        if model.colors:
            fields["flow_color"] = self._blamed(main, model.flow_color, self._color_message())
        if operands := self.threshold_operands():
            # Each engine answers this question itself.
            fields["zoning"] = main.ask(lambda _: math.nan, list(map(main, operands)))
            self.zoning_question = len(self.assembler.questions) - 1
        else:
            self.zoning_question = NONE
        is_watched = watch.follows_periods or watch.follows_delays or bool(self.checks)
        fields |= self._timing() | self._smoothness() | self._passing() | self._serving()
        is_curved = fields["is_smooth"] or any(LEVEL in term.smooth for term in self.level_terms)
        is_watched = bool(is_watched or self.timers or is_curved or self._goals or fields["has_jobs"])
        if not (model.colors or model.is_discrete or has_variance(model) or operands or is_watched):
            fields |= {"can_cruise": True, "has_plain_bottom": watch.goal != 0 and self._has_plain_bottom()}
        programs = {
            "on_state": main.program(STATE),
            "on_place": main.program(PLACE),
            "on_both": main.program(),
        }
        return fields | programs | recording(watch, self.assembler)

    def _condition(self, listing: Listing, goal: Term) -> int:
        """A comparison of a clock may hold in the piece that begins, or at just this moment."""
        ahead, here = listing(self.continuum(goal)), listing(self.continuum(goal, has_pieces=False))
        return listing.emit(op.MAX, ahead, here)

    def _passing(self) -> dict[str, Any]:
        listing, goals, registers = Listing(self.assembler, state.PROBE), self.watch.goals, []
        for goal in self._goals:
            registers.append(listing.own(self._condition(listing, goal)))
            self.roles[registers[-1]] = Role(goal, "")
        return {
            "on_goals": listing.program(),
            "goals": registers,
            "goal_count": len(registers),
            "passes_needed": goals.needed,
            "moment": NONE if goals.moment is None else goals.moment,
            "ends_at_moment": goals.is_last,
        }

    def _serving(self) -> dict[str, Any]:
        """Each engine supplies the laws itself."""
        service, followed = self.model.service, self.watch.follows_jobs
        fields: dict[str, Any] = {
            "has_jobs": bool(service or followed),
            "follows_sojourns": followed == "sojourn",
        }
        if service:
            message = "the number of servers must be a whole number from 0, not {}"
            fields |= {"has_service": True, "servers": self._blamed(self._main, service.servers, message)}
        return fields

    def _timing(self) -> dict[str, Any]:
        layout, traces = self.assembler.layout, [timer for timer in self.timers if "step" in timer]
        heaps = list(dict.fromkeys(timer["heap"] for timer in (*traces, *self.timers)))
        dials = [number for number, slot in enumerate(layout.slots) if slot.part.chain.is_clock]
        fields: dict[str, Any] = {
            "heaps": heaps,
            "heap_count": len(heaps),
            "dials": dials,
            "dial_count": len(dials),
        }
        if traces:
            fields |= {"trace_count": len(traces), "cycle": traces[0]["time"]}
        elif dials:
            fields["cycle"] = max((self.timers[dial] for dial in dials), key=lambda dial: dial["marks"][-1])[
                "time"
            ]
        return fields | {"most_deadlines": layout.most_deadlines, "tie": layout.tie()}

    def _smoothness(self) -> dict[str, Any]:
        model, along, main = self.model, self.continuum, self._main
        flows = [along(term) for term in (model.inflow, model.outflow, model.variance, model.flow_color)]
        rates = [moves.rate for part in model.parts for moves in part.chain.moves]
        for handler in model.handlers:
            rates += [handler.trigger, handler.condition] if isinstance(handler.trigger, Term) else []
        rates += [check.condition for check in model.checks] + self._goals
        rates += [model.service.servers] if model.service else []
        used = flows + [along(rate) for rate in rates if isinstance(rate, Term)]
        switches = state.ZERO
        for place, switch in enumerate(along.live_switches(used)):
            # With these weights, two changes at once don't cancel.
            weighted = main.emit(op.MULTIPLY, main(switch), self.assembler.constant(math.log(3 + place)))
            switches = main.emit(op.ADD, switches, weighted)
        return {
            "is_smooth": along.varies(*used),
            "is_timed": along.is_timed(*used),
            "has_timed_flows": along.is_timed(*flows),
            "has_smooth_variance": along.varies(flows[2]),
            "switches": switches,
            "tolerance": smooth.TOLERANCE,
            "longest_span": min(periods(model)) / _STEPS_A_PERIOD if along.is_timed(*used) else math.inf,
        }

    def _has_plain_bottom(self) -> bool:
        if (
            self.model.slices
            or not self.model.capacity
            or any(is_about(event, LevelEvent(0.0)) for event in self._triggers())
        ):
            return False
        compared = [
            node for node in terms.walk(self.level_terms) if node.op == "compare" and LEVEL in node.reads
        ]
        first = min(
            [*breakpoints(compared, LEVEL, Grid({}), self.model.capacity).tolist(), self.stops[1], 1.0]
        )
        grid = Grid({LEVEL: np.array([[0.0], [first / 2]])})
        return all(np.ptp(grid(node)) == 0 for node in compared)

    def listeners(self, signal: Happening) -> list[state.Handler]:
        """For a signal, or for a stop."""
        if isinstance(signal, Handler):
            return [self.handlers[signal]]
        return [made for handler, made in self.handlers.items() if is_about(handler.trigger, signal)]


def is_about(event: Event | Term, signal: Happening) -> bool:
    if isinstance(event, LevelEvent):
        return (
            isinstance(signal, LevelEvent)
            and event.buffer == signal.buffer
            and bool(is_close(event.level, signal.level))
        )
    if isinstance(signal, Handler | LevelEvent):
        return False
    return isinstance(event, SourceEvent) and event.matches(*signal)
