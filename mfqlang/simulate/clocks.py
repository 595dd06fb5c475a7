"""Everything that happens at a rate: the sources' transitions, and the handlers with clocks of their own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mfqlang.ir.model import Handler, Label, Model, Moves, Part, SourceEvent
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import Term
from mfqlang.simulate.draws import pick
from mfqlang.simulate.lanes import Lanes, View

NOTHING = -1


class Ring(NamedTuple):
    """The lanes in which a clock rang. `signal` numbers the event or handler, and a part's copy may have moved."""

    lanes: Array
    signal: Array
    part: Part | None = None
    origin: Array | None = None
    target: Array | None = None


class _FixedMoves:
    """A part's transitions at fixed rates, sorted by origin, so that one search picks one."""

    def __init__(self, part: Part, moves: list[Moves], signals: list[int]) -> None:
        self.part = part
        origin, rate = (
            np.concatenate([m.origin for m in moves]),
            np.concatenate([np.asarray(m.rate) for m in moves]),
        )
        order = np.argsort(origin, kind="stable")
        self.origin, self.rate = origin[order], rate[order]
        self.target = np.concatenate([m.target for m in moves])[order]
        self.signal = np.repeat(signals, [len(m.origin) for m in moves])[order]
        self.leaving = np.bincount(origin, rate, len(part.chain.states))
        self._sums = np.cumsum(self.rate / self.leaving[self.origin])
        self._before = np.cumsum(self.leaving > 0) - 1.0
        self._first, self._last = (
            self.origin.searchsorted(np.arange(len(self.leaving)), side) for side in ("left", "right")
        )

    def ring(self, states: Array, chosen: Array, random: Generator) -> Ring:
        own = states.take(chosen, axis=0)
        origin = own if self.part.copies == 1 else pick(own * self.leaving, random)
        move = self._first[origin]
        if len(self.origin) > np.count_nonzero(self.leaving):
            found = self._sums.searchsorted(self._before[origin] + random.random(len(origin)))
            move = np.clip(found, move, self._last[origin] - 1)
        return Ring(chosen, self.signal[move], self.part, origin, self.target[move])


def _per_copy(part: Part, states: Array, weights: Array) -> Array:
    return np.asarray(weights[states] if part.copies == 1 else states @ weights)


class Clocks:
    """`signals[k]` is what signal k stands for: a part's event, or a handler."""

    def __init__(self, model: Model) -> None:
        self.signals: list[tuple[Part, frozenset[Label]] | Handler] = []
        self._fixed: list[_FixedMoves] = []
        self._varying: list[tuple[Part, Moves, Term, int]] = []
        for part in model.parts:
            fixed = [
                moves for moves in part.chain.moves if not isinstance(moves.rate, Term) and len(moves.origin)
            ]
            if fixed:
                self._fixed.append(_FixedMoves(part, fixed, [self._signal(part, moves) for moves in fixed]))
            self._varying += [
                (part, m, m.rate, self._signal(part, m)) for m in part.chain.moves if isinstance(m.rate, Term)
            ]
        self._own = [
            (handler, handler.trigger) for handler in model.handlers if isinstance(handler.trigger, Term)
        ]
        self._first_own = len(self.signals)
        self.signals += [handler for handler, _ in self._own]

    def _signal(self, part: Part, moves: Moves) -> int:
        if not moves.events:
            return NOTHING
        if (part, moves.events) not in self.signals:
            self.signals.append((part, moves.events))
        return self.signals.index((part, moves.events))

    def signals_of(self, event: SourceEvent) -> list[int]:
        return [
            k for k, signal in enumerate(self.signals) if isinstance(signal, tuple) and event.matches(*signal)
        ]

    def rates(self, lanes: Lanes, view: View) -> list[Array]:
        rates = [
            _per_copy(fixed.part, lanes.parts[fixed.part.number], fixed.leaving) for fixed in self._fixed
        ]
        for part, moves, term, _ in self._varying:
            states = lanes.parts[part.number]
            able = states == moves.origin[0] if part.copies == 1 else states[:, moves.origin[0]]
            rates.append(able * view.rate(term, able > 0))
        return rates + [view.rate(term, view(handler.condition) == 1) for handler, term in self._own]

    def intensities(self, lanes: Lanes, rates: list[Array]) -> Array:
        """The rate of each signal, in each lane."""
        found = np.zeros((lanes.count, len(self.signals)))
        for fixed in self._fixed:
            for signal in set(fixed.signal.tolist()) - {NOTHING}:
                weights = np.bincount(fixed.origin, fixed.rate * (fixed.signal == signal), len(fixed.leaving))
                found[:, signal] += _per_copy(fixed.part, lanes.parts[fixed.part.number], weights)
        for (*_, signal), rate in zip(self._varying, rates[len(self._fixed) :], strict=False):
            if signal != NOTHING:
                found[:, signal] += rate
        return found

    def ring(self, lanes: Lanes, chosen: Array, rates: list[Array], random: Generator) -> list[Ring]:
        if not rates or not len(chosen):
            return []
        groups = [(0, chosen)]
        if len(rates) > 1:
            clock = pick(np.column_stack(rates)[chosen], random)
            groups = [
                (number, chosen[clock == number]) for number in np.flatnonzero(np.bincount(clock)).tolist()
            ]
        return [self._ring(number, lanes, group, random) for number, group in groups]

    def _ring(self, number: int, lanes: Lanes, chosen: Array, random: Generator) -> Ring:
        if number < len(self._fixed):
            return self._fixed[number].ring(lanes.parts[self._fixed[number].part.number], chosen, random)
        number -= len(self._fixed)
        if number < len(self._varying):
            part, moves, _, signal = self._varying[number]
            return Ring(chosen, np.full(len(chosen), signal), part, moves.origin, moves.target)
        return Ring(chosen, np.full(len(chosen), self._first_own + number - len(self._varying)))


def make_move(lanes: Lanes, ring: Ring) -> None:
    if ring.part is None:
        return
    states = lanes.parts[ring.part.number]
    if ring.part.copies == 1:
        states[ring.lanes] = ring.target
    else:
        counts, first = states.reshape(-1), ring.lanes * states.shape[1]
        counts[first + ring.origin] -= 1
        counts[first + ring.target] += 1
