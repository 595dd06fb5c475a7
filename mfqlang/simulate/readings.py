"""What each measure reads of a simulation: which stream, which columns, and which tally."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.random import Generator

from mfqlang.diagnostics import Diagnostic, ModelError
from mfqlang.ir import terms
from mfqlang.ir.measure import Horizon, Measure
from mfqlang.ir.model import Model, SourceEvent
from mfqlang.ir.scalars import Array, Estimate
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, TOP, Term
from mfqlang.simulate.draws import draw
from mfqlang.simulate.goals import THEN
from mfqlang.simulate.intervals import ratio
from mfqlang.simulate.network.focus import focus_of, focused, level_key
from mfqlang.simulate.samples import Samples
from mfqlang.simulate.survey import fingerprint
from mfqlang.simulate.tallies import TALLIES, Mean, Tally, Warn
from mfqlang.simulate.timers import periods

FLOWS = ("inflow", "outflow", "drift")


def as_columns(term: Term, columns: dict[str, Term]) -> Term:
    """The term over columns of samples. Adds to `columns` what the engine must record for that."""
    replacements = {}
    for node in terms.walk([term]):
        if node.op in ("attribute", "late"):
            name = f"column {fingerprint(node)}"
            columns[name], replacements[node] = node, terms.leaf(name, node.site)
        elif node.op in ("leaf", "flow") and node.data in FLOWS:
            columns |= dict.fromkeys(FLOWS, node)
        elif node.op == "leaf" and not node.data.startswith("rival "):
            columns[node.data] = node
    return terms.substituted(term, replacements)


def intensity(model: Model, event: SourceEvent, site: Site) -> Term:
    """The rate of the event in the present state."""
    zero, rates = terms.constant(0.0, site), []
    for part in model.parts:
        for moves in part.chain.moves:
            if event.matches(part, moves.events):
                fixed = None if isinstance(moves.rate, Term) else moves.rate
                able = attribute(
                    part.number, np.bincount(moves.origin, fixed, len(part.chain.states)) * 1.0, site
                )
                if isinstance(moves.rate, Term):
                    is_able = Term("compare", (able, zero), site, ">", "truth")
                    able = terms.where(is_able, Term("*", (able, moves.rate), site), zero, site)
                rates.append(able)
    return reduce(lambda total, rate: Term("+", (total, rate), site), rates, zero)


def attribute(part: int, weights: Array, site: Site) -> Term:
    term = Term("attribute", (), site, (part, weights))
    term.reads = frozenset(["source"])
    return term


def without_races(measure: Measure) -> tuple[Measure, dict[str, Horizon]]:
    """The measure with a leaf for each distribution that it compares with, and those distributions by leaf."""
    rivals: dict[str, Horizon] = {}
    replacements = {}
    for race in terms.walk(measure.terms):
        if race.op == "race":
            name = f"rival {len(rivals)}"
            rivals[name] = next(arg.data for arg in race.args if arg.op == "constant")
            args = tuple(terms.leaf(name, arg.site) if arg.op == "constant" else arg for arg in race.args)
            replacements[race] = Term("compare", args, race.site, race.data, "truth")
    return measure.with_replaced(replacements), rivals


class Rate(Mean):
    """A sum over the samples for each unit of time, or else one of the engine's own totals over another.

    Its sums end with those totals: the time, the fluid offered and the fluid lost. `pace` is the number of events
    of all kinds in a unit of time.
    """

    pace = 1.0

    def main(self, sums: Array) -> tuple[Array, Array]:
        time, offered, lost = np.moveaxis(sums[..., -3:], -1, 0)
        if self.measure.kind == "frequency":
            return sums[..., 0], time
        return (offered - lost, time) if self.measure.kind == "throughput" else (lost, offered)

    def estimate(self, sums: Array, warn: Warn) -> Estimate:
        above, below = self.main(sums)
        if not below.any():
            raise self.measure.site.error("no fluid is offered, so there is no `loss_ratio`")
        found = ratio(above, below)
        if self.measure.kind == "frequency":
            return self._if_rare(found, above, self.pace, "this", warn)
        return self._if_rare(found, above, 1.0, "loss" if self.measure.kind == "loss_ratio" else "this", warn)


class LossAtATime(Mean):
    size = 2

    def sums(self, samples: Samples) -> Array:
        return np.array([samples.weights @ samples.columns[name] for name in ("spill", "inflow")])

    def stakes(self, samples: Samples) -> tuple[Array, Samples]:
        return samples.weights * samples.columns["spill"], samples

    def estimate(self, sums: Array, warn: Warn) -> Estimate:
        if not sums[..., 1].any():
            raise self.measure.site.error("no fluid is offered, so there is no `loss_ratio`")
        return self._if_rare(ratio(*self.main(sums)), sums[..., 0], 1.0, "loss", warn)


class Reading:
    """One measure in an experiment. `columns` are what it needs recorded, and `stream` is None if it needs no samples.

    It ends with a `value` or a `failure`, and with the `warnings` to give if it is asked for.
    """

    def __init__(self, model: Model, measure: Measure, stream: int | None) -> None:
        self.measure, self.stream = measure, stream
        self.columns: dict[str, Term] = {}
        self.focus_on(model, focus_of(model, measure))
        self.value: Estimate | None = None
        self.failure: ModelError | None = None
        self.warnings: list[Diagnostic] = []
        self._kind: type[Tally] = TALLIES.get(measure.kind, Rate)
        self.is_a_time = any("time" in term.reads for term in measure.terms)
        measure, self.rivals = without_races(measure)
        if self._kind is Rate and measure.time is not None:
            measure = self._as_a_mean(model, measure)
        subject, given = (
            term and as_columns(term, self.columns) for term in (measure.subject, measure.given)
        )
        self.of_columns = replace(measure, subject=subject, given=given)
        self.subject = subject
        self.range = _range_of(focused(model, self.buffer), self.measure)

    def focus_on(self, model: Model, buffer: int) -> None:
        """In a network, this is the buffer that it is about, and `level` names the column of its level."""
        self.buffer, self.level = buffer, level_key(model, buffer)
        if model.buffers:
            self.columns[self.level] = terms.leaf(self.level, model.site)

    def _as_a_mean(self, model: Model, measure: Measure) -> Measure:
        """At one moment, a rate is the mean of its intensity."""
        site = measure.site
        inflow, spill = terms.leaf("inflow", site), terms.leaf("spill", site)
        self._kind = LossAtATime if measure.kind == "loss_ratio" else Mean
        if not isinstance(measure.event, SourceEvent):
            return replace(measure, subject=Term("-", (inflow, spill), site))
        rate = intensity(model, measure.event, site)
        rate = terms.where(measure.given, rate, terms.constant(0.0, site), site) if measure.given else rate
        return replace(measure, subject=rate, given=None)

    def with_rivals(self, samples: Samples, random: Generator) -> Samples:
        if not self.rivals:
            return samples
        return samples.having({name: draw(law, len(samples), random) for name, law in self.rivals.items()})

    def tally(self, first: Samples, random: Generator) -> Tally:
        tally = self._kind(self.of_columns, self.with_rivals(first, random))
        tally.range = self.range
        return tally

    def finish(self, found: Estimate) -> None:
        """Keeps the value, and its interval as far as a symmetric one can be, within the quantity's range."""
        if math.isnan(found) or math.isnan(found.error):
            raise self.measure.site.error(
                "the simulation saw too little to estimate this", "raise `--seconds`"
            )
        low, high = self.range
        value = min(max(found, low), high)
        error = (
            found.error
            if math.isinf(value)
            else min(found.error, max(value - low, high - value) or found.error)
        )
        self.value = Estimate(value, error)


