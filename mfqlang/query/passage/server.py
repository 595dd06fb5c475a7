"""The chain that sets the outflow, and the time that it takes to serve a backlog."""

from __future__ import annotations

from threading import Lock

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import Array
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.inversion.durations import races_in
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.inversion.time_law import Chances, Duration, FiniteTimes
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.laws.levels import dynamics_in
from mfqlang.query.method import SIMULATE
from mfqlang.query.passage.backlog import Backlog
from mfqlang.query.statistics.layout import Measured
from mfqlang.solve.blocks import Edges, Rates, accumulate, threshold_zone
from mfqlang.solve.transient.service import InRealNumbers, service_reward
from mfqlang.solve.transient.tags import raw_moments

# Rates that differ by less than this share are one rate, computed in two ways.
_SAME_RATE = 1e-12
# For the same reason, states are sorted into classes by only this many decimals of their rates' mantissas.
_SIGNATURE_DIGITS = 13
# From this many states on, complex rows are quicker as pairs of real ones.
_FEWEST_TO_SPLIT = 64


def server_of(analysis: LevelAnalysis, name: str, site: Site) -> Server:
    """`name` is the quantity that is asked for."""
    return analysis.kept("server", lambda: Server(analysis, name, site))


class Server:
    """The fewest classes of states that tell the future outflow. It must not depend on the level, above 0.

    `classes` gives the class of each state, `rates` the outflow of each class, and `_moves` the rates between
    classes. A jump takes no time, so a move that starts one leads at once to the class in which it lands.
    """

    def __init__(self, analysis: LevelAnalysis, name: str, site: Site) -> None:
        self._analysis = analysis
        # Every rate goes down the same ladders, which grow on demand, so threads must take turns.
        self._turn = Lock()
        self._refusal = site.error(
            f"`{name}` has no exact solution when service depends on the level",
            "the outflow, and all that it depends on, must be the same at every level above 0"
            + ("" if name == "delay" else f"; {SIMULATE}"),
        )
        self.classes = np.zeros(analysis.table.environment.size, int)
        # If the level stays at 0, any server will do.
        self.rates: Array = np.ones(1)
        self._moves: Array = np.zeros((1, 1))
        self._lump_states()
        self._refuse_changes_at_thresholds()

    @property
    def phase_classes(self) -> Array:
        """The class of each state, and then of each jump phase."""
        return np.asarray(self.classes[self._analysis.compiled.state])

    def is_steady_for(self, measure: Measure) -> bool:
        """Whether the measure needs no transform, since its time is the backlog over a constant outflow."""
        return len(self.rates) == 1 and not races_in(measure)

    def in_levels(self, measure: Measure) -> Measure:
        """Such a measure, with that quotient in the place of its time."""
        site = measure.site
        rate = terms.constant(float(self.rates[0]), site)
        time = Term("/", (terms.leaf(LEVEL, site, is_continuous=True), rate), site)
        return measure.with_replaced({node: time for node in terms.walk(measure.terms) if node.op == "leaf"})

    def _lump_states(self) -> None:
        """Starts with a class for each outflow, and splits classes whose states leave them at different rates.

        When no class splits, the classes form a Markov chain: the coarsest ordinary lumping.
        """
        analysis = self._analysis
        occupied = analysis.compiled.occupied(analysis.recurrent)
        occupied[threshold_zone(0)] = False
        states = np.flatnonzero(occupied.any(axis=0))
        by_zone = [dynamics_in(analysis.compiled.system, zone) for zone in range(len(occupied))]
        outflow = self._common(analysis.flows.outflow[..., None], occupied)
        signature, count = outflow, 0
        while True:
            _, firsts, classes = np.unique(
                _rounded(signature[states]), axis=0, return_index=True, return_inverse=True
            )
            if len(firsts) <= count:
                return
            count = len(firsts)
            self.classes[states] = classes.ravel()
            leaving = {
                dynamics: self._into_classes(dynamics.rates, count)[: len(self.classes)]
                for dynamics in dict.fromkeys(by_zone)
            }
            moves = self._common([leaving[dynamics] for dynamics in by_zone], occupied)
            signature = np.column_stack([self.classes, moves])
            self.rates, self._moves = outflow[states[firsts], 0], moves[states[firsts]]

    def _refuse_changes_at_thresholds(self) -> None:
        """Arriving at a level above 0 must not change the class."""
        analysis = self._analysis
        for index, threshold in enumerate(analysis.compiled.system.thresholds[1:], start=1):
            if threshold.arrival:
                changes = self._into_classes(threshold.arrival, len(self.rates))
                if changes[analysis.recurrent.arriving[index]].any():
                    raise self._refusal

    def _into_classes(self, edges: Edges, count: int) -> Array:
        """The rate from each phase into each class but its own, of shape (phases, count)."""
        classes = self.phase_classes
        size = len(classes)
        edges = edges.only(classes[edges.origin] != classes[edges.target])
        cells = edges.origin * count + classes[edges.target]
        return accumulate(cells, edges.weight, size * count).reshape(size, count)

    def _common(self, by_zone: Array | list[Array], occupied: Array) -> Array:
        """Each state's row, which must be the same in every zone where the state occurs. It is NaN if there is none."""
        common = np.full(by_zone[0].shape, np.nan)
        for values, states in zip(by_zone, occupied, strict=True):
            if (np.abs(values - common)[states] > _SAME_RATE * np.abs(values[states])).any():
                raise self._refusal
            common[states] = values[states]
        return common

    def _averaged(self, backlog: Backlog, moves: Array, rates: Array, s: Rates, ending: Array) -> Array:
        """`service_reward`, averaged over the backlogs above 0.

        The shape is (*s.shape, stages), where the server has a copy of each class for each stage.
        """
        edges, count = backlog.edges, len(self.rates)
        entering, reward = service_reward(moves, rates, s, ending)
        is_split = entering.dtype.kind == "c" and backlog.law.system.size >= _FEWEST_TO_SPLIT
        if is_split:
            reward = InRealNumbers.of(reward)
        total = np.zeros((*np.shape(s), len(reward.initial), count), float if is_split else entering.dtype)
        for index, masses in enumerate(backlog.at_thresholds):
            if index and masses.any():
                total += reward.at(edges[index]) * masses
        for index, weights in enumerate(backlog.in_regimes):
            if weights.any():
                with self._turn:
                    found = backlog.law.weighted(index, edges[index], edges[index + 1], reward)
                total += reward.shift(edges[index]) @ (found @ weights)
        if is_split:
            total = InRealNumbers.joined(total)
        by_class = (entering @ total).reshape(*np.shape(s), count, -1, count)
        return np.asarray(np.einsum("...iji->...j", by_class) / backlog.total)

    def time_for(self, backlog: Backlog) -> Duration:
        """The time to serve it. Its moments come from a server that counts the events of a Poisson process in stages."""
        at_once, waiting = (
            np.array([part / backlog.total]) for part in (backlog.at_thresholds[0].sum(), backlog.positive)
        )

        def moments(degree: int) -> Array:
            stages, same = np.eye(degree + 1), np.eye(len(self.rates))

            def reached(rate: float) -> Array:
                moves = np.kron(self._moves, stages) + np.kron(same, rate * np.eye(degree + 1, k=1))
                ending = np.append(np.tile(stages[-1], len(same)), 0.0)
                return self._averaged(backlog, moves, self.rates.repeat(degree + 1), 0.0, ending)[::-1, None]

            return raw_moments(reached, degree, self._moves.max() or 1.0)

        def chances(ending: Array) -> Chances:
            return Chances(
                Solves(
                    lambda s: self._averaged(backlog, self._moves, self.rates, s, ending), len(self.classes)
                )
            )

        served = np.append(np.ones(len(self.rates)), 0.0)
        times = FiniteTimes(at_once, Measured(waiting), chances(served), chances(1 - served), can_tilt=True)
        return Duration(lambda: times, moments, self._analysis.frequency)


def _rounded(values: Array) -> Array:
    mantissa, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.round(mantissa, _SIGNATURE_DIGITS), exponent))
