"""The chain that sets the outflow, and the time that it takes to serve what an arriving unit finds."""

from __future__ import annotations

from threading import Lock

import numpy as np

from mfqlang.ir.scalars import Array
from mfqlang.ir.site import Site
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.inversion.time_law import Chances, Duration, FiniteTimes
from mfqlang.query.laws.analysis import LevelAnalysis
from mfqlang.query.laws.levels import dynamics_in
from mfqlang.query.statistics.layout import Measured
from mfqlang.solve.blocks import Edges, Rates, accumulate, index_of, is_regime, regime_zone, threshold_zone
from mfqlang.solve.transient.service import InRealNumbers, service_reward
from mfqlang.solve.transient.tags import raw_moments

# Rates that differ by less than this share are one rate, computed in two ways.
_SAME_RATE = 1e-12
# For the same reason, states are sorted into classes by only this many decimals of their rates' mantissas.
_SIGNATURE_DIGITS = 13
# From this many states on, complex rows are quicker as pairs of real ones.
_FEWEST_TO_SPLIT = 64


class Server:
    """The fewest classes of states that tell the future outflow. It must not depend on the level, above 0.

    `classes` gives the class of each state, `rates` the outflow of each class, and `_moves` the rates between
    classes. `admitted`, of shape (zones, states), is the flow that enters.
    """

    def __init__(self, analysis: LevelAnalysis, site: Site) -> None:
        self._analysis = analysis
        # Every rate goes down the same ladders, which grow on demand, so threads must take turns.
        self._turn = Lock()
        self._refusal = site.error(
            "`delay` has no exact solution when service depends on the level",
            "the outflow, and all that it depends on, must be the same at every level above 0",
        )
        self.admitted = analysis.flows.inflow.copy()
        if analysis.compiled.system.is_bounded:
            self.admitted[-1] = np.minimum(self.admitted[-1], analysis.flows.outflow[-1])
        self.classes = np.zeros(analysis.table.environment.size, int)
        # If the level stays at 0, any server will do.
        self.rates: Array = np.ones(1)
        self._moves: Array = np.zeros((1, 1))
        self._lump_states()
        self._refuse_changes_at_thresholds()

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
                dynamics: self._into_classes(dynamics.rates, count) for dynamics in dict.fromkeys(by_zone)
            }
            moves = self._common([leaving[dynamics] for dynamics in by_zone], occupied)
            signature = np.column_stack([self.classes, moves])
            self.rates, self._moves = outflow[states[firsts], 0], moves[states[firsts]]

    def _refuse_changes_at_thresholds(self) -> None:
        """Arriving at a level above 0 must not change the class."""
        analysis, size = self._analysis, len(self.classes)
        for index, threshold in enumerate(analysis.compiled.system.thresholds[1:], start=1):
            if threshold.arrival:
                changes = self._into_classes(threshold.arrival, len(self.rates))
                if changes[analysis.recurrent.arriving[index, :size]].any():
                    raise self._refusal

    def _into_classes(self, edges: Edges, count: int) -> Array:
        """The rate from each state into each class but its own, of shape (states, count)."""
        size = len(self.classes)
        edges = edges.only((edges.origin < size) & (edges.target < size))
        edges = edges.only(self.classes[edges.origin] != self.classes[edges.target])
        cells = edges.origin * count + self.classes[edges.target]
        return accumulate(cells, edges.weight, size * count).reshape(size, count)

    def _common(self, by_zone: Array | list[Array], occupied: Array) -> Array:
        """Each state's row, which must be the same in every zone where the state occurs. It is NaN if there is none."""
        common = np.full(by_zone[0].shape, np.nan)
        for values, states in zip(by_zone, occupied, strict=True):
            if (np.abs(values - common)[states] > _SAME_RATE * np.abs(values[states])).any():
                raise self._refusal
            common[states] = values[states]
        return common

    def _averaged(self, moves: Array, rates: Array, s: Rates, ending: Array) -> Array:
        """`service_reward`, averaged over the admitted fluid that finds a level above 0.

        The shape is (*s.shape, stages), where the server has a copy of each class for each stage.
        """
        law, levels = self._analysis.stationary.law, np.append(self._analysis.compiled.levels, np.inf)
        masses, size = self._analysis.stationary.masses(), len(self.classes)
        entering, reward = service_reward(moves, rates, s, ending)
        is_split = entering.dtype.kind == "c" and size >= _FEWEST_TO_SPLIT
        if is_split:
            reward = InRealNumbers.of(reward)
        total = np.zeros((*np.shape(s), len(reward.initial), size), float if is_split else entering.dtype)
        for zone in range(regime_zone(0), len(masses)):
            index = index_of(zone)
            if is_regime(zone):
                with self._turn:
                    found = law.weighted(index, levels[index], levels[index + 1], reward)[..., :size]
            else:
                found = np.outer(reward.initial, masses[zone])
            total += reward.shift(levels[index]) @ found * self.admitted[zone]
        if is_split:
            total = InRealNumbers.joined(total)
        by_class = (entering @ total).reshape(*np.shape(s), len(self.rates), -1, size)
        is_own = (self.classes == np.arange(len(self.rates))[:, None])[:, None, :]
        return np.asarray((by_class * is_own).sum(axis=(-3, -1)) / (masses * self.admitted).sum())

    def delay(self) -> Duration:
        """The law of the wait. Its moments come from a server that counts the events of a Poisson process in stages."""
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
    return np.asarray(np.ldexp(np.round(mantissa, _SIGNATURE_DIGITS), exponent))
