"""Moments that heavy tails make infinite, or too wild for an interval. Samples alone would show neither.

A quantity has the *index* α if its moments of order α and above may be infinite. A stationary level or age has an
index one less than the jumps or times that feed it. The indices here err on the low side.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mfqlang.diagnostics import Diagnostic
from mfqlang.ir import terms
from mfqlang.ir.distributions import Concentrated
from mfqlang.ir.laws import AnyLaw, Mixture, Named, Scaled, Sum, general
from mfqlang.ir.measure import Horizon, Measure, Passage
from mfqlang.ir.model import Buffer, Model
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.simulate.blueprint import Blueprint
from mfqlang.simulate.goals import THEN
from mfqlang.simulate.network.focus import capacities
from mfqlang.simulate.readings import bounds_of

# A tail that is lighter than any power, but heavier than any exponential, has this index.
_ALL_POWERS = 1e6
# The leaf for the length of a run.
HORIZON = "horizon"
_COUNTS = ("busy.peaks", "busy.overflows", "busy.full_time", "busy.duration")


def index_of(law: Horizon) -> float:
    if isinstance(law, Concentrated):
        return math.inf
    if isinstance(law, Scaled):
        return index_of(law.law)
    if isinstance(law, Sum | Mixture):
        return min(map(index_of, law.laws if isinstance(law, Mixture) else (law.first, law.second)))
    if isinstance(law, Named) and law.support[1] == math.inf:
        is_light = law.name in ("gamma", "expon") or (law.name == "weibull_min" and law.shapes[0] >= 1)
        return min(law.tail_index, math.inf if is_light else _ALL_POWERS)
    return general(law).tail_index


class Indices(NamedTuple):
    """Of the jumps in one direction, and of the timers that nothing else cuts short, with the service times.

    `last_jump` is that of the jumps in the other direction, where one may end a passage.
    """

    jumps: float
    timers: float
    last_jump: float = math.inf


def _jump_laws(blueprint: Blueprint, is_down: bool) -> Iterator[AnyLaw]:
    """Of the jumps in one direction. A law that depends on the state is known only as far as paths have met it."""
    jumps = [handler.jump for handler in blueprint.model.handlers if handler.jump]
    for size in (jump.size for jump in jumps if jump.is_down == is_down):
        yield from blueprint.drawn_laws.get(size, [])
        for node in terms.walk([size], lambda node: node.kind == "distribution"):
            if node.op == "constant":
                yield node.data
            elif node.op == "deferred":
                yield from blueprint.assembler.laws.entries


def indices_of(blueprint: Blueprint, is_down: bool = False) -> Indices:
    model, jumps, timers = blueprint.model, _jump_laws(blueprint, is_down), []
    for part in model.parts:
        fixed = [moves for moves in part.chain.moves if not isinstance(moves.rate, Term)]
        raced = {state for m in fixed for state in m.origin[(m.origin != m.target) & (m.rate != 0)].tolist()}
        timers += [timer.law for timer in part.chain.timers if timer.origin not in raced]
    timers += [model.service.law.data] if model.service else []
    return Indices(min(map(index_of, jumps), default=math.inf), min(map(index_of, timers), default=math.inf))


def _index_of_time(measure: Measure) -> float:
    return math.inf if measure.time is None or isinstance(measure.time, Passage) else index_of(measure.time)


def _index_of_stay(name: str, model: Model, feeding: float) -> float:
    """A wait holds the rest of another's service, unless patience or endless servers cut it short."""
    if not (service := model.service):
        return feeding - 1
    waiting = (
        math.inf if service.servers.op == "constant" and service.servers.data == math.inf else feeding - 1
    )
    if service.patience.data != math.inf:
        waiting = max(waiting, index_of(service.patience.data))
    return waiting if name == "quantity wait" else min(waiting, index_of(service.law.data))


