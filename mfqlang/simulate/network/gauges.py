"""How a network's terms read the levels between two steps: only through comparisons with thresholds.

A *gauge* is a buffer's level, or a weighted sum of levels. So `a.level < b.level` compares the gauge a - b with 0.
Steps end where a gauge meets a threshold, and the terms read it at a *probe*: that threshold, or a point in its regime.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Model
from mfqlang.ir.pieces import merged
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import Term
from mfqlang.simulate.continuum import Continuum, changes_of

_SWITCHES = ("compare", "floor", "ceil", "round")
_MIRRORED = str.maketrans("<>", "><")
# A weight for each buffer's level, and the rest.
_Linear = tuple[dict[int, float], Term]


@dataclass(eq=False)
class Gauge:
    """`switches` are the comparisons and roundings that read its probe."""

    number: int
    weights: dict[int, float]
    bottom: float
    capacity: float
    switches: list[Term] = field(default_factory=list)

    def key(self, role: str) -> str:
        return f"{role} {self.number}"

    def operands(self) -> list[Term]:
        """The parts of the state on which its thresholds depend."""
        probe = self.key("probe")
        nodes = terms.walk(self.switches, lambda node: probe in node.reads)
        return [arg for node in nodes for arg in node.args if arg.reads and probe not in arg.reads]

    def thresholds(self, values: list[float]) -> Array:
        """For these values of its operands."""
        known = {
            term: terms.constant(bool(value) if term.kind == "truth" else value, term.site)
            for term, value in zip(self.operands(), values, strict=True)
        }
        switches, grid = [terms.substituted(switch, known) for switch in self.switches], Grid({})
        if len(self.weights) == 1:
            return changes_of(switches, self.key("probe"), grid, self.capacity)
        return merged(filter(np.isfinite, (grid(switch.args[1]).item() for switch in switches)))


def _between_steps(model: Model) -> Iterator[Term]:
    for buffer in model.buffers:
        yield from (buffer.inflow, buffer.outflow)
    for part in model.parts:
        yield from (moves.rate for moves in part.chain.moves if isinstance(moves.rate, Term))
    for handler in model.handlers:
        yield from (handler.trigger, handler.condition) if isinstance(handler.trigger, Term) else ()
    yield from (check.condition for check in model.checks)


class Gauges(Continuum):
    """It refuses a network in which anything but the levels would change within a step."""

    def __init__(self, model: Model, goals: Iterable[Term] = ()) -> None:
        super().__init__(model, goals := list(goals))
        self.gauges = [Gauge(b.number, {b.number: 1.0}, 0.0, b.capacity) for b in model.buffers]
        self._levels = {buffer.key: buffer.number for buffer in model.buffers}
        self._probed: dict[Term, Term] = {}
        # The rewritten terms that move with a level.
        self._moving: set[Term] = set()
        for term in (*_between_steps(model), *goals):
            self(term)
        self.leaves = [gauge.key("level") for gauge in self.gauges]

    def __call__(self, term: Term, has_pieces: bool = True) -> Term:
        """A handler, which has no pieces, reads the true levels."""
        term, known = super().__call__(term, has_pieces), self._probed
        if not has_pieces:
            return term
        for node in terms.walk([term], lambda node: node not in known):
            known[node] = self._node(node, tuple(known[arg] for arg in node.args))
        if known[term] in self._moving:
            leaves = terms.walk([known[term]], self._moving.__contains__)
            raise next(node for node in leaves if node.op == "leaf").site.error(
                "in a network, a simulation takes flows and rates that read a level only in comparisons",
                "give the buffer `slices`, or write the steps with `if`",
            )
        if self.is_timed(term):
            raise term.site.error(
                "in a network, a simulation takes flows and rates that read a clock only in steps",
                "compare the time with numbers, or round it, as in `floor(day.time)`",
            )
        return known[term]

    def changes_within_steps(self, written: Iterable[Term]) -> bool:
        return any(term.smooth & self._levels.keys() or self.is_timed(term) for term in written)

    def _node(self, node: Term, args: tuple[Term, ...]) -> Term:
        if node.op == "leaf" and node.data in self._levels:
            self._moving.add(made := terms.leaf(f"probe {self._levels[node.data]}", node.site, True))
            return made
        if node.op == "late":
            return self(node.data[0])
        return node if args == node.args else self._made(node.op, args, node)

    def _made(self, op: str, args: tuple[Term, ...], like: Term) -> Term:
        made = Term(op, args, like.site, like.data if op == like.op else None, like.kind)
        if not self._moving.intersection(args):
            return made
        if op in _SWITCHES:
            return self._switch(made)
        self._moving.add(made)
        return made

    def _switch(self, node: Term) -> Term:
        site = node.site
        if node.op == "compare" and (linear := self._linear(Term("-", node.args, site))):
            return self._threshold(*linear, node)
        read = [gauge for gauge in self.gauges if gauge.key("probe") in node.reads]
        if len(read) == 1 and len(read[0].weights) == 1:
            if node.op != "compare" and read[0].capacity == math.inf:
                raise site.error(
                    "in a network, a simulation can't round the level of an infinite buffer",
                    "give it a `capacity`",
                )
            read[0].switches.append(node)
            return node
        # A choice inside a comparison, as in `max(a.level, b.level) > 5`, is a choice between comparisons.
        inside = terms.walk(node.args, lambda inner: inner.op not in _SWITCHES and self._reads_levels(inner))
        if choice := next((inner for inner in inside if inner.op == "where"), None):
            then, otherwise = (self._with_branch(node, choice, branch) for branch in choice.args[1:])
            return terms.where(choice.args[0], then, otherwise, site)
        raise site.error(
            "a simulation can compare several levels only in a sum with constant weights",
            "write it as in `a.level + 2 * b.level > x`",
        )

    def _with_branch(self, switch: Term, choice: Term, branch: Term) -> Term:
        rebuilt = {choice: branch}
        for node in terms.walk([switch], lambda node: node is switch or node.op not in _SWITCHES):
            if node is not choice and any(arg in rebuilt for arg in node.args):
                rebuilt[node] = self._made(node.op, tuple(rebuilt.get(arg, arg) for arg in node.args), node)
        return rebuilt[switch]

    @staticmethod
    def _reads_levels(term: Term) -> bool:
        return any(name.startswith("probe ") for name in term.reads)

    def _linear(self, term: Term) -> _Linear | None:
        site, known = term.site, dict[Term, _Linear]()
        for node in terms.walk([term], self._reads_levels):
            parts = [known.get(arg, ({}, arg)) for arg in node.args]
            if node.op == "leaf":
                known[node] = {int(node.data.split()[1]): 1.0}, terms.constant(0.0, site)
                continue
            numbers = [arg.data if arg.op == "constant" else None for arg in node.args]
            if node.op in ("+", "-"):
                factors = [1.0, 1.0 if node.op == "+" else -1.0]
            elif node.op == "negate":
                factors = [-1.0]
            elif node.op == "*" and numbers != [None, None]:
                factors = [numbers[1] or 0.0, numbers[0] or 0.0]
            elif node.op == "/" and numbers[1]:
                factors = [1 / numbers[1], 0.0]
            else:
                return None
            weights: dict[int, float] = {}
            for factor, (own, _) in zip(factors, parts, strict=True):
                weights |= {k: weights.get(k, 0.0) + factor * weight for k, weight in own.items()}
            known[node] = weights, Term(node.op, tuple(rest for _, rest in parts), site)
        return known[term]

    def _threshold(self, weights: dict[int, float], rest: Term, like: Term) -> Term:
        """The comparison of a sum and its rest with 0, as one of a gauge with a threshold."""
        site, weights = like.site, {k: weights[k] for k in sorted(weights) if weights[k]}
        if not weights:
            return Term("compare", (rest, terms.constant(0.0, site)), site, like.data, "truth")
        first = next(iter(weights.values()))
        weights = {k: weight / first for k, weight in weights.items()}
        gauge = next((gauge for gauge in self.gauges if gauge.weights == weights), None)
        if gauge is None:
            self.gauges.append(gauge := Gauge(len(self.gauges), weights, -math.inf, math.inf))
        bound = Term("/", (rest, terms.constant(-first, site)), site)
        if not bound.reads:
            with np.errstate(all="ignore"):
                bound = terms.constant(float(Grid({})(bound).item()) + 0.0, site)
        relation = like.data if first > 0 else like.data.translate(_MIRRORED)
        probe = terms.leaf(gauge.key("probe"), site, is_continuous=True)
        gauge.switches.append(Term("compare", (probe, bound), site, relation, "truth"))
        return gauge.switches[-1]
