"""A model's independent inputs, and the root of the sum of their growth rates."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mfqlang.compile.long_run import Load
from mfqlang.ir.model import Model
from mfqlang.solve.tails import roots
from mfqlang.solve.tails.additive import Additive
from mfqlang.solve.tails.periodic import Periodic

Chain = Additive | Periodic
# Flows that cancel to this share of their size are equal, as far as their rounding can tell.
_BALANCED = 1e-14


class Summand(NamedTuple):
    """Independent `copies` of an input, each of which may be in any of these irreducible `classes`."""

    copies: int
    classes: Sequence[Chain]

    def growth(self, tilt: float) -> float:
        return self.copies * max(chain.growth(tilt) for chain in self.classes)


def net(flows: Iterable[float]) -> float:
    """Their sum, which is 0 if it is only rounding."""
    flows = list(flows)
    if not all(map(math.isfinite, flows)):
        return max(flows, key=lambda flow: (abs(flow), -flow))
    total = math.fsum(flows)
    return total if abs(total) > _BALANCED * max(map(abs, flows), default=0.0) else 0.0


def load_of(summands: Sequence[Summand]) -> Load:
    """Each summand must have one class, which is closed."""
    inflow, outflow = (
        math.fsum(each.copies * each.classes[0].mean_flows[side] for each in summands) for side in (0, 1)
    )
    return Load(inflow, outflow, -1 if inflow < math.inf and net([inflow, -outflow]) < 0 else 1)


def root_of(summands: Sequence[Summand], limit: float = math.inf) -> float:
    """The decay rate of a stable queue with these inputs, or `limit` if that is less."""
    chains = [chain for each in summands for chain in each.classes]
    limit = min(limit, *(chain.abscissa for chain in chains))
    if limit == 0 or net(each.copies * max(chain.peak for chain in each.classes) for each in summands) <= 0:
        return limit
    guess = 1 / (max(chain.burst for chain in chains) or 1.0)
    return roots.decay_rate(lambda tilt: sum(each.growth(tilt) for each in summands), guess, limit)


def refuse_traces(model: Model) -> None:
    for part, _ in model.traces:
        raise part.site.error(
            f"`{part.source}` is a `Trace`, which only repeats its data, and says nothing of rarer events",
            "make a Markov source of the data with `mfqc fit`",
        )
