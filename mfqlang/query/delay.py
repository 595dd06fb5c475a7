"""`delay`: the first-in-first-out wait of a unit of admitted flow."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mfqlang.elaborate import terms
from mfqlang.elaborate.grid import Grid
from mfqlang.elaborate.measures import Measure
from mfqlang.elaborate.scalars import Array
from mfqlang.elaborate.site import Site
from mfqlang.elaborate.terms import LEVEL, Term
from mfqlang.query.analysis import Analysis, LevelAnalysis
from mfqlang.query.durations import duration_statistic, races_in
from mfqlang.query.layout import Measured
from mfqlang.query.population import Single, statistic
from mfqlang.query.solves import Solves
from mfqlang.query.state_measures import refuse_negative_flows
from mfqlang.query.time_law import Chances, Duration, FiniteTimes
from mfqlang.solve.blocks import Edges, Rates, accumulate
from mfqlang.solve.service import service_weight
from mfqlang.solve.tags import raw_moments


def delay_answer(analysis: Analysis, measure: Measure) -> tuple[str, str, Callable[[], float]]:
    site, model = measure.site, analysis.table.model
    if not isinstance(analysis, LevelAnalysis):
        raise site.error("colored fluid leaves from the top, so it has no first-in-first-out `delay`")
    if model.is_discrete or any(handler.jump for handler in model.handlers):
        raise site.error(
            "`delay` is for flows, and this queue has jumps", "use `level` `seen by` the arrival"
        )
    if analysis.flows.variance[analysis.occupied].any():
        raise site.error("Brownian fluid has no units to follow, so `delay` has no meaning with `variance`")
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

    return "delay", "1 shared" if is_steady else "1 shared + 57 or more integrals", answer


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
            system.stretches[row // 2] if row % 2 else system.thresholds[row // 2].zone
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
        entering, weight = service_weight(moves, rates, s, ending)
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
