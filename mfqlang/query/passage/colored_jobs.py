"""`sojourn` in a colored queue, which lasts until the level is back where the job found it."""

from __future__ import annotations

from functools import cache

import numpy as np

from mfqlang.compile.events import Effects
from mfqlang.compile.jobs import Choice
from mfqlang.ir.grid import Grid
from mfqlang.ir.scalars import Array
from mfqlang.query.costs.colors import color_costs
from mfqlang.query.costs.estimate import RATES, Estimate
from mfqlang.query.inversion.durations import check_duration, duration_statistic
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.inversion.time_law import Chances, Duration, FiniteTimes
from mfqlang.query.laws.colors import ColorAnalysis
from mfqlang.query.method import Method, Plan, Question
from mfqlang.query.passage.job_measures import SOJOURN, no_jobs
from mfqlang.query.statistics.layout import Measured
from mfqlang.query.statistics.population import SMALLEST_RELIABLE
from mfqlang.solve.blocks import Edges
from mfqlang.solve.colored.sojourn import ColoredSojourn


class ColoredJobTimes(Method):
    """The long-run law gives the color and the phase in which jobs begin; see `solve/colored/sojourn.py`."""

    name = "colored jobs"
    scope = "`sojourn` in a colored queue."
    accuracy = "About 11 digits for moments. The rest has an error estimate."
    knows = frozenset({"customer"})

    def concerns(self, question: Question) -> bool:
        return question.measure.family == "customer" and question.model.colors > 0

    def cost(self, question: Question) -> Estimate:
        return color_costs(question.analysis).duration(question.measure)

    def plan(self, question: Question) -> Plan:
        analysis, measure = question.analysis, question.measure
        assert isinstance(analysis, ColorAnalysis)
        analysis.require_long_run()
        choice = Choice(measure.event)

        def duration() -> Duration:
            starts = _starts(analysis, choice)
            if not sum(start.sum() for start in starts.values()) > SMALLEST_RELIABLE:
                raise no_jobs(measure)
            sojourn = ColoredSojourn(analysis.stationary.shapes, starts)
            solves = Solves(sojourn.race, max(len(shape.phases) for shape in analysis.shapes.values()))
            sooner, later = Chances(solves, slice(1)), Chances(solves, slice(1, 2))
            times = FiniteTimes(np.zeros(1), Measured(np.ones(1)), sooner, later, can_tilt=True)
            return Duration(lambda: times, sojourn.moments, analysis.frequency)

        def answer() -> float:
            law = analysis.kept((SOJOURN, choice), duration)
            return duration_statistic(law, SOJOURN.key, Grid({}), measure)

        return Plan(f"1 shared + {RATES} or more", question.states, answer, lambda: check_duration(measure))


def _starts(analysis: ColorAnalysis, choice: Choice) -> dict[int, Array]:
    """By color: the rate at which the chosen jobs begin in each of its rising phases."""
    compiled, law, size = analysis.compiled, analysis.stationary, analysis.table.environment.size
    rising = {color: law.shapes[color].phases[law.shapes[color].drift > 0] for color in law.colors}
    starts = {color: np.zeros(len(phases)) for color, phases in rising.items()}

    @cache
    def launches(effects: Effects, finds_empty: bool) -> list[tuple[int, Edges]]:
        """The edges into the first phases, by how far they lift the color."""
        found = []
        for jumps in effects.jumps:
            if choice.takes(jumps, finds_empty):
                edges, which = compiled.jump_phases.launched(jumps)
                found += [(by, edges.only(jumps.lift[which] == by)) for by in set(jumps.lift.tolist())]
        return found

    def add(color: int, by_state: Array, effects: Effects) -> None:
        for by, edges in launches(effects, color == 0):
            _, target, rate = edges._replace(weight=edges.weight * by_state[edges.origin])
            if rate.any():
                places = rising[color + by].searchsorted(target[rate != 0])
                np.add.at(starts[color + by], places, rate[rate != 0])

    for color, time in law.occupancy.items():
        shape = law.shapes[color]
        is_timed = shape.clock > 0
        add(color, np.bincount(shape.phases[is_timed], time[is_timed], size), compiled.events.timed(color))
    if on_empty := compiled.events.on_arrival(0.0, 0):
        # A phase of arrival is left at the rate 1, so the time in it is the rate of the arrivals.
        arrived = law.shapes[0].phases - compiled.stack.arrival_offset
        rates = np.bincount(compiled.state[arrived[arrived >= 0]], law.occupancy[0][arrived >= 0], size)
        add(0, rates, on_empty)
    return starts
