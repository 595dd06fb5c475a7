"""The laws of the level and of the delay of a class that has others above it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.measure import Measure
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.inversion.solves import Solves
from mfqlang.query.inversion.time_law import Chances, Duration, FiniteTimes
from mfqlang.query.networks.total import TotalQueue, generator_from
from mfqlang.query.statistics.differences import difference
from mfqlang.query.statistics.layout import Measured
from mfqlang.solve.blocks import SolveError
from mfqlang.solve.cost import DOUBLE
from mfqlang.solve.priority import Total, departures, lower_empty, lower_level
from mfqlang.solve.sparse.clearing import Passage
from mfqlang.solve.sparse.factor import Factor
from mfqlang.solve.transient.tags import raw_moments

# States are sorted into kinds by this many decimals of their rates' mantissas, so that rounding parts none.
_SIGNATURE_DIGITS = 13
# As in `compile/rhythm.py`: what has decayed by exp(-25) no longer counts, and moves balance to this share.
_DEAD, _BALANCE_TOLERANCE = 25.0, 1e-6
# Roughly the bytes that the transform at one rate needs for each pair of states.
_PAIR_BYTES = 200


@dataclass(frozen=True, eq=False)
class View:
    """The fewest lumps of states that one kind of measure needs, which form a Markov chain with the sparse `moves`.

    `lumps` gives the lump of each state, and `firsts` a state of each lump. `column` gives for each lump the
    column of `columns` that shows the measure all that it reads of the environment.
    """

    is_delay: bool
    lumps: Array
    firsts: Array
    moves: Any
    column: Array
    columns: Grid

    @property
    def size(self) -> int:
        return len(self.firsts)


class LowerClass:
    """`upper` is the inflow of all the higher classes, and `inflow` this one's."""

    def __init__(self, total: TotalQueue, upper: Term, inflow: Term) -> None:
        self.total, self._drift, self._inflow = total, total.drift(upper), total.by_state(inflow)
        self._views: dict[tuple[bool, bytes], View] = {}
        self._laws: dict[View, list[Duration]] = {}

    @property
    def footprint(self) -> int:
        return int(self.total.cost.bytes / DOUBLE)

    @property
    def is_fed(self) -> bool:
        return bool(self._inflow.any())

    def view(self, measure: Measure) -> View:
        """A measure of the level reads it as `LEVEL`."""
        is_delay, total = measure.family == "delay", self.total
        parts = [
            arg for node in terms.walk(measure.terms, lambda node: LEVEL in node.reads) for arg in node.args
        ]
        read = [] if is_delay else [t for t in (*measure.terms, *parts) if t.reads and LEVEL not in t.reads]
        examples, column = _kinds(_signatures(0 * self._drift, *map(total.by_state, read)))
        key = is_delay, column.tobytes()
        if key not in self._views:
            told = np.column_stack([column, self._drift, *([] if is_delay else [self._inflow])])
            firsts, lumps, moves = _lumped(total.moves, told)
            self._views[key] = View(
                is_delay, lumps, firsts, moves, column[firsts], total.grid.columns(examples)
            )
        return self._views[key]

    def laws(self, view: View) -> list[Duration]:
        """One for each variant of the total's law. They share their solves."""
        if view not in self._laws:
            self._laws[view] = (self._delay if view.is_delay else self._level)(view)
        return self._laws[view]

    def passage(self, view: View) -> Passage:
        """The one whose time is the delay."""
        logs = np.full(view.size, -np.inf)
        np.logaddexp.at(logs, view.lumps, self.total.log_law)
        chain = Factor(generator_from(view.moves), logs, self._drift[view.firsts][None])
        return Passage(self.total.law(_sums(view.lumps, self._inflow)), chain)

    def _delay(self, view: View) -> list[Duration]:
        found = self.total.law(_sums(view.lumps, self._inflow))
        carried = (found.empty[0] + found.busy[0]).sum()
        moves, drift, clock = view.moves.toarray(), self._drift[view.firsts], np.ones(view.size)

        def transform(leak: Array) -> Array:
            served, leaked, _ = departures(found, moves, leak, drift)
            return np.asarray(np.stack([served.sum(axis=-1), leaked], axis=-1) / carried)

        def by_stage(stages: int, staged: Array) -> Array:
            drifts = np.tile(drift, stages)
            served = departures(_in_first_stage(found, stages), staged, 0 * drifts, drifts).served
            return np.asarray(served.reshape(len(served), stages, -1).sum(axis=-1, keepdims=True) / carried)

        solves, moments = _solves(transform, clock, 2 * len(found.empty)), _moments(moves, clock, by_stage)
        frequency = self._frequency(np.ones(self.total.size))

        def law(variant: int) -> Duration:
            at_once, waiting = (
                mass[variant].sum(keepdims=True) / carried for mass in (found.empty, found.busy)
            )
            sooner, later = (
                Chances(solves, slice(place, place + 1)) for place in (2 * variant, 2 * variant + 1)
            )
            times = FiniteTimes(at_once, Measured(waiting), sooner, later, can_tilt=True)
            return Duration(lambda: times, lambda degree: moments(degree)[:, variant], frequency)

        return list(map(law, range(len(found.empty))))

    def _level(self, view: View) -> list[Duration]:
        found = self.total.law(_sums(view.lumps, self._inflow))
        empty = self.total.law(_sums(view.lumps, np.ones(self.total.size))).empty
        moves, drift, inflow = view.moves.toarray(), self._drift[view.firsts], self._inflow[view.firsts]
        width = int(view.column.max()) + 1
        shown = np.eye(width)[view.column]

        def transform(leak: Array) -> Array:
            if not self.is_fed:
                return np.broadcast_to(dry, (*leak.shape[:-1], *dry.shape))
            return np.asarray(lower_level(found, empty, moves, leak, drift) @ shown)

        def by_stage(stages: int, staged: Array) -> Array:
            drifts, starts = np.tile(drift, stages), np.pad(empty, ((0, 0), (0, view.size * (stages - 1))))
            law = lower_level(_in_first_stage(found, stages), starts, staged, 0 * drifts, drifts)
            return np.asarray(law.reshape(len(law), stages, -1) @ shown)

        dry = lower_empty(empty, moves, inflow, drift) @ shown
        whole = transform(0 * inflow)
        solves, moments = _solves(transform, inflow, dry.size), _moments(moves, inflow, by_stage)
        frequency = self._frequency(self._inflow)

        def law(variant: int) -> Duration:
            own = slice(variant * width, (variant + 1) * width)
            times = FiniteTimes(
                (empty[variant] * (drift < 0)) @ shown + dry[variant],
                difference(whole[variant], dry[variant]),
                Chances(solves, own, dry[variant]),
                Chances(solves, own, whole[variant], sign=-1),
                can_tilt=True,
            )
            return Duration(lambda: times, lambda degree: moments(degree)[:, variant], frequency, width=width)

        return list(map(law, range(len(empty))))

    def _frequency(self, clock: Array) -> Callable[[float], float]:
        """How fast a law can oscillate along this clock: not at all if the environment is reversible."""
        total, runs = self.total, clock > 0
        if not runs.any() or _is_reversible(total.moves):
            return lambda _: 0.0
        leaving, speed = total.moves.sum(axis=1), np.abs(total.drift(total.model.inflow))
        per_level = (leaving[speed > 0] / speed[speed > 0]).max(initial=0)
        rate = ((leaving + per_level * np.abs(self._drift))[runs] / clock[runs]).max()
        return lambda point: math.sqrt(2 * rate * _DEAD / point)


