"""The refinement that puts one of two buffers on ever finer meshes."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Buffer, LevelEvent
from mfqlang.ir.pieces import merged
from mfqlang.ir.terms import Term
from mfqlang.query.method import SIMULATE, Question
from mfqlang.query.refine.landmarks import distinct
from mfqlang.query.refine.pair.algebra import all_of, any_of, applied, compared, level_of, negated, rebinding
from mfqlang.query.refine.pair.coupling import Coupling
from mfqlang.query.refine.pair.queue import Meshed, flows_spelt_out
from mfqlang.query.refine.pair.reach import Reach, has_jumps, is_smooth, mesh
from mfqlang.query.refine.refinement import Refinement, Twin, refinements_of, rung

# A buffer is first cut where its tail has fallen to this share.
FIRST_TAIL = 1e-7
# A cut moves at most this many times the mass beyond it, since the paths that it shortens last a while.
_CUT_FACTOR = 20.0
# The mass that a cut moves is like that above this share of the cut.
_NEAR_CUT = 0.7
# At the cut, a period is at most this many times as long as usual.
_LONG_PERIOD = 16.0
# The steps spread a point mass. A window reaches this many deviations of that spread to either side, and the mass
# is at most this many times the window's excess.
_SPREAD, _TIE_FACTOR = 1.5, 2.0


def coupling_of(question: Question) -> Coupling:
    return question.solver.kept((Coupling, question.model), lambda: Coupling(question.model))


def reach_of(question: Question) -> Reach:
    return question.solver.kept(
        (Reach, question.model), lambda: Reach(coupling_of(question), question.solver)
    )


def starts_afresh(measure: Measure) -> bool:
    """Whether it follows a path from the start, and so needs no long run."""
    return measure.time is not None or measure.family == "passage" or measure.family.startswith("time_to")


def comparisons(used: list[Term], *buffers: Buffer) -> list[Term]:
    """Those that compare the levels of all these buffers."""
    keys = {buffer.key for buffer in buffers}
    nodes = [node for node in terms.walk(used) if node.op == "compare"]
    return [node for node in nodes if keys <= node.args[0].smooth | node.args[1].smooth]


def why_exact(question: Question, buffer: Buffer) -> str | None:
    """Why this buffer can't be the one in cells."""
    model, measure, _ = question
    if has_jumps(model, buffer):
        return "it has jumps"
    if isinstance(measure.event, LevelEvent) and measure.event.buffer == buffer.number:
        return "the event is one of its level"
    if measure.buffer == buffer.number and any(q.name != "passage" for q in measure.quantities):
        return f"the `{measure.quantities[0]}` is its own"
    if measure.buffer == buffer.number and measure.kind in ("loss_ratio", "throughput"):
        return f"the `{measure.kind}` is its own"
    subject = measure.subject if measure.kind in ("quantile", "density") else None
    if subject and buffer.key in flows_spelt_out(coupling_of(question))(subject).smooth:
        return f"the `{measure.kind}` reads its level"
    if starts_afresh(measure) and buffer.capacity == math.inf:
        return "it is infinite, and the question is not about the long run"
    if starts_afresh(measure) and not isinstance(buffer.start_level, float):
        return "its start level is random"
    return None


