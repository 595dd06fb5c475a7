"""How a model's terms read the level and the clocks between two steps.

A *switch* is a comparison or a rounding of something continuous. One that reads the level, and no clock, makes
thresholds. One that reads just a clock cuts its period into pieces. Steps end at both. Any other is *live*: the
integrator watches it. Outside the first two kinds, terms read the true level `HERE`, and the true time.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from mfqlang import limits
from mfqlang.ir import terms
from mfqlang.ir.grid import Grid
from mfqlang.ir.model import Model
from mfqlang.ir.pieces import breakpoints, interior, merged
from mfqlang.ir.scalars import Array
from mfqlang.ir.terms import LEVEL, Term

HERE = "here"
_ROUNDINGS = ("floor", "ceil", "round")
# A switch that is no polynomial's is searched for changes on this many points, and each is found by so many halvings.
_POINTS, _HALVINGS = 2**14, 60
# The range of levels that is searched in an infinite buffer.
_LEAST, _GREATEST = 1e-12, 1e18


def piece_key(clock: str) -> str:
    return f"piece of {clock}"


def _changes(switch: Term, name: str, grid: Grid, top: float) -> list[float]:
    """Where the switch changes, between 0 and `top`."""

    def at(term: Term, points: Array) -> Array:
        return np.broadcast_to(grid.having({name: points[:, None]})(term)[:, 0], len(points))

    def side(points: Array) -> Array:
        """A comparison goes by the sign of its difference, since it takes nearly equal numbers as equal."""
        if switch.op != "compare":
            return np.nan_to_num(at(switch, points), nan=0.5)
        signs: Array = np.sign(at(switch.args[0], points) - at(switch.args[1], points))
        return np.nan_to_num(signs, nan=0.5)

    points = np.geomspace(_LEAST, _GREATEST, _POINTS) if top == math.inf else np.linspace(0, top, _POINTS + 1)
    low, end, found = points[:-1], points[1:], list[float]()
    with np.errstate(all="ignore"):
        while (is_open := side(low) != side(end)).any():
            low, end = low[is_open], end[is_open]
            high, first = end, side(low)
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                is_same = side(middle) == first
                low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
            # Rounding takes what is nearly whole as whole, so its changes are a little off.
            found += high.tolist() if switch.op == "compare" else [float(f"{x:.13g}") for x in high]
            low = np.minimum(high * (1 + 1e-12), end)
            if len(found) > limits.REGIMES:
                raise switch.site.error(f"this makes more thresholds than the limit of {limits.REGIMES:,}")
    return [point for point in found if 1e-15 * min(top, 1.0) < point < top * (1 - 1e-12)]


def changes_of(used: Iterable[Term], name: str, grid: Grid, top: float) -> Array:
    """The values of a leaf at which the switches in these terms change, in the grid's one state."""
    nodes = list(terms.walk(used, lambda node: name in node.reads))
    exact = breakpoints([node for node in nodes if name not in node.curved], name, grid, top).tolist()
    curved = [node for node in nodes if node.op in ("compare", *_ROUNDINGS) and name in node.curved]
    return merged([point for node in curved for point in _changes(node, name, grid, top)], exact)


class Continuum:
    """`marks` cut each clock's period, by the clock's key. Steps end at the switches of the `goals` too."""

    def __init__(self, model: Model, goals: Iterable[Term] = ()) -> None:
        self._model = model
        self._rewritten: dict[tuple[Term, bool], Term] = {}
        self._pieced: dict[Term, Term] = {}
        periods = {p.time_key: p.chain.timers[0].law for p in model.parts if p.chain.is_clock}
        self._names = frozenset(periods) | (frozenset() if model.is_discrete else {LEVEL})
        checked = [check.condition for check in model.checks]
        used = [self._without_mod(term) for term in (*model.terms(), *checked, *goals)]
        self.marks: dict[str, Array] = {}
        for key, period in periods.items():
            assert isinstance(period, float)
            switches = [node for node in terms.walk(used) if node.reads == {key} and self._is_switch(node)]
            self.marks[key] = np.array([0.0, *changes_of(switches, key, Grid({}), period), period])

    def _is_switch(self, node: Term) -> bool:
        return node.op in ("compare", *_ROUNDINGS) and any(arg.smooth & self._names for arg in node.args)

    def _without_mod(self, term: Term) -> Term:
        """A remainder is a smooth term and a switch."""
        rebuilt = self._pieced
        for node in terms.walk([term], lambda node: bool(node.reads & self._names) and node not in rebuilt):
            args, site = tuple(rebuilt.get(arg, arg) for arg in node.args), node.site
            if node.op == "mod" and node.smooth & self._names:
                whole = Term("floor", (Term("/", args, site),), site)
                rebuilt[node] = Term("-", (args[0], Term("*", (args[1], whole), site)), site)
            else:
                rebuilt[node] = node if args == node.args else Term(node.op, args, site, node.data, node.kind)
        return rebuilt.get(term, term)

    def _makes_thresholds(self, node: Term) -> bool:
        """An infinite buffer has too many whole numbers."""
        if self._model.capacity == math.inf and any(
            self._is_switch(inner) and inner.op != "compare" for inner in terms.walk([node])
        ):
            return False
        return self._is_switch(node) and node.reads & self._names == {LEVEL}

    def __call__(self, term: Term, has_pieces: bool = True) -> Term:
        """The term as the engine reads it. A handler runs at one moment, so it needs no pieces of a period."""
        known, term = self._rewritten, self._without_mod(term)

        def is_settled(node: Term) -> bool:
            if not node.reads & self._names or (node, has_pieces) in known:
                return True
            if (
                has_pieces
                and len(node.reads) == 1
                and node.reads <= self.marks.keys()
                and self._is_switch(node)
            ):
                known[node, has_pieces] = self._by_piece(node)
                return True
            return self._makes_thresholds(node)

        for node in terms.walk([term], lambda node: not is_settled(node)):
            args = tuple(known.get((arg, has_pieces), arg) for arg in node.args)
            made = node if args == node.args else Term(node.op, args, node.site, node.data, node.kind)
            is_true_level = node.op == "leaf" and LEVEL in node.smooth
            known[node, has_pieces] = terms.leaf(HERE, node.site, True) if is_true_level else made
        return known.get((term, has_pieces), term)

    def _by_piece(self, switch: Term) -> Term:
        (key,), site = switch.reads, switch.site
        values = Grid({key: interior(self.marks[key][:-1], self.marks[key][1:])[:, None]})(switch)[:, 0]
        place = Term("+", (terms.leaf(piece_key(key), site), terms.constant(1.0, site)), site)
        return Term("gather", (place,), site, values, switch.kind)

    def thresholds(self, rewritten: Iterable[Term]) -> list[Term]:
        """The switches that make thresholds."""
        return [node for node in terms.walk(rewritten) if self._makes_thresholds(node)]

    def is_timed(self, *rewritten: Term) -> bool:
        return any(term.reads & self.marks.keys() for term in rewritten)

    def varies(self, *rewritten: Term) -> bool:
        """Whether these change within a step."""
        return self.is_timed(*rewritten) or any(HERE in term.reads for term in rewritten)

    def changes_within_steps(self, written: Iterable[Term]) -> bool:
        """The same, for terms as the model has them."""
        return self.varies(*map(self, written))

    def live_switches(self, rewritten: Iterable[Term]) -> list[Term]:
        return [n for n in terms.walk(rewritten) if n.op in ("compare", *_ROUNDINGS) and self.varies(n)]
