"""`time_to`, `before` and `integral` in a query, and how they become the parts of a measure."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from mfqlang.elaborate.eval.callables import Arguments, Builtin, bind
from mfqlang.elaborate.eval.uncertain import settled
from mfqlang.elaborate.eval.values import Value, arithmetic, describe, expect_fixed, expect_term, kind_of
from mfqlang.ir import terms
from mfqlang.ir.laws import Law
from mfqlang.ir.measure import Measure, Passage, Quantity, quantities_in
from mfqlang.ir.model import Model
from mfqlang.ir.scalars import is_close, on_numbers, show
from mfqlang.ir.site import Site
from mfqlang.ir.terms import LEVEL, Term

_TIMES = ("time_to", "passage")


class PassageReader:
    """Numbers the conditions of one query's `time_to`s. A condition that is written twice is one passage."""

    def __init__(self, model: Callable[[Site], Model]) -> None:
        self.model = model
        self._goals: list[Term] = []

    def names(self) -> dict[str, Value]:
        calls = {"time_to": self._time_to, "before": _before, "integral": self._integral}
        return {name: Builtin(name, call) for name, call in calls.items()}

    def _time_to(self, arguments: Arguments, site: Site) -> Term:
        target = bind("time_to", ["x"], ["x"], arguments, site)["x"]
        if kind_of(target) == "truth":
            goal = _of_the_state(terms.constant(target, site), "the condition of `time_to`")
            return _leaf(Quantity("passage", _number_among(self._goals, goal)), site)
        if isinstance(target, Term) and target.kind == "number":
            raise site.error(
                "the level must be known at compile time, but it depends on the queue's state",
                "write a condition, as in `time_to(level >= x)`",
            )
        capacity = self.model(site).capacity
        level = settled(expect_fixed(target, "number", "the level", site), site, 0.0, capacity)
        level = capacity if is_close(level, capacity) else level
        if not 0 <= level <= capacity or level == math.inf:
            raise site.error(
                f"the level never reaches {show(level)}: it stays between 0 and {show(capacity)}"
            )
        return _leaf(Quantity("time_to", float(level) + 0.0), site)

    def _integral(self, arguments: Arguments, site: Site) -> Term:
        """Its `data` is the measure of its mean."""
        bound = bind("integral", ["X", "T", "discount"], ["X", "T"], arguments, site)
        subject = expect_term(bound["X"], "number", "what is integrated", site)
        _of_the_state(subject, "what is integrated")
        discount = expect_fixed(bound.get("discount", 0.0), "number", "the discount", site)
        if not 0 <= discount < math.inf:
            raise site.fault(f"the discount must be a finite rate from 0 up, not {show(discount)}")
        end = self.passage(bound["T"]) or bound["T"]
        if not isinstance(end, float | Law | Passage):
            raise site.error(
                f"an integral ends at a number, a law, one `time_to(...)` or `inf`, not at {describe(end)}",
                "for the first of two passages, write `time_to(A or B)`" if isinstance(end, Term) else None,
            )
        if isinstance(end, float) and end < 0:
            raise site.fault(f"the time is negative: {show(end)}")
        return Term(
            "integral", (subject,), site, Measure("integral", site, subject, None, discount, time=end)
        )

    def passage(self, time: Value) -> Passage | None:
        """None unless the value is one `time_to(...)`."""
        if not isinstance(time, Term) or time.op != "leaf":
            return None
        found = [quantity for quantity in quantities_in(time) if quantity.name in _TIMES]
        return Passage(self._goal(found[0], time.site)) if found else None

    def _goal(self, time: Quantity, site: Site) -> Term:
        assert time.argument is not None
        if time.name == "passage":
            return self._goals[int(time.argument) - 1]
        return _reaching(self.model(site), time.argument, site)

    def with_goals(self, measure: Measure) -> Measure:
        """Numbers the measure's own passages from 1. A lone `time_to(x)` stays as it is."""
        times = [quantity for quantity in measure.quantities if quantity.name in _TIMES]
        if not times or [time.name for time in times] == ["time_to"]:
            return measure
        goals: list[Term] = []
        renamed: dict[Term, Term] = {}
        for node in terms.walk(measure.terms):
            if passage := self.passage(node):
                renamed[node] = _leaf(Quantity("passage", _number_among(goals, passage.goal)), node.site)
        return replace(measure.with_replaced(renamed), goals=tuple(goals))


def _leaf(quantity: Quantity, site: Site) -> Term:
    return terms.leaf(quantity.key, site, is_continuous=True)


