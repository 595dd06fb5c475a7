"""Means in a priority link or a tandem, from ordinary queues whose levels are sums of the network's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

from mfqlang.compile.long_run import Unstable
from mfqlang.ir import terms
from mfqlang.ir.measure import Measure
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import error_of, estimated, rounding_of
from mfqlang.ir.terms import LEVEL, Term
from mfqlang.query.costs.estimate import Estimate, in_turn
from mfqlang.query.method import Declined, Method, Plan, Question
from mfqlang.query.networks.structure import Structure, structure_of

# An ordinary queue's mean is taken to be this accurate, relatively.
_MEAN_ROUNDING = 1e-12
# A class's mean is left to its own transform if it is a smaller share than this of the means that are subtracted.
_CANCELS = 1e-2
# That transform is worth its time up to this many states.
_FEW_STATES = 300


class SummedMeans(Method):
    """The first k levels add up to that of an ordinary queue, so a mean level is the difference of two such means.

    Nothing is lost, so a buffer's throughput is what it is offered, and Little's law gives its mean delay.
    """

    name = "sums of levels"
    scope = (
        "Mean levels, mean delays and throughputs of infinite buffers, under priorities or in a tandem with"
        " constant drains."
    )
    accuracy = "About 11 digits of the sum of the levels. A much smaller mean has an error estimate."
    knows = frozenset({"network"})

    def concerns(self, question: Question) -> bool:
        measure = question.measure
        if measure.time is not None or measure.event or measure.given:
            return False
        is_flow = measure.kind in ("throughput", "loss_ratio")
        return (is_flow or _shares(question) is not None) and structure_of(question) is not None

    def cost(self, question: Question) -> Estimate:
        totals = dict.fromkeys(_structure(question).totals)
        return reduce(in_turn, (question.solver.estimate(total, mean_level(question)) for total in totals))

    def plan(self, question: Question) -> Plan:
        structure = _structure(question)
        require_stable(question, structure)
        solves = f"{len(set(structure.totals))} shared"
        return Plan(solves, question.model.state_count, lambda: _answer(question, structure), lambda: None)


def _structure(question: Question) -> Structure:
    structure = structure_of(question)
    assert structure is not None
    return structure


def mean_level(question: Question) -> Measure:
    """The measure for an ordinary queue."""
    site = question.measure.site
    return Measure("mean", site, terms.leaf(LEVEL, site, is_continuous=True))


def _mean_flow(question: Question, queue: Model, flow: Term) -> float:
    return question.solver(queue, Measure("mean", question.measure.site, flow))


def require_stable(question: Question, structure: Structure) -> None:
    """Names the first buffer that grows without bound."""
    for rank, total in enumerate(structure.totals):
        try:
            question.solver.check(total, mean_level(question))
        except Unstable:
            if not rank or not structure.is_priority:
                raise
            above, name = structure.totals[rank - 1], structure.buffers[rank].name
            spare = Term("-", (above.outflow, above.inflow), above.site)
            offered, left = (_mean_flow(question, above, flow) for flow in (structure.offered[rank], spare))
            problem = total.site.error(
                f"`{name}` is unstable: its mean inflow, {offered:.8g}, is not below"
                f" what the higher classes leave of the drain, {left:.8g}",
                "give it a `capacity`, or lower the load",
            )
            raise Unstable(problem.diagnostic) from None


def _shares(question: Question) -> dict[str, float] | None:
    """The weight of each leaf, if the measure is the mean of a delay or of a weighted sum of levels."""
    measure = question.measure
    if measure.kind != "mean" or measure.subject is None:
        return None
    keys = {b.key for b in question.model.buffers}
    if measure.family == "delay":
        keys = {measure.quantities[0].key}
    known: dict[Term, dict[str, float]] = {}
    for node in terms.walk([measure.subject]):
        if node.op == "constant" and node.kind == "number" and math.isfinite(node.data):
            known[node] = {"": float(node.data)}
        elif node.op == "leaf" and node.data in keys:
            known[node] = {node.data: 1.0}
        elif (combined := _combined(node.op, [known[arg] for arg in node.args])) is not None:
            known[node] = combined
        else:
            return None
    return known[measure.subject]


def _combined(op: str, args: Sequence[dict[str, float]]) -> dict[str, float] | None:
    """Linear forms, in which the empty key holds the constant."""
    if op in ("+", "-", "negate"):
        signs = {"+": (1, 1), "-": (1, -1), "negate": (-1,)}[op]
        keys = {key for arg in args for key in arg}
        return {
            key: sum(sign * arg.get(key, 0.0) for sign, arg in zip(signs, args, strict=True)) for key in keys
        }
    if op == "*" and args[0].keys() == {""}:
        args = args[::-1]
    if op in ("*", "/") and args[1].keys() == {""} and args[1][""]:
        factor = args[1][""] if op == "*" else 1 / args[1][""]
        return {key: factor * weight for key, weight in args[0].items()}
    return None


def _answer(question: Question, structure: Structure) -> float:
    measure, shares = question.measure, _shares(question)
    if shares is not None and measure.family != "delay":
        return _weighted_sum(question, structure, [shares.get(b.key, 0.0) for b in structure.buffers], shares)
    assert measure.buffer is not None
    rank = structure.rank(measure.buffer)
    carried = _mean_flow(question, structure.totals[0], structure.offered[rank])
    if measure.kind == "throughput":
        return carried
    if not carried > 0:
        what = "admitted, so there is no `delay`" if shares else "offered, so there is no `loss_ratio`"
        raise measure.site.error(f"no fluid is {what}")
    if shares is None:
        return 0.0
    weight = shares[measure.quantities[0].key] / carried
    weights = [weight * (place == rank) for place in range(len(structure.buffers))]
    return _weighted_sum(question, structure, weights, shares)


def _weighted_sum(
    question: Question, structure: Structure, weights: list[float], shares: dict[str, float]
) -> float:
    """The mean of the levels with these weights, plus the constant of `shares`."""
    of_totals: dict[Model, float] = {}
    for total, weight, following in zip(structure.totals, weights, [*weights[1:], 0.0], strict=True):
        of_totals[total] = of_totals.get(total, 0.0) + (weight - following)
    parts = [
        (weight, question.solver(total, mean_level(question)))
        for total, weight in of_totals.items()
        if weight
    ]
    value, size = sum(w * mean for w, mean in parts), sum(abs(w) * mean for w, mean in parts)
    is_one_class = structure.is_priority and sum(map(bool, weights)) == 1
    if is_one_class and abs(value) < _CANCELS * size and question.model.state_count <= _FEW_STATES:
        raise Declined
    error = sum(abs(w) * error_of(mean) for w, mean in parts)
    rounding = sum(abs(w) * rounding_of(mean) for w, mean in parts) + _MEAN_ROUNDING * (size - abs(value))
    return estimated((max(value, 0.0) if min(weights) >= 0 else value) + shares.get("", 0.0), error, rounding)