class Cells(Refinement):
    """Its rungs also refine whatever else needs it, at the same fineness. `tail` says where a wide buffer is cut."""

    def __init__(self, question: Question, exact: Buffer, tail: float = FIRST_TAIL) -> None:
        self._question, self._coupling = question, coupling_of(question)
        self.exact, self.other, self.tail = exact, self._coupling.other(exact), tail
        self.name = f"ever more cells of `{self.other.name}`"
        # The part of the last climb's error that the cut makes.
        self.cut_error = 0.0
        self._measure = question.measure.with_each_term(flows_spelt_out(self._coupling))

    def concerns(self, question: Question) -> bool:
        return len(question.model.buffers) == 2

    @cached_property
    def _plain(self) -> Question:
        """A queue of the rungs' kind that takes no solve to make, for the other refinements to look at."""
        model, measure, solver = self._question
        levels = self._coupling.zones(self.other)
        queue = solver.kept((Meshed, model, self.exact), lambda: Meshed(self._coupling, self.exact, levels))
        return Question(queue.model, queue.measure(measure), solver)

    @cached_property
    def beside(self) -> list[Refinement]:
        return refinements_of(self._plain)

    def refusal(self, question: Question) -> ModelError | None:
        site, exact, other = question.measure.site, self.exact, self.other
        if is_smooth(question.model, exact):
            return site.error(
                f"this needs the exact level of `{exact.name}`, with which rates vary smoothly",
                f"give `{exact.name}` a `capacity` and `slices`; or {SIMULATE}",
            )
        if self.beside and other.capacity == math.inf:
            return site.error(
                f"`{other.name}` is infinite, in a pair of buffers with a general law, a timer or a clock",
                f"give it a `capacity`, or use phase-type laws; or {SIMULATE}",
            )
        return next(filter(None, (each.refusal(self._plain) for each in self.beside)), None)

    def instability(self, question: Question) -> ModelError | None:
        return None if starts_afresh(question.measure) else reach_of(question).instability()

    def nudged(self, question: Question) -> Twin | None:
        return next(filter(None, (each.nudged(question) for each in self.beside)), None)

    def known_value(self, question: Question) -> float | None:
        known = (each.known_value(self._plain) for each in self.beside)
        return math.inf if math.inf in known else None

    def powers(self, question: Question) -> tuple[float, ...]:
        return (1, 2, 3, 4, 5, 6, 7, *(power for each in self.beside for power in each.powers(self._plain)))

    @cached_property
    def _asked_levels(self) -> list[float]:
        """A comparison of both levels changes its form where it meets a threshold of the exact buffer."""
        coupling, used = self._coupling, self._measure.all_terms
        alone = [node for node in comparisons(used, self.exact) if not comparisons([node], self.other)]
        levels = [*coupling.thresholds[self.exact.number], *coupling.breakpoints(alone, self.exact)]
        known = {self.exact.key, self.other.key}
        used = [
            node
            for node in comparisons(used, self.other)
            if node.args[0].smooth | node.args[1].smooth <= known
        ]
        found = coupling.breakpoints(used, self.other, np.array(levels))
        start = self.other.start_level
        return [*found, start] if starts_afresh(self._measure) and isinstance(start, float) else found

    @cached_property
    def _cut(self) -> tuple[float, float]:
        """The top of the mesh, and the chance of a level above it."""
        question, other = self._question, self.other
        if starts_afresh(question.measure) or self.beside:
            return other.capacity, 0.0
        reach = reach_of(question)
        cut, beyond = question.solver.kept((reach, other, self.tail), lambda: reach.cut(other, self.tail))
        highest = max(self._asked_levels, default=0.0)
        return min(cut + highest if 2 * highest > cut else cut, other.capacity), beyond

    def _queue(self, question: Question, k: int) -> Meshed:
        """The question is this one or its twin, whose buffers may be copies."""
        model, _, solver = question
        top, other = self._cut[0], self.other
        marks = tuple(merged(self._asked_levels, self._coupling.thresholds[other.number]).tolist())

        def made() -> Meshed:
            levels = mesh(marks, top, top < other.capacity, k, *([1] if other.slices else []))
            return Meshed(coupling_of(question), model.buffers[self.exact.number], levels)

        return solver.kept((Meshed, model, other.number, marks, top, k), made)

    def rung(self, question: Question, k: int) -> Question:
        queue = self._queue(question, k)
        return rung(Question(queue.model, queue.measure(question.measure), question.solver), k)

    def unseen_error(self, question: Question, finest: Question, k: int, value: float) -> float:
        queue = self._queue(question, k)
        meshed = Question(queue.model, queue.measure(question.measure), question.solver)
        self.cut_error = self._cut_error(k, value)
        error = sum(each.unseen_error(meshed, finest, k, value) for each in self.beside)
        return error + self.cut_error + self._tie_error(k, value)

    def _on_rung(self, k: int, measure: Measure) -> float:
        model, measure, solver = self.rung(self._question._replace(measure=measure), k)
        return float(solver(model, measure))

    def _cut_error(self, k: int, value: float) -> float:
        """The mass that the cut moves, times what the measure makes of the states near it."""
        (top, beyond), measure = self._cut, self._measure
        if top == self.other.capacity:
            return 0.0
        moved, site = _CUT_FACTOR * beyond, measure.site
        is_high = compared(level_of(self.other), ">", _NEAR_CUT * top)
        high = self._on_rung(k, Measure("prob", site, is_high))
        if measure.kind == "frequency":
            often = self._on_rung(k, replace(measure, given=all_of(is_high, measure.given)))
            return moved * max(often / (high or 1.0), value)
        if measure.given:
            moved /= self._on_rung(k, replace(measure, kind="prob", subject=measure.given, given=None))
        if measure.kind in ("prob", "loss_ratio"):
            return moved
        if measure.kind == "quantile":
            return moved * abs(value) / (1 - measure.argument or moved)
        if measure.kind not in ("mean", "variance") or not measure.subject:
            return moved * abs(value)
        if measure.family != "state":
            return moved * abs(value) * _LONG_PERIOD ** (2 if measure.kind == "variance" else 1)
        size = applied("^", measure.subject, 2.0)
        try:
            square = self._on_rung(k, Measure("mean", site, size, all_of(is_high, measure.given)))
        except ModelError:  # the condition never holds up there
            square = 0.0
        return moved * max(square if measure.kind == "variance" else math.sqrt(square), abs(value))

    def _tie_error(self, k: int, value: float) -> float:
        """What a point mass on the edge of a comparison may hide, since the steps put half of it on either side.

        A path from a corner keeps to one line until the state changes. So mass gathers on that line, and where it
        ends. Such a mass is what a window around the edge holds, less what a smooth density would put there.
        """
        measure, error = self._measure, 0.0
        if measure.family != "state" or measure.kind == "frequency":
            return 0.0
        width = _SPREAD * self._cut[0] / math.sqrt(4 * k)
        edges = dict.fromkeys(
            [*comparisons(measure.terms, self.exact), *comparisons(measure.terms, self.other)]
        )
        for edge in edges:
            if rests := self._rests_on(edge):
                gap = applied("-", *edge.args)
                windows = (
                    all_of(rests, compared(gap, ">", -w), compared(gap, "<", w)) for w in (width, 2 * width)
                )
                near, wide = (
                    self._on_rung(k, replace(measure, kind="prob", subject=each)) for each in windows
                )
                error += _TIE_FACTOR * abs(2 * near - wide)
        return error if measure.kind == "prob" else error * max(abs(value), 1.0)

    def _rests_on(self, edge: Term) -> Term | None:
        """The condition under which the two sides of a comparison keep their distance. None if no mass gathers."""
        coupling, buffers = self._coupling, self._coupling.model.buffers
        read = [buffer for buffer in buffers if comparisons([edge], buffer)]
        at_corner = all_of(*map(coupling.at_threshold, read))
        if len(read) == 1:
            buffer, other = read[0], coupling.other(read[0])
            if not distinct(coupling.breakpoints([edge], buffer), coupling.thresholds[buffer.number]):
                return None
            # The level stops at the moment when the other reaches a threshold, or the path began at a known point.
            moved = [
                all_of(
                    compared(level_of(other), "==", level), side.moves(other, -way), side.moves(buffer, along)
                )
                for level in coupling.thresholds[other.number]
                for way, side in coupling.sides(other, level, coupling.flows).items()
                for along in (-1, 1)
            ]
            rests = all_of(coupling.is_still(buffer), negated(at_corner))
            stops = all_of(rests, any_of(*moved)) if moved else None
            return rests if stops and coupling.ever(stops) else None
        zero = terms.constant(0.0, edge.site)
        speeds = [terms.where(coupling.is_still(b), zero, coupling.flows.drift(b), b.site) for b in buffers]
        later = rebinding({b.key: applied("+", level_of(b), speeds[b.number]) for b in buffers})
        gap = applied("-", *edge.args)
        rests = all_of(compared(later(gap), "==", gap), negated(at_corner))
        is_moving = negated(all_of(*map(coupling.is_still, buffers)))
        return rests if coupling.ever(all_of(rests, is_moving)) else None
