"""The flows of each gauge, and their mix while a gauge is held on a threshold.

A gauge whose own flows read it can be pushed back from both sides. Each part of any flow that reads it is then
(1 - s) times its value on one side, plus s times that on the other. The loop finds the share s that leaves no drift.
So the other buffers see the same mix, and no fluid is made or lost between them.
"""

from __future__ import annotations

import math
from functools import reduce

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.model import Model
from mfqlang.ir.terms import Term
from mfqlang.simulate.network.gauges import Gauge, Gauges

# A choice is worked out for both sides of each gauge in its condition, which doubles its cost each time.
_MOST_IN_ONE_CHOICE = 8


def _apply(op: str, *args: Term | float) -> Term:
    site = next(arg.site for arg in args if isinstance(arg, Term))
    return Term(op, tuple(terms.constant(arg, site) for arg in args), site)


def _if_equal(term: Term, value: float, then: Term, otherwise: Term) -> Term:
    is_equal = Term("compare", (term, terms.constant(value, term.site)), term.site, "==", "truth")
    return terms.where(is_equal, then, otherwise, term.site)


class Holding:
    """`flows` has each gauge's inflow and outflow, and `held` the gauges that can be held."""

    def __init__(self, model: Model, along: Gauges) -> None:
        probed = [(along(buffer.inflow), along(buffer.outflow)) for buffer in model.buffers]
        self._probes = frozenset(gauge.key("probe") for gauge in along.gauges)
        self.held = [
            gauge
            for gauge in along.gauges
            if any(gauge.key("probe") in flow.reads for number in gauge.weights for flow in probed[number])
        ]
        _refuse_dependent([gauge for gauge in self.held if len(gauge.weights) > 1])
        self._rebuilt: dict[Term, Term] = {}
        self._mixes: dict[Term, Term] = {}
        self.flows = [(self._flow(inflow), self._flow(outflow)) for inflow, outflow in probed]
        self.flows += [self._of_a_sum(gauge, model) for gauge in along.gauges[len(probed) :]]

    def _flow(self, term: Term) -> Term:
        """The mix is taken of a buffer's flow, and of each largest number that reads the same gauges."""
        known, held = self._rebuilt, {gauge.key("probe") for gauge in self.held}
        for node in terms.walk([term], lambda node: node not in known and bool(node.reads & held)):
            read, args = node.reads & self._probes, []
            for arg in node.args:
                is_largest = node.op == "flow" or arg.reads & self._probes != read
                is_mixed = is_largest and arg.kind != "truth" and arg in known
                args.append(self._mixed(known[arg]) if is_mixed else known.get(arg, arg))
            known[node] = Term(node.op, tuple(args), node.site, node.data, node.kind) if args else node
        return self._mixed(known.get(term, term))

    def _mixed(self, term: Term) -> Term:
        if term not in self._mixes:
            read = [gauge for gauge in self.held if gauge.key("probe") in term.reads]
            if len(read) > _MOST_IN_ONE_CHOICE:
                raise term.site.error(
                    f"this choice rests on more than {_MOST_IN_ONE_CHOICE} levels that it also drives",
                    "write it as one `if` inside another",
                )
            _refuse_dependent(read)
            self._mixes[term] = reduce(_mix, read, term)
        return self._mixes[term]

    def _of_a_sum(self, gauge: Gauge, model: Model) -> tuple[Term, Term]:
        """What raises it, and what lowers it. A buffer at an end counts with what really comes or goes."""
        rises, falls = [], []
        for number, weight in gauge.weights.items():
            buffer, (inflow, outflow) = model.buffers[number], self.flows[number]
            level, least = terms.leaf(buffer.key, buffer.site), _apply("min", inflow, outflow)
            came = _if_equal(level, buffer.capacity, least, inflow) if buffer.capacity < math.inf else inflow
            went = _if_equal(level, 0.0, least, outflow)
            rises.append(_apply("*", came if weight > 0 else went, abs(weight)))
            falls.append(_apply("*", went if weight > 0 else came, abs(weight)))
        inflow, outflow = (reduce(lambda a, b: _apply("+", a, b), parts) for parts in (rises, falls))
        return inflow, outflow


def _refuse_dependent(gauges: list[Gauge]) -> None:
    """Each gauge is mixed by itself, so these would give a share to what can't be, such as a < b < c < a."""
    buffers = sorted({number for gauge in gauges for number in gauge.weights})
    weights = [[gauge.weights.get(number, 0.0) for number in buffers] for gauge in gauges]
    if len(gauges) > 1 and np.linalg.matrix_rank(weights) < len(gauges):
        raise (
            gauges[-1]
            .switches[0]
            .site.error(
                "a simulation can't hold levels together when flows compare them in a circle, as in the shortest of three",
                "make the choice at events, with a handler that sets a `var`",
            )
        )


def _read_as(term: Term, probe: str, name: str) -> Term:
    """With another leaf in the place of a probe."""
    leaves = [node for node in terms.walk([term], lambda node: probe in node.reads) if node.op == "leaf"]
    return terms.substituted(term, {node: terms.leaf(name, node.site, True) for node in leaves})


def _mix(term: Term, gauge: Gauge) -> Term:
    back, ahead = (_read_as(term, gauge.key("probe"), gauge.key(side)) for side in ("back", "ahead"))
    share = terms.leaf(gauge.key("share"), term.site)
    between = _apply("+", _apply("*", _apply("-", 1.0, share), back), _apply("*", share, ahead))
    # A side without a share may be infinite.
    return _if_equal(share, 0.0, back, _if_equal(share, 1.0, ahead, between))