def _number_among(goals: list[Term], goal: Term) -> float:
    """The goal's place from 1. A new one is added."""
    for number, known in enumerate(goals, 1):
        if terms.alike(known, goal):
            return float(number)
    goals.append(goal)
    return float(len(goals))


def _reaching(model: Model, x: float, site: Site) -> Term:
    """`time_to(x)` as a condition. A jump across x counts, so the side of the start decides."""
    start = model.start_level
    if x in (0, model.capacity):
        relation = "<=" if x == 0 else ">="
    elif isinstance(start, float):
        relation = ">=" if start <= x else "<="
    elif any(handler.jump for handler in model.handlers):
        raise site.error(
            f"from a random start, a jump may cross {show(x)} from either side",
            f"say which is meant: `time_to(level >= {show(x)})` or `time_to(level <= {show(x)})`",
        )
    else:
        relation = "=="
    sides = terms.leaf(LEVEL, site, is_continuous=True), terms.constant(x, site)
    return Term("compare", sides, site, relation, "truth")


def cut_off(measure: Measure, model: Model) -> Measure:
    """At `time_to(x)` the last jump is cut off at the ends, as every other is."""
    site, handlers = measure.site, model.handlers
    level = kept = terms.leaf(LEVEL, site, is_continuous=True)
    if any(handler.jump and handler.jump.is_down for handler in handlers):
        kept = arithmetic("max", [kept, 0.0], site)
    if model.capacity < math.inf and any(handler.jump and not handler.jump.is_down for handler in handlers):
        kept = arithmetic("min", [kept, model.capacity], site)
    if kept is level:
        return measure
    # A `before` stands for itself, so that the level inside it is left alone.
    nodes = list(terms.walk(measure.terms))
    replacements = {node: node for node in nodes if node.op == "before"}
    replacements |= {node: kept for node in nodes if node.op == "leaf" and node.data == LEVEL}
    return replace(measure.with_replaced(replacements), time=measure.time)


def _before(arguments: Arguments, site: Site) -> Term:
    value = bind("before", ["X"], ["X"], arguments, site)["X"]
    kind: terms.Kind = "truth" if kind_of(value) == "truth" else "number"
    inner = _of_the_state(
        expect_term(value, kind, "the argument of `before`", site), "the argument of `before`"
    )
    return Term("before", (inner,), site, kind=kind)


def _of_the_state(term: Term, what: str) -> Term:
    for node in terms.walk([term]):
        if node.op in ("before", "integral"):
            raise node.site.error(f"{what} reads the state at one moment, so it can't use `{node.op}`")
        if node.op == "leaf" and (found := quantities_in(node)):
            raise node.site.error(f"{what} can read only the queue's state, and not `{found[0]}`")
    return term


def term_by_term(measure: Measure, term: Term, answer: Callable[[Measure], float]) -> float:
    """The mean of a sum of multiples of integrals, and of passage times."""
    if term.op == "integral":
        return answer(term.data)
    if term.op == "constant":
        constant: float = term.data
        return constant
    if not first_of("integral", term):
        part = replace(measure, subject=term)
        if part.quantities and all(quantity.name in _TIMES for quantity in part.quantities):
            return answer(part)
    elif _is_linear(term):
        return on_numbers(term.op, [term_by_term(measure, arg, answer) for arg in term.args], term.site)
    raise term.site.error(
        "in a mean, an `integral` can only be multiplied by a constant, or added to other totals and times",
        "for a ratio of means, write `mean(integral(...)) / mean(...)`",
    )


def _is_linear(term: Term) -> bool:
    is_fixed = [arg.op == "constant" for arg in term.args]
    return (
        term.op in ("+", "-", "negate")
        or (term.op == "*" and any(is_fixed))
        or (term.op == "/" and is_fixed[1])
    )


def refuse_misplaced_integral(measure: Measure, integral: Term) -> None:
    if measure.kind != "mean":
        raise integral.site.error(
            f"only the mean of an `integral` can be asked for, not its `{measure.kind}`",
            "write `mean(integral(...))`",
        )
    if measure.given:
        raise measure.given.site.error(
            "the mean of an `integral` takes no `given`",
            "to count only some states, integrate `if cond then X else 0`",
        )
    if measure.time is not None or measure.event is not None:
        raise integral.site.error("an `integral` has its own end, so it takes no `at time` or `seen by`")


def first_of(op: str, *used: Term | None) -> Term | None:
    return next((node for node in terms.walk(filter(None, used)) if node.op == op), None)
