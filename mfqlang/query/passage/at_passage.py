"""The state at the end of a passage, given that it comes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfqlang.compile.long_run import warn_if_delicate
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure, Passage
from mfqlang.ir.scalars import Array, on_numbers
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.laws.levels import by_state
from mfqlang.query.method import SIMULATE, Plan, Question
from mfqlang.query.passage.last_event import LastEvent, mixes_levels
from mfqlang.query.passage.overshoot import with_level
from mfqlang.query.passage.stopping import Stopped, StoppingMethod, cells_of, stopped_at
from mfqlang.query.passage.totals import WIDE_AND_BALANCED, Spent
from mfqlang.query.statistics.form import check_form
from mfqlang.query.statistics.layout import Law, Layout, Measured
from mfqlang.query.statistics.population import Single, statistic
from mfqlang.solve.kernel.rewards import from_the_top
from mfqlang.solve.transient.occupancy import Occupancy

_SIGN = "sign of the level"


class AtPassage(StoppingMethod):
    """The mean time in each state before the passage, times the rate at which that state ends it."""

    name = "the end of a passage"
    scope = "The state `at time time_to(...)`, and `before` it, in a queue without colors."
    accuracy = "About 11 digits."

    def concerns(self, question: Question) -> bool:
        return isinstance(question.measure.time, Passage) and question.measure.kind != "integral"

    def plan(self, question: Question) -> Plan:
        measure, analysis = question.measure, question.levels
        assert isinstance(measure.time, Passage)
        looks_back = any(node.op == "before" for node in terms.walk(measure.terms))
        if looks_back and mixes_levels(analysis, measure):
            return _term_by_term(question)
        ending: _Landing | LastEvent
        if looks_back or question.model.is_discrete:
            ending = LastEvent(analysis, measure.time.goal, measure)
        else:
            ending = _Landing(stopped_at(analysis, [measure.time.goal]), measure)

        def answer() -> float:
            occupancy = _occupancy(ending.stopped)
            warn_if_delicate(question.model, occupancy.drift_gap, WIDE_AND_BALANCED, question.solver.warn)
            population = Single(ending.layout, ending.law(occupancy))
            population.is_normalised = False
            population.why_empty = "the passage never ends, or too rarely to compute"
            return statistic(population, ending.measure)

        return Plan("1", question.states, answer, lambda: check_form(ending.measure, ending.layout))


def _occupancy(stopped: Stopped) -> Occupancy:
    """That of the paths which can still stop."""
    episode = stopped.episode
    return stopped.analysis.kept(
        ("ending", stopped),
        lambda: Occupancy(
            stopped.system, episode.support, stopped.start, 0.0, bool(episode.top_drifts - {-1})
        ),
    )


def _term_by_term(question: Question) -> Plan:
    """The mean of a sum, such as the last jump `before(level) - level`, needs no joint law."""
    model, measure, solver = question
    subject = measure.subject
    assert subject is not None
    is_scaled = subject.op in ("*", "/") and subject.args[1].op == "constant"
    is_scaled |= subject.op == "*" and subject.args[0].op == "constant"
    if measure.kind != "mean" or not (is_scaled or subject.op in ("+", "-", "negate")):
        raise measure.site.error(
            "in a fluid queue with jumps, `before` can be joined with the level at the passage only in a sum's mean,"
            " or where that level is compared with a number",
            f"ask about each in its own measure; {SIMULATE} as it is",
        )

    def each(ask: Callable[[Measure], object]) -> list[object]:
        return [
            arg.data if arg.op == "constant" else ask(replace(measure, subject=arg)) for arg in subject.args
        ]

    def answer() -> float:
        means = [mean for mean in each(lambda part: solver(model, part)) if isinstance(mean, float)]
        return on_numbers(subject.op, means, subject.site)

    def check() -> None:
        each(lambda part: solver.check(model, part))

    return Plan("2", question.states, answer, check)


class _Landing:
    """Where a fluid level ends: in the zones of the buffer, and then on each piece beyond an end that a jump can reach.

    A layout's variable is never negative, so the measure reads the level as a sign times that variable.
    """

    def __init__(self, stopped: Stopped, measure: Measure) -> None:
        self.stopped, inside = stopped, stopped.analysis.layout(measure)
        self.beyond = [
            (end, piece, met[piece] > 0)
            for end, met in zip(stopped.ends, stopped.met_beyond, strict=True)
            for piece in np.flatnonzero(met[:, end.sizes.states].any(axis=1)).tolist()
        ]
        low = np.append(inside.low, [end.edge + end.low[piece] for end, piece, _ in self.beyond])
        high = np.append(inside.high, [end.edge + end.high[piece] for end, piece, _ in self.beyond])
        rows = [*range(len(inside.low)), *(2 * end.index for end, *_ in self.beyond)]
        signs = np.append(np.ones(len(inside.low)), [end.way for end, *_ in self.beyond])
        self.layout = Layout(
            LEVEL, low, high, inside.grid.rows(np.array(rows)).having({_SIGN: signs[:, None]})
        )
        self.measure, site = measure, measure.site
        if (signs < 0).any():
            level = Term("*", (terms.leaf(_SIGN, site), terms.leaf(LEVEL, site, is_continuous=True)), site)
            self.measure = measure.with_each_term(lambda term: with_level(term, level))

    def law(self, occupancy: Occupancy) -> Law:
        return _LandingLaw(self, occupancy)


class _LandingLaw(Spent):
    def __init__(self, landing: _Landing, occupancy: Occupancy) -> None:
        stopped = landing.stopped
        cells = cells_of(stopped.system, stopped.episode.support)[:, : stopped.states]
        super().__init__(occupancy, cells & (stopped.met > 0))
        self._beyond, self._inside = landing.beyond, len(cells)

    def _overshoot(self, zone: int, low: float, high: float, degree: int) -> Array:
        """A jump that passes an end spends a time of 1 there, in the phase that it has then."""
        end, _, is_met = self._beyond[zone - self._inside]
        found = end.sizes.moments(self.occupancy.mass(end.index), low - end.edge, high - end.edge, degree)
        return np.asarray(by_state(found, end.sizes.states, len(is_met)) * is_met)

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        if zone < self._inside:
            return super().moments(zone, low, high, degree, from_top)
        found = self._overshoot(zone, low, high, degree)
        return Measured(from_the_top(found, high - low) if from_top else found)

    def density(self, zone: int, point: float, side: int) -> Measured:
        if zone < self._inside:
            return super().density(zone, point, side)
        return Measured(self._overshoot(zone, point, point, -1)[0])
