"""`mean(integral(X, T, discount))`: X under the mean time that paths spend in each state."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfqlang.compile.long_run import warn_if_delicate
from mfqlang.ir import terms
from mfqlang.ir.measure import Horizon, Measure, Passage
from mfqlang.ir.pieces import breakpoints, polynomial
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.costs.estimate import rate_count
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.laws.timed import Timed
from mfqlang.query.method import SIMULATE, Plan, Question
from mfqlang.query.passage.stopping import Stopped, StoppingMethod, cells_of, stopped_at, with_thresholds_at
from mfqlang.query.statistics.form import check_form
from mfqlang.query.statistics.layout import Law, Measured
from mfqlang.query.statistics.population import Conditioned, Single
from mfqlang.solve.blocks import index_of
from mfqlang.solve.markov.classes import drift_sign
from mfqlang.solve.regimes.graph import Support, top_classes
from mfqlang.solve.transient.occupancy import Occupancy

WIDE_AND_BALANCED = "crosses a very wide range of levels with a mean drift very near zero"


class Spent(Law):
    """The time in the cells of `counted`, which has the shape (zones, states)."""

    # `Occupancy` has checked its total.
    missing_mass = 0.0

    def __init__(self, occupancy: Occupancy, counted: Array) -> None:
        self.occupancy, self._counted = occupancy, counted

    def moments(self, zone: int, low: float, high: float, degree: int, from_top: bool) -> Measured:
        counted = self._counted[zone]
        if not counted.any():
            return Measured(np.zeros((degree + 1, len(counted))))
        return Measured(
            self.occupancy.in_zone(zone, low, high, degree, from_top)[..., : len(counted)] * counted
        )

    def density(self, zone: int, point: float, side: int) -> Measured:
        counted = self._counted[zone]
        if not counted.any():
            return Measured(np.zeros(len(counted)))
        return Measured(self.occupancy.density(index_of(zone), point)[..., : len(counted)] * counted)


class Totals(StoppingMethod):
    """Up to a passage, or for ever, the discounted time in each state takes one solve, at the rate of the discount.

    An exponential end of the rate s adds s to that rate, and other ends are sums of such, as in `state/at_time.py`.
    """

    name = "occupancy"
    scope = "The mean of an `integral`, in a queue without colors."
    accuracy = (
        "About 11 digits up to a passage or `inf`. Up to a number or a law, as for the state at that time."
    )

    def concerns(self, question: Question) -> bool:
        return question.measure.kind == "integral"

    def plan(self, question: Question) -> Plan:
        analysis, measure = question.levels, question.measure
        subject, end, site = measure.subject, measure.time, measure.site
        assert subject is not None and end is not None

        def check() -> None:
            check_form(measure, analysis.layout(measure))

        if not isinstance(end, Passage) and end != math.inf:
            return Plan(
                str(rate_count(end)), question.states, lambda: _to_horizon(analysis, measure, end), check
            )
        refined = analysis
        if not measure.argument:
            # Whether the total is finite depends on the zones in which the subject has each sign.
            sign = Term("compare", (subject, terms.constant(0.0, site)), site, ">", "truth")
            used = [subject if LEVEL in subject.curved else sign]
            cuts = breakpoints(used, LEVEL, analysis.layout(measure).grid, question.model.capacity)
            refined = with_thresholds_at(analysis, cuts.tolist())
        stopped = stopped_at(refined, [end.goal] if isinstance(end, Passage) else [])
        lasting = None if measure.argument else _lasting(stopped, subject)
        infinite = lasting and _infinite_total(stopped, measure, lasting.cells)
        return Plan("1", question.states, lambda: infinite or _to_stop(question, stopped, lasting), check)


def _to_horizon(analysis: LevelAnalysis, measure: Measure, horizon: Horizon) -> float:
    assert measure.subject is not None
    if horizon == 0:
        return 0.0
    compiled, discount = analysis.compiled, measure.argument

    def solve(rates: Array) -> Spent:
        occupancy = Occupancy(compiled.system, compiled.reachable, compiled.start, rates + discount)
        return Spent(occupancy, analysis.occupied)

    solves = analysis.kept(
        ("totals", discount), lambda: Solves(solve, compiled.system.size, analysis.bytes_per_rate)
    )
    return Conditioned(Timed(analysis, analysis.layout(measure), horizon, solves), measure).mean(
        measure.subject
    )


class _Lasting(NamedTuple):
    """The `cells` in which paths spend an infinite mean time, and a support without those that they never leave."""

    cells: Array
    support: Support
    is_endless: bool


def _lasting(stopped: Stopped, subject: Term) -> _Lasting:
    system, episode = stopped.system, stopped.episode
    counts = (stopped.grid(subject) != 0) | polynomial(subject, LEVEL, stopped.grid).is_curved
    support = Support(episode.reachable.nodes.copy())
    cells = np.zeros(stopped.met.shape, bool)
    for members in episode.graph.closed_classes(episode.reachable):
        timed = cells_of(system, members)[:, : stopped.states] & (stopped.met == 0)
        escapes = not system.is_bounded and any(
            drift_sign(*each) > 0 for each in top_classes(system, members)
        )
        if timed.any() and not (escapes and (timed & counts).any()):
            cells |= timed
            support = support.without(members)
    is_endless = False
    for law, rise, fall in [] if system.is_bounded else top_classes(system, support):
        if drift_sign(law, rise, fall) >= 0:
            cells[-1] |= law[: stopped.states] > 0
            is_endless = True
    return _Lasting(cells, support, is_endless)


def _infinite_total(stopped: Stopped, measure: Measure, cells: Array) -> float | None:
    """inf or -inf, or None if the subject is 0 wherever paths last."""
    assert measure.subject is not None
    values = np.broadcast_to(stopped.grid(measure.subject), cells.shape)
    for zone, state in np.argwhere(np.isnan(values) & cells)[:1].tolist():
        stopped.grid.explain(measure.subject, zone, state, ", in a state that can occur")
    signs = set(np.sign(values[cells]).tolist()) - {0.0}
    if len(signs) > 1 or (polynomial(measure.subject, LEVEL, stopped.grid).is_curved & cells).any():
        raise measure.site.error(
            "this total gathers over an infinite mean time, and may be infinite or have no mean",
            f"give it a `discount` or an earlier end; up to a fixed time, {SIMULATE} too",
        )
    return math.inf * signs.pop() if signs else None


def _to_stop(question: Question, stopped: Stopped, lasting: _Lasting | None) -> float:
    measure, system, analysis = question.measure, stopped.system, stopped.analysis
    assert measure.subject is not None
    support = lasting.support if lasting else stopped.episode.reachable
    is_endless = bool(lasting and lasting.is_endless)
    occupancy = analysis.kept(
        ("occupancy", stopped, measure.argument, support.nodes.tobytes()),
        lambda: Occupancy(system, support, stopped.start, measure.argument, is_endless),
    )
    warn_if_delicate(question.model, occupancy.drift_gap, WIDE_AND_BALANCED, question.solver.warn)
    counted = cells_of(system, support)[:, : stopped.states] & (stopped.met == 0)
    population = Single(analysis.layout(measure), Spent(occupancy, counted))
    return Conditioned(population, measure).mean(measure.subject)
