"""A state with a phase-type timer becomes one state for each phase of the timer's law."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from mfqlang.compile.revision import Revision, attribute
from mfqlang.ir import terms
from mfqlang.ir.distributions import Distribution
from mfqlang.ir.model import Chain, Label, Model, Moves, Part, Timer
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import Term


def timers_of(model: Model) -> list[tuple[Part, Timer]]:
    """All but those of clocks."""
    return [(part, timer) for part in model.parts if not part.chain.is_clock for timer in part.chain.timers]


def has_only_phase_type_timers(model: Model) -> bool:
    """And at least one."""
    return {isinstance(timer.law, Distribution) for _, timer in timers_of(model)} == {True}


def in_phases(model: Model, stand_ins: Mapping[Timer, Distribution] | None = None) -> Revision:
    """The model without timers. Each one that is not phase-type needs a law in `stand_ins`."""
    parts, owners = list(model.parts), {}
    for part in model.parts:
        if part.chain.timers and not part.chain.is_clock:
            laws = {
                timer: timer.law if isinstance(timer.law, Distribution) else (stand_ins or {})[timer]
                for timer in part.chain.timers
            }
            phases = _Phases(part.chain, laws)
            parts[part.number], owners[part.number] = replace(part, chain=phases.chain()), phases.owner

    def reading(term: Term) -> Term:
        if term.op != "attribute" or term.data[0] not in owners:
            return term
        number, weights = term.data
        return terms.relocated(attribute(parts[number], weights[owners[number]]), term.site)

    return Revision(model, parts, reading)


class _Phases:
    """`owner` is the old state of each new one, and `_entry` the chance of beginning the old state there."""

    def __init__(self, chain: Chain, laws: dict[Timer, Distribution]) -> None:
        self._chain, self._laws = chain, laws
        entries = [np.ones(1)] * len(chain.states)
        for timer, law in laws.items():
            entries[timer.origin] = law.alpha
        self._sizes = np.array([len(entry) for entry in entries])
        self._first = np.cumsum(self._sizes) - self._sizes
        self._entry = np.concatenate(entries)
        self.owner = np.arange(len(entries)).repeat(self._sizes)

    def chain(self) -> Chain:
        old = self._chain
        moves = [new for each in old.moves for new in self._racing(each)]
        moves += [new for timer, law in self._laws.items() for new in self._running(timer, law)]
        return replace(
            old,
            states=tuple(
                label if size == 1 else Label(f"{label} in phase {phase + 1}")
                for label, size in zip(old.states, self._sizes, strict=True)
                for phase in range(size)
            ),
            initial=old.initial[self.owner] * self._entry,
            attributes={
                name: {int(new): value for state, value in values.items() for new in self._of(state)}
                for name, values in old.attributes.items()
            },
            moves=tuple(each for each in moves if len(each.origin)),
            timers=(),
        )

    def _of(self, state: int) -> Array:
        return np.asarray(self._first[state] + np.arange(self._sizes[state]))

    def _entering(self, origins: Array, state: int) -> tuple[Array, Array, Array]:
        """From each of these new states to each phase in which an old state can begin, with its chance."""
        targets = self._of(state)[self._entry[self._of(state)] > 0]
        targets, origins = np.tile(targets, len(origins)), origins.repeat(len(targets))
        return origins, targets, self._entry[targets]

    def _racing(self, moves: Moves) -> Iterator[Moves]:
        """An `at` move can come in any phase. One to the same state keeps the phase."""
        if not len(moves.origin):
            return
        found = [
            (self._of(a), self._of(a), np.ones(self._sizes[a])) if a == b else self._entering(self._of(a), b)
            for a, b in zip(moves.origin.tolist(), moves.target.tolist(), strict=True)
        ]
        origin, target, chance = map(np.concatenate, zip(*found, strict=True))
        if not isinstance(rate := moves.rate, Term):
            yield Moves(origin, target, chance * rate.repeat([len(each[0]) for each in found]), moves.events)
            return
        for share in np.unique(chance).tolist():
            scaled = rate if share == 1 else Term("*", (rate, terms.constant(share, rate.site)), rate.site)
            yield Moves(origin[chance == share], target[chance == share], scaled, moves.events)

    def _running(self, timer: Timer, law: Distribution) -> Iterator[Moves]:
        first = self._first[timer.origin]
        origin, target = np.nonzero(law.A > 0)
        yield Moves(first + origin, first + target, law.A[origin, target], frozenset())
        origin, target, chance = self._entering(first + np.flatnonzero(law.exits), timer.target)
        yield Moves(origin, target, chance * law.exits[origin - first], timer.events)
