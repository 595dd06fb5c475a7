"""The method for a large first-order queue at a fixed time: inversion, on only the states that matter by then."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from mfqlang.compile.uncolored import Uncolored
from mfqlang.diagnostics import ModelError
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent
from mfqlang.ir.scalars import Array, error_of, estimated, rounding_of
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.query.costs.budget import MARGIN
from mfqlang.query.costs.estimate import RATES, Estimate, at_rates, counted
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.laws.analysis import Analysis, LevelAnalysis
from mfqlang.query.laws.levels import LevelStateLaw
from mfqlang.query.laws.timed import Timed
from mfqlang.query.method import Declined, Plan, Question
from mfqlang.query.state.at_time import AtFixedTime
from mfqlang.query.statistics.integrand import Integrand
from mfqlang.query.statistics.layout import Layout
from mfqlang.query.statistics.population import Population
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.cost import kernel_work
from mfqlang.solve.memory import available
from mfqlang.solve.regimes.law import WORST_IMBALANCE
from mfqlang.solve.threads import numerics
from mfqlang.solve.transient.pruning import Pruned, likely_phases, pruned

# A model with fewer states, or a quicker inversion, is left alone.
_FEWEST_STATES, _FEWEST_SECONDS = 100, 2.0
# The first guess must leave out enough to save at least a fifth of the time.
_MOST_KEPT = 0.92
# The chance that paths may lose, at each try. Later tries are for rare events.
_ALLOWED = (1e-10, 1e-16, 1e-28, 1e-60, 1e-140)
# What is left out may add this share of the value to its error.
_WANTED = 1e-7
# Roughly the bytes that a kept solve holds for each pair of phases in a zone.
_PAIR_BYTES = 500


def _cost(compiled: Uncolored, time: float, phases: Array) -> Estimate:
    kept = np.tile(phases, (compiled.table.row_count, 1))
    support = Pruned(compiled.system, compiled.reachable, compiled.start, kept).support
    work = kernel_work(compiled.system, support, rate=RATES / time)
    return at_rates(work, counted(phases.sum(), "likely state"), RATES, keeps_laws=True)


class _Likely:
    """The solves for one time and one allowed loss. `lost` bounds the chance that they lose."""

    def __init__(self, analysis: LevelAnalysis, time: float, allowed: float) -> None:
        self._compiled = compiled = analysis.compiled
        room = available().bytes

        def fits(phases: Array) -> bool:
            return MARGIN * _cost(compiled, time, phases).needed < room

        with numerics(_FEWEST_STATES):
            self._pruned = pruned(compiled.system, compiled.reachable, compiled.start, time, allowed, fits)
            self.lost = self._pruned.lost_by(time)
        sizes = self._pruned.support.inside.sum(axis=1)
        self.size = int(max(sizes.max(), 1))
        pairs = (sizes**2).sum() + (self._pruned.support.at.sum(axis=1) ** 2).sum() / 5
        self.solves = Solves(self._solve, self.size, _PAIR_BYTES * float(1 + pairs))

    def _solve(self, rates: Array) -> LevelStateLaw:
        solved = self._pruned.law(rates)
        law, lost = LevelStateLaw(self._compiled, solved), self._pruned.entries(solved, rates)[1]
        law.missing_mass = float(np.abs(solved.total + lost.sum(axis=(-2, -1)) - 1).max())
        if not law.missing_mass < WORST_IMBALANCE:
            raise SolveError("the solution fails its own check of total mass")
        return law


class _Bounded(Timed):
    """Each expectation's error also covers the paths that were lost, at the most that they could add."""

    def __init__(self, analysis: LevelAnalysis, layout: Layout, time: float, likely: _Likely, lost: float):
        super().__init__(analysis, layout, time, likely.solves)
        self._lost, self._highest, self._occupied = lost, _highest_level(analysis, time), analysis.occupied

    def expect(self, term: Term, site: Site, centre: float = -math.inf) -> float:
        largest = self._largest(Integrand(term, self.layout, site))
        if not largest < math.inf:
            raise Declined
        value = super().expect(term, site, centre)
        return estimated(value, error_of(value) + self._lost * largest, rounding_of(value))

    def _largest(self, integrand: Integrand) -> float:
        """A bound on the term's size, wherever a path can be."""
        pieces, rate = integrand.pieces, self.layout.rate
        if integrand.is_curved.any():
            return math.inf
        widths = np.maximum(np.minimum(pieces.high, self._highest) - pieces.low, 0)
        powers = widths[:, None] ** np.arange(len(integrand.coefficients))[:, None, None]
        sizes = np.where(integrand.coefficients == 0, 0, np.abs(integrand.coefficients) * powers).sum(axis=0)
        can_occur = self._occupied[pieces.zone] & (pieces.low <= self._highest)[:, None]
        largest = np.where(can_occur, sizes, 0).max()
        return float(largest * (1.0 if rate is None else np.nanmax(rate)))