def _range_of(model: Model, measure: Measure) -> tuple[float, float]:
    if measure.kind in ("prob", "loss_ratio"):
        return 0.0, 1.0
    if measure.subject is None or measure.kind == "density":
        return 0.0, math.inf
    low, high = bounds_of(model, measure.subject)[measure.subject]
    return (0.0, (high - low) ** 2 / 4) if measure.kind == "variance" else (low, high)


def bounds_of(model: Model, term: Term) -> dict[Term, tuple[float, float]]:
    """Of each node, by interval arithmetic, as far as that is simple."""
    named = {variable.key: (float(variable.low), float(variable.high)) for variable in model.variables}
    named |= {TOP: (0.0, float(model.colors))} | dict.fromkeys(FLOWS, (-math.inf, math.inf))
    for buffer in model.buffers:
        named |= {buffer.key: (0.0, buffer.capacity)} | {buffer.flow_key(flow): named[flow] for flow in FLOWS}
    clocks = [part.time_key for part in model.parts if part.chain.is_clock]
    named |= {key: (0.0, period) for key, period in zip(clocks, periods(model), strict=True)}
    named |= {part.rate_key: (trace.values.min(), trace.values.max()) for part, trace in model.traces}
    known: dict[Term, tuple[float, float]] = {}
    for node in terms.walk([term]):
        args = [known[arg] for arg in node.args]
        ends: Iterable[float] = (-math.inf, math.inf)
        if node.op == "constant" and node.kind == "number":
            ends = [node.data]
        elif node.op == "leaf":
            is_a_level = node.data == LEVEL or node.data.startswith(
                ("quantity amount", "quantity busy.valley")
            )
            is_a_level = is_a_level or node.data == "quantity busy.peak"
            ends = named.get(node.data, (0.0, model.capacity if is_a_level else math.inf))
            # The jump that ends a passage is not cut off.
            ends = (-math.inf, math.inf) if node.data.startswith(THEN) else ends
        elif node.op == "attribute":
            ends = (model.parts[node.data[0]].copies * node.data[1]).tolist()
        elif node.op == "where" and node.data == "corner":
            ends = map(min if node.args[0].data == "<=" else max, args[1], args[2])
        elif node.op in ("min", "max"):
            ends = map(min if node.op == "min" else max, args[0], args[1])
        elif node.op == "negate":
            ends = [-end for end in args[0]]
        elif node.op == "exp":
            ends = [math.exp(end) if end < 700 else math.inf for end in args[0]]
        elif node.op == "/" and args[1][0] == args[1][1] != 0:
            ends = [end / args[1][0] for end in args[0]]
        elif node.op == "where":
            ends = [*args[1], *args[2]]
        elif node.op == "+":
            ends = [args[0][0] + args[1][0], args[0][1] + args[1][1]]
        elif node.op == "-":
            ends = [args[0][0] - args[1][1], args[0][1] - args[1][0]]
        elif node.op == "*":
            ends = [a * b if a and b else 0.0 for a in args[0] for b in args[1]]
        ends = list(ends)
        known[node] = (-math.inf, math.inf) if any(map(math.isnan, ends)) else (min(ends), max(ends))
    return known
