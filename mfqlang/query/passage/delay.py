"""`delay`: the first-in-first-out wait of a unit of admitted flow."""

from __future__ import annotations

import numpy as np

from mfqlang.diagnostics import ModelError
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import Array
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.costs.estimate import RATES, Estimate
from mfqlang.query.costs.levels import level_costs
from mfqlang.query.inversion.durations import check_duration, duration_statistic, races_in
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.inversion.time_law import Chances, Duration, FiniteTimes
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.method import Method, Plan, Question
from mfqlang.query.state.measures import refuse_negative_flows
from mfqlang.query.statistics.layout import Measured
from mfqlang.query.statistics.population import Single, statistic
from mfqlang.solve.blocks import Edges, Rates, accumulate
from mfqlang.solve.transient.service import service_reward
from mfqlang.solve.transient.tags import raw_moments


class Delay(Method):
    name = "delay"
    scope = "`delay` in a first-order queue whose service does not depend on the level."
    accuracy = "About 12 digits for moments, and at a constant outflow. Other values have an error estimate."

    def concerns(self, question: Question) -> bool:
        return question.measure.family == "delay"

    def refusal(self, question: Question) -> ModelError | None:
        model, site = question.model, question.measure.site
        if model.colors:
            return site.error("colored fluid leaves from the top, so it has no first-in-first-out `delay`")
        if model.is_discrete or any(handler.jump for handler in model.handlers):
            return site.error(
                "`delay` is for flows, and this queue has jumps", "use `level` `seen by` the arrival"
            )
        analysis = question.analysis
        if analysis.flows.variance[analysis.occupied].any():
            return site.error(
                "Brownian fluid has no units to follow, so `delay` has no meaning with `variance`"
            )
        return None

    def cost(self, question: Question) -> Estimate:
        return level_costs(question.levels).delay(question.measure)

    def plan(self, question: Question) -> Plan:
        return _plan(question.levels, question.measure)


def _plan(analysis: LevelAnalysis, measure: Measure) -> Plan:
    site = measure.site
    refuse_negative_flows(analysis, "delay", site)
    server = analysis.kept("server", lambda: _Server(analysis, site))
    is_steady = len(server.rates) == 1 and not races_in(measure)

    def answer() -> float:
        if not (analysis.stationary.masses() * server.admitted).sum() > 0:
            raise site.error("no fluid is admitted, so there is no `delay`")
        if not is_steady:
            duration = analysis.kept("delay", server.delay)
            return duration_statistic(duration, measure.quantities[0].key, Grid({}), measure)
        rate = terms.constant(float(server.rates[0]), site)
        wait = Term("/", (terms.leaf(LEVEL, site, is_continuous=True), rate), site)
        of_level = measure.with_replaced(
            {node: wait for node in terms.walk(measure.terms) if node.op == "leaf"}
        )
        population = Single(analysis.layout(measure, server.admitted), analysis.stationary)
        population.is_normalised = False
        return statistic(population, of_level)

    solves = "1 shared" if is_steady else f"1 shared + {RATES} or more integrals"
    return Plan(solves, analysis.table.environment.size, answer, lambda: check_duration(measure))