def _is_reversible(moves: Any) -> bool:
    """Whether the law that balances the moves along a spanning tree balances all of them."""
    from scipy.sparse.csgraph import breadth_first_order

    if not moves.nnz or ((moves > 0) != (moves.T > 0)).nnz:
        return not moves.nnz
    order, parent = breadth_first_order(moves, 0)
    children, log_law = order[1:], np.zeros(moves.shape[0])
    steps = np.log(moves[parent[children], children] / moves[children, parent[children]])
    for child, step in zip(children.tolist(), steps.ravel().tolist(), strict=True):
        log_law[child] = log_law[parent[child]] + step
    origin, target = moves.nonzero()
    ratios = np.log(moves[origin, target] / moves[target, origin]).ravel()
    return bool(np.abs(log_law[target] - log_law[origin] - ratios).max() < _BALANCE_TOLERANCE)


def _sums(lumps: Array, weights: Array) -> Any:
    return sparse.csr_array((weights, (np.arange(len(lumps)), lumps)))


def _kinds(signatures: Array) -> tuple[Array, Array]:
    """The first state with each signature, and the kind of each state. Kinds are numbered as they first appear."""
    _, firsts, kinds = np.unique(signatures, return_index=True, return_inverse=True)
    return np.sort(firsts), np.argsort(np.argsort(firsts))[kinds]


