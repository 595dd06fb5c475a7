"""What the refinements ask about a measure that follows a path from the start: a passage, its end, or a total."""

from __future__ import annotations

import math

from mfqlang.ir import terms
from mfqlang.ir.measure import Measure, Passage
from mfqlang.ir.terms import Term


def is_passage_time(measure: Measure) -> bool:
    return bool(measure.goals) or measure.family.startswith("time_to")


def goals_of(measure: Measure) -> list[Term]:
    """The conditions of all its passages."""
    return [*measure.goals, *([measure.time.goal] if isinstance(measure.time, Passage) else [])]


def has_no_deadline(measure: Measure) -> bool:
    """Whether it follows a path up to a passage or for ever, with no discount."""
    is_discounted = measure.kind == "integral" and measure.argument > 0
    return (isinstance(measure.time, Passage) or measure.time == math.inf) and not is_discounted


def without_before(measure: Measure) -> Measure:
    """`before(X)` grows as X does, and changes at the same levels."""
    found = {node: node.args[0] for node in terms.walk(measure.terms) if node.op == "before"}
    return measure.with_replaced(found) if found else measure
