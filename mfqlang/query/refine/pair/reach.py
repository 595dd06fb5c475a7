"""Whether each of two buffers is stable, and how high its level goes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from mfqlang.compile.environment import Environment
from mfqlang.compile.long_run import Load, Unstable, unstable
from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Buffer, Model
from mfqlang.ir.pieces import merged
from mfqlang.ir.scalars import Array, bound_of
from mfqlang.ir.terms import Term
from mfqlang.query.method import SIMULATE, Question, Solver
from mfqlang.query.refine.pair.algebra import compared, level_of
from mfqlang.query.refine.pair.coupling import Coupling
from mfqlang.query.refine.pair.queue import Meshed
from mfqlang.query.refine.refinement import rung

# The cells of the first rung, and the fewest between two levels that the mesh must have.
_CELLS, _FEWEST_CELLS = 4, 2
# In a buffer that is cut, the last cell is wider than the first by the exponential of this.
_GRADING = 2.0
# A pilot has about this many states, and a fineness between these.
_PILOT_STATES, _PILOT_FINENESS = 250, (2, 8)
# The first guess of a cut is this many times the way that a level goes between two changes of state.
_FIRST_CUT = 30.0
# A level this many times its highest threshold stands for one that is far above them all.
_FAR = 1e6
# Flows that differ by less than this share are in balance.
_BALANCE = 1e-9


def mesh(marks: Iterable[float], top: float, is_graded: bool, k: int, fewest: int = _FEWEST_CELLS) -> Array:
    """From 0 to `top`, through the marks. Each k has the same shape, so that the error is a series in 1/k."""
    ends = merged([x for x in marks if 0 < x < top], [0.0, top])
    stretch, levels = math.expm1(_GRADING), [0.0]
    for low, high in pairwise(ends.tolist()):
        start, end = (math.log1p(stretch * x / top) / _GRADING if is_graded else x / top for x in (low, high))
        places = np.linspace(start, end, k * max(fewest, round(_CELLS * (end - start))) + 1)[1:-1]
        levels += [*(top * (np.expm1(_GRADING * places) / stretch if is_graded else places)), high]
    return np.array(levels)


@contextmanager
def held_warnings(solver: Solver) -> Iterator[list[Diagnostic]]:
    held: list[Diagnostic] = []
    warn, solver.warn = solver.warn, held.append
    try:
        yield held
    finally:
        solver.warn = warn


def has_jumps(model: Model, buffer: Buffer) -> bool:
    return any(handler.jump and handler.jump.buffer == buffer.number for handler in model.handlers)


def is_smooth(model: Model, buffer: Buffer) -> bool:
    return any(buffer.key in term.smooth for term in model.terms())


class Reach:
    def __init__(self, coupling: Coupling, solver: Solver) -> None:
        self._coupling, self._model, self._solver = coupling, coupling.model, solver
        self._pilots: dict[int, Meshed] = {}

    def _asked(self, queue: Meshed, kind: str, subject: Term, argument: float = 0.0) -> float:
        measure = queue.measure(Measure(kind, self._model.site, subject, argument=argument))
        with held_warnings(self._solver):
            model, measure, solver = rung(Question(queue.model, measure, self._solver), 2)
            return solver(model, measure)

    def _saturated_load(self, buffer: Buffer) -> Load | None:
        """Its mean flows while its level is very high. None if the other buffer is unstable then."""
        coupling = self._coupling
        far = _FAR * max(coupling.thresholds[buffer.number][-1], 1.0)
        queue = Meshed(coupling, coupling.other(buffer), np.array([far]))
        try:
            inflow, outflow = (self._asked(queue, "mean", side[buffer.number]) for side in coupling.flows)
        except Unstable:
            return None
        blur = _BALANCE * abs(outflow) + bound_of(inflow) + bound_of(outflow)
        return Load(inflow, outflow, -1 if inflow < outflow - blur else 1)

    @cached_property
    def _loads(self) -> dict[Buffer, Load | None]:
        """Of the infinite buffers. One with jumps is always exact, so its rungs show whether it is stable."""
        model = self._model
        endless = [b for b in model.buffers if b.capacity == math.inf and not has_jumps(model, b)]
        return {buffer: self._saturated_load(buffer) for buffer in endless}

    def instability(self) -> ModelError | None:
        """A pair is stable if it drifts back along each edge that attracts it, as a random walk in a quadrant is."""
        model = self._model
        for buffer, load in self._loads.items():
            if load and load.sign >= 0:
                return unstable(replace(model, name=buffer.name, site=buffer.site), load, "")
        if len(self._loads) == 2 and not any(self._loads.values()):
            names = " and ".join(f"`{buffer.name}`" for buffer in model.buffers)
            message = (
                f"{names} are unstable: while both are high, neither has a mean outflow above its mean inflow"
            )
            return Unstable(model.site.error(message, "give them a `capacity`, or lower the load").diagnostic)
        return None

    def _first_guess(self, buffer: Buffer) -> float:
        coupling, environment = self._coupling, Environment(self._model)
        other = coupling.other(buffer)
        grid = coupling.grid(other, coupling.zones(other)).having(
            {buffer.key: coupling.zones(buffer)[:, None]}
        )
        drifts = np.abs(grid(coupling.flows.drift(buffer)))
        rates = [found.factor.mean() for found in environment.transitions if len(found.factor)]
        way = float(drifts[np.isfinite(drifts)].mean() / min(rates, default=1.0))
        return coupling.thresholds[buffer.number][-1] + _FIRST_CUT * (way or 1.0)

    def _pilot(self, exact: Buffer, top: float) -> Meshed:
        """Cells would blur the tail that is sought, so here it is the other buffer that has them."""
        coupling, other = self._coupling, self._coupling.other(exact)
        k = int(np.clip(_PILOT_STATES // (_CELLS * self._model.state_count), *_PILOT_FINENESS))
        levels = mesh(coupling.thresholds[other.number], top, top < other.capacity, k, 1)
        return Meshed(coupling, exact, levels)

    def _level_with_tail(self, pilot: Meshed, buffer: Buffer, tail: float) -> float:
        """Beyond the quantiles that a double can name, the tail is taken to be exponential."""
        level, nameable = level_of(buffer), max(tail, 1e-12)
        found = float(self._asked(pilot, "quantile", level, 1 - nameable))
        return min(found * math.log(tail) / math.log(nameable), buffer.capacity)

    def _settled_pilot(self, buffer: Buffer) -> Meshed:
        """If both are infinite, each is cut where a pilot with the other's last cut says."""
        if buffer.number not in self._pilots:
            other = self._coupling.other(buffer)
            top = other.capacity
            if top == math.inf:
                top = self._first_guess(other)
                own = self._level_with_tail(self._pilot(buffer, top), buffer, 1e-5)
                top = self._level_with_tail(self._pilot(other, own or top), other, 1e-5) or top
            self._pilots[buffer.number] = self._pilot(buffer, top)
        return self._pilots[buffer.number]

    def cut(self, buffer: Buffer, share: float) -> tuple[float, float]:
        """A level that it exceeds for at most this share of the time that it is not empty, and that chance."""
        other = self._coupling.other(buffer)
        try:
            if has_jumps(self._model, other):
                raise buffer.site.error(
                    f"`{buffer.name}` is infinite, and is coupled to a buffer with jumps",
                    f"give it a `capacity`; or {SIMULATE}",
                )
            if buffer.capacity < math.inf and is_smooth(self._model, buffer):
                return buffer.capacity, 0.0
            pilot = self._settled_pilot(buffer)
            tail = share * (float(self._asked(pilot, "prob", compared(level_of(buffer), ">", 0.0))) or 1.0)
            level = self._level_with_tail(pilot, buffer, tail)
        except ModelError:
            if buffer.capacity == math.inf:
                raise
            return buffer.capacity, 0.0
        if 2 * level >= buffer.capacity:
            return buffer.capacity, 0.0
        return level or min(self._first_guess(buffer), buffer.capacity), tail