def _scrambled(bits: Array) -> Array:
    """The last step of SplitMix64, after which sums of different words agree with a chance of 2⁻⁶⁴."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(bits ^ (bits >> np.uint64(31)))


def _signatures(*columns: Array) -> Array:
    """One word for each row of these columns of numbers."""
    words = np.ones(len(columns[0]), np.uint64)
    for column in columns:
        words = _scrambled(_scrambled(words) + (column + 0.0).view(np.uint64))
    return words


def _rounded(values: Array) -> Array:
    mantissa, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.round(mantissa, _SIGNATURE_DIGITS), exponent) + 0.0)


def _lumped(moves: Any, told: Array) -> tuple[Array, Array, Any]:
    """The coarsest ordinary lumping that parts states with different rows of `told`, as in `View`."""
    firsts, lumps = _kinds(_signatures(*_rounded(told).T))
    cells = moves.tocoo()
    while True:
        leaves = lumps[cells.row] != lumps[cells.col]
        places = cells.row[leaves], lumps[cells.col[leaves]]
        into = sparse.csr_array((cells.data[leaves], places), shape=(len(lumps), len(firsts)))
        running = np.cumsum(np.append(np.uint64(0), _signatures(into.indices, _rounded(into.data))))
        finer = _kinds(_signatures(lumps) + np.diff(running[into.indptr]))
        if len(finer[0]) == len(firsts):
            return firsts, lumps, into[firsts]
        firsts, lumps = finer


def _solves(transform: Callable[[Array], Array], clock: Array, width: int) -> Solves[Array]:
    """`transform` takes the leak in each state. At a negative rate where it diverges, it counts as NaN."""

    def solve(rates: Array) -> Array:
        try:
            return transform(np.multiply.outer(rates, clock)).reshape(len(rates), width)
        except (SolveError, np.linalg.LinAlgError):
            if (rates.real >= 0).all():
                raise
            return np.full((len(rates), width), np.nan)

    return Solves(solve, len(clock), _PAIR_BYTES * len(clock) ** 2)


def _in_first_stage(found: Total, stages: int) -> Total:
    size = found.empty.shape[1]
    return found.weighted(np.eye(size, stages * size))


def _moments(moves: Array, clock: Array, by_stage: Callable[[int, Array], Array]) -> Callable[[int], Array]:
    """Raw moments by order, variant and column, from a chain that counts a Poisson process on the clock in stages."""

    @cache
    def moments(degree: int) -> Array:
        stages, variants = degree + 1, 0

        def reached(rate: float) -> Array:
            nonlocal variants
            staged = np.kron(np.eye(stages), moves) + np.kron(np.eye(stages, k=1), np.diag(rate * clock))
            found = np.maximum(by_stage(stages, staged), 0)
            variants = len(found)
            return np.hstack(list(found))

        found = raw_moments(reached, degree, (moves.max() or 1.0) / (clock.max() or 1.0))
        return found.reshape(stages, variants, -1)

    return moments
