"""The environment: the product of a queue's source parts and variables."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mfqlang import limits
from mfqlang.compile.counts import PartSpace
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Label, Model, Part, SourceEvent, Variable
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import Term

# A count that comes from a logarithm is exact to about this many digits. A longer one is shown as a power of ten.
_MOST_SHOWN_DIGITS = 11


@dataclass(frozen=True, eq=False)
class Transitions:
    """One summand of the environment's Kronecker sum. Its rates are `factor`, times `term` if it has one."""

    origin: Array
    target: Array
    factor: Array
    term: Term | None
    part: Part
    events: frozenset[Label]


def _log_state_count(part: Part) -> float:
    kinds = len(part.chain.states)
    return sum(math.log10((part.copies + k) / k) for k in range(1, kinds))


def refuse_too_many_states(model: Model, max_states: int | None) -> None:
    """Counts in logarithms, so that even an absurd model is refused at once."""
    limit = max_states or limits.STATES
    sizes = [(_log_state_count(part), f"source `{part.source}`", part.site) for part in model.parts]
    sizes += [(math.log10(v.high - v.low + 1), f"variable `{v.name}`", v.site) for v in model.variables]
    total = sum(size for size, _, _ in sizes)
    # The half keeps rounding from refusing a model that is exactly at the limit.
    if total > math.log10(limit + 0.5):
        largest, name, site = max(sizes, key=lambda entry: entry[0])
        raise site.error(
            f"`{model.name}` has {_count(total)} states, past the limit of {limit:,}; {name} has the most, {_count(largest)}",
            "use fewer copies or states, or "
            + ("raise `--max-states`" if max_states else "run `mfqc simulate`"),
        )


def _count(logarithm: float) -> str:
    return f"{round(10**logarithm):,}" if logarithm < _MOST_SHOWN_DIGITS else f"about 1e{round(logarithm)}"


class Environment:
    """States are numbered with the first part slowest and the last variable fastest.

    With `spells_out`, even a fairly long discrete regime is compiled level by level.
    """

    def __init__(self, model: Model, max_states: int | None = None, spells_out: bool = False) -> None:
        refuse_too_many_states(model, max_states)
        self.model, self.max_states = model, max_states
        self.spells_out = spells_out or bool(model.variables)
        self._spaces = [PartSpace(part) for part in model.parts]
        sizes = [space.size for space in self._spaces] + [v.high - v.low + 1 for v in model.variables]
        self.size = math.prod(sizes)
        strides = [math.prod(sizes[place + 1 :]) for place in range(len(sizes))]
        self._digits = [
            np.arange(self.size) // stride % size for stride, size in zip(strides, sizes, strict=True)
        ]
        count = len(self._spaces)
        self.strides: dict[Variable, int] = dict(zip(model.variables, strides[count:], strict=True))
        self.values = {
            v: v.low + digit for v, digit in zip(model.variables, self._digits[count:], strict=True)
        }
        self.grid = Grid(
            {variable.key: values[None, :].astype(float) for variable, values in self.values.items()},
            [space.states[digit][None] for space, digit in zip(self._spaces, self._digits, strict=False)],
        )
        self.transitions = [
            found
            for space, stride, digit in zip(self._spaces, strides, self._digits, strict=False)
            for found in _lifted(space, stride, np.flatnonzero(digit == 0))
        ]

    def initial_law(self) -> Array:
        laws = [space.initial_law() for space in self._spaces]
        laws += [np.eye(1, v.high - v.low + 1, v.initial - v.low)[0] for v in self.model.variables]
        return reduce(np.kron, laws, np.ones(1))

    def event_rates(self, event: SourceEvent, grid: Grid) -> Array:
        """How often the event happens in each of the grid's states."""
        rates = np.zeros((1, self.size))
        for found in self.transitions:
            if event.matches(found.part, found.events):
                able = np.bincount(found.origin, found.factor, self.size)
                rates = rates + (np.where(able > 0, able * grid(found.term), 0) if found.term else able)
        return rates

    def describe(self, state: int) -> list[str]:
        """A state in the user's names."""
        shown = [
            text
            for space, digit in zip(self._spaces, self._digits, strict=False)
            for text in space.describe(digit[state])
        ]
        return shown + [f"{variable.name} = {values[state]}" for variable, values in self.values.items()]


def _lifted(space: PartSpace, stride: int, others: Array) -> list[Transitions]:
    """I ⊗ Q ⊗ I, in coordinates: each move of the part, in every state of the other parts."""
    lifted = []
    for moves in space.part.chain.moves:
        origin, target, factor, which = space.moved(moves.origin, moves.target)
        term = moves.rate if isinstance(moves.rate, Term) else None
        if not isinstance(moves.rate, Term):
            factor = factor * moves.rate[which]
        origin, target = ((ends[:, None] * stride + others).ravel() for ends in (origin, target))
        lifted.append(
            Transitions(origin, target, np.repeat(factor, len(others)), term, space.part, moves.events)
        )
    return lifted