def _highest_level(analysis: LevelAnalysis, time: float) -> float:
    compiled, capacity = analysis.compiled, analysis.table.model.capacity
    if (compiled.direction > 0).any():
        return capacity
    rise = max(0.0, *(float(regime.drift.max()) for regime in compiled.system.regimes))
    return min(capacity, float(compiled.levels[compiled.start.threshold]) + rise * time)


class _Try(AtFixedTime):
    """One try. With `counts_loss` off, it gives the error of the inversion alone."""

    def __init__(self, likely: _Likely, counts_loss: bool) -> None:
        self._likely, self._lost = likely, likely.lost if counts_loss else 0.0

    def population(self, analysis: Analysis, layout: Layout, measure: Measure) -> Population:
        assert isinstance(analysis, LevelAnalysis) and isinstance(measure.time, float)
        return _Bounded(analysis, layout, measure.time, self._likely, self._lost)


class OnLikelyStates(AtFixedTime):
    """The inversion of `AtFixedTime`, for the paths that keep to likely states: see `solve/transient/pruning.py`."""

    name = "inversion on likely states"
    scope = "`prob`, `mean`, `variance` and `quantile` at a fixed time, in a first-order queue with many unlikely states."
    accuracy = (
        "It aims at 7 digits. The error estimate includes a bound on all that the states left out could add."
    )

    def concerns(self, question: Question) -> bool:
        model, measure = question.model, question.measure
        if model.is_discrete or model.colors or model.state_count < _FEWEST_STATES:
            return False
        if not (super().concerns(question) and measure.time) or isinstance(measure.event, LevelEvent):
            return False
        if measure.kind not in ("prob", "mean", "variance", "quantile", "frequency"):
            return False
        analysis = question.levels
        if analysis.flows.variance.any() or not analysis.compiled.system.regimes:
            return False
        if super().cost(question).cost.seconds < _FEWEST_SECONDS:
            return False
        reachable = analysis.compiled.reachable.nodes.any(axis=(0, 1))
        return bool(0 < self._guess(question, _ALLOWED[0]).sum() < _MOST_KEPT * reachable.sum())

    def _guess(self, question: Question, allowed: float) -> Array:
        compiled, time = question.levels.compiled, question.measure.time
        assert isinstance(time, float)

        def guess() -> Array:
            try:
                return likely_phases(compiled.system, compiled.start, time, allowed)
            except RuntimeError:  # the matrix is singular to doubles
                return np.ones(compiled.system.size, bool)

        return question.levels.kept(("likely phases", time, allowed), guess)

    def cost(self, question: Question) -> Estimate:
        """That of the first guess, which the solve then narrows."""
        compiled, time = question.levels.compiled, question.measure.time
        assert isinstance(time, float)
        return _cost(compiled, time, self._guess(question, _ALLOWED[0]))

    def plan(self, question: Question) -> Plan:
        return super().plan(question)._replace(answer=partial(self._answer, question))

    def _answer(self, question: Question) -> float:
        """Keeps more states for as long as those left out could matter."""
        analysis, time = question.levels, question.measure.time
        assert isinstance(time, float)
        enough = math.inf
        for allowed in _ALLOWED:
            if allowed > enough:
                continue
            if self._guess(question, allowed).all():
                break
            try:
                likely = _likely(analysis, time, allowed)
                with numerics(likely.size):
                    value, alone = (_Try(likely, counts).plan(question).answer() for counts in (True, False))
            except (ModelError, SolveError):
                # A condition may hold only in the states left out. A true fault is met again by the next method.
                continue
            added, wanted = error_of(value) - error_of(alone), max(_WANTED * abs(value), error_of(alone))
            if added <= wanted and math.isfinite(value):
                return value
            enough = allowed * wanted / added if 0 < wanted < added < math.inf else math.inf
        raise Declined


def _likely(analysis: LevelAnalysis, time: float, allowed: float) -> _Likely:
    """States that serve for a time serve for all earlier ones, so each octave of time shares its solves."""
    reach = 2.0 ** math.ceil(math.log2(time))
    # Solves are large, so only the latest are kept.
    latest: dict[tuple[float, float], _Likely] = analysis.kept("likely", dict)
    found = next((each for (until, loss), each in latest.items() if until == reach and loss <= allowed), None)
    if found is None:
        latest.clear()
        found = latest[reach, allowed] = _Likely(analysis, reach, allowed)
    return found
