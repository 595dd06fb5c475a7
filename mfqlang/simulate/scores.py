"""The score that tells splitting how near a path is to what a measure rests on.

It starts from the margin of the measure's rarest comparison. The level in it is replaced by a forecast: the level,
plus the extra fluid that the present state of the sources will bring. With many sources the rare part is the overload,
and the forecast rises long before the level does.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import reduce
from typing import NamedTuple

import numpy as np

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import LevelEvent, Model, SourceEvent
from mfqlang.ir.scalars import Array
from mfqlang.ir.site import Site
from mfqlang.ir.terms import Term
from mfqlang.simulate.network.focus import capacities, focused, level_key
from mfqlang.simulate.readings import as_columns, attribute, intensity
from mfqlang.simulate.samples import PATH, Samples

# A comparison is rare if its margin lies this many standard deviations below 0.
_RARE_DEVIATIONS = 2.5
# A forecast has at most this many coefficients for one source. A larger source is represented by its attributes.
_MOST_STATES = 64
# From this many copies on, the move of one changes a forecast little.
_MANY_COPIES = 20
# Directions in which the state varies less than this, as a share of the most, are left out of the forecast.
_SMALLEST_SINGULAR = 1e-9


class Aim(NamedTuple):
    """`term` rises toward the rare event, and usually lies `distance` below it, or `rarity` standard deviations.

    It `is_needed` if the event can't happen unless the term rises that far.
    """

    term: Term
    distance: float
    rarity: float
    spread: float
    is_needed: bool = True


def apply(name: str, *args: Term | float) -> Term:
    site = next(arg.site for arg in args if isinstance(arg, Term))
    return Term(name, tuple(terms.constant(arg, site) for arg in args), site)


class Aims:
    """Finds aims from a first look at the state, which has the columns of all the measures.

    In a network, the level is that of `buffer` unless a term names another.
    """

    def __init__(self, model: Model, states: Samples, buffer: int = 0) -> None:
        self._model, self._states = focused(model, buffer), states
        self._level = terms.leaf(level_key(model, buffer), model.site, is_continuous=True)

    def _aim(self, term: Term, goal: float | None, way: int = 0) -> Aim | None:
        """Toward the goal; or else in this way, or upward."""
        if any(
            name.startswith("quantity ") and not name.startswith("quantity amount") for name in term.reads
        ):
            # Long delays and large busy periods come with high levels.
            is_idle = any("idle" in name for name in term.reads)
            return None if is_idle or way < 0 else self.by_level(1)
        values = self._states(as_columns(term, {})) if len(self._states) else np.zeros(1)
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        mean, spread = float(values.mean()), float(values.std())
        way = way or (-1 if goal is not None and goal < mean else 1)
        if spread <= 1e-12 * abs(mean) and not term.reads & {self._level.data, "top"} and not term.smooth:
            # It never moved, so it shows no progress. Most often it waits for the level.
            is_full = len(self._states) and self._states(self._level).mean() > self._model.capacity / 2
            return self.by_level(-1 if is_full else 1)
        distance = 10 * spread if goal is None else max(way * (goal - mean), 0.0)
        rarity = distance / spread if spread else math.inf
        return Aim(term if way > 0 else apply("negate", term), distance, rarity, spread or 1.0)

    def by_level(self, way: int) -> Aim | None:
        aim = self._aim(self._level, None, way)
        return aim and aim._replace(is_needed=False)

    def toward(self, level: float, way: int = 0) -> Aim | None:
        return self._aim(
            self._level, level, way or (-1 if level == 0 else 1 if level == self._model.capacity else 0)
        )

    def _comparison(self, term: Term, holds: bool) -> Aim | None:
        (left, right), relation = term.args, term.data
        way = {">": 1, "<": -1}.get(relation[0], 0) * (1 if holds else -1)
        if left.op == "constant":
            left, right, way = right, left, -way
        is_fixed = right.op == "constant" and right.kind == "number" and math.isfinite(right.data)
        if right.op == "constant" and not is_fixed:
            return self._aim(left, None, way)
        goal = float(right.data) if is_fixed else 0.0
        tops = capacities(self._model)
        if not way and left.op == "leaf" and left.data in tops and goal in (0, tops[left.data]):
            way = (1 if goal else -1) * (1 if (relation == "==") == holds else -1)
        return self._aim(left if is_fixed else apply("-", left, right), goal, way)

    def condition(self, term: Term, holds: bool = True) -> Aim | None:
        if term.op == "not":
            return self.condition(term.args[0], not holds)
        if term.op in ("compare", "race"):
            return self._comparison(term, holds)
        if term.op != "where":
            return None
        first, then, otherwise = term.args
        if otherwise.op == "constant" and otherwise.data is False:
            return self.combined([self.condition(first, holds), self.condition(then, holds)], needs_all=holds)
        if then.op == "constant" and then.data is True:
            return self.combined([self.condition(first, holds), self.condition(otherwise, holds)], not holds)
        return None

    def combined(self, found: list[Aim | None], needs_all: bool) -> Aim | None:
        aims = sorted(filter(None, found), key=lambda aim: -aim.rarity)
        if needs_all:
            aims = aims[:1] + [aim for aim in aims[1:] if aim.rarity > _RARE_DEVIATIONS]
        if len(aims) < 2:
            return aims[0] if aims else None
        # Each is measured in standard deviations, and for `or` from its own goal.
        scaled = [apply("/", aim.term, aim.spread) for aim in aims]
        if needs_all:
            return aims[0]._replace(term=reduce(lambda a, b: apply("+", a, b), scaled))
        means = [
            float(self._states(as_columns(term, {})).mean()) if len(self._states) else 0.0 for term in scaled
        ]
        scaled = [
            apply("-", t, mean + aim.distance / aim.spread)
            for t, mean, aim in zip(scaled, means, aims, strict=True)
        ]
        return aims[-1]._replace(term=reduce(lambda a, b: apply("max", a, b), scaled))

    def _quantity(self, term: Term, way: int) -> Aim | None:
        """Toward the values that a mean rests on."""
        if term.op == "where":
            for branch, holds in ((term.args[2], True), (term.args[1], False)):
                if branch.op == "constant" and branch.data == 0:
                    return self.condition(term.args[0], holds)
        if term.op in ("*", "/", "^") and not term.args[1].reads:
            return self._quantity(term.args[0], way)
        if term.op == "*" and not term.args[0].reads:
            return self._quantity(term.args[1], way)
        return self._aim(term, None, way) if term.reads else None

    def of(self, measure: Measure, is_opposite: bool) -> Aim | None:
        """`is_opposite` if a probability is near 1."""
        subject, event = measure.subject, measure.event
        found = [self.condition(measure.given)] if measure.given else []
        if measure.kind == "loss_ratio":
            found.append(self.toward(self._model.capacity))
        elif isinstance(event, LevelEvent):
            found.append(self.toward(event.level))
        elif isinstance(event, SourceEvent) and not found and not subject:
            found.append(self._aim(intensity(self._model, event, measure.site), None))
        if subject and measure.kind == "prob":
            found.append(self.condition(subject, not is_opposite))
        elif subject and measure.kind == "density":
            found.append(self._aim(subject, measure.argument))
        elif subject and measure.kind == "quantile":
            found.append(self._aim(subject, None, 1 if measure.argument > 0.5 else -1))
        elif subject and not any(aim and aim.rarity > _RARE_DEVIATIONS for aim in found):
            found.append(self._quantity(subject, 1))
        return self.combined(found, needs_all=True)


def features(model: Model, aimed: Collection[int] = ()) -> dict[str, Term]:
    """What a forecast may read, as columns. That includes the levels of a network that are not `aimed` at."""
    site, found = model.site, [terms.leaf(variable.key, model.site) for variable in model.variables]
    found += [terms.leaf(buffer.key, site, True) for buffer in model.buffers if buffer.number not in aimed]
    for part in model.parts:
        if part.chain.timers and part.copies < _MANY_COPIES:
            # What a timed state will bring depends on its age. A forecast without that would drop by many cuts when
            # a long timer ends, and leave what follows to a few heavy paths.
            continue
        size = len(part.chain.states)
        rows = list(np.eye(size)[1:]) if size <= _MOST_STATES else []
        for values in () if rows else part.chain.attributes.values():
            rows.append(
                np.array([value if isinstance(value := values.get(k), float) else 0.0 for k in range(size)])
            )
        found += [attribute(part.number, row, site) for row in rows if np.isfinite(row).all()]
    return {f"feature {number}": term for number, term in enumerate(found)}


class Forecast:
    """From samples along long paths, with the features, the time and the net input so far."""

    def __init__(self, level: str, read: dict[str, Term], states: Samples) -> None:
        self._level, self._features, columns = level, read, states.columns
        self._times, self._net, self._paths = columns["time"], columns["net"], columns[PATH]
        self._table = np.column_stack([np.zeros(len(states)), *(columns[name] for name in self._features)])[
            :, 1:
        ]
        steps = self._changes(1)
        # How far the level would move between two samples, if it were free to.
        self.movement = float(np.abs(steps[2]).mean()) if len(steps[0]) else 0.0

    def _changes(self, lag: int) -> tuple[Array, Array, Array]:
        """The samples that have another `lag` later on their path, and the time and net input between."""
        first = np.flatnonzero(self._paths[lag:] == self._paths[:-lag])
        return first, self._times[first + lag] - self._times[first], self._net[first + lag] - self._net[first]

    def _horizon(self, distance: float) -> float:
        """The time within which a normal law would most likely carry the level this far against its drift."""
        best, lag = (math.inf, math.inf), 1
        while lag <= len(self._times) // 200:
            _, times, net = self._changes(lag)
            best = min(best, ((distance + abs(net.mean())) / (net.std() or 1e-300), float(times.mean())))
            lag *= 2
        return best[1]

    def extra_fluid(self, distance: float, site: Site) -> Term:
        """The discounted sum of the net input to come, as a linear function of the state.

        It is fitted by least-squares temporal differences: Bradtke and Barto (1996).
        """
        total, (first, times, net) = terms.constant(0.0, site), self._changes(1)
        if len(first) < 100 or not self._features:
            return total
        table = self._table - self._table.mean(axis=0)
        scales = np.where(table.std(axis=0) > 0, table.std(axis=0), 1.0)
        now, later = table[first] / scales, table[first + 1] / scales
        discounted = np.exp(-times / self._horizon(distance))[:, None] * later
        surplus = net - times * net.sum() / times.sum()
        weights = (
            np.linalg.lstsq(now.T @ (now - discounted), now.T @ surplus, rcond=_SMALLEST_SINGULAR)[0] / scales
        )
        by_part: dict[int, Array] = {}
        for term, weight in zip(self._features.values(), weights.tolist(), strict=True):
            if term.op == "attribute":
                by_part[term.data[0]] = by_part.get(term.data[0], 0) + weight * term.data[1]
            else:
                total = apply("+", total, apply("*", term, weight))
        summands = [attribute(number, row, site) for number, row in by_part.items()]
        return reduce(lambda a, b: apply("+", a, b), summands + [total] * (total.op != "constant"))

    def score(self, aim: Aim) -> Term:
        levels = [node for node in terms.walk([aim.term]) if node.op == "leaf" and node.data == self._level]
        extra = self.extra_fluid(aim.distance, aim.term.site) if levels else None
        if extra is None or extra.op == "constant":
            return aim.term
        return terms.substituted(aim.term, {node: apply("+", node, extra) for node in levels})