def _index_of_leaf(name: str, model: Model, measure: Measure, indices: Indices) -> float:
    tops = capacities(model)
    name, is_open = LEVEL if name in tops else name, tops.get(name, model.capacity) == math.inf
    # In a network, what any infinite buffer takes in may come here.
    feeding = min(indices.timers, indices.jumps if math.inf in tops.values() else math.inf)
    aged = indices.timers - 1 if model.start_given is not None else math.inf
    holders: Sequence[Model | Buffer] = model.buffers or [model]
    start = min(
        (index_of(each.start_level) for each in holders if each.capacity == math.inf), default=math.inf
    )
    if name == HORIZON:
        return _index_of_time(measure)
    if name == "time" or name.startswith("quantity passage"):
        return min(feeding, aged, start)
    if name.startswith(THEN + LEVEL):
        return min(min(indices.jumps, indices.last_jump) - 1, start)
    if name in ("quantity wait", "quantity sojourn"):
        return _index_of_stay(name, model, feeding)
    if name == "quantity delay":
        return feeding - 1
    if name.startswith("quantity busy.lost"):
        return min(indices)
    if name == "quantity idle.duration":
        return indices.timers
    if name.startswith("quantity busy."):
        return feeding if is_open or name.removeprefix("quantity ").startswith(_COUNTS) else math.inf
    if not is_open or not (name == LEVEL or name.startswith("quantity amount")):
        return math.inf
    return feeding - 1 if measure.time is None else min(indices.jumps, start, _index_of_time(measure))


def _wildness(term: Term, model: Model, measure: Measure, indices: Indices) -> float:
    """One over the term's index, which products add up."""
    known: dict[Term, float] = {}
    bounds = bounds_of(model, term)
    for node in terms.walk([term]):
        args = [known[arg] for arg in node.args]
        found = max(args, default=0.0)
        if node.op == "leaf":
            name = (
                LEVEL
                if node.data in ("inflow", "outflow", "drift") and _has_smooth_flows(model)
                else node.data
            )
            index = _index_of_leaf(name, model, measure, indices)
            found = 1 / index if index > 0 else math.inf
        elif (
            node.kind == "truth"
            or node.op in ("log", "sin", "cos", "mod")
            or max(map(abs, bounds[node])) < math.inf
        ):
            found = 0.0
        elif node.op == "*":
            found = sum(args)
        elif node.op == "/":
            found = args[0]
        elif node.op == "sqrt":
            found = args[0] / 2
        elif node.op == "^" and node.args[1].op == "constant":
            found = args[0] * node.args[1].data if node.args[1].data > 0 else 0.0
        elif node.op in ("exp", "^") and found:
            found = math.inf
        known[node] = found
    return known[term]


def _has_smooth_flows(model: Model) -> bool:
    return LEVEL in model.inflow.smooth | model.outflow.smooth


def check_moments(model: Model, measure: Measure, indices: Indices) -> Diagnostic | None:
    """Refuses what may be infinite. Gives a warning if it is finite, but its samples have no variance."""
    site, is_rate = measure.site, measure.kind == "loss_ratio"
    if measure.time is None and not any("time" in term.reads for term in measure.terms):
        is_open = math.inf in capacities(model).values()
        if indices.timers <= 1 or (indices.jumps <= 1 and (is_open or is_rate)):
            raise site.error(
                "a time or a jump here has an infinite mean, so a simulation can't find the long run"
            )
    wildness = 1 / indices.jumps if is_rate and model.capacity < math.inf else 0.0
    if measure.kind in ("mean", "variance") and measure.subject:
        if measure.given and any(is_capped(measure.given, leaf) for leaf in measure.subject.reads):
            return None
        wildness = _wildness(measure.subject, model, measure, indices) * (1 + (measure.kind == "variance"))
    if wildness >= 1:
        raise site.error(
            f"a law here has so heavy a tail that this {measure.kind} may be infinite, which no simulation can show",
            "ask for a probability or a quantile, or cap the law with `min`",
        )
    # A time average adds up its values for as long as they last, which is one more power.
    is_averaged = measure.time is None and measure.family in ("state", "delay", "customer") and not is_rate
    lasting = 1 / min(indices) if is_averaged and wildness else 0.0
    if wildness * (1 - lasting) + lasting >= 1 / 2:
        return site.warning(
            "a heavy tail makes this rest on values too rare to see, so the interval is widened",
            "a probability or a quantile converges faster",
        )
    return None


def is_capped(condition: Term, leaf: str) -> bool:
    """Whether the condition is that this leaf stays below a finite number."""
    if condition.op != "compare" or condition.data not in ("<", "<="):
        return False
    left, right = condition.args
    return left.op == "leaf" and left.data == leaf and right.op == "constant" and right.data < math.inf
