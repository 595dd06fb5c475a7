"""The conditions that a measure waits for, and when a run has seen enough of them."""

from __future__ import annotations

from typing import NamedTuple

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure, Passage, Quantity
from mfqlang.ir.model import Model
from mfqlang.ir.terms import LEVEL, Term

# The name of a column that holds a part of the state at a passage begins with this.
THEN = "then "


class Goals(NamedTuple):
    """A run ends when `needed` of the `conditions` have come, or with the one at the place `moment` if that `is_last`.

    The state is kept when that one comes.
    """

    conditions: tuple[Term, ...] = ()
    needed: int = 0
    moment: int | None = None
    is_last: bool = False


def time_key(place: int) -> str:
    return Quantity("passage", place + 1.0).key


def _is_a_time(term: Term) -> bool:
    return term.op == "leaf" and term.data.startswith("quantity passage")


def races_in(measure: Measure) -> list[Term] | None:
    """Its comparisons of two passages. It is None if the measure reads their times in any other way."""
    nodes = list(terms.walk(measure.terms))
    users = [node for node in nodes if any(map(_is_a_time, node.args))]
    are_races = all(node.op == "compare" and all(map(_is_a_time, node.args)) for node in users)
    return users if are_races and not any(map(_is_a_time, measure.terms)) else None


def goals_of(measure: Measure) -> Goals:
    conditions, races = measure.goals, races_in(measure)
    if not isinstance(measure.time, Passage):
        # Once all but one have come, their order is known.
        return Goals(conditions, max(len(conditions) - (races is not None), 1))
    if not any(terms.alike(condition, measure.time.goal) for condition in conditions):
        conditions = (*conditions, measure.time.goal)
    moment = [terms.alike(condition, measure.time.goal) for condition in conditions].index(True)
    is_last = races is not None and all(time_key(moment) in race.reads for race in races)
    return Goals(conditions, len(conditions), moment, is_last and len(conditions) > 1)


def with_flows(model: Model, condition: Term) -> Term:
    """With the model's own terms for the flows, so that their comparisons with the level can be seen."""
    pairs = {f" {each.number}": (each.inflow, each.outflow) for each in model.buffers}
    flows: dict[str, Term] = {}
    for number, pair in (pairs or {"": (model.inflow, model.outflow)}).items():
        drift = Term("-", pair, condition.site)
        flows |= {f"inflow{number}": pair[0], f"outflow{number}": pair[1], f"drift{number}": drift}
    leaves = [node for node in terms.walk([condition]) if node.op == "leaf" and node.data in flows]
    return terms.substituted(condition, {node: flows[node.data] for node in leaves})


def decided_above(condition: Term, level: str = LEVEL) -> float | None:
    """A level above which the condition no longer depends on anything, if its form shows one."""
    known: dict[Term, bool | None] = {}
    highest = 0.0
    for node in terms.walk([condition]):
        args, known[node] = [known[arg] for arg in node.args], None
        if node.op == "constant" and node.kind == "truth":
            known[node] = node.data
        elif (
            node.op == "compare"
            and node.reads == {level}
            and {arg.op for arg in node.args} == {"leaf", "constant"}
        ):
            is_left = node.args[0].op == "leaf"
            highest = max(highest, node.args[is_left].data)
            known[node] = node.data[0] in ("!>" if is_left else "!<")
        elif node.op == "not" and args[0] is not None:
            known[node] = not args[0]
        elif node.op == "where" and (args[0] is not None or args[1] == args[2]):
            known[node] = args[1] if args[0] else args[2]
    return None if known[condition] is None else highest