class _Server:
    """The fewest classes of states that tell the future outflow. It must not depend on the level, above 0."""

    def __init__(self, analysis: LevelAnalysis, site: Site) -> None:
        self._analysis, compiled, table = analysis, analysis.compiled, analysis.table
        system, size = compiled.system, table.environment.size
        self.admitted = analysis.flows.inflow.copy()
        if system.is_bounded:
            self.admitted[-1] = np.minimum(self.admitted[-1], analysis.flows.outflow[-1])
        occupied = compiled.occupied(analysis.recurrent)
        occupied[0] = False
        zones = [
            system.regimes[row // 2] if row % 2 else system.thresholds[row // 2].dynamics
            for row in range(len(occupied))
        ]
        self._refusal = site.error(
            "`delay` has no exact solution when service depends on the level",
            "the outflow, and all that it depends on, must be the same at every level above 0",
        )
        states = np.flatnonzero(occupied.any(axis=0))
        outflow = self._common(analysis.flows.outflow[..., None], occupied)
        self.classes, count = np.zeros(size, int), 0
        signature = outflow
        while (
            len(
                labels := np.unique(
                    _rounded(signature[states]), axis=0, return_index=True, return_inverse=True
                )[1]
            )
            > count
        ):
            count = len(labels)
            self.classes[states] = np.unique(_rounded(signature[states]), axis=0, return_inverse=True)[
                1
            ].ravel()
            by_zone = {zone: self._into_classes(zone.rates, count) for zone in dict.fromkeys(zones)}
            moves = self._common([by_zone[zone] for zone in zones], occupied)
            signature = np.column_stack([self.classes, moves])
            self.rates, self._moves = outflow[states[labels], 0], moves[states[labels]]
        if not count:  # the level stays at 0, so any server will do
            self.rates, self._moves = np.ones(1), np.zeros((1, 1))
        for index, threshold in list(enumerate(system.thresholds))[1:]:
            if (
                threshold.arrival
                and self._into_classes(threshold.arrival, max(count, 1))[
                    analysis.recurrent.arriving[index, :size]
                ].any()
            ):
                raise self._refusal

    def _into_classes(self, edges: Edges, count: int) -> Array:
        size = len(self.classes)
        edges = edges.only((edges.origin < size) & (edges.target < size))
        edges = edges.only(self.classes[edges.origin] != self.classes[edges.target])
        return accumulate(
            edges.origin * count + self.classes[edges.target], edges.weight, size * count
        ).reshape(size, count)

    def _common(self, by_row: Array | list[Array], occupied: Array) -> Array:
        common = np.full(by_row[0].shape, np.nan)
        for values, states in zip(by_row, occupied, strict=True):
            if (np.abs(values - common)[states] > 1e-12 * np.abs(values[states])).any():
                raise self._refusal
            common[states] = values[states]
        return common

    def _averaged(self, moves: Array, rates: Array, s: Rates, ending: Array) -> Array:
        """Over the admitted fluid that finds a level above 0; by stage, if the server has copies."""
        law, levels = self._analysis.stationary.law, np.append(self._analysis.compiled.levels, np.inf)
        masses, size = self._analysis.stationary.masses(), len(self.classes)
        entering, weight = service_reward(moves, rates, s, ending)
        total = np.zeros((*np.shape(s), len(weight.initial), size), entering.dtype)
        for row in range(1, len(masses)):
            low = levels[row // 2]
            if row % 2:
                found = law.weighted(row // 2, low, levels[row // 2 + 1], weight)[..., :size]
            else:
                found = np.outer(weight.initial, masses[row])
            total += weight.shift(low) @ found * self.admitted[row]
        by_class = (entering @ total).reshape(*np.shape(s), len(self.rates), -1, size)
        is_own = (self.classes == np.arange(len(self.rates))[:, None])[:, None, :]
        return np.asarray((by_class * is_own).sum(axis=(-3, -1)) / (masses * self.admitted).sum())

    def delay(self) -> Duration:
        flows = self._analysis.stationary.masses() * self.admitted
        at_once, waiting = (np.array([part.sum() / flows.sum()]) for part in (flows[0], flows[1:]))

        def moments(degree: int) -> Array:
            stages, same = np.eye(degree + 1), np.eye(len(self.rates))

            def reached(rate: float) -> Array:
                moves = np.kron(self._moves, stages) + np.kron(same, rate * np.eye(degree + 1, k=1))
                ending = np.append(np.tile(stages[-1], len(same)), 0.0)
                return self._averaged(moves, self.rates.repeat(degree + 1), 0.0, ending)[::-1, None]

            return raw_moments(reached, degree, self._moves.max() or 1.0)

        def chances(ending: Array) -> Chances:
            return Chances(
                Solves(lambda s: self._averaged(self._moves, self.rates, s, ending), len(self.classes))
            )

        served = np.append(np.ones(len(self.rates)), 0.0)
        times = FiniteTimes(at_once, Measured(waiting), chances(served), chances(1 - served), can_tilt=True)
        return Duration(lambda: times, moments, self._analysis.frequency)


def _rounded(values: Array) -> Array:
    mantissa, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.round(mantissa, 13), exponent))
